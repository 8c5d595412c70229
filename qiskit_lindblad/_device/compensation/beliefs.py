"""What the passes take a model to say, after weighing each value by its error."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._algebra.terms import H_ZZ, Key, Pauli, is_hamiltonian, key_paulis
from ..._backend.properties import coupled_pairs, published_error
from ..._core.device_noise import DeviceNoise
from ..._core.generators import linear_forms
from ..._core.generators.coefficients import terms_of
from ..._core.layers.gate_noise import GateNoise
from ..._core.results.row import CLEAR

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

    def __init__(self, device: DeviceNoise, qubits: Sequence[int], drift: float) -> None:
        self.device, self._qubits, self._terms = device, frozenset(qubits), terms_of(device.idle)
        self.gate, self.pulse_costs = cache(self._gate), cache(self._pulse_costs)
        size = device.target.num_qubits
        self.z_rate, self.z_doubt, self.decay, self.decoherence = np.zeros((4, size))
        # A qubit to which the model gives no noise at all is taken to be perfect, and to stay so.
        noisy = [q for q in qubits if q in self._terms.touching or device.slow_noise.rms(q)]
        for q in noisy:
            self._add_qubit(q, drift)
        pairs: set[Region] = {
            s for s in self._terms.blocks if len(s) == 2 and self._qubits.issuperset(s)
        }
        pairs.update(coupled_pairs(device.target, noisy) or ())
        self.zz = {pair: self._pair(pair) for pair in sorted(pairs)}
        for pair, rate in self.zz.items():
            self.z_rate[list(pair)] -= rate.value

    def _add_qubit(self, q: int, drift: float) -> None:
        device, near = self.device, self._terms.near([q])
        hertz = linear_forms.linear("detuning", (q,), near)
        detuning = weighed(hertz, device.stderr("detuning", (q,)), _UNKNOWN_DETUNING)
        self.z_rate[q] = -2 * np.pi * detuning.value
        self.z_doubt[q] = 2 * np.pi * math.hypot(detuning.doubt, device.slow_noise.rms(q), drift)
        self.decay[q] = linear_forms.linear("T1", (q,), near)
        self.decoherence[q] = self.decay[q] / 4 + linear_forms.linear("T2", (q,), near) / 2

    def _pair(self, pair: Region) -> Belief:
        rate = 2 * self._terms.get((pair, H_ZZ))
        return weighed(rate, np.pi * self.device.stderr("zz", pair), np.pi * _UNKNOWN_ZZ)

    def _gate(self, name: str, qubits: Region) -> GateErrors:
        """The coherent errors of a gate that can be trusted."""
        noise = self.device.gate(name, qubits)
        if noise is None or not (noise.good and noise.measured):
            return GateErrors()
        z, zz, others = [], [], []
        for string, angle in [*_rotations(noise), *self._crosstalk(noise)]:
            if len(string) > 2 or any(letter != 3 for _, letter in string):
                others.append((string, angle))
            elif len(string) == 1:
                z.append((string[0][0], angle))
            else:
                zz.append((string[0][0], string[1][0], angle))
        return GateErrors(z, zz, others, noise.params)

    def _crosstalk(self, noise: GateNoise) -> list[tuple[Pauli, float]]:
        found: list[tuple[Pauli, float]] = []
        for pair, phase in noise.crosstalk.items():
            if self._qubits.issuperset(pair):
                a, b = ((q, 3) for q in pair)
                half = significant(*phase) / 2
                found += [((a,), half), ((b,), half), ((a, b), -half)]
        return found

    def _pulse_cost(self, q: int) -> float:
        """The infidelity that one more ``x`` adds, apart from the idling that it replaces."""
        noise = self.device.gate("x", (q,))
        published = _PER_AVERAGE * published_error(self.device.target, "x", q)
        if noise is None:
            return published
        terms = terms_of(noise.error)
        coherent = sum(h**2 for key, h in terms.items() if is_hamiltonian(key))
        own = terms.trace() + max(noise.leakage.value, 0.0) + _UNBALANCED * coherent
        if not noise.good:
            return _BAD_PULSE * max(own, published, _UNKNOWN_PULSE)
        return own if noise.measured else own or published or _UNKNOWN_PULSE

    def _pulse_costs(self) -> Floats:
        """That of every qubit; infinite where pulses cannot be placed."""
        target, costs = self.device.target, np.full(len(self.decay), np.inf)
        for q in self._qubits:
            if all(target.instruction_supported(name, (q,)) for name in ("x", "delay")):
                costs[q] = self._pulse_cost(q)
        return costs


def _rotations(noise: GateNoise) -> list[tuple[Pauli, float]]:
    """The Hamiltonian part of a gate's error."""
    found = []
    for key, h in terms_of(noise.error).items():
        if is_hamiltonian(key) and (angle := 2 * significant(h, _stderr(noise, key))):
            string = sorted((noise.qubits[j], letter) for j, letter in key_paulis(key)[0])
            found.append((tuple(string), angle))
    return found


def _stderr(noise: GateNoise, key: Key) -> float:
    known = noise.spread is not None and key in noise.spread.row
    return noise.spread.error({key: 1.0}) if noise.spread is not None and known else 0.0
