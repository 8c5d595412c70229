"""Absorbing what is left of the coherent errors into the angles that the circuit has anyway.

To first order the errors add up to one rotation, exp(−i Σ θ[P]·P/2). Each is carried back through
the gates, as a sum of Pauli strings on two or three neighbouring qubits. What spreads further, or
meets a measurement or a free parameter, *leaks*, and costs an infidelity of θ²/4. What reaches the
start costs what it does to |0…0⟩. A trim of an angle is an error too, so these residuals r are
linear in the trims δ, and conjugate gradients minimise ‖r‖² + λ·Σδ² + μ·Σδ⁴.

This one fit puts a pulse's error into the ``rz`` gates around it, and ZZ into a two-qubit block
before or after it. It adds no gate but ``rz``, and never simulates the circuit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra.compiled import compiled
from ..._algebra.paulis import Floats, Ints
from .beliefs import Beliefs
from .phases import RZZ_RANGE, Trims, errors_by_step, gate_errors
from .strings import StringIndex, Tables, supports
from .timed.operations import UNKNOWN, ZZ, Z
from .timed.timeline import Timeline

_RIDGE = 2e-3  # λ: a trim must act at least this strongly, in the square, to be worth making
_QUARTIC = 1.0  # μ: trims that do not commute leave errors of about δ² themselves
_LARGE = 0.5  # radians: first order fails for errors beyond this, so they are faded out
# What reaches the start is charged this share as if the state were unknown, so that the trims
# repair the circuit's operator wherever they can, and not just its output.
_ANY_STATE = 0.15
_RZZ_MARGIN = 0.1  # radians from a bound within which an rzz's angle is not fitted
_NEGLIGIBLE = 1e-6  # radians: smaller trims are not written
# Conjugate gradients stop when a round gains less than this share of the cost, or after the number
# of rounds that the size of the circuit allows.
_CONVERGED = 1e-3


class Absorbed(NamedTuple):
    """The trims of each leg's ``rz`` and of each step's angle, and the infidelity that is left."""

    rz: Floats
    angle: Floats
    cost: float


class _RotationTable(NamedTuple):
    """Rows from the last to the first. Each rotates by a table, and then adds a value to a string.

    Either part is absent where ``table`` or ``value`` is −1.
    """

    table: Ints
    cos: Floats
    sin: Floats
    string: Ints
    value: Ints


class _Rotations(NamedTuple):
    """Rotations by ``angle`` about ``string``, each just before the row ``row`` of the moves."""

    row: Ints
    string: Ints
    angle: Floats


class Absorber:
    """Fits trims for timelines on the same qubits and pairs, in at most so many ``rounds``.

    With ``triples``, strings on three qubits are followed.
    """

    def __init__(
        self, qubits: int, pairs: Sequence[tuple[int, int]], triples: bool, rounds: int
    ) -> None:
        self._strings = StringIndex(supports(range(qubits), pairs, triples))
        self._z = np.array([self._strings.of_axis(Z, q, q) for q in range(qubits)], np.int64)
        self._zz = np.array([self._strings.of_axis(ZZ, *pair) for pair in pairs], np.int64)
        self._ground = self._strings.on_ground_state()
        self._rounds = rounds

    def fit(self, timeline: Timeline, beliefs: Beliefs, left: Trims) -> Absorbed:
        """The best trims against the gates' errors and the phases that are ``left``."""
        moves, errors = timeline.moves, self._errors(timeline, beliefs, left)
        trims, cost = np.zeros(len(moves.step)), 0.0
        if errors.angle.any():
            free = _free_rows(timeline, left)
            faded = errors.angle / (1 + (errors.angle / _LARGE) ** 4)
            program, tables = self._program(timeline, free, errors)
            residuals = _Residuals(program, tables, self._ground, len(free))
            trims[free], cost = _minimise(residuals, faded, self._rounds)
            trims[np.abs(trims) < _NEGLIGIBLE] = 0
            cost += float(((errors.angle - faded) ** 2).sum())
        angle = np.bincount(moves.step[moves.own], trims[moves.own], len(timeline.kind)).astype(
            float
        )
        return Absorbed(trims[moves.of_leg], angle, cost / 4)

    def _errors(self, timeline: Timeline, beliefs: Beliefs, left: Trims) -> _Rotations:
        tables = [
            [(self._strings.number(string), angle) for string, angle in errors.others]
            for errors in gate_errors(timeline, beliefs)
        ]
        step, rows = errors_by_step(timeline, beliefs, tables, 2)
        steps = np.concatenate([step + 1, timeline.step[left.z_legs], left.zz_steps])
        strings = [rows[:, 0], self._z[timeline.qubit[left.z_legs]], self._zz[left.zz_pairs]]
        return _Rotations(
            np.searchsorted(timeline.moves.step, steps),
            np.concatenate(strings).astype(np.int64),
            np.concatenate([rows[:, 1], left.z_left, left.zz_left]),
        )

    def _program(
        self, timeline: Timeline, free: Ints, errors: _Rotations
    ) -> tuple[_RotationTable, Tables]:
        moves, n = timeline.moves, timeline.num_qubits
        unknown = np.isnan(moves.angle)
        shape = (UNKNOWN + 1, n, n, 2)
        keys = np.ravel_multi_index((moves.axis, moves.first, moves.second, unknown), shape)
        keys, table = np.unique(keys, return_inverse=True)
        rotations = np.transpose(np.unravel_index(keys, shape)).tolist()
        own = np.array([self._strings.of_axis(*rotation[:3]) for rotation in rotations])
        value = np.full(len(table), -1)
        value[free] = np.arange(len(free))
        angle, count = np.where(unknown, np.pi / 2, moves.angle), len(errors.row)
        columns = (
            (np.full(count, -1), np.where(angle == 0, -1, table)),
            (np.ones(count), np.cos(angle).round(15)),
            (np.zeros(count), -np.sin(angle).round(15)),
            (errors.string, own[table]),
            (len(free) + np.arange(count), value),
        )
        order = np.argsort(np.concatenate([errors.row, np.arange(len(table))]), kind="stable")
        needed = (np.concatenate(columns[0]) >= 0) | (np.concatenate(columns[-1]) >= 0)
        rows = order[needed[order]][::-1]
        program = _RotationTable._make(np.concatenate(column)[rows] for column in columns)
        return program, self._strings.tables(rotations)


def _free_rows(timeline: Timeline, left: Trims) -> Ints:
    """The moves whose angles may change: ``rz`` before what does not keep Z, ``rx`` and ``rzz``."""
    moves, last = timeline.moves, timeline.step == len(timeline.kind) - 1
    before_gate = (timeline.keeps != 1) | (last & ~timeline.settled[timeline.stretch])
    legs = before_gate & ~timeline.boxed[timeline.step]
    step = moves.step[moves.own]
    to_bound = np.abs(left.angle[step, None] - RZZ_RANGE).min(axis=1)
    inside = (moves.axis[moves.own] != ZZ) | (to_bound > _RZZ_MARGIN)
    own = inside & ~timeline.boxed[step] & ~np.isnan(timeline.angle[step])
    return np.concatenate([moves.of_leg[legs], moves.own[own]])


class _Residuals:
    """Maps trims and errors to the strings at the start, the leaks, and their effect on |0…0⟩."""

    def __init__(
        self, program: _RotationTable, tables: Tables, ground: tuple[Ints, Ints], trims: int
    ) -> None:
        self._program, self._tables, self.trims = program, tables, trims
        self._state, self._sign = ground[0], ground[1] * np.sqrt(1 - _ANY_STATE)
        self._values, self._strings = int(program.value.max()) + 1, len(self._state)
        leaks = np.diff(tables.first_leak)[program.table[program.table >= 0]].sum()
        self._carried = self._strings + int(leaks)

    def __call__(self, trims: Floats, errors: Floats) -> Floats:
        n, out = self._strings, np.zeros(self._carried + 2 * self._strings)
        _carry(self._program, self._tables, np.concatenate([trims, errors]), out, n)
        out[self._carried :] = np.bincount(self._state, self._sign * out[:n], 2 * n)
        out[:n] *= np.sqrt(_ANY_STATE)
        return out

    def transposed(self, residuals: Floats) -> Floats:
        """The transpose, for the trims."""
        values, (carried, amplitudes) = np.zeros(self._values), np.split(residuals, [self._carried])
        start = (
            np.sqrt(_ANY_STATE) * carried[: self._strings] + self._sign * amplitudes[self._state]
        )
        _carry_transposed(self._program, self._tables, values, carried, start)
        return values[: self.trims]


def _minimise(residuals: _Residuals, errors: Floats, rounds: int) -> tuple[Floats, float]:
    """The trims, and the squared angle that they leave, by Polak and Ribière's method."""
    trims, no_errors = np.zeros(residuals.trims), np.zeros(len(errors))
    residual, direction, previous = residuals(trims, errors), trims, trims
    cost = _dot(residual, residual)
    for _ in range(rounds):
        slope = residuals.transposed(residual) + trims * (_RIDGE + 2 * _QUARTIC * trims**2)
        if _dot(slope, slope) < _NEGLIGIBLE**2:
            break
        keep = _dot(slope, slope - previous) / (_dot(previous, previous) or np.inf)
        direction, previous = max(keep, 0.0) * direction - slope, slope
        change = residuals(direction, no_errors)
        length = _step_length(_dot(residual, change), _dot(change, change), trims, direction)
        trims, residual = trims + length * direction, residual + length * change
        squares = trims**2
        cost, old = _dot(residual, residual) + _dot(squares, _RIDGE + _QUARTIC * squares), cost
        if old - cost < _CONVERGED * cost:
            break
    return trims, cost - _RIDGE * _dot(trims, trims)


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))  # BLAS would start threads, for longer than this takes


def _step_length(slope: float, curvature: float, trims: Floats, direction: Floats) -> float:
    """The minimum of the cost along a direction, where its cubic derivative has one real root."""
    uu, ud, dd = trims**2, trims * direction, direction**2
    quartic = np.array([_dot(dd, dd), 3 * _dot(ud, dd), 3 * _dot(uu, dd), _dot(uu, ud)])
    quadratic = [0.0, 0.0, curvature + _RIDGE * dd.sum(), slope + _RIDGE * ud.sum()]
    roots = np.roots(2 * _QUARTIC * quartic + quadratic)
    return float(roots[np.argmin(np.abs(roots.imag))].real)


@compiled
def _carry(
    program: _RotationTable, tables: Tables, values: Floats, out: Floats, strings: int
) -> None:
    """Carry the values to the start, in ``out[:strings]``. The leaks follow there, in turn."""
    first_pair, first_leak, pairs, leaks = tables
    at = strings
    for row in range(len(program.table)):
        table, c, s = program.table[row], program.cos[row], program.sin[row]
        if table >= 0:
            for j in range(first_pair[table], first_pair[table + 1]):
                p, q = pairs[j, 0], pairs[j, 1]
                out[p], out[q] = c * out[p] - s * out[q], s * out[p] + c * out[q]
            for j in range(first_leak[table], first_leak[table + 1]):
                p = leaks[j]
                out[at], out[p], at = s * out[p], c * out[p], at + 1
        if program.value[row] >= 0:
            out[program.string[row]] += values[program.value[row]]


@compiled
def _carry_transposed(
    program: _RotationTable, tables: Tables, values: Floats, out: Floats, x: Floats
) -> None:
    """The transpose of :func:`_carry`, into ``values``. ``x`` starts as ``out[:strings]``."""
    first_pair, first_leak, pairs, leaks = tables
    at = len(out)
    for row in range(len(program.table) - 1, -1, -1):
        table, c, s = program.table[row], program.cos[row], program.sin[row]
        if program.value[row] >= 0:
            values[program.value[row]] = x[program.string[row]]
        if table >= 0:
            leaking = leaks[first_leak[table] : first_leak[table + 1]]
            at -= len(leaking)
            for j, p in enumerate(leaking):
                x[p] = c * x[p] + s * out[at + j]
            for j in range(first_pair[table], first_pair[table + 1]):
                p, q = pairs[j, 0], pairs[j, 1]
                x[p], x[q] = c * x[p] + s * x[q], c * x[q] - s * x[p]
