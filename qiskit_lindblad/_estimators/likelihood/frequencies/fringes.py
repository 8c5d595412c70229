"""The fringes of all qubits, and a local fit of them.

A qubit that is prepared and measured on the equator shows

    offset + amplitude·Re[u·exp(iφ + iωt − Γt − σ²t²/2)·cos(νt)·Π M(Ω, t)],

where u is set by the preparation and the basis, and each neighbour gives a factor M.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._forward.idle_model import population, population_slopes
from .relaxation import Relaxation, excess_rms

OFFSET, AMPLITUDE, PHASE, TURNING, FADING, WIDTH, SPLITTING = range(OWN := 7)
"""A qubit's values: φ, ω, Γ, σ² and ν² follow the offset and the amplitude."""

_ITERATIONS = 8
_SOME_COUPLING = 0.3
_SOME_DECAY = 0.05  # stands in where no outcome along Z tells the rate
_SETTLED = 0.02  # radians; the joint fit does the rest
_PRIOR_STEP = np.array([0.1, 0.3, 0.2, 1.0, 1.0, 1.0, 1.0])
_PHASE_PRIOR = 0.1  # radians; without short delays it could otherwise stand in for a frequency


@dataclass
class Fringe:
    """One qubit's circuits on the equator, in order of delay, and its values."""

    which: Array  # indices into the distinct delays
    phase: Array  # u
    measured: Array
    shots: Array
    prepared: Mapping[int, Array]  # the Z value of each neighbour
    relaxation: Relaxation
    values: Array = field(default_factory=lambda: np.zeros(OWN))
    slow: bool = False  # whether σ² and ν² are fitted


@dataclass
class Rows:
    """A fringe's circuits within a window."""

    which: Array
    phase: Array
    measured: Array
    shots: Array


class Fringes:
    """The values of all qubits and couplings. Times are in units of the longest delay."""

    def __init__(
        self,
        times: Array,
        fringes: dict[int, Fringe],
        couplings: dict[Region, float],
        varied: Collection[Region],
    ) -> None:
        """The couplings ``varied`` are those where a neighbour's preparation varies along Z."""
        self.all_times, self.times, self.fringes = times, times, fringes
        self.couplings, self.varied = couplings, set(varied)
        self.unsigned: list[Region] = []  # the couplings whose sign the fringes leave open
        self.errors: dict[Region, float] = {}  # of each coupling, and of each qubit's σ² + ν²

    def rows(self, qubit: int) -> Rows:
        """A qubit's circuits within the window, which is ``times``."""
        own = self.fringes[qubit]
        stop = int(np.searchsorted(own.which, len(self.times)))
        return Rows(own.which[:stop], own.phase[:stop], own.measured[:stop], own.shots[:stop])

    def rates(self, qubit: int) -> tuple[float, float]:
        """A neighbour's decay and heating."""
        known = self.fringes[qubit].relaxation if qubit in self.fringes else Relaxation()
        return known.decay, known.heating

    def pairs(self, qubit: int) -> dict[int, Region]:
        """The pair that a qubit forms with each neighbour."""
        return {p: (min(p, qubit), max(p, qubit)) for p in self.fringes[qubit].prepared}

    def factors(self, qubit: int, rows: Rows) -> dict[Region, Array]:
        """For each coupling that is fitted, M and its derivative by Ω in each circuit."""
        found = {}
        for p, pair in self.pairs(qubit).items():
            if self.couplings[pair] or pair in self.varied:
                table = population_slopes(self.couplings[pair], *self.rates(p), self.times)[:2, 0]
                z = self.fringes[qubit].prepared[p][: len(rows.which)]
                found[pair] = table[:, 0, rows.which] + table[:, 1, rows.which] * z
        return found

    def envelope(self, values: Array) -> Array:
        """exp(iφ + iωt − Γt − σ²t²/2) at each delay."""
        t = self.times
        return np.exp(
            (1j * values[TURNING] - values[FADING] - values[WIDTH] * t / 2) * t + 1j * values[PHASE]
        )

    def residual(self, qubit: int) -> float:
        """The RMS residual of a qubit beyond shot noise."""
        rows = self.rows(qubit)
        return excess_rms(rows.measured, self._linearised(qubit, rows)[0], rows.shots)

    def chi2(self, qubit: int) -> float:
        """A qubit's sum of squared residuals, each weighed by its shots."""
        rows = self.rows(qubit)
        return float(rows.shots @ (rows.measured - self._linearised(qubit, rows)[0]) ** 2)

    def _linearised(self, qubit: int, rows: Rows) -> tuple[Array, Array, list[Region]]:
        """Predictions, their slopes by the qubit's values and by some couplings, and those."""
        values, factors, t = self.fringes[qubit].values, self.factors(qubit, rows), self.times
        angle = np.sqrt(values[SPLITTING]) * t
        own = self.envelope(values) * np.array([np.cos(angle), -np.sinc(angle / np.pi) * t**2 / 2])
        coupled = np.prod([rows.phase, *(f[0] for f in factors.values())], axis=0)
        wave, by_splitting = own[:, rows.which] * coupled
        size, t = values[AMPLITUDE], t[rows.which]
        fading = -size * t * wave.real
        columns = [np.ones(len(t)), wave.real, -size * wave.imag, -size * t * wave.imag]
        columns += [fading, fading * t / 2, size * by_splitting.real]
        columns += [size * (wave * f[1] / (f[0] + 1e-30)).real for f in factors.values()]
        return values[OFFSET] + size * wave.real, np.array(columns), list(factors)

    def partners(self, pair: Region) -> dict[int, float]:
        """For each qubit of a pair that has a fringe, the RMS Z value that the other started in."""
        ends = ((q, self.fringes[q].prepared[sum(pair) - q]) for q in pair if q in self.fringes)
        return {q: float(np.sqrt(np.mean(z**2))) for q, z in ends}

    def guess(self, pair: Region) -> None:
        """Put part of the slow noise that two qubits share down to a coupling between them."""
        ends = [self.fringes[q].values for q in pair if q in self.fringes]
        square = min(values[WIDTH:].sum() for values in ends) / 2
        self.couplings[pair] = max(np.sqrt(square), _SOME_COUPLING)
        for values in ends if square else ():
            values[WIDTH:] *= 1 - square / values[WIDTH:].sum()

    def choose_sign(self, pair: Region) -> float:
        """Give a coupling the sign under which its qubits decay, and not heat. Returns its z score.

        With both on the equator, only the phase that a neighbour's decay leaves shows the sign.
        """
        score = information = 0.0
        for q in (q for q in pair if q in self.fringes):
            rows, own = self.rows(q), self.fringes[q].values
            predicted, columns, _ = self._linearised(q, rows)
            decay, heating = self.rates(sum(pair) - q)
            factor = population(self.couplings[pair], max(decay, _SOME_DECAY), heating, self.times)
            others = (f[0] for other, f in self.factors(q, rows).items() if other != pair)
            wave = self.envelope(own) * np.cos(np.sqrt(own[SPLITTING]) * self.times)
            odd = (1j * wave * factor[0, 0].imag)[rows.which] * np.prod(
                [rows.phase, *others], axis=0
            )
            present = (decay > _SOME_DECAY) * own[AMPLITUDE] * odd.real
            root = np.sqrt(rows.shots)
            signal = own[AMPLITUDE] * odd.real * root
            signal -= (columns * root).T @ np.linalg.lstsq((columns * root).T, signal, 1e-8)[0]
            score += signal @ ((rows.measured - predicted + present) * root)
            information += signal @ signal
        self.couplings[pair] *= 1 if score >= 0 else -1
        return float(abs(score) / np.sqrt(information + 1e-12))

    def _units(self, qubit: int) -> Array:
        """The change of each value that matters within the window."""
        values, rate = self.fringes[qubit].values, 1 / self.times[-1]
        fading = max(rate, values[FADING] / 2)
        width, splitting = (
            max(rate**2, values[WIDTH] / 2),
            rate * max(rate, values[SPLITTING] ** 0.5),
        )
        return _PRIOR_STEP * [1, 1, 1, rate, fading, 2 * width, splitting]

    def polish(self, qubits: Collection[int]) -> None:
        """Damped Gauss–Newton steps. A qubit rests once it and its couplings have settled."""
        moving = set(qubits)
        for _ in range(_ITERATIONS):
            if moving:
                moving = self._step(moving)

    def _step(self, moving: set[int]) -> set[int]:
        touched = sorted(
            moving.union(*(self.fringes[q].prepared for q in moving)) & self.fringes.keys()
        )
        index: dict[Region, int] = {}
        blocks, places, units = [], [], [self._units(q) for q in touched]
        for j, q in enumerate(touched):
            rows, own = self.rows(q), self.fringes[q]
            predicted, columns, pairs = self._linearised(q, rows)
            columns *= np.append(units[j], np.full(len(pairs), 1 / self.times[-1]))[:, None]
            pull = columns @ (rows.shots * (rows.measured - predicted))
            free = np.array(
                [True] * WIDTH + [own.slow] * 2 + [not moving.isdisjoint(p) for p in pairs]
            )
            free[FADING:OWN] &= (own.values[FADING:] > 0) | (pull[FADING:OWN] > 0)
            information = (columns * rows.shots) @ columns.T
            scatter = max(
                1.0, rows.shots @ (rows.measured - predicted) ** 2 / max(len(predicted), 1)
            )
            block = information * np.outer(free, free) / scatter
            pull *= free / scatter
            block[PHASE, PHASE] += (units[j][PHASE] / _PHASE_PRIOR) ** 2
            pull[PHASE] -= units[j][PHASE] * own.values[PHASE] / _PHASE_PRIOR**2
            blocks.append((block + np.diag(1e-4 * block.diagonal()), pull))
            own_places = [OWN * len(touched) + index.setdefault(p, len(index)) for p in pairs]
            places.append(np.array([*range(OWN * j, OWN * j + OWN), *own_places]))
            self._note_errors(q, information / scatter, units[j], pairs)
        size = OWN * len(touched) + len(index)
        where = tuple(np.concatenate([f(p, len(p)) for p in places]) for f in (np.repeat, np.tile))
        matrix = sparse.csc_array(
            (np.concatenate([b.ravel() for b, _ in blocks]), where), (size, size)
        )
        gradient = np.bincount(np.concatenate(places), np.concatenate([g for _, g in blocks]), size)
        step = spsolve(matrix + sparse.eye_array(size, format="csc"), gradient).clip(-0.8, 0.8)
        for j, q in enumerate(touched):
            values = self.fringes[q].values + units[j] * step[OWN * j : OWN * j + OWN]
            values[FADING:] = values[FADING:].clip(min=0)
            sign = np.sign(self.fringes[q].values[AMPLITUDE])
            values[AMPLITUDE] = sign * np.clip(sign * values[AMPLITUDE], 0.05, 1.2)
            self.fringes[q].values = values
        for pair, j in index.items():
            self.couplings[pair] += step[OWN * len(touched) + j] / self.times[-1]
        # σ² and ν² trade off freely while they are small, which changes no prediction.
        largest = (np.abs(step[np.delete(p, [WIDTH, SPLITTING])]).max() for p in places)
        return {q for q, move in zip(touched, largest, strict=True) if move > _SETTLED}

    def _note_errors(
        self, qubit: int, information: Array, units: Array, pairs: list[Region]
    ) -> None:
        covariance = np.linalg.inv(information + np.eye(len(information)))
        slow = units[WIDTH:]
        self.errors[(qubit,)] = float(np.sqrt(slow @ covariance[WIDTH:OWN, WIDTH:OWN] @ slow))
        for pair, variance in zip(pairs, covariance.diagonal()[OWN:], strict=True):
            error = float(np.sqrt(variance) / self.times[-1])
            self.errors[pair] = min(self.errors.get(pair, np.inf), error)
