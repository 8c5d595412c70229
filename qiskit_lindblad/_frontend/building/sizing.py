"""How large a run is, what it costs, and how it splits into jobs."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._core.base import backend_facts

DEFAULT_SHOTS = 400  # where the sizes are given, and no budget is
SMALL_RUN, LONGEST_DEFAULT = 90.0, 360.0  # seconds; IBM's free plan has 600 for a month
SMALL_RUN_UP_TO = 5  # qubits
MAX_CIRCUITS = 1_000_000
MAX_SETTINGS = 50_000_000  # circuits times qubits

_FEWEST_SHOTS = 20  # below it, settings give way, so that each circuit keeps a usable frequency
_MARGIN = 5 / 6  # of the service's time limit, since the estimate is rough
_CIRCUITS_PER_JOB = 100_000
_SETTINGS_PER_JOB = 1_000_000  # circuits times qubits; their angles take 32 MB


class Piece(NamedTuple):
    """One job: some settings, at the delays in some places of their order."""

    sweep: int
    shots: int
    rows: slice
    places: slice


@dataclass(frozen=True)
class Workload:
    """The sizes of a run, and the limits on one job.

    Attributes:
        waits: The seconds that each delay takes.
        instructions: The control instructions of a circuit at each delay, on its busiest qubit.
    """

    waits: Array
    instructions: Array
    qubits: int
    settings: int
    shots: int
    clock: backend_facts.Clock
    max_shots: int | None = None
    max_circuits: int | None = None

    @property
    def circuits(self) -> int:
        """The number of circuits, each counted once."""
        return len(self.waits) * self.settings

    @property
    def _executions_per_job(self) -> float:
        seconds = _MARGIN * backend_facts.MAX_JOB_SECONDS
        return min(backend_facts.MAX_EXECUTIONS, seconds / self.clock.shot(self.waits))

    @property
    def sweeps(self) -> int:
        """How often all circuits are sent. Once, unless the shots are too many for one job."""
        most = min(self._executions_per_job // len(self.waits), self.max_shots or math.inf)
        return math.ceil(self.shots / max(1, most))

    @property
    def circuits_per_job(self) -> int:
        """The most circuits that one job may hold."""
        whole_rows = (
            backend_facts.MAX_INSTRUCTIONS // int(self.instructions.sum()) * len(self.waits)
        )
        most = min(
            self._executions_per_job // math.ceil(self.shots / self.sweeps),
            whole_rows or backend_facts.MAX_INSTRUCTIONS // int(self.instructions.max()),
            _CIRCUITS_PER_JOB,
            _SETTINGS_PER_JOB // self.qubits,
            self.max_circuits or math.inf,
        )
        return max(1, int(most))

    @property
    def _rows_per_job(self) -> int:
        return max(1, self.circuits_per_job // len(self.waits))

    @property
    def jobs(self) -> int:
        """The number of jobs."""
        parts = math.ceil(len(self.waits) / self.circuits_per_job)
        return self.sweeps * math.ceil(self.settings / self._rows_per_job) * parts

    @property
    def seconds(self) -> float:
        """The estimated device time."""
        return self.clock.run(self.circuits * self.shots, self.waits, self.jobs)

    @property
    def longest_job(self) -> float:
        """The estimated seconds of the largest job."""
        circuits = min(self.circuits, self.circuits_per_job)
        return self.clock.run(circuits * math.ceil(self.shots / self.sweeps), self.waits, 1)

    def pieces(self) -> Iterator[Piece]:
        """The jobs, in order. Each holds every delay, unless it may hold fewer circuits."""
        sweeps, step, delays = self.sweeps, self._rows_per_job, len(self.waits)
        width = min(self.circuits_per_job, delays)
        for sweep in range(sweeps):
            shots = self.shots // sweeps + (sweep < self.shots % sweeps)
            for row in range(0, self.settings, step):
                rows = slice(row, min(row + step, self.settings))
                for place in range(0, delays, width):
                    yield Piece(sweep, shots, rows, slice(place, place + width))

    def with_shots_for(self, budget: float, fewest_settings: int) -> "Workload | None":
        """As many shots as fit in ``budget`` seconds; None if not even one does.

        Settings give way first, down to ``fewest_settings``, if there would be very few shots.
        """
        thin = replace(self, shots=_FEWEST_SHOTS)
        count = _most(lambda n: replace(thin, settings=n).seconds, budget, self.settings)
        sized = replace(self, settings=max(count, min(fewest_settings, self.settings)))
        bound = int(budget / self.clock.shot(self.waits) / sized.circuits)
        shots = _most(lambda n: replace(sized, shots=n).seconds, budget, bound)
        return replace(sized, shots=shots) if shots else None

    def with_settings_for(self, budget: float, fewest_settings: int) -> "Workload | None":
        """As many settings as fit in ``budget`` seconds; None if they are too few."""
        bound = min(MAX_CIRCUITS, MAX_SETTINGS // self.qubits) // len(self.waits)
        count = _most(lambda n: replace(self, settings=n).seconds, budget, bound)
        return replace(self, settings=count) if count >= fewest_settings else None


def _most(cost: Callable[[int], float], budget: float, bound: int) -> int:
    """The largest size from 1 to ``bound`` whose cost is within the budget, or 0."""
    return bisect_right(range(1, bound + 1), budget, key=cost)


def too_dear(smallest: Workload, budget: float, remedy: str) -> LindbladError:
    """The error for a budget that the smallest useful run exceeds."""
    return LindbladError(
        f"{smallest.circuits:,} circuits of {smallest.shots:,} shot(s) take about "
        f"{smallest.seconds:.3g} s on this backend, and the budget is {budget:g} s; {remedy}."
    )
