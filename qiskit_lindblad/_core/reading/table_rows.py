"""Collects the rows of a table into circuits, and notices rows that should not add up."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._algebra.errors import LindbladError
from ..base import settings
from ..base.notices import listed, warn
from ..base.units import LAYERS, Units, split_unit, unit_name
from .table_cells import Echoes, Numbers, OutcomeReader
from .table_header import Header, plain, tidy

MAX_QUBITS = 10_000
_COPIES = 6  # repeated rows that all equal their first; chance does not give so many
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[?!]?$)")  # unlike a spreadsheet's #NAME?
_SYSTEMS = re.compile(
    r"(physical)?qubits?(id|index|no|number|name|label|pair|[\dab])?|q\d?|"
    r"(backend|device|chip|qpu)(name|id)?|layer|pair|edge"
)
_REPEATS = re.compile(
    r"|unnamed\d*|index|row|id|no|line|notes?|comments?|remarks?|timestamp|time|seed|total|"
    r"(run|job|rep|repeat|repetition|batch|shot|trial|circuit|iteration)(s|id|no|index|number)?|"
    r"p|prob|probability|freq|frequency|fraction|percent|std|stderr|error"
)


class Setting(NamedTuple):
    """What tells circuits apart. The delay is in seconds, or in layers under a depth column."""

    prep: str
    basis: str
    delay: float
    round: int
    shots: int | None
    echoes: tuple[int, ...]
    osc_freq: tuple[float, ...]
    layer: str
    variant: str


@dataclass
class Circuit:
    """The counts of one setting: its first row, the qubits it read, and the values added so far."""

    row: int
    known: int
    cells: int = 0
    counts: dict[str, float] = field(default_factory=dict)
    extras: dict[str, tuple[str, ...]] = field(default_factory=dict)


class TableRows:
    """Rows that repeat a circuit and an outcome are further shots, and add up.

    Attributes:
        circuits: What has been read.
        labels: The distinct values in each column that says what was measured, by column.
        values: The distinct counts, as they stood in the cells.
        percent: Whether a value carried a percent sign.
        row: The row being read.
    """

    def __init__(
        self, header: Header, text: str, units: Units, select: Mapping[str, object]
    ) -> None:
        self.header, self._units = header, units
        self.circuits: dict[Setting, Circuit] = {}
        self.values: set[float] = set()
        self.percent = False
        self.row = header.row
        self.width = 0
        self.outcomes = OutcomeReader()
        self._echoes = Echoes()
        self._numbers = Numbers(header, text)
        self._names = [plain(title) for title in header.titles]
        self._known: dict[tuple[str, ...], Circuit] = {}
        roles = ("prep", "basis", "delay", "round", "shots", "unit", "echoes", "osc_freq", "layer")
        self._keys = [header.index[role] for role in (*roles, "variant") if role in header.index]
        self._needed = header.needed
        self._select = {self._column(name): _label(str(value)) for name, value in select.items()}
        self.labels: dict[int, dict[str, None]] = {
            j: {}
            for j, name in enumerate(self._names)
            if _SYSTEMS.fullmatch(name) or j == header.index.get("metadata")
        }
        taken = {*header.index.values(), *header.outcomes, *self.labels}
        self._extra = [
            j for j, n in enumerate(self._names) if j not in taken and not _REPEATS.fullmatch(n)
        ]
        self._pooled: dict[int, int] = {}
        self._commented: list[int] = []
        self._repeats = self._copies = 0

    @property
    def by_depth(self) -> bool:
        """Whether the delay column counts layers."""
        return self.header.unit == "depth" or (not self.header.unit and self._units.unit in LAYERS)

    def add(self, cells: list[str]) -> None:
        """Take one row of the table."""
        if not self._complete(cells):
            return
        if any(_label(cells[j]) != value for j, value in self._select.items()):
            return
        key = tuple(cells[j] for j in self._keys)
        if key not in self._known:
            if self._is_header(cells):
                return
            self._known[key] = self._circuit(cells)
        for j, seen in self.labels.items():
            seen[cells[j].strip()] = None
        circuit = self._known[key]
        extras = tuple(cells[j].strip() for j in self._extra)
        for outcome, cell, column in self._counts(cells):
            bits = self.outcomes.read(outcome, self.width, circuit.known, self.row)
            value = self._value(cell, column)
            if (earlier := circuit.counts.get(bits)) is not None:
                self._repeated(earlier, value, circuit.extras.get(bits, ()), extras)
            elif extras:
                circuit.extras[bits] = extras
            circuit.cells += 1
            circuit.counts[bits] = (earlier or 0) + value

    def _complete(self, cells: list[str]) -> bool:
        """Fill a row up to the header's length; False for one that is blank or a comment."""
        header, written = self.header, len(cells)
        while cells and not cells[-1].strip():
            cells.pop()
        if not cells or cells == ["```"]:  # the end of a block copied from Markdown
            return False
        if "#" in cells[0] and _COMMENT.match(cells[0]):
            if 0 not in self._keys and header.is_data(header.delimiter.join(cells)):
                self._commented.append(self.row)
            return False
        present = written if header.outcomes else len(cells)
        if present < self._needed or len(cells) > len(header.titles):
            raise LindbladError(
                f"it has {len(cells)} cells where the header has {len(header.titles)}. Fill or "
                "delete the row; numbers with a decimal comma need quotes or semicolons."
            )
        cells += [""] * (len(header.titles) - len(cells))
        return True

    def check_single(self, name: str, several_layers: bool) -> None:
        """Refuse rows of different qubits, devices or, unless they belong together, layers."""
        index = self.header.index
        for j, seen in self.labels.items():
            if j == index.get("metadata") or (several_layers and j == index.get("layer")):
                continue
            distinct = list(dict.fromkeys(map(_label, filter(None, seen))))
            if j == index.get("layer") and "" in seen and distinct:
                distinct.append("")
            if len(distinct) > 1:
                title = tidy(self.header.titles[j])
                raise LindbladError(
                    f"{name}: the column {title!r} holds {listed(distinct, 6)}, and such rows must "
                    f"not add up. Read one at a time, with select={{{title!r}: {distinct[0]!r}}} "
                    f"(--select {title}={distinct[0]} on the command line)."
                )

    def finish(self, name: str) -> None:
        """Refuse or report what only the whole table shows."""
        if self._commented:
            warn(
                f"{name}: rows {listed(self._commented)} start with # and were skipped as "
                "comments, though they look like counts; remove the # to have them read."
            )
        if not self.circuits:
            chosen = " that match the selection" if self._select else ""
            raise LindbladError(f"{name} has a header but no rows of counts{chosen}.")
        if fault := self.outcomes.fault(self.width) or self._echoes.fault():
            raise LindbladError(f"{name}, row {fault[0]}: {fault[1]}")

    def warn_of_repeats(self, name: str) -> None:
        """Report rows that were added up, and perhaps should not have been."""
        titles = self.header.titles
        for j, row in self._pooled.items():
            warn(
                f"{name}, row {row}: rows that differ in the column {tidy(titles[j])!r} were added "
                "up as repeats of one circuit. If they measure different things, read one value "
                "at a time with select= (--select); if not, name the column 'repeat'."
            )
        if self._copies == self._repeats >= _COPIES:
            warn(
                f"{name}: {self._copies:,} rows repeat earlier ones count for count, and were "
                "added as further shots. If they are copies, delete them: they make the errors "
                "too small."
            )

    def _column(self, name: object) -> int:
        if plain(str(name)) not in self._names:
            raise LindbladError(
                f"select names the column {name!r}; the table has {listed(self.header.titles)}."
            )
        return self._names.index(plain(str(name)))

    def _is_header(self, cells: list[str]) -> bool:
        names = [plain(cell) for cell in cells]
        pairs = zip(names, self._names, strict=True)
        if any(names) and all(name in (own, "") for name, own in pairs):
            return True
        if "basis" not in self.header.index or {"basis", "bases"}.isdisjoint(names):
            return False
        if names[self.header.index["basis"]].strip("xyzi"):
            raise LindbladError(
                "a second header names other columns or units than the first; keep the tables in "
                "separate files, and merge them."
            )
        return False

    def _circuit(self, cells: list[str]) -> Circuit:
        header, index = self.header, self.header.index
        prep, basis = header.cell(cells, "prep"), header.cell(cells, "basis")
        if not basis.strip():
            raise LindbladError(
                "it has no basis. Delete a row of totals, move units into the header, and repeat "
                "the value of a merged cell in each row."
            )
        axes = settings.basis_label(tidy(basis).replace(" ", "").upper())
        self.width = self.width or len(axes)
        if self.width > MAX_QUBITS:
            raise LindbladError(f"the basis covers more than {MAX_QUBITS:,} qubits, the limit.")
        text = tidy(prep).replace(" ", "")
        state = settings.prep_label(text.upper() if text[:1] in "xyzXYZ" else text.lower())
        if not len(state) == len(axes) == self.width:
            raise LindbladError(
                f"the strings have unequal width: the preparation {prep!r} covers {len(state)} "
                f"qubits, the basis {basis!r} {len(axes)}, and the first row {self.width}. If a "
                "spreadsheet took preparations for numbers, write them in the form X+Z-."
            )
        turn, shots = (
            self._numbers.whole(cells[index[role]], role, index[role], low)
            if role in index and (role == "round" or cells[index[role]].strip())
            else None
            for role, low in (("round", 0), ("shots", 1))
        )
        setting = Setting(
            state,
            axes,
            self._delay(cells),
            turn or 0,
            shots,
            self._echoes.read(header.cell(cells, "echoes"), self.width, self.row),
            self._osc_freq(header.cell(cells, "osc_freq")),
            tidy(header.cell(cells, "layer")),
            header.cell(cells, "variant").strip(),
        )
        return self.circuits.setdefault(setting, Circuit(self.row, len(axes.replace("I", ""))))

    def _osc_freq(self, cell: str) -> tuple[float, ...]:
        """Hertz for each qubit, qubit 0 first."""
        parts = tidy(cell).split() or ["0"]
        grouped = re.fullmatch(r"-?[1-9]\d{0,2}( \d{3})+([.,]\d+)?", " ".join(parts))
        if len(parts) not in (1, self.width) or grouped:
            raise LindbladError(
                f"the osc_freq {cell!r} is neither one number of hertz nor one for each of the "
                f"{self.width} qubits, with spaces only between them; correct the row."
            )
        column = self.header.index.get("osc_freq", self.header.index["delay"])
        values = [
            self._numbers.read(p.removeprefix("-"), "osc_freq", column) * (-1 if p[0] == "-" else 1)
            for p in parts[::-1]
        ]
        return tuple(values) * (self.width // len(parts))

    def _delay(self, cells: list[str]) -> float:
        header, units = self.header, self._units
        column = header.index["delay"]
        number, own = split_unit(tidy(cells[column]))
        value = self._numbers.read(number, "delay", column)
        if own is None and self.by_depth:
            return value
        beside = unit_name(tidy(cells[header.index["unit"]])) if "unit" in header.index else None
        stated = [unit for unit in (header.unit, beside, units.unit) if unit]
        if own is None and len({units.size(unit) for unit in stated}) > 1:
            raise LindbladError(
                f"the unit of the delay is given as both {' and '.join(dict.fromkeys(stated))}; "
                "correct the header, the unit column or the unit argument."
            )
        if own is None and not stated:
            raise LindbladError(
                f"the column {header.titles[column]!r} of row {header.row} has no known unit; name "
                "it delay_s, delay_ms, delay_us or delay_ns, or give unit= (--unit)."
            )
        return value * units.size(own or stated[0])

    def _counts(self, cells: list[str]) -> Iterator[tuple[str, str, int]]:
        """Each outcome in a row, with the text of its count and that count's column."""
        header = self.header
        if header.outcomes:
            labels = header.outcomes.values()
            if max(map(len, labels)) < min(self.width, 2) and "1" in labels:
                self._check_one_qubit_read(cells)
            filled = [j for j in header.outcomes if cells[j].strip()]
            if not filled:
                raise LindbladError("it has no counts; fill or delete the row.")
            yield from ((header.outcomes[j], cells[j], j) for j in filled)
        elif "outcome" in header.index:
            yield (
                cells[header.index["outcome"]],
                cells[header.index["count"]],
                header.index["count"],
            )
        else:
            column = header.index["count"]
            yield from ((str(k), str(v), column) for k, v in _dictionary(cells[column]).items())

    def _check_one_qubit_read(self, cells: list[str]) -> None:
        if len(plain(self.header.cell(cells, "basis")).replace("i", "")) > 1:
            raise LindbladError(
                "the columns are for outcomes of one bit, and the basis reads more qubits. Give a "
                "column for each whole outcome, or a row for each qubit with I for the others."
            )

    def _value(self, cell: str, column: int) -> float:
        if "%" in cell or self.header.percent:
            self.percent = True
            value = self._numbers.read(tidy(cell).removesuffix("%"), "count", column) / 100
        else:
            value = self._numbers.read(cell, "count", column)
        self.values.add(value)
        return value

    def _repeated(
        self, earlier: float, value: float, first: tuple[str, ...], extras: tuple[str, ...]
    ) -> None:
        if value not in (0, 1):  # rows of single shots are bound to repeat
            self._repeats += 1
            self._copies += earlier > 0 and earlier % value == 0
        for j, one, other in zip(self._extra, first, extras, strict=True):
            if one != other:
                self._pooled.setdefault(j, self.row)


def _label(cell: str) -> str:
    return tidy(cell).removesuffix(".0")


def _dictionary(cell: str) -> dict[object, object]:
    try:
        found = ast.literal_eval(cell.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        found = None
    if not isinstance(found, dict):
        raise LindbladError(
            f"the header lacks outcome, and the counts {cell[:40]!r} are not a dictionary such as "
            "{'01': 57}; add the outcome column."
        )
    return {hex(key) if isinstance(key, int) else key: value for key, value in found.items()}
