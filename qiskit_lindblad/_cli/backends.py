"""Backends by name: the fake ones of IBM's client, and those of a saved account."""

import re
from difflib import get_close_matches

import qiskit_ibm_runtime
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from .._algebra.errors import LindbladError


def is_fake(name: str) -> bool:
    """Whether a name asks for a simulated backend."""
    return name.lower().startswith("fake")


def fake_backend(name: str) -> BackendV2:
    """Such as ``fake_manila`` or ``FakeManilaV2``."""
    fakes: list[type[FakeBackendV2]] = [
        kind
        for kind in vars(fake_provider).values()
        if isinstance(kind, type) and issubclass(kind, FakeBackendV2)
    ]
    kinds = {_plain(kind.backend_name): kind for kind in fakes if kind.backend_name}
    kinds |= {_plain(kind.__name__): kind for kind in kinds.values()}
    if _plain(name) not in kinds:
        near = get_close_matches(_plain(name), kinds, 1) or ["fakemanila"]
        raise LindbladError(
            f"There is no fake backend {name!r}; try {kinds[near[0]].backend_name}."
        )
    return kinds[_plain(name)]()


def _plain(name: str) -> str:
    return re.sub(r"[\W_]|v2$", "", name.lower())


def open_account(account: str | None, instance: str | None) -> QiskitRuntimeService:
    """The service of a saved account, by default the default one."""
    options = {"name": account, "instance": instance}
    try:
        return qiskit_ibm_runtime.QiskitRuntimeService(**{k: v for k, v in options.items() if v})
    except Exception as error:  # the client's, the network's or the identity service's own kinds
        raise LindbladError(
            f"Cannot open the saved IBM account ({error}). Save one with "
            "QiskitRuntimeService.save_account, or try a fake backend such as fake_manila."
        ) from error


def real_backend(service: QiskitRuntimeService, name: str) -> BackendV2:
    """One of an account's backends."""
    try:
        return service.backend(name)
    except Exception as error:  # likewise
        raise LindbladError(
            f"The account gives no backend {name!r} ({error}); check the name, or choose another "
            "--account or --instance."
        ) from error
