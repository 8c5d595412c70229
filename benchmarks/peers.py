"""Other tools, each with 360 s of device time.

A shot costs 350 µs and its delay. The readout errors are 1% and 2.5%. Name parts to run only
those, as in ``peers.py stock``. A number sets the seeds.
"""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pygsti
from common import READOUT, rms, run_parts, size, truth
from pygsti.extras import idletomography as idt
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Chi, Pauli, SuperOp
from qiskit_experiments.library import (
    T1,
    ProcessTomography,
    T2Hahn,
    T2Ramsey,
    ZZRamsey,
)
from scipy.linalg import logm

from qiskit_lindblad import LindbladianLearning, LindbladSimulator, SlowNoise

SECONDS, OVERHEAD = size(360, 20), 350e-6
SYSTEM = truth.two_transmons()
MODEL = SYSTEM.model
TRUE = {
    "T1": [MODEL.t1(q) for q in (0, 1)],
    "T2": [MODEL.t2(q) for q in (0, 1)],
    "zz": MODEL.zz(0, 1),
}


def affordable(delays, seconds=SECONDS):
    """The shots that each circuit can have, given the delay of each."""
    return int(seconds / (OVERHEAD + np.asarray(delays)).sum())


def run(experiment, shots):
    if "plot" in vars(experiment.analysis.options):
        experiment.analysis.set_options(plot=False)
    return experiment.run(shots=shots, backend_run=True).block_for_results()


def value(result, name):
    return result.analysis_results(name, dataframe=True).iloc[0].value


def ours(backend, seed):
    experiment = LindbladianLearning([0, 1], backend, seed=seed, device_time=SECONDS)
    experiment.analysis.set_options(plot=False, executor=ThreadPoolExecutor(1))
    model = experiment.run().block_for_results().artifacts("lindbladian").data.model
    return [model.t1(q) for q in (0, 1)], [model.t2(q) for q in (0, 1)], model.zz(0, 1)


def from_generator(ptm):
    """T1, T2 and zz from a two-qubit generator's transfer matrix."""
    chi = Chi(SuperOp(PTM(ptm))).data / 4
    rates = [(-ptm[3 * s, 3 * s], -(ptm[s, s] + ptm[2 * s, 2 * s]) / 2) for s in (1, 4)]
    return [1 / r[0] for r in rates], [1 / r[1] for r in rates], -2 / np.pi * chi[15, 0].imag


def tomography(delay, referenced=False):
    """With ``referenced``, half the shots go to zero delay, whose channel is divided out."""

    def channel(backend, seconds):
        circuit = QuantumCircuit(2)
        circuit.delay(seconds, unit="s")
        shots = affordable([delay, 0][: 1 + referenced] * 144)
        result = run(ProcessTomography(circuit, backend), shots)
        return PTM(value(result, "state")).data

    def estimate(backend, seed):
        start = channel(backend, 0) if referenced else np.eye(16)
        return from_generator(logm(np.linalg.solve(start, channel(backend, delay))).real / delay)

    return estimate


def idle_tomography(step, lengths=(0, 1, 2, 4)):
    def estimate(backend, seed):
        names = {"X": "+", "-X": "-", "Y": "r", "-Y": "l", "Z": "0", "-Z": "1"}
        dictionaries = [{k: (f"G{role}{j}",) for j, k in enumerate(names)} for role in "pm"]
        pairs = idt.idle_tomography_fidpairs(
            2, 2, preferred_prep_basis_signs=("+",) * 3, preferred_meas_basis_signs=("+",) * 3
        )
        idle, data = pygsti.circuits.Circuit(((),), num_lines=2), pygsti.data.DataSet()
        shots = affordable([length * step for length in lengths] * len(set(pairs)))
        for prep, basis in set(pairs):  # pyGSTi writes qubit 0 first
            label = "".join(
                names["-" * (s < 0) + x] for x, s in zip(prep.rep, prep.signs, strict=True)
            )
            for length in lengths:
                counts = backend.sample(
                    [label[::-1]], ["".join(basis.rep[::-1])], [length * step], shots
                ).to_counts()[3][0]
                flipped = {
                    "".join(
                        str(int(b) ^ (s < 0)) for b, s in zip(bits[::-1], basis.signs, strict=True)
                    ): n
                    for bits, n in counts.items()
                }
                circuit = (
                    prep.to_circuit(dictionaries[0])
                    + idle * length
                    + basis.to_circuit(dictionaries[1])
                )
                data.add_count_dict(circuit, flipped)
        data.done_adding_data()
        signs = {"preferred_prep_basis_signs": ("+",) * 3, "preferred_meas_basis_signs": ("+",) * 3}
        result = idt.do_idle_tomography(
            2, data, list(lengths), dictionaries, advanced_options=signs
        )
        labels = ["".join(error.rep) for error in result.error_list]
        rates = dict(zip(labels, result.intrinsic_rates["stochastic"] / step, strict=True))

        def decay(letter, q):
            return 2 * sum(
                rate for x, rate in rates.items() if Pauli(x[q]).anticommutes(Pauli(letter))
            )

        h = (
            result.intrinsic_rates["hamiltonian"][labels.index("ZZ")] / step / 2
        )  # theirs is twice ours
        return (
            [1 / decay("Z", q) for q in (0, 1)],
            [2 / (decay("X", q) + decay("Y", q)) for q in (0, 1)],
            2 * h / np.pi,
        )

    return estimate


TOOLS = {
    "LindbladianLearning, defaults": ours,
    "ProcessTomography and logm at 10 µs": tomography(10e-6),
    "The same, with zero delay divided out": tomography(10e-6, referenced=True),
    "The same at 30 µs, past the logarithm's branch": tomography(30e-6, referenced=True),
    **{f"pyGSTi idle tomography to {4 * t:g} µs": idle_tomography(t * 1e-6) for t in (0.1, 1)},
}


def tomographies(seeds):
    """Two transmons without slow noise."""
    for name, tool in TOOLS.items():
        start = time.process_time()
        runs = [tool(LindbladSimulator(MODEL, READOUT, seed=seed), seed) for seed in range(seeds)]
        t1, t2, zz = map(np.array, zip(*runs, strict=True))
        print(
            f"{name}: RMS error of 1/T1 {rms(TRUE['T1'] / t1 - 1):.2%}, "
            f"of 1/T2 {rms(TRUE['T2'] / t2 - 1):.2%}, of zz {rms(zz - TRUE['zz']):.0f} Hz; "
            f"{(time.process_time() - start) / seeds:.1f} core-s with simulation"
        )


CHAIN = {
    "T1": [290e-6, 220e-6, 340e-6],
    "T2": [260e-6, 150e-6, 350e-6],
    "detuning": [4e3, -9e3, 2e3],
    "zz": [4e3, 6e3],
}
EDGES = [(0, 1), (1, 2)]


def chain(seed):
    """Three qubits with a Heron's sizes, and with slow noise."""
    h = [("Z", [q], -np.pi * f) for q, f in enumerate(CHAIN["detuning"])]
    for (a, b), f in zip(EDGES, CHAIN["zz"], strict=True):
        h += [("ZZ", [a, b], np.pi / 2 * f), ("Z", [a], -np.pi / 2 * f), ("Z", [b], -np.pi / 2 * f)]
    jumps = []
    for q, (t1, t2) in enumerate(zip(CHAIN["T1"], CHAIN["T2"], strict=True)):
        jumps += [truth.lowering(3, q, 1 / t1), truth.dephasing(3, [q], 1 / t2 / 2 - 1 / t1 / 4)]
    slow = SlowNoise([800, 500, 1200], [2.5e3, 1e3, 4e3])
    model = truth.System(truth.op(3, *h), jumps).model
    return LindbladSimulator(model, READOUT, 0.01, seed, slow_noise=slow)


def learned(backend, seed):
    experiment = LindbladianLearning(range(3), backend, edges=EDGES, seed=seed, device_time=SECONDS)
    experiment.analysis.set_options(plot=False, executor=ThreadPoolExecutor(1))
    table = experiment.run().block_for_results().artifacts("lindbladian").data.summary()
    return {name: table.value[table.name == name].tolist() for name in CHAIN}


def stock_experiments(backend, seed, seconds):
    """Each kind gets so many seconds, and the best of a few windows that were tried on this device.

    They are charged as if run in parallel wherever that disturbs nothing: T1 on all qubits at
    once, and the others in two turns.
    """

    def estimate(experiment, name, turns):
        delays = [circuit.metadata["xval"] for circuit in experiment.circuits()]
        return value(run(experiment, affordable(delays, seconds / turns)), name).n

    found, beat = {name: [] for name in CHAIN}, 50e3
    for q, (t1, t2) in enumerate(zip(CHAIN["T1"], CHAIN["T2"], strict=True)):
        found["T1"].append(estimate(T1([q], np.linspace(0, 4 * t1, 20), backend), "T1", 1))
        hahn = T2Hahn([q], np.linspace(0, 3.5 * t2, 12), backend=backend)
        found["T2"].append(estimate(hahn, "T2", 2))
        ramsey = T2Ramsey([q], np.linspace(0, 60e-6, 40), backend, osc_freq=beat)
        found["detuning"].append(beat - estimate(ramsey, "Frequency", 2))
    for edge in EDGES:
        found["zz"].append(
            estimate(ZZRamsey(edge, backend, max_delay=30e-6, num_delays=30), "zz", 2)
        )
    return found


def stock(seeds):
    tools = {
        "LindbladianLearning, defaults": learned,
        "The four stock experiments, a quarter of the time each": partial(
            stock_experiments, seconds=SECONDS / 4
        ),
        "Each of them with all the time": partial(stock_experiments, seconds=SECONDS),
    }
    for name, tool in list(tools.items())[: size(None, 2)]:
        start = time.process_time()
        runs = [tool(chain(seed), seed) for seed in range(seeds)]
        t1, t2, detuning, zz = (np.array([found[key] for found in runs]) for key in CHAIN)
        print(
            f"{name}: RMS error of 1/T1 {rms(CHAIN['T1'] / t1 - 1):.2%}, of 1/T2 "
            f"{rms(CHAIN['T2'] / t2 - 1):.2%}, of the detuning "
            f"{rms(detuning - CHAIN['detuning']):.0f} Hz, of zz {rms(zz - CHAIN['zz']):.0f} Hz; "
            f"{(time.process_time() - start) / seeds:.1f} core-s with simulation"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts([stock, tomographies], seeds=20)
