"""The channels that a noisy circuit is made of, as Pauli transfer matrices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, pauli_basis

from .._algebra import paulis
from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats, Ints
from .._algebra.regions import Region
from .._algebra.terms import Key, unit_actions
from .._core.layers.gate_noise import GateNoise

MAX_WIDTH = 3
"""The most qubits that a gate or a term may act on."""

RESET = np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])
MEASUREMENT = np.diag([1.0, 0, 0, 1])
_ROUNDING = 1e-14  # a Clifford gate's zeros must be exact, or strings would branch there


@dataclass(frozen=True, eq=False)
class Block:
    """A generator on ``size`` qubits: Σ gain·θ[index]·(the unit term with that code)."""

    size: int
    codes: Ints
    index: Ints
    gain: Floats

    @classmethod
    def of(cls, size: int, entries: Iterable[tuple[int, int, float]]) -> Self:
        """From (code, index, gain) triples."""
        codes, index, gain = np.array(list(entries), float).reshape(-1, 3).T
        return cls(size, codes.astype(np.int64), index.astype(np.int64), gain)

    @classmethod
    def placed(cls, size: int, *parts: Mapping[Key, int]) -> Self:
        """From the places of coefficients whose keys are on the qubits 0 to ``size`` − 1."""
        return cls.of(
            size,
            (
                (_moved(code, support, size), index, 1.0)
                for places in parts
                for (support, code), index in places.items()
            ),
        )

    @cached_property
    def _action(self) -> tuple[Ints, Floats]:
        """Each term's one entry in each row of the matrix: its flat place, and its value."""
        shifts, table = unit_actions(self.codes, self.size)
        rows = np.arange(4**self.size)
        return rows * len(rows) + (rows ^ shifts[:, None]), table

    def coefficients(self, values: Floats) -> Floats:
        """The coefficient of each code, for the vector θ."""
        return values[self.index] * self.gain

    def matrix(self, values: Floats) -> Floats:
        """The generator's transfer matrix."""
        (places, table), side = self._action, 4**self.size
        entries = self.coefficients(values)[:, None] * table
        summed = np.bincount(places.ravel(), entries.ravel(), side**2)
        return np.asarray(summed, float).reshape(side, side)

    def pull_back(self, by_matrix: Floats, gradient: Floats) -> None:
        """Add to the gradient by θ what a gradient by the matrix amounts to."""
        places, table = self._action
        np.add.at(gradient, self.index, (by_matrix.ravel()[places] * table).sum(1) * self.gain)


@cache
def _moved(code: int, support: Region, size: int) -> int:
    return int(paulis.move(code, len(support), support, size))


@dataclass(frozen=True, eq=False)
class Channel:
    """exp(time·block) ∘ ideal. In its matrix, the first of ``qubits`` is the lowest digit.

    Attributes:
        qubits: Physical.
        ideal: The transfer matrix of an operation without noise; None for the identity.
        block: The generator of the noise, if there is any.
        time: Seconds of idling, the angle of a trim, or 1 for an operation's error.
        waits: Whether it is one qubit's idling, which slow noise adds to.
        gate: The gate that it stands for.
    """

    qubits: Region
    ideal: Floats | None = None
    block: Block | None = None
    time: float = 1.0
    waits: bool = False
    gate: GateNoise | None = None


@cache
def _pauli_matrices(size: int) -> Floats:
    return pauli_basis(size).to_matrix(array=True)


def gate_matrix(operation: Instruction) -> Floats:
    """The transfer matrix of an ideal gate."""
    if operation.is_parameterized():
        raise LindbladError(
            f"The circuit has free parameters (in {operation.name}); use assign_parameters first."
        )
    try:
        unitary = Operator(operation).data
    except QiskitError:
        raise LindbladError(
            f"The action of {operation.name} is unknown, so it cannot be simulated; give it a "
            "definition, or transpile it away."
        ) from None
    basis = _pauli_matrices(operation.num_qubits)
    images = (unitary @ basis @ unitary.conj().T).reshape(len(basis), -1)
    matrix = (basis.conj().reshape(len(basis), -1) @ images.T).real / len(unitary)
    return np.where(np.abs(matrix) < _ROUNDING, 0.0, matrix)
