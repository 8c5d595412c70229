"""The steps from a transpiled circuit to a compensated one.

1. ``timed.reading`` schedules it, and ``states`` finds where its qubits are polarised.
2. ``decoupling`` puts pulses into the waits where they pay, and balances their signs.
3. ``phases`` cancels Z, and ZZ where there is an ``rzz``, exactly.
4. ``absorption`` fits the remaining angles against all other coherent errors.
5. ``timed.writing`` makes the circuit.

Steps 2 to 4 are tried with several numbers of pulses, and the least predicted infidelity wins. The
schedule is made longer only where a train of ``cz`` leaves no room for an echo that would pay.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats
from ..._circuits.scheduler import Room
from ..._core.base.notices import warn
from ..._noise.description import Noise
from . import decoupling, phases
from .absorption import Absorber, Effort
from .beliefs import Beliefs
from .states import polarisation
from .timed.reading import Reader
from .timed.timeline import Timeline
from .timed.writing import write

# The weights of known ZZ in the choice of pulses; most of it is absorbed in the end. How much shows
# only in the fit, so a small circuit tries less and more than the first.
_CAUTIONS = (0.3, 0.08, 1.0)
# Effort falls with the work of one round of the fit. Up to the first figure, a few hundred gates,
# all those weights are tried. Up to the second, strings on three qubits are followed, for as many
# rounds as take about a tenth of a second. Beyond it the time is in proportion to the circuit.
_SMALL, _MEDIUM = 40_000, 300_000
_FEWEST_ROUNDS, _MOST_ROUNDS = 20, 150


def compensated(
    noise: Noise, circuit: QuantumCircuit, decouple: bool, drift: float
) -> QuantumCircuit:
    """The scheduled circuit with its pulses and trims."""
    if not circuit.num_qubits:
        return circuit.copy()
    reader = Reader(circuit, noise)
    timeline, circuit = reader.timeline({}), reader.circuit
    if reader.trimmed:
        warn(
            "The circuit is compensated already, and a second set of trims would spoil the first. "
            "It is only scheduled; compensate the original circuit instead."
        )
        return write(timeline, 0 * timeline.rz, timeline.angle, circuit, noise.facts)
    qubits = np.flatnonzero(timeline.touched).tolist()
    if lacking := [q for q in qubits if not noise.facts.direction("rz", (q,))]:
        raise LindbladError(
            f"Compensation is made of virtual rz gates, and the device has none on qubit "
            f"{lacking[0]}; run the circuit as it is."
        )
    search = _Compensator(timeline, Beliefs(noise, qubits, drift), decouple)
    best = search.best(timeline)
    if decouple and best.room:
        best = min(best, search.best(reader.timeline(best.room)), key=attrgetter("cost"))
    return write(best.timeline, best.rz, best.angle, circuit, noise.facts)


class _Option(NamedTuple):
    """One way to compensate a circuit.

    Attributes:
        timeline: With its pulses.
        rz: The trim of each leg's ``rz``.
        angle: Each step's new angle.
        cost: The predicted infidelity, up to a constant.
        room: The gaps that further echoes would need.
    """

    timeline: Timeline
    rz: Floats
    angle: Floats
    cost: float
    room: Room


class _Compensator:
    """Compensates the schedules of one circuit, with an effort that suits its size."""

    def __init__(self, timeline: Timeline, beliefs: Beliefs, decouple: bool) -> None:
        self._beliefs, self._pairs = beliefs, phases.pairs_of(timeline, beliefs)
        work = _work(timeline, self._pairs)
        rounds = min(max(_FEWEST_ROUNDS * _MEDIUM // work, _FEWEST_ROUNDS), _MOST_ROUNDS)
        self._absorber = Absorber(timeline.num_qubits, self._pairs, Effort(work <= _MEDIUM, rounds))
        self._cautions = (_CAUTIONS if work <= _SMALL else _CAUTIONS[:1]) if decouple else ()

    def best(self, timeline: Timeline) -> _Option:
        """The best option for one schedule."""
        means = polarisation(timeline)
        plans = self._decoupled(timeline, means) if self._cautions else [(timeline, 0.0)]
        options = (self._trimmed(pulsed, means, cost) for pulsed, cost in plans)
        best = min(options, key=attrgetter("cost"))
        return best._replace(cost=best.cost + _decoherence(timeline, self._beliefs))

    def _decoupled(self, timeline: Timeline, means: Floats) -> Iterator[tuple[Timeline, float]]:
        """The distinct ways of pulsing, each with its cost apart from known coherent errors."""
        cut = phases.segments(timeline, self._beliefs, self._pairs, means)
        planner, seen = decoupling.PulsePlanner(timeline, self._beliefs, cut, means), set()
        for pulses in map(planner.plan, self._cautions):
            if (key := pulses.qubit.tobytes() + pulses.start.tobytes()) not in seen:
                seen.add(key)
                yield decoupling.with_pulses(timeline, pulses, planner.pulse_ticks), pulses.cost

    def _trimmed(self, pulsed: Timeline, means: Floats, cost: float) -> _Option:
        beliefs = self._beliefs
        signed = decoupling.balanced(pulsed, beliefs)
        cut = phases.segments(signed, beliefs, self._pairs, means)
        exact = phases.trims(signed, beliefs, cut)
        fitted = self._absorber.fit(signed, beliefs, exact)
        angle = phases.within_bounds(signed, beliefs, exact.angle + fitted.angle)
        room = decoupling.room_for_echoes(signed, beliefs, cut, exact)
        return _Option(signed, exact.rz + fitted.rz, angle, cost + fitted.cost, room)


def _decoherence(timeline: Timeline, beliefs: Beliefs) -> float:
    """What T1 and T2 cost while qubits are away from |0⟩ and |1⟩."""
    time = timeline.time[timeline.step] * timeline.clock.tick
    exposed = (time - timeline.previous(time)) * ~timeline.settled[timeline.stretch]
    return float((exposed * beliefs.decoherence[timeline.qubit]).sum())


def _work(timeline: Timeline, pairs: Sequence[tuple[int, int]]) -> int:
    """About how many strings a pass through the circuit turns, if triples are followed."""
    degree = Counter(chain.from_iterable(pairs))
    triples = np.zeros(timeline.num_qubits, np.int64)
    for a, b in pairs:
        triples[[a, b]] += degree[a] + degree[b] - 2
    return int((1 + 9 * triples)[timeline.qubit].sum())
