"""A fixed model against fresh counts, one region at a time."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.regions import Region
from ..._algebra.terms import Key
from .linear import Linearised, linearise
from .problem import Patch
from .scan import Conditioned, Equations, equations, ridge


@dataclass
class Checked:
    """A region's test statistics."""

    region: Region
    dispersion: float
    excess: float
    suspect: Key
    z: float
    shift: float
    terms: int


def spam_equations(patch: Patch) -> list[Equations]:
    """The normal equations of the readout and preparation parameters alone."""
    return [
        equations(region, [j for j, key in enumerate(region.keys) if key[1] < 0], 1.0)
        for region in linearise(patch)
    ]


def check(patch: Patch) -> list[Checked]:
    """Test each region of a patch."""
    return [_check(region, patch) for region in linearise(patch)]


def _check(region: Linearised, patch: Patch) -> Checked:
    """Score tests for every term of the region, and χ² for whatever they miss.

    Terms with an error, as those of a fit have, may move within it. The model's terms elsewhere
    may move freely, so that a wrong coupling fails its own region and not the next.
    """
    widths = {j: patch.errors[key] for j, key in enumerate(region.keys) if key in patch.errors}
    for j, key in enumerate(region.keys):
        if key[1] < 0 or not set(key[0]) <= set(region.region):
            widths[j] = ridge(key, 1.0) ** -0.5
    precision = np.zeros(len(region.keys))
    precision[list(widths)] = np.array(list(widths.values())) ** -2
    state = Conditioned(region, list(widths), precision)
    information = state.information.clip(min=1e-4 * state.raw + 1e-9)[: region.own]
    z = np.abs(state.score[: region.own]) / np.sqrt(information)
    best = int(np.argmax(z))
    return Checked(
        region.region,
        *region.dispersion(state.chi2, len(widths)),
        region.keys[best],
        float(z[best]),
        float(state.score[best] / information[best]),
        region.own,
    )
