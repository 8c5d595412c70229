"""Counts as a table, read as labs and spreadsheets save it."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..base import settings
from ..base.notices import listed
from ..base.provenance import RunInfo
from ..base.storage import name_of
from ..base.units import LAYERS, Units, check_depths
from ..circuits import Circuits, parse_echoes
from ..layers.from_circuit import LayerLike, as_record
from ..layers.layer import Layer
from . import table_text
from .frequencies import are_frequencies, parse_shots
from .table_header import Header, IncompleteHeader, NoHeader, find_header
from .table_metadata import About
from .table_rows import TableRows
from .table_text import Source

_LONGEST_CELL = 2**26  # characters; the metadata of a large device passes the csv module's default
_OVERSHOOT = 1.5  # probabilities up to this come from mitigated readout; larger ones are percent


@dataclass(frozen=True)
class Stated:
    """What the caller says of a table; see ``ShadowData.read_csv``.

    Attributes:
        fixed: The text for every row, by the role of the column that it replaces.
    """

    physical_qubits: Sequence[int] | None
    unit: str | None
    dt: float | None
    shots: int | None
    sheet: str | None
    select: Mapping[str, object] | None
    layer: LayerLike | None
    fixed: Mapping[str, str]


class Table(NamedTuple):
    """The circuits of a table, with one entry for each in every list.

    Attributes:
        shots: As stated; None if any circuit lacks them.
        rows: The row in which each circuit first stands.
        shares: Whether the values are frequencies.
    """

    circuits: Circuits
    counts: list[dict[str, float]]
    shots: Array | None
    rows: list[int]
    shares: bool
    physical_qubits: Sequence[int] | None
    run: RunInfo


def read_table(source: Source, stated: Stated) -> Table:
    """Read a table. Every row is read, is blank or a comment, was not selected, or is refused."""
    if stated.select is not None and not isinstance(stated.select, Mapping):
        raise LindbladError(
            f"select must be a dictionary such as {{'qubit': 3}}; got {stated.select!r}."
        )
    name, text = _choose_sheet(source, stated.sheet, stated.fixed)
    rows = _read_rows(name, text, stated)
    about = About.of(rows, name)
    rows.warn_of_repeats(name)
    names = about.names(stated.physical_qubits, name)
    given = as_record(stated.layer, range(rows.width) if names is None else names, stated.dt)
    layers = about.layers_of([setting.layer for setting in rows.circuits], given, name)
    circuits = _circuits(rows, layers, name, given is not stated.layer)
    counts, shares = _counts(rows, name)
    shots = _shots(rows, stated.shots, name)
    if shots is not None:
        _fill_other_outcome(rows, counts, shots, shares)
    elif len(rows.header.outcomes) == 1:
        raise LindbladError(
            f"{name} has a column for one outcome only, so the other follows from the shots of "
            "each circuit; give a shots column, or shots= (--shots)."
        )
    first = [circuit.row for circuit in rows.circuits.values()]
    return Table(circuits, counts, shots, first, shares, names, about.run)


def _read_rows(name: str, text: str, stated: Stated) -> TableRows:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    lines = io.StringIO(text, newline=None)
    header = find_header(lines, name, stated.fixed)
    # Depths stay depths until the layer is known.
    units = Units(stated.unit, stated.dt, 1.0 if stated.unit in LAYERS else None)
    rows = TableRows(header, text, units, stated.select or {})
    reader, done = header.rows(lines), 0
    try:
        for cells in reader:
            rows.row = header.row + done + 1
            if (reached := getattr(reader, "line_num", done + 1)) > done + 1:
                _check_quote(cells, header)
            done = reached
            rows.add(cells)
    except LindbladError as error:
        raise LindbladError(f"{name}, row {rows.row}: {error}") from None
    except csv.Error as error:
        raise LindbladError(
            f"{name}, row {header.row + done + 1}: {error}; look for an unclosed quote."
        ) from None
    rows.finish(name)
    return rows


def _choose_sheet(source: Source, sheet: str | None, fixed: Mapping[str, str]) -> tuple[str, str]:
    """The name and the text of the one table in a source."""
    name, texts = name_of(source), table_text.tables(source)
    if None in texts:
        if sheet is not None:
            raise LindbladError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        return name, texts[None]
    if sheet is None:
        sheet = _only_sheet(name, texts, fixed)
    if not isinstance(sheet, str) or sheet not in texts:
        raise LindbladError(f"{name} has no sheet {sheet!r}; it has {listed(list(texts))}.")
    return f"{name}, sheet {sheet!r}", texts[sheet]


def _only_sheet(name: str, texts: Mapping[str | None, str], fixed: Mapping[str, str]) -> str | None:
    found: dict[str | None, Header] = {}
    missing = []
    for title, text in texts.items():
        try:
            found[title] = find_header(io.StringIO(text), f"{name}, sheet {title!r}", fixed)
        except NoHeader as error:
            missing.append(error)
    if not found:
        raise max(missing, key=lambda e: isinstance(e, IncompleteHeader), default=NoHeader(name))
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
    return sheet


def _check_quote(cells: list[str], header: Header) -> None:
    """A quoted cell may run over lines, but not over rows of counts."""
    swallowed = sum(map(header.is_data, header.delimiter.join(cells).split("\n")[1:]))
    if swallowed:
        raise LindbladError(
            f"a quote opens here and swallows the {swallowed:,} rows after it; close or delete it."
        )


def _circuits(
    rows: TableRows, layers: list[Layer | None], name: str, from_circuit: bool
) -> Circuits:
    found = list(rows.circuits)
    preps, bases, delays = settings.parse_circuits(
        [s.prep for s in found], [s.basis for s in found], [s.delay for s in found]
    )
    steps = np.array([1.0 if layer is None else layer.step for layer in layers])
    if rows.by_depth:
        if any(layer is None for layer in layers):
            raise LindbladError(
                f"{name} has a depth column and no layer; give layer= (--layer), or a delay_us "
                "column."
            )
        delays = delays * steps
    if rows.by_depth or from_circuit:
        check_depths(delays / steps)
    return Circuits.of(
        preps,
        bases,
        delays,
        rounds=np.array([s.round for s in found], np.int64),
        echoes=parse_echoes(np.array([s.echoes for s in found], float), preps.shape),
        osc_freq=np.array([s.osc_freq for s in found], float),
        layers=layers,
        variants=[s.variant for s in found],
    )


def _counts(rows: TableRows, name: str) -> tuple[list[dict[str, float]], bool]:
    """Each circuit's values by outcome, and whether they are frequencies."""
    shares = rows.percent or rows.header.shares or are_frequencies(np.array([*rows.values]))
    largest, scale = max(rows.values, default=0), 1
    if rows.header.shares and largest > 1 + 1e-6:
        if not _OVERSHOOT < largest <= 100 or rows.percent:
            remedy = "if these are counts, name them so"
            if largest <= _OVERSHOOT:
                remedy = "give them as measured, before any correction of the readout"
            raise LindbladError(
                f"{name}: the columns are named for probabilities, but hold {largest:g}; {remedy}."
            )
        scale = 100
    counts = []
    for circuit in rows.circuits.values():
        size = circuit.known if rows.outcomes.skip_unread and circuit.known else rows.width
        items = circuit.counts.items()
        counts.append({bits[-size:]: n / scale if scale > 1 else n for bits, n in items})
    return counts, shares


def _shots(rows: TableRows, given: int | None, name: str) -> Array | None:
    """The shots of each circuit, from the table or else from the caller."""
    column = [setting.shots for setting in rows.circuits]
    own = np.array(column, float) if all(column) else None
    shots = own if given is None else parse_shots(given, len(column))
    if own is not None and not np.array_equal(own, np.asarray(shots)):
        raise LindbladError(
            f"{name} has a shots column that says otherwise; drop shots= (--shots)."
        )
    return shots


def _fill_other_outcome(
    rows: TableRows, counts: list[dict[str, float]], shots: Array, shares: bool
) -> None:
    """Complete a table that lists only one of the two outcomes of a single qubit."""
    outcomes = {bits for seen in counts for bits in seen}
    if outcomes not in ({"0"}, {"1"}):
        return
    (given,) = outcomes
    for seen, total, circuit in zip(counts, shots, rows.circuits.values(), strict=True):
        rest = circuit.cells * (1 if shares else total) - seen[given]
        if rest < -1e-9:
            raise LindbladError(
                f"The table lists only the outcome {given}, and the circuit in row {circuit.row} "
                f"has {seen[given]:g} of it, which is more than all; list both outcomes."
            )
        seen["10"[int(given)]] = max(rest, 0)
