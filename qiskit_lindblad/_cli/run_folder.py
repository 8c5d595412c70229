"""A device run's folder: the record of its jobs, its counts, its model and its report."""

import json
import re
from dataclasses import asdict, dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Self

from .._algebra.errors import LindbladError, check_version
from .._core.base.storage import atomic_write, open_to_read

VERSION = 1
JOBS, MODEL, REPORT = "run.json", "device.npz", "report.html"


@dataclass(frozen=True)
class Jobs:
    """What was sent to IBM's service, and with which saved account."""

    backend: str
    job_ids: list[str]
    account: str | None = None
    instance: str | None = None

    def save(self, folder: Path) -> None:
        """Write the folder's record."""
        with atomic_write(folder / JOBS) as stream:
            stream.write(json.dumps({"version": VERSION, **asdict(self)}, indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read the folder's record."""
        with open_to_read(folder / JOBS) as stream:
            try:
                record = json.load(stream)
                check_version(str(folder / JOBS), record["version"], VERSION)
                ids = list(map(str, record["job_ids"]))
                return cls(record["backend"], ids, record.get("account"), record.get("instance"))
            except LindbladError:
                raise
            except (ValueError, LookupError, TypeError) as error:
                raise LindbladError(
                    f"{folder / JOBS} is damaged ({error!r}). Find the run's jobs at the service "
                    "by their tag qiskit-lindblad, and give them with --jobs."
                ) from None


def new_folder(parent: Path, name: str) -> Path:
    """Make a folder whose name begins with the date and time, and that no other run has."""
    stem = f"{datetime.now():%Y-%m-%d_%H%M%S}_{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}"
    for number in count(1):
        folder = parent / (stem + f"_{number}" * (number > 1))
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            if folder.is_dir():
                continue
            raise LindbladError(
                f"Cannot make the folder {folder}: {error.strerror}. Choose another with -o."
            ) from error
        break
    return folder


def unfinished(path: Path) -> Path:
    """A run's own folder, or the newest run in a folder of runs that has no model yet."""
    if (path / JOBS).exists() or saved_counts(path):
        return path
    waiting = sorted(p.parent for p in path.glob(f"*/{JOBS}") if not p.with_name(MODEL).exists())
    if not waiting:
        raise LindbladError(
            f"{path} holds no run that waits to be collected; give the folder that `run` printed."
        )
    return waiting[-1]


def saved_counts(folder: Path) -> list[Path]:
    """The folder's files of counts, the largest last."""
    return sorted(folder.glob("counts*.npz"), key=lambda path: path.stat().st_size)


def new_counts(folder: Path) -> Path:
    """A name for counts. Those of an earlier try stay: a private job can be read only once."""
    names = (folder / f"counts{f'-{n}' * (n > 1)}.npz" for n in count(1))
    return next(name for name in names if not name.exists())
