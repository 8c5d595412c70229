"""From a checked experiment to jobs at a backend."""

import secrets
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ..._algebra.errors import LindbladError
from ..._estimators.parallel import LOGGER
from ..building.protocol import Protocol
from ..collecting.entries import MANIFEST, Labels
from ..collecting.manifest import Description, as_text
from . import submission
from .run_options import RunOptions, check_new_file

Work = Iterator[tuple[list[Any], int]]


class Launch(NamedTuple):
    """The jobs that were sent, the metadata in each, and why any others were not."""

    jobs: list[Any]
    labels: dict[str, Labels]
    description: Description
    options: RunOptions
    failure: str | None = None


def sampler_device(theirs: Any, given: Any, own: Any) -> Any:
    """The backend of a run through a sampler, which is the sampler's."""
    if given is not None and given.name != theirs.name:
        raise LindbladError(
            f"The sampler runs on {theirs.name}, not on {given.name}; give one of them."
        )
    if given is None and own is not None and own.name != theirs.name:
        warnings.warn(
            f"The run goes to the sampler's backend, {theirs.name}, in place of {own.name}.",
            stacklevel=4,
        )
    return theirs


def options_for(given: Mapping[str, Any], backend: Any, sampler: Any) -> RunOptions:
    """The checked options of a run, with those of its sampler."""
    options = RunOptions.checked(given, backend)
    if options.save_counts:
        check_new_file(options.save_counts)
    return options if sampler is None else submission.with_sampler(options, sampler, backend)


def work(protocol: Protocol, bound: bool, record: str | None = None) -> Work:
    """Each job's circuits or PUBs, and its shots. The first circuit of each carries ``record``."""
    templates = protocol.templates(physical=True, bound=bound)  # refusals come before any job

    def jobs() -> Work:
        for piece in protocol.workload.pieces():
            job = list(templates.bound(piece) if bound else templates.pubs(piece))
            if record:
                _metadata(job)[0][MANIFEST] = record
            yield job, piece.shots

    return jobs()


def _metadata(job: list[Any]) -> list[dict[str, Any]]:
    return [(item[0] if isinstance(item, tuple) else item).metadata for item in job]


def launch(
    protocol: Protocol, description: Description, options: RunOptions, sampler: Any, direct: bool
) -> Launch:
    """Choose the route, say what the run costs, and send it."""
    backend, load, run_id = protocol.backend, protocol.workload, secrets.token_hex(4)
    route = submission.choose_route(backend, sampler, direct, options, len(protocol.active), run_id)
    record = description | {
        "id": run_id,
        "dry_run": options.dry_run,
        "circuits": load.circuits * load.sweeps,
    }
    jobs = work(protocol, route.bound, as_text(record))
    record.pop("analysis", None)
    what = f"{load.circuits:,} circuits × {load.shots:,} shots in {load.jobs} job(s)"
    submission.announce(backend, load.seconds, f"Dry run of {what}" if options.dry_run else what)
    if load.longest_job > (options.max_execution_time or load.longest_job):
        warnings.warn(
            f"A job needs about {load.longest_job:.0f} s, so max_execution_time="
            f"{options.max_execution_time} may cancel it, with its time spent and no counts. "
            "Size the run with device_time.",
            stacklevel=4,
        )
    if options.dry_run and not route.rehearses:
        LOGGER.info("The dry run passed every local check, and sent nothing.")
        return Launch([], {}, record, options)
    labels: list[Labels] = []

    def noted() -> Work:
        for job, shots in jobs:
            labels.append([dict(metadata) for metadata in _metadata(job)])
            yield job, shots

    sent, failure = submission.submit(route, noted(), load.jobs)
    by_id = {job.job_id(): held for job, held in zip(sent, labels, strict=False)}
    return Launch(sent, by_id, record, options, failure)


@contextmanager
def showing_ids(sent: Launch) -> Iterator[None]:
    """Whatever goes wrong once jobs are out, the user learns their ids."""
    try:
        yield
    except BaseException as error:
        submission.show_ids(error, list(sent.labels))
        raise


def labels_again(experiment: Any) -> list[Labels]:
    """What each job of another provider held, where the configuration alone decides that."""
    options, backend = experiment.experiment_options, experiment.backend
    fixed = options.num_settings and (options.max_delay or options.alpha or options.delays)
    if fixed and options.layer is None and backend is not None and not submission.is_ibm(backend):
        with suppress(LindbladError):
            protocol = experiment._protocol()
            design = protocol.design
            return [list(design.described(piece)) for piece in protocol.workload.pieces()]
    return []
