"""Coherent errors of one-qubit pulses, and the pulses that prepare and measure."""

import numpy as np

from ..._algebra.errors import numbers
from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._core.base.settings import MEASURE, PREPARE
from ..program import ROUNDING, Action, EventTable, ticks

_SX = np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2)
_X = np.array([[0, 1], [1, 0]], complex)


def rz(angles: Array | float) -> Array:
    """Z rotations, on two new last axes."""
    return np.exp(0.5j * np.multiply.outer(angles, [-1, 1]))[..., None] * np.eye(2)


def _pulse_of(matrix: Array) -> tuple[Array, Array, Array]:
    """A one-qubit gate as rz(−2·frame) after a pulse: frame, exp(i·azimuth) and the angle."""
    # The shift puts the determinant of x and y, which is −1, on one side of the branch cut.
    special = matrix / np.sqrt(np.linalg.det(matrix) + 1e-12j)[..., None, None]
    keep, flip = special[..., 0, 0], special[..., 1, 0]
    frame = np.where(np.abs(keep) > ROUNDING, np.angle(keep), 0.0)
    azimuth = np.exp(1j * (np.angle(1j * flip) + frame))
    return frame, azimuth, 2 * np.arctan2(np.abs(flip), np.abs(keep))


def _pulse(azimuth: Array, angle: Array | float, tilt: float = 0.0) -> Array:
    stay = np.cos(angle / 2) - 1j * np.sin(angle / 2) * np.sin(tilt) + 0 * azimuth
    move = -1j * np.sin(angle / 2) * np.cos(tilt) * azimuth
    entries = np.stack([stay, -move.conj(), move, stay.conj()], axis=-1)
    return entries.reshape(*azimuth.shape, 2, 2)


def extra_turn(matrix: Array, angle: float) -> Array:
    """What follows a one-qubit gate whose pulse turns too far by ``angle``."""
    frame, azimuth, _ = _pulse_of(matrix)
    return rz(-2 * frame) @ _pulse(azimuth, angle) @ rz(2 * frame)


class PulseErrors:
    """Each qubit's over-rotation, tilt and phase at zero delay, in radians."""

    def __init__(
        self,
        num_qubits: int,
        over_rotation: object = None,
        tilt: object = None,
        phase: object = None,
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
        frame, azimuth, angle = _pulse_of(matrix)
        angle = angle * (1 + self.over_rotation[qubits[0]] / (np.pi / 2))
        return rz(-2 * frame) @ _pulse(azimuth, angle, self.tilt[qubits[0]])

    def shadow_program(
        self, preps: Array, bases: Array, seconds: float, echoes: Array
    ) -> EventTable:
        """The program that prepares, waits and measures, with a row for each setting.

        Qubit q takes n = ``echoes[q]`` pulses, at the times (k − ½)·seconds/n.
        """
        qubits, end = range(preps.shape[1]), ticks(seconds)
        sx = np.array([self.distort(_SX, (q,)) for q in qubits])[:, None]
        prepare = rz(PREPARE[:, 1] + self.phase[:, None]) @ sx @ rz(PREPARE[:, 0]) @ sx
        measure = sx @ rz(MEASURE[:, 1]) @ sx @ rz(MEASURE[:, 0])
        unread = np.broadcast_to(np.eye(2), sx.shape)
        measure = np.concatenate([measure, unread], axis=1)
        pulses = sorted(
            ((2 * k + 1) * end // (2 * n), q)
            for q, n in enumerate(echoes.tolist())
            for k in range(n)
        )
        flips = {q: self._flip(q) for _, q in pulses}
        events = [(0, Action("gate", (q,), prepare[q, preps[:, q]])) for q in qubits]
        events += [(at, flips[q]) for at, q in pulses]
        events += [(end, Action("gate", (q,), measure[q, bases[:, q]])) for q in qubits]
        events += [(end, Action("measure", (q,), clbit=q)) for q in qubits]
        return EventTable.of(events, len(preps))

    def _flip(self, qubit: int) -> Action:
        played = self.distort(_X, (qubit,))
        return Action("gate", (qubit,), played, None if played is _X else _X)
