"""Which waits get π pulses, and with which signs.

An angle θ left in a stretch or a piece costs an infidelity of θ²/4 times the variance of its Z or
ZZ. A pulse costs its own error, and while a qubit is flipped it decays from its other level.
``placement`` minimises the sum.
"""

import cmath
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Bools, Floats, Ints
from ..._circuits.scheduler import Room
from .beliefs import Beliefs
from .phases import Segments, Trims, absorbers, hidden
from .placement import Sources, Waits, place
from .timed.operations import NATIVE, Boundary, PlacedOperation
from .timed.timeline import PULSE, Timeline, before

# Gates between stretches scramble a phase only in part: in Trotter steps it goes on adding up. So
# the sums over this many stretches or pieces in a row count too, with these weights.
_GROUPS = np.array([1, 6, 24, 96])
_WEIGHTS = np.array([1.0, 0.2, 0.08, 0.03])
_LEAST_PULSE_COST = 1e-5  # no pulse is played for less than this, however good it is said to be
_PAST_RZZ = 0.05  # the share of zz that counts although an rzz can take it: it may reach its bound
# Room for an echo is made among this many cz or more in a row on one pair, if they are left with
# this many radians of ZZ. That costs 0.25%, which is several times what the echo does.
_TRAIN, _WORTH_ROOM = 4, 0.1
_TIE = 0.1  # axes within this many radians of a right angle neither add nor cancel


class Pulses(NamedTuple):
    """Inserted ``x`` gates.

    Attributes:
        qubit, start: Where and when each one starts.
        cost: The infidelity from the pulses, their effect on decay, and unknown frequencies.
    """

    qubit: Ints
    start: Ints
    cost: float


class PulsePlanner:
    """Chooses pulses for a timeline whose stretches have the ⟨Z⟩ ``means``."""

    def __init__(self, timeline: Timeline, beliefs: Beliefs, cut: Segments, means: Floats) -> None:
        self._timeline, self._cut = timeline, cut
        self._legs = np.flatnonzero(timeline.ends_wait)
        self._wait = before(timeline.ends_wait)  # of each leg
        self.pulse_ticks = _pulse_ticks(timeline, beliefs)
        self._waits = self._find_waits(beliefs, means)
        self._slow = self._slow_sources(beliefs, means)

    def _find_waits(self, beliefs: Beliefs, means: Floats) -> Waits:
        timeline, legs, clock = self._timeline, self._legs, self._timeline.clock
        qubit, widths = (
            timeline.qubit[legs],
            -(-self.pulse_ticks.clip(1) // clock.grid) * clock.grid,
        )
        end = timeline.start[timeline.step]
        low = -(-(end - timeline.gap) // clock.grid) * clock.grid
        high = end - widths[timeline.qubit]
        usable = (high >= low) & (low < _last_readout(timeline))
        gaps = np.flatnonzero(usable & ~timeline.boxed[timeline.step])
        costs = beliefs.pulse_costs()[qubit].clip(_LEAST_PULSE_COST)
        costs[_after_last_measurement(timeline)[legs]] = np.inf
        mean = means[timeline.stretch[legs]] * timeline.sign[legs]
        return Waits(
            np.searchsorted(self._wait[gaps], np.arange(len(legs) + 1)),
            low[gaps].astype(float),
            high[gaps].astype(float),
            widths[qubit].astype(float),
            self.pulse_ticks[qubit] / 2,
            costs,
            beliefs.decay[qubit] * clock.tick * mean,
            float(clock.grid),
        )

    def _slow_sources(self, beliefs: Beliefs, means: Floats) -> Sources:
        timeline, legs = self._timeline, self._legs
        qubit, stretch, end = timeline.qubit[legs], timeline.stretch[legs], timeline.time
        end = end[timeline.step[legs]]
        variance = (1 - means[stretch] ** 2).clip(0) * ~timeline.settled[stretch]
        rate = beliefs.z_doubt[qubit] * timeline.clock.tick * np.sqrt(variance)
        return Sources(
            np.where(np.diff(qubit, prepend=-1), 0.0, np.roll(end, 1)),
            end,
            rate * timeline.sign[legs] * ~hidden(timeline)[legs],
            np.stack([np.arange(len(legs)), np.full(len(legs), -1)], axis=1),
            _grouped(qubit, stretch),
        )

    def _zz_sources(self, caution: float) -> Sources:
        """ZZ over each segment, and the gates' ZZ errors as sources that last one tick."""
        timeline, cut = self._timeline, self._cut
        squares = cut.means**2
        variance = np.where(cut.polarised, (1 - squares).prod(axis=0), 1 - squares.prod(axis=0))
        size = np.sqrt(variance.clip(0)) * ~cut.harmless * cut.sign
        known = caution * np.where(
            np.isin(cut.piece, cut.piece[absorbers(timeline, cut)]), _PAST_RZZ, 1
        )
        rate = np.copysign(np.hypot(cut.rate * known, cut.doubt), cut.rate)
        which = np.concatenate([np.arange(len(rate)), cut.kicked])
        time = timeline.time[cut.kick_step]
        return Sources(
            np.concatenate([cut.begin, time]),
            np.concatenate([cut.end, time + 1]),
            np.concatenate([rate, cut.kick * known[cut.kicked]]) * size[which],
            self._wait[cut.legs.T[which]],
            _grouped(cut.pair, cut.piece)[which],
        )

    def plan(self, caution: float) -> Pulses:
        """The best pulses, if known ZZ counts as ``caution`` times its size."""
        slow, zz = self._slow, self._zz_sources(caution)
        first_of_pairs = slow.terms.max() + 1
        zz = zz._replace(terms=zz.terms + first_of_pairs)
        sources = Sources(*(np.concatenate(both) for both in zip(slow, zz, strict=True)))
        sources = Sources(*(column[sources.rate != 0] for column in sources))
        wait, start, totals, cost = place(self._waits, sources, _WEIGHTS / 4)
        cost += totals[:first_of_pairs].sum()
        return Pulses(self._timeline.qubit[self._legs[wait]], start, float(cost))


def _pulse_ticks(timeline: Timeline, beliefs: Beliefs) -> Ints:
    lengths = (beliefs.noise.facts.duration("x", (q,)) for q in range(timeline.num_qubits))
    return np.array([timeline.clock.ticks(length or 0.0) for length in lengths], np.int64)


def _last_readout(timeline: Timeline) -> float:
    """When the measurement starts that ends the circuit, after which nothing matters; else inf."""
    reads = timeline.role == Boundary.READ
    ends = timeline.start + timeline.ticks
    if reads.any() and ends[reads].max() + timeline.clock.grid > ends[-1]:
        return float(timeline.start[reads].max())
    return np.inf


def _after_last_measurement(timeline: Timeline) -> Bools:
    """Whether each leg follows a measurement that is final, and must stay so."""
    role = timeline.role[timeline.step]
    acts = (role != Boundary.CLEAR) & (role != Boundary.FENCE)
    last = np.zeros(timeline.num_qubits, np.int64)
    last[timeline.qubit[acts]] = np.flatnonzero(acts)
    return (role[last] == Boundary.READ)[timeline.qubit] & (
        np.arange(len(role)) > last[timeline.qubit]
    )


def _grouped(owner: Ints, item: Ints) -> Ints:
    """Numbers for the groups of each size that an owner's consecutive items form."""
    place = item - item[np.searchsorted(owner, owner)]
    first = item[:, None] - place[:, None] % _GROUPS
    return first * len(_GROUPS) + np.arange(len(_GROUPS))


def room_for_echoes(timeline: Timeline, beliefs: Beliefs, cut: Segments, left: Trims) -> Room:
    """Where trains of ``cz`` that gather ZZ need gaps for pulses: at the start and midway.

    No other gate lets a wait go on through it. The gaps are kept only if they lower the cost.
    """
    room, widths = {}, _pulse_ticks(timeline, beliefs)
    is_cz = ((timeline.role == Boundary.CZ) & ~timeline.boxed)[timeline.step]
    opens = np.searchsorted(wait := before(timeline.ends_wait), wait)
    large = np.isin(cut.piece, left.zz_pieces[np.abs(left.zz_left) > _WORTH_ROOM])
    counts = before(is_cz)[cut.legs] - before(is_cz)[opens[cut.legs]]
    for ends in cut.legs.T[large & (counts.min(axis=0) >= _TRAIN)].tolist():
        a, b = (timeline.step[opens[end] : end][is_cz[opens[end] : end]] for end in ends)
        train, q = timeline.source[np.intersect1d(a, b)], int(timeline.qubit[ends[0]])
        if len(train) >= _TRAIN:
            room.update(dict.fromkeys(train[[0, len(train) // 2]].tolist(), (q, int(widths[q]))))
    return room


def with_pulses(timeline: Timeline, pulses: Pulses, pulse_ticks: Ints) -> Timeline:
    """Insert pulses, and change what a pair of them encloses so that the ideal action stays."""
    count = len(pulses.qubit)
    if not count:
        return timeline
    qubits, kind = np.unique(pulses.qubit, return_inverse=True)
    added = [PlacedOperation("x", (q,), int(pulse_ticks[q]), NATIVE["x"]) for q in qubits.tolist()]
    timeline = replace(
        timeline,
        operations=[*timeline.operations, *added],
        kind=np.append(timeline.kind, kind + len(timeline.operations)),
        source=np.append(timeline.source, np.full(count, PULSE)),
        start=np.append(timeline.start, pulses.start),
        angle=np.append(timeline.angle, np.full(count, np.nan)),
        boxed=np.append(timeline.boxed, np.zeros(count, bool)),
        step=np.append(timeline.step, np.arange(count) + len(timeline.kind)),
        qubit=np.append(timeline.qubit, pulses.qubit),
        keeps=np.append(timeline.keeps, np.full(count, -1)),
        rz=np.append(timeline.rz, np.zeros(count)),
    ).in_order()

    flipped = before((timeline.source == PULSE)[timeline.step]) % 2
    in_cz = flipped * (timeline.role == Boundary.CZ)[timeline.step]
    both = np.bincount(timeline.step, in_cz)
    other = both[timeline.step] - in_cz  # X·CZ·X is CZ and a Z on the other qubit
    phase = timeline.phase + np.pi / 2 * other.sum() + np.pi * np.count_nonzero(both == 2)
    return replace(timeline, rz=timeline.rz * (1 - 2 * flipped) + np.pi * other, phase=phase)


def balanced(timeline: Timeline, beliefs: Beliefs) -> Timeline:
    """Play some ``x`` gates as −X, between two ``rz(π)``, so that their errors cancel.

    In each stretch, a pulse turns against the sum of those before it. Equal pulses so get the
    signs + − − +, which cancel an error of the angle even if the qubit is detuned. A two-qubit gate
    changes what would cancel, so after one the circuit's own pulses start afresh.
    """
    imperfect = beliefs.pulse_costs() > 0
    is_x = (timeline.named("x") & ~timeline.boxed)[timeline.step]
    legs = np.flatnonzero(is_x & imperfect[timeline.qubit])
    turned = np.cumsum(timeline.rz * timeline.sign)[legs]
    joint = np.array([len(op.qubits) > 1 and bool(op.action.moves) for op in timeline.operations])
    entangled = np.diff(np.cumsum(joint[timeline.kind[timeline.step]])[legs], prepend=0) > 0
    afresh = np.diff(timeline.stretch[legs], prepend=-1) > 0
    afresh |= entangled & (timeline.source[timeline.step[legs]] != PULSE)
    reverse, total, last = [], 0j, 0j
    for first, angle in zip(afresh.tolist(), turned.tolist(), strict=True):
        axis = cmath.exp(1j * angle)
        if first:
            total, last = 0j, axis
        along = (total / axis).real
        reverse.append(along > 0 if abs(along) > _TIE else (last / axis).real < -_TIE)
        last = -axis if reverse[-1] else axis
        total += last
    legs, rz = legs[np.array(reverse, bool)], timeline.rz.copy()
    rz[legs] += np.pi
    rz[legs + 1] -= np.pi
    return replace(timeline, rz=rz, phase=timeline.phase + np.pi * len(legs))
