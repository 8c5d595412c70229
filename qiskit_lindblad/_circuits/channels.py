"""The channels that a noisy circuit is made of, as Pauli transfer matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats, transfer_matrix
from .._algebra.regions import Region
from .._algebra.terms import H_Z, Terms
from .._noise.description import Rule
from .._noise.generator import LinearGenerator
from .events import Event

RESET = np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])
MEASUREMENT = np.diag([1.0, 0, 0, 1])
RECORDING = np.zeros((16, 16))
"""A measurement that leaves the qubit's state on a second wire, and its outcome on the qubit.

Each letter of the record is the qubit's own before it, and Z on both is the identity. No device can
do this, and none needs to: it only keeps a value for later.
"""
RECORDING[[0, 4, 8, 12, 3, 15], [0, 1, 2, 3, 3, 0]] = 1
_ROUNDING = 1e-14  # a Clifford gate's zeros must be exact, or strings would branch there


@dataclass(frozen=True, eq=False)
class Channel:
    """exp(time·generator) ∘ ideal. In its matrix, the first of ``qubits`` is the lowest digit.

    Attributes:
        qubits: Physical, or the wire of a record.
        ideal: The transfer matrix of an operation without noise; None for the identity.
        generator: That of the noise, if there is any.
        time: Seconds of idling, the angle of a trim, or 1 for an operation's error.
        waits: Whether it is one qubit's idling, which slow noise adds to.
        rules: Those that an operation triggered.
        event: The operation that it stands for.
    """

    qubits: Region
    ideal: Floats | None = None
    generator: LinearGenerator | None = None
    time: float = 1.0
    waits: bool = False
    rules: Sequence[Rule] = ()
    event: Event | None = None


@cache
def z_turn(position: int = 0, size: int = 1) -> Floats:
    """The generator of 1 rad/s about Z, on one of some qubits."""
    return Terms.from_items([(((position,), H_Z), 0.5)]).ptm(range(size))


def asymmetry(generator: Floats) -> float:
    """The rate at which a transfer matrix fails to commute with Z rotations of its qubits."""
    size = (len(generator).bit_length() - 1) // 2
    turns = (z_turn(j, size) for j in range(size))
    return float(sum(np.abs(generator @ z - z @ generator).sum(axis=1).max() for z in turns))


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
    matrix = transfer_matrix(unitary)
    return np.where(np.abs(matrix) < _ROUNDING, 0.0, matrix)
