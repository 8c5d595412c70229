"""Each quantity over the device, beside what the backend published."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex

from ..._algebra.regions import Region
from ..._core.fit import LindbladFit
from ..._core.results import display, words
from ..._core.results.quantities import QUANTITIES
from ..._core.results.row import Row, by_name
from ..._core.results.summary import rows_of

SLOW_NOISE, READOUT = "slow_noise", "readout_error"
TIMES = tuple(q.name for q in QUANTITIES.values() if q.is_time)
SLOW_PARTS = tuple(q.name for q in QUANTITIES.values() if q.part_of)
PALETTE = ("#e4edf3", "#f8e9bf", "#f6b361", "#dd5330", "#7c0d1e")
"""From ordinary to worst. It darkens steadily, so it also reads without colour."""

COLOURS = LinearSegmentedColormap.from_list("severity", PALETTE)

_LEAST_SPAN = math.log(4)  # so that a few per cent between equals does not look alarming


@dataclass
class Series:
    """One kind of result over the device. Sites are physical qubits in rising order."""

    name: str
    unit: str
    readings: dict[Region, Row] = field(default_factory=dict)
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
        values = {site: r.value for site, r in self.readings.items() if display.is_clear(r)}
        sizes = {s: abs(v) for s, v in (values if self.readings else self.published).items() if v}
        return dict(sorted(sizes.items(), key=lambda item: item[1], reverse=not self.is_time))

    @cached_property
    def limits(self) -> list[float]:
        """The limits of the sites that have no measured value."""
        return [
            r.limit
            for r in self.readings.values()
            if not display.is_clear(r) and 0 < r.limit < math.inf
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
            return display.value_text(self.readings[site])
        return "" if self.readings or site not in self.published else self.published_text(site)

    def published_text(self, site: Region) -> str:
        """The published value at a site, if there is one."""
        return self.rounded(self.published[site]) if site in self.published else ""


def quantities(fit: LindbladFit) -> dict[str, Series]:
    """A fit's rows by name. A layer's own results come first."""
    found = {
        name: Series(name, rows[0].unit, {row.site: row for row in rows})
        for name, rows in by_name(rows_of(fit)).items()
        if name != "prep_error"
    }
    run = fit.run.restricted(fit.physical_qubits)
    # Under a layer the times and zz include the gates' errors, which the published ones do not.
    for name in (READOUT, "gate_error", *(() if fit.layer else ("T1", "T2", "zz"))):
        values = {s if isinstance(s, tuple) else (s,): v for s, v in getattr(run, name).items()}
        if values and (name in found or name == "gate_error"):
            quantity = found.setdefault(name, Series(name, ""))
            quantity.published = {s: values[s] for s in quantity.readings or values if s in values}
    return dict(sorted(found.items(), key=lambda item: item[0] in SLOW_PARTS))
