"""The report's tables."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

from ..._algebra.regions import Region
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..content import effects
from ..content.atlas import Atlas
from ..content.series import Series
from .markup import Content, tag
from .payload import History, key

MOST_CHANGES = 1000


def link(site: Region, text: str = "", quantity: str = "") -> Element:
    """A button that selects a site on the map, and a quantity with it."""
    return tag(
        "button.site",
        tag("b", words.qubit_label(site)),
        f": {text}" * bool(text),
        data_site=key(site),
        data_quantity=quantity or None,
    )


def _table(name: str, columns: Sequence[str], rows: Iterable[Content]) -> Element:
    """A table that the script sorts by its cells' ``data-sort``, or else by their text."""
    head = tag("tr", (tag("th", tag("button", column), scope="col") for column in columns))
    body = tag("tbody", (tag("tr", row) for row in rows))
    return tag("div.scroll", tag("table.sortable", tag("thead", head), body, id=name))


def _cell(content: Content, order: float | str | None = None) -> Element:
    return tag("td", content, data_sort=order)


def _result(quantity: Series, site: Region) -> Element:
    """The worst sorts first, then a mere limit, and what is unknown always last."""
    size = quantity.sizes.get(site)
    if size is not None:
        order = f"{size if quantity.is_time else -size:.7g}"
    else:
        order = "" if quantity.severity(site) is None else "1e300"
    published = quantity.published_text(site) if quantity.readings else ""
    reading = quantity.readings.get(site)
    return tag(
        "td.doubtful" if reading and reading.quality == "bad" else "td",
        quantity.text(site),
        tag("small", f"published {published}") if published else None,
        data_sort=order,
        data_colour=quantity.colour(site),
    )


def results(atlas: Atlas, pairs: bool) -> Element | None:
    """One row for each qubit, or for each pair."""
    columns = [q for q in atlas.quantities.values() if any((len(s) > 1) == pairs for s in q.sites)]
    known = {
        *atlas.lattice,
        *atlas.strays,
        *(s for q in columns for s in q.sites),
    }
    sites = sorted({s for s in known if len(s) > 1} if pairs else zip(atlas.points))
    kinds: dict[Region, list[str]] = {}
    for effect in atlas.effects:
        kinds.setdefault(effect.qubits, []).append(effect.kind)

    def remarks(site: Region) -> Element:
        bad = bool(atlas.bad.intersection(site))
        texts = ["bad fit"] * bad + kinds.get(site, [])
        return tag("td.remarks", ", ".join(texts), data_sort=-10 * bad - len(texts))

    rows = (
        [_cell(link(site), j), *(_result(q, site) for q in columns), remarks(site)]
        for j, site in enumerate(sites)
    )
    names = [q.label for q in columns]
    first = "Pair" if pairs else "Qubit"
    return _table(f"{first.lower()}s", [first, *names, "Remarks"], rows) if sites else None


def searches(found: Sequence[effects.Search]) -> Element:
    """Each kind of effect, with the size that would have been seen."""

    def row(search: effects.Search) -> Content:
        verdict = "none found" if search.places else "undetermined"
        blind = f"; undetermined on {search.blind:,}" * bool(search.blind and search.places)
        cells = [
            words.capital(search.kind),
            tag("b.found", f"found on {search.found:,}") if search.found else verdict,
            search.typical,
            search.worst,
            f"{search.places or search.blind:,}{blind}",
        ]
        return tag("tr", map(_cell, cells))

    names = ("Effect", "Result", "Would be seen from", "At the worst place", "Places searched")
    head = tag("thead", tag("tr", (tag("th", name, scope="col") for name in names)))
    return tag("div.scroll.whole", tag("table", head, tag("tbody", map(row, found)), id="searches"))


def changes(history: History) -> Element:
    """The significant changes, the latest and then the clearest first."""
    listed = [(j, c) for j in reversed(range(len(history.labels))) for c in history.changes[j]]
    rows = (
        [
            _cell(link(c.site, quantity=c.name), c.site[0]),
            _cell(words.capital(c.label)),
            _cell(history.labels[j], -j),
            _cell(f"{c.before} → {c.after}", f"{-c.ratio:.5g}"),
            _cell(f"{c.z:.1f}", f"{-c.z:.5g}"),
        ]
        for j, c in listed[:MOST_CHANGES]
    )
    return _table("changes", ("Where", "What", "In", "Change", "Standard errors"), rows)


def regions(fit: LindbladFit) -> Element | None:
    """The test of fit on each region, the worst first."""
    ranked = sorted(
        fit.details.get("regions", []), key=lambda r: (r["verdict"] == "good", -r["chi2_per_dof"])
    )
    rows = (
        [
            _cell(words.qubit_label(r["qubits"]), min(r["qubits"])),
            _cell(r["verdict"].replace("_", " ")),
            *(_cell(f"{r[name]:.2f}", f"{-r[name]:.4g}") for name in ("chi2_per_dof", "widening")),
        ]
        for r in ranked
    )
    columns = ("Qubits", "Verdict", "χ²/dof", "Errors widened by")
    return _table("regions", columns, rows) if ranked else None
