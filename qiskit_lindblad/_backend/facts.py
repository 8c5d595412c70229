"""What a backend can run, and how long that takes."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from .._algebra.errors import LindbladError
from .._algebra.regions import Region
from .timing import Clock

SYMMETRIC_GATES = frozenset({"cz", "cp", "rxx", "ryy", "rzz", "swap", "iswap"})
_FINEST_TICK = 1e-12  # seconds, for a target without a sample time


def orders(name: str, qubits: Region) -> list[Region]:
    """The orders of qubits in which a gate is the same."""
    return [qubits, qubits[::-1]] if name in SYMMETRIC_GATES else [qubits]


class BackendFacts:
    """A backend's gates with their directions, durations and angle bounds, and its time grid.

    Args:
        target: The backend's. Without one, every operation is allowed and none takes time.
    """

    def __init__(self, target: Target | None) -> None:
        self.target = target

    @cached_property
    def clock(self) -> Clock:
        """Counts in the backend's samples, or in picoseconds if it has none."""
        target = self.target
        if target is None or not target.dt:
            return Clock(_FINEST_TICK)
        grid = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
        return Clock(target.dt, target.dt, grid)

    @property
    def step(self) -> float:
        """The seconds that a delay must be a multiple of; 0 if any will do."""
        return self.clock.grid * (self.clock.dt or 0.0)

    def on_grid(self, seconds: float, up: bool = False) -> float:
        """The nearest time on the grid, or with ``up`` the next."""
        if not self.step:
            return float(f"{seconds:.12g}")  # so that 2 us and 2000 ns are the same
        steps = math.ceil(seconds / self.step - 1e-6) if up else round(seconds / self.step)
        return float(steps * self.clock.grid * self.clock.tick)

    def direction(self, name: str, qubits: Region) -> Region | None:
        """The order of these qubits in which the backend runs an operation; None if it does not."""
        if (target := self.target) is None:
            return qubits
        return next(
            (o for o in orders(name, qubits) if target.instruction_supported(name, o)), None
        )

    def duration(self, name: str, qubits: Region) -> float | None:
        """An operation's seconds, if they are listed."""
        return self._listed(name, qubits, "duration")

    def longest(self, name: str, qubits: Sequence[int]) -> float:
        """The most seconds that a one-qubit operation takes on any of these qubits, or 0."""
        return max((self.duration(name, (q,)) or 0.0 for q in qubits), default=0.0)

    def error(self, name: str, qubits: Region) -> float | None:
        """An operation's published error, if it has one."""
        return self._listed(name, qubits, "error")

    def _listed(self, name: str, qubits: Region, what: str) -> float | None:
        places = {} if self.target is None else self.target.get(name, {})
        values = (getattr(places.get(place), what, None) for place in (*orders(name, qubits), None))
        return next((float(x) for x in values if x is not None and math.isfinite(x)), None)

    def allows(self, name: str, angles: Sequence[float]) -> bool:
        """Whether a gate's angles are within its bounds, if it has any."""
        target = self.target
        bounded = target is not None and name in target and target.gate_has_angle_bounds(name)
        return not (target and bounded) or bool(target.supported_angle_bound(name, list(angles)))


class TargetBackend(BackendV2):
    """A target in the place of a backend. It runs nothing."""

    target = max_circuits = None

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.target = target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: object) -> NoReturn:
        """Refuse."""
        raise LindbladError("A Target cannot run circuits; give its backend.")


def as_backend(source: BackendV2 | Target) -> BackendV2:
    """What an argument stands for where no job is sent."""
    if isinstance(source, Target):
        return TargetBackend(source)
    if not isinstance(getattr(source, "target", None), Target):
        raise LindbladError(
            "backend must be a Qiskit backend (a BackendV2) or a Target; got "
            f"{type(source).__name__}."
        )
    return source
