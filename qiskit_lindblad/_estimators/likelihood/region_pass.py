"""One subsystem's part of a pass: linearise, propose what is missing, and return the equations."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..._algebra.terms import Key
from .frequencies.relaxation import excess_rms
from .inference.all_coefficients import Examined, examine
from .layout import Observed, Subsystem
from .selection.propose import Proposer, Rules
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
