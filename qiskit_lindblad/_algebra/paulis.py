"""Pauli strings as integers, and the action of each generator coefficient on them.

A string on ``size`` qubits is an integer with two bits per qubit, the first qubit lowest, and
I, X, Y, Z = 0, 1, 2, 3. The product of two strings is then their XOR, up to a phase.

The Hermitian chi matrix of a generator is held as a real matrix of the same shape: Re chi[P, Q]
on and above the diagonal, and Im chi[P, Q] at the mirrored place [Q, P]. Column 0 then holds
h[P], and row 0 follows from trace preservation. A *code* is a flat index into that matrix.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import pauli_basis

Array = NDArray[Any]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Strings = TypeVar("Strings", int, Array)
"""One string or code, or an array of them."""

LETTERS = "IXYZ"
MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_POWER_OF_I = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]])
_PHASES = np.array([1, 1j, -1, -1j])


def letter(strings: Strings, position: int | Strings) -> Strings:
    """The letter, 0 to 3, that each string has at ``position``."""
    return (strings >> (2 * position)) & 3


def label(string: int, size: int) -> str:
    """The sparse label of a string: its first character acts on the first qubit."""
    return "".join(LETTERS[letter(string, j)] for j in range(size))


def gather(strings: Strings, positions: Sequence[int]) -> Strings:
    """The substrings at ``positions``, as strings on ``len(positions)`` qubits."""
    return sum((letter(strings, p) << (2 * j) for j, p in enumerate(positions)), strings * 0)


def scatter(strings: Strings, positions: Sequence[int]) -> Strings:
    """The inverse of :func:`gather`, with identities elsewhere."""
    return sum((letter(strings, j) << (2 * p) for j, p in enumerate(positions)), strings * 0)


def weight(strings: int | np.integer | Array) -> Array:
    """The number of letters other than I."""
    return np.bitwise_count((strings | (strings >> 1)) & 0x5555555555555555).astype(np.int64)


@cache
def pauli_matrices(size: int) -> Complexes:
    """Every string on ``size`` qubits as a matrix. The first qubit is the lowest bit."""
    return pauli_basis(size).to_matrix(array=True)


def transfer_matrix(unitaries: Array) -> Floats:
    """The Pauli transfer matrix of a unitary, or of each of a stack."""
    size, stack = unitaries.shape[-1], unitaries[..., None, :, :]
    basis = pauli_matrices(size.bit_length() - 1)
    images = (stack @ basis @ stack.conj().swapaxes(-1, -2)).reshape(*stack.shape[:-3], size**2, -1)
    return (basis.conj().reshape(size**2, -1) @ images.swapaxes(-1, -2)).real / size


def _power(left: int | Array, right: int | Array, size: int) -> Array:
    """e in ``left * right = i**e * (left ^ right)``. It is odd when the two anticommute."""
    first, second = np.asarray(left), np.asarray(right)
    return np.asarray(
        sum(_POWER_OF_I[letter(first, j), letter(second, j)] for j in range(size)) & 3
    )


def product_phase(left: int | Array, right: int | Array, size: int) -> Array:
    """The phase in ``left * right = phase * (left ^ right)``."""
    return _PHASES[_power(left, right, size)]


def split(codes: Strings, size: int) -> tuple[Strings, Strings]:
    """The row and the column of each code."""
    return codes >> (2 * size), codes & (4**size - 1)


def join(row: Strings, column: int | Strings, size: int) -> Strings:
    """The code of a row and a column."""
    return (row << (2 * size)) | column


def move(codes: Strings, size: int, positions: Sequence[int], new_size: int) -> Strings:
    """Re-index codes for a larger region, in which their qubits sit at rising ``positions``."""
    row, column = split(codes, size)
    return join(scatter(row, positions), scatter(column, positions), new_size)


def action(codes: Array, size: int) -> tuple[Array, Array]:
    """How unit coefficients act in the Heisenberg picture.

    Returns ``(shifts, table)``: coefficient j maps string A to ``table[j, A] * (A ^ shifts[j])``.
    """
    row, column = (part[:, None] for part in split(codes, size))
    p, q = np.minimum(row, column), np.maximum(row, column)
    a = np.arange(4**size)
    sign_p, sign_q = (1 - 2 * (_power(s, a, size) & 1) for s in (p, q))
    phase = _PHASES[(_power(q, p, size) + _power(p ^ q, a, size)) & 3]
    image = (sign_p - (1 + sign_p * sign_q) / 2) * phase  # of Q A P - {QP, A} / 2
    table = np.select(
        [row == 0, column == 0, row == column, row < column],
        [0.0, (1j * (1 - sign_q) * phase).real, image.real, 2 * image.real],
        -2 * image.imag,
    )
    return (row ^ column)[:, 0], table


@cache
def all_codes(size: int) -> Array:
    """Every independent coefficient of a region, ordered by shift and then by row."""
    shift, row = np.ogrid[: 4**size, 1 : 4**size]
    return join(row, row ^ shift, size).ravel()


@cache
def exact_codes(size: int, hamiltonian_only: bool = False) -> Array:
    """The independent coefficients that involve every qubit of a region, in rising order."""
    codes = np.sort(all_codes(size))
    row, column = split(codes, size)
    return codes[(weight(row | column) == size) & ((column == 0) | (not hamiltonian_only))]


@cache
def fierz(size: int) -> Array:
    """The local inversion formula, one real block per shift.

    The real chi entry at ``[P, P ^ d]`` is ``sum_A fierz[d, P, A] * ptm[A, A ^ d]``.
    """
    shift, row, a = np.ogrid[: 4**size, : 4**size, : 4**size]
    column = row ^ shift
    p, q = np.minimum(row, column), np.maximum(row, column)
    b = a ^ shift
    trace = _PHASES[(_power(a, q, size) + _power(b, p, size)) & 3] / 4**size  # of A Q B P
    return np.where(row <= column, trace.real, trace.imag)


def chi_from_ptm(ptm: Array, size: int) -> Array:
    """Fierz inversion of a region's transfer matrix. Trailing axes are carried along."""
    shift, row = np.ogrid[: 4**size, : 4**size]
    by_shift = ptm[row, row ^ shift].reshape(4**size, 4**size, -1)
    blocks = fierz(size).astype(ptm.dtype) @ by_shift
    return blocks[row ^ shift, shift].reshape(ptm.shape)


def chi_variance(variance: Array, size: int) -> Array:
    """The variance of each real chi entry, for independent errors in the transfer matrix."""
    shift, row = np.ogrid[: 4**size, : 4**size]
    blocks = np.einsum("dpa,da->dp", fierz(size) ** 2, variance[row, row ^ shift])
    return blocks[row ^ shift, shift]


def hermitian(real: Array) -> Array:
    """The Hermitian matrix that a real chi matrix stands for."""
    upper = np.triu(real, 1) + 1j * np.tril(real, -1).T
    return upper + upper.conj().T + np.diag(np.diag(real))


def partial_trace(chi: Array, size: int, keep: Sequence[int]) -> Array:
    """The chi matrix of the generator reduced to positions ``keep``, the rest maximally mixed.

    Each entry is the sum of its diagonal extensions. Trailing axes are carried along.
    """
    rest = [j for j in range(size) if j not in keep]
    inner = scatter(np.arange(4 ** len(keep)), keep)
    outer = scatter(np.arange(4 ** len(rest)), rest)[:, None, None]
    return chi[outer | inner[:, None], outer | inner].sum(axis=0)
