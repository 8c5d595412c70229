"""A target's durations as whole numbers."""

from dataclasses import dataclass

from qiskit.circuit import Delay
from qiskit.transpiler import Target

from ...._algebra.errors import LindbladError
from ...._algebra.regions import Region
from ...._backend.properties import delay_grid

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_FINEST_TICK = 1e-12  # seconds, for a target without a sample time


def listed_duration(target: Target, name: str, qubits: Region) -> float | None:
    """An operation's seconds, for these qubits or for all; None if the target does not say."""
    places = target.get(name, {})
    return getattr(places.get(qubits, places.get(None)), "duration", None)


@dataclass(frozen=True)
class Clock:
    """Counts time in ticks: a target's ``dt``, or picoseconds if it has none.

    Attributes:
        tick: In seconds.
        grid: Operations start at multiples of this many ticks.
        sampled: Whether a tick is the target's ``dt``.
    """

    tick: float
    grid: int
    sampled: bool

    @classmethod
    def of(cls, target: Target) -> "Clock":
        """The clock of a target."""
        if target.dt:
            return cls(target.dt, delay_grid(target), True)
        return cls(_FINEST_TICK, 1, False)

    def ticks(self, length: float, unit: str = "s") -> int:
        """A duration in any of Qiskit's units, to the nearest tick."""
        if unit != "dt":
            return round(length * _SECONDS[unit] / self.tick)
        if not self.sampled:
            raise LindbladError("The device has no dt; give delays and durations in seconds.")
        return round(length)

    def on_grid(self, ticks: int) -> int:
        """The first time on the grid that is not before ``ticks``."""
        return ticks + -ticks % self.grid

    def delay(self, ticks: int) -> Delay:
        """The instruction that waits this long."""
        return Delay(ticks, "dt") if self.sampled else Delay(ticks * self.tick, "s")
