"""The outcomes of a cluster in every circuit of a layer, and their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.paulis import Array, Bools, Complexes, Floats, Ints, transfer_matrix
from .batches import Batch, BatchEvolution
from .errors import Generators, errors_of_size, joined
from .fields import Dephasing, Field
from .sloped import Powers, Sloped, exponential
from .spam import Spam, product_of

Step = tuple[Sloped, Ints]
"""A matrix, and the places of the parameters of its slopes."""


@dataclass(frozen=True, eq=False)
class ClusterCircuits:
    """What is known of a cluster's circuits. Times are in layers.

    One layer is exp((1 − T/2)·L)·exp(E)·U·exp(T·L/2), and a round of pulses is alike. Where the
    idle generator L is not known it is zero, and E is all the layer's noise.

    Attributes:
        unitary: U.
        idle: L, on the cluster's ``Space``.
        gate_time: T.
        layer_seconds: The length of a layer, to which that of the pulses is compared.
        batches: The sequences.
        preps: (circuits, qubits), in the order of the batches.
        bases: Likewise.
        fields: Slow noise and neighbours. Their parameters follow those of ``ClusterParameters``.
        couplings: The h of L's couplings by Pauli string, times the width of the pulses.
    """

    unitary: Complexes
    idle: Floats
    gate_time: float
    layer_seconds: float
    batches: Sequence[Batch]
    preps: Array
    bases: Array
    fields: Sequence[Field]
    couplings: Floats | None = None


@cache
def _beyond_centre(flips: tuple[bool, ...]) -> Floats:
    """What an h does during square ``x`` pulses, less what it does around instant ones."""

    def turned(share: float) -> Floats:
        factors = [linalg.expm(-0.5j * np.pi * share * f * paulis.MATRICES[1]) for f in flips]
        return transfer_matrix(reduce(np.kron, factors[::-1]))[1:, 1:]

    nodes, weights = np.polynomial.legendre.leggauss(6)
    mean = np.tensordot(weights / 2, [turned((1 + x) / 2) for x in nodes], 1)
    return np.asarray(mean - (turned(0) + turned(1)) / 2)


class ClusterModel:
    """Follows every circuit exactly, pulse by pulse, so that a random draw adds no scatter."""

    def __init__(self, circuits: ClusterCircuits) -> None:
        self.circuits, size = circuits, circuits.preps.shape[1]
        self.errors = errors_of_size(size)
        self.space = self.errors.space
        self._evolutions = [BatchEvolution(batch, self.space) for batch in circuits.batches]
        self._dephasing = Dephasing(circuits.fields, size, len(circuits.preps))
        self._ideal = self.space.lift(transfer_matrix(circuits.unitary))
        self._to_chances = linalg.hadamard(2**size)[:, 1:] / 2**size  # from the parities
        self._waits: dict[float, Floats] = {}

    def _wait(self, time: float) -> Floats:
        if time not in self._waits:
            self._waits[time] = linalg.expm(time * self.circuits.idle)
        return self._waits[time]

    def _layer(self, values: Floats, wanted: Bools, *more: Generators) -> Step:
        half, parts = self.circuits.gate_time / 2, (self.errors.gate, *more)
        sums, columns = zip(*(part.exponent(values, wanted) for part in parts), strict=True)
        slopes, places = np.concatenate([s.slopes for s in sums]), np.concatenate(columns)
        exponent = Sloped(np.sum([s.value for s in sums], axis=0), slopes)
        noise = exponential(exponent)
        return noise.between(self._wait(1 - half), self._ideal @ self._wait(half)), places

    def _pulses(self, values: Floats, wanted: Bools, batch: Batch) -> Step:
        errors, flips = self.errors, batch.flips[: self.errors.size]
        time = batch.seconds / self.circuits.layer_seconds
        parts = [p.played if f else p.waited for p, f in zip(errors.pulses, flips, strict=True)]
        parts += [zz for (a, b), zz in errors.pulse_couplings.items() if flips[a] == flips[b]]
        parts.append(Generators(errors.seeping.places, time * errors.seeping.matrices))
        exponent, places = joined(*parts).exponent(values, wanted)
        if (couplings := self.circuits.couplings) is not None and couplings.any():
            h = time * _beyond_centre(tuple(flips)) @ couplings
            value = exponent.value + np.tensordot(h, errors.terms.matrices[: len(h)], 1)
            exponent = Sloped(value, exponent.slopes)
        flip = reduce(np.kron, [paulis.MATRICES[int(f)] for f in flips[::-1]])
        ideal, wait = self.space.lift(transfer_matrix(flip)), self._wait(time / 2)
        return exponential(exponent).between(wait, ideal @ wait), places

    def _steps(self, values: Floats, wanted: Bools, count: int) -> list[list[Step]]:
        """The matrices that each of the first batches repeats."""
        plain, plain_places = self._layer(values, wanted, self.errors.strayed)
        layers: dict[bool, Step] = {}
        pulses: dict[tuple[tuple[bool, ...], float], Step] = {}
        powers, steps = Powers(plain), []
        for batch, evolution in zip(self.circuits.batches[:count], self._evolutions, strict=False):
            own = []
            if batch.turns is None or not (evolution.gated or evolution.pulsed):
                own.append((powers(batch.depth * evolution.gated), plain_places))
            elif evolution.gated:
                if batch.random not in layers:
                    more = [self.errors.turned] * batch.random
                    layers[batch.random] = self._layer(values, wanted, *more)
                own.append(layers[batch.random])
            if evolution.pulsed:
                if (key := (batch.flips, batch.seconds)) not in pulses:
                    pulses[key] = self._pulses(values, wanted, batch)
                own.append(pulses[key])
            steps.append(own)
        return steps

    def outcomes(
        self, values: Floats, batches: int, wanted: Bools | None = None
    ) -> tuple[Floats, Array]:
        """The chance of each outcome in the circuits of the first so many batches.

        Args:
            values: All parameters.
            batches: How many batches to follow.
            wanted: The parameters to differentiate by, which must include those of preparation,
                readout and the fields; None for none.

        Returns:
            The chances (circuits, outcomes), and their slopes (circuits, outcomes, wanted).
        """
        circuits, space = self.circuits, self.space
        count, sloped = circuits.batches[batches - 1].rows.stop, wanted is not None
        wanted = np.zeros(len(values), bool) if wanted is None else wanted
        spam = Spam(values, self.errors.spam, circuits.preps[:count], circuits.bases[:count])
        prepared, parities = product_of(spam.states), product_of(spam.parities) @ space.readings
        first = self._dephasing.forward(values, prepared) @ space.expectations / 2**space.size
        last, by_first = np.empty_like(first), np.empty_like(parities)
        slopes = np.zeros((*parities.shape[:2], wanted.sum()), np.float32)
        column = np.cumsum(wanted) - 1
        for batch, evolution, steps in zip(
            circuits.batches, self._evolutions, self._steps(values, wanted, batches), strict=False
        ):
            matrices, rows = [matrix for matrix, _ in steps], batch.rows
            path = evolution.forward(matrices, first[rows])
            last[rows] = path[-1]
            if sloped:
                by_first[:, rows], parts = evolution.backward(matrices, path, parities[:, rows])
                for (_, places), part in zip(steps, parts, strict=True):
                    slopes[:, rows, column[places]] += part
        if sloped:
            by_result = by_first @ space.expectations.T / 2**space.size
            by_state, by_field = self._dephasing.backward(values, prepared, by_result)
            for places, part in spam.slopes(by_state, last @ space.readings.T):
                slopes[:, :, column[places]] = part
            for place, part in by_field.items():
                slopes[:, :, column[place]] = part
        chances = 0.5**space.size + np.einsum("rcd,cd->cr", parities, last) @ self._to_chances.T
        return chances, self._to_chances.astype(np.float32) @ slopes.swapaxes(0, 1)
