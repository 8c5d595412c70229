"""Whether each region fits, and what its residuals point at where it does not."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._algebra.terms import Key, entry_keys, key_paulis
from ...._core.base import settings
from ...._forward.parameters import Parameters
from ...assembly import FALSE_ALARM
from ...first_look import FirstLook
from ...thresholds import z_threshold
from .. import tuning
from ..problem import Problem
from .all_coefficients import Examined

_ALL_TESTED_UP_TO = 400  # qubits; beyond, only regions that misfit are tested against all qubits
_WINDOWS = (1.0, 0.3, 0.1)
_LEAST_COVARIANCE = 1 / 3  # of the information: a sum of few squares may be small by chance
_LEAST_DIRECTIONS = 12  # one qubit's terms
_SUSPECTS = 200  # the strongest dependences, among which one beyond the search space is sought
# A delay is singled out among at least so many, if its surplus of χ² is these multiples of all
# the others' and of its own expectation together.
_ENOUGH_DELAYS, _ABOVE_OTHERS, _ABOVE_EXPECTED = 5, 3, 2


@dataclass
class Outside:
    """The term beyond the search space that best explains a region's residuals."""

    z: float
    key: Key
    value: float


@dataclass
class RegionVerdict:
    """A region's misfit; ``kind`` is None if there is none."""

    region: Region
    widening: float
    kind: str | None = None
    residual: float = 0.0
    outside: Outside | None = None
    delay: int | None = None
    dispersion: float = 1.0
    erratic: Region = ()  # the qubits whose response jumps about from delay to delay


def dependence(
    scores: Array, information: Array, bloch: Array, delays: Array
) -> tuple[Array, Array]:
    """How scores correlate with the preparations of other qubits: z and the implied rate.

    Preparations have random signs, so each sum is normalised by its own squares. That holds
    whatever else the model gets wrong. Shorter windows catch partners that precess.
    """
    best, rate = np.zeros((2, scores.shape[1], bloch.shape[1]), np.float32)
    total, known, covariance = np.zeros((3, *best.shape), np.float32)
    ends = np.searchsorted(delays[: len(scores)], [-1.0, *sorted(_WINDOWS)], "right")
    for rows in map(slice, ends[:-1], ends[1:]):
        squares = np.abs(bloch[rows])
        total += scores[rows].T @ bloch[rows]
        known += information[rows].T @ squares + 1e-20
        covariance += (scores[rows] ** 2).T @ squares
        z = np.abs(total) / np.sqrt(np.maximum(covariance, known * _LEAST_COVARIANCE))
        rate = np.where(z > best, total / known, rate)
        best = np.maximum(best, z)
    return best, rate


def prepared_vectors(preps: Array) -> Array:
    """(circuits, 3 × qubits): the Bloch vectors that were prepared."""
    return settings.BLOCH[:, 1:].astype(np.float32)[preps].reshape(len(preps), -1)


class Judge:
    """Tests regions one by one. Each kind of test has one level for the whole fit."""

    def __init__(self, problem: Problem, look: FirstLook, parameters: Parameters) -> None:
        self._problem = problem
        self._level = FALSE_ALARM / len(problem.regions)
        self._bloch = prepared_vectors(problem.preps)
        self._fitted = {key[0] for key in parameters} | set(problem.space.supports)
        self._look = look

    def __call__(self, found: Examined) -> RegionVerdict:
        """Judge a region."""
        trend, dof = found.trend
        changing = dof > 0 and trend > special.chdtri(dof, self._level)
        scattered = found.excess > -special.ndtri(self._level)
        outside = None
        if changing or scattered or self._bloch.shape[1] <= 3 * _ALL_TESTED_UP_TO:
            outside = self._outside(found)
        if not (changing or scattered or outside):
            return RegionVerdict(found.region, 1.0)

        # A misfit that is smooth in the settings can hide in the fitted directions too, so the
        # errors grow with its size in one direction, not only with χ² per degree of freedom.
        chi2, expected = found.by_delay
        surplus = (chi2 - expected).clip(min=0)
        directions = max(found.remainder[1], _LEAST_DIRECTIONS)
        widening = np.sqrt(
            max(found.dispersion, trend / max(dof, 1), 1 + surplus.sum() / directions)
        )
        verdict = RegionVerdict(found.region, float(widening), "misfit", found.residual)
        verdict.dispersion = max(found.dispersion, 1.0)
        if found.residual > tuning.MISFIT_THAT_MATTERS:
            verdict.erratic = tuple(filter(self._look.erratic, found.region))
        worst = int(np.argmax(surplus))
        bar = _ABOVE_OTHERS * np.delete(surplus, worst).sum() + _ABOVE_EXPECTED * expected[worst]
        if outside:
            verdict.kind, verdict.outside = "not_local", outside
        elif len(surplus) >= _ENOUGH_DELAYS and surplus[worst] > bar:
            verdict.kind, verdict.delay = "outlying_delay", worst
        elif verdict.erratic:
            verdict.kind = "too_fast"
        elif changing:
            verdict.kind = "not_markovian"
        return verdict

    def _outside(self, found: Examined) -> Outside | None:
        scores, information = found.scores
        z, rate = dependence(scores, information, self._bloch, self._problem.delays)
        z = z.reshape(len(z), -1, 3)
        z[:, list(found.region)] = 0
        threshold = z_threshold(self._level, len(_WINDOWS) * z.size)
        for flat in np.argsort(-z, axis=None)[: min(_SUSPECTS, np.count_nonzero(z > threshold))]:
            term, q, axis = map(int, np.unravel_index(flat, z.shape))
            string = tuple(sorted((*key_paulis(found.coherent[term])[0], (q, axis + 1))))
            if (key := entry_keys((), string)[1])[0] not in self._fitted:
                return Outside(float(z[term, q, axis]), key, float(rate[term, 3 * q + axis]))
        return None
