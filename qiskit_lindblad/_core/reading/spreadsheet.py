"""Counts as a table, read as labs and spreadsheets save it."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._algebra.regions import qubit_list
from ..base import settings
from ..base.notices import listed, warn
from ..base.provenance import RunInfo
from ..base.storage import Destination, atomic_write, check_version, name_of
from ..base.units import Units
from ..layers.layer import Layer
from . import table_text
from .frequencies import are_frequencies, parse_shots
from .table_header import METADATA, Header, NoHeader, find_header, tidy
from .table_rows import Rows

VERSION = 2
_LONGEST_CELL = 2**26  # characters; the metadata of a large device passes the csv module's default
_TAG = re.compile(r"layer-[\da-f]{8}")


@dataclass
class About:
    """What a table says of all its rows."""

    physical_qubits: tuple[int, ...] | None = None
    layer: Layer | None = None
    run: RunInfo = field(default_factory=RunInfo)


@dataclass
class Table:
    """The circuits of a table, one entry each.

    Attributes:
        shots: As stated in the table; None if any circuit lacks them.
        rows: The row in which each circuit first stands.
        cells: How many values were added into each.
        shares: Whether the values are frequencies.
    """

    preps: list[str]
    bases: list[str]
    delays: list[float]
    counts: list[dict[str, float]]
    rounds: list[int]
    about: About
    shots: list[int] | None = None
    rows: list[int] = field(default_factory=list)
    cells: list[int] = field(default_factory=list)
    shares: bool = False


def write_table(path: Destination, table: Table) -> None:
    """Write one row for each outcome. Preparations take the ``X+`` form, which is no formula.

    Rounds, the layer's tag and the metadata follow in further columns, where there are any.
    """
    signed = str.maketrans({letter: pair for pair, letter in settings.SIGNED.items()})
    layer, metadata, rounds = table.about.layer, _metadata(table.about), any(table.rounds)
    untimed = layer is not None and layer.duration is None
    titles = ["prep", "basis", "depth" if untimed else "delay_us", "outcome", "count"]
    titles += ["round"] * rounds + ["layer"] * (layer is not None) + [METADATA] * bool(metadata)
    tag = "" if layer is None else f",{_tag(layer)}"
    first = ',"{}"'.format(metadata.replace('"', '""')) if metadata else ""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(atomic_write(path))
        if not hasattr(path, "write") and str(path).lower().endswith(".gz"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0))
        stream.write(f"{','.join(titles)}\n".encode())
        for j, seen in enumerate(table.counts):
            delay = table.delays[j] * (1 if untimed else 1e6)
            start = f"{table.preps[j].translate(signed)},{table.bases[j]},{delay:.13g}"
            end = f",{table.rounds[j]}" * rounds + tag
            lines = [f"{start},{k},{_count(v)}{end}{',' * bool(metadata)}" for k, v in seen.items()]
            if j == 0 and metadata:
                lines[0] = lines[0][:-1] + first
            stream.write("".join(f"{line}\n" for line in lines).encode())


def read_table(
    source: Any, units: Units, sheet: str | None, select: Any, layer: Layer | None
) -> Table:
    """Read a table. Every row is read, is blank or a comment, was not selected, or is refused."""
    if select is not None and not isinstance(select, Mapping):
        raise LindbladError(f"select must be a dictionary such as {{'qubit': 3}}; got {select!r}.")
    name, text = _choose_sheet(source, sheet)
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    lines = io.StringIO(text, newline=None)
    header = find_header(lines, name)
    rows = Rows(header, text, units, select or {})
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            rows.row = header.row + done + 1
            if reader.line_num > done + 1:
                _check_quote(cells, header)
            done = reader.line_num
            rows.add(cells)
    except LindbladError as error:
        raise LindbladError(f"{name}, row {rows.row}: {error}") from None
    except csv.Error as error:
        raise LindbladError(
            f"{name}, row {header.row + done + 1}: {error}; look for an unclosed quote."
        ) from None
    rows.finish(name)
    return _table(rows, _about(rows, name, layer), name)


def _choose_sheet(source: Any, sheet: str | None) -> tuple[str, str]:
    """The name and the text of the one table in a source."""
    name, texts = name_of(source), table_text.tables(source)
    if None in texts:
        if sheet is not None:
            raise LindbladError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        return name, texts[None]
    if sheet is None:
        found: dict[str | None, Header] = {}
        missing = []
        for title, text in texts.items():
            try:
                found[title] = find_header(io.StringIO(text), f"{name}, sheet {title!r}")
            except NoHeader as error:
                missing.append(error)
        if not found:
            raise max(missing, key=lambda error: "lacks" in str(error), default=NoHeader(name))
        sheet, header = next(iter(found.items()))
        others = [
            title
            for title, text in texts.items()
            if title != sheet and (title in found or any(map(header.is_data, text.splitlines())))
        ]
        if others:
            raise LindbladError(
                f"{name} has counts on the sheets {listed([sheet, *others])}; choose one with "
                "sheet= (--sheet), and merge them if they belong together."
            )
    if not isinstance(sheet, str) or sheet not in texts:
        raise LindbladError(f"{name} has no sheet {sheet!r}; it has {listed(list(texts))}.")
    return f"{name}, sheet {sheet!r}", texts[sheet]


def _check_quote(cells: list[str], header: Header) -> None:
    """A quoted cell may run over lines, but not over rows of counts."""
    swallowed = sum(map(header.is_data, header.delimiter.join(cells).split("\n")[1:]))
    if swallowed:
        raise LindbladError(
            f"a quote opens here and swallows the {swallowed:,} rows after it; close or delete it."
        )


def _table(rows: Rows, about: About, name: str) -> Table:
    step = 1.0
    if rows.header.unit == "depth":
        if about.layer is None:
            raise LindbladError(
                f"{name} has a depth column and no layer; give layer=, or a delay_us column."
            )
        step = about.layer.step
    table = Table([], [], [], [], [], about)
    table.shares = rows.percent or rows.header.shares or are_frequencies(np.array([*rows.values]))
    for setting, circuit in rows.circuits.items():
        table.preps.append(setting.prep)
        table.bases.append(setting.basis)
        table.delays.append(setting.delay * step)
        table.rounds.append(setting.round)
        table.rows.append(circuit.row)
        table.cells.append(circuit.cells)
        size = max(circuit.known, 1) if rows.outcomes.skip_unread and circuit.known else rows.width
        counts = circuit.counts
        table.counts.append(
            counts if size == rows.width else {k[-size:]: counts[k] for k in counts}
        )
    if rows.header.shares and max(rows.values, default=0) > 1 + 1e-6:
        if max(rows.values) > 100:
            raise LindbladError(
                f"{name}: the columns are named for probabilities, but hold {max(rows.values):g}; "
                "if these are counts, name them so."
            )
        table.counts = [{key: n / 100 for key, n in counts.items()} for counts in table.counts]
    shots = [setting.shots for setting in rows.circuits if setting.shots]
    table.shots = shots if len(shots) == len(table.rows) else None
    return table


def choose_names(about: About, given: Sequence[int] | None, name: str) -> Sequence[int] | None:
    """The physical qubits, from the caller or else from the table."""
    own = about.physical_qubits
    if given is None:
        return own
    names = qubit_list("physical_qubits", given)
    if own is not None and names != own and len(names) == len(own):
        clash = f"{name} names its qubits {listed(own)}, and physical_qubits says {listed(names)}"
        if about.layer is not None:
            raise LindbladError(f"{clash}. Its layer is on the former; drop physical_qubits.")
        warn(f"{clash}. The latter are used.")
        about.run = RunInfo(about.run.backend, about.run.date, about.run.job_ids, about.run.timing)
    return names


def choose_shots(table: Table, given: Any, name: str) -> Array | None:
    """The shots of each circuit, from the table or else from the caller."""
    own = None if table.shots is None else np.array(table.shots, float)
    shots = own if given is None else parse_shots(given, len(table.rows))
    if own is not None and not np.array_equal(own, np.asarray(shots)):
        raise LindbladError(
            f"{name} has a shots column that says otherwise; drop shots= (--shots)."
        )
    return shots


def fill_other_outcome(table: Table, shots: Array | None) -> None:
    """Complete a table that lists only one of the two outcomes of a single qubit."""
    listed_outcomes = {key for counts in table.counts for key in counts}
    if shots is None or listed_outcomes not in ({"0"}, {"1"}):
        return
    (given,) = listed_outcomes
    for counts, total, row, repeats in zip(
        table.counts, shots, table.rows, table.cells, strict=True
    ):
        rest = repeats * (1 if table.shares else total) - counts[given]
        if rest < -1e-9:
            raise LindbladError(
                f"The table lists only the outcome {given}, and the circuit in row {row} has "
                f"{counts[given]:g} of it, which is more than all; list both outcomes."
            )
        counts["10"[int(given)]] = max(rest, 0)


def _about(rows: Rows, name: str, layer: Layer | None) -> About:
    def labels(role: str) -> list[str]:
        return [text for text in rows.labels.get(rows.header.index.get(role, -1), ()) if text]

    records = [_from_metadata(text, name) for text in labels("metadata")] or [About()]
    if len({(record.physical_qubits, record.layer) for record in records}) > 1:
        raise LindbladError(
            f"{name} joins tables of different qubits or layers, which must not add up; keep them "
            "in separate files."
        )
    about = records[0]
    about.run = RunInfo.merged([record.run for record in records])
    if layer is not None and about.layer not in (None, layer):
        raise LindbladError(f"{name} records another layer than the one given; drop layer=.")
    about.layer = about.layer if layer is None else layer
    for tag in labels("layer")[:1]:
        if _TAG.fullmatch(tag) and about.layer is None:
            raise LindbladError(
                f"{name} holds counts of a layer, but the cell under {METADATA} that describes it "
                "is gone; copy it back into any row, or give layer=."
            )
        if about.layer is None and tag.lower() not in ("idle", "none", "delay"):
            warn(f"{name} names the layer {tag!r}, but is read as idle qubits; give layer=.")
    for text in labels("qubits")[:1] if about.physical_qubits is None else ():
        names = tuple(map(int, re.findall(r"\d+", tidy(text).removesuffix(".0"))))
        if len(set(names)) == len(names) == rows.width:
            about.physical_qubits = names
        elif names:
            warn(
                f"{name} is marked as qubits {text!r}, but its labels cover {rows.width}; the "
                "mark is ignored."
            )
    return about


def _metadata(about: About) -> str:
    record = {
        "physical_qubits": about.physical_qubits,
        "layer": None if about.layer is None else about.layer.to_header(),
        "run": about.run.to_header(),
    }
    known = {key: value for key, value in record.items() if value}
    return json.dumps({"version": VERSION, **known}, separators=(",", ":")) if known else ""


def _from_metadata(text: str, name: str) -> About:
    try:
        record = json.loads(text)
        check_version(name, record["version"], VERSION)
        names, layer = record.get("physical_qubits"), record.get("layer")
        return About(
            None if names is None else tuple(map(int, names)),
            None if layer is None else Layer.from_header(layer),
            RunInfo.from_header(record.get("run")),
        )
    except LindbladError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise LindbladError(
            f"{name}: the cell under {METADATA} is damaged ({error}); restore it from a copy."
        ) from None


def _tag(layer: Layer) -> str:
    """A short name for each row, which keeps different layers apart if tables are joined."""
    return f"layer-{zlib.crc32(json.dumps(layer.to_header()).encode()):08x}"


def _count(value: float) -> str:
    text = str(value)
    return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.2340 groups no thousands
