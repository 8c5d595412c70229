"""The rules of an IBM account: the time that it has left, its rate of jobs, and their tags."""

import re
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import Job
from qiskit_ibm_runtime import QiskitRuntimeService

from ..._algebra.errors import LindbladError
from ..._core.base.notices import warn
from ..._estimators.parallel import LOGGER
from ..building.backends import is_ibm, is_mock

TAG = "qiskit-lindblad"
JOBS_PER_MINUTE = 5
_MINUTE = 61.0  # seconds, with one to spare for the service's own clock
_PAUSES = (15, 30, *[_MINUTE] * 5)  # after each refusal; the client drops the service's Retry-After
_TOO_FAST = re.compile(r"(?<![\w/-])429(?![\w/-])|too many requests|rate.?limit", re.IGNORECASE)
_MAX_TAGS, _LONGEST_TAG = 8, 86
_NEARLY_SPENT = 0.1  # of a plan's resource units

_SENT: dict[int, deque[float]] = {}  # when the last jobs went, by the identity of their service
_ONE_AT_A_TIME = threading.RLock()


def announce(backend: BackendV2, seconds: float, what: str) -> None:
    """Log what a run will cost, and warn if an IBM account may have less left."""
    LOGGER.info("%s: about %.0f s of device time on %s.", what, seconds, backend.name)
    if not is_ibm(backend) or is_mock(backend):
        return
    try:
        left = _shortage(backend.service.usage(), seconds)
    except Exception as error:  # the run does not depend on the answer
        LOGGER.debug("The account's remaining time is unknown (%r).", error)
        return
    if left:
        warn(
            f"The run needs about {seconds:.0f} s, and the account has {left}, so it may be cut "
            "short. Size it with device_time."
        )


def _shortage(usage: Mapping[str, Any], seconds: float) -> str | None:
    """What the account has left, in words, if that may be too little.

    No rate from resource units to seconds is published. They count as short when there are fewer
    than seconds in the run, or when the plan is nearly spent.
    """
    if (left := usage.get("usage_remaining_seconds")) is not None and left < seconds:
        return f"{left:.0f} s left"
    if (left := usage.get("usage_remaining_ru")) is not None:
        limit = usage.get("usage_limit_ru") or usage.get("usage_allocation_ru") or 0
        if left < max(seconds, _NEARLY_SPENT * limit):
            return f"{left:g} resource units left, whose worth in seconds IBM does not publish"
    return "reached its limit" if usage.get("usage_limit_reached") else None


def run_tag(run_id: str) -> str:
    """The tag that a run's jobs share."""
    return f"lindblad-{run_id}"


def job_tags(given: Sequence[str], run_id: str | None = None) -> list[str]:
    """A user's tags, checked, and then ours as far as there is room."""
    tags = list(dict.fromkeys(given))
    if len(tags) > _MAX_TAGS:
        raise LindbladError(
            f"IBM's service takes at most {_MAX_TAGS} job tags, and the run and its sampler have "
            f"{len(tags)}; drop some."
        )
    if long := [tag for tag in tags if len(tag) > _LONGEST_TAG]:
        raise LindbladError(
            f"A job tag may have {_LONGEST_TAG} characters, and {long[0]!r} has {len(long[0])}; "
            "shorten it."
        )
    ours = [] if run_id is None else [tag for tag in (TAG, run_tag(run_id)) if tag not in tags]
    return tags + ours[max(0, len(tags) + len(ours) - _MAX_TAGS) :]


class Pacer:
    """Sends the jobs of one run as fast as the service allows, and none of them twice.

    Args:
        service: The account. Its earlier runs in this process count towards its rate.
        run_id: Names the run in its jobs' tags.
    """

    def __init__(self, service: QiskitRuntimeService, run_id: str) -> None:
        self._service, self._tag = service, run_tag(run_id)
        self._known: set[str] = set()
        if id(service) not in _SENT:
            with suppress(TypeError):  # a backend may have no service
                weakref.finalize(service, _SENT.pop, id(service), None)
        self._times = _SENT.setdefault(id(service), deque(maxlen=JOBS_PER_MINUTE))

    def send(self, attempt: Callable[[], Job]) -> Job:
        """Make the attempt in its turn, and again while the service refuses it as too soon."""
        with _ONE_AT_A_TIME:
            if len(self._times) == JOBS_PER_MINUTE:
                _wait(self._times[0] + _MINUTE - time.monotonic())
            job = self._insist(attempt)
            self._times.append(time.monotonic())
        self._known.add(job.job_id())
        return job

    def _insist(self, attempt: Callable[[], Job]) -> Job:
        pauses = iter(_PAUSES)
        while True:
            try:
                return attempt()
            except Exception as error:
                if not _is_too_soon(error):
                    # The job may have arrived and only the answer be lost, so it is not resent.
                    if (job := self._unanswered()) is not None:
                        return job
                    raise
                if (pause := next(pauses, None)) is None:
                    raise
            _wait(pause)

    def _unanswered(self) -> Job | None:
        """A job of this run that the service has, and whose id never came back."""
        with suppress(Exception):
            for job in self._service.jobs(job_tags=[self._tag], limit=None):
                if job.job_id() not in self._known and self._tag in job.tags:
                    return job
        return None


def _wait(seconds: float) -> None:
    if seconds > 0:
        LOGGER.warning(
            "IBM's service takes %d jobs a minute; the next goes in %.0f s.",
            JOBS_PER_MINUTE,
            seconds,
        )
        time.sleep(seconds)


def _is_too_soon(error: BaseException | None) -> bool:
    """Whether the service refused for the rate. The client keeps the status only as a context."""
    while error is not None:
        status = getattr(error, "status_code", None)
        if status == HTTPStatus.TOO_MANY_REQUESTS or _TOO_FAST.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False
