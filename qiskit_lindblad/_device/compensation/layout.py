"""Choosing physical qubits by all that a device's model knows of them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass, InstructionProperties, Layout, Target
from qiskit.transpiler.passes import VF2PostLayout

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region
from ..._backend.facts import BackendFacts
from ..._backend.properties import coherence_times, published_error, unusable_qubits
from ..._backend.timing import start_times
from ..._noise.description import Noise
from ..exports import measured_target
from ..record import DeviceRecord
from ..rules import noise_of
from .beliefs import Beliefs
from .passes import as_device, own_signature

Table = Mapping[str, Mapping[Region, float]]
"""For each kind of use, a number for each qubit or rising pair."""

# What a gate is expected to become in a device's own gates. Any other takes two of them.
_NATIVE_GATES = {
    **dict.fromkeys(("rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id"), 0),
    **dict.fromkeys(("h", "x", "y", "sx", "sxdg", "cx", "cy", "cz", "ecr"), 1),
    "swap": 3,
}
_PER_AVERAGE = {1: 3 / 2, 2: 5 / 4}  # process infidelity per average gate infidelity, by width
_ECHO_PULSES, _PAST_ECHO = 4, 0.02  # what echoing a pair takes, and the share of zz that it leaves
_LEVELS = 24  # uses are rounded to this many steps for Qiskit's search, which counts gates
_CALLS = (2_000_000, 100_000)  # that search's limits, before and after its first improvement
_SEARCHES = 4


@own_signature
class NoiseAwareLayout(AnalysisPass):
    """Move a routed circuit to the qubits on which a device's model expects the least error.

    Qiskit's layout passes count the errors of gates and readout. This one takes their measured
    values, and adds T1 and T2 for the time that each qubit waits, and zz between the qubits used.

    It stands where ``VF2PostLayout`` does: after routing and before translation, since it ignores
    the direction of gates. If it finds better qubits it sets ``post_layout``, for ``ApplyLayout``.

    Args:
        device: A ``DeviceModel``.
        target: The errors and coherence times to score with; by default ``device.to_target()``.
    """

    def __init__(self, device: DeviceRecord, target: Target | None = None) -> None:
        super().__init__()
        self._device = as_device(device)
        self._target = measured_target(device) if target is None else target

    def run(self, dag: DAGCircuit) -> None:
        """Look for a better place for a circuit.

        Args:
            dag: Laid out on all the device's qubits, and routed.
        """
        target = self._target
        if dag.num_qubits() != target.num_qubits:
            raise LindbladError(
                f"The circuit has {dag.num_qubits()} qubits and the device {target.num_qubits}; "
                "run NoiseAwareLayout after the layout and routing stages."
            )
        usage = _Usage(target, dag_to_circuit(dag, copy_operations=False))
        uses, costs = usage.table(), _costs(noise_of(self._device), target, usage)
        if usage.too_wide or not costs["pair"] or not usage.busy:
            return
        places = _search(uses, costs, target.num_qubits)
        if any(q != place for q, place in places.items()):
            spare = iter(sorted(set(range(target.num_qubits)) - set(places.values())))
            layout = {
                bit: places[q] if q in places else next(spare) for q, bit in enumerate(dag.qubits)
            }
            self.property_set["post_layout"] = Layout(layout)


def _typical_duration(target: Target, width: int) -> float:
    gates = (n for n in target.operation_names if isinstance(target.operation_from_name(n), Gate))
    listed = chain.from_iterable(target[name].items() for name in gates)
    lengths = [
        p.duration for qubits, p in listed if p and p.duration and len(qubits or ()) == width
    ]
    return float(np.median(lengths)) if lengths else 0.0


class _Usage:
    """How much a circuit uses each qubit and pair, by a rough schedule before translation.

    Attributes:
        busy, waits: The seconds in gates and between them, of each qubit that is used.
    """

    def __init__(self, target: Target, circuit: QuantumCircuit) -> None:
        self.target, self.too_wide = target, False
        self.lengths = {width: _typical_duration(target, width) for width in (1, 2)}
        self.counts = {kind: Counter[Region]() for kind in ("pulse", "pair", "read")}
        self.busy: dict[int, float] = {}
        self._first: dict[int, int] = {}  # the step in which each qubit is first used
        self._steps: list[tuple[Region, float, int]] = []
        self._add(circuit, range(target.num_qubits))
        starts = start_times(self._steps)[0]
        timed = zip(self._steps, starts, strict=True)
        ends = {q: start + seconds for (qubits, seconds, _), start in timed for q in qubits}
        self.waits: dict[Region, float] = {
            (q,): max(ends[q] - starts[j] - self.busy[q], 0.0) for q, j in self._first.items()
        }

    def _add(self, circuit: QuantumCircuit, physical: Sequence[int]) -> None:
        """Count a circuit, with each block of its control flow once."""
        place = dict(zip(circuit.qubits, physical, strict=True))
        for instruction in circuit.data:
            qubits = tuple(place[q] for q in instruction.qubits)
            if instruction.is_control_flow():
                for block in instruction.operation.blocks:
                    self._add(block, qubits)
            elif qubits:
                self._steps.append((qubits, self._count(instruction, qubits), 0))

    def _count(self, instruction: CircuitInstruction, qubits: Region) -> float:
        """Count an instruction, and return its seconds."""
        name = instruction.name
        if name == "delay":
            delay, clock = instruction.operation, BackendFacts(self.target).clock
            known = isinstance(delay.duration, Real)
            return clock.tick * clock.ticks(delay.duration, delay.unit) if known else 0.0
        self.too_wide |= len(qubits) > 2 and name != "barrier"
        if name == "barrier" or len(qubits) > 2:
            return 0.0
        reads = name.startswith("measure") or name == "reset"
        gates = 1 if reads else _NATIVE_GATES.get(name, 2)
        kind = "read" if reads else "pulse" if len(qubits) == 1 else "pair"
        self.counts[kind][tuple(sorted(qubits))] += gates
        seconds = 0.0 if reads else gates * self.lengths[len(qubits)]
        for q in qubits:
            self._first.setdefault(q, len(self._steps))
            self.busy[q] = self.busy.get(q, 0.0) + seconds
        return seconds

    def table(self) -> Table:
        """Gates, measurements and seconds of waiting. ``zz`` marks the pairs with gates."""
        return {**self.counts, "wait": self.waits, "zz": dict.fromkeys(self.counts["pair"], 1.0)}


def _costs(noise: Noise, target: Target, usage: _Usage) -> Table:
    """The infidelity of one use of each kind, in each place."""
    qubits = range(target.num_qubits)
    pulse = "sx" if "sx" in target else "x"
    pulses: dict[Region, float] = {
        (q,): _PER_AVERAGE[1] * published_error(target, pulse, q) for q in qubits
    }
    pulses.update({(q,): 1.0 for q in unusable_qubits(target, qubits)})
    pairs = coupling_errors(target)
    return {
        "pulse": pulses,
        "pair": {pair: _PER_AVERAGE[2] * error for pair, error in pairs.items()},
        "read": {(q,): published_error(target, "measure", q) for q in qubits},
        "wait": {(q,): _decoherence(noise, target, q) for q in qubits},
        "zz": dict.fromkeys(pairs, 0.0) | _zz_costs(noise, usage, pulses),
    }


def coupling_errors(target: Target) -> dict[Region, float]:
    """The error of the best gate on every coupled pair, stale or not; zero if none is listed."""
    errors: dict[Region, list[float]] = {}
    for name in target.operation_names:
        for qubits, listed in target[name].items():
            if len(qubits or ()) == 2:
                known = errors.setdefault(tuple(sorted(qubits)), [])
                known += [] if listed is None or listed.error is None else [listed.error]
    return {pair: min(known, default=0.0) for pair, known in errors.items()}


def _decoherence(noise: Noise, target: Target, q: int) -> float:
    """The process infidelity of a second's wait."""
    t1, t2 = coherence_times(target, q)
    decay, dephasing = (1 / t1, 1 / t2) if t1 and t2 else noise.decay_rates(q)
    return (1 / t1 if t1 else decay) / 4 + (1 / t2 if t2 else dephasing) / 2


def _zz_costs(noise: Noise, usage: _Usage, pulses: Mapping[Region, float]) -> dict[Region, float]:
    """What each pair's zz costs if both are used: in gates, and in waits unless echoed."""
    gate = usage.lengths[2] + 2 * usage.lengths[1]
    busy = float(np.mean(list(usage.busy.values()) or [0.0]))
    wait = float(np.mean(list(usage.waits.values()) or [0.0]))
    costs: dict[Region, float] = {}
    for pair, rate in Beliefs(noise, range(usage.target.num_qubits), 0.0).zz.items():
        per_square = (rate.value**2 + rate.doubt**2) / 4
        free = per_square * wait**2
        echoed = _ECHO_PULSES * max(pulses[(q,)] for q in pair) + _PAST_ECHO**2 * free
        costs[pair] = per_square * gate * busy + min(free, echoed)
    return costs


def _search(uses: Table, costs: Table, num_qubits: int) -> dict[int, int]:
    """The best place found for each qubit that is used, which may be where it is.

    Qiskit's search sees only pairs with gates. Where it puts other qubits on a pair with zz, one
    of them is charged for it, and it searches again.
    """
    places = {q: q for (q,) in uses["wait"]}
    found, charges = [places], dict.fromkeys(costs["wait"], 0.0)
    uses = {**uses, "charge": dict.fromkeys(uses["wait"], 1.0)}
    for _ in range(_SEARCHES):
        places = _qiskit_search(uses, {**costs, "charge": charges}, num_qubits)
        found.append(places)
        unseen = _pairs_within(costs["zz"], places).keys() - _moved(uses["pair"], places).keys()
        if not unseen:
            break
        worst = max(sorted(unseen), key=costs["zz"].__getitem__)
        charges[min(((q,) for q in worst), key=charges.__getitem__)] += costs["zz"][worst]
    return min(found, key=lambda places: _score(uses, costs, places))


def _moved(counts: Mapping[Region, float], places: Mapping[int, int]) -> dict[Region, float]:
    return {tuple(sorted(places[q] for q in site)): count for site, count in counts.items()}


def _pairs_within(costs: Mapping[Region, float], places: Mapping[int, int]) -> dict[Region, float]:
    used = set(places.values())
    return {pair: cost for pair, cost in costs.items() if cost and used.issuperset(pair)}


def _score(uses: Table, costs: Table, places: Mapping[int, int]) -> float:
    total = sum(_pairs_within(costs["zz"], places).values())
    for kind in costs.keys() - {"zz"}:
        moved = _moved(uses[kind], places).items()
        total += sum(count * costs[kind].get(site, np.inf) for site, count in moved)
    return total


def _qiskit_search(uses: Table, costs: Table, num_qubits: int) -> dict[int, int]:
    """Run ``VF2PostLayout`` on a stand-in circuit and target, with a gate for each kind of use."""
    units = {kind: _unit(counts) for kind, counts in uses.items()}
    scale = max(units[kind] * max(costs[kind].values()) for kind in uses) or 1.0
    target, circuit = Target(num_qubits=num_qubits), QuantumCircuit(num_qubits)
    for kind, counts in uses.items():
        gate = Gate(kind, 2 if kind in ("pair", "zz") else 1, [])
        sites = [site for site in costs[kind] if len(site) == 1 or site in costs["pair"]]
        errors = -np.expm1([-costs[kind][site] * units[kind] / scale for site in sites])
        target.add_instruction(gate, _both_ways(sites, errors.tolist()))
        for site, count in counts.items():
            for _ in range(max(round(count / units[kind]), len(site) - 1)):
                circuit.append(gate, site, copy=False)
    search = VF2PostLayout(target, seed=-1, call_limit=_CALLS, strict_direction=True)
    search.run(circuit_to_dag(circuit, copy_operations=False))
    layout = search.property_set["post_layout"]
    return {q: q if layout is None else layout[circuit.qubits[q]] for (q,) in uses["wait"]}


def _unit(counts: Mapping[Region, float]) -> float:
    """The amount of use that one stand-in gate stands for."""
    largest = max(counts.values(), default=0.0) or 1.0
    return largest if len(set(counts.values())) < 2 else largest / _LEVELS


def _both_ways(
    sites: Sequence[Region], errors: Sequence[float]
) -> dict[Region, InstructionProperties]:
    return {
        way: InstructionProperties(error=error)
        for site, error in zip(sites, errors, strict=True)
        for way in (site, site[::-1])
    }
