"""exp(tM) applied to many vectors at many times, by a Chebyshev series."""

import cmath
import math
from functools import cache, cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array

MAX_PHASE = 2e6  # radians; beyond it, a unit is wrong
_DENSE_BELOW = 129  # strings; a dense product is then the quicker
_PACKED_FROM = 2048  # strings; below it, finding the sectors costs more than it saves
_STORED_ELEMENTS = 2**24  # bounds the memory of the series' terms
_MARGIN = 1.1  # keeps the spectrum off the ends of the interval, where the polynomials grow most
_SEGMENT = 64.0  # radians; longer ones save no more terms
_CANCELLATION = 8.0  # twice the logarithm of the most that the terms of a segment may grow
_TOLERANCES: dict[type, float] = {
    np.float64: 1e-12,
    np.float32: 2e-4,
}  # single precision is for derivatives
_QUADRATURE_ERROR = 1e-4  # of a derivative, relative to its size at rest
_POWER_STEPS = 12  # what turns faster than so many steps find has too little weight to matter


def gauss_legendre(phase: float, error: float = _QUADRATURE_ERROR) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1] for Duhamel's integral, if a state turns by ``phase`` at most.

    The integrand turns up to twice as fast. With n nodes the error is its Chebyshev coefficient
    of degree 2n, the Bessel function J₂ₙ(phase).
    """
    counts = int(phase / 2) + np.arange(2, 8 + int(3 * np.cbrt(phase)))
    enough = np.abs(special.jv(2 * counts, phase)) < error
    return _legendre(int(counts[np.argmax(enough)] if enough.any() else counts[-1]))


@cache
def _legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


class Propagator:
    """Evolution under a real sparse generator that is mostly antisymmetric.

    The series runs along the imaginary axis. Time is cut into segments, so short that the
    dissipative part cannot make the series cancel badly.
    """

    def __init__(
        self, matrix: sparse.csr_array, dtype: type = np.float64, tolerance: float = 0.0
    ) -> None:
        size = matrix.shape[0]
        work = matrix.toarray() if size < _DENSE_BELOW else matrix
        diagonal = work.diagonal()
        radius = abs(work + work.T).sum(axis=1) / 2 - np.abs(diagonal)
        low, high = (diagonal - radius).min(), (diagonal + radius).max()
        self.frequency = float(abs(work - work.T).sum(axis=1).max()) / 2
        self.damping = float(high - low) / 2
        self._centre = float(low + high) / 2
        self._scale = _MARGIN * self.frequency + self.damping or 1.0
        corner = complex(self.frequency, self.damping) / self._scale
        root = cmath.sqrt(corner**2 - 1)
        self._growth = max(abs(corner + root), abs(corner - root))
        swell = max(self._growth - 1 / self._growth, _CANCELLATION / _SEGMENT)
        self._segment = _CANCELLATION / swell / self._scale
        self._still = self.frequency + self.damping == 0
        identity = np.eye(size) if size < _DENSE_BELOW else sparse.eye_array(size, format="csr")
        self._step = ((work - self._centre * identity) * (2 / self._scale)).astype(dtype)
        self._tolerance = tolerance or _TOLERANCES[dtype]
        self.dtype = dtype

    def __call__(self, start: Array, times: Array) -> Array:
        """Return ``exp(t M) @ start`` for each of the rising ``times``, stacked on a first axis."""
        state: Array = np.asarray(start, self.dtype)
        if self._still:
            return (np.exp(self._centre * times)[:, None, None] * state).astype(self.dtype)
        if self._scale * times[-1] > MAX_PHASE:
            raise LindbladError(
                f"The evolution turns through about {self._scale * times[-1]:.1e} radians, above "
                f"the limit of {MAX_PHASE:.0e}. Check that times are in seconds and rates in 1/s, "
                "and that the Hamiltonian is in the rotating frame."
            )
        if len(state) < _PACKED_FROM or np.count_nonzero(state) > len(state):
            return self._segments(state, times)
        # Vectors in sectors that the generator never mixes can be evolved as their sum.
        occupied = np.zeros((self._sectors.max() + 1, state.shape[1]), bool)
        rows, columns = np.nonzero(state)
        occupied[self._sectors[rows], columns] = True
        lanes = _lanes(occupied)
        if lanes.max() + 1 == len(lanes):
            return self._segments(state, times)
        packed = state @ np.eye(lanes.max() + 1, dtype=self.dtype)[lanes]
        result: Array = np.take(self._segments(packed, times), lanes, axis=2)
        result *= occupied[self._sectors]
        return result

    @cached_property
    def _sectors(self) -> Array:
        return connected_components(self._step, connection="weak")[1]

    def _segments(self, state: Array, times: Array) -> Array:
        result: Array = np.empty((len(times), *state.shape), self.dtype)
        now, done = 0.0, 0
        while times[-1] > now + self._segment:
            upto = int(np.searchsorted(times, now + self._segment))
            states = self._series(state, np.append(times[done:upto] - now, self._segment))
            result[done:upto], state = states[:-1], states[-1]
            now, done = now + self._segment, upto
        if not done:
            return self._series(state, times - now)
        result[done:] = self._series(state, times[done:] - now)
        return result

    def quadrature(self, time: float, error: float = _QUADRATURE_ERROR) -> tuple[Array, Array]:
        """Nodes and weights on ``[0, time]`` for Duhamel's integral, symmetric about the middle."""
        nodes, weights = gauss_legendre(self._radius * time, error)
        return nodes * time, weights * time

    @cached_property
    def _radius(self) -> float:
        """The fastest rate about the centre, by power iteration. The bound is a third higher."""
        vector, size = np.random.default_rng(0).normal(size=self._step.shape[0]), 0.0
        for _ in range(0 if self._still else _POWER_STEPS):
            vector = self._step @ (vector / np.linalg.norm(vector))
            if not (size := float(np.linalg.norm(vector))):
                break
        return size * self._scale / 2

    def _series(self, state: Array, times: Array) -> Array:
        phase = self._scale * times[-1]
        count, size = 2, math.exp(self._centre * times[-1]) * (phase * self._growth / 2) ** 2 / 2
        while size > self._tolerance or count < phase:  # |J_n(x)| <= (x / 2)**n / n!
            count += 1
            size *= phase * self._growth / 2 / count
        weights = 2 * special.jv(np.arange(count), self._scale * times[:, None])
        weights[:, 0] /= 2
        weights *= np.exp(self._centre * times)[:, None]
        needed = np.abs(weights[-1]) * self._growth ** np.arange(count) > self._tolerance
        count = max(2, int(np.flatnonzero(needed).max(initial=0)) + 1)
        weights = weights[:, :count].astype(self.dtype)

        stored: Array = np.empty(
            (min(count, max(3, _STORED_ELEMENTS // state.size)), *state.shape), self.dtype
        )
        total = None
        for n in range(count):
            place = n % len(stored)
            if n < 2:
                stored[n] = self._step @ state / 2 if n else state
            else:
                np.add(self._step @ stored[place - 1], stored[place - 2], out=stored[place])
            if place == len(stored) - 1 or n == count - 1:
                part = weights[:, n - place : n + 1] @ stored[: place + 1].reshape(place + 1, -1)
                total = part if total is None else total + part
        return np.reshape(np.asarray(total), (len(times), *state.shape))


def _lanes(occupied: Array) -> Array:
    """A lane for each column of (sectors, vectors), such that no two in a lane share a sector."""
    taken, lanes = np.zeros_like(occupied), np.zeros(occupied.shape[1], int)
    for j, own in enumerate(occupied.T):
        lanes[j] = np.argmin(taken[own].any(axis=0))
        taken[own, lanes[j]] = True
    return lanes
