"""The kinds of backend, which decide how circuits are built and sent."""

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..._simulation.backend import LindbladSimulator

_AER_SEED_GAP = 2113  # between the seeds of a job's circuits


def is_local(backend: BackendV2 | None) -> bool:
    """Whether Aer simulates the backend."""
    return isinstance(backend, AerSimulator | FakeBackendV2 | GenericBackendV2)


def is_ibm(backend: BackendV2 | None) -> bool:
    """Whether jobs go to IBM's service."""
    return isinstance(backend, IBMBackend)


def is_mock(backend: BackendV2 | None) -> bool:
    """Whether it is one of IBM's mock devices, which check a job and return random bits."""
    return isinstance(backend, IBMBackend) and (backend.is_mock or backend.name.startswith("mock_"))


def needs_bound(backend: BackendV2 | None) -> bool:
    """Whether it is another provider's, which gets a circuit for each setting."""
    return backend is not None and not is_ibm(backend) and not is_local(backend)


def seed_gap(backend: BackendV2 | None) -> int | None:
    """The shots beyond which Aer, going shot by shot, shares random numbers between circuits."""
    if not isinstance(backend, AerSimulator) or isinstance(backend, LindbladSimulator):
        return None
    return None if backend.options.method in ("automatic", "density_matrix") else _AER_SEED_GAP
