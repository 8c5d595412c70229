"""A program on a few qubits as a list of linear maps, with its repeats found."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import pauli_basis

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, positions
from ..program import Drive, Program

_PERIODS_TRIED = 64  # recurrences of a step within one cycle; XY4 on five qubits has about 20


class Wait(NamedTuple):
    """Evolution under the model and some drives."""

    ticks: int
    drives: tuple[Drive, ...]


class Map(NamedTuple):
    """An instant channel: a Pauli transfer matrix, or one for each row."""

    slots: Region
    transfer: Array


class Branch(NamedTuple):
    """A measurement that something follows."""

    slot: int


class Repeat(NamedTuple):
    """A cycle of waits and maps that are the same in every row."""

    cycle: list[Wait | Map]
    times: int


Step = Wait | Map | Branch | Repeat


@cache
def _paulis(size: int) -> Array:
    return pauli_basis(size).to_matrix(array=True)


def transfer(unitaries: Array) -> Array:
    """The Pauli transfer matrix of a unitary, or of each of a stack."""
    size = unitaries.shape[-1]
    basis, stack = _paulis(size.bit_length() - 1), unitaries.reshape(-1, 1, size, size)
    turned = (stack @ basis @ stack.conj().swapaxes(2, 3)).reshape(len(stack), len(basis), -1)
    matrices = (basis.conj().reshape(len(basis), -1) @ turned.swapaxes(1, 2)).real / size
    return matrices if unitaries.ndim == 3 else matrices[0]


def unroll(program: Program, qubits: Region, fresh: Sequence[Array], final: set[int]) -> list[Step]:
    """The steps of a program, without the measurements at the indices ``final``."""
    steps: list[Step] = []
    running: list[tuple[int, Drive]] = []
    known: dict[Hashable, Map] = {}
    now = 0
    for index, (event, unitary) in enumerate(zip(program.events, program.unitaries, strict=True)):
        while now < event.time:
            until = min([event.time, *(end for end, _ in running)])
            steps.append(Wait(until - now, tuple(drive for _, drive in running)))
            now, running = until, [item for item in running if item[0] > until]
        if event.drive is not None:
            running.append((now + event.drive.duration, event.drive))
        elif event.kind == "measure":
            if index not in final:
                steps.append(Branch(qubits.index(event.qubits[0])))
        else:
            key = (event.kind, event.qubits, event.chance, unitary.tobytes())
            if key not in known:
                slots = tuple(positions(event.qubits, qubits))
                if event.kind == "gate":
                    matrix = transfer(unitary)
                elif event.kind == "reset":
                    matrix = np.outer(fresh[slots[0]], [1, 0, 0, 0])
                else:
                    matrix = np.diag([1.0] + [1 - event.chance] * (4 ** len(slots) - 1))
                known[key] = Map(slots, matrix)
            steps.append(known[key])
    return steps


def identity(step: Step) -> Hashable:
    """Equal for steps that do the same in every row, and unique for any other."""
    if isinstance(step, Map) and step.transfer.ndim == 2:
        return step.slots, step.transfer.tobytes()
    return step if isinstance(step, Wait) else object()


def fold(steps: list[Step], fewest: int) -> list[Step]:
    """Replace each long run of at least ``fewest`` equal cycles by a ``Repeat``."""
    numbers: dict[Hashable, int] = {}
    codes = np.array([numbers.setdefault(identity(step), len(numbers)) for step in steps])

    def within(low: int, high: int) -> list[Step]:
        if high - low < 2 * fewest:
            return steps[low:high]
        part, middle = codes[low:high], (high - low) // 2
        start = period = times = 0
        for gap in (np.flatnonzero(part[middle + 1 :] == part[middle]) + 1)[:_PERIODS_TRIED]:
            breaks = np.concatenate([[-1], np.flatnonzero(part[gap:] != part[:-gap])])
            breaks = np.append(breaks, len(part) - gap)
            at = np.searchsorted(breaks, middle)
            count = (breaks[at] - breaks[at - 1] - 1) // gap + 1
            if count >= fewest and (count - 1) * gap > (times - 1) * period:
                start, period, times = low + int(breaks[at - 1]) + 1, int(gap), int(count)
        if not times:
            return steps[low:high]
        cycle = [s for s in steps[start : start + period] if isinstance(s, Wait | Map)]
        return [*within(low, start), Repeat(cycle, times), *within(start + period * times, high)]

    return within(0, len(steps))
