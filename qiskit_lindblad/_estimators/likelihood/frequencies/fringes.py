"""The fringes of all qubits.

A qubit that is prepared and measured on the equator shows

    offset + amplitude·Re[u·exp(iφ − Γt)·F(t)·Π M(Ω, t)],
    F(t) = exp(iωt − σ²t²/2)·(cos νt + i·a·sin νt),

where u is set by the circuit, and each neighbour gives a factor M. An echo makes F one.
"""

from collections.abc import Collection, Iterable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ...._algebra.paulis import Bools, Complexes, Floats, Ints
from ...._algebra.regions import Region
from .links import Link
from .ranges import Range
from .relaxation import Relaxation, excess_rms

OFFSET, AMPLITUDE, PHASE, TURNING, IMBALANCE, FADING, WIDTH, SPLITTING = range(OWN := 8)
"""A qubit's values: φ, ω, a, Γ, σ² and ν² follow the offset and the amplitude."""

SHOWN = 2.5  # z score; the joint fit decides, and this only saves it a pass
_SOME_COUPLING = 0.3  # radians over the window: enough for a score, and within one step of none
_SOME_DECAY = 0.05  # stands in where no outcome along Z tells the rate
_TINY = 1e-30  # avoids 0/0 where the quotient is finite or unused


class FringeData(NamedTuple):
    """Circuits on the equator, in order of delay."""

    which: Ints  # indices into the distinct delays
    phase: Complexes  # u
    measured: Floats
    shots: Floats
    free: Bools  # whether the qubit has no pulse


@dataclass
class Fringe:
    """One qubit's circuits, and its values.

    Attributes:
        rows: All of them.
        links: For each neighbour.
        relaxation: The qubit's own.
        added: For each free row, the angular frequency of a turn that the circuit adds.
        values: See ``OFFSET`` and the names after it.
        slow: Whether σ² and ν² are fitted.
        unequal: Whether a is.
    """

    rows: FringeData
    links: dict[int, Link]
    relaxation: Relaxation
    added: Floats
    values: Floats = field(default_factory=lambda: np.zeros(OWN))
    slow: bool = False
    unequal: bool = False

    @property
    def symmetric(self) -> bool:
        """Whether all frequencies could change sign unseen, as when + is read in X alone."""
        return bool(np.abs(self.rows.phase.imag).max() < 1e-9)


def own_factor(values: Floats, times: Floats, free: Bools) -> Complexes:
    """exp(iφ − Γt)·F(t), for values on a last axis. That axis becomes the times'."""
    v, span = np.moveaxis(values, -1, 0)[..., None], times * free
    angle = np.sqrt(v[SPLITTING]) * span
    return _envelope(v, times, span) * (np.cos(angle) + 1j * v[IMBALANCE] * np.sin(angle))


def _envelope(v: Floats, times: Floats, span: Floats) -> Complexes:
    return np.exp(1j * (v[PHASE] + v[TURNING] * span) - v[FADING] * times - v[WIDTH] * span**2 / 2)


class Fringes:
    """The values of all qubits and couplings.

    Attributes:
        all_times: The distinct delays of the fringes, in units of the data's longest.
        times: Those within the present window.
        varied: The couplings that show apart from the qubits' own frequencies, in first order.
        errors: Of each coupling, and of each qubit's σ² + ν².
    """

    def __init__(
        self, times: Floats, fringes: dict[int, Fringe], couplings: dict[Region, float]
    ) -> None:
        self.all_times, self.times, self.fringes, self.couplings = times, times, fringes, couplings
        self.varied = {
            pair
            for pair in couplings
            for rows, link in ((fringes[q].rows, link) for q, link in self.ends(pair).items())
            if link.shift[~rows.free].any() or len(np.unique(link.shift[rows.free])) > 1
        }
        self.errors: dict[Region, float] = {}

    def trial(self) -> Self:
        """A copy whose values can change."""
        other = copy(self)
        other.fringes = {q: replace(f, values=f.values.copy()) for q, f in self.fringes.items()}
        other.couplings, other.errors = dict(self.couplings), dict(self.errors)
        return other

    def adopt(self, other: "Fringes", qubits: Collection[int]) -> None:
        """Take another's values for some qubits, their neighbours, and the couplings to those."""
        near = self.near(qubits)
        self.fringes |= {q: other.fringes[q] for q in near}
        pairs = [pair for q in qubits for pair in self.pairs(q).values()]
        self.couplings |= {pair: other.couplings[pair] for pair in pairs}
        self.errors |= {s: other.errors[s] for s in (*pairs, *zip(near)) if s in other.errors}

    def near(self, qubits: Iterable[int]) -> set[int]:
        """Some qubits, and those of their neighbours that have a fringe."""
        return {p for q in qubits for p in (q, *self.fringes[q].links) if p in self.fringes}

    def pairs(self, qubit: int) -> dict[int, Region]:
        """The pair that a qubit forms with each neighbour."""
        return {p: (min(p, qubit), max(p, qubit)) for p in self.fringes[qubit].links}

    def ends(self, pair: Region) -> dict[int, Link]:
        """For each qubit of a pair that has a fringe, its link to the other."""
        return {q: self.fringes[q].links[sum(pair) - q] for q in pair if q in self.fringes}

    def shown(self, pair: Region) -> bool:
        """Whether a coupling is significant."""
        return abs(self.couplings[pair]) > SHOWN * self.errors.get(pair, 0.0)

    def rows(self, qubit: int) -> FringeData:
        """A qubit's circuits within the window."""
        rows = self.fringes[qubit].rows
        stop = int(np.searchsorted(rows.which, len(self.times)))
        return FringeData(*(column[:stop] for column in rows))  # type: ignore[arg-type]

    def range(self, site: Region) -> Range | None:
        """That of the delays in the window at which a qubit's frequency or a coupling shows."""
        if len(site) == 1:
            shown = [self.fringes[site[0]].rows.which[self.fringes[site[0]].rows.free]]
        else:
            shown = [self.fringes[q].rows.which[x.shows] for q, x in self.ends(site).items()]
        which = np.flatnonzero(np.bincount(np.concatenate(shown))[: len(self.times)])
        times = self.times[which]
        return Range.of(times) if times.any() else None

    def factors(self, qubit: int, rows: FringeData) -> dict[Region, Complexes]:
        """For each coupling that is fitted, M and its derivative by Ω in each circuit."""
        links, count = self.fringes[qubit].links, len(rows.which)
        return {
            pair: links[p].slopes(self.couplings[pair], self.times)[:, links[p].cell[:count]]
            for p, pair in self.pairs(qubit).items()
            if self.couplings[pair] or pair in self.varied
        }

    def coupled(self, qubit: int, rows: FringeData, without: Collection[Region] = ()) -> Complexes:
        """u·Π M in each circuit, ``without`` the factors of some couplings."""
        factors = self.factors(qubit, rows)
        return np.prod([rows.phase, *(factors[p][0] for p in factors if p not in without)], axis=0)

    def _both(self, rows: FringeData) -> tuple[Floats, Bools, Ints]:
        """Each delay without pulses and then with them, and each row's place among those."""
        count = len(self.times)
        return np.tile(self.times, 2), np.arange(2 * count) < count, rows.which + count * ~rows.free

    def _own(self, qubit: int, rows: FringeData) -> Complexes:
        times, free, place = self._both(rows)
        return own_factor(self.fringes[qubit].values, times, free)[place]

    def predicted(self, qubit: int, rows: FringeData) -> Floats:
        """The mean outcomes."""
        values = self.fringes[qubit].values
        wave = self._own(qubit, rows) * self.coupled(qubit, rows)
        return values[OFFSET] + values[AMPLITUDE] * wave.real

    def residual(self, qubit: int) -> float:
        """The RMS residual of a qubit beyond shot noise."""
        rows = self.rows(qubit)
        return excess_rms(rows.measured, self.predicted(qubit, rows), rows.shots)

    def chi2(self, *qubits: int) -> float:
        """The sum of squared residuals, each weighed by its shots."""
        each = ((q, self.rows(q)) for q in qubits)
        return float(sum(r.shots @ (r.measured - self.predicted(q, r)) ** 2 for q, r in each))

    def scatter(self, *qubits: int) -> float:
        """The unit in which differences of :meth:`chi2` count: its mean for a row, at least 1."""
        return max(1.0, self.chi2(*qubits) / max(sum(len(self.rows(q).which) for q in qubits), 1))

    def linearised(self, qubit: int, rows: FringeData) -> tuple[Floats, Floats, list[Region]]:
        """Predictions, their slopes by the qubit's values and by some couplings, and those."""
        own, factors = self.fringes[qubit], self.factors(qubit, rows)
        values, (t, free, place) = own.values, self._both(rows)
        span, rate = t * free, np.sqrt(values[SPLITTING])
        cos, odd = np.cos(rate * span), 1j * np.sin(rate * span)
        bend = -np.sinc(rate * span / np.pi) * span**2 / 2
        bend = bend + 0.5j * values[IMBALANCE] * cos * span * rate / (rate**2 + _TINY)
        lines = np.array([cos + values[IMBALANCE] * odd, odd * own.unequal, bend])
        coupled = np.prod([rows.phase, *(f[0] for f in factors.values())], axis=0)
        wave, by_imbalance, by_splitting = (_envelope(values, t, span) * lines)[:, place] * coupled
        size, t, span = values[AMPLITUDE], t[place], span[place]
        columns = [-wave.imag, -span * wave.imag, by_imbalance.real, -t * wave.real]
        columns += [-(span**2) / 2 * wave.real, by_splitting.real]
        columns += [(wave * f[1] / (f[0] + _TINY)).real for f in factors.values()]
        slopes = np.vstack([np.ones(len(t)), wave.real, size * np.array(columns)])
        return values[OFFSET] + size * wave.real, slopes, list(factors)

    def guess(self, pair: Region) -> None:
        """Put part of the slow noise that two qubits share down to a coupling between them."""
        ends = [self.fringes[q].values for q in self.ends(pair)]
        square = min(values[WIDTH:].sum() for values in ends) / 2
        self.couplings[pair] = max(np.sqrt(square), _SOME_COUPLING)
        for values in ends if square else ():
            values[WIDTH:] *= 1 - square / values[WIDTH:].sum()

    def choose_sign(self, pair: Region) -> float:
        """Give a coupling the sign under which its qubits decay, and not heat. Returns its z score.

        With both on the equator, only the phase that a neighbour's decay leaves shows the sign.
        """
        score = information = 0.0
        rates = self.couplings[pair] * np.array([1, -1])
        for q, link in self.ends(pair).items():
            rows, known = self.rows(q), self.fringes.get(sum(pair) - q)
            predicted, columns, _ = self.linearised(q, rows)
            decay = known.relaxation.decay if known else 0.0
            plus, minus = link.factors(rates, self.times, max(decay, _SOME_DECAY))
            rest = self._own(q, rows) * self.coupled(q, rows, [pair])
            odd = (rest * (plus - minus)[link.cell[: len(rest)]] / 2).real
            odd, root = odd * self.fringes[q].values[AMPLITUDE], np.sqrt(rows.shots)
            signal = odd * root
            signal -= (columns * root).T @ np.linalg.lstsq((columns * root).T, signal, 1e-8)[0]
            score += signal @ ((rows.measured - predicted + (decay > _SOME_DECAY) * odd) * root)
            information += signal @ signal
        self.couplings[pair] *= 1 if score >= 0 else -1
        return float(abs(score) / np.sqrt(information + _TINY))
