"""Exact counts of transmons with slow noise, imperfect pulses and readout crosstalk.

Built on QuTiP's Liouvillian and on plain matrices; nothing here uses the package's mathematics.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import expm
from truth import System, dephasing, lowering, op

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def turn(angle, axis):
    return expm(-0.5j * angle * np.tensordot(axis, PAULI, 1) / np.linalg.norm(axis))


def rz(angle):
    return turn(angle, [0, 0, 1])


def two_sx(error, tilt):
    """Preparations and measurements from two sx pulses each, as on IBM's devices."""
    sx, half = turn(np.pi / 2 + error, [1, 0, tilt]), np.pi / 2
    prepare = {"+": (1, 0), "-": (1, 2), "r": (1, 1), "l": (1, -1), "0": (2, 0), "1": (0, 0)}
    measure = {"X": (0, 1), "Y": (1, -1), "Z": (0, 2)}
    return (
        {k: rz(b * half) @ sx @ rz(a * half) @ sx for k, (a, b) in prepare.items()},
        {k: sx @ rz(d * half) @ sx @ rz(c * half) for k, (c, d) in measure.items()},
    )


def single_pulses(error, tilt):
    """One pulse about X or Y for each, and none for |0⟩ or for Z."""

    def pulse(quarters, x, y):
        return turn(quarters * (np.pi / 2 + error), [x, y, tilt])

    prepare = {"+": (1, 0, 1), "-": (1, 0, -1), "r": (1, -1, 0), "l": (1, 1, 0), "1": (2, 1, 0)}
    return (
        {k: pulse(*v) for k, v in prepare.items()} | {"0": np.eye(2)},
        {"X": pulse(1, 0, -1), "Y": pulse(1, 1, 0), "Z": np.eye(2)},
    )


def chain(t1, t2, detuning, zz):
    """Transmons in a row, from times in seconds and frequencies in Hz."""
    n = len(t1)
    terms = [("Z", [q], -np.pi * f) for q, f in enumerate(detuning)]
    for q, f in enumerate(zz):
        terms += [("ZZ", [q, q + 1], np.pi / 2 * f)]
        terms += [("Z", [p], -np.pi / 2 * f) for p in (q, q + 1)]
    jumps = [lowering(n, q, 1 / t1[q]) for q in range(n)]
    jumps += [dephasing(n, [q], (1 / t2[q] - 0.5 / t1[q]) / 2) for q in range(n)]
    return System(op(n, *terms), jumps)


@dataclass
class Real:
    """A system that commutes with Z rotations, with one entry for each qubit in the lists.

    ``crosstalk[source, victim]`` adds to the victim's P(1|0) while the source is in |1⟩.
    """

    system: System
    width: list = None
    splitting: list = None
    over_rotation: list = None
    tilt: list = None
    phase: list = None
    prep_error: list = None
    readout: tuple = (0.01, 0.025)
    crosstalk: dict = field(default_factory=dict)
    pulses: object = two_sx

    def __post_init__(self):
        for name in ("width", "splitting", "over_rotation", "tilt", "phase", "prep_error"):
            setattr(self, name, np.zeros(self.system.n) + (getattr(self, name) or 0))

    def _confusion(self):
        n = self.system.n
        matrix = np.ones((2**n, 2**n))
        for read, true, q in product(range(2**n), range(2**n), range(n)):
            up = sum(x for (s, v), x in self.crosstalk.items() if v == q and true >> s & 1)
            flip = self.readout[1] if true >> q & 1 else self.readout[0] + up
            matrix[read, true] *= flip if (read ^ true) >> q & 1 else 1 - flip
        return matrix

    def _slow(self, t):
        """What slow noise leaves of each element of the density matrix."""
        kept = np.exp(-((2 * np.pi * self.width * t) ** 2) / 2) * np.cos(
            2 * np.pi * self.splitting * t
        )
        return reduce(np.kron, [[[1, f], [f, 1]] for f in kept[::-1]], np.eye(1))

    def probabilities(self, preps, bases, delays):
        n, generator = self.system.n, self.system.liouvillian()
        gates = [self.pulses(e, t) for e, t in zip(self.over_rotation, self.tilt, strict=True)]
        single = {}
        for q, letter in product(range(n), "01+-rl"):
            u, p = rz(self.phase[q]) @ gates[q][0][letter], self.prep_error[q]
            single[q, letter] = u @ np.diag([1 - p, p]) @ u.conj().T

        def each(label, table):
            return reduce(np.kron, [table(n - 1 - j, x) for j, x in enumerate(label)])

        starts = {p: each(p, lambda q, x: single[q, x]).ravel("F") for p in set(preps)}
        turns = {b: each(b, lambda q, x: gates[q][1][x.replace("I", "Z")]) for b in set(bases)}
        channels = {t: self._slow(t).reshape(-1, 1) * expm(generator * t) for t in set(delays)}
        rows = [
            ((turns[b] @ (channels[t] @ starts[p]).reshape(2**n, -1, order="F")) * turns[b].conj())
            for p, b, t in zip(preps, bases, delays, strict=True)
        ]
        return np.sum(rows, axis=2).real.clip(min=0) @ self._confusion().T


def everything(zz, seed=0, pulses=two_sx):
    """Three unlike transmons with every effect, at sizes drawn about those seen on IBM's."""
    rng = np.random.default_rng([seed, 9])

    def about(median, spread, count=3):
        return (median * np.exp(rng.normal(0, spread, count))).tolist()

    t1 = np.array(about(220e-6, 0.3))
    detuning = about(8e3, 0.9) * rng.choice([-1, 1], 3)
    return Real(
        chain(t1, t1 * rng.uniform(0.4, 1.3, 3), detuning, about(zz, 0.3, 2)),
        width=about(900, 0.5),
        splitting=about(3e3, 0.7),
        over_rotation=rng.normal(0, 0.02, 3).tolist(),
        tilt=rng.normal(0, 0.02, 3).tolist(),
        phase=rng.normal(0, 0.03, 3).tolist(),
        prep_error=about(0.01, 0.6),
        crosstalk=dict(zip([(0, 1), (1, 0), (1, 2), (2, 1)], about(0.004, 0.5, 4), strict=True)),
        pulses=pulses,
    )


def scores(fit, real):
    """By name, how far each row lies from the truth, in its errors."""
    model, found = real.system.model, {}
    true = {"T1": model.t1, "T2": model.t2, "zz": model.zz, "detuning": model.detuning}
    true |= {"quasi_static": real.width.__getitem__, "parity_splitting": real.splitting.__getitem__}
    for name, qubits, value, error, *_ in fit.summary().itertuples(index=False):
        if name in true and (name != "zz" or model.zz(qubits)):
            found.setdefault(name, []).append((value - true[name](*qubits)) / error)
    noise, rms = fit.slow_noise, np.hypot(real.width, real.splitting)
    found["rms"] = [(noise.rms(q) - x) / noise.stderr.rms(q) for q, x in enumerate(rms)]
    return found
