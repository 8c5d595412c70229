"""Figures of a fit. They use no pyplot state, so they are safe in the analysis thread."""

import numpy as np
from matplotlib.figure import Figure

from ..._algebra import paulis
from ..._algebra.regions import Region, maximal
from ..._algebra.terms import Terms, is_hamiltonian, term_name
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._core.generators.coefficients import terms_of
from ..._core.results import words
from ..content import effects, expected_terms
from ..content.curves import Comparison
from ..content.series import quantities
from .device_map import device_map

_BLOCKS = 6
_TRACED = 4
_CURVES = ("#0969da", "#d1571b", "#1a7f37", "#8250df")


def figures(fit: LindbladFit, data: ShadowData | None = None) -> dict[str, Figure]:
    """Every figure by name. The comparison with the counts needs the data."""
    found = {"device_map": device_map(fit), "kossakowski": kossakowski(fit)}
    return found if data is None else found | {"data_and_model": data_and_model(fit, data)}


def _largest(terms: Terms, region: Region) -> int:
    """The code of the largest dissipative term that involves all of a region."""
    sizes = ((abs(v), c) for c, v in zip(*terms.blocks[region], strict=True))
    return int(max(item for item in sizes if not is_hamiltonian((region, item[1])))[1])


def kossakowski(fit: LindbladFit) -> Figure:
    """The blocks of G with the most correlated dissipation, or else with the most dissipation."""
    terms = terms_of(fit.model)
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
    step = effects.step_of(fit)
    scale, unit = (1.0, "1/s") if step is None else (step, "for one layer")
    blocks = [scale * paulis.hermitian(terms.chi(region))[1:, 1:] for region in regions]
    gates = expected_terms.gate_sites(fit)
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
        kind = words.physical(term_name(_largest(terms, region), len(region)))
        kind = "a gate's errors" if expected_terms.named(fit, region) in gates else kind
        title = f"qubit{'s' * (len(region) > 1)} {names}"
        axes.set_title(f"{title}\n{kind}" if len(region) > 1 else title, fontsize=10)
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
    figure.colorbar(image, ax=list(grid), label=f"G ({unit})", shrink=0.7)
    figure.suptitle(
        "Kossakowski blocks\nreal parts on and above the diagonal, imaginary below", fontsize=11
    )
    return figure


def _most_telling(fit: LindbladFit) -> list[int]:
    """The physical qubits with results: bad fits first, then by how soon they lose coherence."""
    results = quantities(fit)
    times = (results[name].sizes for name in ("T2star", "T2", "T1") if name in results)
    ranked = [site[0] for sizes in times for site in sizes]
    live = [q for q in dict.fromkeys([*ranked, *fit.physical_qubits]) if q not in fit.left_out]
    bad = set(fit.bad_qubits)
    return sorted(live, key=lambda q: q not in bad)


def data_and_model(fit: LindbladFit, data: ShadowData) -> Figure:
    """Averages of the counts against the model's for the same circuits, worst qubits first."""
    qubits = _most_telling(fit)[:_TRACED]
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
            j = labels.index(trace.label)
            colour = _CURVES[j] if j < len(_CURVES) else f"C{j + 1}"
            handles[trace.label] = top.errorbar(
                trace.times, trace.measured, trace.error, fmt="o", markersize=3, color=colour
            )
            top.plot(trace.times, trace.predicted, color=colour, linewidth=1)
            residual = (trace.measured - trace.predicted) / trace.error
            bottom.plot(trace.times, residual, "o", markersize=2.5, color=colour)
        bottom.axhspan(-2, 2, color="0.92", zorder=0)
        top.set_title(panel.title)
        bottom.set_xlabel(comparison.axis)
    for axes in grid.ravel():
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_ylabel("expectation value")
    grid[1, 0].set_ylabel("residual (σ)")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("Counts (points) and model (lines), over the same circuits", fontsize=11)
    return figure
