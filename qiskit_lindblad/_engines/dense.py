"""Exact evolution of a few qubits, as the expectation values of all their Pauli strings."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import Pauli
from .._circuits.channels import Channel
from .._circuits.program import Program
from .matrices import Matrices, offsets_of

_STORED = 2**24  # numbers of the states that a gradient keeps at once: 128 MB
_STEP_COST = 64  # the least work of one step and sample, counted in entries of the state


def work(program: Program) -> int:
    """The entries of the state that one sample passes over."""
    return max(4 ** len(program.qubits), _STEP_COST) * len(program.steps)


class Dense:
    """Evaluates Σ observable[P]·⟨P⟩, with an axis of four letters for each qubit of a program.

    Attributes:
        program: What is evolved.
        work: The cost of one sample.
        observable: The coefficient of every string.
    """

    def __init__(self, program: Program, strings: Mapping[Pauli, float]) -> None:
        self.program, self.work = program, work(program)
        self._starts = offsets_of(program.channels)[0]
        self._axis = {q: j for j, q in enumerate(program.qubits)}
        self._shape = (4,) * len(self._axis)
        self._orders = {c.qubits: self._order(c.qubits) for c in program.channels}
        self.observable = np.zeros(self._shape)
        for string, value in strings.items():
            letters = dict(string)
            self.observable[tuple(letters.get(q, 0) for q in self._axis)] = value

    def _order(self, qubits: Region) -> tuple[list[int], list[int]]:
        """The transposition that puts some qubits after the samples' axis, and its inverse."""
        first = [1 + self._axis[q] for q in reversed(qubits)]
        order = [0, *first, *(j for j in range(1, 1 + len(self._axis)) if j not in first)]
        return order, np.argsort(order).tolist()

    def _opened(self, state: Floats, step: Channel) -> Floats:
        order = self._orders[step.qubits][0]
        return state.transpose(order).reshape(len(state), 4 ** len(step.qubits), -1)

    def _closed(self, opened: Floats, step: Channel) -> Floats:
        return opened.reshape(-1, *self._shape).transpose(self._orders[step.qubits][1])

    def _views(self, flat: Floats) -> dict[Channel, Floats]:
        sides = {c: 4 ** len(c.qubits) for c in self._starts}
        return {
            c: flat[:, start : start + sides[c] ** 2].reshape(-1, sides[c], sides[c])
            for c, start in self._starts.items()
        }

    def _advance(
        self,
        state: Floats,
        steps: Sequence[Channel],
        matrices: Mapping[Channel, Floats],
        inputs: list[Floats] | None = None,
    ) -> Floats:
        for step in steps:
            opened = self._opened(state, step)
            if inputs is not None:
                inputs.append(opened)
            state = self._closed(matrices[step] @ opened, step)
        return state

    def _mixed(self, samples: int) -> Floats:
        state = np.zeros((samples, *self._shape))
        state.reshape(samples, -1)[:, 0] = 1
        return state

    def _read(self, state: Floats) -> Floats:
        return state.reshape(len(state), -1) @ self.observable.ravel()

    def watch_fidelity(self, qubits: Region) -> float:
        """Make the observable the ideal output on some qubits, and return that state's purity."""
        flat = Matrices(self.program.channels, 0 * self.program.values).flat(np.zeros((1, 0)))
        ideal = self._advance(self._mixed(1), self.program.steps, self._views(flat))[0]
        kept = tuple(slice(None) if q in qubits else 0 for q in self._axis)
        self.observable[kept] = ideal[kept] / 2 ** len(qubits)
        return float((self.observable * ideal).sum())

    def values(self, flat: Floats) -> Floats:
        """The expectation value for each row of matrices."""
        state = self._advance(self._mixed(len(flat)), self.program.steps, self._views(flat))
        return self._read(state)

    def slopes(self, flat: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The values, and each one's weighted gradient by its matrices.

        The way back needs every state. Those that do not fit are computed a second time.
        """
        steps, by_flat = self.program.steps, np.zeros(flat.shape)
        matrices, gradients = self._views(flat), self._views(by_flat)
        states = [self._mixed(len(flat))]
        length = max(math.isqrt(len(steps)), _STORED // states[0].size, 1)
        stretches = [steps[j : j + length] for j in range(0, len(steps), length)]
        for stretch in stretches[:-1]:
            states.append(self._advance(states[-1], stretch, matrices))
        back, finals = np.multiply.outer(weights, self.observable), []
        for stretch in reversed(stretches):
            inputs: list[Floats] = []
            finals.append(self._read(self._advance(states.pop(), stretch, matrices, inputs)))
            for step in reversed(stretch):
                opened, before = self._opened(back, step), inputs.pop()
                if step.block is not None:
                    gradients[step] += opened @ before.mT
                back = self._closed(matrices[step].mT @ opened, step)
        return finals[0], by_flat
