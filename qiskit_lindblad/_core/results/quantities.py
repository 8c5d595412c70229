"""The table of quantities. Every table, comparison and figure of results follows it.

A new quantity is one entry of ``QUANTITIES``.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from ..._algebra.regions import Region
from ..._backend.facts import SYMMETRIC_GATES
from ..layers.layer import Layer
from . import idle_results as idle
from .findings import Finding
from .record import FitRecord
from .row import CLEAR, ONE_SIDED_95, Found, Row

_UNTIMED = {"s": "layers", "Hz": "1/layer", "1/s": "1/layer", "rad/s": "rad/layer"}

# How many times worse than the device's median a result must be to stand out. Frequencies and
# phases scatter over a healthy device far more widely than times and gate errors do.
_NARROW, _WIDE = 3.0, 5.0


@dataclass(frozen=True)
class Quantity:
    """One kind of result.

    Attributes:
        name: The key of its rows.
        unit: In seconds, hertz or radians; empty for a probability.
        words: Its name in a sentence.
        compute: Reads it off a fit. None for a gate's rows, which ``gate_results`` and the
            estimator of a layer's variants work out together.
        rests_on: Other quantities whose faults it shares: a finding on them makes it bad too.
        outlying: How many times worse than the median a value must be to need attention.
        in_summary: Whether ``summary()`` lists it.
        part_of: The quantity that stands for it in comparisons and on maps, if any.
        averaged: Whether under a layer it is the layer's average, and not the qubit's own.
        of_first: Whether, in the row of a gate on several qubits, it is the first one's.
    """

    name: str
    unit: str
    words: str
    compute: Callable[[FitRecord], Iterable[Found]] | None = None
    rests_on: tuple[str, ...] = ()
    outlying: float | None = None
    in_summary: bool = True
    part_of: str | None = None
    averaged: bool = False
    of_first: bool = False

    @property
    def is_time(self) -> bool:
        """Whether small values are the bad ones."""
        return self.unit == "s"

    @property
    def of_gates(self) -> bool:
        """Whether it says what a gate does wrong."""
        return self.compute is None


_idle = partial(Quantity, averaged=True)
_RATES, _FIELDS = ("T1", "T2"), ("detuning", "zz")
_WIDTH, _SPLITTING, _RMS = (partial(idle.slow_sizes, part=p) for p in ("width", "splitting", "rms"))

QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity("gate_error", "", "gate error", rests_on=(*_RATES, *_FIELDS), outlying=_NARROW),
        Quantity("coherent_error", "", "coherent error", rests_on=_FIELDS),
        Quantity("incoherent_error", "", "incoherent error", rests_on=_RATES),
        Quantity("leakage", "", "leakage", outlying=_WIDE),
        Quantity("conditional_phase", "rad", "conditional phase", rests_on=("zz",), outlying=_WIDE),
        Quantity("swap_angle", "rad", "swap angle", outlying=_WIDE),
        Quantity("rotation_error", "rad", "rotation error", outlying=_WIDE),
        Quantity("phase", "rad", "phase", rests_on=("detuning",), outlying=_WIDE, of_first=True),
        Quantity("crosstalk", "rad", "crosstalk", rests_on=("zz",), outlying=_WIDE),
        _idle("T1", "s", "T1", partial(idle.times, name="T1"), outlying=_NARROW),
        _idle("T2", "s", "T2", partial(idle.times, name="T2"), outlying=_NARROW),
        _idle("T2star", "s", "T2*", idle.ramsey_times),
        _idle("detuning", "Hz", "detuning", idle.detunings, outlying=_WIDE),
        _idle("quasi_static", "Hz", "quasi-static width", _WIDTH, part_of="slow_noise"),
        _idle("parity_splitting", "Hz", "parity splitting", _SPLITTING, part_of="slow_noise"),
        _idle("zz", "Hz", "zz", idle.couplings, outlying=_WIDE),
        Quantity("readout_error", "", "readout error", idle.readout_errors, in_summary=False),
        Quantity("prep_error", "", "preparation error", idle.prep_errors, in_summary=False),
        _idle("slow_noise", "Hz", "slow noise", _RMS, ("quasi_static",), _WIDE, in_summary=False),
    )
}
"""Every quantity by name, in the order of the tables."""

RANK = {name: j for j, name in enumerate(QUANTITIES)}


def unit_under(layer: Layer | None, unit: str) -> str:
    """A unit of seconds, or its counterpart if the data counts time in layers."""
    return _UNTIMED.get(unit, unit) if layer is not None and layer.duration is None else unit


def place_of(row: Row) -> Region:
    """A row's qubits, in rising order unless their order has a meaning."""
    directed = row.gate not in SYMMETRIC_GATES or QUANTITIES[row.name].of_first
    return row.qubits if row.gate and directed else row.site


def followers(name: str) -> tuple[str, ...]:
    """The gate rows that share a fault of the quantity ``name``."""
    return tuple(q.name for q in QUANTITIES.values() if q.of_gates and name in q.rests_on)


def quality_of(findings: Iterable[Finding], qubits: Sequence[int], name: str | None = None) -> str:
    """``"bad"`` if a grave finding concerns some physical qubits, or their quantity ``name``.

    A value of unknown sign is bad, though it does not make the fit so.
    """
    quantity = QUANTITIES.get(name or "")
    # A gate's rows are named in the findings themselves, since its variants may not share a fault.
    names = (name, *(quantity.rests_on if quantity and not quantity.of_gates else ()))
    grave = (f for f in findings if f.bad or (name and f.kind == "unsigned"))
    return "bad" if any(f.concerns(qubits, n) for f in grave for n in names) else "good"


def make_row(
    name: str,
    qubits: Region,
    value: float,
    stderr: float,
    findings: Iterable[Finding] = (),
    *,
    gate: str = "",
) -> Row:
    """The row of a quantity on physical qubits, with its unit, its quality and its limit.

    A value is bad if its error is not finite, or if a grave finding concerns it.
    """
    quantity = QUANTITIES[name]
    value, stderr = float(value) + 0.0, float(stderr)
    quality = quality_of(findings, qubits, name) if math.isfinite(stderr) else "bad"
    limit = _limit(quantity, value, stderr)
    return Row(name, qubits, value, stderr, quantity.unit, quality, gate, limit)


def published_row(name: str, qubits: Region, value: float, gate: str = "") -> Row:
    """The row of a value that the backend published."""
    return Row(name, qubits, float(value), math.nan, QUANTITIES[name].unit, "published", gate)


def _limit(quantity: Quantity, value: float, stderr: float) -> float:
    if quantity.is_time:  # from the limit on its rate
        known = 0 < value < math.inf and stderr < math.inf
        return value / (1 + ONE_SIDED_95 * stderr / value) if known else math.nan
    # The error of a term that was left out is √(x² + σ²), and twice that is never below the limit.
    return abs(value) + ONE_SIDED_95 * stderr if value else CLEAR * stderr
