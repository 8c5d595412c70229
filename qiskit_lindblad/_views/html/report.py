"""One or several fits as a self-contained HTML page."""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from xml.etree.ElementTree import Element

import numpy as np

from ... import __version__
from ..._core.base.storage import FilePath, atomic_write
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._core.results import display, words
from ..._core.results.record import space_of
from ..content import attention, curves, effects, trends
from ..content.atlas import Atlas
from ..content.series import READOUT, SLOW_NOISE, SLOW_PARTS, Series, quantities
from . import tables
from .markup import Content, document, folded, tag
from .payload import History, payload

_MARKS = 4  # of one line, before the rest fold away
_FOR_QUARTILES = 8  # values


def write_report(
    fits: LindbladFit | Sequence[LindbladFit],
    path: FilePath,
    data: ShadowData | None = None,
    *,
    title: str | None = None,
    labels: Sequence[str] | None = None,
) -> None:
    """Write one HTML page that works offline.

    Args:
        fits: A fit, or several of one device for trends. They are put in order of date if all
            have one, and otherwise taken as oldest first. The page is about the last.
        path: The file to write.
        data: The last fit's counts, to show them against the model.
        title: By default, the backend's name and the number of qubits.
        labels: A name for each fit; by default its date.
    """
    text = page(fits, title, data, labels=labels)
    with atomic_write(path) as stream:
        stream.write(text.encode())


def page(
    fits: LindbladFit | Sequence[LindbladFit],
    title: str | None = None,
    data: ShadowData | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> str:
    """The text that :func:`write_report` writes."""
    ordered, names = trends.in_order(fits, labels)
    fit = ordered[-1]
    data = None if data is None else curves.matched(fit, data)
    atlas = Atlas.of(fit)
    results = [*map(quantities, ordered[:-1]), atlas.quantities]
    history = History(names, results, trends.changes(ordered))
    searches = effects.searches(fit, atlas.effects)
    heading = str(title or _title(fit))
    regions = tables.regions(fit)
    body = [
        tag("header", tag("h1", heading), _verdict(fit, atlas)),
        _attention(fit, atlas, history, searches),
        _facts(fit, data),
        _section("map", "The device", _explorer()),
        _section("distributions", "Medians and distributions", _distributions(atlas)),
        _trends(history) if len(ordered) > 1 else None,
        _searches(fit, searches),
        _section(
            "results",
            "Every qubit and pair",
            _hint("A heading sorts its column, the worst first. Italics mark a bad fit."),
            tables.results(atlas, pairs=False),
            tables.results(atlas, pairs=True),
            None if regions is None else folded("The test of fit, by region", regions),
        ),
        tag(
            "footer",
            "Errors are one standard deviation; < and > are 95% limits. "
            f"Written by qiskit-lindblad {__version__}.",
        ),
    ]
    return document(heading, body, payload(fit, atlas, history, data))


def _title(fit: LindbladFit) -> str:
    count = words.counted(len(fit.physical_qubits), "qubit")
    backend = fit.run.backend
    kind = "Noise of a layer on" if fit.layer else "Idle noise of"
    return f"{kind} {count}{f' of {backend}' if backend else ''}"


def _section(name: str, heading: str, *content: Content) -> Element:
    return tag("section", tag("h2", heading), content, id=name)


def _hint(text: str) -> Element:
    return tag("p.hint", text)


def _verdict(fit: LindbladFit, atlas: Atlas) -> Element:
    total = words.counted(len(atlas.points), "qubit")
    where = f" on {len(atlas.bad)} of {total}" * (0 < len(atlas.bad) < len(atlas.points))
    return tag(f"span.verdict.{fit.quality}", f"Fit quality {fit.quality}{where}")


def _attention(
    fit: LindbladFit, atlas: Atlas, history: History, searches: Sequence[effects.Search]
) -> Element:
    items = attention.items(fit, atlas, history.changes[-1])
    urgent = any(item.level != "note" for item in items)
    absent = [
        f"{search.kind} ({search.typical})"
        for search in searches
        if search.kind in effects.LIKELIEST and search.places and not search.found
    ]
    return _section(
        "attention",
        "Needs attention" if urgent else "Nothing needs attention",
        tag("ul.items", map(_item, items)) if items else None,
        _hint(f"None found, with the size that would have been seen: {', '.join(absent)}.")
        if absent
        else None,
    )


def _item(item: attention.Item) -> Element:
    links = [tables.link(*mark) for mark in item.marks]
    shown = _MARKS if any(mark.text for mark in item.marks) else 3 * _MARKS
    more = folded(f"{len(links) - shown} more", links[shown:]) if links[shown:] else None
    first, rest = item.messages[:1], item.messages[1:]
    return tag(
        f"li.{item.level.split()[0]}",
        tag("span.level", item.level),
        tag(
            "div.what", tag("strong", words.capital(item.headline)), " ", tag("small", item.remark)
        ),
        tag(
            "div.where",
            links[:shown],
            more,
            map(_hint, first),
            folded(words.counted(len(rest), "more message"), map(_hint, rest)) if rest else None,
        ),
    )


def _facts(fit: LindbladFit, data: ShadowData | None) -> Element:
    run, layer = fit.run, fit.layer
    run = run or (run if data is None else data.run)
    shots = fit.details.get("shots") or (None if data is None else data.shots.sum())
    window = fit.details.get("window")
    if window is not None:
        depth = layer and words.counted(round(window / layer.step), "layer")
        window = depth or words.quantity(window, None, "s", 3)
    facts = {
        "Backend": run.backend,
        "Date": trends.date_text(run.date),
        "Shots": shots and f"{shots:,.0f}",
        "Window": window,
        "Version": fit.details.get("version"),
        "Qubits": f"{len(fit.physical_qubits):,}",
        "Method": fit.method,
    }
    facts |= {"Layer": layer.describe()} if layer else {}
    facts |= {"Jobs": ", ".join(run.job_ids)} if run.job_ids else {}
    return tag(
        "dl.facts",
        (
            tag("div", tag("dt", name), tag("dd", str(v)) if v else tag("dd.hint", "not recorded"))
            for name, v in facts.items()
        ),
    )


def _explorer() -> Content:
    """The places that the script fills."""
    return [
        tag("noscript", _hint("The map and the charts need JavaScript; the tables do not.")),
        tag("div", id="tabs", role="group", aria_label="Quantity on the map"),
        tag(
            "div.explorer",
            tag("div.card", tag("div", id="drawing"), tag("div", id="legend")),
            tag("aside.card", id="details", aria_live="polite"),
        ),
    ]


def _distributions(atlas: Atlas) -> Content:
    shown = [q for q in atlas.quantities.values() if q.name not in SLOW_PARTS]
    old = SLOW_NOISE not in atlas.quantities
    return [
        _hint(
            "Of magnitudes. Bars are the fit's; an outline or rings are what the backend published."
            + " This fit has no results for slow noise." * old
        ),
        tag("div.cards", map(_distribution, shown)),
    ]


def _distribution(quantity: Series) -> Element:
    known = tag("small", "median") if math.isfinite(quantity.median) else None
    return tag(
        "div.card",
        tag("h3", quantity.label),
        tag("p.median", quantity.median_text, " ", known),
        tag("div.histogram", data_chart=quantity.name),
        map(_hint, _remarks(quantity)),
    )


def _remarks(quantity: Series) -> Iterator[str]:
    limits = quantity.limits
    unknown = sum(not display.is_clear(r) for r in quantity.readings.values()) - len(limits)
    noun = "gate" if quantity.name == "gate_error" else "pair" if quantity.on_pairs else "qubit"
    published = [abs(value) for value in quantity.published.values()]
    if published and quantity.readings:
        yield f"Published median {quantity.rounded(median(published))}"
    if len(quantity.sizes) >= _FOR_QUARTILES:
        low, high = map(quantity.rounded, np.quantile(list(quantity.sizes.values()), (0.25, 0.75)))
        yield f"Half of {words.counted(len(quantity.sizes), noun)} from {low} to {high}"
    if limits:
        verdict = "Not resolved" if quantity.is_time or quantity.name == READOUT else "None found"
        side = "above" if quantity.is_time else "below"
        typical = quantity.rounded(median(limits), 2)
        yield f"{verdict} on {words.counted(len(limits), noun)}: typically {side} {typical}"
    if unknown:
        yield f"Undetermined on {words.counted(unknown, noun)}"


def _trends(history: History) -> Element:
    before, after = history.results[-2:]
    tests = sum(len(q.readings) for q in after.values())
    cards = []
    for name, quantity in after.items():
        if name in SLOW_PARTS or not quantity.readings:
            continue
        count = sum(change.name == name for changes in history.changes for change in changes)
        size = trends.visible_change(before[name], quantity, tests) if name in before else math.nan
        text = words.counted(count, "significant change") if count else "No significant change"
        if math.isfinite(size):
            text += f"; visible from about {quantity.rounded(size, 2)}"
        elif not count:
            text = "The last two fits do not both determine it"
        chart = tag("div.trend", data_chart=name)
        cards.append(tag("div.card", tag("h3", quantity.label), chart, _hint(text)))
    total = sum(map(len, history.changes))
    cut = f"The table has the latest {tables.MOST_CHANGES:,} of {total:,} changes."
    return _section(
        "trends",
        f"Trends over {len(history.labels)} fits",
        _hint(
            "A line for each qubit or pair, and the median of many in black. Red marks a "
            "significant change; an unchanged device shows one in at most "
            f"{trends.FALSE_ALARM:.0%} of steps."
        ),
        tag("div.cards.wide", cards),
        tables.changes(history) if total else None,
        _hint(cut) if total > tables.MOST_CHANGES else None,
    )


def _searches(fit: LindbladFit, searches: Sequence[effects.Search]) -> Element:
    space = space_of(fit)
    pairs = math.comb(len(fit.physical_qubits), 2) - space.count(2)
    return _section(
        "search",
        "What was looked for",
        _hint(
            "An effect of the size given would be found about 19 times in 20, or more often. "
            + f"The search left out {words.counted(pairs, 'pair')} of qubits." * bool(pairs)
        ),
        tables.searches(searches)
        if searches
        else _hint("The fit has no estimates of other terms."),
    )
