"""The header of a table of counts: where it stands, and what each column holds."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import IO, NamedTuple

from ..._algebra.errors import LindbladError
from ..base.units import split_unit, unit_name

METADATA = "lindblad_metadata"
NEEDED = "prep, basis, delay_us (or delay_s, delay_ms, delay_ns), outcome and count"
HEADER_LINES = 200

_ROLES = {
    name: role
    for role, names in {
        "prep": "prep preps preparation preparations",
        "basis": "basis bases",
        "outcome": "outcome outcomes",
        "count": "count counts",
        "shots": "shots nshots numshots totalshots",
        "round": "round",
        "unit": "unit units delayunit delayunits timeunit",
        "qubits": "qubit qubits physicalqubit physicalqubits qubitid qubitindex pair edge",
        "layer": "layer",
        "echoes": "echoes echos echo numechoes nechoes numberofechoes",
        "osc_freq": "oscfreq oscfreqhz",
        "variant": "layervariant",
        "metadata": METADATA.replace("_", ""),
    }.items()
    for name in names.split()
}
# These stand in only where the usual column is absent.
_SHARES = ("probability", "probabilities", "prob", "p", "fraction", "population", "percent")
_STAND_INS = {"bitstring": "outcome", "bits": "outcome", "depth": "delay"}
_STAND_INS |= dict.fromkeys((*_SHARES, "frequency", "frequencies", "freq"), "count")
_DELAY = re.compile(r"delay(?:s(?![^\W_]))?(?:[ _]?times?(?![^\W_]))?(.*)")
_TIME_NAME = r"(?:wait(?:ing)?|idle|(?:free[ _]?)?evolution|storage)(?:[ _]?time)?|time|tau|τ|t"
_OTHER_TIME = re.compile(rf"(?:{_TIME_NAME})([\W_].*)")
_BARE_TIME = re.compile(_TIME_NAME)
_AROUND_UNIT = re.compile(r"[\s_\-.,:/(\[{]*(?:in[\s_]+)?(.*?)[\s.)\]}]*")
_KIND = r"counts?|n|p|pr|prob|probability|pop|population|freq|frequency|fraction|outcome"
_OUTCOME = re.compile(rf"({_KIND})?[\s_(\[{{|]*(0x[\da-f]+|\d+)[\s)\]}}>⟩〉]*")
# One qubit's levels in words, as in Pe, P(excited) and ground state population.
_LEVEL = r"(e|exc|excited|g|gnd|ground)(?:state)?"
_WORDED = (re.compile(rf"({_KIND}){_LEVEL}"), re.compile(rf"{_LEVEL}({_KIND})"))
_PERCENT = re.compile(r"[\s_(\[,/]*(?:in\s+)?(?:%|percent|pct)[)\]]*$")
_NUMERIC = re.compile(r"[\d.,]*\d([eE][+-]?\d+)?")
_SETTING = ("prep", "basis")
_SINGLE = (*_SETTING, "delay", "outcome", "count", "shots", "round", "echoes", "osc_freq")


class _Named(NamedTuple):
    """What the name of a column for one outcome says."""

    kind: str
    outcome: str

    @property
    def is_share(self) -> bool:
        return self.kind.startswith(("p", "f"))


class NoHeader(LindbladError):
    """No row of the text names the columns."""


class IncompleteHeader(NoHeader):
    """A row names some of them."""


@dataclass
class Header:
    """The columns of a table.

    Attributes:
        row: Its line, counted from 1.
        titles: The columns' names as written.
        index: The column of each role that is present.
        unit: Of the delay column: a unit of time, ``"dt"``, ``"depth"``, or None if it names none.
        outcomes: In a table with a column for each outcome, those outcomes by column.
        shares: Whether the names say that the values are probabilities.
        percent: Whether they say that the values are percentages.
        fixed: What the caller gave for every row, by role, in place of a column.
    """

    row: int
    delimiter: str
    titles: list[str]
    index: dict[str, int]
    unit: str | None
    outcomes: dict[int, str]
    shares: bool
    percent: bool
    fixed: Mapping[str, str]

    def cell(self, cells: Sequence[str], role: str) -> str:
        """A row's text for a role; empty if neither the table nor the caller gives one."""
        return cells[self.index[role]] if role in self.index else self.fixed.get(role, "")

    def rows(self, lines: Iterator[str]) -> Iterator[list[str]]:
        """The cells of each row."""
        if self.delimiter == " ":
            return (line.split() for line in lines)
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    @property
    def needed(self) -> int:
        """The fewest cells that a row of counts has."""
        roles = ("prep", "basis", "delay", "outcome", "count")
        return 1 + max([*(self.index.get(role, 0) for role in roles), *self.outcomes])

    def is_data(self, line: str) -> bool:
        """Whether a line that was not read as a row looks like one."""
        cells = line.split(self.delimiter.strip() or None)
        if len(cells) < self.needed:
            return False
        if "basis" not in self.index:
            return bool(_NUMERIC.fullmatch(split_unit(tidy(self.cell(cells, "delay")))[0]))
        basis = tidy(self.cell(cells, "basis"))
        return bool(basis) and not basis.upper().strip("XYZI ")


@lru_cache(maxsize=4096)
def tidy(cell: str) -> str:
    """Undo what editors do to a cell: wide and typographic characters, and guards for text."""
    text = unicodedata.normalize("NFKC", cell).strip().removeprefix("=").strip("\"'“”‘’")
    return re.sub("[\u200b-\u200f]", "", re.sub("[−–—‐]", "-", text)).strip()


def plain(title: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", tidy(title).lower().replace("μ", "u"))


def find_header(stream: IO[str], name: str, fixed: Mapping[str, str]) -> Header:
    """Read up to and including the header. ``fixed`` has the roles that need no column."""
    lines = list(islice(stream, HEADER_LINES))
    problem, closest = f"{name} has no header row. The columns must be {NEEDED}.", None
    if lines and re.match(r'\s*(\[\s*)?(\{\s*("|$)|\[\s*$)', lines[0]):
        problem = (
            f"{name} is JSON, not a table. Load it with json.load, and pass the counts to "
            "ShadowData.from_counts, or a pandas.DataFrame of its records to read_csv."
        )
    for number, delimiter, titles in _candidates(lines):
        columns, outcomes = _columns(titles)
        missing = [role for role in _wanted(titles, columns, outcomes) if role not in fixed]
        where = f"{name}, row {number}"
        if missing:
            closest = _lack(where, missing, len(columns) + bool(outcomes)) or closest
            continue
        header = _header(number, delimiter, titles, columns, outcomes, fixed, where)
        for row, text in enumerate(lines[: number - 1], 1):
            if header.is_data(text) and not text.lstrip().startswith("#"):
                raise LindbladError(
                    f"{name}, row {row}: counts stand above the header, which is in row "
                    f"{number}; move the header to the top."
                )
        stream.seek(0)
        list(islice(stream, number))
        return header
    raise IncompleteHeader(closest) if closest else NoHeader(problem)


def _candidates(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line as titles. Spaces come last, and only above numbers, since prose has them too."""
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t|":
            cells = csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)
            yield number, delimiter, [cell.lstrip("# ") or cell for cell in next(cells, [])]
    for number, (line, below) in enumerate(zip(lines, lines[1:], strict=False), 1):
        titles = re.split(r"\s+(?![\s(\[])", line.lstrip("#% ").strip())
        cells_below = below.split()
        if len(titles) == len(cells_below) and any(map(_NUMERIC.fullmatch, cells_below)):
            yield number, " ", titles


def _wanted(
    titles: list[str], columns: Mapping[str, list[int]], outcomes: Mapping[int, _Named]
) -> list[str]:
    """The roles that a table needs and these columns lack."""
    wanted = [*_SETTING, "delay"] + ["outcome", "count"] * (not outcomes)
    if "count" in columns and plain(titles[columns["count"][0]]) == "counts":
        wanted = [role for role in wanted if role != "outcome"]  # cells hold dictionaries
    return [role for role in wanted if role not in columns]


def _lack(where: str, missing: list[str], found: int) -> str | None:
    """What to say of a row that is nearly a header."""
    if set(missing) <= set(_SETTING):
        options = " and ".join(f"--{role}" for role in missing)
        return (
            f"{where}: the header lacks {' and '.join(missing)}. If every row has the same, give "
            f"{options} ({' and '.join(f'{role}=' for role in missing)} in Python): a T1 scan is "
            "--prep 1 --basis Z, and a Ramsey scan --prep + --basis X."
        )
    if set(missing) - set(_SETTING) == {"outcome"} and found > 1:
        return (
            f"{where}: the header lacks {' and '.join(missing)}. Add a column of outcomes, or name "
            "the column of values for its outcome, such as P1 or P0."
        )
    if len(missing) <= 2 and found > 1:
        return f"{where}: the header lacks {' and '.join(missing)}. It needs {NEEDED}."
    return None


def _columns(titles: list[str]) -> tuple[dict[str, list[int]], dict[int, _Named]]:
    """The columns of each role, and those named for an outcome."""
    found: dict[str, list[int]] = {}
    spare: dict[str, list[int]] = {}
    unitless: dict[str, list[int]] = {}
    outcomes = {}
    for j, title in enumerate(titles):
        name = plain(title)
        if role := _ROLES.get(name, "delay" if name.startswith("delay") else None):
            found.setdefault(role, []).append(j)
        elif role := _STAND_INS.get(name, "delay" if _unit(title) else None):
            spare.setdefault(role, []).append(j)
        elif _BARE_TIME.fullmatch(name):
            unitless.setdefault("delay", []).append(j)
        elif named := _outcome(title):
            outcomes[j] = named
    columns = unitless | spare | found
    if "outcome" in columns:
        return columns, {}
    if outcomes:
        columns.pop("count", None)
    return columns, {j: named for j, named in outcomes.items() if not named.is_share} or outcomes


def _outcome(title: str) -> _Named | None:
    """The outcome that a column is named for."""
    text = _PERCENT.sub("", tidy(title).lower())
    if match := _OUTCOME.fullmatch(text):
        return _Named(match[1] or "", match[2])
    if match := _WORDED[0].fullmatch(plain(text)):
        return _Named(match[1], str(int(match[2][0] == "e")))
    if match := _WORDED[1].fullmatch(plain(text)):
        return _Named(match[2], str(int(match[1][0] == "e")))
    return None


def _unit(title: str) -> str | None:
    """The unit in the name of a column of times. The s of ``delays`` is no unit."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", tidy(title), count=1).lower()
    for candidate in (text, tidy(title).lower()):
        match = _DELAY.fullmatch(candidate) or _OTHER_TIME.fullmatch(candidate)
        inner = _AROUND_UNIT.fullmatch(match[1]) if match else None
        if inner and (unit := unit_name(inner[1])):
            return unit
    return None


def _header(
    row: int,
    delimiter: str,
    titles: list[str],
    columns: dict[str, list[int]],
    outcomes: dict[int, _Named],
    fixed: Mapping[str, str],
    where: str,
) -> Header:
    for role in _SINGLE:
        if len(columns.get(role, ())) > 1:
            raise LindbladError(f"{where}: there are two {role} columns; keep one.")
        if role in columns and role in fixed:
            raise LindbladError(
                f"{where}: the table has its own {role} column; drop {role}= "
                f"(--{role.replace('_', '-')})."
            )
    index = {role: places[0] for role, places in columns.items()}
    labels = {j: named.outcome for j, named in outcomes.items()}
    if len(set(labels.values())) < len(labels):
        raise LindbladError(f"{where}: two columns are named for one outcome; keep one.")
    if len(labels) > 2 and set(labels.values()) == set(map(str, range(len(labels)))):
        labels = {j: hex(int(label)) for j, label in labels.items()}
    values = [tidy(titles[j]).lower() for j in outcomes or [index["count"]]]
    percent = bool(outcomes) and all(map(_PERCENT.search, values))
    kinds = [named.kind.startswith(("p", "fra")) for named in outcomes.values()]
    shares = percent or all(kinds or [plain(values[0]) in _SHARES])
    delay = titles[index["delay"]]
    unit = "depth" if plain(delay) == "depth" else _unit(delay)
    return Header(row, delimiter, titles, index, unit, labels, shares, percent, fixed)
