"""Jump operators as sparse sums of Pauli strings, and their Kossakowski matrix.

Those of a swap and of leakage stand, on two-level qubits, for what a gate's generator cannot hold.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import LETTERS, Array
from ..._algebra.regions import Region
from ..._algebra.terms import ROUNDING, Key, Pauli, entry_keys

PauliSum = dict[Pauli, complex]

# A jump's phase makes its largest amplitude real. Those within this share of it tie, and the first
# wins, so that rounding does not choose between X + iY and Y − iX.
_TIE = 0.99

_XX, _XY, _YX, _YY = (((0, first), (1, second)) for first, second in product((1, 2), repeat=2))
_EXCITED: dict[int, complex] = {0: 0.5, 3: -0.5}  # |1⟩⟨1|, by letter
_LOWERED: dict[int, complex] = {1: 0.5, 2: 0.5j}  # |0⟩⟨1|


def from_operator(operator: object, name: str) -> PauliSum:
    """Read a ``SparsePauliOp``, adding repeated strings."""
    if not isinstance(operator, SparsePauliOp):
        raise LindbladError(
            f"{name} must be a SparsePauliOp; got {type(operator).__name__}. "
            "SparsePauliOp.from_operator converts a matrix."
        )
    if operator.coeffs.dtype == object or not np.isfinite(operator.coeffs).all():
        raise LindbladError(
            f"{name} has a coefficient that is not a finite number; bind or fix it."
        )
    return from_sparse_list(operator.to_sparse_list())


def from_sparse_list(terms: Iterable[tuple[str, Sequence[int], complex]]) -> PauliSum:
    """Read (label, qubits, coefficient) triples."""
    total: PauliSum = {}
    for label, qubits, value in terms:
        string = tuple(sorted(zip(qubits, map(LETTERS.index, label), strict=True)))
        total[string] = total.get(string, 0) + complex(value)
    return {string: value for string, value in total.items() if value}


def to_sparse_list(terms: PauliSum) -> list[tuple[str, list[int], complex]]:
    """The inverse of :func:`from_sparse_list`."""
    return [
        ("".join(LETTERS[x] for _, x in string), [q for q, _ in string], value)
        for string, value in terms.items()
    ]


def to_operator(terms: PauliSum, num_qubits: int) -> SparsePauliOp:
    """The inverse of :func:`from_operator`."""
    return SparsePauliOp.from_sparse_list(to_sparse_list(terms), num_qubits)


def support(terms: Iterable[Pauli]) -> Region:
    """The qubits that some strings act on."""
    return tuple(sorted({q for string in terms for q, _ in string}))


def kossakowski(jumps: Sequence[PauliSum]) -> Iterator[tuple[Key, float]]:
    """The real coefficients that jumps contribute: G, and H where a jump has a trace."""
    strings = sorted({string for jump in jumps for string in jump})
    if not strings:
        return
    index = {string: j for j, string in enumerate(strings)}
    values, rows, columns = zip(
        *((v, index[s], j) for j, jump in enumerate(jumps) for s, v in jump.items()), strict=True
    )
    amplitudes = sparse.csr_array((values, (rows, columns)))
    matrix = sparse.triu(amplitudes @ amplitudes.conj().T).tocoo()
    size = np.sqrt(matrix.diagonal().real)
    for a, b, value in zip(matrix.row, matrix.col, matrix.data, strict=True):
        if strings[b]:
            real, imag, sign = entry_keys(strings[a], strings[b])
            rounding = ROUNDING * size[a] * size[b]
            if strings[a] and abs(value.real) > rounding:
                yield real, value.real
            if sign and abs(value.imag) > rounding:
                yield imag, sign * value.imag


def from_block(strings: Sequence[Pauli], block: Array, negligible: float) -> list[PauliSum]:
    """The jumps of a positive block. Rates up to ``negligible``, negative ones too, are clipped."""
    rates, vectors = np.linalg.eigh(block)
    jumps = []
    for rate, vector in zip(rates[::-1], vectors.T[::-1], strict=True):
        if rate > negligible:
            lead = vector[np.argmax(np.abs(vector) > _TIE * np.abs(vector).max())]
            amplitudes = vector * np.sqrt(rate) * abs(lead) / lead
            keep = np.flatnonzero(np.abs(vector) > ROUNDING).tolist()
            jumps.append({strings[j]: complex(amplitudes[j]) for j in keep})
    return jumps


def relaxation(qubit: int, t1: float, t2: float) -> list[PauliSum]:
    """The jumps that give a qubit these coherence times, with T2 clipped to 2·T1."""
    decay, dephasing = np.sqrt(1 / t1) / 2, np.sqrt(max(1 / t2 - 0.5 / t1, 0) / 2)
    jumps: list[PauliSum] = [{((qubit, 1),): decay, ((qubit, 2),): 1j * decay}] if decay else []
    return jumps + ([{((qubit, 3),): dephasing}] if dephasing else [])


def swap_jumps(rate: float) -> list[PauliSum]:
    """σ⁺σ⁻ and σ⁻σ⁺. At the rate θ² they are the mean of a swap by θ over all of its axes."""
    size = math.sqrt(rate) / 4
    return [{_XX: size, _YY: size, _XY: way * size, _YX: -way * size} for way in (1j, -1j) if rate]


def depolarizing_jumps(size: int, rate: float) -> list[PauliSum]:
    """Every Pauli error on ``size`` qubits, with this total rate."""
    letters = list(product(range(4), repeat=size))[1:]
    strings = (tuple((q, x) for q, x in enumerate(string) if x) for string in letters)
    return [{string: math.sqrt(rate / len(letters))} for string in strings] if rate else []


def leakage_jumps(size: int, chance: float) -> list[PauliSum]:
    """Jumps with the average infidelity of a leakage, which is its ``chance`` ℓ.

    A pair leaks from |11⟩, in 4ℓ of its shots there, to |20⟩ or |02⟩, and those read as 10 and 01.
    Jumps to the latter give 4/5 of the infidelity, and dephasing of |11⟩ at 4ℓ/3 the rest. A lone
    qubit that has leaked misses its later pulses, which is closest to depolarising.
    """
    if size != 2 or not chance:
        return depolarizing_jumps(size, chance * (1 + 0.5**size))
    moves = [(_EXCITED, _LOWERED, 2), (_LOWERED, _EXCITED, 2), (_EXCITED, _EXCITED, 4 / 3)]
    return [
        {
            tuple((q, x) for q, x in enumerate((a, b)) if x): math.sqrt(share * chance) * u * v
            for (a, u), (b, v) in product(first.items(), second.items())
        }
        for first, second, share in moves
    ]
