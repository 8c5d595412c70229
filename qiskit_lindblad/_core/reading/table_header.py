"""The header of a table of counts: where it stands, and what each column holds."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from ..._algebra.errors import LindbladError
from ..base.units import unit_name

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
        "metadata": METADATA.replace("_", ""),
    }.items()
    for name in names.split()
}
# These stand in only where the usual column is absent.
_SHARES = ("probability", "probabilities", "prob", "p", "fraction", "population", "percent")
_STAND_INS = {"bitstring": "outcome", "bits": "outcome", "depth": "delay"}
_STAND_INS |= dict.fromkeys((*_SHARES, "frequency", "frequencies", "freq"), "count")
_DELAY = re.compile(r"delay(?:s(?![^\W_]))?(?:[ _]?times?(?![^\W_]))?(.*)")
_OTHER_TIME = re.compile(r"(?:(?:wait|idle)(?:[ _]?time)?|time|tau|t)([\W_].*)")
_AROUND_UNIT = re.compile(r"[\s_\-.,:/(\[{]*(?:in[\s_]+)?(.*?)[\s.)\]}]*")
_OUTCOME = re.compile(
    r"(counts?|n|p|prob|probability|freq|frequency|outcome)?[\s_(\[|]*(0x[\da-f]+|\d+)[\s)\]>⟩〉]*"
)


class NoHeader(LindbladError):
    """No row of the text names the columns."""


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
    """

    row: int
    delimiter: str
    titles: list[str]
    index: dict[str, int]
    unit: str | None
    outcomes: dict[int, str]
    shares: bool

    @property
    def needed(self) -> int:
        """The fewest cells that a row of counts has."""
        roles = ("prep", "basis", "delay", "outcome", "count")
        return 1 + max([*(self.index.get(role, 0) for role in roles), *self.outcomes])

    def is_data(self, line: str) -> bool:
        """Whether a line that was not read as a row looks like one."""
        cells = line.split(self.delimiter)
        basis = tidy(cells[self.index["basis"]]) if len(cells) >= self.needed else ""
        return bool(basis) and not basis.upper().strip("XYZI ")


@lru_cache(maxsize=4096)
def tidy(cell: str) -> str:
    """Undo what editors do to a cell: wide and typographic characters, and guards for text."""
    text = unicodedata.normalize("NFKC", cell).strip().removeprefix("=").strip("\"'“”‘’")
    return re.sub("[\u200b-\u200f]", "", re.sub("[−–—‐]", "-", text)).strip()


def plain(title: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", tidy(title).lower().replace("μ", "u"))


def find_header(lines: Iterator[str], name: str) -> Header:
    """Read up to and including the header."""
    closest = f"{name} has no header row. The columns must be {NEEDED}."
    above: list[str] = []
    for number, line in zip(range(1, HEADER_LINES + 1), lines, strict=False):
        where = f"{name}, row {number}"
        if number == 1 and re.match(r'\s*(\[\s*)?(\{\s*("|$)|\[\s*$)', line):
            closest = (
                f"{name} is JSON, not a table. Load it with json.load, and pass the counts to "
                "ShadowData.from_counts, or a pandas.DataFrame of its records to read_csv."
            )
        for delimiter in ",;\t|":
            titles = next(
                csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            columns, outcomes = _columns(titles)
            wanted = ["prep", "basis", "delay"] + ["outcome", "count"] * (not outcomes)
            if "count" in columns and plain(titles[columns["count"][0]]) == "counts":
                wanted = [role for role in wanted if role != "outcome"]  # cells hold dictionaries
            missing = [role for role in wanted if role not in columns]
            if 0 < len(missing) <= 2 and len(columns) > 1:
                closest = f"{where}: the header lacks {' and '.join(missing)}. It needs {NEEDED}."
            if missing:
                continue
            header = _header(number, delimiter, titles, columns, outcomes, where)
            for row, text in enumerate(above, 1):
                if header.is_data(text) and not text.lstrip().startswith("#"):
                    raise LindbladError(
                        f"{name}, row {row}: counts stand above the header, which is in row "
                        f"{number}; move the header to the top."
                    )
            return header
        above.append(line)
    raise NoHeader(closest)


def _columns(titles: list[str]) -> tuple[dict[str, list[int]], dict[int, re.Match[str]]]:
    """The columns of each role, and those named for an outcome."""
    found: dict[str, list[int]] = {}
    spare: dict[str, list[int]] = {}
    outcomes = {}
    for j, title in enumerate(titles):
        name = plain(title)
        if role := _ROLES.get(name, "delay" if name.startswith("delay") else None):
            found.setdefault(role, []).append(j)
        elif role := _STAND_INS.get(name, "delay" if _unit(title) else None):
            spare.setdefault(role, []).append(j)
        elif match := _OUTCOME.fullmatch(tidy(title).lower()):
            outcomes[j] = match
    if "outcome" in found or "outcome" in spare:
        outcomes = {}
    if outcomes:
        found.pop("count", None), spare.pop("count", None)
    counted = {j: match for j, match in outcomes.items() if not _is_share(match)}
    return spare | found, counted or outcomes


def _is_share(outcome: re.Match[str]) -> bool:
    return (outcome[1] or "").startswith(("p", "f"))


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
    outcomes: dict[int, re.Match[str]],
    where: str,
) -> Header:
    for role in ("prep", "basis", "delay", "outcome", "count", "shots", "round"):
        if len(columns.get(role, ())) > 1:
            raise LindbladError(f"{where}: there are two {role} columns; keep one.")
    index = {role: places[0] for role, places in columns.items()}
    labels = {j: match[2] for j, match in outcomes.items()}
    if len(set(labels.values())) < len(labels):
        raise LindbladError(f"{where}: two columns are named for one outcome; keep one.")
    if len(labels) > 2 and set(labels.values()) == set(map(str, range(len(labels)))):
        labels = {j: hex(int(label)) for j, label in labels.items()}
    if outcomes:
        shares = all((match[1] or "").startswith("p") for match in outcomes.values())
    else:
        shares = plain(titles[index["count"]]) in _SHARES
    delay = titles[index["delay"]]
    unit = "depth" if plain(delay) == "depth" else _unit(delay)
    return Header(row, delimiter, titles, index, unit, labels, shares)
