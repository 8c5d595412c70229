"""What one gate does wrong, apart from the idling that goes on meanwhile."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._algebra.regions import Region
from ..generators.covariance import Covariance
from ..model import Lindbladian


class Measured(NamedTuple):
    """A value with its standard error."""

    value: float = 0.0
    stderr: float = 0.0


@dataclass(frozen=True, eq=False)
class GateNoise:
    """A gate U of duration T acts as exp(T·L/2) ∘ exp(E) ∘ U ∘ exp(T·L/2).

    L is the idle generator, which acts at all times, and E the gate's own error generator.

    Attributes:
        name: The gate's name in the backend's target.
        qubits: Physical, in the gate's order.
        duration: T in seconds; 0 if it is unknown.
        error: E, a valid generator without unit. Its qubit j is ``qubits[j]``, so h is half an
            angle in radians.
        spread: The covariance of E's coefficients; None if they were not measured.
        params: The gate's angles, if it has any.
        turning_swap: θ of exp(−iθ(XX + YY)/2) about an axis that turns from gate to gate. It is
            not part of E.
        leakage: The chance of leaving the qubits' two levels, averaged over input states. It is
            not part of E.
        crosstalk: The phase that |11⟩ of another sorted pair gains while the gate runs, beyond
            that of their static zz.
        measured: False where E only stands for a published error.
        good: False where the fit of the gate is bad.
    """

    name: str
    qubits: Region
    duration: float
    error: Lindbladian
    spread: Covariance | None = None
    params: tuple[float, ...] = ()
    turning_swap: Measured = Measured()
    leakage: Measured = Measured()
    crosstalk: Mapping[Region, Measured] = field(default_factory=dict)
    measured: bool = True
    good: bool = True
