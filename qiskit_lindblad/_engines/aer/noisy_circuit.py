"""The circuit that Aer runs for a user's."""

import copy
from collections.abc import Callable, Iterable, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Measure, Parameter, Reset
from qiskit.circuit.library import RZGate

from ..._algebra.regions import Region
from ..._circuits.events import Event
from ..._simulation.effects.gates import plain_name

EXPECTATIONS = ("save_expval", "save_expval_var")
_PLAIN = {"measure": Measure(), "reset": Reset()}


class NoisyCircuit:
    """A circuit that is being written. Aer leaves out the qubits that it never names.

    Attributes:
        circuit: What has been written.
        used: The qubits that evolve.
        angles: The parameter of each qubit's frequency offset over so many seconds.
        exposure: For how long each qubit's offset acts in all.
        misread: For each clbit, the chances that 0 is reported as 1, and 1 as 0.
    """

    def __init__(
        self, original: QuantumCircuit, used: Region, rest: Callable[[int], float]
    ) -> None:
        """``rest`` gives ⟨Z⟩ of a qubit that is observed and does not evolve."""
        self.circuit, self.used, self.rest = original.copy_empty_like(), used, rest
        self._qubits, self._clbits = list(original.qubits), list(original.clbits)
        self.angles: dict[tuple[int, float], Parameter] = {}
        self.exposure: dict[int, float] = {}
        self.misread: dict[int, tuple[float, float]] = {}

    def add(
        self, operation: Instruction, qubits: Iterable[int], clbits: Iterable[int] = ()
    ) -> None:
        """Append an operation, by the numbers of its bits."""
        bits = [self._qubits[q] for q in qubits], [self._clbits[c] for c in clbits]
        # Qiskit's documented fast path: append() would take most of the time of a run.
        self.circuit._append(CircuitInstruction(operation, *bits))

    def play(self, event: Event) -> None:
        """Append one of the user's own operations."""
        name = event.operation.name
        if name in EXPECTATIONS:
            self.add(*self._narrowed(event))
        else:
            operation = _PLAIN.get(plain_name(name), event.operation)
            self.add(
                event.operation if operation.name == name else operation, event.qubits, event.clbits
            )

    def offset(self, qubit: int, seconds: float) -> None:
        """Let a qubit's offset act. The label keeps a noise model's errors of ``rz`` off it."""
        if (qubit, seconds) not in self.angles:
            self.angles[qubit, seconds] = Parameter(f"_slow_noise_{len(self.angles)}")
        self.exposure[qubit] = self.exposure.get(qubit, 0.0) + seconds
        self.add(RZGate(self.angles[qubit, seconds], label="slow_noise"), [qubit])

    def _narrowed(self, event: Event) -> tuple[Instruction, Sequence[int]]:
        """An expectation value on the used qubits, with a factor for each of the others."""
        kept = [q for q in event.qubits if q in self.used]
        terms = []
        for label, coefficients in event.operation.params:
            letters, factor = dict(zip(event.qubits, label[::-1], strict=True)), 1.0
            inside = "".join(letters.pop(q) for q in reversed(kept))
            for q, letter in letters.items():
                factor *= self.rest(q) if letter == "Z" else float(letter == "I")
            terms.append((inside or "I", tuple(factor * x for x in coefficients)))
        narrow = copy.copy(event.operation)
        narrow.num_qubits, narrow.params = max(len(kept), 1), terms
        return narrow, kept or (self.used or event.qubits)[:1]
