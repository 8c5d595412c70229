"""How far each qubit is from the equator, where that is cheap to know.

A qubit in |0⟩ or |1⟩ has no phase to lose, and its coupling is a known shift of its neighbours.
The ideal circuit is followed from |0…0⟩ in small entangled groups. A qubit whose group grows too
large, or meets a free parameter or a measurement, counts as unpolarised from its next pulse on.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.compiled import compiled
from ..._algebra.paulis import Complexes, Floats, Ints
from .timed.operations import MEASURE, RESET, UNKNOWN, ZZ, X, Z
from .timed.timeline import Timeline

LARGEST_GROUP = 6  # qubits: following a gate then costs about as much as reading it
_EXACT = 1e-9
_UNENTANGLED = 1e-13  # the determinant of a qubit's state that rounding can leave of zero
_LOST = -1


class _Groups(NamedTuple):
    """A product of the states of groups of qubits.

    Attributes:
        amplitudes: A row for each group, of which the first ``size`` entries are in use.
        size: Zero for a row that is free.
        group: Each qubit's row, or ``_LOST``.
        bit: The qubit's bit in the indices of that row.
    """

    amplitudes: Complexes
    size: Ints
    group: Ints
    bit: Ints


def polarisation(timeline: Timeline) -> Floats:
    """⟨Z⟩ in each stretch, in the toggling frame; 0 where it is not known."""
    moves, n = timeline.moves, timeline.num_qubits
    amplitudes = np.tile(np.eye(1, 2**LARGEST_GROUP, dtype=complex), (n, 1))
    groups = _Groups(amplitudes, np.full(n, 2), np.arange(n), np.ones(n, np.int64))
    seen = _follow(moves.axis, moves.first, moves.second, moves.angle, groups)
    return (seen[moves.of_leg] * timeline.sign)[timeline.ends_stretch]


@compiled
def _follow(axis: Ints, first: Ints, second: Ints, angle: Floats, groups: _Groups) -> Floats:
    """⟨Z⟩ of each move's first qubit, before the move."""
    z, seen = np.ones(len(groups.group)), np.empty(len(axis))
    for j in range(len(axis)):
        a, b, kind, theta = first[j], second[j], axis[j], angle[j]
        seen[j] = z[a]
        if kind == ZZ and abs(z[a]) > abs(z[b]):
            a, b = b, a
        if kind == ZZ and abs(z[b]) > 1 - _EXACT:
            kind, theta = Z, theta * z[b]
        if theta == 0 or (kind in (Z, MEASURE) and abs(z[a]) > 1 - _EXACT):
            continue
        if np.isnan(theta) or (kind == ZZ and not _join(a, b, groups)):
            _lose(a, groups)
            _lose(b, groups)
        z[a] = _turn(kind, theta, a, b, z[a], groups)
        if kind == RESET:
            z[a] = 1.0
            _isolate(a, 1 + 0j, 0j, groups)
    return seen


@compiled
def _isolate(q: int, up: complex, down: complex, groups: _Groups) -> None:
    """Give a qubit a row of its own. One is free, since the qubit has none to itself."""
    row = 0
    while groups.size[row]:
        row += 1
    groups.amplitudes[row, 0], groups.amplitudes[row, 1] = up, down
    groups.size[row], groups.group[q], groups.bit[q] = 2, row, 1


@compiled
def _thin(row: int, groups: _Groups) -> None:
    """Take out of a group the qubits that are not entangled with the rest."""
    for q in range(len(groups.group)):
        if groups.group[q] == row and groups.size[row] > 2:
            state, bit = groups.amplitudes[row], groups.bit[q]
            up, down, overlap = 0.0, 0.0, 0j
            for i in range(groups.size[row] // 2):
                k = 2 * i - i % bit  # i, with a zero inserted at the qubit's bit
                up, down = up + abs(state[k]) ** 2, down + abs(state[k + bit]) ** 2
                overlap += state[k].conjugate() * state[k + bit]
            if up * down - abs(overlap) ** 2 < _UNENTANGLED:
                norm = np.sqrt(max(up, down))
                _remove(row, bit, 0 if up > down else bit, norm, groups)
                if up > down:
                    _isolate(q, norm + 0j, overlap / norm, groups)
                else:
                    _isolate(q, overlap.conjugate() / norm, norm + 0j, groups)


@compiled
def _remove(row: int, bit: int, kept: int, norm: float, groups: _Groups) -> None:
    """Keep the half of a row in which a bit has one value, and renumber the bits above it."""
    groups.size[row] //= 2
    for i in range(groups.size[row]):
        groups.amplitudes[row, i] = groups.amplitudes[row, 2 * i - i % bit + kept] / norm
    for q in range(len(groups.group)):
        if groups.group[q] == row and groups.bit[q] > bit:
            groups.bit[q] //= 2


@compiled
def _lose(q: int, groups: _Groups) -> None:
    """Give up a qubit, and those that are entangled with it."""
    if groups.group[q] != _LOST:
        _thin(groups.group[q], groups)
        row = groups.group[q]
        groups.size[row] = 0
        for other in range(len(groups.group)):
            if groups.group[other] == row:
                groups.group[other] = _LOST


@compiled
def _join(a: int, b: int, groups: _Groups) -> bool:
    """Put two qubits that are about to interact into one group, and say whether that worked."""
    amplitudes, size, group, bit = groups
    if min(group[a], group[b]) == _LOST or group[a] == group[b]:
        return min(group[a], group[b]) != _LOST
    _thin(group[a], groups)
    _thin(group[b], groups)
    low, high = group[a], group[b]
    if size[low] * size[high] > amplitudes.shape[1]:
        return False
    for i in range(size[low] * size[high] - 1, -1, -1):
        amplitudes[low, i] = amplitudes[low, i % size[low]] * amplitudes[high, i // size[low]]
    for q in range(len(group)):
        if group[q] == high:
            group[q], bit[q] = low, bit[q] * size[low]
    size[low], size[high] = size[low] * size[high], 0
    return True


@compiled
def _turn(kind: int, theta: float, a: int, b: int, z: float, groups: _Groups) -> float:
    """Apply a move, and return the new ⟨Z⟩ of qubit ``a``."""
    amplitudes, size, group, bit = groups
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
