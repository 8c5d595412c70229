"""Experiment data that understands parametrised jobs, and outlives a failed one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Self

from qiskit.primitives import PrimitiveJob, PrimitiveResult
from qiskit.result import Result
from qiskit_aer.jobs import AerJob
from qiskit_experiments.framework import ExperimentData, Job

from .._algebra.errors import LindbladError
from .._core.base.notices import warn
from .._core.data import ShadowData
from .._estimators.parallel import LOGGER
from .building.timetable import Labels
from .collecting.entries import read_result
from .collecting.run_counts import Counts
from .collecting.waiting import JobResult, fetch
from .internals import JobData, before_threads_are_joined
from .sending.launching import how_to_resume, show_ids
from .sending.manifest import METADATA, experiment_of

Gate = Future[tuple[str, bool]]
_AWAITED: dict[Gate, tuple["LearningData", Job]] = {}


@dataclass
class _Arrivals:
    """What only matters while jobs are on their way. It is not saved."""

    fetches: dict[str, Future[JobResult]] = field(default_factory=dict)  # not yet taken in
    labels: dict[str, list[Labels]] = field(default_factory=dict)
    path: str | None = None
    wanted: bool = False  # at exit: by a callback of the user's, or by a timeout
    interrupted: bool = False
    lock: threading.RLock = field(default_factory=threading.RLock)


class LearningData(JobData):
    """Holds one entry for each setting, however it was submitted.

    Stored JSON names this class by its module, so it must stay importable from here.
    """

    def __init__(self, *args: object, **options: object) -> None:
        self._arrivals = _Arrivals()
        super().__init__(*args, **options)

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in super().__getstate__().items() if k != "_arrivals"}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._arrivals = _Arrivals()

    def note_failure(self, message: str) -> None:
        """Record that part of the run is missing."""
        self.metadata.setdefault(METADATA, {}).setdefault("failures", []).append(message)
        warn(f"{message} All other counts are kept.")

    def expect(
        self,
        labels: dict[str, list[Labels]],
        path: str | None,
        fetches: dict[str, Future[JobResult]] | None = None,
    ) -> None:
        """Before jobs are added: what each holds, where counts go, and fetches under way."""
        self._arrivals.labels.update(labels)
        self._arrivals.fetches.update(fetches or {})
        self._arrivals.path = path

    def _holds(self, job_id: str) -> bool:
        return any(entry.get("job_id") == job_id for entry in self._entries())

    def _watch(self, job: Job) -> Gate:
        job_id, arrivals = job.job_id(), self._arrivals
        gate: Gate = Future()
        with arrivals.lock:
            if self._holds(job_id):  # saved data asks its provider for every job again
                arrivals.fetches.pop(job_id, None)
                gate.set_result((job_id, True))
                return gate
            if job_id not in arrivals.fetches:
                read = partial(read_result, job_id=job_id, sent=arrivals.labels.pop(job_id, None))
                arrivals.fetches[job_id] = fetch(job, read)
            fetching = arrivals.fetches[job_id]
        _AWAITED[gate] = self, job

        def arrive(done: Future[JobResult]) -> None:
            try:
                self._take_in(job_id, done.result())
            finally:
                _AWAITED.pop(gate, None)
                with suppress(InvalidStateError):
                    gate.set_result((job_id, True))  # False would cancel the analysis

        fetching.add_done_callback(arrive)
        return gate

    def _take_in(self, job_id: str, outcome: JobResult) -> None:
        with self._arrivals.lock:
            self._extend(outcome.entries)
            self._arrivals.fetches.pop(job_id, None)
            failures = self.metadata.get(METADATA, {}).get("failures", [])
            failures[:] = [text for text in failures if not text.startswith(f"Job {job_id} ")]
            if outcome.entries:
                self.end_datetime = datetime.now()
                self._save_counts()
            if outcome.failure:
                self.note_failure(outcome.failure)

    def _save_counts(self) -> None:
        if path := self._arrivals.path:
            try:
                Counts(self.metadata, self._entries()).shadow_data().save(path)
            except (LindbladError, OSError) as error:
                LOGGER.warning("The counts are in memory, but not in %s: %s", path, error)

    def _add_result_data(self, result: Result | PrimitiveResult, job_id: str | None = None) -> None:
        if hasattr(result, "results"):
            super()._add_result_data(result, job_id)
        else:
            self._extend(read_result(result, job_id).entries)

    def add_jobs(self, jobs: Job | list[Job], timeout: float | None = None) -> None:
        """As for any experiment data. Python waits at exit to enforce a ``timeout``."""
        self._arrivals.wanted |= timeout is not None
        super().add_jobs(jobs, timeout)

    def add_analysis_callback(self, callback: Callable[..., object], **options: object) -> None:
        """As for any experiment data. Python waits at exit for a callback of the user's."""
        self._arrivals.wanted |= callback.__name__ != "run_analysis"
        super().add_analysis_callback(callback, **options)

    def block_for_results(self, timeout: float | None = None) -> Self:
        """Wait for the jobs and the analysis. An interrupt shows the ids of the jobs."""
        try:
            return super().block_for_results(timeout)
        except KeyboardInterrupt as interrupt:
            if not getattr(interrupt, "__notes__", None) and _remote(self.jobs()):
                show_ids(interrupt, _sender(self), self.job_ids)
            self._arrivals.interrupted = True
            raise

    def copy(self, copy_results: bool = True) -> Self:
        """A copy that also gets the counts of the jobs that are still on their way."""
        with self._arrivals.lock:
            fetches = dict(self._arrivals.fetches)
        clone = self._copy_without_waiting(copy_results)
        clone._arrivals = _Arrivals(fetches=dict(fetches))
        for job_id in fetches:
            clone._add_job_future(self._job(job_id))
        return clone


def _remote(jobs: list[Job]) -> list[Job]:
    return [job for job in jobs if job and not isinstance(job, AerJob | PrimitiveJob)]


def _sender(data: LearningData) -> str:
    return experiment_of(data.metadata.get(METADATA, {}))


def _let_go() -> None:
    """Let Python exit while jobs are queued, unless their results have somewhere to go."""
    for data, _ in list(_AWAITED.values()):
        arrivals = data._arrivals
        if (arrivals.path or arrivals.wanted or data.auto_save) and not arrivals.interrupted:
            data.block_for_results()
    left: dict[int, str] = {}
    for gate, (data, job) in list(_AWAITED.items()):
        with suppress(InvalidStateError):
            gate.set_result((job.job_id(), False))
        if _remote([job]) and not data._arrivals.interrupted:
            left[id(data)] = how_to_resume(_sender(data), data.job_ids)
    for advice in left.values():
        LOGGER.warning("Python is exiting. %s", advice)


with suppress(RuntimeError):  # imported while Python exits
    before_threads_are_joined(_let_go)


def shadow_data(experiment_data: ExperimentData) -> ShadowData:
    """The counts of a run."""
    return Counts(experiment_data.metadata, experiment_data.data()).shadow_data()
