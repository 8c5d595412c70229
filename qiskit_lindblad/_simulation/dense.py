"""Exact simulation of a few coupled qubits, as a vector over all Pauli strings."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce

import loky
import numpy as np
from qiskit.quantum_info import pauli_basis

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions
from .._algebra.terms import Terms
from .._core.evolution import Propagator
from .._core.neighbourhood import Neighbourhood
from .program import Event, Program

MAX_QUBITS = 10
_MAX_ELEMENTS = 2**25
_BATCH_ELEMENTS = 2**16
_BATCH_ROWS = 16  # sparse products vectorise over rows
_DOUBLE_UP_TO = 6
_THREADS = 4
_PROJECT = np.array([np.outer(v, v) / 2 for v in ([1, 0, 0, 1], [1, 0, 0, -1])])
_READ = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])


@cache
def _paulis(size: int) -> Array:
    return pauli_basis(size).to_matrix(array=True)


def _transfer(unitaries: Array) -> Array:
    basis = _paulis(unitaries.shape[1].bit_length() - 1)
    turned = unitaries[:, None] @ basis @ unitaries.conj().transpose(0, 2, 1)[:, None]
    flat = turned.reshape(len(unitaries), len(basis), -1)
    return (basis.conj().reshape(len(basis), -1) @ flat.transpose(0, 2, 1)).real / unitaries.shape[
        1
    ]


class DenseSystem:
    """The generator on a set of qubits that nothing else couples to."""

    def __init__(self, terms: Terms, qubits: Region, prep_error: Array) -> None:
        """``terms`` number the qubits 0, 1, 2, ...; programs call them ``qubits``."""
        self.qubits = qubits
        size = len(qubits)
        basis = Neighbourhood(terms, tuple(range(size))).basis(np.arange(4**size))
        # Single precision leaves errors near 10⁻⁶, below the noise of any run that fits in memory.
        precision = (np.float32, 1e-7) if size > _DOUBLE_UP_TO else (np.float64, 0.0)
        self.evolve = Propagator(basis.matrix.T.tocsr(), *precision)
        self.fresh = [np.array([1, 0, 0, 1 - 2 * prep_error[q]]) for q in qubits]

    def sample(self, program: Program, shots: int, rng: np.random.Generator) -> dict[int, Array]:
        """The bits, of shape (rows, shots), of each measurement event on these qubits."""
        mine = [j for j, event in enumerate(program.events) if event.qubits[0] in self.qubits]
        while mine and program.events[mine[-1]].kind != "measure":
            mine.pop()
        if not mine:
            return {}
        events = [program.events[j] for j in mine]
        # A measurement that nothing follows needs no branch of its own.
        last = [
            e.kind == "measure"
            and e.time == events[-1].time
            and not any(e.qubits[0] in later.qubits for later in events[j + 1 :])
            for j, e in enumerate(events)
        ]
        early = [j for j, e in enumerate(events) if e.kind == "measure" and not last[j]]
        final = [j for j in range(len(events)) if last[j]]
        elements = 4 ** len(self.qubits) * 2 ** len(early)
        if elements > _MAX_ELEMENTS:
            raise LindbladError(
                f"{len(early)} measurements come before the end of a circuit on "
                f"{len(self.qubits)} coupled qubits, too many to follow; measure at one time."
            )
        step = max(_BATCH_ELEMENTS // elements, min(_BATCH_ROWS, _MAX_ELEMENTS // 2 // elements), 1)

        def chances(start: int) -> Array:
            rows = slice(start, min(start + step, program.rows))
            steps = [
                (events[j], program.unitaries[at][rows]) for j, at in enumerate(mine) if not last[j]
            ]
            state = self._run(steps, rows.stop - rows.start, events[-1].time)
            return self._read(state, [events[j].qubits[0] for j in final]).clip(min=0)

        with ThreadPoolExecutor(min(loky.cpu_count(), _THREADS)) as pool:
            batches = pool.map(chances, range(0, program.rows, step))
            outcomes = [
                rng.choice(len(p), shots, p=p / p.sum()) for batch in batches for p in batch
            ]
        drawn = np.array(outcomes)
        return {
            mine[j]: (drawn >> k & 1).astype(bool) for k, j in enumerate(reversed(early + final))
        }

    def _run(self, steps: Sequence[tuple[Event, Array]], rows: int, end: float) -> Array:
        """The state at ``end``: shape (rows, branches, 4, ..., 4), with qubit 0 last."""
        size = len(self.qubits)
        state = np.tile(reduce(np.kron, self.fresh[::-1]), (rows, 1)).reshape(rows, 1, *[4] * size)
        now = 0.0
        for event, unitaries in steps:
            state, now = self._wait(state, event.time - now), event.time
            slots = positions(event.qubits, self.qubits)
            if event.kind == "gate":
                state = _apply(state, _transfer(unitaries), slots)
            elif event.kind == "reset":
                state = _apply(state, np.outer(self.fresh[slots[0]], [1, 0, 0, 0]), slots)
            else:
                both = np.stack([_apply(state, p, slots) for p in _PROJECT], axis=2)
                state = both.reshape(rows, -1, *[4] * size)
        return self._wait(state, end - now)

    def _wait(self, state: Array, time: float) -> Array:
        if time <= 0:
            return state
        columns = np.ascontiguousarray(state.reshape(-1, 4 ** len(self.qubits)).T)
        return self.evolve(columns, np.array([time]))[0].T.reshape(state.shape)

    def _read(self, state: Array, measured: Sequence[int]) -> Array:
        axes = [state.ndim - 1 - slot for slot in positions(measured, self.qubits)]
        ordered = np.moveaxis(state, axes, range(2, 2 + len(axes)))
        chances = ordered.reshape(*ordered.shape[: 2 + len(axes)], -1)[..., 0]
        for _ in axes:
            chances = np.tensordot(chances, _READ, (2, 1))
        return chances.reshape(len(state), -1)


def _apply(state: Array, transfer: Array, slots: Sequence[int]) -> Array:
    axes = [state.ndim - 1 - slot for slot in reversed(slots)]
    front = range(1, 1 + len(axes))
    moved = np.moveaxis(state, axes, front)
    result = transfer @ moved.reshape(len(state), 4 ** len(axes), -1)
    return np.moveaxis(result.reshape(moved.shape), front, axes)
