"""A device's model in the forms that Qiskit's transpiler and Aer take."""

import copy
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from qiskit.circuit import Delay, Parameter
from qiskit.providers import QubitProperties
from qiskit.quantum_info import PTM, Kraus
from qiskit.transpiler import InstructionProperties, Target
from scipy import linalg

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._backend.facts import TargetBackend
from .._circuits.channels import gate_matrix
from .._core.base.notices import warn
from .._core.results.row import Row
from .._noise.description import Noise
from .._noise.parameters import IDLE, MEASURE, PREPARE
from .record import DeviceRecord

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

_ROUNDING = 1e-6  # of a rate, in 1/s
_UNREADABLE = 0.5  # the readout error that keeps a layout off a qubit whose counts were useless


def measured_target(device: DeviceRecord) -> Target:
    """A copy of the device's target, with what was measured in place of what was published."""
    target = copy.deepcopy(device.target)
    listed = target.qubit_properties or [None] * target.num_qubits
    target.qubit_properties = [_properties(device, q, own) for q, own in enumerate(listed)]
    dead = {q for f in device.findings if f.kind == "left_out" and f.bad for q in f.qubits}
    for name in target.operation_names:
        for qubits, own in list(target[name].items()):
            error = getattr(own, "error", None)
            if name == "measure" and qubits and qubits[0] in dead:
                better: float | None = _UNREADABLE
            else:
                better = _error(_error_row(device, name, qubits or ()), error)
            if better != error:
                properties = InstructionProperties(getattr(own, "duration", None), better)
                target.update_instruction_properties(name, qubits, properties)
    return target


def _error_row(device: DeviceRecord, name: str, qubits: Region) -> Row | None:
    if name == "measure":
        return device.row("readout_error", qubits)
    return device.row("gate_error", qubits, name)


def _error(row: Row | None, published: float | None) -> float | None:
    """The measured error. Where its fit is bad, the worse of that and the published one."""
    if row is None or not row.measured or not math.isfinite(row.value):
        return published
    return min(max(row.value, (published or 0.0) if row.quality == "bad" else 0.0), 1.0)


def _properties(device: DeviceRecord, qubit: int, own: QubitProperties | None) -> QubitProperties:
    times = []
    for name in ("T1", "T2"):
        row = device.row(name, (qubit,))
        known = row is not None and row.measured and math.isfinite(row.value)
        times.append(row.value if row and known else getattr(own, name.lower(), None))
    return QubitProperties(*times, getattr(own, "frequency", None))


def noise_model(noise: Noise, target: Target) -> "NoiseModel":
    """Aer's noise: each gate's whole channel, relaxation in delays, and readout errors."""
    from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

    qubits = range(target.num_qubits)
    # Aer's only public way to noise that grows with a delay is a backend of delays alone.
    times = [[1 / rate if rate > 0 else math.inf for rate in noise.decay_rates(q)] for q in qubits]
    waits = Target(dt=target.dt, qubit_properties=[QubitProperties(*t, 0.0) for t in times])
    waits.add_instruction(Delay(Parameter("t")), {(q,): None for q in qubits})
    model = NoiseModel.from_backend(TargetBackend(waits), gate_error=False, readout_error=False)
    for name, own in noise.durations:
        error = QuantumError(Kraus(PTM(channel_after(noise, name, own))))
        model.add_quantum_error(error, name, own)
    for q in qubits:
        flips = (noise.flips(name, q) for name in (PREPARE, MEASURE))
        prepared, read = ([[1 - up, up], [down, 1 - down]] for up, down in flips)
        if (misread := np.array(prepared) @ read)[[0, 1], [1, 0]].any():
            model.add_readout_error(ReadoutError(misread), [q])
    model.add_basis_gates([name for name in ("rz", "id", "reset") if name in target])
    warn(
        f"A NoiseModel cannot hold {', '.join(dict.fromkeys(_losses(noise)))}. "
        "digital_twin(device) has all of the model."
    )
    return model


def channel_after(noise: Noise, name: str, qubits: Region) -> Floats:
    """The channel that follows an ideal gate, with its qubits' idling among others in |0⟩."""
    if (seconds := noise.facts.duration(name, qubits)) is None:
        seconds = noise.durations[name, qubits]
    half = linalg.expm(noise.matrix(noise.idling(qubits), qubits) * seconds / 2)
    ideal = noise.facts.target.operation_from_name(name) if noise.facts.target else None
    # Aer gives a gate one error whatever its angle, so such a gate's idling all follows it.
    ideal = np.eye(len(half)) if ideal is None or ideal.is_parameterized() else gate_matrix(ideal)
    error = linalg.expm(noise.matrix(noise.after(name, qubits), qubits))
    return half @ error @ ideal @ half @ ideal.T


def _losses(noise: Noise) -> Iterator[str]:
    """What the model has and Aer's cannot."""
    values = noise.parameters.values
    rules = [r for r in noise.rules if r.redrawn or r.generator.coefficients(values).any()]
    yield "idling outside gates and delays (schedule the circuit first)"
    for qubits in (r.qubits for r in rules if r.trigger == IDLE and len(r.qubits) == 1):
        # Aer's relaxation takes Z to +1, shrinks X and Y alike, and does no more.
        rest = noise.matrix(noise.idling(qubits), qubits)
        rest[3, 0] += rest[3, 3]
        rest[np.diag_indices(4)] -= [0, rest[1, 1], rest[1, 1], rest[3, 3]]
        if (present := np.abs(rest) > _ROUNDING).any():
            yield "detunings during delays" if present[1, 2] else "heating or drives during delays"
    if any(rule.trigger == IDLE and len(rule.qubits) > 1 for rule in rules):
        yield "zz and other couplings outside a pair's own gate"
    yield from ["slow noise"] * bool(noise.slow_noise)
    for rule in (rule for rule in rules if rule.trigger != IDLE):
        if rule.trigger.name == PREPARE:
            yield f"{rule.name} (they join the readout's)"
        elif rule.redrawn or not set(rule.trigger.qubits).issuperset(rule.qubits):
            yield rule.name
        elif rule.stand_in:
            yield f"{rule.name} ({rule.stand_in})"
