"""The parameters of a cluster's errors, and the generator that each stands for."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array, Bools, Floats, Ints, pauli_matrices
from ..._algebra.regions import Region
from ..._algebra.terms import IM_G_XY
from . import spam
from .sloped import Sloped
from .space import LEAKED, Space, unit_generators

_ALL_TERMS_UP_TO = 2  # qubits; three have 4,032 terms, and get only those that are always fitted
_RAISE = np.array([[0, 0], [1, 0]])


class Generators(NamedTuple):
    """Parameters that act in one step: their places, and the generator of each."""

    places: Ints
    matrices: Floats

    def exponent(self, values: Floats, wanted: Bools) -> tuple[Sloped, Ints]:
        """Their sum, with its slopes by the wanted parameters, and the places of those."""
        kept = wanted[self.places]
        total = np.tensordot(values[self.places], self.matrices, 1)
        return Sloped(total, self.matrices[kept]), self.places[kept]


def joined(*parts: Generators) -> Generators:
    """All the parameters of some parts."""
    return Generators(*(np.concatenate(column) for column in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Pulse:
    """The places of the errors of one role's ``x``, and of its wait while others are pulsed."""

    fields: Ints
    rates: Ints
    leak: Ints
    wait_field: Ints
    wait_rate: Ints
    played: Generators
    waited: Generators


class ClusterParameters:
    """Every parameter that clusters of one size share. Angles and rates are for one gate.

    Attributes:
        codes: The coefficients of the gate's error generator; they come first.
        fields, rates, damping, others: The places of its H, the diagonal of its G, each qubit's
            pull towards |0⟩, and the rest.
        pair_leaks: The chance that |11⟩ leaves each qubit in the third level, and the other in |0⟩.
        own_leaks: The chance that each qubit's |1⟩ goes there by itself.
        seepage: The chance of each to come back.
        swaps: For each pair, θ² of a swap whose axis turns, so that only random pulses show it.
        turning: Those, and the like for every other change of the qubits' excitations.
        turning_flips: Those of them that flip one qubit.
        turning_terms: (turning, codes of the whole chi matrix): the dissipator that each gives.
        stray_fields, stray_rates: Additions to H and to the rates in plain repetition alone. They
            take up what the fields of slow noise and of neighbours leave unexplained there.
        pulses: Each role's pulse.
        pulse_couplings: For each pair, h[ZZ] during the pulses.
        spam: Each qubit's parameters of preparation and of readout.
        count: The number of all these.
    """

    def __init__(self, size: int) -> None:
        self.size, self.space, self.count = size, Space(size), 0
        strings = np.arange(1, 4**size)
        damping = np.array([paulis.move(IM_G_XY, 1, [q], size) for q in range(size)])
        always = [paulis.join(strings, 0, size), paulis.join(strings, strings, size), damping]
        rest = np.setdiff1d(paulis.all_codes(size), np.concatenate(always))
        parts = [*always, rest if size <= _ALL_TERMS_UP_TO else rest[:0]]
        self.codes = np.concatenate(parts)
        self.fields, self.rates, self.damping, self.others = (self._take(len(p)) for p in parts)
        self.terms = Generators(np.arange(self.count), self._lifted(self.codes))
        self._add_leaks()
        self._add_turning()
        self.strayed = self._new(self.terms.matrices[: self.rates[-1] + 1])
        self.stray_fields, self.stray_rates = np.split(self.strayed.places, 2)
        self.pulses = [self._pulse(q) for q in range(size)]
        self.pulse_couplings = {
            pair: self._hamiltonians([sum(3 << 2 * q for q in pair)])
            for pair in combinations(range(size), 2)
        }
        self.spam = [
            (self._take(len(spam.PREP_SLOPES)), self._take(len(spam.READ_SLOPES)))
            for _ in range(size)
        ]

    def _take(self, count: int) -> Ints:
        self.count += count
        return np.arange(self.count - count, self.count)

    def _lifted(self, codes: Ints) -> Floats:
        return self.space.lift(unit_generators(codes, self.size))

    def _new(self, matrices: Floats) -> Generators:
        return Generators(self._take(len(matrices)), matrices)

    def _hamiltonians(self, strings: list[int]) -> Generators:
        return self._new(self._lifted(paulis.join(np.array(strings), 0, self.size)))

    def _jumps(self, moves: list[dict[int, tuple[int, int]]]) -> Generators:
        width = self.space.dimension
        matrices = [self.space.jump(move) for move in moves if self.space.leaks]
        return self._new(np.reshape(matrices, (-1, width, width)))

    def _add_leaks(self) -> None:
        qubits = range(self.size)
        both = [{a: (1, LEAKED), b: (1, 0)} for a, b in product(qubits, qubits) if a != b]
        pair, own = self._jumps(both), self._jumps([{q: (1, LEAKED)} for q in qubits])
        self.seeping = self._jumps([{q: (LEAKED, 1)} for q in qubits])
        self.pair_leaks, self.own_leaks, self.seepage = pair.places, own.places, self.seeping.places
        self.gate = joined(self.terms, pair, own, self.seeping)

    def _add_turning(self) -> None:
        pairs: list[Region] = list(combinations(range(self.size), 2))
        moves = [{a: _RAISE, b: _RAISE.T} for a, b in pairs]
        moves += [{a: _RAISE, b: _RAISE} for a, b in pairs]
        if self.size == 2:
            moves += [{q: _RAISE, 1 - q: np.diag(row)} for q in (0, 1) for row in np.eye(2)]
        else:
            moves += [{q: _RAISE} for q in range(self.size)]
        self.turning_terms = np.array([self._both_ways(move) for move in moves])
        used = np.flatnonzero(self.turning_terms.any(axis=0))
        self.turned = self._new(np.tensordot(self.turning_terms[:, used], self._lifted(used), 1))
        self.turning = self.turned.places
        self.turning_flips = self.turning[2 * len(pairs) :]
        self.swaps = dict(zip(pairs, self.turning.tolist(), strict=False))

    def _both_ways(self, factors: dict[int, Floats]) -> Floats:
        """The flat real chi matrix of a jump and its adjoint, each at unit rate."""
        jump: Array = np.eye(1)
        for q in range(self.size):
            jump = np.kron(factors.get(q, np.eye(2)), jump)
        amplitudes = np.einsum("pij,ji->p", pauli_matrices(self.size), jump) / len(jump)
        return np.triu(2 * np.outer(amplitudes, amplitudes.conj()).real).ravel()

    def _pulse(self, qubit: int) -> Pulse:
        strings = np.arange(1, 4) << 2 * qubit
        flips = self._lifted(paulis.join(strings, strings, self.size))
        fields, rates = self._hamiltonians(strings.tolist()), self._new(flips)
        leak = self._jumps([{qubit: (1, LEAKED)}])
        phase, decay = self._hamiltonians([3 << 2 * qubit]), self._new(flips.mean(axis=0)[None])
        places = (fields.places, rates.places, leak.places, phase.places, decay.places)
        return Pulse(*places, joined(fields, rates, leak), joined(phase, decay))


@cache
def errors_of_size(size: int) -> ClusterParameters:
    """The one table of the parameters of clusters of so many qubits."""
    return ClusterParameters(size)
