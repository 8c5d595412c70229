"""Gate layers: what plain repetition hides, and a CZ layer of the realistic 156-qubit device.

``faults`` compares a default run with plain repetition on one faulty CZ at a time. ``device``
gives the analysis the coupling map. ``hidden`` adds crosstalk of 2 mrad between two distant gates,
and searches all pairs.
"""

import os
from contextlib import contextmanager

import numpy as np
import psutil
import realistic
from common import chosen_parts, command_line, fake, folder_for, measured, size
from layer_truth import circuit, rows
from variant_truth import Fault, Transmons

from qiskit_lindblad import LindbladianLearning, ShadowData, covering_layers, learn
from qiskit_lindblad._core.data import circuits_of, subset

DEVICE_TIME = size(360, 30)
CROSSTALK = 2e-3
FAULTS = {
    "phase of 8 mrad": Fault({"ZZ": -0.002}, 1.2e-3),
    "hidden coherent terms": Fault({"XI": 0.008, "XZ": -0.008, "XX": 0.006, "YY": -0.006}, 1.2e-3),
    "turning swap of 0.03 rad": Fault({"XX": 0.015, "YY": 0.015}, 1.2e-3, turn=2 * np.pi * 91e6),
    "leakage of 0.3% from |11>": Fault({}, 1.2e-3, leak=3e-3),
    "no effect": Fault({"ZI": np.pi / 4, "IZ": np.pi / 4, "ZZ": -np.pi / 4}, 1.2e-3),
}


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


def faults(given):
    """A run of 90 s, which is 2,400 circuits of 105 shots, and the fit of its plain third."""
    pulses = {("x", (q,)): Fault({"X": 0.01}, 4e-4) for q in (0, 1)}
    heron = {"t1": (250e-6, 180e-6), "t2": (200e-6, 140e-6), "zz": {(0, 1): 4e3}}
    for name, fault in list(FAULTS.items())[: size(None, 1)]:
        pair = Transmons(2, pulses | {("cz", (0, 1)): fault}, published=1.4e-3, **heron)
        groups = pair.groups(circuit(2, ("cz", 0, 1)), size(150, 60), given.seed, size(16, 6))
        data = pair.data(groups, 105, given.seed)
        print(f"{name}: true {pair.infidelity('cz', (0, 1)):.5f}")
        for label, part in (("plain", subset(data, circuits_of(data).plain)), ("all", data)):
            found = rows(learn(part))
            shown = {key: found[key, (0, 1)] for key in ("gate_error", "swap_angle", "leakage")}
            print(f"  {label}:", *(f"{k} {x:.5f} ± {e:.5f};" for k, (x, e) in shown.items()))


def run(planted, layer, seed):
    """The layer's counts. The pulses between its repeats take time, turn too far and depolarise."""
    pulses = [e for e in realistic.gated(planted.device, seed).gate_errors if e.name == "x"]
    backend = planted.simulator(
        seed, gate_times={"cz": True, "x": True}, gate_errors=planted.gate_errors + pulses
    )
    experiment = LindbladianLearning(
        range(planted.device.n), backend, seed=seed, layer=layer, device_time=DEVICE_TIME
    )
    with timed(f"Simulation of {experiment.estimate_device_time():.0f} s of device time"):
        return experiment.analysis.shadow_data(experiment.run(analysis=None).block_for_results())


def device(given, hidden=False):
    backend, seed = fake("FakeBoston"), given.seed
    truth, layer = realistic.device(backend, seed), covering_layers(backend)[0]
    pairs = [tuple(sorted(layer.find_bit(q).index for q in gate.qubits)) for gate in layer.data]
    first, second = np.random.default_rng(seed).choice(max(len(pairs) // 3, 1), 2)
    distant = (pairs[first][0], pairs[-1 - second][1])
    planted = realistic.cz_errors(truth, pairs, seed, {distant: CROSSTALK} if hidden else None)
    with folder_for(given.keep) as folder:
        path = folder / f"layer-{'hidden' if hidden else 'device'}-{seed}.npz"
        if not path.exists():
            run(planted, layer, seed).save(path)
        data = ShadowData.load(path)
    print(f"{len(pairs)} gates; {data}", flush=True)
    with timed("Analysis"):
        fit = learn(data, edges=None if hidden else truth.edges)
        found = rows(fit)
    report(planted, pairs, found)
    off = {q: x for (name, q), x in found.items() if name == "crosstalk" and q not in truth.edges}
    listed = [f"{q} {1e3 * x:.2f} ± {1e3 * error:.2f} mrad" for q, (x, error) in off.items()]
    print(f"Off the map: planted {distant if hidden else 'none'}; found {listed}")
    print(f"Quality {fit.quality}", *fit.warnings, sep="\n")


def hidden(given):
    device(given, hidden=True)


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
    parser = command_line()
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", metavar="FOLDER", help="where a device's counts are reused")
    parts, given = chosen_parts([faults, device, hidden], parser)
    for part in parts:
        part(given)
