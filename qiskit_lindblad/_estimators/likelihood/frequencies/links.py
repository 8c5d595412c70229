"""The factor M that one neighbour gives a qubit's fringe.

M is the mean of exp(iΩ∫s·Z), where Z is the neighbour's value and the sign s changes at each of the
qubit's own pulses. Where the neighbour was read along Z, only shots with one outcome count.
"""

from collections.abc import Iterator

import numpy as np

from ...._algebra.paulis import Bools, Complexes, Floats, Ints
from ...._forward.idling.idle_model import segments
from ...._forward.populations import in_turn, population, population_slopes, toggle
from .relaxation import Relaxation

_RAREST = 0.02  # keeps M finite for an outcome that the first values say cannot occur


def _overlap(own: int, other: int) -> float:
    """The share of a coupling that the pulses leave."""
    shares, signs = segments((own, other))
    return round(float(shares @ signs.prod(axis=1)), 9)


class Link:
    """A neighbour, as a fringe's rows see it. Rows that see it alike at one delay share a cell.

    Attributes:
        cell: That of each row. Cells are in order of delay.
        shift: For each row, the multiple of Ω by which the neighbour moves the frequency.
        beating: For each row, whether the neighbour divides the line in two instead.
        sharp: For each row, whether it leaves one line.
        shows: For each row, whether the pulses leave any of the coupling.
    """

    def __init__(
        self, which: Ints, pulses: tuple[Ints, Ints], start: Floats, outcome: Ints, own: Relaxation
    ) -> None:
        """``pulses`` are the qubit's and the neighbour's, and ``start`` is the neighbour's Z value.

        ``outcome`` is ±1 where a row holds only the shots with that one, and otherwise 0.
        """
        table = np.array([which, *pulses, start + 1, outcome + 1], np.int64)
        code = np.ravel_multi_index(tuple(table), tuple(table.max(axis=1) + 1))
        _, first, self.cell = np.unique(code, return_index=True, return_inverse=True)
        self._relaxation, self._which = own, which[first]
        self._start, self._outcome = start[first], outcome[first]
        self._flip = (-1.0) ** pulses[1][first]
        self._patterns = list(_patterns(self._which, table[1:3, first]))
        overlap = np.zeros(len(first))
        for pattern, cells, *_ in self._patterns:
            overlap[cells] = _overlap(*pattern)
        told = self._outcome * self._flip
        level = np.where(self._start == 0, told, self._start)
        self.shift, self.shows = (overlap * level)[self.cell], (overlap != 0)[self.cell]
        self.beating: Bools = self.shows & (self.shift == 0)
        self.sharp: Bools = ~self.beating & (told * self._start >= 0)[self.cell]
        self._last: tuple[float, int, Complexes] | None = None

    def count(self, delays: int) -> int:
        """The number of cells within the first ``delays``."""
        return int(np.searchsorted(self._which, delays))

    def slopes(self, rate: float, times: Floats) -> Complexes:
        """(2, cells): M and its derivative by Ω, for the cells within ``times``."""
        if self._last is None or self._last[:2] != (rate, len(times)):
            self._last = rate, len(times), self._table(np.array([rate]), times, None, True)
        return self._last[2]

    def factors(self, rates: Floats, times: Floats, decay: float | None = None) -> Complexes:
        """(rates, cells): M for each trial Ω, and if given for another ``decay``."""
        return self._table(rates, times, decay, False)

    def _table(self, rates: Floats, times: Floats, decay: float | None, slope: bool) -> Complexes:
        known, count = self._relaxation, self.count(len(times))
        both = known.decay if decay is None else decay, known.heating
        ends = np.empty((2, len(rates) + slope, count), complex)
        for pattern, cells, delays, place in self._patterns:
            stop = np.searchsorted(cells, count)
            shares, signs = segments(pattern)
            own, other = signs.T
            lengths = times[delays[delays < len(times)], None] * shares
            if slope:
                table = np.moveaxis(population_slopes(rates * own[None], *both, lengths)[:2], 0, 2)
                table[:, :, 1] *= own
                whole = in_turn(toggle(table, other))
            else:
                table = population(rates[:, None, None] * own, *both, lengths)
                whole = in_turn(toggle(table[:, :, None], other))[:, :, 0]
            picked = whole[..., place[:stop]]
            ends[..., cells[:stop]] = picked[:, 0] + picked[:, 1] * self._start[cells[:stop]]
        return self._given_outcome(ends, times) if self._outcome.any() else ends[0]

    def _given_outcome(self, ends: Complexes, times: Floats) -> Complexes:
        """From the means of the phase factor, alone and times the neighbour's last Z value."""
        known, cells = self._relaxation, slice(ends.shape[-1])
        outcome, flip = self._outcome[cells], self._flip[cells]
        pulses = np.zeros(len(self._which), np.int64)
        for pattern, own, *_ in self._patterns:
            pulses[own] = pattern[1]
        mean = known.predicted(times[self._which[cells]], self._start[cells], pulses[cells])
        joint = ends[0] * (1 + outcome * known.offset) + ends[1] * outcome * flip * known.contrast
        return joint / (1 + outcome * mean).clip(min=_RAREST)


def _patterns(which: Ints, pulses: Ints) -> Iterator[tuple[tuple[int, int], Ints, Ints, Ints]]:
    """Each pair of pulse counts, its cells, their distinct delays, and each cell's among them."""
    for own, other in sorted(set(zip(*pulses.tolist(), strict=True))):
        cells = np.flatnonzero((pulses[0] == own) & (pulses[1] == other))
        delays, place = np.unique(which[cells], return_inverse=True)
        yield (own, other), cells, delays, place
