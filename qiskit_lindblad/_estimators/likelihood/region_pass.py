"""One subsystem's part of a pass: linearise, propose what is missing, and return the equations.

Those serve again in later passes, until their parameters move.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.terms import Key
from ..._forward.parameters import Parameters, is_readout, is_term, value_of
from .frequencies.relaxation import excess_rms
from .inference.all_coefficients import Examined, examine
from .layout import Model, Observed, Subsystem
from .selection.propose import Proposer, Rules
from .solving import steps
from .solving.equations import Equations, Scatter, ridge
from .solving.linear import LinearisedRegion, linearise


@dataclass
class RegionTask:
    """A subsystem, and what to do with it.

    Attributes:
        subsystem: The regions and the parameters.
        rules: What may be proposed.
        frozen: The parameters that are not fitted.
        dense: Whether every term is tried, and not only the likely ones.
        errors: Those of the joint fit, if the regions are also to be examined.
    """

    subsystem: Subsystem
    rules: Rules
    frozen: Collection[Key]
    dense: bool
    errors: Mapping[Key, float] | None


@dataclass
class RegionResult:
    """What one region returns. ``misfit`` is each qubit's RMS residual beyond shot noise."""

    equations: Equations
    examined: Examined | None
    misfit: dict[int, float]


def run(task: RegionTask) -> list[RegionResult]:
    """Work through each region of a subsystem."""
    subsystem, rules = task.subsystem, task.rules

    def wanted(item: Observed) -> list[Key]:
        return rules.likely(item) + rules.rare(item, subsystem, task.dense)

    regions = linearise(subsystem, task.dense, wanted, task.frozen)
    return [_run(region, task) for region in regions]


def _run(region: LinearisedRegion, task: RegionTask) -> RegionResult:
    parameters, window = task.subsystem.parameters, task.subsystem.circuits.delays[-1]
    fitted = [
        j for j, key in enumerate(region.keys) if key in parameters and key not in task.frozen
    ]
    precision = np.array([ridge(key, parameters, window) for key in region.keys])
    fit, examined, dephasing = Scatter(region, fitted, precision), None, {}
    if task.errors is not None and region.item.owners:
        examined = examine(region, task.subsystem, task.errors, fit.left)
    if len(fitted) < len(region.keys):
        proposer = Proposer(region, task.subsystem, fit, precision, task.rules)
        if added := proposer.run():
            fit = Scatter(region, fitted + added, precision)
        dephasing = proposer.dephasing()
    equations = fit.equations()
    equations.dephasing = dephasing
    misfit = {}
    for q in region.item.speaks_for:
        j = region.region.index(q)
        read = region.valid[:, j]
        predicted = region.predicted[read, j]
        misfit[q] = excess_rms(predicted + region.miss[read, j], predicted, region.effective[read])
    return RegionResult(equations, examined, misfit)


@dataclass
class Kept:
    """A subsystem's outcomes.

    Attributes:
        parameters: Those about which it was linearised.
        outcomes: One for each of its regions.
        examined: Whether the regions were examined.
        number: That of the pass which gave them.
    """

    parameters: Parameters
    outcomes: list[RegionResult]
    examined: bool
    number: int

    def holds(self, model: Model, errors: Mapping[Key, float], joined: Mapping[Key, int]) -> bool:
        """Whether the equations still hold for ``model``, after a linear update.

        ``joined`` has the pass after which each parameter came in.
        """
        keys = list({key: None for outcome in self.outcomes for key in outcome.equations.keys})
        near = model.table.near({q for key in keys for q in key[0]})
        new = {key: value for key, value in near.items() if joined.get(key, -1) >= self.number}
        if _alters(new, keys):
            return False
        then, now = (np.array([value_of(p, k) for k in keys]) for p in (self.parameters, near))
        score = np.abs(now - then) / [errors.get(key) or np.inf for key in keys]
        size = steps.sizes(keys, then, now - then, 1.0)
        return bool((steps.negligible(size, score) & ((size < steps.STILL) | (score > 0))).all())

    def equations(
        self, parameters: Parameters, frozen: Collection[Key], number: int
    ) -> Iterator[Equations]:
        """The equations for pass ``number``: moved to ``parameters``, without what has gone."""
        fresh = self.number == number
        for part in (outcome.equations for outcome in self.outcomes):
            moved = [value_of(parameters, k) - value_of(self.parameters, k) for k in part.keys]
            gradient = part.gradient - part.matrix @ moved
            rows = [
                j
                for j, key in enumerate(part.keys)
                if key not in frozen
                and (key in parameters or (fresh and key not in self.parameters))
            ]
            keys, matrix = [part.keys[j] for j in rows], part.matrix[np.ix_(rows, rows)]
            yield replace(
                part, keys=keys, matrix=matrix, gradient=gradient[rows], noise=part.noise[rows]
            )


def _alters(new: Parameters, keys: Collection[Key]) -> bool:
    """Whether new parameters near a subsystem call for columns that its ``keys`` lack."""
    read = {q for key in keys if is_readout(key) for q in key[0]}
    return any(is_term(key) and value or not read.isdisjoint(key[0]) for key, value in new.items())
