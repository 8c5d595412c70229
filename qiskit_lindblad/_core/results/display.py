"""Rows as text for a terminal, and as HTML for a notebook."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from statistics import median
from typing import Any

from ..base.grouping import group_by
from . import words
from .findings import grouped
from .quantities import QUANTITIES
from .row import CLEAR, Row

Cells = Sequence[str]

WHOLE_UP_TO = 80
"""Rows. More no longer fit on two screens, and give way to an overview."""

_WORST = 3  # values of each quantity in an overview
_DIGITS = 4  # of a value without an error


def title(row: Row) -> str:
    """A row's quantity in words, with its gate, or a warning that it is a layer's average."""
    return words.titled(row.name, row.gate, row.averaged)


def is_time(row: Row) -> bool:
    """Whether small values are the bad ones."""
    return row.name in QUANTITIES and QUANTITIES[row.name].is_time


def is_clear(row: Row) -> bool:
    """Whether a value stands clear of its error, so that it can be ranked."""
    return bool(CLEAR * row.stderr < abs(row.value) < math.inf)


def is_bound(row: Row) -> bool:
    """Whether a limit stands for the value: a decay too slow to resolve, or a size not found."""
    unseen = not is_clear(row) if is_time(row) else row.value == 0
    return row.measured and unseen and 0 < row.limit < math.inf


def value_text(row: Row) -> str:
    """Such as ``4.02 ± 0.03 kHz``, ``< 90 Hz``, ``> 800 µs`` or ``undetermined``."""
    if not row.measured:
        return words.quantity(row.value, None, row.unit, 3)
    if is_bound(row):
        return f"{'>' if is_time(row) else '<'} {words.quantity(row.limit, None, row.unit, 2)}"
    unknown = is_time(row) and not is_clear(row)
    return "undetermined" if unknown else words.quantity(row.value, row.stderr, row.unit)


def owner_text(row: Row) -> str:
    """Such as `` on 4``, where a pair's row concerns one of its qubits."""
    of_first = row.name in QUANTITIES and QUANTITIES[row.name].of_first
    return f" on {row.qubits[0]}" * (of_first and len(row.qubits) > 1)


def _flagged(row: Row) -> str:
    return value_text(row) + owner_text(row) + f" ({row.quality})" * (row.quality != "good")


def aligned_columns(lines: Iterable[Cells]) -> list[str]:
    """Pad cells so that they stand in columns."""
    table = list(lines)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]


def listing(rows: Iterable[Row]) -> list[Cells]:
    """A heading, and a line for each row."""
    cells = ((title(r), words.qubit_label(r.qubits), value_text(r), r.quality) for r in rows)
    return [("", "qubits", "value", "quality"), *cells]


def overview(rows: Iterable[Row]) -> list[Cells]:
    """A heading, and for each quantity the median of its good rows and the worst clear ones."""
    groups = group_by(rows, title)
    return [("", "good", "median", "worst"), *((name, *_digest(g)) for name, g in groups.items())]


def _digest(rows: list[Row]) -> Cells:
    known = [r for r in rows if math.isfinite(r.value) and r.stderr != math.inf]
    sound = [row.value for row in known if row.quality != "bad"]
    middle = words.quantity(median(sound), None, rows[0].unit, _DIGITS) if sound else "-"
    ranked = [row for row in known if is_clear(row) or not row.measured]
    ranked.sort(key=lambda row: abs(row.value), reverse=not is_time(rows[0]))
    worst = [f"{words.qubit_label(r.qubits)}: {_flagged(r)}" for r in ranked[:_WORST] if r.value]
    good = sum(row.quality == "good" for row in known)
    return f"{good}/{len(rows)}", middle, ";  ".join(worst) or "-"


def table_lines(rows: Sequence[Row], whole: bool | None = None) -> list[str]:
    """Every row, or an overview. By default the first, if there are few."""
    whole = len(rows) <= WHOLE_UP_TO if whole is None else whole
    rows = sorted(rows, key=lambda row: row.gate)
    return aligned_columns(listing(rows) if whole else overview(rows))


class Judged:
    """The verdict on a fit or a device model, and what ``print`` and a notebook show of it."""

    findings: Any  # a sequence of Finding, which each record declares itself

    @property
    def quality(self) -> str:
        """``"good"`` or ``"bad"``; :attr:`warnings` gives the reasons."""
        return "bad" if any(finding.bad for finding in self.findings) else "good"

    @property
    def warnings(self) -> list[str]:
        """What is wrong, unmeasured or worth knowing. Alike findings share a line."""
        return grouped(self.findings)

    def _shown(self) -> list[Row]:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(repr(self)[1:-1], self._shown(), self.warnings)

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], self._shown(), self.warnings)


def as_text(heading: str, rows: Sequence[Row], warnings: Iterable[str] = ()) -> str:
    """What ``print`` shows of a fit or a device model."""
    more = ["summary() has every row."] * (len(rows) > WHOLE_UP_TO)
    return "\n".join([heading, *table_lines(rows), *more, *(f"warning: {w}" for w in warnings)])


def as_html(heading: str, rows: Sequence[Row], warnings: Iterable[str] = ()) -> str:
    """What a notebook shows: a line for each qubit, pair and gate, under an overview if many."""
    tables = "".join(_html_table(_by_site(part)) for part in _parts(rows))
    if len(rows) > WHOLE_UP_TO:
        folded = f"<details><summary>Every qubit and pair</summary>{tables}</details>"
        tables = _html_table(overview(sorted(rows, key=lambda row: row.gate))) + folded
    notes = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return f"<div><p><b>{escape(heading)}</b></p>{tables}{f'<ul>{notes}</ul>' * bool(notes)}</div>"


def _parts(rows: Iterable[Row]) -> Iterable[list[Row]]:
    """The rows that share a table: those of gates or not, and on one qubit or more."""
    parts = group_by(rows, lambda row: (bool(row.gate), len(row.qubits) > 1))
    return (parts[kind] for kind in sorted(parts))


def _by_site(rows: list[Row]) -> list[Cells]:
    columns = {name: title(own[0]) for name, own in group_by(rows, lambda row: row.name).items()}
    if rows[0].gate:
        columns = {name: words.physical(name) for name in columns}
    ordered = sorted(rows, key=lambda row: (row.gate, row.site))
    cells = group_by(ordered, lambda row: f"{row.gate} {words.qubit_label(row.site)}".strip())
    corner = "gate" if rows[0].gate else "qubit" + "s" * (len(rows[0].qubits) > 1)
    body = ((place, *(_joined(own, name) for name in columns)) for place, own in cells.items())
    return [(corner, *columns.values()), *body]


def _joined(rows: list[Row], name: str) -> str:
    return "; ".join(_flagged(row) for row in rows if row.name == name)


def _html_table(lines: list[Cells]) -> str:
    def line(cells: Cells, tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(cells, "td") for cells in lines[1:])
    return f"<table><thead>{line(lines[0], 'th')}</thead><tbody>{body}</tbody></table>"
