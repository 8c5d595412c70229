"""The parts of the page, from top to bottom."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median
from xml.etree.ElementTree import Element

import numpy as np

from ..._core.base.grouping import group_by
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..._core.results.record import space_of
from ..._tools.results import Results
from ..content.atlas import Atlas
from ..content.attention import Item
from ..content.effects import LIKELIEST, Sensitivity
from ..content.series import Series
from ..content.trends import FALSE_ALARM, History, date_text, visible_change
from . import tables
from .markup import Content, folded, tag

_ITEMS = 8  # that need attention, beyond which the notes fold away
_MARKS = 4  # of one line, before the rest fold away
_FOR_QUARTILES = 8  # values


def _section(name: str, heading: str, *content: Content, tools: Content = None) -> Element:
    return tag("section", tag("div.top", tag("h2", heading), tools), content, id=name)


def _hint(text: str) -> Element:
    return tag("p.hint", text)


def _search_box() -> Element:
    example = "Search: 12, 12-13, bad, published"
    return tag("input.search.scripted", type="search", placeholder=example, aria_label="Search")


def header(heading: str, atlas: Atlas) -> Element:
    """The title, the verdict, and the switch between light and dark."""
    results, total = atlas.results, len(atlas.results.qubits)
    where = f" on {len(atlas.bad)} of {words.counted(total, 'qubit')}" * (
        0 < len(atlas.bad) < total
    )
    verdict = tag(f"span.verdict.{results.quality}", f"Fit quality {results.quality}{where}")
    switch = tag("button.tool.scripted", "Dark", id="theme", aria_label="Dark mode")
    return tag("header", tag("h1", heading), verdict if results.measured else None, switch)


def attention(items: Sequence[Item], found: Sequence[Sensitivity]) -> Element:
    """The list, and the likeliest effects that were not found."""
    notes = [item for item in items if item.level == "note"]
    urgent = len(notes) < len(items)
    hidden = notes if urgent and len(items) > _ITEMS else []
    shown = items[: len(items) - len(hidden)]
    absent = ", ".join(
        f"{search.kind} ({search.typical})"
        for search in found
        if search.kind in LIKELIEST and search.places and not search.found
    )
    return _section(
        "attention",
        "Needs attention" if urgent else "Nothing needs attention",
        _list(shown) if shown else None,
        _folded_notes(hidden) if hidden else None,
        _hint(f"None found, with the size that would have been seen: {absent}.")
        if absent
        else None,
    )


def _list(items: Sequence[Item]) -> Element:
    return tag("ul.items", map(_item, items))


def _folded_notes(notes: Sequence[Item]) -> Element:
    headlines = "; ".join(note.headline for note in notes)
    return folded(f"{words.counted(len(notes), 'note')}: {headlines}", _list(notes))


def _item(item: Item) -> Element:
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


def facts(results: Results, data: ShadowData | None) -> Element:
    """Where, when and how the counts were taken."""
    run = results.run or (results.run if data is None else data.run)
    known = {"Backend": run.backend, "Date": date_text(run.date)}
    if results.is_device:
        known |= _device_facts(results)
    elif results.fit is not None:
        known |= _fit_facts(results.fit, data)
    known |= {"Jobs": ", ".join(run.job_ids)} if run.job_ids else {}
    return tag(
        "dl.facts",
        (
            tag(
                "div" + ".jobs" * (name == "Jobs"),
                tag("dt", name),
                tag("dd", text) if text else tag("dd.hint", "not recorded"),
            )
            for name, text in known.items()
        ),
    )


def _fit_facts(fit: LindbladFit, data: ShadowData | None) -> dict[str, str | None]:
    shots = fit.details.get("shots") or (None if data is None else data.shots.sum())
    window, layer = fit.details.get("window"), fit.layer
    if window is not None:
        depth = layer and words.counted(round(window / layer.step), "layer")
        window = depth or words.quantity(window, None, "s", 3)
    return {
        "Shots": f"{shots:,.0f}" if shots else None,
        "Window": window,
        "Version": fit.details.get("version"),
        "Qubits": f"{len(fit.physical_qubits):,}",
        "Method": fit.method,
    } | ({"Layer": layer.describe()} if layer else {})


def _device_facts(results: Results) -> dict[str, str | None]:
    def share(name: str) -> str:
        measured = [row.measured for row in results.rows if row.name == name]
        return f"{sum(measured):,} of {len(measured):,}"

    calibration = results.run.calibration
    return {
        "Calibrated": date_text(calibration.date) if calibration else None,
        "Qubits measured": share("T1"),
        "Gates measured": share("gate_error"),
    }


def explorer() -> Element:
    """The places that the script fills with the map."""
    return _section(
        "map",
        "The device",
        tag("noscript", _hint("The map and the charts need JavaScript; the tables do not.")),
        tag("div", id="tabs", role="group", aria_label="Quantity on the map"),
        tag(
            "div.explorer",
            tag("div.card", tag("div", id="drawing"), tag("div", id="legend")),
            tag("aside.card", id="details", aria_live="polite"),
        ),
        tools=_search_box(),
    )


def _cards(kind: str, shown: Iterable[Series], card: Callable[[Series], Element]) -> Content:
    """A card for each quantity, under a heading for each group if there are several."""
    groups = group_by((s for s in shown if not s.quantity.part_of), lambda series: series.group)
    return [
        [tag("h3.group", name) if len(groups) > 1 else None, tag(kind, map(card, group))]
        for name, group in groups.items()
    ]


def distributions(atlas: Atlas) -> Element:
    """Each quantity's median and histogram."""
    old = atlas.results.fit is not None and "slow_noise" not in atlas.series
    return _section(
        "distributions",
        "Medians and distributions",
        _hint(
            "Of magnitudes. Bars are measured; an outline or rings are what the backend published."
            + " This fit has no results for slow noise." * old
        ),
        _cards("div.cards", atlas.series.values(), _distribution),
    )


def _distribution(series: Series) -> Element:
    known = tag("small", "median") if math.isfinite(series.median) else None
    return tag(
        "div.card",
        tag("h3", series.label),
        tag("p.median", series.median_text, " ", known),
        tag("div.histogram", data_chart=series.key),
        map(_hint, _remarks(series)),
    )


def _remarks(series: Series) -> Iterator[str]:
    limits, noun = series.limits, series.noun
    if series.published:
        yield f"Published median {series.rounded(median(map(abs, series.published.values())))}"
    if len(series.sizes) >= _FOR_QUARTILES:
        low, high = map(series.rounded, np.quantile(list(series.sizes.values()), (0.25, 0.75)))
        yield f"Half of {words.counted(len(series.sizes), noun)} from {low} to {high}"
    if limits:
        always = series.is_time or series.quantity.name in ("readout_error", "gate_error")
        verdict = "Not resolved" if always else "None found"
        side = ("below", "above")[series.is_time]
        typical = series.rounded(median(limits), 2)
        yield f"{verdict} on {words.counted(len(limits), noun)}: typically {side} {typical}"
    if (unknown := len(series.readings) - len(series.sizes) - len(limits)) > 0:
        yield f"Undetermined on {words.counted(unknown, noun)}"
    if count := sum(map(series.fell_back, series.fallbacks)):
        yield f"Only published on {words.counted(count, noun)}"


def trends(history: History) -> Element | None:
    """Each quantity over the runs, and the table of changes."""
    if len(history.labels) < 2:
        return None
    measured = [series for series in history.series[-1].values() if series.readings]
    tests = sum(len(series.readings) for series in measured)
    total = sum(map(len, history.changes))
    cut = f"The table has the latest {tables.MOST_CHANGES:,} of {total:,} changes."
    return _section(
        "trends",
        f"Trends over {len(history.labels)} fits",
        _hint(
            "A line for each qubit or pair, and a bold one for the median of many. Red marks a "
            f"significant change; an unchanged device shows one in at most {FALSE_ALARM:.0%} of "
            "steps."
        ),
        _cards("div.cards.wide", measured, lambda series: _trend(series, history, tests)),
        tables.changes(history) if total else None,
        _hint(cut) if total > tables.MOST_CHANGES else None,
    )


def _trend(series: Series, history: History, tests: int) -> Element:
    count = sum(change.key == series.key for changes in history.changes for change in changes)
    before = history.series[-2].get(series.key)
    size = math.nan if before is None else visible_change(before, series, tests)
    text = words.counted(count, "significant change") if count else "No significant change"
    if math.isfinite(size):
        text += f"; visible from about {series.rounded(size, 2)}"
    elif not count:
        text = "The last two fits do not both determine it"
    chart = tag("div.trend", data_chart=series.key)
    return tag("div.card", tag("h3", series.label), chart, _hint(text))


def searches(fit: LindbladFit | None, found: Sequence[Sensitivity]) -> Element | None:
    """How well each kind of unexpected effect was looked for."""
    if fit is None:
        return None
    pairs = math.comb(len(fit.physical_qubits), 2) - space_of(fit).count(2)
    return _section(
        "search",
        "What was looked for",
        _hint(
            "An effect of the size given would be found about 19 times in 20, or more often. "
            + f"The search left out {words.counted(pairs, 'pair')} of qubits." * bool(pairs)
        ),
        tables.searches(found) if found else _hint("The fit has no estimates of other terms."),
    )


def results(atlas: Atlas) -> Element:
    """Every result, in tables that can be sorted, searched and downloaded."""
    fit = atlas.results.fit
    regions = None if fit is None else tables.regions(fit)
    download = tag("button.tool.scripted", "Download CSV", id="download")
    return _section(
        "results",
        "Every qubit, pair and gate" if atlas.results.is_device else "Every qubit and pair",
        _hint("A heading sorts its column, the worst first. Italics mark a bad fit."),
        tag("p.hint", id="matches", aria_live="polite"),
        tables.results(atlas),
        None if regions is None else folded("The test of fit, by region", regions),
        tools=[_search_box(), download],
    )
