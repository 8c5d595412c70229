"""The text of a table, from files, pipes, archives, workbooks and DataFrames."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from ..._algebra.errors import LindbladError
from ..base.storage import DAMAGE, Destination, name_of, open_to_read
from ..base.units import Units

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Destination | pd.DataFrame"
"""A path, an open file or a DataFrame."""

MAX_BYTES = 2 * 2**30
_CHUNK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ\0": lzma}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook; save it as CSV or .xlsx",
    b"PAR1": "a Parquet file; pass pandas.read_parquet(path) to read_csv, or save it as CSV",
    b"ARROW1": "an Arrow file; pass pandas.read_feather(path) to read_csv, or save it as CSV",
    b"\x89HDF": "an HDF5 file; load it with h5py and pass the counts to ShadowData.from_counts",
    b"\x93NUMPY": "a NumPy array; load it and pass the counts to ShadowData.from_counts",
    b"MATLAB ": "a MATLAB file; load it with scipy.io.loadmat and use ShadowData.from_counts",
    b"\x80\x04\x95": "a pickle; load it yourself and pass the counts to ShadowData.from_counts",
    b"\x80\x05\x95": "a pickle; load it yourself and pass the counts to ShadowData.from_counts",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it with unzstd",
}


def tables(source: Source) -> dict[str | None, str]:
    """Delimited text by the name of its sheet, which is None outside a workbook."""
    if hasattr(source, "itertuples"):
        return {None: _as_text(_frame_rows(source))}
    if not isinstance(source, str | bytes | os.PathLike) and not hasattr(source, "read"):
        raise LindbladError(
            f"Expected a path, an open file or a pandas DataFrame; got {type(source).__name__}. "
            "Convert a table with pandas.DataFrame(rows) or its to_pandas(), pass counts to "
            "ShadowData.from_counts, and read several files one by one and merge them."
        )
    name, raw = name_of(source), contents(source)
    if isinstance(raw, str):
        return {None: _clean(raw)}
    raw = _unpacked(raw, name)
    if raw.startswith(b"PK\x03\x04"):
        return _archive(raw, name)
    for mark, kind in _FOREIGN.items():
        if raw.startswith(mark):
            raise LindbladError(f"{name} is {kind}.")
    return {None: decoded(raw, name)}


def contents(source: Source) -> str | bytes:
    """All of a file or a pipe, with memory in proportion to its size."""
    name = name_of(source)
    with open_to_read(source) as stream:
        try:
            if stream is not source and os.fstat(stream.fileno()).st_size > MAX_BYTES:
                raise _too_large(name)
            return _drain(stream, name)
        except LindbladError:
            raise
        except UnicodeError:
            raise LindbladError(
                f"{name} is not in the encoding that it was opened with; open it in binary mode."
            ) from None
        except (OSError, ValueError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise LindbladError(f"Cannot read {name}: {error}.") from error


def _drain(stream: IO[Any], name: str) -> Any:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        if (size := size + len(chunk)) > MAX_BYTES:
            raise _too_large(name)
    return chunks[0][:0].join(chunks) if chunks else b""


def _too_large(name: str) -> LindbladError:
    return LindbladError(
        f"{name} is larger than {MAX_BYTES // 2**30} GiB, the limit for CSV; split it and merge "
        "the parts, or use ShadowData.from_counts."
    )


def _unpacked(raw: bytes, name: str) -> bytes:
    start = b"BZh9" if raw[:3] == b"BZh" and raw[3:4].isdigit() else raw[:6]
    for mark, module in _COMPRESSED.items():
        if start.startswith(mark):
            try:
                with module.open(io.BytesIO(raw)) as stream:
                    raw = _drain(stream, name)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise LindbladError(
                    f"{name} is truncated or damaged ({error}); restore it from a copy."
                ) from error
    if raw[257:262] == b"ustar":
        raise LindbladError(f"{name} is a tar archive; unpack it, and read the files in it.")
    return raw


def _archive(raw: bytes, name: str) -> dict[str | None, str]:
    """A workbook's sheets, or the one file in a zip archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise _too_large(name)
            files = [n for n in archive.namelist() if n[-1] != "/" and n[:8] != "__MACOSX"]
            if "xl/workbook.xml" in files:
                return _sheets(raw)
            if "header.npy" in files:
                raise LindbladError(f"{name} is a saved file, not a table; open it with load().")
            if files and all(n.endswith(".npy") for n in files):
                raise LindbladError(f"{name} holds NumPy arrays; use ShadowData.from_counts.")
            if len(files) == 1:
                return {None: decoded(archive.read(files[0]), name)}
    except LindbladError:
        raise
    except DAMAGE as error:
        raise LindbladError(
            f"{name} is a damaged workbook or archive ({error}); restore it, or save it as CSV."
        ) from error
    raise LindbladError(
        f"{name} is an archive of several files, or a workbook other than .xlsx; unpack it, or "
        "save it as CSV."
    )


def _sheets(raw: bytes) -> dict[str | None, str]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        found: dict[str | None, str] = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state a smaller range than they fill
            rows = list(sheet.iter_rows(values_only=True))
            width = max(map(len, rows), default=0)
            found[sheet.title] = _as_text([*row, *[None] * (width - len(row))] for row in rows)
    return found


def _frame_rows(frame: "pd.DataFrame") -> Iterable[Iterable[object]]:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    yield [
        "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name
        for name in frame.columns
    ]
    yield from frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)


def _as_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    """A typed value as text that can be read in only one way."""
    if value is None or isinstance(value, str):
        return " ".join((value or "").splitlines())
    if hasattr(value, "total_seconds"):
        return f"{Units().seconds([value])[0]:.13e} s"
    if isinstance(value, Mapping):
        return json.dumps({str(key): _cell(count) for key, count in value.items()})
    if isinstance(value, Real) and not isinstance(value, int) and math.isfinite(value):
        number = float(value)
        text = str(int(number)) if number.is_integer() and abs(number) < 1e15 else repr(number)
        return text + "0" * (text[-4:-3] == ".") * ("e" not in text)  # 1.2340 groups no thousands
    return str(value)


def decoded(raw: bytes, name: str) -> str:
    """Every cell that is read is ASCII but for the micro sign, so no code page need be guessed."""
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 8:
        little = raw[1:200:2].count(0) > raw[:200:2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    try:
        return _clean(raw.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise LindbladError(
                f"{name} is not readable text ({error.reason}); save it again as UTF-8 CSV."
            ) from None
    # The micro sign is 0xb5 in Windows and Mac code pages, and 0xe6 in DOS ones.
    raw = raw.replace(codecs.BOM_UTF8, b"").replace(b"\xe6s", b"us").replace(b"\xc2\xb5", b"u")
    return _clean(raw.decode("cp1252", "replace"))


def _clean(text: str) -> str:
    return text.replace("\ufeff", "").rstrip("\x1a")
