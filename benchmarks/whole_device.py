"""From one run on three qubits to predictions for circuits that the run never saw.

    whole_device.py predictions [--seeds 3] [--zz 4e3]    the twin, predict and budgets, after 120 s
    whole_device.py stock [--seeds 3]                     70 s, against qiskit-experiments' own

The truth is ``tests/support/timed_device.py``. With ``--transmons FILE``, it is the ``Transmons``
backend of that file, with the same sizes.
"""

import argparse
import copy
import importlib.util
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
from common import rms
from qiskit import transpile
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerJob, AerSimulator
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1, LocalReadoutError, T2Hahn
from qiskit_experiments.library.randomized_benchmarking import LayerFidelity
from timed_device import CIRCUITS, heron

from qiskit_lindblad import DeviceLearning, DeviceModel, ShadowData, digital_twin

SHOTS = 1_000_000  # of a twin: they alone give a summed distance of about 0.004
AER_SHOTS = 100_000  # its distance is ten times larger
SHOT_SECONDS = 350e-6  # IBM's rule, to which a circuit's own length is added
STRINGS = ["".join(letters) for letters in product("IXYZ", repeat=3)][1::2]  # every other Pauli


class Timed(BackendV2):
    """A ``TimedDevice`` as a backend."""

    target = max_circuits = None

    def __init__(self, device, seed=0):
        super().__init__(name="three_transmons")
        self.device, self.target, self.rng = device, device.target, np.random.default_rng(seed)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def state(self, circuit):
        return self.device.state(circuit)

    def probabilities(self, circuit):
        steps = [step for step in circuit.data if step.name == "measure"]
        read = {
            circuit.find_bit(s.clbits[0]).index: circuit.find_bit(s.qubits[0]).index for s in steps
        }
        up, down = self.device.readout
        confusion = reduce(np.kron, [np.array([[1 - up, down], [up, 1 - down]])] * len(read))
        seen = confusion @ self.state(circuit).probabilities([read[c] for c in sorted(read)])
        return seen.clip(0) / seen.clip(0).sum()

    def run(self, circuits, shots=1024, **_):
        def entry(circuit):
            drawn = self.rng.multinomial(shots, self.probabilities(circuit))
            header = {"memory_slots": circuit.num_clbits, "metadata": circuit.metadata}
            counts = {hex(outcome): int(n) for outcome, n in enumerate(drawn) if n}
            return {"shots": shots, "success": True, "header": header, "data": {"counts": counts}}

        name = str(uuid.uuid4())
        about = {"backend_name": self.name, "backend_version": "1", "job_id": name, "success": True}
        result = Result.from_dict(about | {"results": list(map(entry, circuits))})
        job = AerJob(self, name, lambda *_, **__: result, circuits=circuits)
        job.submit()
        return job


def from_file(path, device, seed):
    """The backend of another file, with a device's sizes."""
    spec = importlib.util.spec_from_file_location("transmons", path)
    module = sys.modules["transmons"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    qubits, flaws = range(device.n), device.flaws
    gates = {
        edge: module.CZ(coherent=flaw.turns, depolarizing=16 * flaw.flips["XX"])
        for (name, edge), flaw in flaws.items()
        if name == "cz"
    }
    physics = module.Physics(
        device.t1,
        device.t2,
        gates,
        device.zz,
        tuple(device.detuning.values()),
        tuple(device.splitting.values()),
        over_rotation=tuple(flaws["x", (q,)].turns["X"] for q in qubits),
        pulse_error=4 * flaws["x", (0,)].flips["X"],
    )
    backend = module.Transmons(physics, seed)
    backend.state = lambda circuit: DensityMatrix(backend.engine.state(circuit)[0])
    backend.probabilities = backend.engine.probabilities
    return backend


def devices(given):
    for seed in range(given.first, given.first + given.seeds):
        device = heron(3, given.zz, seed)
        other = given.transmons and from_file(given.transmons, device, seed)
        yield seed, device, other or Timed(device, seed)


def learned(backend, seconds, seed, folder=None):
    """The model after a run, whose counts are kept in ``folder`` if one is given."""
    start, path = time.process_time(), folder and Path(folder) / f"{seconds}s-{seed}.npz"
    if path and path.exists():
        data = ShadowData.load(path)
    else:
        experiment = DeviceLearning(None, backend, device_time=seconds, seed=seed)
        data = experiment.analysis.shadow_data(experiment.run(analysis=None).block_for_results())
        if path:
            data.save(path)
    middle = time.process_time()
    with ThreadPoolExecutor(1) as serial:
        model = DeviceModel.learn(data, executor=serial)
    times = f"run {middle - start:.0f} s, analysis {time.process_time() - middle:.0f} s of one core"
    print(f"seed {seed}: {len(data):,} circuits, {times}, {model.quality}", *model.warnings)
    return model


def unseen(backend):
    """The five circuits, scheduled so that Aer sees their idling too."""
    for build in CIRCUITS.values():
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
        model = learned(backend, 120, seed, given.keep)
        twin = distance(digital_twin(model), backend)
        aer = distance(AerSimulator.from_backend(backend), backend, AER_SHOTS)
        own, shares = [], []
        for circuit in unseen(backend):
            state, ideal = backend.state(circuit), device.ideal(circuit).data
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
    depths = [2, 10, 25, 50, 100, 175]
    layers = LayerFidelity([0, 1, 2], [[(0, 1)], [(1, 2)]], depths, backend, 6, seed, **gates)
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
        model, other = learned(backend, 70, seed, given.keep), copy.copy(backend)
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["predictions", "stock"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--zz", type=float, default=4e3)
    parser.add_argument("--transmons")
    parser.add_argument("--keep", help="a folder in which counts are kept, and found again")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    {"predictions": predictions, "stock": stock}[arguments.part](arguments)
