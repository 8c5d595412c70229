"""The steps from a transpiled circuit to a compensated one.

1. ``reading`` schedules it, and ``states`` finds where its qubits are polarised.
2. ``decoupling`` puts pulses into the waits where they pay, and balances their signs.
3. ``phases`` cancels Z, and ZZ where there is an ``rzz``, exactly.
4. ``absorption`` fits the remaining angles against all other coherent errors.
5. ``writing`` makes the circuit.

Steps 2 to 4 are tried with several numbers of pulses, and the least predicted infidelity wins.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from qiskit import QuantumCircuit

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats
from ..._core.device_noise import DeviceNoise
from . import decoupling, phases
from .absorption import Absorber, Effort
from .beliefs import Beliefs
from .reading import read
from .states import polarisation
from .timeline import Timeline
from .writing import write

# The weights of known ZZ in the choice of pulses. How much of it can be absorbed, and how far the
# rest adds up, shows only in the fit, so a small circuit tries less and more than the first.
_CAUTIONS = (1.0, 0.25, 3.0)
# A circuit is small up to this many steps times strings on a qubit, which take about half a second.
_SMALL = 300_000
_THOROUGH, _QUICK = Effort(triples=True, rounds=150), Effort(triples=False, rounds=25)


def compensated(
    device: DeviceNoise, circuit: QuantumCircuit, decouple: bool, drift: float
) -> QuantumCircuit:
    """The scheduled circuit with its pulses and trims."""
    if not circuit.num_qubits:
        return circuit.copy()
    timeline = read(circuit, device.target)
    qubits = np.flatnonzero(timeline.touched).tolist()
    if lacking := [q for q in qubits if not device.target.instruction_supported("rz", (q,))]:
        raise LindbladError(
            f"Compensation is made of virtual rz gates, and the device has none on qubit "
            f"{lacking[0]}; run the circuit as it is."
        )
    beliefs = Beliefs(device, qubits, drift)
    pairs, means = phases.pairs_of(timeline, beliefs), polarisation(timeline)
    small = _work(timeline, pairs) <= _SMALL
    absorber = Absorber(timeline.num_qubits, pairs, _THOROUGH if small else _QUICK)
    cautions = _CAUTIONS if small else _CAUTIONS[:1]
    plans = _decoupled(timeline, beliefs, pairs, means, cautions) if decouple else [(timeline, 0.0)]
    options = []
    for pulsed, cost in plans:
        signed = decoupling.balanced(pulsed, beliefs)
        exact = phases.trims(signed, beliefs, phases.segments(signed, beliefs, pairs, means))
        fitted = absorber.fit(signed, beliefs, exact)
        angle = phases.within_bounds(signed, beliefs, exact.angle + fitted.angle)
        options.append((cost + fitted.cost, phases.trimmed(signed, exact.rz + fitted.rz, angle)))
    return write(min(options, key=lambda option: option[0])[1], circuit, device.target)


def _work(timeline: Timeline, pairs: Sequence[tuple[int, int]]) -> int:
    """About how many strings a pass through the circuit turns, if triples are followed."""
    degree = Counter(chain.from_iterable(pairs))
    triples = np.zeros(timeline.num_qubits, np.int64)
    for a, b in pairs:
        triples[[a, b]] += degree[a] + degree[b] - 2
    return int((1 + 9 * triples)[timeline.qubit].sum())


def _decoupled(
    timeline: Timeline,
    beliefs: Beliefs,
    pairs: Sequence[tuple[int, int]],
    means: Floats,
    cautions: Sequence[float],
) -> Iterator[tuple[Timeline, float]]:
    """The distinct ways of pulsing, each with its cost apart from known coherent errors."""
    cut = phases.segments(timeline, beliefs, pairs, means)
    planner, seen = decoupling.Planner(timeline, beliefs, cut, means), set()
    for caution in cautions:
        pulses = planner.plan(caution)
        if (key := pulses.qubit.tobytes() + pulses.start.tobytes()) not in seen:
            seen.add(key)
            yield decoupling.with_pulses(timeline, pulses, planner.pulse_ticks), pulses.cost
