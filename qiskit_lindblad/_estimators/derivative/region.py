"""One region's step of Algorithms 1 and 2: invert, subtract, threshold, pass down.

Arrays of chi have a last axis: the value, the polynomial's bias, then independent draws of the
noise. Every step is linear, so errors and their correlations follow along.
"""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, positions, subsets
from ..._algebra.terms import BASELINE, diagonals
from ..._forward import readout
from ..thresholds import Thresholds
from .polynomial import Regression, regress

DRAWS = 256  # of the noise; errors are then good to 4%
_FLOOR = 0.8  # of the error that the weights imply
_MOST_LEVERAGE = 0.75  # beyond it, a residual is too small to be scaled back up
_CLEAR_SLOPE = 3.0  # z score, from which a slope's higher orders are worked out
_SETTLED_SHARE, _SETTLED_Z = 0.1, 5.0  # of the largest slope and in σ: what a last degree may add


@dataclass
class Design:
    """What all regions share about the circuits."""

    delay: Array  # each circuit's index into `times`
    times: Array
    shots: Array
    coverage: Array  # for each delay, the share of all the device's settings that were run


class Shadows:
    """Process shadows: the change since t = 0 of every entry Tr(A·exp(tL)(B))/2ⁿ on a region.

    A circuit speaks for the entries whose strings match its bases and preparations. Its ideal
    value at t = 0 is subtracted, and each entry is divided by the number of circuits that did
    match, not by the expected share 3⁻ʷ. Both keep the choice of settings out of the estimate.
    """

    def __init__(self, design: Design, preps: Array, bases: Array, parities: Array) -> None:
        """``parities`` has a column for each non-empty subset of the region."""
        size = preps.shape[1]
        self.design, self.shape = design, (16**size, len(design.times))
        measured, prepared = readout.strings(bases)[:, 1:], readout.strings(preps // 2)
        self.signs = (1 - 2 * ((preps & 1) @ readout.membership(size) & 1))[:, None, :]
        change = parities - self.signs[:, 0, 1:] * (measured == prepared[:, 1:])
        self.samples = change[:, :, None] * self.signs
        self.entry = (measured[:, :, None] << (2 * size)) | prepared[:, None, :]
        self.cell = self.entry * len(design.times) + design.delay[:, None, None]
        self.count = self._sum(1.0)
        self.mean = self._sum(self.samples) / self.count.clip(min=1)

        shots = design.shots[:, None]
        noise = ((1 - parities**2).clip(min=0) + 1 / shots) / shots
        own = self._sum(noise[:, :, None]).sum(axis=1) / self.count.sum(axis=1).clip(min=1)
        circuits = np.bincount(design.delay)
        # The choice of settings scatters each measured string by its own share of one curve.
        excess = change**2 - noise
        curve = (np.bincount(design.delay, excess.mean(axis=1)) / circuits).clip(min=1e-30)
        along = np.broadcast_to(curve[design.delay, None], excess.shape)
        found, typical = (
            np.bincount(measured.ravel(), x.ravel(), 4**size) for x in (excess, along)
        )
        share = np.repeat((found / (typical + 1e-30)).clip(min=0.1), 4**size)
        scatter = share[:, None] * (1 - design.coverage) * curve
        effort = np.bincount(design.delay, 1 / design.shots) / circuits / np.mean(1 / design.shots)
        self.weight = self.count / (own[:, None] * effort + scatter + 1e-30)
        """The inverse variance of each mean."""

    def _sum(self, values: Array | float) -> Array:
        weights = np.broadcast_to(values, self.cell.shape).ravel()
        return np.bincount(self.cell.ravel(), weights, np.prod(self.shape)).reshape(self.shape)

    def median_of_means(self, batch: Array, batches: int) -> Array:
        """The median, over batches of circuits, of each entry's mean."""
        inside = [(batch == j)[:, None, None] for j in range(batches)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = [self._sum(self.samples * mask) / self._sum(mask) for mask in inside]
            return np.nan_to_num(np.nanmedian(means, axis=0))


@dataclass
class RegionOptions:
    """The choices that all regions share. Rates are in units of the inverse window."""

    design: Design
    bucket: Array  # the draw that each circuit's residual feeds
    thresholds: Thresholds
    locality: int
    degree: int | None
    threshold: float | None
    margin: float | None
    batches: int | None


@dataclass
class RegionInput:
    """One region's data, and what larger regions have passed down to it."""

    region: Region
    preps: Array
    bases: Array
    parities: Array
    shot_noise: Array | None
    spam: Array
    registers: Array | None  # the diagonal extensions: all of them, and the accepted ones
    needed: set[int]
    least_degree: int  # what larger regions with a term needed; their curvature shows here too
    supplied: set[int] | None


@dataclass
class Inverted:
    """One region's coefficients."""

    region: Region
    codes: Array
    values: Array
    errors: Array
    accepted: dict[int, Array]
    baseline: dict[int, Array]
    guard_band: dict[int, float]
    degree: int
    settled: bool


@dataclass
class RegionResults:
    """The results of several regions, with what they pass down added up."""

    regions: list[Inverted] = field(default_factory=list)
    registers: dict[Region, Array] = field(default_factory=dict)


def invert_regions(task: tuple[RegionOptions, list[RegionInput]]) -> RegionResults:
    """Process regions of one size."""
    options, inputs = task
    batch = RegionResults()
    for item in inputs:
        batch.regions.append(_invert(options, item, batch.registers))
    return batch


def _slopes(options: RegionOptions, item: RegionInput) -> tuple[Array, Regression]:
    """The generator's transfer matrix with its noise, flattened."""
    design = options.design
    undo = np.linalg.inv(readout.tensor([readout.mixing(*row) for row in item.spam]))[1:]
    shadows = Shadows(design, item.preps, item.bases, undo[:, 0] + item.parities @ undo[:, 1:].T)
    means, inflation = shadows.mean, 1.0
    if options.batches:
        means = shadows.median_of_means(options.bucket % options.batches, options.batches)
        inflation = np.sqrt(np.pi / 2)
    fit = regress(
        design.times, means, shadows.weight / inflation**2, options.degree, item.least_degree
    )

    count = shadows.count.clip(min=1)
    pull = (inflation * fit.influence / count).ravel()[shadows.cell]
    leverage = fit.leverage / count
    # Elsewhere the fit absorbs the residual, and the raw change stands in.
    loose = leverage < _MOST_LEVERAGE
    scale = np.where(loose, 1 / np.sqrt(1 - leverage * loose), 1).ravel()[shadows.cell]
    residual = (shadows.samples - (fit.fitted * loose).ravel()[shadows.cell]) * scale
    # Scatter among circuits includes the choice of settings, which stops being noise as the
    # design becomes complete. Shot noise stays.
    coverage = design.coverage[design.delay, None, None]
    first = shadows.entry * DRAWS
    bucket = options.bucket[:, None, None]
    size = len(means) * DRAWS
    noise = np.bincount(
        (first + bucket).ravel(), (pull * residual * np.sqrt(1 - coverage)).ravel(), size
    )
    if item.shot_noise is not None:
        shot = undo[:, 1:] @ item.shot_noise
        pull = pull * shadows.signs * np.sqrt(coverage)
        for j in range(shot.shape[2]):
            target = first + (bucket + 1 + 15 * j) % DRAWS
            noise += np.bincount(target.ravel(), (pull * shot[:, :, j : j + 1]).ravel(), size)
    result = np.empty((len(means), 2 + DRAWS), np.float32)
    result[:, 0], result[:, 2:] = fit.slope, noise.reshape(-1, DRAWS)
    # A series that was cut short goes on by about this ratio, and may do so through outside terms.
    beyond = fit.remainder * min(1.0, 2 * np.abs(fit.slope).max() / (fit.degree + 1))
    known = _next_order(fit, design.times)
    result[:, 1] = np.where(np.abs(beyond) > np.abs(known), beyond, known)
    return result, fit


def _next_order(fit: Regression, times: Array) -> Array:
    """What the two Taylor terms beyond the polynomial add to the slopes.

    A coupling's curvature would otherwise read as a significant dephasing.
    """
    side = math.isqrt(len(fit.slope))
    clear = (fit.slope * (np.abs(fit.slope) > _CLEAR_SLOPE * fit.slope_error)).reshape(side, side)
    powers = (fit.degree + 1, fit.degree + 2)
    terms = [np.linalg.matrix_power(clear, p).ravel() / math.factorial(p) for p in powers]
    return terms[0] * (fit.influence @ times ** powers[0]) + terms[1] * (
        fit.influence @ times ** powers[1]
    )


def _thresholded(
    options: RegionOptions, chi: Array, errors: Array, codes: Array, size: int
) -> tuple[Array, Array]:
    """Whether each of ``codes`` is above its threshold, and whether it is in the guard band."""
    threshold: Array | float
    if options.threshold is None:
        magnitude = np.abs(chi[codes, 0])
        threshold, margin = options.thresholds.table(size, codes) * errors[codes], errors[codes]
    else:
        row, column = paulis.split(codes, size)
        mirror = chi[paulis.join(column, row, size), 0] * (row != column)
        magnitude = np.hypot(chi[codes, 0], mirror)
        threshold, margin = options.threshold, 2 * errors[codes]
    width = margin if options.margin is None else options.margin
    return magnitude > threshold, np.abs(magnitude - threshold) <= width


def _invert(options: RegionOptions, item: RegionInput, below: dict[Region, Array]) -> Inverted:
    region, size = item.region, len(item.region)
    side = 4**size
    slopes, fit = _slopes(options, item)
    marginal = paulis.chi_from_ptm(slopes.reshape(side, side, -1), size).reshape(side**2, -1)
    codes = paulis.exact_codes(size, size > options.locality)
    full = sparse = marginal
    if item.registers is not None:
        full, sparse = marginal - item.registers.reshape(2, side**2, -1)
    # An entry that few circuits speak for can scatter little by luck, so the weights set a floor.
    floor = (
        _FLOOR
        * np.sqrt(paulis.chi_variance(fit.slope_error.reshape(side, side) ** 2, size)).ravel()
    )
    errors = np.maximum(_errors(sparse), floor)

    missing = np.flatnonzero(~fit.determined[side:]) + side
    blind = np.isin(
        np.bitwise_xor(*paulis.split(codes, size)), np.bitwise_xor(*paulis.split(missing, size))
    )
    above, near = _thresholded(options, sparse, errors, codes, size)
    chosen, near = set(codes[above & ~blind].tolist()), codes[near & ~blind]
    if item.supplied is not None:
        chosen, near, full = item.supplied & set(codes.tolist()), near[:0], sparse
    chosen |= item.needed
    chosen |= {c for code in chosen for s, c in diagonals((region, code)) if s == region}
    if item.supplied is not None:
        listed = np.isin(codes, list(chosen))
        codes, blind = codes[listed], blind[listed]

    if size > 1:
        passed = np.zeros((2, *marginal.shape), np.float32)
        passed[0, codes], passed[1, list(chosen)] = full[codes], sparse[list(chosen)]
        passed[:, codes, 1] = -marginal[codes, 1]  # the same curvature biases the subsets
        for part in subsets(region, size - 1):
            keep = positions(part, region)
            traces = [paulis.partial_trace(x.reshape(side, side, -1), size, keep) for x in passed]
            below[part] = below.get(part, 0) + np.array(traces)

    total = np.maximum(_errors(full), floor)
    seen = set(codes[~blind].tolist())

    def with_noise(code: int) -> Array:
        row = sparse[code].copy()
        row[2:] *= errors[code] / _errors(sparse[[code]])[0]
        return row

    allowed = _SETTLED_SHARE * np.abs(fit.slope).max() + _SETTLED_Z * np.median(
        fit.slope_error[side:]
    )
    return Inverted(
        region,
        codes,
        full[codes, 0].astype(float),
        np.where(blind, np.inf, total[codes]),
        {code: with_noise(code) for code in sorted(chosen)},
        {code: with_noise(code) for code in BASELINE if size == 1 and code in seen},
        {code: float(sparse[code, 0]) for code in near.tolist()},
        fit.degree,
        settled=bool(np.abs(fit.remainder).max() < allowed),
    )


def _errors(chi: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", chi[:, 1:], chi[:, 1:])).astype(float) + 1e-12
