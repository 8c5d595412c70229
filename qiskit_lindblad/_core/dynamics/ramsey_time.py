"""T2*: the time in which a free qubit's coherence first falls to 1/e."""

import math

import numpy as np
from scipy import optimize

from ..._algebra.paulis import Array
from .averaging import coherence


def ramsey_time(rate: float, variance: float, quartic: float) -> tuple[float, Array]:
    """The first t with exp(−rate·t)·coherence(V, K, t) = 1/e, and its slopes by rate, V and K."""
    if not (speed := max(rate, 0.0) + math.sqrt(variance)):
        return math.inf, np.zeros(3)

    def kept(t: float) -> Array:
        return math.exp(-rate * t) * coherence(variance, quartic, np.array(t))

    # Each factor falls until the cosine's first zero, by when their product is below 1/e.
    latest = min(3, np.pi / 2 * speed / (quartic**0.25 or speed / 3))
    time = optimize.brentq(lambda x: kept(x / speed)[0] - 1 / math.e, 0, latest) / speed
    value, by_variance, by_quartic = kept(time)
    falling = (kept(time * 0.9999)[0] - kept(time * 1.0001)[0]) / (2e-4 * time)
    return time, np.array([-time * value, by_variance, by_quartic]) / falling
