"""The infidelity of a wide circuit, to leading order in its errors.

With |ψ⟩ the ideal state, 1 − F ≈ 1 − exp(−x), where x has three kinds of terms.

* A jump adds t·Σ G[P,Q]·(⟨QP⟩ − ⟨P⟩⟨Q⟩), at the ideal state of its time.
* The coherent errors of a row r, carried back through the ideal circuit, move the initial state by
  a vector v_r orthogonal to it. The row adds Re⟨v_r|Σ v⟩, so errors build up and cancel as they do.
* A qubit's slow noise adds ⟨v|v⟩, since its sign is random.

Strings that are dropped on the way back count as errors that interfere with nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from .._algebra import paulis
from .._algebra.errors import LindbladError
from .._algebra.paulis import Complexes, Floats, Ints
from .._algebra.regions import Region
from .._algebra.terms import Pauli, decode
from .._circuits.channels import MEASUREMENT, RECORDING, RESET, Channel
from .._circuits.program import Program
from .._core.base.notices import warn
from .._noise.generator import LinearGenerator
from .._noise.parameters import Label
from .propagation import PauliPropagator, Propagation

_THRESHOLD = 0.02  # of a string's size; what is dropped below it matters only through its norm
_ROWS = 1000  # a whole device's. Fewer afford a lower threshold, as strings go with its square
_STATE_THRESHOLD = 0.04  # coarser, since a state is needed after every two-qubit gate
_CORRELATED_UP_TO = 500  # two-qubit gates; beyond, a product state spares 15 of 21 propagations
_WORK = 1e9  # never reached: a sum has at most 1/threshold² strings
_PIECE = 0.3  # of a row's typical step: the threshold stays below it, so that steps can build up
_LARGE = 0.3  # of one row: a phase of a radian, whose square overstates the loss by a tenth
_LOW_BITS = 0x5555555555555555
_GROUND = np.array([1.0, 0, 0, 1])


def mixed_output() -> LindbladError:
    """The error for a fidelity that is not defined."""
    return LindbladError(
        "The circuit measures or resets a qubit midway, so its ideal output is no pure state and "
        "has no infidelity; give an observable."
    )


def infidelity_rows(program: Program) -> dict[Label, float]:
    """Each row's share of the output state's infidelity."""
    labels, directions = program.parameters.directions(program.needs)
    steps = list(_unitary_steps(program))
    rows = directions @ _jump_costs(program, steps) + _coherent_costs(
        steps, labels, directions, program
    )
    if len(rows) and rows.max() > _LARGE:
        source, qubits = labels[int(rows.argmax())]
        warn(
            f"The budget of a circuit this wide holds for small errors, and {source} on qubits "
            f"{list(qubits)} is not small, so it is overstated; give an observable instead."
        )
    total = rows.sum()
    return dict(zip(labels, rows * (-math.expm1(-total) / total if total else 1), strict=True))


def _unitary_steps(program: Program) -> Iterator[Channel]:
    """The steps, with the preparations reduced to their errors.

    Of the idling of a qubit that has been read, only its part in a zz is left.
    """
    used: set[int] = set()
    coupled: dict[int, LinearGenerator | None] = {}
    for step in program.steps:
        q = step.qubits[0]
        if step.ideal is MEASUREMENT or (step.ideal is RESET and q in used):
            raise mixed_output()
        if step.ideal is RECORDING:
            coupled[q] = None
        elif step.waits and step.generator and q in coupled:
            labels, entries = program.parameters.labels, step.generator.entries()
            own = (entry for entry in entries if labels[entry[1]].source == "zz")
            coupled[q] = coupled[q] or LinearGenerator.of(1, own)
            yield Channel(step.qubits, None, coupled[q], step.time)
        elif step.ideal is RESET:
            yield Channel(step.qubits, None, step.generator)
        else:
            used.update(step.qubits if step.ideal is not None else ())
            yield step


def _propagator(steps: Sequence[Channel], owners: Sequence[int] | None = None) -> PauliPropagator:
    matrices = [c.ideal.ravel() for c in dict.fromkeys(steps) if c.ideal is not None]
    return PauliPropagator(steps, (1 + 1j) * np.concatenate([np.zeros(0), *matrices]), owners)


def _run(
    propagator: PauliPropagator, string: Pauli, threshold: float, last: int, owner: int = -1
) -> Propagation:
    run = propagator.run(string, threshold, _WORK, last=last, owner=owner)
    if run is None:
        raise LindbladError(
            "The circuit is too large for a budget of its state; give an observable."
        )
    return run


def _on_ground(propagator: PauliPropagator, run: Propagation) -> tuple[Ints, Complexes]:
    """What the strings of a run make of |0…0⟩: the flipped qubits of each, and its amplitude."""
    words = propagator.strings.words[:, : run.strings]
    ys = np.bitwise_count(words >> 1 & ~words & _LOW_BITS).sum(axis=0)
    return (words ^ words >> 1) & _LOW_BITS, propagator.strings.values.real[: run.strings] * 1j ** (
        ys % 4
    )


def _jump_costs(program: Program, steps: Sequence[Channel]) -> Floats:
    """The derivative of x by each coefficient of G."""
    jumping = {c.generator for c in steps if c.generator and _split(c.generator)[1].any()}
    moments: dict[LinearGenerator, Floats | float] = defaultdict(float)
    for step, state in zip(steps, _ideal_states(steps), strict=True):
        if step.generator is not None and step.generator in jumping:
            moments[step.generator] += step.time * state[:, None] * state
    costs = np.zeros(len(program.values))
    for generator, second in moments.items():
        np.add.at(
            costs, generator.index, generator.gain * _unit_costs(generator, np.asarray(second))
        )
    return costs


def _split(generator: LinearGenerator) -> tuple[Ints, Ints]:
    return paulis.split(generator.codes, generator.size)


def _ideal_states(steps: Sequence[Channel]) -> Iterator[Floats]:
    """After each step, the ideal value of every string on its qubits."""
    gates = [step for step in steps if step.ideal is not None]
    propagator, last = _propagator(gates), 0
    correlated = sum(len(gate.qubits) > 1 for gate in gates) <= _CORRELATED_UP_TO
    bloch: dict[int, Floats] = defaultdict(lambda: _GROUND)
    for step in steps:
        last += step.ideal is not None
        joins = step.ideal is not None and len(step.qubits) > 1
        if joins:
            bloch.update((q, _values(propagator, (q,), last)) for q in step.qubits)
        elif step.ideal is not None:
            bloch[step.qubits[0]] = step.ideal @ bloch[step.qubits[0]]
        if joins and correlated:
            yield _values(propagator, step.qubits, last)
        else:
            yield reduce(np.multiply.outer, [bloch[q] for q in step.qubits[::-1]]).ravel()


def _values(propagator: PauliPropagator, qubits: Region, last: int) -> Floats:
    """The ideal values of the strings on some qubits, after so many gates."""
    found = np.ones(4 ** len(qubits))
    for code in range(1, len(found)):
        string = decode(code, qubits)
        flips, amplitudes = _on_ground(propagator, _run(propagator, string, _STATE_THRESHOLD, last))
        found[code] = amplitudes[~flips.any(axis=0)].sum().real
    # Truncation must not make a state purer than pure.
    found[1:] /= max(math.hypot(*found[1:]) / math.sqrt(2 ** len(qubits) - 1), 1)
    return found


def _unit_costs(generator: LinearGenerator, second: Floats) -> Floats:
    """The cost of each of a generator's codes, from Σ t·⟨P⟩⟨Q⟩ over its steps."""
    row, column = _split(generator)
    p, q = np.minimum(row, column), np.maximum(row, column)
    covariance = paulis.product_phase(q, p, generator.size) * second[0, p ^ q] - second[p, q]
    cases = [column == 0, row == column, row < column]
    return np.select(cases, [0.0, covariance.real, 2 * covariance.real], -2 * covariance.imag)


def _coherent_costs(
    steps: Sequence[Channel],
    labels: Sequence[Label],
    directions: sparse.csr_array,
    program: Program,
) -> Floats:
    """What the Hamiltonian terms and the slow noise add to each row."""
    chain, owners, pieces = _with_sources(steps, _RowHamiltonians(labels, directions, program))
    propagator, costs = _propagator(chain, owners), np.zeros(len(labels))
    moves: dict[int, tuple[Ints, Complexes]] = {}
    coarsest = _THRESHOLD * math.sqrt(min(len(pieces) / _ROWS, 1))
    for row, sizes in pieces.items():
        threshold = math.hypot(*sizes) * min(coarsest, _PIECE / math.sqrt(len(sizes)))
        run = _run(propagator, (), threshold, len(chain), row)
        flips, amplitudes = _on_ground(propagator, run)
        moved = flips.any(axis=0)
        moves[row], costs[row] = (flips[:, moved], amplitudes[moved]), run.lost
    if not moves:
        return costs
    owner = np.repeat(list(moves), [len(move[1]) for move in moves.values()])
    states, index = np.unique(
        np.hstack([m[0] for m in moves.values()]), axis=1, return_inverse=True
    )
    amplitudes = np.concatenate([move[1] for move in moves.values()])
    vectors = sparse.csr_array((amplitudes, (owner, index.ravel())), (len(labels), states.shape[1]))
    random = np.array([label.source == "slow_noise" for label in labels])
    together = (vectors @ (~random @ vectors).conj()).real
    return costs + np.where(random, abs(vectors).power(2).sum(axis=1), together)


class _RowHamiltonians:
    """The Hamiltonian of a step, divided among the rows."""

    def __init__(
        self, labels: Sequence[Label], directions: sparse.csr_array, program: Program
    ) -> None:
        self._columns, self._program = directions.tocsc(), program
        self._slow = {r.qubits[0]: j for j, r in enumerate(labels) if r.source == "slow_noise"}
        self._known: dict[LinearGenerator, dict[int, Floats]] = {}

    def of(self, step: Channel) -> dict[int, Floats]:
        """Each row's coefficient of every string, times the step's duration."""
        if step.generator is None:
            return {}
        if step.generator not in self._known:
            self._known[step.generator] = fields = self._of_generator(step.generator)
            if step.waits and (q := step.qubits[0]) in self._slow:
                rms = math.sqrt(self._program.values[self._program.variance[q]])
                fields[self._slow[q]] = np.array([0, 0, 0, rms / 2])
        return {row: step.time * field for row, field in self._known[step.generator].items()}

    def _of_generator(self, generator: LinearGenerator) -> dict[int, Floats]:
        fields: dict[int, Floats] = defaultdict(lambda: np.zeros(4**generator.size))
        (strings, columns), matrix = _split(generator), self._columns
        for j in np.flatnonzero(columns == 0):
            span = slice(*matrix.indptr[generator.index[j] : generator.index[j] + 2])
            for row, value in zip(matrix.indices[span].tolist(), matrix.data[span], strict=True):
                fields[row][strings[j]] += value * generator.gain[j]
        return fields


def _with_sources(
    steps: Sequence[Channel], fields: _RowHamiltonians
) -> tuple[list[Channel], list[int], dict[int, list[float]]]:
    """The ideal gates, and after each error a step that adds its Hamiltonian to the identity.

    Returns the steps, the row that owns each, and the sizes of every row's additions.
    """
    chain: list[Channel] = []
    owners: list[int] = []
    pieces: dict[int, list[float]] = defaultdict(list)
    known: dict[Channel, list[tuple[int, Channel, float]]] = {}
    for step in steps:
        if step not in known:
            known[step] = [(-1, step, 0.0)] * (step.ideal is not None)
            for row, field in fields.of(step).items():
                matrix = np.eye(len(field))
                matrix[0] += field
                source = row, Channel(step.qubits, matrix), math.hypot(*field)
                known[step] += [source] * bool(field.any())
        for row, channel, size in known[step]:
            chain.append(channel)
            owners.append(row)
            pieces[row].append(size)
    pieces.pop(-1, None)
    return chain, owners, pieces
