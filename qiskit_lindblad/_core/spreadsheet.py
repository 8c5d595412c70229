"""Counts as CSV, read as labs and spreadsheets save it."""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from .._algebra.errors import LindbladError
from . import settings
from .storage import FilePath, atomic_write, open_to_read

Circuits = tuple[list[str], list[str], list[float], list[dict[str, float]]]

MAX_BYTES = 2 * 2**30
MAX_QUBITS = 10_000
_HEADER_LINES = 200
_DIGITS_KEPT = 15  # by a spreadsheet's numbers
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_NAMES = {"prep": "prep", "preparation": "prep", "basis": "basis", "outcome": "outcome"}
_NAMES |= {"count": "count", "counts": "count"}
_COLUMNS = "prep, basis, delay_us (or delay_s, delay_ms, delay_ns), outcome and count"
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*")
_MIXED = re.compile(r"[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def write_rows(
    path: FilePath,
    preps: list[str],
    bases: list[str],
    delays: list[float],
    counts: list[dict[str, float]],
) -> None:
    """Write one row for each outcome. Preparations take the ``X+`` form, which is no formula."""
    signed = str.maketrans({letter: pair for pair, letter in settings.SIGNED.items()})
    with atomic_write(path) as stream:
        stream.write(b"prep,basis,delay_us,outcome,count\n")
        for prep, basis, delay, seen in zip(preps, bases, delays, counts, strict=True):
            start = f"{prep.translate(signed)},{basis},{delay * 1e6:.13g}"
            stream.write("".join(f"{start},{k},{v}\n" for k, v in seen.items()).encode())


def read_rows(path: FilePath) -> Circuits:
    """Return the arguments of ``ShadowData.from_counts`` that a file holds."""
    with open_to_read(path) as stream:
        if os.fstat(stream.fileno()).st_size > MAX_BYTES:
            raise LindbladError(
                f"{path} is larger than {MAX_BYTES // 2**30} GiB, the limit for CSV; split it and "
                "merge the parts, or use ShadowData.from_counts."
            )
        text = _decode(stream.read(MAX_BYTES), path)
    lines = io.StringIO(text, newline=None)
    header, skipped = _find_header(lines, path)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    table = _Table(header, text)
    try:
        for cells in reader:
            table.row = skipped + reader.line_num
            table.add(cells)
        table.check_short_outcomes()
    except LindbladError as error:
        raise LindbladError(f"{path}, row {table.row}: {error}") from None
    except csv.Error as error:
        raise LindbladError(
            f"{path}, row {max(table.row, skipped) + 1}: {error}; look for an unclosed quote."
        ) from None
    if not table.counts:
        raise LindbladError(f"{path} has a header but no rows of counts.")
    preps, bases, delays = map(list, zip(*table.counts, strict=True))
    return preps, bases, delays, list(table.counts.values())


def _decode(raw: bytes, path: FilePath) -> str:
    """Every cell that is read is ASCII but for the micro sign, so no code page need be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise LindbladError(f"{path} is a workbook or an archive, not text; save it as CSV.")
    if encoding is None and b"\0" in raw[:200]:
        little = raw[1:200:2].count(0) > raw[:200:2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").replace("\ufeff", "").rstrip("\x1a")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise LindbladError(
                f"{path} is not readable text ({error.reason}); save it again as UTF-8 CSV."
            ) from None
    # The micro sign is 0xb5 in Windows and Mac code pages, and 0xe6 in DOS ones.
    return raw.replace(b"\xe6s", b"us").decode("cp1252", "replace").rstrip("\x1a")


@lru_cache(maxsize=4096)
def _tidy(cell: str) -> str:
    """Undo what editors do to a cell: wide and typographic characters, and guards for text."""
    text = unicodedata.normalize("NFKC", cell).strip().removeprefix("=").strip("\"'“”‘’")
    return re.sub("[\u200b-\u200f]", "", re.sub("[−–—‐]", "-", text)).strip()


def _column(cell: str) -> str:
    return re.sub(r"[\W_]|(?<=\s)in(?=\s)", "", _tidy(cell).lower().replace("μ", "u"))


@dataclass
class _Header:
    delimiter: str
    names: list[str]
    index: list[int]  # of prep, basis, delay, outcome and count
    unit: float


def _find_header(lines: Iterator[str], path: FilePath) -> tuple[_Header, int]:
    closest = f"{path} has no header row. The columns must be {_COLUMNS}."
    for number, line in zip(range(1, _HEADER_LINES + 1), lines, strict=False):
        for delimiter in ",;\t|":
            cells = next(
                csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            names = [_column(cell) for cell in cells]
            roles = ["delay" if n.startswith("delay") else _NAMES.get(n) for n in names]
            wanted = ("prep", "basis", "delay", "outcome", "count")
            missing = [role for role in wanted if role not in roles]
            where = f"{path}, row {number}"
            if 0 < len(missing) <= 2:
                closest = f"{where}: the header lacks {' and '.join(missing)}. It needs {_COLUMNS}."
            if missing:
                continue
            for role in wanted:
                if roles.count(role) > 1:
                    raise LindbladError(f"{where}: there are two {role} columns; keep one.")
            index = [roles.index(role) for role in wanted]
            unit = names[index[2]].removeprefix("delay")
            if unit not in _UNITS:
                raise LindbladError(
                    f"{where}: the column {cells[index[2]]!r} has no known unit; "
                    "name it delay_s, delay_ms, delay_us or delay_ns."
                )
            return _Header(delimiter, names, index, _UNITS[unit]), number
    raise LindbladError(closest)


class _Table:
    """Collects rows. Rows that repeat a circuit and an outcome are further shots, and add up."""

    def __init__(self, header: _Header, text: str) -> None:
        self.header = header
        self.text = text
        self.counts: dict[tuple[str, str, float], dict[str, float]] = {}
        self.known: dict[tuple[str, str, str], dict[str, float]] = {}
        self.width = 0
        self.row = 0
        self.padded = False
        self.stripped: tuple[int, str] | None = None
        self.long_tails: set[bool] = set()
        self.marks: dict[int, set[str]] = {}

    def add(self, cells: list[str]) -> None:
        header = self.header
        while cells and not cells[-1].strip():
            cells.pop()
        if not cells or re.match(r"\s*#(?![A-Z/0]+[?!]?$)", cells[0]):  # a comment, unlike #NAME?
            return
        if not max(header.index) < len(cells) <= len(header.names):
            raise LindbladError(
                f"it has {len(cells)} cells where the header has {len(header.names)}. Fill or "
                "delete the row; numbers with a decimal comma need quotes or semicolons."
            )
        prep, basis, delay, outcome, count = (cells[j] for j in header.index)
        if (prep, basis, delay) not in self.known:
            if [_column(cell) for cell in cells] == header.names[: len(cells)]:
                return
            self.known[prep, basis, delay] = self._circuit(prep, basis, delay)
        seen = self.known[prep, basis, delay]
        bits = self._outcome(outcome)
        seen[bits] = seen.get(bits, 0) + self._number(count, "count", header.index[4])

    def check_short_outcomes(self) -> None:
        """Short outcomes are numbers that lost their leading zeros, unless the rest says not."""
        if self.stripped is None:
            return
        self.row, cell = self.stripped
        if self.padded:
            raise LindbladError(
                f"the strings have unequal width: the outcome {cell!r} has fewer than "
                f"{self.width} bits, though outcomes in this file keep their leading zeros; "
                "correct the row."
            )
        if self.long_tails == {False}:
            raise LindbladError(
                f"outcomes such as {cell!r} were turned into numbers, and the long ones lost "
                f"every bit after the first {_DIGITS_KEPT}; export the counts again with the "
                "outcome column as text."
            )

    def _circuit(self, prep: str, basis: str, delay: str) -> dict[str, float]:
        axes = settings.basis_label(_tidy(basis).replace(" ", "").upper())
        self.width = self.width or len(axes)
        if self.width > MAX_QUBITS:
            raise LindbladError(f"the basis covers more than {MAX_QUBITS:,} qubits, the limit.")
        text = _tidy(prep).replace(" ", "")
        state = settings.prep_label(text.upper() if text[:1] in "xyzXYZ" else text.lower())
        if not len(state) == len(axes) == self.width:
            raise LindbladError(
                f"the strings have unequal width: the preparation {prep!r} covers {len(state)} "
                f"qubits, the basis {basis!r} {len(axes)}, and the first row {self.width}. If a "
                "spreadsheet took preparations for numbers, write them in the form X+Z-."
            )
        seconds = self._number(delay, "delay", self.header.index[2]) * self.header.unit
        return self.counts.setdefault((state, axes, seconds), {})

    def _outcome(self, cell: str) -> str:
        bits = cell
        if not cell or cell.strip("01"):
            bits = re.sub(r"^0b|[.,]0{1,2}$|[ ,]", "", _tidy(cell))
            if _NUMBER.fullmatch(bits) and "e" in bits.lower():
                raise LindbladError(
                    f"the outcome {cell!r} was turned into a number, and its bits are lost; "
                    "export the counts again with the outcome column as text."
                )
        if not bits or bits.strip("01") or len(bits) > self.width:
            raise LindbladError(
                f"the outcome {cell!r} is not a string of {self.width} bits, "
                "the width of the basis; correct the row."
            )
        if len(bits) < self.width:
            self.stripped = self.stripped or (self.row, cell)
        self.padded = self.padded or (len(bits) > 1 and bits[0] == "0")
        if len(bits) > _DIGITS_KEPT:
            self.long_tails.add("1" in bits[_DIGITS_KEPT:])
        return bits.zfill(self.width)

    def _number(self, cell: str, name: str, column: int) -> float:
        if cell.isascii() and cell.isdigit() and len(cell) < 19:
            return int(cell)
        text = _tidy(cell)
        if mixed := _MIXED.fullmatch(text):
            text = text.replace(mixed[1], "")
        elif (grouped := _GROUPED.fullmatch(text)) and self._groups(grouped, name, column):
            text = text.replace(grouped[1], "")
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise LindbladError(f"the {name} {cell!r} is not a finite number; correct the row.")
        if value < 0:
            raise LindbladError(f"the {name} {cell!r} is negative; give the value as measured.")
        return value

    def _groups(self, match: re.Match[str], name: str, column: int) -> bool:
        """Whether the mark in a number such as 1,234 groups thousands."""
        mark = match[1]
        if mark not in ".," or match[2]:
            return True
        own = self._decimal_marks(column)
        if len(own) == 1:
            return mark not in own
        delays = self._decimal_marks(self.header.index[2])
        if delays == {".", ","} - {mark}:
            return True
        if mark == "." and self.header.delimiter == "," and (name == "delay" or delays == {"."}):
            return False
        raise LindbladError(
            f"the {name} {match[0]!r} is ambiguous: its {mark!r} may mark decimals or thousands. "
            "Save the numbers without thousands separators, or with other than three decimals."
        )

    def _decimal_marks(self, column: int) -> set[str]:
        """The marks in a column's numbers that can only be decimal marks."""
        if column not in self.marks:
            rows = csv.reader(io.StringIO(self.text, newline=None), delimiter=self.header.delimiter)
            cells = {_tidy(row[column]) for row in rows if len(row) > column}
            plain = [c for c in cells if _NUMBER.fullmatch(c) and not _GROUPED.fullmatch(c)]
            self.marks[column] = {m for c in plain for m in ".," if m in c}
            self.marks[column] |= {re.findall("[.,]", c)[-1] for c in cells if _MIXED.fullmatch(c)}
        return self.marks[column]
