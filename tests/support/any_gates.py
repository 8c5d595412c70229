"""Chains of qubits with any native gates and time grid, and their coherent errors by state vectors.

Only ``Chain.model`` touches the package. Operations start as soon as they can, gates act at their
centres, and detunings and zz act at all times.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import lcm

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import BoxOp, IfElseOp
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target
from scipy.linalg import expm

GATES = get_standard_gate_name_mapping()
COMMON = {"rz": 0, "sx": 32, "x": 32, "id": 32, "measure": 1280, "reset": 1344}
# The nanoseconds of further gates, the sample time, and the alignments of pulses and measurements.
KINDS = {
    "cz": ({"cz": 72}, 4, 1, 1),
    "ecr": ({"ecr": 528}, 0.25, 16, 16),
    "cx": ({"cx": 302}, 0.5, 8, 32),  # its gate is off the grid
    "fractional": ({"cz": 72, "rzz": 72, "rx": 32}, 4, 1, 1),
    "iswap": ({"iswap": 40}, None, 1, 1),
}


@dataclass
class Chain:
    """Frequencies are in Hz. ``turns`` has the angles of rotations after each (gate, qubits)."""

    n: int = 3
    kind: str = "cz"
    detuning: dict = field(default_factory=dict)
    zz: dict = field(default_factory=dict)
    splitting: dict = field(default_factory=dict)
    turns: dict = field(default_factory=dict)
    pulse_error: float = 0.0
    t1: float = np.inf

    def but(self, **changes):
        return replace(self, **changes)

    def noisy(self, zz=20e3, seed=0):
        """With all the coherent errors, no two alike."""
        rng, qubits = np.random.default_rng(seed), range(self.n)
        edges, turns = [(q, q + 1) for q in qubits[:-1]], {}
        for q in qubits:
            over = rng.uniform(0.012, 0.022)
            turns |= {("x", (q,)): {"X": over}, ("sx", (q,)): {"X": over / 2}}
        for edge in edges:
            angles = dict(zip(["ZZ", "ZI", "IZ", "XZ"], rng.normal(0, 0.008, 4), strict=True))
            turns[next(iter(KINDS[self.kind][0])), edge] = angles
        return self.but(
            detuning=dict(enumerate(rng.normal(0, 8e3, self.n))),
            zz={edge: zz * rng.uniform(0.7, 1.3) for edge in edges},
            turns=turns,
            pulse_error=3e-4,
        )

    @cached_property
    def target(self):
        own, dt, pulse, acquire = KINDS[self.kind]
        target = Target(
            num_qubits=self.n,
            dt=dt and dt * 1e-9,
            granularity=pulse,
            pulse_alignment=pulse,
            acquire_alignment=acquire,
            qubit_properties=[QubitProperties() for _ in range(self.n)],
        )
        singles, pairs = [(q,) for q in range(self.n)], [(q, q + 1) for q in range(self.n - 1)]
        if self.kind not in ("ecr", "cx"):
            pairs += [pair[::-1] for pair in pairs]
        for name, ns in (COMMON | own).items():
            places = singles if GATES[name].num_qubits == 1 else pairs
            target.add_instruction(
                GATES[name], {p: InstructionProperties(ns * 1e-9) for p in places}
            )
        target.add_instruction(GATES["delay"], dict.fromkeys(singles))
        target.add_instruction(BoxOp, name="box")
        target.add_instruction(IfElseOp, name="if_else")
        return target

    def transpiled(self, circuit):
        layout = list(range(circuit.num_qubits))
        options = {"optimization_level": 1, "seed_transpiler": 1, "scheduling_method": None}
        return transpile(circuit, target=self.target, initial_layout=layout, **options)

    def _hamiltonian(self, shifts):
        def excited(q):
            return SparsePauliOp.from_sparse_list([("I", [q], 0.5), ("Z", [q], -0.5)], self.n)

        terms = [(self.detuning.get(q, 0) + shifts[q]) * excited(q) for q in range(self.n)]
        terms += [hertz * (excited(a) @ excited(b)) for (a, b), hertz in self.zz.items()]
        return (2 * np.pi * sum(terms)).simplify()

    def model(self):
        """The true model, without uncertainties."""
        from qiskit_lindblad import DeviceModel, Lindbladian, SlowNoise
        from qiskit_lindblad._core.layers.gate_noise import GateNoise

        gates = {}
        for name, qubits in {*self.turns, *(("x", (q,)) for q in range(self.n))}:
            turns = self.turns.get((name, qubits), {"I": 0})
            h = SparsePauliOp([label[::-1] for label in turns], np.array([*turns.values()]) / 2)
            size = np.sqrt(self.pulse_error / 3) * (name == "x")
            flips = [SparsePauliOp(p * len(qubits), size) for p in "XYZ"]
            gates[name, qubits] = GateNoise(name, qubits, 0.0, Lindbladian(h, flips))
        decay = [[("X", [q], 0.5), ("Y", [q], 0.5j)] for q in range(self.n)]
        jumps = [SparsePauliOp.from_sparse_list(x, self.n) * self.t1**-0.5 for x in decay]
        idle = Lindbladian(self._hamiltonian(np.zeros(self.n)), jumps)
        slow = SlowNoise(splitting=[self.splitting.get(q, 0) for q in range(self.n)])
        return DeviceModel(idle, slow, gates, np.zeros(self.n), np.zeros((self.n, 2)), self.target)

    def seconds(self, step, qubits):
        if step.name == "delay":
            unit = {"dt": self.target.dt, "s": 1, "us": 1e-6, "ns": 1e-9}[step.operation.unit]
            return step.params[0] * unit
        return (
            self.target[step.name][qubits].duration
            if step.name in COMMON | KINDS[self.kind][0]
            else 0
        )

    def schedule(self, circuit, places=None, free=None):
        """(start, seconds, instruction, qubits) in the circuit's order, with boxes opened."""
        places, free, found = places or range(self.n), free or [0.0] * self.n, []
        for step in circuit.data:
            qubits = tuple(places[circuit.find_bit(q).index] for q in step.qubits)
            start, length = max(free[q] for q in qubits), self.seconds(step, qubits)
            found.append((start, length, step, qubits))
            for q in qubits:
                free[q] = start + length
            if step.name == "box":
                found += self.schedule(step.operation.body, qubits, free)
                stated = (step.operation.duration or 0) * (self.target.dt or 0)
                for q in qubits:
                    free[q] = max(start + stated, *(free[other] for other in qubits))
        return found

    def state(self, circuit, shifts=None):
        """The state when the circuit ends or a measurement begins, with extra detunings."""
        steps = self.schedule(circuit)
        reads = [start for start, _, step, _ in steps if step.name == "measure"]
        end = min(reads) if reads else max(start + length for start, length, *_ in steps)
        h = self._hamiltonian(np.zeros(self.n) if shifts is None else shifts)
        energy, now = h.to_matrix(sparse=True).diagonal(), 0.0
        state = Statevector.from_int(0, 2**self.n)
        for start, length, step, qubits in sorted(steps, key=lambda x: round(x[0] + x[1] / 2, 15)):
            if step.name not in ("delay", "barrier", "measure", "box"):
                state = Statevector(state.data * np.exp(-1j * energy * (start + length / 2 - now)))
                state, now = state.evolve(step.operation.to_matrix(), qubits), start + length / 2
                way = qubits if (step.name, qubits) in self.turns else qubits[::-1]
                state = (
                    state.evolve(self._errors[step.name, way], way)
                    if (step.name, way) in self.turns
                    else state
                )
        return state.data * np.exp(-1j * energy * (end - now))

    @cached_property
    def _errors(self):
        sums = {
            k: SparsePauliOp([p[::-1] for p in t], [*t.values()]) for k, t in self.turns.items()
        }
        return {key: expm(-0.5j * h.to_matrix()) for key, h in sums.items()}

    def infidelity(self, circuit, original, shifts=None):
        """That of the coherent errors alone."""
        wanted = Statevector(unitary_part(original)).data
        return 1 - abs(wanted.conj() @ self.state(circuit, shifts)) ** 2

    def check(self, circuit):
        """Assert that a circuit is in the target's gates, on its grid, and without gaps."""
        target, free = self.target, [0.0] * self.n
        grid = lcm(target.pulse_alignment, target.acquire_alignment) * (target.dt or 1e-12)
        steps = self.schedule(circuit)
        for (start, length, step, qubits), stated in zip(
            steps, circuit.op_start_times, strict=True
        ):
            assert step.name == "barrier" or target.instruction_supported(step.name, qubits)
            assert np.allclose(
                [stated * (target.dt or 1), *(free[q] for q in qubits)], start, 0, 1e-13
            )
            assert step.name == "delay" or abs(start / grid - round(start / grid)) < 1e-3
            for q in qubits:
                free[q] = start + length
        assert np.ptp(free) < 1e-13


def unitary_part(circuit):
    gates = QuantumCircuit(circuit.qubits, global_phase=circuit.global_phase)
    for step in circuit.data:
        if step.name == "box":
            gates.compose(unitary_part(step.operation.body), step.qubits, inplace=True)
        elif step.name not in ("measure", "barrier", "delay"):
            gates.append(step)
    return gates


def operator(circuit):
    return Operator(unitary_part(circuit))


def random_circuit(chain, seed, size=40):
    """Any of a chain's gates in any order, with barriers and waits, short and long."""
    rng, target, circuit = np.random.default_rng(seed), chain.target, QuantumCircuit(chain.n)
    names = ["rz", "sx", "sx", "x", "id", "delay", "barrier", *2 * list(KINDS[chain.kind][0])]
    for name in rng.choice(names, size):
        places = [*target[name]] if name in target else [tuple(range(chain.n)), (0,), (1, 2)]
        qubits = places[rng.integers(len(places))]
        if name == "delay":
            circuit.delay(int(rng.choice([37, 400, 9000])), qubits, "ns")
        else:
            angles = [rng.uniform(0, np.pi / 2)] * (name in ("rz", "rx", "rzz"))
            getattr(circuit, name)(*angles, *qubits)
    return circuit
