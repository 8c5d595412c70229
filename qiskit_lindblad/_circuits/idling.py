"""The idle generator on a circuit's qubits, and the times at which its parts are applied.

exp(tL) is split into one channel for each set of coupled qubits, at the middle of each gap between
their gates, and one for each qubit, which is put off for as long as it commutes with what comes.
The error is of second order in the gaps, and long gaps are divided to keep it small.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._algebra import paulis
from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats
from .._algebra.regions import Region, by_qubit
from .._algebra.terms import DAMPING, G_XX, G_YY, H_Z, Key, Pauli, entry_keys, key_paulis
from .._core.dynamics.averaging import moment_keys, moment_of
from .._core.generators.coefficients import terms_of
from .._core.generators.slow_noise import moments
from .._device.record import DeviceRecord
from .._noise.parameters import Label, Parameters, idle_label
from .channels import MAX_WIDTH, Block
from .schedule import Event

SPLITTING_ERROR = 1e-4
"""The bound on what the splitting of one coupling changes, over the whole circuit."""

NEGLIGIBLE = 1e-6
"""The error allowed in exchanging two channels; a thousand such still change little."""

_MOST_SLICES = 10**6  # they take about ten seconds to build


class Spectators(NamedTuple):
    """The unused qubits around a circuit.

    Attributes:
        live: Those that are simulated.
        frozen: The mean of Z on those that are not.
        error: A bound on what that changes.
    """

    live: Region
    frozen: dict[int, float]
    error: float


def spectators(device: DeviceRecord, used: Region, span: float, allowed: float) -> Spectators:
    """Simulate the neighbours whose own changes could move a value by more than ``allowed``."""
    terms, live = terms_of(device.idle), set(used)
    while True:
        near = {q for support in terms.near(live).blocks for q in support} - live
        excited = {q: _excitation(device, q, span) for q in near}
        effects = {q: _effect(device, q, live, excited[q], span) for q in near}
        if not (added := {q for q in near if effects[q] > allowed}):
            frozen = {q: 1 - 2 * chance for q, chance in excited.items()}
            return Spectators(tuple(sorted(live - set(used))), frozen, math.fsum(effects.values()))
        live |= added


def _excitation(device: DeviceRecord, qubit: int, span: float) -> float:
    """The mean chance that an unused qubit is in |1⟩, from its preparation and its heating."""
    generator = terms_of(device.idle).ptm((qubit,))
    rate, start = -generator[3, 3] * span, 1 - 2 * float(device.prep_error[qubit])
    if rate <= 0:
        return (1 - start) / 2
    final = generator[3, 0] * span / rate
    return max(1 - final + (start - final) * math.expm1(-rate) / rate, 0.0) / 2


def _effect(
    device: DeviceRecord, qubit: int, live: Collection[int], excited: float, span: float
) -> float:
    """A bound on the second order of a neighbour's couplings, which its mean state leaves out."""
    steady = flipping = 0.0
    for key, value in terms_of(device.idle).near([qubit]).items():
        row, column = key_paulis(key)
        if not column and any(q in live for q in key[0]):
            if dict(row)[qubit] == 3:
                steady += abs(value)
            else:
                flipping += abs(value)
    return excited * min((4 * steady * span) ** 2 / 2, 2) + min((2 * flipping * span) ** 2, 2)


@dataclass(frozen=True)
class Part:
    """The idle generator's terms on one set of qubits.

    Attributes:
        block: The terms.
        size: A bound on their rate.
        loose: Likewise, of those that do not commute with a ZZ coupling.
        covariant: Whether they commute with ``rz``.
    """

    block: Block
    size: float
    loose: float
    covariant: bool

    def clash(self, other: "Part") -> float:
        """A bound on the commutator of two parts that share a qubit."""
        return self.loose * other.size + self.size * other.loose


class Idling:
    """The idle generator on the qubits ``live``, while others keep the mean ``frozen`` of Z.

    Attributes:
        parts: By their qubits.
        variance: The place among the parameters of each qubit's variance of the slow noise.
    """

    def __init__(
        self,
        device: DeviceRecord,
        live: Region,
        frozen: Mapping[int, float],
        span: float,
        parameters: Parameters,
    ) -> None:
        self._span, inside = span, set(live)
        uncertain = device.spread.keys if device.spread else ()
        keys = [key for key in uncertain if moment_of(key) is None and inside & {*key[0]}]
        terms = dict.fromkeys([*(((q,), H_Z) for q in live), *keys], 0.0)
        terms |= terms_of(device.idle).near(live).items()
        slow = {moment_keys(q)[0]: moments(device.slow_noise, q)[0] for q in live}
        places = parameters.add(terms | slow, device.spread, _label)
        parameters.idle = {key: places[key] for key in terms}
        self.variance = {key[0][0]: places[key] for key in slow}
        values = np.array(parameters.values)
        self.parts = {
            support: self._part(Block.of(len(support), entries), values, support)
            for support, entries in _reduced(parameters.idle, inside, frozen).items()
        }

    def _part(self, block: Block, values: Floats, support: Region) -> Part:
        sizes, codes = 2 * np.abs(block.coefficients(values)), block.codes
        flips = ((codes ^ codes >> 1) & 0x555555) != 0  # some letter is X or Y
        turning, size = sizes[flips].sum(), sizes.sum()
        if len(support) == 1:
            uneven = abs(sizes[codes == G_XX].sum() - sizes[codes == G_YY].sum())
            turning = sizes[flips & ~np.isin(codes, DAMPING)].sum() + uneven
            size += math.sqrt(values[self.variance[support[0]]])
        return Part(block, size, sizes[flips].sum(), turning * self._span < NEGLIGIBLE)

    def slices(self, events: Sequence[Event]) -> Iterator[tuple[float, int, Region, float]]:
        """The channels of the couplings: time, rank among equal times, qubits and duration."""
        touching, total = by_qubit(self.parts), 0
        breaks: dict[tuple[int, bool], list[float]] = defaultdict(list)
        for event in events:
            for q in event.qubits:
                breaks[q, event.operation.name == "rz"].append(event.time)
        coupled = (support for support in self.parts if len(support) > 1)
        for rank, support in enumerate(coupled, 1):
            kinds = (False,) if self.parts[support].covariant else (False, True)
            times = {time for q in support for kind in kinds for time in breaks[q, kind]}
            rate = self._slice_rate(support, {s for q in support for s in touching[q]})
            if (total := total + math.ceil(rate * self._span)) > _MOST_SLICES:
                raise LindbladError(
                    f"The circuit lasts {self._span:.3g} s, which is too long to follow its "
                    "qubits' couplings; shorten its delays."
                )
            # The order alternates, so that the errors of couplings that clash cancel in pairs.
            for j, (middle, length) in enumerate(_divided({0.0, self._span, *times}, rate)):
                yield middle, rank * (-1) ** j, support, length

    def _slice_rate(self, support: Region, near: set[Region]) -> float:
        """Slices per second. Each leaves τ³/12 times the double commutators."""
        own, others = self.parts[support], [self.parts[s] for s in near - {support}]
        size = own.size + sum(part.size for part in others)
        return math.sqrt(sum(map(own.clash, others)) * size * self._span / 12 / SPLITTING_ERROR)


def _label(key: Key) -> Label:
    return idle_label(key) if moment_of(key) is None else Label("slow_noise", key[0])


def _divided(times: Iterable[float], rate: float) -> Iterator[tuple[float, float]]:
    """The middle and the length of each slice of the gaps between some times."""
    for start, stop in pairwise(sorted(times)):
        count = max(math.ceil((stop - start) * rate), 1)
        length = (stop - start) / count
        yield from ((start + (j + 0.5) * length, length) for j in range(count))


def _reduced(
    places: Mapping[Key, int], live: Collection[int], frozen: Mapping[int, float]
) -> dict[Region, list[tuple[int, int, float]]]:
    """The entries of each block, once the frozen qubits are traced out."""
    found: dict[Region, list[tuple[int, int, float]]] = defaultdict(list)
    for key, place in places.items():
        (support, code), gain = _traced(key, live, frozen)
        if len(support) > MAX_WIDTH:
            raise LindbladError(
                f"The idle generator has a term on qubits {list(support)}, and circuits are "
                f"predicted with terms on up to {MAX_WIDTH}."
            )
        if gain:
            found[support].append((code, place, gain))
    return found


def _traced(key: Key, live: Collection[int], frozen: Mapping[int, float]) -> tuple[Key, float]:
    """What a coefficient amounts to on the live qubits: another one, times a factor."""
    if all(q in live for q in key[0]):
        return key, 1.0
    row, column = key_paulis(key)
    (p, p_rest), (q, q_rest) = _parted(row, live), _parted(column, live)
    if not column:
        gain = math.prod(frozen.get(site, 1.0) * (x == 3) for site, x in p_rest)
        return entry_keys((), p)[1], gain
    imaginary = np.greater(*paulis.split(key[1], len(key[0])))
    real, imag, _ = entry_keys(p, q)
    return imag if imaginary else real, float(p_rest == q_rest and () not in (p, q))


def _parted(string: Pauli, live: Collection[int]) -> tuple[Pauli, Pauli]:
    return tuple(x for x in string if x[0] in live), tuple(x for x in string if x[0] not in live)
