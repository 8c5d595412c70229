"""Exact sampling of any circuit on a few coupled qubits."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from itertools import product

import loky
import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, positions
from ..._core.model import Lindbladian
from ..effects import leakage, quadrature
from ..effects.drift import Conditions
from ..effects.quadrature import Rule
from ..program import SAME_TIME, TICK, Action, EventTable, Outcomes
from .channels import Cache, Channels, QubitOffsets
from .steps import Branch, InstantChannel, Step, Wait, fold, unroll, with_third_levels

MAX_QUBITS = 10
_MAX_ELEMENTS = 2**25  # of one state with all its branches: 270 MB
_BATCH_ELEMENTS = 2**16  # stays in the processor's cache
_BATCH_ROWS = 16  # sparse products vectorise over rows
_POWERS_UP_TO = 5  # qubits; a larger cycle's channel takes 134 MB
_THREADS = 4  # the products are bound by memory, so more do not help
_SLOW_ELEMENTS = 2**27  # evolving states of so many elements in all takes minutes
_READ = np.array([[0.5, 0, 0, 0.5, 0], [0.5, 0, 0, -0.5, 1]])


class DenseSystem:
    """A set of qubits that nothing else couples to."""

    def __init__(
        self,
        model: Lindbladian,
        qubits: Region,
        leaky: Region,
        prep_error: Array,
        slow: Array,
        cache: Cache,
    ) -> None:
        """``slow`` has the width and the splitting of each of the model's qubits."""
        self.qubits, self.slow = qubits, slow[list(qubits)]
        self.sizes = tuple(leakage.SIZE if q in leaky else 4 for q in qubits)
        self.channels = Channels(model, qubits, self.sizes, cache)
        self.fresh = [np.array([1, 0, 0, 1 - 2 * prep_error[q]]) for q in qubits]
        vectors = [np.append(x, 0)[:size] for x, size in zip(self.fresh, self.sizes, strict=True)]
        self._start = reduce(np.kron, vectors[::-1]).reshape(1, 1, *self.sizes[::-1])

    def sample(
        self, program: EventTable, shots: int, rng: np.random.Generator, now: Conditions | None
    ) -> Outcomes:
        """Each measurement of a program on these qubits, with its bits of shape (rows, shots)."""
        size = len(self.qubits)
        early, final = _measurements(program)
        elements = self.channels.length * 2 ** len(early)
        if elements > _MAX_ELEMENTS:
            raise LindbladError(
                f"{len(early)} measurements come before the end of a circuit on "
                f"{size} coupled qubits, too many to follow; measure at one time."
            )
        steps = unroll(program, self.qubits, self.fresh, set(final))
        rules = self._average(steps, program.length * TICK, program.rows * shots)
        nodes = math.prod(len(weights) for _, weights in rules)
        if nodes > 1 and min(nodes, shots) * program.rows * elements > _SLOW_ELEMENTS:
            warnings.warn(
                f"Slow noise on {size} coupled qubits needs {min(nodes, shots):,} evolutions of "
                "each circuit here, which is slow. Give it to fewer qubits, or take fewer shots.",
                RuntimeWarning,
                stacklevel=2,
            )
        if leakage.SIZE in self.sizes:
            steps = with_third_levels(steps, self.sizes)
        if size <= _POWERS_UP_TO:
            # A cycle's channel costs as much as 4ⁿ rows, and later circuits use it again.
            steps = fold(steps, max(4, 4 ** (size - 1) // (program.rows + 8)))
        measured = positions([action.qubits[0] for action in final], self.qubits)
        drawn = np.empty((program.rows, shots), np.int64)
        for rows, setting in self._settings(program.rows, now):
            chances = partial(self._chances, steps, measured, elements, setting)
            draw = _from_average if nodes <= shots else _shot_by_shot
            drawn[rows] = draw(chances, rules, rows, shots, rng)
        order = early + final
        return [
            (action, (drawn >> (len(order) - 1 - k) & 1).astype(bool))
            for k, action in enumerate(order)
        ]

    def _settings(self, rows: int, now: Conditions | None) -> Iterator[tuple[Array, QubitOffsets]]:
        """The rows that share the state of the drift, with that state."""
        if now is None:
            yield np.arange(rows), self.channels.steady
            return
        for moment in np.unique(now.moment):
            same = np.flatnonzero(now.moment == moment)
            shift, decay = (x[same[0], list(self.qubits)].tolist() for x in (now.shift, now.decay))
            yield same, QubitOffsets(tuple(shift), tuple(decay))

    def _average(self, steps: list[Step], time: float, shots: int) -> list[Rule]:
        """Each qubit's rule for averaging over slow noise.

        If all that happens between the first wait and the last commutes with a qubit's Z
        rotations, the average is a factor on its coherence, which is put into ``steps``.
        """
        rules: list[Rule] = [(np.zeros(1), np.ones(1))] * len(self.qubits)
        waits = [j for j, step in enumerate(steps) if isinstance(step, Wait)]
        noisy = np.flatnonzero(self.slow.any(axis=1)).tolist()
        if not waits or not noisy:
            return rules
        turned = self._turned(steps[waits[0] : waits[-1] + 1]).intersection(noisy)
        for wire in noisy:
            width, splitting = self.slow[wire].tolist()
            if wire in turned:
                error = quadrature.tolerance(shots) / len(turned)
                rules[wire] = quadrature.offsets(width, splitting, time, error)
            else:
                turn = 2 * np.pi * time
                factor = np.exp(-((turn * width) ** 2) / 2) * np.cos(turn * splitting)
                steps.insert(
                    waits[-1] + 1, InstantChannel((wire,), np.diag([1, factor, factor, 1]))
                )
        return rules

    def _turned(self, steps: Sequence[Step]) -> set[int]:
        """The qubits whose Z rotations do not commute with all these steps."""
        found = {step.wire for step in steps if isinstance(step, Branch)}
        for step in {id(step): step for step in steps if isinstance(step, InstantChannel)}.values():
            found.update(quadrature.not_commuting(step.transfer, step.wires))
        drives = {drive for step in steps if isinstance(step, Wait) for drive in step.drives}
        for drive in (None, *drives):
            found.update(quadrature.turning(self.channels.terms(drive)))
        return found

    def _chances(
        self,
        steps: Sequence[Step],
        measured: Sequence[int],
        elements: int,
        setting: QubitOffsets,
        rows: Array,
        offsets: Sequence[float],
    ) -> Array:
        """The probability of each outcome in some rows, at given frequency offsets."""
        setting = QubitOffsets(tuple(np.add(setting.shift, offsets).tolist()), setting.decay)

        def batch(some: Array) -> Array:
            start = np.repeat(self._start, len(some), axis=0)
            return _read(self.channels.apply(start, steps, some, setting), measured).clip(min=0)

        step = max(_BATCH_ELEMENTS // elements, min(_BATCH_ROWS, _MAX_ELEMENTS // 2 // elements), 1)
        if len(rows) <= step:
            return batch(rows)
        with ThreadPoolExecutor(min(loky.cpu_count(), _THREADS)) as pool:
            batches = np.split(rows, range(step, len(rows), step))
            return np.concatenate(list(pool.map(batch, batches)))


def _from_average(
    chances: Callable[..., Array],
    rules: Sequence[Rule],
    rows: Array,
    shots: int,
    rng: np.random.Generator,
) -> Array:
    """Outcomes of shape (rows, shots), from probabilities averaged over every node."""
    total: Array = np.zeros(1)
    for node in product(*(zip(*rule, strict=True) for rule in rules)):
        offsets, weights = zip(*node, strict=True)
        total = total + math.prod(weights) * chances(rows, offsets)
    return np.array([rng.choice(len(p), shots, p=p / p.sum()) for p in total])


def _shot_by_shot(
    chances: Callable[..., Array],
    rules: Sequence[Rule],
    rows: Array,
    shots: int,
    rng: np.random.Generator,
) -> Array:
    """The same distribution where nodes outnumber shots: each shot draws its own."""
    picks = np.column_stack([rng.choice(x, len(rows) * shots, p=weights) for x, weights in rules])
    order = np.lexsort(picks.T)
    changes = np.flatnonzero(np.diff(picks[order], axis=0).any(axis=1)) + 1
    drawn = np.empty(len(order), np.int64)
    for same in np.split(order, changes):
        some, index = np.unique(same // shots, return_inverse=True)
        below = chances(rows[some], picks[same[0]]).cumsum(axis=1)[index]
        drawn[same] = (below < rng.random((len(same), 1)) * below[:, -1:]).sum(axis=1)
    return drawn.reshape(len(rows), shots)


def _measurements(program: EventTable) -> tuple[list[Action], list[Action]]:
    """The measurements that need a branch of their own, and those that nothing follows."""
    last = np.zeros(len(program.actions), np.int64)
    last[program.which] = np.arange(len(program.which))
    latest = {q: program.actions[j] for j in np.argsort(last) for q in program.actions[j].qubits}
    early: list[Action] = []
    final: list[Action] = []
    for action, time in program.measurements.items():
        ends = time >= program.length * (1 - SAME_TIME) and latest[action.qubits[0]] is action
        (final if ends else early).append(action)
    return early, final


def _read(state: Array, measured: Sequence[int]) -> Array:
    """The chance of each outcome, of shape (rows, outcomes), with the first wire highest."""
    axes = [state.ndim - 1 - wire for wire in measured]
    chances = np.moveaxis(state, axes, range(2, 2 + len(axes)))
    while chances.ndim > 2 + len(axes):
        chances = chances[..., :: leakage.LEAKED].sum(axis=-1)  # I, and the third level
    for _ in axes:
        chances = np.tensordot(chances, _READ[:, : chances.shape[2]], (2, 1))
    return chances.reshape(len(state), -1)
