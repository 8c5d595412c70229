"""A simulated three-qubit device, learned from its counts."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._algebra.errors import LindbladError
from .._core.fit import LindbladFit
from .._core.model import Lindbladian
from .._core.storage import atomic_write
from .._simulation.backend import LindbladSimulator
from .._views import plots, ranking
from .experiment import LindbladianLearning

_TERMS_SHOWN = 14


def true_model() -> Lindbladian:
    """Three transmons with ZZ couplings, a weak exchange and correlated dephasing."""

    def operator(*terms: tuple[str, list[int], complex]) -> SparsePauliOp:
        return SparsePauliOp.from_sparse_list(terms, 3)

    hamiltonian = operator(
        ("ZZ", [0, 1], np.pi / 2 * 45e3),
        ("ZZ", [1, 2], np.pi / 2 * 22e3),
        *[("Z", [q], rate) for q, rate in enumerate((2.1e4, -1.4e4, 0.9e4))],
        *[(label, [1, 2], 6e3) for label in ("XX", "YY")],
    )
    jumps = [np.sqrt(2000) * operator(("Z", [0], 1), ("Z", [1], 1))]
    for q, (t1, dephasing) in enumerate(((110e-6, 1500), (160e-6, 900), (85e-6, 2600))):
        jumps.append(operator(("X", [q], 0.5), ("Y", [q], 0.5j)) / np.sqrt(t1))
        jumps.append(operator(("Z", [q], np.sqrt(dephasing))))
    return Lindbladian(hamiltonian, jumps)


def run(folder: Path, seed: int, progress: bool | None) -> tuple[LindbladFit, list[dict[str, Any]]]:
    """Learn the device and save the results. Returns the fit, and its values beside the truth."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        raise LindbladError(f"Cannot make the folder {folder}: {failure.strerror}.") from failure
    truth = true_model()
    backend = LindbladSimulator(truth, readout_error=(0.01, 0.025), seed=seed)
    experiment = LindbladianLearning([0, 1, 2], backend, seed=seed)
    experiment.analysis.set_options(plot=False, progress=progress)
    result = experiment.run().block_for_results()
    if result.errors():
        raise LindbladError(result.errors())
    fit, data = result.artifacts("lindbladian").data, experiment.analysis.shadow_data(result)
    for name, figure in plots.figures(fit, data).items():
        with atomic_write(folder / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=130)
    data.to_csv(folder / "counts.csv")
    fit.save(folder / "fit.npz")

    rows = [
        (name, qubits, value, error, unit, truth._quantity(name, *qubits))
        for name, qubits, value, error, unit, _ in fit.summary().itertuples(index=False)
    ]
    table = truth.to_dataframe()
    true = dict(zip(zip(table["term"], table["qubits"], strict=True), table["value"], strict=True))
    for term, qubits, value, error, unit in (
        fit.to_dataframe().head(_TERMS_SHOWN).itertuples(index=False)
    ):
        rows.append((term, qubits, value, error, unit, true.get((term, qubits), 0.0)))
    names = ("name", "qubits", "learned", "stderr", "unit", "true")
    return fit, [dict(zip(names, row, strict=True)) for row in rows]


def table(rows: list[dict[str, Any]]) -> str:
    """The comparison as text."""
    text = io.StringIO()
    print(f"{'':<14}{'qubits':<8}{'learned':>26}{'true':>16}", file=text)
    for row in rows:
        learned = ranking.quantity(row["learned"], row["stderr"], row["unit"])
        true = ranking.quantity(row["true"], None, row["unit"])
        print(
            f"{row['name']:<14}{ranking.qubit_label(row['qubits']):<8}{learned:>26}{true:>16}",
            file=text,
        )
    return text.getvalue()
