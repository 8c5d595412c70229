"""Each quantity over the device, beside what the backend published."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._algebra.regions import Region
from ..._core.results import display, words
from ..._core.results.quantities import QUANTITIES, RANK, Quantity, place_of
from ..._core.results.row import Row
from ..._tools.results import Results

QUBITS = "Qubits"
"""The group of the quantities that belong to no gate or layer."""

_LEAST_SPAN = math.log(4)  # so that a few per cent between equals does not look alarming


def series_key(name: str, gate: str = "") -> str:
    """Such as ``T1`` or ``cz gate_error``."""
    return f"{gate} {name}".strip()


@dataclass
class Series:
    """One quantity over the device, or over one kind of its gates. Sites are in rising order.

    Attributes:
        readings: The rows that were measured. Of two on one pair, the worse.
        placed: All of them, by ``place_of``.
        published: The backend's values, where they mean the same.
        fallbacks: The values that a device model took from the backend, for want of its own.
    """

    quantity: Quantity
    unit: str
    gate: str = ""
    averaged: bool = False
    readings: dict[Region, Row] = field(default_factory=dict)
    placed: dict[Region, Row] = field(default_factory=dict)
    published: dict[Region, float] = field(default_factory=dict)
    fallbacks: dict[Region, float] = field(default_factory=dict)

    def add(self, row: Row) -> None:
        """Take in a row."""
        if not row.measured:
            self.fallbacks[row.site] = row.value
            return
        self.placed[place_of(row)] = row
        if row.site not in self.readings or abs(row.value) > abs(self.readings[row.site].value):
            self.readings[row.site] = row

    @property
    def key(self) -> str:
        """Its name among the others."""
        return series_key(self.quantity.name, self.gate)

    @property
    def phrase(self) -> str:
        """Its name in a sentence."""
        return words.titled(self.quantity.name, self.gate, self.averaged)

    @property
    def label(self) -> str:
        """Its name as a heading."""
        return (self.phrase if self.gate else self.short_label) + self._origin * bool(self.gate)

    @property
    def short_label(self) -> str:
        """The same, under a heading that names the gate."""
        return words.capital(words.titled(self.quantity.name, "", self.averaged)) + self._origin

    @property
    def _origin(self) -> str:
        return "" if self.readings else " (published)"

    @property
    def group(self) -> str:
        """The heading over it and its kin."""
        in_layer = self.quantity.of_gates and self.readings and not self.gate
        return "Layer" if in_layer else self.gate or QUBITS

    @property
    def noun(self) -> str:
        """What it has a value for."""
        if self.gate or self.quantity.name == "gate_error":
            return "gate"
        return "pair" if self.on_pairs else "qubit"

    @property
    def is_time(self) -> bool:
        """Whether small values are the bad ones."""
        return self.quantity.is_time

    @property
    def sites(self) -> list[Region]:
        """Where it was measured, and then where it fell back."""
        return list(dict.fromkeys([*self.readings, *self.fallbacks]))

    @property
    def on_pairs(self) -> bool:
        """Whether it belongs to pairs of qubits, at least in part."""
        return any(len(site) > 1 for site in self.sites)

    @cached_property
    def sizes(self) -> dict[Region, float]:
        """The clear magnitudes, worst first; the published ones if none was measured."""
        clear = {site: r.value for site, r in self.readings.items() if display.is_clear(r)}
        values = clear if self.readings else self.fallbacks
        sizes = {site: abs(v) for site, v in values.items() if 0 < abs(v) < math.inf}
        return dict(sorted(sizes.items(), key=lambda item: item[1], reverse=not self.is_time))

    @cached_property
    def limits(self) -> list[float]:
        """The limits of the sites whose value is not clear of its error."""
        rest = (row for site, row in self.readings.items() if site not in self.sizes)
        return [row.limit for row in rest if 0 < row.limit < math.inf]

    @cached_property
    def _population(self) -> list[float]:
        """A qubit or gate without a value counts at its limit; an uncoupled pair does not count."""
        coupling = self.quantity.name in ("zz", "crosstalk")
        return [*self.sizes.values(), *(() if coupling and self.sizes else self.limits)]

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
        reading = self.readings.get(site)
        size = self.sizes.get(site) if reading else abs(self.fallbacks.get(site, 0))
        if size and math.isfinite(size):
            calm, worst = self.span
            return min(max(math.log(size / calm) / math.log(worst / calm), 0.0), 1.0)
        return 0.0 if reading and 0 < reading.limit < math.inf else None

    def ticks(self, count: int = 5) -> list[str]:
        """Evenly spaced labels for the colour scale."""
        return [self.rounded(size, 2) for size in np.geomspace(*self.span, count)]

    def rounded(self, value: float, digits: int = 3) -> str:
        """A value without an error."""
        return words.quantity(value, None, self.unit, digits)

    def text(self, site: Region) -> str:
        """The result at a site, or the value that it fell back to."""
        if row := self.readings.get(site):
            return display.value_text(row) + display.owner_text(row)
        return self.rounded(self.fallbacks[site]) if site in self.fallbacks else ""

    def published_text(self, site: Region) -> str:
        """The published value beside a measured one, if there are both."""
        return self.rounded(self.published[site]) if site in self.published else ""

    @property
    def lacking(self) -> list[Region]:
        """The sites that have only a published value."""
        return [site for site in self.fallbacks if site not in self.readings]

    def fell_back(self, site: Region) -> bool:
        """Whether a site has only a published value, while others were measured."""
        return bool(self.readings) and site in self.fallbacks and site not in self.readings


def series_of(results: Results) -> dict[str, Series]:
    """The rows by :func:`series_key`: a layer's, the qubits', and then each kind of gate's."""
    found: dict[str, Series] = {}
    for row in results.rows:
        key = series_key(row.name, row.gate)
        if key not in found:
            found[key] = Series(QUANTITIES[row.name], row.unit, row.gate, row.averaged)
        found[key].add(row)
    for series in found.values():
        published = _published(results, series)
        series.published = {s: published[s] for s in series.readings if s in published}
    if not results.is_device and "gate_error" not in found:
        errors = dict(results.run.restricted(results.qubits).gate_error)
        found["gate_error"] = Series(QUANTITIES["gate_error"], "", fallbacks=errors)
    return {s.key: s for s in sorted(found.values(), key=_order) if _tells(s)}


def _order(series: Series) -> tuple[object, ...]:
    gate = (not series.on_pairs, series.gate) if series.gate else ()
    quantity = series.quantity
    return (
        gate,
        quantity.of_gates and not series.readings,
        bool(quantity.part_of),
        RANK[quantity.name],
    )


def _tells(series: Series) -> bool:
    """The preparation's error is zero by convention, wherever the data does not show one."""
    return bool(series.sizes or (series.readings and series.quantity.name != "prep_error"))


def _published(results: Results, series: Series) -> dict[Region, float]:
    name, target = series.quantity.name, results.target
    if series.averaged:  # it includes the gates' errors, which a published value does not
        return {}
    if target is not None and series.gate in target and name == "gate_error":
        return {
            tuple(sorted(qubits)): listed.error
            for qubits, listed in target[series.gate].items()
            if qubits and listed and 0 < (listed.error or 0) < 1  # 1 marks a stale value
        }
    values = getattr(results.run, name, {})
    return {site if isinstance(site, tuple) else (site,): v for site, v in values.items()}
