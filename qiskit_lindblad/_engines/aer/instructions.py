"""Generators as Aer's instructions."""

from functools import lru_cache

import numpy as np
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate
from scipy import linalg

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats, pauli_matrices
from ..._algebra.regions import Region

MAX_STEPS = 2000  # of a product formula in one idle period: Aer takes about 0.1 ms for each
_WIDEST = 4  # qubits; the Choi matrix of five has a million entries
_REMEMBERED = 4096  # channels; a sweep of delays must not fill the memory
_NEGLIGIBLE = 1e-13  # the weight of a Kraus operator that rounding alone made


def exponential(exponent: Floats) -> Instruction:
    """The channel exp(M) of a transfer matrix M: a unitary if it is one, or Kraus operators."""
    return _exponential(exponent.tobytes())


@lru_cache(maxsize=_REMEMBERED)
def _exponential(entries: bytes) -> Instruction:
    size = ((len(entries) // 8).bit_length() - 1) // 4
    exponent = np.frombuffer(entries).reshape(4**size, -1)
    side, strings = 2**size, pauli_matrices(size).reshape(len(exponent), -1)
    action = strings.T @ linalg.expm(exponent) @ strings.conj() / side
    choi = action.reshape([side] * 4).swapaxes(1, 2).reshape(action.shape)
    weights, vectors = np.linalg.eigh(choi)
    kept = weights > _NEGLIGIBLE * side
    operators = list((vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, side, side))
    if len(operators) == 1:
        return UnitaryGate(operators[0], check_input=False)
    return Instruction("kraus", size, 0, operators)


def check_width(qubits: Region) -> None:
    """Refuse a channel on too many qubits."""
    if len(qubits) > _WIDEST:
        raise LindbladError(
            f"The twin takes terms and jump operators on at most {_WIDEST} qubits; "
            "use LindbladSimulator."
        )


def count_steps(seconds: float, steps: float) -> int:
    """The whole number of steps for an idle period, which must not be too many."""
    count = max(1, int(np.ceil(steps)))
    if count > MAX_STEPS:
        raise LindbladError(
            f"An idle period of {seconds:.3g} s needs {count:,} steps, above the limit of "
            f"{MAX_STEPS:,}; raise max_phase, or use LindbladSimulator."
        )
    return count
