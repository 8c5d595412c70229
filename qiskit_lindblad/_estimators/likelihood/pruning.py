"""Dropping the terms that the joint fit does not find significant."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import G_Z_Z, H_ZZ, Key, diagonals
from ..selection import Thresholds, families
from .joint import Joint, Solution
from .problem import Parameters

_LENIENCY = 0.7  # before all delays are in, a term may still prove itself
_RIVALS = 0.4  # the correlation above which two terms stand in for each other


@dataclass
class Pruned:
    """The terms that went, the solution without them, and the thresholds that were lowered."""

    dropped: set[Key]
    solution: Solution
    limits: dict[Key, float]


@dataclass
class Pruner:
    """Backward elimination on one set of normal equations."""

    joint: Joint
    thresholds: Thresholds
    permanent: Collection[Key]
    dephasing_pairs: Collection[Region]

    def run(self, held: Parameters, final: bool) -> Pruned:
        """Drop terms, a few at a time, until all that are left are significant or needed."""
        dropped: set[Key] = set()
        while True:
            solution = self.joint.solve(dict.fromkeys(dropped, 0.0) | held, 1 if final else 4)
            scores = solution.scores
            optional = (k for k in self.joint.keys if k not in self.permanent and k not in dropped)
            z = {key: float(scores[self.joint.index[key]]) for key in optional}
            limits = self._limits(z, solution, scores)
            margin = {key: z[key] / (limits.get(key) or self.thresholds(key)) for key in z}
            needed = {d for key in z for d in diagonals(key)}
            weak = [k for k in z if margin[k] < (1 if final else _LENIENCY) and k not in needed]
            if not weak:
                return Pruned(dropped, solution, limits)
            dropped.update(self._without_rivals(sorted(weak, key=margin.__getitem__), solution))

    def _limits(self, z: dict[Key, float], solution: Solution, scores: Array) -> dict[Key, float]:
        """The thresholds that depend on what has been found."""
        thresholds, index = self.thresholds, self.joint.index
        found = [key for key in z if z[key] > thresholds(key)]
        baseline = [index[key] for key in self.permanent if key[1] >= 0]
        discoveries = len(found) + int(np.count_nonzero(scores[baseline] > thresholds.baseline))
        for pair in {support for support, code in z if len(support) == 2 and code != H_ZZ}:
            for family in families(pair):
                present = [key for key in family if key in z]
                rows = [index[key] for key in present]
                if len(rows) > 1 and solution.chi2(rows) > thresholds.for_family(len(family)):
                    found += present
        likely = [(pair, G_Z_Z) for pair in self.dephasing_pairs]
        cut = thresholds.for_dephasing((z[key] for key in likely if key in z), len(likely))
        return thresholds.eased(found, discoveries) | {k: min(cut, thresholds(k)) for k in likely}

    def _without_rivals(self, weak: list[Key], solution: Solution) -> Iterator[Key]:
        """Of terms that stand in for each other only the first goes; the rest may then hold."""
        going: dict[int, list[Array]] = {}
        for key in weak:
            draws = solution.factor[self.joint.index[key]]
            unit = draws / (np.linalg.norm(draws) + 1e-300)
            others = [other for q in key[0] for other in going.get(q, ())]
            if not others or np.abs(np.array(others) @ unit).max() < _RIVALS:
                yield key
                for q in key[0]:
                    going.setdefault(q, []).append(unit)
