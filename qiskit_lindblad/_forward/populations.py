"""A two-level population that relaxes, and the phase E = exp(iΩ∫Z) that it gives others.

A 2×2 matrix, on the first two axes, takes (1, z) at the start to (⟨E⟩, ⟨Z·E⟩) at the end.
"""

import numpy as np

from .._algebra.paulis import Array

_SMALLEST_ROOT = 1e-6  # all is even and smooth in λ, so this only avoids 0/0
_SERIES_BELOW = 1e-4  # of |λt|², where a derivative's difference would cancel
_ROWS = np.array([[0, 0, 0.5, 0.5], [0, 1, 0, 0], [0, 0, 1, -1], [1, 0, 0, 0]])


def _waves(rate: float | Array, decay: float, heating: float, times: Array) -> tuple[Array, ...]:
    """With g half the total rate: λ² = g² − Ω² + iΩ(decay − heating), and cosh(λt) and
    sinh(λt)/λ, each times exp(−gt)."""
    half = (decay + heating) / 2
    square = np.asarray(half**2 - rate**2 + 1j * rate * (decay - heating))
    root = np.sqrt(square)
    root = np.where(np.abs(root) < _SMALLEST_ROOT, _SMALLEST_ROOT, root)
    rising, falling = np.exp((root - half) * times), np.exp((-root - half) * times)
    return square, (rising + falling) / 2, (rising - falling) / (2 * root)


def _matrix(plain: Array, relaxing: Array, turning: Array, drifting: Array) -> Array:
    return np.array([[plain + relaxing, turning], [turning + drifting, plain - relaxing]])


def population(rate: float | Array, decay: float, heating: float, times: Array) -> Array:
    """The matrix for a steady Ω."""
    _, cosh, sinh = _waves(rate, decay, heating, times)
    return _matrix(cosh, sinh * (decay + heating) / 2, sinh * 1j * rate, sinh * (decay - heating))


def population_slopes(rate: float | Array, decay: float, heating: float, times: Array) -> Array:
    """:func:`population`, then its derivatives by Ω, decay and heating: (4, 2, 2, *times.shape)."""
    square, cosh, sinh = _waves(rate, decay, heating, times)
    half, net = (decay + heating) / 2, decay - heating
    small = np.abs(square) * times**2 <= _SERIES_BELOW
    cosh_slope = times * sinh / 2  # by λ²
    sinh_slope = np.where(
        small, times**3 / 6 * np.exp(-half * times), (times * cosh - sinh) / (2 * square + small)
    )
    # Rows: the value and the three derivatives.
    by_square = np.array([0 * rate, 1j * net - 2 * rate, half + 1j * rate, half - 1j * rate])
    by_square = by_square if np.ndim(rate) else by_square.reshape(4, *[1] * times.ndim)
    by_half, by_rate, by_net, same = _ROWS.reshape(4, 4, *[1] * times.ndim)
    envelope = same - by_half * times
    c, s = cosh * envelope + cosh_slope * by_square, sinh * envelope + sinh_slope * by_square
    table = _matrix(
        c, s * half + sinh * by_half, 1j * (s * rate + sinh * by_rate), s * net + sinh * by_net
    )
    return np.moveaxis(table, 2, 0)


def toggle(matrices: Array, signs: Array) -> Array:
    """Take matrices, in place, to the frame in which Z has ``signs``."""
    matrices[0, 1] *= signs
    matrices[1, 0] *= signs
    return matrices


def product(later: Array, earlier: Array) -> Array:
    """The matrices of one stretch of time after another."""
    return later[:, :1] * earlier[:1] + later[:, 1:] * earlier[1:]


def in_turn(tables: Array) -> Array:
    """The product over the last axis, of tables (2, 2, value then derivatives, ..., segments)."""
    while (count := tables.shape[-1]) > 1:
        earlier, later = tables[..., : count - 1 : 2], tables[..., 1::2]
        both = product(later, earlier[:, :, :1])
        both[:, :, 1:] += product(later[:, :, :1], earlier[:, :, 1:])
        tables = np.concatenate([both, tables[..., -1:]], axis=-1) if count % 2 else both
    return tables[..., 0]
