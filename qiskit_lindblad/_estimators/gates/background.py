"""What another fit, or the backend, says about the qubits before their gates are fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from qiskit.transpiler import Target

from ..._algebra import paulis
from ..._algebra.paulis import Floats
from ..._algebra.regions import Region, by_qubit
from ..._algebra.terms import H_ZZ, Terms
from ..._backend import properties
from ..._backend.facts import BackendFacts
from ..._core.generators.coefficients import terms_of
from ..._core.generators.slow_noise import SlowNoise
from ..._core.model import published_relaxation
from ..._core.results.idle_results import linear, reported_pairs
from ..._core.results.record import FitRecord, live_qubits
from ..._forward.gates.space import unit_generators


@dataclass(frozen=True, eq=False)
class Background:
    """A generator on the data's qubits, in the data's unit of time.

    Attributes:
        terms: Its coefficients.
        idle: True if it is that of idle qubits, to which the gates add. Otherwise it is the
            layer's own average, which only says where to start.
        number: The number of each physical qubit that has results.
        slow_noise: The slow noise.
        prep_error: Each qubit's chance of starting in the opposite state.
        couplings: The pairs that may have a ZZ coupling, each with the error of its h[ZZ].
        facts: The backend's, as far as they are known.
        pulse_width: The share of a pulse's duration over which its qubit turns.
    """

    terms: Terms
    idle: bool
    number: Mapping[int, int]
    slow_noise: SlowNoise
    prep_error: Floats
    couplings: Mapping[Region, float]
    facts: BackendFacts = BackendFacts(None)
    pulse_width: float = 0.0
    _touching: dict[int, list[Region]] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_touching", by_qubit(self.couplings))

    @classmethod
    def of_fit(cls, fit: FitRecord, target: Target | None = None) -> Self:
        """From a fit of idle qubits, or of the plain repetition of a layer."""
        return cls(
            terms_of(fit.model),
            fit.layer is None,
            {fit.physical_qubits[q]: q for q in live_qubits(fit)},
            fit.slow_noise,
            np.nan_to_num(fit.prep_error),
            {pair: np.pi / 2 * linear(fit, "zz", pair)[1] for pair in reported_pairs(fit)},
            BackendFacts(target),
        )

    @classmethod
    def published(cls, qubits: Sequence[int], target: Target) -> Self:
        """From the coherence times that a backend publishes."""
        number = {q: j for j, q in enumerate(qubits)}
        pairs = properties.coupled_pairs(target, qubits) or []
        couplings = {tuple(sorted(number[q] for q in pair)): np.inf for pair in pairs}
        terms = terms_of(published_relaxation(target, qubits))
        return cls(
            terms, True, number, SlowNoise(), np.zeros(len(qubits)), couplings, BackendFacts(target)
        )

    def neighbours(self, qubit: int) -> list[int]:
        """The qubits that may be coupled to one."""
        return [sum(pair) - qubit for pair in self._touching.get(qubit, ())]

    def phase_rate(self, first: int, second: int) -> tuple[float, float]:
        """The phase that |11⟩ of a pair gains in a unit of time, −4·h[ZZ], and its error."""
        pair = (min(first, second), max(first, second))
        return -4 * self.terms.get((pair, H_ZZ)), 4 * self.couplings.get(pair, np.inf)

    def generator(self, qubits: Sequence[int]) -> tuple[Floats, Floats]:
        """The generator on some qubits with the others in |0⟩.

        Returns:
            h by Pauli string, without the identity, and the transfer matrix of the dissipator.
        """
        size, whole = len(qubits), self.terms.ptm(qubits)
        units = unit_generators(paulis.join(np.arange(1, 4**size), 0, size), size)
        h = np.einsum("pij,ij->p", units, whole) / np.einsum("pij,pij->p", units, units)
        dissipator = whole - np.tensordot(h, units, 1)
        for j, q in enumerate(qubits):
            outside = [n for n in self.neighbours(q) if n not in qubits]
            h[(3 << 2 * j) - 1] -= sum(self.phase_rate(q, n)[0] for n in outside) / 4
        return h, dissipator

    def flips(self, qubit: int) -> tuple[float, float]:
        """Half the sum and half the difference of a qubit's rates of decay and of heating."""
        generator = self.terms.ptm([qubit])
        return -generator[3, 3] / 2, generator[3, 0] / 2
