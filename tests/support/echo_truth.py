"""Exact counts of waits with echo pulses, from QuTiP's Liouvillian and plain matrices."""

from fractions import Fraction
from functools import cache, reduce

import numpy as np
from qiskit.quantum_info import Statevector
from scipy.linalg import expm
from truth import ROTATIONS

from qiskit_lindblad import ShadowData

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def on(matrix, qubit, n):
    return reduce(np.kron, [matrix if q == qubit else np.eye(2) for q in reversed(range(n))])


def conjugation(u):
    """On density matrices stacked by columns."""
    return np.kron(u.conj(), u)


@cache
def start(label):
    return Statevector.from_label(label).to_operator().data.ravel("F")


def turning(shares):
    """The Liouvillian of one Hz of detuning, of which each qubit feels its share."""
    h = sum(-np.pi * share * on(Z, q, len(shares)) for q, share in enumerate(shares))
    return -1j * (np.kron(np.eye(len(h)), h) - np.kron(h, np.eye(len(h))))


class Echoed:
    """A system whose frequencies depend on a hidden classical state.

    The state k has the chance ``weights[k]``, detunes qubit q by ``offsets[k][q]`` Hz, and is drawn
    again at the rate ``redraw``. A pulse turns by π + ``rotation`` about an axis at the angle
    ``axis`` from X, and then shortens the Bloch vector by ``loss``.
    """

    def __init__(self, system, offsets=None, weights=None, redraw=0, rotation=0, axis=0, loss=0):
        self.n = n = system.n
        offsets = np.zeros((1, n)) if offsets is None else np.reshape(offsets, (-1, n))
        self.weights = np.ones(len(offsets)) if weights is None else np.array(weights, float)
        self.weights /= self.weights.sum()
        own = system.liouvillian()
        self.generators, self.redraw = np.array([own + turning(x) for x in offsets]), redraw
        self.pulses, self.wait = [], cache(self.wait)
        for q, angle in enumerate(np.broadcast_to(rotation, n)):
            u = expm(-0.5j * (np.pi + angle) * (np.cos(axis) * X + np.sin(axis) * Y))
            mixed = sum(conjugation(on(p, q, n)) for p in (np.eye(2), X, Y, Z)) / 4
            self.pulses.append(
                ((1 - loss) * np.eye(4**n) + loss * mixed) @ conjugation(on(u, q, n))
            )

    def wait(self, t):
        """A function that evolves (hidden states, density matrix)."""
        count, size = len(self.weights), 4**self.n
        if not self.redraw:
            steps = expm(self.generators * t)
            return lambda rho: np.einsum("kij,kj->ki", steps, rho)
        whole = np.kron(self.redraw * (self.weights[:, None] - np.eye(count)), np.eye(size))
        whole = whole + np.einsum("kij,kl->kilj", self.generators, np.eye(count)).reshape(
            whole.shape
        )
        step = expm(whole * t)
        return lambda rho: (step @ rho.ravel()).reshape(count, size)

    def state(self, prep, t, echoes):
        """``echoes`` has a count for each qubit, qubit 0 first."""
        rho, now = np.outer(self.weights, start(prep)), Fraction(0)
        counts = enumerate(map(int, echoes))
        for when, q in sorted((Fraction(2 * k + 1, 2 * n), q) for q, n in counts for k in range(n)):
            rho, now = self.wait(float(when - now) * t)(rho) @ self.pulses[q].T, when
        return self.wait(float(1 - now) * t)(rho).sum(axis=0).reshape(2**self.n, -1, order="F")

    def probabilities(self, preps, bases, delays, echoes, readout=(0, 0)):
        turns = {b: reduce(np.kron, [ROTATIONS[x] for x in b]) for b in set(bases)}
        rows = [
            ((turns[b] @ self.state(p, t, counts)) * turns[b].conj()).sum(axis=1).real
            for p, b, t, counts in zip(preps, bases, delays, echoes, strict=True)
        ]
        up, down = readout
        return np.clip(rows, 0, None) @ reduce(np.kron, [[[1 - up, up], [down, 1 - down]]] * self.n)

    def echo_time(self, longest):
        """When the Hahn echo of qubit 0 first falls to 1/e."""
        times, others = np.linspace(0, longest, 80), [0] * (self.n - 1)
        states = (self.state("0" * (self.n - 1) + "+", t, [1, *others]) for t in times)
        heights = [np.trace(on(X, 0, self.n) @ rho).real for rho in states]
        return np.interp(-1 / np.e, -np.minimum.accumulate(heights), times)


def counted(circuits, chances, shots, seed, **more):
    """Data for (preparations, bases, delays, echoes); with no seed, without shot noise."""
    chances = chances / chances.sum(axis=1, keepdims=True)
    counts = (
        chances * shots if seed is None else np.random.default_rng(seed).multinomial(shots, chances)
    )
    keys = [f"{j:0{len(circuits[0][0])}b}" for j in range(counts.shape[1])]
    rows = [dict(zip(keys, row, strict=True)) for row in counts]
    return ShadowData.from_counts(*circuits[:3], rows, echoes=np.array(circuits[3]), **more)
