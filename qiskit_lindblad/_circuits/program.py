"""A scheduled circuit on a device, as a list of channels on a few qubits each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._core.generators.slow_noise import SlowNoise
from .._device.record import DeviceRecord
from .._noise.parameters import Parameters
from .channels import Channel
from .idling import NEGLIGIBLE, Idling, Part, spectators
from .operations import Operations
from .schedule import Event, Schedule
from .trims import trim_angles


@dataclass(frozen=True)
class Program:
    """What a device does to a circuit. A qubit's first channel prepares it.

    Attributes:
        steps: The channels, in the order in which they act. Equal ones are one object.
        parameters: The vector θ that they depend on.
        slow_noise: The device's.
        variance: The place in θ of each qubit's variance of that.
        span: The circuit's duration in seconds.
        error: A bound on the effect of the neighbours that are left out.
    """

    steps: Sequence[Channel]
    parameters: Parameters
    slow_noise: SlowNoise
    variance: Mapping[int, int]
    span: float
    error: float

    @cached_property
    def qubits(self) -> Region:
        """The physical qubits that the steps act on."""
        return tuple(sorted({q for step in self.channels for q in step.qubits}))

    @cached_property
    def channels(self) -> list[Channel]:
        """The distinct steps."""
        return list(dict.fromkeys(self.steps))

    @cached_property
    def values(self) -> Floats:
        """The model's own θ."""
        return np.array(self.parameters.values)

    def only(self, steps: Iterable[Channel]) -> Self:
        """Another list of steps, with the same parameters."""
        return replace(self, steps=list(steps))

    def ideal(self) -> Self:
        """The same circuit without noise."""
        bare = {c: Channel(c.qubits, c.ideal) for c in self.channels if c.ideal is not None}
        steps = [bare[step] for step in self.steps if step in bare]
        return replace(self, steps=steps, slow_noise=SlowNoise())

    def light_cone(self, qubits: Iterable[int]) -> Self:
        """The steps that can affect the final state of some qubits."""
        reached, kept = set(qubits), []
        for step in reversed(self.steps):
            if not reached.isdisjoint(step.qubits):
                reached.update(step.qubits)
                kept.append(step)
        return self.only(kept[::-1])


def build(
    device: DeviceRecord,
    timed: Schedule,
    watched: Iterable[int] = (),
    allowed: float = np.inf,
    readout: bool = False,
    trims: bool = False,
) -> Program:
    """Turn a schedule into channels.

    Args:
        device: The model.
        timed: The circuit.
        watched: Further qubits to follow, such as an observable's.
        allowed: The effect from which an unused neighbour is simulated too.
        readout: Whether to end with the errors of the final measurements.
        trims: Whether a compensated circuit's trims are kept apart from its ideal gates.
    """
    reached = {q for pair in _crosstalk_pairs(device, timed) for q in pair}
    used = tuple(sorted({*timed.qubits, *watched, *reached}))
    around = spectators(device, used, timed.end, allowed)
    live, parameters = (*used, *around.live), Parameters()
    idling = Idling(device, live, around.frozen, timed.end, parameters)
    operations = Operations(device, parameters)
    writer = _Writer(idling.parts, operations)
    items: list[tuple[float, int, Event | Region, float]] = [*idling.slices(timed.events)]
    angles = trim_angles(timed.events) if trims else [0.0] * len(timed.events)
    items += ((e.time, 0, e, angle) for e, angle in zip(timed.events, angles, strict=True))
    for time, _, item, amount in sorted(items, key=lambda item: item[:2]):
        if isinstance(item, Event):
            writer.operate(item, time, amount)
        else:
            writer.couple(item, time, amount)
    for q in live:
        writer.wait(q, timed.end)
    steps = writer.steps + [operations.readout(q) for q in timed.measured if readout]
    return Program(steps, parameters, device.slow_noise, idling.variance, timed.end, around.error)


def _crosstalk_pairs(device: DeviceRecord, timed: Schedule) -> set[Region]:
    kinds = {(event.operation.name, event.qubits) for event in timed.events}
    return {pair for kind in kinds if (gate := device.gate(*kind)) for pair in gate.crosstalk}


class _Writer:
    """Appends channels, and keeps the time up to which each qubit's own idling is written."""

    def __init__(self, parts: Mapping[Region, Part], operations: Operations) -> None:
        self.steps: list[Channel] = []
        self._parts, self._operations = parts, operations
        self._done: dict[int, float] = {}
        self._idle: dict[tuple[Region, float], Channel] = {}

    def _since(self, qubit: int) -> float:
        if qubit not in self._done:
            self.steps.append(self._operations.start(qubit))
            self._done[qubit] = 0.0
        return self._done[qubit]

    def _append_idling(self, qubits: Region, length: float) -> None:
        key = qubits, round(length, 15)
        if key not in self._idle:
            block = self._parts[qubits].block
            self._idle[key] = Channel(qubits, None, block, key[1], waits=len(qubits) == 1)
        self.steps.append(self._idle[key])

    def wait(self, qubit: int, until: float) -> None:
        if (length := until - self._since(qubit)) > 0:
            self._append_idling((qubit,), length)
            self._done[qubit] = until

    def couple(self, qubits: Region, time: float, length: float) -> None:
        for q in qubits:
            clash = self._parts[qubits].clash(self._parts[q,])
            if clash * (time - self._since(q)) * length > NEGLIGIBLE:
                self.wait(q, time)
        self._append_idling(qubits, length)

    def operate(self, event: Event, time: float, trim: float) -> None:
        channels = self._operations.trimmed(event, trim) if trim else self._operations.of(event)
        for q in (q for channel in channels for q in channel.qubits):
            self._since(q)
        for q in event.qubits:
            if event.operation.name != "rz" or not self._parts[q,].covariant:
                self.wait(q, time)
        self.steps += channels
