"""Every use of a private part of a Qiskit package, or of Python.

The hooks that the framework documents for subclasses, such as ``_finalize``, are not counted.
``RELIED_ON`` lists the rest, and a test names any that a new release has dropped.
"""

import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, Self

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData, Job
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

Entry = dict[str, Any]
"""The counts and the metadata of one circuit, as experiment data holds them."""

RELIED_ON = {
    "ExperimentData": (
        "_add_job_data",
        "_add_job_future",
        "_add_result_data",
        "_experiment",
        "_job_futures",
        "_jobs",
        "_result_data",
    ),
    "BaseExperiment": ("_backend_run", "_max_circuits", "__init_args__", "__init_kwargs__"),
    "CompositeAnalysis": ("_generate_figures",),
    "SamplerV2": ("_backend",),
    "AerSampler": ("_backend",),
    "threading": ("_register_atexit",),
}


class JobData(ExperimentData):
    """Experiment data whose subclass fetches the jobs and reads the results."""

    def _watch(self, job: Job) -> Future[tuple[str, bool]]:
        """Start on a job. The future gives its id, and whether the analysis may go ahead."""
        raise NotImplementedError

    def _add_job_future(self, job: Job) -> None:
        self._job_futures[job.job_id()] = self._watch(job)

    def _add_job_data(self, job: Job) -> tuple[str, bool]:
        return self._watch(job).result()

    def _entries(self) -> list[Entry]:
        """The entries so far. Unlike ``data()``, this asks no provider for more."""
        return self._result_data.copy()

    def _extend(self, entries: list[Entry]) -> None:
        with self._result_data.lock:
            for entry in entries:
                self._result_data.append(entry)

    def belong_to(self, experiment: BaseExperiment) -> None:
        """Become the data of an experiment, without asking it for the record of a new run."""
        self._experiment, self.experiment_type = experiment, experiment.experiment_type

    def _job(self, job_id: str) -> Job:
        return self._jobs[job_id]

    def _copy_without_waiting(self, copy_results: bool) -> Self:
        """A copy of this class that awaits no job. The framework's own copy is of its class."""
        view = object.__new__(type(self))
        view.__dict__ = self.__dict__ | {"_job_futures": type(self._job_futures)()}
        clone = ExperimentData.copy(view, copy_results)
        clone.__class__ = type(self)
        return clone


def sampler_backend(sampler: BaseSamplerV2) -> BackendV2 | None:
    """The backend that a sampler runs on, or None."""
    return getattr(sampler, "_backend", None)


def runs_directly(experiment: BaseExperiment) -> bool:
    """Whether an experiment is set to call its backend's ``run``."""
    return bool(experiment._backend_run)


def circuit_limit(experiment: BaseExperiment) -> int | None:
    """The lower of the experiment's and its backend's ``max_circuits``."""
    if experiment.backend is None:
        return experiment.experiment_options.max_circuits
    return experiment._max_circuits()


def count_circuits(experiment: BaseExperiment) -> int:
    """The number of circuits that any experiment would run."""
    experiment = experiment.copy()
    experiment._finalize()
    return len(experiment.circuits())


def store_arguments(
    experiment: BaseExperiment, qubits: list[int], backend: BackendV2 | None
) -> None:
    """Make these the only constructor arguments of the saved configuration."""
    experiment.__init_args__ = {"physical_qubits": qubits}
    experiment.__init_kwargs__ = {"backend": backend}


def figure_policy(analysis: BaseAnalysis) -> str:
    """What a composite asked of an analysis: ``always``, ``selective`` or ``never``."""
    return getattr(analysis, "_generate_figures", "always")


class Parent(NamedTuple):
    """A composite that is about to submit, and the sampler that it was given."""

    experiment: CompositeExperiment
    sampler: BaseSamplerV2 | None


def running_parent() -> Parent | None:
    """The composite whose ``run`` is on the call stack. The framework tells a child nothing."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is BaseExperiment.run.__code__:
            names = frame.f_locals
            if isinstance(names.get("experiment"), CompositeExperiment):
                return Parent(names["experiment"], names.get("sampler"))
            return None
        frame = frame.f_back
    return None


def before_threads_are_joined(action: Callable[[], None]) -> None:
    """Run ``action`` at exit. ``atexit`` is too late: it follows the wait for pool threads."""
    threading._register_atexit(action)  # type: ignore[attr-defined]


class Sent(NamedTuple):
    """The metadata of a job's first circuit, and the physical qubit behind each of its bits."""

    metadata: dict[str, Any]
    qubits: list[int | None]


def as_sent(job: Job) -> Sent | None:
    """What an IBM job was sent, which the service tells even while the job is queued."""
    try:
        program = job.inputs["quantum_program"]
        circuit = program.items[0].circuit
        metadata = program.passthrough_data["post_processor"]["circuits_metadata"][0]
    except Exception:
        return None
    measured = {i.clbits[0]: i.qubits[0] for i in circuit.data if i.name == "measure"}
    qubits = [
        circuit.find_bit(measured[b]).index if b in measured else None for b in circuit.clbits
    ]
    return Sent(metadata, qubits)
