"""When each operation of a circuit runs on a device.

Every operation starts as soon, or as late, as its qubits and classical bits allow. A circuit that
is scheduled already keeps its timing either way, since its delays fill every gap. A box starts and
ends on all of its qubits at once, and lasts for its duration if it has one.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from numbers import Real
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction

from .._algebra.errors import LindbladError
from .._algebra.regions import Region
from .._backend.facts import BackendFacts
from .._backend.timing import Clock, start_times

IN_BOX, IN_ANNOTATED_BOX = -1, -2
"""The ``source`` of a step inside a box. An annotation, such as a twirl, changes what runs."""

Room = Mapping[int, tuple[int, int]]
"""For some instructions of a circuit, a qubit that must wait before it, and the ticks to wait."""


class Nature(Enum):
    """What a step is to the schedule."""

    OPERATION = auto()
    DELAY = auto()
    BARRIER = auto()
    BOX_START = auto()
    BOX_END = auto()
    UNKNOWN = auto()  # of a duration that is known only at run time; all wires meet there


class Step(NamedTuple):
    """An instruction in its place. Those that repeat share one, which has its own ``number``."""

    number: int
    nature: Nature
    name: str
    qubits: Region
    clbits: Region
    demand: tuple[Region, int, int]  # as ``start_times`` takes it


@dataclass
class TimedSteps:
    """A circuit's steps in its own order, with the content of each box after its start.

    Attributes:
        sources: The place of each instruction in the circuit's ``data``, unless it is in a box.
        starts: In ticks.
        end: When the circuit ends.
    """

    instructions: list[CircuitInstruction] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    end: int = 0

    def add(self, instruction: CircuitInstruction, step: Step, source: int, start: int) -> None:
        """Append a step."""
        self.instructions.append(instruction)
        self.steps.append(step)
        self.sources.append(source)
        self.starts.append(start)


class Scheduler:
    """Reads a circuit on physical qubits, and places its steps.

    Args:
        circuit: In the backend's operations, with either direction of a symmetric gate.
        facts: The backend's.
        clock: The unit and the grid of time.
        late_in_boxes: Whether the content of a box runs as late as it can.
        unlisted: The seconds of operations for which the backend lists none, by name and qubits.
        any_gate: Whether operations that the backend lacks are taken, and not refused.

    Attributes:
        steps: The distinct steps, by their numbers.
        untimed: The names of the operations that have no duration.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        facts: BackendFacts,
        clock: Clock,
        late_in_boxes: bool,
        unlisted: Mapping[tuple[str, Region], float] | None = None,
        any_gate: bool = False,
    ) -> None:
        if not any_gate and facts.target and circuit.num_qubits > facts.target.num_qubits:
            raise LindbladError(
                f"The circuit has {circuit.num_qubits} qubits and the device "
                f"{facts.target.num_qubits}; transpile it for this device."
            )
        self.steps: list[Step] = []
        self.untimed: set[str] = set()
        self._facts, self._clock, self._late_in_boxes = facts, clock, late_in_boxes
        self._unlisted, self._any_gate = unlisted or {}, any_gate
        self._width = circuit.num_qubits
        self._wires = tuple(range(circuit.num_qubits + circuit.num_clbits))
        self._boxes: dict[int, TimedSteps] = {}
        self._instructions = list(circuit.data)
        self._sequence = self._read(circuit, self._instructions, self._wires)

    def place(self, late: bool, room: Room | None = None) -> TimedSteps:
        """The steps with their times."""
        return self._placed(self._instructions, self._sequence, late, room or {})

    def _read(
        self, circuit: QuantumCircuit, data: list[CircuitInstruction], wires: Region
    ) -> list[Step]:
        wire = dict(zip((*circuit.qubits, *circuit.clbits), wires, strict=True))
        known: dict[Hashable, Step] = {}
        sequence = []
        for instruction in data:
            if (step := known.get(key := (instruction.name, instruction.qubits))) is None:
                held = tuple([wire[bit] for bit in (*key[1], *instruction.clbits)])
                step = self._step(instruction, held)
                if instruction.is_standard_gate() or step.nature is Nature.BARRIER:
                    known[key] = step
            sequence.append(step)
        return sequence

    def _step(self, instruction: CircuitInstruction, wires: Region) -> Step:
        name, qubits = instruction.name, wires[: len(instruction.qubits)]
        clbits = tuple(wire - self._width for wire in wires[len(qubits) :])
        nature, ticks, grid = Nature.OPERATION, 0, self._clock.grid * (name != "rz")
        if not _is_timed(instruction):
            nature, wires = Nature.UNKNOWN, self._wires
        elif name == "barrier":
            nature = Nature.BARRIER
        elif name == "delay":
            delay = instruction.operation
            nature, ticks, grid = Nature.DELAY, self._clock.ticks(delay.duration, delay.unit), 0
        elif name == "box":
            content = self._box(instruction.operation, wires)
            nature, ticks, self._boxes[len(self.steps)] = Nature.BOX_START, content.end, content
        else:
            ticks = self._clock.ticks(self._seconds(name, qubits))
        demand = wires, ticks, grid * (grid > 1)
        self.steps.append(Step(len(self.steps), nature, name, qubits, clbits, demand))
        return self.steps[-1]

    def _seconds(self, name: str, qubits: Region) -> float:
        free = name == "id" or is_save(name)
        if not (free or self._any_gate or self._facts.direction(name, qubits)):
            raise LindbladError(
                f"The device has no {name} on qubits {list(qubits)}, so its noise is unknown. "
                "Transpile the circuit for it, as in transpile(circuit, "
                "target=device.to_target()), or use device.pass_manager()."
            )
        seconds = self._facts.duration(name, qubits)
        if seconds is None and self._unlisted.get((name, qubits)):
            seconds = self._unlisted[name, qubits]
        if seconds is None and not (free or name == "rz" or name.startswith("measure")):
            self.untimed.add(name)
        return seconds or 0.0

    def _box(self, box: Instruction, wires: Region) -> TimedSteps:
        """A box's content, timed from the box's start."""
        data, late = list(box.body.data), self._late_in_boxes
        content = self._placed(data, self._read(box.body, data, wires), late, {})
        if box.duration is not None:
            given, tick = self._clock.ticks(box.duration, box.unit), self._clock.tick
            if content.end > given * (1 + 1e-9):
                raise LindbladError(
                    f"A box lasts {given * tick:.4g} s, and its content takes "
                    f"{content.end * tick:.4g} s; lengthen it."
                )
            slack = max(given + -given % self._clock.grid - content.end, 0)
            content.starts = [start + slack * late for start in content.starts]
            content.end += slack
        return content

    def _placed(
        self, data: list[CircuitInstruction], sequence: list[Step], late: bool, room: Room
    ) -> TimedSteps:
        demands, added = [step.demand for step in sequence], sorted(room)
        for source in reversed(added):
            qubit, ticks = room[source]
            lacking = max(ticks - _waited(sequence, source, qubit), 0)
            demands.insert(source, ((qubit,), lacking, 0))
        starts, end = start_times(demands, late)
        for source in added:
            del starts[source]
        outer = TimedSteps(data, sequence, list(range(len(data))), starts, end)
        return self._opened(outer) if self._boxes else outer

    def _opened(self, outer: TimedSteps) -> TimedSteps:
        """The steps with the content and the end of each box after its start."""
        whole = TimedSteps(end=outer.end)
        for box, step, source, start in zip(
            outer.instructions, outer.steps, outer.sources, outer.starts, strict=True
        ):
            whole.add(box, step, source, start)
            if (content := self._boxes.get(step.number)) is None:
                continue
            inside = IN_ANNOTATED_BOX if box.operation.annotations else IN_BOX
            for instruction, own, place, offset in zip(
                content.instructions, content.steps, content.sources, content.starts, strict=True
            ):
                whole.add(instruction, own, min(place, inside), start + offset)
            self.steps.append(step._replace(number=len(self.steps), nature=Nature.BOX_END))
            whole.add(box, self.steps[-1], IN_BOX, start + content.end)
        return whole


def is_save(name: str) -> bool:
    """Whether it names one of Aer's instructions that record the state."""
    return name.startswith("save_")


def _is_timed(instruction: CircuitInstruction) -> bool:
    """Whether an instruction's duration is known before the circuit runs."""
    if instruction.name == "delay":
        return isinstance(instruction.params[0], Real)
    if instruction.name == "box":
        box = instruction.operation
        return isinstance(box.duration, Real | None) and all(map(_is_timed, box.body.data))
    return bool(instruction.qubits) and not instruction.is_control_flow()


def _waited(sequence: Sequence[Step], source: int, qubit: int) -> int:
    """The ticks of a qubit's delays since its last gate before an instruction."""
    ticks = 0
    for step in (sequence[j] for j in range(source - 1, -1, -1) if qubit in sequence[j].qubits):
        if step.nature is not Nature.DELAY and step.name != "rz":
            break
        ticks += step.demand[1]
    return ticks
