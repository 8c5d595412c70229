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
    return _Compiler(noise, timed, used, purpose).program()


class _Compiler:
    """Appends channels, and keeps the time up to which each qubit's own idling is written."""

    def __init__(self, noise: Noise, timed: Schedule, used: Region, purpose: Purpose) -> None:
        self._noise, self._timed, self._purpose = noise, timed, purpose
        firings = [(rule, e.time) for e in timed.events for rule in rules_of(noise, e)]
        self._reached = {q: time for rule, time in firings for q in rule.qubits}
        fired = Counter(rule for rule, _ in firings)
        around = spectators(noise, used, fired, timed.end, purpose.allowed, purpose.room)
        self._around = around
        self._idling = Idling(noise, around, timed.end, purpose.splitting)
        self._operations = Operations(noise, around, purpose.sampled)
        finals = (event for event in timed.events if event.final)
        self._read = {e.qubits[0]: e.time for e in finals if e.qubits[0] in around.live}
        self._stops = dict.fromkeys(sorted(around.coherent), timed.end) | self._read
        self._ends = {
            qubits: max(self._stops.get(q, 0.0) for q in qubits)
            for qubits in self._idling.parts
            if len(qubits) > 1
        }
        self._records = {q: ~q for q in self._read if self._goes_on(q)}
        self._steps: list[Channel] = []
        self._done: dict[int, float] = {}

    def _goes_on(self, qubit: int) -> bool:
        """Whether a qubit that has been read cannot simply be left as it is then.

        Its couplings act until their other qubits are done. For shots that is harmless, unless its
        Z changes meanwhile.
        """
        time, parts, sampled = self._read[qubit], self._idling.parts, self._purpose.sampled
        effect = math.inf if self._reached.get(qubit, 0.0) > time else 0.0
        for qubits in self._idling.touching.get(qubit, ()):
            if (gap := self._ends.get(qubits, time) - time) > 0:
                changed = parts[qubits].loose + parts[qubit,].loose * min(
                    gap * parts[qubits].size, 1
                )
                effect += gap * (changed if sampled else parts[qubits].size)
        return effect > (self._purpose.allowed if sampled else NEGLIGIBLE)

    def program(self) -> Program:
        events, noise, records = self._timed.events, self._noise, self._records
        angles = trim_angles(events) if self._purpose.trims else [0.0] * len(events)
        items: list[tuple[float, int, Channel | int]] = [*self._idling.slices(events, self._ends)]
        items += ((event.time, 0, j) for j, event in enumerate(events))
        for time, _, item in sorted(items, key=lambda item: item[:2]):
            if isinstance(item, Channel):
                self._couple(item, time)
            elif not (event := events[item]).final:
                self._operate(event, angles[item])
            elif (q := event.qubits[0]) in records:
                self._wait(q, time)
                self._steps.append(Channel((q, records[q]), RECORDING, event=event))
        for q, stop in self._stops.items():
            self._wait(q, stop)
        for q in self._read if self._purpose.readout else ():
            self._steps += self._operations.readout(q, records.get(q, q))
        slow = {q: noise.place(SLOW_VARIANCE, (q,)) for q in sorted(self._around.coherent)}
        variance = {q: place for q, place in slow.items() if place is not None}
        parameters, span, error = self._operations.parameters(), self._timed.end, self._around.error
        return Program(self._steps, parameters, noise.slow_noise, variance, records, span, error)

    def _since(self, qubit: int) -> float:
        if qubit not in self._done:
            self._steps += self._operations.start(qubit)
            self._done[qubit] = 0.0
        return self._done[qubit]

    def _wait(self, qubit: int, until: float) -> None:
        if qubit in self._read and qubit not in self._records:
            until = min(until, self._read[qubit])
        if (length := until - self._since(qubit)) > 0 and (qubit,) in self._idling.parts:
            self._steps.append(self._idling.channel((qubit,), length))
            self._done[qubit] = until

    def _couple(self, channel: Channel, time: float) -> None:
        parts = self._idling.parts
        for q in channel.qubits:
            clash = parts[channel.qubits].clash(parts[q,])
            if clash * (time - self._since(q)) * channel.time > NEGLIGIBLE:
                self._wait(q, time)
        self._steps.append(channel)

    def _operate(self, event: Event, trim: float) -> None:
        channels = self._operations.trimmed(event, trim) if trim else self._operations.of(event)
        turns = event.operation.name == "rz"
        for q in (q for channel in channels for q in channel.qubits if q in self._around.live):
            part = self._idling.parts.get((q,))
            self._wait(q, 0.0 if turns and (part is None or part.covariant) else event.time)
        self._steps += channels
