"""A program on a few qubits as a list of linear maps, with its repeats found."""

from collections.abc import Collection, Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Array, transfer_matrix
from ..._algebra.regions import Region, positions
from ..effects import leakage
from ..effects.pulses import rz
from ..program import Action, Drive, EventTable

_PERIODS_TRIED = 64  # recurrences of a step within one cycle; XY4 on five qubits has about 20


class Wait(NamedTuple):
    """Evolution under the model and some drives."""

    ticks: int
    drives: tuple[Drive, ...]


class InstantChannel(NamedTuple):
    """An instant channel: a Pauli transfer matrix, or one for each row."""

    wires: Region
    transfer: Array
    source: Action | None = None


class Branch(NamedTuple):
    """A measurement that something follows."""

    wire: int


class Repeat(NamedTuple):
    """A cycle of waits and maps that are the same in every row."""

    cycle: list[Wait | InstantChannel]
    times: int


Step = Wait | InstantChannel | Branch | Repeat


def unroll(
    program: EventTable, qubits: Region, fresh: Sequence[Array], final: Collection[Action]
) -> list[Step]:
    """The steps of a program, without the measurements in ``final``."""
    walk = _Walk(program, qubits, fresh)
    for number, time, angle in zip(
        program.which.tolist(), program.times.tolist(), program.angle.tolist(), strict=True
    ):
        walk.wait_until(time)
        if program.actions[number] not in final:
            walk.take(number, angle)
    walk.play(list(walk.waiting))
    return walk.steps


class _Walk:
    """Collects steps. The instant gates that follow one another on a qubit become one."""

    def __init__(self, program: EventTable, qubits: Region, fresh: Sequence[Array]) -> None:
        self.program, self.qubits, self.fresh = program, qubits, fresh
        self.steps: list[Step] = []
        self.running: list[tuple[int, Drive]] = []
        self.waiting: dict[int, list[tuple[int, int]]] = {}  # actions and their angles
        self.known: dict[Hashable, InstantChannel] = {}
        self.now = 0

    def wait_until(self, time: int) -> None:
        if self.now < time:
            self.play(sorted(self.waiting))
        while self.now < time:
            until = min([time, *(end for end, _ in self.running)])
            self.steps.append(Wait(until - self.now, tuple(drive for _, drive in self.running)))
            self.now, self.running = until, [item for item in self.running if item[0] > until]

    def take(self, number: int, angle: int) -> None:
        action = self.program.actions[number]
        if action.drive is not None:
            self.running.append((self.now + action.duration, action.drive))
        elif action.single and action.kind != "depolarize":
            self.waiting.setdefault(action.qubits[0], []).append((number, angle))
        else:
            self.play(action.qubits)
            wires = tuple(positions(action.qubits, self.qubits))
            if action.kind == "measure":
                self.steps.append(Branch(wires[0]))
                return
            if number not in self.known:
                self.known[number] = InstantChannel(wires, self._channel(action, wires), action)
            self.steps.append(self.known[number])

    def play(self, qubits: Sequence[int]) -> None:
        for q in qubits:
            if gates := tuple(self.waiting.pop(q, ())):
                if gates not in self.known:
                    whole = reduce(np.matmul, [self._unitary(*gate) for gate in reversed(gates)])
                    self.known[gates] = InstantChannel(
                        (self.qubits.index(q),), transfer_matrix(whole)
                    )
                self.steps.append(self.known[gates])

    def _unitary(self, number: int, angle: int) -> Array:
        action, values = self.program.actions[number], self.program.angles[angle]
        if action.kind != "rz":
            return action.unitary
        return rz(values[0] if (values == values[0]).all() else values)

    def _channel(self, action: Action, wires: Region) -> Array:
        if action.kind == "gate":
            return transfer_matrix(action.unitary)
        if action.kind == "reset":
            return np.outer(self.fresh[wires[0]], [1, 0, 0, 0])
        # A leak is put in with the third levels. Until then it is a map that commutes with Z too.
        return np.diag([1.0] + [1 - action.chance] * (4 ** len(wires) - 1))


def with_third_levels(steps: Sequence[Step], sizes: Sequence[int]) -> list[Step]:
    """The same steps on qubits whose vectors have these lengths."""
    maps = {id(step): step for step in steps if isinstance(step, InstantChannel)}
    lifted = {key: _lifted(step, [sizes[j] for j in step.wires]) for key, step in maps.items()}
    return [lifted.get(id(step), step) for step in steps]


def _lifted(step: InstantChannel, sizes: Sequence[int]) -> InstantChannel:
    if leakage.SIZE not in sizes:
        return step
    if step.source is not None and step.source.kind == "leak":
        return InstantChannel(step.wires, leakage.leak(step.source.chance, sizes))
    matrix = leakage.lift_dense(step.transfer, sizes)
    if step.source is not None and step.source.kind == "reset":
        matrix[:, leakage.LEAKED] = matrix[:, 0]
    return InstantChannel(step.wires, matrix)


def identity(step: Step) -> Hashable:
    """Equal for steps that do the same in every row, and unique for any other."""
    if isinstance(step, InstantChannel) and step.transfer.ndim == 2:
        return step.wires, step.transfer.tobytes()
    return step if isinstance(step, Wait) else object()


def fold(steps: list[Step], fewest: int) -> list[Step]:
    """Replace each long run of at least ``fewest`` equal cycles by a ``Repeat``."""
    numbers: dict[Hashable, int] = {}
    codes = np.array([numbers.setdefault(identity(step), len(numbers)) for step in steps])

    def within(low: int, high: int) -> list[Step]:
        if high - low < 2 * fewest:
            return steps[low:high]
        start, period, times = _longest_run(codes[low:high], fewest)
        start += low
        if not times:
            return steps[low:high]
        cycle = [s for s in steps[start : start + period] if isinstance(s, Wait | InstantChannel)]
        return [*within(low, start), Repeat(cycle, times), *within(start + period * times, high)]

    return within(0, len(steps))


def _longest_run(codes: Array, fewest: int) -> tuple[int, int, int]:
    """The start, period and count of the best run of cycles through the middle of some codes."""
    middle = len(codes) // 2
    start = period = times = 0
    for gap in (np.flatnonzero(codes[middle + 1 :] == codes[middle]) + 1)[:_PERIODS_TRIED]:
        breaks = np.concatenate([[-1], np.flatnonzero(codes[gap:] != codes[:-gap])])
        breaks = np.append(breaks, len(codes) - gap)
        at = np.searchsorted(breaks, middle)
        count = (breaks[at] - breaks[at - 1] - 1) // gap + 1
        if count >= fewest and (count - 1) * gap > (times - 1) * period:
            start, period, times = int(breaks[at - 1]) + 1, int(gap), int(count)
    return start, period, times
