"""Results as text for a terminal."""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any, NamedTuple

from .._algebra.regions import Region
from .._core.data import ShadowData, describe_layer
from .._core.fit import LindbladFit
from .._views import effects, words

WHOLE_UP_TO = 8  # qubits; the table of more no longer fits on two screens
_WORST, _MOST_LINES, _MOST_QUBITS, _DIGITS = 3, 10, 20, 4
_SHORT_IS_BAD = ("T1", "T2", "T2star")
_READOUT = ("readout P(1|0)", "readout P(0|1)")


class Row(NamedTuple):
    """A row of a fit's summary, or a readout error."""

    name: str
    qubits: Region
    value: float
    stderr: float
    unit: str
    quality: str


def aligned_columns(lines: Iterable[Sequence[str]]) -> list[str]:
    """Pad cells so that they stand in columns."""
    table = list(lines)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]


def bad_qubits(fit: LindbladFit) -> list[int]:
    """The physical qubits with a bad finding. One that names no qubit concerns them all."""
    bad = [finding for finding in fit.findings if finding.bad]
    return sorted({q for finding in bad for q in finding.qubits or fit.physical_qubits})


def readout_rows(fit: LindbladFit) -> list[Row]:
    """P(1|0) and then P(0|1), for each qubit that has results."""
    bad, rows = set(bad_qubits(fit)), []
    for side, name in enumerate(_READOUT):
        for j, q in enumerate(fit.physical_qubits):
            if q not in fit.left_out:
                value, error = float(fit.readout_error[j, side]), float(fit.readout_stderr[j, side])
                quality = "bad" if q in bad or not math.isfinite(error) else "good"
                rows.append(Row(name, (q,), value, error, "", quality))
    return rows


def fit_text(fit: LindbladFit, data: ShadowData, whole: bool) -> str:
    """The verdict, the results and what needs attention. A large device is summarised."""
    whole = whole or len(fit.physical_qubits) <= WHOLE_UP_TO
    summary = fit.summary()[list(Row._fields)].itertuples(index=False)
    rows = [*(Row(*row) for row in summary), *readout_rows(fit)]
    lines = [repr(fit)[1:-1], _origin(data), "", *(_table(rows) if whole else _overview(rows))]
    if odd := list(map(str, effects.unexpected_effects(fit))):
        lines += ["", "unexpected terms:", *(f"  {line}" for line in _first(odd, whole))]
    notes = [f"warning: {warning}" for warning in _first(fit.warnings, whole)]
    if (bad := bad_qubits(fit)) and len(fit.physical_qubits) > 1:
        shown = bad if whole else bad[:_MOST_QUBITS]
        names = ", ".join(map(str, shown)) + ", ..." * (len(shown) < len(bad))
        notes.append(f"bad qubits, {len(bad)} of {len(fit.physical_qubits)}: {names}")
    lines += ["", *notes] if notes else []
    return "\n".join(lines if whole else [*lines, "", "--all prints every row."])


def changes_text(changes: list[dict[str, Any]], step: float | None, whole: bool) -> str:
    """The rows of ``compare``, the clearest first. ``step`` is the time of a layer, if any."""
    if not changes:
        return "No significant change."
    shown = changes if whole else changes[: 2 * _MOST_LINES]
    lines = [("change", "qubits", "before", "after", "z")]
    for change in shown:
        name = change["name"]
        before, after = (_change(change, when, step) for when in ("before", "after"))
        qubits = words.qubit_label(change["qubits"])
        lines.append((_title(name), qubits, before, after, f"{change['z']:.1f}"))
    rest = len(changes) - len(shown)
    return "\n".join(
        [*aligned_columns(lines), *[f"and {rest:,} more; --all lists them"] * (rest > 0)]
    )


def _title(name: str) -> str:
    """A quantity in words; a coefficient keeps its symbol beside them."""
    if name == "h[Z]":  # not the detuning, which has the other sign and includes zz
        return "Z field, h[Z]"
    return f"{words.physical(name)}, {name}" if words.is_term(name) else words.physical(name)


def _change(change: dict[str, Any], when: str, step: float | None) -> str:
    if words.is_term(change["name"]):
        return words.term_quantity(change["name"], change[when], None, step, _DIGITS)
    return words.quantity(change[when], None, change["unit"], _DIGITS)


def _origin(data: ShadowData) -> str:
    counts = f"{data.shots.sum():,.0f} shots in {words.counted(len(data), 'circuit')}"
    longest = float(data.delays[-1])
    window, layer = words.quantity(longest, None, "s", _DIGITS), None
    if data.layer is not None:
        window = words.counted(round(longest / data.layer.step), "layer")
        layer = describe_layer(data.layer)
    return "; ".join(
        filter(None, [f"{counts}, to {window}", layer, data.run.backend, data.run.date])
    )


def _table(rows: list[Row]) -> list[str]:
    cells = [
        (
            _title(r.name),
            words.qubit_label(r.qubits),
            words.quantity(r.value, r.stderr, r.unit),
            r.quality,
        )
        for r in rows
    ]
    return aligned_columns([("", "qubits", "value", "quality"), *cells])


def _overview(rows: list[Row]) -> list[str]:
    """The median of each quantity over its good rows, and the worst of all that are determined."""
    lines = [("", "good", "median", "worst")]
    for name in dict.fromkeys(row.name for row in rows):
        own = [row for row in rows if row.name == name]
        known = [row for row in own if math.isfinite(row.value) and math.isfinite(row.stderr)]
        good = [row.value for row in known if row.quality == "good"]
        middle = words.quantity(median(good), None, own[0].unit, _DIGITS) if good else "-"
        known.sort(key=lambda row: abs(row.value), reverse=name not in _SHORT_IS_BAD)
        worst = [
            f"{words.qubit_label(r.qubits)}: {words.quantity(r.value, r.stderr, r.unit)}"
            + " (bad)" * (r.quality == "bad")
            for r in known[:_WORST]
            if r.value
        ]
        lines.append((_title(name), f"{len(good)}/{len(own)}", middle, ";  ".join(worst) or "-"))
    return aligned_columns(lines)


def _first(lines: list[str], whole: bool) -> list[str]:
    if whole or len(lines) <= _MOST_LINES:
        return lines
    return [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES:,} more"]
