"""An expectation value of a program, averaged over the slow noise, with its gradient."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats
from .._algebra.terms import Pauli
from .._circuits.program import Program
from . import dense
from .dense import Dense
from .matrices import Matrices, offsets_of
from .propagation import Recorded, propagator_of
from .slow_noise import Shots, choose_shots

# Costs are counted in passes over one string or one entry of a state, of a few nanoseconds each.
DENSE_WORK = 4e7  # of one sample: about 600 channels on 8 qubits, or 10,000 on 6
SAMPLES_WORK = 3e8  # of all samples of the slow noise together
_PROPAGATION_WORK = 3e9
_MOST_SHARES = 16  # more strings than this each get a sixteenth of the work, and take longer
_MOST_STRINGS = 1000  # that are propagated one by one
_ALWAYS_DENSE = 5  # qubits; propagation would only find every string the slow way
_CHANNEL_WORK = 500  # what exponentiating one qubit's idling costs in each sample
_CHUNK = 2**21  # numbers in the states or the matrices of the samples that run together


class Average(NamedTuple):
    """A mean over the slow noise, with its sampling error and its gradient by θ."""

    value: float
    error: float
    gradient: Floats


@dataclass(frozen=True)
class Piece:
    """A part of an observable, and what evaluates it.

    Attributes:
        engine: Gives values and slopes for a program's matrices.
        weight: The factor of its values.
        shots: The slow noise.
        error: The engine's truncation error.
    """

    engine: Dense | Recorded
    weight: float
    shots: Shots
    error: float

    @classmethod
    def of(cls, engine: Dense | Recorded, weight: float, work: float = SAMPLES_WORK) -> "Piece":
        """With as many samples as ``work`` affords."""
        each = engine.work + _CHANNEL_WORK * sum(c.waits for c in engine.program.channels)
        error = abs(weight) * engine.error if isinstance(engine, Recorded) else 0.0
        return cls(engine, weight, choose_shots(engine.program, int(work / max(each, 1))), error)

    def average(self, values: Floats, slopes: bool = True) -> Average:
        """The mean for another θ, whose variances scale the samples of the slow noise."""
        program, shots = self.engine.program, self.shots
        slow = [program.variance[q] for q in shots.qubits]
        offsets = shots.offsets * np.sqrt(values[slow] / program.values[slow])
        matrices, gradient = Matrices(program.channels, values, shots.qubits), np.zeros(len(values))
        size = offsets_of(program.channels)[1] + isinstance(self.engine, Dense) * 4 ** len(
            program.qubits
        )
        found = np.zeros(len(offsets))
        step = max(_CHUNK // max(size, 1), 1)
        for chunk in (slice(j, j + step) for j in range(0, len(offsets), step)):
            flat = matrices.flat(offsets[chunk])
            if not slopes:
                found[chunk] = self.engine.values(flat)
                continue
            found[chunk], by_flat = self.engine.slopes(flat, shots.weights[chunk])
            by_offset = matrices.pull_back(by_flat, offsets[chunk], gradient)
            gradient[slow] += (by_offset * offsets[chunk]).sum(axis=0) / (2 * values[slow])
        value, error = float(shots.weights @ found), shots.error(found)
        return Average(self.weight * value, abs(self.weight) * error, self.weight * gradient)


def fits_dense(program: Program, most: float = DENSE_WORK) -> bool:
    """Whether a program is small enough to evolve exactly."""
    return len(program.qubits) <= _ALWAYS_DENSE or dense.work(program) <= most


def pieces(program: Program, strings: Mapping[Pauli, float], tolerance: float) -> Iterator[Piece]:
    """The whole observable on its light cone if that is small, and otherwise string by string."""
    cone = program.light_cone({q for string in strings for q, _ in string})
    if fits_dense(cone):
        yield from _small(cone, strings, tolerance) if strings else []
        return
    if len(strings) > _MOST_STRINGS:
        raise LindbladError(
            f"The observable has {len(strings):,} terms, and on a circuit this wide the limit is "
            f"{_MOST_STRINGS:,}; predict it in parts."
        )
    share, propagator = 1 / min(len(strings), _MOST_SHARES), None
    for string, weight in strings.items():
        own = cone.light_cone(q for q, _ in string)
        if fits_dense(own, share * DENSE_WORK):
            yield Piece.of(Dense(own, {string: 1.0}), weight, share * SAMPLES_WORK)
            continue
        propagator = propagator or propagator_of(cone)
        engine = Recorded(cone, propagator, string, tolerance, share * _PROPAGATION_WORK)
        yield Piece.of(engine, weight, share * SAMPLES_WORK)


def _small(cone: Program, strings: Mapping[Pauli, float], tolerance: float) -> list[Piece]:
    """Exact evolution, unless propagation is as good and affords more samples of slow noise.

    That is so for long waits between Clifford gates, where a string stays one of a few.
    """
    exact = Piece.of(Dense(cone, strings), 1.0)
    if not exact.shots.starved or len(strings) > _MOST_SHARES:
        return [exact]
    propagator, work = propagator_of(cone), SAMPLES_WORK / len(strings)
    try:
        engines = [Recorded(cone, propagator, string, tolerance, work) for string in strings]
    except LindbladError:
        return [exact]
    found = list(map(Piece.of, engines, strings.values(), [work] * len(strings)))
    better = all(len(piece.shots.weights) > len(exact.shots.weights) for piece in found)
    return found if better and max(engine.error for engine in engines) <= tolerance else [exact]


def ideal_value(program: Program, strings: Mapping[Pauli, float], tolerance: float) -> float:
    """The expectation value without any noise."""
    ideal = program.ideal()
    found = (piece.average(ideal.values, False) for piece in pieces(ideal, strings, tolerance))
    return math.fsum(average.value for average in found)
