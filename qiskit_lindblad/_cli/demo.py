"""The demo: learn a simulated device, then predict, explain and improve a circuit on it."""

import hashlib
import math
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from qiskit import QuantumCircuit, qasm3
from qiskit.quantum_info import Pauli, Statevector

from .._algebra.errors import LindbladError
from .._core.base.storage import atomic_write
from .._core.data import ShadowData
from .._core.results import display, words
from .._core.results.row import Row
from .._core.results.summary import in_summary
from .._device.model import DeviceModel
from .._device.prediction.budget_table import ErrorBudget
from .._estimators.matching import circuits_under
from .._frontend.device_experiment import DeviceLearning
from .._tools.verification import verify
from .._views.figures import plots
from .._views.html.report import write_report
from . import demo_device, files, terminal
from .demo_device import OBSERVABLE, true_model
from .outcome import Record

_TERMS_SHOWN = 14
_ROWS_SHOWN = ("conditional_phase", "rotation_error", "T1", "T2", "detuning", "zz")
_DEVICE_TIME = 360  # simulated seconds
_CHECKING_SHOTS = 10**6  # for the circuit's true value, to 0.001
_TELLING_SHOTS = 1e5  # with fewer, another device's counts might pass for the demo's
_OUTPUTS = {"fit.npz": "fit", "device.npz": "fit", "report.html": "page"}
_CIRCUIT = "circuit.qasm"


@dataclass
class Story:
    """What the demo found.

    Attributes:
        values: The circuit's expectation value, by where it comes from.
        stderr: That of the model's prediction.
    """

    device: DeviceModel
    data: ShadowData
    circuit: QuantumCircuit
    values: dict[str, float]
    stderr: float
    budget: ErrorBudget

    def beside_truth(self) -> list[tuple[Row, float]]:
        """The model's results and its largest idle terms, each with its true value."""
        rows = [(row, demo_device.true_value(row)) for row in in_summary(self.device.rows)]
        true = {(r.term, r.qubits): r.value for r in true_model().to_dataframe().itertuples()}
        terms = self.device.fit.to_dataframe().head(_TERMS_SHOWN) if self.device.fit else None
        for r in () if terms is None else terms.itertuples():
            row = Row(r.term, r.qubits, r.value, r.stderr, r.unit)
            rows.append((row, true.get((r.term, r.qubits), 0.0)))
        return rows

    def record(self) -> Record:
        """For JSON."""
        names = ("name", "qubits", "learned", "stderr", "unit", "true", "gate")
        rows = [
            (r.name, r.qubits, r.value, r.stderr, r.unit, x, r.gate) for r, x in self.beside_truth()
        ]
        return {
            "results": [
                dict(zip(names, row, strict=True)) for row in rows if not math.isnan(row[5])
            ],
            "circuit": self.values | {"stderr": self.stderr},
            "budget": self.budget.to_dict("records"),
        }

    def text(self) -> str:
        """For a terminal."""
        cells = [
            (
                row.name if words.is_term(row.name) else display.title(row),
                words.qubit_label(row.qubits),
                words.quantity(row.value, row.stderr, row.unit),
                words.quantity(true, None, row.unit, 4),
            )
            for row, true in self.beside_truth()
            if row.gate != "sx" and (row.name in _ROWS_SHOWN or _is_unusual(row))
        ]
        value = {name: f"{x:.3f}" for name, x in self.values.items()}
        outcomes = [
            ("without noise", value["ideal"]),
            ("from published values", value["published"]),
            ("from the learned model", f"{value['predicted']} ± {self.stderr:.3f}"),
            ("on the device", value["device"]),
            ("on the device, compensated", value["compensated"]),
        ]
        return "\n".join(
            [
                f"One run of {_DEVICE_TIME} s on a simulated device:\n",
                *display.aligned_columns([("", "qubits", "learned", "true"), *cells]),
                "\nZ of the middle qubit after a Trotter circuit that the run never saw:\n",
                *display.aligned_columns(outcomes),
                "\nWhere that circuit's error comes from:\n",
                terminal.budget_text(self.budget, whole=False),
                f"\nFit quality: {self.device.quality}.",
            ]
        )


def _is_unusual(row: Row) -> bool:
    """Whether it is a term on two qubits that no row of the summary shows."""
    return words.is_term(row.name) and len(row.qubits) > 1 and row.name != "h[ZZ]"


def run(seed: int, progress: bool | None) -> Story:
    """Simulate the device, learn it, and try the model on a circuit."""

    def say(step: str) -> None:
        if progress or (progress is None and sys.stderr.isatty()):
            print(step, file=sys.stderr, flush=True)

    backend = demo_device.backend(seed)
    experiment = DeviceLearning(None, backend, _DEVICE_TIME, seed)
    experiment.analysis.set_options(plot=False, progress=progress)
    say("1/3 Simulating the run")
    result = experiment.run(analysis=None).block_for_results()
    say("2/3 Learning the model")
    result = experiment.analysis.run(result).block_for_results()
    if result.errors():
        raise LindbladError(result.errors())
    say("3/3 Predicting and compensating a circuit")
    device, circuit = result.artifacts("device").data, demo_device.circuit(backend.target)
    predicted = device.predict(circuit, OBSERVABLE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it rests on published values is the point
        published = DeviceModel.from_backend(backend).predict(circuit, OBSERVABLE)
    values = {
        "ideal": float(Statevector(circuit).expectation_value(Pauli(OBSERVABLE)).real),
        "published": float(published),
        "predicted": float(predicted),
        "device": _measured(circuit, seed),
        "compensated": _measured(device.compensate(circuit), seed),
    }
    data = experiment.analysis.shadow_data(result)
    return Story(device, data, circuit, values, predicted.stderr, device.error_budget(circuit))


def _measured(circuit: QuantumCircuit, seed: int) -> float:
    """The observable on the simulated device, with perfect readout."""
    backend = demo_device.backend(seed, readout_error=(0.0, 0.0))
    result = backend.run(circuit.measure_all(inplace=False), shots=_CHECKING_SHOTS).result()
    place = OBSERVABLE.index("Z")
    signed = (n * (1 - 2 * int(bits[place])) for bits, n in result.get_counts().items())
    return sum(signed) / _CHECKING_SHOTS


def check_folder(folder: Path) -> None:
    """Make the folder, and refuse it if the demo would replace data that is not its own."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        raise LindbladError(f"Cannot make the folder {folder}: {failure.strerror}.") from failure
    for name, kind in _OUTPUTS.items():
        files.check_output(folder / name, [], kind)
    counts = folder / "counts.csv"
    if counts.is_file() and counts.stat().st_size and not _is_own(counts):
        raise LindbladError(
            f"{counts} holds counts that the demo did not write; choose another folder with -o."
        )


def save(folder: Path, story: Story) -> None:
    """Write the model, its report, the circuit, and the idle counts with their fit and figures."""
    story.device.save(folder / "device.npz")
    write_report(story.device, folder / "report.html", story.data)
    if not (folder / _CIRCUIT).exists():  # one that the user has edited stays
        with atomic_write(folder / _CIRCUIT) as stream:
            stream.write(qasm3.dumps(story.circuit).encode())
    data, fit = circuits_under(story.data, None), story.device.fit
    data.run = replace(data.run, job_ids=[_signature(data)])
    data.to_csv(folder / "counts.csv")
    if fit is None:
        return
    fit.save(folder / "fit.npz")
    for name, figure in plots.figures(fit, data).items():
        files.check_output(folder / f"{name}.png", [], "figure")
        with atomic_write(folder / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=130)


def _signature(data: ShadowData) -> str:
    """A job id that fits only these counts."""
    preps, bases, _, counts = data.to_counts(pulsed=True)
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
