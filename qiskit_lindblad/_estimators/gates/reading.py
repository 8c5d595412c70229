"""A gate's rows and its noise, read off the fitted parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.paulis import Complexes, Floats, Ints, transfer_matrix
from ..._algebra.regions import Region
from ..._algebra.terms import Key, Pauli, decode, entry_keys
from ..._core.generators.covariance import Covariance
from ..._core.generators.jumps import from_block
from ..._core.layers.clusters import Operation
from ..._core.layers.gate_noise import GateNoise, Measured
from ..._core.layers.known_terms import rotation_axis
from ..._core.model import from_sums
from ..._forward.gates.errors import Generators, errors_of_size, joined
from ..._forward.gates.sloped import exponential
from .fitting import ClusterFit
from .priors import ANY
from .tasks import ClusterTask

CLEAR_Z = 3.0
"""The standard errors from which leakage or a turning swap counts as found."""
_UNKNOWN = 0.3 * ANY  # an error above it is the prior's, and not the data's
_SURE_ANGLE = 0.02  # rad: a larger error counts only if most of it is the counts' own noise
_CROSSTALK_Z = 4.0  # a device has several hundred pairs to test
_NEGLIGIBLE = 1e-12  # a rate
_UNMEASURED = Measured(math.nan, math.inf)


@dataclass(frozen=True, eq=False)
class FittedGate:
    """One gate of a fitted cluster: the layer's, or the pulse between its repeats.

    Attributes:
        gate: Its name, physical qubits and angles.
        seconds: Its duration.
        unitary: Its ideal action on the cluster.
        generators: Its parameters.
        terms: The places of the coefficients of its generator, those of H first.
        codes: The codes of those.
        turning: Whether it has the turning errors.
    """

    task: ClusterTask
    solution: ClusterFit
    gate: Operation
    seconds: float
    unitary: Complexes
    generators: Generators
    terms: Ints
    codes: Ints
    turning: bool

    @classmethod
    def of_layer(cls, task: ClusterTask, solution: ClusterFit) -> Self:
        """The cluster's own gate."""
        errors, unitary = errors_of_size(len(task.qubits)), task.circuits.unitary
        own = (joined(errors.gate, errors.turned), errors.terms.places, errors.codes)
        return cls(task, solution, task.gate, task.seconds, unitary, *own, True)

    @classmethod
    def of_pulse(cls, task: ClusterTask, solution: ClusterFit) -> Self:
        """The ``x`` of a cluster of one qubit."""
        errors, seconds = errors_of_size(1), max(b.seconds for b in task.circuits.batches)
        pulse, gate = errors.pulses[0], Operation("x", task.qubits)
        terms = np.concatenate([pulse.fields, pulse.rates])
        own = (pulse.played, terms, errors.codes[: len(terms)])
        return cls(task, solution, gate, seconds, paulis.MATRICES[1], *own, False)

    @property
    def _size(self) -> int:
        return len(self.task.qubits)

    @property
    def _fields(self) -> Ints:
        return self.terms[: 4**self._size - 1]

    @property
    def _time(self) -> float:
        """For how many layers the known idle generator counts towards this gate."""
        return self.seconds / self.task.circuits.layer_seconds * self.task.apart

    def _error(self, places: Ints, slopes: Floats) -> float:
        variance = slopes @ self.solution.covariance[np.ix_(places, places)] @ slopes
        return math.sqrt(max(float(variance), 0))

    def _hamiltonian(self) -> Floats:
        """h of the whole error that follows the gate, with the idling meanwhile."""
        idle = self._time * self.task.h
        carried = transfer_matrix(self.unitary)[1:, 1:] @ idle
        return self.solution.values[self._fields] + (idle + carried) / 2

    def _angle(self, weights: dict[int, float]) -> Measured:
        """A combination of the h of some Pauli strings, in (−π, π]."""
        strings, slopes = np.array(list(weights)) - 1, np.array(list(weights.values()))
        value = math.remainder(slopes @ self._hamiltonian()[strings], 2 * math.pi)
        places = self._fields[strings]
        error, noise = self._error(places, slopes), self.solution.noise[np.ix_(places, places)]
        assumed = error > _SURE_ANGLE and 2 * slopes @ noise @ slopes < error**2
        return Measured(value, math.inf if assumed else error)

    def _losses(self, coherent: bool) -> tuple[Floats, Floats, Ints]:
        """The average infidelity and the leakage, their slopes, and the places of those.

        With d levels, the process fidelity F and the share K that stays in them, the infidelity
        is 1 − (dF + K)/(d + 1).
        """
        errors, solution, levels = errors_of_size(self._size), self.solution, 2**self._size
        wanted, idle = solution.free.copy(), self.task.circuits.idle
        if not coherent:
            wanted[self._fields] = wanted[errors.turning] = False
            idle = errors.space.lift(self.task.dissipator)
        exponent, places = self.generators.exponent(solution.values * wanted, wanted)
        wait, ideal = linalg.expm(self._time / 2 * idle), transfer_matrix(self.unitary)
        pauli = errors.space.expectations
        channel = exponential(exponent).between(
            pauli @ wait, errors.space.lift(ideal) @ wait @ pauli.T @ ideal.T / levels
        )
        both = np.concatenate([channel.value[None], channel.slopes])
        fidelity, kept = np.einsum("pii->p", both) / levels**2, both[:, 0, 0]
        gains = np.array([(levels * fidelity + kept) / (levels + 1), kept])
        return 1 - gains[:, 0], -gains[:, 1:], places

    def leakage(self) -> Measured:
        """The chance of leaving the two levels. Noise can make it negative."""
        values, slopes, places = self._losses(True)
        return Measured(float(values[1]), self._error(places, slopes[1]))

    def _infidelities(self) -> Iterator[tuple[str, Measured]]:
        """The whole and its parts. Noise in h adds to Σh², and its mean is taken off."""
        solution, share = self.solution, 1 / (1 + 0.5**self._size)
        every, fields = np.arange(len(solution.values)), np.ix_(self._fields, self._fields)
        values, slopes = np.zeros(2), np.zeros((2, len(every)))
        for j, coherent in enumerate((True, False)):
            losses, by_place, places = self._losses(coherent)
            values[j], slopes[j, places] = losses[0], by_place[0]
        wander = sum(max(solution.values[p].sum(), 0) * part / 4 for p, part in self.task.slow)
        wander *= self.turning * self.task.circuits.gate_time**2
        share *= max(1 - values[1] / (1 - 0.5**self._size), 0)  # h acts on what has not decayed
        values[0] += share * (wander - np.trace(solution.noise[fields]))
        curvature = math.sqrt(2) * share * float(np.linalg.norm(solution.covariance[fields]))
        for name, weights, extra in (
            ("gate_error", (1, 0), curvature),
            ("coherent_error", (1, -1), curvature),
            ("incoherent_error", (0, 1), 0.0),
        ):
            error = math.hypot(self._error(every, np.dot(weights, slopes)), extra)
            yield name, Measured(max(float(np.dot(weights, values)), 0.0), error)

    def turned(self, place: int) -> Measured:
        """θ² of a turning error; an infinite error if it was not fitted."""
        if not (self.turning and self.solution.free[place]):
            return Measured(0.0, math.inf)
        return Measured(self.solution.values[place], self._error(np.array([place]), np.ones(1)))

    def _swap_angle(self, a: int, b: int) -> Measured:
        """The fixed and the turning swap, in quadrature, less the size that noise would give."""
        xx, yy, xy, yx = (p << 2 * a | q << 2 * b for p, q in ((1, 1), (2, 2), (1, 2), (2, 1)))
        real, imag = self._angle({xx: 1, yy: 1}), self._angle({xy: 1, yx: -1})
        if math.inf in (real.stderr, imag.stderr):
            return _UNMEASURED
        square, noise = real.value**2 + imag.value**2, real.stderr**2 + imag.stderr**2
        share = real.value**2 / square if square else 0.5
        along = share * real.stderr**2 + (1 - share) * imag.stderr**2
        fixed = max(square - (noise - along), 0)
        turning = self.turned(errors_of_size(self._size).swaps[a, b])
        if is_clear(turning):
            return _root(fixed + turning.value, math.sqrt(4 * fixed * along + turning.stderr**2))
        unseen = math.sqrt(fixed + np.nan_to_num(turning.stderr, posinf=0)) - math.sqrt(fixed)
        return Measured(math.sqrt(fixed), math.hypot(math.sqrt(along), unseen))

    def _angles(self) -> Iterator[tuple[str, Region, Measured]]:
        qubits, roles = self.task.qubits, range(self._size)
        for (a, b), letters in self.task.axes.items():
            pair = tuple(sorted((a, b)))
            names = tuple(qubits[j] for j in pair)
            yield (
                "conditional_phase",
                names,
                self._angle({letters[0] << 2 * a | letters[1] << 2 * b: -4}),
            )
            yield "swap_angle", names, self._swap_angle(*pair)
        if (axis := rotation_axis(self.unitary)) is not None:
            yield "rotation_error", qubits, self._angle(dict(enumerate(2 * axis, 1)))
        for a in roles:
            yield "phase", (qubits[a],), self._angle({3 << 2 * a | 3 << 2 * b: 2 for b in roles})

    def on_its_axis(self) -> Self:
        """Without the phase of a layer's π pulse, unless it is clear.

        That phase is the angle between the pulse's axis and that of ``sx``. No variant adds it up,
        and its noise alone would outweigh a good pulse's error.
        """
        if not (self.turning and self._size == 1 and abs(self.unitary[0, 0]) < _NEGLIGIBLE):
            return self
        phase, solution = self._angle({3: 1}), self.solution
        if is_clear(Measured(abs(phase.value), phase.stderr)):
            return self
        kept = np.arange(len(solution.values)) != self._fields[-1]
        both = np.outer(kept, kept)
        values, covariance, noise = (
            solution.values * kept,
            solution.covariance * both,
            solution.noise * both,
        )
        solution = replace(solution, values=values, covariance=covariance, noise=noise)
        return replace(self, solution=solution)

    def rows(self) -> list[tuple[str, Region, Measured]]:
        """Each quantity with its physical qubits; NaN where the counts do not determine it."""
        qubits = self.task.qubits
        found = [(name, qubits, value) for name, value in self.on_its_axis()._infidelities()]
        leakage = self.leakage() if errors_of_size(self._size).space.leaks else _UNMEASURED
        found.append(("leakage", qubits, leakage._replace(value=max(leakage.value, 0.0))))
        return [
            (name, sites, value if value.stderr < _UNKNOWN else _UNMEASURED)
            for name, sites, value in (*found, *self._angles())
        ]

    def _chi(self) -> tuple[Floats, Measured]:
        """E's real chi matrix, and the turning swap that stays out of it.

        Any other turning error enters as the dissipator that random circuits make of it.
        """
        errors, values = errors_of_size(self._size), self.solution.values
        chi, swap = np.zeros(16**self._size), Measured()
        chi[self.codes] = values[self.terms]
        turning = values[errors.turning] * self.turning
        if self._size == 2 and (square := self.turned(errors.swaps[0, 1])).stderr < math.inf:
            swap = Measured(0.0, math.sqrt(square.stderr))
            if is_clear(square):
                swap = _root(*square)
                turning[0] = 0
        return (chi + turning @ errors.turning_terms).reshape(4**self._size, -1), swap

    def _string(self, index: int) -> Pauli:
        """A Pauli string of the cluster, on the places of its qubits in the gate's order."""
        return tuple(sorted(decode(index, map(self.gate.qubits.index, self.task.qubits))))

    def _covariance(self) -> Covariance:
        fitted = self.solution.free[self.terms]
        keys: list[Key] = []
        signs = []
        for code in self.codes[fitted].tolist():
            row, column = paulis.split(code, self._size)
            real, imag, sign = entry_keys(*map(self._string, sorted((row, column))))
            keys.append(imag if row > column else real)
            signs.append(sign if row > column else 1)
        places = self.terms[fitted]
        variances, vectors = np.linalg.eigh(self.solution.covariance[np.ix_(places, places)])
        return Covariance(keys, np.array(signs)[:, None] * vectors * np.sqrt(variances.clip(0)))

    def _shrunk(self, h: Floats) -> Floats:
        """A gate's own h, with James and Stein's shrinkage of the k terms that the gate changes.

        Repetition does not add those up, so they are the noisiest, and in a good gate most are
        small. The factor 1 − (k − 2)/χ² lowers their expected squared miss whatever they are.
        """
        moved = np.diag(transfer_matrix(self.unitary))[1:] < 1 - _NEGLIGIBLE
        places = np.ix_(self._fields[moved], self._fields[moved])
        chi2 = h[moved] @ np.linalg.pinv(self.solution.covariance[places]) @ h[moved]
        factor = np.clip(1 - (moved.sum() - 2) / max(chi2, _NEGLIGIBLE), 0, 1)
        return np.where(moved, factor * h, h)

    def noise(self) -> GateNoise:
        """The nearest valid generator with the same infidelity, and what is no part of one."""
        chi, swap = self._chi()
        block, leakage = paulis.hermitian(chi)[1:, 1:], self.leakage()
        total = float(np.trace(block).real)
        if not is_clear(leakage):  # its estimate still belongs to the gate's error
            total += leakage.value * (1 + 0.5**self._size)
            leakage = leakage._replace(value=0.0)
        rates, vectors = np.linalg.eigh(block)
        block = (vectors * _with_total(rates, total)) @ vectors.conj().T
        strings = [self._string(index) for index in range(1, len(chi))]
        fields = self._shrunk(chi[1:, 0]) if self.task.apart else chi[1:, 0]
        h = {string: complex(value) for string, value in zip(strings, fields, strict=True)}
        error = from_sums(self._size, h, from_block(strings, block, _NEGLIGIBLE))
        name, qubits, params = self.gate
        noise = GateNoise(
            name, qubits, self.seconds, error, self._covariance(), params, swap, leakage
        )
        return replace(noise, crosstalk=dict(self._crosstalk()))

    def _crosstalk(self) -> Iterator[tuple[Region, Measured]]:
        """The clear phases beyond idling. Two gates that share one each get half."""
        for pair, place, static, shared in self.task.couplings if self.task.apart else ():
            error = math.hypot(self._error(np.array([place]), np.ones(1)), static[1])
            excess = self.solution.values[place] - static[0]
            if self.turning and abs(excess) > _CROSSTALK_Z * error:
                yield pair, Measured(excess / (1 + shared), error / (1 + shared))


def is_clear(size: Measured) -> bool:
    """Whether something that cannot be negative counts as found."""
    return size.value > CLEAR_Z * size.stderr and size.value > _NEGLIGIBLE


def _root(square: float, error: float) -> Measured:
    """An angle from its square. Its errors are lopsided, and this one holds down to ``CLEAR_Z``."""
    lowest = math.sqrt(max(square - CLEAR_Z * error, 0))
    return Measured(math.sqrt(square), (math.sqrt(square) - lowest) / CLEAR_Z)


def _with_total(rates: Floats, total: float) -> Floats:
    """The nearest rates that are not negative and have this total: all shifted, then clipped."""
    if total <= 0:
        return np.zeros(len(rates))
    shifts = (np.cumsum(np.sort(rates)[::-1]) - total) / np.arange(1, len(rates) + 1)
    return np.asarray((rates - shifts.max()).clip(0))
