"""Waiting for a job through a bad connection. Only the service's verdict ends the wait."""

import textwrap
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from qiskit.primitives import PrimitiveResult
from qiskit.result import Result
from qiskit_experiments.framework import Job

from ..._estimators.parallel import LOGGER
from ..internals import Entry

FIRST_PAUSE = 0.2  # seconds; it doubles with each failure in a row
LONGEST_PAUSE = 60.0
_DOWNLOADS = 7  # attempts at a result that should be there: 13 s in all
_REFUSALS = (400, 401, 403, 404, 410)  # HTTP answers that asking again does not change
_PENDING = ("INITIALIZING", "QUEUED", "VALIDATING", "RUNNING")
_LONGEST_REASON = 300  # characters of an error that a message quotes
_UNREACHABLE = "unreachable"


class JobResult(NamedTuple):
    """What a job gave: an entry for each circuit, and what went wrong, if anything."""

    entries: list[Entry]
    failure: str | None = None


Reader = Callable[[Result | PrimitiveResult], JobResult]


def job_state(job: Job) -> str | None:
    """The service's word on a job. It is None if the service or the job will never give one."""
    try:
        status = job.status()
    except (AttributeError, NotImplementedError, TypeError):
        return None
    except Exception as error:
        return None if getattr(error, "status_code", None) in _REFUSALS else _UNREACHABLE
    return str(getattr(status, "name", status)).upper()


def fetch(job: Job, read: Reader) -> Future[JobResult]:
    """Wait for a job and read its result, in a thread that does not hold up Python's exit."""
    future: Future[JobResult] = Future()

    def work() -> None:
        try:
            outcome = _wait(job, read)
        except Exception as error:
            outcome = JobResult([], f"Job {job.job_id()} gave a result that is unusable ({error}).")
        future.set_result(outcome)

    threading.Thread(target=work, name=f"lindblad-{job.job_id()}", daemon=True).start()
    return future


def _wait(job: Job, read: Reader) -> JobResult:
    name, downloads, pause = f"Job {job.job_id()}", 0, FIRST_PAUSE
    while True:
        started, problem = time.monotonic(), "the answer was empty"
        try:
            result = job.result()
        except Exception as error:
            result = None
            problem = textwrap.shorten(str(error), _LONGEST_REASON) or type(error).__name__
        if result is not None:
            return read(result)
        state = job_state(job)
        if state == "ERROR":
            return JobResult([], f"{name} failed ({problem}).")
        if state == "CANCELLED":
            return JobResult([], f"{name} was cancelled.")
        if time.monotonic() - started > LONGEST_PAUSE:
            pause = FIRST_PAUSE
        if state not in (*_PENDING, _UNREACHABLE):
            pause = FIRST_PAUSE * 2**downloads
            downloads += 1
            if downloads == _DOWNLOADS:
                return JobResult(
                    [],
                    f"{name} could not be read ({problem}). The service has not called it "
                    "failed, so do not pay for it again: fetch it with resume().",
                )
        if pause == FIRST_PAUSE:
            LOGGER.warning("%s did not answer (%s); still waiting for it.", name, problem)
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)
