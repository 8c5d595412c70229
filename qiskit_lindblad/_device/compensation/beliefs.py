"""What the passes take a model to say, after weighing each value by its error."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._algebra.terms import Pauli
from ..._backend.properties import coupled_pairs
from ..._core.results.row import CLEAR
from ..._noise.description import Noise

DRIFT = 1e3
"""Hz RMS by which a detuning is expected to have moved. ibm_cusco's moved 600 Hz in 45 minutes."""

_UNKNOWN_DETUNING = 8e3  # Hz RMS: medians of 4 to 13 kHz are published for IBM's qubits
_UNKNOWN_ZZ = 5e3  # Hz RMS, as on a Heron's edges
_UNKNOWN_PULSE = 5e-4  # the infidelity of a pulse of which nothing is known: a mediocre one's
_BAD_PULSE = 2.0  # a pulse whose fit is bad is taken to be this much worse than it seems
# Of a pulse's coherent infidelity, the share that survives balanced signs and trims.
_UNBALANCED = 0.25
_PER_AVERAGE = 1.5  # a qubit's process infidelity, per average gate infidelity


class Belief(NamedTuple):
    """The part of a value to correct for, and the RMS of what that leaves."""

    value: float
    doubt: float


def weighed(value: float, stderr: float, unknown: float = 0.0) -> Belief:
    """Shrink a value by value²/(value² + stderr²), which minimises the expected squared miss.

    One that is not determined is not corrected for, and is at least ``unknown`` in size.
    """
    if not math.isfinite(stderr):
        return Belief(0.0, math.hypot(value, unknown))
    return Belief(value**3 / (value**2 + stderr**2) if value else 0.0, stderr)


def significant(value: float, stderr: float) -> float:
    """Shrink a value that is more likely zero than not, by 1 − (2·stderr/value)², down to zero.

    A gate has many such coefficients, and a trim for a false one adds up over all its uses.
    """
    return value - (CLEAR * stderr) ** 2 / value if abs(value) > CLEAR * stderr else 0.0


class GateErrors(NamedTuple):
    """The angles θ of the rotations exp(−iθP/2) that follow a gate, on physical qubits.

    Attributes:
        z: (qubit, θ).
        zz: (lower qubit, higher qubit, θ).
        others: (P, θ) for all that is not made of Z.
        params: The gate's angles when these were measured.
    """

    z: Sequence[tuple[int, float]] = ()
    zz: Sequence[tuple[int, int, float]] = ()
    others: Sequence[tuple[Pauli, float]] = ()
    params: tuple[float, ...] = ()


class Beliefs:
    """A model's view of some qubits, while the others stay in |0⟩.

    Rates are in radians per second, of rotations exp(−iθP/2) about Z or ZZ.

    Attributes:
        z_rate: Each qubit's known rate, with its neighbours on the equator.
        z_doubt: The RMS of the rest: slow noise, drift and the error of the detuning.
        decay: Each qubit's 1/T1.
        decoherence: The process infidelity of each second that it waits.
        zz: The rate of each coupled pair.
    """

    def __init__(self, noise: Noise, qubits: Sequence[int], drift: float) -> None:
        self.noise, self._qubits = noise, frozenset(qubits)
        self.gate, self.pulse_costs = cache(self._gate), cache(self._pulse_costs)
        size = getattr(noise.facts.target, "num_qubits", 0)
        self.z_rate, self.z_doubt, self.decay, self.decoherence = np.zeros((4, size))
        values = noise.parameters.values
        rules = [r for r in noise.idling(qubits) if values[r.generator.index].any()]
        # A qubit to which the model gives no noise at all is taken to be perfect, and to stay so.
        touched = {q for rule in rules for q in rule.qubits}
        noisy = [q for q in qubits if q in touched or noise.slow_noise.rms(q)]
        for q in noisy:
            detuning = self._frequency("detuning", (q,), _UNKNOWN_DETUNING)
            self.z_rate[q] = -2 * np.pi * detuning.value
            self.z_doubt[q] = 2 * np.pi * math.hypot(detuning.doubt, noise.slow_noise.rms(q), drift)
            self.decay[q], dephasing = noise.decay_rates(q)
            self.decoherence[q] = self.decay[q] / 4 + dephasing / 2
        pairs: set[Region] = {
            r.qubits for r in rules if len(r.qubits) == 2 and self._qubits >= set(r.qubits)
        }
        pairs.update(coupled_pairs(noise.facts.target, noisy) or ())
        self.zz = {}
        for pair in sorted(pairs):
            self.zz[pair] = Belief(*(np.pi * x for x in self._frequency("zz", pair, _UNKNOWN_ZZ)))
            self.z_rate[list(pair)] -= self.zz[pair].value

    def _frequency(self, name: str, qubits: Region, unknown: float) -> Belief:
        """A detuning or a zz, in Hz."""
        parameters, place = self.noise.parameters, self.noise.place(name, qubits)
        hertz, error = (
            (0.0, 0.0) if place is None else (parameters.values[place], parameters.errors[place])
        )
        return weighed(hertz, math.inf if (name, qubits) in self.noise.doubts else error, unknown)

    def _gate(self, name: str, qubits: Region) -> GateErrors:
        """The coherent errors of a gate that can be trusted."""
        rules, parameters = self.noise.after(name, qubits), self.noise.parameters
        if not rules or rules[0].trigger in self.noise.doubts:
            return GateErrors()
        angles: dict[Pauli, float] = defaultdict(float)
        for rule in (rule for rule in rules if self._qubits.issuperset(rule.qubits)):
            for row, j, gain in rule.generator.fields():
                if value := significant(parameters.values[j], parameters.errors[j]):
                    letters = ((q, paulis.letter(row, k)) for k, q in enumerate(rule.qubits))
                    angles[tuple(sorted(pair for pair in letters if pair[1]))] += 2 * gain * value
        z, zz, others = [], [], []
        for string, angle in angles.items():
            if len(string) > 2 or any(letter != 3 for _, letter in string):
                others.append((string, angle))
            elif len(string) == 1:
                z.append((string[0][0], angle))
            else:
                zz.append((string[0][0], string[1][0], angle))
        return GateErrors(z, zz, others, tuple(self.noise.angles[rules[0].trigger]))

    def _pulse_cost(self, q: int) -> float:
        """The infidelity that one more ``x`` adds, apart from the idling that it replaces."""
        published = _PER_AVERAGE * (self.noise.facts.error("x", (q,)) or 0.0)
        if not (rules := self.noise.after("x", (q,))):
            return published
        error = self.noise.matrix(rules, (q,))
        coherent = np.square(error - error.T)[1:, 1:].sum() / 32  # Σh²
        own = -error.trace() / 4 + _UNBALANCED * coherent
        if (quality := self.noise.doubts.get(("x", (q,)))) == "bad":
            return float(_BAD_PULSE * max(own, published, _UNKNOWN_PULSE))
        return float(own if quality is None else own or published or _UNKNOWN_PULSE)

    def _pulse_costs(self) -> Floats:
        """That of every qubit; infinite where pulses cannot be placed."""
        costs = np.full(len(self.decay), np.inf)
        for q in self._qubits:
            if all(self.noise.facts.direction(name, (q,)) for name in ("x", "delay")):
                costs[q] = self._pulse_cost(q)
        return costs
