"""The realistic reference job: accuracy, quality, time and memory.

Name parts to run only those, as in ``device.py edges hidden``. A number sets the seeds.
"""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import realistic
from common import coupled, measured, run_parts, truth
from qiskit_ibm_runtime.fake_provider import FakeBerlin, FakeSherbrooke
from release import COMMIT, learn_released

from qiskit_lindblad import learn


def coverage(device, fit):
    """The share of 95% intervals that hold the truth, by row. Times count as rates."""
    true, inside = device.values, {}
    width = np.hypot(true.width, realistic.FREQUENCY_DRIFT if device.frequency_drift else 0)
    by_qubit = {"T1": true.decay, "T2": true.decoherence, "detuning": true.detuning}
    by_qubit |= {"quasi_static": width, "parity_splitting": true.splitting}
    for name, qubits, value, error, *_ in fit.summary().itertuples(index=False):
        if name in ("T1", "T2"):
            value, error = 1 / value, error / value**2 if value < np.inf else np.inf
        if name in by_qubit or name == "zz":
            expected = true.zz.get(qubits, 0) if name == "zz" else by_qubit[name][qubits[0]]
            inside.setdefault(name, []).append(abs(value - expected) <= 1.96 * error)
    return ", ".join(f"{name} {np.mean(hits):.1%}" for name, hits in inside.items())


def describe(device, fit):
    """Errors (median, 90th percentile), the verdict, and what was invented."""
    invented = truth.terms(fit.model) - truth.terms(device.model)
    findings = Counter(f.kind + " (bad)" * f.bad for f in fit.findings)
    return (
        f"{realistic.describe(realistic.errors(device, realistic.fitted(device, fit)))}\n"
        f"    {fit.quality}, {len(fit.bad_qubits)} bad qubits, {len(invented)} invented terms; "
        f"findings {dict(findings)}\n    coverage: {coverage(device, fit)}"
    )


def job(label, seed, backend=None, *, given=True, informed=True, **kind):
    device = realistic.device(backend, seed, **kind)
    with measured() as sampling:
        data = realistic.sample(device, seed)
    with measured() as run:
        fit = learn(data, edges=device.edges if given else None, progress=False)
    print(
        f"{label}, seed {seed}: sampled in {sampling.seconds:.0f} s, learned in {run.seconds:.0f} s"
        f" and {run.gigabytes:.1f} GB\n    {describe(device, fit)}"
    )
    if informed:
        errors = realistic.errors(device, realistic.informed(device, data))
        print(f"    informed fit: {realistic.describe(errors)}")
    return device, data, fit


def edges(seeds):
    for seed in reversed(range(seeds)):
        device, data, fit = job("FakeBoston", seed)
    with tempfile.TemporaryDirectory() as folder:
        for name, item in (("counts", data), ("fit", fit)):
            item.save(Path(folder, name))
            print(f"Saved {name}: {Path(folder, name).stat().st_size / 1e6:.1f} MB")
    fit, seconds = learn_released(data, device.edges)
    print(f"Baseline, {COMMIT}, seed 0: {seconds:.0f} s\n    {describe(device, fit)}")


def hidden(seeds):
    for seed in range(seeds):
        device, _, fit = job("edges=None", seed, given=False, informed=False, hidden=True)
        zz, found = device.values.zz, coupled(fit.model, "[")
        strong = {pair for pair, size in zz.items() if abs(size) > 1e3}
        print(
            f"    pairs above 1 kHz: {len(found & strong)}/{len(strong)}; distant ones: "
            f"{len(found & set(device.hidden))}/3; false: {len(found - zz.keys())}"
        )


def backends(seeds):
    for backend in (FakeSherbrooke, FakeBerlin):
        for seed in range(seeds):
            job(backend.__name__, seed, backend())


def drift(seeds):
    for seed in range(seeds):
        fit = job("With drift", seed, drift=True)[2]
        for row, form in (("detuning", "{:.0f} Hz"), ("T1", "{:.1%}")):
            sizes = [f.size for f in fit.findings if (f.kind, f.quantities) == ("drift", (row,))]
            print(f"    {row} moved on {len(sizes)} qubits, by {form.format(np.median(sizes))}")


def scaling(seeds):
    """One seed, whatever is asked."""
    for copies in (1, 10):
        job(f"{156 * copies} qubits", 0, informed=False, copies=copies)


def dask(seeds):
    """One seed, whatever is asked."""
    from dask.distributed import Client

    device, data, fit = job("Own workers", 0, informed=False)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        with measured() as run:
            other = learn(data, edges=device.edges, executor=client.get_executor(), progress=False)
        first, second = fit.summary(), other.summary()
    gap = ((first["value"] - second["value"]).abs() / first["stderr"]).max()
    same = truth.terms(fit.model) == truth.terms(other.model) and fit.warnings == other.warnings
    print(f"Dask: {run.seconds:.0f} s; same terms and warnings: {same}; results within {gap:.1e} σ")


if __name__ == "__main__":
    run_parts([edges, hidden, backends, drift, scaling, dask], seeds=3)
