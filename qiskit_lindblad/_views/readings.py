"""A fit's results by quantity, beside what the backend published."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex

from .._algebra.regions import Region
from .._core.fit import LindbladFit
from .._core.generators.slow_noise import LearnedSlowNoise
from . import words

SLOW_NOISE, READOUT = "slow_noise", "readout_error"
TIMES = ("T1", "T2", "T2star")
SLOW_PARTS = {"quasi_static": "width", "parity_splitting": "splitting"}
PALETTE = ("#e4edf3", "#f8e9bf", "#f6b361", "#dd5330", "#7c0d1e")
"""From ordinary to worst. It darkens steadily, so it also reads without colour."""

COLOURS = LinearSegmentedColormap.from_list("severity", PALETTE)

_ORDER = (*TIMES, "detuning", "zz", READOUT, SLOW_NOISE, *SLOW_PARTS)
_LEAST_SPAN = math.log(4)  # so that a few per cent between equals does not look alarming
_ONE_SIDED_95 = 1.645
_LIMIT = 2.0  # 2·√(x² + σ²) is never below the 95% limit |x| + 1.645·σ


@dataclass(frozen=True)
class Reading:
    """One result. A value may be too small to tell from zero, and a time too long to resolve.

    Attributes:
        limit: For those two, the 95% limit: from above on a size, and from below on a time.
        bad: Whether the fit's quality is bad here.
    """

    value: float
    error: float
    bad: bool = False
    limit: float = math.nan

    @property
    def measured(self) -> bool:
        """Whether the value stands clear of its error, so that it can be ranked."""
        return bool(_LIMIT * self.error < abs(self.value) < math.inf)

    def text(self, unit: str) -> str:
        """Such as ``4.02 ± 0.03 kHz``, ``< 90 Hz`` or ``undetermined``."""
        if self.value in (0, math.inf) and 0 < self.limit < math.inf:
            return f"{'>' if self.value else '<'} {words.quantity(self.limit, None, unit, 2)}"
        return words.quantity(self.value, self.error, unit)


@dataclass
class Quantity:
    """One kind of result over the device. Sites are physical qubits in rising order."""

    name: str
    unit: str
    readings: dict[Region, Reading] = field(default_factory=dict)
    published: dict[Region, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """The name in words."""
        return words.capital(words.physical(self.name)) + " (published)" * (not self.readings)

    @property
    def is_time(self) -> bool:
        """Whether small values are the bad ones."""
        return self.name in TIMES

    @property
    def sites(self) -> list[Region]:
        """Where it was fitted; where it was published, if nowhere."""
        return list(self.readings or self.published)

    @property
    def on_pairs(self) -> bool:
        """Whether it belongs to pairs of qubits, at least in part."""
        return any(len(site) > 1 for site in self.sites)

    @cached_property
    def sizes(self) -> dict[Region, float]:
        """The measured magnitudes, worst first; the published ones if none was fitted."""
        values = {site: r.value for site, r in self.readings.items() if r.measured}
        sizes = {s: abs(v) for s, v in (values if self.readings else self.published).items() if v}
        return dict(sorted(sizes.items(), key=lambda item: item[1], reverse=not self.is_time))

    @cached_property
    def limits(self) -> list[float]:
        """The limits of the sites that have no measured value."""
        return [
            r.limit for r in self.readings.values() if not r.measured and 0 < r.limit < math.inf
        ]

    @cached_property
    def _population(self) -> list[float]:
        """A qubit without a value counts at its limit. An uncoupled pair is no coupling at all."""
        return [*self.sizes.values(), *(() if self.on_pairs and self.sizes else self.limits)]

    @cached_property
    def median(self) -> float:
        """The median magnitude."""
        return float(np.median(self._population)) if self._population else math.nan

    @property
    def median_text(self) -> str:
        """The median, as a bound where half of the values or more are limits."""
        if self._population and len(self._population) >= 2 * len(self.sizes):
            return f"{'>' if self.is_time else '<'} {self.rounded(self.median, 2)}"
        return self.rounded(self.median)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The sizes at the ends of the colour scale: the better quartile, and the worst."""
        sign = -1 if self.is_time else 1
        badness = sign * np.log(self._population or [1.0])
        calm = float(np.quantile(badness, 0.25))
        return math.exp(sign * calm), math.exp(sign * max(badness.max(), calm + _LEAST_SPAN))

    def severity(self, site: Region) -> float | None:
        """A site's place on the logarithmic colour scale, or None where nothing is known."""
        if site in self.sizes:
            calm, worst = self.span
            return min(max(math.log(self.sizes[site] / calm) / math.log(worst / calm), 0.0), 1.0)
        reading = self.readings.get(site)
        return 0.0 if reading and 0 < reading.limit < math.inf else None

    def colour(self, site: Region) -> str | None:
        """The colour of :meth:`severity`."""
        severity = self.severity(site)
        return None if severity is None else to_hex(COLOURS(severity))

    def ticks(self, count: int = 5) -> list[str]:
        """Evenly spaced labels for the colour scale."""
        return [self.rounded(size, 2) for size in np.geomspace(*self.span, count)]

    def rounded(self, value: float, digits: int = 3) -> str:
        """A value without an error."""
        return words.quantity(value, None, self.unit, digits)

    def text(self, site: Region) -> str:
        """The result at a site; the published value if the quantity was not fitted."""
        if site in self.readings:
            return self.readings[site].text(self.unit)
        return "" if self.readings or site not in self.published else self.published_text(site)

    def published_text(self, site: Region) -> str:
        """The published value at a site, if there is one."""
        return self.rounded(self.published[site]) if site in self.published else ""


def quantities(fit: LindbladFit) -> dict[str, Quantity]:
    """The summary's rows, readout and slow noise, by name. A layer's own results come first."""
    index = {q: j for j, q in enumerate(fit.physical_qubits)}
    found: dict[str, Quantity] = {}
    for row in fit.summary().itertuples():
        qubit, bad = index[row.qubits[0]], row.quality == "bad"
        read = _time if row.name in TIMES else _size
        reading = replace(read(fit, row.name, qubit, row.value, row.stderr), bad=bad)
        quantity = found.setdefault(row.name, Quantity(row.name, row.unit or ""))
        quantity.readings[tuple(sorted(row.qubits))] = reading
    live = {q: j for j in fit._space.qubits if (q := fit.physical_qubits[j]) not in fit.left_out}
    found[READOUT] = Quantity(READOUT, "", {(q,): _readout(fit, j) for q, j in live.items()})
    if slow := _slow_noise(fit, live):
        found[SLOW_NOISE] = Quantity(SLOW_NOISE, "Hz", slow)
    run = fit.run.restricted(index)
    # Under a layer the times and zz include the gates' errors, which the published ones do not.
    for name in (READOUT, "gate_error", *(() if fit.layer else ("T1", "T2", "zz"))):
        values = {s if isinstance(s, tuple) else (s,): v for s, v in getattr(run, name).items()}
        if values and (name in found or name == "gate_error"):
            quantity = found.setdefault(name, Quantity(name, ""))
            quantity.published = {s: values[s] for s in quantity.readings or values if s in values}
    first = [name for name in found if name not in _ORDER and found[name].readings]
    first.sort(key=lambda name: name != "gate_error")
    order = (*first, *_ORDER, *found)
    return {name: found[name] for name in order if name in found and found[name].sites}


def _time(fit: LindbladFit, name: str, qubit: int, value: float, error: float) -> Reading:
    """A time whose rate could be zero has only a lower limit."""
    if _LIMIT * error < value:
        return Reading(value, error)
    if name == "T2star":
        fastest = (1 + _ONE_SIDED_95 * error / value) / value
    elif math.isinf(value):
        x, y, z = (fit.upper_limit.g(p, p, [qubit]).real for p in "XYZ")
        fastest = 2 * (x + y) if name == "T1" else x + y + 2 * z
    else:
        rate, spread = fit._linear(name, (qubit,))
        fastest = rate + _ONE_SIDED_95 * spread
    if not 0 < fastest < math.inf:
        return Reading(math.nan, math.inf)
    return Reading(math.inf, math.inf, limit=1 / fastest)


def _size(fit: LindbladFit, name: str, qubit: int, value: float, error: float) -> Reading:
    noise = fit.slow_noise
    if name in SLOW_PARTS and isinstance(noise, LearnedSlowNoise):
        return Reading(value, error, limit=getattr(noise.upper_limit, SLOW_PARTS[name])(qubit))
    limit = abs(value) + _ONE_SIDED_95 * error if value else _LIMIT * error
    return Reading(value, error, limit=limit)


def _readout(fit: LindbladFit, qubit: int) -> Reading:
    """The mean of P(1|0) and P(0|1), which is what backends publish."""
    value, error = fit.readout_error[qubit].mean(), math.hypot(*fit.readout_stderr[qubit]) / 2
    bad = fit._quality_of([fit.physical_qubits[qubit]], READOUT) == "bad"
    return Reading(float(value), error, bad, value + _ONE_SIDED_95 * error)


def _slow_noise(fit: LindbladFit, live: Mapping[int, int]) -> dict[Region, Reading]:
    noise = fit.slow_noise
    if not (fit.details.get("slow_noise") and isinstance(noise, LearnedSlowNoise)):
        return {}
    return {
        (q,): Reading(
            noise.rms(j),
            noise.stderr.rms(j),
            fit._quality_of([q], "quasi_static") == "bad",
            noise.upper_limit.rms(j),
        )
        for q, j in live.items()
    }
