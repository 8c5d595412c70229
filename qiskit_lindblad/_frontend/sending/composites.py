"""Checks of a composite, which submits its children's circuits without their safeguards."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from qiskit_experiments.framework import BaseExperiment, BatchExperiment, ParallelExperiment

from ..._algebra.errors import LindbladError
from ..._core.base import backend_facts
from ..building.sizing import Workload
from ..internals import Parent, circuit_limit, runs_directly
from . import submission
from .run_options import RunOptions, check_sampler, sampler_option, sampler_shots

_SAMPLER_SHOTS = 4096
_FORWARDED = {"rep_delay", "seed_simulator"}  # beside shots, to a sampler that the parent builds


class Load(NamedTuple):
    """Circuits that share jobs. Those of other experiments count as having no delay."""

    circuits: int
    waiting: float = 0.0  # the seconds of all their delays
    instructions: int = 0


def check_child(child: Any, parent: Parent, options: RunOptions) -> None:
    """Refuse, or warn of, whatever a composite would do to a child unannounced."""
    composite, backend = parent.experiment, child.backend
    direct = runs_directly(composite)
    sampler = None if direct else parent.sampler
    if sampler is not None:
        check_sampler(sampler)
    elif not direct and not (submission.is_ibm(backend) or submission.is_local(backend)):
        raise LindbladError(
            f"A composite would simulate {backend.name} on Aer, and never call it; pass "
            "backend_run=True, or a sampler of its provider."
        )
    _check_options(options, backend, sampler, direct)
    if sampler is not None:
        options = submission.with_sampler(options, sampler, backend)
    shots = options.shots or sampler_shots(sampler)
    if shots is None:
        default = getattr(backend.options, "shots", None) if direct else None
        shots = default or sampler_option(sampler, "default_shots") or _SAMPLER_SHOTS
        message = (
            f"A composite sets its children's shots, and would run {shots:,} where "
            f"LindbladianLearning alone runs {child._protocol().workload.shots:,}. Pass shots to "
            "the composite's run()."
        )
        if submission.is_ibm(backend) or child.experiment_options.device_time is not None:
            raise LindbladError(message)
        warnings.warn(message, stacklevel=5)
    alone: Workload = child._protocol().workload
    clock = backend_facts.Clock.of(backend, composite.physical_qubits, options.rep_delay)
    own = clock.run(alone.circuits * shots, alone.waits, 1)
    if own > (budget := child.experiment_options.device_time or own) * (1 + 1e-9):
        raise LindbladError(
            f"At the composite's {shots:,} shots a child takes about {own:.0f} s, above its "
            f"device_time of {budget:g} s; pass fewer shots to the composite's run()."
        )
    if not submission.is_local(backend) and child is next(_learners(composite)):
        _check_jobs(composite, backend, shots, clock)


def _check_options(options: RunOptions, backend: Any, sampler: Any, direct: bool) -> None:
    for name in ("dry_run", "save_counts"):
        if getattr(options, name):
            raise LindbladError(
                f"A composite does not honour {name}, and would send real jobs; drop it, or run "
                "the experiment alone."
            )
    names = {"rep_delay", "seed_simulator", "max_execution_time", "job_tags"}
    if submission.is_local(backend):
        names.discard("rep_delay")
    if direct:
        options.for_backend(backend, *sorted(names))
        return
    if sampler is None:
        names -= {"rep_delay"} if submission.is_ibm(backend) else _FORWARDED
    elif options.rep_delay == sampler_option(sampler, "execution", "rep_delay"):
        names.discard("rep_delay")
    options.refuse("A composite", *sorted(names), remedy="set it on a sampler, and pass that")


def _check_jobs(
    composite: BaseExperiment, backend: Any, shots: int, clock: backend_facts.Clock
) -> None:
    if shots > (cap := backend_facts.max_shots(backend) or shots):
        raise LindbladError(
            f"{backend.name} takes at most {cap:,} shots, and a composite does not split them; "
            f"got {shots:,}. Use fewer shots and more settings."
        )
    seconds, circuits = 0.0, 0
    for load, limit in _submissions(composite):
        wait = load.waiting / load.circuits
        most = min(
            backend_facts.MAX_EXECUTIONS // shots,
            int(backend_facts.MAX_JOB_SECONDS / (shots * clock.shot(wait))),
            backend_facts.MAX_INSTRUCTIONS * load.circuits // max(1, load.instructions),
        )
        size = min(load.circuits, limit or load.circuits)
        if size > most and submission.is_ibm(backend):
            raise LindbladError(
                f"The composite would send {size:,} circuits of {shots:,} shots as one job, past "
                f"IBM's limits of {backend_facts.MAX_EXECUTIONS:,} executions, three hours or "
                f"{backend_facts.MAX_INSTRUCTIONS:,} instructions. Use fewer shots, or "
                f"set_experiment_options(max_circuits={max(1, most * 5 // 6)}) on the composite "
                "(on its children, with separate_jobs)."
            )
        seconds += clock.run(load.circuits * shots, wait, -(-load.circuits // size))
        circuits += load.circuits
    submission.announce(backend, seconds, f"A composite of {circuits:,} circuits × {shots:,} shots")


def _learners(experiment: Any) -> Iterator[Any]:
    if hasattr(experiment, "_protocol"):
        yield experiment
    elif hasattr(experiment, "component_experiment"):
        for child in experiment.component_experiment():
            yield from _learners(child)


def _submissions(experiment: Any) -> Iterator[tuple[Load, int | None]]:
    """Each list of circuits that is cut into jobs, and the length that it is cut to."""
    if isinstance(experiment, BatchExperiment) and experiment.experiment_options.separate_jobs:
        for child in experiment.component_experiment():
            yield from _submissions(child)
    elif (load := _load(experiment)).circuits:
        yield load, circuit_limit(experiment)


def _load(experiment: Any) -> Load:
    if hasattr(experiment, "_protocol"):
        work = experiment._protocol().workload
        totals = (float(work.waits.sum()), int(work.instructions.sum()))
        return Load(work.circuits, totals[0] * work.settings, int(totals[1]) * work.settings)
    if isinstance(experiment, BatchExperiment | ParallelExperiment):
        join: Any = sum if isinstance(experiment, BatchExperiment) else max
        return Load(*map(join, zip(*map(_load, experiment.component_experiment()), strict=True)))
    experiment = experiment.copy()
    experiment._finalize()
    return Load(len(experiment.circuits()))
