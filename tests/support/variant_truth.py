"""Transmons that play a layer's real circuits, all rows of a group at once, from Kraus operators.

Between two barriers the gates act at the middle, and the idle generator all the time.
"""

from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties, Target
from scipy.linalg import expm

from qiskit_lindblad import ShadowData
from qiskit_lindblad._core.circuits import Circuits
from qiskit_lindblad._core.layers.from_circuit import plain_layer
from qiskit_lindblad._design.layer_runs import layer_groups
from qiskit_lindblad._frontend.building.generator_protocol import layer_depths
from qiskit_lindblad._frontend.building.layer_schedule import (
    append_middle,
    middle_angles,
    scheduled_layer,
)

GATES = get_standard_gate_name_mapping()
PULSE, PAIR = 36e-9, 80e-9
KETS = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j], [2**0.5, 0], [0, 2**0.5]]) / 2**0.5


@dataclass
class Fault:
    """What follows a gate. ``h`` has the Hamiltonian by label, whose first letter is qubit 0's."""

    h: dict = field(default_factory=dict)
    depolarizing: float = 0.0
    leak: float = 0.0  # of the state with every qubit excited; the last qubit goes up
    turn: float = 0.0  # rad/s: the error's axis follows the first qubit's lab frame


@dataclass(eq=False)
class Transmons:
    """``faults`` is by (name, qubits); ``zz`` and ``detuning`` are in Hz."""

    n: int
    faults: dict
    t1: tuple = (140e-6, 90e-6, 200e-6, 120e-6)
    t2: tuple = (110e-6, 120e-6, 150e-6, 100e-6)
    detuning: tuple = (4e3, -7e3, 2e3, -3e3)
    zz: dict = field(default_factory=dict)
    splitting: tuple = (0, 0, 0, 0)
    published: float = 4e-3

    def __post_init__(self):
        self.levels = 3 if any(f.leak for f in self.faults.values()) else 2
        self.level = np.array(list(product(range(self.levels), repeat=self.n)))[:, ::-1].T
        self.charge = (self.level[:, :, None] - self.level[:, None]).reshape(self.n, -1)
        self.wait, self.gate = cache(self.wait), cache(self.gate)

    @property
    def target(self):
        times = [QubitProperties(*x) for x in zip(self.t1[: self.n], self.t2, strict=False)]
        target, singles = Target(dt=4e-9, qubit_properties=times), [(q,) for q in range(self.n)]
        for gate, seconds in (("sx", PULSE), ("x", PULSE), ("rz", 0)):
            listed = InstructionProperties(seconds, self.published / 2 * bool(seconds))
            target.add_instruction(GATES[gate], dict.fromkeys(singles, listed))
        for other in (Measure(), Delay(Parameter("t"))):
            target.add_instruction(other, dict.fromkeys(singles))
        for name in {name for name, qubits in self.faults if len(qubits) == 2}:
            pairs = [qubits for gate, qubits in self.faults if gate == name]
            listed = InstructionProperties(PAIR, self.published)
            target.add_instruction(GATES[name], dict.fromkeys(pairs, listed))
        return target

    def on(self, matrix, qubits, otherwise=1):
        """A matrix on the two levels of some qubits, the first as the lowest bit."""
        own, rest = self.level[list(qubits)], np.delete(self.level, list(qubits), axis=0)
        inside, index = (own < 2).all(axis=0), 2 ** np.arange(len(qubits)) @ own.clip(max=1)
        same = (rest[:, :, None] == rest[:, None]).all(axis=0) * np.outer(inside, inside)
        return matrix[np.ix_(index, index)] * same + otherwise * np.diag(~inside)

    def ladder(self, q):
        lower = np.diag(np.sqrt(np.arange(1, self.levels)), 1)
        return reduce(
            np.kron, [lower if j == q else np.eye(self.levels) for j in range(self.n)][::-1]
        )

    def wait(self, seconds):
        hertz = np.dot(self.detuning[: self.n], self.level)
        hertz = hertz + sum(f * self.level[a] * self.level[b] for (a, b), f in self.zz.items())
        one, generator = np.eye(len(hertz)), np.diag(-2j * np.pi * (hertz[:, None] - hertz).ravel())
        for q, t1, t2 in zip(range(self.n), self.t1, self.t2, strict=False):
            for jump in (
                self.ladder(q) / t1**0.5,
                np.diag(self.level[q]) * (2 / t2 - 1 / t1) ** 0.5,
            ):
                loss = jump.T @ jump
                generator += np.kron(jump, jump) - (np.kron(loss, one) + np.kron(one, loss)) / 2
        return expm(generator * seconds)

    def gate(self, name, qubits, params=()):
        """The ideal gate and its fault, as superoperators on row-stacked density matrices."""
        fault, size = self.faults.get((name, qubits), Fault()), len(qubits)
        terms = [(label[::-1], value) for label, value in fault.h.items()]
        turn = expm(-1j * SparsePauliOp.from_list([("I" * size, 0), *terms]).to_matrix())
        weights = [1 - fault.depolarizing * (1 - 0.25**size), *[fault.depolarizing / 4**size] * 15]
        steps = [
            [self.on(turn, qubits)],
            [
                weight**0.5 * self.on(SparsePauliOp("".join(label)).to_matrix(), qubits)
                for weight, label in zip(weights, product("IXYZ", repeat=size), strict=False)
            ],
        ]
        if fault.leak:
            excited = (self.level[list(qubits)] == 1).all(axis=0)
            move = reduce(np.matmul, map(self.ladder, qubits[:-1]), self.ladder(qubits[-1]).T)
            steps.append(
                [
                    move * excited * (fault.leak / 2) ** 0.5,
                    np.diag((1 - fault.leak * excited) ** 0.5),
                ]
            )
        ideal = self.on(GATES[name].base_class(*params).to_matrix(), qubits)
        maps = [sum(np.kron(k, k.conj()) for k in step) for step in steps[::-1]]
        return np.kron(ideal, ideal.conj()), reduce(np.matmul, maps)

    def infidelity(self, name, qubits, params=()):
        """The average infidelity of a gate, with its idling and the other qubits in |0⟩."""
        (ideal, fault), half = self.gate(name, qubits, params), self.wait(self.length(qubits) / 2)
        rest = np.delete(self.level, list(qubits), axis=0)
        inside = np.flatnonzero((self.level < 2).all(axis=0) & (rest == 0).all(axis=0))
        index, d = (inside[:, None] * self.level.shape[1] + inside).ravel(), len(inside)
        channel = (half @ fault @ ideal @ half @ ideal.conj().T)[np.ix_(index, index)].real
        kept = np.eye(d).ravel() @ channel @ np.eye(d).ravel() / d
        return 1 - (np.trace(channel) / d + kept) / (d + 1)

    @staticmethod
    def length(qubits):
        return PULSE if len(qubits) == 1 else PAIR

    def _segments(self, group):
        circuit, qubits = QuantumCircuit(self.n), range(self.n)
        append_middle(circuit, group, {q: q for q in qubits}, qubits, self.target)
        angles = dict(zip(circuit.parameters, middle_angles(group, slice(None)).T, strict=True))
        segments = [[]]
        for item in circuit.data:
            if item.name == "barrier":
                segments.append([])
            elif item.name != "delay":
                sites = tuple(circuit.find_bit(q).index for q in item.qubits)
                segments[-1].append((item.name, sites, [angles.get(p, p) for p in item.params]))
        return segments

    def _evolved(self, states, segments, offsets):
        now, frames = 0.0, np.zeros((len(states), self.n))
        for segment in segments:
            half = max((self.length(q) for name, q, _ in segment if name != "rz"), default=0) / 2
            wait = self.wait(half).T * np.exp(-2j * np.pi * half * offsets @ self.charge)
            states, now = states @ wait, now + half
            for name, qubits, params in segment:
                if name == "rz":
                    frames[:, qubits[0]] += params[0]
                    charges = np.arange(1 - self.levels, self.levels)
                    phases = np.exp(1j * np.multiply.outer(params[0], charges))
                    states = states * phases[..., self.charge[qubits[0]] + self.levels - 1]
                    continue
                ideal, fault = self.gate(name, qubits, tuple(params))
                lab = 1
                if rate := self.faults.get((name, qubits), Fault()).turn:
                    lab = np.exp(1j * (frames @ self.charge + rate * now * self.charge[qubits[0]]))
                states = (states @ ideal.T / lab) @ fault.T * lab
            states, now = states @ wait, now + half
        return states

    def chances(self, group):
        """(circuits, outcomes), with readout errors of 1% and 3%. The third level reads as 1."""
        kets, last = np.pad(KETS, ((0, 0), (0, self.levels - 2))), np.eye(self.levels)[2:]
        first = np.array([reduce(np.kron, kets[row[::-1]]) for row in group.preps])
        states = (first[:, :, None] * first[:, None].conj()).reshape(len(first), -1)
        lines, segments = (
            product(*({f, -f} for f in self.splitting[: self.n])),
            self._segments(group),
        )
        states = np.mean([self._evolved(states, segments, np.array(x)) for x in lines], axis=0)
        axes = np.array([np.vstack([kets[2 * b : 2 * b + 2], last]) for b in range(3)]).conj()
        turns = np.array([reduce(np.kron, axes[row[::-1]]) for row in group.bases])
        found = np.einsum("cij,cjk,cik->ci", turns, states.reshape(turns.shape), turns.conj()).real
        read = np.array([[0.99, 0.03, 0.03], [0.01, 0.97, 0.97]])[:, : self.levels]
        return found @ reduce(np.kron, [read] * self.n).T

    def groups(self, layer, settings=60, seed=0, count=8):
        """The default run of a circuit."""
        target, qubits = self.target, tuple(range(self.n))
        record = scheduled_layer(plain_layer(layer, qubits), target, 3)
        depths = layer_depths(record, target, count=count)
        return layer_groups(record, qubits, depths, settings, seed, target)

    def data(self, groups, shots=1000, seed=0):
        return counted(groups, np.concatenate(list(map(self.chances, groups))), shots, seed)


def counted(groups, chances, shots, seed):
    """Data from the chances of each circuit of some groups."""
    counts = np.random.default_rng(seed).multinomial(shots, chances / chances.sum(1, keepdims=True))
    circuits = Circuits.of(
        np.concatenate([s.preps for s in groups]),
        np.concatenate([s.bases for s in groups]),
        np.array([s.delay for s in groups for _ in s.preps]),
        layers=[s.layer for s in groups for _ in s.preps],
        variants=[label for s in groups for label in s.variants or [""] * len(s.preps)],
    )
    circuit, outcome = np.indices(counts.shape).reshape(2, -1)
    return ShadowData(circuits, circuit, outcome.astype(np.uint8)[:, None], counts.ravel() * 1.0)
