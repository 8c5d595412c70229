"""Scans of one frequency at a time over its whole range, with the rest held.

A coupling or a splitting divides each line of a fringe in two. So each is also scanned with the
qubit's own frequency moving along, such that one of the lines stays where it was found.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Complexes, Floats, Ints
from ...._algebra.regions import Region
from .. import tuning
from .fringes import (
    AMPLITUDE,
    FADING,
    IMBALANCE,
    OFFSET,
    PHASE,
    SPLITTING,
    TURNING,
    WIDTH,
    Fringes,
    own_factor,
)
from .polishing import LEAST_AMPLITUDE, polish
from .ranges import Range

MOST_AMPLITUDE = 1.1  # a larger one would let a few delays fit any frequency
_PEAKS = 12  # that are refined: so many of the highest, and so many of the nearest to rest
_NEAR_TOP = 0.9  # a peak below this share of the highest cannot overtake it when refined
_ZOOM = (1, 0.2, 0.04)  # the widths, in steps of the grid, over which a peak is refined
_ZOOM_POINTS = np.linspace(-0.8, 0.8, 9)
_CHUNK = 512  # frequencies at a time, which bounds the memory
_OFFSET_SHOTS = 100  # the offset is known to a tenth, which settles designs that cannot measure it
_MILD = 0.5  # a decay over the window that hides no line
_SPLITTING_REACH = 0.6  # of the range; beyond it, two lines are each other's aliases
_CLEAR_BEAT = 2.0  # radians over the window, from which a splitting is more than a width
_SIDES = (0, 1, -1)  # the centre stays, or one of the two lines


class _Profile:
    """One qubit's drop in χ² for trial factors, with its offset and amplitude fitted.

    The qubit's own factor is the same for all rows in a bucket: one delay, with pulses or without.
    """

    def __init__(self, fringes: Fringes, qubit: int, without: Region | None = None) -> None:
        """``without`` is the coupling whose factor is on trial."""
        self.own, rows = fringes.fringes[qubit], fringes.rows(qubit)
        base = fringes.coupled(qubit, rows, [without or ()]) * np.sign(self.own.values[AMPLITUDE])
        buckets, cell = np.unique(2 * rows.which + ~rows.free, return_inverse=True)
        self.times, self.free = fringes.times[buckets // 2], buckets % 2 == 0
        self._window = fringes.times[-1]
        if without is not None:
            bucket, cell = cell, self.own.links[sum(without) - qubit].cell[: len(cell)]
            of_cell = bucket[np.unique(cell, return_index=True)[1]]
            self._firsts = np.unique(of_cell, return_index=True)[1]
        self._total = rows.shots.sum() + _OFFSET_SHOTS
        centred = rows.measured - self.own.relaxation.offset
        self._mean = rows.shots @ centred / self._total
        self.chi2 = float(rows.shots @ centred**2 - self._total * self._mean**2)
        self.count = len(cell)
        each = (base * centred, base, np.abs(base) ** 2, base**2)
        self.sums = [summed(cell, rows.shots * x) for x in each]

    def folded(self, factors: Complexes) -> list[Complexes]:
        """The sums for each bucket, with the trial ``factors`` (trials, cells) of the coupling."""
        powers = (factors, factors, factors.real**2 + factors.imag**2, factors**2)
        return [
            np.add.reduceat(power * total, self._firsts, axis=1)
            for power, total in zip(powers, self.sums, strict=True)
        ]

    def envelopes(self) -> list[Floats]:
        """The present values, and a mild decay in case a wrong frequency has made it strong."""
        values, mild = self.own.values, self.own.values.copy()
        mild[FADING], mild[WIDTH] = min(values[FADING], _MILD / self._window), 0
        return [values] if np.array_equal(values, mild) else [values, mild]

    def turns(self, frequencies: Floats) -> Complexes:
        """(frequencies, buckets): the phase factors, which an echo undoes."""
        return np.exp(1j * frequencies[:, None] * (self.times * self.free))

    def __call__(
        self, trial: Complexes, sums: Sequence[Complexes]
    ) -> tuple[Floats, Floats, Floats]:
        """The gain, amplitude and offset for each row of the qubit's own factors."""
        crossed, plain, size, square = sums
        mean = _dot(trial, plain)
        overlap = _dot(trial, crossed) - mean * self._mean
        power = (_dot(trial.real**2 + trial.imag**2, size.real) + _dot(trial**2, square)) / 2
        power = (power - mean**2 / self._total).clip(min=1e-12)
        amplitude = (overlap / power).clip(0, MOST_AMPLITUDE)
        offset = self.own.relaxation.offset + self._mean - amplitude * mean / self._total
        return amplitude * (2 * overlap - amplitude * power), amplitude, offset


def summed(cell: Ints, values: Complexes) -> Complexes:
    """The sum of the values in each cell."""
    return np.bincount(cell, values.real) + 1j * np.bincount(cell, values.imag)


def _dot(trial: Complexes | Floats, sums: Complexes | Floats) -> Floats:
    return (trial @ sums if sums.ndim == 1 else np.einsum("...s,...s->...", trial, sums)).real


Option = tuple[Floats, Complexes, Sequence[Complexes]]
"""One way to set a qubit's values for the first trial frequency; its own factors for every one;
and the sums that go with those."""

Part = tuple[_Profile, Callable[[Floats], Iterator[Option]]]


@dataclass
class Peak:
    """A frequency, and the others that do about as well."""

    frequency: float
    rivals: Floats


def _gains(parts: Sequence[Part], grid: Floats) -> Floats:
    each = [np.max([p(*option[1:])[0] for option in options(grid)], axis=0) for p, options in parts]
    return np.sum(each, axis=0)


def _best_values(part: Part, frequency: float) -> Floats:
    profile, options = part
    tried = [(profile(own, sums), values) for values, own, sums in options(np.array([frequency]))]
    (_, amplitude, offset), values = max(tried, key=lambda pair: pair[0][0][0])
    values[AMPLITUDE] = np.sign(values[AMPLITUDE]) * max(amplitude[0], LEAST_AMPLITUDE)
    values[OFFSET] = offset[0]
    return values


def tops(heights: Floats) -> Ints:
    """The places of the local maxima."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    return np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))


def _peak(
    parts: Sequence[Part],
    span: Range,
    rest: float,
    cost: float,
    shares: tuple[float, float] = (-1, 1),
) -> Peak:
    """The best frequency within ``shares`` of the reach. Of equals it is the nearest to ``rest``.

    Any other than ``rest`` must gain ``cost``, in units of the scatter that is left, and a share
    of the misfit.
    """
    step, (low, high) = span.step, np.multiply(shares, span.reach / span.step)
    grid = rest + step * np.arange(np.floor(low), np.ceil(high) + 1)
    chunks = np.split(grid, range(_CHUNK, len(grid), _CHUNK))
    coarse = np.concatenate([_gains(parts, chunk) for chunk in chunks])
    best = tops(coarse)
    best = best[coarse[best] >= _NEAR_TOP * coarse.max() - tuning.RIVAL]
    nearest, highest = np.argsort(np.abs(grid[best] - rest)), np.argsort(-coarse[best])
    found = grid[best[np.union1d(nearest[:_PEAKS], highest[:_PEAKS])]]
    for width in _ZOOM:
        fine = found[:, None] + width * step * _ZOOM_POINTS
        values = _gains(parts, fine.ravel()).reshape(fine.shape)
        found, heights = fine[np.arange(len(fine)), values.argmax(axis=1)], values.max(axis=1)
    chi2, count = sum(p.chi2 for p, _ in parts), sum(p.count for p, _ in parts)
    scatter = max(1.0, (chi2 - heights.max()) / max(count, 1))
    needed = max(cost * scatter, tuning.LINE_SHARE * (chi2 - heights.max() - count))
    if cost and _gains(parts, np.array([rest]))[0] > heights.max() - needed:
        return Peak(rest, np.zeros(0))
    tied = found[heights >= heights.max() - tuning.RIVAL * scatter]
    chosen = tied[np.argmin(np.abs(tied - rest) - _ZOOM[-1] / 4 * step * (tied < rest))]
    return Peak(float(chosen), tied[np.abs(tied - chosen) > 2 * step])


def _changed(values: Floats, changes: Mapping[int, float]) -> Floats:
    result = values.copy()
    result[list(changes)] = list(changes.values())
    return result


def _turning(profile: _Profile, envelopes: Sequence[Floats]) -> Part:
    def options(grid: Floats) -> Iterator[Option]:
        turns = profile.turns(grid)
        for values in envelopes:
            still = own_factor(_changed(values, {TURNING: 0}), profile.times, profile.free)
            yield _changed(values, {TURNING: grid[0]}), turns * still, profile.sums

    return profile, options


def _splitting(profile: _Profile, imbalances: Sequence[float]) -> Part:
    now, envelopes = np.sqrt(profile.own.values[SPLITTING]), profile.envelopes()

    def options(grid: Floats) -> Iterator[Option]:
        size = np.abs(grid)
        turns = profile.turns(size)
        for values in envelopes:
            for side in _SIDES:
                centre = values[TURNING] - side * now
                whole = _changed(values, {TURNING: centre, SPLITTING: 0})
                moved = own_factor(whole, profile.times, profile.free) * _power(turns, side)
                for a in imbalances:
                    new = {TURNING: centre + side * size[0], SPLITTING: size[0] ** 2, IMBALANCE: a}
                    lines = turns.real + 1j * a * turns.imag
                    yield _changed(values, new), moved * lines, profile.sums

    return profile, options


def _power(turns: Complexes, side: int) -> Complexes:
    return turns.conj() if side < 0 else turns if side else np.ones_like(turns[:1])


def _coupling(fringes: Fringes, qubit: int, pair: Region) -> Part:
    profile, link = _Profile(fringes, qubit, pair), fringes.ends(pair)[qubit]
    now, envelopes = fringes.couplings[pair], profile.envelopes()

    def options(grid: Floats) -> Iterator[Option]:
        sums, turns = profile.folded(link.factors(grid, fringes.times)), profile.turns(grid - now)
        for values in envelopes:
            own = own_factor(values, profile.times, profile.free)
            for side in _SIDES:
                new = {TURNING: values[TURNING] + side * (grid[0] - now)}
                yield _changed(values, new), own * _power(turns, side), sums

    return profile, options


class Scanner:
    """Moves one frequency to its best value."""

    def __init__(self, fringes: Fringes, known: Mapping[Region, float]) -> None:
        """Frequencies are searched about those that are ``known``, or else about zero."""
        self._fringes, self._known = fringes, known

    def _move(self, parts: Sequence[Part], peak: Peak) -> float:
        for part in parts:
            part[0].own.values = _best_values(part, peak.frequency)
        return peak.frequency

    def turning(self, qubit: int) -> None:
        """Scan a qubit's own frequency."""
        if span := self._fringes.range((qubit,)):
            profile = _Profile(self._fringes, qubit)
            parts = [_turning(profile, profile.envelopes())]
            self._move(parts, _peak(parts, span, self._known.get((qubit,), 0.0), 0))

    def rivals(self, qubit: int) -> Floats:
        """The other frequencies of a qubit that fit as well as its present one."""
        if not (span := self._fringes.range((qubit,))):
            return np.zeros(0)
        profile = _Profile(self._fringes, qubit)
        values = profile.own.values
        mirrored = _changed(values, {PHASE: -values[PHASE], IMBALANCE: -values[IMBALANCE]})
        parts = [_turning(profile, [values, mirrored])]
        peak = _peak(parts, span, self._known.get((qubit,), 0.0), 0)
        found = np.append(peak.rivals, peak.frequency)
        return found[np.abs(span.wrapped(found - values[TURNING])) > 2 * span.step]

    def splitting(self, qubit: int, imbalances: Sequence[float] = (0.0,)) -> None:
        """Scan a qubit's parity splitting, for lines of some given weights."""
        if span := self._fringes.range((qubit,)):
            parts = [_splitting(_Profile(self._fringes, qubit), imbalances)]
            if self._move(parts, _peak(parts, span, 0.0, tuning.NEW_LINE, (0, _SPLITTING_REACH))):
                self._fringes.fringes[qubit].slow = True

    def coupling(self, pair: Region) -> None:
        """Scan a coupling, with the fringes of both its qubits."""
        fringes = self._fringes
        if span := fringes.range(pair):
            ends = (q for q in fringes.ends(pair) if len(fringes.rows(q).which))
            parts = [_coupling(fringes, q, pair) for q in ends]
            peak = _peak(parts, span, self._known.get(pair, 0.0), tuning.NEW_LINE)
            fringes.couplings[pair] = self._move(parts, peak)

    def exchange(self, pair: Region) -> None:
        """Try each qubit's splitting as the coupling instead.

        A neighbour on the equator beats just as parity does, but it does so on both qubits.
        """
        fringes, ends = self._fringes, list(self._fringes.ends(pair))
        near = fringes.near(ends)
        for source in ends:
            beat, now = np.sqrt(fringes.fringes[source].values[SPLITTING]), fringes.couplings[pair]
            if beat * fringes.times[-1] < _CLEAR_BEAT:
                continue
            other = fringes.trial()
            other.couplings[pair] = beat
            for q in ends:
                other.fringes[q].values[[WIDTH, SPLITTING]] = 0, min(now, beat / 10, key=abs) ** 2
                Scanner(other, self._known).splitting(q)
            polish(other, ends)
            if other.chi2(*near) <= fringes.chi2(*near) - tuning.RIVAL:
                fringes.adopt(other, ends)
