"""The window grows in stages.

At each, a local fit follows the frequencies, and those of a qubit that it no longer explains are
scanned over their whole range. So any grid and any preparations do.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...._algebra.regions import Region, components
from .. import tuning
from . import lines
from .fringes import IMBALANCE, SHOWN, WIDTH, Fringes
from .polishing import polish
from .scans import Scanner

_SWEEPS = 3  # enough to add a qubit's couplings one after another
_FIRST_DELAYS, _FIRST_CIRCUITS = 3, 12  # the least that a first stage can fit a qubit's values to
_HELPED = 0.9  # a sweep that leaves more than this share of χ² is not repeated
_BETTER = 0.7  # another start, or lines of unequal weight, must leave less than this share
_IMBALANCES = (-0.7, -0.3, 0.3, 0.7)  # a local fit gets from these to any other


def stages(fringes: Fringes) -> Iterator[int]:
    """The number of delays in each stage."""
    times, each = fringes.all_times, [f.rows for f in fringes.fringes.values()]
    firsts = [r.which[r.free | ~r.free.any()][:_FIRST_CIRCUITS][-1] + 1 for r in each]
    count = max(_FIRST_DELAYS, int(np.median(firsts)))
    while count < len(times):
        yield count
        wanted = np.searchsorted(times, tuning.STAGE_GROWTH * times[count - 1], "right")
        count = max(count + 1, int(wanted))
    yield len(times)


@dataclass
class Follower:
    """Takes fringes through the stages.

    Attributes:
        known: The frequencies that are known beforehand.
        slow_noise: Whether it is fitted.
        split_first: Whether a beat is put down to parity before a coupling is tried.
    """

    known: Mapping[Region, float]
    slow_noise: bool
    split_first: bool = False

    def best_of_starts(self, start: Fringes, counts: list[int], hopeless: set[int]) -> Fringes:
        """Follow the stages. Fringes that stay unexplained, and are not ``hopeless``, begin again.

        They first do with parity ahead of couplings, which two split neighbours need, and then at
        each later stage.
        """
        best = self.follow(start.trial(), counts, set(start.fringes))
        again = [(replace(self, split_first=True), 0)] * self.slow_noise
        for follower, first in [*again, *((self, j) for j in reversed(range(1, len(counts))))]:
            wrong = set(_above(best, best.fringes.keys() - hopeless, tuning.GROSS_RESIDUAL))
            if not wrong:
                break
            other, fresh = best.trial(), start.trial()
            links = [pair for pair in best.couplings if wrong.issuperset(pair)]
            other.fringes |= {q: fresh.fringes[q] for q in wrong}
            other.couplings |= {pair: start.couplings[pair] for pair in links}
            follower.follow(other, counts[first:], wrong)
            for group in components(sorted(wrong), links):
                near = best.near(group)
                if other.chi2(*near) < _BETTER * best.chi2(*near):
                    best.adopt(other, group)
        return best

    def follow(self, fringes: Fringes, counts: list[int], qubits: set[int]) -> Fringes:
        """Take some qubits through the stages that have ``counts`` delays."""
        scanner = Scanner(fringes, self.known)
        for count in counts:
            fringes.times, last = fringes.all_times[:count], count == counts[-1]
            fringes.errors.clear()
            for q in qubits:
                if count == counts[0]:
                    scanner.turning(q)
                # Slow noise would stand in for a coupling that only the beating shows.
                elif last or fringes.varied.issuperset(fringes.pairs(q).values()):
                    fringes.fringes[q].slow = self.slow_noise
            polish(fringes, qubits)
            self._sweep(fringes, qubits, last)
        for pair in fringes.couplings:
            if pair not in fringes.varied and qubits.issuperset(pair):
                scanner.exchange(pair)
        for q in _above(fringes, qubits, tuning.RESCAN_RESIDUAL) if self.slow_noise else ():
            self._unbalance(fringes, q)
        _drop_faint_noise(fringes, qubits)
        return fringes

    def _sweep(self, fringes: Fringes, qubits: set[int], last: bool) -> None:
        """Scan the frequencies of the qubits that misfit, for as long as that helps them."""
        scanner, before = Scanner(fringes, self.known), dict[int, float]()
        for _ in range(_SWEEPS):
            now = {q: fringes.chi2(q) for q in _above(fringes, qubits, tuning.RESCAN_RESIDUAL)}
            stuck = [q for q in now if now[q] < _HELPED * before.get(q, np.inf)]
            for q in stuck:
                scanner.turning(q)
            if self.split_first:
                self._split(fringes, stuck, last)
            for pair in sorted({pair for q in stuck for pair in fringes.pairs(q).values()}):
                scanner.coupling(pair)
            polish(fringes, stuck)
            for q in () if before else _above(fringes, stuck, tuning.RESCAN_RESIDUAL):
                lines.assign(fringes, q, self.known)
            if not stuck:
                break
            before = now
            self._split(fringes, stuck, last)

    def _split(self, fringes: Fringes, qubits: list[int], last: bool) -> None:
        stuck = _above(fringes, qubits, tuning.RESCAN_RESIDUAL) if self.slow_noise else []
        for q in stuck:
            Scanner(fringes, self.known).splitting(q)
            fringes.fringes[q].slow |= last
        polish(fringes, stuck)

    def _unbalance(self, fringes: Fringes, qubit: int) -> None:
        """Try lines of unequal weight."""
        trial = fringes.trial()
        scanner = Scanner(trial, self.known)
        scanner.splitting(qubit, _IMBALANCES)
        if trial.fringes[qubit].values[IMBALANCE]:
            trial.fringes[qubit].unequal = True
            polish(trial, [qubit])
            if trial.chi2(qubit) < _BETTER * fringes.chi2(qubit):
                fringes.adopt(trial, [qubit])


def _above(fringes: Fringes, qubits: Collection[int], residual: float) -> list[int]:
    return [q for q in sorted(qubits) if fringes.residual(q) > residual]


def _drop_faint_noise(fringes: Fringes, qubits: Collection[int]) -> None:
    own = fringes.fringes
    calm = [q for q in qubits if own[q].values[WIDTH:].sum() < SHOWN * fringes.errors[(q,)]]
    for q in calm:
        own[q].slow, own[q].unequal, own[q].values[WIDTH:] = False, False, 0
        own[q].values[IMBALANCE] = 0
    polish(fringes, calm)
