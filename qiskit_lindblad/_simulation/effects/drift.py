"""Frequencies and T1 that move as a run goes on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._algebra.errors import numbers, positive
from ..._algebra.paulis import Array
from ..._algebra.terms import Key, Terms, key_paulis

SHOT_OVERHEAD = 350e-6
"""The seconds that a shot takes beside its circuit, by IBM's rule."""

_HOLD = 1.0  # seconds for which the drift holds still, so that circuits can share an evolution
_WAVES = 32  # enough for a sum of waves to be close to Gaussian


@dataclass
class Conditions:
    """The state of the device for each row of a program."""

    moment: Array  # (rows,): rows with the same moment have the same conditions
    shift: Array  # (rows, qubits): Hz added to the frequency
    decay: Array  # (rows, qubits): the factor on 1/T1


class _Wander:
    """A stationary random function of time, with correlation rms²·exp(−(Δt/time)²/2)."""

    def __init__(self, rms: Array, time: float, rng: np.random.Generator) -> None:
        self.size = rms * np.sqrt(2 / _WAVES)
        self.rates = rng.standard_normal((len(rms), _WAVES)) / time
        self.phases = rng.uniform(0, 2 * np.pi, (len(rms), _WAVES))

    def __call__(self, seconds: float) -> Array:
        return self.size * np.cos(self.rates * seconds + self.phases).sum(axis=1)


class Drift:
    """The course of each qubit's frequency and T1, and the device time used so far."""

    def __init__(
        self, num_qubits: int, frequency: object, t1: object, time: float, rng: np.random.Generator
    ) -> None:
        self.num_qubits, self.now = num_qubits, 0.0
        time = positive("drift_time", time)
        self._courses: dict[str, Callable[[float], object]] = {}
        for name, value in (("frequency_drift", frequency), ("t1_drift", t1)):
            if not callable(value):
                what = "a function of time, or an RMS size of zero or more"
                value = _Wander(numbers(name, value, num_qubits, what, signed=False), time, rng)
            self._courses[name] = value
        self.at(np.zeros(1))

    def advance(self, lengths: Array, shots: int) -> Array:
        """Spend the time of circuits in their order. Returns the middle of each, in seconds."""
        spent = shots * (SHOT_OVERHEAD + lengths)
        middles = self.now + np.cumsum(spent) - spent / 2
        self.now += float(spent.sum())
        return middles

    def at(self, seconds: Array) -> Conditions:
        """The conditions of circuits that run at these times."""
        moments, index = np.unique(np.floor(seconds / _HOLD), return_inverse=True)
        shift, stretch = (
            np.array(
                [
                    numbers(f"The value of {name}", course(t), self.num_qubits, "a finite number")
                    for t in ((moments + 0.5) * _HOLD).tolist()
                ]
            )
            for name, course in self._courses.items()
        )
        return Conditions(moments[index], shift[index], np.exp(-stretch)[index])


def faster_decay(terms: Terms, factors: Array) -> Terms:
    """Scale every jump amplitude that flips qubit q by √factors[q], which keeps G positive."""
    roots = np.sqrt(factors)

    def scale(key: Key) -> float:
        row, column = key_paulis(key)
        return float(np.prod([roots[q] for q, x in row + column if x != 3])) if column else 1.0

    return Terms.from_items((key, value * scale(key)) for key, value in terms.items())
