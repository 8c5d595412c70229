"""What a fit holds. ``LindbladFit`` adds what it can do, with the help of the modules here.

The fields with an underscore are no part of the public interface. The package reads them through
the functions below.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..._algebra.paulis import Floats
from ..._algebra.regions import Region, SearchSpace
from ..._algebra.terms import Key, Terms
from ..base.provenance import RunInfo
from ..generators.coefficients import Coefficients, Magnitudes, terms_of
from ..generators.covariance import Covariance
from ..generators.slow_noise import SlowNoise
from ..layers.gate_noise import GateNoise
from ..layers.layer import Layer
from ..model import Lindbladian, set_omits_slow_noise
from .findings import Finding
from .row import ONE_SIDED_95, Row

SPAM = ("readout_error", "readout_stderr", "prep_error", "prep_stderr")
"""The fields that hold an entry for each qubit."""


@dataclass(frozen=True, eq=False)
class GateResults:
    """What the variants of a layer show, beyond the average that plain repetition gives.

    Attributes:
        noises: In a layer's fit, all the noise on each cluster of its gates, idling included. For a
            device, each gate's own error.
        rows: They replace the rows of the same name and qubits that the average gives.
    """

    noises: tuple[GateNoise, ...] = ()
    rows: tuple[Row, ...] = ()


@dataclass(eq=False, repr=False)
class FitRecord:
    """The fields of a fit, as ``LindbladFit`` describes them."""

    model: Lindbladian
    estimate: Coefficients
    stderr: Magnitudes
    method: str
    physical_qubits: Region
    findings: list[Finding]
    left_out: Region
    readout_error: Floats
    readout_stderr: Floats
    prep_error: Floats
    prep_stderr: Floats
    _space: SearchSpace
    _spread: Covariance
    details: dict[str, Any] = field(default_factory=dict)
    slow_noise: SlowNoise = field(default_factory=SlowNoise)
    layer: Layer | None = None
    run: RunInfo = field(default_factory=RunInfo)
    _instrument: dict[Key, float] = field(default_factory=dict)
    _gates: GateResults | None = None

    def __post_init__(self) -> None:
        set_omits_slow_noise(self.model, bool(self.slow_noise))

    @cached_property
    def upper_limit(self) -> Magnitudes:
        """A 95% limit on the size of each coefficient, for those not found above all."""
        errors = terms_of(self.stderr).blocks
        limits = {
            support: (codes, np.abs(values) + ONE_SIDED_95 * errors[support][1])
            for support, (codes, values) in terms_of(self.estimate).blocks.items()
        }
        return Magnitudes(Terms(limits), self.model.num_qubits)


Fit = TypeVar("Fit", bound=FitRecord)


def space_of(fit: FitRecord) -> SearchSpace:
    """The terms that were searched."""
    return fit._space


def covariance_of(fit: FitRecord) -> Covariance:
    """The covariance of the fitted parameters."""
    return fit._spread


def instrument_of(fit: FitRecord) -> dict[Key, float]:
    """The parameters of pulses and readout. Empty for the derivative method and older files."""
    return fit._instrument


def gates_of(fit: FitRecord) -> GateResults | None:
    """What the variants of a layer showed, if there were any."""
    return fit._gates


def revised(
    fit: Fit,
    *,
    space: SearchSpace | None = None,
    covariance: Covariance | None = None,
    instrument: dict[Key, float] | None = None,
    gates: GateResults | None = None,
) -> Fit:
    """A copy with other private fields; ``dataclasses.replace`` changes the public ones."""
    return replace(
        fit,
        _space=fit._space if space is None else space,
        _spread=fit._spread if covariance is None else covariance,
        _instrument=fit._instrument if instrument is None else instrument,
        _gates=fit._gates if gates is None else gates,
    )


def live_qubits(fit: FitRecord) -> list[int]:
    """The qubits that have results, by the model's numbers."""
    return [q for q in fit._space.qubits if fit.physical_qubits[q] not in fit.left_out]


def model_errors(fit: FitRecord) -> Terms:
    """The error of each term of the model: from the refit, where it took part."""
    covariance, loose = fit._spread, terms_of(fit.stderr)
    return Terms.from_items(
        (key, covariance.error({key: 1}) if key in covariance.row else loose.get(key, np.inf))
        for key, _ in terms_of(fit.model).items()
    )
