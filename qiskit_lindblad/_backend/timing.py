"""Time in whole ticks, and the one rule by which operations take their turns."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from qiskit.circuit import Delay

from .._algebra.errors import LindbladError
from .._algebra.regions import Region

QISKIT_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
ASAP, ALAP = SCHEDULINGS = "asap", "alap"

_Time = TypeVar("_Time", int, float)


@dataclass(frozen=True)
class Clock:
    """Counts time in ticks.

    Attributes:
        tick: In seconds.
        dt: The seconds of the backend's sample, if it has one.
        grid: Operations start at multiples of this many ticks.
    """

    tick: float
    dt: float | None = None
    grid: int = 1

    def ticks(self, length: float, unit: str = "s") -> int:
        """A duration in any of Qiskit's units, to the nearest tick."""
        if unit == "dt" and not self.dt:
            raise LindbladError("The device has no dt; give delays and durations in seconds.")
        return round(length * (QISKIT_UNITS.get(unit) or self.dt or 0.0) / self.tick)

    def delay(self, ticks: int) -> Delay:
        """The instruction that waits this long."""
        return Delay(ticks, "dt") if self.tick == self.dt else Delay(ticks * self.tick, "s")


def start_times(
    steps: Sequence[tuple[Region, _Time, int]], late: bool = False
) -> tuple[list[_Time], _Time]:
    """When each step starts, and when the last ends.

    Args:
        steps: In order, each with the wires that it holds, its length, and the grid on which it
            starts, or 0 for none.
        late: Whether each runs as late as it can, and not as soon.
    """
    free: dict[int, _Time] = defaultdict(int)
    times: list[_Time] = []
    for wires, length, grid in reversed(steps) if late else steps:
        time = free[wires[0]] if len(wires) == 1 else max([free[wire] for wire in wires])
        if late:  # counted back from the end, a step's start comes after its length
            time += length
        if grid:
            time += -time % grid
        times.append(time)
        for wire in wires:
            free[wire] = time if late else time + length
    end = max(free.values(), default=0)
    if grid := max((step[2] for step in steps), default=0):
        end += -end % grid
    return [end - time for time in reversed(times)] if late else times, end
