"""Measured against published values, as a figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..._core.results import words
from ..content.atlas import Atlas
from ..content.series import Series

_COLUMNS = 3
_NAMED = 3  # sites that lie furthest from their published values
_FAR = 2  # the factor that the band spans to either side


def beside_published(atlas: Atlas) -> Figure | None:
    """A panel for each quantity that was both measured and published, if there is any."""
    shown = [s for s in atlas.series.values() if any(map(s.published.get, s.sizes))]
    if not shown:
        return None
    columns, rows = min(_COLUMNS, len(shown)), -(-len(shown) // _COLUMNS)
    figure = Figure((3.5 * columns, 3.4 * rows + 0.4), layout="constrained")
    for j, series in enumerate(shown, 1):
        _draw(figure.add_subplot(rows, columns, j), series)
    figure.suptitle("Measured against published; the band is a factor of two", fontsize=11)
    return figure


def _draw(axes: Axes, series: Series) -> None:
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
