"""The few circuits of a device's run that show when things happen on its backend.

``_estimators/timing.py`` has what each should give.
"""

from collections.abc import Iterator

import numpy as np
from qiskit.transpiler import Target

from .._algebra.regions import Region
from .._backend import properties
from .._backend.facts import BackendFacts
from .._core.base import settings
from .._core.layers.clusters import Operation
from .._core.layers.layer import PULSE_WIDTH, SCHEDULING, Layer
from .._core.layers.variants import flip
from .circuit_group import CircuitGroup
from .layer_runs import pulse_layers

_SCHEDULING_CIRCUITS = 12  # at the fewest shots of a run, the two answers lie ten errors apart
_TRAIN = 32  # pulses in a layer
# Depths with their circuits. The second turns a qubit by 0.13 rad for 4 kHz of zz, and the first
# counts its turns up to 700 kHz.
_DEPTHS = ((1, 8), (8, 24))
_MOST_PULSED = 24  # qubits; on a Heron they give the width to about 0.03


def timing_groups(qubits: Region, target: Target, longest: float) -> list[CircuitGroup]:
    """Those that the backend can run. ``longest`` is the longest wait worth its time."""
    return [*_scheduling(qubits, target, longest), *_pulse_width(qubits, target)]


def _scheduling(qubits: Region, target: Target, longest: float) -> Iterator[CircuitGroup]:
    """One qubit waits for half of T1, and the others have a π pulse with nothing to time it."""
    facts = BackendFacts(target)
    flips = [flip(q, target) for q in qubits[:-1]]
    flips = [ops for ops in flips if facts.direction(ops[0].name, ops[0].qubits)]
    times = [t1 for q in qubits[:-1] if (t1 := properties.coherence_times(target, q)[0])]
    if flips and (wait := facts.on_grid(min(np.median(times or np.inf) / 2, longest))):
        operations = (
            *(op for ops in flips for op in ops),
            Operation("delay", qubits[-1:], (wait,)),
        )
        bits = np.arange(_SCHEDULING_CIRCUITS)[:, None] % 2
        preps = np.tile(settings.GROUND + bits, len(qubits)).astype(np.uint8)
        layer = Layer(operations, wait, SCHEDULING)
        yield CircuitGroup(wait, preps, np.full_like(preps, settings.Z_AXIS), None, layer, 1)


def _pulse_width(qubits: Region, target: Target) -> Iterator[CircuitGroup]:
    """Trains of ±X on qubits of which no two are coupled, with the others in |0⟩ or |1⟩."""
    facts, pairs = BackendFacts(target), properties.coupled_pairs(target, qubits) or []
    able = {q for pair in pairs for q in pair if facts.duration("x", (q,)) and "rz" in target}
    sets = [sorted(able.intersection(layer.qubits)) for layer in pulse_layers(qubits, target)]
    if not (pulsed := min(filter(None, sets), key=len, default=None)):
        return
    pulsed = pulsed[:: -(-len(pulsed) // _MOST_PULSED)]
    gates = [op for q in pulsed for op in (Operation("x", (q,)), Operation("rz", (q,), (np.pi,)))]
    seconds = facts.on_grid(_TRAIN * facts.longest("x", pulsed), up=True)
    layer = Layer(tuple(gates * _TRAIN), seconds, PULSE_WIDTH)
    own = np.isin(qubits, pulsed)
    for depth, count in _DEPTHS:
        excited, across = (np.arange(count)[:, None] >> bit & 1 for bit in (0, 1))
        preps = (settings.GROUND + excited * ~own).astype(np.uint8)
        bases = np.where(across * own, settings.BASIS_LETTERS.index("X"), settings.Z_AXIS)
        yield CircuitGroup(depth * layer.step, preps, bases.astype(np.uint8), None, layer, depth)
