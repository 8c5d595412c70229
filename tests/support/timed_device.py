"""A few qubits that run timed circuits, by QuTiP's Liouvillians on the whole density matrix.

Only ``model()`` touches the package. Operations start as soon as they can, gates act at their
centres, and the idle generator acts at all times.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
import qutip
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import BoxOp, Delay, Measure, Parameter, Reset
from qiskit.circuit.library import CZGate, QFTGate, RZGate, SXGate, XGate
from qiskit.providers import QubitProperties
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target
from scipy.linalg import expm

DT = 4e-9
TICKS = {"rz": 0, "sx": 8, "x": 8, "cz": 18, "measure": 400, "reset": 420, "barrier": 0}
_HERMITE = np.polynomial.hermite_e.hermegauss(5)


@dataclass
class Flaw:
    """What follows a gate, by sparse labels on its own qubits.

    ``turns`` has the angle θ of exp(−iθP/2), and ``flips`` the rate of each Pauli jump.
    """

    turns: dict = field(default_factory=dict)
    flips: dict = field(default_factory=dict)

    def operators(self, qubits, n):
        def on(label, value):
            return SparsePauliOp.from_sparse_list([(label, qubits, value)], n)

        h = sum((on(p, angle / 2) for p, angle in self.turns.items()), on("I" * len(qubits), 0))
        return h, [on(p, np.sqrt(rate)) for p, rate in self.flips.items()]


def depolarizing(chance, size):
    labels = ["".join(p) for p in product("IXYZ", repeat=size)]
    return dict.fromkeys(labels[1:], chance / len(labels))


def conditional_phase(angle):
    """The turns that give |11> this phase."""
    return {"ZZ": -angle / 2, "ZI": angle / 2, "IZ": angle / 2}


@dataclass
class TimedDevice:
    """Frequencies are in Hz and by qubit or pair; a detuning is with the neighbours in |0>."""

    t1: list
    t2: list
    edges: list
    detuning: dict = field(default_factory=dict)
    zz: dict = field(default_factory=dict)
    splitting: dict = field(default_factory=dict)
    width: dict = field(default_factory=dict)
    flaws: dict = field(default_factory=dict)  # (name, qubits): Flaw
    fields: list = field(default_factory=list)  # further (label, qubits, rad/s) of H
    prep_error: float = 0.0
    readout: tuple = (0.01, 0.02)

    @property
    def n(self):
        return len(self.t1)

    def but(self, **changes):
        return replace(self, **changes)

    def incoherent(self):
        """The same device with only the noise that no pulse or phase can undo."""
        flaws = {key: Flaw(flips=flaw.flips) for key, flaw in self.flaws.items()}
        return self.but(detuning={}, zz={}, splitting={}, width={}, fields=[], flaws=flaws)

    def _op(self, *terms):
        return SparsePauliOp.from_sparse_list(list(terms), self.n)

    def _excited(self, q):
        return self._op(("I", [q], 0.5), ("Z", [q], -0.5))

    def idle(self):
        h = self._op(*self.fields)
        for q, hertz in self.detuning.items():
            h += 2 * np.pi * hertz * self._excited(q)
        for (a, b), hertz in self.zz.items():
            h += 2 * np.pi * hertz * (self._excited(a) @ self._excited(b))
        jumps = []
        for q, (t1, t2) in enumerate(zip(self.t1, self.t2, strict=True)):
            jumps.append(self._op(("X", [q], 0.5), ("Y", [q], 0.5j)) / np.sqrt(t1))
            jumps.append(self._op(("Z", [q], np.sqrt(0.5 / t2 - 0.25 / t1))))
        return h.simplify(), jumps

    @cached_property
    def target(self):
        times = [QubitProperties(t1, t2) for t1, t2 in zip(self.t1, self.t2, strict=True)]
        target = Target(num_qubits=self.n, dt=DT, qubit_properties=times)
        singles = [(q,) for q in range(self.n)]
        pairs = [tuple(edge[::way]) for edge in self.edges for way in (1, -1)]
        for gate, places, error in (
            (RZGate(Parameter("angle")), singles, 0.0),
            (SXGate(), singles, 3e-4),
            (XGate(), singles, 3e-4),
            (CZGate(), pairs, 3e-3),
            (Measure(), singles, float(np.mean(self.readout))),
            (Reset(), singles, None),
        ):
            listed = {p: InstructionProperties(TICKS[gate.name] * DT, error) for p in places}
            target.add_instruction(gate, listed)
        target.add_instruction(Delay(Parameter("time")), dict.fromkeys(singles))
        target.add_instruction(BoxOp, name="box")
        return target

    def transpiled(self, circuit, **options):
        """The circuit in the device's gates, on qubits 0, 1, 2, ... unless told otherwise."""
        usual = {"initial_layout": list(range(circuit.num_qubits)), "optimization_level": 1}
        return transpile(circuit, target=self.target, seed_transpiler=1, **usual | options)

    def noise(self):
        """The fields of the package's record of this device, without uncertainties."""
        from qiskit_lindblad import Lindbladian, SlowNoise
        from qiskit_lindblad._core.layers.gate_noise import GateNoise

        places = [(name, (q,)) for name in ("sx", "x") for q in range(self.n)]
        gates = {}
        for name, qubits in places + [("cz", tuple(edge)) for edge in self.edges]:
            flaw, size = self.flaws.get((name, qubits), Flaw()), len(qubits)
            error = Lindbladian(*flaw.operators(list(range(size)), size))
            gates[name, qubits] = GateNoise(name, qubits, TICKS[name] * DT, error)
        slow = ([x.get(q, 0.0) for q in range(self.n)] for x in (self.width, self.splitting))
        return {
            "idle": Lindbladian(*self.idle()),
            "slow_noise": SlowNoise(*slow),
            "gates": gates,
            "prep_error": np.full(self.n, self.prep_error),
            "readout_error": np.tile(self.readout, (self.n, 1)),
            "target": self.target,
        }

    def model(self):
        """The true model, as a ``DeviceModel``."""
        from qiskit_lindblad._device.model import DeviceModel

        return DeviceModel(**self.noise())

    @cached_property
    def _shots(self):
        """The weight and the Liouvillian for each value of the slow noise."""
        choices = []
        for q in range(self.n):
            s, w = self.splitting.get(q, 0.0), self.width.get(q, 0.0)
            nodes = list(zip(*_HERMITE, strict=True)) if w else [(0.0, 1.0)]
            choices.append([(line + w * x, p) for line in {s, -s} for x, p in nodes])
        still = _liouvillian(*self.idle())
        turns = [_liouvillian(2 * np.pi * self._excited(q), []) for q in range(self.n)]
        picks = np.array(list(product(*choices)))
        weights = picks[:, :, 1].prod(axis=1)
        return weights / weights.sum(), still + np.tensordot(picks[:, :, 0], turns, 1)

    @cached_property
    def _known(self):
        return {}

    def _wait(self, ticks):
        if ticks not in self._known:
            self._known[ticks] = expm(self._shots[1] * ticks * DT)
        return self._known[ticks]

    def _flaw(self, name, qubits):
        qubits = qubits if (name, qubits) in self.flaws else qubits[::-1]
        if (name, qubits) not in self._known:
            flaw = self.flaws.get((name, qubits), Flaw())
            self._known[name, qubits] = expm(_liouvillian(*flaw.operators(qubits, self.n)))
        return self._known[name, qubits]

    def _unitary(self, gate, qubits):
        if (key := (gate.name, qubits, tuple(gate.params))) not in self._known:
            whole = Operator(np.eye(2**self.n)).compose(gate.to_matrix(), list(qubits))
            self._known[key] = whole.data
        return self._known[key]

    def state(self, circuit):
        """The state when the last measurement begins or, without one, when the circuit ends."""
        gates, end = timeline(circuit)
        size, now = 2**self.n, 0
        ones = np.bitwise_count(np.arange(size))
        start = np.diag(self.prep_error**ones * (1 - self.prep_error) ** (self.n - ones))
        weights = self._shots[0]
        rho = np.tile(start.ravel().astype(complex), (len(weights), 1))[:, :, None]
        for tick, gate, qubits in gates:
            if tick > now:
                rho, now = self._wait(tick - now) @ rho, tick
            u = self._unitary(gate, qubits)
            rho = (u.conj() @ rho.reshape(-1, size, size) @ u.T).reshape(rho.shape)
            if gate.name != "rz":
                rho = self._flaw(gate.name, qubits) @ rho
        rho = self._wait(end - now) @ rho
        return DensityMatrix(np.tensordot(weights, rho, 1).reshape(size, size).T)

    def expectation(self, circuit, observable):
        return float(self.state(circuit).expectation_value(observable).real)

    def ideal(self, circuit):
        state = Statevector.from_int(0, 2**self.n)
        for _, gate, qubits in timeline(circuit)[0]:
            state = state.evolve(gate, list(qubits))
        return state

    def infidelity(self, circuit, reference=None):
        """Against the ideal output of ``reference``, which by default is the circuit itself."""
        wanted = self.ideal(circuit if reference is None else reference).data
        return float(1 - (wanted.conj() @ self.state(circuit).data @ wanted).real)


def _liouvillian(h, jumps):
    """Acts on density matrices stacked by columns."""
    h, *jumps = (qutip.Qobj(x.to_matrix()) for x in (h, *jumps))
    return qutip.liouvillian(h, jumps).full()


def timeline(circuit):
    """(tick of its centre, gate, qubits) in the order of time, and the tick of the end."""
    free, gates, reads = [0] * circuit.num_qubits, [], []

    def walk(block, places):
        for step in block.data:
            qubits = tuple(places[block.find_bit(q).index] for q in step.qubits)
            start = max(free[q] for q in qubits)
            if step.name == "box":
                for q in qubits:
                    free[q] = start
                walk(step.operation.body, qubits)
                ticks = step.operation.duration or max(free[q] for q in qubits) - start
            elif step.name == "delay":
                unit = {"dt": DT, "s": 1, "us": 1e-6, "ns": 1e-9}[step.operation.unit]
                ticks = round(step.params[0] * unit / DT)
            else:
                ticks = TICKS[step.name]
            if step.name == "measure":
                reads.append(start)
            elif step.name in ("rz", "sx", "x", "cz"):
                gates.append((start + ticks // 2, step.operation, qubits))
            for q in qubits:
                free[q] = start + ticks

    walk(circuit, range(circuit.num_qubits))
    ends = [tick + TICKS[gate.name] // 2 for tick, gate, _ in gates]
    return sorted(gates, key=lambda gate: gate[0]), max(reads + ends if reads else free)


def twin_state(twin, circuit):
    circuit = circuit.copy()
    circuit.save_density_matrix()
    return twin.run(circuit, method="density_matrix").result().data()["density_matrix"]


def heron(n=3, zz=4e3, seed=0):
    """A chain with a Heron's sizes of everything, no two qubits or gates alike."""
    rng, edges = np.random.default_rng(seed), [(q, q + 1) for q in range(n - 1)]
    flaws = {}
    for q in range(n):
        over, flips = rng.uniform(0.012, 0.022), depolarizing(rng.uniform(2e-4, 5e-4), 1)
        flaws["x", (q,)] = Flaw({"X": over}, flips)
        flaws["sx", (q,)] = Flaw({"X": over / 2}, flips)
    for edge in edges:
        turns = conditional_phase(rng.normal(0, 0.015))
        turns["ZI"] += rng.normal(0, 0.01)
        turns["IZ"] += rng.normal(0, 0.01)
        flaws["cz", edge] = Flaw(
            turns | {"XZ": rng.normal(0, 0.005)}, depolarizing(rng.uniform(1e-3, 3e-3), 2)
        )
    t1 = rng.uniform(200e-6, 350e-6, n)
    return TimedDevice(
        list(t1),
        list(t1 * rng.uniform(0.5, 1.1, n)),
        edges,
        detuning=dict(enumerate(rng.normal(0, 7e3, n))),
        zz={edge: zz * rng.uniform(0.7, 1.3) for edge in edges},
        splitting=dict(enumerate(rng.uniform(1e3, 3e3, n))),
        flaws=flaws,
    )


def trotter(n=3, steps=6):
    circuit = QuantumCircuit(n)
    for _ in range(steps):
        circuit.rx(0.7, range(n))
        for q in [*range(0, n - 1, 2), *range(1, n - 1, 2)]:
            circuit.rzz(0.5, q, q + 1)
    return circuit


def fourier(n=3):
    circuit = QuantumCircuit(n)
    for q in range(n):
        circuit.h(q)
        circuit.rz(-2 * np.pi * 3 * 2**q / 2**n, q)
    circuit.append(QFTGate(n), range(n))
    return circuit


def memory(n=3, ticks=2000):
    circuit = QuantumCircuit(n)
    circuit.h(0)
    for q in range(n - 1):
        circuit.cx(q, q + 1)
    circuit.barrier()
    circuit.delay(ticks)
    circuit.barrier()
    circuit.h(range(n))
    return circuit


def spectator(n=3, repeats=30):
    """The last qubit waits on the equator while its neighbours work."""
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    for _ in range(repeats):
        circuit.cx(n - 3, n - 2)
        circuit.ry(0.4, n - 3)
    circuit.barrier()
    circuit.h(n - 1)
    return circuit


def ansatz(n=3, layers=6, seed=0):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(n)
    for _ in range(layers):
        for q in range(n):
            circuit.u(*rng.uniform(0, 2 * np.pi, 3), q)
        for q in range(n - 1):
            circuit.cz(q, q + 1)
    return circuit


CIRCUITS = {f.__name__: f for f in (trotter, fourier, memory, spectator, ansatz)}
