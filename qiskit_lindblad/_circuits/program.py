"""A scheduled circuit under a model's noise, as a list of channels on a few qubits each."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._algebra.paulis import Bools, Floats
from .._algebra.regions import Region
from .._algebra.terms import Pauli
from .._core.generators.slow_noise import SlowNoise
from .._noise.description import SLOW_VARIANCE, Noise
from .._noise.parameters import Parameters
from .channels import RECORDING, Channel
from .events import Event, Schedule
from .idling import NEGLIGIBLE, SPLITTING_ERROR, Idling
from .operations import Operations, rules_of
from .spectators import spectators
from .trims import trim_angles


@dataclass(frozen=True)
class Program:
    """What a device does to a circuit. A qubit's first channel prepares it.

    Attributes:
        steps: The channels, in the order in which they act. Equal ones are one object.
        parameters: The vector θ that they depend on.
        slow_noise: The device's.
        variance: The place in θ of the variance of that, for each qubit on which it matters.
        records: A qubit that goes on acting on others after its final measurement leaves its state
            on a wire of its own. This has that wire, which is negative.
        span: The circuit's duration in seconds.
        error: A bound on the effect of the neighbours that are left out.
    """

    steps: Sequence[Channel]
    parameters: Parameters
    slow_noise: SlowNoise
    variance: Mapping[int, int]
    records: Mapping[int, int]
    span: float
    error: float

    @cached_property
    def wires(self) -> Region:
        """The qubits and the records that the steps act on."""
        return tuple(sorted({q for step in self.channels for q in step.qubits}))

    @property
    def qubits(self) -> Region:
        """The physical qubits among those."""
        return tuple(q for q in self.wires if q >= 0)

    @cached_property
    def channels(self) -> list[Channel]:
        """The distinct steps."""
        return list(dict.fromkeys(self.steps))

    @property
    def values(self) -> Floats:
        """The model's own θ."""
        return self.parameters.values

    @cached_property
    def needs(self) -> Bools:
        """Whether the steps depend on each parameter."""
        needed = np.zeros(len(self.values), bool)
        for generator in {step.generator for step in self.channels if step.generator}:
            needed[generator.index] = True
        needed[[self.variance[q] for q in self.qubits if q in self.variance]] = True
        return needed

    def on_wires(self, string: Pauli) -> Pauli:
        """A string with each qubit's letter on the wire that has its final state."""
        return tuple(sorted((self.records.get(q, q), letter) for q, letter in string))

    def only(self, steps: Iterable[Channel]) -> Self:
        """Another list of steps, with the same parameters."""
        return replace(self, steps=list(steps))

    def ideal(self) -> Self:
        """The same circuit without noise."""
        bare = {c: Channel(c.qubits, c.ideal) for c in self.channels if c.ideal is not None}
        return replace(self, steps=[bare[s] for s in self.steps if s in bare], variance={})

    def light_cone(self, wires: Iterable[int]) -> Self:
        """The steps that can affect the final state of some wires."""
        reached, kept = set(wires), []
        for step in reversed(self.steps):
            if not reached.isdisjoint(step.qubits):
                reached.update(step.qubits)
                kept.append(step)
        return self.only(kept[::-1])


class Purpose(NamedTuple):
    """What a program is for.

    Attributes:
        allowed: The effect from which an unused neighbour is simulated too.
        room: The most qubits to which such neighbours may bring the program.
        splitting: The error allowed in the splitting of each coupling.
        readout: Whether to end with the errors of the final measurements.
        trims: Whether a compensated circuit's trims are kept apart from its ideal gates.
        sampled: Whether it is for shots. Each gate is then a step of its own that has no matrix,
            and of a qubit that is read only Z matters.
    """

    allowed: float = math.inf
    room: float = math.inf
    splitting: float = SPLITTING_ERROR
    readout: bool = False
    trims: bool = False
    sampled: bool = False


def compile_program(noise: Noise, timed: Schedule, used: Region, purpose: Purpose) -> Program:
    """Turn a schedule into channels, on the qubits ``used`` and the neighbours that matter."""
    firings = [(rule, event.time) for event in timed.events for rule in rules_of(noise, event)]
    fired = Counter(rule for rule, _ in firings)
    reached = {q: time for rule, time in firings for q in rule.qubits}
    around = spectators(noise, used, fired, timed.end, purpose.allowed, purpose.room)
    idling = Idling(noise, around, timed.end, purpose.splitting)
    operations = Operations(noise, around, purpose.sampled)
    read = {e.qubits[0]: e.time for e in timed.events if e.final and e.qubits[0] in around.live}
    stops = dict.fromkeys(used, timed.end) | read
    ends = {
        qubits: max(stops.get(q, timed.end * (q in around.coherent)) for q in qubits)
        for qubits in idling.parts
        if len(qubits) > 1
    }
    records = {
        q: ~q
        for q, time in read.items()
        if reached.get(q, 0.0) > time or _goes_on(q, time, idling, ends, purpose)
    }
    writer = _Writer(idling, operations, {q: t for q, t in read.items() if q not in records})
    angles = trim_angles(timed.events) if purpose.trims else [0.0] * len(timed.events)
    items: list[tuple[float, int, Channel | int]] = [*idling.slices(timed.events, ends)]
    items += ((event.time, 0, j) for j, event in enumerate(timed.events))
    for time, _, item in sorted(items, key=lambda item: item[:2]):
        if isinstance(item, Channel):
            writer.couple(item, time)
        elif not (event := timed.events[item]).final:
            writer.operate(event, angles[item], around.live)
        elif (q := event.qubits[0]) in records:
            writer.wait(q, time)
            writer.steps.append(Channel((q, records[q]), RECORDING, event=event))
    for q, stop in stops.items():
        writer.wait(q, stop)
    for q in read if purpose.readout else ():
        writer.steps += operations.readout(q, records.get(q, q))
    slow = {q: noise.place(SLOW_VARIANCE, (q,)) for q in around.coherent}
    variance = {q: place for q, place in slow.items() if place is not None}
    parameters = operations.parameters()
    return Program(
        writer.steps, parameters, noise.slow_noise, variance, records, timed.end, around.error
    )


def _goes_on(
    qubit: int, time: float, idling: Idling, ends: Mapping[Region, float], purpose: Purpose
) -> bool:
    """Whether a qubit that is read at ``time`` cannot simply be left as it is then.

    Its couplings act until their other qubits are done. For shots that is harmless, unless its Z
    changes meanwhile.
    """
    effect = 0.0
    for qubits in idling.touching.get(qubit, ()):
        if (gap := ends.get(qubits, time) - time) > 0:
            part, own = idling.parts[qubits], idling.parts[qubit,]
            changed = part.loose + own.loose * min(gap * part.size, 1)
            effect += gap * (changed if purpose.sampled else part.size)
    return effect > (purpose.allowed if purpose.sampled else NEGLIGIBLE)


class _Writer:
    """Appends channels, and keeps the time up to which each qubit's own idling is written."""

    def __init__(self, idling: Idling, operations: Operations, stops: Mapping[int, float]) -> None:
        """The idling of some qubits ``stops`` when they are read."""
        self.steps: list[Channel] = []
        self._idling, self._operations, self._stops = idling, operations, stops
        self._done: dict[int, float] = {}

    def _since(self, qubit: int) -> float:
        if qubit not in self._done:
            self.steps += self._operations.start(qubit)
            self._done[qubit] = 0.0
        return self._done[qubit]

    def wait(self, qubit: int, until: float) -> None:
        until = min(until, self._stops.get(qubit, until))
        if (length := until - self._since(qubit)) > 0 and (qubit,) in self._idling.parts:
            self.steps.append(self._idling.channel((qubit,), length))
            self._done[qubit] = until

    def couple(self, channel: Channel, time: float) -> None:
        parts = self._idling.parts
        for q in channel.qubits:
            clash = parts[channel.qubits].clash(parts[q,])
            if clash * (time - self._since(q)) * channel.time > NEGLIGIBLE:
                self.wait(q, time)
        self.steps.append(channel)

    def operate(self, event: Event, trim: float, live: set[int]) -> None:
        channels = self._operations.trimmed(event, trim) if trim else self._operations.of(event)
        turns = event.operation.name == "rz"
        for q in (q for channel in channels for q in channel.qubits if q in live):
            part = self._idling.parts.get((q,))
            self.wait(q, 0.0 if turns and (part is None or part.covariant) else event.time)
        self.steps += channels
