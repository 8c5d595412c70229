"""The expectation values of a program, averaged over the slow noise, with their derivatives."""

import math
from collections.abc import Iterator, Mapping, Sequence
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

Strings = Mapping[Pauli, float]
"""An observable without its identity: the coefficient of each string."""

# Costs are counted in passes over one string or one entry of a state, of a few nanoseconds each.
DENSE_WORK = 4e7  # of one sample: about 600 channels on 8 qubits, or 10,000 on 6
SAMPLES_WORK = 3e8  # of all samples of the slow noise together
_PROPAGATION_WORK = 3e9
_MOST_SHARES = 16  # more strings than this each get a sixteenth of the work, and take longer
_MOST_STRINGS = 1000  # that are propagated one by one
_ALWAYS_DENSE = 5  # qubits; propagation would only find every string the slow way
_CHANNEL_WORK = 500  # what exponentiating one qubit's idling costs in each sample
_CHUNK = 2**21  # numbers in the states or the matrices of the samples that run together


class Outputs(NamedTuple):
    """Expectation values, their numerical errors, and their derivatives (outputs, θ)."""

    values: Floats
    errors: Floats
    jacobian: Floats


@dataclass(frozen=True)
class Piece:
    """A part of some observables, and what evaluates it.

    Attributes:
        engine: Gives values and slopes for a program's matrices.
        weights: (outputs, the engine's values).
        shots: The slow noise.
    """

    engine: Dense | Recorded
    weights: Floats
    shots: Shots

    @classmethod
    def of(cls, engine: Dense | Recorded, weights: Floats, work: float = SAMPLES_WORK) -> "Piece":
        """With as many samples as ``work`` affords."""
        each = engine.work + _CHANNEL_WORK * sum(c.waits for c in engine.program.channels)
        return cls(engine, weights, choose_shots(engine.program, int(work / max(each, 1))))

    def average(self, values: Floats, slopes: bool = True) -> Outputs:
        """The means for another θ, whose variances scale the samples of the slow noise."""
        program, shots, count = self.engine.program, self.shots, self.weights.shape[1]
        slow = [program.variance[q] for q in shots.qubits]
        offsets = shots.offsets * np.sqrt(values[slow] / program.values[slow])
        matrices = Matrices(program.channels, values, shots.qubits)
        found, jacobian = np.zeros((count, len(offsets))), np.zeros((count, len(values) * slopes))
        size = count * (offsets_of(program.channels)[1] + self.engine.size)
        step = max(_CHUNK // max(size, 1), 1)
        for chunk in (slice(j, j + step) for j in range(0, len(offsets), step)):
            flat = matrices.flat(offsets[chunk])
            if not slopes:
                found[:, chunk] = self.engine.values(flat)
                continue
            found[:, chunk], by_flat = self.engine.slopes(flat, shots.weights[chunk])
            by_offset = matrices.pull_back(by_flat, offsets[chunk], jacobian)
            jacobian[:, slow] += (by_offset * offsets[chunk]).sum(axis=1) / (2 * values[slow])
        errors = np.array(list(map(shots.error, found))) + getattr(self.engine, "error", 0.0)
        means = found @ shots.weights
        return Outputs(self.weights @ means, abs(self.weights) @ errors, self.weights @ jacobian)


def evaluate(
    program: Program, observables: Sequence[Strings], tolerance: float, slopes: bool = True
) -> tuple[Outputs, list[Program]]:
    """Some observables at the model's own θ, and the steps that they depend on."""
    count, met = len(observables), []
    total = Outputs(
        np.zeros(count), np.zeros(count), np.zeros((count, len(program.values) * slopes))
    )
    for piece in pieces(program, observables, tolerance):
        for whole, part in zip(total, piece.average(program.values, slopes), strict=True):
            whole += part
        met.append(piece.engine.program)
    total.errors[:] += [program.error * math.fsum(map(abs, x.values())) for x in observables]
    return total, met


def fits_dense(program: Program, most: float = DENSE_WORK) -> bool:
    """Whether a program is small enough to evolve exactly."""
    return len(program.qubits) <= _ALWAYS_DENSE or dense.work(program) <= most


def pieces(program: Program, observables: Sequence[Strings], tolerance: float) -> Iterator[Piece]:
    """All observables on their light cone if that is small, and otherwise string by string."""
    placed = [{program.on_wires(string): x for string, x in own.items()} for own in observables]
    distinct = dict.fromkeys(string for own in placed for string in own)
    weights = {string: np.array([[own.get(string, 0.0)] for own in placed]) for string in distinct}
    cone = program.light_cone({q for string in distinct for q, _ in string})
    if not distinct:
        return
    if fits_dense(cone):
        yield from _small(cone, placed, weights, tolerance)
        return
    if len(distinct) > _MOST_STRINGS:
        raise LindbladError(
            f"The observable has {len(distinct):,} terms, and on a circuit this wide the limit is "
            f"{_MOST_STRINGS:,}; predict it in parts."
        )
    share, propagator = 1 / min(len(distinct), _MOST_SHARES), None
    for string, weight in weights.items():
        own = cone.light_cone(q for q, _ in string)
        if fits_dense(own, share * DENSE_WORK):
            yield Piece.of(Dense(own, [{string: 1.0}]), weight, share * SAMPLES_WORK)
            continue
        propagator = propagator or propagator_of(cone)
        engine = Recorded(cone, propagator, string, tolerance, share * _PROPAGATION_WORK)
        yield Piece.of(engine, weight, share * SAMPLES_WORK)


def _small(
    cone: Program, observables: Sequence[Strings], weights: Mapping[Pauli, Floats], tolerance: float
) -> list[Piece]:
    """Exact evolution, unless propagation is as good and affords more samples of slow noise.

    That is so for long waits between Clifford gates, where a string stays one of a few.
    """
    exact = Piece.of(Dense(cone, observables), np.eye(len(observables)))
    if not exact.shots.starved or len(weights) > _MOST_SHARES:
        return [exact]
    work = SAMPLES_WORK / len(weights)
    try:
        propagator = propagator_of(cone)
        engines = [Recorded(cone, propagator, string, tolerance, work) for string in weights]
    except LindbladError:
        return [exact]
    found = list(map(Piece.of, engines, weights.values(), [work] * len(weights)))
    better = all(len(piece.shots.weights) > len(exact.shots.weights) for piece in found)
    return found if better and max(engine.error for engine in engines) <= tolerance else [exact]
