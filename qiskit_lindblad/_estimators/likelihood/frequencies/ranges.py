"""The frequencies that a set of delays can tell apart."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...._algebra.paulis import Floats

GRID_STEP = 0.5  # radians over the window: a peak is then missed by under 3%
_MOST_PHASE = 1500.0  # radians over the window; bounds the cost on grids with one tiny step
_BEYOND_NYQUIST = 1.5  # how far past half a turn for each smallest step a grid is searched
_JITTER = 0.15  # radians; an alias that stays this close at every delay is taken as exact
_PULSE_PHASE = 1.0  # radians; a smaller phase at zero delay may be the pulses', so tells no alias
_FINEST = 4  # an even grid may lack points, so steps down to this part of a gap are tried


@dataclass(frozen=True)
class Range:
    """Angular frequencies.

    Attributes:
        reach: How far to either side they are searched.
        period: The distance between aliases on an even grid, wherever it starts; else infinite.
        gap: The smallest step between delays that helps to tell frequencies apart.
        window: The longest delay.
    """

    reach: float
    period: float
    gap: float
    window: float

    @staticmethod
    def of(times: Floats) -> "Range":
        """The range for some delays, of which one at least is above zero."""
        return _range(tuple(np.unique(times).tolist()))

    @property
    def step(self) -> float:
        """The spacing of a scan."""
        return GRID_STEP / self.window

    def wrapped(self, frequency: Floats | float) -> Floats:
        """The alias nearest to zero."""
        turns = np.round(np.divide(frequency, self.period))
        return frequency - turns * (self.period if self.period < np.inf else 0.0)


@lru_cache(maxsize=256)
def _range(delays: tuple[float, ...]) -> Range:
    times = np.union1d(delays, 0.0)
    gaps, period = np.diff(times), _period(times[1:])
    gap = max(float(gaps.min()), 2 * np.pi / period)
    reach = min(_BEYOND_NYQUIST * np.pi / gap, period / 2, _MOST_PHASE / times[-1])
    return Range(float(reach), period, gap, float(times[-1]))


def _period(times: Floats) -> float:
    """The lowest frequency that has the same phase at all delays, and that phase near zero."""
    gaps = np.diff(times, prepend=0.0)
    sizes = {float(gaps.min()), float(np.quantile(gaps, 0.5, method="higher"))}
    for step in sorted((size / k for size in sizes for k in range(1, _FINEST + 1)), reverse=True):
        counts = np.round((times - times[0]) / step)
        exact = (times[-1] - times[0]) / counts[-1] if counts[-1] else step
        phases = 2 * np.pi * times / exact
        first = np.angle(np.exp(1j * phases[0]))
        even = np.abs(phases - phases[0] - 2 * np.pi * counts).max() < _JITTER
        # Two delays lie on an even grid whatever they are, so they must also agree with zero.
        allowed = _PULSE_PHASE if len(times) > 2 else _JITTER
        if even and abs(first) < allowed and times[-1] >= exact * (1 - _JITTER):
            return float(2 * np.pi / exact)
    return np.inf
