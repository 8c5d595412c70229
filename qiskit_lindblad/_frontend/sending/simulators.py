"""The simulator that stands in for a local backend, and the seeds of its jobs."""

import math
from collections.abc import Iterator

import numpy as np
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..._algebra.errors import LindbladError
from ..._core.base.notices import warn
from ..._core.generators.coefficients import terms_of
from ..._core.layers.gate_noise import GateNoise
from ..._device.model import DeviceModel
from ..._estimators.parallel import LOGGER
from ..._simulation.backend import LindbladSimulator, next_seed
from ..._simulation.effects.gates import GateError
from ..building.protocol import Protocol

_AER_UP_TO = 10  # noisy qubits; beyond, it takes hours
_AER_OPERATIONS = 100_000  # of layers, in all circuits: about ten seconds with a backend's noise
_AER_LIMIT = 20  # qubits in a state vector
_KEEP_Z = ("cz", "rzz")  # the two-qubit gates with which any number of coupled qubits can run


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
