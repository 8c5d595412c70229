"""Applies steps to states of a few qubits, held as vectors over all Pauli strings."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from threading import RLock
from typing import NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from scipy import linalg, sparse

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import H_Z, Terms
from ..._core.dynamics.evolution import MAX_PHASE, Propagator
from ..._core.dynamics.neighbourhood import Neighbourhood
from ..._core.generators.coefficients import terms_of
from ..._core.model import Lindbladian
from ..effects import leakage
from ..effects.drift import faster_decay
from ..idle_terms import jump_rates
from ..program import TICK, Drive
from .steps import Branch, InstantChannel, Repeat, Step, Wait, identity

_MATRICES_UP_TO = 3  # qubits; a whole channel then costs less than a series on a few vectors
_DOUBLE_UP_TO = 6  # qubits; beyond, time goes with the bytes that are moved
_CACHE_BYTES = 2**27
_ENTRY_BYTES = 1000  # a key and its bookkeeping
_PROJECT = np.array([np.outer(v, v) / 2 for v in ([1, 0, 0, 1, 0], [1, 0, 0, -1, 0])])
_PROJECT[1, leakage.LEAKED, leakage.LEAKED] = 1

Matrix: TypeAlias = Array | sparse.csr_array
Kept = TypeVar("Kept", bound=Matrix | Propagator)


class QubitOffsets(NamedTuple):
    """Each qubit's frequency offset in Hz, and the factor on its decay."""

    shift: tuple[float, ...]
    decay: tuple[float, ...]


class Cache:
    """Matrices by key, for several threads. Past a limit, the longest unused go."""

    def __init__(self) -> None:
        self._items: dict[Hashable, Matrix | Propagator] = {}
        self._bytes = 0
        self._lock = RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """The value under ``key``, made if it is missing."""
        with self._lock:
            value = self._items.pop(key, None)
            if value is None:
                value = make()
                self._bytes += _size(value)
            self._items[key] = value
            while self._bytes > _CACHE_BYTES and len(self._items) > 1:
                self._bytes -= _size(self._items.pop(next(iter(self._items))))
            return cast(Kept, value)


def _size(value: object) -> int:
    if isinstance(value, Propagator):
        return sum(_size(part) for part in vars(value).values() if hasattr(part, "shape"))
    if isinstance(value, np.ndarray):
        return _ENTRY_BYTES + value.nbytes
    return _ENTRY_BYTES + (2 * value.data.nbytes if isinstance(value, sparse.csr_array) else 0)


class Channels:
    """The evolution of a set of qubits that nothing else couples to."""

    def __init__(self, model: Lindbladian, qubits: Region, sizes: Region, cache: Cache) -> None:
        """``sizes`` has the length of each qubit's vector, which is 5 if it can leak."""
        self.sizes, self.length = sizes, math.prod(sizes)
        self.qubits, self.size = qubits, len(qubits)
        self._terms, self._cache = terms_of(model.subsystem(qubits, "ground")), cache
        self.steady = QubitOffsets((0.0,) * self.size, (1.0,) * self.size)

    def _kept(self, make: Callable[..., Kept], *arguments: Hashable) -> Kept:
        key = (self.qubits, self.sizes, make.__name__, arguments)
        return self._cache.get(key, partial(make, *arguments))

    def _matrix(self, terms: Terms, decays: bool = False) -> Matrix:
        basis = Neighbourhood(terms, tuple(range(self.size))).basis(np.arange(4**self.size))
        matrix = basis.matrix.T
        if leakage.SIZE in self.sizes:
            matrix = leakage.lift(sparse.csr_array(matrix), self.sizes)
            for wire in np.flatnonzero(decays & (np.array(self.sizes) == leakage.SIZE)).tolist():
                matrix = matrix + jump_rates(terms, wire)[1] * self._on(wire, leakage.RETURN)
        return matrix.toarray() if self.size <= _MATRICES_UP_TO else sparse.csr_array(matrix)

    def _on(self, wire: int, matrix: Array) -> sparse.csr_array:
        low, high = math.prod(self.sizes[:wire]), math.prod(self.sizes[wire + 1 :])
        return sparse.kron(
            sparse.eye_array(high), sparse.kron(matrix, sparse.eye_array(low)), "csr"
        )

    def terms(self, drive: Drive | None) -> Terms:
        """The coefficients of a drive, or of the model, on qubits 0, 1, 2, ..."""
        return self._terms if drive is None else terms_of(drive.model.subsystem(self.qubits))

    def _part(self, drive: Drive | None, decay: tuple[float, ...]) -> Matrix:
        terms = self.terms(drive)
        if decay != self.steady.decay:
            terms = faster_decay(terms, np.array(decay))
        return self._matrix(terms, decays=drive is None)

    def _one_hertz(self, wire: int) -> Matrix:
        return self._matrix(Terms.from_items([(((wire,), H_Z), -np.pi)]))

    def _generator(self, drives: tuple[Drive, ...], setting: QubitOffsets) -> Matrix:
        total = self._kept(self._part, None, setting.decay)
        for drive in drives:
            total = total + self._kept(self._part, drive, setting.decay)
        for wire, hertz in enumerate(setting.shift):
            if hertz:
                total = total + hertz * self._kept(self._one_hertz, wire)
        return total

    def _propagator(self, drives: tuple[Drive, ...], setting: QubitOffsets) -> Propagator:
        # Single precision leaves errors near 10⁻⁶, below the noise of any run that fits in memory.
        precision = (np.float32, 1e-7) if self.size > _DOUBLE_UP_TO else (np.float64, 0.0)
        return Propagator(self._generator(drives, setting), *precision)

    def _channel(self, wait: Wait, setting: QubitOffsets) -> Array:
        exponent = self._generator(wait.drives, setting) * (wait.ticks * TICK)
        if np.abs(exponent).max() > MAX_PHASE:  # the series refuses this, with the likely cause
            Propagator(sparse.csr_array(exponent))(np.eye(len(exponent)), np.ones(1))
        return linalg.expm(exponent.T)

    def apply(
        self, state: Array, steps: Sequence[Step], rows: Array | None, setting: QubitOffsets
    ) -> Array:
        """Evolve a state of shape (rows, branches, 4, ..., 4), with qubit 0 last."""
        for step in steps:
            if isinstance(step, Wait):
                state = self._wait(state, step, setting)
            elif isinstance(step, InstantChannel):
                matrix = step.transfer if step.transfer.ndim == 2 else step.transfer[rows]
                state = _apply(state, matrix, step.wires)
            elif isinstance(step, Branch):
                size = self.sizes[step.wire]
                parts = [_apply(state, p[:size, :size], [step.wire]) for p in _PROJECT]
                state = np.stack(parts, axis=2).reshape(len(state), -1, *self.sizes[::-1])
            else:
                state = self._repeat(state, step, setting)
        return state

    def _wait(self, state: Array, wait: Wait, setting: QubitOffsets) -> Array:
        flat = state.reshape(-1, self.length)
        if self.size <= _MATRICES_UP_TO:
            return (flat @ self._kept(self._channel, wait, setting)).reshape(state.shape)
        evolve = self._kept(self._propagator, wait.drives, setting)
        columns = evolve(np.ascontiguousarray(flat.T), np.array([wait.ticks * TICK]))[0]
        return columns.T.reshape(state.shape)

    def _repeat(self, state: Array, repeat: Repeat, setting: QubitOffsets) -> Array:
        """Apply a power of the cycle's channel, by repeated squaring."""
        key = (self.qubits, self.sizes, tuple(map(identity, repeat.cycle)), setting)
        length = self.length

        def once() -> Array:
            basis = np.eye(length).reshape(1, length, *self.sizes[::-1])
            return self.apply(basis, repeat.cycle, None, setting).reshape(length, length)

        flat, power = state.reshape(-1, length), self._cache.get((key, 0), once)
        for bit in range(repeat.times.bit_length()):
            if bit:
                power = self._cache.get((key, bit), partial(np.matmul, power, power))
            if repeat.times >> bit & 1:
                flat = flat @ power
        return flat.reshape(state.shape)


def _apply(state: Array, transfer: Array, wires: Sequence[int]) -> Array:
    axes = [state.ndim - 1 - wire for wire in reversed(wires)]
    order = [0, *axes, *(axis for axis in range(1, state.ndim) if axis not in axes)]
    moved = state.transpose(order)
    result = transfer @ moved.reshape(len(state), transfer.shape[-1], -1)
    return result.reshape(moved.shape).transpose(np.argsort(order))
