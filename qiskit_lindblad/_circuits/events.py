"""A scheduled circuit as the engines take it: operations that act at instants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction

from .._algebra.errors import LindbladError
from .._algebra.regions import Region
from .._backend.timing import Clock
from .._noise.description import Noise
from .scheduler import Nature, Scheduler

_TICK = 1e-18  # seconds: so fine that no sum of durations is rounded noticeably


class Event(NamedTuple):
    """A gate, a reset or a measurement on physical qubits. Times are in seconds.

    Attributes:
        time: When it acts: a gate at its centre, a measurement as it starts, a reset as it ends.
        final: Whether it is a measurement that nothing follows, on its qubit or its bit.
    """

    time: float
    start: float
    stop: float
    operation: Instruction
    qubits: Region
    clbits: Region = ()
    final: bool = False

    @property
    def is_measurement(self) -> bool:
        """Whether it reads a qubit, as ``measure`` and IBM's ``measure_2`` do."""
        return bool(self.operation.name.startswith("measure"))

    @property
    def is_reset(self) -> bool:
        """Likewise for a reset."""
        return bool(self.operation.name.startswith("reset"))


@dataclass(frozen=True)
class Schedule:
    """A circuit in time.

    Attributes:
        events: All but waits, in the order in which they act.
        end: When the last final measurement begins, or the last gate ends if that is later.
            Without measurements, when the last operation or delay ends.
        untimed: The names of the operations for which the backend lists no duration.
    """

    events: Sequence[Event]
    end: float
    untimed: Sequence[str]

    @property
    def qubits(self) -> Region:
        """The qubits that are operated on or read. The others only wait, in |0⟩."""
        return tuple(sorted({q for event in self.events for q in event.qubits}))


def schedule(circuit: QuantumCircuit, noise: Noise) -> Schedule:
    """A circuit's events, timed as the model's backend would. On a device, ``id`` is a wait.

    Raises:
        LindbladError: For control flow, or an operation that the device lacks.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise LindbladError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
    clock, late = Clock(_TICK, noise.facts.clock.dt), noise.late
    scheduler = Scheduler(
        _inlined(circuit), noise.facts, clock, late, noise.durations, not noise.complete
    )
    timed, events = scheduler.place(late), []
    busy: set[int] = set()
    rows = zip(timed.instructions, timed.steps, timed.starts, strict=True)
    for instruction, step, start in reversed(list(rows)):
        if step.nature is Nature.UNKNOWN:
            raise _unknown_duration(instruction)
        if step.nature is Nature.OPERATION and not (step.name == "id" and noise.complete):
            wires, ticks, _ = step.demand
            reads = step.name.startswith("measure")
            halves = 0 if reads else 2 if step.name.startswith("reset") else 1
            times = (2 * start + halves * ticks) * _TICK / 2, start * _TICK, (start + ticks) * _TICK
            final = reads and busy.isdisjoint(wires)
            busy.update(step.qubits if final else wires)
            events.append(Event(*times, instruction.operation, step.qubits, step.clbits, final))
    end = timed.end * _TICK
    if any(event.final for event in events):
        end = max(event.start if event.final else event.stop for event in events)
    events.reverse()  # those at one time keep the circuit's order
    return Schedule(sorted(events, key=lambda e: e.time), end, sorted(scheduler.untimed))


def _inlined(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit without global phases, and with the content of each ``to_instruction()``."""

    def is_wrapper(step: CircuitInstruction) -> bool:
        if step.is_standard_gate():
            return not step.qubits
        if step.name == "box":
            return any(map(is_wrapper, step.operation.body.data))
        return type(step.operation) is Instruction and step.operation.definition is not None

    if not any(map(is_wrapper, circuit.data)):
        return circuit
    flat = circuit.copy_empty_like()
    for step in circuit.data:
        if not is_wrapper(step):
            flat.append(step, copy=False)
        elif step.name == "box":
            box = step.operation.replace_blocks([_inlined(step.operation.body)])
            flat.append(step.replace(operation=box))
        elif step.qubits:
            flat.compose(
                _inlined(step.operation.definition), step.qubits, step.clbits, inplace=True
            )
    return flat


def _unknown_duration(instruction: CircuitInstruction) -> LindbladError:
    if instruction.name in ("delay", "box"):
        return LindbladError(
            f"The duration of a {instruction.name} is not a number; bind parameters, resolve "
            "stretches, and keep control flow out of boxes."
        )
    return LindbladError(
        f"The circuit has control flow ({instruction.name}), whose timing the model does not "
        "know; give each branch as a circuit of its own."
    )
