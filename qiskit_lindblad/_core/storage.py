"""Versioned files: a NumPy archive with a JSON header, written atomically, read without pickle."""

import io
import json
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array

FilePath = str | os.PathLike[str]

MAX_UNPACKED_BYTES = 16 * 2**30
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    OSError,
    RuntimeError,
)


@contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    """Open a file that replaces ``path`` only once it is complete."""
    final = Path(path).resolve()
    draft = final.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, final)
    except OSError as error:
        raise LindbladError(
            f"Cannot write {path}: {error.strerror or error}. Choose a folder that exists, "
            "is writable and has room."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def open_to_read(path: FilePath) -> IO[bytes]:
    """Open a file, or say why that fails."""
    try:
        return open(path, "rb")
    except OSError as error:
        raise LindbladError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


class Stored:
    """Saving and loading, for a class that can turn itself into a header and arrays."""

    _FORMAT: ClassVar[str]
    _VERSION: ClassVar[int] = 1

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        raise NotImplementedError

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        raise NotImplementedError

    def save(self, path: FilePath) -> None:
        """Write to ``path``. An existing file survives a write that fails."""
        with atomic_write(path) as stream:
            self._write(stream)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what :meth:`save` wrote."""
        with open_to_read(path) as stream:
            return cls._read(stream, str(path))

    def _write(self, stream: IO[bytes]) -> None:
        header, arrays = self._pack()
        text = json.dumps({"format": self._FORMAT, "version": self._VERSION, **header})
        members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
        np.savez_compressed(stream, **members)

    @classmethod
    def _read(cls, stream: IO[bytes], name: str) -> Self:
        foreign = f"{name} is not a saved {cls.__name__}; give a file that its save() wrote."
        if stream.read(2) != b"PK":
            raise LindbladError(foreign)
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as archive:
                if sum(m.file_size for m in archive.zip.infolist()) > MAX_UNPACKED_BYTES:
                    raise LindbladError(
                        f"{name} unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB, "
                        "the limit; split the data."
                    )
                # NumPy stops at the end of each array, before the checksum would be compared.
                if member := archive.zip.testzip():
                    raise zipfile.BadZipFile(f"{member} fails its checksum")
                if "header" not in archive:
                    raise LindbladError(foreign)
                header = json.loads(archive["header"].tobytes())
                if header["format"] != cls._FORMAT:
                    raise LindbladError(f"{foreign} This one holds {header['format']!r}.")
                check_version(name, header["version"], cls._VERSION)
                return cls._unpack(header, {key: archive[key] for key in archive})
        except LindbladError:
            raise
        except _DAMAGE as error:
            raise LindbladError(
                f"{name} is truncated or damaged ({error}); restore it from a copy."
            ) from error

    def __json_encode__(self) -> dict[str, Any]:
        stream = io.BytesIO()
        self._write(stream)
        return {"file": stream.getvalue()}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        return cls._read(io.BytesIO(value["file"]), f"The stored {cls.__name__}")


def check_version(name: str, found: int, known: int) -> None:
    """Refuse what a later release wrote."""
    if found > known:
        raise LindbladError(
            f"{name} has format version {found}, and this release reads up to version {known}; "
            "upgrade qiskit-lindblad."
        )
