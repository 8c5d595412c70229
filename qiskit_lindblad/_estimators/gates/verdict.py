"""One cluster's results, and what a user should know about them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..._algebra.regions import Region
from ..._core.layers.gate_noise import GateNoise, Measured
from ..._core.results.findings import Finding, qubit_text
from ..._core.results.gate_results import FAULTY, lacking_random
from ..._core.results.quantities import QUANTITIES, make_row
from ..._core.results.row import Row
from ..._forward.gates.errors import errors_of_size
from .fitting import SHALLOW, ClusterFit, fit_cluster
from .reading import FittedGate, is_clear
from .tasks import ClusterTask

_GATE_ROWS = tuple(q.name for q in QUANTITIES.values() if q.of_gates and q.name != "crosstalk")
# The RMS miss of expectation values in a batch of variants from which the model is not trusted.
# Lesser misses, as from drift or a strongly coupled neighbour, only widen the errors.
_MISFIT = 0.15
_TURNING_SWING = 4.0  # a turning angle moves a periodic circuit's outcomes by up to this multiple


class GateEstimates(NamedTuple):
    """The gates of some clusters, their rows, and the findings on them."""

    noises: list[GateNoise]
    rows: list[Row]
    findings: list[Finding]


def learn_cluster(task: ClusterTask) -> GateEstimates:
    """Fit one cluster. Beside a known idle generator, one qubit's pulse has results too."""
    solution = fit_cluster(task)
    readings = [FittedGate.of_layer(task, solution)]
    if task.apart and len(task.qubits) == 1 and any(b.bare for b in task.circuits.batches):
        readings.append(FittedGate.of_pulse(task, solution))
    shared = list(_doubts(readings[0], solution))
    outcome = GateEstimates([], [], list(shared))
    for reading in readings:
        rows, noise = reading.rows(), reading.on_its_axis().noise()
        error = next(value for name, _, value in rows if name == "gate_error")
        own = list(_remarks(noise, error))
        outcome.findings.extend(own)
        outcome.rows.extend(_rows(reading, rows, shared + own))
        if error.stderr < math.inf:
            outcome.noises.append(replace(noise, good=not any(f.bad for f in shared + own)))
    return outcome


def _rows(
    reading: FittedGate, found: Sequence[tuple[str, Region, Measured]], findings: list[Finding]
) -> Iterator[Row]:
    """In a device's table a qubit has several gates, so a ``phase`` names its partner second."""
    task = reading.task
    for name, qubits, value in found:
        if task.apart and name == "phase":
            qubits = (*qubits, *(q for q in task.qubits if q not in qubits))
        yield make_row(name, qubits, *value, findings, gate=reading.gate.name * task.apart)


def _place(name: str, qubits: Region) -> str:
    return f"{'layer' if name == 'layer' else f'{name} gate'} on {qubit_text(qubits)}"


def _doubts(reading: FittedGate, solution: ClusterFit) -> Iterator[Finding]:
    """What the counts lack, and where the model fails them.

    Deep periodic circuits are not judged: the errors allow for their misses. Nor are those of depth
    zero, in which no gate runs.
    """
    task, errors = reading.task, errors_of_size(len(reading.task.qubits))
    batches, place = task.circuits.batches, _place(task.gate.name, task.qubits)
    if not any(batch.random and not batch.bare for batch in batches):
        yield lacking_random()
    turning = math.sqrt(sum(t.value for t in map(reading.turned, errors.turning) if is_clear(t)))
    misses = [
        miss - turning * max(_TURNING_SWING, math.sqrt(batch.depth))
        for batch, miss in zip(batches, solution.misses, strict=True)
        if batch.depth and (batch.random or batch.depth <= SHALLOW)
    ]
    if max(misses, default=0) > _MISFIT or not solution.settled:
        size = float(solution.misses.max())
        message = (
            f"No fixed error of the {place} explains its variants: expectation values miss by up "
            f"to {size:.2f} RMS. Likely causes are strong crosstalk from other qubits, errors that "
            "change along a train of gates, or drift. Try the gate in a layer of its own."
        )
        yield Finding("gate_misfit", task.qubits, message, size=size, quantities=_GATE_ROWS)


def _remarks(noise: GateNoise, error: Measured) -> Iterator[Finding]:
    qubits, place = tuple(sorted(noise.qubits)), _place(noise.name, noise.qubits)
    if error.value > FAULTY:
        message = (
            f"The {place} has an error of {error.value:.2f}, so it does not do what its name "
            "says. Recalibrate it, or avoid it."
        )
        yield Finding("faulty_gate", qubits, message, size=error.value)
        return
    if noise.leakage.value:
        message = (
            f"The {place} leaks out of the qubits' two levels, with a chance of "
            f"{noise.leakage.value:.2g}. gate_error includes that."
        )
        yield Finding("leakage", qubits, message, False, noise.leakage.value, ("leakage",))
    if angle := noise.turning_swap.value:
        message = (
            f"The {place} swaps |01⟩ and |10⟩ by {angle:.2g} rad about an axis that turns from "
            "gate to gate, as a flux pulse does. gate_error and swap_angle include that."
        )
        yield Finding("turning_swap", qubits, message, False, angle, ("swap_angle",))
