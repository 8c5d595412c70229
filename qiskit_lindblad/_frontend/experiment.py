"""The experiment."""

import inspect
import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import Backend
from qiskit_experiments.framework import BaseExperiment, ExperimentData, Options

from .._algebra.errors import LindbladError, whole_number
from .._algebra.paulis import Array
from .._algebra.regions import SearchSpace, qubit_list
from .._core import device, settings
from .._tools.planning import Plan
from . import circuits as build
from . import submission
from .analysis import LindbladianLearningAnalysis
from .options import plain_option
from .results import METADATA, METADATA_VERSION, LearningData

MAX_CIRCUITS = 1_000_000
MAX_SETTINGS = 50_000_000  # circuits times qubits
MAX_BOUND_SETTINGS = 2_000_000
_NUM_DELAYS = 16


class LindbladianLearning(BaseExperiment):
    """Learn the Lindblad generator of idling qubits.

    Each circuit prepares a random product of Pauli eigenstates, waits, and measures in a random
    product basis. All arguments are also experiment options, and name physical qubits.

    Args:
        physical_qubits: The qubits. Qubit i of the model is ``physical_qubits[i]``.
        backend: The backend.
        locality: The most qubits in one term, up to 3. The default is 2, or 1 for one qubit.
        edges: The sets of qubits that may be coupled, or ``"coupling_map"``. With None, all sets
            are searched.
        max_delay: Seconds. By default half the median of the qubits' shorter coherence times.
        num_delays: The number of Chebyshev-spaced delays, zero included; 16 by default.
        num_settings: Settings for each delay; by default 150, or 400 at locality 3.
        seed: Fixes the settings. One is drawn, and recorded, if none is given.
        hamiltonian_locality: A higher locality for H alone.
        alpha: The interaction strength in 1/s. It sets the paper's window, 1/(4αk).
        delays: Explicit delays in seconds, in place of the Chebyshev ones.
        skip_unusable: Leave qubits that the backend describes as unusable in |0⟩.
    """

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
    ) -> None:
        qubits = qubit_list("physical_qubits", physical_qubits)
        if backend is not None and not isinstance(backend, Backend):
            raise LindbladError(f"backend must be a Qiskit backend; got {backend!r}.")
        super().__init__(qubits, analysis=LindbladianLearningAnalysis(), backend=backend)
        # The saved configuration takes everything else from the options, in forms that JSON keeps.
        self.__init_args__ = {"physical_qubits": list(qubits)}
        self.__init_kwargs__ = {"backend": backend}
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
        if fields.get("seed", 0) is None:
            fields["seed"] = secrets.randbits(48)
        trial = self.copy()
        BaseExperiment.set_experiment_options(trial, **fields)
        trial._check()
        super().set_experiment_options(**fields)

    def _set_backend(self, backend: Backend) -> None:
        qubit_list("physical_qubits", self.physical_qubits, backend.num_qubits)
        super()._set_backend(backend)

    @property
    def _target(self) -> Any:
        return None if self.backend is None else self.backend.target

    def _check(self) -> None:
        """Refuse what can be refused yet. What needs a backend waits for one."""
        options = self.experiment_options
        if options.delays is not None and options.num_delays is not None:
            raise LindbladError("Give delays or num_delays, not both.")
        windows = [name for name in ("max_delay", "alpha", "delays") if options[name] is not None]
        if len(windows) > 1:
            raise LindbladError(f"{windows[0]} and {windows[1]} both set the window; give one.")
        edges = self._edges() if self.backend or options.edges != "coupling_map" else None
        SearchSpace.named(
            self.physical_qubits, options.locality, options.hamiltonian_locality, edges
        )
        total = math.prod(self._shape())
        if total > MAX_CIRCUITS or total * self.num_qubits > MAX_SETTINGS:
            raise LindbladError(
                f"{total:,} circuits on {self.num_qubits} qubits are past the limit of "
                f"{MAX_CIRCUITS:,} circuits and {MAX_SETTINGS:,} circuits times qubits; "
                "use fewer settings and more shots."
            )
        if windows:
            self.delays()

    def _localities(self) -> tuple[int, int]:
        options = self.experiment_options
        space = SearchSpace.checked(
            self.num_qubits, options.locality, options.hamiltonian_locality, None
        )
        return space.locality, space.hamiltonian_locality

    def _shape(self) -> tuple[int, int]:
        """The numbers of delays and of settings for each."""
        options = self.experiment_options
        count = options.num_settings or settings.default_settings(
            self.num_qubits, self._localities()[1]
        )
        return len(options.delays or ()) or options.num_delays or _NUM_DELAYS, count

    def _edges(self) -> list[list[int]] | None:
        edges = self.experiment_options.edges
        if edges != "coupling_map":
            return edges
        pairs = (
            None
            if self.backend is None
            else device.coupled_pairs(self._target, self.physical_qubits)
        )
        if pairs is None and (self.num_qubits > 1 or self.backend is None):
            raise LindbladError(
                "edges='coupling_map' needs a backend with a coupling map; set one, list the "
                "edges, or use edges=None."
            )
        return [list(pair) for pair in pairs or ()] if self._localities()[1] > 1 else []

    def _left_out(self) -> dict[int, str]:
        if self.backend is None or not self.experiment_options.skip_unusable:
            return {}
        return device.unusable_qubits(self._target, self.physical_qubits)

    def delays(self) -> Array:
        """The delays in seconds, rounded to the backend's grid."""
        options = self.experiment_options
        if options.delays is not None:
            return build.on_grid(np.array(options.delays), self._target)
        window = options.max_delay
        if options.alpha is not None:
            window = 1 / (4 * options.alpha * self._localities()[1])
        if window is None and self.backend is not None:
            usable = set(self.physical_qubits) - set(self._left_out())
            window = device.default_window(self._target, list(usable))
        if window is None:
            raise LindbladError(
                "No backend publishes coherence times for these qubits, so give max_delay, in "
                "seconds. About half of T2 suits the likelihood method."
            )
        return build.on_grid(settings.chebyshev_delays(window, self._shape()[0]), self._target)

    def _design(self) -> build.Design:
        left_out, seed = self._left_out(), self.experiment_options.seed
        active = [j for j, q in enumerate(self.physical_qubits) if q not in left_out]
        if not active:
            reasons = "; ".join(f"qubit {q}: {why}" for q, why in left_out.items())
            raise LindbladError(
                f"No qubit is usable ({reasons}). Choose others, or set skip_unusable=False."
            )
        num_delays, count = self._shape()
        shape = (num_delays, count, self.num_qubits)
        preps, bases = (
            np.full(shape, settings.GROUND, np.uint8),
            np.full(shape, settings.Z_AXIS, np.uint8),
        )
        preps[:, :, active], bases[:, :, active] = settings.draw_settings(
            len(active), num_delays, count, seed
        )
        rounds = np.tile(np.arange(num_delays), (count, 1))
        order = np.random.default_rng([seed, 1]).permuted(rounds, axis=1)
        return build.Design(self.delays(), preps, bases, active, order)

    def _templates(self, design: build.Design, physical: bool) -> list[QuantumCircuit]:
        qubits = self.physical_qubits if physical else range(self.num_qubits)
        target = self._target
        on_device = physical and target is not None and device.has_layout(target)
        width = target.num_qubits if on_device else max(qubits) + 1
        return [
            build.template(design, d, qubits, width, target, physical)
            for d in range(len(design.delays))
        ]

    def _bound(self, physical: bool) -> list[QuantumCircuit]:
        if math.prod(self._shape()) * self.num_qubits > MAX_BOUND_SETTINGS:
            raise LindbladError(
                f"Bound circuits are limited to {MAX_BOUND_SETTINGS:,} circuits times qubits; use "
                "fewer settings, or run the experiment alone and through a sampler."
            )
        design = self._design()
        return list(build.bound_circuits(design, self._templates(design, physical)))

    def circuits(self) -> list[QuantumCircuit]:
        """The bound circuits, with ``prep``, ``basis`` and the delay ``xval`` as metadata."""
        return self._bound(physical=False)

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        # They are built in native gates, on the grid. Transpile options play no part.
        return self._bound(physical=True)

    def _metadata(self) -> dict[str, Any]:
        locality, hamiltonian_locality = self._localities()
        pairs = (
            None
            if self.backend is None
            else device.coupled_pairs(self._target, self.physical_qubits)
        )
        return super()._metadata() | {
            METADATA: {
                "version": METADATA_VERSION,
                "locality": locality,
                "hamiltonian_locality": hamiltonian_locality,
                "edges": self._edges(),
                "coupling_map": None if pairs is None else [list(pair) for pair in pairs],
                "left_out": [list(item) for item in self._left_out().items()],
                "circuits": math.prod(self._shape()),
                "failures": [],
            }
        }

    def _finalize(self) -> None:
        self._check()
        self._design()
        options = self.run_options
        if options.get("meas_level", 2) != 2 or options.get("init_qubits") is False:
            raise LindbladError("The experiment needs meas_level=2 and init_qubits=True.")
        if isinstance(self.analysis, LindbladianLearningAnalysis):
            self.analysis._check(self.physical_qubits, self._metadata()[METADATA], self._shape()[0])

    def _initialize_experiment_data(self) -> LearningData:
        return LearningData(experiment=self)

    def _shots(self, shots: int | None = None) -> int:
        given = self.run_options.get("shots") if shots is None else shots
        return whole_number("shots", submission.DEFAULT_SHOTS if given is None else given)

    def _job_sizes(self, backend: Any, shots: int) -> tuple[list[int], int]:
        """The shots of each round of jobs, and the circuits that one job may hold."""
        delays, rep_delay = self.delays(), self.run_options.get("rep_delay")
        rounds = submission.shot_rounds(shots, backend, delays)
        limit = self._max_circuits() if self.backend else self.experiment_options.max_circuits
        return rounds, submission.circuits_per_job(
            rounds[0], delays, self.num_qubits, limit, rep_delay
        )

    def _num_jobs(self, shots: int) -> int:
        (num_delays, count), (rounds, size) = self._shape(), self._job_sizes(self.backend, shots)
        if size < num_delays:
            return len(rounds) * count * math.ceil(num_delays / size)
        return len(rounds) * math.ceil(count / (size // num_delays))

    def job_info(self, backend: Backend | None = None) -> dict[str, Any]:
        """How the run splits into jobs, as for any experiment, without building circuits."""
        experiment = self.copy()
        if backend is not None:
            experiment.backend = backend
        shots = experiment._shots()
        return {
            "Total number of circuits in the experiment": math.prod(self._shape()),
            "Maximum number of circuits per job": experiment._job_sizes(experiment.backend, shots)[
                1
            ],
            "Total number of jobs": experiment._num_jobs(shots),
        }

    def estimate_device_time(self, shots: int | None = None) -> float:
        """The seconds that the run would use on an IBM device, by IBM's published rule."""
        shots = self._shots(shots)
        executions, rep_delay = math.prod(self._shape()) * shots, self.run_options.get("rep_delay")
        return device.device_time(executions, self.delays(), self._num_jobs(shots), rep_delay)

    def _work(self, backend: Any, direct: bool) -> Iterator[tuple[Any, int]]:
        """Each job's circuits or PUBs, and its shots."""
        design = self._design()
        num_delays, count = self._shape()
        rounds, size = self._job_sizes(backend, self._shots())
        step = max(1, size // num_delays)
        circuits = self._transpiled_circuits() if direct else []
        templates = [] if direct else self._templates(design, physical=True)
        for shots in rounds:
            for row in range(0, count, step):
                job: list[Any] = circuits[row * num_delays : (row + step) * num_delays]
                job = job or build.pubs(design, templates, slice(row, row + step))
                for start in range(0, len(job), size):
                    yield job[start : start + size], shots

    def run(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run and analyse, with the arguments of any experiment. ``shots`` defaults to 400.

        Samplers get one parametrised circuit for each delay. ``backend_run=True``, and backends
        from other providers, get bound circuits.
        """
        experiment = self.copy()
        direct = bool(self._backend_run if backend_run is None else backend_run)
        if sampler is not None and not direct:
            submission.check_sampler(sampler)
            backend = sampler._backend
        if backend is not None:
            experiment.backend = backend
        if experiment.backend is None:
            raise LindbladError("The experiment has no backend; pass one to it or to run().")
        if analysis != "default":
            experiment.analysis = analysis or None
        experiment.set_run_options(**run_options)
        experiment._finalize()

        machine = experiment.backend
        if direct or sampler is None:
            sampler, direct = None, direct or not submission.takes_templates(machine)
            machine = submission.simulator_for(machine, len(experiment._design().active))
        send = submission.sender(machine, sampler, direct, vars(experiment.run_options))
        data = experiment._initialize_experiment_data()
        jobs, failure = submission.submit(send, experiment._work(machine, direct))
        if failure:
            data.note_failure(failure)
        data.add_jobs(jobs, timeout=timeout)
        return experiment.analysis.run(data) if experiment.analysis else data

    def resume(self, job_ids: Sequence[str], service: Any) -> ExperimentData:
        """Pick up a run from its jobs and analyse it. No shot is spent.

        Args:
            job_ids: The ``job_ids`` of the earlier run's data.
            service: Anything with ``job(job_id)``, such as a ``QiskitRuntimeService``.
        """
        jobs, failures = [], []
        for job_id in dict.fromkeys([job_ids] if isinstance(job_ids, str) else job_ids):
            try:
                jobs.append(service.job(job_id))
            except Exception as error:
                failures.append(f"Job {job_id} could not be fetched ({error}).")
        if not jobs:
            raise LindbladError(
                f"No job was found; check the ids and the account. {' '.join(failures)}"
            )
        experiment = self.copy()
        if experiment.backend is None and callable(getattr(jobs[0], "backend", None)):
            experiment.backend = jobs[0].backend()
        data = experiment._initialize_experiment_data()
        for failure in failures:
            data.note_failure(failure)
        data.add_jobs(jobs)
        return experiment.analysis.run(data) if experiment.analysis else data
