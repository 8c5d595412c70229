"""exp(tM) applied to many vectors at many times, by a Chebyshev series."""

import cmath
import math
from functools import cache

import numpy as np
from scipy import sparse, special

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array

MAX_PHASE = 2e6
_DENSE_BELOW = 129
_STORED_ELEMENTS = 2**24

_QUADRATURE_ERROR = 1e-4  # of a derivative, relative to its size at rest


def gauss_legendre(phase: float) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1] for Duhamel's integral, if a state turns by ``phase`` at most.

    The integrand turns up to twice as fast. With n nodes the error is its Chebyshev coefficient
    of degree 2n, the Bessel function J₂ₙ(phase).
    """
    counts = int(phase / 2) + np.arange(2, 8 + int(3 * np.cbrt(phase)))
    enough = np.abs(special.jv(2 * counts, phase)) < _QUADRATURE_ERROR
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
        self._scale = 1.1 * self.frequency + self.damping or 1.0
        corner = complex(self.frequency, self.damping) / self._scale
        root = cmath.sqrt(corner**2 - 1)
        self._growth = max(abs(corner + root), abs(corner - root))
        self._segment = min(40.0, 8 / max(self._growth - 1 / self._growth, 1e-9)) / self._scale
        self._still = self.frequency + self.damping == 0
        identity = np.eye(size) if size < _DENSE_BELOW else sparse.eye_array(size, format="csr")
        self._step = ((work - self._centre * identity) * (2 / self._scale)).astype(dtype)
        self._tolerance = tolerance or (1e-12 if dtype is np.float64 else 2e-4)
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

    def quadrature(self, time: float) -> tuple[Array, Array]:
        """Nodes and weights on ``[0, time]`` for Duhamel's integral, symmetric about the middle."""
        nodes, weights = gauss_legendre((self.frequency + self.damping) * time)
        return nodes * time, weights * time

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
            slot = n % len(stored)
            if n < 2:
                stored[n] = self._step @ state / 2 if n else state
            else:
                np.add(self._step @ stored[slot - 1], stored[slot - 2], out=stored[slot])
            if slot == len(stored) - 1 or n == count - 1:
                part = weights[:, n - slot : n + 1] @ stored[: slot + 1].reshape(slot + 1, -1)
                total = part if total is None else total + part
        return np.reshape(np.asarray(total), (len(times), *state.shape))
