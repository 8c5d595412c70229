"""Settings that focus on T1, T2 and the frequencies: no qubit changes between Z and the equator."""

import numpy as np

from .._algebra.paulis import Array, Floats
from .._core.base import settings
from .circuit_group import CircuitGroup

ALL_ON_EQUATOR_UP_TO = 8  # qubits; more would be entangled into one large cluster
_ON_EQUATOR = 8  # settings: four preparations in two bases


def stratified(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Points in [0, 1) of shape (circuits, qubits), evenly spaced and shuffled for each qubit.

    They give each qubit its settings in very nearly their proportions.
    """
    points = (np.arange(shape[0])[:, None] + rng.random(shape[1])) / max(shape[0], 1)
    return rng.permuted(points, axis=0)


def readout_group(count: int, qubits: int, seed: int) -> CircuitGroup:
    """Circuits in which each qubit starts in |0⟩ or |1⟩, equally often, and is read at once."""
    rng = np.random.default_rng([seed, 5])
    preps, bases = focused_settings((count, qubits), 0.0, 0.5, rng)
    return CircuitGroup(0.0, preps.astype(np.uint8), bases.astype(np.uint8))


def focused_settings(
    shape: tuple[int, int], equator: float, excited: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Preparations and bases of shape (circuits, qubits).

    Args:
        shape: That shape.
        equator: The chance that a qubit is prepared and measured on the equator, and not along Z.
        excited: The chance of |1⟩ along Z.
        rng: The random numbers.
    """
    bounds = np.cumsum([*[equator / _ON_EQUATOR] * _ON_EQUATOR, (1 - equator) * (1 - excited)])
    kind = np.searchsorted(bounds, stratified(shape, rng), side="right")
    level = kind < _ON_EQUATOR
    return (
        np.where(level, kind // 2, settings.GROUND + kind - _ON_EQUATOR),
        np.where(level, kind % 2, settings.Z_AXIS),
    )
