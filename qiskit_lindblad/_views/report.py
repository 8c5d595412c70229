"""A fit as one self-contained HTML page."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from .._core.data import ShadowData
from .._core.fit import LindbladFit
from . import plots, ranking

_ROWS = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1150px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem 1.2rem .2rem 0; text-align: left; border-bottom: 1px solid #eee;
         white-space: nowrap; }
.scroll { overflow-x: auto; }
.good, .bad { padding: .15rem .6rem; border-radius: .3rem; color: #fff; background: #1a7f37; }
.bad { background: #c62828; }
summary { cursor: pointer; margin: .6rem 0; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _image(figure: Figure, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="svg")
    encoded = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'


def _table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(str(x))}</td>" for x in row) + "</tr>" for row in rows
    )
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    return (
        f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
        if body
        else "<p>None.</p>"
    )


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def _terms(rows: Iterable[Sequence]) -> str:
    return _table(
        ("Term", "Qubits", "Value"),
        ((term, ranking.qubit_label(q), ranking.quantity(*size)) for term, q, *size in rows),
    )


def _quantities(rows: Iterable[Sequence]) -> str:
    return _table(
        ("Quantity", "Qubits", "Value", "Quality"),
        (
            (name, ranking.qubit_label(q), ranking.quantity(*size), quality)
            for name, q, *size, quality in rows
        ),
    )


def page(fit: LindbladFit, title: str, data: ShadowData | None = None) -> str:
    """The page. All text in it is escaped, and it loads and runs nothing."""
    figures = plots.figures(fit, data)
    regions = sorted(
        fit.details.get("regions", []), key=lambda r: (r["verdict"] == "good", -r["chi2_per_dof"])
    )
    verdicts = (
        (
            ranking.qubit_label(r["qubits"]),
            r["verdict"],
            f"{r['chi2_per_dof']:.3f}",
            f"{r['widening']:.1f}",
        )
        for r in regions
    )
    terms = fit.to_dataframe()
    parts = [
        f"<h1>{escape(title)}</h1>",
        f'<p>Fit quality <span class="{fit.quality}">{fit.quality}</span> &nbsp; '
        f"{fit.model.num_qubits} qubits, {escape(fit.method)} method, {len(terms):,} terms. "
        "Errors are one standard deviation.</p>",
        "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in fit.warnings) + "</ul>",
        _folded(
            "Fit by region", _table(("Qubits", "Verdict", "χ²/dof", "Errors widened by"), verdicts)
        )
        * bool(regions),
        "<h2>Device map</h2>",
        _image(figures["device_map"], "The qubits and their couplings"),
        "<h2>Unexpected terms</h2>",
        _terms(ranking.unexpected(fit).head(_ROWS).itertuples(index=False)),
        "<h2>Worst qubits and couplings</h2>",
        _quantities(ranking.worst(fit, 5).itertuples(index=False)),
        _folded("Every qubit and pair", _quantities(fit.summary().itertuples(index=False))),
        _folded("Every term, largest first", _terms(terms.itertuples(index=False))),
        "<h2>Dissipation</h2>",
        _image(figures["kossakowski"], "Blocks of the Kossakowski matrix"),
    ]
    if data is not None:
        parts += [
            "<h2>Data and model</h2>",
            _image(figures["data_and_model"], "Counts against the model"),
        ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
