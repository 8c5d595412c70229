"""A window of delays that grows, for dynamics that the search for frequencies does not cover.

A fit at a short delay is nearly linear, and fixes each rate well enough to stay on the right
branch at a few times that delay.
"""

from collections.abc import Collection

import numpy as np

from ...first_look import USUAL_RESPONSE, FirstLook
from .. import tuning
from ..layout import Layout


def first_window(layout: Layout, look: FirstLook, qubits: Collection[int]) -> float:
    """The longest delay over which none of ``qubits`` has turned far, and at most half of all."""
    retention = look.stillness[:, sorted(qubits)]
    calm = (retention > tuning.LINEAR_RETENTION * retention[0].clip(min=USUAL_RESPONSE)).all(axis=1)
    count = int(np.argmin(np.append(calm, False)))
    return _delay_after(layout, 0, min(look.times[count - 1] / layout.unit if count else 0, 0.5))


def next_window(layout: Layout, window: float, error: float) -> float:
    """The window that follows one in which every frequency is known to ``error``."""
    least, most = (factor * window for factor in tuning.WINDOW_GROWTH)
    safe = tuning.SAFE_PHASE / error if error else most
    return _delay_after(layout, window, float(np.clip(safe, least, most)))


def _delay_after(layout: Layout, window: float, wanted: float) -> float:
    """The longest delay up to ``wanted``, but at least the next after ``window``."""
    ends = layout.delays[np.append(np.diff(layout.groups) > 0, True)]
    later = ends[ends > window]
    return float(later[max(0, np.searchsorted(later, wanted * (1 + 1e-9), "right") - 1)])
