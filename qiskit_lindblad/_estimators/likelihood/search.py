"""The search for the sparse model: passes that add, refit and drop parameters."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.regions import Region, subsets
from ..._algebra.terms import G_Z_Z, Key
from ..._core.dynamics.averaging import QUARTIC, VARIANCE
from ..._forward.parameters import (
    COHERENT,
    CONTRAST,
    OFFSET,
    PREP,
    Parameters,
    Ties,
    coefficients,
    groups_on,
    kind_of,
    value_of,
)
from ..parallel import LOGGER, Runner
from ..thresholds import Thresholds
from . import region_pass, tuning
from .inference.all_coefficients import Examined
from .layout import ByQubit, Model
from .problem import Problem
from .selection import witnesses
from .selection.propose import Rules, is_unlikely
from .selection.prune import Pruned, Pruner
from .selection.window import next_window
from .solving import steps
from .solving.equations import Equations
from .solving.joint import Joint
from .solving.linear import NOISE_DRAWS

Group = tuple[Region, ...]
_PINNED = 1e-4
_MANY = 12  # patches; with more, the first pass saves time by leaving out pulse errors
_QUICK_DRAWS = NOISE_DRAWS // 4


@dataclass
class Start:
    """Where a search begins.

    Attributes:
        parameters: The first values.
        permanent: Those that are always free, at rest.
        ties: What the tied ones stand for.
        frozen: Those that are not fitted.
        squared: Those that act in second order, so that their z score is twice their square's.
    """

    parameters: Parameters
    permanent: Parameters
    ties: Ties
    frozen: Collection[Key] = ()
    squared: Collection[Key] = ()


@dataclass
class Found:
    """The state of the search after a pass."""

    parameters: Parameters
    joint: Joint
    pruned: Pruned
    far: set[int]  # the qubits on which the step was beyond the linear range
    unsettled: dict[Key, float]  # the z score of each step that was too large to be the last
    examined: list[Examined]
    passes: int


@dataclass
class _Kept:
    """A patch's outcomes, which serve until its parameters move."""

    parameters: Parameters
    outcomes: list[region_pass.Outcome]
    examined: bool
    number: int  # of the pass that gave them


class Search:
    """Holds the parameters between passes.

    Most passes try only what is likely on transmons. Once the fit is near, one tries every term
    and examines the regions. After that only regions whose parameters move are worked on again.
    """

    def __init__(
        self,
        problem: Problem,
        start: Start,
        thresholds: Thresholds,
        runner: Runner,
        screened: bool = False,
        terms: bool = True,
    ) -> None:
        """``screened`` says that the data chose the regions, and ``terms`` that terms may join."""
        self.problem, self.parameters, self._start = problem, dict(start.parameters), start
        self._runner, self._screened = runner, screened
        self._rules = Rules(thresholds, {}, (), terms)
        self._covered = {k for key in start.permanent for k in coefficients(key, start.ties)}
        self._rejections: Counter[Key] = Counter()
        self._returns: Counter[Key] = Counter()  # how often slow noise has left zero
        self._strikes: Counter[int] = Counter()
        self._gross: dict[int, float] = {}  # the qubits that misfit grossly in the last pass
        self._kept: dict[Group, _Kept] = {}
        self._busy: set[int] = set()  # qubits with terms beyond the likely ones
        self._witnessed: list[Region] = []
        self._errors: dict[Key, float] = {}
        self._joined: dict[Key, int] = {}  # the pass after which each parameter came in
        self.passes = 0

    def grow(self, area: Collection[int], window: float) -> None:
        """Fit the qubits of ``area`` from rest, on a window that grows up to all delays."""
        inside, start = set(area), self._start
        outside = {k: v for k, v in self.parameters.items() if not inside.issuperset(k[0])}
        self.parameters = start.permanent | outside
        regions = [region for region in self.problem.regions if inside.issuperset(region)]
        self._busy |= inside
        while window < 1:
            for _ in range(tuning.PASSES_PER_WINDOW):
                self._kept.clear()
                found = self._pass(window, regions, {*outside, *start.frozen})
                if not found.far:
                    break
            errors = (e for key, e in self._errors.items() if kind_of(key) is COHERENT)
            window = next_window(self.problem, window, max(errors, default=0.0) + 1e-300)
        self._kept.clear()

    def settle(self) -> Found:
        """Fit all delays with the likely parameters only."""
        for _ in range(tuning.FINAL_PASSES):
            found = self.step()
            if not found.unsettled:
                break
        return found

    def step(self) -> Found:
        """One pass of :meth:`settle`."""
        return self._pass(1.0, self.problem.regions, self._start.frozen)

    def finish(self) -> Found:
        """Fit all delays, try every term, and examine every region."""
        regions, frozen = self.problem.regions, self._start.frozen
        found, pending = self.step(), None
        for left in reversed(range(tuning.FINAL_PASSES)):
            pairs = self._dephasing_pairs() if pending is None else pending
            pending = {pair for pair in pairs if not found.far.isdisjoint(pair)}
            self._look_closer(found, pairs - pending)
            found = self._pass(1.0, regions, frozen, found.far if left else ())
            if not found.unsettled and len(found.examined) == len(regions):
                break
        return found

    def _look_closer(self, found: Found, pairs: set[Region]) -> None:
        """Fit hints of correlated dephasing with witnesses. Pruning then decides."""
        if hints := witnesses.hints(found.joint, found.pruned.solution, pairs):
            model, problem = Model(self.parameters, self._start.ties), self.problem
            self._joined |= dict.fromkeys(hints, self.passes)
            self.parameters = dict.fromkeys(hints, 0.0) | self.parameters
            if all(len(group) == 1 for group in problem.grouping(model, problem.regions)):
                wide = [witnesses.witnessed(pair, model, problem.space.qubits) for pair, _ in hints]
                self._witnessed += [region for region in wide if len(problem.witnessing(region))]
                problem.measured.count([part for region in wide for part in subsets(region)])

    def _dephasing_pairs(self) -> set[Region]:
        """The pairs on which correlated dephasing is a likely term."""
        if self.problem.space.locality < 2 or not self._rules.terms:
            return set()
        if self._screened:  # the screen has looked at the data, so only couplings may vouch
            return {k[0] for k in self.parameters if len(k[0]) == 2 and kind_of(k) is COHERENT}
        return {s for s in self.problem.space.supports if len(s) == 2}

    def _crowded(self) -> list[Region]:
        """The qubits with so many terms that sparsity cannot fix the gauge of their pulses."""
        joint = (key for key in self.parameters if len(key[0]) > 1 and key[1] >= 0)
        terms = Counter(q for key in joint for q in key[0])
        return [(q,) for q, count in terms.items() if count > tuning.CROWDED]

    def _priors(self, window: float, free: Parameters) -> dict[Key, tuple[float, float]]:
        problem, live = self.problem, set(self.problem.space.qubits)
        # One delay cannot tell readout error from decay.
        alone = problem.groups[np.searchsorted(problem.delays, window, "right") - 1] == 0
        priors = {}
        for key, value in free.items():
            if key[1] in (OFFSET, CONTRAST) and alone:
                priors[key] = (self._start.permanent[key], _PINNED)
            elif key[1] == QUARTIC:  # it lies between 0 and V², for a Gaussian and for parity
                half = free[key[0], VARIANCE] ** 2 / 2
                priors[key] = (half, half + 1e-12)
            elif live.isdisjoint(key[0]):
                priors[key] = (0.0, 3 + abs(value))
        return priors

    def _is_current(self, kept: _Kept | None, model: Model, examining: bool) -> bool:
        """Whether a patch's equations still hold, after a linear update."""
        if kept is None or (examining and not kept.examined):
            return False
        keys = list({key: None for outcome in kept.outcomes for key in outcome.equations.keys})
        near = model.table.near({q for key in keys for q in key[0]})
        inside = {q for key in keys if key[1] == OFFSET for q in key[0]}
        new = (key for key in near if self._joined.get(key, -1) >= kept.number)
        if any(key[1] >= 0 and near[key] or not inside.isdisjoint(key[0]) for key in new):
            return False
        then, now = (np.array([value_of(p, k) for k in keys]) for p in (kept.parameters, near))
        score = np.abs(now - then) / [self._errors.get(key) or np.inf for key in keys]
        size = steps.sizes(keys, then, now - then, 1.0)
        return bool((steps.negligible(size, score) & ((size < 0.03) | (score > 0))).all())

    def _equations(self, kept: _Kept, frozen: Collection[Key]) -> Iterator[Equations]:
        """A patch's equations, moved to the present parameters and without what has gone."""
        for part in (outcome.equations for outcome in kept.outcomes):
            moved = [value_of(self.parameters, k) - value_of(kept.parameters, k) for k in part.keys]
            gradient = part.gradient - part.matrix @ moved
            fresh = kept.number == self.passes
            rows = [
                j
                for j, key in enumerate(part.keys)
                if key not in frozen
                and (key in self.parameters or (fresh and key not in kept.parameters))
            ]
            keys, matrix = [part.keys[j] for j in rows], part.matrix[np.ix_(rows, rows)]
            yield replace(
                part, keys=keys, matrix=matrix, gradient=gradient[rows], noise=part.noise[rows]
            )

    def _work(
        self,
        window: float,
        regions: list[Region],
        frozen: set[Key],
        barred: set[Key],
        unready: Collection[int] | None,
    ) -> list[_Kept]:
        """Bring every patch up to date, and examine those without ``unready`` qubits, if given."""
        model, cores = Model(self.parameters, self._start.ties), self._runner.cores
        self._witnessed = [r for r in self._witnessed if (r[:2], G_Z_Z) in self.parameters]
        groups = [*((r,) for r in self._witnessed), *self.problem.grouping(model, regions)]
        examining = {
            group: unready is not None
            and group[0] not in self._witnessed
            and all(q not in unready for region in group for q in region)
            for group in groups
        }
        stale = [g for g in groups if not self._is_current(self._kept.get(g), model, examining[g])]
        limits = ByQubit({**self._rules.limits, **dict.fromkeys(barred, np.inf)})
        errors, used = ByQubit(self._errors), []

        def task(group: Group) -> region_pass.Task:
            patch = self.problem.patch(group, model, window, max(1, cores // len(stale)))
            qubits, seen = patch.circuits.qubits, patch.circuits.observed
            used.append(patch.parameters)
            patch.rough = window < 1 or not self._gross.keys().isdisjoint(seen)
            return region_pass.Task(
                patch,
                replace(
                    self._rules,
                    limits=limits.near(seen),
                    pulses=self.passes > 1 or len(groups) < _MANY,
                ),
                frozen.intersection(patch.parameters),
                examining[group] or not self._busy.isdisjoint(seen),
                errors.near(qubits) if examining[group] else None,
            )

        label = f"Fitting delays up to {window * self.problem.unit:.3g} s (pass {self.passes})"
        results = self._runner.map(region_pass.run, map(task, stale), len(stale), label)
        for j, outcomes in enumerate(results):
            self._kept[stale[j]] = _Kept(used[j], outcomes, examining[stale[j]], self.passes)
        return [self._kept[group] for group in groups]

    def _give_up(self, kept: list[_Kept]) -> bool:
        """Take the unlikely terms off qubits whose gross misfit they have twice failed to lessen.

        What the model lacks is then reported, and not dressed up as terms. Says whether any went.
        """
        misfit = {q: x for patch in kept for o in patch.outcomes for q, x in o.misfit.items()}
        gross = {q: x for q, x in misfit.items() if x > tuning.GROSS_RESIDUAL and q in self._busy}
        self._strikes.update(
            q for q, x in gross.items() if x > tuning.PROGRESS * self._gross.get(q, np.inf)
        )
        self._gross, lost = gross, {q for q in gross if self._strikes[q] >= 2}
        self._busy -= lost
        self._rules = replace(self._rules, plain=lost.union(self._rules.plain))
        optional = self.parameters.keys() - self._start.permanent.keys() - set(self._start.frozen)
        going = {key for key in optional if is_unlikely(key, lost)}
        self.parameters = {k: value for k, value in self.parameters.items() if k not in going}
        return bool(going)

    def _pass(
        self,
        window: float,
        regions: list[Region],
        frozen: Collection[Key],
        unready: Collection[int] | None = None,
    ) -> Found:
        self.passes += 1
        crowded, frozen = self._crowded(), set(frozen)
        pulses = {key for site in crowded for group in groups_on(site) for key in group}
        perfect: Parameters = {(s, PREP): 1.0 for s in crowded if (s, PREP) in self.parameters}
        self.parameters = {k: v for k, v in self.parameters.items() if k not in pulses} | perfect
        frozen.update(perfect)
        barred = pulses | {key for key, count in self._rejections.items() if count >= 2}
        kept = self._work(window, regions, frozen, barred, unready)
        if window == 1 and self._give_up(kept):
            kept = self._work(window, regions, frozen, barred, unready)
        free = {key: value for key, value in self.parameters.items() if key not in frozen}
        parts = [part for patch in kept for part in self._equations(patch, frozen)]
        joint = Joint(free, parts, self._priors(window, free), window)
        pruned = Pruner(
            joint,
            self._rules.thresholds,
            {key: None for key in self._start.permanent if key in free},
            self._dephasing_pairs(),
            self._start.squared,
            {key for key, count in self._returns.items() if count >= 2},
            window == 1,
            _QUICK_DRAWS if unready is None else NOISE_DRAWS,
        ).run()
        self._rules = replace(self._rules, limits=pruned.limits, common=pruned.common)
        self._errors = dict(zip(joint.keys, pruned.solution.errors.tolist(), strict=True))
        before = self.parameters
        self.parameters = {key: before[key] for key in frozen if key in before}
        self.parameters |= steps.damped_step(joint, pruned, window, self._covered)
        new = [key for key in self.parameters if key not in before]
        self._joined |= dict.fromkeys(new, self.passes)
        slow = (k for k, value in self.parameters.items() if k[1] in (VARIANCE, QUARTIC) and value)
        self._returns.update(key for key in slow if not before.get(key))
        self._busy.update(q for key in new if is_unlikely(key) for q in key[0])
        step = pruned.values - joint.start
        size = steps.sizes(joint.keys, joint.start, step, window)
        score = np.abs(step) / (pruned.solution.errors + 1e-300) * (pruned.solution.errors > 0)
        # What was just set to zero has no error, so only the size of its step counts.
        calm = np.where(pruned.solution.errors > 0, steps.negligible(size, score), size < 0.02)
        unsettled = {joint.keys[j]: float(score[j]) for j in np.flatnonzero(~calm)}
        unsettled |= {key: unsettled.get(key, 0.0) for key in new}
        if window == 1:  # what keeps coming back and going is not tried again
            turbulent = {
                q for j in np.flatnonzero(size > 0.03) if score[j] > 2 for q in joint.keys[j][0]
            }
            self._rejections.update(key for key in pruned.dropped if turbulent.isdisjoint(key[0]))
        LOGGER.debug("Pass %d: %d parameters, %d unsettled", self.passes, len(free), len(unsettled))
        examined = [o.examined for patch in kept for o in patch.outcomes if o.examined is not None]
        leaps = np.flatnonzero((size > tuning.NEAR_STEP) & (score > 2))
        far = {q for j in leaps for q in joint.keys[j][0]}
        return Found(self.parameters, joint, pruned, far, unsettled, examined, self.passes)
