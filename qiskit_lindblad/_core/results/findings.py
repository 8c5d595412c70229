"""What a user should know about a fit, and how to say it in a few lines."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..._algebra.regions import Region
from ..base.grouping import group_by

_NAMED = 12
_LISTED_SINGLY = 2


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about a fit.

    Attributes:
        kind: A fixed word for programs to act on; ``docs/quality.md`` lists them.
        qubits: The physical qubits concerned; empty if it concerns all.
        message: The text.
        bad: Whether it makes the quality bad.
        size: For a misfit, the RMS excess residual of the measured expectation values. For drift,
            the RMS change: of a frequency in Hz, or of T1 as a share of it. For an
            unseen zz, its limit in Hz.
        quantities: The names of the rows of the results that it concerns; empty if all.
    """

    kind: str
    qubits: Region
    message: str
    bad: bool = True
    size: float = 0.0
    quantities: tuple[str, ...] = ()

    def concerns(self, qubits: Sequence[int], quantity: str | None = None) -> bool:
        """Whether it bears on some physical qubits, or on one of their quantities."""
        if quantity is not None and self.quantities and quantity not in self.quantities:
            return False
        return not self.qubits or not set(self.qubits).isdisjoint(qubits)


def qubit_text(names: Iterable[int]) -> str:
    """A phrase such as "qubits 3, 4", cut short if it is long."""
    listed = sorted(set(names))
    more = f" and {len(listed) - _NAMED} more" if len(listed) > _NAMED else ""
    return f"qubit{'s' * (len(listed) > 1)} {', '.join(map(str, listed[:_NAMED]))}{more}"


def grouped(findings: Sequence[Finding]) -> list[str]:
    """One line for each finding, or for each kind of which there are many."""
    lines = []
    for alike in group_by(findings, lambda f: (f.kind, f.bad, f.quantities)).values():
        if len(alike) <= _LISTED_SINGLY or not all(finding.qubits for finding in alike):
            lines += [finding.message for finding in alike]
            continue
        worst = max(alike, key=lambda finding: finding.size)
        others = qubit_text(q for finding in alike if finding is not worst for q in finding.qubits)
        lesser = ", none of them larger" if worst.size else ""
        lines.append(f"{worst.message} Likewise {others}{lesser}; fit.findings has each.")
    return lines
