"""Exact sampling of idle devices of any size.

With Z and ZZ terms, Z-type dephasing, decay and heating, each qubit's Z value follows a
classical trajectory of its own. Only a qubit that is prepared and measured off the Z axis, and
has not jumped, stays in superposition. Such qubits form small clusters, which are measured one
qubit at a time: each outcome is drawn given the trajectories of the neighbours still to come.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, components
from .._algebra.terms import G_XX, G_YY, H_Z, H_ZZ, IM_G_XY, Key, Terms, key_paulis

MAX_WIDTH = 16
_MAX_ELEMENTS = 2**22
_SPIN = np.array([1, -1], np.float32)


def offending_terms(terms: Terms) -> list[Key]:
    """The coefficients that keep a model from being an idle-device model."""
    found = []
    for key, value in terms.items():
        support, code = key
        row, column = key_paulis(key)
        if len(support) == 1 and code in (G_XX, G_YY):
            twin = terms.get((support, G_XX + G_YY - code))
            fits = abs(value - twin) <= 1e-9 * abs(value)
        elif any(x != 3 for _, x in row + column):
            fits = len(support) == 1 and code == IM_G_XY
        elif not column:
            fits = len(support) <= 2
        else:
            fits = row == column or (len(row) == len(column) == 1 and row < column)
        if not fits:
            found.append(key)
    return found


def jump_rates(terms: Terms, qubit: int) -> tuple[float, float]:
    """The rates at which a qubit leaves |0⟩ and |1⟩."""
    xx, yy, xy = (terms.get(((qubit,), code)) for code in (G_XX, G_YY, IM_G_XY))
    up = xx + yy + 2 * xy
    return (up if up > 1e-12 * (xx + yy) else 0.0), max(xx + yy - 2 * xy, 0.0)


@dataclass
class _Factor:
    qubits: Region
    tensor: Array  # one axis of size 2 for each qubit, then shots


class IdleDevice:
    """An idle-device model, as arrays."""

    def __init__(self, terms: Terms, num_qubits: int, prep_error: Array) -> None:
        n = num_qubits
        self.prep_error = prep_error
        self.rates = np.array([jump_rates(terms, q) for q in range(n)])
        self.field = np.array([terms.get(((q,), H_Z)) for q in range(n)], np.float32)
        self.neighbours: list[dict[int, float]] = [{} for _ in range(n)]
        dephasing = sparse.dok_array((n, n))
        self.flips: list[tuple[list[int], float]] = []
        for key, value in terms.items():
            support, code = key
            row, column = key_paulis(key)
            if len(support) == 2 and code == H_ZZ:
                self.neighbours[support[0]][support[1]] = value
                self.neighbours[support[1]][support[0]] = value
            elif len(row) == len(column) == 1 and row[0][1] == column[0][1] == 3:
                dephasing[row[0][0], column[0][0]] = dephasing[column[0][0], row[0][0]] = value
            elif row == column and len(row) > 1:
                self.flips.append((list(support), value))
        couplings = sparse.dok_array((n, n), dtype=np.float32)
        for q, near in enumerate(self.neighbours):
            couplings[q, list(near)] = list(near.values())
        self.couplings = couplings.tocsr()
        root = sparse.dok_array((n, n), dtype=np.float32)
        for group in components(range(n), dephasing.keys()):
            values, vectors = np.linalg.eigh(dephasing[np.ix_(group, group)].toarray())
            root[np.ix_(group, group)] = vectors * np.sqrt(values.clip(min=0))
        self.noise = root.tocsr()

    def sample(
        self, before: Array, after: Array, time: float, shots: int, rng: np.random.Generator
    ) -> Array:
        """Bits of shape (rows, qubits, shots), for unitaries of shape (rows, qubits, 2, 2)."""
        quantum = (np.abs(before).min(axis=(2, 3)) > 1e-9) & (np.abs(after).min(axis=(2, 3)) > 1e-9)
        plans = [self._order(np.flatnonzero(row).tolist()) for row in quantum]
        bits = np.empty((*quantum.shape, shots), bool)
        for row, (order, width) in enumerate(plans):
            step = max(1, _MAX_ELEMENTS // max(2**width, quantum.shape[1]))
            for start in range(0, shots, step):
                count = min(step, shots - start)
                drawn = self._circuit(before[row], after[row], order, time, count, rng)
                bits[row, :, start : start + count] = drawn
        return bits

    def _order(self, qubits: list[int]) -> tuple[list[int], int]:
        """An order of measurement, fewest neighbours first, and the largest cluster it holds."""
        inside = set(qubits)
        links = {q: inside.intersection(self.neighbours[q]) for q in qubits}
        order, width = [], 0
        while links:
            degree = max(1, min(map(len, links.values())))
            width = max(width, degree + 1)
            if width > MAX_WIDTH:
                raise LindbladError(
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

    def _trajectories(
        self, state: Array, time: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Run the jumps on ``state`` in place. Returns the integral of Z, and who jumped."""
        area = (1 - 2 * state.astype(np.float32)) * np.float32(time)
        chance = (-np.expm1(-self.rates * time)).astype(np.float32)
        draw = rng.random(state.shape, np.float32)
        jumped = _below(draw, state, chance)
        q, s = np.divmod(np.flatnonzero(jumped), state.shape[1])
        when = -np.log1p(-draw[q, s].astype(float)) / self.rates[q, state[q, s].astype(int)]
        while len(q):
            area[q, s] -= 2 * _SPIN[state[q, s].astype(int)] * (time - when)
            state[q, s] ^= True
            with np.errstate(divide="ignore"):
                when = when + rng.exponential(size=len(q)) / self.rates[q, state[q, s].astype(int)]
            q, s, when = (x[when < time] for x in (q, s, when))
        return area, jumped

    def _circuit(
        self,
        before: Array,
        after: Array,
        order: list[int],
        time: float,
        shots: int,
        rng: np.random.Generator,
    ) -> Array:
        shape = (len(before), shots)
        wrong = np.zeros(shape, bool)
        if self.prep_error.any():
            wrong = rng.random(shape, np.float32) < self.prep_error[:, None]
        state = _below(rng.random(shape, np.float32), wrong, np.abs(before[:, 1]) ** 2)
        area, jumped = self._trajectories(state, time, rng)
        draw = rng.random(shape, np.float32)
        bits = _below(draw, state, np.abs(after[:, 1]) ** 2)
        if not order:
            return bits

        # Couplings among the qubits in `order` act on their amplitudes, as if none had jumped.
        area[order] -= (1 - 2 * state[order].astype(np.float32)) * np.float32(time)
        phase = self.couplings @ area + self.field[:, None] * np.float32(time)
        sources = np.unique(self.noise[order].indices)
        kicks = np.zeros(shape, np.float32)
        kicks[sources] = rng.standard_normal((len(sources), shots), np.float32)
        phase += self.noise @ kicks * np.float32(np.sqrt(time))
        for qubits, rate in self.flips:
            phase[qubits] += np.float32(np.pi / 2) * (rng.poisson(rate * time, shots) % 2)
        turn = np.empty((len(order), shots), np.complex64)
        turn.real, turn.imag = np.cos(phase[order]), -np.sin(phase[order])
        survive = (before * np.exp(-self.rates * time / 2)[:, :, None])[order].astype(np.complex64)
        amplitudes = np.stack([turn, turn.conj()], axis=1)
        if self.prep_error.any():
            amplitudes *= np.where(wrong[order, None], survive[:, :, 1:], survive[:, :, :1])
        else:
            amplitudes *= survive[:, :, :1]
        which, shot = np.divmod(np.flatnonzero(jumped[order]), shots)
        amplitudes[which, :, shot] = np.eye(2)[state[order][which, shot].astype(int)]

        pending: dict[int, list[_Factor]] = {q: [] for q in order}
        rank = {q: j for j, q in enumerate(order)}
        turns = after.astype(np.complex64)
        every = np.arange(shots)
        last = []  # the qubits that nothing depends on, which are measured together
        for q, own in zip(order, amplitudes, strict=True):
            factors = pending.pop(q)
            for p, coupling in self.neighbours[q].items():
                if p in pending:
                    factors.append(_Factor((q, p), _coupling_gate(coupling * time)))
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
            pending[later[0]].append(_Factor(tuple(later), both[0] * pick[0] + both[1] * pick[1]))
        weight = np.abs(turns[last] @ amplitudes[[rank[q] for q in last]]) ** 2
        bits[last] = draw[last] * weight.sum(axis=1) < weight[:, 1]
        return bits


def _below(draw: Array, state: Array, chances: Array) -> Array:
    """Whether each draw is below its qubit's chance, which has one column for each state."""
    chances = chances.astype(np.float32)
    return (state & (draw < chances[:, 1:])) | (~state & (draw < chances[:, :1]))


@lru_cache(maxsize=8192)
def _coupling_gate(angle: float) -> Array:
    return np.exp(np.complex64(-1j * angle) * np.outer(_SPIN, _SPIN))[:, :, None]
