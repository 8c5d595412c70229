"""Echo pulses among Pauli strings: an X pulse only changes the sign of those with Y or Z there."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from .._algebra.paulis import Array
from .._core.dynamics.evolution import Propagator
from .._core.dynamics.neighbourhood import expectations

Quadrature = Callable[[float], tuple[Array, Array]]
"""Nodes and weights on an interval of a given length, symmetric about its middle."""


def alike(echoes: Array) -> list[Array]:
    """The sets of circuits whose pulses fall at the same moments, on whichever qubits."""
    if not echoes.any():
        return [np.arange(len(echoes))] if len(echoes) else []
    present = (echoes[:, :, None] == np.unique(echoes[echoes > 0])).any(axis=1)
    kinds = _distinct(present)[1]
    return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows, and the place of each row among them."""
    if not rows.any():
        return rows[:1], np.zeros(len(rows), np.int64)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, which.ravel()


class Train:
    """A wait, cut at every moment at which some circuit has a pulse.

    The moments are symmetric about the middle of the wait. So a state that goes forward and an
    observable that goes back meet the same pulses in the same order.

    Attributes:
        patterns: For each circuit, the number of its pattern of pulses among the distinct ones.
    """

    def __init__(self, echoes: Array, time: float) -> None:
        """``echoes`` is (circuits, positions in the strings)."""
        distinct, self.patterns = _distinct(echoes)
        counts: dict[Fraction, list[int]] = {}
        for n in np.unique(distinct[distinct > 0]).tolist():
            for k in range(n):
                counts.setdefault(Fraction(2 * k + 1, 2 * n), []).append(n)
        moments = sorted(counts)
        self._distinct, self._pulsed = distinct, [tuple(counts[moment]) for moment in moments]
        self._lengths = time * np.diff([0, *map(float, moments), 1])

    def __bool__(self) -> bool:
        return bool(self._pulsed)

    def _signs(self, strings: Array, counts: tuple[int, ...]) -> Array:
        """(strings, patterns): the action of a pulse on the qubits that have any of ``counts``."""
        factors = np.ones((*self._distinct.shape, 4), np.float32)
        factors[np.isin(self._distinct, counts), 2:] = -1
        return expectations(strings, factors)

    def weights(self, quadrature: Quadrature) -> Array:
        """Those of the nodes of all pieces, in order."""
        return np.concatenate([quadrature(length)[1] for length in self._lengths])

    def walk(
        self,
        evolve: Propagator,
        strings: Array,
        vectors: Array,
        patterns: Array,
        quadrature: Quadrature | None = None,
    ) -> Array:
        """(nodes + 1, strings, vectors): at each node, if any, and at the end of the wait.

        Each vector meets the pulses of its entry in ``patterns``.
        """
        signs = {counts: self._signs(strings, counts)[:, patterns] for counts in set(self._pulsed)}
        pieces = []
        for length, counts in zip(self._lengths, [*self._pulsed, ()], strict=True):
            path = evolve(vectors, np.append(quadrature(length)[0] if quadrature else [], length))
            if not self:
                return path
            pieces.append(path[:-1] if counts else path)
            vectors = path[-1] * signs.get(counts, 1)
        return np.concatenate(pieces)
