"""Picking up a run from the ids of its jobs."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, as_completed
from contextlib import suppress
from functools import cached_property, partial, update_wrapper, wraps
from types import MethodType
from typing import Generic, TypeVar, cast

from qiskit.primitives import PrimitiveResult
from qiskit.providers import BackendV2
from qiskit.result import Result
from qiskit_experiments.framework import Job, Provider

from ..._algebra.errors import LindbladError
from ..._core.base.notices import warn
from ..._estimators.parallel import LOGGER
from ..building.backends import is_mock
from ..building.timetable import Labels
from ..internals import Sent, as_sent
from ..sending.launching import show_ids
from ..sending.manifest import Description, Records, carried, check_agreement, other_qubits
from .entries import read_result
from .waiting import JobResult, fetch, job_state

T = TypeVar("T")


class class_or_instance_method(Generic[T]):
    """A method that gets the class in place of ``self`` when it is called on the class.

    Like any method, it can still be called on the class with an instance as its first argument.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        update_wrapper(self, function)  # type: ignore[arg-type]

    def __get__(self, instance: object, owner: type) -> Callable[..., T]:
        if instance is not None:
            return MethodType(self._function, instance)

        @wraps(self._function)
        def on_class(*args: object, **options: object) -> T:
            unbound = isinstance(args[0], owner) if args else "self" in options
            return self._function(*(args if unbound else (owner, *args)), **options)

        return on_class


class Retrieval:
    """Jobs that were found at a service, each with the fetch of its result.

    Args:
        job_ids: The jobs.
        service: Finds them.
        experiment: The name of the class that collects them.

    Attributes:
        failures: A sentence for each id that was not found.
    """

    def __init__(self, job_ids: Sequence[str], service: Provider, experiment: str) -> None:
        self._experiment = experiment
        if not callable(getattr(service, "job", None)) or not isinstance(job_ids, Iterable):
            raise LindbladError(
                "resume takes a list of job ids, and then a service with a job(job_id) method, "
                "such as a QiskitRuntimeService."
            )
        self.ids = list(dict.fromkeys([job_ids] if isinstance(job_ids, str) else job_ids))
        self.jobs: list[Job] = []
        self.failures: list[str] = []
        self.fetches: dict[str, Future[JobResult]] = {}
        for job_id in self.ids:
            try:
                self.jobs.append(service.job(job_id))
            except Exception as error:
                self.failures.append(f"Job {job_id} could not be fetched ({error}).")
        if not self.jobs:
            raise LindbladError(
                f"No job was found; check the ids and the account. {' '.join(self.failures)}"
            )
        if mocked := [job.job_id() for job in self.jobs if is_mock(_device(job))]:
            raise LindbladError(
                f"Job {mocked[0]} was a dry run or went to a mock device, so its counts are "
                "random; run it on a real device, without dry_run."
            )

    def backend(self, qubits: Sequence[int]) -> BackendV2 | None:
        """The device that ran the jobs, unless it is retired or out of reach."""
        with suppress(Exception):
            backend = self.jobs[0].backend()
            if type(backend).__name__ != "IBMRetiredBackend" and backend.num_qubits > max(qubits):
                return backend
        return None

    def _start(self, labels: Sequence[list[Labels]] = ()) -> None:
        """Fetch the results. ``labels`` has what each job held, for a provider that forgets."""
        sent = dict(zip(self.ids, labels, strict=True)) if len(labels) == len(self.ids) else {}
        for job in (job for job in self.jobs if job.job_id() not in self.fetches):
            read = partial(_read, job_id=job.job_id(), sent=sent.get(job.job_id()))
            self.fetches[job.job_id()] = fetch(job, read)

    def _records(self, wait: bool) -> Records | None:
        """What the first job to give counts carried; None if none has given any.

        Without ``wait``, only jobs that have finished are asked.
        """
        asked = [job for job in self.jobs if wait or job_state(job) == "DONE"]
        try:
            for done in as_completed(self.fetches[job.job_id()] for job in asked):
                if entries := done.result().entries:
                    return carried(entries)
        except KeyboardInterrupt as interrupt:
            show_ids(interrupt, self._experiment, self.ids)
            raise
        return None

    def _records_as_sent(self) -> Records:
        metadata = self._sent.metadata if self._sent else {}
        return carried([{"job_id": self.jobs[0].job_id(), "metadata": metadata}])

    @cached_property
    def _sent(self) -> Sent | None:
        return as_sent(self.jobs[0])

    def own_record(self) -> Description:
        """Start the fetches, and give the jobs' record, or the qubits that older ones measured."""
        sent, records = self._sent, self._records_as_sent()
        if sent is None:
            self._start()
            if (arrived := self._records(wait=True)) is None:
                failures = [fetched.result().failure or "" for fetched in self.fetches.values()]
                raise LindbladError(f"No job gave any counts. {' '.join(self.failures + failures)}")
            records = arrived
        record: Description
        if records:
            check_agreement({"experiment": self._experiment}, None, records)
            record = next(iter(records.values()))
        elif sent and "preps" in sent.metadata and None not in sent.qubits:
            record = {"physical_qubits": cast(list[int], sent.qubits), "options": {}}
        else:
            raise LindbladError(
                f"These jobs carry no record of a {self._experiment} run. If an earlier release "
                "sent them, call resume() on an experiment with the same qubits and edges; if a "
                "composite did, add them to ExperimentData(experiment=composite) and run its "
                "analysis."
            )
        self._start()
        return record

    def check(self, own: Description, labels: Sequence[list[Labels]]) -> None:
        """Refuse jobs that are already known not to be the experiment's, and start the fetches.

        The inputs are asked first, because a private job's result can be read only once.
        """
        qubits = own["physical_qubits"]
        if records := self._records_as_sent():
            check_agreement(own, qubits, records)
        elif self._sent is not None:
            self._check_measured(qubits)
        self._start(labels)
        if self._sent is None and (finished := self._records(wait=False)) is not None:
            check_agreement(own, qubits, finished)
            if not finished:
                LOGGER.warning(
                    "The jobs do not name their qubits, so they are taken as %s.", qubits
                )

    def _check_measured(self, qubits: Sequence[int]) -> None:
        """Compare the qubits with those that jobs without a record measured."""
        for job in self.jobs:
            ran = sent.qubits if (sent := as_sent(job)) else list(qubits)
            if len(ran) != len(qubits) or any(
                q not in (None, qubits[j]) for j, q in enumerate(ran)
            ):
                named = [q for q in ran if q is not None]
                raise other_qubits(job.job_id(), named, qubits, self._experiment)


def _device(job: Job) -> BackendV2 | None:
    with suppress(Exception):
        return job.backend()
    return None


def _read(result: Result | PrimitiveResult, job_id: str, sent: list[Labels] | None) -> JobResult:
    try:
        return read_result(result, job_id)
    except LindbladError:
        if sent is None:
            raise
    outcome = read_result(result, job_id, sent)
    warn(
        f"Job {job_id} came back without labels, so its counts are labelled by the order of this "
        "experiment's circuits. That is right only with the seed, sizes and job order of the run."
    )
    return outcome
