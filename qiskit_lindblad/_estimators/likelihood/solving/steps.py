"""How far one pass may move the parameters, and when a move is too small to matter."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.terms import Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward.parameters import (
    COHERENT,
    RATE,
    TIED,
    Parameters,
    Role,
    is_term,
    kind_of,
    role_of,
)
from .. import tuning
from ..selection.prune import Pruned
from .joint import Joint

STILL = 0.03  # radians over the window: the second-order error is then below any shot noise
_VANISHED = 0.02  # likewise for what was just set to zero, and so has no error to be judged by
_CLEAR_MOVE = 2.0  # z score; a smaller step may be noise, however large it is
_IDLE_SCORE = 0.2  # a step of so few σ changes no result, even along a flat direction
_LAST_SCORE = 10.0  # a step of more σ is never the last: the weights themselves were off
_SPLITTING_STEP = 0.7  # radians over the window
_WIDTH_STEP = 2.0  # squared radians over the window: the coherence then changes by a factor e
_LEAST_SQUARED_WIDTH = -1.0  # noise may take it below zero, but predictions must not explode


def damped_step(
    joint: Joint, pruned: Pruned, window: float, covered: Collection[Key]
) -> Parameters:
    """The parameters after a step that stays where the linearisation can be trusted.

    The diagonal entries that a term needs join it, unless ``covered`` by what is always free.
    """
    updated: Parameters = {}
    for key, old, new in zip(joint.keys, joint.start.tolist(), pruned.values.tolist(), strict=True):
        if key not in pruned.dropped:
            kind = kind_of(key)
            unit = kind.scale(old, window)
            room = max(
                kind.step * unit, abs(old) / 2 * (kind.in_generator and kind is not COHERENT)
            )
            new = min(max(new, old - room), old + room)
            updated[key] = min(max(new, kind.bounds[0] * unit), kind.bounds[1] * unit)
    for site in [key[0] for key in updated if role_of(key) is Role.VARIANCE]:
        updated.pop((site, QUARTIC), None)
        updated |= _slow_step(site, joint, pruned, window)
    needed = (d for key in updated if is_term(key) for d in diagonals(key))
    return updated | {key: 0.0 for key in needed if key not in updated and key not in covered}


def without_gain(joint: Joint, pruned: Pruned, qubits: Collection[int]) -> Pruned:
    """Hold the negative rates of some qubits at zero. Errors still allow for them.

    Where few delays follow an oscillation, a growing one of another frequency may fit as well.
    """
    own = (key for key in joint.keys if any(q in qubits for q in key[0]))
    rates = [key for key in own if kind_of(key) in (RATE, TIED)]
    while negative := {key for key in rates if pruned.values[joint.index[key]] < 0} - pruned.quiet:
        pruned = _solved(joint, replace(pruned, quiet=pruned.quiet | negative))
    return pruned


def with_resting(joint: Joint, pruned: Pruned, keys: Collection[Key]) -> Pruned:
    """Let some more parameters rest, as if the data could not determine them."""
    more = (joint.index.keys() & keys) - pruned.resting
    return _solved(joint, replace(pruned, resting=pruned.resting | more)) if more else pruned


def _solved(joint: Joint, pruned: Pruned) -> Pruned:
    zeros = dict.fromkeys(pruned.dropped | pruned.resting | pruned.quiet, 0.0)
    return replace(pruned, values=joint.solve(zeros, 0).values)


def _slow_step(site: tuple[int, ...], joint: Joint, pruned: Pruned, window: float) -> Parameters:
    """The step is limited in the splitting and the squared width, which predictions follow."""
    keys = (site, VARIANCE), (site, QUARTIC)
    if keys[0] in pruned.quiet:
        return {keys[0]: 0.0}
    (variance, quartic), (new_variance, new_quartic) = (
        [max(float(x[joint.index[key]]), 0.0) if key in joint.index else 0.0 for key in keys]
        for x in (joint.start, pruned.values)
    )
    room = max(_SPLITTING_STEP / window, variance**0.5 - quartic**0.25)
    splitting = float(np.clip(new_quartic**0.25, quartic**0.25 - room, quartic**0.25 + room))
    splitting *= keys[1] not in pruned.quiet or splitting > 1 / window
    old = variance - quartic**0.5
    room = max(_WIDTH_STEP / window**2, old / 2)
    square = float(np.clip(new_variance - new_quartic**0.5, old - room, old + room))
    variance = max(square, _LEAST_SQUARED_WIDTH / window**2) + splitting**2
    return {keys[0]: variance, keys[1]: splitting**4} if variance > 0 else {keys[0]: 0.0}


def sizes(keys: list[Key], start: Array, step: Array, window: float) -> Array:
    """Steps in their natural units: about radians over the window."""
    units = [
        kind_of(key).scale(value, window) for key, value in zip(keys, start.tolist(), strict=True)
    ]
    return np.abs(step) / units


def negligible(size: Array, score: Array) -> Array:
    """Whether each step's error of second order is far below the statistical one."""
    return ((score * size < tuning.SETTLED) | (score < _IDLE_SCORE)) & (score < _LAST_SCORE)


class Move:
    """The step that a pass asked for, before damping: its size in natural units, and in σ."""

    def __init__(self, joint: Joint, pruned: Pruned, window: float) -> None:
        step, errors = pruned.values - joint.start, pruned.solution.errors
        self._keys, self._free = joint.keys, errors > 0
        self._size = sizes(joint.keys, joint.start, step, window)
        self._score = np.divide(np.abs(step), errors, np.zeros(len(step)), where=self._free)

    def unsettled(self) -> dict[Key, float]:
        """The z score of each step that is too large to be the last."""
        calm = np.where(self._free, negligible(self._size, self._score), self._size < _VANISHED)
        return {self._keys[j]: float(self._score[j]) for j in np.flatnonzero(~calm)}

    def qubits_beyond(self, size: float) -> set[int]:
        """The qubits with a significant step above ``size``."""
        large = np.flatnonzero((self._size > size) & (self._score > _CLEAR_MOVE))
        return {q for j in large for q in self._keys[j][0]}
