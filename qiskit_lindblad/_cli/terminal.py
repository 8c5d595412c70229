"""Results as text for a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._core.data import ShadowData, describe_layer
from .._core.fit import LindbladFit
from .._core.results import display, words
from .._core.results.quantities import quality_of
from .._core.results.row import Row
from .._core.results.summary import in_summary, rows_of
from .._views.content import effects

Change = Mapping[str, Any]
"""A row of ``compare``."""

WHOLE_UP_TO = 8  # qubits; the table of more no longer fits on two screens
_MOST_LINES, _MOST_QUBITS, _DIGITS = 10, 20, 4
_READOUT = ("readout P(1|0)", "readout P(0|1)")


def bad_qubits(fit: LindbladFit) -> list[int]:
    """The physical qubits with a bad finding. One that names no qubit concerns them all."""
    return sorted(q for q in fit.physical_qubits if quality_of(fit.findings, [q]) == "bad")


def readout_rows(fit: LindbladFit) -> list[Row]:
    """P(1|0) and then P(0|1), for each qubit that has results."""
    quality = {r.qubits[0]: r.quality for r in rows_of(fit) if r.name == "readout_error"}
    return [
        Row(name, (q,), float(values[side]), float(errors[side]), "", quality.get(q, "bad"))
        for side, name in enumerate(_READOUT)
        for q, values, errors in zip(
            fit.physical_qubits, fit.readout_error, fit.readout_stderr, strict=True
        )
        if q not in fit.left_out
    ]


def fit_text(fit: LindbladFit, data: ShadowData, whole: bool) -> str:
    """The verdict, the results and what needs attention. A large device is summarised."""
    whole = whole or len(fit.physical_qubits) <= WHOLE_UP_TO
    rows = [*in_summary(rows_of(fit)), *readout_rows(fit)]
    lines = [repr(fit)[1:-1], _origin(data), "", *display.table_lines(rows, whole)]
    if odd := list(map(str, effects.unexpected_effects(fit))):
        lines += ["", "unexpected terms:", *(f"  {line}" for line in _first(odd, whole))]
    notes = [f"warning: {warning}" for warning in _first(fit.warnings, whole)]
    if (bad := bad_qubits(fit)) and len(fit.physical_qubits) > 1:
        shown = bad if whole else bad[:_MOST_QUBITS]
        names = ", ".join(map(str, shown)) + ", ..." * (len(shown) < len(bad))
        notes.append(f"bad qubits, {len(bad)} of {len(fit.physical_qubits)}: {names}")
    lines += ["", *notes] if notes else []
    return "\n".join(lines if whole else [*lines, "", "--all prints every row."])


def changes_text(changes: Sequence[Change], step: float | None, whole: bool) -> str:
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
        [*display.aligned_columns(lines), *[f"and {rest:,} more; --all lists them"] * (rest > 0)]
    )


def _title(name: str) -> str:
    """A quantity in words; a coefficient keeps its symbol beside them."""
    if name == "h[Z]":  # not the detuning, which has the other sign and includes zz
        return "Z field, h[Z]"
    return f"{words.physical(name)}, {name}" if words.is_term(name) else words.physical(name)


def _change(change: Change, when: str, step: float | None) -> str:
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


def _first(lines: list[str], whole: bool) -> list[str]:
    if whole or len(lines) <= _MOST_LINES:
        return lines
    return [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES:,} more"]
