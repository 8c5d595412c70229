"""Sets of qubits: checking them, and the search space that they span."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb, inf

import rustworkx as rx

from .errors import LindbladError, whole_number

Region = tuple[int, ...]

MAX_LOCALITY = 3
ALL_TRIPLES_UP_TO = 6  # qubits: the likelihood method's limit without edges


def qubit_list(name: str, qubits: object, num_qubits: float = inf) -> Region:
    """Return ``qubits`` as a tuple of distinct indices below ``num_qubits``, in the given order."""
    if isinstance(qubits, str) or not isinstance(qubits, Iterable):
        raise LindbladError(f"{name} must be a list of qubits, such as [0, 1]; got {qubits!r}.")
    found = tuple(whole_number(f"Each qubit in {name}", q, 0) for q in qubits)
    if not found:
        raise LindbladError(f"{name} is empty; give at least one qubit.")
    repeated = [q for q, times in Counter(found).items() if times > 1]
    if repeated:
        raise LindbladError(f"{name} repeats qubit {repeated[0]}; list each qubit once.")
    if max(found) >= num_qubits:
        raise LindbladError(
            f"{name} names qubit {max(found)}, which does not exist; "
            f"choose among qubits 0 to {int(num_qubits) - 1}."
        )
    return found


def edge_list(edges: object, num_qubits: float = inf) -> list[Region]:
    """Return ``edges`` as sorted, distinct regions."""
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise LindbladError(
            f"edges must be None or a list of qubit tuples, such as [(0, 1)]; got {edges!r}."
        )
    return sorted({tuple(sorted(qubit_list(f"edge {e!r}", e, num_qubits))) for e in edges})


def unname(qubits: object, names: Region, what: str) -> list[int]:
    """The positions of physical qubits among ``names``."""
    given = qubit_list(what, qubits)
    if missing := [q for q in given if q not in names]:
        raise LindbladError(
            f"The {what} {list(given)} names qubit {missing[0]}, which is not among the physical "
            "qubits of the experiment; add the qubit, or drop it here."
        )
    return positions(given, names)


def subsets(region: Region, largest: int | None = None) -> list[Region]:
    """The non-empty subsets of a region, smallest first."""
    top = len(region) if largest is None else min(largest, len(region))
    return [s for size in range(1, top + 1) for s in combinations(region, size)]


def maximal(regions: Iterable[Region]) -> list[Region]:
    """The regions that no other one contains."""
    distinct = set(regions)
    return sorted(distinct - {s for r in distinct for s in subsets(r, len(r) - 1)})


def positions(part: Iterable[int], whole: Sequence[int]) -> list[int]:
    """Where each qubit of ``part`` stands in ``whole``."""
    return [whole.index(q) for q in part]


def graph_of(regions: Iterable[Region], num_qubits: int = 0) -> rx.PyGraph:
    """The graph in which node q is qubit q, and the qubits of a region are all neighbours."""
    graph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(num_qubits))
    graph.extend_from_edge_list([pair for region in regions for pair in combinations(region, 2)])
    return graph


class _Touching(dict[int, list[Region]]):
    """Regions by qubit. It keeps their graph, because one table is searched thousands of times."""

    @cached_property
    def graph(self) -> rx.PyGraph:
        return graph_of({region for regions in self.values() for region in regions})


def by_qubit(regions: Iterable[Region]) -> dict[int, list[Region]]:
    """The regions that contain each qubit. Do not change the result."""
    touching = _Touching()
    for region in regions:
        for q in region:
            touching.setdefault(q, []).append(region)
    return touching


def shells(start: Iterable[int], touching: Mapping[int, list[Region]]) -> Iterator[list[int]]:
    """The qubits at distance 0, 1, 2, ... from ``start``; all but the first in rising order."""
    if first := list(start):
        yield first
        graph = (touching if isinstance(touching, _Touching) else _Touching(touching)).graph
        sources = [q for q in first if graph.has_node(q)]
        yield from map(sorted, rx.bfs_layers(graph, sources)[1:])


def components(qubits: Iterable[int], regions: Iterable[Region]) -> list[Region]:
    """The connected sets that contain ``qubits``, in the order in which these meet them."""
    parts = (tuple(sorted(part)) for part in rx.connected_components(graph_of(regions)))
    home = {q: part for part in parts for q in part}
    met = (home.get(q, (q,)) for q in qubits)
    return list({part[0]: part for part in met}.values())


def _locality(name: str, given: object, default: int, num_qubits: int) -> int:
    value = default if given is None else given
    if whole_number(name, value) > num_qubits:
        raise LindbladError(
            f"{name}={value} is above the number of qubits, {num_qubits}; lower it or add qubits."
        )
    return whole_number(name, value, 1, MAX_LOCALITY)


@dataclass(frozen=True)
class SearchSpace:
    """The terms that an estimator may use."""

    qubits: Region
    locality: int
    hamiltonian_locality: int
    edges: tuple[Region, ...] | None

    @classmethod
    def checked(
        cls, num_qubits: int, locality: object, hamiltonian_locality: object, edges: object
    ) -> "SearchSpace":
        """Build the space from a user's arguments. ``locality=None`` means 2, or 1 for a qubit."""
        k = _locality("locality", locality, min(2, num_qubits), num_qubits)
        top = _locality("hamiltonian_locality", hamiltonian_locality, k, num_qubits)
        if top < k:
            raise LindbladError(
                f"hamiltonian_locality={top} is below locality={k}; raise it or leave it out."
            )
        regions = None if edges is None else tuple(edge_list(edges, num_qubits))
        for region in regions or ():
            if len(region) > top:
                raise LindbladError(
                    f"An edge has {len(region)} qubits, above the locality of {top}; "
                    "raise the locality or split the edge."
                )
        return cls(tuple(range(num_qubits)), k, top, regions)

    @classmethod
    def named(
        cls, names: Region, locality: object, hamiltonian_locality: object, edges: object
    ) -> "SearchSpace":
        """The same, for edges on the physical qubits ``names``."""
        inner = None if edges is None else [unname(e, names, "edge") for e in edge_list(edges)]
        return cls.checked(len(names), locality, hamiltonian_locality, inner)

    @cached_property
    def supports(self) -> list[Region]:
        """Every set of qubits that may carry a term, smallest first."""
        if self.edges is None:
            return subsets(self.qubits, self.hamiltonian_locality)
        found = {s for edge in self.edges for s in subsets(edge)} | {(q,) for q in self.qubits}
        return sorted(found, key=lambda s: (len(s), s))

    @cached_property
    def regions(self) -> list[Region]:
        """The largest supports of the dissipator, then any larger ones of the Hamiltonian."""
        full = maximal(s for s in self.supports if len(s) <= self.locality)
        return full + maximal(s for s in self.supports if len(s) > self.locality)

    def count(self, size: int) -> int:
        """The number of supports with ``size`` qubits."""
        if self.edges is None:
            return comb(len(self.qubits), size) if size <= self.hamiltonian_locality else 0
        return sum(len(s) == size for s in self.supports)

    def num_terms(self, size: int) -> tuple[int, int]:
        """The numbers of real Hamiltonian and dissipative coefficients on ``size`` qubits."""
        dissipative = 15**size - 2 * 3**size if size <= self.locality else 0
        return self.count(size) * 3**size, self.count(size) * dissipative

    @property
    def size(self) -> int:
        """The number of real coefficients."""
        return sum(sum(self.num_terms(s)) for s in range(1, self.hamiltonian_locality + 1))

    def within(self, qubits: Iterable[int]) -> "SearchSpace":
        """The part of the space that involves only ``qubits``."""
        keep = set(qubits)
        edges = None
        if self.edges is not None:
            cut = {tuple(q for q in edge if q in keep) for edge in self.edges}
            edges = tuple(sorted(cut - {()}))
        inside = tuple(q for q in self.qubits if q in keep)
        return SearchSpace(inside, self.locality, self.hamiltonian_locality, edges)
