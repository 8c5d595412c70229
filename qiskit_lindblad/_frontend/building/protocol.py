"""What an experiment's options come to on a backend."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace
from ..._core.base import backend_facts, settings
from ..._core.base.published_zz import published_zz
from ..._core.layers.layer import Layer
from ..._design.idle_runs import NUM_DELAYS, RunDesign, choose_design
from ..sending.submission import is_local, seed_gap
from . import circuits as build
from . import sizing
from .layer_depths import layer_depths
from .layer_schedule import layer_instructions, scheduled_layer
from .sizing import MAX_CIRCUITS, MAX_SETTINGS, Workload

ROUNDS = 10  # enough to tell drift from shot noise, at a tenth of the run each
MAX_BOUND_SETTINGS = 2_000_000  # circuits times qubits
_MAX_BOUND_OPERATIONS = 50_000_000  # of layers: about 2 GB
_ROUND_OPERATIONS = 2_000_000  # each round sends the layers again, so deep ones get fewer rounds
_FEWEST_ROUNDS = 3
_FEWEST_SETTINGS = {1: 18, 2: 36, 3: 150}  # for each delay, by locality, that a budget may leave
_FREE_BEYOND = 1e-3  # seconds; a simulator without a clock is not charged for longer delays
_CONFLICTS = (
    ("delays", "num_delays"),
    ("layer", "delays"),
    ("layer", "alpha"),
    ("depths", "num_delays"),
    ("depths", "max_delay"),
)


@dataclass
class Protocol:
    """The delays, sizes and circuits of an experiment. Each is worked out when first needed.

    Attributes:
        options: The experiment options.
        shots, rep_delay: The run options, where they are given.
        time_limit: The run option ``max_execution_time``, which a default size stays under.
        even: Whether the analysis is the derivative method, which wants Chebyshev delays alone
            and evenly drawn settings.
    """

    qubits: Region
    options: Any
    backend: Any = None
    max_circuits: int | None = None
    shots: int | None = None
    rep_delay: float | None = None
    time_limit: float | None = None
    even: bool = False

    @cached_property
    def target(self) -> Any:
        """The backend's target, or None."""
        return None if self.backend is None else self.backend.target

    def check(self) -> None:
        """Refuse what can be refused yet. What needs a backend waits for one."""
        options = self.options
        if options.depths is not None and options.layer is None:
            raise LindbladError("depths counts repetitions of a layer; give layer, or use delays.")
        for first, second in _CONFLICTS:
            if options[first] is not None and options[second] is not None:
                raise LindbladError(f"Give {first} or {second}, not both.")
        windows = [name for name in ("max_delay", "alpha", "delays") if options[name] is not None]
        if len(windows) > 1:
            raise LindbladError(f"{windows[0]} and {windows[1]} both set the window; give one.")
        edges = self.edges if self.backend or options.edges != "coupling_map" else None
        SearchSpace.named(self.qubits, options.locality, options.hamiltonian_locality, edges)
        total = self.nominal_circuits
        if total > MAX_CIRCUITS or total * len(self.qubits) > MAX_SETTINGS:
            raise LindbladError(
                f"{total:,} circuits on {len(self.qubits)} qubits are past the limit of "
                f"{MAX_CIRCUITS:,} circuits and {MAX_SETTINGS:,} circuits times qubits; "
                "use fewer settings and more shots."
            )
        if (windows and options.layer is None) or (options.layer and self.backend):
            self.delays  # noqa: B018

    @cached_property
    def localities(self) -> tuple[int, int]:
        """The locality, and that of the Hamiltonian."""
        space = SearchSpace.checked(
            len(self.qubits), self.options.locality, self.options.hamiltonian_locality, None
        )
        return space.locality, space.hamiltonian_locality

    @cached_property
    def coupling_map(self) -> list[list[int]] | None:
        """The backend's edges among the qubits."""
        pairs = (
            None if self.backend is None else backend_facts.coupled_pairs(self.target, self.qubits)
        )
        return None if pairs is None else [list(pair) for pair in pairs]

    @property
    def edges(self) -> list[list[int]] | None:
        """The sets of qubits that may be coupled, or None for all."""
        if self.options.edges != "coupling_map":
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
        if self.backend is None or not self.options.skip_unusable:
            return {}
        return backend_facts.unusable_qubits(self.target, self.qubits)

    @cached_property
    def active(self) -> list[int]:
        """The places of the other qubits."""
        active = [j for j, q in enumerate(self.qubits) if q not in self.left_out]
        if not active:
            reasons = "; ".join(f"qubit {q}: {why}" for q, why in self.left_out.items())
            raise LindbladError(
                f"No qubit is usable ({reasons}). Choose others, or set skip_unusable=False."
            )
        return active

    @cached_property
    def layer(self) -> Layer | None:
        """The layer, with the backend's timing."""
        rows = self.options.layer
        return None if rows is None else scheduled_layer(rows, self.target, self.localities[0])

    @cached_property
    def depths(self) -> Array | None:
        """How often the layer is repeated."""
        options = self.options
        if self.layer is None:
            return None
        count = options.num_delays or NUM_DELAYS
        return layer_depths(self.layer, self.target, options.depths, count, options.max_delay)

    @cached_property
    def _chosen(self) -> RunDesign | None:
        """The design that learns most in each second, where the window is left to default."""
        windows = ("max_delay", "alpha", "delays", "layer")
        if self.even or self.backend is None or any(self.options[n] is not None for n in windows):
            return None
        place = {self.qubits[j]: k for k, j in enumerate(self.active)}
        target, zz = self.target, published_zz(self.backend, place)
        return choose_design(
            [backend_facts.coherence_times(target, q) for q in place],
            {tuple(place[q] for q in pair): hertz for pair, hertz in zz.items()},
            overhead=self.clock.rep_delay + self.clock.per_shot,
            num_delays=self.options.num_delays,
            step=backend_facts.delay_grid(target) * target.dt if target.dt else 0.0,
        )

    @cached_property
    def delays(self) -> Array:
        """The times of the data: seconds on the backend's grid, or those of the layers."""
        options = self.options
        if self.layer is not None and self.depths is not None:
            return self.depths * self.layer.step
        if options.delays is not None:
            return build.on_grid(np.array(options.delays), self.target)
        if self._chosen is not None:
            return build.on_grid(self._chosen.delays, self.target)
        window = options.max_delay
        if options.alpha is not None:
            window = 1 / (4 * options.alpha * self.localities[1])
        if window is None and self.backend is not None:
            window = backend_facts.default_window(
                self.target, [self.qubits[j] for j in self.active]
            )
        if window is None:
            raise LindbladError(
                "No backend publishes coherence times for these qubits, so give max_delay, in "
                "seconds. About half of T2 suits the likelihood method."
            )
        count = options.num_delays or NUM_DELAYS
        return build.on_grid(settings.chebyshev_delays(window, count), self.target)

    @property
    def _nominal_settings(self) -> int:
        default = settings.default_settings(len(self.qubits), self.localities[1])
        return self.options.num_settings or default

    @property
    def nominal_circuits(self) -> int:
        """The number of circuits before a budget has its say."""
        listed = self.options.delays or self.options.depths or ()
        return (len(listed) or self.options.num_delays or NUM_DELAYS) * self._nominal_settings

    @cached_property
    def clock(self) -> backend_facts.Clock:
        """The backend's timing."""
        return backend_facts.Clock.of(self.backend, self.qubits, self.rep_delay)

    def _unsized(self) -> Workload:
        waits, cost = self.delays, np.full(len(self.delays), build.SETTING_INSTRUCTIONS)
        if self.layer is not None and self.depths is not None:
            waits = self.depths * (self.layer.duration or 0.0)
            cost = cost + self.depths * layer_instructions(self.layer, self.target)
        if cost.max() > backend_facts.MAX_INSTRUCTIONS:
            raise LindbladError(
                f"The deepest circuit needs {cost.max():,} control instructions on one qubit, "
                f"above IBM's limit of {backend_facts.MAX_INSTRUCTIONS:,}; use lower depths."
            )
        caps = (backend_facts.max_shots(self.backend), seed_gap(self.backend))
        return Workload(
            waits,
            cost,
            len(self.qubits),
            self._nominal_settings,
            self.shots or sizing.DEFAULT_SHOTS,
            self.clock,
            min(filter(None, caps), default=None),
            self.max_circuits,
        )

    @cached_property
    def workload(self) -> Workload:
        """The sizes. Those that are given stay, and the others follow from the budget."""
        options, work = self.options, self._unsized()
        fixed = options.num_settings is not None
        fewest = work.settings if fixed else _FEWEST_SETTINGS[self.localities[1]]
        smallest = replace(work, settings=min(fewest, work.settings), shots=self.shots or 1)
        if (budget := options.device_time) is not None:
            if self.shots and fixed:
                return work
            fit = work.with_settings_for if self.shots else work.with_shots_for
            if sized := fit(budget, fewest):
                return sized
            raise sizing.too_dear(smallest, budget, "raise device_time, or ask for less")
        counted = any(options[name] is not None for name in ("num_delays", "delays", "depths"))
        if self.shots or (fixed and counted):
            return work
        partly = fixed or counted
        small = len(self.qubits) <= sizing.SMALL_RUN_UP_TO and not partly
        charged = work
        if self.backend is None or (is_local(self.backend) and self.target.dt is None):
            charged = replace(work, waits=np.minimum(work.waits, _FREE_BEYOND))
        for budget in (sizing.SMALL_RUN,) * small + (sizing.LONGEST_DEFAULT,):
            budget = min(budget, 0.9 * (self.time_limit or np.inf))
            if sized := charged.with_shots_for(budget, fewest):
                shots = min(sized.shots, work.shots) if partly else sized.shots
                return replace(work, settings=sized.settings, shots=shots)
        raise sizing.too_dear(smallest, budget, "give device_time or shots to spend more")

    @cached_property
    def design(self) -> build.Design:
        """The settings and their order."""
        active, seed, count = self.active, self.options.seed, self.workload.settings
        shape = (len(self.delays), count, len(self.qubits))
        preps = np.full(shape, settings.GROUND, np.uint8)
        bases = np.full(shape, settings.Z_AXIS, np.uint8)
        preps[:, :, active], bases[:, :, active] = (
            settings.draw_settings(len(active), len(self.delays), count, seed)
            if self._chosen is None
            else self._chosen.draw(len(active), count, seed)
        )
        if (preps == preps[0]).all() and (bases == bases[0]).all():
            # A round would hold the same few settings at every delay, and drift would pass for
            # a difference between settings.
            rows = _shuffles(len(self.delays), count, [seed, 2])[:, :, None]
            preps, bases = (np.take_along_axis(x, rows, axis=1) for x in (preps, bases))
        order = _shuffles(count, len(self.delays), [seed, 1])
        affordable = max(_FEWEST_ROUNDS, _ROUND_OPERATIONS // max(1, self._layer_operations))
        rounds = np.arange(count) * min(ROUNDS, affordable, count) // count
        return build.Design(
            self.delays, preps, bases, active, order, rounds, self.layer, self.depths
        )

    @property
    def _layer_operations(self) -> int:
        """About how many operations the layers add to one circuit of each depth."""
        if self.layer is None or self.depths is None:
            return 0
        return int(self.depths.sum()) * (len(self.layer.operations) + len(self.qubits))

    def templates(self, physical: bool, bound: bool) -> build.Templates:
        """The circuits, on the backend's qubits and in its gates if ``physical``."""
        work, target = self.workload, self.target
        if bound and (
            work.circuits * len(self.qubits) > MAX_BOUND_SETTINGS
            or work.settings * self._layer_operations > _MAX_BOUND_OPERATIONS
        ):
            raise LindbladError(
                f"Bound circuits are limited to {MAX_BOUND_SETTINGS:,} circuits times qubits, and "
                f"{_MAX_BOUND_OPERATIONS:,} operations of layers; use fewer settings, or run the "
                "experiment alone and through a sampler."
            )
        wires = {q: q if physical else j for j, q in enumerate(self.qubits)}
        on_device = physical and target is not None and backend_facts.has_layout(target)
        width = target.num_qubits if on_device else max(wires.values()) + 1
        return build.Templates(self.design, wires, width, target, physical)


def _shuffles(count: int, length: int, seed: list[int]) -> Array:
    return np.random.default_rng(seed).permuted(np.tile(np.arange(length), (count, 1)), axis=1)
