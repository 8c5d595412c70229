"""All of a qubit's frequencies at once, where each circuit shows it a single line.

That is so when every neighbour starts along Z or is read there, as in a scan of ZZ. The line then
lies at ω + Σ z·Ω. Scans of one frequency at a time can settle on a wrong sum of lines; so the
strongest lines of each arrangement of the neighbours are found, and combined in every way.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ...._algebra.paulis import Complexes, Floats
from ...._algebra.regions import Region
from .. import tuning
from .fringes import AMPLITUDE, FADING, IMBALANCE, OFFSET, PHASE, TURNING, WIDTH, Fringes
from .polishing import polish
from .ranges import Range
from .scans import MOST_AMPLITUDE, summed, tops

_MOST_COUPLINGS = 4  # the combinations grow as a power of this
_LINES = 4  # of each arrangement: a line and a sideband, each with its mirror image
_TRIALS = 6  # combinations that are fitted in full; half may be mirror images
_FINER = 4  # than a scan's grid, since the errors of several lines add up
_NO_HINT = 2.0  # a difference in χ² below which the smaller coupling is the likelier
_DISTINCT = 1.0  # radians over the window, from which two fits are different


class _Arrangement:
    """The rows in which the neighbours shift a qubit's line alike."""

    def __init__(self, times: Floats, base: Complexes, measured: Floats, shots: Floats) -> None:
        self.times, cell = np.unique(times, return_inverse=True)
        self._overlap, self._square = (summed(cell, shots * x) for x in (base * measured, base**2))
        self._size = float(shots @ np.abs(base) ** 2)

    def gain(self, frequencies: Floats) -> Floats:
        """The drop in χ² from a line at each frequency."""
        turns = np.exp(1j * np.outer(frequencies, self.times))
        overlap = (turns @ self._overlap).real
        power = ((self._size + (turns**2 @ self._square).real) / 2).clip(min=1e-12)
        amplitude = (overlap / power).clip(0, MOST_AMPLITUDE)
        return amplitude * (2 * overlap - amplitude * power)

    def lines(self, rest: float) -> Floats:
        """The frequencies of the strongest lines about ``rest``."""
        span = Range.of(self.times)
        count = int(span.reach / span.step * _FINER)
        grid = rest + np.linspace(-span.reach, span.reach, 2 * count + 1)
        gains = self.gain(grid)
        best = tops(gains)
        return grid[best[np.argsort(-gains[best], kind="stable")[:_LINES]]]


def _arrangements(
    fringes: Fringes, qubit: int, pairs: Mapping[int, Region]
) -> tuple[Floats, list[_Arrangement]]:
    """The weights of ω and of each Ω in each arrangement, and its rows; the best measured first."""
    own, rows = fringes.fringes[qubit], fringes.rows(qubit)
    links, count = [own.links[p] for p in pairs], len(rows.which)
    sharp = np.all([link.sharp[:count] for link in links], axis=0)
    if rows.shots[sharp].sum() <= rows.shots.sum() / 2:
        return np.zeros((0, 1 + len(links))), []
    design = np.column_stack([rows.free, *(link.shift[:count] for link in links)])
    times = fringes.times[rows.which]
    base = fringes.coupled(qubit, rows, list(pairs.values())) * np.sign(own.values[AMPLITUDE])
    base, measured = base * np.exp(-times / times[-1]), rows.measured - own.relaxation.offset
    weights = np.unique(design[sharp & (times > 0)], axis=0)
    each = [sharp & (design == row).all(axis=1) for row in weights]
    order = np.argsort([-rows.shots[own].sum() for own in each], kind="stable")
    columns = (times, base, measured, rows.shots)
    return weights[order], [_Arrangement(*(x[each[j]] for x in columns)) for j in order]


def _combinations(
    weights: Floats, arrangements: list[_Arrangement], rest: Floats, span: Range
) -> Floats:
    """(trials, ω and each Ω): the best ways to explain the lines."""
    chosen: list[int] = []
    for j in range(len(weights)):
        if np.linalg.matrix_rank(weights[[*chosen, j]]) > len(chosen):
            chosen.append(j)
    lines = np.array(list(product(*(arrangements[j].lines(weights[j] @ rest) for j in chosen))))
    found = (lines - weights[chosen] @ rest) @ np.linalg.pinv(weights[chosen]).T
    if weights[:, 0].all():  # a neighbour's two lines are 2Ω apart, up to an alias
        smallest = span.wrapped(2 * found[:, 1:]) / 2
        found[:, 0] = span.wrapped(found[:, 0] + (found[:, 1:] - smallest) @ weights[0, 1:])
        found[:, 1:] = smallest
    found += rest
    gains = sum(own.gain(found @ row) for row, own in zip(weights, arrangements, strict=True))
    return found[np.argsort(-gains, kind="stable")[:_TRIALS]]


def assign(fringes: Fringes, qubit: int, known: Mapping[Region, float]) -> list[Fringes]:
    """Take the best set of frequencies for a qubit. Returns the other sets that fit as well.

    Of those that fit alike, it is the one with the least couplings.
    """
    pairs = {p: pair for p, pair in fringes.pairs(qubit).items() if pair in fringes.varied}
    if not 0 < len(pairs) <= _MOST_COUPLINGS or not len(fringes.rows(qubit).which):
        return []
    weights, arrangements = _arrangements(fringes, qubit, pairs)
    if not weights.any():
        return []
    sites = [(qubit,), *pairs.values()]
    rest = np.array([known.get(site, 0.0) for site in sites])
    span = Range.of(np.concatenate([own.times for own in arrangements]))
    starts = _combinations(weights, arrangements, rest, span)
    trials = [fringes.trial(), *(_fitted(fringes, qubit, sites[1:], start) for start in starts)]
    near = fringes.near([qubit])
    chi2 = np.array([trial.chi2(*near) for trial in trials])
    excess = (chi2 - chi2.min()) / trials[int(chi2.argmin())].scatter(*near)
    rates = np.array([[trial.couplings[pair] for pair in sites[1:]] for trial in trials])
    sizes = np.where(excess < _NO_HINT, np.abs(rates - rest[1:]).sum(axis=1) * span.window, np.inf)
    best = int(np.argmax(sizes < sizes.min() + _DISTINCT))
    fringes.adopt(trials[best], [qubit])
    apart = np.abs(span.wrapped(2 * (rates - rates[best]))).max(axis=1) / 2 * span.window
    return [trials[j] for j in np.flatnonzero((apart > _DISTINCT) & (excess < tuning.RIVAL))]


def _fitted(fringes: Fringes, qubit: int, pairs: list[Region], start: Floats) -> Fringes:
    """A local fit from ω and each Ω, and from a fringe that no wrong frequency has distorted."""
    trial = fringes.trial()
    own = trial.fringes[qubit]
    own.values[[OFFSET, AMPLITUDE]] = own.relaxation.offset, own.relaxation.contrast or 1
    own.values[[PHASE, IMBALANCE]], own.values[WIDTH:], own.values[TURNING] = 0, 0, start[0]
    own.values[FADING] = min(own.values[FADING], 1 / trial.times[-1])
    trial.couplings |= dict(zip(pairs, start[1:].tolist(), strict=True))
    polish(trial, [qubit])
    return trial


def other_sizes(fringes: Fringes, qubit: int, known: Mapping[Region, float]) -> dict[Region, float]:
    """Take the best frequencies for a qubit. Returns another Ω for each coupling of open size.

    One quadrature shows each line without its sign, so their difference may as well be their sum.
    """
    return {
        pair: other.couplings[pair]
        for other in assign(fringes, qubit, known)
        for pair in fringes.pairs(qubit).values()
        if abs(abs(other.couplings[pair]) - abs(fringes.couplings[pair])) * fringes.times[-1]
        > _DISTINCT
    }


def unsigned(fringes: Fringes, qubit: int) -> set[Region]:
    """The qubits and couplings that could all change sign together with a qubit's frequency."""
    sites, queue = set[Region](), [qubit] * fringes.fringes[qubit].symmetric
    for q in queue:
        shown = {p: pair for p, pair in fringes.pairs(q).items() if fringes.shown(pair)}
        sites |= {(q,), *shown.values()}
        queue += [
            p for p in fringes.near([q]) & shown.keys() - set(queue) if fringes.fringes[p].symmetric
        ]
    if not queue:
        return sites
    mirrored, near = fringes.trial(), fringes.near(queue)
    for q in queue:
        mirrored.fringes[q].values[[PHASE, TURNING, IMBALANCE]] *= -1
    mirrored.couplings |= {pair: -fringes.couplings[pair] for pair in sites if len(pair) > 1}
    polish(mirrored, queue)
    same = mirrored.chi2(*near) < fringes.chi2(*near) + tuning.RIVAL * fringes.scatter(*near)
    return sites if same else set()
