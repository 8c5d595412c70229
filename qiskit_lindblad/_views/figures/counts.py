"""Counts against the model, as a figure."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..content.atlas import Atlas
from ..content.curves import Comparison, Trace

_TRACED = 4
_CURVES = ("#0969da", "#d1571b", "#1a7f37", "#8250df", "#1d2733")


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
            handles[trace.label] = _draw(top, bottom, trace, labels.index(trace.label))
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


def _draw(top: Axes, bottom: Axes, trace: Trace, index: int) -> Line2D:
    colour = _CURVES[index] if index < len(_CURVES) else f"C{index + 1}"
    top.plot(trace.times, trace.predicted, color=colour, linewidth=1)
    residual = (trace.measured - trace.predicted) / trace.error
    bottom.plot(trace.times, residual, "o", markersize=2.5, color=colour)
    return top.errorbar(
        trace.times, trace.measured, trace.error, fmt="o", markersize=3, color=colour
    ).lines[0]
