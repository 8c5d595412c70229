"""Other tools on the two transmons, each with 360 s of device time.

A shot costs 350 µs and its delay. The readout errors are 1% and 2.5%. Arguments choose
the tools whose names start with them.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pygsti
from common import READOUT, rms, truth
from pygsti.extras import idletomography as idt
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Chi, Pauli, SuperOp
from qiskit_experiments.library import (
    T1,
    ProcessTomography,
    T2Ramsey,
    ZZRamsey,
)
from scipy.linalg import logm

from qiskit_lindblad import LindbladianLearning, LindbladSimulator

SECONDS, OVERHEAD = 360, 350e-6
SEEDS, CLOSE_SEEDS = 30, 200  # the latter for the tools that come close to each other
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


def ours(backend, seed, **options):
    experiment = LindbladianLearning([0, 1], backend, seed=seed, device_time=SECONDS, **options)
    experiment.analysis.set_options(plot=False)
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


def stock(backend, seed):
    """Five experiments share the time, with delays chosen from the true times."""

    def estimate(experiment, name, delays):
        return value(run(experiment, affordable(delays, SECONDS / 5)), name).n

    t1, t2 = [], []
    for q in (0, 1):
        delays = np.linspace(0, 4 * MODEL.t1(q), 20)
        t1.append(estimate(T1([q], delays, backend), "T1", delays))
        delays = np.linspace(0, 2 * MODEL.t2(q), 100)
        t2.append(estimate(T2Ramsey([q], delays, backend, osc_freq=1e4), "T2star", delays))
    ramsey = ZZRamsey([0, 1], backend, max_delay=100e-6, num_delays=100)
    return t1, t2, estimate(ramsey, "zz", [c.metadata["xval"] for c in ramsey.circuits()])


TOOLS = {
    "LindbladianLearning, defaults": ours,
    "Even settings to half of T2": partial(ours, max_delay=np.median(TRUE["T2"]) / 2),
    "ProcessTomography and logm at 10 µs": tomography(10e-6),
    "The same, with zero delay divided out": tomography(10e-6, referenced=True),
    "The same at 30 µs, past the logarithm's branch": tomography(30e-6, referenced=True),
    **{
        f"pyGSTi idle tomography to {4 * t:g} µs": idle_tomography(t * 1e-6) for t in (0.1, 0.25, 1)
    },
    "T1, T2Ramsey and ZZRamsey": stock,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, tool in TOOLS.items():
        if not name.startswith(tuple(sys.argv[1:]) or ""):
            continue
        seeds = CLOSE_SEEDS if getattr(tool, "func", tool) in (ours, stock) else SEEDS
        start = time.perf_counter()
        runs = [tool(LindbladSimulator(MODEL, READOUT, seed=seed), seed) for seed in range(seeds)]
        t1, t2, zz = map(np.array, zip(*runs, strict=True))
        print(
            f"{name}: RMS error of 1/T1 {rms(TRUE['T1'] / t1 - 1):.2%}, "
            f"of 1/T2 {rms(TRUE['T2'] / t2 - 1):.2%}, of zz {rms(zz - TRUE['zz']):.0f} Hz; "
            f"{(time.perf_counter() - start) / seeds:.1f} s with simulation"
        )
