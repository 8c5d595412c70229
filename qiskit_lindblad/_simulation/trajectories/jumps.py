"""The compiled loop that draws every qubit's jumps."""

import numba
import numpy as np

from ..._algebra.paulis import Array


@numba.njit(cache=True, nogil=True)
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

    The tables are those of a ``Timeline``, and ``links`` lists each qubit's neighbours and pairs
    as a sparse matrix does its columns and values. A qubit that leaves the spin s at a time when a
    pair's integrated coupling is A gives its neighbour 2·s·A more phase than if it had always been
    in its last state.

    Returns:
        Those phases, and who jumped.
    """
    qubits, shots = state.shape
    kick_hazard, kick_knot, kick_qubits = kicks
    first, neighbour, pair = links
    phase = np.zeros((qubits, shots), np.float32)
    jumped = np.zeros((qubits, shots), np.bool_)
    reached = np.empty(qubits, np.int64)
    victim = np.empty(kick_qubits.size, np.int64)
    knot = np.empty(kick_qubits.size, np.int64)
    for shot in range(shots):
        hits, level = 0, rng.standard_exponential()
        while len(kick_hazard) and level < kick_hazard[-1]:
            kick = np.searchsorted(kick_hazard, level, side="right")
            for q in kick_qubits[kick]:
                if q >= 0:
                    victim[hits], knot[hits] = q, kick_knot[kick]
                    hits += 1
            level = kick_hazard[kick] + rng.standard_exponential()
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
                    high = stop
                    while high - step > 1:
                        middle = (step + high) // 2
                        if hazard[q, bit, middle] <= level:
                            step = middle
                        else:
                            high = middle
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
