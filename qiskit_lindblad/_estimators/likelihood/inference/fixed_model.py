"""A fixed model against fresh counts, one region at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...._algebra.regions import Region
from ...._algebra.terms import Key
from ...._forward.parameters import is_noise_shape, kind_of
from ..layout import Subsystem
from ..solving.equations import ridge
from ..solving.linear import LinearisedRegion, linearise
from ..solving.matrices import Conditioned

_LEAST_LEFT = 1e-4  # of a term's information; less is rounding error
_FAINTEST = 1e-9  # keeps a term that does nothing from 0/0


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


def check(task: tuple[Subsystem, Mapping[Key, float]]) -> list[Checked]:
    """Test each region of a subsystem, given the errors of the model's parameters."""
    subsystem, errors = task
    return [_check(region, subsystem, errors) for region in linearise(subsystem, dense=True)]


def _check(region: LinearisedRegion, subsystem: Subsystem, errors: Mapping[Key, float]) -> Checked:
    """Score tests for every term of the region, and χ² for whatever they miss.

    Parameters with an error, as those of a fit have, may move within it. Pulses, readout and the
    shape of slow noise may move freely. So may the model's terms elsewhere, so that a wrong
    coupling fails its own region and not the next.
    """
    widths = {j: errors[key] for j, key in enumerate(region.keys) if key in errors}
    for j, key in enumerate(region.keys):
        if not kind_of(key).power or is_noise_shape(key) or not set(key[0]) <= set(region.region):
            widths[j] = ridge(key, subsystem.parameters, 1.0) ** -0.5
    precision = np.zeros(len(region.keys))
    precision[list(widths)] = np.array(list(widths.values())) ** -2
    state = Conditioned(region.matrix, region.residual.ravel(), list(widths), precision)
    information = state.information.clip(min=_LEAST_LEFT * state.raw + _FAINTEST)[: region.own]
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
