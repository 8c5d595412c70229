"""What a command returns, and what every command says of a fit or a device model."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass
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


def verdict(learned: Learned, share: float, text: str, more: Mapping[str, object]) -> Outcome:
    """The quality, findings and readout errors. It fails if over ``share`` of qubits are bad."""
    from .._core.results.findings import grouped
    from .._tools.results import Results
    from .terminal import bad_qubits, readout_rows

    results = Results.of(learned)
    bad, readout = bad_qubits(results), readout_rows(results)
    half = len(readout) // 2
    record: Record = {
        "quality": results.quality,
        "method": results.fit.method if results.fit else None,
        "warnings": grouped(results.findings),
        "findings": [asdict(finding) for finding in results.findings],
        "bad_qubits": bad,
        "readout": [
            {
                "qubit": up.qubits[0],
                "readout_error": [up.value, down.value],
                "stderr": [up.stderr, down.stderr],
            }
            for up, down in zip(readout[:half], readout[half:], strict=True)
        ],
    }
    code = BAD_FIT if len(bad) > share * len(results.qubits) + 1e-9 else 0
    return Outcome(text, {**record, **more}, code)
