"""Exact evolution of a few qubits, as the expectation values of all their Pauli strings.

A state has the axes (outputs, samples), and then one of letters for each wire. Before a wire's
first step that axis has only I, and after its last only the letters that are asked for.
"""

import math
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from .._algebra.paulis import Floats, Ints
from .._algebra.regions import Region
from .._algebra.terms import Pauli
from .._circuits.channels import Channel
from .._circuits.program import Program
from .matrices import Matrices, offsets_of

_STORED = 2**24  # numbers of the states that a gradient keeps at once: 128 MB
_STEP_COST = 64  # the least work of one step and sample, counted in entries of the state
_ALL = (0, 1, 2, 3)


def work(program: Program) -> int:
    """The entries of the state that one sample passes over."""
    return max(4 ** len(program.qubits), _STEP_COST) * len(program.steps)


class _SizedStep(NamedTuple):
    """A step, with the letters that its wires have before it and after it, highest digit first."""

    channel: Channel
    before: tuple[Region, ...]
    after: tuple[Region, ...]


class Dense:
    """Evaluates Σ observable[P]·⟨P⟩ for some observables, which are on a program's wires.

    Args:
        program: What is evolved.
        observables: The coefficient of each string.
        whole: Wires of which every letter is kept, for :meth:`watch_fidelity`.

    Attributes:
        work: The cost of one sample.
        size: The most numbers that its state has.
    """

    def __init__(
        self, program: Program, observables: Sequence[Mapping[Pauli, float]], whole: Region = ()
    ) -> None:
        self.program, self.work = program, work(program)
        self._starts = offsets_of(program.channels)[0]
        self._axis = {q: j for j, q in enumerate(program.wires)}
        self._orders = {c.qubits: self._order(c.qubits) for c in program.channels}
        strings = [dict(string) for observable in observables for string in observable]
        kept = {q: tuple(sorted({s.get(q, 0) for s in strings} or {0})) for q in self._axis}
        kept |= dict.fromkeys(whole, _ALL)
        self._observables = np.zeros((len(observables), *map(len, kept.values())))
        for own, observable in zip(self._observables, observables, strict=True):
            for string, value in observable.items():
                letters = dict(string)
                own[tuple(kept[q].index(letters.get(q, 0)) for q in kept)] = value
        self._moves, self.size = _moves(program.steps, kept)

    def _order(self, qubits: Region) -> tuple[list[int], list[int]]:
        """The transposition that puts some wires after the samples' axis, and its inverse."""
        first = [2 + self._axis[q] for q in reversed(qubits)]
        order = [0, 1, *first, *(j for j in range(2, 2 + len(self._axis)) if j not in first)]
        return order, np.argsort(order).tolist()

    def _applied(
        self, matrix: Floats, state: Floats, step: Channel, letters: Sequence[Region]
    ) -> tuple[Floats, Floats]:
        """The state with a step's wires as one axis, and its image, where they have ``letters``."""
        order, back = self._orders[step.qubits]
        moved = state.transpose(order)
        opened = moved.reshape(*moved.shape[:2], matrix.shape[-1], -1)
        shape = (*moved.shape[:2], *map(len, letters), *moved.shape[2 + len(letters) :])
        return opened, (matrix @ opened).reshape(shape).transpose(back)

    def _views(self, flat: Floats) -> dict[Channel, Floats]:
        sides = {c: 4 ** len(c.qubits) for c in self._starts}
        return {
            c: flat[..., at : at + sides[c] ** 2].reshape(*flat.shape[:-1], sides[c], sides[c])
            for c, at in self._starts.items()
        }

    def _matrices(self, flat: Floats) -> dict[_SizedStep, Floats]:
        views = self._views(flat)
        return {move: views[move.channel][_entries(move)] for move in set(self._moves)}

    def _advance(
        self,
        state: Floats,
        moves: Sequence[_SizedStep],
        matrices: Mapping[_SizedStep, Floats],
        inputs: list[Floats] | None = None,
    ) -> Floats:
        for move in moves:
            opened, state = self._applied(matrices[move], state, move.channel, move.after)
            if inputs is not None:
                inputs.append(opened)
        return state

    def _mixed(self, samples: int) -> Floats:
        return np.ones((1, samples, *[1] * len(self._axis)))

    def _read(self, state: Floats) -> Floats:
        flat = self._observables.reshape(len(self._observables), -1)
        return flat @ state.reshape(state.shape[1], -1).T

    def watch_fidelity(self) -> float:
        """Make the ideal output on the ``whole`` wires the observable, and return its purity."""
        flat = Matrices(self.program.channels, 0 * self.program.values).flat(np.zeros((1, 0)))
        ideal = self._advance(self._mixed(1), self._moves, self._matrices(flat))[0]
        self._observables = ideal / math.sqrt(ideal.size)
        return float((self._observables * ideal).sum())

    def values(self, flat: Floats) -> Floats:
        """Each observable's value for each row of matrices."""
        return self._read(self._advance(self._mixed(len(flat)), self._moves, self._matrices(flat)))

    def slopes(self, flat: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The values, and each one's weighted gradient by its matrices.

        The way back needs every state. Those that do not fit are computed a second time.
        """
        moves, by_flat = self._moves, np.zeros((len(self._observables), *flat.shape))
        matrices, gradients = self._matrices(flat), self._views(by_flat)
        entries = {move: _entries(move) for move in matrices}
        states = [self._mixed(len(flat))]
        length = max(math.isqrt(len(moves)), _STORED // (len(flat) * self.size), 1)
        stretches = [moves[j : j + length] for j in range(0, len(moves), length)]
        for stretch in stretches[:-1]:
            states.append(self._advance(states[-1], stretch, matrices))
        back, finals = np.multiply.outer(weights, self._observables).swapaxes(0, 1), []
        for stretch in reversed(stretches):
            inputs: list[Floats] = []
            finals.append(self._advance(states.pop(), stretch, matrices, inputs))
            for move in reversed(stretch):
                opened, back = self._applied(matrices[move].mT, back, move.channel, move.before)
                before = inputs.pop()
                if move.channel.generator is not None:
                    gradients[move.channel][entries[move]] += opened @ before.mT
            del finals[1:]
        return self._read(finals[0]), by_flat


def _moves(steps: Sequence[Channel], kept: Mapping[int, Region]) -> tuple[list[_SizedStep], int]:
    """The steps with their letters, and the size of the largest state."""
    first = {q: j for j, step in reversed(list(enumerate(steps))) for q in step.qubits}
    last = {q: j for j, step in enumerate(steps) for q in step.qubits}
    inner = {c: _SizedStep(c, *[(_ALL,) * len(c.qubits)] * 2) for c in set(steps)}
    moves, size, largest = [inner[step] for step in steps], 1, 1
    for j in sorted({*first.values(), *last.values()}):
        wires = steps[j].qubits[::-1]
        before = tuple((0,) if first[q] == j else _ALL for q in wires)
        after = tuple(kept[q] if last[q] == j else _ALL for q in wires)
        moves[j] = _SizedStep(steps[j], before, after)
        size = size * math.prod(map(len, after)) // math.prod(map(len, before))
        largest = max(largest, size)
    return moves, largest


def _entries(move: _SizedStep) -> tuple[EllipsisType] | tuple[EllipsisType, Ints, Ints]:
    """The index of the part of a step's matrix that takes the letters before to those after."""
    if all(letters == _ALL for letters in (*move.before, *move.after)):
        return (...,)
    rows, columns = (
        np.ravel_multi_index(np.ix_(*letters), [4] * len(letters)).ravel()
        for letters in (move.after, move.before)
    )
    return ..., rows[:, None], columns
