"""Circuits as tables of timed events, many parameter rows at once."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from .._algebra.paulis import Array, Bools, Floats, Ints
from .._algebra.regions import Region
from .._core.model import Lindbladian

TICK = 1e-18
"""Seconds. Events are timed in whole ticks, so that equal durations stay equal however late."""

SAME_TIME = 1e-9
"""Times closer than this share of a circuit's length differ only by rounding."""

ROUNDING = 1e-9
"""An entry of a unitary below this is zero."""

NOTHING = np.zeros(0)
_LONGEST = 2**61  # ticks; later times are held as Python's integers, so that no sum overflows

Kind = Literal["gate", "rz", "drive", "depolarize", "leak", "measure", "reset"]


@dataclass(frozen=True, eq=False)
class Drive:
    """A generator that is added to the model for ``duration`` ticks: a gate, or its noise.

    ``gate`` tells which. Noise that lies on its gate's own qubits has that gate as ``under``.
    """

    label: str
    model: Lindbladian
    duration: int
    gate: bool
    under: "Drive | None" = None


class Turning(NamedTuple):
    """An ``rz`` by ``sign`` times the angle between a qubit's frame and that of ``other``."""

    other: int
    hertz: float  # by which the qubit's frequency is the higher
    sign: int


@dataclass(frozen=True, eq=False)
class Action:
    """What an event does.

    Attributes:
        kind: An instant ``"gate"``, an ``"rz"`` by the event's own angle, the start of a
            ``"drive"``, a ``"depolarize"``, a ``"leak"`` from |11⟩ to |20⟩, a ``"measure"`` or a
            ``"reset"``.
        qubits: Those that it acts on.
        unitary: That of a gate, or of a drive that is a one-qubit gate. Its shape is (d, d), or
            (rows, d, d) if it varies.
        ideal: What the unitary would be without a fault that mixes |0⟩ and |1⟩, if it has one.
        chance: Of depolarising or leaking.
        clbit: Where a measurement writes.
        drive: The generator of a drive.
        turning: Where the angle of an ``rz`` comes from, if not from the circuit.
    """

    kind: Kind
    qubits: Region
    unitary: Array = field(default_factory=lambda: NOTHING)
    ideal: Array | None = None
    chance: float = 0.0
    clbit: int = -1
    drive: Drive | None = None
    turning: Turning | None = None

    @property
    def duration(self) -> int:
        """The ticks that it lasts."""
        return 0 if self.drive is None else self.drive.duration

    @property
    def meant(self) -> Array:
        """The unitary without its fault."""
        return self.unitary if self.ideal is None else self.ideal

    @cached_property
    def single(self) -> bool:
        """Whether it is a one-qubit gate, or the depolarising that follows one."""
        return len(self.qubits) == 1 and (
            self.unitary.size > 0 or self.kind in ("rz", "depolarize")
        )

    @cached_property
    def flips(self) -> bool | None:
        """Whether it is meant to swap a qubit's |0⟩ and |1⟩; None if to mix them in some row."""
        if self.meant.shape[-1] != 2 or np.abs(self.meant[..., 0, 1]).max() < ROUNDING:
            return False
        return True if np.abs(self.meant[..., 0, 0]).max() < ROUNDING else None

    @cached_property
    def shape(self) -> bytes:
        """Equal for actions that can be the rows of one: all that differs is a one-qubit gate."""
        free = self.kind == "gate" and self.single and (self.ideal is None or self.flips is None)
        label = None if self.drive is None else self.drive.label
        facts = (self.kind, self.qubits, self.chance, self.clbit, label, self.flips)
        return repr((*facts, self.ideal is None)).encode() + (
            b"" if free else self.unitary.tobytes()
        )


Outcomes = list[tuple[Action, Bools]]
"""Measurements, each with the bits that it finds, of shape (rows, shots)."""


@dataclass
class EventTable:
    """Events in order of time: event j does ``actions[which[j]]`` at the tick ``times[j]``.

    Row ``angle[j]`` of ``angles`` has the event's ``rz`` angle in each row of the program. The
    first is zero. No two measurements share an action.
    """

    actions: Sequence[Action]
    which: Ints
    times: Array
    angle: Ints
    angles: Floats
    num_clbits: int

    @classmethod
    def of(cls, events: Sequence[tuple[int, Action]], rows: int) -> Self:
        """From ticks and actions, which are in order and hold no ``rz``."""
        times, actions = zip(*events, strict=True)
        every, clbits = np.arange(len(actions)), 1 + max(action.clbit for action in actions)
        return cls(actions, every, tick_array(times), 0 * every, np.zeros((1, rows)), clbits)

    @property
    def rows(self) -> int:
        """The number of circuits that it stands for."""
        return int(self.angles.shape[1])

    @property
    def length(self) -> int:
        """The tick of the last event."""
        return int(self.times[-1]) if len(self.times) else 0

    def each(self, values: Sequence[bool] | Sequence[int]) -> Array:
        """Each event's value, from each action's."""
        return np.array(values, None if values else bool)[self.which]

    @cached_property
    def measurements(self) -> dict[Action, int]:
        """Each measurement in order, with its tick."""
        found = np.flatnonzero(self.each([action.kind == "measure" for action in self.actions]))
        return {self.actions[self.which[j]]: int(self.times[j]) for j in found}

    def structure(self) -> bytes:
        """Equal for programs that :meth:`stack` can join."""
        times = (
            repr(self.times.tolist()).encode()
            if self.times.dtype == object
            else self.times.tobytes()
        )
        digest = hashlib.sha256(b"%d" % self.num_clbits)
        for part in (self.which.tobytes(), times, *(action.shape for action in self.actions)):
            digest.update(part)
        return digest.digest()

    def fingerprint(self) -> int:
        """A number that differs between programs that differ."""
        digest = hashlib.sha256(self.structure())
        for part in (self.angle, self.angles, *(action.unitary for action in self.actions)):
            digest.update(part.tobytes())
        return int.from_bytes(digest.digest()[:8])

    @classmethod
    def stack(cls, programs: Sequence["EventTable"]) -> "EventTable":
        """Join programs of one structure."""
        first, sizes = programs[0], [program.rows for program in programs]
        if len(programs) == 1:
            return first
        actions = [_join(same, sizes) for same in zip(*(p.actions for p in programs), strict=True)]
        if all(np.array_equal(p.angle, first.angle) for p in programs):
            used = slice(first.angle.max(initial=0) + 1)
            angles = np.hstack([p.angles[used] for p in programs])
            return replace(first, actions=actions, angles=angles)
        turned = np.any([p.angle for p in programs], axis=0)
        angles = np.hstack([p.angles[np.append(0, p.angle[turned])] for p in programs])
        return replace(first, actions=actions, angle=turned.cumsum() * turned, angles=angles)

    def on(self, qubits: Sequence[int]) -> "EventTable":
        """The events on a set of qubits that no event joins to others, to its last measurement."""
        inside = set(qubits)
        mine = [action.qubits[0] in inside for action in self.actions]
        kept = self.each(mine)
        read = np.flatnonzero(kept & self.each([a.kind == "measure" for a in self.actions]))
        kept[read[-1] + 1 if len(read) else 0 :] = False
        used = np.bincount(self.which[kept], minlength=len(mine)) > 0
        return replace(
            self,
            actions=[self.actions[j] for j in np.flatnonzero(used).tolist()],
            which=(used.cumsum() - 1)[self.which[kept]],
            times=self.times[kept],
            angle=self.angle[kept],
        )


def _join(actions: Sequence[Action], sizes: Sequence[int]) -> Action:
    """One action with the rows of all."""
    one = actions[0]

    def rows(parts: Sequence[Array]) -> Array:
        if parts[0].ndim < 3 and all(u is parts[0] or np.array_equal(u, parts[0]) for u in parts):
            return parts[0]
        shapes = ((size, *parts[0].shape[-2:]) for size in sizes)
        return np.concatenate(list(map(np.broadcast_to, parts, shapes)))

    unitary = rows([action.unitary for action in actions])
    if unitary is one.unitary:
        return one
    ideal = None if one.ideal is None else rows([action.meant for action in actions])
    return replace(one, unitary=unitary, ideal=ideal)


def ticks(seconds: float) -> int:
    """A duration in ticks."""
    return round(seconds / TICK)


def tick_array(times: Sequence[int]) -> Array:
    """Ticks as an array in which sums are exact."""
    return np.array(times, np.int64 if max(times, default=0) < _LONGEST else object)
