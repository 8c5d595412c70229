"""A device's model in the forms that Qiskit's transpiler and Aer take."""

import copy
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from qiskit.circuit import Delay, Parameter
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.quantum_info import PTM, Kraus
from qiskit.transpiler import InstructionProperties, Target
from scipy import linalg

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import is_hamiltonian
from .._backend.properties import SYMMETRIC_GATES
from .._circuits.channels import gate_matrix
from .._core.base.notices import warn
from .._core.generators.coefficients import terms_of
from .._core.layers.gate_jumps import whole_error
from .._core.layers.gate_noise import GateNoise
from .._core.results.row import Row
from .record import DeviceRecord

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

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


class _Waiting(BackendV2):
    """A backend of delays alone. Aer's only public way to noise that grows with a delay is this."""

    target = max_circuits = None

    def __init__(self, device: DeviceRecord) -> None:
        super().__init__()
        qubits, idle = range(device.target.num_qubits), device.idle
        times = [QubitProperties(idle.t1(q), idle.t2(q), 0.0) for q in qubits]
        self.target = Target(dt=device.target.dt, qubit_properties=times)
        self.target.add_instruction(Delay(Parameter("t")), {(q,): None for q in qubits})

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: object) -> NoReturn:
        raise NotImplementedError("This backend only lists coherence times.")


def noise_model(device: DeviceRecord) -> "NoiseModel":
    """Aer's noise: each gate's whole channel, relaxation in delays, and readout errors."""
    from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

    model = NoiseModel.from_backend(_Waiting(device), gate_error=False, readout_error=False)
    for gate in device.gates.values():
        matrix = channel_after(device, gate)
        model.add_quantum_error(QuantumError(Kraus(PTM(matrix))), gate.name, gate.qubits)
        if gate.name in SYMMETRIC_GATES:
            mirrored = matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
            error = QuantumError(Kraus(PTM(mirrored)))
            model.add_quantum_error(error, gate.name, gate.qubits[::-1])
    for q, (up, down) in enumerate(device.readout_error):
        flip = float(device.prep_error[q])
        misread = np.array([[1 - flip, flip], [flip, 1 - flip]]) @ [[1 - up, up], [down, 1 - down]]
        if misread[0, 1] or misread[1, 0]:
            model.add_readout_error(ReadoutError(misread), [q])
    model.add_basis_gates([name for name in ("rz", "id", "reset") if name in device.target])
    warn(
        f"A NoiseModel cannot hold {', '.join(_losses(device))}. digital_twin(device) has all of "
        "the model."
    )
    return model


def channel_after(device: DeviceRecord, gate: GateNoise) -> Floats:
    """The channel that follows the ideal gate, with its qubits' idling among others in |0⟩."""
    own = range(len(gate.qubits))
    idle = terms_of(device.idle.subsystem(gate.qubits, "ground")).ptm(own)
    half = linalg.expm(idle * gate.duration / 2)
    operation = device.target.operation_from_name(gate.name)
    # Aer gives a gate one error whatever its angle, so such a gate's idling all follows it.
    ideal = np.eye(len(half)) if operation.is_parameterized() else gate_matrix(operation)
    return half @ linalg.expm(whole_error(gate).ptm(own)) @ ideal @ half @ ideal.T


def _losses(device: DeviceRecord) -> Iterator[str]:
    """What the model has and Aer's cannot."""
    keys = [key for key, _ in terms_of(device.idle).items()]
    yield "idling outside gates and delays (schedule the circuit first)"
    if any(map(is_hamiltonian, keys)):
        yield "detunings during delays"
    if any(len(support) > 1 for support, _ in keys):
        yield "zz and other couplings outside a pair's own gate"
    if device.slow_noise:
        yield "slow noise"
    if any(gate.crosstalk for gate in device.gates.values()):
        yield "the crosstalk of gates"
    if any(gate.leakage.value for gate in device.gates.values()):
        yield "leakage (it becomes depolarising)"
    if device.prep_error.any():
        yield "preparation errors (they join the readout's)"
