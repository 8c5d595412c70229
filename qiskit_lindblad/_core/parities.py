"""Parities of measured bits, averaged over the shots of each circuit."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._algebra.paulis import Array
from .._algebra.regions import Region
from .data import ShadowData, tallies_of

DRAWS = 16
_BLOCK_ELEMENTS = 2**20
_SHIFTS = np.arange(8, dtype=np.uint8)[:, None]


def parities(data: ShadowData, parts: Sequence[Region]) -> Array:
    """The mean of each subset's product of ±1 outcomes: shape (circuits, subsets)."""
    if len(parts) > 8 * data.num_qubits > 100 and max(map(len, parts)) <= 2:
        return _pair_parities(data, parts)
    circuit, _, weights, _ = tallies_of(data)
    whole = data.shots.max() < 2**24 and not (weights % 1).any()  # exact in single precision
    weights = weights.astype(np.float32 if whole else float)
    return _sums(data, parts, circuit, weights, 1) / data.shots[:, None]


def shot_noise(data: ShadowData, parts: Sequence[Region]) -> tuple[Array, Array]:
    """Random-sign sums of the shots, which carry the joint shot noise of all parities.

    Returns ``(signed, total)``, of shapes (circuits, subsets, DRAWS) and (circuits, 1, DRAWS).
    With ``e = signed - mean[..., None] * total``, the sum over draws of ``e[c, a] * e[c, b]``
    is an unbiased estimate of the covariance of parities a and b in circuit c. Overlapping
    regions see the same signs, so shots that they share count once.
    """
    rng = np.random.default_rng(0)
    circuit, _, weights, _ = tallies_of(data)
    draw = (np.arange(len(weights)) + rng.integers(DRAWS, size=len(data))[circuit]) % DRAWS
    bucket = circuit * DRAWS + draw
    factor = rng.choice([-1.0, 1.0], len(weights)) * np.sqrt(weights) / data.shots[circuit]
    sums = _sums(data, [(), *parts], bucket, factor.astype(np.float32), DRAWS)
    by_circuit = sums.reshape(len(data), DRAWS, -1).transpose(0, 2, 1)
    return by_circuit[:, 1:], by_circuit[:, :1]


def _sums(
    data: ShadowData, parts: Sequence[Region], bucket: Array, factor: Array, buckets: int
) -> Array:
    """(all buckets, parts): weighted sums of parities. Each circuit has so many ``buckets``."""
    used = sorted({q // 8 for part in parts for q in part}) or [0]
    place = {byte: 8 * j for j, byte in enumerate(used)}
    columns = np.full((max(1, *map(len, parts)), len(parts)), 8 * len(used))  # a zero bit pads
    for j, part in enumerate(parts):
        columns[: len(part), j] = [place[q // 8] + q % 8 for q in part]
    result = np.zeros((len(data) * buckets, len(parts)), factor.dtype)
    step = 8 * max(32, _BLOCK_ELEMENTS // 8 // len(parts))
    for start in range(0, len(bucket), step):
        rows = slice(start, start + step)
        # Eight rows share a byte while the bits are combined.
        by_byte = np.ascontiguousarray(tallies_of(data).outcomes[rows][:, used].T)
        planes = np.packbits(by_byte[:, None] >> _SHIFTS & 1, axis=2, bitorder="little")
        planes = np.vstack([planes.reshape(8 * len(used), -1), 0 * planes[0, :1]])
        packed = np.ascontiguousarray(np.bitwise_xor.reduce(planes[columns]).T)
        odd = (packed[:, None] >> _SHIFTS & 1).reshape(-1, len(parts))[: by_byte.shape[1]]
        first = bucket[rows].min()
        own = bucket[rows] - first
        sums = sparse.csc_array((factor[rows], own, np.arange(len(odd) + 1))) @ odd.astype(
            factor.dtype
        )
        result[first : first + len(sums)] += np.bincount(own, factor[rows])[:, None] - 2 * sums
    return result


def _pair_parities(data: ShadowData, parts: Sequence[Region]) -> Array:
    """The same as :func:`parities` for very many pairs, by one matrix product for each circuit."""
    first, second = np.array([(s[0], s[1] if len(s) == 2 else -1) for s in parts]).T
    result = np.empty((len(data), len(parts)), np.float32)
    tallies = tallies_of(data)
    for c, (start, stop) in enumerate(pairwise(tallies.starts)):
        signs = np.ones((stop - start, data.num_qubits + 1), np.float32)
        signs[:, :-1] -= 2 * tallies.bits(c, data.num_qubits)
        signs *= np.sqrt(tallies.weights[start:stop] / data.shots[c]).astype(np.float32)[:, None]
        result[c] = (signs.T @ signs)[first, second]
    return result
