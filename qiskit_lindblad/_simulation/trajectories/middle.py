"""The middle of a program, between its opening and closing gates, laid out on steps of time.

All is in the frame that follows each qubit's X gates: there a qubit's bit changes only when it
jumps, and an X gate changes the sign of its Z terms and swaps its two jump rates. A one-qubit
pulse is an instant at the middle of its duration.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Array, Floats, Ints
from ..._core.generators.coefficients import terms_of
from ..idle_terms import Feature, features, offending_terms
from ..program import ROUNDING, SAME_TIME, TICK, Action, Drive, EventTable

_WALSH = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 4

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


class Treatment(NamedTuple):
    """How the trajectories take an action.

    A gate is exp(−i(aZ₀ + bZ₁ + cZ₀Z₁)), perhaps an X, and perhaps a fault: the part that
    trajectories cannot follow.
    """

    angles: tuple[Array | float, float, float] = (0.0, 0.0, 0.0)
    rates: Mapping[Feature, float] | None = None  # of a drive
    fault: bool = False


class Turns(NamedTuple):
    """Event ``event[j]`` does exp(−iaZ) on ``wire[j]``, with a = ``weight[j]·table[row[j]]``."""

    event: Ints
    wire: Ints
    weight: Floats
    row: Ints
    table: Floats


@lru_cache(maxsize=4096)
def _drive_treatment(drive: Drive, size: int) -> Treatment | None:
    terms = terms_of(drive.model)
    if not offending_terms(terms):
        return Treatment(rates=features(terms))
    return Treatment(fault=True) if drive.under is not None and size <= 2 else None


def treatment_of(action: Action) -> Treatment | None:
    """An action's treatment, or None if it has no place in a middle."""
    if action.drive is not None and not action.unitary.size:
        return _drive_treatment(action.drive, len(action.qubits))
    if not action.unitary.size:
        return Treatment(fault=action.kind == "leak")
    meant, fault = action.meant, action.ideal is not None or action.flips is None
    if len(action.qubits) > 2 or (fault and action.unitary.ndim == 3):
        return None
    if action.flips is None:
        return Treatment(fault=True)
    if len(action.qubits) == 1:
        ratio = meant[..., 1 - action.flips, 1] / meant[..., int(action.flips), 0]
        return Treatment((np.angle(ratio) / 2, 0.0, 0.0), fault=fault)
    one = meant if meant.ndim == 2 else meant[0]
    if np.abs(meant - np.diag(np.diag(one))).max() > ROUNDING:
        return None
    a, b, c = (-_WALSH @ np.angle(np.diag(one))).tolist()
    return Treatment((a, b, c), fault=fault)


class Middle:
    """The events of a middle in order of time, each at a knot between two steps.

    Attributes:
        actions: The program's.
        roles: Each action's treatment.
        wires: Each action's qubits, as 0, 1, 2, ...
        which: Each event's action.
        first: Each event's first qubit.
        second: Its second, or its first again.
        knot: The knot at which it happens. An instant ZZ has the step before that to itself.
        seconds: The length of each step.
        sign: (qubits, steps): the sign of each qubit's Z.
    """

    def __init__(
        self,
        program: EventTable,
        window: Window,
        wire: Mapping[int, int],
        roles: Sequence[Treatment],
    ) -> None:
        self.actions, self.roles, self.size = program.actions, roles, len(wire)
        self.wires = [tuple([wire[q] for q in action.qubits]) for action in program.actions]
        delay = np.array(list(map(_delay, self.actions, roles)), program.times.dtype)
        times = program.times[window.middle] + delay[program.which[window.middle]]
        order = np.argsort(times, kind="stable")
        events, times = window.middle[order], np.minimum(times[order], window.end)
        self.which, self._angle = program.which[events], program.angle[events]
        self._angles = program.angles
        self.first = self.each([wires[0] for wires in self.wires])
        self.second = self.each([wires[:2][-1] for wires in self.wires])
        self.flips = np.flatnonzero(self.each([bool(action.flips) for action in self.actions]))
        self._flip_keys = np.sort(self._keys(self.first[self.flips], self.flips))
        self.driving = np.flatnonzero(self.each([role.rates is not None for role in roles]))
        self._place(times, window)

    def each(self, values: Sequence[float]) -> Array:
        """Each event's value, from each action's."""
        return np.array(values)[self.which]

    def _keys(self, wires: Ints, events: Ints | int) -> Ints:
        return wires * (len(self.which) + 1) + events

    def sign_before(self, wires: Ints, events: Ints) -> Ints:
        """The sign of each qubit's Z just before an event."""
        flips, earlier = (
            np.searchsorted(self._flip_keys, self._keys(wires, x)) for x in (events, 0)
        )
        return 1 - 2 * ((flips - earlier) & 1)

    def _place(self, times: Array, window: Window) -> None:
        """Cut time into steps. Each moment has some of no length, and then one to the next."""
        lengths = np.array([action.duration for action in self.actions], times.dtype)
        stops = np.minimum(times[self.driving] + lengths[self.which[self.driving]], window.end)
        bounds = np.array([window.start, window.end], times.dtype)
        moments = np.unique(
            np.concatenate([times[:1], times[1:][np.diff(times) > 0], stops, bounds])
        )
        moment = np.searchsorted(moments, times)
        level = self._levels(moment)
        instants = np.zeros(len(moments), np.int64)
        np.maximum.at(instants, moment, level)
        wait = (instants + 1).cumsum()  # the step that leads on from each moment
        self.knot = (wait - instants)[moment] + level
        self.drive_ends = wait[np.searchsorted(moments, stops)]
        self.seconds = np.zeros(wait[-1] + 1)
        self.seconds[wait[:-1]] = np.diff(moments).astype(float) * TICK
        turned = np.zeros((self.size, len(self.seconds)), np.int8)
        np.bitwise_xor.at(turned, (self.first[self.flips], wait[moment[self.flips]]), 1)
        self.sign = 1 - 2 * np.bitwise_xor.accumulate(turned, axis=1)

    def _levels(self, moment: Ints) -> Ints:
        """How many steps of no length each event follows at its moment.

        An instant ZZ needs a new one if noise or a flip has met its qubits since the last.
        """
        couples = self.each([bool(role.angles[2]) for role in self.roles])
        noisy = [
            role.fault or action.chance > 0 or bool(action.flips)
            for action, role in zip(self.actions, self.roles, strict=True)
        ]
        busy = np.zeros(moment.max(initial=0) + 1, bool)
        busy[moment[couples]] = True
        events = np.flatnonzero(busy[moment] & (couples | self.each(noisy)))
        found, level, now, met = [], 0, -1, set()
        for at, number in zip(moment[events].tolist(), self.which[events].tolist(), strict=True):
            if at != now:
                level, now = 0, at
            if noisy[number]:
                met.update(self.wires[number])
            elif not level or not met.isdisjoint(self.wires[number]):
                level, met = level + 1, set()
            found.append(level)
        levels = np.zeros(len(moment), np.int64)
        levels[events] = found
        return levels

    def turns(self) -> Turns:
        """Every Z rotation of a gate."""
        table = [self._angles, np.ones((1, self._angles.shape[1]))]
        rows, weights = np.full(len(self.roles), len(self._angles)), np.zeros(len(self.roles))
        for j, role in enumerate(self.roles):
            if np.ndim(angle := role.angles[0]):
                rows[j], weights[j] = len(self._angles) + len(table) - 1, 1
                table.append(np.reshape(angle, (1, -1)))
            else:
                weights[j] = angle
        virtual = self.each([action.kind == "rz" for action in self.actions])
        weight = np.where(virtual, 0.5, weights[self.which])
        row = np.where(virtual, self._angle, rows[self.which])
        other = self.each([role.angles[1] for role in self.roles])
        one, two = np.flatnonzero(weight), np.flatnonzero(other)
        event, wire = np.append(one, two), np.append(self.first[one], self.second[two])
        signed = np.append(weight[one], other[two]) * self.sign_before(wire, event)
        return Turns(event, wire, signed, row[event], np.concatenate(table))


def _delay(action: Action, role: Treatment) -> int:
    """The ticks after its start at which an action counts."""
    if action.unitary.size:
        return action.duration // 2
    return action.duration if role.fault else 0
