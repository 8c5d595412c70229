"""Gate layers: two CZ gates on Aer, and a CZ layer of the realistic 156-qubit device.

    python benchmarks/layers.py aer | device | hidden [seed]

``device`` gives the analysis the coupling map. ``hidden`` adds crosstalk of 2 mrad between two
distant gates, and searches all pairs.
"""

import os
import sys
import time
from contextlib import contextmanager

import numpy as np
import psutil
import realistic
from common import measured
from layer_truth import aer_device, circuit, rows
from qiskit.quantum_info import average_gate_fidelity
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_lindblad import LindbladianLearning, covering_layers, learn

DEVICE_TIME = 360
CROSSTALK = 2e-3


@contextmanager
def timed(label):
    """Print the wall time, and the CPU time of this process and its workers."""

    def cpu():
        workers = psutil.Process().children(recursive=True)
        return sum(os.times()[:4]) + sum(sum(worker.cpu_times()[:2]) for worker in workers)

    start = cpu()
    with measured() as used:
        yield
    print(f"{label}: {used.seconds:.0f} s, {cpu() - start:.0f} s of CPU, {used.gigabytes:.1f} GB")


def aer(seed):
    errors = {(0, 1): (0.012, 4e-3, (0, 0)), (2, 3): (-0.02, 8e-3, (0, 0))}
    backend, channels = aer_device(errors)
    layer = circuit(4, ("cz", 0, 1), ("cz", 2, 3))
    with timed("Default run, with simulation and figures"):
        experiment = LindbladianLearning(range(4), backend, seed=seed, layer=layer)
        result = experiment.run(seed_simulator=seed).block_for_results()
    fit = result.artifacts("lindbladian").data
    found = rows(fit)
    for pair, (conditional, *_) in errors.items():
        true = 1 - average_gate_fidelity(channels[pair])
        phase, error = found["conditional_phase", pair], found["gate_error", pair]
        print(
            f"{pair}: phase off by {1e3 * (phase[0] - conditional):+.3f} ± {1e3 * phase[1]:.3f} "
            f"mrad, gate error by {error[0] / true - 1:+.1%} ± {error[1] / true:.1%}; {fit.quality}"
        )


def device(seed, hidden=False):
    backend = FakeBoston()
    truth, layer = realistic.device(backend, seed), covering_layers(backend)[0]
    pairs = [tuple(sorted(layer.find_bit(q).index for q in gate.qubits)) for gate in layer.data]
    first, second = np.random.default_rng(seed).choice(len(pairs) // 3, 2)
    distant = (pairs[first][0], pairs[-1 - second][1])
    planted = realistic.cz_errors(truth, pairs, seed, {distant: CROSSTALK} if hidden else None)
    experiment = LindbladianLearning(
        range(truth.n), planted.simulator(seed), seed=seed, layer=layer, device_time=DEVICE_TIME
    )
    start = time.perf_counter()
    data = experiment.analysis.shadow_data(experiment.run(analysis=None).block_for_results())
    print(
        f"{len(pairs)} gates, to {experiment.depths()[-1]} layers, {data.shots.sum():,.0f} shots, "
        f"{experiment.estimate_device_time():.0f} s of device time; simulated in "
        f"{time.perf_counter() - start:.0f} s"
    )
    with timed("Analysis"):
        fit = learn(data, edges=None if hidden else truth.edges)
        found = rows(fit)
    report(planted, pairs, found)
    off = {q: x for (name, q), x in found.items() if name == "crosstalk" and q not in truth.edges}
    listed = [f"{q} {1e3 * x:.2f} ± {1e3 * error:.2f} mrad" for q, (x, error) in off.items()]
    print(f"Off the map: planted {distant if hidden else 'none'}; found {listed}")
    print(f"Quality {fit.quality}", *fit.warnings, sep="\n")


def report(planted, pairs, found):
    others = [pair for pair in planted.device.edges if pair not in pairs]
    for name, places, truth in (
        ("conditional_phase", pairs, planted.conditional_phase),
        ("crosstalk", others, planted.conditional_phase),
        ("gate_error", pairs, planted.gate_error),
    ):
        places = [pair for pair in places if (name, pair) in found]
        values, errors = np.transpose([found[name, pair] for pair in places])
        true = np.array([truth[pair] for pair in places])
        scale, unit = (100 / true, "%") if name == "gate_error" else (1e3, " mrad")
        sizes = np.percentile(np.abs(values - true) * scale, [50, 90, 100])
        z = (values - true) / errors
        print(
            f"{name}, {len(places)} pairs: median, 90th percentile and largest miss "
            f"{', '.join(f'{x:.3g}{unit}' for x in sizes)}; in errors, mean {z.mean():+.2f} and "
            f"RMS {np.sqrt(np.mean(z**2)):.2f}"
        )


if __name__ == "__main__":
    jobs = {"aer": aer, "device": device, "hidden": lambda seed: device(seed, hidden=True)}
    if not sys.argv[1:] or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    jobs[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 0)
