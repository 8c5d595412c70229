"""What a device's model holds. ``DeviceModel`` adds what it can do, with the modules here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from .._algebra.paulis import Array, Floats
from .._algebra.regions import Region
from .._algebra.terms import Key
from .._backend.facts import SYMMETRIC_GATES, as_backend, orders
from .._backend.timing import ASAP
from .._core.base.notices import warn
from .._core.base.provenance import RunInfo
from .._core.fit import LindbladFit
from .._core.generators.covariance import Covariance
from .._core.generators.slow_noise import SlowNoise
from .._core.layers.gate_noise import GateNoise, Measured
from .._core.model import Lindbladian
from .._core.results.findings import Finding
from .._core.results.row import Row

ASSUMED_ERROR = 0.3
"""The relative error that a published value is given, since none is published with it.

It is of the order by which coherence times and gate errors wander between calibrations.
"""

# Kept beside the models, since a backend can be neither saved nor pickled.
BACKENDS: "WeakKeyDictionary[DeviceRecord, BackendV2 | None]" = WeakKeyDictionary()


def scaling_covariance(terms: Mapping[Key, float], relative: float = ASSUMED_ERROR) -> Covariance:
    """The covariance of coefficients whose common scale has a relative error."""
    return Covariance(list(terms), relative * np.array(list(terms.values()))[:, None])


@dataclass(eq=False, repr=False)
class DeviceRecord:
    """The fields of a device's model, as ``DeviceModel`` describes them."""

    idle: Lindbladian
    slow_noise: SlowNoise
    gates: Mapping[tuple[str, Region], GateNoise]
    prep_error: Array
    readout_error: Array
    target: Target
    spread: Covariance | None = None
    prep_stderr: Floats | None = None
    readout_stderr: Floats | None = None
    rows: Sequence[Row] = ()
    findings: Sequence[Finding] = ()
    fit: LindbladFit | None = None
    run: RunInfo = field(default_factory=RunInfo)
    scheduling: str = ASAP
    pulse_width: Measured = Measured()

    def gate(self, name: str, qubits: Sequence[int]) -> GateNoise | None:
        """The noise of a gate, or None if the model lacks it.

        Args:
            name: The gate's name in the target.
            qubits: Its physical qubits. A symmetric gate, such as ``cz``, is found in either
                order; its error acts on the record's own ``qubits``.
        """
        found = (self.gates.get((name, order)) for order in orders(name, tuple(qubits)))
        return next(filter(None, found), None)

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

    def warn_if_recalibrated(self, backend: BackendV2 | Target | None = None) -> None:
        """Warn if a backend no longer publishes what it did when the model was made.

        Args:
            backend: By default the one that the model was made with, unless the model was loaded
                since. IBM's client keeps a backend's values until ``backend.refresh()``.
        """
        backend = BACKENDS.get(self) if backend is None else as_backend(backend)
        then = self.run.calibration
        if backend is None or then is None:
            return
        if backend.name and self.run.backend not in (None, backend.name):
            warn(f"The model is of {self.run.backend}, and the backend is {backend.name}.")
        elif not then.holds_for(backend):
            warn(
                f"{backend.name or 'The backend'} was recalibrated after this model was made, so "
                "its phases and pulse errors may be stale; learn the device again."
            )

    @cached_property
    def _by_key(self) -> dict[tuple[str, Region, str], Row]:
        return {(row.name, row.qubits, row.gate): row for row in self.rows}
