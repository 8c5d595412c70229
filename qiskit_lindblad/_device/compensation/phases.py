"""The Z and ZZ phases that a timeline gathers, followed in the toggling frame.

A pair's time is cut into *segments*, in which neither qubit has a gate that ends a wait. They join
into *pieces*, in which neither leaves its stretch, so that ZZ adds up to one angle.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Bools, Floats, Ints
from .beliefs import Beliefs, GateErrors
from .timed.operations import Boundary
from .timed.timeline import Timeline, before, rows_for, runs

# A pair counts as polarised below this value of (1 − ⟨Z⟩²)(1 − ⟨Z⟩²), which is the share of the
# variance of ZZ that is left once each qubit is trimmed for the other's mean.
_POLARISED = 0.15
_SAME_ANGLE = 1e-6  # radians: a gate's error is known only at the angle at which it was measured
RZZ_RANGE = (0.0, np.pi / 2)
"""The angles that IBM's ``rzz`` takes. One that starts among them stays among them."""


def gate_errors(timeline: Timeline, beliefs: Beliefs) -> list[GateErrors]:
    """The errors of each of a timeline's operations."""
    return [beliefs.gate(op.name, op.qubits) for op in timeline.operations]


def errors_by_step(
    timeline: Timeline,
    beliefs: Beliefs,
    tables: Sequence[Sequence[Sequence[float]]],
    columns: int,
) -> tuple[Ints, Floats]:
    """Each operation's rows of ``tables``, for every step at which its errors are known."""
    measured_at = np.array([(*e.params, np.nan)[0] for e in gate_errors(timeline, beliefs)])
    step, rows = rows_for(timeline.kind, tables, columns)
    angle = measured_at[timeline.kind[step]]
    known = np.isnan(angle) | (np.abs(timeline.angle[step] - angle) < _SAME_ANGLE)
    return step[known], rows[known]


def pairs_of(timeline: Timeline, beliefs: Beliefs) -> list[tuple[int, int]]:
    """The pairs that interact, by a gate or by an error."""
    pairs = {(a, b) for (a, b), rate in beliefs.zz.items() if any(rate)}
    for op, errors in zip(timeline.operations, gate_errors(timeline, beliefs), strict=True):
        pairs.update((a, b) for a, b, _ in errors.zz)
        if len(op.qubits) == 2 and op.action.moves:
            pairs.add((min(op.qubits), max(op.qubits)))
    return sorted(pairs)


@dataclass(frozen=True)
class Segments:
    """Every pair's segments, by pair and then by time.

    Attributes:
        pair: Each one's place among the pairs.
        step: The step that ends it.
        legs: For both qubits, the next leg that ends a wait; of shape (2, segments).
        begin, end: In ticks.
        sign: The product of the two toggling frames.
        piece: Its piece.
        rate, doubt: The known part of its ZZ and the RMS of the rest, in radians per tick.
        means: ⟨Z⟩ of both qubits, in their toggling frames.
        polarised: Whether the means say nearly all about its ZZ.
        harmless: Whether both qubits are in |0⟩ or |1⟩, or the model does not describe it.
        kicked, kick_step, kick: The segment, the step and the angle of each ZZ error of a gate.
    """

    pair: Ints
    step: Ints
    legs: Ints
    begin: Floats
    end: Floats
    sign: Ints
    piece: Ints
    rate: Floats
    doubt: Floats
    means: Floats
    polarised: Bools
    harmless: Bools
    kicked: Ints
    kick_step: Ints
    kick: Floats


def hidden(timeline: Timeline) -> Bools:
    """Whether the time before each leg is spent in a box whose content is not known."""
    return (timeline.boxed & (timeline.role == Boundary.OPAQUE))[timeline.step]


def segments(
    timeline: Timeline, beliefs: Beliefs, pairs: Sequence[tuple[int, int]], means: Floats
) -> Segments:
    """Cut up the time of ``pairs``. ``means`` has each stretch's ⟨Z⟩."""
    ends, count = np.array(pairs, np.int64).reshape(-1, 2).T, len(timeline.kind)
    cuts = np.flatnonzero(timeline.ends_wait)
    per_qubit = np.bincount(timeline.qubit[cuts])
    side, place = runs(per_qubit[ends.ravel()])
    steps = timeline.step[cuts[before(per_qubit)[ends.ravel()][side] + place]]
    keys = np.unique(side % max(len(pairs), 1) * count + steps)
    pair, step = np.divmod(keys, count)
    legs = cuts[np.searchsorted(cuts, timeline.leg_at(ends[:, pair], step))]
    stretch, end = timeline.stretch[legs], timeline.time[step]
    opens = (np.diff(stretch, prepend=-1) != 0).any(axis=0)
    rates = np.array([beliefs.zz.get(p, (0.0, 0.0)) for p in pairs]).reshape(-1, 2)
    rate, doubt = rates[pair].T * timeline.clock.tick

    index = {p: j for j, p in enumerate(pairs)}
    tables = [[(index[a, b], x) for a, b, x in e.zz] for e in gate_errors(timeline, beliefs)]
    kick_step, kicks = errors_by_step(timeline, beliefs, tables, 2)
    return Segments(
        pair,
        step,
        legs,
        np.where(np.diff(pair, prepend=-1), 0.0, np.roll(end, 1)),
        end,
        timeline.sign[legs].prod(axis=0),
        np.cumsum(opens) - 1,
        rate,
        doubt,
        means[stretch],
        (1 - means[stretch] ** 2).prod(axis=0) < _POLARISED,
        np.logical_and(*timeline.settled[stretch]) | np.logical_or(*hidden(timeline)[legs]),
        np.searchsorted(keys, kicks[:, 0].astype(np.int64) * count + kick_step, side="right"),
        kick_step,
        kicks[:, 1],
    )


def absorbers(timeline: Timeline, cut: Segments) -> Ints:
    """The segments that end in an ``rzz`` on their own pair whose angle may change."""
    free = timeline.named("rzz") & ~timeline.boxed & ~np.isnan(timeline.angle)
    return np.flatnonzero(free[cut.step] & (timeline.step[cut.legs] == cut.step).all(axis=0))


class Trims(NamedTuple):
    """What cancels the phases exactly, and what is left.

    Attributes:
        rz: To add to each leg's ``rz``.
        angle: Each step's new angle.
        z_legs, z_left: The legs in boxes before which a Z rotation is left, and its angle.
        zz_pieces: The pieces in which a ZZ rotation is left.
        zz_steps, zz_pairs, zz_left: The step that ends each, its pair, and the angle there.
    """

    rz: Floats
    angle: Floats
    z_legs: Ints
    z_left: Floats
    zz_pieces: Ints
    zz_steps: Ints
    zz_pairs: Ints
    zz_left: Floats


def trims(timeline: Timeline, beliefs: Beliefs, cut: Segments) -> Trims:
    """Cancel Z by ``rz``, and ZZ by an ``rzz`` in the same piece or a neighbour's known state."""
    z = _z_phases(timeline, beliefs)
    zz = cut.rate * (cut.end - cut.begin) + np.bincount(cut.kicked, cut.kick, len(cut.step))
    zz *= ~cut.harmless
    for own, other in ((0, 1), (1, 0)):
        shift = zz * cut.polarised * cut.means[other] * timeline.sign[cut.legs[other]]
        z += np.bincount(cut.legs[own], shift, len(z))
    total = np.bincount(cut.piece, zz * ~cut.polarised * cut.sign).astype(float)
    last = np.flatnonzero(np.diff(cut.piece, append=-1))

    half_turns = np.round(total / np.pi)  # each is Z on both qubits
    total -= np.pi * half_turns
    z += np.bincount(cut.legs[:, last].ravel(), np.tile(np.pi * (half_turns % 2), 2), len(z))
    angle = _into_rzz(timeline, beliefs, cut, total)
    rz, z_legs, z_left = _discharged(timeline, z)
    some = np.flatnonzero(total)
    at = last[some]
    zz_left = total[some] * cut.sign[at]
    return Trims(rz, angle, z_legs, z_left, some, cut.step[at], cut.pair[at], zz_left)


def _z_phases(timeline: Timeline, beliefs: Beliefs) -> Floats:
    """The Z rotation from the leg before each leg up to it."""
    time = timeline.time[timeline.step]
    z = beliefs.z_rate[timeline.qubit] * timeline.clock.tick * (time - timeline.previous(time))
    step, kicks = errors_by_step(
        timeline, beliefs, [e.z for e in gate_errors(timeline, beliefs)], 2
    )
    z += np.bincount(timeline.leg_at(kicks[:, 0].astype(np.int64), step + 1), kicks[:, 1], len(z))
    return z * ~hidden(timeline)


def _into_rzz(timeline: Timeline, beliefs: Beliefs, cut: Segments, total: Floats) -> Floats:
    """Move each piece's ``total`` into the first ``rzz`` in it, and return all steps' angles."""
    found = absorbers(timeline, cut)
    found = found[np.unique(cut.piece[found], return_index=True)[1]]
    step, piece, sign = cut.step[found], cut.piece[found], cut.sign[found]
    angle = timeline.angle.copy()
    angle[step] -= sign * total[piece]
    angle = within_bounds(timeline, beliefs, angle)
    total[piece] += sign * (angle - timeline.angle)[step]
    return angle


def within_bounds(timeline: Timeline, beliefs: Beliefs, angle: Floats) -> Floats:
    """New angles of the steps, without the changes that the target would refuse."""
    (low, high), old = RZZ_RANGE, timeline.angle
    bounded = timeline.named("rzz") & (old >= low) & (old <= high)
    angle = np.where(bounded, angle.clip(low, high), angle)
    for j in np.flatnonzero(np.abs(angle - old) > 0).tolist():
        if not beliefs.noise.facts.allows(timeline.operations[timeline.kind[j]].name, [angle[j]]):
            angle[j] = old[j]
    return angle


def _discharged(timeline: Timeline, z: Floats) -> tuple[Floats, Ints, Floats]:
    """Carry Z phases to the next gate that would notice them, and cancel them there."""
    role, boxed = timeline.role[timeline.step], timeline.boxed[timeline.step]
    after_wait = (timeline.gap > 0) & (role != Boundary.CLEAR)
    spot = ~boxed & ((timeline.keeps != 1) | (role == Boundary.FENCE) | after_wait)
    stops = np.flatnonzero(spot | timeline.ends_stretch)
    carried = np.zeros(len(z))
    carried[stops] = np.add.reduceat(z * timeline.sign, np.append(0, stops[:-1] + 1))
    carried *= timeline.sign * ~timeline.settled[timeline.stretch]
    left = np.flatnonzero(carried * boxed)
    return -carried * spot, left, (carried[left] + np.pi) % (2 * np.pi) - np.pi
