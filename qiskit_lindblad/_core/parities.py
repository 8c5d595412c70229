"""Parities of measured bits, averaged over the shots of each circuit."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from .._algebra.paulis import Array
from .._algebra.regions import Region, maximal, subsets
from .data import ShadowData

DRAWS = 16


def parities(data: ShadowData, parts: Sequence[Region]) -> Array:
    """The mean of each subset's product of ±1 outcomes: shape (circuits, subsets)."""
    if len(parts) > 8 * data.num_qubits > 100 and max(map(len, parts)) <= 2:
        return _pair_parities(data, parts)
    share = data._weights / data.shots[data._circuit]
    return _sums(data, parts, data._circuit, share, len(data))


def shot_noise(data: ShadowData, parts: Sequence[Region]) -> tuple[Array, Array]:
    """Random-sign sums of the shots, which carry the joint shot noise of all parities.

    Returns ``(signed, total)``, of shapes (circuits, subsets, DRAWS) and (circuits, 1, DRAWS).
    With ``e = signed - mean[..., None] * total``, the sum over draws of ``e[c, a] * e[c, b]``
    is an unbiased estimate of the covariance of parities a and b in circuit c. Overlapping
    regions see the same signs, so shots that they share count once.
    """
    rng = np.random.default_rng(0)
    rows = len(data._weights)
    draw = (np.arange(rows) + rng.integers(DRAWS, size=len(data))[data._circuit]) % DRAWS
    slot = data._circuit * DRAWS + draw
    factor = rng.choice([-1.0, 1.0], rows) * np.sqrt(data._weights) / data.shots[data._circuit]
    sums = _sums(data, [(), *parts], slot, factor.astype(np.float32), len(data) * DRAWS)
    by_circuit = sums.T.reshape(-1, len(data), DRAWS).transpose(1, 0, 2)
    return by_circuit[:, 1:], by_circuit[:, :1]


def _sums(
    data: ShadowData, parts: Sequence[Region], slot: Array, factor: Array, size: int
) -> Array:
    """Weighted sums of parities by slot: a histogram of each region, then a Hadamard transform."""
    columns: dict[Region, list[int]] = {}
    for j, part in enumerate(parts):
        columns.setdefault(tuple(sorted(part)), []).append(j)
    by_byte = np.ascontiguousarray(data._outcomes.T)
    result = np.empty((len(parts), size), factor.dtype)
    factor, shifted = factor.astype(float), {}
    for region in maximal(part for part in columns if part):
        width = len(region)
        if width not in shifted:
            shifted[width] = slot << width
        outcome = reduce(
            np.bitwise_or, ((by_byte[q // 8] >> q % 8 & 1) << j for j, q in enumerate(region))
        )
        histogram = np.bincount(shifted[width] + outcome, factor, size << width).reshape(size, -1)
        sums = linalg.hadamard(2**width, float) @ histogram.T
        for part in [(), *subsets(region)]:
            result[columns.pop(part, [])] = sums[sum(1 << region.index(q) for q in part)]
    return result.T


def _pair_parities(data: ShadowData, parts: Sequence[Region]) -> Array:
    """The same as :func:`parities` for very many pairs, by one matrix product for each circuit."""
    first, second = np.array([(s[0], s[1] if len(s) == 2 else -1) for s in parts]).T
    result = np.empty((len(data), len(parts)), np.float32)
    for c, (start, stop) in enumerate(zip(data._starts[:-1], data._starts[1:], strict=True)):
        signs = np.ones((stop - start, data.num_qubits + 1), np.float32)
        signs[:, :-1] -= 2 * data._bits(start, stop)
        signs *= np.sqrt(data._weights[start:stop] / data.shots[c]).astype(np.float32)[:, None]
        result[c] = (signs.T @ signs)[first, second]
    return result
