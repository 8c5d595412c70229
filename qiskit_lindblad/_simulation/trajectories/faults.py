"""What trajectories cannot follow: pulse errors, swaps, leakage, and trains of ``sx``.

Such a fault lies in a cluster of one or two qubits. The cluster's density matrix is evolved twice,
with and without its faults, at a few draws of the slow noise and of its neighbours' Z values.
That gives two distributions of its outcomes. The trajectories' shots, which follow the second,
are then moved as little as it takes to follow the first.

So a fault acts on its own cluster to all orders, but not on the neighbours. What is lost is of
the order of the chance that it changes an outcome, times the ZZ phase across the cluster's border.
"""

import warnings
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg, sparse, special

from ..._algebra.paulis import Array, Bools, Floats, Ints, transfer_matrix
from ..._algebra.regions import Region, components
from ..._core.generators.coefficients import terms_of
from ..._core.model import Lindbladian
from ..effects import leakage
from ..program import ROUNDING, TICK, Action
from .middle import Middle
from .timeline import PathTables

_LARGEST = 2  # qubits in a cluster
_DRAWS = 32  # of the slow noise and the neighbours, for a circuit with few faults
_FEWEST_DRAWS = 8  # for a deep one: it is short beside the slow noise, or echoes it
_FEW_STOPS = 16
_LANES = (32, 512)  # the loops vectorise from the first, and stay in the cache to the second
_DOUBTFUL = 0.04  # chance times phase: about the largest error in a probability
_OFF_AXIS = 0.25  # an amplitude that no pulse error reaches
_SIZES = (leakage.SIZE,) * _LARGEST


def clusters_of(middle: Middle, tilted: Bools) -> list[Region] | None:
    """The sets of qubits that gates join and that have a fault, or None if one is too large."""
    used = np.flatnonzero(np.bincount(middle.which)).tolist()
    faulty = {q for j in used if middle.roles[j].fault for q in middle.wires[j]}
    faulty.update(np.flatnonzero(tilted.any(axis=0)).tolist())
    joined = [middle.wires[j] for j in used if _joins(middle.actions[j], middle.roles[j].fault)]
    clusters = components(sorted(faulty), joined)
    return None if any(len(cluster) > _LARGEST for cluster in clusters) else clusters


def _joins(action: Action, fault: bool) -> bool:
    return len(action.qubits) > 1 and (fault or action.drive is None or action.drive.gate)


class Faults:
    """The faults of a timeline, as each cluster's list of stops: a fault, a flip, or the end.

    Attributes:
        tilted: (rows, qubits): those that pulse errors leave a little off the Z axis. The
            trajectories drop their coherence, and it is put back here.
        driven: Whether each qubit is in a cluster where a gate is meant to mix |0⟩ and |1⟩. Its
            trajectory then means nothing, and its couplings must be left out of the others'.
    """

    def __init__(self, line: PathTables, clusters: Sequence[Region], tilted: Bools) -> None:
        self.tilted = tilted
        self.line, middle = line, line.middle
        self.members = np.array([(*cluster, -1)[:2] for cluster in clusters], np.int64)
        self.cluster, self.place = np.full(middle.size + 1, -1), np.zeros(middle.size + 1, np.int64)
        self.cluster[self.members] = np.arange(len(clusters))[:, None]
        self.place[self.members] = (0, 1)
        self.cluster[-1] = -1  # the entry that a missing partner, -1, indexes
        self._span = len(middle.which) + 1
        faulty = middle.each([role.fault for role in middle.roles])
        stops = faulty.copy()
        stops[middle.flips] = self.cluster[middle.first[middle.flips]] >= 0
        events = np.flatnonzero(stops)
        ends = (np.arange(len(clusters)) + 1) * self._span - 1
        self._keys = np.sort(
            np.append(self.cluster[middle.first[events]] * self._span + events, ends)
        )
        mixing = middle.each([action.flips is None for action in middle.actions])
        self.driven = np.isin(self.cluster, self.cluster[middle.first[mixing]])[:-1]
        leaks = middle.each([action.kind == "leak" for action in middle.actions])
        self._sizes = np.where(self.members < 0, 1, 4 + np.isin(self.members, middle.first[leaks]))

    def _stop_of(self, wires: Ints, events: Ints) -> Ints:
        """The first stop of each qubit's cluster that does not come before an event."""
        return np.searchsorted(self._keys, self.cluster[wires] * self._span + events)

    def _stops(self) -> tuple[tuple[Ints, Ints, Ints, Ints], tuple[Ints, Ints, Ints, Array]]:
        """Where each cluster's stops begin, with their knots, signs and faults; and the faults."""
        middle = self.line.middle
        cluster, event = np.divmod(self._keys, self._span)
        knot = np.append(middle.knot, len(middle.seconds))[event]
        signs = middle.sign_before(
            self.members[cluster].clip(0), (event + 1).clip(max=self._span - 1)[:, None]
        )
        used, fault = np.unique(np.append(middle.which, -1)[event], return_inverse=True)
        entries = [self._entries(j) for j in used.tolist()]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        starts = np.cumsum([0, *(len(entry[0]) for entry in entries)])
        first = np.searchsorted(cluster, np.arange(len(self.members) + 1))
        return (first, knot, signs, fault), (starts, rows, columns, values)

    def _entries(self, number: int) -> tuple[Ints, Ints, Array]:
        middle = self.line.middle
        if number < 0 or not middle.roles[number].fault:
            return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.float32)
        wires = list(middle.wires[number])
        sizes = tuple(self._sizes[self.cluster[wires[0]]].tolist())
        return _fault(middle.actions[number], tuple(self.place[wires].tolist()), sizes)

    def _kept(self) -> Floats:
        """(stops, 3): what depolarising leaves of the first qubit, the second, and both."""
        middle = self.line.middle
        chance = middle.each([a.chance * (a.kind == "depolarize") for a in middle.actions])
        events = np.flatnonzero((chance > 0) & (self.cluster[middle.first] >= 0))
        wires = middle.first[events]
        kind = np.where(wires == middle.second[events], self.place[wires], 2)
        kept = np.ones((len(self._keys), 3))
        np.multiply.at(kept, (self._stop_of(wires, events), kind), 1 - chance[events])
        return kept

    def _turns(self) -> sparse.csr_array:
        """The map from the table of angles to each qubit's rotation before each stop."""
        event, wire, weight, row, table = self.line.turns
        own = self.cluster[wire] >= 0
        places = 2 * self._stop_of(wire[own], event[own]) + self.place[wire[own]]
        return sparse.csr_array(
            (2 * weight[own], (places, row[own])), (2 * len(self._keys), len(table))
        )

    def correct(
        self,
        bits: Bools,
        prep_error: Floats,
        slow: Floats,
        drift: tuple[Floats, Floats],
        rng: np.random.Generator,
    ) -> None:
        """Move the trajectories' bits, of shape (rows, qubits, shots), in place.

        ``slow`` has each qubit's width and splitting, and ``drift`` each row's and qubit's
        frequency shift and factor on decay.
        """
        from .kernels import call, run_clusters

        line, rows = self.line, len(bits)
        few = len(self._keys) <= _FEW_STOPS * len(self.members)
        draws = _DRAWS if few else max(_FEWEST_DRAWS, 2 * -(-_LANES[0] // (2 * rows)))
        stops, faults = self._stops()
        kept, turns, links = self._kept(), self._turns(), line.links()
        start = _bloch(line.before[..., 0]) * (1 - 2 * prep_error)[:, None]
        start = np.stack([start, np.where(self.tilted[..., None], start * [0, 0, 1], start)])
        chances = np.empty((2, rows, len(self.members), 4))
        for some in np.array_split(np.arange(rows), -(-rows * draws // _LANES[1])):
            shape = (len(prep_error), draws, len(some))
            spins = np.where(_even(shape, rng) < (1 + start[0, some, :, 2].T[:, None]) / 2, 1, -1)
            spins[self.driven] = 0
            offsets = (
                slow[:, :1, None] * special.ndtri(_even(shape, rng)) + drift[0][some].T[:, None]
            )
            offsets += slow[:, 1:, None] * np.sign(_even(shape, rng) - 0.5)
            states = call(
                run_clusters,
                (
                    self.members,
                    self._sizes,
                    np.ascontiguousarray(start[:, some].transpose(0, 2, 3, 1)),
                ),
                (*stops, kept, turns @ line.turns.table[:, some]),
                faults,
                (line.precession, line.exposure, line.dephasing, line.coupling, line.hazard),
                links,
                (_lanes(spins), _lanes(-2 * np.pi * offsets), drift[1][some].mean(axis=0)),
            )
            means = states.reshape(len(states), 2, *_SIZES, draws, len(some)).mean(axis=-2)
            chances[:, some] = self._read(means, some)
        wanted, drawn = chances.clip(min=0)
        self._move(bits, wanted, drawn, rng)

    def _read(self, states: Array, rows: Ints) -> Floats:
        """The chances of each cluster's four outcomes, with its faults and without."""
        line = self.line
        axis = _bloch(line.after[rows][..., 0, :].conj()) * (1 - 2 * line.wrong_end)[:, None]
        read = np.zeros((len(rows), line.middle.size + 1, 2, leakage.SIZE))
        read[:, :-1, :, 0], read[:, :-1, 1, leakage.LEAKED], read[:, -1, 0, 0] = 0.5, 1, 1
        read[:, :-1, 0, 1:4], read[:, :-1, 1, 1:4] = axis / 2, -axis / 2
        first, second = read[:, self.members[:, 0]], read[:, self.members[:, 1]]
        chances = second @ states.transpose(1, 4, 0, 2, 3) @ first.swapaxes(-1, -2)
        return chances.reshape(*chances.shape[:3], 4)

    def _move(self, bits: Bools, wanted: Floats, drawn: Floats, rng: np.random.Generator) -> None:
        driven = self.driven[self.members[:, 0]]
        drawn[:, driven] = 0
        leaves = (1 - wanted / (drawn + ROUNDING)).clip(min=0) * (drawn > ROUNDING)
        leaves[:, driven] = 1
        gains = (wanted - drawn).clip(min=0)
        self._warn(gains.sum(axis=2))
        first, second = self.members.T
        for row, own in enumerate(bits):
            draw = rng.random((len(first), own.shape[1]), np.float32)
            cluster, shot = np.nonzero(draw < leaves[row].max(axis=1, keepdims=True))
            paired = second[cluster] >= 0
            outcome = own[first[cluster], shot] + 2 * (own[second[cluster], shot] & paired)
            moves = draw[cluster, shot] < leaves[row, cluster, outcome]
            cluster, shot, paired = cluster[moves], shot[moves], paired[moves]
            below = gains[row].cumsum(axis=1)[cluster]
            outcome = (below < rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)
            own[first[cluster], shot] = outcome & 1
            own[second[cluster[paired]], shot[paired]] = outcome[paired] >> 1

    def _warn(self, moved: Floats) -> None:
        """Say so if a neighbour that is read off the Z axis would feel a fault."""
        line = self.line
        exposed = (np.abs(line.after).min(axis=(2, 3)) > _OFF_AXIS) | self.driven
        phase = np.minimum(2 * np.abs(line.coupling[:, -1]), 1)
        moved = np.column_stack([moved, np.zeros(len(moved))])
        doubt = np.zeros((len(moved), len(phase)))
        for own, other in (line.pairs.T, line.pairs.T[::-1]):
            border = self.cluster[own] != self.cluster[other]
            doubt += moved[:, self.cluster[own]] * exposed[:, other] * border * phase
        if doubt.mean(axis=0).max(initial=0) > _DOUBTFUL:
            warnings.warn(
                "Pulse errors, swaps, leakage or sx gates meet a large ZZ phase with a neighbour "
                "here, so outcomes of those qubits can be off by several percent. Simulate at "
                "most five coupled qubits for exact ones.",
                RuntimeWarning,
                stacklevel=2,
            )


@lru_cache(maxsize=4096)
def _fault(action: Action, places: Region, sizes: Region) -> tuple[Ints, Ints, Array]:
    """The entries of a fault's channel less the identity, on a cluster's 5 × 5 components."""
    if action.kind == "leak":
        matrix = leakage.leak(action.chance, _SIZES)
    else:
        matrix = leakage.lift_dense(_channel(action), _SIZES[: len(places)])
    if len(places) == 1:
        matrix = linalg.block_diag(*[matrix] * leakage.SIZE)
    change = (matrix - np.eye(len(matrix))).reshape(2 * _SIZES)
    if places[0]:
        change = change.transpose(1, 0, 3, 2)
    held = np.outer(*(np.arange(leakage.SIZE) < size for size in sizes[::-1])).ravel()
    change = change.reshape(matrix.shape) * np.outer(held, held)
    rows, columns = np.nonzero(np.abs(change) > ROUNDING)
    return rows, columns, change[rows, columns].astype(np.float32)


def _channel(action: Action) -> Floats:
    """The transfer matrix that must follow what the trajectories do for an action."""
    if action.drive is not None and action.drive.under is not None:
        gate, noise = (_exponent(d.model, action) for d in (action.drive.under, action.drive))
        return linalg.expm(gate + noise) @ linalg.expm(-gate)
    if action.flips is None:
        return transfer_matrix(action.unitary)
    return transfer_matrix(action.unitary @ action.meant.conj().T)


def _exponent(model: Lindbladian, action: Action) -> Floats:
    return terms_of(model).ptm(action.qubits) * (action.duration * TICK)


def _bloch(states: Array) -> Floats:
    """The Bloch vectors of one-qubit states."""
    overlap = 2 * states[..., 0].conj() * states[..., 1]
    height = np.abs(states[..., 0]) ** 2 - np.abs(states[..., 1]) ** 2
    return np.stack([overlap.real, overlap.imag, height], axis=-1)


def _even(shape: tuple[int, int, int], rng: np.random.Generator) -> Floats:
    """Uniform numbers that fill their range evenly along the second axis, in opposite pairs."""
    half = (shape[0], shape[1] // 2, shape[2])
    strata = rng.permuted(np.broadcast_to(np.arange(half[1])[:, None], half), axis=1)
    low = (strata + rng.uniform(ROUNDING, 1, half)) / shape[1]
    either = np.where(rng.random(half) < 0.5, low, 1 - low)
    return np.concatenate([either, 1 - either], axis=1)


def _lanes(values: Array) -> Array:
    return values.reshape(len(values), -1).astype(np.float32)
