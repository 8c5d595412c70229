"""Warnings about input, and the wording that they share."""

import sys
import warnings
from collections.abc import Sequence
from types import FrameType

_PACKAGE = __name__.partition(".")[0]


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listed(items: Sequence[object], most: int = 12) -> str:
    """Such as ``[3, 5, 8] and 20 more``."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return f"{list(items[:most])}{more}"
