"""Warnings about input, and the wording that they share."""

import sys
import warnings
from collections.abc import Sequence
from types import FrameType

_PACKAGE = __name__.partition(".")[0]
_NAMED = 6  # gates in a message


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


def gate_text(gates: Sequence[tuple[str, Sequence[int]]]) -> str:
    """Such as ``cz (3, 4), sx (7) and 20 more``."""
    names = [f"{name} ({', '.join(map(str, qubits))})".strip() for name, qubits in gates[:_NAMED]]
    return ", ".join(names) + f" and {len(gates) - _NAMED} more" * (len(gates) > _NAMED)
