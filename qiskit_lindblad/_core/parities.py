"""Parities of measured bits, averaged over the shots of each circuit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from .._algebra.paulis import Array
from .._algebra.regions import Region
from .data import ShadowData

DRAWS = 16
_CHUNK_ELEMENTS = 2**22


def parities(data: ShadowData, subsets: Sequence[Region]) -> Array:
    """The mean of each subset's product of ±1 outcomes: shape (circuits, subsets)."""
    if len(subsets) > 8 * data.num_qubits > 100 and max(map(len, subsets)) <= 2:
        return _pair_parities(data, subsets)
    share = data._weights / data.shots[data._circuit]
    return _sums(data, subsets, data._circuit, share, len(data))


def shot_noise(data: ShadowData, subsets: Sequence[Region]) -> tuple[Array, Array]:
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
    sums = _sums(data, [(), *subsets], slot, factor.astype(np.float32), len(data) * DRAWS)
    by_circuit = sums.reshape(len(data), DRAWS, -1).transpose(0, 2, 1)
    return by_circuit[:, 1:], by_circuit[:, :1]


def _chunks(data: ShadowData, step: int) -> Iterator[tuple[slice, Array]]:
    for start in range(0, len(data._weights), step):
        yield slice(start, start + step), data._bits(start, start + step)


def _sums(data: ShadowData, subsets: Sequence[Region], slot: Array, factor: Array, size: int) -> Array:
    width = max(map(len, subsets))
    columns = np.array([s + (-1,) * (width - len(s)) for s in subsets]).T
    result = np.zeros((size, len(subsets)), factor.dtype)
    for rows, bits in _chunks(data, max(64, _CHUNK_ELEMENTS // len(subsets))):
        planes = np.vstack([bits.T, np.zeros(len(bits), np.uint8)])
        odd = np.bitwise_xor.reduce(planes[columns], axis=0)
        low, high = slot[rows].min(), slot[rows].max() + 1
        adder = sparse.csr_array(
            (factor[rows], (slot[rows] - low, np.arange(len(bits)))), (high - low, len(bits))
        )
        result[low:high] += adder.sum(axis=1)[:, None] - 2 * (adder @ odd.T.astype(factor.dtype, order="C"))
    return result


def _pair_parities(data: ShadowData, subsets: Sequence[Region]) -> Array:
    """The same as :func:`parities` for very many pairs, by one matrix product for each circuit."""
    first, second = np.array([(s[0], s[1] if len(s) == 2 else -1) for s in subsets]).T
    result = np.empty((len(data), len(subsets)), np.float32)
    for c, (start, stop) in enumerate(zip(data._starts[:-1], data._starts[1:], strict=True)):
        signs = np.ones((stop - start, data.num_qubits + 1), np.float32)
        signs[:, :-1] -= 2 * data._bits(start, stop)
        signs *= np.sqrt(data._weights[start:stop] / data.shots[c]).astype(np.float32)[:, None]
        result[c] = (signs.T @ signs)[first, second]
    return result
