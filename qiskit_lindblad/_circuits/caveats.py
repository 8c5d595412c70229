"""What a user must know about the parts of a model that a prediction rests on."""

import math
from collections.abc import Iterable, Iterator

from .._algebra.regions import Region
from .._core.layers.gate_noise import GateNoise
from .._core.results.findings import qubit_text
from .._device.published import gate_text
from .._device.record import DeviceRecord
from .program import Program
from .schedule import Schedule

_IDLE_ROWS = ("T1", "T2", "detuning", "zz")
_SAME_ANGLE = 1e-6


def caveats(device: DeviceRecord, timed: Schedule, met: Iterable[Program]) -> Iterator[str]:
    """One message for each reason to doubt a result that the steps ``met`` went into."""
    channels = [channel for program in met for channel in program.channels]
    qubits = {q for channel in channels for q in channel.qubits}.intersection(timed.qubits)
    gates = list(dict.fromkeys(channel.gate for channel in channels if channel.gate))
    learned = any(row.measured for row in device.rows)
    yield from _of_qubits(device, qubits, learned)
    yield from _of_unpublished(device, qubits)
    yield from _of_gates(gates, learned)
    yield from _of_operations(device, timed)


def _of_qubits(device: DeviceRecord, qubits: set[int], learned: bool) -> Iterator[str]:
    rows = [r for r in device.rows if r.name in _IDLE_ROWS and qubits.issuperset(r.qubits)]
    if bad := [q for row in rows if row.quality == "bad" for q in row.qubits]:
        yield f"The fit of {qubit_text(bad)} is bad, and this result rests on it."
    if learned and (published := [q for r in rows if not r.measured for q in r.qubits]):
        yield (
            f"The idling of {qubit_text(published)} was not measured in full; this result uses "
            "published values, which have no detuning or slow noise."
        )


def _of_unpublished(device: DeviceRecord, qubits: set[int]) -> Iterator[str]:
    for finding in device.findings:
        of_times = finding.kind == "unpublished" and "T1" in finding.quantities
        if of_times and (lacking := qubits.intersection(finding.qubits)):
            yield f"T1 or T2 of {qubit_text(lacking)} is neither measured nor published."


def _text(gates: Iterable[GateNoise]) -> str:
    return gate_text(sorted((gate.name, gate.qubits) for gate in gates))


def _of_gates(gates: list[GateNoise], learned: bool) -> Iterator[str]:
    if bad := [gate for gate in gates if not gate.good]:
        yield f"The model has no reliable error for {_text(bad)}, and this result rests on it."
    if learned and (published := [gate for gate in gates if gate.good and not gate.measured]):
        yield (
            f"The gates {_text(published)} were not measured; this result uses their published "
            "errors, which have no coherent part."
        )


def _of_operations(device: DeviceRecord, timed: Schedule) -> Iterator[str]:
    if timed.untimed:
        yield (
            f"The device lists no duration for {', '.join(timed.untimed)}, so the idling meanwhile "
            "is left out."
        )
    unmeasured, turned = set(), set()
    started: set[Region] = set()
    for event in timed.events:
        operation, sites = event.operation, {(q,) for q in event.qubits}
        if event.is_measurement or operation.name.startswith("reset"):
            unmeasured |= {operation.name} if sites & started else set()
            continue
        started |= sites
        gate = device.gate(operation.name, event.qubits)
        if gate and gate.params and math.dist(gate.params, operation.params) > _SAME_ANGLE:
            turned.add(gate)
    if unmeasured:
        yield (
            f"The model has no error for {' or '.join(sorted(unmeasured))} in mid-circuit; it is "
            "taken to be as good as at the circuit's ends, and to disturb no other qubit."
        )
    if turned:
        yield f"The gates {_text(turned)} were measured at another angle, whose error is used."
