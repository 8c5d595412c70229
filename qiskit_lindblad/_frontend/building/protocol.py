"""What an experiment's options come to on a backend: its qubits, groups, sizes and circuits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats
from ..._algebra.regions import Region, SearchSpace
from ..._backend import properties
from ..._backend.facts import BackendFacts
from ..._backend.published_zz import published_zz
from ..._core.layers.layer import Layer
from ..._design.circuit_group import CircuitGroup
from ..._design.clock import UsageRule
from ..._design.idle_runs import RunDesign, choose_design
from .backends import seed_gap
from .circuits import Templates, group_costs, on_grid
from .options import Edges, LearningOptions
from .timetable import Timetable
from .workload import DEFAULT_SHOTS, Workload

FEWEST_SETTINGS = {1: 18, 2: 36, 3: 150}
"""For each delay, by locality, that a budget may leave."""

MAX_BOUND_SETTINGS = 2_000_000  # circuits times qubits
_MAX_BOUND_OPERATIONS = 50_000_000  # of layers: about 2 GB


@dataclass
class Protocol(ABC):
    """What both experiments share. Each part is worked out when it is first needed.

    Attributes:
        options: The experiment options.
        shots, rep_delay: The run options, where they are given.
        time_limit: The run option ``max_execution_time``, which a default size stays under.
        even: Whether the analysis is the derivative method, which wants Chebyshev delays alone
            and evenly drawn settings.
    """

    qubits: Region
    options: LearningOptions
    backend: BackendV2 | None = None
    max_circuits: int | None = None
    shots: int | None = None
    rep_delay: float | None = None
    time_limit: float | None = None
    even: bool = False
    _drawn: dict[int, list[CircuitGroup]] = field(default_factory=dict, init=False, repr=False)

    experiment: ClassVar[str]
    """The name of the class whose run this is."""
    fewest_jobs: ClassVar[int] = 1
    whole_device: ClassVar[bool] = False
    """Whether its analysis needs all that the backend publishes."""

    @abstractmethod
    def check(self) -> None:
        """Refuse what can be refused yet. What needs a backend waits for one."""

    @property
    @abstractmethod
    def layers(self) -> Sequence[Layer]:
        """The layers that the run repeats, with the backend's timing."""

    @abstractmethod
    def _size(self) -> Workload:
        """The sizes. Those that are given stay, and the others follow from the budget."""

    @abstractmethod
    def _draw(self, settings: int) -> list[CircuitGroup]:
        """The groups of a run of this size, with a column for each active qubit."""

    @property
    def nominal_circuits(self) -> int:
        """The number of circuits before a design or a budget has its say; 0 if it is unknown."""
        return 0

    @property
    def left_out_gates(self) -> dict[Region, str]:
        """The coupled pairs whose gate is not measured, each with the reason."""
        return {}

    @cached_property
    def target(self) -> Target | None:
        """The backend's target."""
        return None if self.backend is None else self.backend.target

    @cached_property
    def localities(self) -> tuple[int, int]:
        """The locality, and that of the Hamiltonian."""
        space = SearchSpace.checked(
            len(self.qubits), self.options.locality, self.options.hamiltonian_locality, None
        )
        return space.locality, space.hamiltonian_locality

    @cached_property
    def coupling_map(self) -> Edges | None:
        """The backend's edges among the qubits."""
        if self.target is None:
            return None
        pairs = properties.coupled_pairs(self.target, self.qubits)
        return None if pairs is None else [list(pair) for pair in pairs]

    @property
    def edges(self) -> Edges | None:
        """The sets of qubits that may be coupled, or None for all."""
        if not isinstance(self.options.edges, str):
            return self.options.edges
        if self.coupling_map is None and (len(self.qubits) > 1 or self.backend is None):
            raise LindbladError(
                "edges='coupling_map' needs a backend with a coupling map; set one, list the "
                "edges, or use edges=None."
            )
        return (self.coupling_map or []) if self.localities[1] > 1 else []

    @cached_property
    def left_out(self) -> dict[int, str]:
        """The qubits that stay in |0⟩, each with the reason."""
        if self.target is None or not self.options.skip_unusable:
            return {}
        return properties.unusable_qubits(self.target, self.qubits)

    @cached_property
    def active(self) -> list[int]:
        """The other qubits."""
        active = [q for q in self.qubits if q not in self.left_out]
        if not active:
            reasons = "; ".join(f"qubit {q}: {why}" for q, why in self.left_out.items())
            raise LindbladError(
                f"No qubit is usable ({reasons}). Choose others, or set skip_unusable=False."
            )
        return active

    @property
    def _places(self) -> list[int]:
        return [j for j, q in enumerate(self.qubits) if q not in self.left_out]

    @cached_property
    def clock(self) -> UsageRule:
        """The backend's timing."""
        return UsageRule.of(self.backend, self.qubits, self.rep_delay)

    @cached_property
    def _times(self) -> list[tuple[float | None, float | None]]:
        """The published T1 and T2 of each active qubit."""
        if self.target is None:
            return [(None, None)] * len(self.active)
        return [properties.coherence_times(self.target, q) for q in self.active]

    @cached_property
    def _neighbours(self) -> Edges | None:
        """The places, among the active qubits, of those that are known to be coupled."""
        listed = [*(self.edges or ()), *(self.coupling_map or ())]
        place = {q: j for j, q in enumerate(self.active)}
        return [[place[q] for q in edge if q in place] for edge in listed] or None

    def _best_design(self, echo_share: float | None) -> RunDesign:
        """The idle design that learns most in each second."""
        place = {q: j for j, q in enumerate(self.active)}
        zz = published_zz(self.backend, place)
        return choose_design(
            self._times,
            {tuple(place[q] for q in pair): hertz for pair, hertz in zz.items()},
            edges=self._neighbours,
            overhead=self.clock.overhead,
            num_delays=self.options.num_delays,
            step=BackendFacts(self.target).step,
            echo_share=echo_share,
        )

    def _delays_of(self, design: RunDesign) -> Floats:
        return on_grid(design.delays, self.target, halved=design.echoes.plain < 1)

    def _groups(self, settings: int) -> list[CircuitGroup]:
        if settings not in self._drawn:
            self._drawn[settings] = self._draw(settings)
        return self._drawn[settings]

    def _load(self, settings: int) -> Workload:
        """The run with this number of settings, and with the given or the default shots."""
        groups = self._groups(settings)
        caps = (properties.max_shots(self.backend), seed_gap(self.backend))
        return Workload(
            group_costs(groups, self.active, self.target),
            np.array([len(group.preps) for group in groups]),
            settings,
            self.shots or DEFAULT_SHOTS,
            self.clock,
            min(filter(None, caps), default=None),
            self.max_circuits,
            self.fewest_jobs,
        )

    @cached_property
    def workload(self) -> Workload:
        """The sizes, the cost and the jobs."""
        return self._size()

    def without_repeats(self) -> Self:
        """The same circuits and shots, in one round, so that each template is sent once."""
        other = replace(self)
        other.workload = replace(self.workload, fewest_jobs=1, fixed_rounds=1)
        return other

    @cached_property
    def timetable(self) -> Timetable:
        """The circuits, and their order."""
        work, places = self.workload, self._places
        groups = [group.widened(places, len(self.qubits)) for group in self._groups(work.settings)]
        return Timetable(groups, self.layers, work, self.options.seed)

    def templates(self, physical: bool, bound: bool) -> Templates:
        """The circuits, on the backend's qubits and in its gates if ``physical``."""
        work, target = self.workload, self.target
        if bound and (
            work.circuits * len(self.qubits) > MAX_BOUND_SETTINGS
            or work.rows @ work.costs.operations > _MAX_BOUND_OPERATIONS
        ):
            raise LindbladError(
                f"Bound circuits are limited to {MAX_BOUND_SETTINGS:,} circuits times qubits, and "
                f"{_MAX_BOUND_OPERATIONS:,} operations of layers; use fewer settings or qubits, or "
                "run the experiment alone and through a sampler."
            )
        wires = {q: q if physical else j for j, q in enumerate(self.qubits)}
        width = max(wires.values()) + 1
        if physical and target is not None and properties.has_layout(target):
            width = target.num_qubits
        return Templates(self.timetable, wires, self._places, width, target, physical)
