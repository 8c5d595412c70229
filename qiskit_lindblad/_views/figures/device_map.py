"""The device as a figure: its maps, above what needs attention and the worst results."""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from textwrap import shorten
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._algebra.regions import Region
from ..._core.results import words
from ..content import attention, colours, effects, trends
from ..content.atlas import RADIUS, Atlas
from ..content.series import Series

Column: TypeAlias = list[tuple[str, str]]

_INK, _RIM, _FAINT, _UNKNOWN, _EFFECT = "#1d2733", "#9aa5b1", "#c9d1d9", "#ffffff", "#8250df"
_WIDTH, _MARGIN, _LINE = 13.0, 0.35, 0.215  # inches
_LISTED = 8
_LEGIBLE = 3.5  # points
_HALO = 0.4  # opacity
_ON_QUBITS = ("T1", "phase", "slow_noise", "T2", "detuning")
_ON_PAIRS = ("gate_error", "conditional_phase")


class _MapContent(NamedTuple):
    """The quantities on the qubits and on the pairs of one map."""

    nodes: Series | None
    links: Series | None


def device_map(atlas: Atlas) -> Figure:
    """The qubits and their couplings on the device's grid, coloured so that the worst stand out."""
    maps = _maps(atlas)
    ranked = [s for shown in maps for s in shown[:: -1 if atlas.results.layer else 1] if s]
    columns = [_attention(atlas), *map(_worst, ranked[:3])]
    room = (_WIDTH - 2 * _MARGIN) / len(maps)
    extent = np.ptp(list(atlas.points.values()), axis=0) + 1.2
    pitch = min(0.8, (room - 0.2) / extent[0], 7 / extent[1])
    drawn, listed = pitch * extent[1], _LINE * max(map(len, columns)) + 0.2
    height = 0.95 + drawn + 1.15 + listed
    figure = Figure((_WIDTH, height))

    def axes_at(left: float, top: float, across: float, down: float) -> Axes:
        return figure.add_axes(
            (left / _WIDTH, 1 - (top + down) / height, across / _WIDTH, down / height)
        )

    for j, shown in enumerate(maps):
        left = _MARGIN + j * room
        axes = axes_at(left + (room - pitch * extent[0]) / 2, 0.95, pitch * extent[0], drawn)
        _draw_pairs(axes, atlas, shown.links, 72 * pitch)
        _draw_qubits(axes, atlas, shown.nodes, 72 * pitch)
        scales = [(s, on) for s, on in zip(shown, ("qubits", "pairs"), strict=True) if s]
        for k, (series, on) in enumerate(scales):
            middle = left + room / 2 + 2.9 * (k - (len(scales) - 1) / 2)
            _scale(axes_at(middle - 1.15, drawn + 1.3, 2.3, 0.09), series, on)
    _lists(axes_at(_MARGIN, height - listed, _WIDTH - 2 * _MARGIN, listed), columns, listed)
    heading = axes_at(_MARGIN, 0.2, _WIDTH - 2 * _MARGIN, 0.6)
    _heading(heading, atlas)
    _legend(heading, atlas, maps)
    return figure


def _maps(atlas: Atlas) -> list[_MapContent]:
    known = [s for s in atlas.series.values() if s.sizes]
    known = [s for s in known if s.readings] or known
    singles = [s for s in known if not (s.on_pairs or s.gate)]
    pairs = [s for s in known if s.on_pairs]
    if atlas.results.is_device:
        links = [*_named(pairs, "gate_error")[:1], *_named(pairs, "zz")]
    else:
        links = _named(pairs, *_ON_PAIRS) or _named(pairs, "zz")
    maps = zip_longest(_named(singles, *_ON_QUBITS)[:2], links[:2])
    return [_MapContent(*shown) for shown in maps] or [_MapContent(None, None)]


def _named(listed: list[Series], *names: str) -> list[Series]:
    return [series for name in names for series in listed if series.quantity.name == name]


def _severity(series: Series | None, site: Region) -> float | None:
    """None also where a value only fell back to the published one."""
    return None if series is None or series.fell_back(site) else series.severity(site)


def _colour(series: Series | None, site: Region) -> str:
    severity = _severity(series, site)
    return _UNKNOWN if severity is None else to_hex(colours.LIGHT(severity))


def _draw_pairs(axes: Axes, atlas: Atlas, links: Series | None, pitch: float) -> None:
    """The lines of one map, with ``pitch`` points between neighbours."""

    def lines(
        sites: Sequence[Region], colour: str | list[str], width: float, order: float
    ) -> LineCollection:
        paths = [atlas.path(site) for site in sites]
        drawn = LineCollection(
            paths, colors=colour, linewidths=width, zorder=order, capstyle="round", clip_on=False
        )
        axes.add_collection(drawn)
        return drawn

    odd = {effect.qubits for effect in atlas.effects}
    lines(sorted(odd.intersection(atlas.lattice)), _EFFECT, 0.95 * pitch, 1).set_alpha(_HALO)
    lines(atlas.strays, _EFFECT, 1.3, 4.5).set_linestyle("--")
    lines(atlas.lattice, _FAINT, 0.05 * pitch, 2)
    if known := [site for site in atlas.lattice if _severity(links, site) is not None]:
        lines(known, _FAINT, 0.27 * pitch + 1, 2)
        lines(known, [_colour(links, site) for site in known], 0.27 * pitch, 3)


def _draw_qubits(axes: Axes, atlas: Atlas, nodes: Series | None, pitch: float) -> None:
    x, y = np.transpose(list(atlas.points.values()))
    odd = np.isin(list(atlas.points), [e.qubits[0] for e in atlas.effects if len(e.qubits) == 1])
    axes.scatter(x[odd], y[odd], pitch**2, _EFFECT, linewidths=0, alpha=_HALO, zorder=1)
    bad, rim = np.isin(list(atlas.points), list(atlas.bad)), max(0.05 * pitch, 0.6)
    size = (0.76 * pitch) ** 2
    axes.scatter(x[bad], y[bad], size, "white", edgecolors=_INK, linewidths=rim, zorder=3.5)
    faces = [_colour(nodes, (q,)) for q in atlas.points]
    size = (2 * RADIUS * pitch) ** 2
    axes.scatter(x, y, size, faces, zorder=4, edgecolors=_RIM, linewidths=0.5)
    if (font := min(0.25 * pitch, 11)) >= _LEGIBLE:
        for q, at in atlas.points.items():
            ink = "white" if (_severity(nodes, (q,)) or 0) > colours.STRONG else _INK
            axes.text(
                *at, str(q), size=font, color=ink, ha="center", va="center_baseline", zorder=5
            )
    axes.set(xlim=(x.min() - 0.6, x.max() + 0.6), ylim=(y.max() + 0.6, y.min() - 0.6))
    axes.set_axis_off()


def _scale(axes: Axes, series: Series, on: str) -> None:
    scale = ScalarMappable(cmap=colours.LIGHT)
    bar = axes.figure.colorbar(scale, cax=axes, orientation="horizontal")
    bar.set_ticks([0, 0.5, 1], labels=series.ticks(3), size=8)
    axes.set_title(f"{series.label}, on the {on}", size=9.5, color=_INK, pad=4)
    axes.spines[:].set_visible(False)


def _heading(axes: Axes, atlas: Atlas) -> None:
    results, layer = atlas.results, atlas.results.layer
    facts = [results.run.backend, trends.date_text(results.run.date), layer and layer.describe()]
    line = "  ·  ".join(map(str, filter(None, [*facts, f"fit quality {results.quality}"])))
    axes.text(0, 1, atlas.title, size=15, weight="bold", color=_INK, va="top")
    axes.text(0, 0.45, line, size=9.5, color="0.4", va="top", parse_math=False)
    axes.set_axis_off()


def _legend(axes: Axes, atlas: Atlas, maps: list[_MapContent]) -> None:
    ring = partial(Line2D, [], [], marker="o", linestyle="", markersize=9, mfc=_UNKNOWN)
    keys = {}
    if any(effect.qubits not in atlas.strays for effect in atlas.effects):
        keys["unexpected effect"] = Line2D([], [], color=_EFFECT, linewidth=8, alpha=_HALO)
    if atlas.strays:
        keys["off the map"] = Line2D([], [], color=_EFFECT, linestyle="--")
    if atlas.bad:
        keys["bad fit"] = ring(mec=_INK, mew=1.8)
    if any(s and _severity(s, (q,)) is None for s, _ in maps for q in atlas.points):
        keys["undetermined"] = ring(mec=_RIM, mew=0.5)
    if keys:
        axes.legend(keys.values(), keys, loc="upper right", ncols=4, frameon=False, fontsize=9)


def _attention(atlas: Atlas) -> Column:
    found = [item for item in attention.items(atlas) if item.level != "note"]
    rows = [("Needs attention" if found else "Nothing needs attention", "")]
    rows += map(_line, found[: _LISTED - (len(found) > _LISTED)])
    if len(found) > _LISTED:
        rows.append((f"and {len(found) - _LISTED + 1} more", ""))
    if atlas.results.fit is not None and not atlas.effects:
        for search in effects.searches(atlas.results.fit, []):
            if search.places and search.kind in effects.LIKELIEST:
                rows.append((f"No {search.kind} found", f"visible from {search.typical}"))
    return rows


def _line(item: attention.Item) -> tuple[str, str]:
    labels = [words.qubit_label(mark.site) for mark in item.marks]
    size = shorten(", ".join(labels), 26, placeholder=" …")
    size = item.marks[0].text if len(labels) == 1 else size
    return shorten(words.capital(item.headline), 68 - len(size), placeholder=" …"), size


def _worst(series: Series) -> Column:
    sites = list(series.sizes)[: _LISTED - 1]
    rows = [(words.qubit_label(site), series.text(site)) for site in sites]
    median = [("median", series.median_text)] * (len(series.sites) > 2)
    return [(f"Worst {series.phrase}", ""), *rows, *median]


def _lists(axes: Axes, columns: list[Column], height: float) -> None:
    edges = [(0, 0.41), (0.455, 0.61), (0.65, 0.805), (0.845, 1)]
    for rows, (left, right) in zip(columns, edges, strict=False):
        axes.axhline(1 - 0.85 * _LINE / height, left, right, color=_FAINT, linewidth=0.8)
        for j, (name, value) in enumerate(rows):
            y = 1 - (j + 0.6 + 0.15 * bool(j)) * _LINE / height
            axes.text(left, y, name, size=9, color=_INK, weight=400 if j else 700)
            axes.text(right, y, value, size=9, color=_INK, ha="right")
    axes.set_axis_off()
