"""Errors and upper limits of slow noise, from those of V = σ² + ν² and K = ν⁴."""

import numpy as np
from scipy import integrate

from ...._algebra.paulis import Array
from ...._core.dynamics.averaging import coherence
from ...._core.results.row import ONE_SIDED_95

_TWO_SIDED = 1.959964
_CLEAR = 2.6  # σ; a fourth root leaves zero so steeply that a chance excursion would look certain
_MOSTLY_GAUSSIAN = 0.62  # of the width: a splitting below it makes up at most 22% of that width
_LOPSIDED = 6.0  # errors in the width's interval; two reach a splitting of 1/√3 of its upper end
_TINY = 1e-300
_ANGLES = np.linspace(0, 2 * np.pi, 128, endpoint=False)
_TIMES = np.linspace(0, 1, 129)
_REACH = np.linspace(-6, 3, 19)  # errors of K over which its scale is followed; it shrinks below


def _sizes(variance: Array, quartic: Array) -> Array:
    """Width, splitting and RMS, at the nearest V and K that are possible."""
    variance = variance.clip(min=0)
    square = np.minimum(np.sqrt(quartic.clip(min=0)), variance)
    return np.sqrt([variance - square, square, variance])


def _unbent(middle: Array, root: Array, rate: float) -> tuple[Array, Array]:
    """Values of K as the linearised fit has them, and the true ones that are as far from its best.

    Counts respond less to a small K than to a large one. That is measured on an even Ramsey scan.
    """
    error = np.linalg.norm(root[1])
    best, slope = max(middle[1], 0.0), root[0] @ root[1] / error**2
    grid = np.unique((best + error * _REACH).clip(min=0))
    speeds = []
    for quartic in grid:
        variance = max(middle[0] + slope * (quartic - best), np.sqrt(quartic))
        _, by_v, by_k = coherence(variance, quartic, _TIMES) * np.exp(-max(rate, 0) * _TIMES)
        speeds.append(np.linalg.norm(by_k - by_v * (by_v @ by_k) / (by_v @ by_v + _TINY)) + _TINY)
    length = integrate.cumulative_trapezoid(speeds, grid, initial=0)
    return best + (length - np.interp(best, grid, length)) / np.interp(best, grid, speeds), grid


def slow_figures(value: Array, centre: Array, factor: Array, rate: float) -> Array:
    """(value or error or limit, width or splitting or RMS), as angular frequencies.

    The ellipse of V and K about ``centre`` is mapped to an interval of each size. The error is
    half its length over 1.96; for a size that is not clearly above zero, 1.96 errors reach both
    that and the upper end. With V alone, the noise may be of either kind.

    If no splitting is found and its interval ends well below the width, the width is √V, which
    its error covers. σ alone is less by ν²/2√V: for any design, the error covers that for ν up to
    0.58 of the interval's end, and a ν at the very end puts σ six errors lower.

    Args:
        value: V and K in the model.
        centre: V, and K if it was fitted, before selection.
        factor: A row of noise draws for each entry of ``centre``.
        rate: 1/T2.
    """
    scales = np.linalg.norm(factor, axis=1, keepdims=True) + _TINY
    root = np.transpose(np.linalg.qr((factor / scales).T, mode="r")) * scales
    ring = root @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)])[: len(centre)]
    middle = np.append(max(centre[0], 0.0), centre[1:])
    if len(middle) > 1 and middle[1] > middle[0] ** 2:  # impossible, so start from the bound
        middle = value
    scale = _unbent(middle, root, rate) if len(middle) > 1 and scales.min() > _TINY else None

    def reach(z: float) -> Array:
        variance, *quartic = middle[:, None] + z * ring
        quartic = quartic if scale is None else [np.interp(quartic[0], *scale)]
        return np.hstack([_sizes(variance, k) for k in quartic or (0 * variance, variance**2)])

    sizes = _sizes(value[:1], value[1:])
    ends = np.hstack([reach(_TWO_SIDED), sizes])
    whole = np.maximum(np.abs(ends - sizes).max(axis=1), sizes[:, 0])
    inside = (reach(_CLEAR).min(axis=1) > 0) & [bool(sizes[1, 0]), True, True]
    error = np.where(inside, np.ptp(ends, axis=1) / 2, whole) / _TWO_SIDED
    if not sizes[1, 0] and ends[1].max() < _MOSTLY_GAUSSIAN * sizes[0, 0]:
        error[0] = max(error[2], np.ptp(ends[0]) / _LOPSIDED)
    return np.array([sizes[:, 0], error, np.maximum(reach(ONE_SIDED_95).max(axis=1), sizes[:, 0])])
