"""The experiment."""

import inspect
import os
import secrets
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

from qiskit import QuantumCircuit
from qiskit.providers import Backend
from qiskit_experiments.framework import BaseExperiment, ExperimentData, Options

from .._algebra.errors import LindbladError, whole_number
from .._algebra.paulis import Array
from .._algebra.regions import qubit_list
from .._core.layers.layer import Layer
from .._design.planning import Plan
from . import internals
from .analysis import LindbladianLearningAnalysis
from .building import sizing
from .building.layer_depths import plain_depths
from .building.layer_input import plain_layer
from .building.options import plain_option
from .building.protocol import Protocol
from .collecting import manifest
from .collecting.manifest import METADATA
from .collecting.resuming import Retrieval, class_or_instance_method
from .results import LearningData
from .sending import launching
from .sending.composites import check_child
from .sending.run_options import RunOptions, check_new_file, check_sampler


class LindbladianLearning(BaseExperiment):
    """Learn the Lindblad generator of idling qubits, or of the noise of a layer of gates.

    Each circuit prepares a random product of Pauli eigenstates, waits, and measures in a random
    product basis. All arguments are also experiment options, and name physical qubits.

    Args:
        physical_qubits: The qubits. Qubit i of the model is ``physical_qubits[i]``.
        backend: The backend.
        locality: The most qubits in one term, up to 3. The default is 2, or 1 for one qubit.
        edges: The sets of qubits that may be coupled, or ``"coupling_map"``. With None, all sets
            are searched.
        max_delay: Seconds. By default it follows from the published coherence times.
        num_delays: The number of Chebyshev-spaced delays, zero included; 16 by default.
        num_settings: Settings for each delay; by default 150, or 400 at locality 3.
        seed: Fixes the settings. One is drawn, and recorded, if none is given.
        hamiltonian_locality: A higher locality for H alone.
        alpha: The interaction strength in 1/s. It sets the paper's window, 1/(4αk).
        delays: Explicit delays in seconds, in place of the Chebyshev ones.
        skip_unusable: Leave qubits that the backend describes as unusable in |0⟩.
        device_time: The seconds to spend on the device. The shots follow from it; or the settings,
            if the shots are given. With no size given it is 90, or 360 beyond five qubits.
        layer: A circuit or a box on the experiment's qubits, repeated in place of the delay.
        depths: How often to repeat the layer. By default they follow from its published errors.
    """

    backend: Any
    _seed_given = False
    _dry_run_asked = False

    def __init__(
        self,
        physical_qubits: Sequence[int],
        backend: Backend | None = None,
        locality: int | None = None,
        edges: Iterable[Sequence[int]] | str | None = None,
        max_delay: float | None = None,
        num_delays: int | None = None,
        num_settings: int | None = None,
        seed: int | None = None,
        *,
        hamiltonian_locality: int | None = None,
        alpha: float | None = None,
        delays: Sequence[float] | None = None,
        skip_unusable: bool = True,
        device_time: float | None = None,
        layer: Any = None,
        depths: Sequence[int] | None = None,
    ) -> None:
        qubits = qubit_list("physical_qubits", physical_qubits)
        if backend is not None and not isinstance(backend, Backend):
            raise LindbladError(f"backend must be a Qiskit backend; got {backend!r}.")
        super().__init__(qubits, analysis=LindbladianLearningAnalysis(), backend=backend)
        # The saved configuration takes everything else from the options, in forms that JSON keeps.
        internals.store_arguments(self, list(qubits), backend)
        self.set_experiment_options(
            locality=locality,
            edges=edges,
            max_delay=max_delay,
            num_delays=num_delays,
            num_settings=num_settings,
            seed=seed,
            hamiltonian_locality=hamiltonian_locality,
            alpha=alpha,
            delays=delays,
            skip_unusable=skip_unusable,
            device_time=device_time,
            layer=layer,
            depths=depths,
        )

    @classmethod
    def from_plan(cls, plan: Plan, backend: Backend | None = None, seed: int | None = None) -> Self:
        """The experiment that a plan describes, with its shots set."""
        experiment = cls(backend=backend, seed=seed, **plan.options)
        experiment.set_run_options(shots=plan.shots)
        return experiment

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """The constructor's arguments, and ``max_circuits`` for each job."""
        options = super()._default_experiment_options()
        for name, parameter in list(
            inspect.signature(LindbladianLearning.__init__).parameters.items()
        )[3:]:
            options.update_options(**{name: parameter.default})
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set options. If they are refused, the earlier ones stay."""
        fields = {name: plain_option(name, value) for name, value in fields.items()}
        if fields.get("layer") is not None:
            fields["layer"] = plain_layer(fields["layer"], self.physical_qubits)
        if fields.get("depths") is not None:
            fields["depths"] = plain_depths(fields["depths"])
        if drawn := fields.get("seed", 0) is None:
            fields["seed"] = secrets.randbits(48)
        trial = self.copy()
        BaseExperiment.set_experiment_options(trial, **fields)
        Protocol(self.physical_qubits, trial.experiment_options, self.backend).check()
        super().set_experiment_options(**fields)
        if "seed" in fields:
            self._seed_given = not drawn

    def set_run_options(self, **fields: Any) -> None:
        """Set the options of :meth:`run`. They are checked then, against the route."""
        if isinstance(fields.get("save_counts"), os.PathLike):
            fields["save_counts"] = os.fspath(fields["save_counts"])
        if fields.get("dry_run") is not None:  # a composite overwrites it with None
            self._dry_run_asked = bool(fields["dry_run"])
        super().set_run_options(**fields)

    def _set_backend(self, backend: Backend) -> None:
        if backend.num_qubits is not None:
            qubit_list("physical_qubits", self.physical_qubits, backend.num_qubits)
        super()._set_backend(backend)

    def _protocol(self, options: RunOptions | None = None) -> Protocol:
        options = options or RunOptions.checked(vars(self.run_options), self.backend)
        return Protocol(
            self.physical_qubits,
            self.experiment_options,
            self.backend,
            internals.circuit_limit(self),
            options.shots,
            options.rep_delay,
            options.max_execution_time,
            isinstance(self.analysis, LindbladianLearningAnalysis)
            and self.analysis._asks_for_derivatives(),
        )

    @property
    def layer(self) -> Layer | None:
        """The record of the layer, with the backend's timing; None for idle qubits."""
        return self._protocol().layer

    def delays(self) -> Array:
        """The delays in seconds, on the backend's grid. For a layer, the time of each depth."""
        return self._protocol().delays

    def depths(self) -> Array | None:
        """How often the layer is repeated; None for idle qubits."""
        return self._protocol().depths

    def circuits(self) -> list[QuantumCircuit]:
        """The bound circuits in time order, with ``prep``, ``basis``, ``xval`` and ``round``."""
        return list(self._protocol().templates(physical=False, bound=True).bound())

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        # They are built in native gates, on the grid. Transpile options play no part.
        return list(self._protocol().templates(physical=True, bound=True).bound())

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {METADATA: manifest.describe(self._protocol())}

    def _finalize(self) -> None:
        """Refuse what would fail only after the shots are spent."""
        protocol = self._protocol()
        protocol.check()
        protocol.active  # noqa: B018
        work, budget = protocol.workload, self.experiment_options.device_time
        if budget is not None and work.seconds > budget:
            raise sizing.too_dear(work, budget, "leave out shots or num_settings")
        description = manifest.describe(protocol)
        if isinstance(self.analysis, LindbladianLearningAnalysis):
            self.analysis._check(self.physical_qubits, description, len(protocol.delays))
        if parent := internals.running_parent():
            given = vars(self.run_options) | ({"dry_run": True} if self._dry_run_asked else {})
            check_child(self, parent, RunOptions.checked(given, self.backend))

    def _initialize_experiment_data(self) -> LearningData:
        return LearningData(experiment=self)

    def job_info(self, backend: Backend | None = None) -> dict[str, Any]:
        """How the run splits into jobs, and its shots, without building circuits."""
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
        """The seconds that the run would use, by IBM's rule and the backend's own timing."""
        protocol = self._protocol()
        if shots is not None:
            protocol.shots = whole_number("shots", shots)
        return protocol.workload.seconds

    def _work(self, backend: Any, direct: bool) -> Iterator[tuple[list[Any], int]]:
        """Each job's circuits or PUBs, and its shots."""
        experiment = self.copy()
        experiment.backend = backend
        return launching.work(experiment._protocol(), direct)

    def _launch(
        self, backend: Any, sampler: Any, backend_run: bool | None, run_options: dict[str, Any]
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
        self._finalize()
        protocol = self._protocol()
        description = manifest.describe(protocol)
        if isinstance(self.analysis, LindbladianLearningAnalysis):
            description["analysis"] = self.analysis._portable_options()
        return launching.launch(protocol, description, options, sampler, direct)

    def run(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run and analyse, with the arguments of any experiment.

        Samplers get one parametrised circuit for each round and delay. ``backend_run=True``, and
        backends from other providers, get bound circuits. Each run option takes effect, or is
        refused before anything is sent.

        Keyword Args:
            shots: For each circuit. By default they follow from the budget.
            rep_delay: The seconds between shots.
            dry_run: Spend nothing. IBM's service validates the jobs; elsewhere none is sent.
            max_execution_time: The seconds after which the service cancels a job.
            job_tags: Tags for the jobs, beside the experiment's own.
            save_counts: A new file, in which the counts are saved as each job finishes.
            seed_simulator: Seeds a local run.
        """
        experiment = self.copy()
        if analysis != "default" and analysis:
            experiment.analysis = analysis
        sent = experiment._launch(backend, sampler, backend_run, run_options)
        with launching.showing_ids(sent):
            data = experiment._initialize_experiment_data()
            data.metadata[METADATA] = sent.description
            data._expect(sent.labels, None if sent.options.dry_run else sent.options.save_counts)
            data.add_jobs(sent.jobs, timeout=timeout)
            if sent.failure:
                data.note_failure(sent.failure)
            analysed = analysis and experiment.analysis and not sent.options.dry_run
            return experiment.analysis.run(data) if analysed else data

    def submit(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> list[str]:
        """Send the jobs as :meth:`run` does, and return their ids for :meth:`resume`.

        Nothing waits for the results, or reads them.
        """
        if (vars(self.run_options) | run_options).get("save_counts"):
            raise LindbladError("submit() reads no counts; give save_counts to resume().")
        sent = self.copy()._launch(backend, sampler, backend_run, run_options)
        if sent.failure:
            warnings.warn(f"{sent.failure} The ids of the others are returned.", stacklevel=2)
        return [job.job_id() for job in sent.jobs]

    @class_or_instance_method
    def resume(
        self: Any,
        job_ids: Sequence[str],
        service: Any,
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
        found = Retrieval(job_ids, service)
        if isinstance(self, type):
            record = found.own_record()
            experiment = self(record["physical_qubits"])
            experiment.set_experiment_options(**record["options"])
            experiment.analysis.set_options(**record.get("analysis", {}))
        else:
            experiment = self.copy()
            if isinstance(experiment.analysis, LindbladianLearningAnalysis):
                experiment.analysis._prefer(experiment.experiment_options)
        if experiment.backend is None and (backend := found.backend(experiment.physical_qubits)):
            experiment.backend = backend
        protocol = experiment._protocol(RunOptions())
        description = manifest.provisional(protocol)
        if isinstance(self, type):
            description["circuits"] = record.get("circuits", 0)
        else:
            found.check(description, launching.labels_again(experiment) if self._seed_given else ())
        data = LearningData(backend=experiment.backend)
        data._set_experiment(experiment)
        data.experiment_type = experiment.experiment_type
        data.metadata.update(BaseExperiment._metadata(experiment) | {METADATA: description})
        data._expect({}, path, found.fetches)
        data.add_jobs(found.jobs)
        for failure in found.failures:
            data.note_failure(failure)
        return experiment.analysis.run(data) if experiment.analysis else data
