"""Versioned files: a NumPy archive with a JSON header, written atomically, read without pickle."""

import errno
import io
import json
import os
import re
import stat
import time
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import numpy as np

from ..._algebra.errors import LindbladError, check_version
from ..._algebra.paulis import Array

FilePath = str | os.PathLike[str]
Destination = FilePath | IO[Any]

MAX_UNPACKED_BYTES = 16 * 2**30
_READER_SECONDS = 5.0  # how long a named pipe may wait for its reader
DAMAGE = (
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


def name_of(source: object) -> str:
    """What a message calls a path, an open file or a table."""
    if isinstance(source, str | bytes | os.PathLike):
        return os.fsdecode(source)
    name = getattr(source, "name", None) if isinstance(source, io.IOBase) else None
    return name if isinstance(name, str) and name else f"The {type(source).__name__}"


@contextmanager
def atomic_write(path: Destination) -> Iterator[IO[bytes]]:
    """Open a file that replaces ``path`` only once it is complete, and keeps its mode.

    An open file, a pipe or a device is written to once the content is complete, and not replaced.
    """
    if not hasattr(path, "write") and not isinstance(path, str | os.PathLike):
        raise LindbladError(f"Give a path or an open file to write to; got {type(path).__name__}.")
    try:
        old = None
        if isinstance(path, str | os.PathLike):
            with suppress(FileNotFoundError):
                old = os.stat(path)
            if old is None or stat.S_ISREG(old.st_mode):
                with _replacing(Path(path).resolve(), old) as stream:
                    yield stream
                return
        buffer = io.BytesIO()
        yield buffer
        _send(path, buffer.getvalue())
    except OSError as error:
        raise LindbladError(
            f"Cannot write {name_of(path)}: {error.strerror or error}. Choose a folder that "
            "exists, is writable and has room."
        ) from error


@contextmanager
def _replacing(final: Path, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    draft = final.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError, AttributeError):  # as far as the user and the system allow
                    os.chown(draft, *owner)
            with suppress(PermissionError):  # some network drives have no modes
                os.chmod(draft, stat.S_IMODE(old.st_mode))
        os.replace(draft, final)
    finally:
        if draft.exists():
            draft.unlink()


def _send(target: Any, content: bytes) -> None:
    """Write to an open file, a pipe or a character device."""
    if hasattr(target, "write"):
        try:
            try:
                target.write(content)
            except TypeError:
                target.write(content.decode())
        except ValueError as error:
            raise LindbladError(
                f"Cannot write {name_of(target)} ({error}); open it for writing, in binary mode."
            ) from None
        return
    mode = os.stat(target).st_mode
    if stat.S_ISBLK(mode):
        raise LindbladError(f"{target} is a disk; name a file to write.")
    if not stat.S_ISFIFO(mode):
        Path(target).write_bytes(content)
        return
    deadline = time.monotonic() + _READER_SECONDS
    while True:
        try:
            pipe = os.open(target, os.O_WRONLY | os.O_NONBLOCK)
            break
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
        if time.monotonic() > deadline:
            raise LindbladError(f"Nothing reads the pipe {target}; start its reader first.")
        time.sleep(0.05)
    os.set_blocking(pipe, True)
    with open(pipe, "wb") as stream:
        stream.write(content)


@contextmanager
def open_to_read(path: Any) -> Iterator[IO[Any]]:
    """Open a file, or say why that fails. A file that is open already is left open."""
    if hasattr(path, "read"):
        yield path
        return
    if not isinstance(path, str | bytes | os.PathLike):
        raise LindbladError(f"Give a path or an open file to read; got {type(path).__name__}.")
    try:
        stream = open(path, "rb")  # noqa: SIM115  errors of the caller's block are not ours
    except (OSError, ValueError) as error:
        if re.search("[\n\0]", name_of(path)):
            raise LindbladError(
                "Expected a path, and got what looks like a file's content; wrap it in "
                "io.StringIO or io.BytesIO."
            ) from None
        reason = getattr(error, "strerror", error)
        raise LindbladError(f"Cannot read {name_of(path)}: {reason}. Check the path.") from error
    with stream:
        yield stream


class Stored:
    """Saving and loading, for a class that can turn itself into a header and arrays."""

    _FORMAT: ClassVar[str]
    _VERSION: ClassVar[int] = 1

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        raise NotImplementedError

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        raise NotImplementedError

    def save(self, path: Destination) -> None:
        """Write to a path or an open file. An existing file survives a write that fails.

        Args:
            path: Where to write. The name is used as given; ``.npz`` is the usual ending.
        """
        with atomic_write(path) as stream:
            self._write(stream)

    @classmethod
    def load(cls, path: FilePath | IO[bytes]) -> Self:
        """Read what :meth:`save` wrote, in this release or an earlier one.

        Args:
            path: A path, a pipe, or a file that is open in binary mode.
        """
        with open_to_read(path) as stream:
            if isinstance(stream, io.TextIOBase) or getattr(stream, "closed", False):
                raise LindbladError(f"Cannot read {name_of(path)}; open it in binary mode.")
            direct = stream is not path and stream.seekable()
            return cls._read(stream if direct else io.BytesIO(stream.read()), name_of(path))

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
        except DAMAGE as error:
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


def saved_format(stream: IO[bytes]) -> str | None:
    """The format that a saved file declares; None for any other file."""
    try:
        with zipfile.ZipFile(stream) as archive, archive.open("header.npy") as member:
            return str(json.loads(np.lib.format.read_array(member).tobytes())["format"])
    except DAMAGE:
        return None
