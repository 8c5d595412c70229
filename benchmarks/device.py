"""Default idle runs of the realistic device: accuracy, coverage, quality, time and memory.

Name parts to run only those, as in ``device.py default drift``. A number sets the seeds.
"""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import realistic
from common import SETTINGS, InTurn, coupled, fake, measured, run_parts, size, truth
from design import OVERHEAD, device_designs

from qiskit_lindblad import learn
from qiskit_lindblad._core.base.settings import BASIS_LETTERS, PREP_LETTERS, to_labels


def sample(device, seed, design="default", seconds=360, settings=SETTINGS):
    """A run's counts. Each round takes a share of every delay's settings, in shuffled order."""
    design = device_designs(device)[design]
    drawn, rng = design.settings(settings, seed), np.random.default_rng([seed, 2])
    rows = np.repeat(np.arange(settings), len(design.delays))
    delays = np.concatenate([rng.permutation(len(design.delays)) for _ in range(settings)])
    preps, bases, echoes = (x[delays, rows] for x in drawn)
    if device.frequency_drift:
        courses = {name: getattr(device, name) for name in ("frequency_drift", "t1_drift")}
        device = replace(device, **{name: x.over(seconds) for name, x in courses.items()})
    return device.simulator(seed).sample(
        to_labels(preps, PREP_LETTERS),
        to_labels(bases, BASIS_LETTERS),
        design.delays[delays],
        int(seconds / (settings * (OVERHEAD + design.delays).sum())),
        rounds=rows * realistic.ROUNDS // settings,
        echoes=echoes,
    )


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
    found = realistic.fitted(device, fit)
    return (
        f"{realistic.describe(realistic.errors(device, found))}; mean error of 1/T1 "
        f"{np.mean(found.decay / device.values.decay) - 1:+.2%}\n"
        f"    {fit.quality}, {len(fit.bad_qubits)} bad qubits, {len(invented)} invented terms; "
        f"findings {dict(findings)}\n    coverage: {coverage(device, fit)}"
    )


def job(label, device, data, *, given=True, informed=True):
    """Learn on one core, and say how it went."""
    start = time.thread_time()
    with measured() as run:
        fit = learn(data, edges=device.edges if given else None, executor=InTurn(), progress=False)
    print(
        f"{label}: {time.thread_time() - start:.0f} core-seconds, {run.gigabytes:.1f} GB, "
        f"{fit.details['passes']} passes\n    {describe(device, fit)}"
    )
    if informed:
        errors = realistic.errors(device, realistic.informed(device, data))
        print(f"    informed fit: {realistic.describe(errors)}")
    return fit


def default(seeds):
    """The baseline is the best design without echoes, on the first seed."""
    for seed in range(seeds):
        device = realistic.device(None, seed)
        job(f"FakeBoston, seed {seed}", device, sample(device, seed))
        if not seed:
            job("Without echoes", device, sample(device, seed, "no echoes"), informed=False)


def short(seeds):
    """About the idle part of a run that also measures the gates."""
    for seed in range(seeds):
        device = realistic.device(None, seed)
        job(f"100 s, seed {seed}", device, sample(device, seed, seconds=100, settings=48))


def eagle(seeds):
    for seed in range(seeds):
        device = realistic.device(fake("FakeSherbrooke"), seed)
        job(f"FakeSherbrooke, seed {seed}", device, sample(device, seed))


def hidden(seeds):
    for seed in range(seeds):
        device = realistic.device(None, seed, hidden=True)
        fit = job(
            f"edges=None, seed {seed}", device, sample(device, seed), given=False, informed=False
        )
        zz, found = device.values.zz, coupled(fit.model, "[")
        strong = {pair for pair, hertz in zz.items() if abs(hertz) > 1e3}
        print(
            f"    pairs above 1 kHz: {len(found & strong)}/{len(strong)}; distant ones: "
            f"{len(found & set(device.hidden))}/3; false: {len(found - zz.keys())}"
        )


def drift(seeds):
    for seed in range(seeds):
        device = realistic.device(None, seed, drift=True)
        fit = job(f"With drift, seed {seed}", device, sample(device, seed), informed=False)
        for row, form in (("detuning", "{:.0f} Hz"), ("T1", "{:.1%}")):
            sizes = [f.size for f in fit.findings if (f.kind, f.quantities) == ("drift", (row,))]
            amount = f", by {form.format(np.median(sizes))}" if sizes else ""
            print(f"    {row} moved on {len(sizes)} qubits{amount}")


def scaling(seeds):
    """The reference job without echoes on ten times the qubits. One seed, whatever is asked."""
    for copies in (1, size(10, 2)):
        device = realistic.device(copies=copies)
        job(f"{device.n} qubits", device, realistic.sample(device), informed=False)


def dask(seeds):
    """One seed, whatever is asked."""
    from dask.distributed import Client

    device = realistic.device()
    fit = job("One core", device, data := sample(device, 0), informed=False)
    with Client(n_workers=size(2, 1), threads_per_worker=1, dashboard_address=None) as client:
        with measured() as run:
            other = learn(data, edges=device.edges, executor=client.get_executor(), progress=False)
        first, second = fit.summary(), other.summary()
    gap = ((first["value"] - second["value"]).abs() / first["stderr"]).max()
    same = truth.terms(fit.model) == truth.terms(other.model) and fit.warnings == other.warnings
    print(f"Dask: {run.seconds:.0f} s; same terms and warnings: {same}; results within {gap:.1e} σ")


if __name__ == "__main__":
    run_parts([default, short, eagle, hidden, drift, scaling, dask], seeds=3)
