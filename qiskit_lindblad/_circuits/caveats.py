"""What a user must know about the parts of a model that a result rests on."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._core.base.notices import gate_text
from .._core.results.findings import qubit_text
from .._noise.description import Noise
from .._noise.parameters import MEASURE, Trigger
from .events import Schedule
from .operations import rules_of
from .program import Program
from .pulses import TimedPulses

STAND_IN_CHANCE = 0.005
"""The chance of an effect that has only a stand-in, from which a result warns of it.

Below it, the stand-in cannot move an expectation value by more than a percent.
"""

_IDLE_QUANTITIES = ("T1", "T2", "detuning", "zz")
_SAME_ANGLE = 1e-6


def caveats(noise: Noise, timed: Schedule, met: Sequence[Program]) -> Iterator[str]:
    """One message for each reason to doubt a result that the steps ``met`` went into."""
    if not noise.complete:
        return
    channels = [channel for program in met for channel in program.channels]
    qubits = {q for channel in channels for q in channel.qubits}.intersection(timed.qubits)
    triggers = {rule.trigger for channel in channels for rule in channel.rules}
    triggers |= {Trigger(MEASURE, e.qubits) for e in timed.events if e.is_measurement}
    doubts: dict[tuple[str, bool], list[tuple[str, Region]]] = {}
    for (name, sites), quality in noise.doubts.items():
        idle = name in _IDLE_QUANTITIES
        if qubits.issuperset(sites) if idle else (name, sites) in triggers:
            doubts.setdefault((quality, idle), []).append((name, sites))
    yield from _of_doubts(doubts, noise.measured)
    yield from _of_stand_ins(noise, met)
    yield from _of_overlaps(noise, timed, qubits)
    yield from _of_operations(noise, timed)


def _of_doubts(
    doubts: dict[tuple[str, bool], list[tuple[str, Region]]], learned: bool
) -> Iterator[str]:
    def qubits(parts: Collection[tuple[str, Region]]) -> str:
        return qubit_text(q for _, sites in parts for q in sites)

    if parts := doubts.get(("bad", True)):
        yield f"The fit of {qubits(parts)} is bad, and this result rests on it."
    if learned and (parts := doubts.get(("published", True))):
        yield (
            f"The idling of {qubits(parts)} was not measured in full; this result uses published "
            "values, which have no detuning or slow noise."
        )
    if parts := doubts.get(("unknown", True)):
        yield f"T1 or T2 of {qubits(parts)} is neither measured nor published."
    if parts := doubts.get(("bad", False)):
        yield (
            f"The model has no reliable error for {gate_text(sorted(parts))}, and this result "
            "rests on it."
        )
    if learned and (parts := doubts.get(("published", False))):
        yield (
            f"The gates {gate_text(sorted(parts))} were not measured; this result uses their "
            "published errors, which have no coherent part."
        )


def _of_stand_ins(noise: Noise, met: Sequence[Program]) -> Iterator[str]:
    if not any(rule.stand_in for rule in noise.rules):
        return
    chances: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(len(met)))
    for j, program in enumerate(met):
        fired = Counter(rule for step in program.steps for rule in step.rules if rule.stand_in)
        for rule, count in fired.items():
            chances[rule.name, rule.stand_in][j] += count * noise.largest_loss(rule)
    for (name, difference), each in chances.items():
        if (chance := each.max()) > STAND_IN_CHANCE:
            yield (
                f"Up to {min(chance, 1):.1%} of the shots meet {name}, which the model holds only "
                f"in part: {difference}."
            )


def _of_overlaps(noise: Noise, timed: Schedule, qubits: set[int]) -> Iterator[str]:
    """A rule acts at its gate's centre, which is rough for a neighbour that is pulsed meanwhile."""
    reaching = {r for r in noise.rules if r.trigger.qubits and {*r.qubits} - {*r.trigger.qubits}}
    if not reaching:
        return
    pulses, angles = TimedPulses(timed.events), defaultdict[str, float](float)
    for event in timed.events:
        for rule in reaching.intersection(rules_of(noise, event)):
            others = qubits.intersection(rule.qubits) - {*event.qubits}
            if any(pulses.during(q, event.start, event.stop) for q in others):
                angles[rule.name] += np.abs(
                    rule.generator.coefficients(noise.parameters.values)
                ).sum()
    for name, angle in angles.items():
        if angle > 2 * STAND_IN_CHANCE:
            yield (
                f"Some qubits are pulsed while {name} acts on them. The model applies it at each "
                f"gate's centre, which can move a value by up to {min(angle, 2):.2g}."
            )


def _of_operations(noise: Noise, timed: Schedule) -> Iterator[str]:
    if timed.untimed:
        yield (
            f"The device lists no duration for {', '.join(timed.untimed)}, so the idling meanwhile "
            "is left out."
        )
    unmeasured, turned = set(), set()
    started: set[int] = set()
    for event in timed.events:
        operation = event.operation
        if event.is_measurement or event.is_reset:
            if not event.final and event.qubits[0] in started:
                unmeasured.add(operation.name)
            continue
        started.update(event.qubits)
        if operation.params and not operation.is_parameterized():
            for rule in noise.after(operation.name, event.qubits)[:1]:
                angles = noise.angles.get(rule.trigger)
                if angles and math.dist(angles, operation.params) > _SAME_ANGLE:
                    turned.add(rule.trigger)
    if unmeasured:
        yield (
            f"The model has no error for {' or '.join(sorted(unmeasured))} in mid-circuit; it is "
            "taken to be as good as at the circuit's ends, and to disturb no other qubit."
        )
    if turned:
        gates = gate_text(sorted(turned))
        yield f"The gates {gates} were measured at another angle, whose error is used."
