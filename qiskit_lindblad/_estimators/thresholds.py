"""How significant a term must be to enter the model.

The chosen level bounds the false-discovery rate. Half of it goes to correlated dephasing, the
likeliest correlated noise and the hardest to see, under the rule of Benjamini and Hochberg. The
other half is split evenly among classes of terms, mostly under Bonferroni's rule, so that the few
likely terms do not pay for the many unlikely ones.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace
from .._algebra.terms import BASELINE, Key


def z_threshold(level: float, tests: float, dof: float = np.inf) -> float:
    """The two-sided threshold at which ``tests`` null tests give ``level`` alarms on average."""
    return float(-special.stdtrit(dof, level / max(tests, 1) / 2))


def _step_up(scores: Iterable[float], tests: int, level: float, dof: float) -> float:
    """The threshold of Benjamini and Hochberg."""
    ranked = np.sort(list(scores))[::-1]
    bars = -special.stdtrit(dof, level * np.arange(1, len(ranked) + 2) / max(tests, 1) / 2)
    return float(bars[np.flatnonzero(ranked > bars[:-1]).max(initial=0)])


def relatives(key: Key) -> list[Key]:
    """The terms that differ from a coupling only by X against Y, or real against imaginary.

    Exchange and collective decay each consist of several such terms.
    """
    support, code = key
    size = len(support)
    turns = [2 * j for j in range(2 * size) if paulis.letter(code, j) in (1, 2)]
    if size == 1 or not turns or len(turns) > 4:
        return []
    codes = {code ^ sum(flips) for flips in product(*[(0, 3 << bit) for bit in turns])}
    mirrored = {paulis.join(*paulis.split(c, size)[::-1], size) for c in codes}
    return [(support, c) for c in sorted(codes | mirrored) if c >= 4**size and c != code]


def families(pair: Region) -> list[list[Key]]:
    """The terms of exchange and of collective decay on a pair, which are also tested together.

    One entry of collective decay alone would mean collective heating too, which the data can
    rule out even where the four together are plain.
    """
    return [[(pair, code) for code in codes] for codes in _FAMILIES]


# Code 80 is h[XX], and 20 is Re G[XI,IX].
_FAMILIES = [[code, *(c for _, c in relatives(((0, 1), code)))] for code in (80, 20)]
_LOWEST = 2.5  # z score; however many terms are found, a relative needs this much
_GROUP_LEVEL = 0.002  # a false group on one qubit in 500 costs a device next to nothing
_PHASE_LEVEL = 0.02  # a lone phase costs little, and moves the detuning by much if it is missed
_COMMON_LEVEL = 0.2  # where other qubits show the effect, its absence is the surprise


@dataclass(frozen=True)
class Thresholds:
    """z thresholds by class: T1, T2 and detuning terms; h and G of each size; and relatives."""

    baseline: float
    hamiltonian: tuple[float, ...]
    dissipative: tuple[float, ...]
    pairs: int
    share: float
    level: float
    dof: float

    @classmethod
    def of(cls, space: SearchSpace, level: float, dof: float) -> "Thresholds":
        """Thresholds for errors that are themselves estimated with ``dof`` degrees of freedom."""
        counts = [space.num_terms(s) for s in range(1, space.hamiltonian_locality + 1)]
        share = level / 2 / (3 + int(np.count_nonzero(counts)))
        h, g = (tuple(z_threshold(share, c[part], dof) for c in counts) for part in (0, 1))
        # Beside the five terms there are two joint tests of the damping entries.
        return cls(
            z_threshold(share, 7 * len(space.qubits), dof), h, g, space.count(2), share, level, dof
        )

    def table(self, size: int, codes: Array) -> Array:
        """The threshold of each code on a support."""
        coherent = paulis.split(codes, size)[1] == 0
        plain = np.where(coherent, self.hamiltonian[size - 1], self.dissipative[size - 1])
        return np.where(np.isin(codes, BASELINE), self.baseline, plain) if size == 1 else plain

    def __call__(self, key: Key) -> float:
        support, code = key
        if len(support) == 1 and code in BASELINE:
            return self.baseline
        coherent = paulis.split(code, len(support))[1] == 0
        return (self.hamiltonian if coherent else self.dissipative)[len(support) - 1]

    def for_dephasing(self, scores: Iterable[float], pairs: int) -> float:
        """The threshold for correlated dephasing among ``pairs`` pairs, given the best z scores."""
        return _step_up(scores, pairs, self.level / 2, self.dof)

    def for_group(self, dof: float, common: bool, level: float | None = None) -> float:
        """The χ² above which a group of pulse or readout errors is fitted.

        A false group costs only precision, so the level is for each group and not for the fit.
        """
        level = level or (_GROUP_LEVEL if dof > 1 else _PHASE_LEVEL)
        return float(special.chdtri(max(dof, 1), _COMMON_LEVEL if common else level))

    def for_slow_noise(self, scores: Collection[float]) -> float:
        """The one-sided threshold for slow noise, given every qubit's z score."""
        return _step_up(scores, len(scores), self.level / 2, self.dof)

    def for_expected(self, scores: Collection[float], discoveries: int, highest: float) -> float:
        """The one-sided threshold, up to ``highest``, for rates that nearly every qubit has.

        An absent rate is as likely to come out below −z as above z. So those below count the
        false ones above, which may be a small share of the ``discoveries``.
        """
        bars = np.linspace(0, highest, 9)
        false = 1 + (np.array(list(scores)) <= -bars[:, None]).sum(axis=1)
        return float(bars[false <= self.level / 2 * discoveries].min(initial=highest))

    def for_family(self, size: int) -> float:
        """The χ² above which a family of ``size`` terms is found."""
        return float(size * special.fdtri(size, self.dof, 1 - self.share / (2 * self.pairs)))

    def eased(self, found: Iterable[Key], discoveries: int) -> dict[Key, float]:
        """Lower thresholds for the relatives of couplings that were found, alone or as a family.

        This class may add false terms in proportion to the ``discoveries`` made so far.
        """
        keys = {other for key in found for other in relatives(key)}
        z = max(
            z_threshold(min(self.share * max(discoveries, 1), 0.5), len(keys), self.dof), _LOWEST
        )
        return {key: min(z, self(key)) for key in keys}
