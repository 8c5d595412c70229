"""What a device's model holds. ``DeviceModel`` adds what it can do, with the modules here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import Key
from .._backend.properties import SYMMETRIC_GATES
from .._core.base.provenance import RunInfo
from .._core.device_noise import DeviceNoise
from .._core.fit import LindbladFit
from .._core.generators.covariance import Covariance
from .._core.results.findings import Finding
from .._core.results.row import Row

ASSUMED_ERROR = 0.3
"""The relative error that a published value is given, since none is published with it.

It is of the order by which coherence times and gate errors wander between calibrations.
"""


def scaling_covariance(terms: Mapping[Key, float], relative: float = ASSUMED_ERROR) -> Covariance:
    """The covariance of coefficients whose common scale has a relative error."""
    return Covariance(list(terms), relative * np.array(list(terms.values()))[:, None])


@dataclass(eq=False, repr=False)
class DeviceRecord(DeviceNoise):
    """The fields of a device's model, as ``DeviceModel`` describes them."""

    spread: Covariance | None = None
    prep_stderr: Floats | None = None
    readout_stderr: Floats | None = None
    rows: Sequence[Row] = ()
    findings: Sequence[Finding] = ()
    fit: LindbladFit | None = None
    run: RunInfo = field(default_factory=RunInfo)

    def row(self, name: str, qubits: Sequence[int], gate: str = "") -> Row | None:
        """One result, or None if the model has no such row.

        Args:
            name: The quantity, such as ``"T1"``, ``"readout_error"`` or ``"gate_error"``.
            qubits: Physical. Their order matters only for a gate with a direction, and for a
                two-qubit gate's ``phase``, which is that of the first.
            gate: The gate's name, for a gate's row.
        """
        found = self._by_key.get((name, tuple(qubits), gate))
        if found is None and (not gate or gate in SYMMETRIC_GATES):
            return self._by_key.get((name, tuple(qubits)[::-1], gate))
        return found

    def stderr(self, name: str, qubits: Sequence[int]) -> float:
        """The error of an idle quantity; infinite if its row is bad, published or missing.

        Args:
            name: Such as ``"detuning"`` or ``"zz"``.
            qubits: Physical.
        """
        row = self.row(name, qubits)
        return row.stderr if row is not None and row.quality == "good" else math.inf

    @cached_property
    def _by_key(self) -> dict[tuple[str, Region, str], Row]:
        return {(row.name, row.qubits, row.gate): row for row in self.rows}
