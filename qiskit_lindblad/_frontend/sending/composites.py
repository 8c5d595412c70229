"""Checks of a composite, which submits its children's circuits without their safeguards."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, BatchExperiment, ParallelExperiment

from ..._algebra.errors import LindbladError
from ..._backend import properties
from ..._core.base.notices import warn
from ..._design.clock import MAX_EXECUTIONS, MAX_INSTRUCTIONS, MAX_JOB_SECONDS, UsageRule
from ..building.backends import is_ibm, is_local, is_mock, needs_bound
from ..building.protocol import Protocol
from ..internals import Parent, circuit_limit, count_circuits, runs_directly
from .account import JOBS_PER_MINUTE, announce, job_tags
from .routes import with_sampler
from .run_options import ROUNDING, RunOptions, check_sampler, sampler_option, sampler_shots

ProtocolOf = Callable[[BaseExperiment], Protocol | None]
"""Gives the protocol of one of our experiments, and None for any other."""

_MARGIN = 5 / 6  # of a limit, in the max_circuits that an error suggests
_SAMPLER_SHOTS = 4096
_FORWARDED = {"rep_delay", "seed_simulator"}  # beside shots, to a sampler that the parent builds


class Load(NamedTuple):
    """Circuits that share jobs. Those of other experiments count as having no delay."""

    circuits: int
    waiting: float = 0.0  # the seconds of all their delays
    instructions: int = 0


def check_child(
    child: BaseExperiment, parent: Parent, options: RunOptions, protocol_of: ProtocolOf
) -> None:
    """Refuse, or warn of, whatever a composite would do to a child unannounced."""
    composite, backend, protocol = parent.experiment, child.backend, protocol_of(child)
    if protocol is None:
        return
    direct = runs_directly(composite)
    sampler = None if direct else parent.sampler
    _check_route(backend, sampler, direct)
    _check_options(options, backend, sampler, direct)
    if sampler is not None:
        options = with_sampler(options, sampler, backend)
    shots = options.shots or sampler_shots(sampler) or _unasked_shots(protocol, sampler, direct)
    alone = protocol.workload
    clock = UsageRule.of(backend, composite.physical_qubits, options.rep_delay)
    own = clock.run(alone.circuits * shots, alone.wait, 1)
    if own > (budget := protocol.options.device_time or own) * (1 + ROUNDING):
        raise LindbladError(
            f"At the composite's {shots:,} shots a child takes about {own:.0f} s, above its "
            f"device_time of {budget:g} s; pass fewer shots to the composite's run()."
        )
    if not is_local(backend) and child is next(_learners(composite, protocol_of)):
        _check_jobs(list(_submissions(composite, protocol_of)), backend, shots, clock)


def _check_route(backend: BackendV2, sampler: BaseSamplerV2 | None, direct: bool) -> None:
    if is_mock(backend):
        raise LindbladError(
            f"{backend.name} is a mock device, and a composite would analyse its random bits; use "
            "a real device, or run the experiment alone."
        )
    if sampler is not None:
        check_sampler(sampler)
        job_tags(sampler_option(sampler, "environment", "job_tags") or ())
    elif not direct and needs_bound(backend):
        raise LindbladError(
            f"A composite would simulate {backend.name} on Aer, and never call it; pass "
            "backend_run=True, or a sampler of its provider."
        )


def _unasked_shots(protocol: Protocol, sampler: BaseSamplerV2 | None, direct: bool) -> int:
    """The shots of a composite that was given none. Where they cost money they are refused."""
    backend = protocol.backend
    default = getattr(backend.options, "shots", None) if backend and direct else None
    shots: int = default or sampler_option(sampler, "default_shots") or _SAMPLER_SHOTS
    message = (
        f"A composite sets its children's shots, and would run {shots:,} where "
        f"{protocol.experiment} alone runs {protocol.workload.shots:,}. Pass shots to the "
        "composite's run()."
    )
    if is_ibm(backend) or protocol.options.device_time is not None:
        raise LindbladError(message)
    warn(message)
    return shots


def _check_options(
    options: RunOptions, backend: BackendV2, sampler: BaseSamplerV2 | None, direct: bool
) -> None:
    for name in ("dry_run", "save_counts"):
        if getattr(options, name):
            raise LindbladError(
                f"A composite does not honour {name}, and would send real jobs; drop it, or run "
                "the experiment alone."
            )
    names = {"rep_delay", "seed_simulator", "max_execution_time", "job_tags"}
    if is_local(backend):
        names.discard("rep_delay")
    if direct:
        options.for_backend(backend, *sorted(names))
        return
    if sampler is None:
        names -= {"rep_delay"} if is_ibm(backend) else _FORWARDED
    elif options.rep_delay == sampler_option(sampler, "execution", "rep_delay"):
        names.discard("rep_delay")
    options.refuse("A composite", *sorted(names), remedy="set it on a sampler, and pass that")


def _check_jobs(
    submissions: list[tuple[Load, int | None]], backend: BackendV2, shots: int, clock: UsageRule
) -> None:
    if shots > (cap := properties.max_shots(backend) or shots):
        raise LindbladError(
            f"{backend.name} takes at most {cap:,} shots, and a composite does not split them; "
            f"got {shots:,}. Use fewer shots and more settings."
        )
    seconds, circuits, jobs = 0.0, 0, 0
    for load, limit in submissions:
        wait = load.waiting / load.circuits
        most = min(
            MAX_EXECUTIONS // shots,
            int(MAX_JOB_SECONDS / (shots * (clock.overhead + wait))),
            MAX_INSTRUCTIONS * load.circuits // max(1, load.instructions),
        )
        size = min(load.circuits, limit or load.circuits)
        if size > most and is_ibm(backend):
            raise LindbladError(
                f"The composite would send {size:,} circuits of {shots:,} shots as one job, past "
                f"IBM's limits of {MAX_EXECUTIONS:,} executions, three hours or "
                f"{MAX_INSTRUCTIONS:,} instructions. Use fewer shots, or "
                f"set_experiment_options(max_circuits={max(1, int(most * _MARGIN))}) on the "
                "composite (on its children, with separate_jobs)."
            )
        seconds += clock.run(load.circuits * shots, wait, -(-load.circuits // size))
        circuits, jobs = circuits + load.circuits, jobs - (-load.circuits // size)
    if jobs > JOBS_PER_MINUTE and is_ibm(backend):
        raise LindbladError(
            f"The composite would send {jobs} jobs at once, and IBM's service takes "
            f"{JOBS_PER_MINUTE} a minute, so the run would be left half sent. Use fewer and larger "
            "jobs, or run the experiments alone, which paces them."
        )
    announce(backend, seconds, f"A composite of {circuits:,} circuits × {shots:,} shots")


def _learners(experiment: BaseExperiment, protocol_of: ProtocolOf) -> Iterator[BaseExperiment]:
    if protocol_of(experiment):
        yield experiment
    elif hasattr(experiment, "component_experiment"):
        for child in experiment.component_experiment():
            yield from _learners(child, protocol_of)


def _submissions(
    experiment: BaseExperiment, protocol_of: ProtocolOf
) -> Iterator[tuple[Load, int | None]]:
    """Each list of circuits that is cut into jobs, and the length that it is cut to."""
    if isinstance(experiment, BatchExperiment) and experiment.experiment_options.separate_jobs:
        for child in experiment.component_experiment():
            yield from _submissions(child, protocol_of)
    elif (load := _load(experiment, protocol_of)).circuits:
        yield load, circuit_limit(experiment)


def _load(experiment: BaseExperiment, protocol_of: ProtocolOf) -> Load:
    if protocol := protocol_of(experiment):
        work = protocol.workload
        instructions = int(work.rows @ work.costs.instructions)
        return Load(work.circuits, work.wait * work.circuits, instructions)
    if not isinstance(experiment, BatchExperiment | ParallelExperiment):
        return Load(count_circuits(experiment))
    parts = [_load(child, protocol_of) for child in experiment.component_experiment()]
    columns = zip(*parts, strict=True)
    return Load(*(sum(x) if isinstance(experiment, BatchExperiment) else max(x) for x in columns))
