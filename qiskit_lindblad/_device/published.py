"""The noise that a backend's published values stand for."""

import math
from collections.abc import Iterator, Mapping
from statistics import median

import numpy as np
from qiskit.circuit import Gate
from qiskit.transpiler import Target

from .._algebra.paulis import letter
from .._algebra.regions import Region
from .._backend.facts import SYMMETRIC_GATES
from .._backend.properties import USELESS_GATE, coherence_times
from .._circuits.channels import gate_matrix
from .._core.generators.jumps import PauliSum, depolarizing_jumps
from .._core.layers.gate_noise import GateNoise
from .._core.model import from_sums

GateKey = tuple[str, Region]
Times = Mapping[int, tuple[float, float]]

_WITHOUT_ERROR = frozenset({"rz", "id"})  # a change of frame, and a wait
_LEAST_SHRINK = 0.01  # of every Pauli string by a broken gate; a generator cannot reach zero


def published_times(target: Target) -> tuple[Times, Region]:
    """Each qubit's T1 and T2, and the qubits that lack one.

    Those get the device's median, or no decay if no qubit has the time. T2 is at most 2·T1.
    """
    listed = [coherence_times(target, q) for q in range(target.num_qubits)]
    usual = [median([t for t in column if t] or [math.inf]) for column in zip(*listed, strict=True)]
    times = {}
    for q, (t1, t2) in enumerate(listed):
        relaxation = t1 or usual[0]
        times[q] = relaxation, min(t2 or usual[1], 2 * relaxation)
    return times, tuple(q for q, own in enumerate(listed) if None in own)


def gate_key(name: str, qubits: Region) -> GateKey:
    """One key for both orders of a symmetric gate."""
    return name, tuple(sorted(qubits)) if name in SYMMETRIC_GATES else qubits


def listed_gates(target: Target) -> dict[GateKey, tuple[float, float | None]]:
    """The duration and the error, if it has one, of each of a target's gates."""
    found: dict[GateKey, tuple[float, float | None]] = {}
    for name, qubits in _places(target):
        own = target[name][qubits]
        error = getattr(own, "error", None)
        if error is not None or gate_key(name, qubits) not in found:
            found[gate_key(name, qubits)] = getattr(own, "duration", None) or 0.0, error
    return found


def _places(target: Target) -> Iterator[GateKey]:
    for name in sorted(set(target.operation_names) - _WITHOUT_ERROR):
        if isinstance(target.operation_from_name(name), Gate):
            yield from ((name, qubits) for qubits in sorted(filter(None, target[name])))


def calibrated_away(operation: Gate, phase: float) -> PauliSum:
    """The Hamiltonian error with which a two-qubit gate undoes its pair's own zz while it runs.

    A gate is calibrated and benchmarked with that coupling present. With N = |11⟩⟨11| and the
    ``phase`` 2π·zz·T, it is −phase·(N + UNU†)/2.
    """
    both = np.zeros(16)
    both[[3, 12, 15]] = -0.25, -0.25, 0.25
    carried = both if operation.is_parameterized() else gate_matrix(operation) @ both
    return {
        tuple((q, x) for q in (0, 1) if (x := letter(code, q))): value
        for code, value in enumerate(-phase * (both + carried) / 2)
        if value
    }


def published_gate(
    key: GateKey, duration: float, error: float | None, times: Times, h: PauliSum
) -> GateNoise:
    """The depolarising error that, with the idling meanwhile, has the published infidelity.

    A channel of process fidelity F has the trace d²·F. Depolarising shrinks all but its first
    entry by s, so s = (d²·F − 1)/(d²·F_idle − 1). ``h`` is the gate's coherent part.
    """
    name, qubits = key
    d = 2 ** len(qubits)
    idle = math.prod(
        1 + math.exp(-duration / times[q][0]) + 2 * math.exp(-duration / times[q][1])
        for q in qubits
    )
    whole = d**2 - d * (d + 1) * (error or 0.0)
    shrink = min(max((whole - 1) / (idle - 1), _LEAST_SHRINK), 1.0) if idle > 1 else 1.0
    jumps = depolarizing_jumps(len(qubits), -math.log(shrink) * (1 - d**-2))
    usable = error is not None and error <= USELESS_GATE
    noise = from_sums(len(qubits), h, jumps)
    return GateNoise(name, qubits, duration, noise, measured=False, good=usable)
