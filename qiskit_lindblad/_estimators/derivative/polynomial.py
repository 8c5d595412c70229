"""Polynomial regression in time for many traces at once, and the derivative at zero."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ..._algebra.paulis import Array

MAX_DEGREE = 7  # a slope's noise grows as the square of the degree
_CLEAR_TOGETHER, _CLEAR_ALONE = 4.0, 5.0  # z scores of a degree: over all traces, and in any one
_CLEAR_TRACE = 4.0  # the z score from which a trace's slope says how fast the dynamics is
_BIAS = 0.5  # σ; a degree that is expected to be larger is kept
_REWEIGHTINGS, _REFINEMENTS, _MINIMAX_STEPS = 60, 3, 20  # each about twice what settles its fit
_FEWEST_DELAYS, _ROBUST_DEGREE = 6, 4  # with fewer delays or a higher degree, an outlier is fitted
_TYPICAL = 0.7  # an ℓ₁ fit passes through some points, so the typical miss lies above the median
# A corrupted value misses by more than these multiples of its error and of the typical miss, and
# by more than this much of an expectation value.
_WILD_Z, _WILD_RATIO, _WILD_SIZE = 7.0, 10.0, 0.03


@dataclass
class Regression:
    """A fit of each trace. Times are in units of the longest."""

    degree: int
    slope: Array
    slope_error: Array  # from the weights alone
    intercept: Array
    intercept_error: Array
    influence: Array  # (traces, times): the slope is the sum of influence times value
    fitted: Array
    leverage: Array
    remainder: Array  # what the last degree changed in the slope, if a higher one was wanted
    determined: Array


def regress(
    times: Array, values: Array, weight: Array, degree: int | None = None, least: int = 1
) -> Regression:
    """Weighted least squares, in polynomials that are orthonormal for each trace's weights.

    Without a ``degree`` the data chooses one, of at least ``least``.
    """
    top = min(MAX_DEGREE, max(1, len(times) - 2)) if degree is None else degree
    points = np.count_nonzero(weight, axis=1)
    shape = (top + 1, len(values))
    basis, at_zero, slope_at_zero = np.zeros((*shape, len(times))), np.zeros(shape), np.zeros(shape)
    for d in range(top + 1):
        new, value, slope = np.ones_like(values), np.ones(len(values)), np.zeros(len(values))
        if d:  # times the variable, which is zero at t = 0
            new, value, slope = times * basis[d - 1], 0 * value, at_zero[d - 1].copy()
        for j in range(max(0, d - 2), d):
            overlap = (weight * new * basis[j]).sum(axis=1)
            new -= overlap[:, None] * basis[j]
            value -= overlap * at_zero[j]
            slope -= overlap * slope_at_zero[j]
        scale = (points > d) / np.sqrt((weight * new**2).sum(axis=1) + 1e-300)
        basis[d], at_zero[d], slope_at_zero[d] = new * scale[:, None], value * scale, slope * scale
    scores = (basis * (weight * values)).sum(axis=2)

    wanted = top
    if degree is None:
        left = values - np.einsum("de,det->et", scores, basis)
        dof = (points - top - 1).clip(min=0).sum()
        dispersion = max(1.0, (weight * left**2).sum() / dof) if dof else 1.0
        wanted = max(
            least, _choose_degree(scores / np.sqrt(dispersion), scores * slope_at_zero, points)
        )
    used = slice(0, min(wanted, top) + 1)
    influence = weight * np.einsum("de,det->et", slope_at_zero[used], basis[used])
    return Regression(
        degree=min(wanted, top),
        slope=(scores[used] * slope_at_zero[used]).sum(axis=0),
        slope_error=np.linalg.norm(slope_at_zero[used], axis=0),
        intercept=(scores[used] * at_zero[used]).sum(axis=0),
        intercept_error=np.linalg.norm(at_zero[used], axis=0),
        influence=influence,
        fitted=np.einsum("de,det->et", scores[used], basis[used]),
        leverage=weight * (basis[used] ** 2).sum(axis=0),
        remainder=scores[top] * slope_at_zero[top] * (wanted > top),
        determined=points >= 2,
    )


def _choose_degree(scores: Array, increments: Array, points: Array) -> int:
    """The highest significant degree, plus those whose omission would still bias the slope.

    For dynamics at rate ω, coefficient d + 1 is about ωT/(4(d + 1)) times coefficient d.
    """
    degree = 1
    for d in range(2, len(scores)):
        count = np.count_nonzero(points > d)
        pooled = (scores[d] @ scores[d] - count) / np.sqrt(2 * count + 1)
        if d <= degree + 2 and (pooled > _CLEAR_TOGETHER or np.abs(scores[d]).max() > _CLEAR_ALONE):
            degree = d
    clear = np.abs(scores[1 : degree + 1]).max(axis=0) > _CLEAR_TRACE
    rate = np.abs(increments[: degree + 1].sum(axis=0)[clear]).max(initial=0)
    expected = np.abs(scores[degree]).max()
    while degree < len(scores) and (expected := expected * rate / (4 * (degree + 1))) > _BIAS:
        degree += 1
    return degree


def robust_fit(times: Array, values: Array, degree: int) -> Array:
    """The regression of Kane, Karmalkar and Price, which tolerates wild values.

    An ℓ₁ fit, weighted by the length of time that each point stands for, is refined by ℓ∞ fits
    to the median residual in each interval of a Chebyshev partition. The refinement runs when
    the intervals can hold three points each.
    """
    x = 2 * times / times[-1] - 1
    basis = chebyshev.chebvander(x, degree)
    lengths = np.diff(np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]))

    def least_squares(design: Array, target: Array, weight: Array) -> Array:
        gram = np.einsum("et,ti,tj->eij", weight, design, design) + 1e-14 * np.eye(degree + 1)
        return np.linalg.solve(gram, ((weight * target) @ design)[:, :, None])[:, :, 0]

    residual = np.ones_like(values)
    for _ in range(_REWEIGHTINGS):
        weight = lengths / np.abs(residual).clip(min=1e-7)
        residual = values - least_squares(basis, values, weight) @ basis.T
    intervals = np.array_split(np.arange(len(x)), max(1, len(x) // 3))
    if len(intervals) > degree + 1:
        centres = chebyshev.chebvander([np.median(x[j]) for j in intervals], degree)
        for _ in range(_REFINEMENTS):
            medians = np.column_stack([np.median(residual[:, j], axis=1) for j in intervals])
            weight = np.ones_like(medians)
            for _ in range(_MINIMAX_STEPS):  # Lawson's iteration for the minimax fit
                update = least_squares(centres, medians, weight)
                weight = weight * np.abs(medians - update @ centres.T) + 1e-12
                weight /= weight.max(axis=1, keepdims=True)
            residual -= update @ basis.T
    return values - residual


def outlying_delays(times: Array, values: Array, errors: Array) -> list[int]:
    """The delays at which some trace lies far from its robust fit, and far from its noise."""
    if len(times) < _FEWEST_DELAYS:
        return []
    degree = min(_ROBUST_DEGREE, len(times) // 2 - 2)
    miss = np.abs(values - robust_fit(times, values, degree))
    typical = np.quantile(miss, _TYPICAL, axis=1, keepdims=True)
    wild = (miss > _WILD_Z * errors) & (miss > _WILD_RATIO * typical) & (miss > _WILD_SIZE)
    rest = ~wild.any(axis=0)
    if not 0 < np.count_nonzero(~rest) <= len(times) // 3:
        return []
    # A smooth trace that needs a higher degree is not corrupted: there the next degrees, fitted
    # to the other delays, move towards the suspect one.
    x = 2 * times / times[-1] - 1
    top = min(degree + 2, int(rest.sum()) - 1)
    low, high = (
        chebyshev.chebval(x, chebyshev.chebfit(x[rest], values[:, rest].T, d))
        for d in (degree, top)
    )
    return np.flatnonzero(
        (wild & (np.abs(values - high) > 2 * np.abs(high - low))).any(axis=0)
    ).tolist()
