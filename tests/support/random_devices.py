"""Seeded random devices, each as a ``DeviceModel`` and as a ``LindbladSimulator``.

The two are built from the same numbers, and share nothing else. To add an effect, give it an entry
in ``EFFECTS`` and plant it on both sides.
"""

from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import SXGate, XGate
from qiskit.quantum_info import Pauli, SparsePauliOp
from scipy.linalg import expm, logm
from timed_device import DT, TICKS, Flaw, TimedDevice, conditional_phase, depolarizing

from qiskit_lindblad import DeviceModel, GateError, Lindbladian, LindbladSimulator, SlowNoise
from qiskit_lindblad._core.layers.gate_noise import GateNoise, Measured

QUBITS, EDGES = range(3), [(0, 1), (1, 2)]
EFFECTS = {
    "relaxation": None,
    "heating": "heating",
    "detuning": "detunings",
    "zz": "zz and other couplings",
    "exchange": "zz and other couplings",
    "correlated_dephasing": "zz and other couplings",
    "slow_noise": "slow noise",
    "preparation": "preparation errors",
    "readout": None,
    "gate_phases": None,
    "depolarizing": None,
    "crosstalk": "crosstalk",
    "leakage": "leakage",
    "turning_swap": "turning swap",
}
"""Each effect, with the words in which Aer's ``NoiseModel`` must say that it cannot hold it."""

STAND_INS = {"leakage": "meet leakage", "turning_swap": "axis of a turning swap"}
"""Those that no two-level model holds, with the words of the twin's warning."""


class RandomDevice:
    """Three qubits in a row. Effects are large, and no two qubits or gates are alike."""

    def __init__(self, seed, effects, scheduling="asap"):
        self.effects, self.scheduling, rng = set(effects), scheduling, np.random.default_rng(seed)

        def size(effect, scale, count, signed=False):
            values = scale * rng.uniform(0.5, 1.5, count) * rng.choice([1, 1 - 2 * signed], count)
            return values * (effect in effects)

        self.decay, self.dephasing = size("relaxation", 1e4, 3), size("relaxation", 3e3, 3)
        self.heating, self.detuning = size("heating", 1e4, 3), size("detuning", 3e4, 3, True)
        self.zz, self.exchange = size("zz", 5e4, 2, True), size("exchange", 1.5e4, 2, True)
        self.shared = size("correlated_dephasing", 8e3, 2)
        self.slow = SlowNoise(
            size("slow_noise", 6e3, 3) * [1, 0, 0], size("slow_noise", 2e4, 3) * [0, 1, 0]
        )
        self.prep, self.readout = size("preparation", 0.04, 3), size("readout", 0.04, (3, 2))
        self.phases, self.over = size("gate_phases", 0.06, 2, True), size("gate_phases", 0.05, 3)
        self.flips, self.leakage = size("depolarizing", 0.01, 5), size("leakage", 0.01, 2)
        self.crosstalk, self.swap = size("crosstalk", 0.1, 2, True), size("turning_swap", 0.1, 2)
        self.target = TimedDevice([1] * 3, [1] * 3, EDGES).target

    @cached_property
    def idle(self):
        def op(*terms):
            return SparsePauliOp.from_sparse_list(terms, 3)

        def excited(q):
            return op(("I", [q], 0.5), ("Z", [q], -0.5))

        h, jumps = op(), []
        for q in QUBITS:
            lower = op(("X", [q], 0.5), ("Y", [q], 0.5j))
            h += 2 * np.pi * self.detuning[q] * excited(q)
            jumps += [lower * self.decay[q] ** 0.5, lower.adjoint() * self.heating[q] ** 0.5]
            jumps.append(op(("Z", [q], self.dephasing[q] ** 0.5)))
        for j, (a, b) in enumerate(EDGES):
            h += 2 * np.pi * self.zz[j] * (excited(a) @ excited(b))
            h += op(("XX", [a, b], self.exchange[j]), ("YY", [a, b], self.exchange[j]))
            jumps.append(op(("Z", [a], 1), ("Z", [b], 0.6)) * self.shared[j] ** 0.5)
        return Lindbladian(h.simplify(), jumps)

    def _pulse(self, gate, q, over):
        """The turns after a pulse at its centre that make it a square one, among qubits in |0>."""
        field = -np.pi * self.detuning[q] * TICKS[gate.name] * DT * Pauli("Z").to_matrix()
        drive = (np.pi / 2 if gate.name == "x" else np.pi / 4) * Pauli("X").to_matrix()
        half = expm(0.5j * field)
        turn = 2j * logm(half @ expm(-1j * (drive + field)) @ half @ expm(1j * drive))
        turns = {p: np.trace(turn @ Pauli(p).to_matrix()).real / 2 for p in "XYZ"}
        return turns | {"X": turns["X"] + over}

    @cached_property
    def model(self):
        def noise(name, qubits, turns, chance, **more):
            size, rate = len(qubits), -np.log1p(-chance)
            error = Flaw(turns, depolarizing(rate, size)).operators(list(range(size)), size)
            return GateNoise(name, qubits, TICKS[name] * DT, Lindbladian(*error), **more)

        gates = [
            noise(gate.name, (q,), self._pulse(gate, q, share * self.over[q]), self.flips[q])
            for gate, share in ((XGate(), 1), (SXGate(), 0.5))
            for q in QUBITS
        ]
        for j, edge in enumerate(EDGES):
            more = {
                "leakage": Measured(self.leakage[j]),
                "turning_swap": Measured(self.swap[j]),
                "crosstalk": {EDGES[1 - j]: Measured(self.crosstalk[j])},
            }
            turns = conditional_phase(self.phases[j])
            gates.append(noise("cz", edge, turns, self.flips[3 + j], **more))
        listed = {(gate.name, gate.qubits): gate for gate in gates}
        parts = self.idle, self.slow, listed, self.prep, self.readout, self.target
        return DeviceModel(*parts, scheduling=self.scheduling, pulse_width=Measured(1.0))

    @cached_property
    def simulator(self):
        errors = [
            GateError(name, (q,), rotation_error=share * self.over[q], depolarizing=self.flips[q])
            for name, share in (("x", 1), ("sx", 0.5))
            for q in QUBITS
        ]
        errors += [
            GateError(
                "cz",
                edge,
                conditional_phase=self.phases[j],
                depolarizing=self.flips[3 + j],
                leakage=self.leakage[j],
                swap_angle=self.swap[j],
                swap_frequency=6.7e7 + 3.1e7 * j,
                crosstalk={EDGES[1 - j]: self.crosstalk[j]} if self.crosstalk[j] else {},
            )
            for j, edge in enumerate(EDGES)
        ]
        parts = self.idle, self.readout, self.prep, 1, self.target
        return LindbladSimulator(*parts, slow_noise=self.slow, gate_times=True, gate_errors=errors)


def random_circuit(seed, kind="together"):
    """Gates, waits, barriers and boxes, and then bit q is read from qubit q.

    The kinds: all are read ``together``; one is read ``early``; one is measured or reset in
    ``mid_circuit`` too; one is an unused ``spectator``, and its bit stays 0.
    """
    rng, circuit = np.random.default_rng([seed, 1]), QuantumCircuit(3, 4)

    def turn(qubits):
        for q in qubits:
            circuit.rz(rng.uniform(-3, 3), q)
            circuit.sx(q)

    def work(qubits, rounds):
        for _ in range(rounds):
            turn(qubits)
            pair = rng.permutation(rng.choice([e for e in EDGES if set(e) <= set(qubits)])).tolist()
            circuit.cz(*pair)
            circuit.delay(int(rng.integers(100, 700)), int(rng.choice(qubits)))
            if rng.random() < 0.5:
                circuit.barrier(pair)
            with circuit.box():
                circuit.x(pair[0])
                circuit.cz(*pair)

    qubits = [0, 1] if kind == "spectator" else [0, 1, 2]
    work(qubits, 2)
    if kind == "early":
        turn([qubits.pop()])
        circuit.measure(2, 2)
        circuit.delay(2000, qubits)
    elif kind == "mid_circuit":
        circuit.barrier()
        circuit.measure(1, 3)
        circuit.reset(0)
        circuit.barrier()
    work(qubits, 2)
    turn(qubits)
    circuit.barrier(qubits)
    circuit.measure(qubits, qubits)
    return circuit
