"""A fit and a device model on one footing, for comparing and showing them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

from qiskit.transpiler import Target

from .._algebra.errors import LindbladError
from .._algebra.regions import Region
from .._core.base.provenance import RunInfo
from .._core.fit import LindbladFit
from .._core.layers.layer import Layer
from .._core.results.findings import Finding
from .._core.results.row import Row
from .._core.results.summary import rows_of


@runtime_checkable
class Device(Protocol):
    """A ``DeviceModel``, which is built on this folder and so cannot be named here."""

    rows: Sequence[Row]
    findings: Sequence[Finding]
    fit: LindbladFit | None
    run: RunInfo
    target: Target

    @property
    def physical_qubits(self) -> Region:
        """The qubits that were measured."""

    @property
    def bad_qubits(self) -> Region:
        """The qubits that a bad finding concerns."""

    @property
    def quality(self) -> str:
        """``"good"`` or ``"bad"``."""


@dataclass(frozen=True, eq=False)
class Results:
    """What a fit or a device model says. Qubits are physical.

    Attributes:
        qubits: Those that were measured.
        fit: The fit itself, or a device's fit of its idle qubits, if it has one.
        target: A device's target, with the published values; None for a fit.
    """

    rows: Sequence[Row]
    findings: Sequence[Finding]
    qubits: Region
    bad_qubits: Region
    quality: str
    run: RunInfo
    fit: LindbladFit | None
    target: Target | None

    @classmethod
    def of(cls, source: object, name: str = "fit") -> Self:
        """The results of a fit or of a device model. ``name`` is the argument's, for an error."""
        fit: LindbladFit | None
        if isinstance(source, LindbladFit):
            rows, fit, target = rows_of(source), source, None
        elif isinstance(source, Device):
            rows, fit, target = list(source.rows), source.fit, source.target
        else:
            raise LindbladError(
                f"{name} must be a LindbladFit or a DeviceModel, which have error bars; got "
                f"{type(source).__name__}."
            )
        qubits, bad = tuple(source.physical_qubits), tuple(source.bad_qubits)
        return cls(rows, source.findings, qubits, bad, source.quality, source.run, fit, target)

    @property
    def is_device(self) -> bool:
        """Whether these are a device model's."""
        return self.target is not None

    @property
    def measured(self) -> bool:
        """False for a device model that has only published values."""
        return any(row.measured for row in self.rows)

    @property
    def layer(self) -> Layer | None:
        """The layer of gates that a fit is of, if any."""
        return None if self.fit is None else self.fit.layer
