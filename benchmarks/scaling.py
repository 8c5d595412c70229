"""The paper's scaling claims, plotted to ``scaling.png`` in the working directory."""

import numpy as np
from common import command_line, folder_for, rms, size, truth
from matplotlib.figure import Figure

from qiskit_lindblad import LindbladSimulator, learn, theory

ACCURACY = 5000.0


def against_shots(axes):
    system, shots = truth.two_transmons(), np.array(size([30, 300, 3000, 30000], [30, 300]))
    for method, longest, options in (
        ("derivative", 2e-6, {"degree": 3}),
        ("likelihood", 20e-6, {}),
    ):
        circuits = truth.all_circuits(2, truth.chebyshev(longest, size(12, 5)))
        chances, errors = system.probabilities(*circuits, readout=0.01), []
        for count in shots:
            fits = [
                learn(truth.to_data(circuits, chances, count, s), method=method, **options)
                for s in range(size(5, 1))
            ]
            errors.append(rms([truth.coefficient_errors(system, f.estimate, 2)[0] for f in fits]))
        slope = np.polyfit(np.log(shots), np.log(errors), 1)[0]
        axes.loglog(shots * len(chances), errors, "o-", label=f"{method}: slope {slope:.2f}")
        print(f"error against shots, {method}: slope {slope:.2f}")
    axes.set(xlabel="total shots", ylabel="RMS error (1/s)", title="Error against shots")
    axes.legend()


def against_qubits(axes, proven):
    """Shots for the largest error to be ACCURACY, scaled from a run of the derivative method."""
    sizes, needed = size([4, 8, 16, 32, 64], [3, 4]), {"all pairs": [], "supplied support": []}
    counts = {label: [] for label in needed}
    for n in sizes:
        edges = [(q, q + 1) for q in range(n - 1)]
        h = truth.op(n, *[("ZZ", list(edge), 2e3) for edge in edges])
        model = truth.System(h, [truth.lowering(n, q, 5e3) for q in range(n)]).model
        largest = {label: [] for label in needed}
        for seed in range(size(4, 1)):
            circuits = truth.random_circuits(n, truth.chebyshev(4e-6, 4), 1000, seed)
            data = LindbladSimulator(model, seed=seed).sample(*circuits, 10)
            for label, given in zip(needed, (None, edges), strict=True):
                fit = learn(data, edges=given, method="derivative", degree=1, progress=False)
                table = fit.to_dataframe(True).merge(
                    model.to_dataframe(), "left", ["term", "qubits"]
                )
                largest[label].append((table["value_x"] - table["value_y"].fillna(0)).abs().max())
        for label in needed:
            needed[label].append(40_000 * (rms(largest[label]) / ACCURACY) ** 2)
        arguments = (n, 2, theory.interaction_strength(model), ACCURACY)
        factor = theory.support_properties(model, edges=edges).amplification
        counts["all pairs"].append(theory.sufficient_shots("entrywise", *arguments).shots)
        counts["supplied support"].append(
            theory.sufficient_shots(
                "supplied_support", *arguments, amplification=factor, num_regions=n
            ).shots
        )
    for target, title, curves in (
        (axes, "Measured", needed),
        (proven, "Proven sufficient", counts),
    ):
        for label, values in curves.items():
            slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
            target.loglog(sizes, values, "o-", label=f"{label}: slope {slope:.2f}")
            print(f"shots against qubits, {title.lower()}, {label}: slope {slope:.2f}")
        target.set(
            xlabel="qubits",
            ylabel="total shots",
            title=f"{title}: every error below {ACCURACY:g}/s",
        )
        target.set_xticks(sizes, map(str, sizes))
        target.set_xticks([], minor=True)
        target.legend()


if __name__ == "__main__":
    command_line().parse_args()
    figure = Figure((13.5, 4), layout="constrained")
    first, *rest = figure.subplots(1, 3)
    against_shots(first)
    against_qubits(*rest)
    with folder_for(".") as folder:
        figure.savefig(folder / "scaling.png", dpi=90)
