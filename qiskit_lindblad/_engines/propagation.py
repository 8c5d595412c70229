"""Pauli propagation: a string is carried back through the channels, and small branches are dropped.

One run with a coarse threshold is recorded. The record is linear in every matrix, so replaying it
gives the value for other matrices, and its gradient, without any search for strings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array, Complexes, Floats
from .._algebra.regions import Region
from .._algebra.terms import Pauli
from .._circuits.channels import Channel
from .._circuits.program import Program
from . import kernels
from .matrices import Matrices, offsets_of

MAX_WIDTH = 3
"""The most qubits that a gate or a term may act on."""

REACH = 0.05
"""The truncation error of one string from which a prediction is refused."""

_CAPACITY = 2**22  # strings, and branches of one step; memory is taken only as they arise
_FIRST_THRESHOLD = 1.6e-2  # so coarse that even a hopeless circuit shows itself in a moment
_REFINEMENT = 4.0  # each run's threshold over the next one's
_GROWTH = 3.0  # the least factor by which the next run is expected to cost more
# Errors of one gate start branches of about 1e-4. Until the threshold is well below the tolerance,
# two runs can agree merely because both dropped them all.
_FINE_ENOUGH = 5e-3
_CHEAP = 0.01  # of the allowed work
_WHILE_CHEAP = 0.02  # of the tolerance: the aim while runs are cheap
_HOPE = 3  # how many times faster than so far the dropped norm may yet fall
_PRODUCTS = 0.004  # in a record, for each unit of allowed work; each takes 20 bytes


class Propagation(NamedTuple):
    """The outcome of one propagation.

    Attributes:
        threshold: The size below which branches and strings were dropped.
        value: The coefficient of the identity.
        lost: The squared norm that was dropped.
        strings: The number that remain.
        nodes: The number that ever arose.
        products: The length of its record.
        work: Its cost, in passes over one string.
    """

    threshold: float
    value: float
    lost: float
    strings: int
    nodes: int
    products: int
    work: int


class PauliPropagator:
    """Runs strings back through fixed matrices.

    Args:
        steps: The channels, in the order of time.
        flat: The matrices of the distinct ones, in the order in which they first appear. The
            imaginary parts are a second set, whose strings are kept too.
        owners: For each step −1, or the number of the one run in which it acts.
    """

    def __init__(
        self, steps: Sequence[Channel], flat: Complexes, owners: Sequence[int] | None = None
    ) -> None:
        starts = offsets_of(list(dict.fromkeys(steps)))[0]
        qubits: Region = tuple(sorted({q for channel in starts for q in channel.qubits}))
        if wide := [c.qubits for c in starts if len(c.qubits) > MAX_WIDTH]:
            raise LindbladError(
                f"The model has a gate or a term on qubits {list(wide[0])}, and on a circuit this "
                f"wide the limit is {MAX_WIDTH} qubits; sample it on digital_twin(device)."
            )
        self._number = {q: j for j, q in enumerate(qubits)}
        padded = {c: [*map(self._number.get, c.qubits), -1, -1][:MAX_WIDTH] for c in starts}
        codes = np.random.default_rng(0).integers(2**63, size=(len(qubits), 4)) * [0, 1, 1, 1]
        self.steps = kernels.Steps(
            np.array([padded[step] for step in steps], np.int64).reshape(-1, MAX_WIDTH),
            np.array([starts[step] for step in steps], np.int64),
            np.array([-1] * len(steps) if owners is None else owners, np.int64),
            flat,
            _column_order(starts, flat),
            codes,
        )
        self.strings = kernels.Strings(
            np.empty((len(qubits) // 32 + 1, _CAPACITY), np.int64),
            np.empty(_CAPACITY, np.int64),
            np.empty(_CAPACITY, complex),
            np.empty(_CAPACITY, np.int32),
        )
        self._found = np.empty((_CAPACITY, 4), np.int32)
        self._amounts = np.empty(_CAPACITY, complex)
        self._no_tape = self.tape(0)

    def tape(self, products: int) -> kernels.Tape:
        """Room for a record."""
        sources, targets, entries = np.empty((3, products), np.int32)
        ends = np.zeros(len(self.steps.starts) + 1, np.int64)
        return kernels.Tape(sources, targets, entries, ends)

    def run(
        self,
        string: Pauli,
        threshold: float,
        most_work: float,
        *,
        last: int | None = None,
        owner: int = -1,
        tape: kernels.Tape | None = None,
    ) -> Propagation | None:
        """Propagate a string through the steps before ``last``; None if work or room runs out."""
        words, hashes, values, nodes = self.strings
        words[:, :2], hashes[:2], nodes[:2] = 0, 0, (0, 1)
        values[:2] = (0, 1 + 1j) if string else (1 + 1j, 0)
        active = np.zeros(len(self._number) + 1, bool)
        for q, letter in string:
            j = self._number[q]
            words[j // 32, 1] |= np.int64(letter) << 2 * (j % 32)
            hashes[1] ^= self.steps.codes[j, letter]
            active[j] = True
        totals, lost = kernels.propagate(
            self.steps,
            len(self.steps.starts) if last is None else last,
            owner,
            self.strings,
            2 if string else 1,
            active,
            threshold,
            int(most_work),
            self._found,
            self._amounts,
            self._no_tape if tape is None else tape,
        )
        return (
            Propagation(threshold, float(values[0].real), lost, *totals.tolist())
            if totals[0]
            else None
        )


def _column_order(starts: dict[Channel, int], flat: Complexes) -> Array:
    order, larger = np.zeros(len(flat), np.uint8), np.maximum(abs(flat.real), abs(flat.imag))
    for width in range(1, MAX_WIDTH + 1):
        side = 4**width
        own = np.array([start for c, start in starts.items() if len(c.qubits) == width], np.int64)
        places = np.add.outer(own, np.arange(side**2)).reshape(-1, side, side)
        sizes = np.where(np.eye(side, dtype=bool), np.inf, larger[places])
        order[places] = np.argsort(-sizes, axis=-1)
    return order


def refine(
    propagator: PauliPropagator, string: Pauli, tolerance: float, work: float
) -> list[Propagation]:
    """Runs with ever lower thresholds, until the value settles or the work is spent."""
    runs: list[Propagation] = []
    threshold, left = _FIRST_THRESHOLD, work
    while (run := propagator.run(string, threshold, left)) is not None:
        runs.append(run)
        left, threshold = left - run.work, threshold / _REFINEMENT
        fine = run.threshold <= _FINE_ENOUGH * tolerance or not run.lost
        wanted = tolerance * (_WHILE_CHEAP if run.work < _CHEAP * work else 1)
        if (fine and truncation(runs) <= wanted) or _futile(runs, left):
            break
    if (error := truncation(runs)) > REACH:
        known = f"leaves an error of about {error:.1g}" if error < 1 else "does not converge"
        raise LindbladError(
            f"This prediction is out of reach: Pauli propagation {known} for the term on qubits "
            f"{[max(q, ~q) for q, _ in string]}. Use a shallower circuit, fewer qubits or a more "
            "local observable, or sample the circuit on digital_twin(device)."
        )
    return runs


def _futile(runs: Sequence[Propagation], left: float) -> bool:
    """Whether no further run is affordable, or even a hopeful forecast stays out of reach."""
    if len(runs) < 2:
        return False
    before, run = runs[-2:]
    affordable = math.log(max(left, 1) / run.work, max(run.work / before.work, _GROWTH))
    if affordable < 1 or run.work < _CHEAP * left / _REFINEMENT:
        return affordable < 1
    return run.lost * min(run.lost / before.lost, 1) ** (_HOPE * affordable) > REACH


def truncation(runs: Sequence[Propagation]) -> float:
    """An estimate of the last run's error: its last changes, or the norm that it dropped.

    The norm matters where dropped strings come together again, as in a circuit that is undone.
    """
    if runs and not runs[-1].lost:
        return 0.0
    if len(runs) < 2:
        return math.inf
    changes = np.abs(np.diff([run.value for run in runs[-3:]]))
    return float(max(changes[-1], changes[0] / _REFINEMENT, runs[-1].lost))


class Recorded:
    """One string's propagation as a function of the matrices.

    Attributes:
        program: The steps that the string met.
        work: The cost of one sample.
        size: The numbers that it holds for each.
        shift: What the finest run adds to the recorded one.
        error: The truncation error after that.
    """

    def __init__(
        self,
        program: Program,
        propagator: PauliPropagator,
        string: Pauli,
        tolerance: float,
        work: float,
    ) -> None:
        runs = refine(propagator, string, tolerance, work)
        kept = [runs[0], *(run for run in runs if run.products <= _PRODUCTS * work)][-1]
        tape = propagator.tape(kept.products)
        propagator.run(string, kept.threshold, 2 * kept.work, tape=tape)
        self.shift, self.error = runs[-1].value - kept.value, truncation(runs)
        self.work, self.size, self._nodes = kept.products, 0, kept.nodes
        counts = np.diff(tape.ends)[::-1]
        met = np.flatnonzero(counts)
        self.program = program.only(program.steps[j] for j in met.tolist())
        starts, length = offsets_of(self.program.channels)
        moved = (
            np.array([starts[step] for step in self.program.steps]) - propagator.steps.starts[met]
        )
        tape.entries[:] += np.repeat(moved[::-1].astype(np.int32), counts[met][::-1])
        self._tape = tape._replace(ends=np.unique(tape.ends))
        self._inputs, self._ones = np.empty(kept.products), np.zeros(length)
        for channel, start in starts.items():
            side = 4 ** len(channel.qubits)
            self._ones[start : start + side**2 : side + 1] = 1

    def values(self, flat: Floats) -> Floats:
        """The string's expectation value for each row of matrices."""
        arguments = self._nodes, self._inputs
        found = [kernels.replay(self._tape, row - self._ones, *arguments) for row in flat]
        return np.array([found]) + self.shift

    def slopes(self, flat: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The values, and each one's weighted gradient by its matrices."""
        values, by_flat = np.zeros(len(flat)), np.zeros(flat.shape)
        for j, changes in enumerate(flat - self._ones):
            values[j] = kernels.replay(self._tape, changes, self._nodes, self._inputs)
            kernels.rewind(self._tape, changes, self._nodes, self._inputs, by_flat[j])
        return values[None] + self.shift, by_flat[None] * weights[:, None]


def propagator_of(program: Program) -> PauliPropagator:
    """The program without slow noise, and a second set of matrices that opens further branches.

    The second has half of the noise, for a budget; frequencies that are off by their RMS, for the
    slow noise; and coherent terms that are zero raised by their errors, for the error bar.
    """
    slow = tuple(program.variance)
    offsets = np.sqrt(program.values[[program.variance[q] for q in slow]])
    values = program.values / 2 + program.parameters.unseen
    first = Matrices(program.channels, program.values).flat(np.zeros((1, 0)))
    second = Matrices(program.channels, values, slow).flat(offsets[None])
    return PauliPropagator(program.steps, first[0] + 1j * second[0])
