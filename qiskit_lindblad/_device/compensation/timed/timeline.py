"""A scheduled circuit as arrays.

A *step* is an operation other than a delay or an ``rz`` by a known angle. A *leg* is a step on one
of its qubits, and carries the ``rz`` that comes just before it. The last step ends every qubit.
A *stretch* is a part of a qubit's time in which gates keep Z or only change its sign, so that phase
errors add up in it. That sign is the *toggling frame*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...._algebra.paulis import Array, Bools, Floats, Ints
from ...._backend.timing import Clock
from .operations import OWN_ANGLE, Boundary, PlacedOperation, Z

NO_SOURCE, PULSE = -1, -2
"""The ``source`` of a step that is not written out, and of an ``x`` that was inserted."""


def runs(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of the given lengths, end to end: each element's run, and its place in it."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def rows_for(
    chosen: Ints, tables: Sequence[Sequence[Sequence[float]]], columns: int
) -> tuple[Ints, Floats]:
    """The rows of ``tables[k]`` for each k in ``chosen``, with the place of that k."""
    sizes = np.array([len(table) for table in tables], np.int64)
    rows = np.array(list(chain.from_iterable(tables)), float).reshape(-1, columns)
    owner, place = runs(sizes[chosen])
    return owner, rows[(np.cumsum(sizes) - sizes)[chosen][owner] + place]


def before(flags: Array) -> Array:
    """The sum of the entries before each one."""
    return np.cumsum(flags) - flags


class Moves(NamedTuple):
    """A circuit's rotations in the order of time.

    Attributes:
        step: The step of each.
        axis, first, second, angle: As in a ``Move``, on physical qubits.
        of_leg: The row of each leg's ``rz``.
        own: The rows whose angle is their step's own.
    """

    step: Ints
    axis: Ints
    first: Ints
    second: Ints
    angle: Floats
    of_leg: Ints
    own: Ints


@dataclass(frozen=True, eq=False)
class Timeline:
    """Steps in the order in which they act, and legs by qubit and then in that order.

    Attributes:
        clock: The unit and grid of time.
        operations: The distinct operations.
        kind: Each step's entry of ``operations``.
        source: Its place in the circuit's ``data``, or ``NO_SOURCE`` or ``PULSE``.
        start: When it starts, in ticks.
        angle: Its own angle; NaN if that is a free parameter or it has none.
        boxed: Whether it lies in a box, where nothing may change.
        step: Each leg's step.
        qubit: Its physical qubit.
        keeps: What its step does to the qubit's Z: 1, −1 or 0.
        rz: The angle of the ``rz`` before it.
        phase: A global phase, to add to the circuit's.
    """

    clock: Clock
    operations: Sequence[PlacedOperation]
    kind: Ints
    source: Ints
    start: Ints
    angle: Floats
    boxed: Bools
    step: Ints
    qubit: Ints
    keeps: Ints
    rz: Floats
    phase: float = 0.0

    def in_order(self) -> "Timeline":
        """The same timeline with its steps and legs sorted. Steps that act at once keep order."""
        steps = np.argsort(self.time, kind="stable")
        step = np.argsort(steps)[self.step]
        legs = np.argsort(self.qubit * len(steps) + step)
        return replace(
            self,
            kind=self.kind[steps],
            source=self.source[steps],
            start=self.start[steps],
            angle=self.angle[steps],
            boxed=self.boxed[steps],
            step=step[legs],
            qubit=self.qubit[legs],
            keeps=self.keeps[legs],
            rz=self.rz[legs],
        )

    @property
    def num_qubits(self) -> int:
        """The circuit's width."""
        return int(self.qubit[-1]) + 1

    def named(self, name: str) -> Bools:
        """Whether each step is a gate of this name."""
        return np.array([operation.name == name for operation in self.operations])[self.kind]

    @cached_property
    def ticks(self) -> Ints:
        """How long each step lasts."""
        return np.array([operation.ticks for operation in self.operations], np.int64)[self.kind]

    @cached_property
    def role(self) -> Ints:
        """Each step's ``Boundary``."""
        return np.array([op.action.role for op in self.operations], np.int64)[self.kind]

    @cached_property
    def time(self) -> Floats:
        """When each step acts: a gate at its centre, and a measurement as it starts."""
        return np.where(self.role == Boundary.READ, 0, self.ticks / 2) + self.start

    def previous(self, values: Array) -> Array:
        """For each leg, the value of the leg before it on its qubit, or zero."""
        same = self.qubit[1:] == self.qubit[:-1]
        return np.concatenate([[0], values[:-1] * same])

    @cached_property
    def gap(self) -> Ints:
        """The ticks for which each leg's qubit has waited."""
        return self.start[self.step] - self.previous((self.start + self.ticks)[self.step])

    @cached_property
    def ends_stretch(self) -> Bools:
        """Whether each leg is the last of its stretch."""
        return (self.keeps == 0) | (self.step == len(self.kind) - 1)

    @cached_property
    def stretch(self) -> Ints:
        """The stretch that leads up to each leg. Pulses do not change the numbering."""
        return before(self.ends_stretch)

    @cached_property
    def sign(self) -> Ints:
        """The toggling frame up to each leg, which is 1 where a qubit starts."""
        flips = before(self.keeps == -1)
        return 1 - 2 * ((flips - flips[np.searchsorted(self.qubit, self.qubit)]) % 2)

    @cached_property
    def settled(self) -> Bools:
        """Whether each stretch starts the circuit or follows a measurement, and so has no phase."""
        return self.previous(self.role[self.step] != Boundary.READ)[self._opens_stretch] == 0

    @property
    def _opens_stretch(self) -> Ints:
        return np.flatnonzero(np.diff(self.stretch, prepend=-1))

    @cached_property
    def ends_wait(self) -> Bools:
        """Whether each leg is one that a pair of pulses may not enclose."""
        passable = (self.role == Boundary.CLEAR) | (self.role == Boundary.CZ)
        return (self.boxed | ~passable)[self.step]

    @cached_property
    def touched(self) -> Bools:
        """Whether anything is done to each qubit. The others stay in |0⟩."""
        marks = (self.role == Boundary.CLEAR) | (self.role == Boundary.FENCE)
        return np.bincount(self.qubit, ~marks[self.step]) > 0

    @cached_property
    def _keys(self) -> Ints:
        return self.qubit * len(self.kind) + self.step

    def leg_at(self, qubits: Ints, steps: Ints) -> Ints:
        """The first leg of each qubit from each step on."""
        return np.searchsorted(self._keys, qubits * len(self.kind) + steps)

    @cached_property
    def moves(self) -> Moves:
        """The ideal circuit, as rotations."""
        tables = [
            [(axis, op.qubits[a], op.qubits[b], angle) for axis, a, b, angle in op.action.moves]
            for op in self.operations
        ]
        step, rows = rows_for(self.kind, tables, 4)
        axis, first, second = rows[:, :3].T.astype(np.int64)
        own = rows[:, 3] == OWN_ANGLE
        columns: tuple[tuple[Array, Array], ...] = (
            (self.step, step),
            (np.full(len(self.step), Z), axis),
            (self.qubit, first),
            (self.qubit, second),
            (self.rz, np.where(own, self.angle[step], rows[:, 3])),
        )
        order = np.argsort(np.concatenate(columns[0]), kind="stable")
        step, axis, first, second, angle = (np.concatenate(pair)[order] for pair in columns)
        of_leg, of_gate = np.split(np.argsort(order), [len(self.step)])
        return Moves(step, axis, first, second, angle, of_leg, of_gate[own])
