"""The figures of an analysis. They use no pyplot state, so they are safe in its thread."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, maximal
from ..._algebra.terms import Terms, is_hamiltonian, term_name
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._core.generators.coefficients import terms_of
from ..._core.results import words
from ..._tools.results import Device, Results
from ..content import effects, expected_terms
from ..content.atlas import Atlas
from ..content.curves import Comparison, Trace
from ..content.series import Series
from .device_map import device_map

_COLUMNS = 3
_NAMED = 3  # sites that lie furthest from their published values
_FAR = 2  # the factor that the band spans to either side

_TRACED = 4
_CURVES = ("#0969da", "#d1571b", "#1a7f37", "#8250df", "#1d2733")

_BLOCKS = 6
_WRITTEN_OUT = 8  # rows of a block whose entries are given as numbers too


def figures(source: LindbladFit | Device, data: ShadowData | None = None) -> dict[str, Figure]:
    """Every figure of a fit or a device model, by name. That of the counts needs the data."""
    atlas = Atlas.of(Results.of(source), whole=False)
    found = {"device_map": device_map(atlas)}
    if isinstance(source, LindbladFit):
        found["kossakowski"] = kossakowski(source)
    elif figure := beside_published(atlas):
        found["beside_published"] = figure
    if data is not None and (fit := atlas.results.fit) is not None:
        found["data_and_model"] = data_and_model(atlas, fit, data)
    return found


def beside_published(atlas: Atlas) -> Figure | None:
    """A panel for each quantity that was both measured and published, if there is any."""
    shown = [s for s in atlas.series.values() if any(map(s.published.get, s.sizes))]
    if not shown:
        return None
    columns, rows = min(_COLUMNS, len(shown)), -(-len(shown) // _COLUMNS)
    figure = Figure((3.5 * columns, 3.4 * rows + 0.4), layout="constrained")
    for j, series in enumerate(shown, 1):
        _draw_series(figure.add_subplot(rows, columns, j), series)
    figure.suptitle("Measured against published; the band is a factor of two", fontsize=11)
    return figure


def _draw_series(axes: Axes, series: Series) -> None:
    scale, symbol = words.scale_of(series.median, series.unit)
    sites = [site for site in series.sizes if series.published.get(site)]
    listed = [(series.published[s], series.sizes[s], series.readings[s].stderr) for s in sites]
    x, y, error = np.abs(listed).T / scale
    ends = np.array([min(*x, *y) / 1.5, max(*x, *y) * 1.5])
    axes.fill_between(ends, ends / _FAR, ends * _FAR, color="0.94", linewidth=0)
    axes.plot(ends, ends, color="0.6", linewidth=0.8)
    axes.errorbar(x, y, error, fmt="o", markersize=3, color="#0969da", elinewidth=0.7)
    distance = np.abs(np.log(y / x))
    for j in np.argsort(-distance)[:_NAMED]:
        if distance[j] > np.log(_FAR):
            label = words.qubit_label(sites[j])
            axes.annotate(label, (x[j], y[j]), (4, 2), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, title=series.label)
    axes.set(xlabel=f"published ({symbol})", ylabel=f"measured ({symbol})")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ends[1] < 100 * ends[0] else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)


def data_and_model(atlas: Atlas, fit: LindbladFit, data: ShadowData) -> Figure:
    """Averages of the counts against the model's for the same circuits, worst qubits first."""
    qubits = _most_telling(atlas, fit)[:_TRACED]
    comparison = Comparison(fit, data, qubits)
    panels = [panel for q in qubits for panel in comparison.panels((q,))]
    figure = Figure((max(3.3 * len(panels) + 1, 7), 5.6), layout="constrained")
    if not panels:
        figure.suptitle("No qubit has both counts and a model")
        return figure
    grid = figure.subplots(
        2, len(panels), squeeze=False, sharex=True, sharey="row", height_ratios=(2.6, 1)
    )
    labels = list(dict.fromkeys(trace.label for panel in panels for trace in panel.traces))
    handles = {}
    for panel, (top, bottom) in zip(panels, grid.T, strict=True):
        for trace in panel.traces:
            handles[trace.label] = _draw_trace(top, bottom, trace, labels.index(trace.label))
        bottom.axhspan(-2, 2, color="0.92", zorder=0)
        top.set_title(panel.title)
        bottom.set_xlabel(comparison.axis)
    for axes in grid.ravel():
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_ylabel("expectation value")
    grid[1, 0].set_ylabel("residual (σ)")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle("Counts (points) and model (lines), over the same circuits", fontsize=11)
    return figure


def _most_telling(atlas: Atlas, fit: LindbladFit) -> list[int]:
    """The physical qubits with results: bad fits first, then by how soon they lose coherence."""
    times = (atlas.series[name].sizes for name in ("T2star", "T2", "T1") if name in atlas.series)
    ranked = [site[0] for sizes in times for site in sizes]
    live, bad = set(fit.physical_qubits).difference(fit.left_out), atlas.bad
    listed = (q for q in dict.fromkeys([*ranked, *fit.physical_qubits]) if q in live)
    return sorted(listed, key=lambda q: q not in bad)


def _draw_trace(top: Axes, bottom: Axes, trace: Trace, index: int) -> Line2D:
    colour = _CURVES[index] if index < len(_CURVES) else f"C{index + 1}"
    top.plot(trace.times, trace.predicted, color=colour, linewidth=1)
    residual = (trace.measured - trace.predicted) / trace.error
    bottom.plot(trace.times, residual, "o", markersize=2.5, color=colour)
    return top.errorbar(
        trace.times, trace.measured, trace.error, fmt="o", markersize=3, color=colour
    ).lines[0]


def kossakowski(fit: LindbladFit) -> Figure:
    """The blocks of G with the most correlated dissipation, or else with the most dissipation."""
    terms = terms_of(fit.model)
    regions = _strongest(terms)
    columns = min(3, max(1, len(regions)))
    rows = -(-len(regions) // columns) or 1
    figure = Figure((3.6 * columns + 1.2, 3.7 * rows + 0.7), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid[len(regions) :]:
        axes.set_axis_off()
    if not regions:
        figure.suptitle("No dissipation was found")
        return figure
    step = effects.step_of(fit)
    scale, unit = (1.0, "1/s") if step is None else (step, "for one layer")
    blocks = [scale * paulis.hermitian(terms.chi(region))[1:, 1:] for region in regions]
    limit = max(np.abs(block).max() for block in blocks)
    for axes, region, block in zip(grid, regions, blocks, strict=False):
        image = _draw_block(axes, block, len(region), limit)
        axes.set_title(_title(fit, region), fontsize=10)
    figure.colorbar(image, ax=list(grid), label=f"G ({unit})", shrink=0.7)
    figure.suptitle(
        "Kossakowski blocks\nreal parts on and above the diagonal, imaginary below", fontsize=11
    )
    return figure


def _strongest(terms: Terms) -> list[Region]:
    sizes: dict[Region, float] = {}
    for key, value in terms.items():
        if not is_hamiltonian(key) and len(key[0]) <= 3:
            sizes[key[0]] = sizes.get(key[0], 0.0) + abs(value)
    return sorted(maximal(sizes), key=lambda r: (-len(r), -sizes[r]))[:_BLOCKS]


def _draw_block(axes: Axes, block: Array, size: int, limit: float) -> AxesImage:
    present = np.flatnonzero(block.diagonal()) if size > 1 else np.arange(3)
    block = block[np.ix_(present, present)]
    shown = np.triu(block.real) + np.tril(block.imag, -1)
    image = axes.imshow(shown, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    labels = [paulis.label(j + 1, size) for j in present.tolist()]
    font, many = min(10, 220 / len(labels)), len(labels) > _WRITTEN_OUT
    axes.set_xticks(range(len(labels)), labels, fontsize=font, rotation=90 * many)
    axes.set_yticks(range(len(labels)), labels, fontsize=font)
    for (a, b), value in np.ndenumerate([] if many else shown):
        if abs(value) > 1e-4 * limit:
            text, colour = f"{value:.4g}" + "i" * (a > b), "w" if abs(value) > 0.6 * limit else "k"
            axes.text(b, a, text, ha="center", va="center", fontsize=7, color=colour)
    return image


def _title(fit: LindbladFit, region: Region) -> str:
    """The qubits, and for several the kind of the largest dissipative term on all of them."""
    names = ", ".join(str(fit.physical_qubits[q]) for q in region)
    if len(region) == 1:
        return f"qubit {names}"
    if expected_terms.named(fit, region) in expected_terms.gate_sites(fit):
        return f"qubits {names}\na gate's errors"
    sizes = ((abs(v), c) for c, v in zip(*terms_of(fit.model).blocks[region], strict=True))
    code = int(max(item for item in sizes if not is_hamiltonian((region, item[1])))[1])
    return f"qubits {names}\n{words.physical(term_name(code, len(region)))}"
