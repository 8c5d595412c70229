"""Circuits as lists of timed events, many parameter rows at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._core.base.units import QISKIT_UNITS
from .._core.model import Lindbladian

TICK = 1e-18
"""Seconds. Events are timed in whole ticks, so that equal durations stay equal however late."""

SAME_TIME = 1e-9
"""Times closer than this share of a circuit's length differ only by rounding."""

NOTHING = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Drive:
    """A generator that is added to the model for ``duration`` ticks: a gate, or its noise."""

    label: str
    model: Lindbladian
    duration: int
    pulse: Array | None = None  # the whole unitary, if this is a one-qubit gate

    def __repr__(self) -> str:
        return self.label


class Event(NamedTuple):
    """What happens at a tick.

    The kinds are an instant ``"gate"``, the start of a ``"drive"``, a ``"depolarize"`` with
    probability ``chance``, a ``"measure"`` into ``clbit``, and a ``"reset"``.
    """

    time: int
    kind: str
    qubits: Region
    clbit: int = -1
    drive: Drive | None = None
    chance: float = 0.0


@dataclass
class Program:
    """Events in order of time. A gate's unitary has shape (d, d), or (rows, d, d) if it varies."""

    events: tuple[Event, ...]
    unitaries: list[Array]  # one entry for each event; empty for those that are not gates
    rows: int
    num_clbits: int

    @classmethod
    def stack(cls, programs: Sequence["Program"]) -> "Program":
        """Join programs that have the same events."""
        first = programs[0]
        if len(programs) == 1:
            return first

        def join(parts: Sequence[Array]) -> Array:
            one = parts[0]
            if one.ndim < 3 and all(u is one or np.array_equal(u, one) for u in parts):
                return one
            shapes = ((p.rows, *one.shape[-2:]) for p in programs)
            return np.concatenate(list(map(np.broadcast_to, parts, shapes)))

        unitaries = [join(u) for u in zip(*(p.unitaries for p in programs), strict=True)]
        return cls(first.events, unitaries, sum(p.rows for p in programs), first.num_clbits)

    def on(self, qubits: Sequence[int]) -> "Program":
        """The events on a set of qubits that no event joins to others, to its last measurement."""
        inside = set(qubits)
        mine = [j for j, event in enumerate(self.events) if event.qubits[0] in inside]
        while mine and self.events[mine[-1]].kind != "measure":
            mine.pop()
        events = tuple(self.events[j] for j in mine)
        return Program(events, [self.unitaries[j] for j in mine], self.rows, self.num_clbits)

    @property
    def length(self) -> int:
        """The tick of the last event."""
        return self.events[-1].time if self.events else 0


def ticks(seconds: float) -> int:
    """A duration in ticks."""
    return round(seconds / TICK)


def delay_seconds(operation: Any, dt: float | None) -> float:
    """The length of a delay instruction."""
    if operation.unit == "dt" and dt is None:
        raise LindbladError("A delay is in units of dt, which this backend lacks; use seconds.")
    try:
        return float(operation.duration) * {**QISKIT_UNITS, "dt": dt or 0.0}[operation.unit]
    except (TypeError, KeyError, RuntimeError):
        raise LindbladError(
            f"The delay {operation.duration} has no fixed length; bind it before running."
        ) from None
