"""The circuit that Aer runs for a user's, and what the two kinds of twin share."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Measure, Parameter, Reset
from qiskit.circuit.library import RZGate
from qiskit.transpiler import Target

from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._circuits.schedule import Event, timed
from ..._core.model import Lindbladian
from ..._core.results.findings import qubit_text
from ..._simulation.effects.gate_set import orders
from ..._simulation.effects.gates import plain_name

_EXPECTATIONS = ("save_expval", "save_expval_var")
_OBSERVED_UP_TO = 8  # qubits; while no more are involved, one that is only observed evolves too
_PLAIN = {"measure": Measure(), "reset": Reset()}

Placed = tuple[Instruction, Sequence[int]]


def is_save(operation: Instruction) -> bool:
    """Whether it is one of Aer's instructions that record the state."""
    return bool(operation.name.startswith("save_"))


class NoisyCircuit:
    """A circuit that is being written. Aer leaves out the qubits that it never names.

    Attributes:
        circuit: What has been written.
        used: The qubits that evolve.
        angles: The parameter of each qubit's frequency offset over so many seconds.
        exposure: For how long each qubit's offset acts in all.
        misread: For each clbit, the chances that 0 is reported as 1, and 1 as 0.
    """

    def __init__(self, original: QuantumCircuit, used: Region, rest: Floats) -> None:
        """``rest`` has ⟨Z⟩ of each qubit, for those that are observed and do not evolve."""
        self.circuit, self.used, self._rest = original.copy_empty_like(), used, rest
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
        if name in _EXPECTATIONS:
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

    def _narrowed(self, event: Event) -> Placed:
        """An expectation value on the used qubits, with a factor for each of the others."""
        kept = [q for q in event.qubits if q in self.used]
        terms = []
        for label, coefficients in event.operation.params:
            letters, factor = dict(zip(event.qubits, label[::-1], strict=True)), 1.0
            inside = "".join(letters.pop(q) for q in reversed(kept))
            for q, letter in letters.items():
                factor *= {"I": 1.0, "Z": float(self._rest[q])}.get(letter, 0.0)
            terms.append((inside or "I", tuple(factor * x for x in coefficients)))
        narrow = copy.copy(event.operation)
        narrow.num_qubits, narrow.params = max(len(kept), 1), terms
        return narrow, kept or (self.used or event.qubits)[:1]


class TwinNoise(ABC):
    """A model with its slow noise, on a backend's qubits.

    Attributes:
        wire: The model's qubit for each circuit qubit that it describes.
        slow: The width and the splitting of each circuit qubit that has any.
    """

    def __init__(
        self,
        model: Lindbladian,
        slow: Floats,
        wire: dict[int, int],
        target: Target | None,
        max_phase: float,
    ) -> None:
        self.model, self.wire, self.target, self.max_phase = model, wire, target, max_phase
        self.slow = {q: (slow[j, 0], slow[j, 1]) for q, j in wire.items() if slow[j].any()}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # the runtime Sampler copies its backend for every job

    @abstractmethod
    def apply(self, circuit: QuantumCircuit) -> NoisyCircuit:
        """A circuit with the noise written in."""

    def duration(self, name: str, qubits: Region) -> float:
        """The seconds that an operation takes: none, unless the target lists some."""
        places = self.target[name] if self.target is not None and name in self.target else {}
        listed = (places.get(place) for place in (*orders(name, qubits), None))
        return float(next((p.duration for p in listed if p is not None and p.duration), 0.0))

    def events(self, circuit: QuantumCircuit) -> list[Event]:
        """A circuit's operations in its own order, each as soon as possible."""
        return timed(circuit, None if self.target is None else self.target.dt, self.duration)

    def evolving(self, events: Iterable[Event]) -> Region:
        """The qubits that must be simulated. Warns of any that the model does not describe."""
        used: set[int] = set()
        observed: set[int] = set()
        for event in events:
            if event.operation.name in _EXPECTATIONS:
                observed.update(_observed(event))
            else:
                used.update(event.qubits)
        if outside := sorted(used.difference(self.wire)):
            warnings.warn(
                f"The twin's model does not describe {qubit_text(outside)}, so that part of the "
                "circuit runs without noise. Keep to the model's qubits, or learn more of them.",
                stacklevel=5,
            )
        return tuple(sorted(used | observed if len(used | observed) <= _OBSERVED_UP_TO else used))


def _observed(event: Event) -> set[int]:
    labels = (label[::-1] for label, _ in event.operation.params)
    return {q for label in labels for q, x in zip(event.qubits, label, strict=True) if x != "I"}
