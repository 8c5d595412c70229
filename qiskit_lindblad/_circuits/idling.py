"""The idle generator on a circuit's qubits, and the times at which its parts are applied.

exp(tL) is split into one channel for each set of coupled qubits, at the middle of each gap between
their gates, and one for each qubit, which is put off for as long as it commutes with what comes.
The error is of second order in the gaps, and long gaps are divided to keep it small.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.regions import Region, by_qubit
from .._noise.description import Noise, Rule
from .._noise.generator import LinearGenerator
from .channels import Channel, asymmetry
from .events import Event
from .pulses import Stretch, TimedPulses, mixing
from .spectators import Spectators

SPLITTING_ERROR = 1e-4
"""The bound on what the splitting of one coupling changes, over the whole circuit."""

NEGLIGIBLE = 1e-6
"""The error allowed in exchanging two channels; a thousand such still change little."""

_MOST_SLICES = 10**6  # they take about ten seconds to build
_DIGITS = 15  # lengths are rounded to femtoseconds, so that equal ones share a channel


def on_live(rules: Iterable[Rule], around: Spectators) -> dict[Region, LinearGenerator]:
    """The sum of some rules on each set of qubits, once the frozen ones are traced out."""
    found = defaultdict(list)
    for rule in rules:
        if kept := tuple(q for q in rule.qubits if q in around.live):
            found[kept].append(rule.generator.reduced(rule.qubits, kept, around.frozen))
    return {qubits: LinearGenerator.sum(parts) for qubits, parts in found.items()}


@dataclass(frozen=True)
class IdlePart:
    """The idle generator's terms on one set of qubits.

    Attributes:
        generator: The terms.
        size: A bound on their rate.
        loose: Likewise, of those that do not commute with a ZZ coupling.
        covariant: Whether they commute with ``rz``.
    """

    generator: LinearGenerator
    size: float
    loose: float
    covariant: bool

    def clash(self, other: "IdlePart") -> float:
        """A bound on the commutator of two parts that share a qubit."""
        return self.loose * other.size + self.size * other.loose


class Idling:
    """The idle generator on the qubits of a simulation that lasts ``span`` seconds.

    Attributes:
        parts: By their qubits.
        touching: The qubits of each part that a qubit is in.
    """

    def __init__(self, noise: Noise, around: Spectators, span: float, error: float) -> None:
        """``error`` is allowed for the splitting of each coupling."""
        self._noise, self._span, self._error = noise, span, error
        generators = on_live(noise.idling(sorted(around.live)), around)
        self.parts = {qubits: self._part(qubits, own) for qubits, own in generators.items()}
        self.touching = by_qubit(self.parts)
        self._channels: dict[tuple[Region, float, Stretch, Stretch], Channel] = {}
        self._turned: dict[tuple[Region, Stretch, Stretch], LinearGenerator] = {}

    def _part(self, qubits: Region, generator: LinearGenerator) -> IdlePart:
        values, codes = self._noise.parameters.values, generator.codes
        distinct, which = np.unique(codes, return_inverse=True)
        sizes = 2 * np.abs(np.bincount(which, generator.coefficients(values), len(distinct)))
        flips = ((distinct ^ distinct >> 1) & 0x55555555) != 0  # some letter is X or Y
        slow = 2 * np.pi * self._noise.slow_noise.rms(qubits[0]) * (len(qubits) == 1)
        loose = float(sizes[flips].sum())
        covariant = not loose or asymmetry(generator.matrix(values)) * self._span < NEGLIGIBLE
        return IdlePart(generator, sizes.sum() + slow, loose, covariant)

    def channel(
        self, qubits: Region, length: float, first: Stretch = None, second: Stretch = None
    ) -> Channel:
        """A part over so many seconds, during these stretches of pulses on a pair's qubits."""
        key = qubits, round(length, _DIGITS), first, second
        if key not in self._channels:
            generator = self.parts[qubits].generator
            if first or second:
                if (qubits, first, second) not in self._turned:
                    turned = generator.turned(mixing(first, second, self._noise.pulse_width))
                    self._turned[qubits, first, second] = turned
                generator = self._turned[qubits, first, second]
            self._channels[key] = Channel(qubits, None, generator, key[1], len(qubits) == 1)
        return self._channels[key]

    def slices(
        self, events: Sequence[Event], ends: Mapping[Region, float]
    ) -> Iterator[tuple[float, int, Channel]]:
        """The channels of each coupling up to its end, with their times and ranks at one time."""
        breaks: dict[tuple[int, bool], list[float]] = defaultdict(list)
        for event in events:
            for q in event.qubits:
                breaks[q, event.operation.name == "rz"].append(event.time)
        pulses, total = TimedPulses(events if self._noise.pulse_width else ()), 0
        for rank, (qubits, end) in enumerate(ends.items(), 1):
            kinds = (False,) if self.parts[qubits].covariant else (False, True)
            times = [
                0.0,
                end,
                *(time for q in qubits for kind in kinds for time in breaks[q, kind]),
            ]
            if turning := self._pulses_matter(qubits, pulses):
                times += pulses.edges(qubits)
            rate = self._slice_rate(qubits)
            if (total := total + math.ceil(rate * end)) > _MOST_SLICES:
                raise LindbladError(
                    f"The circuit lasts {self._span:.3g} s, which is too long to follow its "
                    "qubits' couplings; shorten its delays."
                )
            # The order alternates, so that the errors of couplings that clash cancel in pairs.
            for j, (middle, length) in enumerate(_divided({t for t in times if t <= end}, rate)):
                stretches = [pulses.stretch(q, middle, length) for q in qubits] if turning else ()
                yield middle, rank * (-1) ** j, self.channel(qubits, length, *stretches)

    def _pulses_matter(self, qubits: Region, pulses: TimedPulses) -> bool:
        seconds = sum(event.stop - event.start for q in qubits for event in pulses.on[q])
        effect = self._noise.pulse_width * self.parts[qubits].size * seconds
        return len(qubits) == 2 and effect > self._error

    def _slice_rate(self, qubits: Region) -> float:
        """Slices per second. Each leaves τ³/12 times the double commutators."""
        near = {other for q in qubits for other in self.touching[q]} - {qubits}
        own, others = self.parts[qubits], [self.parts[other] for other in near]
        size = own.size + sum(part.size for part in others)
        return math.sqrt(sum(map(own.clash, others)) * size * self._span / 12 / self._error)


def _divided(times: Iterable[float], rate: float) -> Iterator[tuple[float, float]]:
    """The middle and the length of each slice of the gaps between some times."""
    for start, stop in pairwise(sorted(times)):
        count = max(math.ceil((stop - start) * rate), 1)
        length = (stop - start) / count
        yield from ((start + (j + 0.5) * length, length) for j in range(count))
