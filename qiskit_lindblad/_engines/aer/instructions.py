"""Generators as Aer's instructions."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import pauli_basis
from scipy import linalg

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Complexes, Floats
from ..._algebra.regions import Region, maximal
from ..._core.generators.coefficients import terms_of
from ..._core.generators.jumps import PauliSum, support
from ..._core.model import Lindbladian, from_sums, hamiltonian_of, jumps_of

MAX_STEPS = 2000  # of a product formula in one idle period: Aer takes about 0.1 ms for each
_MAX_PIECE = 4  # qubits; the Choi matrix of five has a million entries
_NEGLIGIBLE = 1e-13  # the weight of a Kraus operator that rounding alone made


@cache
def _paulis(size: int) -> Complexes:
    return pauli_basis(size).to_matrix(array=True)


def generator_of(model: Lindbladian) -> Floats:
    """A model's transfer matrix on all its qubits."""
    return terms_of(model).ptm(range(model.num_qubits))


def exponential(exponent: Floats) -> Instruction:
    """The channel exp(M) of a transfer matrix M: a unitary if it is one, or Kraus operators."""
    size = (len(exponent).bit_length() - 1) // 2
    side, strings = 2**size, _paulis(size).reshape(len(exponent), -1)
    action = strings.T @ linalg.expm(exponent) @ strings.conj() / side
    choi = action.reshape([side] * 4).swapaxes(1, 2).reshape(action.shape)
    weights, vectors = np.linalg.eigh(choi)
    kept = weights > _NEGLIGIBLE * side
    operators = list((vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, side, side))
    if len(operators) == 1:
        return UnitaryGate(operators[0], check_input=False)
    return Instruction("kraus", size, 0, operators)


def pieces(
    model: Lindbladian, regions: Callable[[Iterable[Region]], Iterable[Region]] = maximal
) -> list[tuple[Region, Lindbladian]]:
    """The model as a sum of valid generators on few qubits each.

    ``regions`` chooses their qubits from the supports of the terms and jumps. Each of those goes
    to the first region that holds it.
    """
    h, jumps = hamiltonian_of(model), jumps_of(model)
    supports = [*(support([string]) for string in h), *map(support, jumps)]
    if max(map(len, supports), default=0) > _MAX_PIECE:
        raise LindbladError(
            f"The twin takes terms and jump operators on at most {_MAX_PIECE} qubits; "
            "use LindbladSimulator."
        )
    parts: dict[Region, tuple[PauliSum, list[PauliSum]]] = {r: ({}, []) for r in regions(supports)}

    def home(qubits: Region) -> tuple[PauliSum, list[PauliSum]]:
        return next(part for region, part in parts.items() if set(region).issuperset(qubits))

    for string, value in h.items():
        home(support([string]))[0][string] = value
    for jump in jumps:
        home(support(jump))[1].append(jump)
    return [(r, from_sums(model.num_qubits, *part).subsystem(r)) for r, part in parts.items()]


def by_support(supports: Iterable[Region]) -> list[Region]:
    """For :func:`pieces`: one for each support."""
    return sorted(set(supports), key=lambda qubits: (len(qubits), qubits))


def count_steps(seconds: float, steps: float) -> int:
    """The whole number of steps for an idle period, which must not be too many."""
    count = max(1, int(np.ceil(steps)))
    if count > MAX_STEPS:
        raise LindbladError(
            f"An idle period of {seconds:.3g} s needs {count:,} steps, above the limit of "
            f"{MAX_STEPS:,}; raise max_phase, or use LindbladSimulator."
        )
    return count
