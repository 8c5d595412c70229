"""The compiled loops of Pauli propagation.

A string is a row of 64-bit words with two bits for each qubit. It is found by the XOR of one random
number for each of its letters; among a million strings, two collide with a chance of 3·10⁻⁸.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Array, Floats, Ints
from ..._core.base.compiled import compiled

LOOKUP_COST = 12
"""What finding a string costs, in passes over one."""


class Steps(NamedTuple):
    """Channels in the order of time.

    Attributes:
        qubits: (steps, 3), padded with −1.
        starts: Where each one's matrix starts in ``flat``.
        owners: −1 for a step that always acts; otherwise it acts only if its owner is chosen.
        flat: The matrices. Row a is the image of the string a under the adjoint channel.
        order: For each row, its other columns from the largest entry down.
        codes: The random number of each qubit's letters, with zero for I.
    """

    qubits: Ints
    starts: Ints
    owners: Ints
    flat: Floats
    order: Array
    codes: Array


class Strings(NamedTuple):
    """A sum of strings, of which the first is the identity. A dropped one has the slot −1."""

    words: Array  # (words, capacity)
    hashes: Array
    values: Floats
    slots: Array


class Tape(NamedTuple):
    """Every product of a run: the slot ``targets`` gained ``sources`` times an entry of M − 1.

    The products of the j-th step from the end lie between ``ends[j]`` and ``ends[j + 1]``.
    """

    sources: Array
    targets: Array
    entries: Array
    ends: Ints


@compiled
def _letters(strings: Strings, i: int, qubits: Ints) -> int:
    found = 0
    for j in range(3):
        if (q := qubits[j]) >= 0:
            found |= ((strings.words[q >> 5, i] >> (2 * (q & 31))) & 3) << (2 * j)
    return found


@compiled
def _place(table: Array, hashes: Array, wanted: int) -> int:
    """Where a hash stands in the table, or the gap where it belongs."""
    mask = len(table) - 1
    at = wanted & mask
    while table[at] >= 0 and hashes[table[at]] != wanted:
        at = (at + 1) & mask
    return at


@compiled
def _tidy(strings: Strings, count: int) -> tuple[int, Array]:
    """Close the gaps of the dropped strings, and index the rest in a table with room to grow."""
    kept = 0
    for i in range(count):
        if strings.slots[i] >= 0:
            for word in range(len(strings.words)):
                strings.words[word, kept] = strings.words[word, i]
            strings.hashes[kept], strings.values[kept] = strings.hashes[i], strings.values[i]
            strings.slots[kept] = strings.slots[i]
            kept += 1
    return kept, _indexed(strings.hashes, kept, 8 * kept)


@compiled
def _indexed(hashes: Array, count: int, least: int) -> Array:
    size = 256
    while size < least:
        size *= 2
    table = np.full(size, -1, np.int32)
    for i in range(count):
        table[_place(table, hashes, hashes[i])] = i
    return table


@compiled
def _branch(
    steps: Steps,
    step: int,
    strings: Strings,
    count: int,
    threshold: float,
    found: Ints,
    amounts: Floats,
) -> tuple[int, float]:
    """List what one step moves: the string, the row and the column, and the amount.

    Returns their number, or −1 if they do not fit, and the squared norm that was dropped.
    """
    qubits, start = steps.qubits[step], steps.starts[step]
    side = 4 if qubits[1] < 0 else 16 if qubits[2] < 0 else 64
    listed, lost = 0, 0.0
    for i in range(count):
        row, value = _letters(strings, i, qubits), strings.values[i]
        if (row == 0 and (i > 0 or steps.owners[step] < 0)) or strings.slots[i] < 0:
            continue
        if abs(value) < threshold:
            lost, strings.values[i], strings.slots[i] = lost + value**2, 0.0, -1
            continue
        if listed + side > len(amounts):
            return -1, lost
        for rank in range(side):  # the row's own column comes first
            column = steps.order[start + row * side + rank]
            amount = value * (steps.flat[start + row * side + column] - (rank == 0))
            if rank and abs(amount) < threshold:
                lost += amount**2
                break
            if amount != 0:
                found[listed, 0], found[listed, 1], found[listed, 2] = i, row, column
                amounts[listed] = amount
                listed += 1
    return listed, lost


@compiled
def _target(
    steps: Steps, step: int, strings: Strings, count: int, table: Array, i: int, row: int, to: int
) -> int:
    """The index of a string with other letters on a step's qubits; ``count`` if it is new."""
    qubits, wanted = steps.qubits[step], strings.hashes[i]
    for j in range(3):
        if (q := qubits[j]) >= 0:
            wanted ^= steps.codes[q, (row >> 2 * j) & 3] ^ steps.codes[q, (to >> 2 * j) & 3]
    at = _place(table, strings.hashes, wanted)
    if table[at] < 0:
        table[at] = count
        strings.hashes[count], strings.values[count], strings.slots[count] = wanted, 0.0, -1
        for word in range(len(strings.words)):
            strings.words[word, count] = strings.words[word, i]
        for j in range(3):
            if (q := qubits[j]) >= 0:
                strings.words[q >> 5, count] ^= (((row ^ to) >> 2 * j) & 3) << (2 * (q & 31))
    return table[at]


@compiled
def _deposit(
    steps: Steps,
    step: int,
    strings: Strings,
    table: Array,
    found: Ints,
    amounts: Floats,
    tape: Tape,
    totals: Ints,
    active: Array,
) -> None:
    """Add the amounts to their strings. ``totals`` counts strings, slots, products and work."""
    qubits, letters = steps.qubits[step], 0
    side = 4 if qubits[1] < 0 else 16 if qubits[2] < 0 else 64
    for k in range(len(amounts)):
        i, row, column = found[k, 0], found[k, 1], found[k, 2]
        j = i if row == column else _target(steps, step, strings, totals[0], table, i, row, column)
        totals[0] += j == totals[0]
        if strings.slots[j] < 0:
            strings.slots[j] = totals[1]
            totals[1] += 1
        strings.values[j] += amounts[k]
        letters |= column
        totals[3] += 1 if row == column else LOOKUP_COST
        if totals[2] < len(tape.sources):
            tape.sources[totals[2]], tape.targets[totals[2]] = strings.slots[i], strings.slots[j]
            tape.entries[totals[2]] = steps.starts[step] + row * side + column
        totals[2] += 1
    for j in range(3):
        if (letters >> 2 * j) & 3:
            active[qubits[j]] = True


@compiled
def propagate(
    steps: Steps,
    last: int,
    owner: int,
    strings: Strings,
    count: int,
    active: Array,
    threshold: float,
    most_work: int,
    found: Ints,
    amounts: Floats,
    tape: Tape,
) -> tuple[Ints, float]:
    """Carry ``count`` strings from before the step ``last`` back to the start, in place.

    ``active`` marks the qubits that have had a letter, and ends with a False for the padding.
    Returns the totals of :func:`_deposit`, with no strings if room or work ran out, and the
    squared norm that was dropped.
    """
    totals, lost, tidied = np.array([count, count, 0, 0]), 0.0, count
    table = _indexed(strings.hashes, count, 0)
    for step in range(last - 1, -1, -1):
        qubits, own = steps.qubits[step], steps.owners[step]
        touched = active[qubits[0]] | active[qubits[1]] | active[qubits[2]]
        if touched if own < 0 else own == owner:
            if totals[0] > 3 * tidied // 2 + 64:
                tidied, table = _tidy(strings, totals[0])
                totals[0] = tidied
            listed, dropped = _branch(steps, step, strings, totals[0], threshold, found, amounts)
            totals[3] += totals[0]
            if listed < 0 or totals[0] + listed > len(strings.values) or totals[3] > most_work:
                return totals * np.array([0, 1, 1, 1]), lost
            if 5 * (totals[0] + listed) > 4 * len(table):
                table = _indexed(strings.hashes, totals[0], 2 * (totals[0] + listed))
            _deposit(steps, step, strings, table, found, amounts[:listed], tape, totals, active)
            lost += dropped
        tape.ends[last - step] = totals[2]
    return totals, lost


@compiled
def replay(tape: Tape, changes: Floats, slots: int, inputs: Floats) -> float:
    """The value of a tape for other matrices, given as M − 1. Slot 1 starts at 1."""
    values = np.zeros(slots)
    values[1] = 1.0
    for step in range(len(tape.ends) - 1):
        for k in range(tape.ends[step], tape.ends[step + 1]):
            inputs[k] = values[tape.sources[k]]
        for k in range(tape.ends[step], tape.ends[step + 1]):
            values[tape.targets[k]] += changes[tape.entries[k]] * inputs[k]
    return values[0]


@compiled
def rewind(tape: Tape, changes: Floats, slots: int, inputs: Floats, gradient: Floats) -> None:
    """Add the gradient of the last :func:`replay` by the matrices. It overwrites ``inputs``."""
    back = np.zeros(slots)
    back[0] = 1.0
    for step in range(len(tape.ends) - 2, -1, -1):
        for k in range(tape.ends[step], tape.ends[step + 1]):
            gradient[tape.entries[k]] += inputs[k] * back[tape.targets[k]]
            inputs[k] = changes[tape.entries[k]] * back[tape.targets[k]]
        for k in range(tape.ends[step], tape.ends[step + 1]):
            back[tape.sources[k]] += inputs[k]
