"""How a compensated circuit says which part of each angle is a trim.

A trim is there to cancel an error, so it is no part of the circuit's ideal action. An ``rz`` with
one has the label ``trim δ``. Other gates get no label, since Aer looks up a gate's noise by it:
``trim δ ε`` says that the qubit's next gate, an ``rx`` or ``rzz``, is trimmed by ε.
"""

from collections.abc import Sequence

from .events import Event

_WORD = "trim"


def trim_label(own: float, following: float) -> str:
    """The label of an ``rz`` with the trim ``own``, before a gate with the trim ``following``."""
    return f"{_WORD} {own:.7g} {following:.7g}" if following else f"{_WORD} {own:.7g}"


def read_label(label: str | None) -> tuple[float, float] | None:
    """The inverse of :func:`trim_label`; None for any other label."""
    word, *numbers = (label or "").split(" ")
    try:
        own, following, *_ = *map(float, numbers), 0.0
    except ValueError:
        return None
    return (own, following) if word == _WORD else None


def trim_angles(events: Sequence[Event]) -> list[float]:
    """For each event, the part of its angle that is a trim. Most have none."""
    angles: list[float] = []
    announced: dict[int, float] = {}
    for event in events:
        angle = announced.pop(event.qubits[0], 0.0) if event.qubits else 0.0
        if event.operation.name == "rz" and (found := read_label(event.operation.label)):
            angle, announced[event.qubits[0]] = found
        angles.append(angle)
    return angles
