"""What a layer tells the estimator before it looks at any count."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import LETTERS, MATRICES, Complexes, Floats
from ..._algebra.regions import ALL_TRIPLES_UP_TO, MAX_LOCALITY, Region, SearchSpace, edge_list
from ..._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, H_ZZ, IM_G_XY, Key, entry_keys, spelled
from .clusters import Cluster
from .cycle_average import Combination, CycleAverage, is_lost
from .layer import Layer

_ABOUT_ZX = ("cx", "ecr")
_ROUNDING = 1e-6


@dataclass(frozen=True)
class LayerTerms:
    """A layer's part in a fit, on the data's qubit numbers and in the data's unit of time.

    Attributes:
        qubits: Those of the clusters that the data holds whole.
        directions: What is always free on those qubits, in place of an idle qubit's relaxation,
            dephasing and detuning. Each is one parameter times fixed weights, the largest 1. No
            two share a key. Together they span the cycle's average of those processes, of each
            gate's conditional phase, and of depolarising noise.
        known: The ideal Hamiltonian of the clusters that are their own, in rad per unit of time.
        echoed: The qubits whose Z rotations the cycle averages out.
    """

    qubits: Region
    directions: tuple[Combination, ...]
    known: Combination
    echoed: Region


def layer_terms(layer: Layer, physical_qubits: Region, live: Collection[int]) -> LayerTerms:
    """What a layer implies for a fit of the data's qubits ``live``."""
    average = CycleAverage(layer, physical_qubits)
    clusters = whole_clusters(layer, average, live)
    for cluster in layer.clusters:
        inside = average.qubits(cluster)
        cut = max(inside) >= len(physical_qubits) and not set(inside).isdisjoint(live)
        if cut and cluster.own_hamiltonian:
            raise LindbladError(
                f"The layer's rzz on qubits {list(cluster.qubits)} entangles them at every depth, "
                "and the data holds only some of them; keep them all, or none."
            )
    directions = [
        direction
        for cluster in clusters
        for direction in _disjoint([average(p) for p in _processes(cluster, average)])
    ]
    return LayerTerms(
        tuple(sorted(q for cluster in clusters for q in average.qubits(cluster))),
        tuple(directions),
        known_hamiltonian(layer, physical_qubits),
        tuple(q for q in sorted(live) if average.loses(((q,), H_Z))),
    )


def whole_clusters(layer: Layer, average: CycleAverage, live: Collection[int]) -> list[Cluster]:
    """The clusters all of whose qubits are ``live``."""
    present = set(live)
    return [cluster for cluster in layer.clusters if present.issuperset(average.qubits(cluster))]


def known_hamiltonian(layer: Layer, physical_qubits: Region) -> Combination:
    """The Hamiltonian whose evolution for one layer is its ``rzz`` gates and their ``rz``."""
    number = {q: j for j, q in enumerate(physical_qubits)}
    known: Combination = defaultdict(float)
    for cluster in layer.clusters:
        if not (cluster.own_hamiltonian and number.keys() >= set(cluster.qubits)):
            continue
        for name, places, params in cluster.gates:
            if name != "id" and params[0]:
                support = tuple(sorted(number[cluster.qubits[j]] for j in places))
                known[support, H_ZZ if name == "rzz" else H_Z] += params[0] / 2 / layer.step
    return dict(known)


def layer_space(
    layer: Layer, physical_qubits: Region, space: SearchSpace, widen: bool = False
) -> SearchSpace:
    """The search space, with the layer's clusters and the places to which it carries each ZZ.

    A CX or ECR gate turns a coupling of its target into a term on three qubits. With ``widen``,
    H may then have such terms, unless that means all triples of a large device.
    """
    average = CycleAverage(layer, physical_qubits)
    clusters = whole_clusters(layer, average, space.qubits)
    for cluster in clusters:
        if len(cluster.qubits) > space.locality:
            raise LindbladError(
                f"The layer's gates spread errors over qubits {list(cluster.qubits)}; use a "
                f"locality of at least {len(cluster.qubits)}."
            )
    if space.edges is None and len(space.qubits) > ALL_TRIPLES_UP_TO:
        return space
    couplings: Combination = {(pair, H_ZZ): 1.0 for pair in space.supports if len(pair) == 2}
    reached = [support for support, _ in average(couplings) if set(support) <= set(space.qubits)]
    if widen and any(len(support) == MAX_LOCALITY for support in reached):
        space = replace(space, hamiltonian_locality=MAX_LOCALITY)
    if space.edges is None:
        return space
    needed = edge_list([*reached, *map(average.qubits, clusters)])
    added = {e for e in needed if len(e) <= space.hamiltonian_locality}.difference(space.supports)
    return replace(space, edges=tuple(sorted({*space.edges, *added})))


def h_key(label: str, qubits: Sequence[int]) -> Key:
    """The key of a coefficient of H."""
    return entry_keys((), spelled(label, qubits))[1]


def interactions(cluster: Cluster) -> dict[tuple[int, int], tuple[int, int]]:
    """For each pair of places with a gate, the letters of its interaction: ZX for CX and ECR."""
    x, z = LETTERS.index("X"), LETTERS.index("Z")
    found = {}
    for name, places, _ in cluster.gates:
        if len(places) == 2:
            letters = (z, x if name in _ABOUT_ZX else z)
            found[min(places), max(places)] = letters if places[0] < places[1] else letters[::-1]
    return found


def gate_axes(cluster: Cluster, average: CycleAverage) -> dict[Region, Key]:
    """For each pair with a gate, the key of the gate's own interaction."""
    qubits, axes = average.qubits(cluster), {}
    for places, letters in interactions(cluster).items():
        pair = [qubits[j] for j in places]
        axes[tuple(sorted(pair))] = h_key("".join(LETTERS[x] for x in letters), pair)
    return axes


def rotation_axis(unitary: Complexes) -> Floats | None:
    """The axis about which a one-qubit gate turns by up to π; None for any other unitary."""
    if len(unitary) != 2:
        return None
    parts = np.einsum("pij,ji->p", MATRICES, unitary / np.sqrt(np.linalg.det(unitary + 0j))) / 2
    cosine, axis = parts[0].real, -parts[1:].imag
    if (length := np.linalg.norm(axis)) < _ROUNDING:
        return None
    lead = cosine if abs(cosine) > _ROUNDING else axis[np.abs(axis) > _ROUNDING][0]
    return np.asarray((np.sign(lead) * axis / length).round(12))


def _processes(cluster: Cluster, average: CycleAverage) -> Iterator[Combination]:
    """The errors that every gate has to some degree. Flips by X and by Y count as one."""
    for q in average.qubits(cluster):
        yield {((q,), G_XX): 1.0, ((q,), G_YY): 1.0}
        for code in (IM_G_XY, G_ZZ, H_Z):
            yield {((q,), code): 1.0}
    for pair, own in gate_axes(cluster, average).items():
        yield from ({key: 1.0} for key in {own, (pair, H_ZZ)})
        for first, second in product(("XY", "Z"), repeat=2):
            strings = (spelled(a + b, pair) for a, b in product(first, second))
            yield {entry_keys(p, p)[0]: 1.0 for p in strings}


def _disjoint(spanning: list[Combination]) -> list[Combination]:
    """Combinations without a key in common that span these: keys that always move together."""
    spanning = [combination for combination in spanning if not is_lost(combination)]
    groups: dict[tuple[float, ...], Combination] = defaultdict(dict)
    for key in sorted({key for combination in spanning for key in combination}):
        column = [combination.get(key, 0.0) for combination in spanning]
        lead = next(weight for weight in column if weight)
        groups[tuple(round(weight / lead, 6) for weight in column)][key] = lead
    scales = (max(group.values(), key=abs) for group in groups.values())
    return [
        {key: round(weight / scale, 12) for key, weight in group.items()}
        for group, scale in zip(groups.values(), scales, strict=True)
    ]
