"""Exact sampling of idle devices, echoes and CZ layers of any size.

With Z and ZZ terms, Z-type dephasing, decay and heating, each qubit's Z value follows a
classical trajectory of its own. Only a qubit that is prepared and measured off the Z axis, and
has not jumped, stays in superposition. Such qubits form small clusters, which are measured one
qubit at a time: each outcome is drawn given the trajectories of the neighbours still to come.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array, Bools
from ..._algebra.regions import Region
from ..program import ROUNDING
from .faults import Faults
from .timeline import PathTables

MAX_WIDTH = 16  # qubits held entangled: each shot then has 65,536 amplitudes
_MAX_ELEMENTS = 2**22  # amplitudes in one batch of shots: 34 MB
_EASY_WIDTH = 4  # up to here, qubits that pulse errors tilt are held in superposition
_TILTED = 0.1  # an amplitude; pulse errors leave less, and no setting is meant to
_SPIN = np.array([1, -1], np.float32)


class TooLarge(LindbladError):
    """No exact method can hold the qubits that a circuit couples."""


@dataclass
class _Superposition:
    qubits: Region
    tensor: Array  # one axis of size 2 for each qubit, then shots


class IdleSampler:
    """Draws the shots of a timeline."""

    def __init__(
        self, line: PathTables, faults: Faults | None, prep_error: Array, slow: Array
    ) -> None:
        """``slow`` has each qubit's width and splitting in Hz."""
        n, self.faults, self._hertz = len(prep_error), faults, slow
        if faults is not None and faults.driven.any():
            free = ~faults.driven[line.pairs].any(axis=1)
            line = replace(line, pairs=line.pairs[free], coupling=line.coupling[free])
        self.line = line
        self.prep_error = prep_error + line.wrong_start - 2 * prep_error * line.wrong_start
        # An offset of f Hz is H = −πfZ. An echo leaves no exposure to it.
        self.per_hertz = -np.pi * line.exposure[:, -1]
        self.slow = (slow * self.per_hertz[:, None]).astype(np.float32)
        self.links = first, neighbour, pair = line.links()
        total = line.coupling[pair, -1]
        self.couplings = sparse.csr_array((total.astype(np.float32), neighbour, first), (n, n))
        self.neighbours = _neighbours(line)

    def sample(self, shift: Array, decay: Array, shots: int, rng: np.random.Generator) -> Array:
        """Bits of shape (rows, qubits, shots), given the drift of each row and qubit."""
        before, after = self.line.before, self.line.after
        quantum = self.line.off_axis() > ROUNDING
        if self.faults is not None:
            quantum &= ~self.faults.tilted
        field = (self.line.field() + shift * self.per_hertz) % (2 * np.pi)
        bits = np.empty((*quantum.shape, shots), bool)
        orders: dict[bytes, tuple[list[int], int]] = {}
        for row, mask in enumerate(quantum):
            if mask.tobytes() not in orders:
                orders[mask.tobytes()] = _order(np.flatnonzero(mask).tolist(), self.neighbours)
            order, width = orders[mask.tobytes()]
            step = max(1, _MAX_ELEMENTS // max(2**width, quantum.shape[1]))
            for start in range(0, shots, step):
                count = min(step, shots - start)
                bits[row, :, start : start + count] = self._circuit(
                    before[row], after[row], field[row], decay[row], order, count, rng
                )
        for q in np.flatnonzero(self.line.wrong_end):
            bits[:, q] ^= rng.random((len(bits), shots)) < self.line.wrong_end[q]
        if self.faults is not None:
            self.faults.correct(bits, self.prep_error, self._hertz, (shift, decay), rng)
        return bits

    def _noise(self, order: list[int], shots: int, rng: np.random.Generator) -> Array:
        """The random phases of dephasing and slow noise on the qubits in ``order``."""
        root = self.line.noise[order]
        sources = np.unique(root.indices)
        phase = root[:, sources] @ rng.standard_normal((len(sources), shots), np.float32)
        width, splitting = self.slow[order].T[:, :, None]
        if width.any():
            phase += width * rng.standard_normal(phase.shape, np.float32)
        if splitting.any():
            phase += np.copysign(splitting, rng.random(phase.shape, np.float32) - np.float32(0.5))
        for qubits, count in self.line.strings:
            phase[np.isin(order, qubits)] += np.float32(np.pi / 2) * (rng.poisson(count, shots) % 2)
        return phase

    def _circuit(
        self,
        before: Array,
        after: Array,
        field: Array,
        decay: Array,
        order: list[int],
        shots: int,
        rng: np.random.Generator,
    ) -> Array:
        from .kernels import call, run_jumps

        line, shape = self.line, (len(before), shots)
        wrong = np.zeros(shape, bool)
        if self.prep_error.any():
            wrong = rng.random(shape, np.float32) < self.prep_error.astype(np.float32)[:, None]
        state = _below(rng.random(shape, np.float32), wrong, np.abs(before[:, 1]) ** 2)
        gained, jumped = call(
            run_jumps, state, line.hazard, decay, line.kicks, self.links, line.coupling, rng
        )
        draw = rng.random(shape, np.float32)
        bits = _below(draw, state, np.abs(after[:, 1]) ** 2)
        if not order:
            return bits

        spins = 1 - 2 * state.astype(np.float32)
        spins[order] = 0  # their couplings act on their amplitudes, as if none had jumped
        phase = (self.couplings @ spins + gained)[order] + self._noise(order, shots, rng)
        phase += field[order, None].astype(np.float32)
        turn = np.empty((len(order), shots), np.complex64)
        turn.real, turn.imag = np.cos(phase), -np.sin(phase)
        lost = line.hazard[order, :, -1] * decay[order, None]
        survive = (before[order] * np.exp(-lost / 2)[:, :, None]).astype(np.complex64)
        amplitudes = np.stack([turn, turn.conj()], axis=1)
        if self.prep_error.any():
            amplitudes *= np.where(wrong[order, None], survive[:, :, 1:], survive[:, :, :1])
        else:
            amplitudes *= survive[:, :, :1]
        which, shot = np.divmod(np.flatnonzero(jumped[order]), shots)
        amplitudes[which, :, shot] = np.eye(2)[state[order][which, shot].astype(int)]
        return self._measure(amplitudes, after, order, state, draw, bits)

    def _measure(
        self,
        amplitudes: Array,
        after: Array,
        order: list[int],
        state: Array,
        draw: Array,
        bits: Array,
    ) -> Array:
        """Fill in the bits of the qubits in superposition, one qubit at a time."""
        shots = state.shape[1]
        pending: dict[int, list[_Superposition]] = {q: [] for q in order}
        rank = {q: j for j, q in enumerate(order)}
        turns = after.astype(np.complex64)
        every = np.arange(shots)
        last = []  # the qubits that nothing depends on, which are measured together
        for q, own in zip(order, amplitudes, strict=True):
            factors = pending.pop(q)
            for p, coupling in self.neighbours[q].items():
                if p in pending:
                    factors.append(_Superposition((q, p), _coupling_gate(coupling)))
            later = sorted({p for f in factors for p in f.qubits} - {q}, key=rank.__getitem__)
            if not later:
                for f in factors:
                    own *= f.tensor
                last.append(q)
                continue
            tensor = own.reshape(2, *[1] * len(later), shots)
            for f in factors:  # their axes are in the order of measurement too
                tensor = tensor * f.tensor.reshape(2, *[1 + (p in f.qubits) for p in later], -1)
            rotated = (turns[q] @ tensor.reshape(2, -1)).reshape(2, -1)
            index = every
            for j, p in enumerate(reversed(later)):
                index = index + state[p] * (shots << j)
            size = np.abs(rotated.take(index, axis=1))
            bits[q] = one = draw[q] * size[0] ** 2 < (1 - draw[q]) * size[1] ** 2
            pick = np.array([~one, one]) / (size + np.float32(1e-30))
            both = rotated.reshape(tensor.shape)
            pending[later[0]].append(
                _Superposition(tuple(later), both[0] * pick[0] + both[1] * pick[1])
            )
        weight = np.abs(turns[last] @ amplitudes[[rank[q] for q in last]]) ** 2
        bits[last] = draw[last] * weight.sum(axis=1) < weight[:, 1]
        return bits


def tilted_qubits(line: PathTables) -> Bools:
    """(rows, qubits): those a little off the Z axis, if superposing them would entangle many."""
    amplitude = line.off_axis()
    tilted = (amplitude > ROUNDING) & (amplitude < _TILTED)
    if not tilted.any():
        return tilted
    quantum = np.flatnonzero(amplitude[tilted.sum(axis=1).argmax()] > ROUNDING).tolist()
    try:
        return tilted & (_order(quantum, _neighbours(line))[1] > _EASY_WIDTH)
    except TooLarge:
        return tilted


def _neighbours(line: PathTables) -> list[dict[int, float]]:
    """Each qubit's neighbours, with the whole angle of their ZZ."""
    found: list[dict[int, float]] = [{} for _ in range(line.middle.size)]
    for (a, b), angle in zip(line.pairs.tolist(), line.coupling[:, -1].tolist(), strict=True):
        if abs(angle) > 1e-12:
            found[a][b] = found[b][a] = angle
    return found


def _order(qubits: list[int], neighbours: list[dict[int, float]]) -> tuple[list[int], int]:
    """An order of measurement, fewest neighbours first, and the largest cluster it holds."""
    inside = set(qubits)
    links = {q: inside.intersection(neighbours[q]) for q in qubits}
    order, width = [], 0
    while links:
        degree = max(1, min(map(len, links.values())))
        width = max(width, degree + 1)
        if width > MAX_WIDTH:
            raise TooLarge(
                f"The ZZ couplings entangle more than {MAX_WIDTH} qubits at once, too many to "
                "sample exactly; use a sparser coupling graph or fewer qubits."
            )
        for q in list(links):
            if len(links[q]) <= degree:
                near = links.pop(q)
                order.append(q)
                for p in near:
                    links[p] = (links[p] | near) - {p, q}
    return order, width


def _below(draw: Array, state: Array, chances: Array) -> Array:
    """Whether each draw is below its qubit's chance, which has one column for each state."""
    chances = chances.astype(np.float32)
    return (state & (draw < chances[:, 1:])) | (~state & (draw < chances[:, :1]))


@lru_cache(maxsize=8192)
def _coupling_gate(angle: float) -> Array:
    return np.exp(np.complex64(-1j * angle) * np.outer(_SPIN, _SPIN))[:, :, None]
