"""The commands of a whole device. Each imports only what it needs."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .._algebra.errors import LindbladError
from .._core.base.notices import warn
from .outcome import QUEUED, Outcome, progress

if TYPE_CHECKING:
    from qiskit.quantum_info import SparsePauliOp
    from qiskit_experiments.framework import ExperimentData
    from qiskit_ibm_runtime import QiskitRuntimeService

    from .._device.model import DeviceModel
    from .._frontend.device_experiment import DeviceLearning
    from .run_folder import Jobs


def run(arguments: Namespace) -> Outcome:
    """Learn a whole device, and leave its counts, model and report in a dated folder."""
    from .._frontend.device_experiment import DeviceLearning
    from . import backends, run_folder

    name, service = arguments.backend, None
    if backends.is_fake(name):
        backend = backends.fake_backend(name)
    else:
        service = backends.open_account(arguments.account, arguments.instance)
        backend = backends.real_backend(service, name)
    experiment = DeviceLearning(arguments.qubits, backend, arguments.device_time, arguments.seed)
    experiment.analysis.set_options(plot=False, progress=progress(arguments))
    _confirm(experiment, backend.name, service is None, arguments.yes)
    folder = run_folder.new_folder(arguments.output, backend.name)
    if service is None:
        seed = {} if arguments.seed is None else {"seed_simulator": arguments.seed}
        with _removed_if_empty(folder):
            counts = run_folder.new_counts(folder)
            device = _await(experiment.run(save_counts=counts, **seed), counts)
        return _finish(folder, arguments, device)
    with _removed_if_empty(folder):
        ids = experiment.submit()
    jobs = run_folder.Jobs(backend.name, ids, arguments.account, arguments.instance)
    _say(f"Sent the jobs {','.join(ids)}. If this stops, finish with: {_collect_line(folder)}")
    jobs.save(folder)
    return (
        _queued(folder, jobs) if arguments.no_wait else _collect(folder, jobs, service, arguments)
    )


def collect(arguments: Namespace) -> Outcome:
    """Finish a run that was left queued."""
    from . import backends, run_folder

    if arguments.jobs:
        jobs = run_folder.Jobs("", arguments.jobs, arguments.account, arguments.instance)
        service = backends.open_account(jobs.account, jobs.instance)
        folder = run_folder.new_folder(arguments.folder, "collected")
        jobs.save(folder)
    else:
        folder = run_folder.unfinished(arguments.folder)
        if (folder / run_folder.MODEL).exists() or not (folder / run_folder.JOBS).exists():
            return _finish(folder, arguments)
        jobs = run_folder.Jobs.load(folder)
        account, instance = arguments.account or jobs.account, arguments.instance or jobs.instance
        service = backends.open_account(account, instance)
    if arguments.no_wait and _still_queued(service, jobs):
        return replace(_queued(folder, jobs), code=QUEUED)
    return _collect(folder, jobs, service, arguments)


def budget(arguments: Namespace) -> Outcome:
    """Say where a circuit's error comes from."""
    from qiskit import transpile
    from qiskit.transpiler import TranspilerError

    from .._device.model import DeviceModel
    from . import terminal
    from .files import read_circuit

    device, circuit = DeviceModel.load(arguments.model), read_circuit(arguments.circuit)
    observable = _observable(arguments.observable, circuit.num_qubits)
    if arguments.transpile:
        try:
            circuit = transpile(circuit, target=device.to_target(), seed_transpiler=0)
        except TranspilerError as error:
            raise LindbladError(f"{arguments.circuit} does not fit the device: {error}") from error
        observable = None if observable is None else observable.apply_layout(circuit.layout)
    table = device.error_budget(circuit, observable)
    record: dict[str, object] = {
        "kind": table.attrs["kind"],
        "total": float(table["error"].sum()),
        "budget": table.to_dict("records"),
    }
    lines = [terminal.budget_text(table, arguments.all)]
    if observable is not None:
        value = device.predict(circuit, observable)
        record |= {"prediction": float(value), "stderr": value.stderr}
        lines.insert(
            0, f"{arguments.observable} = {value:.4f} ± {value.stderr:.4f} before readout\n"
        )
    return Outcome("\n".join(lines), record)


def _observable(text: str | None, width: int) -> "SparsePauliOp | None":
    """A Pauli string from a whole label, or from letters with their qubits, as in Z0 X3."""
    from qiskit.quantum_info import SparsePauliOp

    if text is None:
        return None
    label = re.sub(r"[\s,*_]", "", text.upper())
    if re.fullmatch("[IXYZ]+", label) and len(label) == width:
        return SparsePauliOp(label)
    qubits = list(map(int, re.findall(r"\d+", label)))
    if not re.fullmatch(r"([XYZ]\d+)+", label) or len(set(qubits)) < len(qubits):
        raise LindbladError(
            f"{text!r} is not an observable. Give letters with their qubits, as in Z0Z1, or a "
            f"label with one of IXYZ for each of the circuit's {width} qubits."
        )
    if max(qubits) >= width:
        raise LindbladError(
            f"The observable is on qubit {max(qubits)}, and the circuit has {width}."
        )
    return SparsePauliOp.from_sparse_list([(re.sub(r"\d", "", label), qubits, 1)], width)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _confirm(experiment: "DeviceLearning", name: str, simulated: bool, agreed: bool) -> None:
    """Show the device time, and go on only if the user agrees to spend it."""
    seconds, jobs = experiment.estimate_device_time(), experiment.job_info()["Total number of jobs"]
    _say(
        f"{len(experiment.physical_qubits)} qubits of {name}, in {jobs} jobs: "
        f"about {seconds:.0f} s of {'simulated ' * simulated}device time."
    )
    if agreed:
        return
    print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    try:
        answer = input()
    except (EOFError, OSError):
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise LindbladError("Nothing was sent. Answer y, or pass --yes, to spend the device time.")


@contextmanager
def _removed_if_empty(folder: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(OSError):
            folder.rmdir()
        raise


def _collect_line(folder: Path) -> str:
    return f"qiskit-lindblad collect {folder}"


def _queued(folder: Path, jobs: "Jobs") -> Outcome:
    text = f"The run is queued. Finish it with: {_collect_line(folder)}"
    return Outcome(text, {"output": str(folder), "job_ids": jobs.job_ids, "queued": True})


def _still_queued(service: "QiskitRuntimeService", jobs: "Jobs") -> bool:
    try:
        return not all(service.job(job_id).in_final_state() for job_id in jobs.job_ids)
    except Exception as error:  # the client's or the network's own kinds
        raise LindbladError(
            f"Cannot ask the service about the jobs ({error}); try again."
        ) from error


def _collect(
    folder: Path, jobs: "Jobs", service: "QiskitRuntimeService", arguments: Namespace
) -> Outcome:
    from .._frontend.device_experiment import DeviceLearning
    from . import run_folder

    counts, device = run_folder.new_counts(folder), None
    try:
        device = _await(DeviceLearning.resume(jobs.job_ids, service, save_counts=counts), counts)
    except LindbladError as error:
        if not run_folder.saved_counts(folder):
            raise
        warn(f"{error} The counts that were saved earlier are used.")
    return _finish(folder, arguments, device)


def _await(result: "ExperimentData", counts: Path) -> "DeviceModel | None":
    """Wait for a run, and see that its counts are in the file. None if its analysis failed."""
    from .._frontend.results import shadow_data

    result.block_for_results()
    if not counts.exists():
        try:
            data = shadow_data(result)
        except LindbladError as error:
            failures = result.metadata["lindblad"].get("failures", ())
            raise LindbladError(" ".join([str(error), *failures])) from None
        data.save(counts)
    return next((item.data for item in result.artifacts() if item.name == "device"), None)


def _finish(folder: Path, arguments: Namespace, device: "DeviceModel | None" = None) -> Outcome:
    """From the folder's counts to its model and report. A model that is there already stays."""
    from .._core.data import ShadowData
    from .._device.model import DeviceModel
    from .._views.html.report import write_report
    from . import run_folder, terminal

    model, saved = folder / run_folder.MODEL, run_folder.saved_counts(folder)
    if not saved:
        raise LindbladError(f"{folder} holds no counts; remove {model} to collect them again.")
    data = ShadowData.load(saved[-1])
    done = model.exists()
    if done:
        device = DeviceModel.load(model)
    elif device is None:
        device = DeviceModel.learn(data, progress=progress(arguments))
    more = terminal.result_records(device, data) | {"output": str(folder), "queued": False}
    outcome = terminal.verdict(
        device, arguments.bad_share, terminal.fit_text(device, data, False), more
    )
    try:
        if not done:
            device.save(model)
        write_report(device, folder / run_folder.REPORT, data=data)
    except LindbladError as error:
        return outcome.unsaved(error)
    outcome.text += f"\n\nThe counts, the model and the report are in {folder}"
    return outcome
