"""How significant a term must be to enter the model.

The chosen level bounds the false-discovery rate, and the chance of any false term when there is
no correlated dephasing. Half of it goes to correlated dephasing, the likeliest correlated noise
and the hardest to see, under the rule of Benjamini and Hochberg. The other half is split evenly
among classes of terms, under Bonferroni's rule, so that the few likely terms do not pay for the
many unlikely ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import SearchSpace
from .._algebra.terms import BASELINE, Key


def z_threshold(level: float, tests: float, dof: float = np.inf) -> float:
    """The two-sided threshold at which ``tests`` null tests give ``level`` alarms on average."""
    return float(-special.stdtrit(dof, level / max(tests, 1) / 2))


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


@dataclass(frozen=True)
class Thresholds:
    """z thresholds by class: T1, T2 and detuning terms; h and G of each size; and relatives."""

    baseline: float
    hamiltonian: tuple[float, ...]
    dissipative: tuple[float, ...]
    share: float
    level: float
    dof: float

    @classmethod
    def of(cls, space: SearchSpace, level: float, dof: float) -> "Thresholds":
        """Thresholds for errors that are themselves estimated with ``dof`` degrees of freedom."""
        counts = [space.num_terms(s) for s in range(1, space.hamiltonian_locality + 1)]
        share = level / 2 / (2 + int(np.count_nonzero(counts)))
        h, g = (tuple(z_threshold(share, c[part], dof) for c in counts) for part in (0, 1))
        # Beside the five terms there are two joint tests of the damping entries.
        return cls(z_threshold(share, 7 * len(space.qubits), dof), h, g, share, level, dof)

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
        steps = [
            (z, z_threshold(self.level / 2 * rank, pairs, self.dof))
            for rank, z in enumerate(sorted(scores, reverse=True), 1)
        ]
        passed = [threshold for z, threshold in steps if z > threshold]
        return passed[-1] if passed else z_threshold(self.level / 2, pairs, self.dof)

    def eased(self, found: Iterable[Key]) -> dict[Key, float]:
        """Lower thresholds for the relatives of terms that passed their own."""
        keys = {other for key in found for other in relatives(key)}
        z = z_threshold(self.share, len(keys), self.dof)
        return {key: min(z, self(key)) for key in keys}
