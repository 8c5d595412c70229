"""A run as a list of groups: sets of circuits that share one parametrised template."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._algebra.paulis import Array, Floats
from .._core.base import settings
from .._core.layers.layer import Layer


@dataclass(frozen=True, eq=False)
class CircuitGroup:
    """Circuits with one sequence of operations, which differ only in their ``rz`` angles.

    Columns are the experiment's qubits, in its order.

    Attributes:
        delay: The time that the data records: seconds of waiting, or ``depth * layer.step``.
        preps: (circuits, qubits), in the codes of :mod:`settings`.
        bases: Likewise.
        echoes: The number of echo pulses on each qubit; None for none.
        layer: The gates that are repeated; None for a wait.
        depth: How often they are.
        variants: For each circuit, the label of the pulses between the repeats; empty for none.
    """

    delay: float
    preps: Array
    bases: Array
    echoes: Array | None = None
    layer: Layer | None = None
    depth: int = 0
    variants: tuple[str, ...] = ()

    def widened(self, places: Sequence[int], width: int) -> "CircuitGroup":
        """The group with its columns at ``places`` of ``width``. The others stay in |0⟩."""
        preps = np.full((len(self.preps), width), settings.GROUND, np.uint8)
        bases = np.full_like(preps, settings.Z_AXIS)
        preps[:, places], bases[:, places] = self.preps, self.bases
        echoes = None
        if self.echoes is not None:
            echoes = np.zeros(width, self.echoes.dtype)
            echoes[list(places)] = self.echoes
        return replace(self, preps=preps, bases=bases, echoes=echoes)


class Drawn(NamedTuple):
    """The circuits of an idle run, as arrays of shape (delays, circuits at each, qubits)."""

    preps: Array
    bases: Array
    echoes: Array

    @classmethod
    def plain(cls, preps: Array, bases: Array) -> "Drawn":
        """Circuits without echoes."""
        return cls(preps, bases, np.zeros_like(preps))

    def groups(self, delays: Floats) -> list[CircuitGroup]:
        """A group for each delay, and for each pattern of echoes there."""
        found = []
        for delay, preps, bases, echoes in zip(delays.tolist(), *self, strict=True):
            plain = ~echoes.any(axis=1)
            if plain.any():
                found.append(CircuitGroup(delay, preps[plain], bases[plain]))
            for pattern in np.unique(echoes[~plain], axis=0):
                rows = (echoes == pattern).all(axis=1)
                found.append(CircuitGroup(delay, preps[rows], bases[rows], pattern))
        return found


def readout_group(count: int, qubits: int, seed: int) -> CircuitGroup:
    """Circuits in which each qubit starts in |0⟩ or |1⟩, equally often, and is read at once."""
    rng = np.random.default_rng([seed, 5])
    preps, bases = settings.focused_settings((count, qubits), 0.0, 0.5, rng)
    return CircuitGroup(0.0, preps.astype(np.uint8), bases.astype(np.uint8))
