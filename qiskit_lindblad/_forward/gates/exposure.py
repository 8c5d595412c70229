"""How long each circuit exposes a cluster to Z fields, in the frame of its ideal gates.

If V(t) is the ideal evolution, a weak field f·Z acts as exp(−ifK) on the first state, where
K = ∫V†ZV dt. That is exact where the gates keep Z strings Z strings and err only in phases. Half
of a gate's time counts before it, and half after.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array, Complexes, Floats, pauli_matrices
from .batches import Batch

LAYERS, PULSES = 0, 1
"""The two kinds of time, which are counted apart: in layers, and in rounds of pulses."""


class Exposures:
    """The integrals K of one layer's circuits. Clusters with alike gates share the work."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self._batches = batches
        self._turned: dict[bytes, list[Array]] = {}
        self._integrals: dict[tuple[bytes, int, bytes, int], Floats] = {}

    def alone(self, unitary: Complexes, role: int) -> Floats:
        """∫V†ZV dt of one qubit: (kinds of time, circuits, Pauli strings of its cluster)."""
        return self.joint(unitary, role, np.eye(1, dtype=complex), 0)[..., 0]

    def joint(
        self, unitary: Complexes, role: int, other: Complexes | None, its_role: int
    ) -> Floats:
        """∫V†ZV ⊗ W†ZW dt with a qubit of another cluster, or with a spectator for None.

        Returns:
            (kinds of time, circuits, strings of this cluster, strings of the other).
        """
        key = (_kind(unitary), role, _kind(other), its_role)
        if key not in self._integrals:
            parts = []
            both = zip(self._batches, self._of(unitary), self._of(other), strict=True)
            for batch, mine, theirs in both:
                weighted = mine[:, role] * _weights(batch)[:, None, None]
                part = weighted @ theirs[:, its_role].transpose(0, 2, 1)
                parts.append(np.broadcast_to(part, (2, batch.count, *part.shape[2:])))
            self._integrals[key] = np.concatenate(parts, axis=1)
        return self._integrals[key]

    def _of(self, unitary: Complexes | None) -> list[Array]:
        key = _kind(unitary)
        if key not in self._turned:
            self._turned[key] = [_turned(batch, unitary) for batch in self._batches]
        return self._turned[key]


def _keeps_z(unitary: Complexes) -> bool:
    """Whether it maps basis states to basis states, so that no phase matters to a Z."""
    return bool(np.allclose(np.abs(unitary).max(axis=0), 1))


def _kind(unitary: Complexes | None) -> bytes:
    if unitary is None:
        return b""
    return ((np.abs(unitary) if _keeps_z(unitary) else unitary).round(9) + 0.0).tobytes()


def _weights(batch: Batch) -> Array:
    """The time of each kind at each moment: the start, and the end of each layer and pulse."""
    weights = np.zeros((2, 2 * batch.depth + 1), np.float32)
    weights[LAYERS, :-1] = 0.5 * (not batch.bare)
    weights[PULSES, 1:] = 0.5 * any(batch.flips)
    return weights


def _turned(batch: Batch, unitary: Complexes | None) -> Array:
    """V†ZV at each moment: (circuits or 1, qubits, Pauli strings, moments)."""
    moments = 2 * batch.depth + 1
    if unitary is None or len(unitary) == 1:
        constant = [0, 0, 0, 1] if unitary is None else [1]
        return np.tile(np.array(constant, np.float32)[:, None], (1, 1, 1, moments))
    size = len(unitary).bit_length() - 1
    bits = np.arange(2**size)[:, None] >> np.arange(size) & 1
    flip = reduce(np.kron, [paulis.MATRICES[int(f)] for f in batch.flips[:size][::-1]])
    turns = np.zeros((batch.depth, 2, 1), int)
    if batch.turns is not None and not _keeps_z(unitary):
        turns = batch.turns.astype(int)
    phases = 1j ** (paulis.letter(turns[..., None], np.arange(size)) @ bits.T)[..., None]
    path = np.empty((moments, turns.shape[2], 2**size, 2**size), np.complex64)
    path[0] = np.eye(2**size)
    for k, (before, after) in enumerate(phases):
        path[2 * k + 1] = path[2 * k] if batch.bare else unitary @ path[2 * k]
        path[2 * k + 2] = after * (flip @ (before * path[2 * k + 1]))
    strings = pauli_matrices(size).reshape(4**size, -1).conj().T.astype(np.complex64) / 2**size
    turned = [
        ((path.conj().swapaxes(2, 3) * sign) @ path).reshape(*path.shape[:2], -1) @ strings
        for sign in (1 - 2 * bits.T).astype(np.float32)
    ]
    return np.ascontiguousarray(np.real(turned).transpose(2, 0, 3, 1))
