"""Each region's multinomial likelihood, linearised about the current parameters.

The objective is the composite χ² of all regions R, in which a parity that several hold counts
about once, plus the priors that fix gauges:

    Σ_R Σ_circuits (m − μ(θ))ᵀ C(θ)⁻¹ (m − μ(θ)) + Σ ((θ − θ₀)/width)².

m are a circuit's measured parities on R, μ their prediction and C their multinomial covariance.
With C held during each step, the fixed point is that of the multinomial likelihood.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import Region, subsets
from ...._algebra.terms import Key
from ...._core.parities import DRAWS
from ...._forward import readout
from ...._forward.model import Forward, Request, all_terms
from ...._forward.parameters import Role, is_readout, kind_of, role_of
from .. import tuning
from ..layout import Observed, Subsystem
from .matrices import gram

BUCKETS = 64
NOISE_DRAWS = BUCKETS * DRAWS
_TRUNCATION_SLACK = 0.1  # a truncation's error is estimated generously; this share is expected
_FITTED_DOUBT = 0.1  # the relative error of the number of parameters that a damped fit really has
_SIGNS = np.array([[1.0, 1.0], [1.0, -1.0]])


class LinearisedRegion:
    """One region's Jacobian and residuals, whitened so that the noise has unit variance.

    Attributes:
        keys: The parameter of each column. The first ``own`` are the region's candidate terms.
        jacobian: (circuits, parities, keys).
        valid: (circuits, parities): those whose qubits were all read. The other rows are zero.
        echoed: (circuits, qubits): whether each qubit of the region was pulsed.
        expected: (circuits, parities): the mean square of each residual, if the model is right.
        variance: For each circuit, the variance of its χ².
        effective: Each circuit's shots, less what truncation makes useless.
    """

    jacobian: Array

    def __init__(
        self,
        item: Observed,
        subsystem: Subsystem,
        forward: Forward,
        own: list[Key],
        others: list[Key],
    ) -> None:
        self.item, self.region, self.count = item, item.region, forward.usable
        self.keys, self.own = own + others, len(own)
        rows, circuits = slice(0, self.count), subsystem.circuits
        self.delays, self.groups = circuits.delays[rows], circuits.groups[rows]
        places = [circuits.qubits.index(q) for q in self.region]
        self.preps, self.bases = circuits.preps[rows][:, places], circuits.bases[rows][:, places]
        self.echoed = np.column_stack([circuits.pulses(q)[rows] > 0 for q in self.region])
        self.truncation, self.shots = forward.truncation[rows], subsystem.shots[rows]
        self.rows = subsystem.rows[rows]
        self.valid = forward.valid(self.region)[rows]
        self.predicted = forward.predict(self.region)[rows]
        self._weigh()

    def _weigh(self) -> None:
        signs = readout.tensor([_SIGNS] * len(self.region))
        outcomes, size = signs[:, 1:], len(signs) - 1
        products = (outcomes[:, :, None] * outcomes[:, None]).reshape(len(signs), -1)

        def covariance_under(chances: Array) -> Array:
            mean = chances @ outcomes
            return (chances @ products).reshape(-1, size, size) - mean[:, :, None] * mean[:, None]

        chances = (1 + self.predicted @ outcomes.T).clip(min=1e-12)
        chances /= chances.sum(axis=1, keepdims=True)
        padded = (chances + tuning.OUTCOME_FLOOR / len(signs)) / (1 + tuning.OUTCOME_FLOOR)
        self._lower = np.linalg.cholesky(covariance_under(padded))
        inverse = _inverse_triangular(self._lower) * self.valid[:, :, None] * self.valid[:, None]
        doubt = tuning.FINEST_VARIANCE + tuning.TRUNCATION_WEIGHT * self.truncation**2
        self.effective = 1 / (1 / self.shots + doubt)
        self.whiten = inverse * np.sqrt(self.effective)[:, None, None]
        # One shot's whitened outcomes: (circuits, parities, outcomes).
        single = (inverse.reshape(-1, size) @ outcomes.T).reshape(-1, size, len(signs))
        single -= np.einsum("cpo,co->cp", single, chances)[:, :, None]
        covariance = (single * chances[:, None]) @ single.transpose(0, 2, 1)
        share, diagonal = self.effective / self.shots, np.einsum("cii->ci", covariance)
        trace, square = diagonal.sum(axis=1), np.einsum("cij,cij->c", covariance, covariance)
        fourth = np.einsum("co,co->c", chances, np.einsum("cpo,cpo->co", single, single) ** 2)
        slack = (1 - share)[:, None] * self.valid * _TRUNCATION_SLACK
        self.expected = share[:, None] * diagonal + slack
        self.variance = share**2 * (2 * square + (fourth - trace**2 - 2 * square) / self.shots)
        self.variance += slack.sum(axis=1)
        self._spare = (self.valid - share[:, None] * diagonal).clip(min=0)

    @cached_property
    def miss(self) -> Array:
        """(circuits, parities): measured less predicted; zero for a design without counts."""
        counted = self.item.counted
        measured = self.predicted if counted is None else counted.means[: self.count]
        return (measured - self.predicted) * self.valid

    @cached_property
    def residual(self) -> Array:
        """The same, whitened."""
        return np.einsum("cij,cj->ci", self.whiten, self.miss)

    def plain(self, whitened: Array) -> Array:
        """Undo the whitening of (circuits, parities, columns)."""
        return self._lower @ whitened / np.sqrt(self.effective)[:, None, None]

    @cached_property
    def noise(self) -> Array:
        """(circuits, parities, draws): the shots' own noise, shared with other regions.

        What the floor and truncation add to the variance is made up with random signs.
        """
        counted, spare = self.item.counted, self._spare
        if counted is None:
            noise, spare = np.zeros((*spare.shape, DRAWS), np.float32), self.valid * 1.0
        else:
            mean = self.predicted[:, :, None].clip(-1, 1).astype(np.float32)
            centred = counted.signed[: self.count] - mean * counted.total[: self.count]
            noise = self.whiten.astype(np.float32) @ centred
        rng = np.random.default_rng([len(self.region), *self.region])
        signs = rng.integers(2, size=(*spare.shape, 2), dtype=np.int8) * 2 - 1
        noise[:, :, :2] += np.sqrt(spare / 2).astype(np.float32)[:, :, None] * signs
        return noise

    @property
    def matrix(self) -> Array:
        """The Jacobian with one row for each parity of each circuit."""
        return self.jacobian.reshape(-1, len(self.keys))

    @cached_property
    def information(self) -> Array:
        """The Gram matrix of all columns."""
        return gram(self.matrix)

    def once_weights(self) -> Array:
        """Weights under which a parity that several regions hold counts about once.

        Whitening runs from small subsets to large, so the rows of each size carry only what
        the smaller ones did not.
        """
        sizes = np.array([len(part) for part in subsets(self.region)]) - 1
        return (np.bincount(sizes) / np.bincount(sizes, self.item.sharing))[sizes]

    def dispersion(self, chi2: float, fitted: float) -> tuple[float, float]:
        """χ² over its expectation once ``fitted`` parameters are fitted, and the excess in σ."""
        rows = int(self.valid.sum())
        if fitted > tuning.MOST_FITTED * rows or not rows:
            return 1.0, 0.0
        expected = self.expected.sum() * (1 - fitted / rows)
        return chi2 / expected, excess(
            chi2, expected, self.variance.sum() + 2 * fitted + (_FITTED_DOUBT * fitted) ** 2
        )


def excess(chi2: float, expected: float, variance: float) -> float:
    """How far χ² is too high, in σ. Wilson and Hilferty's cube root makes that Gaussian."""
    scale = np.sqrt(variance) / expected / 3
    return float((np.cbrt(chi2 / expected) - 1 + scale**2) / scale)


def sketch(jacobian: Array, noise: Array, rows: Array) -> Array:
    """(columns, NOISE_DRAWS): draws of the score's noise, whose squares sum to its variance.

    A circuit's place in ``rows`` decides which draws it joins, alike in all regions.
    """
    columns, buckets = jacobian.shape[2], rows % BUCKETS
    result, whole = np.zeros((columns, BUCKETS, DRAWS), np.float32), rows[-1] == len(rows) - 1
    for bucket in np.unique(buckets):
        own = slice(bucket, None, BUCKETS) if whole else buckets == bucket
        result[:, bucket] = jacobian[own].reshape(-1, columns).T @ noise[own].reshape(-1, DRAWS)
    return result.reshape(columns, NOISE_DRAWS)


def _inverse_triangular(lower: Array) -> Array:
    """The inverses of many small lower-triangular matrices."""
    entries = np.ascontiguousarray(lower.transpose(1, 2, 0))
    inverse = np.zeros_like(entries)
    for j in range(len(entries)):
        inverse[j, :j] = -(entries[j, :j, None] * inverse[:j, :j]).sum(axis=0)
        inverse[j, j] = 1
        inverse[j, : j + 1] /= entries[j, j]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def linearise(
    subsystem: Subsystem,
    dense: bool,
    likely: Callable[[Observed], Sequence[Key]] = lambda item: (),
    frozen: Collection[Key] = (),
) -> list[LinearisedRegion]:
    """Linearise every region of a subsystem.

    Args:
        subsystem: The regions and the parameters.
        dense: Whether all of a region's candidate terms get a column.
        likely: The absent parameters of a region that get one in any case.
        frozen: Parameters that get none.
    """
    wanted = [_wanted(item, likely(item), dense) for item in subsystem.observed]
    forward = Forward(
        subsystem.parameters,
        subsystem.ties,
        subsystem.circuits,
        [item.region for item in subsystem.observed],
        {key for columns in wanted for key in columns.absent},
        any(columns.whole for columns in wanted),
        subsystem.threads,
        subsystem.rough,
    )
    free = [key for key in subsystem.parameters if key not in frozen]
    relevant, found, requests = forward.relevant(free), [], []
    for item, (own, more, whole) in zip(subsystem.observed, wanted, strict=True):
        listed = set(own)
        others = [key for key in relevant if key not in listed]
        others += _readout_keys(free, item.region, subsystem.circuits.core)
        others += [key for key in more if key not in subsystem.parameters]
        found.append(region := LinearisedRegion(item, subsystem, forward, own, others))
        requests.append(
            Request(item.region, others if whole else region.keys, whole, region.whiten)
        )
    for region, jacobian in zip(found, forward.jacobians(requests), strict=True):
        region.jacobian = jacobian
    return found


class _Wanted(NamedTuple):
    """The columns that a region gets, whether or not the model has them."""

    terms: list[Key]
    others: list[Key]
    whole: bool  # whether the terms are all that the region has

    @property
    def absent(self) -> list[Key]:
        """Those that the forward model must be told of."""
        return self.others if self.whole else self.terms + self.others


def _wanted(item: Observed, likely: Sequence[Key], dense: bool) -> _Wanted:
    terms = [key for key in likely if kind_of(key).in_generator]
    if dense:
        terms = all_terms(item.region) if item.candidates is None else item.candidates
    others = [key for key in likely if not kind_of(key).in_generator]
    return _Wanted(terms, others, dense and item.candidates is None)


def _readout_keys(free: list[Key], region: Region, core: int) -> list[Key]:
    """Each qubit's own readout, then the crosstalk within the first ``core`` qubits."""
    inside = set(region[:core])
    own = [key for key in free if is_readout(key) and key[0][0] in region]
    return own + [k for k in free if role_of(k) is Role.CROSSTALK and inside.issuperset(k[0])]
