"""The simulators' approximations and their cost.

faults: trajectories beside the dense method, on CZ variants with a Heron's errors.
twin:   a device's twin, and Aer with the published values, beside a backend of three transmons
        that shares no code with the package. Give the path of its file.
device: the processor time to simulate a default run on the realistic 156-qubit device.
"""

import argparse
import runpy
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
import realistic
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, pauli_basis
from qiskit_aer import AerSimulator

from qiskit_lindblad import (
    DeviceLearning,
    DeviceModel,
    GateError,
    Lindbladian,
    LindbladSimulator,
    SlowNoise,
    digital_twin,
)
from qiskit_lindblad._core.layers.gate_noise import GateNoise, Measured

PAIRS, SETTINGS, SHOTS = [(0, 1), (2, 3)], 12, 200_000
TIMES = {"cz": 68e-9, "sx": 32e-9, "x": 32e-9}


def chain(n, t1, t2, detuning, zz):
    """The generator of a chain. Its lists may be shorter than the chain."""

    def op(*terms):
        return SparsePauliOp.from_sparse_list(terms, n)

    h = [("Z", [q], -np.pi * f) for q, f in enumerate(detuning)]
    for q, f in enumerate(np.pi / 2 * np.array(zz)):
        h += [("ZZ", [q, q + 1], f), ("Z", [q], -f), ("Z", [q + 1], -f)]
    jumps = [op(("X", [q], 0.5), ("Y", [q], 0.5j)) / np.sqrt(t) for q, t in enumerate(t1)]
    rates = 0.5 / np.array(t2) - 0.25 / np.array(t1)
    return Lindbladian(op(*h), jumps + [op(("Z", [q], np.sqrt(x))) for q, x in enumerate(rates)])


def variant(n, depth, random):
    """CZ gates on four qubits with π pulses between them, in random settings."""
    ends, axes = ParameterVector("end", 16), ParameterVector("axis", 2 * depth)
    circuit, rng = QuantumCircuit(n, 4), np.random.default_rng(depth)

    def turn(angles):
        for q, k in product(range(4), range(2)):
            circuit.rz(angles[2 * q + k], q)
            circuit.sx(q)
        circuit.barrier()

    turn(ends[:8])
    for k in range(depth):
        circuit.cz(*zip(*PAIRS, strict=True))
        for q in range(4):
            circuit.rz(-axes[2 * k + q % 2] * random, q)
            circuit.x(q)
            circuit.rz(axes[2 * k + q % 2] * random, q)
        circuit.barrier()
    turn(ends[8:])
    circuit.measure(range(4), range(4))
    for q in range(4, n):
        circuit.rz(0.0, q)  # it counts as used, and stays in |0⟩
    names = [*ends, *axes]
    values = dict(zip(names, np.pi / 2 * rng.integers(4, size=(len(names), SETTINGS)), strict=True))
    return circuit, [{p: values[p] for p in circuit.parameters}]


def frequencies(backend, circuits, *binds, shots=SHOTS):
    counts = backend.run(circuits, *binds, shots=shots, seed_simulator=1).result().get_counts()
    size = len(next(iter(counts[0])))
    return np.array([[c.get(f"{k:0{size}b}", 0) for k in range(2**size)] for c in counts]) / shots


def four_qubits(n, zz, faults, seed):
    """Qubits beyond the fourth are coupled by next to nothing, and make the chain too long for
    the dense method.
    """
    model = chain(n, [250e-6] * 4, [200e-6] * 4, [3e3, -5e3, 2e3, 7e3], [zz] * 3 + [1e-3] * (n - 4))
    hidden = {"swap_angle": realistic.SWAP, "swap_frequency": 87e6, "leakage": realistic.LEAKAGE}
    errors = [GateError("cz", pair, depolarizing=2e-3) for pair in PAIRS]
    if faults:
        errors += [GateError("cz", pair, **hidden) for pair in PAIRS]
        errors += [GateError("x", (q,), rotation_error=realistic.ROTATION) for q in range(4)]
    return LindbladSimulator(model, seed=seed, gate_times=TIMES, gate_errors=errors)


def faults():
    print("RMS and largest change in the chance of one of 16 outcomes")
    for zz, (depth, random) in product((4e3, 4e4), ((24, 0), (160, 1))):
        exact = frequencies(four_qubits(4, zz, True, 0), *variant(4, depth, random))
        others = {
            "trajectories": frequencies(four_qubits(11, zz, True, 1), *variant(11, depth, random)),
            "no faults": frequencies(four_qubits(4, zz, False, 2), *variant(4, depth, random)),
        }
        text = "; ".join(
            f"{name} {np.std(x - exact):.4f}, {np.abs(x - exact).max():.4f}"
            for name, x in others.items()
        )
        noise = np.sqrt(2 * np.mean(exact * (1 - exact)) / SHOTS)
        kind = "random" if random else "fixed"
        print(f"zz {zz:.0f} Hz, {depth} layers, {kind} pulses: {text}; shot noise {noise:.4f}")


def true_model(physics, target):
    """The ``DeviceModel`` of one of the backend's ``Physics``, on a chain."""

    def noise(name, qubits, h, chance, **rest):
        size = len(qubits)
        rate = np.sqrt(-np.log1p(-chance) / 4**size)
        jumps = [SparsePauliOp(pauli, rate) for pauli in pauli_basis(size)[1:]]
        error = Lindbladian(SparsePauliOp.from_sparse_list(h, size), jumps)
        return GateNoise(name, qubits, target[name][qubits].duration, error, **rest)

    n, gates = len(physics.t1), []
    for q, (name, share) in product(range(n), (("x", 1 / 2), ("sx", 1 / 4))):
        h = [("X", [0], share * physics.over_rotation[q])]
        gates.append(noise(name, (q,), h, physics.pulse_error))
    for pair, cz in physics.gates.items():
        quarter = cz.conditional_phase / 4
        h = [("ZI", [0, 1], quarter), ("IZ", [0, 1], quarter), ("ZZ", [0, 1], -quarter)]
        h += [(label, [0, 1], angle / 2) for label, angle in cz.coherent.items()]
        hidden = {"turning_swap": Measured(cz.swap), "leakage": Measured(cz.leakage / 4)}
        gates.append(noise("cz", pair, h, cz.depolarizing, **hidden))
    idle = chain(n, physics.t1, physics.t2, physics.detuning, list(physics.zz.values()))
    by_name = {(gate.name, gate.qubits): gate for gate in gates}
    spam = np.zeros(n), np.tile(physics.readout, (n, 1))
    return DeviceModel(idle, SlowNoise(splitting=physics.splitting), by_name, *spam, target)


def twin(path):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    from timed_device import CIRCUITS

    module, shots = runpy.run_path(path), 400_000
    print(f"Total variation distance, summed over {', '.join(CIRCUITS)}")
    for label, zz, hidden, rest in (
        ("zz 4 kHz", 4e3, {}, {}),
        ("zz 40 kHz", 4e4, {}, {}),
        ("4 kHz, swap 10 mrad", 4e3, {"swap": 0.01}, {"frequency": (87.3e6, 0, -61.7e6)}),
        ("4 kHz, leakage 2e-4", 4e3, {"leakage": 8e-4}, {"levels": 3}),
    ):
        gates = {
            (0, 1): module["CZ"](0.012, {"ZI": 0.01, "XZ": 0.005}, 2e-3, **hidden),
            (1, 2): module["CZ"](-0.02, {"IZ": -0.008}, 3e-3, **hidden),
        }
        times = [250e-6, 180e-6, 320e-6], [200e-6, 140e-6, 260e-6]
        physics = module["Physics"](
            *times, gates, {(0, 1): zz, (1, 2): 1.2 * zz}, (3e3, -5e3, 8e3), (2e3, 3e3, 1e3),
            over_rotation=(0.02, 0.016, 0.018), pulse_error=4e-4, **rest,
        )  # fmt: skip
        backend = module["Transmons"](physics)
        options = {"initial_layout": range(3), "scheduling_method": "alap", "seed_transpiler": 1}
        circuits = [make().measure_all(inplace=False) for make in CIRCUITS.values()]
        circuits = [transpile(circuit, backend, **options) for circuit in circuits]
        exact = np.array([backend.engine.probabilities(circuit) for circuit in circuits])
        found = {
            "twin": frequencies(
                digital_twin(true_model(physics, backend.target)), circuits, shots=shots
            ),
            "Aer": frequencies(AerSimulator.from_backend(backend), circuits, shots=shots // 10),
        }
        text = ", ".join(f"{name} {np.abs(x - exact).sum() / 2:.4f}" for name, x in found.items())
        noise = np.sqrt(exact * (1 - exact) / shots / (2 * np.pi)).sum()
        print(f"{label}: {text}; the twin's shot noise {noise:.4f}")


def device():
    backend = realistic.gated(realistic.device()).simulator()
    experiment = DeviceLearning(None, backend, device_time=360, seed=0)
    start = time.process_time()
    result = experiment.run(analysis=None).block_for_results()
    seconds = time.process_time() - start
    data = experiment.analysis.shadow_data(result)
    print(f"{data} in {seconds:.0f} s of processor time")
    return data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["faults", "twin", "device"])
    parser.add_argument("path", nargs="?", help="for twin: the file that defines Transmons")
    given = parser.parse_args()
    if given.part == "twin" and given.path is None:
        parser.error("twin needs the path of the backend's file")
    twin(given.path) if given.part == "twin" else globals()[given.part]()
