"""Saved fits and device models, from files or from a folder of runs."""

from collections.abc import Iterable
from pathlib import Path

from .._algebra.errors import LindbladError
from .._core.base.storage import FilePath, open_to_read, saved_format
from .._core.fit import LindbladFit
from .._tools.results import Device

_DEVICE, _FIT = "qiskit_lindblad.DeviceModel", "qiskit_lindblad.LindbladFit"


def _format(path: Path) -> str | None:
    if not path.is_file():  # a pipe can be read only once
        return None
    with open_to_read(path) as stream:
        return saved_format(stream)


def load_run(path: FilePath) -> LindbladFit | Device:
    """The fit or the device model in a file."""
    if _format(Path(path)) != _DEVICE:
        return LindbladFit.load(path)
    from .._device.model import DeviceModel  # slow to import, and not needed for a fit

    return DeviceModel.load(path)


def run_files(paths: Iterable[FilePath]) -> list[Path]:
    """The same paths, with each folder replaced by its runs, in order of name.

    Those are the ``.npz`` files of device models in it and in its own folders; if there are none,
    those of fits.
    """
    return [
        file for path in map(Path, paths) for file in (_within(path) if path.is_dir() else [path])
    ]


def _within(folder: Path) -> list[Path]:
    formats = {
        path: _format(path) for path in sorted([*folder.glob("*.npz"), *folder.glob("*/*.npz")])
    }
    for wanted in (_DEVICE, _FIT):
        if found := [path for path, kind in formats.items() if kind == wanted]:
            return found
    raise LindbladError(
        f"The folder {folder} holds no saved device model or fit, nor do its own folders; give the "
        "folder of your runs, or their files."
    )


def file_labels(paths: Iterable[Path]) -> list[str]:
    """The files' names, or their folders' names, or their paths: the first that tell them apart."""
    listed = list(paths)
    choices = [path.name for path in listed], [path.parent.name for path in listed]
    return next((c for c in choices if len(set(c)) == len(c)), list(map(str, listed)))
