"""What each operation of a circuit does, as rotations about Z, X and ZZ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer, TwoQubitWeylDecomposition

from ...._algebra.paulis import MATRICES, Complexes
from ...._algebra.regions import Region

Z, X, ZZ, MEASURE, RESET, UNKNOWN = range(6)
"""What a move does. The first three are the axes P of rotations exp(−iθP/2)."""

OWN_ANGLE = math.inf
"""Stands for the gate's own angle in a move."""

Move = tuple[int, int, int, float]
"""An axis, the positions of its two qubits among the operation's, and an angle (NaN if free)."""

_QUARTER = math.pi / 2
_NEGLIGIBLE = 1e-9  # radians, or entries of a unitary: rounding errors


class Boundary(IntEnum):
    """How an operation bounds the waits around it."""

    GATE = 0
    CLEAR = 1  # a barrier or `id`: a wait goes on through it
    CZ = 2  # a wait goes on through it too, since X before and after it only adds a Z
    FENCE = 3  # no gate, but phases are settled there: the sides of a box, and the circuit's end
    READ = 4  # a measurement or a reset, which leaves |0⟩ or |1⟩
    OPAQUE = 5  # nothing is known of what it does


@dataclass(frozen=True)
class IdealAction:
    """The ideal effect of an operation, on whichever qubits.

    Attributes:
        role: How it bounds a wait.
        moves: Its rotations in the order of time, up to a global phase.
        keeps: For each qubit, 1 if it keeps Z, −1 if it turns Z into −Z, and otherwise 0.
    """

    role: Boundary
    moves: Sequence[Move]
    keeps: Sequence[int]


@dataclass(frozen=True)
class PlacedOperation:
    """An operation in its place: on physical ``qubits``, for ``ticks`` of the schedule's clock."""

    name: str
    qubits: Region
    ticks: int
    action: IdealAction


def _on_each(role: Boundary, width: int, axis: int) -> IdealAction:
    return IdealAction(role, [(axis, j, j, math.nan) for j in range(width)], [0] * width)


@cache
def marker(role: Boundary, width: int) -> IdealAction:
    """The action of a barrier, a fence or an opaque operation."""
    return (
        _on_each(role, width, UNKNOWN)
        if role == Boundary.OPAQUE
        else IdealAction(role, (), [1] * width)
    )


def _zx(angle: float) -> list[Move]:
    """A rotation about Z on the first qubit and X on the second."""
    there, back = (
        [(Z, 1, 1, _QUARTER), (X, 1, 1, _QUARTER)],
        [(X, 1, 1, -_QUARTER), (Z, 1, 1, -_QUARTER)],
    )
    return [*there, (ZZ, 0, 1, angle), *back]


NATIVE = {
    "rz": IdealAction(Boundary.GATE, [(Z, 0, 0, OWN_ANGLE)], [1]),
    "rx": IdealAction(Boundary.GATE, [(X, 0, 0, OWN_ANGLE)], [0]),
    "rzz": IdealAction(Boundary.GATE, [(ZZ, 0, 1, OWN_ANGLE)], [1, 1]),
    "sx": IdealAction(Boundary.GATE, [(X, 0, 0, _QUARTER)], [0]),
    "x": IdealAction(Boundary.GATE, [(X, 0, 0, math.pi)], [-1]),
    "cz": IdealAction(
        Boundary.CZ, [(ZZ, 0, 1, -_QUARTER), (Z, 0, 0, _QUARTER), (Z, 1, 1, _QUARTER)], [1, 1]
    ),
    "cx": IdealAction(
        Boundary.GATE, [*_zx(-_QUARTER), (Z, 0, 0, _QUARTER), (X, 1, 1, _QUARTER)], [1, 0]
    ),
    "ecr": IdealAction(Boundary.GATE, [*_zx(_QUARTER), (X, 0, 0, math.pi)], [-1, 0]),
    "id": marker(Boundary.CLEAR, 1),
}
"""The gates that need no decomposition."""

HAS_OWN_ANGLE = frozenset({"rz", "rx", "rzz"})
WITHOUT_PARAMETERS = NATIVE.keys() - HAS_OWN_ANGLE


def action_of(operation: Instruction) -> IdealAction:
    """The action of anything but a delay, a box or control flow."""
    name, width = operation.name, operation.num_qubits
    if name in NATIVE:
        return NATIVE[name]
    if name == "barrier":
        return marker(Boundary.CLEAR, width)
    if "reset" in name:
        return _on_each(Boundary.READ, width, RESET)
    if name.startswith("measure"):
        return _on_each(Boundary.READ, width, MEASURE)
    if width > 2 or operation.is_parameterized():
        return marker(Boundary.OPAQUE, width)
    try:
        return _decomposed(Operator(operation).data)
    except QiskitError:
        return marker(Boundary.OPAQUE, width)


def _decomposed(unitary: Complexes) -> IdealAction:
    if len(unitary) == 2:
        moves, zs = _euler(unitary, 0), [MATRICES[3]]
    else:
        moves, zs = _weyl(unitary), [np.diag([1, -1, 1, -1]), np.diag([1, 1, -1, -1])]
    overlaps = (np.trace(z @ unitary @ z @ unitary.conj().T).real / len(z) for z in zs)
    keeps = [round(x) if abs(x) > 1 - _NEGLIGIBLE else 0 for x in overlaps]
    return IdealAction(Boundary.GATE, [move for move in moves if abs(move[3]) > _NEGLIGIBLE], keeps)


def _euler(unitary: Complexes, j: int) -> list[Move]:
    theta, phi, lam = OneQubitEulerDecomposer("ZXZ").angles(unitary)
    return [(Z, j, j, lam), (X, j, j, theta), (Z, j, j, phi)]


def _weyl(unitary: Complexes) -> list[Move]:
    """The moves of K₁·exp(i(aXX + bYY + cZZ))·K₂, with each Pauli pair turned into ZZ."""
    parts = TwoQubitWeylDecomposition(unitary, fidelity=None)
    moves: list[Move] = []
    waiting = [parts.K2r, parts.K2l]
    for pauli, angle in zip(MATRICES[1:], (parts.a, parts.b, parts.c), strict=True):
        if abs(angle) > _NEGLIGIBLE:
            from_z = np.linalg.eigh(-pauli)[1]
            for j, local in enumerate(waiting):
                moves += _euler(from_z.conj().T @ local, j)
            moves.append((ZZ, 0, 1, -2 * angle))
            waiting = [from_z, from_z]
    return [*moves, *_euler(parts.K1r @ waiting[0], 0), *_euler(parts.K1l @ waiting[1], 1)]
