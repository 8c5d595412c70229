"""Plans, bounds, misspecification, verification and drift, against what simulation gives.

Name parts to run only those. A number sets how many fits the bounds and the monitoring get.
"""

import numpy as np
from common import DELAYS, READOUT, SETTINGS, reference_device, rms, run_parts, size, truth

from qiskit_lindblad import (
    LindbladianLearning,
    LindbladSimulator,
    compare,
    learn,
    plan,
    theory,
    verify,
)

CHAIN = [(0, 1), (1, 2), (2, 3)]


def plans(seeds):
    device, many = reference_device(), size(36, 3)
    part = [e for e in device.edges if max(e) < many]
    cases = {
        "2 transmons": (truth.two_transmons().model, None),
        "3 qubits, not commuting": (truth.sparse_random(3, 0).model, None),
        "5 transmons, all pairs": (truth.transmons(5).model, None),
        f"{many} qubits of the reference device": (device.model.subsystem(range(many)), part),
    }
    for label, (model, edges) in list(cases.items())[size(0, -1) :]:
        found = plan(
            model.num_qubits, 1500, edges=edges, model=model, readout_error=READOUT, progress=False
        )
        errors = []
        for seed in range(size(2, 1)):
            experiment = LindbladianLearning.from_plan(
                found, LindbladSimulator(model, READOUT, seed=seed), seed
            )
            experiment.analysis.set_options(plot=False, progress=False)
            fit = experiment.run().block_for_results().artifacts("lindbladian").data
            table = fit.to_dataframe(True).merge(model.to_dataframe(), "left", ["term", "qubits"])
            errors.append(table["value_x"] - table["value_y"].fillna(0))
        print(
            f"plan, {label}: RMS {found.rms_error:.0f}/s predicted, "
            f"{rms(errors):.0f}/s achieved; largest {np.abs(errors).max():.0f}/s"
        )
    print(plan(2, 1500, model=truth.two_transmons().model, readout_error=READOUT, progress=False))


def bounds(seeds):
    system, circuits = truth.two_transmons(), truth.all_circuits(2, truth.chebyshev(20e-6, 12))
    chances, ratios = system.probabilities(*circuits, readout=READOUT), []
    for seed in range(seeds):
        fit = learn(truth.to_data(circuits, chances, 257, seed), progress=False)
        error = float(theory.diamond_distance(fit, system.model))
        ratios.append(
            [float(theory.diamond_bound(fit, assume=x)) / error for x in ("support", "class")]
        )
    for name, column in zip(("support", "class"), np.transpose(ratios), strict=True):
        print(
            f"bound assuming the {name}: holds {np.sum(column > 1)}/{seeds}, "
            f"median {np.median(column):.0f} times the error"
        )
    for n in size((5, 7), (5,)):
        a, b = (truth.sparse_random(n, seed).hamiltonian for seed in (0, 1))
        exact = np.ptp(np.linalg.eigvalsh((a - b).to_matrix()))
        found = theory.diamond_distance(truth.System(a, []).model, truth.System(b, []).model)
        print(
            f"distance on {n} qubits: {found.lower / exact:.2f} to "
            f"{found.upper / exact:.2f} times the exact value"
        )


def misspecification(seeds):
    circuits = truth.random_circuits(4, DELAYS, 2 * SETTINGS, 0)
    base = truth.transmons(4)
    for label, term, edges in (
        ("ZZZ at k = 2", ("ZZZ", [0, 1, 2]), None),
        ("ZZ outside edges", ("ZZ", [0, 2]), CHAIN),
    ):
        for strength in size((1000, 2000, 4000, 8000), (4000,)):
            fit = learn(
                base.plus([(*term, strength)]).data(circuits, 40_000, 0, readout=READOUT),
                edges=edges,
                progress=False,
            )
            table = fit.model.to_dataframe().merge(
                base.model.to_dataframe(), "outer", ["term", "qubits"]
            )
            bias = (table["value_x"].fillna(0) - table["value_y"].fillna(0)).abs()
            near = table["qubits"].map(set(term[1]).issuperset)
            first = fit.findings[0]
            print(
                f"{label}, {strength} rad/s: largest bias {bias[near].max():.0f}/s on its qubits, "
                f"{bias[~near].max():.0f}/s elsewhere; residual {first.size:.4f} at {first.qubits}"
            )


def monitoring(seeds):
    seeds = max(seeds, 2)  # a fit is compared with the next
    system, circuits = truth.transmons(4), truth.random_circuits(4, DELAYS, SETTINGS, 0)
    chances = system.probabilities(*circuits, readout=READOUT)
    data = [truth.to_data(circuits, chances, 400, seed) for seed in range(seeds)]
    few = -(-seeds // 4)
    failed = sum(not verify(system.model, d, CHAIN, 0.05, progress=False) for d in data)
    print(f"verify at 5%: the true model fails {failed}/{seeds}")
    wrong = system.plus([("ZZ", [1, 2], np.pi / 2 * 500)]).model
    found = sum(
        verify(wrong, d, CHAIN, 0.05, progress=False).failed == [(1, 2)] for d in data[:few]
    )
    print(f"a zz wrong by 500 Hz fails at that pair alone in {found}/{few}")
    fits = [learn(d, edges=CHAIN, progress=False) for d in data]
    alarms = sum(
        not compare(a, b, 0.05).empty for a, b in zip(fits, [*fits[1:], fits[0]], strict=True)
    )
    print(f"compare at 5%: {alarms}/{seeds} pairs of unchanged runs raise an alarm")
    worse = system.plus(jumps=[truth.lowering(4, 2, 0.25 / system.model.t1(2))])
    later = [
        learn(worse.data(circuits, 400, 100 + s, readout=READOUT), edges=CHAIN, progress=False)
        for s in range(few)
    ]
    changes = [compare(a, b) for a, b in zip(fits, later, strict=False)]
    caught = sum(("T1", (2,)) in zip(c["name"], c["qubits"], strict=True) for c in changes)
    print(f"a 20% drop in one T1 is caught in {caught}/{few}")


if __name__ == "__main__":
    run_parts([plans, bounds, misspecification, monitoring], seeds=40)
