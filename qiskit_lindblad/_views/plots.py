"""Figures of a fit. They use no pyplot state, so they are safe in the analysis thread."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, maximal
from .._algebra.terms import is_hamiltonian
from .._core.data import ShadowData
from .._core.fit import LindbladFit
from .._estimators.likelihood.comparison import own_outcomes
from .._estimators.survey import delay_groups
from . import layout, ranking

_ALERT, _OFF_MAP = "#d62728", "#e68a00"
_T1_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.55, 64)))
_ZZ_COLOURS = ListedColormap(colormaps["Purples"](np.linspace(0.35, 1, 64)))
_LISTED = 12
_BLOCKS = 6
_TRACED = 4


def figures(fit: LindbladFit, data: ShadowData | None = None) -> dict[str, Figure]:
    """Every figure by name. The comparison with the counts needs the data."""
    found = {"device_map": device_map(fit), "kossakowski": kossakowski(fit)}
    return found if data is None else found | {"data_and_model": data_and_model(fit, data)}


def device_map(fit: LindbladFit) -> Figure:
    """The qubit graph with T1 and the couplings, beside the worst and the unexpected terms."""
    n = fit.model.num_qubits
    figure = Figure((14, 9) if n > 30 else (10.5, 5.6), layout="constrained")
    graph, side = figure.subplots(1, 2, width_ratios=(2.6 if n > 30 else 1.5, 1))
    _draw_graph(figure, graph, fit)
    _draw_lists(side, fit)
    graph.set_title(
        f"Idle dynamics of {n} qubit{'s' * (n > 1)}: fit quality {fit.quality}", loc="left"
    )
    return figure


def _scale(
    figure: Figure, axes: Axes, values: Array, colours: ListedColormap, label: str
) -> ScalarMappable:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    scale = ScalarMappable(Normalize(0.95 * low, 1.05 * high), colours)
    if len(finite):
        figure.colorbar(scale, ax=axes, label=label, shrink=0.55, aspect=25, pad=0.01)
    return scale


def _draw_graph(figure: Figure, axes: Axes, fit: LindbladFit) -> None:
    model, names = fit.model, fit.physical_qubits
    n, lattice = model.num_qubits, sorted(ranking.lattice(fit))
    at = layout.positions(n, lattice)
    size = float(np.clip(230 / np.sqrt(n), 5, 30))
    coupled: list[Region] = [s for s in model._terms.blocks if len(s) == 2 and model.zz(s)]
    strength = np.array([abs(model.zz(pair)) / 1e3 for pair in coupled])
    colours = _scale(figure, axes, strength, _ZZ_COLOURS, "|zz| (kHz)").to_rgba(strength)
    index = {q: j for j, q in enumerate(names)}
    odd = ranking.unexpected(fit)
    others = [
        tuple(index[q] for q in qs)
        for name, qs in zip(odd["term"], odd["qubits"], strict=True)
        if name != "h[ZZ]"
    ]

    def lines(pairs: list[Region], **style: Any) -> None:
        axes.add_collection(
            LineCollection([at[[*p, p[0]][: len(p) + (len(p) > 2)]] for p in pairs], **style)
        )

    lines(
        [p for p in set(others) if len(p) > 1],
        colors=_ALERT,
        linewidths=size / 1.4,
        alpha=0.45,
        zorder=1,
    )
    if len(lattice) < 3 * n:
        lines(lattice, colors="0.85", linewidths=1, zorder=0)
    lines(
        coupled,
        colors=colours,
        linewidths=[size / (4 if p in lattice else 14) for p in coupled],
        zorder=2,
    )
    lines(
        [p for p in coupled if p not in lattice],
        colors=_OFF_MAP,
        linewidths=size / 6,
        linestyles="--",
        zorder=2.5,
    )

    t1 = np.array([model.t1(q) * 1e6 for q in range(n)])
    faces = _scale(figure, axes, t1, _T1_COLOURS, "T1 (µs)").to_rgba(np.nan_to_num(t1, posinf=0))
    faces[~np.isfinite(t1)] = (0.8, 0.8, 0.8, 1)
    bad = [fit._quality_of([q]) == "bad" for q in names]
    rims: dict[str, Any] = {
        "edgecolors": np.where(bad, _ALERT, "0.3"),
        "linewidths": np.where(bad, 2.2, 0.6),
    }
    axes.scatter(at[:, 0], at[:, 1], s=size**2, c=faces, zorder=3, **rims)
    if n <= 500:
        for name, (x, y) in zip(names, at, strict=True):
            axes.text(
                x, y, str(name), ha="center", va="center_baseline", fontsize=size / 2.5, zorder=4
            )
    ring: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 9}
    keys = {
        "ZZ off the map": Line2D([], [], color=_OFF_MAP, linestyle="--"),
        "other joint term": Line2D([], [], color=_ALERT, linewidth=7, alpha=0.45),
        "bad fit": Line2D([], [], markerfacecolor="w", markeredgecolor=_ALERT, **ring),
        "no T1": Line2D([], [], color="0.8", **ring),
    }
    axes.legend(
        keys.values(),
        keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        fontsize=8,
    )
    axes.margins(0.04 if n > 30 else 0.15)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _draw_lists(axes: Axes, fit: LindbladFit) -> None:
    large = fit.model.num_qubits > 30
    rows: list[tuple[str, ...]] = [("Worst",)]
    for name, qubits, value, error, unit, _ in ranking.worst(fit, 5 if large else 3).itertuples(
        index=False
    ):
        rows.append((name, ranking.qubit_label(qubits), ranking.quantity(value, error, unit)))
    odd = ranking.unexpected(fit)
    rows += [(), ("Unexpected" if len(odd) else "No unexpected terms",)]
    for term, qubits, value, error, unit in odd.head(_LISTED).itertuples(index=False):
        name, size = ranking.term_text(term, value, error, unit)
        rows.append((name, ranking.qubit_label(qubits), size))
    if len(odd) > _LISTED:
        rows.append((f"and {len(odd) - _LISTED} more", "", ""))
    for j, row in enumerate(rows):
        for x, align, text in zip((0, 0.33, 1), ("left", "left", "right"), row, strict=False):
            weight = "bold" if len(row) == 1 else "normal"
            axes.text(
                x,
                1 - j / (32 if large else 23),
                text,
                ha=align,
                va="top",
                fontsize=9,
                fontweight=weight,
            )
    axes.set_axis_off()


def kossakowski(fit: LindbladFit) -> Figure:
    """The blocks of G with the most correlated dissipation, or else with the most dissipation."""
    terms = fit.model._terms
    sizes: dict[Region, float] = {}
    for key, value in terms.items():
        if not is_hamiltonian(key) and len(key[0]) <= 3:
            sizes[key[0]] = sizes.get(key[0], 0.0) + abs(value)
    regions = sorted(maximal(sizes), key=lambda r: (-len(r), -sizes[r]))[:_BLOCKS]
    columns = min(3, max(1, len(regions)))
    rows = -(-len(regions) // columns) or 1
    figure = Figure((3.6 * columns + 1.2, 3.7 * rows + 0.7), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid[len(regions) :]:
        axes.set_axis_off()
    if not regions:
        figure.suptitle("No dissipation was found")
        return figure
    blocks = [paulis.hermitian(terms.chi(region))[1:, 1:] for region in regions]
    limit = max(np.abs(block).max() for block in blocks)
    for axes, region, block in zip(grid, regions, blocks, strict=False):
        present = np.flatnonzero(block.diagonal()) if len(region) > 1 else np.arange(3)
        block = block[np.ix_(present, present)]
        shown = np.triu(block.real) + np.tril(block.imag, -1)
        image = axes.imshow(shown, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        labels = [paulis.label(j + 1, len(region)) for j in present.tolist()]
        font = min(10, 220 / len(labels))
        axes.set_xticks(range(len(labels)), labels, fontsize=font, rotation=90 * (len(labels) > 8))
        axes.set_yticks(range(len(labels)), labels, fontsize=font)
        names = ", ".join(str(fit.physical_qubits[q]) for q in region)
        axes.set_title(f"qubit{'s' * (len(region) > 1)} {names}")
        for (a, b), value in np.ndenumerate(shown if len(labels) <= 8 else []):
            if abs(value) > 1e-4 * limit:
                colour = "w" if abs(value) > 0.6 * limit else "k"
                axes.text(
                    b,
                    a,
                    f"{value:.4g}" + "i" * (a > b),
                    ha="center",
                    va="center",
                    fontsize=7,
                    color=colour,
                )
    figure.colorbar(image, ax=list(grid), label="G (1/s)", shrink=0.7)
    figure.suptitle(
        "Kossakowski blocks\nreal parts on and above the diagonal, imaginary below", fontsize=11
    )
    return figure


def data_and_model(fit: LindbladFit, data: ShadowData) -> Figure:
    """Averages of the counts against the model's for the same circuits, worst qubits first."""
    names = fit.physical_qubits
    live = [q[0] for name, q in fit._reported() if name == "T1"]
    qubits = sorted(live, key=lambda q: (fit._quality_of([names[q]]) == "good", fit.model.t2(q)))[
        :_TRACED
    ]
    figure = Figure((3.3 * len(qubits) + 1.5, 5.6), layout="constrained")
    grid = figure.subplots(
        2, len(qubits), squeeze=False, sharex=True, sharey="row", height_ratios=(2, 1)
    )
    groups, micro = delay_groups(data.delays), data.delays * 1e6
    for q, (top, bottom), (seen, predicted) in zip(
        qubits, grid.T, own_outcomes(fit, data, qubits), strict=True
    ):
        prep, basis = data._preps[:, q], data._bases[:, q]
        sign, axis = 1 - 2.0 * (prep & 1), prep // 2
        traces = {
            "⟨Z⟩ from |1⟩": ((prep == 5) & (basis == 2)) * 1.0,
            "in phase": ((axis < 2) & (basis == axis)) * sign,
            "in quadrature": ((axis < 2) & (basis == 1 - axis)) * sign * (1 - 2.0 * axis),
        }
        variance = (1.001 - predicted.clip(-1, 1) ** 2) / data.shots
        for j, (label, weight) in enumerate(traces.items()):
            count = np.bincount(groups, weight**2)
            times, points, curve, error = (
                np.bincount(groups, x)[count > 0] / count[count > 0]
                for x in (
                    micro * weight**2,
                    seen * weight,
                    predicted * weight,
                    variance * weight**2,
                )
            )
            error = np.sqrt(error / count[count > 0])
            top.errorbar(times, points, error, fmt="o", markersize=3.5, color=f"C{j}", label=label)
            top.plot(times, curve, color=f"C{j}", linewidth=1)
            bottom.plot(times, (points - curve) / error, "o", markersize=3, color=f"C{j}")
        bottom.axhspan(-2, 2, color="0.92", zorder=0)
        top.set_title(f"qubit {names[q]}")
        bottom.set_xlabel("delay (µs)")
    grid[0, 0].set_ylabel("expectation value")
    grid[1, 0].set_ylabel("residual (σ)")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.suptitle(
        "Counts (points) and model (lines),\neach averaged over the same circuits", fontsize=11
    )
    return figure
