"""Compensation beside Qiskit's three schedules, on three simulated transmons.

    python benchmarks/compensation.py PATH/transmons.py [--devices 3] [--keep FOLDER] [--true]

``transmons.py`` is a dense backend with timed, faulty gates that shares no code with the package.
Each device's model is learned from 120 s of its counts, unless ``--true`` takes the true one. The
figures are infidelities of the output state above the floor: that of the circuit without pulses on
the same device with only T1, T2 and depolarising errors.
"""

import argparse
import importlib.util
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import QFTGate, XGate
from qiskit.quantum_info import Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    ContextAwareDynamicalDecoupling,
    PadDelay,
    PadDynamicalDecoupling,
)

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import timed_device

import qiskit_lindblad

DRIFTS = 6  # draws of the detunings' drift, for each device
QISKIT = ["none", "XX", "context-aware"]


def load(path):
    spec = importlib.util.spec_from_file_location("transmons", path)
    sys.modules["transmons"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def physics(transmons, zz, seed):
    """A chain with a Heron's sizes. Those of parity splittings and CZ errors are assumptions."""
    rng, edges = np.random.default_rng(seed), [(0, 1), (1, 2)]
    t1 = rng.uniform(200e-6, 350e-6, 3)
    gates = {
        edge: transmons.CZ(
            rng.normal(0, 0.015),
            {"ZI": rng.normal(0, 0.01), "IZ": rng.normal(0, 0.01)},
            rng.uniform(1.5e-3, 3e-3),
        )
        for edge in edges
    }
    return transmons.Physics(
        list(t1),
        list(t1 * rng.uniform(0.5, 1.1, 3)),
        gates,
        {edge: zz * rng.uniform(0.8, 1.2) for edge in edges},
        detuning=tuple(rng.normal(0, 8e3, 3)),
        splitting=tuple(rng.uniform(1e3, 4e3, 3)),
        over_rotation=tuple(rng.uniform(0.016, 0.022, 3)),
        pulse_error=4e-4,
    )


def recalibrated(transmons, device, seed):
    """The device with its detunings and its gates' coherent errors drawn anew."""
    new = physics(transmons, 0.0, seed + 100)
    gates = {
        pair: replace(error, depolarizing=device.gates[pair].depolarizing)
        for pair, error in new.gates.items()
    }
    return replace(device, detuning=new.detuning, gates=gates, over_rotation=new.over_rotation)


def incoherent(transmons, device):
    gates = {pair: transmons.CZ(depolarizing=e.depolarizing) for pair, e in device.gates.items()}
    return transmons.Physics(device.t1, device.t2, gates, pulse_error=device.pulse_error)


def true_model(transmons, device):
    flaws, pulse = {}, timed_device.depolarizing(device.pulse_error, 1)
    for q, angle in enumerate(device.over_rotation):
        flaws["x", (q,)] = timed_device.Flaw({"X": angle}, pulse)
        flaws["sx", (q,)] = timed_device.Flaw({"X": angle / 2}, pulse)
    for pair, error in device.gates.items():
        turns = timed_device.conditional_phase(error.conditional_phase)
        turns = {p: angle + error.coherent.get(p, 0) for p, angle in turns.items()}
        flaws["cz", pair] = timed_device.Flaw(
            turns, timed_device.depolarizing(error.depolarizing, 2)
        )
    detuning, splitting = dict(enumerate(device.detuning)), dict(enumerate(device.splitting))
    return timed_device.TimedDevice(
        device.t1, device.t2, list(device.gates), detuning, device.zz, splitting, flaws=flaws
    ).model()


def learned_model(transmons, device, seed, path):
    if path and path.exists():
        return qiskit_lindblad.DeviceModel.load(path)
    backend = transmons.Transmons(device, seed)
    experiment = qiskit_lindblad.DeviceLearning(None, backend, device_time=120, seed=seed)
    model = experiment.run().block_for_results().artifacts("device").data
    if path:
        model.save(path)
    return model


def fourier():
    """There and back, twice, on an entangled state."""
    circuit = timed_device.ansatz(layers=1)
    for gate in (QFTGate(3), QFTGate(3).inverse()) * 2:
        circuit.append(gate, range(3))
        circuit.barrier()
    return circuit


def spectator():
    """Qubit 2 waits on the equator while the others take Trotter steps."""
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.barrier()
    circuit.compose(timed_device.trotter(2, steps=15), [0, 1], inplace=True)
    circuit.barrier()
    circuit.h(2)
    return circuit


def circuits(target):
    made = {
        "Trotter": timed_device.trotter(steps=8),
        "Fourier": fourier(),
        "memory": timed_device.memory(ticks=5000),
        "spectator": spectator(),
        "ansatz": timed_device.ansatz(layers=12),
    }
    for circuit in made.values():
        circuit.measure_all()
    options = {"initial_layout": [0, 1, 2], "optimization_level": 1, "seed_transpiler": 1}
    return {name: transpile(circuit, target=target, **options) for name, circuit in made.items()}


def qiskit_schedules(circuit, target):
    padders = (
        PadDelay(target=target),
        PadDynamicalDecoupling(target=target, dd_sequence=[XGate(), XGate()]),
        ContextAwareDynamicalDecoupling(target),
    )
    return {
        name: PassManager([ALAPScheduleAnalysis(target=target), padder]).run(circuit)
        for name, padder in zip(QISKIT, padders, strict=True)
    }


def ideal(circuit):
    gates = QuantumCircuit(circuit.qubits)
    for step in circuit.data:
        if step.name not in ("measure", "barrier", "delay"):
            gates.append(step)
    return Statevector(gates).data


def infidelity(engine, circuit, wanted):
    return 1 - (wanted.conj() @ engine.state(circuit)[0] @ wanted).real


def compare(transmons, device, model, made, seed):
    """A row for each circuit, as learned, after a drift and after a recalibration."""
    rng, target = np.random.default_rng(seed), transmons.target_of(device)
    drifts = rng.normal(0, 1, (DRIFTS, 3))
    drifts /= np.sqrt(np.mean(drifts**2))
    later = {
        "none": [device],
        "1 kHz": [replace(device, detuning=tuple(device.detuning + 1e3 * x)) for x in drifts],
        "recalibrated": [recalibrated(transmons, device, seed)],
    }
    engines = {name: list(map(transmons.Engine, group)) for name, group in later.items()}
    quiet = transmons.Engine(incoherent(transmons, device))
    for name, circuit in made.items():
        wanted, schedules = ideal(circuit), qiskit_schedules(circuit, target)
        schedules["ours"] = model.compensate(circuit)
        floor = infidelity(quiet, schedules["none"], wanted)
        pulses = schedules["ours"].count_ops().get("x", 0) - circuit.count_ops().get("x", 0)
        for drift, group in engines.items():
            row = {
                label: np.mean([infidelity(engine, scheduled, wanted) for engine in group]) - floor
                for label, scheduled in schedules.items()
            }
            best = min(row[label] for label in QISKIT)
            yield {
                "circuit": name,
                "drift": drift,
                "floor": floor,
                "pulses": pulses,
                "best": best,
            } | row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("transmons", type=Path)
    parser.add_argument("--devices", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder in which learned models are reused")
    parser.add_argument("--true", action="store_true")
    arguments = parser.parse_args()
    transmons, rows = load(arguments.transmons), []
    for zz in (4e3, 40e3):
        for seed in range(arguments.devices):
            device = physics(transmons, zz, seed)
            path = arguments.keep and arguments.keep / f"model-{zz:.0f}-{seed}.npz"
            if arguments.true:
                model = true_model(transmons, device)
            else:
                model = learned_model(transmons, device, seed, path)
            made = circuits(transmons.target_of(device))
            found = compare(transmons, device, model, made, seed)
            rows += [{"zz": zz, "device": seed} | row for row in found]
    report(pd.DataFrame(rows))


def report(table):
    columns = ["floor", *QISKIT, "best", "ours", "pulses"]
    print(
        table[table.drift == "none"]
        .groupby(["zz", "circuit"], sort=False)[columns]
        .mean()
        .round(4)
        .to_string()
    )
    sums = table.groupby(["zz", "drift", "device"])[["best", "ours"]].sum()
    print(sums.assign(ratio=sums.ours / sums.best).round(4))
    table["loss"] = table.ours - table.best
    print("Closest to Qiskit's best, or furthest behind it:")
    worst = table.loc[table.groupby("drift").loss.idxmax()]
    print(worst[["drift", "zz", "device", "circuit", "best", "ours", "loss"]].round(5))
    print("Circuits that Qiskit wins:", (table.loss > 0).groupby(table.drift).sum().to_dict())


if __name__ == "__main__":
    main()
