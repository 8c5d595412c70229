"""Compensation as a function and as a transpiler pass."""

import inspect
from typing import TypeVar

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..._algebra.errors import LindbladError, positive
from ..record import DeviceRecord
from ..rules import noise_of
from .beliefs import DRIFT
from .steps import compensated

_Pass = TypeVar("_Pass", bound=type)


def own_signature(cls: _Pass) -> _Pass:
    """Show a pass's arguments in the reference, where Qiskit's metaclass hides them."""
    _, *arguments = inspect.signature(vars(cls)["__init__"]).parameters.values()
    setattr(cls, "__signature__", inspect.Signature(arguments))  # noqa: B010
    return cls


def as_device(device: object) -> DeviceRecord:
    """Return ``device``, which must be a device's model."""
    if not isinstance(device, DeviceRecord):
        raise LindbladError(
            "device must be a DeviceModel, from DeviceLearning or DeviceModel.from_backend; got "
            f"{type(device).__name__}."
        )
    return device


@own_signature
class CompensateNoise(TransformationPass):
    """Schedule a transpiled circuit, and undo the coherent errors that a device's model predicts.

    Known phases are cancelled by virtual ``rz``. Pulse errors and ZZ are absorbed into the angles
    that the circuit has. A wait gets ``x`` pulses where they remove more error than they add. Each
    correction is weighed by its error bar, and a bad row gives none.

    The pass takes the place of a scheduling stage, and must come last: a later optimisation would
    undo it. Qubits must start in ``|0⟩``. Parameters stay free. Measurements, barriers and boxes
    are kept. Control flow is left as it is, with a warning. Run the result without the service's
    own decoupling and gate twirling.

    Args:
        device: A ``DeviceModel``.
        decouple: Whether pulses may be added. Without them only angles and signs change.
        drift: How far detunings may have moved since the model was learned, in Hz RMS. Trims do
            not follow a drift and pulses do, so a larger value decouples shorter waits.
    """

    def __init__(
        self, device: DeviceRecord, *, decouple: bool = True, drift: float = DRIFT
    ) -> None:
        super().__init__()
        if not isinstance(decouple, bool):
            raise LindbladError(f"decouple must be True or False; got {decouple!r}.")
        self._device, self._decouple = as_device(device), decouple
        self._drift = positive("drift", drift, or_zero=True)
        device.warn_if_recalibrated()

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Compensate a circuit, and record its start times as a scheduling pass does.

        Args:
            dag: On physical qubits, in the device's own gates.
        """
        if not dag.num_qubits():
            return dag
        circuit = self._apply(dag_to_circuit(dag, copy_operations=False))
        result = circuit_to_dag(circuit, copy_operations=False)
        starts = dict(zip(result.op_nodes(), circuit.op_start_times, strict=True))
        self.property_set["node_start_time"] = starts
        self.property_set["time_unit"] = "dt" if self._device.target.dt else "s"
        return result

    def _apply(self, circuit: object) -> QuantumCircuit:
        if not isinstance(circuit, QuantumCircuit):
            raise LindbladError(
                f"circuit must be a QuantumCircuit or a list of them; got {type(circuit).__name__}."
            )
        return compensated(noise_of(self._device), circuit, self._decouple, self._drift)


def compensate(
    device: DeviceRecord, circuit: object, *, decouple: bool = True, drift: float = DRIFT
) -> QuantumCircuit | list[QuantumCircuit]:
    """Do what :class:`CompensateNoise` does to a circuit or a list of them, and keep the layout."""
    apply = CompensateNoise(device, decouple=decouple, drift=drift)._apply
    return list(map(apply, circuit)) if isinstance(circuit, list | tuple) else apply(circuit)
