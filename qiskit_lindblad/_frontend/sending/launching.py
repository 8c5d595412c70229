"""From a checked experiment to jobs at a backend, whose ids a user learns even on an interrupt."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_experiments.framework import Job

from ..._algebra.errors import LindbladError
from ..._core.base.notices import warn
from ..._estimators.parallel import LOGGER
from ..building.backends import is_ibm, is_mock
from ..building.protocol import Protocol
from ..building.timetable import Labels
from ..building.workload import Workload
from . import routes
from .account import announce
from .manifest import MANIFEST, Description, as_text
from .routes import Items, Route
from .run_options import RunOptions, check_new_file

Work = Iterator[tuple[Items, int]]

_LARGEST_PAYLOAD = 16_000_000  # operations, of which the client packs each into under 4 bytes


@dataclass
class Launch:
    """The jobs that were sent, the metadata in each, and why any others were not."""

    description: Description
    options: RunOptions
    jobs: list[Job] = field(default_factory=list)
    labels: dict[str, list[Labels]] = field(default_factory=dict)
    failure: str | None = None


def sampler_device(theirs: BackendV2, given: BackendV2 | None, own: BackendV2 | None) -> BackendV2:
    """The backend of a run through a sampler, which is the sampler's."""
    if given is not None and given.name != theirs.name:
        raise LindbladError(
            f"The sampler runs on {theirs.name}, not on {given.name}; give one of them."
        )
    if given is None and own is not None and own.name != theirs.name:
        warn(f"The run goes to the sampler's backend, {theirs.name}, in place of {own.name}.")
    return theirs


def options_for(
    given: Mapping[str, object], backend: BackendV2, sampler: BaseSamplerV2 | None
) -> RunOptions:
    """The checked options of a run, with those of its sampler. A mock device makes it dry."""
    options = RunOptions.checked(given, backend)
    if options.save_counts:
        check_new_file(options.save_counts)
    if is_mock(backend) and not options.dry_run:
        warn(
            f"{backend.name} is a mock device, which returns random bits. This is a dry run, and "
            "its counts are neither analysed nor saved."
        )
        options = replace(options, dry_run=True)
    return options if sampler is None else routes.with_sampler(options, sampler, backend)


def work(protocol: Protocol, bound: bool, record: str | None = None) -> Work:
    """Each job's circuits or PUBs, and its shots. The first circuit of each carries ``record``."""
    templates = protocol.templates(physical=True, bound=bound)  # refusals come before any job

    def jobs() -> Work:
        for piece in protocol.workload.pieces():
            job: Items = list(templates.bound(piece) if bound else templates.pubs(piece))
            if record:
                _metadata(job)[0][MANIFEST] = record
            yield job, piece.shots

    return jobs()


def _metadata(job: Items) -> list[Labels]:
    return [(item[0] if isinstance(item, tuple) else item).metadata for item in job]


def launch(
    protocol: Protocol,
    description: Description,
    options: RunOptions,
    sampler: BaseSamplerV2 | None,
    direct: bool,
) -> Launch:
    """Choose the route, say what the run costs, and send it."""
    backend, run_id = protocol.backend, secrets.token_hex(4)
    route = routes.choose_route(protocol, sampler, direct, options, run_id)
    protocol = protocol.without_repeats() if route.once else protocol
    load = protocol.workload
    record = description | {
        "id": run_id,
        "dry_run": options.dry_run,
        "circuits": load.circuits * load.sweeps,
    }
    _announce(backend, load, options)
    jobs = work(protocol, route.bound, as_text(record))
    record.pop("analysis", None)
    sent = Launch(record, options)
    if options.dry_run and not route.rehearses:
        LOGGER.info("The dry run passed every local check, and sent nothing.")
        return sent
    try:
        _submit(route, jobs, sent, load.jobs)
    except Exception as error:
        if sent.jobs:
            number = len(sent.jobs) + 1
            sent.failure = f"Job {number} and any after it could not be submitted ({error})."
        elif options.dry_run and isinstance(error, QiskitBackendNotFoundError):
            warn(
                "This account has no mock device, as Open and pay-as-you-go plans have none, so "
                "the service cannot check the jobs. The dry run passed every local check, and "
                "sent nothing."
            )
        else:
            raise
    except BaseException as interrupt:
        show_ids(interrupt, protocol.experiment, list(sent.labels))
        raise
    return sent


def _announce(backend: BackendV2, load: Workload, options: RunOptions) -> None:
    what = f"{load.circuits:,} circuits × {load.shots:,} shots in {load.jobs} job(s)"
    announce(backend, load.seconds, f"Dry run of {what}" if options.dry_run else what)
    if is_ibm(backend) and load.costs.operations.sum() > _LARGEST_PAYLOAD:
        warn(
            f"One circuit of each kind comes to {load.costs.operations.sum():,} operations, so a "
            "job may be past the 64 MB that IBM's service has been known to take. Use lower or "
            "fewer depths."
        )
    if load.longest_job > (options.max_execution_time or load.longest_job):
        warn(
            f"A job needs about {load.longest_job:.0f} s, so max_execution_time="
            f"{options.max_execution_time} may cancel it, with its time spent and no counts. "
            "Size the run with device_time."
        )


def _submit(route: Route, jobs: Work, sent: Launch, total: int) -> None:
    """Send the jobs, and note each in ``sent`` as soon as it has an id."""
    for items, shots in jobs:
        labels = [dict(metadata) for metadata in _metadata(items)]
        job = route.send(items, shots)
        sent.jobs.append(job)
        sent.labels[job.job_id()] = labels
        LOGGER.info("Sent job %s, %d of %d.", job.job_id(), len(sent.jobs), total)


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
