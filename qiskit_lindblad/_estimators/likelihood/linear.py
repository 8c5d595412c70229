"""Each region's multinomial likelihood, linearised about the current parameters."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import subsets
from ..._algebra.terms import Key
from ..._core.parities import DRAWS
from ..._forward import readout
from .problem import CONTRAST, IDEAL, OFFSET, Observed, Patch
from .response import Response

BUCKETS = 64
NOISE_DRAWS = BUCKETS * DRAWS
_FLOOR = 0.008  # spread over the outcomes, so that none has infinite weight
_FINEST = 1e-10  # the variance below which arithmetic, not counting, limits a parity
_TRUNCATION_WEIGHT = 100
_SIGNS = np.array([[1.0, 1.0], [1.0, -1.0]])


@cache
def own_terms(size: int) -> list[Key]:
    """The term behind each of ``all_codes``, with positions in the region in place of qubits."""
    found: dict[int, Key] = {}
    for part in subsets(tuple(range(size))):
        codes = paulis.exact_codes(len(part))
        moved = paulis.move(codes, len(part), part, size)
        found.update(zip(moved.tolist(), ((part, code) for code in codes.tolist()), strict=True))
    return [found[code] for code in paulis.all_codes(size).tolist()]


class Linearised:
    """One region's residuals and Jacobian, whitened so that the noise has unit variance.

    Attributes:
        keys: The parameter of each column. The first ``own`` are the region's candidate terms.
        jacobian: (circuits, parities, keys).
        residual: (circuits, parities).
        noise: (circuits, parities, draws): the shots' own noise, shared with other regions.
        expected: For each circuit, the mean of its χ² if the model is right.
        variance: Likewise the variance.
    """

    def __init__(self, item: Observed, response: Response) -> None:
        patch, region, size = response.patch, item.region, len(item.region)
        self.item, self.region, self.count = item, region, response.usable
        rows = slice(0, self.count)
        self.delays, self.groups = patch.delays[rows], patch.groups[rows]
        self.truncation = response.truncation[rows]
        own = item.candidates
        if own is None:
            parts = {part: tuple(region[j] for j in part) for part in subsets(tuple(range(size)))}
            own = [(parts[part], code) for part, code in own_terms(size)]
        self.own, listed = len(own), set(own)
        others = [key for key in response.keys if key not in listed]
        self.keys = own + others + [((q,), code) for q in region for code in (OFFSET, CONTRAST)]
        at = {key: j for j, key in enumerate(response.keys)}
        self._taken = [at[key] for key in (others if item.full else own + others)]

        spam = [
            [patch.parameters.get(((q,), c), IDEAL[c]) for c in (OFFSET, CONTRAST)] for q in region
        ]
        factors = [readout.mixing(*pair) for pair in spam]
        mixing = readout.tensor(factors)
        ideal = response.with_identity(region)[rows]
        # A parity that does not count is predicted and observed to be zero, as for a fair coin.
        valid = np.ones((self.count, 2**size - 1)) if item.valid is None else item.valid[rows]
        self.predicted = (ideal @ mixing.T)[:, 1:] * valid
        self.miss = item.means[rows] - self.predicted
        whiten, spare = self._weigh(patch.shots[rows])
        self.whiten = whiten = whiten * valid[:, None]
        self.residual = (whiten @ self.miss[:, :, None])[:, :, 0]
        centred = item.signed[rows] - self.predicted[:, :, None].clip(-1, 1) * patch.total[rows]
        self.rng = np.random.default_rng([len(region), *region])
        self.noise = whiten.astype(np.float32) @ centred.astype(np.float32)
        self.noise[:, :, :2] += np.sqrt(spare / 2)[:, :, None] * self.rng.choice(
            [-1, 1], (*spare.shape, 2)
        )

        self._through = (whiten @ mixing[1:, 1:]).astype(np.float32)
        self.jacobian = np.empty((self.count, 2**size - 1, len(self.keys)), np.float32)
        for j in range(2 * size):
            unit = np.outer([0, 1], np.eye(2)[j % 2])
            change = readout.tensor([unit if i == j // 2 else f for i, f in enumerate(factors)])
            column = whiten @ (ideal @ change.T)[:, 1:, None]
            self.jacobian[:, :, len(self.keys) - 2 * size + j] = column[:, :, 0]

    def _weigh(self, shots: Array) -> tuple[Array, Array]:
        """The whitening matrices, and the share of each row's unit variance that is not shots'."""
        signs = readout.tensor([_SIGNS] * len(self.region))
        outcomes = signs[:, 1:]
        chances = (1 + self.predicted @ outcomes.T).clip(min=1e-12)
        chances /= chances.sum(axis=1, keepdims=True)
        padded = (chances + _FLOOR / len(signs)) / (1 + _FLOOR)
        offsets = outcomes - (padded @ outcomes)[:, None]
        inverse = _inverse_root((offsets * padded[:, :, None]).transpose(0, 2, 1) @ offsets)
        effective = 1 / (1 / shots + _FINEST + _TRUNCATION_WEIGHT * self.truncation**2)

        single = (outcomes - (chances @ outcomes)[:, None]) @ inverse.transpose(0, 2, 1)
        covariance = (single * chances[:, :, None]).transpose(0, 2, 1) @ single
        share = effective / shots
        diagonal = np.einsum("cii->ci", covariance)
        trace, square = diagonal.sum(axis=1), (covariance**2).sum(axis=(1, 2))
        fourth = (chances * (single**2).sum(axis=2) ** 2).sum(axis=1)
        slack = (1 - share) * (signs.shape[0] - 1) / 10  # room for the error of truncation
        self.expected = share * trace + slack
        self.variance = share**2 * (2 * square + (fourth - trace**2 - 2 * square) / shots) + slack
        spare = (1 - share[:, None] * diagonal).clip(min=0)
        return inverse * np.sqrt(effective)[:, None, None], spare

    def fill(self, rows: slice, by_key: Array, dense: Array | None) -> None:
        """Take in the derivatives of some circuits."""
        first = 0 if dense is None else self.own
        block = self.jacobian[rows]
        if dense is not None:
            np.matmul(self._through[rows], dense, out=block[:, :, :first])
        block[:, :, first : first + len(self._taken)] = (
            self._through[rows] @ by_key[:, :, self._taken]
        )

    def reweigh(self, factor: Array) -> None:
        """Multiply the residuals and the Jacobian of each circuit by a factor."""
        self.jacobian *= factor.astype(np.float32)[:, None, None]
        self.residual = self.residual * factor[:, None]

    @property
    def matrix(self) -> Array:
        """The Jacobian with one row for each parity of each circuit."""
        return self.jacobian.reshape(-1, len(self.keys))

    def once_weights(self) -> Array:
        """Weights under which a parity that several regions hold counts about once.

        Whitening runs from small subsets to large, so the rows of each size carry only what
        the smaller ones did not.
        """
        sizes = np.array([len(part) for part in subsets(self.region)]) - 1
        return (np.bincount(sizes) / np.bincount(sizes, self.item.sharing))[sizes]

    def sketch(self, jacobian: Array) -> Array:
        """(columns, NOISE_DRAWS): draws of the score's noise, whose squares sum to its variance."""
        result = np.zeros((jacobian.shape[2], BUCKETS, DRAWS), np.float32)
        for bucket in range(min(BUCKETS, self.count)):
            left, right = jacobian[bucket::BUCKETS], self.noise[bucket::BUCKETS]
            result[:, bucket] = left.reshape(-1, left.shape[2]).T @ right.reshape(-1, DRAWS)
        return result.reshape(-1, NOISE_DRAWS)

    def dispersion(self, chi2: float, fitted: float) -> tuple[float, float]:
        """χ² over its expectation once ``fitted`` parameters are fitted, and the excess in σ."""
        if fitted > 0.7 * self.residual.size:  # too little is left to judge by
            return 1.0, 0.0
        expected = self.expected.sum() * (1 - fitted / self.residual.size)
        spread = np.sqrt(self.variance.sum() + 2 * fitted + (0.1 * fitted) ** 2)
        # Wilson and Hilferty's cube root makes the upper tail Gaussian.
        scale = spread / expected / 3
        return chi2 / expected, float((np.cbrt(chi2 / expected) - 1 + scale**2) / scale)


def _inverse_root(matrices: Array) -> Array:
    """The inverse Cholesky factors of many small matrices."""
    lower = np.linalg.cholesky(matrices)
    inverse = np.zeros_like(lower)
    for j in range(lower.shape[1]):
        inverse[:, j] = -np.einsum("ck,ckl->cl", lower[:, j, :j], inverse[:, :j])
        inverse[:, j, j] = 1
        inverse[:, j] /= lower[:, j, j, None]
    return inverse


def linearise(patch: Patch) -> list[Linearised]:
    """Linearise every region of a patch."""
    response = Response(patch, {key for item in patch.observed for key in item.candidates or ()})
    regions = [Linearised(item, response) for item in patch.observed]

    def fill(step: tuple[int, slice]) -> None:
        by_key, dense = response.derivatives(*step)
        for region, block in zip(regions, dense, strict=True):
            region.fill(step[1], by_key[:, response.columns(region.region)], block)

    if patch.threads > 1:
        with ThreadPoolExecutor(patch.threads) as pool:
            list(pool.map(fill, response.steps()))
    else:
        for step in response.steps():
            fill(step)
    return regions


def cholesky(matrix: Array) -> Array:
    """The lower factor of a Gram matrix, with whatever ridge its rounding errors call for."""
    for ridge in (1e-6, 1e-5, 1e-4, 1e-3):
        with suppress(linalg.LinAlgError):
            return _ridged_cholesky(matrix, ridge)
    return _ridged_cholesky(matrix, 1e-2)


def _ridged_cholesky(matrix: Array, ridge: float) -> Array:
    padded = matrix.copy()
    padded[np.diag_indices(len(matrix))] *= 1 + ridge
    return linalg.cholesky(padded, lower=True, overwrite_a=True)


def gram(matrix: Array) -> Array:
    """``matrix.T @ matrix``, summed in double precision over blocks of rows."""
    total = np.zeros((matrix.shape[1],) * 2)
    step = max(1024, 2 * matrix.shape[1])
    for start in range(0, len(matrix), step):
        block = matrix[start : start + step]
        total += block.T @ block
    return total
