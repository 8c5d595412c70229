"""The route that jobs take, their size, and their seeds."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend, SamplerV2
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._core import device
from .._simulation.backend import LindbladSimulator

DEFAULT_SHOTS = 400
_JOB_SECONDS = 2.5 * 3600  # IBM's limit is three hours
_CIRCUITS_PER_JOB = 100_000  # keeps far below 26.8 million control instructions for each qubit
_SETTINGS_PER_JOB = 1_000_000  # circuits times qubits; their angles take 32 MB
_AER_UP_TO = 10
_AER_LIMIT = 20
_AER_SEED_GAP = 2113


def check_sampler(sampler: Any) -> None:
    """Refuse a sampler that would change what is measured."""
    if getattr(sampler, "_backend", None) is None:
        raise LindbladError(
            f"{type(sampler).__name__} has no backend, so delays would do nothing; "
            "use qiskit_ibm_runtime.SamplerV2(backend), or pass no sampler."
        )
    options = getattr(sampler, "options", None)
    for group, name, wrong, reason in (
        (
            "dynamical_decoupling",
            "enable",
            True,
            "its pulses would cancel the dynamics in the delay",
        ),
        ("twirling", "enable_gates", True, "gate twirling removes the barriers around the delay"),
        (
            "twirling",
            "enable_measure",
            True,
            "measurement twirling adds gates that are not modelled",
        ),
        ("execution", "init_qubits", False, "the qubits would not start in |0>"),
    ):
        if getattr(getattr(options, group, None), name, None) is wrong:
            raise LindbladError(
                f"The sampler has {group}.{name}={wrong}: {reason} "
                f"({group.replace('_', ' ')}). Set sampler.options.{group}.{name} = {not wrong}."
            )
    seed = getattr(getattr(options, "simulator", None), "seed_simulator", None)
    backend = sampler._backend
    if isinstance(seed, int) and is_local(backend) and not isinstance(backend, LindbladSimulator):
        warnings.warn(
            "A seeded local Sampler repeats its random numbers at every delay, so the error bars "
            "will be wrong. Pass seed_simulator to run(), without a sampler.",
            stacklevel=3,
        )


def is_local(backend: Any) -> bool:
    """Whether Aer simulates the backend."""
    return isinstance(backend, AerSimulator | FakeBackendV2 | GenericBackendV2)


def takes_templates(backend: Any) -> bool:
    """Whether a sampler is the backend's own way in. Any other backend needs its ``run``."""
    return is_local(backend) or isinstance(backend, IBMBackend)


def simulator_for(backend: Any, active: int) -> Any:
    """The simulator that stands in for a local backend; any other backend itself."""
    if not is_local(backend) or isinstance(backend, LindbladSimulator):
        return backend
    if not isinstance(backend, AerSimulator):
        if active <= _AER_UP_TO:
            return AerSimulator.from_backend(backend)  # a fake backend's own run can lose noise
        warnings.warn(
            f"Aer is too slow for {active} noisy qubits, so LindbladSimulator.from_backend "
            "simulates the published T1, T2 and readout errors, without gate errors.",
            stacklevel=3,
        )
        return LindbladSimulator.from_backend(backend)
    if active > _AER_LIMIT and backend.options.method in (
        "automatic",
        "statevector",
        "density_matrix",
    ):
        raise LindbladError(
            f"Aer's {backend.options.method} method is limited here to {_AER_LIMIT} qubits; the "
            f"experiment has {active}. Use LindbladSimulator.from_backend, which has no limit."
        )
    return backend


def circuits_per_job(
    shots: int, delays: Array, qubits: int, limit: int | None, rep_delay: float | None
) -> int:
    """The most circuits that one job may hold."""
    executions = min(device.MAX_EXECUTIONS, _JOB_SECONDS / device.shot_time(delays, rep_delay))
    most = min(_CIRCUITS_PER_JOB, _SETTINGS_PER_JOB // qubits, limit or math.inf)
    return max(1, int(min(executions // shots, most)))


def shot_rounds(shots: int, backend: Any, delays: Array) -> list[int]:
    """Split shots that are too many for one job to cover every delay, or for Aer's seeds."""
    most = max(1, device.MAX_EXECUTIONS // len(delays))
    plain_aer = isinstance(backend, AerSimulator) and not isinstance(backend, LindbladSimulator)
    if plain_aer and backend.options.method not in ("automatic", "density_matrix"):
        most = _AER_SEED_GAP  # shot by shot, circuits with more shots share random numbers
    rounds = math.ceil(shots / most)
    return [shots // rounds + (j < shots % rounds) for j in range(rounds)]


def job_seeds(backend: Any, seed: int | None) -> Iterator[int]:
    """A seed for each local job. Aer's streams overlap unless their seeds lie far apart."""
    seed = backend.options.seed_simulator if seed is None else seed
    own = seed is None and isinstance(backend, LindbladSimulator)
    rng = np.random.default_rng(backend._next_seed() if own else seed)
    while True:
        yield int(rng.integers(2**31))


def sender(
    backend: Any, sampler: Any, direct: bool, options: Mapping[str, Any]
) -> Callable[[Any, int], Any]:
    """A function that submits one job's circuits or PUBs, with a number of shots."""
    rest = {k: v for k, v in options.items() if k not in ("shots", "seed_simulator")}
    if sampler is None and isinstance(backend, AerSimulator):
        seeds = job_seeds(backend, options.get("seed_simulator"))
        if direct:
            return lambda job, shots: backend.run(
                job, shots=shots, seed_simulator=next(seeds), **rest
            )
        return lambda job, shots: AerSampler.from_backend(
            backend, seed=next(seeds), options={"run_options": rest}
        ).run(job, shots=shots)
    if direct:
        return lambda job, shots: backend.run(job, **{**options, "shots": shots})
    if sampler is None:
        sampler = SamplerV2(backend)
        if "rep_delay" in options:
            sampler.options.execution.rep_delay = options["rep_delay"]
    return lambda job, shots: sampler.run(job, shots=shots)


def submit(
    send: Callable[[Any, int], Any], work: Iterable[tuple[Any, int]]
) -> tuple[list[Any], str | None]:
    """Submit jobs. If one is refused, those before it are kept, and the reason is returned."""
    jobs: list[Any] = []
    for job, shots in work:
        try:
            jobs.append(send(job, shots))
        except Exception as error:
            if not jobs:
                raise
            return jobs, f"Job {len(jobs) + 1} and any after it could not be submitted ({error})."
    return jobs, None
