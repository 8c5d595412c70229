"""What both experiments share: options, estimates, running, submitting and resuming."""

import inspect
import os
import secrets
from collections.abc import Sequence
from typing import Any, Generic, Literal, TypeVar

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import Backend, BackendV2
from qiskit_experiments.framework import (
    BaseAnalysis,
    BaseExperiment,
    ExperimentData,
    Options,
    Provider,
)

from .._algebra.errors import LindbladError, whole_number
from .._algebra.regions import qubit_list
from .._core.base.notices import warn
from . import internals
from .base_analysis import RunAnalysis, check_before_run, portable_options
from .building.options import LearningOptions, plain_option
from .building.protocol import Protocol
from .building.timetable import Labels
from .building.workload import too_dear
from .collecting.resuming import Retrieval, class_or_instance_method
from .results import LearningData
from .sending import launching, manifest
from .sending.composites import check_child
from .sending.launching import showing_ids
from .sending.manifest import METADATA, Description
from .sending.run_options import RunOptions, check_new_file, check_sampler

P = TypeVar("P", bound=Protocol)
_SEED_BITS = 48  # JSON's numbers keep them all


class LearningExperiment(BaseExperiment, Generic[P]):
    """An experiment whose circuits, sizes and jobs follow from a protocol."""

    backend: BackendV2 | None
    _protocol_class: type[P]
    _seed_given = False
    _dry_run_asked = False

    def __init__(
        self, physical_qubits: Sequence[int], backend: BackendV2 | None, analysis: RunAnalysis
    ) -> None:
        qubits = qubit_list("physical_qubits", physical_qubits)
        super().__init__(qubits, analysis=analysis, backend=checked_backend(backend))
        # The saved configuration takes everything else from the options, in forms that JSON keeps.
        internals.store_arguments(self, list(qubits), backend)

    @classmethod
    def _options_of(cls, experiment: type) -> Options:
        """The arguments of a constructor after its qubits and backend, and ``max_circuits``."""
        options = super()._default_experiment_options()
        for name, parameter in list(
            inspect.signature(vars(experiment)["__init__"]).parameters.items()
        )[3:]:
            options.update_options(**{name: parameter.default})
        return options

    def set_experiment_options(self, **fields: object) -> None:
        """Set options. If they are refused, the earlier ones stay.

        Args:
            **fields: Arguments of the constructor, and ``max_circuits`` for each job.
        """
        fields = {name: plain_option(name, value) for name, value in fields.items()}
        if drawn := fields.get("seed", 0) is None:
            fields["seed"] = secrets.randbits(_SEED_BITS)
        trial = self.copy()
        BaseExperiment.set_experiment_options(trial, **fields)
        trial._protocol(RunOptions()).check()
        super().set_experiment_options(**fields)
        if "seed" in fields:
            self._seed_given = not drawn

    def set_run_options(self, **fields: object) -> None:
        """Set the options of :meth:`run`. They are checked then, against the route.

        Args:
            **fields: The keyword arguments of :meth:`run`.
        """
        if isinstance(path := fields.get("save_counts"), os.PathLike):
            fields["save_counts"] = os.fspath(path)
        if fields.get("dry_run") is not None:  # a composite overwrites it with None
            self._dry_run_asked = bool(fields["dry_run"])
        super().set_run_options(**fields)

    def _set_backend(self, backend: BackendV2) -> None:
        if backend.num_qubits is not None:
            qubit_list("physical_qubits", self.physical_qubits, backend.num_qubits)
        super()._set_backend(backend)

    def _options(self) -> LearningOptions:
        return LearningOptions.of(vars(self.experiment_options))

    def _wants_even_settings(self) -> bool:
        return False

    def _protocol(self, options: RunOptions | None = None) -> P:
        options = options or RunOptions.checked(vars(self.run_options), self.backend)
        return self._protocol_class(
            self.physical_qubits,
            self._options(),
            self.backend,
            internals.circuit_limit(self),
            options.shots,
            options.rep_delay,
            options.max_execution_time,
            self._wants_even_settings(),
        )

    def circuits(self) -> list[QuantumCircuit]:
        """The bound circuits in time order.

        Their metadata has ``prep``, ``basis``, ``xval`` (the delay) and ``round``. An echo also
        has ``echoes``, with a digit for each qubit. A layer's circuit has ``depth``, the place
        of its ``layer`` among those of the run, and a ``variant`` if it has added pulses.
        """
        return list(self._protocol().templates(physical=False, bound=True).bound())

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        # They are built in native gates, on the grid. Transpile options play no part.
        return list(self._protocol().templates(physical=True, bound=True).bound())

    def _metadata(self) -> dict[str, object]:
        description = manifest.describe(self._protocol(), vars(self.experiment_options))
        return super()._metadata() | {METADATA: description}

    def _checked(self, protocol: P) -> Description:
        """Refuse what would fail only after the shots are spent, and describe the run."""
        protocol.check()
        work, budget = protocol.workload, protocol.options.device_time
        if budget is not None and work.seconds > budget:
            raise too_dear(work, budget, "leave out shots or num_settings")
        description = manifest.describe(protocol, vars(self.experiment_options))
        check_before_run(self.analysis, description, protocol.timetable.groups)
        return description

    def _finalize(self) -> None:
        self._checked(self._protocol())
        if parent := internals.running_parent():
            given = vars(self.run_options) | ({"dry_run": True} if self._dry_run_asked else {})
            check_child(self, parent, RunOptions.checked(given, self.backend), _protocol_of)

    def _initialize_experiment_data(self) -> LearningData:
        return LearningData(experiment=self)

    def _data(self, description: Description) -> LearningData:
        """Empty data with this record."""
        data = LearningData(backend=self.backend)
        data.belong_to(self)
        data.metadata.update(super()._metadata() | {METADATA: description})
        return data

    def job_info(self, backend: BackendV2 | None = None) -> dict[str, int]:
        """How the run splits into jobs, and its shots, without building circuits.

        Args:
            backend: Replaces the experiment's own.
        """
        experiment = self.copy()
        if backend is not None:
            experiment.backend = backend
        work = experiment._protocol().workload
        return {
            "Total number of circuits in the experiment": work.circuits,
            "Maximum number of circuits per job": work.circuits_per_job,
            "Total number of jobs": work.jobs,
            "Shots for each circuit": work.shots,
        }

    def estimate_device_time(self, shots: int | None = None) -> float:
        """The seconds that the run would use, by IBM's rule and the backend's own timing.

        Args:
            shots: For each circuit, in place of the run option or of what the budget gives.
        """
        protocol = self._protocol()
        if shots is not None:
            protocol.shots = whole_number("shots", shots)
        return protocol.workload.seconds

    def _launch(
        self,
        backend: BackendV2 | None,
        sampler: BaseSamplerV2 | None,
        backend_run: bool | None,
        run_options: dict[str, object],
    ) -> launching.Launch:
        """Check everything, and send the jobs. This changes the experiment, so call a copy."""
        direct = internals.runs_directly(self) if backend_run is None else bool(backend_run)
        if sampler is not None:
            if direct:
                raise LindbladError("backend_run=True would bypass the sampler; give one of them.")
            backend = launching.sampler_device(check_sampler(sampler), backend, self.backend)
        if backend is not None:
            self.backend = backend
        if self.backend is None:
            raise LindbladError("The experiment has no backend; pass one to it or to run().")
        self.set_run_options(**run_options)
        options = launching.options_for(vars(self.run_options), self.backend, sampler)
        shared = {"rep_delay": options.rep_delay, "max_execution_time": options.max_execution_time}
        self.set_run_options(**{name: x for name, x in shared.items() if x is not None})
        protocol = self._protocol()
        description = self._checked(protocol)
        description["analysis"] = portable_options(self.analysis)
        return launching.launch(protocol, description, options, sampler, direct)

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: BaseAnalysis | Literal["default"] | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: object,
    ) -> ExperimentData:
        """Run and analyse.

        Samplers get one parametrised circuit for each round and sequence. Backends from other
        providers get bound circuits. Each run option takes effect, or is refused before anything
        is sent.

        Args:
            backend: Replaces the experiment's own.
            sampler: Sends the jobs, as in a batch or a session. Its backend is the run's.
            analysis: Replaces the experiment's own; None for no analysis.
            timeout: The seconds after which jobs that have not finished are cancelled.
            backend_run: Call the backend's own ``run`` with bound circuits.
            **run_options: Those below, and any that the backend declares.

        Keyword Args:
            shots: For each circuit. By default they follow from the budget.
            rep_delay: The seconds between shots.
            dry_run: Spend nothing. IBM's service validates the jobs if the account has a mock
                device. Otherwise the checks are local, and no job is sent.
            max_execution_time: The seconds after which the service cancels a job.
            job_tags: Tags for the jobs, beside the experiment's own.
            save_counts: A new file, in which the counts are saved as each job finishes.
            seed_simulator: Seeds a local run.

        Returns:
            The data, at once. Its ``block_for_results()`` waits for the jobs and the analysis.
        """
        experiment = self.copy()
        if analysis != "default" and analysis:
            experiment.analysis = analysis
        sent = experiment._launch(backend, sampler, backend_run, run_options)
        with showing_ids(self._protocol_class.experiment, list(sent.labels)):
            data = experiment._data(sent.description)
            data.expect(sent.labels, None if sent.options.dry_run else sent.options.save_counts)
            data.add_jobs(sent.jobs, timeout=timeout)
            if sent.failure:
                data.note_failure(sent.failure)
            analysed = analysis and experiment.analysis and not sent.options.dry_run
            return experiment.analysis.run(data) if analysed else data

    def submit(
        self,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        backend_run: bool | None = None,
        **run_options: object,
    ) -> list[str]:
        """Send the jobs as :meth:`run` does, and return their ids for :meth:`resume`.

        Nothing waits for the results, or reads them.

        Args:
            backend: As for :meth:`run`.
            sampler: Likewise.
            backend_run: Likewise.
            **run_options: Likewise, except for ``save_counts``, which :meth:`resume` takes.
        """
        if (vars(self.run_options) | run_options).get("save_counts"):
            raise LindbladError("submit() reads no counts; give save_counts to resume().")
        sent = self.copy()._launch(backend, sampler, backend_run, run_options)
        if sent.failure:
            warn(f"{sent.failure} The ids of the others are returned.")
        return [job.job_id() for job in sent.jobs]

    @class_or_instance_method
    def resume(
        self: Any,
        job_ids: Sequence[str],
        service: Provider,
        *,
        save_counts: str | os.PathLike[str] | None = None,
    ) -> ExperimentData:
        """Pick up a run from its jobs and analyse it. No shot is spent.

        On the class, the jobs supply the experiment and its analysis options; where the service
        does not return a job's inputs, that waits for the first result. On an experiment, the
        qubits must be those of the jobs, and the edges, locality and analysis options that are set
        replace the recorded ones.

        Args:
            job_ids: From :meth:`submit`, or the ``job_ids`` of the earlier run's data.
            service: Anything with ``job(job_id)``, such as a ``QiskitRuntimeService``.
            save_counts: A new file, in which the counts are saved as each job finishes.
        """
        if path := RunOptions.checked({"save_counts": save_counts}, None).save_counts:
            check_new_file(path)
        found = Retrieval(job_ids, service, self._protocol_class.experiment)
        on_class = not isinstance(self, BaseExperiment)
        experiment, description = (self._from_jobs if on_class else self.copy()._for_jobs)(found)
        data = experiment._data(description)
        data.expect({}, path, found.fetches)
        data.add_jobs(found.jobs)
        for failure in found.failures:
            data.note_failure(failure)
        return experiment.analysis.run(data) if experiment.analysis else data

    @classmethod
    def _from_jobs(cls: Any, found: Retrieval) -> tuple["LearningExperiment[P]", Description]:
        """The experiment that jobs recorded, and what stands for their record until it arrives."""
        record = found.own_record()
        experiment = cls(record["physical_qubits"], None)
        experiment.set_experiment_options(**record["options"])
        experiment.analysis.set_options(**record.get("analysis", {}))
        return experiment, experiment._provisional(found) | {"circuits": record.get("circuits", 0)}

    def _for_jobs(self, found: Retrieval) -> tuple["LearningExperiment[P]", Description]:
        """Likewise with this experiment, once the jobs are not known to be another's."""
        description = self._provisional(found)
        found.check(description, self._labels_again() if self._seed_given else ())
        return self, description

    def _provisional(self, found: Retrieval) -> Description:
        if self.backend is None and (backend := found.backend(self.physical_qubits)):
            self.backend = backend
        return manifest.provisional(self._protocol(RunOptions()), vars(self.experiment_options))

    def _labels_again(self) -> list[list[Labels]]:
        """What each job of another provider held, where the configuration alone decides that."""
        return []


def checked_backend(backend: object) -> BackendV2 | None:
    """Return ``backend``, which must be one or None."""
    if backend is not None and not isinstance(backend, Backend):
        raise LindbladError(f"backend must be a Qiskit backend; got {backend!r}.")
    return backend


def _protocol_of(experiment: BaseExperiment) -> Protocol | None:
    return experiment._protocol() if isinstance(experiment, LearningExperiment) else None
