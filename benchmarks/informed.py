"""A yardstick: a fit of one-qubit marginals that is told the structure and starts at the truth.

It uses closed forms, and none of the package's mathematics. A qubit that starts with the Bloch
vector (x, y, z) has ⟨Z⟩ = 1 − (1 − z)·exp(−γt), and ⟨X + iY⟩ is x + iy times

    exp(−t/T2 − 2πi·detuning·t − (2π·width·t)²/2) · cos(2π·splitting·t) · Π (1 − P + P·g),

with a factor for each neighbour. P is the chance that the neighbour starts in |1⟩, where it shifts
the frequency by zz until it decays: g = exp(−kt) + γ'(1 − exp(−kt))/k, with k = γ' + 2πi·zz.

A Hahn echo is two such halves. Its pulse conjugates the qubit's coherence, and a neighbour's pulse
exchanges that neighbour's levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qiskit_lindblad._core.data import circuits_of, tallies_of

BLOCH = np.kron(np.eye(3), [[1], [-1]])  # the preparations +-rl01
OWN = 8  # γ, pure dephasing, detuning, width², splitting², preparation, P(1|0), P(0|1)
STEPS = np.array([0.01, 0.01, 1e-3, 10, 10, 1e-6, 1e-6, 1e-6])  # of the finite differences
ZZ_STEP = 1e-3


@dataclass(frozen=True)
class Values:
    """One entry for each qubit, and zz by pair. The rates 1/T1 and 1/T2 are in 1/s."""

    decay: np.ndarray
    decoherence: np.ndarray
    detuning: np.ndarray
    splitting: np.ndarray
    width: np.ndarray
    prep_error: np.ndarray
    readout_error: np.ndarray
    zz: dict

    @property
    def rms(self):
        return np.hypot(self.width, self.splitting)


class Marginal:
    """One qubit's counts, pooled over circuits that are alike for it."""

    def __init__(self, q, links, data, ones):
        near = [p for p, _ in links]
        self.columns = [*range(OWN * q, OWN * q + OWN)]
        self.columns += [c for p, pair in links for c in (OWN * p, OWN * p + 5, pair)]
        self.times, delay = np.unique(data.delays, return_inverse=True)
        heights = BLOCH[circuits_of(data).preps[:, near], 2].astype(int)
        circuits = circuits_of(data)
        if circuits.echoes.max() > 1:
            raise ValueError("The informed fit knows only Hahn echoes.")
        own = [delay, circuits.preps[:, q], circuits.bases[:, q], circuits.echoes[:, q]]
        table = np.column_stack([*own, heights, circuits.echoes[:, near]])
        distinct, index = np.unique(table, axis=0, return_inverse=True)
        self.delay, prep, self.basis, self.echo = distinct[:, :4].T
        self.start, (self.heights, self.pulsed) = BLOCH[prep], np.split(distinct[:, 4:], 2, axis=1)
        self.shots, self.ones = np.bincount(index, data.shots), np.bincount(index, ones[:, q])

    def chance(self, values):
        """P(1) in each kind of circuit, for each row of parameters."""
        t = self.times
        decay, pure, detuning, width2, split2, wrong, up, down, *rest = values.T[:, :, None]
        turn = 2 * np.pi * t
        slow = np.exp(-1j * turn * detuning - turn**2 * width2 / 2) * np.cos(turn * np.sqrt(split2))
        free = np.exp(-(decay / 2 + pure) * t)[:, self.delay] * np.where(
            self.echo, 1, slow[:, self.delay]
        )
        for j, (height, pulsed) in enumerate(zip(self.heights.T, self.pulsed.T, strict=True)):
            rate, other, zz = rest[3 * j : 3 * j + 3]
            k = rate + 2j * np.pi * zz + 1e-9
            halves = np.exp(-k * t / 2), -rate * np.expm1(-k * t / 2) / k
            stays, falls = (x[:, self.delay] for x in halves)
            high = (1 - height * (1 - 2 * other)) / 2
            levels = np.array([1 - high + high * falls, high * stays])
            levels = np.where(self.echo, levels.conj(), levels)
            low, high = np.where(pulsed, levels[::-1], levels)
            free = free * (low + high * (stays + falls))
        x, y, z = self.start.T
        free = free * (x + 1j * y * (1 - 2 * self.echo)) * (1 - 2 * wrong)
        half = np.exp(-decay * t / 2)[:, self.delay]
        height = 1 - (1 - (1 - (1 - z * (1 - 2 * wrong)) * half) * (1 - 2 * self.echo)) * half
        excited = (1 - np.choose(self.basis, [free.real, free.imag, height])) / 2
        return (up + (1 - up - down) * excited).clip(1e-6, 1 - 1e-6)

    def cost(self, values):
        p = self.chance(values[None, self.columns])[0]
        return -self.ones @ np.log(p) - (self.shots - self.ones) @ np.log1p(-p)

    def score(self, values, steps):
        """The gradient of the log-likelihood, and the Fisher matrix, over ``columns``."""
        own, step = values[self.columns], steps[self.columns]
        p, *moved = self.chance(np.vstack([own, own + np.diag(step)]))
        slopes = (moved - p) / step[:, None]
        weighted = slopes / (p * (1 - p))
        return weighted @ (self.ones - self.shots * p), (weighted * self.shots) @ slopes.T


def informed_fit(data, truth, iterations=30):
    """The product of the marginals' likelihoods, maximised by damped Fisher scoring."""
    n, pairs = data.num_qubits, list(truth.zz)
    ones = np.array(
        [
            tallies_of(data).weights[a:b]
            @ np.unpackbits(tallies_of(data).outcomes[a:b], 1, n, "little")
            for a, b in zip(tallies_of(data).starts[:-1], tallies_of(data).starts[1:], strict=True)
        ]
    )
    links = [[] for _ in range(n)]
    for j, (a, b) in enumerate(pairs):
        links[a].append((b, OWN * n + j))
        links[b].append((a, OWN * n + j))
    marginals = [Marginal(q, links[q], data, ones) for q in range(n)]
    own = [truth.decay, truth.decoherence - truth.decay / 2, truth.detuning, truth.width**2]
    own += [truth.splitting**2, truth.prep_error, *truth.readout_error.T]
    values = np.concatenate([np.transpose(own).ravel(), list(truth.zz.values())])
    steps = np.concatenate([np.tile(STEPS, n), np.full(len(pairs), ZZ_STEP)])
    floor = np.full(len(values), -np.inf)
    floor[: OWN * n] = np.tile([0, 0, -np.inf, 0, 0, 0, 0, 0], n)
    columns = np.concatenate([m.columns for m in marginals])
    gather = sparse.csr_array((np.ones(len(columns)), (columns, np.arange(len(columns)))))

    cost, damping = sum(m.cost(values) for m in marginals), 1e-4
    for _ in range(iterations):
        gradients, blocks = zip(*(m.score(values, steps) for m in marginals), strict=True)
        gradient = gather @ np.concatenate(gradients)
        fisher = (gather @ sparse.block_diag(blocks) @ gather.T).tocsr()
        while damping < 1e3:
            damped = fisher + sparse.diags_array(damping * fisher.diagonal() + 1e-30)
            trial = values + _bounded_step(damped.tocsr(), gradient, floor - values)
            gain = cost - sum(m.cost(np.maximum(trial, floor)) for m in marginals)
            if gain > 0:
                break
            damping *= 10
        else:
            break
        values, cost, damping = np.maximum(trial, floor), cost - gain, damping / 10
        if gain < 1e-4 * n:
            break
    decay, pure, detuning, width2, split2, wrong, *readout = values[: OWN * n].reshape(n, OWN).T
    zz = dict(zip(pairs, values[OWN * n :], strict=True))
    splitting, width = np.sqrt(split2), np.sqrt(width2)
    return Values(
        decay, pure + decay / 2, detuning, splitting, width, wrong, np.transpose(readout), zz
    )


def _bounded_step(matrix, gradient, least):
    """The Newton step, with each parameter that would pass its bound held there."""
    held = (least == 0) & (gradient < 0)
    while True:
        step, free = np.where(held, least, 0), np.flatnonzero(~held)
        step[free] = spsolve(matrix[free][:, free], (gradient - matrix @ step)[free])
        if (step >= least).all():
            return step
        held |= step < least
