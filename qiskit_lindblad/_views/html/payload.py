"""What the report's script draws, as JSON. Every text and colour is decided here."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import TypeAlias

from ..._algebra.regions import Region
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._core.results import display, summary, words
from ..._core.results.quantities import place_of
from ..._core.results.row import Row
from ..content import colours, curves, effects
from ..content.atlas import RADIUS, Atlas
from ..content.series import Series, series_key
from ..content.trends import History

Json: TypeAlias = dict[str, object]
Lines: TypeAlias = dict[Region, list[tuple[str, str]]]

_POINTS = 90_000  # on all curves together, which is about 2.3 MB
_CURVES = 4  # of a site, on average
_LEAST_POINTS = 16
_LEADING = ("T1", "gate_error")  # the map opens with these, where they were measured
_COLUMNS = (*summary.COLUMNS, "gate", "limit", "published", "note")


def key(site: Region) -> str:
    """A site's name in the page's attributes."""
    return "-".join(map(str, site))


def payload(atlas: Atlas, history: History, data: ShadowData | None) -> Json:
    """The sites with their places and curves, and the quantities with their values."""
    fit, joint = atlas.results.fit, {*atlas.lattice, *atlas.strays}
    joint.update(site for series in atlas.series.values() for site in series.sites if site[1:])
    sites: list[Region] = [*zip(sorted(atlas.points)), *sorted(joint)]
    points = min(max(_POINTS // (_CURVES * len(sites)), _LEAST_POINTS), curves.MOST_POINTS)
    comparison = None
    if fit is not None and data is not None:
        comparison = curves.Comparison(fit, data, fit.physical_qubits, points)
    notes, terms = _notes(atlas), defaultdict(list) if fit is None else _terms(fit)
    return {
        "radius": RADIUS,
        "palette": colours.palette(),
        "fits": history.labels,
        "axis": comparison and comparison.axis,
        "quantities": [_quantity(series, history) for series in atlas.series.values()],
        "sites": [
            _site(site, atlas, comparison) | {"notes": notes[site], "terms": terms[site]}
            for site in sites
        ],
        "table": _table(atlas),
    }


def _site(site: Region, atlas: Atlas, comparison: curves.Comparison | None) -> Json:
    drawn = len(site) == 1 or site in atlas.lattice or site in atlas.strays
    return {
        "key": key(site),
        "label": words.qubit_label(site),
        "qubits": site,
        "path": atlas.path(site).round(3).tolist() if drawn else [],
        "stray": site in atlas.strays,
        "bad": bool(atlas.bad.intersection(site)),
        "odd": any(effect.qubits == site for effect in atlas.effects),
        "panels": [_panel(panel) for panel in comparison.panels(site)] if comparison else [],
    }


def _numbers(values: Iterable[float], form: str) -> list[float | None]:
    return [float(format(x, form)) if math.isfinite(x) else None for x in values]


def _panel(panel: curves.Panel) -> Json:
    lines = [
        {
            "label": trace.label,
            "times": _numbers(trace.times, ".4g"),
            "measured": _numbers(trace.measured, ".3f"),
            "predicted": _numbers(trace.predicted, ".3f"),
            "residual": _numbers((trace.measured - trace.predicted) / trace.error, ".1f"),
        }
        for trace in panel.traces
    ]
    return {"title": panel.title, "traces": lines}


def _notes(atlas: Atlas) -> Lines:
    """Each site's effects and findings, as a style and a text."""
    notes: Lines = defaultdict(list)
    for effect in atlas.effects:
        for site in {effect.qubits, *zip(effect.qubits)}:
            notes[site].append(("unexpected", str(effect)))
    for finding in atlas.findings:
        for q in finding.qubits:
            note = ("bad" if finding.bad else "note", words.plain(finding.message))
            notes[q,] += [note] * (note not in notes[q,])
    return notes


def _terms(fit: LindbladFit) -> Lines:
    """Each site's coefficients, and a qubit's errors of readout and preparation."""
    rows: Lines = defaultdict(list)
    for j, q in enumerate(fit.physical_qubits):
        values = (*fit.readout_error[j], fit.prep_error[j])
        errors = (*fit.readout_stderr[j], fit.prep_stderr[j])
        names = ("P(1|0)", "P(0|1)", "preparation error")
        for name, value, error in zip(names, values, errors, strict=True):
            rows[q,].append((name, words.quantity(value, error, "")))
    step = effects.step_of(fit)
    for row in fit.to_dataframe().itertuples():
        site = tuple(sorted(row.qubits))
        order = f" on {words.qubit_label(row.qubits)}" * (site != row.qubits)
        size = words.term_quantity(row.term, row.value, row.stderr, step)
        rows[site].append((f"{row.term}{order}, {words.physical(row.term)}", size))
    return rows


def _quantity(series: Series, history: History) -> Json:
    """Values are in multiples of ``unit``, and ``changed`` lists the fits at which they moved."""
    scale, unit = words.scale_of(series.median if series.sizes else 0, series.unit)
    cells = {site: _cell(series, site) for site in series.sites}
    if len(history.labels) > 1:
        for site, past in _pasts(series, history, scale).items():
            cells[site] |= past
    return {
        "name": series.key,
        "label": series.label,
        "short": series.short_label,
        "group": series.group,
        "gate": series.gate,
        "unit": unit,
        "mapped": not series.quantity.part_of,
        "pairs": series.on_pairs,
        "leads": bool(series.readings and series.sizes) and series.quantity.name in _LEADING,
        "ticks": series.ticks() if series.sizes else [],
        "worst": list(map(key, series.sizes)),
        "sizes": _numbers((size / scale for size in series.sizes.values()), ".4g"),
        "published": _numbers((abs(v) / scale for v in series.published.values() if v), ".4g"),
        "cells": {key(site): cell for site, cell in cells.items()},
    }


def _cell(series: Series, site: Region) -> Json:
    """What is false or empty is left out."""
    severity, row = series.severity(site), series.readings.get(site)
    optional = {
        "strong": (severity or 0) > colours.STRONG,
        "published": series.published_text(site),
        "fallback": series.fell_back(site),
        "bad": row is not None and row.quality == "bad",
    }
    cell: Json = {"text": series.text(site), "shade": colours.shade(severity)}
    return cell | {name: value for name, value in optional.items() if value}


def _pasts(series: Series, history: History, scale: float) -> dict[Region, Json]:
    changed = defaultdict(list)
    for j, changes in enumerate(history.changes):
        for change in changes:
            changed[change.key, change.site].append(j)
    past = [run[series.key].placed if series.key in run else {} for run in history.series]
    found: dict[Region, Json] = {}
    for site, row in series.readings.items():
        values, errors = zip(
            *(_point(rows.get(place_of(row)), scale) for rows in past), strict=True
        )
        found[site] = {
            "values": _numbers(values, ".5g"),
            "errors": _numbers(errors, ".2g"),
            "changed": changed[series.key, site],
        }
    return found


def _point(row: Row | None, scale: float) -> tuple[float, float]:
    if (
        row is None
        or not math.isfinite(row.stderr)
        or (display.is_time(row) and display.is_bound(row))
    ):
        return math.nan, math.nan
    return row.value / scale, row.stderr / scale


def _table(atlas: Atlas) -> str:
    """Every row as CSV, in seconds, hertz and radians."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for row in atlas.results.rows:
        series = atlas.series.get(series_key(row.name, row.gate))
        published = math.nan if series is None else series.published.get(row.site, math.nan)
        limit = row.limit if display.is_bound(row) else math.nan
        value, stderr, *others = map(_digits, (row.value, row.stderr, limit, published))
        place, note = " ".join(map(str, row.qubits)), "layer average" * row.averaged
        writer.writerow(
            [row.name, place, value, stderr, row.unit, row.quality, row.gate, *others, note]
        )
    return stream.getvalue()


def _digits(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.7g}"
