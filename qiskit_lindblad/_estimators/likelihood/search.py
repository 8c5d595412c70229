"""The search for the sparse model: passes that add, refit and drop parameters."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..._algebra.regions import Region, subsets
from ..._algebra.terms import G_Z_Z, Key
from ..._core.dynamics.averaging import QUARTIC, VARIANCE
from ..._forward.parameters import (
    COHERENT,
    PREP,
    Parameters,
    Role,
    Ties,
    coefficients,
    groups_on,
    is_readout,
    is_slow,
    is_term,
    kind_of,
    role_of,
)
from ..parallel import LOGGER, Runner
from ..thresholds import Thresholds
from . import region_pass, tuning
from .inference.all_coefficients import Examined
from .layout import ByQubit, Model
from .problem import Problem
from .region_pass import Kept
from .selection import screen_pairs
from .selection.propose import Rules, is_unlikely
from .selection.prune import Pruned, Pruner
from .selection.window import next_window
from .solving import steps
from .solving.joint import Joint
from .solving.linear import NOISE_DRAWS

Group = tuple[Region, ...]
_PINNED = 1e-4  # the width of a prior that holds a parameter where it is
_UNREAD_PRIOR = 3.0  # radians over the window, beyond its value: keeps a spectator's rate finite
_ANCHOR = 1.0  # radians over the window: binds only along a direction that the data leaves open
_MANY = 12  # subsystems; with more, the first pass saves time by leaving out pulse errors
_QUICK_DRAWS = NOISE_DRAWS // 4  # errors good to 5% do for all but the last passes
_TWICE = 2  # what has happened so often will go on happening, and must be stopped


@dataclass
class Start:
    """Where a search begins.

    Attributes:
        parameters: The first values.
        permanent: Those that are always free, at rest.
        ties: What the tied ones stand for.
        frozen: Those that are not fitted.
        squared: Those that act in second order, so that their z score is twice their square's.
        physical: The qubits whose rates are kept from going negative even during the search.
        anchored: Parameters that are held near their first values, which fixes a gauge.
    """

    parameters: Parameters
    permanent: Parameters
    ties: Ties
    frozen: Collection[Key] = ()
    squared: Collection[Key] = ()
    physical: Collection[int] = ()
    anchored: Collection[Key] = ()


@dataclass
class SearchState:
    """The state of the search after a pass."""

    parameters: Parameters
    joint: Joint
    pruned: Pruned
    far: set[int]  # the qubits on which the step was beyond the linear range
    unsettled: dict[Key, float]  # the z score of each step that was too large to be the last
    examined: list[Examined]
    passes: int


@dataclass
class _PassPlan:
    """What one pass works on.

    Attributes:
        window: The longest delay.
        regions: Those whose parities are fitted.
        frozen: The parameters that are not fitted.
        barred: Those that may not be proposed.
        unready: If given, the regions without these qubits are examined.
        rough: Whether the window is new, so that the fit is too far off to need exact predictions.
    """

    window: float
    regions: list[Region]
    frozen: set[Key]
    barred: set[Key]
    unready: Collection[int] | None
    rough: bool

    def examines(self, group: Group) -> bool:
        """Whether a subsystem's regions are examined."""
        return self.unready is not None and all(q not in self.unready for q in chain(*group))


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
        self._rests: Counter[Key] = Counter()  # how often each has been sent back to rest
        self._resting: set[Key] = set()
        self._strikes: Counter[int] = Counter()
        self._gross: dict[int, float] = {}  # the qubits that misfit grossly in the last pass
        self._kept: dict[Group, Kept] = {}
        self._busy: set[int] = set()  # qubits with terms beyond the likely ones
        self._conditioned: list[Region] = []
        self._errors: dict[Key, float] = {}
        self._joined: dict[Key, int] = {}  # the pass after which each parameter came in
        self._window = 1.0  # that of the last pass
        self.passes = 0

    def grow(self, area: Collection[int], window: float) -> None:
        """Fit the qubits of ``area`` from rest, on a window that grows up to all delays.

        The area follows the couplings that it finds, where those do not commute with Z.
        """
        inside = set(area)
        self.parameters = self._start.permanent | self._outside(inside)
        while window < 1:
            for _ in range(tuning.PASSES_PER_WINDOW):
                self._busy |= inside
                self._kept.clear()
                regions = [region for region in self.problem.regions if inside.issuperset(region)]
                found = self._pass(window, regions, {*self._outside(inside), *self._start.frozen})
                reached = self._reached() - inside
                inside |= reached
                if not found.far and not reached:
                    break
            errors = (e for key, e in self._errors.items() if kind_of(key) is COHERENT)
            window = next_window(self.problem, window, max(errors, default=0.0))
        self._kept.clear()

    def _outside(self, area: set[int]) -> Parameters:
        return {key: value for key, value in self.parameters.items() if not area.issuperset(key[0])}

    def _reached(self) -> set[int]:
        """The regions' qubits that border on an unlikely coupling, such as an exchange."""
        couplings = (k for k in self.parameters if len(k[0]) > 1 and kind_of(k) is COHERENT)
        ends = {q for key in couplings if is_unlikely(key) for q in key[0]}
        return {q for region in self.problem.regions if not ends.isdisjoint(region) for q in region}

    def settle(self) -> SearchState:
        """Fit all delays with the likely parameters only."""
        for _ in range(tuning.FINAL_PASSES):
            found = self.step()
            if not found.unsettled:
                break
        return found

    def step(self) -> SearchState:
        """One pass of :meth:`settle`."""
        return self._pass(1.0, self.problem.regions, self._start.frozen)

    def finish(self) -> SearchState:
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

    def _look_closer(self, found: SearchState, pairs: set[Region]) -> None:
        """Fit hints of correlated dephasing with controls. Pruning then decides."""
        if hints := screen_pairs.hints(found.joint, found.pruned.solution, pairs):
            model, problem = Model(self.parameters, self._start.ties), self.problem
            self._joined |= dict.fromkeys(hints, self.passes)
            self.parameters = dict.fromkeys(hints, 0.0) | self.parameters
            if all(len(group) == 1 for group in problem.grouping(model, problem.regions)):
                wide = [
                    screen_pairs.conditioned(pair, model, problem.space.qubits) for pair, _ in hints
                ]
                self._conditioned += [
                    region for region in wide if len(problem.conditioning(region))
                ]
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
        joint = (key for key in self.parameters if len(key[0]) > 1 and is_term(key))
        terms = Counter(q for key in joint for q in key[0])
        return [(q,) for q, count in terms.items() if count > tuning.CROWDED]

    def _priors(self, window: float, free: Parameters) -> dict[Key, tuple[float, float]]:
        problem, live = self.problem, set(self.problem.space.qubits)
        # One delay cannot tell readout error from decay.
        alone = problem.groups[np.searchsorted(problem.delays, window, "right") - 1] == 0
        priors = {key: (self._start.parameters[key], _ANCHOR) for key in self._start.anchored}
        for key, value in free.items():
            if is_readout(key) and alone:
                priors[key] = (self._start.permanent[key], _PINNED)
            elif role_of(key) is Role.QUARTIC:
                # It lies between 0 and V², for a Gaussian and for parity.
                half = free[key[0], VARIANCE] ** 2 / 2
                priors[key] = (half, half + 1e-12)
            elif live.isdisjoint(key[0]):
                priors[key] = (0.0, _UNREAD_PRIOR + abs(value))
        return priors

    def _work(self, plan: _PassPlan) -> list[Kept]:
        """Bring every subsystem up to date."""
        model = Model(self.parameters, self._start.ties)
        self._conditioned = [r for r in self._conditioned if (r[:2], G_Z_Z) in self.parameters]
        groups = [*((r,) for r in self._conditioned), *self.problem.grouping(model, plan.regions)]
        examining = {g: g[0] not in self._conditioned and plan.examines(g) for g in groups}
        stale = {g: examining[g] for g in groups if not self._is_current(g, model, examining[g])}
        rules = replace(self._rules, pulses=self.passes > 1 or len(groups) < _MANY)
        self._renew(stale, model, plan, rules)
        return [self._kept[group] for group in groups]

    def _is_current(self, group: Group, model: Model, examining: bool) -> bool:
        kept = self._kept.get(group)
        if kept is None or (examining and not kept.examined):
            return False
        return kept.holds(model, self._errors, self._joined)

    def _renew(self, stale: dict[Group, bool], model: Model, plan: _PassPlan, rules: Rules) -> None:
        """Linearise some subsystems anew. ``stale`` says of each whether it is also examined."""
        limits = ByQubit({**rules.limits, **dict.fromkeys(plan.barred, np.inf)})
        errors, used = ByQubit(self._errors), []

        def task(group: Group) -> region_pass.RegionTask:
            threads = max(1, self._runner.cores // len(stale))
            subsystem = self.problem.subsystem(group, model, plan.window, threads)
            qubits, seen = subsystem.circuits.qubits, subsystem.circuits.observed
            used.append(subsystem.parameters)
            subsystem.rough = plan.rough or not self._gross.keys().isdisjoint(seen)
            return region_pass.RegionTask(
                subsystem,
                replace(rules, limits=limits.near(seen)),
                plan.frozen.intersection(subsystem.parameters),
                stale[group] or not self._busy.isdisjoint(seen),
                errors.near(qubits) if stale[group] else None,
            )

        label = f"Fitting delays up to {plan.window * self.problem.unit:.3g} s (pass {self.passes})"
        results = self._runner.map(region_pass.run, map(task, stale), len(stale), label)
        for j, (group, outcomes) in enumerate(zip(stale, results, strict=True)):
            self._kept[group] = Kept(used[j], outcomes, stale[group], self.passes)

    def _give_up(self, kept: list[Kept]) -> bool:
        """Take the unlikely terms off qubits whose gross misfit they have twice failed to lessen.

        What the model lacks is then reported, and not dressed up as terms. Terms that the
        search started with stay. Says whether any went.
        """
        misfit = {q: x for part in kept for o in part.outcomes for q, x in o.misfit.items()}
        gross = {q: x for q, x in misfit.items() if x > tuning.GROSS_RESIDUAL and q in self._busy}
        self._strikes.update(
            q for q, x in gross.items() if x > tuning.PROGRESS * self._gross.get(q, np.inf)
        )
        self._gross, lost = gross, {q for q in gross if self._strikes[q] >= _TWICE}
        self._busy -= lost
        self._rules = replace(self._rules, plain=lost.union(self._rules.plain))
        optional = self.parameters.keys() - self._start.parameters.keys() - set(self._start.frozen)
        going = {key for key in optional if is_unlikely(key, lost)}
        self.parameters = {k: value for k, value in self.parameters.items() if k not in going}
        return bool(going)

    def _pass(
        self,
        window: float,
        regions: list[Region],
        frozen: Collection[Key],
        unready: Collection[int] | None = None,
    ) -> SearchState:
        """Propose what each region lacks, refit all together, and drop what is not needed."""
        self.passes += 1
        pulses, perfect = self._idealise_crowded()
        rejected = _repeated(self._rejections)
        rough, self._window = min(window, self._window) < 1, window
        plan = _PassPlan(window, regions, {*frozen, *perfect}, pulses | rejected, unready, rough)
        kept = self._work(plan)
        if window == 1 and self._give_up(kept):
            kept = self._work(plan)
        joint = self._joint(kept, plan)
        pruned = self._prune(joint, plan)
        new = self._advance(joint, pruned, plan)
        move = steps.Move(joint, pruned, window)
        unsettled = dict.fromkeys(new, 0.0) | move.unsettled()
        if window == 1:  # what keeps coming back and going is not tried again
            turbulent = move.qubits_beyond(steps.STILL)
            self._rejections.update(key for key in pruned.dropped if turbulent.isdisjoint(key[0]))
        LOGGER.debug(
            "Pass %d: %d parameters, %d unsettled", self.passes, len(joint.keys), len(unsettled)
        )
        examined = [o.examined for part in kept for o in part.outcomes if o.examined is not None]
        far = move.qubits_beyond(tuning.NEAR_STEP)
        return SearchState(self.parameters, joint, pruned, far, unsettled, examined, self.passes)

    def _idealise_crowded(self) -> tuple[set[Key], Parameters]:
        """Give crowded qubits perfect pulses. Returns the errors that went, and what is held."""
        crowded = self._crowded()
        pulses = {key for site in crowded for group in groups_on(site) for key in group}
        perfect: Parameters = {(s, PREP): 1.0 for s in crowded if (s, PREP) in self.parameters}
        self.parameters = {k: v for k, v in self.parameters.items() if k not in pulses} | perfect
        return pulses, perfect

    def _joint(self, kept: list[Kept], plan: _PassPlan) -> Joint:
        free = {key: value for key, value in self.parameters.items() if key not in plan.frozen}
        each = (part.equations(self.parameters, plan.frozen, self.passes) for part in kept)
        return Joint(free, list(chain(*each)), self._priors(plan.window, free), plan.window)

    def _prune(self, joint: Joint, plan: _PassPlan) -> Pruned:
        """Select, and keep the bars and errors that result for the next pass."""
        permanent = (key for key in self._start.permanent if key not in plan.frozen)
        pruned = Pruner(
            joint,
            self._rules.thresholds,
            {key: None for key in permanent if key in self.parameters},
            self._dephasing_pairs(),
            self._start.squared,
            _repeated(self._returns),
            plan.window == 1,
            _QUICK_DRAWS if plan.unready is None else NOISE_DRAWS,
        ).run()
        self._rules = replace(self._rules, limits=pruned.limits, common=pruned.common)
        self._errors = dict(zip(joint.keys, pruned.solution.errors.tolist(), strict=True))
        if plan.window == 1:  # a rate that is only determined while it rests would never settle
            self._rests.update(
                key for key in pruned.resting - self._resting if self.parameters.get(key)
            )
            self._resting = pruned.resting
            pruned = steps.with_resting(joint, pruned, _repeated(self._rests))
        return steps.without_gain(joint, pruned, self._start.physical)

    def _advance(self, joint: Joint, pruned: Pruned, plan: _PassPlan) -> list[Key]:
        """Take the step. Returns the parameters that came in."""
        before = self.parameters
        self.parameters = {key: before[key] for key in plan.frozen if key in before}
        self.parameters |= steps.damped_step(joint, pruned, plan.window, self._covered)
        new = [key for key in self.parameters if key not in before]
        self._joined |= dict.fromkeys(new, self.passes)
        unlikely = {q for key in new if is_unlikely(key) for q in key[0]}
        self._busy |= unlikely
        if plan.window < 1:
            self._put_off_slow_noise(unlikely, before)
        slow = (k for k, value in self.parameters.items() if is_slow(k) and value)
        self._returns.update(key for key in slow if not before.get(key))
        return new

    def _put_off_slow_noise(self, qubits: set[int], before: Parameters) -> None:
        """Slow noise mimics the second order of a term just found, and makes its evolution slow."""
        for site in ((q,) for q in qubits if before.get(((q,), VARIANCE)) == 0):
            self.parameters[site, VARIANCE] = 0.0
            self.parameters.pop((site, QUARTIC), None)


def _repeated(counts: Counter[Key]) -> set[Key]:
    return {key for key, count in counts.items() if count >= _TWICE}
