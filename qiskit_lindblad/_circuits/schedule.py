"""When each operation of a circuit runs on a device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Instruction
from qiskit.transpiler import Target

from .._algebra.errors import LindbladError
from .._algebra.regions import Region
from .._backend.properties import SYMMETRIC_GATES

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_DIGITS = 15  # times are rounded to femtoseconds, so that equal ones compare equal
_MARKERS = frozenset({"barrier", "global_phase"})


class Event(NamedTuple):
    """A gate, a reset or a measurement on physical qubits. Times are in seconds."""

    start: float
    duration: float
    operation: Instruction
    qubits: Region
    clbits: Region = ()

    @property
    def time(self) -> float:
        """When it acts: at its centre."""
        return round(self.start + self.duration / 2, _DIGITS)

    @property
    def is_measurement(self) -> bool:
        """Whether it reads a qubit, as ``measure`` and IBM's ``measure_2`` do."""
        return bool(self.operation.name.startswith("measure"))


@dataclass(frozen=True)
class Schedule:
    """A circuit in time.

    Attributes:
        events: All but waits and final measurements, in the order in which they act.
        end: When the last final measurement begins, or the last gate ends if that is later.
            Without measurements, when the last operation or delay ends.
        measured: The qubits that are read at the end.
        untimed: The names of the operations for which the target lists no duration.
    """

    events: Sequence[Event]
    end: float
    measured: Region
    untimed: tuple[str, ...]

    @property
    def qubits(self) -> Region:
        """The qubits that are operated on or read. The others only wait, in |0⟩."""
        return tuple(sorted({q for event in self.events for q in event.qubits} | {*self.measured}))


def schedule(circuit: QuantumCircuit, target: Target) -> Schedule:
    """Start every operation as soon as its qubits are free.

    A circuit that is scheduled already keeps its timing, since its delays fill every gap. A box
    starts and ends on all of its qubits at once, and lasts for its duration if it has one. ``id``
    is a wait.

    Args:
        circuit: On physical qubits, in the target's operations.
        target: Gives the durations.

    Raises:
        LindbladError: For control flow, or an operation that the target lacks.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise LindbladError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
    if circuit.num_qubits > target.num_qubits:
        raise LindbladError(
            f"The circuit has {circuit.num_qubits} qubits and the device {target.num_qubits}; "
            "transpile it for this device."
        )
    listed = _Listed(target)
    clock = _Clock.through(circuit, target.dt, listed)
    events, final = split_final([e for e in clock.events if e.operation.name != "id"])
    ends = [*(e.start for e in final), *(e.start + e.duration for e in events)]
    return Schedule(
        sorted(events, key=lambda event: event.time),
        round(max(ends if final else clock.free, default=0.0), _DIGITS),
        tuple(sorted({event.qubits[0] for event in final})),
        tuple(sorted(listed.untimed)),
    )


def timed(
    circuit: QuantumCircuit, dt: float | None, duration: Callable[[str, Region], float]
) -> list[Event]:
    """All operations but delays and barriers, in the circuit's order, timed as by :func:`schedule`.

    Args:
        circuit: On physical qubits.
        dt: The seconds of a sample, if there is one.
        duration: The seconds of an operation, from its name and qubits.
    """
    return _Clock.through(circuit, dt, duration).events


def split_final(events: Sequence[Event]) -> tuple[list[Event], list[Event]]:
    """The events in the circuit's order, apart from the measurements that nothing follows."""
    inner: list[Event] = []
    final: list[Event] = []
    busy: set[int] = set()
    written: set[int] = set()
    for event in reversed(events):
        if (
            event.is_measurement
            and busy.isdisjoint(event.qubits)
            and written.isdisjoint(event.clbits)
        ):
            final.append(event)
        else:
            inner.append(event)
            busy.update(event.qubits)
            written.update(event.clbits)
    return inner[::-1], final[::-1]


@dataclass
class _Clock:
    """Walks through a circuit, and keeps the time at which each qubit is next free."""

    dt: float | None
    listed: Callable[[str, Region], float]
    free: list[float]
    events: list[Event] = field(default_factory=list)
    _written: dict[int, float] = field(default_factory=dict)  # when each clbit is next free
    _durations: dict[tuple[str, Region], float] = field(default_factory=dict)

    @classmethod
    def through(
        cls, circuit: QuantumCircuit, dt: float | None, listed: Callable[[str, Region], float]
    ) -> "_Clock":
        clock = cls(dt, listed, [0.0] * circuit.num_qubits)
        clock.run(circuit, range(circuit.num_qubits), range(circuit.num_clbits))
        return clock

    def run(self, circuit: QuantumCircuit, physical: Sequence[int], wires: Sequence[int]) -> None:
        index = dict(zip((*circuit.qubits, *circuit.clbits), (*physical, *wires), strict=True))
        for step in circuit.data:
            qubits, operation = tuple(index[q] for q in step.qubits), step.operation
            clbits = tuple(index[c] for c in step.clbits)
            if type(operation) is Instruction and operation.definition is not None:
                self.run(operation.definition, qubits, clbits)
                continue
            start = max([self._latest(qubits), *(self._written.get(c, 0.0) for c in clbits)])
            if step.name == "box":
                duration = self._box(operation, qubits, clbits, start)
            else:
                duration = self._duration(operation, qubits)
                if step.name not in _MARKERS and step.name != "delay":
                    self.events.append(Event(start, duration, operation, qubits, clbits))
            self._hold(qubits, start + duration)
            self._written.update(dict.fromkeys(clbits, self._latest(qubits)))

    def _latest(self, qubits: Region) -> float:
        return max((self.free[q] for q in qubits), default=0.0)

    def _hold(self, qubits: Region, until: float) -> None:
        for q in qubits:
            self.free[q] = round(until, _DIGITS)

    def _box(self, box: Instruction, qubits: Region, clbits: Region, start: float) -> float:
        self._hold(qubits, start)
        self.run(box.body, qubits, clbits)
        needed = self._latest(qubits) - start
        if box.duration is None:
            return needed
        given = self._seconds(box.duration, box.unit)
        if round(needed - given, _DIGITS - 1) > 0:
            raise LindbladError(
                f"A box lasts {given:.4g} s, and its content takes {needed:.4g} s; lengthen it."
            )
        return given

    def _seconds(self, length: float, unit: str) -> float:
        if unit == "dt" and not self.dt:
            raise LindbladError("The device has no dt; give delays and durations in seconds.")
        try:
            return float(length) * {**_SECONDS, "dt": self.dt or 0.0}[unit]
        except (KeyError, TypeError):
            raise LindbladError(
                f"The duration {length} is not a number; bind parameters and resolve stretches."
            ) from None

    def _duration(self, operation: Instruction, qubits: Region) -> float:
        name = operation.name
        if name == "delay":
            return self._seconds(operation.params[0], operation.unit)
        if name in _MARKERS:
            return 0.0
        if isinstance(operation, ControlFlowOp):
            raise LindbladError(
                f"The circuit has control flow ({name}), whose timing the model does not know; "
                "give each branch as a circuit of its own."
            )
        if (name, qubits) not in self._durations:
            self._durations[name, qubits] = self.listed(name, qubits)
        return self._durations[name, qubits]


@dataclass
class _Listed:
    """A target's durations. It notes the operations that have none."""

    target: Target
    untimed: set[str] = field(default_factory=set)

    def __call__(self, name: str, qubits: Region) -> float:
        if name == "id" and name not in self.target:
            return 0.0
        places = self.target.get(name, {})
        for place in (qubits, qubits[::-1] if name in SYMMETRIC_GATES else qubits, None):
            if place in places:
                duration = getattr(places[place], "duration", None)
                if duration is None and name != "rz" and not name.startswith("measure"):
                    self.untimed.add(name)
                return float(duration or 0.0)
        raise LindbladError(
            f"The device has no {name} on qubits {list(qubits)}, so its noise is unknown; "
            "transpile the circuit for it, as in transpile(circuit, target=device.to_target())."
        )
