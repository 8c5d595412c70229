"""An error budget as a table, and its figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import pandas as pd

from ..._core.results import words
from ..._noise.parameters import SOURCES, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUNDING = 1e-12
_LARGEST = 12  # rows that the figure draws singly
_AXIS = {"infidelity": "share of the infidelity", "bias": "share of the observable's bias"}


class ErrorBudget(pd.DataFrame):
    """A DataFrame with the columns source, qubits and error, largest first, and a figure."""

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    @classmethod
    def of(cls, rows: Mapping[Label, float], kind: str) -> Self:
        """Build the table.

        Args:
            rows: Each row's error.
            kind: What they add up to: ``"infidelity"`` or ``"bias"``.
        """
        kept = [(*label, float(error)) for label, error in rows.items() if abs(error) > _ROUNDING]
        kept.sort(key=lambda row: -abs(row[2]))
        table = cls(kept, columns=["source", "qubits", "error"]).astype({"error": float})
        table.attrs["kind"] = kind
        return table

    def figure(self) -> "Figure":
        """A bar for each source, beside one for each of the largest rows."""
        from matplotlib.figure import Figure

        totals = self.groupby("source")["error"].sum().sort_values(key=abs, ascending=False)
        top = self.head(_LARGEST)
        figure = Figure(figsize=(9, 1.4 + 0.26 * max(len(top), len(totals))), layout="constrained")
        left, right = figure.subplots(1, 2)
        _bars(left, list(totals.index), list(totals.index), list(totals))
        names = [f"{s} {words.qubit_label(q)}" for s, q in zip(top.source, top.qubits, strict=True)]
        _bars(right, names, list(top.source), list(top.error))
        left.set_title(f"By source: {self.error.sum():.3g} in all", loc="left")
        right.set_title("The largest rows, with their qubits", loc="left")
        figure.supxlabel(_AXIS.get(self.attrs.get("kind", ""), "error"), fontsize="medium")
        return figure


def _bars(axes: "Axes", names: list[str], sources: list[str], errors: list[float]) -> None:
    bars = axes.barh(names, errors, color=[f"C{SOURCES.index(source)}" for source in sources])
    axes.bar_label(bars, fmt="%.2g", padding=3, fontsize="small")
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.margins(x=0.22)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
