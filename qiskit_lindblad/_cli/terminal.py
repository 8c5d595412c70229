"""Results as text for a terminal, and as records for JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from .._core.data import ShadowData, describe_layer
from .._core.layers.layer import Layer
from .._core.results import display, words
from .._core.results.findings import grouped
from .._core.results.quantities import quality_of
from .._core.results.row import Row
from .._core.results.summary import in_summary, records
from .._tools.changes import Difference
from .._tools.results import Results
from .._views.content import effects
from .outcome import BAD_FIT, Learned, Outcome, Record

if TYPE_CHECKING:
    import pandas as pd

WHOLE_UP_TO = 8  # qubits; the table of more no longer fits on two screens
_MOST_LINES, _MOST_QUBITS, _DIGITS = 10, 20, 4
_READOUT = ("readout P(1|0)", "readout P(0|1)")


def bad_qubits(results: Results) -> list[int]:
    """The physical qubits with a bad finding. One that names no qubit concerns them all."""
    return sorted(q for q in results.qubits if quality_of(results.findings, [q]) == "bad")


def readout_rows(results: Results) -> list[Row]:
    """P(1|0) and then P(0|1), for each qubit that has results."""
    if (fit := results.fit) is None:
        return []
    quality = {r.qubits[0]: r.quality for r in results.rows if r.name == "readout_error"}
    return [
        Row(name, (q,), float(values[side]), float(errors[side]), "", quality.get(q, "bad"))
        for side, name in enumerate(_READOUT)
        for q, values, errors in zip(
            fit.physical_qubits, fit.readout_error, fit.readout_stderr, strict=True
        )
        if q not in fit.left_out
    ]


def verdict(learned: Learned, share: float, text: str, more: Mapping[str, object]) -> Outcome:
    """The quality, findings and readout errors. It fails if over ``share`` of qubits are bad."""
    results = Results.of(learned)
    bad, readout = bad_qubits(results), readout_rows(results)
    half = len(readout) // 2
    record: Record = {
        "quality": results.quality,
        "method": results.fit.method if results.fit else None,
        "warnings": grouped(results.findings),
        "findings": [asdict(finding) for finding in results.findings],
        "bad_qubits": bad,
        "readout": [
            {
                "qubit": up.qubits[0],
                "readout_error": [up.value, down.value],
                "stderr": [up.stderr, down.stderr],
            }
            for up, down in zip(readout[:half], readout[half:], strict=True)
        ],
    }
    code = BAD_FIT if len(bad) > share * len(results.qubits) + 1e-9 else 0
    return Outcome(text, {**record, **more}, code)


def result_records(learned: Learned, data: ShadowData) -> Record:
    """The rows and terms of a fit or a device model, and the size of its data."""
    results = Results.of(learned)
    return {
        "results": records(in_summary(results.rows), gate=results.is_device),
        "terms": results.fit.to_dataframe().to_dict("records") if results.fit else [],
        "shots": float(data.shots.sum()),
        "layer": None if data.layer is None else data.layer.to_header(),
    }


def fit_text(learned: Learned, data: ShadowData, whole: bool) -> str:
    """The verdict, the results and what needs attention. A large device is summarised."""
    results = Results.of(learned)
    own = set(results.qubits)
    rows = [r for r in in_summary(results.rows) if own.issuperset(r.qubits)] + readout_rows(results)
    whole = whole or (
        len(rows) <= display.WHOLE_UP_TO if results.is_device else len(own) <= WHOLE_UP_TO
    )
    lines = [repr(learned)[1:-1], _origin(data), "", *display.table_lines(rows, whole)]
    if results.fit and (odd := list(map(str, effects.unexpected_effects(results.fit)))):
        lines += ["", "unexpected terms:", *(f"  {line}" for line in _first(odd, whole))]
    if notes := _notes(results, whole):
        lines += ["", *notes]
    hint = "The report has every row." if results.is_device else "--all prints every row."
    return "\n".join(lines if whole else [*lines, "", hint])


def _notes(results: Results, whole: bool) -> list[str]:
    notes = [f"warning: {warning}" for warning in _first(grouped(results.findings), whole)]
    if (bad := bad_qubits(results)) and len(results.qubits) > 1:
        shown = bad if whole else bad[:_MOST_QUBITS]
        names = ", ".join(map(str, shown)) + ", ..." * (len(shown) < len(bad))
        notes.append(f"bad qubits, {len(bad)} of {len(results.qubits)}: {names}")
    return notes


def budget_text(budget: "pd.DataFrame", whole: bool) -> str:
    """An error budget: each source's sum with its largest row, or every row."""
    lines = [("source", budget.attrs["kind"], "qubits" if whole else "largest part")]
    if whole:
        rows = zip(budget["source"], budget["qubits"], budget["error"], strict=True)
        lines += [(source, f"{x: .5f}", words.qubit_label(qubits)) for source, qubits, x in rows]
    else:
        totals = budget.groupby("source")["error"].sum().sort_values(key=abs, ascending=False)
        for source, total in totals.items():
            _, qubits, largest = budget[budget["source"] == source].iloc[0]
            lines.append(
                (source, f"{total: .5f}", f"{largest: .5f} on {words.qubit_label(qubits)}")
            )
    return "\n".join(
        display.aligned_columns([*lines, ("total", f"{budget['error'].sum(): .5f}", "")])
    )


def change_records(changes: Sequence[Difference], gates: bool) -> list[Record]:
    """The rows of ``compare``; for device models, with their gates."""
    left_out = {"averaged"} | (set() if gates else {"gate"})
    return [{k: v for k, v in change._asdict().items() if k not in left_out} for change in changes]


def changes_text(changes: Sequence[Difference], layer: Layer | None, whole: bool) -> str:
    """The rows of ``compare``, the clearest first."""
    if not changes:
        return "No significant change."
    shown = changes if whole else changes[: 2 * _MOST_LINES]
    step = layer.step if layer else None
    lines = [("change", "qubits", "before", "after", "z")]
    for change in shown:
        before, after = change.texts(step, _DIGITS)
        qubits = words.qubit_label(change.qubits)
        lines.append((_title(change), qubits, before, after, f"{change.z:.1f}"))
    rest = len(changes) - len(shown)
    more = [f"and {rest:,} more; --all lists them"] * (rest > 0)
    return "\n".join([*display.aligned_columns(lines), *more])


def _title(change: Difference) -> str:
    """A quantity in words; a coefficient keeps its symbol beside them."""
    if change.name == "h[Z]":  # not the detuning, which has the other sign and includes zz
        return "Z field, h[Z]"
    symbol = f", {change.name}" * words.is_term(change.name)
    return words.titled(change.name, change.gate, change.averaged) + symbol


def _origin(data: ShadowData) -> str:
    counts = f"{data.shots.sum():,.0f} shots in {words.counted(len(data), 'circuit')}"
    longest = float(data.delays[-1])
    window, layer = words.quantity(longest, None, "s", _DIGITS), None
    if data.layers and data.layer is None:
        window = words.counted(len(data.layers), "layer")
        return f"{counts}: waits and {window} of gates; {data.run.backend}; {data.run.date}"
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
