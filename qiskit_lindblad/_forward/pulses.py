"""The states that pulses really prepare, and the axes that they really measure.

Each of the six preparations and three bases of a qubit has a direction of its own,
(e + a·u + b·v)/√(1 + a² + b²), where u and v are the two axes after the intended one, e. That
covers any pulses. A phase at zero delay then turns all preparations about Z.
"""

from collections.abc import Mapping

import numpy as np

from .._algebra.paulis import Array
from .._algebra.terms import Key
from .._core.base import settings
from .parameters import AXIS_TILTS, PHASE, PREP, PREP_TILTS

_PREPARED = settings.BLOCH[:, 1:]
_SIDEWAYS = np.array([np.roll(np.eye(3), -axis - 1, axis=0)[:2] for axis in range(3)])


def _tilted(intended: Array, sideways: Array, tilts: Array) -> tuple[Array, Array]:
    """Unit vectors (settings, 3), and their derivatives by each tilt (tilts, settings, 3)."""
    raw = intended + np.einsum("st,stx->sx", tilts.reshape(-1, 2), sideways)
    length = np.linalg.norm(raw, axis=1, keepdims=True)
    unit = raw / length
    along = np.einsum("stx,sx->st", sideways, unit)
    own = (sideways - along[:, :, None] * unit[:, None]) / length[:, None]
    slopes = np.einsum("stx,sr->strx", own, np.eye(len(unit)))
    return unit, slopes.reshape(len(tilts), len(unit), 3)


def preparations(parameters: Mapping[Key, float], qubit: int) -> tuple[Array, dict[int, Array]]:
    """A qubit's six Bloch vectors, and their derivatives by the code of each parameter."""
    tilts = np.array([parameters.get(((qubit,), code), 0.0) for code in PREP_TILTS])
    unit, slopes = _tilted(_PREPARED, np.repeat(_SIDEWAYS, 2, axis=0), tilts)
    angle, contrast = parameters.get(((qubit,), PHASE), 0.0), parameters.get(((qubit,), PREP), 1.0)
    cos, sin = np.cos(angle), np.sin(angle)
    turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    unit = unit @ turn
    by_code = dict(zip(PREP_TILTS, contrast * slopes @ turn, strict=True))
    by_code |= {PREP: unit, PHASE: contrast * unit[:, [1, 0, 2]] * [-1, 1, 0]}
    return contrast * unit, by_code


def axes(parameters: Mapping[Key, float], qubit: int) -> tuple[Array, dict[int, Array]]:
    """A qubit's three measured axes, and their derivatives by the code of each parameter."""
    tilts = np.array([parameters.get(((qubit,), code), 0.0) for code in AXIS_TILTS])
    unit, slopes = _tilted(np.eye(3), _SIDEWAYS, tilts)
    return unit, dict(zip(AXIS_TILTS, slopes, strict=True))
