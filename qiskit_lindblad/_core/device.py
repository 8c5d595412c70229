"""What a backend publishes about its qubits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._algebra.regions import Region

_USELESS_READOUT = 0.4
_USELESS_GATE = 0.25


def coherence_times(target: Any, qubit: int) -> tuple[float | None, float | None]:
    """T1 and T2 in seconds, with None for what is not published."""
    listed = target.qubit_properties or ()
    published = listed[qubit] if qubit < len(listed) else None
    t1, t2 = (getattr(published, name, None) for name in ("t1", "t2"))
    return (t1 if t1 and t1 > 0 else None), (t2 if t2 and t2 > 0 else None)


def published_error(target: Any, name: str, qubit: int) -> float:
    """The error of a one-qubit instruction, or zero."""
    properties = target[name].get((qubit,)) if name in target else None
    return float(getattr(properties, "error", None) or 0.0)


def readout_errors(backend: Any, qubit: int) -> tuple[float, float]:
    """P(1|0) and P(0|1) where a backend publishes both; otherwise its one figure twice."""
    try:
        listed = backend.properties().qubit_property(qubit)
        return listed["prob_meas1_prep0"][0], listed["prob_meas0_prep1"][0]
    except (AttributeError, KeyError):
        error = published_error(backend.target, "measure", qubit)
        return error, error


def has_layout(target: Any) -> bool:
    """Whether a target describes a device's own qubits, as a bare simulator's does not."""
    return bool(target.qubit_properties or target.dt)


def coupled_pairs(target: Any, qubits: Sequence[int]) -> list[Region] | None:
    """The edges of the coupling map among ``qubits``, or None if there is no map."""
    coupling_map = target.build_coupling_map()
    if coupling_map is None:
        return None
    return sorted({tuple(sorted(e)) for e in coupling_map.get_edges() if set(e) <= set(qubits)})


def unusable_qubits(target: Any, qubits: Sequence[int]) -> dict[int, str]:
    """The qubits that cannot be characterised, each with the reason."""
    publishes = any(any(coherence_times(target, q)) for q in range(target.num_qubits))
    reasons = {}
    for q in qubits:
        readout = published_error(target, "measure", q)
        operations = [name for name in ("sx", "measure") if name in target]
        if not all(target.instruction_supported(name, (q,)) for name in operations):
            reasons[q] = "the backend lists it as not operational"
        elif published_error(target, "sx", q) > _USELESS_GATE:
            reasons[q] = "the backend lists its sx gate as unusable"
        elif publishes and None in coherence_times(target, q):
            reasons[q] = "the backend publishes no coherence times for it"
        elif readout > _USELESS_READOUT:
            reasons[q] = f"its published readout error is {readout:.0%}"
    return reasons


def default_window(target: Any, qubits: Sequence[int]) -> float | None:
    """Half the median, over the qubits, of the shorter coherence time."""
    shortest = [min(t or math.inf for t in coherence_times(target, q)) for q in qubits]
    finite = [t for t in shortest if t < math.inf]
    return float(np.median(finite)) / 2 if finite else None


def delay_grid(target: Any) -> int:
    """The number of samples that a delay must be a multiple of."""
    return math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)


REP_DELAY = 250e-6
_JOB_OVERHEAD = 2.0
_SHOT_OVERHEAD = 100e-6
MAX_EXECUTIONS = 10_000_000


def shot_time(delays: Any, rep_delay: float | None = None) -> float:
    """The mean seconds of one shot, by IBM's rule of 0.35 ms at the default ``rep_delay``."""
    return (REP_DELAY if rep_delay is None else rep_delay) + _SHOT_OVERHEAD + float(np.mean(delays))


def device_time(executions: float, delays: Any, jobs: int, rep_delay: float | None = None) -> float:
    """The estimated seconds on the device."""
    return jobs * _JOB_OVERHEAD + executions * shot_time(delays, rep_delay)
