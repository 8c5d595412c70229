"""What the joint fit keeps: terms, groups of pulse and readout errors, and slow noise."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._algebra.terms import G_Z_Z, Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward.parameters import (
    COVARIANCE,
    DECAY,
    WANDERING,
    Role,
    Selection,
    groups_on,
    kind_of,
    role_of,
    tells_echo_apart,
)
from ...thresholds import Thresholds, families
from .. import tuning
from ..solving.joint import Joint, Solution

_SIMPLEST_FIRST = (
    Role.EXCESS,
    Role.WANDERING,
    Role.VARIANCE,
    Role.HEATING,
    Role.DECAY,
    Role.DEPHASING,
    Role.DETUNING,
)
_CLEARLY = 1.3  # times a group's bar, for it to count towards an effect being common
_FITTED_ALREADY = 2.0  # on χ²: far from zero, a linearised test understates what a rate explains
_FEW_DRAWS = 128  # of the noise; they give errors good to 6%
Unit = tuple[Key, ...]
"""What is kept or dropped as one."""


@dataclass
class Pruned:
    """The outcome of the selection.

    Attributes:
        dropped: What leaves the model.
        resting: What stays a parameter but is held at zero, as the data cannot determine it, or
            shows no difference between echo and free decay.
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
        leniency = 1 if self.final else tuning.LENIENCY
        terms, groups = self._optional()
        dropped: set[Key] = set()
        resting, solution = self._resting()
        index = self.joint.index
        while True:
            z = {key: float(solution.scores[index[key]]) for key in terms if key not in dropped}
            limits = self._limits(z, solution)
            margin, common = self._group_margins(
                [g for g in groups if g[0] not in dropped], solution
            )
            margin = {(k,): z[k] / (limits.get(k) or self.thresholds(k)) for k in z} | margin
            needed = self._needed(z)
            weak = [unit for unit in margin if margin[unit] < leniency and unit[0] not in needed]
            if not weak:
                break
            dropped.update(self._without_rivals(sorted(weak, key=margin.__getitem__), solution))
            solution = self._solve(dropped | resting)
        quiet = self._quiet(solution)
        resting |= {
            (key[0], WANDERING) for key in quiet if role_of(key) is Role.VARIANCE
        } & index.keys()
        values = self._solve(dropped | resting | quiet, 0).values if quiet else solution.values
        return Pruned(dropped, resting, quiet, solution, values, limits, common)

    def _optional(self) -> tuple[list[Key], list[Unit]]:
        """The terms and the groups that may go."""
        optional = [key for key in self.joint.keys if key not in self.permanent]
        terms = [key for key in optional if kind_of(key).selection is Selection.ALONE]
        supports = sorted({key[0] for key in optional})
        groups = [g for s in supports for g in groups_on(s) if g[0] in self.joint.index]
        return terms, groups + [(k,) for k in optional if kind_of(k).selection is Selection.RARE]

    def _needed(self, terms: Collection[Key]) -> set[Key]:
        """What stays for the sake of ``terms``: their diagonal entries, and beside correlated
        dephasing the common slow noise that it must be told from."""
        index, needed = self.joint.index, {d for key in terms for d in diagonals(key)}
        for pair in (key[0] for key in terms if role_of(key) is Role.CORRELATED_DEPHASING):
            slow = [index.get(((q,), VARIANCE)) for q in pair]
            if all(j is not None and self.joint.start[j] > 0 for j in slow):
                needed.add((pair, COVARIANCE))
        return needed

    def _resting(self) -> tuple[set[Key], Solution]:
        """Of the rates that the data cannot tell apart, hold at zero those least needed.

        Slow noise goes first, then heating, then decay: a Ramsey fringe alone is explained by
        dephasing.
        """
        resting: set[Key] = set()
        # An echo's two parameters are nearly always held, so their solutions are not the last.
        echoes = any(map(tells_echo_apart, self.permanent))
        solution = self._solve(resting, _FEW_DRAWS if echoes else None)
        for role in _SIMPLEST_FIRST:
            keys = (key for key in self.permanent if role_of(key) is role)
            if vague := {key for key in keys if self._is_vague(key, solution)}:
                resting |= vague
                solution = self._solve(resting, _FEW_DRAWS if role is Role.EXCESS else None)
        complete = solution.factor.shape[1] == self.draws
        return resting, solution if complete else self._solve(resting)

    def _is_vague(self, key: Key, solution: Solution) -> bool:
        index, role = self.joint.index, role_of(key)
        j = index[key]
        if solution.undetermined[j]:
            return True
        if tells_echo_apart(key):
            kind, favour = kind_of(key), _FITTED_ALREADY if self.joint.start[j] else 1
            weak = favour * solution.scores[j] ** 2 < self.thresholds.for_group(
                1, False, kind.level
            )
            return bool(weak or solution.values[j] < kind.bounds[0])
        if role is Role.HEATING:
            decay = solution.values[index[key[0], DECAY]]
            bounded = solution.errors[j] < tuning.VAGUE_HEATING * abs(decay)
            return bool(not bounded and solution.scores[j] < self.thresholds.baseline)
        return False

    def _quiet(self, solution: Solution) -> set[Key]:
        """The slow noise that is not shown."""
        index, z, quiet = self.joint.index, {}, set()
        for key in (key for key in self.permanent if role_of(key) is Role.VARIANCE):
            j = index[key]
            z[key] = np.copysign(solution.scores[j], solution.values[j])
        bar = self.thresholds.for_slow_noise(z.values())
        for key in z:
            favour = tuning.HYSTERESIS * (self.joint.start[index[key]] > 0)
            # Wandering blurs V, but is itself evidence of it.
            moves = (j := index.get((key[0], WANDERING), -1)) >= 0 and solution.values[j] > 0
            if z[key] <= (0 if moves or key in self.wavering else bar - favour):
                quiet.add(key)
            other = (key[0], QUARTIC)
            if other in index and (key in quiet or solution.values[index[other]] < 0):
                quiet.add(other)
        return quiet

    def _group_margins(
        self, groups: list[Unit], solution: Solution
    ) -> tuple[dict[Unit, float], set[str]]:
        """Each group's significance over its bar, and the kinds that many qubits show."""
        tests = {}
        for group in groups:
            rows = [self.joint.index[key] for key in group]
            known = (1 - self.joint.precision[rows] * solution.errors[rows] ** 2).clip(min=0)
            impossible = solution.values[rows[0]] < 0 == kind_of(group[0]).bounds[0]
            tests[group] = 0.0 if impossible else solution.chi2(rows), float(known.sum())

        def ratio(group: Unit, common: Collection[str] = ()) -> float:
            (chi2, dof), kind = tests[group], kind_of(group[0])
            rare = kind.selection is Selection.RARE
            favour = _FITTED_ALREADY if rare and self.joint.start[self.joint.index[group[0]]] else 1
            return favour * chi2 / self.thresholds.for_group(dof, kind.name in common, kind.level)

        qubits = {key[0][0] for key in self.permanent}
        clear = Counter(kind_of(group[0]).name for group in groups if ratio(group) > _CLEARLY)
        common = {name for name, count in clear.items() if count >= tuning.COMMON * len(qubits)}
        return {group: float(np.sqrt(ratio(group, common))) for group in groups}, common

    def _limits(self, z: dict[Key, float], solution: Solution) -> dict[Key, float]:
        """The thresholds that depend on what has been found."""
        thresholds, index = self.thresholds, self.joint.index
        found = [key for key in z if z[key] > thresholds(key)]
        baseline = [index[key] for key in self.permanent if kind_of(key).in_generator]
        discoveries = len(found) + int(np.sum(solution.scores[baseline] > thresholds.baseline))
        found += self._found_as_families(z, solution)
        likely = [(pair, G_Z_Z) for pair in self.dephasing_pairs]
        cut = thresholds.for_dephasing((z[key] for key in likely if key in z), len(likely))
        limits = thresholds.eased(found, discoveries) | {k: min(cut, thresholds(k)) for k in likely}
        return limits | {key: 2 * thresholds(key) for key in self.squared}

    def _found_as_families(self, terms: Collection[Key], solution: Solution) -> Iterator[Key]:
        for pair in {key[0] for key in terms if len(key[0]) == 2 and role_of(key) is not Role.ZZ}:
            for family in families(pair):
                present = [key for key in family if key in terms]
                rows = [self.joint.index[key] for key in present]
                if len(rows) > 1 and solution.chi2(rows) > self.thresholds.for_family(len(family)):
                    yield from present

    def _without_rivals(self, weak: list[Unit], solution: Solution) -> Iterator[Key]:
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
