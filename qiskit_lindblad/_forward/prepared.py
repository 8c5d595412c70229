"""The axes that pulses really measure, and the Bloch vectors that circuits start from.

The latter hold all that acts as if it came first. Where the generator commutes with a qubit's Z
rotations, its frequency noise, the phase of its echo pulses and a Ramsey scan's added phase only
multiply the prepared X + iY. What the pulses depolarise, and a reset that remembers the last shot,
shorten the whole vector. A train of pulses that each turn too far shortens its Y and Z.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import TypeVar

import numpy as np

from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._algebra.terms import Key
from .._core.base import settings
from .frequency_noise import FrequencyNoise
from .idling.idle_model import IdleModel
from .parameters import (
    AXIS_TILTS,
    ECHO_LOSS,
    ECHO_PHASE,
    ECHO_SQUARE,
    MEMORY,
    PHASE,
    PREP,
    PREP_TILTS,
    Role,
    role_of,
)

Value = TypeVar("Value")

_PREPARED = settings.BLOCH[:, 1:]
_SIDEWAYS = np.array([np.roll(np.eye(3), -axis - 1, axis=0)[:2] for axis in range(3)])


@dataclass
class LocalCircuits:
    """Settings on a neighbourhood, in order of delay.

    Attributes:
        qubits: Those that are observed, then the rest in order of distance.
        core: Observed qubits beyond this many are controls: read along Z, or not at all.
        preps: (circuits, qubits).
        bases: (circuits, observed qubits).
        delays: In the inverse unit of the rates.
        groups: Numbers the circuits by delay, joining delays that have few.
        echoes: (circuits, qubits): the number of pulses in each wait; None if there are none.
        turns: Likewise, the angle of an ``rz`` that follows the wait.
    """

    qubits: Region
    core: int
    preps: Array
    bases: Array
    delays: Array
    groups: Array
    echoes: Array | None = None
    turns: Array | None = None

    @property
    def observed(self) -> Region:
        """The qubits that have a basis."""
        return self.qubits[: self.bases.shape[1]]

    def pulses(self, qubit: int) -> Array:
        """The number of a qubit's echo pulses in each circuit."""
        if self.echoes is None:
            return np.zeros(len(self.delays), np.int64)
        return self.echoes[:, self.qubits.index(qubit)].astype(np.int64)


class Lazy(dict[int, Value]):
    """A value for each qubit, computed when first needed."""

    def __init__(self, compute: Callable[[int], Value]) -> None:
        self._compute = compute

    def __missing__(self, qubit: int) -> Value:
        return self.setdefault(qubit, self._compute(qubit))


class Prepared:
    """Each qubit's vectors, of shape (circuits, 3), and the derivatives that act through them."""

    def __init__(
        self,
        parameters: Mapping[Key, float],
        circuits: LocalCircuits,
        outcomes: Mapping[int, Array] | None = None,
    ) -> None:
        """``outcomes`` are the mean results of some qubits, which their resets may remember."""
        self._parameters, self._circuits, self.outcomes = parameters, circuits, outcomes or {}
        self.times, self.which = np.unique(circuits.delays, return_inverse=True)
        self._settings = Lazy(lambda q: preparations(parameters, q))
        self._plain = Lazy(self._after_trains)
        self._pulses = Lazy(circuits.pulses)
        self.noise = Lazy(lambda q: FrequencyNoise.of(parameters, q))
        self._kept = Lazy(lambda q: self._by_circuit(q, self.noise[q].kept))
        self._instrument = Lazy(self._instrument_factors)

    def _own(self, qubit: int, code: int) -> float:
        return self._parameters.get(((qubit,), code), 0.0)

    def _preps(self, qubit: int) -> Array:
        return self._circuits.preps[:, self._circuits.qubits.index(qubit)]

    def _intended(self, qubit: int) -> Array:
        return self._settings[qubit][0][self._preps(qubit)]

    def _train(self, qubit: int) -> Array:
        """The angle by which each circuit's pulses turn a qubit in all, over that of one pulse.

        The phase φ that the qubit gains between two pulses leaves n²·(1 + cos φ)/2 of its square.
        """
        model, count = IdleModel(self._parameters), self._pulses[qubit]
        gap = self._circuits.delays / count.clip(min=1)
        wave = np.exp(1j * model.turning(qubit) * gap) * self.noise[qubit].kept(gap)
        for p, coupling in model.neighbours(qubit).items():
            if p in self._circuits.qubits:
                angle = 2 * coupling * gap
                wave *= np.cos(angle) + 1j * self._intended(p)[:, 2] * np.sin(angle)
        return count * np.sqrt((1 + wave.real).clip(min=0) / 2)

    def _after_trains(self, qubit: int) -> Array:
        vectors = self._intended(qubit)
        if square := self._own(qubit, ECHO_SQUARE):
            vectors[:, 1:] *= np.cos(complex(square) ** 0.5 * self._train(qubit)).real[:, None]
        return vectors

    def _by_circuit(self, qubit: int, function: Callable[[Array, int], Array]) -> Array:
        """A function of the delay and of a qubit's number of pulses."""
        counts = self._pulses[qubit]
        present = np.bincount(counts) > 0
        table = np.array([function(self.times, n) for n in np.flatnonzero(present).tolist()])
        return table[(present.cumsum() - 1)[counts], self.which]

    def _forgotten(self, qubit: int) -> Array | float:
        """Twice the chance that a circuit's last shot ended in |1⟩."""
        return 1 - self.outcomes.get(qubit, 0.0)

    def _instrument_factors(self, qubit: int) -> tuple[Array | float, Array | float]:
        """The factors on X + iY and on Z, without the frequency noise."""
        circuits = self._circuits
        length: Array | float = 1.0
        angle: Array | float = 0.0
        if loss := self._own(qubit, ECHO_LOSS):
            length = np.exp(-loss * self._pulses[qubit])
        if memory := self._own(qubit, MEMORY):
            length = length * (1 - memory * self._forgotten(qubit))
        if phase := self._own(qubit, ECHO_PHASE):
            angle = phase * (self._pulses[qubit] % 2)
        if circuits.turns is not None:
            angle = angle + circuits.turns[:, circuits.qubits.index(qubit)]
        return length * np.exp(1j * angle) if np.any(angle) else length, length

    def _factors(self, qubit: int, noisy: bool) -> tuple[Array | float, Array | float]:
        across, along = self._instrument[qubit]
        return across * self._kept[qubit] if noisy and self.noise[qubit] else across, along

    def vectors(self, sharp: Collection[int] = ()) -> Mapping[int, Array]:
        """The vectors. Those of the qubits ``sharp`` lack the frequency noise."""
        return Lazy(lambda q: _scaled(self._plain[q], *self._factors(q, q not in sharp)))

    def unaveraged(self) -> Mapping[int, Array]:
        """The vectors with only the frequency noise that an echo leaves."""

        def own(qubit: int) -> Array:
            across, along = self._instrument[qubit]
            if self.noise[qubit].moves:
                across = across * np.where(self._pulses[qubit] > 0, self._kept[qubit], 1)
            return _scaled(self._plain[qubit], across, along)

        return Lazy(own)

    def chain(
        self, by_vector: Mapping[int, Array], sharp: Collection[int]
    ) -> Callable[[Key], Array]:
        """From derivatives by the vectors, (3, parts, circuits), to those by any parameter."""
        vectors = self.vectors(sharp)

        def pulled(qubit: int) -> Array:
            slopes, (across, along) = by_vector[qubit], self._factors(qubit, qubit not in sharp)
            both = np.asarray(across).conj(), np.asarray(along)
            factors = (x[: slopes.shape[2]] if x.ndim else x.item() for x in both)
            return _scaled(slopes.transpose(1, 2, 0), *factors).transpose(2, 0, 1)

        by_plain = Lazy(pulled)

        def slope(key: Key) -> Array:
            (q,), code = key
            count = by_vector[q].shape[2]
            if role_of(key) in (Role.PREP, Role.PHASE, Role.PREP_TILT):
                directions = self._settings[q][1][code]
                return along_setting(by_plain[q], directions, self._preps(q)[:count])
            change = self._change(key, vectors[q], q in sharp)[:count].T.astype(np.float32)
            return np.einsum("xpc,xc->pc", by_vector[q], change)

        return slope

    def _change(self, key: Key, vectors: Array, sharp: bool) -> Array:
        """The derivative of a qubit's vectors by a parameter of its echoes, reset or noise."""
        q, role = key[0][0], role_of(key)
        if role is Role.ECHO_LOSS:
            return -vectors * self._pulses[q][:, None]
        if role is Role.ECHO_PHASE:
            return _scaled(vectors, 1j * (self._pulses[q] % 2), 0.0)
        if role is Role.ECHO_SQUARE:
            train = self._train(q)
            slope = -(train**2) / 2 * np.sinc(abs(self._own(q, ECHO_SQUARE)) ** 0.5 * train / np.pi)
            change = self._intended(q) * np.outer(slope, [0, 1, 1])
            return _scaled(change, *self._factors(q, not sharp))
        if role is Role.MEMORY:
            share = -self._forgotten(q) / (1 - self._own(q, MEMORY) * self._forgotten(q))
            return _scaled(vectors, share, share)
        if sharp:
            return np.zeros_like(vectors)
        slope = self._by_circuit(q, lambda times, n: self.noise[q].slope(key, times, n))
        return _scaled(self._plain[q], self._instrument[q][0] * slope, 0.0)


def _scaled(vectors: Array, across: Array | complex, along: Array | float) -> Array:
    """Multiply X + iY by ``across``, and Z by ``along``. The last axes are (circuits, 3)."""
    result = np.empty_like(vectors)
    x, y, z = (vectors[..., j] for j in range(3))
    real = np.real(across)
    result[..., 0], result[..., 1], result[..., 2] = x * real, y * real, z * along
    if np.iscomplexobj(across):
        result[..., 0] -= y * np.imag(across)
        result[..., 1] += x * np.imag(across)
    return result


def along_setting(slopes: Array, directions: Array, settings: Array) -> Array:
    """The derivative along the direction that each circuit's setting has."""
    picked = directions.T.astype(np.float32)[:, settings]
    axes = np.flatnonzero(directions.any(axis=0))
    return reduce(iadd, (slopes[axis] * picked[axis] for axis in axes), np.zeros_like(slopes[0]))


def _tilted(intended: Array, sideways: Array, tilts: Array) -> tuple[Array, Array]:
    """Unit vectors (settings, 3), and their derivatives by each tilt (tilts, settings, 3).

    Each of the six preparations and three bases of a qubit has a direction of its own,
    (e + a·u + b·v)/√(1 + a² + b²), where u and v are the two axes after the intended one, e. That
    covers any pulses. A phase at zero delay then turns all preparations about Z.
    """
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
