"""How large a run is, what it costs, how it fits a budget, and its rounds and jobs.

A run goes in steps. Its largest groups have one circuit in every step, and the circuits of the
others are spread evenly. Rounds and jobs are stretches of steps, so each has some of every group.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats, Ints
from ..._design.clock import MAX_EXECUTIONS, MAX_INSTRUCTIONS, MAX_JOB_SECONDS, UsageRule

_MARGIN = 5 / 6  # of the service's time limit, since the estimate is rough
_CIRCUITS_PER_JOB = 100_000
_ANGLES_PER_JOB = 4_000_000  # 32 MB before compression; IBM has given 64 MB as its limit
_OPERATIONS_PER_JOB = 2_000_000  # in the layers of its templates
_ROUNDS = 10  # enough to tell drift from shot noise, at a tenth of the run each
_FEWEST_ROUNDS = 3  # each round sends the layers again, so deep ones get fewer rounds
_GOLDEN = (5**0.5 - 1) / 2  # its multiples keep small groups out of each other's steps

DEFAULT_SHOTS = 400  # where the sizes are given, and no budget is
SMALL_RUN, LONGEST_DEFAULT = 90.0, 360.0  # seconds; IBM's free plan has 600 for a month
SMALL_RUN_UP_TO = 5  # qubits
MAX_CIRCUITS = 1_000_000
MAX_SETTINGS = 50_000_000  # circuits times qubits

_FEWEST_SHOTS = 20  # below it, settings give way, so that each circuit keeps a usable frequency
_FREE_BEYOND = 1e-3  # seconds; a simulator without a clock is not charged for longer delays


class Costs(NamedTuple):
    """What one circuit of each group costs.

    Attributes:
        seconds: Between its preparation and its measurement.
        instructions: Of the control system, on its busiest qubit.
        operations: Of its layers, on all qubits.
        angles: The values of its parameters.
    """

    seconds: Floats
    instructions: Ints
    operations: Ints
    angles: Ints


class JobShare(NamedTuple):
    """One job: some steps, or some places in the order of one step."""

    sweep: int
    shots: int
    steps: range
    places: slice


@dataclass(frozen=True)
class Workload:
    """The sizes of a run, and the limits on one job.

    Attributes:
        rows: The number of circuits in each group.
        settings: The size that they were drawn for, to which they are about proportional.
        shots: For each circuit.
        fewest_jobs: So many jobs are sent even where one would do.
        fixed_rounds: Replaces the number of rounds that suits the size of the templates.
    """

    costs: Costs
    rows: Ints
    settings: int
    shots: int
    clock: UsageRule
    max_shots: int | None = None
    max_circuits: int | None = None
    fewest_jobs: int = 1
    fixed_rounds: int | None = None

    def scaled(self, settings: int) -> Self:
        """About what the run would be with another number of settings."""
        rows = np.round(self.rows * settings / self.settings).astype(np.int64).clip(min=1)
        return replace(self, rows=rows, settings=settings)

    @property
    def circuits(self) -> int:
        """The number of circuits, each counted once."""
        return int(self.rows.sum())

    @property
    def steps(self) -> int:
        """The number of steps."""
        return int(self.rows.max())

    def steps_of(self, group: int) -> Ints:
        """The step in which each circuit of a group runs."""
        rows = int(self.rows[group])
        return (np.arange(rows) * self.steps + int(group * _GOLDEN % 1 * self.steps)) // rows

    @property
    def wait(self) -> float:
        """The mean seconds between preparation and measurement."""
        return float(self.rows @ self.costs.seconds) / self.circuits

    @property
    def _executions_per_job(self) -> float:
        return min(MAX_EXECUTIONS, _MARGIN * MAX_JOB_SECONDS / (self.clock.overhead + self.wait))

    @property
    def sweeps(self) -> int:
        """How often all circuits are sent. Once, unless the shots are too many for one job."""
        most = min(self._executions_per_job // len(self.rows), self.max_shots or math.inf)
        return math.ceil(self.shots / max(1, most))

    @cached_property
    def _most_circuits(self) -> int:
        by_shots = self._executions_per_job // math.ceil(self.shots / self.sweeps)
        return max(1, int(min(by_shots, _CIRCUITS_PER_JOB, self.max_circuits or math.inf)))

    def _circuits_in(self, steps: int) -> Ints:
        """The most circuits of each group that so many steps in a row can hold."""
        return -(-self.rows * steps // self.steps)

    def _overfills(self, steps: int) -> bool:
        held = self._circuits_in(steps)
        return bool(
            held.sum() > self._most_circuits
            or held @ self.costs.instructions > MAX_INSTRUCTIONS
            or held @ self.costs.angles > _ANGLES_PER_JOB
        )

    @cached_property
    def _steps_per_job(self) -> int:
        """Zero if a job cannot hold even one."""
        return bisect_right(range(1, self.steps + 1), False, key=self._overfills)

    @property
    def circuits_per_job(self) -> int:
        """The most circuits that one job may hold. Within one step, each counts as the dearest."""
        instructions, angles = (
            np.average(x, weights=self.rows) if self._steps_per_job else x.max()
            for x in (self.costs.instructions, self.costs.angles)
        )
        most = min(self._most_circuits, MAX_INSTRUCTIONS / instructions, _ANGLES_PER_JOB / angles)
        return max(1, int(most))

    @property
    def _rounds_per_job(self) -> int:
        """How many copies of every template one job can carry."""
        return max(1, _OPERATIONS_PER_JOB // max(1, int(self.costs.operations.sum())))

    @property
    def _stretches(self) -> int:
        """Into how many jobs the steps fall, if no step has to be split."""
        needed = math.ceil(self.steps / max(1, self._steps_per_job))
        by_payload = math.ceil((self.fixed_rounds or _FEWEST_ROUNDS) / self._rounds_per_job)
        return min(self.steps, max(needed, by_payload, self.fewest_jobs))

    @property
    def _aligned(self) -> bool:
        """Whether jobs are whole rounds, so that no template of a layer is sent needlessly."""
        return bool(self.costs.operations.any()) and self._stretches <= _ROUNDS

    @property
    def rounds(self) -> int:
        """The number of rounds in one sweep."""
        wanted = self.fixed_rounds or min(_ROUNDS, max(_FEWEST_ROUNDS, self._rounds_per_job))
        wanted = min(wanted, self.steps)
        if not self._aligned:
            return wanted
        return min(self.steps, self._stretches * max(1, wanted // self._stretches))

    def _spans(self) -> Iterator[range]:
        count, steps = self._stretches, self.steps
        size = max(1, self._steps_per_job)
        if self._aligned or count > math.ceil(steps / size):
            starts = [-(-j * steps // count) for j in range(count)]
        else:
            starts = list(range(0, steps, size))
        return (range(*pair) for pair in pairwise([*starts, steps]))

    def _step_sizes(self) -> Ints:
        return np.bincount(np.concatenate([self.steps_of(s) for s in range(len(self.rows))]))

    @property
    def jobs(self) -> int:
        """The number of jobs."""
        if self._steps_per_job:
            return self.sweeps * self._stretches
        return self.sweeps * int(np.ceil(self._step_sizes() / self.circuits_per_job).sum())

    @property
    def seconds(self) -> float:
        """The estimated device time."""
        return self.clock.run(self.circuits * self.shots, self.wait, self.jobs)

    @property
    def longest_job(self) -> float:
        """The estimated seconds of the largest job."""
        held = int(self._circuits_in(len(next(self._spans()))).sum())
        shots = math.ceil(self.shots / self.sweeps)
        return self.clock.run(min(held, self.circuits_per_job) * shots, self.wait, 1)

    def pieces(self) -> Iterator[JobShare]:
        """The jobs, in order. Each holds every group, unless it may hold fewer circuits."""
        sweeps, sizes = self.sweeps, self._step_sizes()
        width = len(self.rows) if self._steps_per_job else self.circuits_per_job
        for sweep in range(sweeps):
            shots = self.shots // sweeps + (sweep < self.shots % sweeps)
            for span in self._spans():
                for place in range(0, sizes[span.start], width):
                    yield JobShare(sweep, shots, span, slice(place, place + width))


@dataclass(frozen=True)
class Sizer:
    """Fits a run's shots or settings into a budget of device time. A size that was given stays.

    Attributes:
        load: The run with a number of settings.
        nominal: The settings that were given, or the default ones.
        fewest: The fewest settings that a budget may leave.
        shots: Those that were given.
    """

    load: Callable[[int], Workload]
    nominal: int
    fewest: int
    shots: int | None

    def filling(self, budget: float, qubits: int) -> Workload:
        """The run that fills ``budget`` seconds: by its shots, or else by its settings."""
        found = self._by_settings(budget, qubits) if self.shots else self._by_shots(budget)
        if found is None:
            raise too_dear(self._smallest(), budget, "raise device_time, or ask for less")
        return found

    def default(self, budgets: list[float], timeless: bool) -> Workload:
        """The run that fills the first of these budgets that can hold one.

        On a ``timeless`` backend a long delay costs no more than a short one.
        """
        for budget in budgets:
            if found := self._by_shots(budget, _FREE_BEYOND if timeless else np.inf):
                return found
        raise too_dear(self._smallest(), budgets[-1], "give device_time or shots to spend more")

    def _smallest(self) -> Workload:
        return replace(self.load(min(self.fewest, self.nominal)), shots=self.shots or 1)

    def _by_shots(self, budget: float, longest: float = np.inf) -> Workload | None:
        """As many shots as fit. Settings give way first, if there would be very few shots."""

        def charged(work: Workload, shots: int) -> Workload:
            costs = work.costs._replace(seconds=work.costs.seconds.clip(max=longest))
            return replace(work, costs=costs, shots=shots)

        thin = charged(self.load(self.nominal), _FEWEST_SHOTS)
        count = _most(lambda n: thin.scaled(n).seconds, budget, self.nominal)
        work = self.load(max(count, min(self.fewest, self.nominal)))
        bound = int(budget / (work.clock.overhead + charged(work, 1).wait) / work.circuits)
        shots = _most(lambda n: charged(work, n).seconds, budget, bound)
        return replace(work, shots=shots) if shots else None

    def _by_settings(self, budget: float, qubits: int) -> Workload | None:
        """As many settings as fit. The drawn run may cost a little more than the scaled one."""
        work = self.load(self.nominal)
        bound = min(MAX_CIRCUITS, MAX_SETTINGS // qubits) * self.nominal // work.circuits
        count = _most(lambda n: work.scaled(n).seconds, budget, bound)
        while count >= self.fewest:
            if (work := self.load(count)).seconds <= budget:
                return work
            count = min(count - 1, int(count * budget / work.seconds))
        return None


def _most(cost: Callable[[int], float], budget: float, bound: int) -> int:
    """The largest size from 1 to ``bound`` whose cost is within the budget, or 0."""
    return bisect_right(range(1, bound + 1), budget, key=cost)


def too_dear(smallest: Workload, budget: float, remedy: str) -> LindbladError:
    """The error for a budget that the smallest useful run exceeds."""
    return LindbladError(
        f"{smallest.circuits:,} circuits of {smallest.shots:,} shot(s) take about "
        f"{smallest.seconds:.3g} s on this backend, and the budget is {budget:g} s; {remedy}."
    )
