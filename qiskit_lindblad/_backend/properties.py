"""What a backend publishes about its qubits."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from .._algebra.regions import Region
from .facts import BackendFacts

_USELESS_READOUT = 0.4  # the two states then differ by a fifth of the full contrast
USELESS_GATE = 0.25  # a pulse this poor is halfway to leaving a fully mixed qubit
MAX_DELAY = 1.0  # seconds, on a backend with a time grid
_STALE = 1.0  # the error that IBM lists for a gate that it has not benchmarked lately


def coherence_times(target: Target, qubit: int) -> tuple[float | None, float | None]:
    """T1 and T2 in seconds, with None for what is not published."""
    listed = target.qubit_properties or ()
    published = listed[qubit] if qubit < len(listed) else None
    t1, t2 = (getattr(published, name, None) for name in ("t1", "t2"))
    return (t1 if t1 and t1 > 0 else None), (t2 if t2 and t2 > 0 else None)


def published_error(target: Target, name: str, qubit: int) -> float:
    """The error of a one-qubit instruction, or zero."""
    return BackendFacts(target).error(name, (qubit,)) or 0.0


def pair_errors(target: Target, qubits: Sequence[int]) -> dict[Region, float]:
    """The lowest published error of a two-qubit gate on each rising pair, unless it is stale."""
    errors: dict[Region, float] = {}
    wanted = set(qubits)
    for name in target.operation_names:
        for pair, properties in target[name].items():
            error = getattr(properties, "error", None) or 0.0
            if len(pair or ()) == 2 and wanted.issuperset(pair) and 0 < error < _STALE:
                key = tuple(sorted(pair))
                errors[key] = min(float(error), errors.get(key, _STALE))
    return errors


def readout_errors(backend: BackendV2, qubit: int) -> tuple[float, float]:
    """P(1|0) and P(0|1) where a backend publishes both; otherwise its one figure twice."""
    return _readout(getattr(backend, "properties", lambda: None), backend.target, qubit)


def all_readout_errors(backend: BackendV2) -> list[tuple[float, float]]:
    """:func:`readout_errors` of every qubit. A fake backend builds its properties at each call."""
    properties = cache(getattr(backend, "properties", lambda: None))
    return [_readout(properties, backend.target, q) for q in range(backend.target.num_qubits)]


def _readout(properties: Callable[[], Any], target: Target, qubit: int) -> tuple[float, float]:
    try:
        listed = properties().qubit_property(qubit)
        return listed["prob_meas1_prep0"][0], listed["prob_meas0_prep1"][0]
    except (AttributeError, KeyError, NotImplementedError, QiskitError):
        error = published_error(target, "measure", qubit)
        return error, error


def calibration_date(backend: BackendV2) -> str | None:
    """When the backend's published values were last renewed, in ISO form, if it says."""
    try:
        return str(backend.properties().last_update_date.isoformat())
    except (AttributeError, NotImplementedError, QiskitError):
        return None


def has_layout(target: Target) -> bool:
    """Whether a target describes a device's own qubits, as a bare simulator's does not."""
    return bool(target.qubit_properties or target.dt)


def coupled_pairs(target: Target, qubits: Sequence[int]) -> list[Region] | None:
    """The edges of the coupling map among ``qubits``, or None if there is no map."""
    coupling_map = target.build_coupling_map()
    if coupling_map is None:
        return None
    return sorted({tuple(sorted(e)) for e in coupling_map.get_edges() if set(e) <= set(qubits)})


def pulse_name(target: Target) -> str | None:
    """The native gate for a quarter turn: ``sx`` beside ``rz``, or one that takes a phase."""
    names = set(target.operation_names)
    if {"sx", "rz"} <= names:
        return "sx"
    return next((name for name in ("r", "prx") if name in names), None)


def unusable_qubits(target: Target, qubits: Sequence[int]) -> dict[int, str]:
    """The qubits that cannot be characterised, each with the reason.

    A figure that is missing or stale is no evidence against a qubit.
    """
    pulse = pulse_name(target) or "sx"
    operations = [name for name in (pulse, "measure") if name in target]
    reasons = {}
    for q in qubits:
        gate, readout = (published_error(target, name, q) for name in (pulse, "measure"))
        if lacking := [n for n in operations if not target.instruction_supported(n, (q,))]:
            reasons[q] = f"the backend lists it as not operational, without {lacking[0]}"
        elif USELESS_GATE < gate < _STALE:
            reasons[q] = f"the backend lists its {pulse} gate as unusable"
        elif gate >= _STALE and not any(coherence_times(target, q)):
            reasons[q] = f"the backend has neither a calibrated {pulse} nor coherence times for it"
        elif readout > _USELESS_READOUT:
            reasons[q] = f"its published readout error is {readout:.0%}"
    return reasons


def default_window(target: Target, qubits: Sequence[int]) -> float | None:
    """Half the median, over the qubits, of the shorter coherence time."""
    shortest = [min(t or math.inf for t in coherence_times(target, q)) for q in qubits]
    finite = [t for t in shortest if t < math.inf]
    return float(np.median(finite)) / 2 if finite else None


def configured(backend: BackendV2, name: str) -> Any:
    """An attribute of a backend or of its configuration, or None."""
    value = getattr(backend, name, None)
    if value is None and callable(getattr(backend, "configuration", None)):
        with suppress(NotImplementedError):
            value = getattr(backend.configuration(), name, None)
    return None if callable(value) else value


def max_shots(backend: BackendV2) -> int | None:
    """The most shots that a backend takes for one circuit, if it says."""
    caps = [configured(backend, "max_shots")]
    bounds = getattr(getattr(backend, "options", None), "validator", {}).get("shots")
    if isinstance(bounds, tuple | list):
        caps.append(max(bounds))
    return min((int(cap) for cap in caps if cap and 0 < cap < math.inf), default=None)
