"""The route that jobs take to a backend, or to the simulator that stands in for a local one."""

import inspect
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import Job
from qiskit_ibm_runtime import IBMBackend, SamplerV2
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..._algebra.errors import LindbladError
from ..._backend import properties
from ..._core.base.notices import warn
from ..._core.generators.coefficients import terms_of
from ..._core.layers.gate_noise import GateNoise
from ..._device.model import DeviceModel
from ..._estimators.parallel import LOGGER
from ..._simulation.backend import LindbladSimulator, next_seed
from ..._simulation.effects.gates import GateError
from ..building.backends import is_ibm, is_local
from ..building.circuits import Pub
from ..building.protocol import Protocol
from .account import Pacer, job_tags
from .run_options import RunOptions, checked_rep_delay, sampler_option, sampler_shots

Items = list[QuantumCircuit | Pub]
"""What one job holds."""

_SAMPLER_IN_USE = threading.RLock()
_SERVICE_ONLY = ("max_execution_time", "job_tags")

_AER_UP_TO = 10  # noisy qubits; beyond, it takes hours
_AER_OPERATIONS = 100_000  # of layers, in all circuits: about ten seconds with a backend's noise
_AER_LIMIT = 20  # qubits in a state vector
_KEEP_Z = ("cz", "rzz")  # the two-qubit gates with which any number of coupled qubits can run


@dataclass(frozen=True)
class Route:
    """The way to a backend.

    Attributes:
        send: Submits one job's circuits or PUBs, with a number of shots.
        bound: Whether it takes bound circuits, and not PUBs.
        rehearses: Whether the service itself does dry runs. Otherwise one sends nothing.
        once: Whether each template is best sent once: a stand-in neither drifts nor loses jobs.
    """

    send: Callable[[Items, int], Job]
    bound: bool = False
    rehearses: bool = False
    once: bool = False


def with_sampler(options: RunOptions, sampler: BaseSamplerV2, backend: BackendV2) -> RunOptions:
    """Take in what a user's sampler has set. Two different values for one option are refused."""
    theirs = {
        "rep_delay": sampler_option(sampler, "execution", "rep_delay"),
        "max_execution_time": sampler_option(sampler, "max_execution_time")
        or sampler_option(sampler, "environment", "max_execution_time"),
    }
    if theirs["rep_delay"] is None:
        theirs["rep_delay"] = sampler_option(sampler, "run_options", "rep_delay")
    theirs = {name: value for name, value in theirs.items() if value is not None}
    for name, value in theirs.items():
        if getattr(options, name) not in (None, value):
            raise LindbladError(
                f"The run has {name}={getattr(options, name)!r} and the sampler {value!r}; "
                "give it once."
            )
    if "rep_delay" in theirs:
        checked_rep_delay(theirs["rep_delay"], backend)
    return replace(options, **theirs)


def choose_route(
    protocol: Protocol,
    sampler: BaseSamplerV2 | None,
    direct: bool,
    options: RunOptions,
    run_id: str,
) -> Route:
    """The route for a run. An option that it cannot honour is refused."""
    backend: BackendV2 = protocol.backend
    if sampler is not None and options.shots is None and (shots := sampler_shots(sampler)):
        warn(
            f"The sampler's default_shots={shots} is not used: the run is sized to its budget. "
            "Pass shots to run()."
        )
    if is_ibm(backend) and direct and type(backend).run is IBMBackend.run:
        raise LindbladError("IBM's backends have no run() any more; drop backend_run=True.")
    if is_ibm(backend) and not direct:
        sampler = SamplerV2(backend) if sampler is None else sampler
        if sampler_option(sampler, "environment") is not None:
            return _to_ibm(sampler, backend, options, run_id)
    if sampler is not None:
        return _through(sampler, backend, options)
    if direct or not is_local(backend):
        return _to_backend(backend, options, len(protocol.active))
    simulator = simulator_for(backend, protocol, aer_options=bool(options.extra))
    passed = options.for_backend(simulator, *_SERVICE_ONLY)
    seeds = job_seeds(simulator, options.seed_simulator)
    return Route(
        lambda job, shots: AerSampler.from_backend(
            simulator, seed=next(seeds), options={"run_options": passed}
        ).run(job, shots=shots),
        once=is_slow(backend, protocol),
    )


def _to_ibm(sampler: SamplerV2, backend: IBMBackend, options: RunOptions, run_id: str) -> Route:
    """A runtime sampler. It has the run's options while it sends a job, and then its own again."""
    options.refuse("IBM's service", "seed_simulator")
    earlier = sampler_option(sampler, "environment", "job_tags") or []
    tags = job_tags([*earlier, *(options.job_tags or ())], run_id)
    dry = {"dry_run": True} if options.dry_run else {}
    pacer = Pacer(backend.service, run_id)

    def send(job: Items, shots: int) -> Job:
        with _SAMPLER_IN_USE, ExitStack() as restore:
            for group, name, value in (
                (sampler.options.environment, "job_tags", tags),
                (sampler.options.execution, "rep_delay", options.rep_delay),
                (sampler.options, "max_execution_time", options.max_execution_time),
            ):
                if value is not None:
                    restore.callback(setattr, group, name, getattr(group, name))
                    setattr(group, name, value)
            return pacer.send(lambda: sampler.run(job, shots=shots, **dry))

    return Route(send, rehearses="dry_run" in inspect.signature(sampler.run).parameters)


def _through(sampler: BaseSamplerV2, backend: BackendV2, options: RunOptions) -> Route:
    """A user's sampler that is not IBM's service. It takes shots alone."""
    unmet = ["seed_simulator", "job_tags"]
    if options.max_execution_time != sampler_option(sampler, "max_execution_time"):
        unmet.append("max_execution_time")
    if not is_local(backend) and sampler_option(sampler, "run_options", "rep_delay") is None:
        unmet.append("rep_delay")
    remedy = "set it on the sampler, or pass no sampler"
    options.refuse(f"A run through this {type(sampler).__name__}", *unmet, remedy=remedy)
    seeds = (
        sampler_option(sampler, "simulator", "seed_simulator"),
        sampler_option(sampler, "seed_simulator"),
    )
    seeded = any(seed is not None for seed in seeds)
    if seeded and is_local(backend) and not isinstance(backend, LindbladSimulator):
        warn(
            "A seeded local Sampler repeats its random numbers at every delay, so the error bars "
            "will be wrong. Pass seed_simulator to run(), without a sampler."
        )
    return Route(lambda job, shots: sampler.run(job, shots=shots))


def _to_backend(backend: BackendV2, options: RunOptions, active: int) -> Route:
    """The backend's own ``run``."""
    local = is_local(backend)
    passed = options.for_backend(
        backend, *_SERVICE_ONLY, *(() if local else ("rep_delay", "seed_simulator"))
    )
    if local:
        check_aer_size(backend, active)
    if isinstance(backend, FakeBackendV2) and any(
        None in properties.coherence_times(backend.target, q) for q in range(backend.num_qubits)
    ):
        warn(
            f"{backend.name} lacks a qubit's coherence times, and its own run() then applies no "
            "noise in any delay. Drop backend_run=True."
        )
    seeded = local or "seed_simulator" in passed
    seeds = job_seeds(backend, options.seed_simulator)

    def send(job: Items, shots: int) -> Job:
        seed = {"seed_simulator": next(seeds)} if seeded else {}
        return backend.run(job, **{**passed, **seed, "shots": shots})

    return Route(send, bound=True)


def simulator_for(backend: BackendV2, protocol: Protocol, aer_options: bool) -> AerSimulator:
    """The backend itself if it is a simulator, or else one of the noise that it publishes.

    A few qubits stay on Aer, however slowly, if the run has options that only Aer takes.
    """
    active, work = len(protocol.active), protocol.workload
    if isinstance(backend, AerSimulator):
        check_aer_size(backend, active)
        return backend
    if type(backend).run not in (FakeBackendV2.run, GenericBackendV2.run):
        warn(
            f"{type(backend).__name__}.run is not called: a simulator of its published noise "
            "stands in for it. Pass backend_run=True to call it."
        )
    if active > _AER_UP_TO:
        warn(
            f"Aer is too slow for {active} noisy qubits, so LindbladSimulator.from_backend "
            "simulates what the backend publishes."
        )
    elif work.rows @ work.costs.operations > _AER_OPERATIONS and not aer_options:
        LOGGER.info("LindbladSimulator.from_backend stands in for %s.", backend.name)
    else:
        LOGGER.info("AerSimulator.from_backend stands in for %s.", backend.name)
        return AerSimulator.from_backend(backend)  # a fake backend's own run can lose noise
    if not protocol.layers:
        return LindbladSimulator.from_backend(backend)
    return _with_gates(backend, protocol)


def is_slow(backend: BackendV2, protocol: Protocol) -> bool:
    """Whether a stand-in has gates on so many qubits that reading each circuit takes its time."""
    many = len(protocol.active) > _AER_UP_TO
    return many and bool(protocol.layers) and not isinstance(backend, AerSimulator)


def _with_gates(backend: BackendV2, protocol: Protocol) -> LindbladSimulator:
    """Gates take their published time, and depolarise by what decay leaves of their error.

    As on Aer, a few qubits have no zz. Many have the published one, if their gates allow it.
    """
    active = set(protocol.active)
    errors = [
        GateError(name, qubits, depolarizing=_depolarizing(noise))
        for (name, qubits), noise in DeviceModel.from_backend(backend).gates.items()
        if active.issuperset(qubits)
    ]
    gates = (op for layer in protocol.layers for op in layer.operations if op.name != "barrier")
    diagonal = all(len(op.qubits) == 1 or op.name in _KEEP_Z for op in gates)
    coupled = diagonal and len(active) > _AER_UP_TO
    return LindbladSimulator.from_backend(
        backend, published_zz=None if coupled else False, gate_times=True, gate_errors=errors
    )


def _depolarizing(noise: GateNoise) -> float:
    """The chance of a full depolarisation that has the dissipation of a gate's error."""
    return -math.expm1(-terms_of(noise.error).trace() / (1 - 4.0 ** -len(noise.qubits)))


def check_aer_size(backend: BackendV2, active: int) -> None:
    """Refuse a run whose state Aer could not hold."""
    method = getattr(backend.options, "method", None) or "automatic"
    dense = method in ("automatic", "statevector", "density_matrix")
    if dense and active > _AER_LIMIT and not isinstance(backend, LindbladSimulator):
        raise LindbladError(
            f"Aer's {method} method is limited here to {_AER_LIMIT} qubits; the "
            f"experiment has {active}. Use LindbladSimulator.from_backend, which has no limit."
        )


def job_seeds(backend: BackendV2, seed: int | None) -> Iterator[int]:
    """A seed for each local job. Aer's streams overlap unless their seeds lie far apart."""
    seed = getattr(backend.options, "seed_simulator", None) if seed is None else seed
    own = seed is None and isinstance(backend, LindbladSimulator)
    rng = np.random.default_rng(next_seed(backend) if own else seed)
    while True:
        yield int(rng.integers(2**31))
