"""The Pauli strings whose share of an error is followed, and how rotations mix them."""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Array, Ints
from ..._algebra.regions import Region, by_qubit
from ..._algebra.terms import Pauli
from .timed.operations import ZZ, X, Z
from .timed.timeline import before

_X, _Y, _Z = 1, 2, 3
_TURNS = {Z: (_X, _Y), X: (_Y, _Z)}  # a rotation about each axis takes the one to the other
_NOTHING = np.zeros(0, np.int64)


def supports(qubits: Iterable[int], pairs: Sequence[Region], triples: bool) -> list[Region]:
    """Single qubits, ``pairs``, and if asked every subset of two pairs that share a qubit."""
    found: set[Region] = {*((q,) for q in qubits), *pairs}
    if triples:
        for middle, joined in by_qubit(pairs).items():
            for ends in combinations(sorted(sum(pair) - middle for pair in joined), 2):
                found.update([ends, tuple(sorted((middle, *ends)))])
    return sorted(found)


class Tables(NamedTuple):
    """What rotations do to the strings.

    Attributes:
        first_pair, first_leak: Where each table starts in ``pairs`` and in ``leaks``.
        pairs: Rows (P, Q): a rotation by θ takes P to cos θ·P + sin θ·Q.
        leaks: Strings that it turns into ones which are not followed.
    """

    first_pair: Array
    first_leak: Array
    pairs: Array
    leaks: Array


@cache
def _where(size: int, *conditions: tuple[int, int]) -> Ints:
    """The strings on ``size`` qubits that have given letters at given positions, in order."""
    strings = enumerate(product((_X, _Y, _Z), repeat=size))
    return np.array([j for j, s in strings if all(s[at] == x for at, x in conditions)])


class StringIndex:
    """Numbers the strings that act on all qubits of one of ``followed``, a set with its subsets."""

    def __init__(self, followed: Sequence[Region]) -> None:
        sizes = np.array([3 ** len(support) for support in followed], np.int64)
        self.count = int(sizes.sum())
        self._first = dict(zip(followed, before(sizes).tolist(), strict=True))
        self._on = by_qubit(followed)

    def number(self, string: Pauli) -> int:
        """The number of a string."""
        support = tuple(q for q, _ in string)
        return self._first[support] + sum((x - 1) * 3**j for j, (_, x) in enumerate(string[::-1]))

    def of_axis(self, axis: int, a: int, b: int) -> int:
        """The number of a rotation's own string."""
        return self.number(tuple((q, _X if axis == X else _Z) for q in sorted({a, b})))

    def on_ground_state(self) -> tuple[Ints, Ints]:
        """What each string makes of |0…0⟩: a number for the state, and a sign.

        A state has two numbers, for a real and an imaginary amplitude. The sign is 0 for a string
        of Z, which changes nothing.
        """
        states, signs = [], []
        for support in self._first:
            for letters in product((_X, _Y, _Z), repeat=len(support)):
                flipped = tuple(q for q, x in zip(support, letters, strict=True) if x != _Z)
                ys = letters.count(_Y)
                states.append(2 * self._first.get(flipped, 0) + ys % 2)
                signs.append((-1) ** (ys // 2) if flipped else 0)
        return np.array(states), np.array(signs)

    def _having(self, support: Region, *letters: tuple[int, int]) -> Ints:
        places = ((support.index(q), x) for q, x in letters)
        return self._first[support] + _where(len(support), *places)

    def _turns(self, axis: int, a: int, b: int) -> tuple[list[Ints], list[Ints], list[Ints]]:
        """The two columns of a rotation's pairs, and its leaks, in parts."""
        if axis in _TURNS:
            left, right = ([self._having(s, (a, x)) for s in self._on[a]] for x in _TURNS[axis])
            return left, right, []
        if axis != ZZ:
            return [], [], [self._having(support) for support in self._on[a]]
        left, right, leaks = [], [], []
        for q, other in ((a, b), (b, a)):
            for support in (s for s in self._on[q] if other not in s):
                larger = tuple(sorted((*support, other)))
                x, y = self._having(support, (q, _X)), self._having(support, (q, _Y))
                if larger in self._first:
                    left += [x, self._having(larger, (q, _X), (other, _Z))]
                    right += [self._having(larger, (q, _Y), (other, _Z)), y]
                else:
                    leaks += [x, y]
        return left, right, leaks

    def tables(self, rotations: Iterable[tuple[int, int, int, int]]) -> Tables:
        """A table for each (axis, qubit, qubit, whether its angle is unknown).

        All that a rotation by an unknown angle touches leaks. So does all that is on the qubit of
        a move which is no rotation.
        """
        found: tuple[list[Ints], ...] = ([], [], [])
        for axis, a, b, unknown in rotations:
            left, right, leaks = self._turns(axis, a, b)
            parts = ([], [], left + right + leaks) if unknown else (left, right, leaks)
            for column, part in zip(found, parts, strict=True):
                column.append(np.concatenate([_NOTHING, *part]))
        first_pair, _, first_leak = (np.cumsum([0, *map(len, column)]) for column in found)
        lefts, rights, lost = (np.concatenate([_NOTHING, *column]) for column in found)
        columns = (first_pair, first_leak, np.stack([lefts, rights], axis=1), lost)
        return Tables._make(x.astype(np.uint32) for x in columns)  # unsigned indices go unchecked
