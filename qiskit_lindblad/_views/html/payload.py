"""What the report's script draws, as JSON. Every text and colour is decided here."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..._algebra.regions import Region
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._core.results import display, words
from ..content import curves, effects
from ..content.atlas import RADIUS, Atlas
from ..content.series import PALETTE, SLOW_PARTS, Series
from ..content.trends import Change

_POINTS = 90_000  # on all curves together, which is about 2.3 MB
_CURVES = 4  # of a site
_LEAST_POINTS = 16
_DARK = 0.68  # the severity from which a label must be white


@dataclass(frozen=True)
class History:
    """For each fit, oldest first: its label, its results, and what changed since the one before."""

    labels: Sequence[str]
    results: Sequence[dict[str, Series]]
    changes: Sequence[Sequence[Change]]


def key(site: Region) -> str:
    """A site's name in the page's attributes."""
    return "-".join(map(str, site))


def payload(
    fit: LindbladFit, atlas: Atlas, history: History, data: ShadowData | None
) -> dict[str, Any]:
    """The sites with their places and curves, and the quantities with their values."""
    listed = {site for q in atlas.quantities.values() for site in q.sites}
    drawn = {*atlas.lattice, *atlas.strays}
    sites = [
        *((q,) for q in sorted(atlas.points)),
        *sorted(s for s in listed | drawn if len(s) > 1),
    ]
    points = min(max(_POINTS // (_CURVES * len(sites)), _LEAST_POINTS), curves.MOST_POINTS)
    drawn_curves = (
        None if data is None else curves.Comparison(fit, data, fit.physical_qubits, points)
    )
    notes, terms, odd = _notes(fit, atlas), _terms(fit), {e.qubits for e in atlas.effects}
    return {
        "radius": RADIUS,
        "palette": PALETTE,
        "fits": history.labels,
        "axis": drawn_curves and drawn_curves.axis,
        "quantities": [_quantity(q, history) for q in atlas.quantities.values()],
        "sites": [
            {
                "key": key(site),
                "label": words.qubit_label(site),
                "qubits": site,
                "path": atlas.path(site).round(3).tolist()
                if len(site) == 1 or site in drawn
                else [],
                "stray": site in atlas.strays,
                "bad": bool(atlas.bad.intersection(site)),
                "odd": site in odd,
                "notes": notes[site],
                "terms": terms[site],
                "panels": [_panel(panel) for panel in drawn_curves.panels(site)]
                if drawn_curves
                else [],
            }
            for site in sites
        ],
    }


def _numbers(values: Iterable[float], form: str) -> list[float | None]:
    return [float(format(x, form)) if math.isfinite(x) else None for x in values]


def _panel(panel: curves.Panel) -> dict[str, Any]:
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


def _notes(fit: LindbladFit, atlas: Atlas) -> dict[Region, list[tuple[str, str]]]:
    """Each site's effects and findings, as a style and a text."""
    notes: dict[Region, list[tuple[str, str]]] = defaultdict(list)
    for effect in atlas.effects:
        for site in {effect.qubits, *zip(effect.qubits)}:
            notes[site].append(("unexpected", str(effect)))
    for finding in fit.findings:
        for q in finding.qubits:
            note = ("bad" if finding.bad else "note", words.plain(finding.message))
            notes[q,] += [note] * (note not in notes[q,])
    return notes


def _terms(fit: LindbladFit) -> dict[Region, list[tuple[str, str]]]:
    """Each site's coefficients, and a qubit's errors of readout and preparation."""
    rows: dict[Region, list[tuple[str, str]]] = defaultdict(list)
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


def _quantity(quantity: Series, history: History) -> dict[str, Any]:
    """Values are in multiples of ``unit``, and ``changed`` lists the fits at which they moved."""
    scale, unit = words.scale_of(quantity.median if quantity.sizes else 0, quantity.unit)
    past = [results.get(quantity.name) for results in history.results]
    changed: dict[Region, list[int]] = defaultdict(list)
    for j, changes in enumerate(history.changes):
        for change in changes:
            changed[change.site] += [j] * (change.name == quantity.name)
    cells = {}
    for site in quantity.sites:
        cell: dict[str, Any] = {
            "text": quantity.text(site),
            "colour": quantity.colour(site),
            "dark": (quantity.severity(site) or 0) > _DARK,
            "published": quantity.published_text(site) if quantity.readings else "",
        }
        if len(past) > 1 and quantity.readings:
            readings = [q.readings.get(site) if q else None for q in past]
            known = [
                (r.value, r.stderr) if r and not display.is_bound(r) else (math.nan, math.nan)
                for r in readings
            ]
            values = (value / scale if math.isfinite(error) else math.nan for value, error in known)
            cell["values"] = _numbers(values, ".5g")
            cell["errors"] = _numbers((error / scale for _, error in known), ".2g")
            cell["changed"] = changed[site]
        cells[key(site)] = cell
    published = [abs(v) / scale for v in quantity.published.values() if v and quantity.readings]
    return {
        "name": quantity.name,
        "label": quantity.label,
        "unit": unit,
        "mapped": quantity.name not in SLOW_PARTS,
        "pairs": quantity.on_pairs,
        "ticks": quantity.ticks() if quantity.sizes else [],
        "worst": list(map(key, quantity.sizes)),
        "sizes": _numbers((size / scale for size in quantity.sizes.values()), ".4g"),
        "published": _numbers(published, ".4g"),
        "cells": cells,
    }
