"""One layer's whole noise: as a generator, and in the form that IBM's error mitigation takes."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from qiskit.circuit import BoxOp, CircuitInstruction
from qiskit.quantum_info import PTM, Operator, PauliLindbladMap

from ..._algebra import paulis
from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region, qubit_list, unname
from ..._algebra.terms import Pauli, decode, is_hamiltonian
from ..._backend.facts import SYMMETRIC_GATES
from ..base.notices import listed, warn
from ..dynamics.exports import pauli_lindblad_map, reduce
from ..generators.coefficients import terms_of
from ..generators.jumps import PauliSum, from_block, leakage_jumps, support, swap_jumps
from ..layers.clusters import WAITS, box_qubits
from ..layers.gate_noise import GateNoise
from ..layers.layer import Layer
from ..model import Lindbladian, from_sums, hamiltonian_of, jumps_of
from .gate_results import FAULTY
from .record import FitRecord, gates_of, live_qubits
from .summary import rows_of

_NEGLIGIBLE = 1e-12  # a rate for one layer
_Gates = Counter[tuple[str, Region, tuple[float, ...]]]


def layer_model(fit: FitRecord) -> Lindbladian:
    """The generator L for which one layer is its ideal gates and then exp(T·L).

    Each cluster has the error that its variants gave. What joins it to other qubits, and the
    spectators' noise, are those of the average over a cycle.
    """
    layer, gates = _layer_of(fit, "fit.model"), gates_of(fit)
    if gates is None:
        return fit.model
    number = {q: j for j, q in enumerate(fit.physical_qubits)}
    places = [tuple(number[q] for q in noise.qubits) for noise in gates.noises]
    home = {q: set(qubits) for qubits in places for q in qubits}

    def crosses(strings: Iterable[Pauli]) -> bool:
        qubits = support(strings)
        return not home.get(qubits[0], set()).issuperset(qubits)

    h = {string: value for string, value in hamiltonian_of(fit.model).items() if crosses([string])}
    outer = [jump for jump in jumps_of(fit.model) if crosses(jump)]
    crossing, jumps = dict(h), list(outer)
    for noise, qubits in zip(gates.noises, places, strict=True):
        # The cluster's own error is for neighbours in |0⟩, and holds its part of the outer jumps.
        own = hamiltonian_of(noise.error)
        for string, value in reduce(crossing, [], qubits, "ground")[0].items():
            own[string] = own.get(string, 0) - layer.step * value
        h |= _moved(own, qubits, 1 / layer.step)
        counted = from_sums(len(qubits), {}, reduce({}, outer, qubits, "mixed")[1])
        rest = _dissipator(noise, counted, layer.step)
        jumps += [_moved(jump, qubits, layer.step**-0.5) for jump in rest]
    return from_sums(fit.model.num_qubits, h, jumps)


def _moved(terms: PauliSum, qubits: Region, factor: float) -> PauliSum:
    return {tuple(sorted((qubits[j], x) for j, x in s)): factor * v for s, v in terms.items()}


def _dissipator(noise: GateNoise, counted: Lindbladian, step: float) -> list[PauliSum]:
    """A gate's jumps less those already counted, with the stand-ins for its swap and leakage."""
    size = len(noise.qubits)
    more = swap_jumps(noise.turning_swap.value**2) + leakage_jumps(
        size, max(noise.leakage.value, 0)
    )
    whole, region = from_sums(size, {}, jumps_of(noise.error) + more), tuple(range(size))
    chi = terms_of(whole).chi(region) - step * terms_of(counted).chi(region)
    block = paulis.hermitian(chi)[1:, 1:]
    return from_block([decode(index, region) for index in range(1, 4**size)], block, _NEGLIGIBLE)


def _layer_of(fit: FitRecord, remedy: str) -> Layer:
    if fit.layer is None:
        raise LindbladError(f"This fit is of idle qubits and has no layer; use {remedy}.")
    return fit.layer


def layer_map(
    fit: FitRecord, qubits: Sequence[int] | CircuitInstruction | None = None
) -> PauliLindbladMap:
    """The Pauli noise of one twirled layer. Its qubit j is the j-th lowest of ``qubits``.

    With h and G of :func:`layer_model` and the layer's duration T, the rate of P is
    T·G[P,P] − ln cos(2T·h[P])/2; slow noise adds (π·rms·T)² to Z. This assumes that a Pauli error
    and its image under the gate are equally likely, as the counts show only their sum.

    Args:
        fit: The fit of a layer.
        qubits: Physical qubits, or a box of a transpiled circuit; by default all of the fit's.
            Errors that reach beyond them keep the part that lies on them.
    """
    layer = _layer_of(fit, "fit.model.to_pauli_lindblad_map(duration)")
    names = fit.physical_qubits
    if isinstance(qubits, CircuitInstruction):
        qubits = _checked_box(qubits, layer)
    chosen = sorted(names if qubits is None else qubit_list("qubits", qubits))
    keep = unname(chosen, names, "list of qubits")
    if missing := [names[q] for q in sorted(set(keep).difference(live_qubits(fit)))]:
        raise LindbladError(
            f"The fit has no results for qubits {missing}, and a map would call them noiseless; "
            "name the others in `qubits`."
        )
    _check_clusters(layer, set(chosen))
    _warn_of_bad_gates(fit, set(chosen))
    terms = terms_of(layer_model(fit)).near(keep)
    if any(is_hamiltonian(key) and abs(h) * layer.step >= np.pi / 4 for key, h in terms.items()):
        raise LindbladError(
            "The layer errs by a quarter turn or more, which no Pauli rate describes; recalibrate "
            "its gates, or leave them out. See fit.warnings."
        )
    whole = pauli_lindblad_map(terms, len(names), layer.step, True).to_sparse_list()
    whole += [("Z", [q], (np.pi * fit.slow_noise.rms(q) * layer.step) ** 2) for q in keep]
    return _restricted(whole, keep)


def _restricted(
    terms: Iterable[tuple[str, list[int], float]], keep: Sequence[int]
) -> PauliLindbladMap:
    place = {q: j for j, q in enumerate(keep)}
    rates: dict[tuple[tuple[int, str], ...], float] = {}
    for label, sites, rate in terms:
        part = tuple(sorted((place[q], x) for q, x in zip(sites, label, strict=True) if q in place))
        if part and rate > 0:
            rates[part] = rates.get(part, 0.0) + rate
    kept = [("".join(x for _, x in p), [q for q, _ in p], rates[p]) for p in sorted(rates)]
    return PauliLindbladMap.from_sparse_list(kept, len(keep))


def _check_clusters(layer: Layer, chosen: set[int]) -> None:
    for cluster in layer.clusters:
        if chosen.isdisjoint(cluster.qubits):
            continue
        if not chosen.issuperset(cluster.qubits):
            raise LindbladError(
                f"The layer's gates join qubits {list(cluster.qubits)}; a map must cover all of "
                "them or none."
            )
        matrix = PTM(Operator(cluster.unitary)).data.round(6)
        if np.count_nonzero(matrix) > len(matrix):
            raise LindbladError(
                f"The layer's gates on qubits {list(cluster.qubits)} are not Clifford, so no Pauli "
                "twirl turns their noise into a Pauli map; use fit.layer_model.channel instead."
            )


def _warn_of_bad_gates(fit: FitRecord, chosen: set[int]) -> None:
    rows = (row for row in rows_of(fit) if row.name == "gate_error" and chosen & set(row.qubits))
    if bad := [row.site for row in rows if row.quality == "bad" or row.value > FAULTY]:
        warn(
            f"The gates on {listed(bad)} do not work, or their fit is bad, so mitigation with this "
            "map can make results worse; see fit.warnings."
        )


def _checked_box(box: CircuitInstruction, layer: Layer) -> list[int]:
    """A box's physical qubits, if its gates are the layer's.

    Twirling takes one-qubit gates into a box, so beside others they are not compared.
    """
    if not isinstance(box.operation, BoxOp):
        raise LindbladError(f"qubits must be a list of qubits or a box; got a {box.name}.")
    qubits, body = box_qubits(box)[0], box.operation.body
    place = dict(zip(body.qubits, qubits, strict=True))
    fewest = 2 if layer.pairs else 1
    given = _gates(((x.name, [place[q] for q in x.qubits], x.params) for x in body.data), fewest)
    fitted = _gates(layer.operations, fewest)
    inside = Counter({gate: n for gate, n in fitted.items() if set(gate[1]) & set(qubits)})
    if given != inside:
        name, sites, _ = min((given - inside) or (inside - given))
        raise LindbladError(
            f"The box is another layer than the fit's ({layer.describe()}): they differ in the "
            f"{name} on qubits {list(sites)}. Learn each layer by itself."
        )
    if given != fitted:
        warn("The box has only some of the layer's gates, and the map has the crosstalk of all.")
    return qubits


def _gates(operations: Iterable[tuple[str, Sequence[int], Sequence[float]]], fewest: int) -> _Gates:
    """The gates on at least so many qubits, without virtual turns."""
    return Counter(
        (name, tuple(sorted(qubits) if name in SYMMETRIC_GATES else qubits), tuple(params))
        for name, qubits, params in operations
        if len(qubits) >= fewest and name not in (*WAITS, "id", "rz")
    )
