"""The physics of a whole device, as the simulators and the passes need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._backend.properties import SYMMETRIC_GATES
from .generators.slow_noise import SlowNoise
from .layers.gate_noise import GateNoise
from .model import Lindbladian


@dataclass(eq=False, repr=False)
class DeviceNoise:
    """Idling, gates and readout on all of a backend's qubits, by their physical numbers.

    Attributes:
        idle: The generator that acts at all times, during gates too.
        slow_noise: The frequency offsets that hold for a shot.
        gates: Each gate's own error, by its name and qubits. ``rz`` is virtual and perfect.
        prep_error: Each qubit's chance of starting in |1⟩.
        readout_error: P(1|0) and P(0|1) of each qubit, of shape (qubits, 2).
        target: The backend's operations, durations and time grid, with its published values.
    """

    idle: Lindbladian
    slow_noise: SlowNoise
    gates: Mapping[tuple[str, Region], GateNoise]
    prep_error: Array
    readout_error: Array
    target: Target

    def gate(self, name: str, qubits: Sequence[int]) -> GateNoise | None:
        """The noise of a gate, or None if the model lacks it.

        Args:
            name: The gate's name in the target.
            qubits: Its physical qubits. A symmetric gate, such as ``cz``, is found in either
                order; its error acts on the record's own ``qubits``.
        """
        found = self.gates.get((name, tuple(qubits)))
        if found is None and name in SYMMETRIC_GATES:
            return self.gates.get((name, tuple(qubits)[::-1]))
        return found

    def stderr(self, name: str, qubits: Sequence[int]) -> float:
        """How far an idle quantity can be trusted. Physics that is simply given has no error.

        Args:
            name: Such as ``"detuning"`` or ``"zz"``.
            qubits: Physical.
        """
        return 0.0

    def warn_if_recalibrated(self, backend: BackendV2 | None = None) -> None:
        """Physics that is simply given has no date, so this does nothing.

        Args:
            backend: The backend that is to run a circuit.
        """
