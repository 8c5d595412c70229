"""Scans of one frequency at a time over its whole range, with the rest held.

A coupling or a splitting divides each line of a fringe in two. So each is also scanned with the
qubit's own frequency moving along, such that one of the lines stays where it was found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._forward.idle_model import population
from .. import tuning
from .fringes import AMPLITUDE, FADING, OFFSET, PHASE, SPLITTING, TURNING, WIDTH, Fringes

_GRID_STEP = 0.5  # radians over the window: a peak is then missed by under 3%
_MOST_PHASE = 1500.0  # radians over the window; bounds the cost on grids with one tiny step
_PEAKS = 12
_LEVELS = np.array([1.0, 0.0, -1.0])  # a neighbour's Z value


@dataclass(frozen=True)
class Range:
    """The angular frequencies that some delays can tell apart.

    Attributes:
        reach: How far to either side they are searched.
        period: The distance between exact aliases on an even grid; otherwise infinite.
    """

    reach: float
    period: float

    @classmethod
    def of(cls, times: Array) -> "Range":
        """The range for distinct, rising delays."""
        gap = np.diff(np.unique(np.append(times, 0))).min()
        steps = (gap / k for k in range(1, 5))
        step = next((s for s in steps if np.abs(times / s - np.round(times / s)).max() < 0.01), 0.0)
        period = 2 * np.pi / step if step else np.inf
        reach = min(tuning.BEYOND_NYQUIST * np.pi / gap, period / 2, _MOST_PHASE / times[-1])
        return cls(float(reach), float(period))


@dataclass
class Peak:
    """A frequency, the drop in χ² that it gives, and the others that do about as well."""

    frequency: float
    gain: float
    rivals: Array


class _Profile:
    """One qubit's drop in χ² for trial factors, with its offset and amplitude fitted."""

    def __init__(self, fringes: Fringes, qubit: int, without: Region | None = None) -> None:
        """``without`` is the coupling whose factor is on trial."""
        self._fringes, self.own = fringes, fringes.fringes[qubit]
        rows, count = fringes.rows(qubit), 3 * len(fringes.times)
        factors = (f[0] for pair, f in fringes.factors(qubit, rows).items() if pair != without)
        base = np.prod([rows.phase, *factors], axis=0) * np.sign(self.own.values[AMPLITUDE])
        cell = 3 * rows.which
        if without is not None:
            cell = cell + 1 - self.own.prepared[sum(without) - qubit][: len(cell)].astype(int)
        # The offset is known to about a tenth, which settles designs that cannot measure it.
        self._total = rows.shots.sum() + 100
        centred = rows.measured - self.own.relaxation.offset
        self._mean = rows.shots @ centred / self._total
        self.chi2 = float(rows.shots @ centred**2 - self._total * self._mean**2)
        self.count = len(cell)
        self._sums = [
            np.bincount(cell, (rows.shots * x).real, count)
            + 1j * np.bincount(cell, (rows.shots * x).imag, count)
            for x in (base * centred, base, np.abs(base) ** 2, base**2)
        ]
        if without is None:
            self._sums = [x[::3] for x in self._sums]

    def envelopes(self) -> list[Array]:
        """The present values, and a mild decay in case a wrong frequency has made it strong."""
        values, mild = self.own.values, self.own.values.copy()
        mild[FADING], mild[WIDTH] = min(values[FADING], 0.5 / self._fringes.times[-1]), 0
        return [values] if np.array_equal(values, mild) else [values, mild]

    def __call__(self, trial: Array) -> tuple[Array, Array, Array]:
        """The gain, amplitude and offset for each row of factors, which has one for each cell."""
        overlap, mean, size, square = self._sums
        mean = (trial @ mean).real
        overlap = (trial @ overlap).real - mean * self._mean
        power = ((trial.real**2 + trial.imag**2) @ size.real + (trial**2 @ square).real) / 2
        power = (power - mean**2 / self._total).clip(min=1e-12)
        amplitude = (overlap / power).clip(0, 1.1)
        offset = self.own.relaxation.offset + self._mean - amplitude * mean / self._total
        return amplitude * (2 * overlap - amplitude * power), amplitude, offset


Options = Callable[[Array], list[tuple[Array, Array]]]
"""For trial frequencies: some ways to set a qubit's values, and the factors that each gives."""


def _best_values(profile: _Profile, options: Options, frequency: float) -> Array:
    tried = [(profile(trial), values[0]) for values, trial in options(np.array([frequency]))]
    (_, amplitude, offset), values = max(tried, key=lambda pair: pair[0][0][0])
    values[AMPLITUDE] = np.sign(values[AMPLITUDE]) * max(amplitude[0], 0.05)
    values[OFFSET] = offset[0]
    return values


def _peak(
    parts: Sequence[tuple[_Profile, Options]],
    low: float,
    high: float,
    window: float,
    rest: float,
    cost: float,
) -> Peak:
    """The best frequency. Of those that fit alike it is the nearest to ``rest``.

    Any other than ``rest`` must gain ``cost``, in units of the scatter that is left, and a share
    of the misfit.
    """

    def gains(grid: Array) -> Array:
        each = [np.max([p(trial)[0] for _, trial in options(grid)], axis=0) for p, options in parts]
        return np.sum(each, axis=0)

    step = _GRID_STEP / window
    grid = rest + step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    coarse = np.concatenate([gains(grid[j : j + 512]) for j in range(0, len(grid), 512)])
    padded = np.concatenate([[-np.inf], coarse, [-np.inf]])
    tops = np.flatnonzero((coarse >= padded[:-2]) & (coarse > padded[2:]))
    tops = tops[coarse[tops] >= 0.9 * coarse.max() - tuning.RIVAL]
    nearest, highest = np.argsort(np.abs(grid[tops] - rest)), np.argsort(-coarse[tops])
    found = grid[tops[np.union1d(nearest[:_PEAKS], highest[:_PEAKS])]]
    for width in step * np.array([1, 0.2, 0.04]):
        fine = found[:, None] + width * np.linspace(-0.8, 0.8, 9)
        values = gains(fine.ravel()).reshape(fine.shape)
        found, heights = fine[np.arange(len(fine)), values.argmax(axis=1)], values.max(axis=1)
    chi2, count = sum(p.chi2 for p, _ in parts), sum(p.count for p, _ in parts)
    scatter = max(1.0, (chi2 - heights.max()) / max(count, 1))
    needed = max(cost * scatter, tuning.LINE_SHARE * (chi2 - heights.max() - count))
    if cost and (plain := float(gains(np.array([rest]))[0])) > heights.max() - needed:
        return Peak(rest, plain, np.zeros(0))
    tied = np.flatnonzero(heights >= heights.max() - tuning.RIVAL * scatter)
    best = tied[np.argmin(np.abs(found[tied] - rest) - 1e-2 * step * (found[tied] < rest))]
    others = found[tied][np.abs(found[tied] - found[best]) > 2 * step]
    return Peak(float(found[best]), float(heights[best]), others)


class Scanner:
    """Moves one frequency to its best value."""

    def __init__(self, fringes: Fringes, known: dict[Region, float]) -> None:
        """Frequencies are searched about those that are ``known``, or else about zero."""
        self._fringes, self._known = fringes, known
        self.range = Range.of(fringes.times)

    def _waves(
        self, values: Array, turning: Array, splitting: Array | None = None
    ) -> tuple[Array, Array]:
        """Values with other frequencies, and the qubit's own factor for each: (trials, delays)."""
        times, tried = self._fringes.times, np.tile(values, (len(turning), 1))
        tried[:, TURNING] = turning
        if splitting is not None:
            tried[:, SPLITTING] = splitting**2
        beat = np.cos(np.sqrt(tried[: 1 if splitting is None else None, SPLITTING, None]) * times)
        moved = turning[:1] if np.ptp(turning) == 0 else turning
        turned = np.exp(1j * (moved[:, None] - values[TURNING]) * times)
        return tried, turned * beat * self._fringes.envelope(values)

    def _move(
        self,
        parts: Sequence[tuple[_Profile, Options]],
        span: tuple[float, float],
        rest: float,
        cost: float,
    ) -> float:
        low, high = (share * self.range.reach for share in span)
        peak = _peak(parts, low, high, self._fringes.times[-1], rest, cost)
        for profile, options in parts:
            profile.own.values = _best_values(profile, options, peak.frequency)
        return peak.frequency

    def _turning_options(self, envelopes: list[Array]) -> Options:
        return lambda grid: [self._waves(values, grid) for values in envelopes]

    def turning(self, qubit: int) -> None:
        """Scan a qubit's own frequency."""
        profile = _Profile(self._fringes, qubit)
        options = self._turning_options(profile.envelopes())
        self._move([(profile, options)], (-1, 1), self._known.get((qubit,), 0.0), 0)

    def rivals(self, qubit: int) -> Array:
        """The other frequencies of a qubit that fit as well as its present one."""
        profile, window = _Profile(self._fringes, qubit), self._fringes.times[-1]
        values, reach = profile.own.values, self.range.reach
        mirrored = values * np.where(np.arange(len(values)) == PHASE, -1, 1)
        parts = [(profile, self._turning_options([values, mirrored]))]
        peak = _peak(parts, -reach, reach, window, self._known.get((qubit,), 0.0), 0)
        found = np.append(peak.rivals, peak.frequency)
        return found[np.abs(found - values[TURNING]) > 2 * _GRID_STEP / window]

    def splitting(self, qubit: int) -> None:
        """Scan a qubit's parity splitting."""
        profile = _Profile(self._fringes, qubit)
        now, envelopes = np.sqrt(profile.own.values[SPLITTING]), profile.envelopes()

        def options(grid: Array) -> list[tuple[Array, Array]]:
            return [
                self._waves(values, values[TURNING] + side * (np.abs(grid) - now), np.abs(grid))
                for values in envelopes
                for side in (0, 1, -1)
            ]

        if self._move([(profile, options)], (0, 0.6), 0.0, tuning.NEW_LINE):
            profile.own.slow = True

    def exchange(self, pair: Region) -> None:
        """Try each qubit's splitting as the coupling instead.

        A neighbour on the equator beats just as parity does, but it does so on both qubits.
        """
        fringes, ends = self._fringes, [q for q in pair if q in self._fringes.fringes]
        near = (
            set(ends).union(*(fringes.fringes[q].prepared for q in ends)) & fringes.fringes.keys()
        )
        for source in ends:
            trial, now = np.sqrt(fringes.fringes[source].values[SPLITTING]), fringes.couplings[pair]
            if trial * fringes.times[-1] < 2:
                continue
            values = {q: fringes.fringes[q].values.copy() for q in near}
            couplings = {p: fringes.couplings[p] for q in near for p in fringes.pairs(q).values()}
            before, fringes.couplings[pair] = sum(map(fringes.chi2, near)), trial
            for q in ends:
                fringes.fringes[q].values[[WIDTH, SPLITTING]] = 0, min(now**2, trial**2 / 100)
                self.splitting(q)
            fringes.polish(ends)
            if sum(map(fringes.chi2, near)) > before - tuning.RIVAL:
                fringes.couplings |= couplings
                for q in near:
                    fringes.fringes[q].values = values[q]

    def coupling(self, pair: Region) -> None:
        """Scan a coupling, with the fringes of both its qubits."""
        fringes, now = self._fringes, self._fringes.couplings[pair]

        def part(qubit: int) -> tuple[_Profile, Options]:
            profile, rates = _Profile(fringes, qubit, pair), fringes.rates(sum(pair) - qubit)
            envelopes = profile.envelopes()

            def options(grid: Array) -> list[tuple[Array, Array]]:
                constant, linear = population(grid[:, None], *rates, fringes.times)[0, ..., None]
                factor = constant + linear * _LEVELS
                waves = (
                    self._waves(values, values[TURNING] + side * (grid - now))
                    for values in envelopes
                    for side in (0, 1, -1)
                )
                return [(v, (own[:, :, None] * factor).reshape(len(grid), -1)) for v, own in waves]

            return profile, options

        parts = [part(q) for q in pair if q in fringes.fringes]
        fringes.couplings[pair] = self._move(
            parts, (-1, 1), self._known.get(pair, 0.0), tuning.NEW_LINE
        )
