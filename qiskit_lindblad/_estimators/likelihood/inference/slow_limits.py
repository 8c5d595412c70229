"""Errors and upper limits of slow noise, from those of V = σ² + ν² and K = ν⁴."""

import numpy as np

from ...._algebra.paulis import Array
from ...._core.results.row import ONE_SIDED_95

_TWO_SIDED = 1.959964
_CLEAR = 2.6  # σ; a fourth root leaves zero so steeply that a chance excursion would look certain
_MOSTLY_GAUSSIAN = 0.7  # the splitting's interval ends below this share of the width
_LOPSIDED = 6.0  # errors in an interval whose far end needs a splitting just below its limit
_ANGLES = np.linspace(0, 2 * np.pi, 128, endpoint=False)


def _sizes(variance: Array, quartic: Array) -> Array:
    """Width, splitting and RMS, at the nearest V and K that are possible."""
    variance = variance.clip(min=0)
    square = np.minimum(np.sqrt(quartic.clip(min=0)), variance)
    return np.sqrt([variance - square, square, variance])


def slow_figures(value: Array, centre: Array, factor: Array) -> Array:
    """(value or error or limit, width or splitting or RMS), as angular frequencies.

    The ellipse of V and K about ``centre`` is mapped to an interval of each size. The error is
    half its length over 1.96; for a size that is not clearly above zero, 1.96 errors reach both
    that and the upper end. With V alone, the noise may be of either kind.

    Where the noise is Gaussian as far as the data shows, the width includes any splitting that is
    too small to resolve. That matters only in second order, so the interval is a long, thin tail.

    Args:
        value: V and K in the model.
        centre: V, and K if it was fitted, before selection.
        factor: A row of noise draws for each entry of ``centre``.
    """
    scales = np.linalg.norm(factor, axis=1, keepdims=True) + 1e-300
    root = np.transpose(np.linalg.qr((factor / scales).T, mode="r")) * scales
    ring = root @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)])[: len(centre)]
    middle = np.append(max(centre[0], 0.0), centre[1:])[:, None]

    def reach(z: float) -> Array:
        variance, *quartic = middle + z * ring
        return np.hstack([_sizes(variance, k) for k in quartic or (0 * variance, variance**2)])

    sizes = _sizes(value[:1], value[1:])
    ends = np.hstack([reach(_TWO_SIDED), sizes])
    whole = np.maximum(np.abs(ends - sizes).max(axis=1), sizes[:, 0])
    error = np.where(reach(_CLEAR).min(axis=1) > 0, np.ptp(ends, axis=1) / 2, whole) / _TWO_SIDED
    if not sizes[1, 0] and ends[1].max() < _MOSTLY_GAUSSIAN * sizes[0, 0]:
        error[0] = max(error[2], np.ptp(ends[0]) / _LOPSIDED)
    return np.array([sizes[:, 0], error, np.maximum(reach(ONE_SIDED_95).max(axis=1), sizes[:, 0])])
