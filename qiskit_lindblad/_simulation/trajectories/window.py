"""Splits a program into opening gates, a middle, and closing gates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Ints
from ..program import SAME_TIME, EventTable

_MOST_PULSES = 4  # timed gates that may open or close a qubit's circuit, and count as instant
_PULSES_OF_A_GATE = 2  # any one-qubit gate takes two sx: so many open or close a longer train


@dataclass
class Window:
    """The events of a program's three parts. The middle runs from tick ``start`` to ``end``."""

    opening: list[int]
    middle: Ints
    closing: list[int]
    start: int
    end: int


@dataclass
class _Margins:
    """The one-qubit events that stand before and after everything else on a qubit."""

    head: Ints
    tail: Ints
    front: int = 0  # how many of ``head`` can open
    back: int = 0  # from where on ``tail`` must close


def split(program: EventTable) -> Window | None:
    """The parts of a program, or None if its qubits do not open and close at one time."""
    margins = _margins(program)
    return None if margins is None else _Splitter(program).split(margins)


def _margins(program: EventTable) -> list[_Margins] | None:
    """Each qubit's margins, or None if something follows a measurement, or there is a reset."""
    count, actions = len(program.which), program.actions
    if any(action.kind == "reset" for action in actions):
        return None
    first, last = np.full(len(actions), count), np.zeros(len(actions), np.int64)
    first[program.which[::-1]], last[program.which] = np.arange(count)[::-1], np.arange(count)
    begin: dict[int, int] = {}  # of the events that are neither one-qubit gates nor measurements
    finish: dict[int, int] = {}
    latest: dict[int, int] = {}
    for action, low, high in zip(actions, first.tolist(), last.tolist(), strict=True):
        for q in action.qubits:
            latest[q] = max(latest.get(q, 0), high)
            if not action.single and action.kind != "measure":
                begin[q], finish[q] = min(begin.get(q, count), low), max(finish.get(q, 0), high)
    if any(actions[program.which[latest[m.qubits[0]]]] is not m for m in program.measurements):
        return None
    owner = program.each([action.qubits[0] if action.single else -1 for action in actions])
    order = np.argsort(owner.astype(np.int32), kind="stable")
    edges = np.searchsorted(owner[order], np.arange(max(latest) + 2))
    own = {q: order[edges[q] : edges[q + 1]] for q in latest}
    return [_Margins(x[x < begin.get(q, count)], x[x > finish.get(q, -1)]) for q, x in own.items()]


class _Splitter:
    def __init__(self, program: EventTable) -> None:
        self.program, self.times = program, program.times
        self.slack = int(SAME_TIME * program.length)
        lengths = np.array([action.duration for action in program.actions], self.times.dtype)
        self.lengths = lengths[program.which]
        self.ends = self.times + self.lengths
        self.faulty = program.each([action.ideal is not None for action in program.actions])
        self.mixes = program.each([action.flips is None for action in program.actions])

    def split(self, margins: Sequence[_Margins]) -> Window | None:
        start, end = 0, min(self.program.measurements.values())
        for own in margins:
            self._mark(own)
            front = own.head[: own.front]
            start = max(start, self.ends[front[self.mixes[front]]].max(initial=0))
            end = min(end, self.times[own.tail[own.back :]].min(initial=end))
        start, end = int(min(start, end)), int(end)
        openings, closings = zip(*(self._ends(own, start, end) for own in margins), strict=True)
        opening, closing = np.concatenate(openings), np.concatenate(closings)
        middle = self.program.each([action.kind != "measure" for action in self.program.actions])
        middle[opening] = middle[closing] = False
        if (middle & ((self.times < start) | (self.ends > end + self.slack))).any():
            return None
        spans = [max(self.lengths[x].sum() for x in part) for part in (openings, closings)]
        if self.program.length - end > max(spans[1], spans[0] - start) + self.slack:
            return None
        if max(np.count_nonzero(self.lengths[x]) for x in closings) > _MOST_PULSES:
            return None
        return Window(opening.tolist(), np.flatnonzero(middle), closing.tolist(), start, end)

    def _mark(self, own: _Margins) -> None:
        """Find the gates that follow one another from time zero, and the last ones that mix."""
        gapless = self.times[own.head] == np.append(0, self.ends[own.head[:-1]])
        own.front = int(np.append(gapless, False).argmin())
        pulses = np.flatnonzero(self.lengths[own.head[: own.front]])
        if train := len(pulses) > _MOST_PULSES:
            own.front = int(pulses[_PULSES_OF_A_GATE])
        opened = own.head[own.front - 1] if own.front else -1
        mixers = np.flatnonzero(self.mixes[own.tail] & (own.tail > opened))
        times = self.times[own.tail[mixers]]
        if len(mixers) and (train or len(np.unique(times)) > _MOST_PULSES):
            timed = self.lengths[own.tail[mixers[-1]]] > 0
            mixers = mixers[-_PULSES_OF_A_GATE:] if timed else mixers[times == times[-1]]
        own.back = int(mixers[0]) if len(mixers) else len(own.tail)

    def _ends(self, own: _Margins, start: int, end: int) -> tuple[Ints, Ints]:
        """The events that open a qubit's circuit, and those that close it."""
        front = own.head[: own.front]
        opens = (self.times[front] < start) | (self.ends[front] <= start) | self.mixes[front]
        opening = front[: np.flatnonzero(opens).max(initial=-1) + 1]
        last = self.faulty[own.tail] & (self.times[own.tail] >= end - self.slack)
        late = np.flatnonzero(last | (self.ends[own.tail] > end + self.slack))
        closing = own.tail[late.min(initial=own.back) :]
        return opening, closing[closing > opening.max(initial=-1)]
