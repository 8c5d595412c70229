"""What the joint fit keeps: terms, groups of pulse and readout errors, and slow noise."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._algebra.terms import G_Z_Z, G_ZZ, H_Z, H_ZZ, Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward.parameters import DECAY, HEATING, Selection, groups_on, kind_of
from ...thresholds import Thresholds, families
from .. import tuning
from ..solving.joint import Joint, Solution

_SIMPLEST_FIRST = (VARIANCE, HEATING, DECAY, G_ZZ, H_Z)


@dataclass
class Pruned:
    """The outcome of the selection.

    Attributes:
        dropped: What leaves the model.
        resting: What stays a parameter but is held at zero, as the data cannot determine it.
        quiet: The parameters of slow noise that the data does not show, likewise held at zero.
        solution: Without the first two, and with the slow noise that is quiet left free.
        values: With all three held.
        limits: The thresholds that were lowered.
        common: The names of the kinds of group that many qubits show.
    """

    dropped: set[Key]
    resting: set[Key]
    quiet: set[Key]
    solution: Solution
    values: Array
    limits: dict[Key, float]
    common: set[str]


@dataclass
class Pruner:
    """Backward elimination on one set of normal equations.

    Attributes:
        joint: The equations.
        thresholds: The bars.
        permanent: The parameters that never go.
        dephasing_pairs: Where correlated dephasing is a likely term.
        squared: Terms that act in second order, and face twice the bar.
        wavering: Slow noise that has come and gone, and now stays.
        final: Whether all delays are in.
        draws: How many draws of the noise give the errors.
    """

    joint: Joint
    thresholds: Thresholds
    permanent: Collection[Key]
    dephasing_pairs: Collection[Region]
    squared: Collection[Key]
    wavering: Collection[Key]
    final: bool
    draws: int

    def _solve(self, zeros: set[Key], draws: int | None = None) -> Solution:
        return self.joint.solve(dict.fromkeys(zeros, 0.0), self.draws if draws is None else draws)

    def run(self) -> Pruned:
        """Drop parameters, a few at a time, until all that are left are significant or needed."""
        joint, leniency = self.joint, 1 if self.final else tuning.LENIENCY
        optional = [key for key in joint.keys if key not in self.permanent]
        terms = [key for key in optional if kind_of(key).selection is Selection.ALONE]
        groups = [
            g for s in sorted({k[0] for k in optional}) for g in groups_on(s) if g[0] in joint.index
        ]
        dropped: set[Key] = set()
        resting, solution = self._resting()
        while True:
            z = {
                key: float(solution.scores[joint.index[key]]) for key in terms if key not in dropped
            }
            limits = self._limits(z, solution)
            margin: dict[tuple[Key, ...], float] = {
                (key,): z[key] / (limits.get(key) or self.thresholds(key)) for key in z
            }
            by_group, common = self._group_margins(
                [g for g in groups if g[0] not in dropped], solution
            )
            margin |= by_group
            needed = {d for key in z for d in diagonals(key)}
            weak = [unit for unit in margin if margin[unit] < leniency and unit[0] not in needed]
            if not weak:
                break
            dropped.update(self._without_rivals(sorted(weak, key=margin.__getitem__), solution))
            solution = self._solve(dropped | resting)
        quiet = self._quiet(solution)
        values = self._solve(dropped | resting | quiet, 0).values if quiet else solution.values
        return Pruned(dropped, resting, quiet, solution, values, limits, common)

    def _resting(self) -> tuple[set[Key], Solution]:
        """Of the rates that the data cannot tell apart, hold at zero those least needed.

        Slow noise goes first, then heating, then decay: a Ramsey fringe alone is explained by
        dephasing.
        """
        index, resting = self.joint.index, set[Key]()
        solution = self._solve(resting)
        for code in _SIMPLEST_FIRST:
            keys = [key for key in self.permanent if key[1] == code and len(key[0]) == 1]
            vague = {key for key in keys if solution.undetermined[index[key]]}
            for key in keys if code == HEATING else ():
                j, decay = index[key], solution.values[index[key[0], DECAY]]
                bounded = solution.errors[j] < tuning.VAGUE_HEATING * abs(decay)
                if not bounded and solution.scores[j] < self.thresholds.baseline:
                    vague.add(key)
            if vague:
                resting |= vague
                solution = self._solve(resting)
        return resting, solution

    def _quiet(self, solution: Solution) -> set[Key]:
        """The slow noise that is not shown."""
        index, z, quiet = self.joint.index, {}, set()
        for key in (key for key in self.permanent if key[1] == VARIANCE):
            j = index[key]
            z[key] = np.copysign(solution.scores[j], solution.values[j])
        bar = self.thresholds.for_slow_noise(z.values())
        for key in z:
            favour = tuning.HYSTERESIS * (self.joint.start[index[key]] > 0)
            if z[key] <= (0 if key in self.wavering else bar - favour):
                quiet.add(key)
            other = (key[0], QUARTIC)
            if other in index and (key in quiet or solution.values[index[other]] < 0):
                quiet.add(other)
        return quiet

    def _group_margins(
        self, groups: list[tuple[Key, ...]], solution: Solution
    ) -> tuple[dict[tuple[Key, ...], float], set[str]]:
        """Each group's significance over its bar, and the kinds that many qubits show."""
        tests = {}
        for group in groups:
            rows = [self.joint.index[key] for key in group]
            known = (1 - self.joint.precision[rows] * solution.errors[rows] ** 2).clip(min=0)
            tests[group] = solution.chi2(rows), float(known.sum())
        bar, qubits = self.thresholds.for_group, {key[0][0] for key in self.permanent}
        clear = Counter(
            kind_of(g[0]).name for g, (chi2, dof) in tests.items() if chi2 > 1.3 * bar(dof, False)
        )
        common = {name for name, count in clear.items() if count >= tuning.COMMON * len(qubits)}
        return {
            group: float(np.sqrt(chi2 / bar(dof, kind_of(group[0]).name in common)))
            for group, (chi2, dof) in tests.items()
        }, common

    def _limits(self, z: dict[Key, float], solution: Solution) -> dict[Key, float]:
        """The thresholds that depend on what has been found."""
        thresholds, index = self.thresholds, self.joint.index
        found = [key for key in z if z[key] > thresholds(key)]
        baseline = [index[key] for key in self.permanent if kind_of(key).in_generator]
        discoveries = len(found) + int(np.sum(solution.scores[baseline] > thresholds.baseline))
        for pair in {support for support, code in z if len(support) == 2 and code != H_ZZ}:
            for family in families(pair):
                present = [key for key in family if key in z]
                rows = [index[key] for key in present]
                if len(rows) > 1 and solution.chi2(rows) > thresholds.for_family(len(family)):
                    found += present
        likely = [(pair, G_Z_Z) for pair in self.dephasing_pairs]
        cut = thresholds.for_dephasing((z[key] for key in likely if key in z), len(likely))
        limits = thresholds.eased(found, discoveries) | {k: min(cut, thresholds(k)) for k in likely}
        return limits | {key: 2 * thresholds(key) for key in self.squared}

    def _without_rivals(self, weak: list[tuple[Key, ...]], solution: Solution) -> Iterator[Key]:
        """Of what stands in for each other only the first goes; the rest may then hold."""
        going: dict[int, list[Array]] = {}
        for unit in weak:
            draws = solution.factor[[self.joint.index[key] for key in unit]]
            draws = draws / (np.linalg.norm(draws, axis=1, keepdims=True) + 1e-300)
            others = [other for q in unit[0][0] for other in going.get(q, ())]
            if not others or np.abs(np.vstack(others) @ draws.T).max() < tuning.RIVAL_TERMS:
                yield from unit
                for q in unit[0][0]:
                    going.setdefault(q, []).append(draws)
