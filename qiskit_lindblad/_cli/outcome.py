"""What a command returns."""

from argparse import Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from .._algebra.errors import LindbladError

if TYPE_CHECKING:
    from .._core.fit import LindbladFit
    from .._tools.results import Device

Learned: TypeAlias = "LindbladFit | Device"
Record = dict[str, object]

BAD_INPUT, BAD_FIT, DRIFT, QUEUED = 2, 3, 4, 5


@dataclass
class Outcome:
    """What a command prints for people and for programs, and its exit code."""

    text: str
    record: Record
    code: int = 0

    def unsaved(self, error: LindbladError) -> "Outcome":
        """The same results, with the failure to save them."""
        return Outcome(self.text, self.record | {"error": str(error)}, BAD_INPUT)


def progress(arguments: Namespace) -> bool | None:
    """Whether to show progress; None leaves it to the terminal."""
    return False if arguments.quiet else None
