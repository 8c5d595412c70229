"""Preparation and readout of a cluster's qubits, linear in their small errors.

Each of a qubit's six preparations and three bases may be turned about the two other axes, which
covers any pulses. The third level reads as 1 in every basis.
"""

from collections.abc import Sequence

import numpy as np

from ..._algebra.paulis import Array, Floats, Ints
from ..._core.base import settings

_ANY_LEVEL = np.array([1.0, 0, 0, 0, 1])  # on I, X, Y, Z and the projector on the third level


def _tilts(directions: Floats, width: int) -> tuple[Floats, Floats]:
    """The change of each direction under turns about its other axes, and which are about Z."""
    tables, about_z = [], []
    for row, direction in enumerate(directions):
        for axis in np.eye(3)[direction == 0]:
            tables.append(np.zeros((len(directions), width)))
            tables[-1][row, 1:4] = np.cross(axis, direction)
            about_z.append(axis[2])
    return np.array(tables), np.array(about_z)


def _preparations() -> tuple[Floats, Floats, Floats]:
    tilts, about_z = _tilts(settings.BLOCH[:, 1:], 4)
    lost = -settings.BLOCH * [0, 1, 1, 1]
    return settings.BLOCH, np.array([lost, *tilts]), np.array([0, *about_z])


def _readouts() -> tuple[Floats, Floats, Floats]:
    tilts, about_z = _tilts(np.eye(3), 5)
    ideal = np.column_stack([np.zeros(3), np.eye(3), -np.ones(3)])
    slopes = np.array([-ideal, np.tile(_ANY_LEVEL, (3, 1)), *tilts])
    unread = np.pad(slopes, ((0, 0), (0, 1), (0, 0)))
    return np.vstack([ideal, _ANY_LEVEL]), unread, np.array([0, 0, *about_z])


PREPARED, PREP_SLOPES, PREP_ABOUT_Z = _preparations()
"""A qubit's Pauli expectations by preparation. The parameters: lost contrast, then the tilts."""
READ, READ_SLOPES, READ_ABOUT_Z = _readouts()
"""A qubit's mean ±1 outcome by basis. The parameters: lost contrast, offset, then the tilts."""


def product_of(factors: Sequence[Array]) -> Array:
    """The Kronecker product along the last axis, with the first factor as the last digit."""
    total = factors[0]
    for factor in factors[1:]:
        total = factor[..., :, None] * total[..., None, :]
        total = total.reshape(*total.shape[:-2], -1)
    return total


def by_factor(tensor: Array, factors: Sequence[Array], qubit: int) -> Array:
    """The derivative of ``tensor · product_of(factors)`` by one of the factors."""
    size, width = len(factors), factors[0].shape[-1]
    parts = [factor for q, factor in enumerate(factors) if q != qubit]
    split = tensor.reshape(*tensor.shape[:-1], *[width] * size)
    split = np.moveaxis(split, -1 - qubit, -size).reshape(*tensor.shape[:-1], width, -1)
    return np.einsum("...ab,...b->...a", split, product_of(parts) if parts else np.ones(1))


class Spam:
    """The states and the parities of some circuits, at given parameters.

    Attributes:
        states: For each qubit, (circuits, 4).
        parities: For each qubit, (subsets but the empty one, circuits, 5).
    """

    def __init__(
        self, values: Floats, places: Sequence[tuple[Ints, Ints]], preps: Array, bases: Array
    ) -> None:
        """``places`` has each qubit's parameters of preparation and of readout."""
        self._places, self._preps, self._bases = places, preps, bases
        self._member = np.arange(1, 2 ** len(places)) >> np.arange(len(places))[:, None] & 1
        self.states, self.parities = [], []
        for q, (prep, read) in enumerate(places):
            self.states.append((PREPARED + np.tensordot(values[prep], PREP_SLOPES, 1))[preps[:, q]])
            outcome = (READ + np.tensordot(values[read], READ_SLOPES, 1))[bases[:, q]]
            self.parities.append(np.where(self._member[q, :, None, None], outcome, _ANY_LEVEL))

    def slopes(self, by_state: Floats, readings: Floats) -> list[tuple[Ints, Floats]]:
        """The parities' derivatives, from those by the first state and from the last state."""
        found = []
        for q, (prep, read) in enumerate(self._places):
            own = by_factor(by_state, self.states, q).swapaxes(0, 1)
            found.append((prep, own @ PREP_SLOPES.transpose(1, 2, 0)[self._preps[:, q]]))
            own = by_factor(readings[None], self.parities, q) * self._member[q, :, None, None]
            table = READ_SLOPES.transpose(1, 2, 0)[self._bases[:, q]]
            found.append((read, own.swapaxes(0, 1) @ table))
        return [(places, slopes.swapaxes(0, 1)) for places, slopes in found]
