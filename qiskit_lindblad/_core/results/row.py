"""One result, as every table, comparison and figure takes it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._algebra.regions import Region

ONE_SIDED_95 = 1.6448536269514722
"""The standard errors from an estimate to its one-sided limit at 95%."""

CLEAR = 2.0
"""The standard errors from which a value counts as told from zero."""


@dataclass(frozen=True)
class Row:
    """The value of one quantity on some qubits.

    Attributes:
        name: A key of ``QUANTITIES``, or the name of a coefficient.
        qubits: Physical.
        value: NaN if the data says nothing of it. A time is infinite if its rate is not seen.
        stderr: Infinite if the data does not determine the value.
        unit: Empty for a probability.
        quality: ``"good"`` or ``"bad"``; ``"published"`` if it is only the backend's value.
        gate: In a device model, the gate that it belongs to; empty for idling and readout.
        limit: At 95%: from below on a time, and from above on any other magnitude.
        tested: Functions of it whose errors are Gaussian, as (value, error). A change counts only
            if it shows in each. By default it is tested as it stands.
        averaged: True if it is not the qubit's own, but an average over a layer of gates.
    """

    name: str
    qubits: Region
    value: float
    stderr: float
    unit: str
    quality: str = "good"
    gate: str = ""
    limit: float = math.nan
    tested: tuple[tuple[float, float], ...] = ()
    averaged: bool = False

    @property
    def site(self) -> Region:
        """The qubits in rising order."""
        return tuple(sorted(self.qubits))

    @property
    def measured(self) -> bool:
        """Whether it comes from counts."""
        return self.quality != "published"


class Found(NamedTuple):
    """The numbers of a row as they are read off a fit, on the fit's own qubit numbers."""

    qubits: Region
    value: float
    stderr: float
    limit: float | None = None  # None: it follows from the value and its error
    tested: tuple[tuple[float, float], ...] = ()
