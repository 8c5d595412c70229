"""The rows of a fit, and rows as a table."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from . import gate_results
from .quantities import QUANTITIES, RANK, Quantity, make_row, unit_under
from .record import FitRecord, gates_of
from .row import Found, Row

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("name", "qubits", "value", "stderr", "unit", "quality")
_AVERAGED = "T1, T2, …: layer averages"


def rows_of(fit: FitRecord) -> list[Row]:
    """Every result of a fit, in the order of ``QUANTITIES``: more than ``summary()`` lists."""
    rows = _gate_rows(fit)
    for quantity in QUANTITIES.values():
        if quantity.compute is not None:
            rows += [_row(fit, quantity, found) for found in quantity.compute(fit)]
    return rows


def _row(fit: FitRecord, quantity: Quantity, found: Found) -> Row:
    qubits = tuple(fit.physical_qubits[q] for q in found.qubits)
    value = math.nan if (found.value, found.stderr) == (0, math.inf) else found.value
    row = make_row(quantity.name, qubits, value, found.stderr, fit.findings)
    return replace(
        row,
        unit=unit_under(fit.layer, row.unit),
        limit=row.limit if found.limit is None else found.limit,
        tested=found.tested,
        averaged=quantity.averaged and fit.layer is not None,
    )


def _gate_rows(fit: FitRecord) -> list[Row]:
    """What the layer's average shows, except where its variants show more."""
    if fit.layer is None:
        return []
    gates = gates_of(fit)
    rows = [] if gates is None else list(gates.rows)
    known = {(row.name, row.site) for row in rows}
    for name, qubits, value, stderr in gate_results.layer_rows(fit, fit.layer):
        row = make_row(
            name, tuple(fit.physical_qubits[q] for q in qubits), value, stderr, fit.findings
        )
        rows += [row] * ((name, row.site) not in known)
    number = {q: j for j, q in enumerate(fit.physical_qubits)}
    return sorted(rows, key=lambda row: (RANK[row.name], sorted(number[q] for q in row.qubits)))


def in_summary(rows: Iterable[Row]) -> list[Row]:
    """The rows that ``summary()`` lists."""
    return [row for row in rows if QUANTITIES[row.name].in_summary]


def with_readout(rows: Iterable[Row]) -> list[Row]:
    """Those of ``summary()`` and the readout errors, as ``print`` and an analysis give them."""
    return [r for r in rows if QUANTITIES[r.name].in_summary or r.name == "readout_error"]


def records(rows: Iterable[Row], gate: bool = False) -> list[dict[str, object]]:
    """The released columns of each row by name, and with ``gate`` that column too.

    A layer's average also has ``averaged``.
    """
    columns = (*COLUMNS, "gate") if gate else COLUMNS
    return [
        {name: getattr(row, name) for name in (*columns, *["averaged"] * row.averaged)}
        for row in rows
    ]


def frame(rows: Iterable[Row], gate: bool = False) -> "pd.DataFrame":
    """The table of :func:`records`. Its corner says so if some are a layer's averages."""
    import pandas as pd

    listed = list(rows)
    table = pd.DataFrame(records(listed, gate), columns=[*COLUMNS, *["gate"] * gate])
    return mark_averages(table) if any(row.averaged for row in listed) else table


def mark_averages(table: "pd.DataFrame") -> "pd.DataFrame":
    """Say in a table's corner, where no program trips over it, that it holds a layer's averages."""
    return table.rename_axis(columns=_AVERAGED)
