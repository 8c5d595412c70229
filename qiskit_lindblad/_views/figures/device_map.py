"""The device as a figure: its maps, above what needs attention and the worst results."""

from collections.abc import Sequence
from textwrap import shorten
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._algebra.regions import Region
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..content import attention, effects, trends
from ..content.atlas import RADIUS, Atlas
from ..content.series import COLOURS, SLOW_NOISE, Series

_INK, _RIM, _FAINT, _UNKNOWN, _EFFECT = "#1d2733", "#9aa5b1", "#c9d1d9", "#ffffff", "#8250df"
_WIDTH, _MARGIN, _LINE = 13.0, 0.35, 0.215  # inches
_LISTED = 8
_LEGIBLE = 3.5  # points


def device_map(fit: LindbladFit) -> Figure:
    """The qubits and their couplings on the device's grid, coloured so that the worst stand out."""
    atlas = Atlas.of(fit)
    shown = _shown(atlas)
    columns = [_attention(fit, atlas)]
    columns += [
        _worst(q)
        for q in [q for pair in shown for q in pair[:: -1 if fit.layer else 1] if q and q.sizes][:3]
    ]
    room = (_WIDTH - 2 * _MARGIN) / len(shown)
    extent = np.ptp(list(atlas.points.values()), axis=0) + 1.2
    pitch = min(0.8, (room - 0.2) / extent[0], 7 / extent[1])
    drawn, listed = pitch * extent[1], _LINE * max(map(len, columns)) + 0.2
    height = 0.95 + drawn + 1.15 + listed
    figure = Figure((_WIDTH, height))

    def axes_at(left: float, top: float, across: float, down: float) -> Axes:
        return figure.add_axes(
            (left / _WIDTH, 1 - (top + down) / height, across / _WIDTH, down / height)
        )

    for j, (nodes, links) in enumerate(shown):
        left = _MARGIN + j * room
        axes = axes_at(left + (room - pitch * extent[0]) / 2, 0.95, pitch * extent[0], drawn)
        _draw(axes, atlas, nodes, links, 72 * pitch)
        scales = [(q, on) for q, on in ((nodes, "qubits"), (links, "pairs")) if q and q.sizes]
        for k, (quantity, on) in enumerate(scales):
            middle = left + room / 2 + 2.9 * (k - (len(scales) - 1) / 2)
            _scale(axes_at(middle - 1.15, drawn + 1.3, 2.3, 0.09), quantity, on)
    _lists(axes_at(_MARGIN, height - listed, _WIDTH - 2 * _MARGIN, listed), columns, listed)
    _heading(axes_at(_MARGIN, 0.2, _WIDTH - 2 * _MARGIN, 0.6), fit, atlas)
    return figure


def _shown(atlas: Atlas) -> list[tuple[Series | None, Series | None]]:
    """For each map, the quantities on its qubits and on its pairs."""

    def fitted(*names: str) -> list[Series]:
        found = (atlas.quantities.get(name) for name in names)
        return [quantity for quantity in found if quantity and quantity.readings and quantity.sizes]

    nodes = fitted("T1", "phase", SLOW_NOISE, "T2", "detuning")[:2]
    links = fitted("gate_error", "conditional_phase") or fitted("zz")
    count = max(len(nodes), len(links), 1)
    return list(zip([*nodes, None, None][:count], [*links, None, None][:count], strict=True))


def _draw(
    axes: Axes, atlas: Atlas, nodes: Series | None, links: Series | None, pitch: float
) -> None:
    """One map, with ``pitch`` points between neighbours."""

    def lines(sites: Sequence[Region], **style: Any) -> None:
        paths = [atlas.path(site) for site in sites]
        axes.add_collection(LineCollection(paths, capstyle="round", clip_on=False, **style))

    odd = sorted({effect.qubits for effect in atlas.effects})
    halo: dict[str, Any] = {"color": _EFFECT, "alpha": 0.4, "zorder": 1}
    lines([s for s in odd if s in atlas.lattice], linewidths=0.95 * pitch, **halo)
    lines(atlas.strays, colors=_EFFECT, linewidths=1.3, linestyles="--", zorder=4.5)
    lines(atlas.lattice, colors=_FAINT, linewidths=0.05 * pitch, zorder=2)
    if links:
        known = [site for site in atlas.lattice if links.colour(site)]
        lines(known, colors=_FAINT, linewidths=0.27 * pitch + 1, zorder=2)
        lines(known, colors=list(map(links.colour, known)), linewidths=0.27 * pitch, zorder=3)
    if alone := [atlas.points[site[0]] for site in odd if len(site) == 1]:
        axes.scatter([x for x, _ in alone], [y for _, y in alone], pitch**2, linewidths=0, **halo)

    x, y = np.transpose(list(atlas.points.values()))
    bad = [q in atlas.bad for q in atlas.points]
    ring: dict[str, Any] = {"edgecolors": _INK, "linewidths": max(0.05 * pitch, 0.6), "zorder": 3.5}
    axes.scatter(x[bad], y[bad], (0.82 * pitch) ** 2, "white", **ring)
    faces = [nodes and nodes.colour((q,)) or _UNKNOWN for q in atlas.points]
    axes.scatter(
        x, y, s=(2 * RADIUS * pitch) ** 2, c=faces, zorder=4, edgecolors=_RIM, linewidths=0.5
    )
    if (font := min(0.27 * pitch, 11)) >= _LEGIBLE:
        for q, at in atlas.points.items():
            ink = "white" if (nodes and nodes.severity((q,)) or 0) > 0.68 else _INK
            axes.text(
                *at, str(q), size=font, color=ink, ha="center", va="center_baseline", zorder=5
            )
    axes.set(xlim=(x.min() - 0.6, x.max() + 0.6), ylim=(y.max() + 0.6, y.min() - 0.6))
    axes.set_axis_off()


def _scale(axes: Axes, quantity: Series, on: str) -> None:
    bar = axes.figure.colorbar(ScalarMappable(cmap=COLOURS), cax=axes, orientation="horizontal")
    bar.set_ticks([0, 0.5, 1], labels=quantity.ticks(3), size=8)
    axes.set_title(f"{quantity.label}, on the {on}", size=9.5, color=_INK, pad=4)
    axes.spines[:].set_visible(False)


def _heading(axes: Axes, fit: LindbladFit, atlas: Atlas) -> None:
    run, layer = fit.run, fit.layer
    count = words.counted(len(atlas.points), "qubit")
    facts = [run.backend, trends.date_text(run.date), layer.describe() if layer else ""]
    line = "  ·  ".join(filter(None, [*facts, f"fit quality {fit.quality}"]))
    title = f"Noise of a layer on {count}" if layer else f"Idle noise of {count}"
    axes.text(0, 1, title, size=15, weight="bold", color=_INK, va="top")
    axes.text(0, 0.45, line, size=9.5, color="0.4", va="top", parse_math=False)
    ring: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 9, "mfc": _UNKNOWN}
    keys = {}
    if any(effect.qubits not in atlas.strays for effect in atlas.effects):
        keys["unexpected effect"] = Line2D([], [], color=_EFFECT, linewidth=8, alpha=0.4)
    if atlas.strays:
        keys["off the map"] = Line2D([], [], color=_EFFECT, linestyle="--")
    if atlas.bad:
        keys["bad fit"] = Line2D([], [], mec=_INK, mew=1.8, **ring)
    if any(q and not q.colour((p,)) for q, _ in _shown(atlas) for p in atlas.points):
        keys["undetermined"] = Line2D([], [], mec=_RIM, mew=0.5, **ring)
    if keys:
        axes.legend(keys.values(), keys, loc="upper right", ncols=4, frameon=False, fontsize=9)
    axes.set_axis_off()


def _attention(fit: LindbladFit, atlas: Atlas) -> list[tuple[str, str]]:
    found = [item for item in attention.items(fit, atlas) if item.level != "note"]
    rows = [("Needs attention" if found else "Nothing needs attention", "")]
    for item in found[: _LISTED - (len(found) > _LISTED)]:
        labels = [words.qubit_label(mark.site) for mark in item.marks]
        size = shorten(", ".join(labels), 26, placeholder=" …")
        size = item.marks[0].text if len(labels) == 1 else size
        rows.append((shorten(words.capital(item.headline), 68 - len(size), placeholder=" …"), size))
    if len(found) > _LISTED:
        rows.append((f"and {len(found) - _LISTED + 1} more", ""))
    if not atlas.effects:
        for search in effects.searches(fit, []):
            if search.places and search.kind in effects.LIKELIEST:
                rows.append((f"No {search.kind} found", f"visible from {search.typical}"))
    return rows


def _worst(quantity: Series) -> list[tuple[str, str]]:
    sites = list(quantity.sizes)[: _LISTED - 1]
    rows = [(words.qubit_label(site), quantity.text(site)) for site in sites]
    median = [("median", quantity.median_text)] * (len(quantity.readings) > 2)
    return [(f"Worst {words.physical(quantity.name)}", ""), *rows, *median]


def _lists(axes: Axes, columns: list[list[tuple[str, str]]], height: float) -> None:
    edges = [(0, 0.41), (0.455, 0.61), (0.65, 0.805), (0.845, 1)]
    for rows, (left, right) in zip(columns, edges, strict=False):
        axes.axhline(1 - 0.85 * _LINE / height, left, right, color=_FAINT, linewidth=0.8)
        for j, (name, value) in enumerate(rows):
            style: dict[str, Any] = {
                "y": 1 - (j + 0.6 + 0.15 * bool(j)) * _LINE / height,
                "size": 9,
            }
            axes.text(left, s=name, color=_INK, weight=400 if j else 700, **style)
            axes.text(right, s=value, color=_INK, ha="right", **style)
    axes.set_axis_off()
