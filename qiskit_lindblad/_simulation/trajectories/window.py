"""Splits a program into opening gates, a middle that keeps bits classical, and closing gates."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..program import SAME_TIME, Event, Program

_MOST_PULSES = 4  # timed gates that may open or close a qubit's circuit, and count as instant


@dataclass
class Window:
    """The three parts of a program. The middle runs from tick ``start`` to ``end``.

    In all three a one-qubit gate is instant, and stands at the middle of its duration.
    """

    opening: list[tuple[Event, Array]]
    middle: list[tuple[Event, Array]]
    closing: list[tuple[Event, Array]]
    start: int
    end: int


def flips(unitary: Array) -> bool | None:
    """Whether a one-qubit gate swaps |0⟩ and |1⟩; None if it mixes them, or its rows differ."""
    if np.abs(unitary[..., 0, 1]).max() < 1e-9:
        return False
    return True if np.abs(unitary[..., 0, 0]).max() < 1e-9 else None


@dataclass(slots=True)
class _Item:
    event: Event
    unitary: Array
    end: int
    single: bool  # an instant or a pulse on one qubit
    mixes: bool
    leading: bool  # it follows nothing but such gates, without a gap


def split(program: Program) -> Window | None:
    """The parts of a program, or None if gates that mix |0⟩ and |1⟩ stand in the middle."""
    slack = int(SAME_TIME * program.length)
    items = _describe(program)
    start = max((item.end for item in items if item.mixes and item.leading), default=0)
    end = min(
        item.event.time
        for item in items
        if item.event.kind == "measure" or (item.mixes and not item.leading)
    )
    start = min(start, end)
    window = Window([], [], [], start, end)
    pulses: dict[tuple[bool, int], list[int]] = {}
    closed: set[int] = set()
    measured: set[int] = set()
    for item in items:
        event, qubit = item.event, item.event.qubits[0]
        if event.kind == "reset" or not measured.isdisjoint(event.qubits):
            return None
        if event.kind == "measure":
            measured.add(qubit)
            part = window.closing
        elif item.leading and (event.time < start or item.end <= start or item.mixes):
            part = window.opening
        elif item.single and (item.mixes or item.end > end + slack or qubit in closed):
            closed.add(qubit)
            part = window.closing
        elif event.time >= start and item.end <= end + slack and closed.isdisjoint(event.qubits):
            part = window.middle
        else:
            return None
        if item.single and event.drive is not None:
            if part is not window.middle:
                pulses.setdefault((part is window.closing, qubit), []).append(event.drive.duration)
            event = Event((event.time + item.end) // 2, "gate", event.qubits)
        part.append((event, item.unitary))
    closing = max((sum(lengths) for (late, _), lengths in pulses.items() if late), default=0)
    opening = max((sum(lengths) for (late, _), lengths in pulses.items() if not late), default=0)
    if program.length - end > max(closing, opening - start) + slack:
        return None
    if any(len(lengths) > _MOST_PULSES for lengths in pulses.values()):
        return None
    window.middle.sort(key=lambda item: item[0].time)
    return window


def _describe(program: Program) -> list[_Item]:
    items = []
    busy_until: dict[int, int] = {}  # by leading gates; -1 once those are over
    mixing: dict[int, bool] = {}
    for event, unitary in zip(program.events, program.unitaries, strict=True):
        drive, qubit = event.drive, event.qubits[0]
        end = event.time if drive is None else event.time + drive.duration
        if drive is not None and drive.pulse is not None:
            unitary = drive.pulse
        single = len(event.qubits) == 1 and (unitary.size > 0 or event.kind == "depolarize")
        if single and unitary.size and id(unitary) not in mixing:
            mixing[id(unitary)] = flips(unitary) is None
        leading = single and busy_until.get(qubit, 0) == event.time
        for q in event.qubits:
            busy_until[q] = end if leading else -1
        mixes = single and mixing.get(id(unitary), False)
        items.append(_Item(event, unitary, end, single, mixes, leading))
    return items
