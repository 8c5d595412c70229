"""What a run costs by IBM's usage rule, and the limits that its service sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from qiskit.providers import BackendV2

from .._backend import properties
from .._backend.facts import BackendFacts

MAX_EXECUTIONS = 10_000_000  # circuits times shots, in one job
MAX_JOB_SECONDS = 3 * 3600
MAX_INSTRUCTIONS = 26_800_000  # of the control system, for each qubit in one job
MAX_PAIR_GATES = 5_000_000  # in one circuit

_REP_DELAY = 250e-6  # where a backend publishes none
_USUAL_REP_TIME = 1e-3  # old devices repeat at one rate, listed in mixed units
_JOB_OVERHEAD = 2.0
# IBM's shortcut allows 0.1 ms for a circuit beside the usual rep_delay. The allowance shrinks with
# a shorter rep_delay, since a circuit itself takes only microseconds.
_ALLOWANCE = 100e-6


@dataclass(frozen=True)
class UsageRule:
    """What a run costs: jobs × ``per_job`` + shots × (``rep_delay`` + ``per_shot`` + wait)."""

    rep_delay: float = _REP_DELAY
    per_shot: float = _ALLOWANCE
    per_job: float = _JOB_OVERHEAD

    @classmethod
    def of(
        cls, backend: BackendV2 | None, qubits: Sequence[int], rep_delay: float | None = None
    ) -> Self:
        """A backend's timing, at its default ``rep_delay`` unless one is given.

        The cost of a job is IBM's, so it is not charged on a backend that has no ``rep_delay``.
        """
        if backend is None:
            pause = _REP_DELAY if rep_delay is None else rep_delay
            return cls(pause, _allowance(pause))
        published = properties.configured(backend, "default_rep_delay")
        if published is None and properties.configured(backend, "rep_times"):
            published = _USUAL_REP_TIME
        chosen = (rep_delay, published, getattr(backend.options, "rep_delay", None), _REP_DELAY)
        pause = float(next(value for value in chosen if value is not None))
        target = backend.target
        steps = [(properties.pulse_name(target) or "sx", 4), ("measure", 1), ("reset", 1)]
        length = sum(n * BackendFacts(target).longest(name, qubits) for name, n in steps)
        per_job = 0.0 if published is None else _JOB_OVERHEAD
        return cls(pause, max(_allowance(pause), length), per_job)

    @property
    def overhead(self) -> float:
        """The seconds of a shot beside its wait."""
        return self.rep_delay + self.per_shot

    def run(self, executions: float, wait: float, jobs: int) -> float:
        """The seconds of a whole run, whose shots wait for ``wait`` seconds on average."""
        return max(_JOB_OVERHEAD, jobs * self.per_job) + executions * (self.overhead + wait)


def _allowance(rep_delay: float) -> float:
    return _ALLOWANCE * min(1.0, rep_delay / _REP_DELAY)
