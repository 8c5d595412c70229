"""The simulators' approximations and their cost.

faults: trajectories beside the dense method, on CZ variants with a Heron's errors.
twin:   a device's twin, and Aer with the published values, beside three transmons that share no
        code with the package. Those cannot leak or swap, so such rows take LindbladSimulator's
        dense method for the truth.
device: the processor time to simulate a default run on the realistic 156-qubit device.
"""

import time
from dataclasses import replace
from itertools import product

import numpy as np
import realistic
from common import chosen_parts, command_line, fake, size
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from timed_backend import TimedBackend
from timed_device import CIRCUITS, Flaw, TimedDevice, conditional_phase, depolarizing

from qiskit_lindblad import (
    DeviceLearning,
    DeviceModel,
    GateError,
    Lindbladian,
    LindbladSimulator,
    digital_twin,
)

PAIRS, SETTINGS, SHOTS = [(0, 1), (2, 3)], size(12, 2), size(200_000, 1000)
TIMES = {"cz": 68e-9, "sx": 32e-9, "x": 32e-9}
# The errors of the twin's three transmons.
ROTATIONS, PULSE_ERROR = (0.02, 0.016, 0.018), 4e-4
CZ_ERRORS = [
    GateError("cz", (0, 1), conditional_phase=0.012, phases=(0.01, 0.0), depolarizing=2e-3),
    GateError("cz", (1, 2), conditional_phase=-0.02, phases=(0.0, -0.008), depolarizing=3e-3),
]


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
    bits = len(next(iter(counts[0])))
    return np.array([[c.get(f"{k:0{bits}b}", 0) for k in range(2**bits)] for c in counts]) / shots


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
    for zz, (depth, random) in size(product((4e3, 4e4), ((24, 0), (160, 1))), [(4e3, (4, 1))]):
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


def three_transmons(zz, xz):
    """A chain with the planted errors. The first CZ also turns by ``xz`` about XZ."""
    flaws = {}
    for q, angle in enumerate(ROTATIONS):
        flaws["x", (q,)] = Flaw({"X": angle}, depolarizing(PULSE_ERROR, 1))
        flaws["sx", (q,)] = Flaw({"X": angle / 2}, depolarizing(PULSE_ERROR, 1))
    for error in CZ_ERRORS:
        turns = conditional_phase(error.conditional_phase)
        turns["ZI"] += error.phases[0]
        turns["IZ"] += error.phases[1]
        flaws["cz", error.qubits] = Flaw(turns, depolarizing(error.depolarizing, 2))
    flaws["cz", (0, 1)].turns["XZ"] = xz
    return TimedDevice(
        [250e-6, 180e-6, 320e-6],
        [200e-6, 140e-6, 260e-6],
        [(0, 1), (1, 2)],
        detuning={0: 3e3, 1: -5e3, 2: 8e3},
        zz={(0, 1): zz, (1, 2): 1.2 * zz},
        splitting={0: 2e3, 1: 3e3, 2: 1e3},
        flaws=flaws,
    )


def leaking_and_swapping(device, swap, leakage):
    """A simulator of three transmons without the XZ turn but with these faults, and their model."""
    errors = [
        GateError(name, (q,), rotation_error=share * angle, depolarizing=PULSE_ERROR)
        for q, angle in enumerate(ROTATIONS)
        for name, share in (("x", 1), ("sx", 0.5))
    ]
    model = device.model()
    gates = dict(model.gates)
    for error, hertz in zip(CZ_ERRORS, (87.3e6, 61.7e6), strict=True):
        errors.append(replace(error, swap_angle=swap, swap_frequency=hertz, leakage=leakage))
        gate = gates["cz", error.qubits]
        gates["cz", error.qubits] = replace(
            gate,
            turning_swap=gate.turning_swap._replace(value=swap),
            leakage=gate.leakage._replace(value=leakage),
        )
    effects = {"slow_noise": model.slow_noise, "gate_times": True, "gate_errors": errors}
    simulator = LindbladSimulator(model.idle, device.readout, target=device.target, **effects)
    spam = model.prep_error, model.readout_error
    return simulator, DeviceModel(model.idle, model.slow_noise, gates, *spam, device.target)


def twin():
    shots, names = size(400_000, 1000), list(CIRCUITS)[: size(None, 2)]
    print(f"Total variation distance, summed over {', '.join(names)}")
    for label, zz, hidden in (
        ("zz 4 kHz", 4e3, None),
        ("zz 40 kHz", 4e4, None),
        ("4 kHz, against the dense method", 4e3, (0.0, 0.0)),
        ("4 kHz, leakage 2e-4, against the dense method", 4e3, (0.0, 2e-4)),
        ("4 kHz, swap 10 mrad, against the dense method", 4e3, (0.01, 0.0)),
    ):
        truth = three_transmons(zz, xz=0.0 if hidden else 0.005)
        backend = TimedBackend(truth)
        circuits = [CIRCUITS[name]().measure_all(inplace=False) for name in names]
        circuits = [truth.transpiled(circuit, scheduling_method="alap") for circuit in circuits]
        if hidden:
            simulator, model = leaking_and_swapping(truth, *hidden)
            exact = frequencies(simulator, circuits, shots=10 * shots)
        else:
            model, exact = truth.model(), np.array([backend.probabilities(c) for c in circuits])
        found = {
            "twin": frequencies(digital_twin(model), circuits, shots=shots),
            "Aer": frequencies(AerSimulator.from_backend(backend), circuits, shots=shots // 10),
        }
        text = ", ".join(f"{name} {np.abs(x - exact).sum() / 2:.4f}" for name, x in found.items())
        noise = np.sqrt(exact * (1 - exact) / shots / (2 * np.pi)).sum()
        print(f"{label}: {text}; the twin's shot noise {noise:.4f}")


def device():
    backend = realistic.gated(realistic.device(fake("FakeBoston", tiny=3))).simulator()
    experiment = DeviceLearning(None, backend, device_time=size(360, 30), seed=0)
    start = time.process_time()
    result = experiment.run(analysis=None).block_for_results()
    seconds = time.process_time() - start
    data = experiment.analysis.shadow_data(result)
    print(f"{data} in {seconds:.0f} s of processor time")


if __name__ == "__main__":
    for part in chosen_parts([faults, twin, device], command_line())[0]:
        part()
