"""Compensation beside Qiskit's three schedules, on three simulated transmons.

The truth is ``tests/support/timed_device.py``, whose timed, faulty gates share no code with the
package. Each device's model is learned from 120 s of its counts, unless ``--true`` takes the true
one. The figures are infidelities of the output state above the floor: that of the circuit without
pulses on the same device with only T1, T2 and depolarising errors.
"""

import numpy as np
import pandas as pd
from common import command_line, folder_for, size
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate, XGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    ContextAwareDynamicalDecoupling,
    PadDelay,
    PadDynamicalDecoupling,
)
from timed_backend import TimedBackend
from timed_device import Flaw, TimedDevice, ansatz, conditional_phase, depolarizing, memory, trotter

from qiskit_lindblad import DeviceLearning, DeviceModel

DRIFTS = size(6, 1)  # draws of the detunings' drift, for each device
QISKIT = ["none", "XX", "context-aware"]


def transmons(zz, seed):
    """A chain with a Heron's sizes. Those of parity splittings and CZ errors are assumptions."""
    rng, edges, flaws = np.random.default_rng(seed), [(0, 1), (1, 2)], {}
    t1 = rng.uniform(200e-6, 350e-6, 3)
    for edge in edges:
        turns = conditional_phase(rng.normal(0, 0.015))
        turns["ZI"] += rng.normal(0, 0.01)
        turns["IZ"] += rng.normal(0, 0.01)
        flaws["cz", edge] = Flaw(turns, depolarizing(rng.uniform(1.5e-3, 3e-3), 2))
    t2 = t1 * rng.uniform(0.5, 1.1, 3)
    couplings = {edge: zz * rng.uniform(0.8, 1.2) for edge in edges}
    detuning = dict(enumerate(rng.normal(0, 8e3, 3)))
    splitting = dict(enumerate(rng.uniform(1e3, 4e3, 3)))
    for q, angle in enumerate(rng.uniform(0.016, 0.022, 3)):
        flaws["x", (q,)] = Flaw({"X": angle}, depolarizing(4e-4, 1))
        flaws["sx", (q,)] = Flaw({"X": angle / 2}, depolarizing(4e-4, 1))
    return TimedDevice(list(t1), list(t2), edges, detuning, couplings, splitting, flaws=flaws)


def recalibrated(device, seed):
    """The device with its detunings and its gates' coherent errors drawn anew."""
    new = transmons(0.0, seed + 100)
    flaws = {key: Flaw(new.flaws[key].turns, flaw.flips) for key, flaw in device.flaws.items()}
    return device.but(detuning=new.detuning, flaws=flaws)


def drifted(device, shifts):
    return device.but(detuning={q: hertz + shifts[q] for q, hertz in device.detuning.items()})


def learned_model(device, seed, path):
    if not path.exists():
        experiment = DeviceLearning(None, TimedBackend(device, seed), size(120, 30), seed)
        experiment.analysis.set_options(plot=False)
        experiment.run().block_for_results().artifacts("device").data.save(path)
    return DeviceModel.load(path)


def fourier():
    """There and back, twice, on an entangled state."""
    circuit = ansatz(layers=1)
    for gate in (QFTGate(3), QFTGate(3).inverse()) * size(2, 1):
        circuit.append(gate, range(3))
        circuit.barrier()
    return circuit


def spectator():
    """Qubit 2 waits on the equator while the others take Trotter steps."""
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.barrier()
    circuit.compose(trotter(2, steps=size(15, 2)), [0, 1], inplace=True)
    circuit.barrier()
    circuit.h(2)
    return circuit


def circuits(device):
    made = {
        "Trotter": trotter(steps=size(8, 2)),
        "Fourier": fourier(),
        "memory": memory(ticks=5000),
        "spectator": spectator(),
        "ansatz": ansatz(layers=size(12, 2)),
    }
    for circuit in made.values():
        circuit.measure_all()
    return {name: device.transpiled(circuit) for name, circuit in made.items()}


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


def compare(device, model, seed):
    """A row for each circuit, as learned, after a drift and after a recalibration."""
    drifts = np.random.default_rng(seed).normal(0, 1, (DRIFTS, 3))
    drifts /= np.sqrt(np.mean(drifts**2))
    later = {
        "none": [device],
        "1 kHz": [drifted(device, 1e3 * x) for x in drifts],
        "recalibrated": [recalibrated(device, seed)],
    }
    quiet = device.incoherent()
    for name, circuit in circuits(device).items():
        schedules = qiskit_schedules(circuit, device.target)
        schedules["ours"] = model.compensate(circuit)
        floor = quiet.infidelity(schedules["none"], circuit)
        pulses = schedules["ours"].count_ops().get("x", 0) - circuit.count_ops().get("x", 0)
        for drift, group in later.items():
            row = {
                label: np.mean([truth.infidelity(scheduled, circuit) for truth in group]) - floor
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
    parser = command_line()
    parser.add_argument("--devices", type=int, default=size(3, 1), help="for each zz")
    parser.add_argument("--keep", metavar="FOLDER", help="where learned models are reused")
    parser.add_argument("--true", action="store_true", help="compensate with the true models")
    given, rows = parser.parse_args(), []
    with folder_for(given.keep) as folder:
        for zz in size((4e3, 40e3), (4e3,)):
            for seed in range(given.devices):
                device, path = transmons(zz, seed), folder / f"model-{zz:.0f}-{seed}.npz"
                model = device.model() if given.true else learned_model(device, seed, path)
                rows += [{"zz": zz, "device": seed} | row for row in compare(device, model, seed)]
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
