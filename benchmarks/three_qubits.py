"""Three transmons with slow noise, pulse errors and readout crosstalk: quality and coverage.

Name parts to run only those: ``effects``, ``sweep`` and ``misfit``. A number sets the seeds.
"""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import SETTINGS, run_parts, size, truth
from real_qubits import Real, chain, everything, scores, single_pulses, two_sx

from qiskit_lindblad import learn


class Tally:
    """Verdicts, scores and false terms over many fits."""

    def __init__(self):
        self.scores, self.good, self.noted, self.false = defaultdict(list), [], [], []

    def add(self, real, circuits, chances, seed):
        with ThreadPoolExecutor(1) as one:
            fit = learn(truth.to_data(circuits, chances, 400, seed), executor=one)
        for name, values in scores(fit, real).items():
            self.scores[name] += values
        found = truth.terms(fit.model)
        self.false.append(len(found - truth.terms(real.system.model)) / len(found))
        self.good.append(fit.quality == "good")
        self.noted.append(any(f.size and not f.bad for f in fit.findings))
        return fit

    def line(self, names):
        cover = ", ".join(f"{n} {np.mean(np.abs(self.scores[n]) < 1.96):.1%}" for n in names)
        return (
            f"{sum(self.good)}/{len(self.good)} good, {sum(self.noted)} with a note; 95% intervals "
            f"cover {cover}; false terms {np.mean(self.false):.2%}"
        )


def effects(seeds):
    for name, zz in (("Heron", 4e3), ("Eagle", 59e3))[: size(None, 1)]:
        for window in (50e-6, 140e-6)[: size(None, 1)]:
            tally = Tally()
            for seed in range(seeds):
                real = everything(zz, seed, (two_sx, single_pulses)[seed % 2])
                circuits = truth.random_circuits(3, truth.chebyshev(window, 16), SETTINGS, seed)
                tally.add(real, circuits, real.probabilities(*circuits), seed)
            print(f"{name}, to {window * 1e6:.0f} µs: {tally.line(tally.scores)}", flush=True)


def sweep(seeds):
    """Markovian pairs. The first delay is 0.55 µs, which resolves about 700 kHz."""
    circuits = truth.random_circuits(2, truth.chebyshev(50e-6, 16), SETTINGS, 0)
    for detuning, zz in (
        (0, 4),
        (50, 4),
        (100, 4),
        (300, 4),
        (600, 4),
        (10, 60),
        (100, 150),
        (50, 300),
        (10, 900),
    )[: size(None, 1)]:
        system = chain([150e-6, 220e-6], [100e-6, 140e-6], [detuning * 1e3, -7e3], [zz * 1e3])
        real, tally = Real(system), Tally()
        chances = real.probabilities(*circuits)
        fits = [tally.add(real, circuits, chances, seed) for seed in range(seeds)]
        every = [truth.coefficient_errors(system, f.estimate, 2, f.stderr) for f in fits[:10]]
        tally.scores["coefficients"] = np.ravel([error / stderr for error, _, stderr in every])
        names = ("T1", "T2", "detuning", "zz", "coefficients")
        print(f"detuning {detuning} kHz, zz {zz} kHz: {tally.line(names)}", flush=True)


def misfit(seeds):
    """What the model lacks: each delay's circuits have a frequency or a T1 of their own."""
    t1, t2 = 1e-6 * np.array([[150, 220, 180], [100, 140, 90]])
    detuning, zz = [9e3, -7e3, 3e3], [4e3, 6e3]
    real = Real(chain(t1, t2, detuning, zz))
    for hertz, share in size(((100, 0), (400, 0), (0, 0.05), (0, 0.15)), [(2000, 0)]):
        tally, told = Tally(), []
        for seed in range(seeds):
            rng, delays = np.random.default_rng(seed), truth.chebyshev(50e-6, 16)
            circuits = truth.random_circuits(3, delays, SETTINGS, seed)
            chances = [
                Real(chain(t1 / rng.normal(1, share, 3), t2, rng.normal(detuning, hertz), zz))
                .probabilities(*(column[j : j + SETTINGS] for column in circuits))
                for j in range(0, 16 * SETTINGS, SETTINGS)
            ]  # fmt: skip
            fit = tally.add(real, circuits, np.vstack(chances), seed)
            named = {q for f in fit.findings if f.size for q in f.qubits}
            told += [scores(fit, real)["detuning" if hertz else "T1"][q] for q in named]
        names = ("T1", "T2", "detuning", "zz")
        print(f"{hertz} Hz and {share:.0%} in T1 by delay: {tally.line(names)}")
        if told:
            covered = np.mean(np.abs(told) < 1.96)
            print(f"    of what moved, on the {len(told)} qubits with a finding: {covered:.1%}")


if __name__ == "__main__":
    run_parts([effects, sweep, misfit], seeds=100)
