"""Between the fit's G[Z,Z] and the model's, which is the one that gives a Hahn echo's 1/e time.

They differ only under noise that moves during a shot, since the echo is then no exponential.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...._algebra.terms import G_ZZ, Key
from ...._core.dynamics.averaging import ramsey_time
from ...._forward.frequency_noise import FrequencyNoise
from ...._forward.idling.idle_model import IdleModel
from ...._forward.parameters import DECAY, HEATING, Role, role_of

_STEP = 1e-4  # relative, of a finite difference in time


@dataclass
class EchoTime:
    """How one qubit's reported times follow from its fitted parameters.

    Attributes:
        shift: What its G[Z,Z] gains.
        slopes: The derivatives of that.
        variance: The change of V that would make up for what T2* lacks of the noise's shape.
    """

    shift: float
    slopes: dict[Key, float]
    variance: float


def echo_time(parameters: Mapping[Key, float], qubit: int) -> EchoTime:
    """With N the noise's factor on the echo, 1/T2 = R − ln N(T2)/T2 for the fitted rate R."""
    model, site = IdleModel(parameters), (qubit,)
    noise, rate = model.noise(qubit), model.fading(qubit)
    time = noise.lifetime(rate, 1)
    if time == math.inf:
        return EchoTime(0.0, {}, _lacking(noise, rate, rate))
    kept, later = noise.kept(time * np.array([1, 1 + _STEP]), 1)
    steepness = rate - math.log(abs(later / kept)) / (_STEP * time)
    by_log = -1 / (2 * time**2 * steepness)
    slopes = {
        key: by_log * float((noise.slope(key, np.array([time]), 1)[0] / kept).real)
        for key in noise.keys(qubit)
        if noise.moves or role_of(key) is Role.WANDERING
    }
    by_rate = -by_log * time - 1 / 2
    slopes |= {(site, G_ZZ): 2 * by_rate, (site, DECAY): by_rate / 2, (site, HEATING): by_rate / 2}
    return EchoTime((1 / time - rate) / 2, slopes, _lacking(noise, rate, 1 / time))


def _lacking(noise: FrequencyNoise, fitted: float, reported: float) -> float:
    if noise.simple:
        return 0.0
    time, slopes = ramsey_time(reported, noise.variance, noise.quartic)
    true = noise.lifetime(fitted, 0)
    return (true - time) / slopes[1] if max(true, time) < math.inf else 0.0


def fitted_dephasing(parameters: Mapping[Key, float], qubit: int) -> float:
    """The inverse: the G[Z,Z] that the forward model takes, from a model's."""
    model = IdleModel(parameters)
    noise, rate = model.noise(qubit), model.fading(qubit)
    own = parameters.get(((qubit,), G_ZZ), 0.0)
    if not noise.moves or rate <= 0:
        return own
    return own + rate * math.log(abs(noise.kept(np.array([1 / rate]), 1)[0])) / 2
