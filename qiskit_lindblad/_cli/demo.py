"""A simulated three-qubit device, learned from its counts."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._algebra.errors import LindbladError
from .._algebra.regions import Region
from .._core.base.storage import atomic_write
from .._core.data import ShadowData
from .._core.fit import LindbladFit
from .._core.model import Lindbladian
from .._core.results import display, words
from .._frontend.experiment import LindbladianLearning
from .._simulation.backend import LindbladSimulator
from .._tools.verification import verify
from .._views.figures import plots
from . import files

_TERMS_SHOWN = 14
_DEVICE_TIME = 360  # simulated seconds; more than the default, for errors near 1%
_READOUT_ERROR = (0.01, 0.025)
_TELLING_SHOTS = 1e5  # with fewer, another device's counts might pass for the demo's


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


def run(seed: int, progress: bool | None) -> tuple[LindbladFit, ShadowData]:
    """Simulate the device, and learn it."""
    backend = LindbladSimulator(true_model(), readout_error=_READOUT_ERROR, seed=seed)
    experiment = LindbladianLearning([0, 1, 2], backend, device_time=_DEVICE_TIME, seed=seed)
    experiment.analysis.set_options(plot=False, progress=progress)
    result = experiment.run().block_for_results()
    if result.errors():
        raise LindbladError(result.errors())
    return result.artifacts("lindbladian").data, experiment.analysis.shadow_data(result)


def check_folder(folder: Path) -> None:
    """Make the folder, and refuse it if the demo would replace data that is not its own."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        raise LindbladError(f"Cannot make the folder {folder}: {failure.strerror}.") from failure
    files.check_output(folder / "fit.npz", [], "fit")
    counts = folder / "counts.csv"
    if counts.is_file() and counts.stat().st_size and not _is_own(counts):
        raise LindbladError(
            f"{counts} holds counts that the demo did not write; choose another folder with -o."
        )


def save(folder: Path, fit: LindbladFit, data: ShadowData) -> None:
    """Write the counts, the fit and the figures."""
    data.run = replace(data.run, job_ids=[_signature(data)])
    data.to_csv(folder / "counts.csv")
    fit.save(folder / "fit.npz")
    for name, figure in plots.figures(fit, data).items():
        files.check_output(folder / f"{name}.png", [], "figure")
        with atomic_write(folder / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=130)


def _signature(data: ShadowData) -> str:
    """A job id that fits only these counts."""
    preps, bases, _, counts = data.to_counts()
    return "demo-" + hashlib.sha256(repr((preps, bases, counts)).encode()).hexdigest()[:16]


def _is_own(path: Path) -> bool:
    """Whether the demo wrote these counts. Unsigned ones must follow its device."""
    try:
        data = ShadowData.read_csv(path)
        if data.run or data.physical_qubits != (0, 1, 2) or data.shots.sum() < _TELLING_SHOTS:
            return list(data.run.job_ids) == [_signature(data)]
        return path.with_name("fit.npz").exists() and verify(true_model(), data, None, 1e-6).passed
    except LindbladError:
        return False


def beside_truth(fit: LindbladFit) -> list[dict[str, Any]]:
    """The fit's results and its largest terms, each with its true value."""
    truth = true_model()
    results = fit.summary()[["name", "qubits", "value", "stderr", "unit"]]
    rows = [
        (name, qubits, value, error, unit, _true_value(truth, name, qubits))
        for name, qubits, value, error, unit in results.itertuples(index=False)
    ]
    table = truth.to_dataframe()
    true = dict(zip(zip(table["term"], table["qubits"], strict=True), table["value"], strict=True))
    terms = fit.to_dataframe()[["term", "qubits", "value", "stderr", "unit"]].head(_TERMS_SHOWN)
    for term, qubits, value, error, unit in terms.itertuples(index=False):
        rows.append((term, qubits, value, error, unit, true.get((term, qubits), 0.0)))
    names = ("name", "qubits", "learned", "stderr", "unit", "true")
    return [dict(zip(names, row, strict=True)) for row in rows]


def _true_value(truth: Lindbladian, name: str, qubits: Region) -> float:
    """The device has no slow noise, so its T2* is its T2."""
    if name in ("quasi_static", "parity_splitting"):
        return 0.0
    methods: dict[str, Any] = {
        "T1": truth.t1,
        "T2": truth.t2,
        "T2star": truth.t2,
        "detuning": truth.detuning,
        "zz": truth.zz,
    }
    return methods[name](*qubits) if name in methods else math.nan


def table(rows: list[dict[str, Any]]) -> str:
    """The comparison as text."""
    cells = [
        (
            row["name"] if words.is_term(row["name"]) else words.physical(row["name"]),
            words.qubit_label(row["qubits"]),
            words.quantity(row["learned"], row["stderr"], row["unit"]),
            words.quantity(row["true"], None, row["unit"]),
        )
        for row in rows
    ]
    return "\n".join(display.aligned_columns([("", "qubits", "learned", "true"), *cells]))
