"""The compiled loops: every qubit's jumps, and the density matrices of clusters with faults."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._algebra.compiled import compiled
from ..._algebra.paulis import Array
from ..effects.leakage import LEAKED, SIZE

Result = TypeVar("Result")
_FUNCTIONS = 20  # more than are compiled here: each can fail once to be saved
_X, _Y, _Z = 1, 2, 3


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a compiled function. A full disk fails the call that compiles it, and no later one."""
    for _ in range(_FUNCTIONS):
        try:
            return function(*arguments)
        except OSError:
            continue
    return function(*arguments)


@compiled
def run_jumps(
    state: Array,
    hazard: Array,
    decay: Array,
    kicks: tuple[Array, Array, Array],
    links: tuple[Array, Array, Array],
    coupling: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Run the jumps on ``state``, of shape (qubits, shots), in place.

    The tables are those of ``PathTables``, and ``links`` lists each qubit's neighbours and pairs
    as a sparse matrix does its columns and values. A qubit that leaves the spin s at a time when a
    pair's integrated coupling is A gives its neighbour 2·s·A more phase than if it had always been
    in its last state.

    Returns:
        Those phases, and who jumped.
    """
    qubits, shots = state.shape
    kick_knot, kick_qubits = kicks[1:]
    first, neighbour, pair = links
    phase = np.zeros((qubits, shots), np.float32)
    jumped = np.zeros((qubits, shots), np.bool_)
    reached = np.empty(qubits, np.int64)
    victim = np.empty(kick_qubits.size, np.int64)
    knot = np.empty(kick_qubits.size, np.int64)
    for shot in range(shots):
        hits = _draw_kicks(kicks[0], kick_knot, kick_qubits, victim, knot, rng)
        reached[:] = 0
        # Each qubit runs up to each kick that it takes, and then all run to the end.
        for task in range(hits + qubits):
            kicked = task < hits
            q, stop = (victim[task], knot[task]) if kicked else (task - hits, hazard.shape[2] - 1)
            bit, step = np.int64(state[q, shot]), reached[q]
            level, reached[q] = hazard[q, bit, step], stop
            while True:
                level += rng.standard_exponential() / decay[q]
                done = level >= hazard[q, bit, stop]
                if done:
                    jumped[q, shot] |= kicked
                    if not kicked or rng.random() < 0.5:
                        break
                    step, share = stop - 1, 1.0
                else:
                    step = _last_below(hazard, q, bit, step, stop, level)
                    low = hazard[q, bit, step]
                    share = (level - low) / (hazard[q, bit, step + 1] - low)
                for link in range(first[q], first[q + 1]):
                    before, after = coupling[pair[link], step], coupling[pair[link], step + 1]
                    gained = before + share * (after - before)
                    phase[neighbour[link], shot] += (2 - 4 * bit) * gained
                bit ^= 1
                jumped[q, shot] = True
                if done:
                    break
                level = (1 - share) * hazard[q, bit, step] + share * hazard[q, bit, step + 1]
            state[q, shot] = bit == 1
    return phase, jumped


@compiled
def _draw_kicks(
    hazard: Array, knots: Array, qubits: Array, victim: Array, knot: Array, rng: np.random.Generator
) -> int:
    """Fill in who is depolarised in one shot, and when. Returns how many there are."""
    hits, level = 0, rng.standard_exponential()
    while len(hazard) and level < hazard[-1]:
        kick = np.searchsorted(hazard, level, side="right")
        for place in range(qubits.shape[1]):
            if qubits[kick, place] >= 0:
                victim[hits], knot[hits] = qubits[kick, place], knots[kick]
                hits += 1
        level = hazard[kick] + rng.standard_exponential()
    return hits


@compiled
def _last_below(hazard: Array, q: int, bit: np.int64, low: int, high: int, level: float) -> int:
    while high - low > 1:
        middle = (low + high) // 2
        if hazard[q, bit, middle] <= level:
            low = middle
        else:
            high = middle
    return low


@compiled
def run_clusters(
    clusters: tuple[Array, Array, Array],
    stops: tuple[Array, Array, Array, Array, Array, Array],
    faults: tuple[Array, Array, Array, Array],
    tables: tuple[Array, Array, Array, Array, Array],
    links: tuple[Array, Array, Array],
    lanes: tuple[Array, Array, Array],
) -> Array:
    """Evolve each cluster from stop to stop, with its faults and without.

    A state has the component i + 5j for the entries i and j of its two qubits, and a lane for each
    draw and row.

    Args:
        clusters: Their qubits, the lengths of these qubits' vectors, and each qubit's Bloch vector
            in each run and row.
        stops: Where each cluster's begin. For each stop its knot, the signs after it, its fault,
            what depolarising leaves before it, and the angles of the gates before it.
        faults: Where each one's entries begin, and their rows, columns and values.
        tables: Precession, exposure, dephasing, coupling and hazard of ``PathTables``.
        links: As in :func:`run_jumps`.
        lanes: Each qubit's spin and its angle in a second, by lane, and its factor on decay.

    Returns:
        The last states, of shape (clusters, 2, 25, lanes).
    """
    members, sizes, start = clusters
    first, knots, signs, fault, kept, turns = stops
    width = lanes[0].shape[1]
    states = np.zeros((len(members), 2, SIZE * SIZE, width), np.float32)
    work = np.empty((SIZE**4, width), np.float32)
    for c in range(len(members)):
        state, size = states[c], (sizes[c, 0], sizes[c, 1])
        qubits, sign, low = (members[c, 0], members[c, 1]), (1, 1), 0
        _prepare(state, start, qubits)
        for stop in range(first[c], first[c + 1]):
            high = knots[stop]
            for side in range(2 if size[1] > 1 else 1):
                q, own = qubits[side], turns[2 * stop + side]
                if _angles(work, own, q, qubits[1 - side], low, high, tables, links, lanes):
                    _rotate(state, side, size, work)
                if high > low or kept[stop, side] < 1:
                    decay = lanes[2][q]
                    _damp(
                        state, side, size, sign[side], kept[stop, side], q, low, high, tables, decay
                    )
            _couple(state, size, sign, _own_coupling(qubits, low, high, tables[3], links))
            _depolarize(state, size, kept[stop, 2])
            sign, low = (signs[stop, 0], signs[stop, 1]), high
            _apply(state[0], faults, fault[stop], sign, work)
    return states


@compiled
def _prepare(state: Array, start: Array, qubits: tuple[int, int]) -> None:
    rows = start.shape[3]
    for run in range(2):
        for j in range(4 if qubits[1] >= 0 else 1):
            for i in range(4):
                for row in range(rows):
                    one = start[run, qubits[0], i - 1, row] if i else 1.0
                    two = start[run, qubits[1], j - 1, row] if j else 1.0
                    for lane in range(row, state.shape[2], rows):
                        state[run, i + SIZE * j, lane] = one * two


@compiled
def _angles(
    work: Array,
    turns: Array,
    q: int,
    partner: int,
    low: int,
    high: int,
    tables: tuple[Array, Array, Array, Array, Array],
    links: tuple[Array, Array, Array],
    lanes: tuple[Array, Array, Array],
) -> bool:
    """Put the cosine and sine of a qubit's rotation between two knots into ``work``, if any."""
    precession, exposure, _, coupling, _ = tables
    fixed, rows, moves = 2 * (precession[q, high] - precession[q, low]), len(turns), high > low
    for row in range(rows):
        angle = (turns[row] + fixed) / (2 * np.pi)
        work[0, row] = 2 * np.pi * (angle - np.rint(angle))
        moves |= angle != 0
    if not moves:
        return False
    for lane in range(rows, work.shape[1]):
        work[0, lane] = work[0, lane - rows]
    seconds = np.float32(exposure[q, high] - exposure[q, low])
    for lane in range(work.shape[1]):
        work[0, lane] += seconds * lanes[1][q, lane]
    for link in range(links[0][q], links[0][q + 1]):
        other, pair = links[1][link], links[2][link]
        if other != partner:
            phase = np.float32(2 * (coupling[pair, high] - coupling[pair, low]))
            for lane in range(work.shape[1]):
                work[0, lane] += phase * lanes[0][other, lane]
    _cos_sin(work)
    return True


@compiled
def _cos_sin(work: Array) -> None:
    """Replace the angles in row 0 by their cosines, with the sines in row 1.

    Taylor's series at a quarter of the angle errs by 10⁻⁷, and vectorises, as ``np.cos`` does not.
    """
    f = np.float32
    for lane in range(work.shape[1]):
        turns = work[0, lane] * f(0.5 / np.pi)
        x = (turns - np.floor(turns + f(0.5))) * f(np.pi / 2)
        y = x * x
        c = f(1) + y * (f(-1 / 2) + y * (f(1 / 24) + y * (f(-1 / 720) + y * f(1 / 40320))))
        s = x + x * y * (f(-1 / 6) + y * (f(1 / 120) + y * (f(-1 / 5040) + y * f(1 / 362880))))
        c, s = c * c - s * s, f(2) * c * s
        work[0, lane], work[1, lane] = c * c - s * s, f(2) * c * s


@compiled
def _rotate(state: Array, side: int, size: tuple[int, int], work: Array) -> None:
    own, other = (SIZE, 1) if side else (1, SIZE)
    for run in range(2):
        for j in range(size[1 - side]):
            i, k = _X * own + j * other, _Y * own + j * other
            for lane in range(state.shape[2]):
                x, y, c, s = state[run, i, lane], state[run, k, lane], work[0, lane], work[1, lane]
                state[run, i, lane], state[run, k, lane] = c * x - s * y, c * y + s * x


@compiled
def _damp(
    state: Array,
    side: int,
    size: tuple[int, int],
    sign: int,
    kept: float,
    q: int,
    low: int,
    high: int,
    tables: tuple[Array, Array, Array, Array, Array],
    decay: float,
) -> None:
    """One qubit's jumps, dephasing and depolarising between two knots, and its return from |2⟩."""
    dephasing, hazard = tables[2], tables[4]
    up = decay * (hazard[q, 0, high] - hazard[q, 0, low])
    down = decay * (hazard[q, 1, high] - hazard[q, 1, low])
    left = np.exp(-up - down)
    along = np.float32(kept * left)
    across = np.float32(kept * np.sqrt(left) * np.exp(2 * (dephasing[q, low] - dephasing[q, high])))
    pull = np.float32(kept * (1 - left) * (down - up) / (up + down + 1e-300))
    back = np.float32(-np.expm1(-2 * (down if sign > 0 else up)))
    own, other = (SIZE, 1) if side else (1, SIZE)
    for j in range(size[1 - side]):
        i = j * other
        x, y, z, leaked = i + _X * own, i + _Y * own, i + _Z * own, i + LEAKED * own
        for run in range(2):
            for lane in range(state.shape[2]):
                state[run, x, lane] *= across
                state[run, y, lane] *= across
            for lane in range(state.shape[2]):
                state[run, z, lane] = along * state[run, z, lane] + pull * state[run, i, lane]
        if size[side] == SIZE:
            for lane in range(state.shape[2]):
                returns = back * state[0, leaked, lane]
                state[0, leaked, lane] -= returns
                state[0, i, lane] += returns
                state[0, z, lane] -= np.float32(sign) * returns


@compiled
def _own_coupling(
    qubits: tuple[int, int], low: int, high: int, coupling: Array, links: tuple[Array, Array, Array]
) -> float:
    for link in range(links[0][qubits[0]], links[0][qubits[0] + 1]):
        if links[1][link] == qubits[1]:
            return coupling[links[2][link], high] - coupling[links[2][link], low]
    return 0.0


@compiled
def _couple(state: Array, size: tuple[int, int], sign: tuple[int, int], angle: float) -> None:
    """exp(−i·angle·ZZ), in which a leaked qubit counts as |0⟩."""
    if angle == 0:
        return
    c, s = np.float32(np.cos(2 * angle)), np.float32(np.sin(2 * angle))
    for side in range(2):
        own, other = (SIZE, 1) if side else (1, SIZE)
        for run in range(2):
            _turn(state, run, _X * own, _Y * own + _Z * other, c, s)
            _turn(state, run, _X * own + _Z * other, _Y * own, c, s)
        if size[1 - side] == SIZE:
            leaked = LEAKED * other
            _turn(state, 0, _X * own + leaked, _Y * own + leaked, c, s * np.float32(sign[1 - side]))


@compiled
def _turn(state: Array, run: int, i: int, k: int, c: np.float32, s: np.float32) -> None:
    for lane in range(state.shape[2]):
        x, y = state[run, i, lane], state[run, k, lane]
        state[run, i, lane], state[run, k, lane] = c * x - s * y, c * y + s * x


@compiled
def _depolarize(state: Array, size: tuple[int, int], kept: float) -> None:
    if kept == 1:
        return
    factor = np.float32(kept)
    for run in range(2):
        for j in range(size[1]):
            for i in range(size[0]):
                if i % LEAKED or j % LEAKED:
                    for lane in range(state.shape[2]):
                        state[run, i + SIZE * j, lane] *= factor


@compiled
def _apply(
    state: Array,
    faults: tuple[Array, Array, Array, Array],
    number: int,
    sign: tuple[int, int],
    work: Array,
) -> None:
    """Apply a fault in the frame, where a flipped qubit's Y and Z have changed their signs."""
    starts, rows, columns, values = faults
    for k in range(starts[number + 1] - starts[number]):
        entry = starts[number] + k
        row, column = rows[entry], columns[entry]
        value = values[entry] * np.float32(_parity(row, sign) * _parity(column, sign))
        for lane in range(state.shape[1]):
            work[k, lane] = value * state[column, lane]
    for k in range(starts[number + 1] - starts[number]):
        row = rows[starts[number] + k]
        for lane in range(state.shape[1]):
            state[row, lane] += work[k, lane]


@compiled
def _parity(component: int, sign: tuple[int, int]) -> int:
    second, first = divmod(component, SIZE)
    return (sign[0] if _Y <= first <= _Z else 1) * (sign[1] if _Y <= second <= _Z else 1)
