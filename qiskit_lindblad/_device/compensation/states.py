"""How far each qubit is from the equator, where that is cheap to know.

A qubit in |0⟩ or |1⟩ has no phase to lose, and its coupling is a known shift of its neighbours.
The ideal circuit is followed from |0…0⟩ in small entangled groups. A qubit whose group grows too
large, or meets a free parameter or a measurement, counts as unpolarised from its next pulse on.
"""

import numpy as np

from ..._algebra.paulis import Complexes, Floats, Ints
from ..._core.base.compiled import compiled
from .operations import MEASURE, RESET, UNKNOWN, ZZ, X, Z
from .timeline import Timeline

LARGEST_GROUP = 6  # qubits: following a gate then costs about as much as reading it
_EXACT = 1e-9
_LOST = -1


def polarisation(timeline: Timeline) -> Floats:
    """⟨Z⟩ in each stretch, in the toggling frame; 0 where it is not known."""
    moves, n = timeline.moves, timeline.num_qubits
    amplitudes = np.zeros((n + np.count_nonzero(moves.axis == RESET), 2**LARGEST_GROUP), complex)
    amplitudes[:, 0] = 1
    seen = _follow(moves.axis, moves.first, moves.second, moves.angle, amplitudes, n)
    return (seen[moves.of_leg] * timeline.sign)[timeline.ends_stretch]


@compiled
def _follow(
    axis: Ints, first: Ints, second: Ints, angle: Floats, amplitudes: Complexes, n: int
) -> Floats:
    """⟨Z⟩ of each move's first qubit, before the move."""
    z, seen, unused = np.ones(n), np.empty(len(axis)), n
    group, bit, size = np.arange(n), np.ones(n, np.int64), np.full(len(amplitudes), 2)
    for j in range(len(axis)):
        a, b, kind, theta = first[j], second[j], axis[j], angle[j]
        seen[j] = z[a]
        if kind == ZZ and abs(z[a]) > abs(z[b]):
            a, b = b, a
        if kind == ZZ and abs(z[b]) > 1 - _EXACT:
            kind, theta = Z, theta * z[b]
        if theta == 0 or (kind in (Z, MEASURE) and abs(z[a]) > 1 - _EXACT):
            continue
        if kind == ZZ:
            _join(a, b, theta, amplitudes, group, bit, size)
        elif np.isnan(theta):
            _lose(group[a], group)
        z[a] = _turn(kind, theta, a, b, z[a], amplitudes, group, bit, size)
        if kind == RESET:
            group[a], bit[a], z[a], unused = unused, 1, 1.0, unused + 1
    return seen


@compiled
def _lose(which: int, group: Ints) -> None:
    if which != _LOST:
        for q in range(len(group)):
            if group[q] == which:
                group[q] = _LOST


@compiled
def _join(
    a: int, b: int, theta: float, amplitudes: Complexes, group: Ints, bit: Ints, size: Ints
) -> None:
    """Put two qubits that are about to interact into one group, or give up both groups."""
    low, high = group[a], group[b]
    too_large = low != high and size[low] * size[high] > amplitudes.shape[1]
    if min(low, high) == _LOST or too_large or np.isnan(theta):
        _lose(low, group)
        _lose(high, group)
    elif low != high:
        for i in range(size[low] * size[high] - 1, -1, -1):
            amplitudes[low, i] = amplitudes[low, i % size[low]] * amplitudes[high, i // size[low]]
        for q in range(len(group)):
            if group[q] == high:
                group[q], bit[q] = low, bit[q] * size[low]
        size[low] *= size[high]


@compiled
def _turn(
    kind: int,
    theta: float,
    a: int,
    b: int,
    z: float,
    amplitudes: Complexes,
    group: Ints,
    bit: Ints,
    size: Ints,
) -> float:
    """Apply a move, and return the new ⟨Z⟩ of qubit ``a``."""
    if group[a] == _LOST:
        if kind == X and abs(np.sin(theta)) < _EXACT:
            return z * np.cos(theta)
        return 0.0 if kind in (X, UNKNOWN) else z
    state, c, s = amplitudes[group[a]], np.cos(theta / 2), -1j * np.sin(theta / 2)
    if kind == X:
        z = 0.0
        for i in range(size[group[a]]):
            if not i & bit[a]:
                up, down = state[i], state[i | bit[a]]
                up, down = c * up + s * down, c * down + s * up
                state[i], state[i | bit[a]] = up, down
                z += (up * up.conjugate() - down * down.conjugate()).real
        return z
    other = bit[b] if kind == ZZ else 0
    for i in range(size[group[a]]):
        state[i] *= c + s if (i & bit[a] > 0) == (i & other > 0) else c - s
    return z
