"""The report's tables."""

from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element

from ..._algebra.regions import Region
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..content import colours, effects
from ..content.atlas import Atlas
from ..content.series import QUBITS, Series
from ..content.trends import History
from .markup import Content, tag
from .payload import key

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


def _result(series: Series, site: Region) -> Element:
    """The worst sorts first, then a mere limit, and what was not measured always last."""
    size, severity, row = series.sizes.get(site), series.severity(site), series.readings.get(site)
    if size is not None:
        order = f"{size if series.is_time else -size:.7g}"
    else:
        order = "" if severity is None or row is None else "1e300"
    published = series.published_text(site).replace(" ", "\N{NO-BREAK SPACE}")
    note = "only published" if series.fell_back(site) else published and f"published {published}"
    value, *error = series.text(site).partition(" ± ")
    return tag(
        "td" + ".doubtful" * (row is not None and row.quality == "bad"),
        # A narrow column breaks before the error, and nowhere else.
        [tag("span", value), " ", tag("span", f"± {error[1]}")] if error[0] else tag("span", value),
        tag("small", note) if note else None,
        data_sort=order,
        data_shade=colours.shade(severity),
    )


def results(atlas: Atlas) -> Iterator[Content]:
    """For each group of quantities, a table of its qubits and one of its pairs.

    The parts of a quantity have a table of their own, which keeps the others narrow.
    """
    groups: dict[str, list[Series]] = {}
    for series in atlas.series.values():
        whole = series.quantity.part_of
        group = series.group if whole is None else f"Parts of the {words.physical(whole)}"
        groups.setdefault(group, []).append(series)
    for group, listed in groups.items():
        for first in ("Qubit", "Pair"):
            yield _listing(atlas, group, first, listed)


def _listing(atlas: Atlas, group: str, first: str, listed: list[Series]) -> Element | None:
    def belongs(site: Region) -> bool:
        return (len(site) > 1) == (first == "Pair")

    main, own = group == QUBITS, set(atlas.results.qubits)
    columns = [series for series in listed if any(map(belongs, series.sites))]
    known = {site for series in columns for site in series.sites}
    known.update([*atlas.lattice, *atlas.strays, *zip(atlas.points)] * main)
    if not (sites := list(enumerate(sorted(filter(belongs, known))))):
        return None
    sites.sort(key=lambda item: not own.issuperset(item[1]))  # those of the run first
    rows = (
        [_cell(link(site), j), *(_result(s, site) for s in columns), _remarks(atlas, site, columns)]
        for j, site in sites
    )
    name, title = f"{first.lower()}s", f"{first}s"
    if not main:
        name, title = "-".join([*group.split(), name]), f"{group}, by {first.lower()}"
    table = _table(name, [first, *(series.short_label for series in columns), "Remarks"], rows)
    return tag("div.listing", tag("h3.group", title), table)


def _remarks(atlas: Atlas, site: Region, columns: list[Series]) -> Element:
    """A qubit may be bad in one table and sound in the next."""
    rows = [series.readings[site] for series in columns if site in series.readings]
    sound = bool(rows) and all(row.quality == "good" for row in rows)
    spoilt = not (sound or atlas.bad.isdisjoint(site))
    of_gate = any(series.gate for series in columns)
    kinds = [effect.kind for effect in atlas.effects if effect.qubits == site and not of_gate]
    texts = ["bad fit"] * spoilt + kinds
    return tag("td.remarks", ", ".join(texts), data_sort=-10 * spoilt - len(texts))


def searches(found: Sequence[effects.Sensitivity]) -> Element:
    """Each kind of effect, with the size that would have been seen."""

    def row(search: effects.Sensitivity) -> Content:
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
            _cell(link(c.site, quantity=c.key), c.site[0]),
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
