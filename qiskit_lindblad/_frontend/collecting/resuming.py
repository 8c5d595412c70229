"""Picking up a run from the ids of its jobs."""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, as_completed
from contextlib import suppress
from functools import cached_property, partial, update_wrapper
from types import MethodType
from typing import Any, cast

from ..._algebra.errors import LindbladError
from ..._estimators.parallel import LOGGER
from ..internals import Sent, as_sent
from ..sending.submission import show_ids
from .entries import Labels, read_result
from .manifest import Description, carried, check_agreement, other_qubits
from .waiting import Outcome, fetch, job_state


class class_or_instance_method:
    """A method that gets the class in place of ``self`` when it is called on the class."""

    def __init__(self, function: Any) -> None:
        self._function = function
        update_wrapper(self, function)  # type: ignore[arg-type]

    def __get__(self, instance: Any, owner: type) -> Any:
        return MethodType(self._function, owner if instance is None else instance)


class Retrieval:
    """Jobs that were found at a service, each with the fetch of its result.

    Attributes:
        failures: A sentence for each id that was not found.
    """

    def __init__(self, job_ids: Any, service: Any) -> None:
        if not callable(getattr(service, "job", None)) or not isinstance(job_ids, Iterable):
            raise LindbladError(
                "resume takes a list of job ids, and then a service with a job(job_id) method, "
                "such as a QiskitRuntimeService."
            )
        self.ids = list(dict.fromkeys([job_ids] if isinstance(job_ids, str) else job_ids))
        self.jobs: list[Any] = []
        self.failures: list[str] = []
        self.fetches: dict[str, Future[Outcome]] = {}
        for job_id in self.ids:
            try:
                self.jobs.append(service.job(job_id))
            except Exception as error:
                self.failures.append(f"Job {job_id} could not be fetched ({error}).")
        if not self.jobs:
            raise LindbladError(
                f"No job was found; check the ids and the account. {' '.join(self.failures)}"
            )

    def backend(self, qubits: Sequence[int]) -> Any:
        """The device that ran the jobs, unless it is retired or out of reach."""
        with suppress(Exception):
            backend = self.jobs[0].backend()
            if type(backend).__name__ != "IBMRetiredBackend" and backend.num_qubits > max(qubits):
                return backend
        return None

    def _start(self, labels: Sequence[Labels] = ()) -> None:
        """Fetch the results. ``labels`` has what each job held, for a provider that forgets."""
        sent = dict(zip(self.ids, labels, strict=True)) if len(labels) == len(self.ids) else {}
        for job in (job for job in self.jobs if job.job_id() not in self.fetches):
            read = partial(_read, job_id=job.job_id(), sent=sent.get(job.job_id()))
            self.fetches[job.job_id()] = fetch(job, read)

    def _records(self, wait: bool) -> dict[str | None, Description] | None:
        """What the first job to give counts carried; None if none has given any.

        Without ``wait``, only jobs that have finished are asked.
        """
        asked = [job for job in self.jobs if wait or job_state(job) == "DONE"]
        try:
            for done in as_completed(self.fetches[job.job_id()] for job in asked):
                if entries := done.result().entries:
                    return carried(entries)
        except KeyboardInterrupt as interrupt:
            show_ids(interrupt, self.ids)
            raise
        return None

    def _records_as_sent(self) -> dict[str | None, Description]:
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
            check_agreement({}, None, records)
            record = next(iter(records.values()))
        elif sent and "preps" in sent.metadata and None not in sent.qubits:
            record = {"physical_qubits": cast(list[int], sent.qubits), "options": {}}
        else:
            raise LindbladError(
                "These jobs carry no record of a LindbladianLearning run. If an earlier release "
                "sent them, call resume() on an experiment with the same qubits and edges; if a "
                "composite did, add them to ExperimentData(experiment=composite) and run its "
                "analysis."
            )
        self._start()
        return record

    def check(self, own: Description, labels: Sequence[Labels]) -> None:
        """Refuse jobs that are already known not to be the experiment's, and start the fetches.

        The inputs are asked first, because a private job's result can be read only once.
        """
        qubits = own["physical_qubits"]
        if records := self._records_as_sent():
            check_agreement(own, qubits, records)
        elif self._sent is not None:
            for job, sent in zip(self.jobs, map(as_sent, self.jobs), strict=True):
                ran = sent.qubits if sent else list(qubits)
                if len(ran) != len(qubits) or any(
                    q not in (None, qubits[j]) for j, q in enumerate(ran)
                ):
                    raise other_qubits(job.job_id(), [q for q in ran if q is not None], qubits)
        self._start(labels)
        if self._sent is None and (finished := self._records(wait=False)) is not None:
            check_agreement(own, qubits, finished)
            if not finished:
                LOGGER.warning(
                    "The jobs do not name their qubits, so they are taken as %s.", qubits
                )


def _read(result: Any, job_id: str, sent: Labels | None) -> Outcome:
    try:
        return read_result(result, job_id)
    except LindbladError:
        if sent is None:
            raise
    outcome = read_result(result, job_id, sent)
    warnings.warn(
        f"Job {job_id} came back without labels, so its counts are labelled by the order of this "
        "experiment's circuits. That is right only with the seed, sizes and job order of the run.",
        stacklevel=1,
    )
    return outcome
