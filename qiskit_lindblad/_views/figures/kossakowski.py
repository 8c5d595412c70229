"""The blocks of the Kossakowski matrix as a figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, maximal
from ..._algebra.terms import Terms, is_hamiltonian, term_name
from ..._core.fit import LindbladFit
from ..._core.generators.coefficients import terms_of
from ..._core.results import words
from ..content import effects, expected_terms

_BLOCKS = 6
_WRITTEN_OUT = 8  # rows of a block whose entries are given as numbers too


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
        image = _draw(axes, block, len(region), limit)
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


def _draw(axes: Axes, block: Array, size: int, limit: float) -> AxesImage:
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
