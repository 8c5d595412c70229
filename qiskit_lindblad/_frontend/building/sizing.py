"""Fitting a run into a budget of device time. A size that was given is never changed."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.errors import LindbladError
from .workload import Workload

DEFAULT_SHOTS = 400  # where the sizes are given, and no budget is
SMALL_RUN, LONGEST_DEFAULT = 90.0, 360.0  # seconds; IBM's free plan has 600 for a month
SMALL_RUN_UP_TO = 5  # qubits
MAX_CIRCUITS = 1_000_000
MAX_SETTINGS = 50_000_000  # circuits times qubits

_FEWEST_SHOTS = 20  # below it, settings give way, so that each circuit keeps a usable frequency
_FREE_BEYOND = 1e-3  # seconds; a simulator without a clock is not charged for longer delays


@dataclass(frozen=True)
class Sizer:
    """Chooses the shots or the settings of a run.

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
