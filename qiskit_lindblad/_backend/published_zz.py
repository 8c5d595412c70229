"""The static ZZ couplings that a backend publishes."""

import math
from collections.abc import Iterable, Mapping

from qiskit.providers import BackendV2

from .._algebra.regions import Region

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_DECLARED = "_published_zz"


def published_zz(backend: BackendV2, qubits: Iterable[int] | None = None) -> dict[Region, float]:
    """The signed zz in Hz of each rising pair of physical qubits, among ``qubits`` if given.

    IBM names an entry by its two qubit numbers run together, so ``zz_717`` is read against the
    coupling map. A zero stands for "not measured" and is left out, as is a name that fits two
    edges. A backend that publishes nothing gives an empty dictionary.
    """
    listed = getattr(backend, _DECLARED, None)
    found = listed if isinstance(listed, dict) else _from_properties(backend)
    wanted = None if qubits is None else set(qubits)
    return {p: found[p] for p in sorted(found) if wanted is None or wanted.issuperset(p)}


def publish_zz(simulator: BackendV2, couplings: Mapping[Region, float]) -> None:
    """Let a simulator publish zz in Hz, by rising pair, as the backend that it imitates does."""
    setattr(simulator, _DECLARED, dict(couplings))


def _from_properties(backend: BackendV2) -> dict[Region, float]:
    try:
        entries = list(backend.properties().general)
        coupling_map = backend.target.build_coupling_map()
    except (AttributeError, TypeError, NotImplementedError):
        return {}
    if coupling_map is None:
        return {}
    edges = {(min(edge), max(edge)) for edge in coupling_map.get_edges()}
    rising: dict[str, list[Region]] = {}
    falling: dict[str, list[Region]] = {}
    for a, b in edges:
        rising.setdefault(f"zz_{a}{b}", []).append((a, b))
        rising.setdefault(f"zz_{a}_{b}", []).append((a, b))
        falling.setdefault(f"zz_{b}{a}", []).append((a, b))
        falling.setdefault(f"zz_{b}_{a}", []).append((a, b))
    found = {}
    for entry in entries:
        try:
            pairs = rising.get(entry.name) or falling[entry.name]
            value = float(entry.value) * _HERTZ[entry.unit]
        except (AttributeError, KeyError, TypeError, ValueError):
            continue
        if len(pairs) == 1 and value and math.isfinite(value):
            found[pairs[0]] = value
    return found
