"""The compiled loops of Pauli propagation.

A string is a row of 64-bit words with two bits for each qubit. It is found by the XOR of one random
number for each of its letters; among a million strings, two collide with a chance of 3·10⁻⁸.

Two sets of matrices are carried at once, as real and imaginary parts, and a string is dropped only
if it is small in both. One whose coefficient passes through zero by chance is thus kept, as a
record needs it for other matrices. The result and the dropped norm are those of the first set.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.compiled import compiled
from .._algebra.paulis import Array, Complexes, Floats, Ints

_JOINING = 1 / 64
"""The share of the threshold down to which a branch is added to a string that is there anyway.

Weak errors make many such branches of one sign, and they cost no new strings.
"""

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
    flat: Complexes
    order: Array
    codes: Array


class Strings(NamedTuple):
    """A sum of strings, of which the first is the identity. A dropped one has the node −1."""

    words: Array  # (words, capacity)
    hashes: Array
    values: Complexes
    nodes: Array


class Tape(NamedTuple):
    """Every product of a run: the node ``targets`` gained ``sources`` times an entry of M − 1.

    The products of the j-th step from the end lie between ``ends[j]`` and ``ends[j + 1]``.
    """

    sources: Array
    targets: Array
    entries: Array
    ends: Ints


@compiled
def _side(qubits: Ints) -> int:
    return 4 if qubits[1] < 0 else 16 if qubits[2] < 0 else 64


@compiled
def _field(qubit: int) -> tuple[int, int, int]:
    """The word, the shift and the mask of a qubit's letter. Padding has an empty mask."""
    return (qubit >> 5, 2 * (qubit & 31), 3) if qubit >= 0 else (0, 0, 0)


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
        if strings.nodes[i] >= 0:
            for word in range(len(strings.words)):
                strings.words[word, kept] = strings.words[word, i]
            strings.hashes[kept], strings.values[kept] = strings.hashes[i], strings.values[i]
            strings.nodes[kept] = strings.nodes[i]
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
    table: Array,
    count: int,
    threshold: float,
    found: Array,
    amounts: Complexes,
) -> tuple[int, float]:
    """List what one step moves: the string, the row and the column, and the amount.

    Returns their number, or −1 if they do not fit, and the squared norm that was dropped.
    """
    qubits, start = steps.qubits[step], steps.starts[step]
    (words, hashes, values, nodes), flat, order = strings, steps.flat, steps.order
    changes = _changes(steps, step)
    (a, a_shift, _), (b, b_shift, b_mask) = _field(qubits[0]), _field(qubits[1])
    c, c_shift, c_mask = _field(qubits[2])
    side, listed, lost = _side(qubits), 0, 0.0
    # A step with an owner adds to the identity, which every other leaves as it is.
    for i in range(1 if steps.owners[step] >= 0 else count):
        row = (words[a, i] >> a_shift) & 3 | ((words[b, i] >> b_shift) & b_mask) << 2
        row |= ((words[c, i] >> c_shift) & c_mask) << 4
        if (row == 0 and steps.owners[step] < 0) or nodes[i] < 0:
            continue
        value = values[i]
        size = max(abs(value.real), abs(value.imag))
        if size < threshold:
            lost, values[i], nodes[i] = lost + value.real**2, 0.0, -1
            continue
        if listed + side > len(amounts):
            return -1, lost
        for rank in range(side):  # the row's own column comes first
            column = order[start + row * side + rank]
            entry = flat[start + row * side + column] - (1 + 1j) * (rank == 0)
            amount = complex(value.real * entry.real, value.imag * entry.imag)
            bound = size * max(abs(entry.real), abs(entry.imag))
            if rank and bound < threshold * _JOINING:
                break
            if rank and bound < threshold:
                j = table[_place(table, hashes, hashes[i] ^ changes[row] ^ changes[column])]
                if j < 0 or nodes[j] < 0:
                    lost += amount.real**2
                    continue
            if amount != 0:
                found[listed, 0], found[listed, 1], found[listed, 2] = i, row, column
                amounts[listed] = amount
                listed += 1
    return listed, lost


@compiled
def _changes(steps: Steps, step: int) -> Ints:
    """What a step's letters, as one number, contribute to a string's hash."""
    qubits = steps.qubits[step]
    table = np.zeros(_side(qubits), np.int64)
    for letters in range(len(table)):
        for j in range(3):
            table[letters] ^= steps.codes[qubits[j], (letters >> 2 * j) & 3]
    return table


@compiled
def _deposit(
    steps: Steps,
    step: int,
    strings: Strings,
    table: Array,
    found: Array,
    amounts: Complexes,
    totals: Ints,
) -> int:
    """Add the amounts to their strings, whose indices become the last column of ``found``.

    ``totals`` counts strings, nodes, products and work. Returns the union of the new letters.
    """
    words, hashes, values, nodes = strings
    qubits, changes = steps.qubits[step], _changes(steps, step)
    count, node, letters, lookups = totals[0], totals[1], 0, 0
    for k in range(len(amounts)):
        j = i = found[k, 0]
        row, column = found[k, 1], found[k, 2]
        if row != column:
            wanted = hashes[i] ^ changes[row] ^ changes[column]
            at = _place(table, hashes, wanted)
            if table[at] < 0:
                table[at], hashes[count], values[count], nodes[count] = count, wanted, 0.0, -1
                for word in range(len(words)):
                    words[word, count] = words[word, i]
                for digit in range(3):
                    word, shift, mask = _field(qubits[digit])
                    words[word, count] ^= (((row ^ column) >> 2 * digit) & mask) << shift
                count += 1
            j, letters, lookups = table[at], letters | column, lookups + 1
        if nodes[j] < 0:
            nodes[j], node = node, node + 1
        values[j] += amounts[k]
        found[k, 3] = j
    totals[0], totals[1] = count, node
    totals[3] += len(amounts) + LOOKUP_COST * lookups
    return letters


@compiled
def _record(steps: Steps, step: int, nodes: Array, found: Array, tape: Tape, at: int) -> None:
    sources, targets, entries, _ = tape
    start, side = steps.starts[step], _side(steps.qubits[step])
    for k in range(min(len(found), len(sources) - at)):
        sources[at + k], targets[at + k] = nodes[found[k, 0]], nodes[found[k, 3]]
        entries[at + k] = start + found[k, 1] * side + found[k, 2]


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
    found: Array,
    amounts: Complexes,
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
            listed, dropped = _branch(
                steps, step, strings, table, totals[0], threshold, found, amounts
            )
            totals[3] += totals[0]
            if listed < 0 or totals[0] + listed > len(strings.values) or totals[3] > most_work:
                return totals * np.array([0, 1, 1, 1]), lost
            if 5 * (totals[0] + listed) > 4 * len(table):
                table = _indexed(strings.hashes, totals[0], 2 * (totals[0] + listed))
            letters = _deposit(steps, step, strings, table, found, amounts[:listed], totals)
            _record(steps, step, strings.nodes, found[:listed], tape, totals[2])
            for digit in range(3):
                active[qubits[digit]] |= (letters >> 2 * digit) & 3 != 0
            totals[2], lost = totals[2] + listed, lost + dropped
        tape.ends[last - step] = totals[2]
    return totals, lost


@compiled
def replay(tape: Tape, changes: Floats, nodes: int, inputs: Floats) -> float:
    """The value of a tape for other matrices, given as M − 1. Node 1 starts at 1."""
    values = np.zeros(nodes)
    values[1] = 1.0
    for step in range(len(tape.ends) - 1):
        for k in range(tape.ends[step], tape.ends[step + 1]):
            inputs[k] = values[tape.sources[k]]
        for k in range(tape.ends[step], tape.ends[step + 1]):
            values[tape.targets[k]] += changes[tape.entries[k]] * inputs[k]
    return values[0]


@compiled
def rewind(tape: Tape, changes: Floats, nodes: int, inputs: Floats, gradient: Floats) -> None:
    """Add the gradient of the last :func:`replay` by the matrices. It overwrites ``inputs``."""
    back = np.zeros(nodes)
    back[0] = 1.0
    for step in range(len(tape.ends) - 2, -1, -1):
        for k in range(tape.ends[step], tape.ends[step + 1]):
            gradient[tape.entries[k]] += inputs[k] * back[tape.targets[k]]
            inputs[k] = changes[tape.entries[k]] * back[tape.targets[k]]
        for k in range(tape.ends[step], tape.ends[step + 1]):
            back[tape.sources[k]] += inputs[k]
