"""Coherent errors of one-qubit pulses, and the pulses that prepare and measure."""

from typing import Any

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..program import NOTHING, Event, Program, ticks
from ..values import numbers

_SX = np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2)
_X = np.array([[0, 1], [1, 0]], complex)
# The experiment's sequences: sx, rz, sx, rz to prepare, and rz, sx, rz, sx to measure.
_PREPARE = np.pi * np.array([[0.5, 0], [0.5, 1], [0.5, 0.5], [0.5, -0.5], [1, 0], [0, 0]])
_MEASURE = np.pi * np.array([[0, 0.5], [0.5, -0.5], [0, 1]])


def rz(angles: Any) -> Array:
    """Z rotations, on two new last axes."""
    return np.exp(0.5j * np.multiply.outer(angles, [-1, 1]))[..., None] * np.eye(2)


class PulseErrors:
    """Each qubit's over-rotation, tilt and phase at zero delay, in radians."""

    def __init__(
        self, num_qubits: int, over_rotation: Any = None, tilt: Any = None, phase: Any = None
    ) -> None:
        named = {"over_rotation": over_rotation, "tilt": tilt, "zero_delay_phase": phase}
        self.over_rotation, self.tilt, self.phase = (
            numbers(name, value, num_qubits, "an angle in radians") for name, value in named.items()
        )
        self.phased = bool(self.phase.any())
        self._faulty = set(np.flatnonzero((self.over_rotation != 0) | (self.tilt != 0)).tolist())

    def phase_gate(self, qubit: int) -> Array:
        """The Z rotation that follows a qubit's preparation."""
        return rz(self.phase[qubit] if qubit < len(self.phase) else 0.0)

    def distort(self, matrix: Array, qubits: Region) -> Array:
        """A gate as it is played.

        A one-qubit gate is a pulse, by θ about an axis in the equator, and then a perfect Z
        rotation. The pulse turns by θ·(1 + over_rotation/(π/2)), about an axis raised by ``tilt``.
        """
        if len(qubits) > 1 or qubits[0] not in self._faulty:
            return matrix
        # The shift puts the determinant of x and y, which is −1, on one side of the branch cut.
        special = matrix / np.sqrt(np.linalg.det(matrix) + 1e-12j)[..., None, None]
        keep, flip = special[..., 0, 0], special[..., 1, 0]
        frame = np.where(np.abs(keep) > 1e-9, np.angle(keep), 0.0)
        azimuth = np.exp(1j * (np.angle(1j * flip) + frame))
        half = np.arctan2(np.abs(flip), np.abs(keep))
        half = half * (1 + self.over_rotation[qubits[0]] / (np.pi / 2))
        tilt = self.tilt[qubits[0]]
        stay = np.cos(half) - 1j * np.sin(half) * np.sin(tilt)
        move = -1j * np.sin(half) * np.cos(tilt) * azimuth
        pulse = np.stack([stay, -move.conj(), move, stay.conj()], axis=-1).reshape(matrix.shape)
        return rz(-2 * frame) @ pulse

    def shadow_program(self, preps: Array, bases: Array, seconds: float, echoes: Array) -> Program:
        """The program that prepares, waits and measures, with a row for each setting.

        Qubit q takes n = ``echoes[q]`` pulses, at the times (k − ½)·seconds/n.
        """
        qubits, end = np.arange(preps.shape[1]), ticks(seconds)
        sx = np.array([self.distort(_SX, (q,)) for q in qubits.tolist()])[:, None]
        prepare = rz(_PREPARE[:, 1] + self.phase[:, None]) @ sx @ rz(_PREPARE[:, 0]) @ sx
        measure = sx @ rz(_MEASURE[:, 1]) @ sx @ rz(_MEASURE[:, 0])
        unread = np.broadcast_to(np.eye(2), sx.shape)
        measure = np.concatenate([measure, unread], axis=1)
        pulses = sorted(
            ((2 * k + 1) * end // (2 * n), q)
            for q, n in enumerate(echoes.tolist())
            for k in range(n)
        )
        events = [Event(0, "gate", (q,)) for q in qubits.tolist()]
        events += [Event(at, "gate", (q,)) for at, q in pulses]
        events += [Event(end, "gate", (q,)) for q in qubits.tolist()]
        events += [Event(end, "measure", (q,), q) for q in qubits.tolist()]
        unitaries = [
            *prepare[qubits[:, None], preps.T],
            *(self.distort(_X, (q,)) for _, q in pulses),
            *measure[qubits[:, None], bases.T],
        ]
        return Program(tuple(events), unitaries + [NOTHING] * len(qubits), len(preps), len(qubits))
