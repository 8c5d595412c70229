"""What a user needs when a process stops before its jobs do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..._estimators.parallel import LOGGER


def how_to_resume(experiment: str, job_ids: Sequence[str]) -> str:
    """The sentence, for jobs of the experiment class of this name."""
    return (
        "The jobs that were sent go on. Collect them with "
        f"{experiment}.resume({list(job_ids)}, service), or cancel them at the service."
    )


def show_ids(interrupt: BaseException, experiment: str, job_ids: Sequence[str]) -> None:
    """Put the ids in the log, and beneath the traceback."""
    if job_ids:
        LOGGER.warning("Interrupted. %s", how_to_resume(experiment, job_ids))
        interrupt.add_note(how_to_resume(experiment, job_ids))


@contextmanager
def showing_ids(experiment: str, job_ids: Sequence[str]) -> Iterator[None]:
    """Whatever goes wrong once jobs are out, the user learns their ids."""
    try:
        yield
    except BaseException as error:
        show_ids(error, experiment, job_ids)
        raise
