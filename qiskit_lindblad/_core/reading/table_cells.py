"""Numbers and outcomes, read from cells as people and spreadsheets write them."""

import io
import math
import re

from ..._algebra.errors import LindbladError
from ..base.units import split_unit
from .table_header import Header, tidy

_DIGITS_KEPT = 15  # by a spreadsheet's numbers
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*")
_MIXED = re.compile(r"[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_YES_OR_NO = {"": "0", "false": "0", "no": "0", "true": "1", "yes": "1"}
_HEXADECIMAL = re.compile(r"0x[\da-f]+", re.ASCII | re.IGNORECASE)


class Numbers:
    """Reads numbers, and settles from the rest of the table what a point or a comma means."""

    def __init__(self, header: Header, text: str) -> None:
        self._header, self._text = header, text
        self._marks: dict[int, set[str]] = {}

    def read(self, cell: str, name: str, column: int) -> float:
        """The value of a cell in ``column``, which messages call ``name``."""
        if cell.isascii() and cell.isdigit() and len(cell) < 19:
            return int(cell)
        text = tidy(cell)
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

    def whole(self, cell: str, name: str, column: int, low: int) -> int:
        """The same, for a whole number of at least ``low``."""
        value = self.read(cell, name, column)
        if value != int(value) or value < low:
            raise LindbladError(
                f"the {name} {cell!r} is not a whole number of at least {low}; correct the row."
            )
        return int(value)

    def _groups(self, match: re.Match[str], name: str, column: int) -> bool:
        """Whether the mark in a number such as 1,234 groups thousands."""
        mark = match[1]
        if mark not in ".," or match[2]:
            return True
        own = self._decimal_marks(column)
        if len(own) == 1:
            return mark not in own
        delays = self._decimal_marks(self._header.index["delay"])
        if delays == {".", ","} - {mark}:
            return True
        if mark == "." and self._header.delimiter in ", " and (name == "delay" or delays == {"."}):
            return False
        raise LindbladError(
            f"the {name} {match[0]!r} is ambiguous: its {mark!r} may mark decimals or thousands. "
            "Save the numbers without thousands separators, or with other than three decimals."
        )

    def _decimal_marks(self, column: int) -> set[str]:
        """The marks in a column's numbers that can only be decimal marks."""
        if column not in self._marks:
            rows = self._header.rows(io.StringIO(self._text, newline=None))
            written = {row[column] for row in rows if len(row) > column}
            cells = {split_unit(tidy(cell))[0].rstrip("% ") for cell in written}
            plain = [c for c in cells if _NUMBER.fullmatch(c) and not _GROUPED.fullmatch(c)]
            marks = {m for c in plain for m in ".," if m in c}
            marks |= {re.findall("[.,]", c)[-1] for c in cells if _MIXED.fullmatch(c)}
            self._marks[column] = marks
        return self._marks[column]


def _bits(cell: str) -> tuple[str, bool]:
    """An outcome without its decoration, and whether it was hexadecimal."""
    if cell and not cell.strip("01"):
        return cell, False
    if _HEXADECIMAL.fullmatch(tidy(cell)):
        return f"{int(tidy(cell), 16):b}", True
    bits = re.sub(r"^0[bB]|^\||[>⟩〉]$|[.,]0{1,2}$|[ ,]", "", tidy(cell))
    if _NUMBER.fullmatch(bits) and "e" in bits.lower():
        raise LindbladError(
            f"the outcome {cell!r} was turned into a number, and its bits are lost; "
            "export the counts again with the outcome column as text."
        )
    return bits, False


class OutcomeReader:
    """Reads outcomes, and keeps the evidence on what the short ones mean.

    Attributes:
        skip_unread: Whether no outcome so far has more bits than its circuit read.
    """

    def __init__(self) -> None:
        self.skip_unread = True
        self._padded = False
        self._short: tuple[int, str] | None = None
        self._short_of_read: tuple[int, str] | None = None
        self._long_tails: set[bool] = set()

    def read(self, cell: str, width: int, known: int, row: int) -> str:
        """``width`` bits, from the outcome of a circuit that read ``known`` qubits."""
        bits, hexadecimal = _bits(cell)
        if not bits or bits.strip("01") or len(bits) > width:
            decimal = bits.isdigit() and bits.strip("01")
            raise LindbladError(
                f"the outcome {cell!r} is not a string of {width} bits, the width of the basis; "
                + ("write integers in binary, or as 0x1f." if decimal else "correct the row.")
            )
        if known < width and len(bits) > max(known, 1):
            self.skip_unread = False
        if not hexadecimal:
            if len(bits) < width:
                self._short = self._short or (row, cell)
            if len(bits) < known:
                self._short_of_read = self._short_of_read or (row, cell)
            self._padded = self._padded or (len(bits) > 1 and bits[0] == "0")
            if len(bits) > _DIGITS_KEPT:
                self._long_tails.add("1" in bits[_DIGITS_KEPT:])
        return bits.zfill(width)

    def fault(self, width: int) -> tuple[int, str] | None:
        """A row and its fault, unless short outcomes are numbers that lost their leading zeros."""
        short = self._short_of_read if self.skip_unread else self._short
        if short and self._padded:
            return short[0], (
                f"the strings have unequal width: the outcome {short[1]!r} has fewer than "
                f"{width} bits, though outcomes in this file keep their leading zeros; "
                "correct the row."
            )
        if short and self._long_tails == {False}:
            return short[0], (
                f"outcomes such as {short[1]!r} were turned into numbers, and the long ones lost "
                f"every bit after the first {_DIGITS_KEPT}; export the counts again with the "
                "outcome column as text."
            )
        return None


class Echoes:
    """Reads numbers of echo pulses, and keeps the evidence on whether labels lost their zeros."""

    def __init__(self) -> None:
        self._label = self._padded = False
        self._short: tuple[int, str] | None = None

    def read(self, cell: str, width: int, row: int) -> tuple[int, ...]:
        """The pulses of each qubit, qubit 0 first."""
        text = re.sub(r"[.,]0{1,2}$", "", tidy(cell).lower())
        parts = _YES_OR_NO.get(text, text).split()
        if not all(part.isdecimal() for part in parts) or len(parts) not in (1, width):
            raise LindbladError(
                f"the echoes {cell!r} are neither a whole number nor one for each of the {width} "
                "qubits; correct the row."
            )
        if len(parts) == 1 and len(parts[0]) == width > 1:
            self._label, self._padded = True, self._padded or parts[0][0] == "0"
            parts = list(parts[0])
        elif len(parts) < width and int(parts[0]):
            self._short = self._short or (row, cell)
        return tuple(map(int, parts[::-1])) * (width // len(parts))

    def fault(self) -> tuple[int, str] | None:
        """A row whose cell may be a number for all qubits, or a label without its zeros."""
        if not (self._short and self._label and not self._padded):
            return None
        return self._short[0], (
            f"the echoes {self._short[1]!r} may be a number for all qubits, or a label that lost "
            "its leading zeros; write a number for each qubit with spaces between, as in '0 1'."
        )
