"""From one run on three qubits to predictions for circuits that the run never saw.

    whole_device.py predictions [--seeds 3] [--zz 4e3]    the twin, predict and budgets, after 120 s
    whole_device.py stock [--seeds 3]                     70 s, against qiskit-experiments' own

The truth is ``tests/support/timed_device.py``.
"""

import copy
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
from common import chosen_parts, command_line, folder_for, rms, size
from qiskit import transpile
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Pauli
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1, LocalReadoutError, T2Hahn
from qiskit_experiments.library.randomized_benchmarking import LayerFidelity
from timed_backend import TimedBackend
from timed_device import CIRCUITS, heron

from qiskit_lindblad import DeviceLearning, DeviceModel, ShadowData, digital_twin

SHOTS = size(1_000_000, 1000)  # of a twin: they alone give a summed distance of about 0.004
AER_SHOTS = size(100_000, 1000)  # its distance is ten times larger
SHOT_SECONDS = 350e-6  # IBM's rule, to which a circuit's own length is added
# Every other Pauli.
STRINGS = ["".join(letters) for letters in product("IXYZ", repeat=3)][1 :: size(2, 32)]


def devices(given):
    for seed in range(given.first, given.first + given.seeds):
        device = heron(3, given.zz, seed)
        yield seed, device, TimedBackend(device, seed)


def learned(backend, seconds, seed, given):
    """The model after a run, whose counts are kept in the folder, or found there."""
    start, path = time.process_time(), given.folder / f"{given.zz:g}Hz-{seconds}s-{seed}.npz"
    if not path.exists():
        experiment = DeviceLearning(None, backend, device_time=seconds, seed=seed)
        experiment.analysis.shadow_data(experiment.run(analysis=None).block_for_results()).save(
            path
        )
    data = ShadowData.load(path)
    middle = time.process_time()
    with ThreadPoolExecutor(1) as serial:
        model = DeviceModel.learn(data, executor=serial)
    times = f"run {middle - start:.0f} s, analysis {time.process_time() - middle:.0f} s of one core"
    print(f"seed {seed}: {len(data):,} circuits, {times}, {model.quality}", *model.warnings)
    return model


def unseen(backend):
    """The five circuits, scheduled so that Aer sees their idling too."""
    for build in list(CIRCUITS.values())[: size(None, 2)]:
        circuit = build()
        circuit.measure_all()
        options = {"initial_layout": [0, 1, 2], "scheduling_method": "asap", "seed_transpiler": 1}
        yield transpile(circuit, backend, optimization_level=1, **options)


def distance(simulator, backend, shots=SHOTS):
    """The total variation distance of outcomes from the truth, summed over the circuits."""
    total = 0.0
    for circuit in unseen(backend):
        counts = simulator.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
        seen = np.array([counts.get(f"{outcome:03b}", 0) for outcome in range(8)]) / shots
        total += np.abs(seen - backend.probabilities(circuit)).sum() / 2
    return total


def predictions(given):
    misses, errors, ratios = [], [], []
    for seed, device, backend in devices(given):
        model = learned(backend, size(120, 30), seed, given)
        twin = distance(digital_twin(model), backend)
        aer = distance(AerSimulator.from_backend(backend), backend, AER_SHOTS)
        own, shares = [], []
        for circuit in unseen(backend):
            state, ideal = device.state(circuit), device.ideal(circuit).data
            for string in STRINGS:
                value = model.predict(circuit, string)
                own.append((value - state.expectation_value(Pauli(string)).real, value.stderr))
            budget = model.error_budget(circuit).query("source != 'readout'").error.sum()
            shares.append(budget / (1 - (ideal.conj() @ state.data @ ideal).real))
        miss, error = np.transpose(own)
        print(
            f"  distance: twin {twin:.4f}, Aer {aer:.3f}, {aer / twin:.0f} times; predict "
            f"{rms(miss):.4f} RMS, stated {rms(error):.4f}; budgets {np.round(shares, 3)}"
        )
        misses, errors, ratios = [*misses, *miss], [*errors, *error], ratios + shares
    scores = np.abs(np.divide(misses, errors))
    print(
        f"predict: {rms(misses):.4f} RMS, stated {rms(errors):.4f}; scores {rms(scores):.2f} RMS, "
        f"{np.mean(scores < 1.96):.1%} within 95% intervals; budgets {min(ratios):.3f} to "
        f"{max(ratios):.3f} of the true infidelity"
    )


def run_for(experiment, backend, seconds):
    """Run a stock experiment with as many shots as the time affords."""
    circuits = transpile(experiment._transpiled_circuits(), backend, optimization_level=0)
    each = sum(SHOT_SECONDS + circuit.estimate_duration(backend.target) for circuit in circuits)
    result = experiment.run(backend, shots=int(seconds / each), backend_run=True)
    return result.block_for_results().analysis_results(dataframe=True)


def refreshed(backend, seed):
    """A copy of the backend's target with 70 s of stock measurements in it.

    Echoes run on qubits that are not neighbours, whose zz they would otherwise keep.
    """
    target = copy.deepcopy(backend.target)
    listed = target.qubit_properties

    def scans(kind, qubits, name):
        delays = np.linspace(0.02, 3, 12) * np.mean([getattr(listed[q], name) for q in qubits])
        return ParallelExperiment([kind([q], delays, backend=backend) for q in qubits], backend)

    def values(table, name):
        rows = table[table.name == name]
        return {
            tuple(c.index for c in row.components): getattr(row.value, "nominal_value", row.value)
            for row in rows.itertuples()
        }

    t1 = values(run_for(scans(T1, range(3), "t1"), backend, 15), "T1")
    echoes = BatchExperiment([scans(T2Hahn, group, "t2") for group in ([0, 2], [1])], backend)
    t2 = values(run_for(echoes, backend, 20), "T2")
    target.qubit_properties = [QubitProperties(t1[q,], min(t2[q,], 2 * t1[q,])) for q in range(3)]
    readout = run_for(LocalReadoutError([0, 1, 2], backend), backend, 3).value.iloc[0]
    for q in range(3):
        error = 1 - np.trace(readout.assignment_matrix([q])) / 2
        duration = target["measure"][q,].duration
        target.update_instruction_properties(
            "measure", (q,), InstructionProperties(duration, error)
        )
    gates = {"two_qubit_gate": "cz", "one_qubit_basis_gates": ["rz", "sx", "x"]}
    depths, samples = size(([2, 10, 25, 50, 100, 175], 6), ([2, 10, 25, 50], 1))
    layers = LayerFidelity([0, 1, 2], [[(0, 1)], [(1, 2)]], depths, backend, samples, seed, **gates)
    for pair, fidelity in values(run_for(layers, backend, 32), "ProcessFidelity").items():
        for place in (pair, pair[::-1]) if len(pair) == 2 else ():
            own = InstructionProperties(target["cz"][place].duration, 0.8 * (1 - fidelity))
            target.update_instruction_properties("cz", place, own)
    return target


def listed_values(target):
    times = target.qubit_properties
    return {
        "1/T1": [1 / own.t1 for own in times],
        "1/T2": [1 / own.t2 for own in times],
        "readout": [target["measure"][q,].error for q in range(3)],
        "CZ error": [target["cz"][pair].error for pair in ((0, 1), (1, 2))],
    }


def stock(given):
    found = {"stock": [], "DeviceLearning": []}
    for seed, device, backend in devices(given):
        true = listed_values(device.model().to_target())
        model, other = learned(backend, size(70, 30), seed, given), copy.copy(backend)
        other.target = refreshed(backend, seed)
        for name, target, simulator, shots in (
            ("stock", other.target, AerSimulator.from_backend(other), AER_SHOTS),
            ("DeviceLearning", model.to_target(), digital_twin(model), SHOTS),
        ):
            own = {k: np.divide(v, true[k]) - 1 for k, v in listed_values(target).items()}
            found[name].append(own | {"distance": distance(simulator, backend, shots)})
    for name, runs in found.items():
        parts = [f"{key} {rms([run[key] for run in runs]):.1%}" for key in true]
        print(f"{name}: {', '.join(parts)}; distances", np.round([r["distance"] for r in runs], 3))


if __name__ == "__main__":
    parser = command_line()
    parser.add_argument("--seeds", type=int, default=size(3, 1))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--zz", type=float, default=4e3)
    parser.add_argument("--keep", metavar="FOLDER", help="where counts are kept, and found again")
    parts, given = chosen_parts([predictions, stock], parser)
    with folder_for(given.keep) as given.folder:
        for part in parts:
            part(given)
