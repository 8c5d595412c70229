"""The run of ``LindbladianLearning``: idle qubits, or one layer of gates."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array, Floats, Ints
from ..._algebra.regions import SearchSpace
from ..._backend import properties
from ..._core.base import settings
from ..._core.layers.layer import Layer
from ..._design.circuit_group import CircuitGroup, Drawn
from ..._design.echoes import echo_groups, place_echoes
from ..._design.idle_runs import NUM_DELAYS, RunDesign
from ..._design.layer_runs import default_depth, layer_groups
from .backends import is_local, needs_bound
from .circuits import on_grid
from .layer_schedule import scheduled_layer
from .options import MAX_DEPTH
from .protocol import FEWEST_SETTINGS, Protocol
from .timetable import shuffles
from .workload import (
    DEFAULT_SHOTS,
    LONGEST_DEFAULT,
    MAX_CIRCUITS,
    MAX_SETTINGS,
    SMALL_RUN,
    SMALL_RUN_UP_TO,
    Sizer,
    Workload,
)

_OF_TIME_LIMIT = 0.9  # the share of max_execution_time that a default run may fill
_BOUND_SETTINGS = 2  # times the fewest, where each of a layer's deep circuits is sent whole

_FEWEST_CYCLES = 4


class GeneratorProtocol(Protocol):
    """The delays or depths, and the settings at each."""

    experiment = "LindbladianLearning"

    def check(self) -> None:
        """See :class:`Protocol`."""
        options = self.options
        options.check()
        edges = self.edges if self.backend or options.edges != "coupling_map" else None
        SearchSpace.named(self.qubits, options.locality, options.hamiltonian_locality, edges)
        total = self.nominal_circuits
        if total > MAX_CIRCUITS or total * len(self.qubits) > MAX_SETTINGS:
            raise LindbladError(
                f"{total:,} circuits on {len(self.qubits)} qubits are past the limit of "
                f"{MAX_CIRCUITS:,} circuits and {MAX_SETTINGS:,} circuits times qubits; "
                "use fewer settings and more shots."
            )
        if self.backend if options.layer else options.has_window:
            self.delays  # noqa: B018

    @cached_property
    def layer(self) -> Layer | None:
        """The layer, with the backend's timing."""
        rows = self.options.layer
        return None if rows is None else scheduled_layer(rows, self.target, self.localities[0])

    @property
    def layers(self) -> list[Layer]:
        """See :class:`Protocol`."""
        return [] if self.layer is None else [self.layer]

    @cached_property
    def depths(self) -> Ints | None:
        """How often the layer is repeated."""
        options = self.options
        if self.layer is None:
            return None
        count = options.num_delays or NUM_DELAYS
        return layer_depths(self.layer, self.target, options.depths, count, options.max_delay)

    @property
    def _has_variants(self) -> bool:
        options = self.options
        if options.layer is None or options.variants is not None:
            return bool(options.variants)
        return options.depths is None and not self.even

    @cached_property
    def _chosen(self) -> RunDesign | None:
        """The design that learns most in each second, where the window is left to default."""
        if self.even or self.backend is None or self.options.has_window or self.options.layer:
            return None
        return self._best_design(self.options.echo_share)

    @cached_property
    def delays(self) -> Floats:
        """The times of the data: seconds on the backend's grid, or those of the layers."""
        if self.layer is not None and self.depths is not None:
            return self.depths.astype(float) * self.layer.step
        if self.options.delays is not None:
            return on_grid(np.array(self.options.delays), self.target)
        if self._chosen is not None:
            return self._delays_of(self._chosen)
        count = self.options.num_delays or NUM_DELAYS
        return on_grid(settings.chebyshev_delays(self._window(), count), self.target)

    def _window(self) -> float:
        if self.options.alpha is not None:
            return 1 / (4 * self.options.alpha * self.localities[1])
        window = self.options.max_delay
        if window is None and self.target is not None:
            window = properties.default_window(self.target, self.active)
        if window is None:
            raise LindbladError(
                "No backend publishes coherence times for these qubits, so give max_delay, in "
                "seconds. About half of T2 suits the likelihood method."
            )
        return window

    @property
    def _nominal_settings(self) -> int:
        default = settings.default_settings(len(self.qubits), self.localities[1])
        if self._has_variants and needs_bound(self.backend):
            default = min(default, _BOUND_SETTINGS * FEWEST_SETTINGS[self.localities[1]])
        return self.options.num_settings or default

    @property
    def nominal_circuits(self) -> int:
        """See :class:`Protocol`."""
        listed = self.options.delays or self.options.depths or ()
        return (len(listed) or self.options.num_delays or NUM_DELAYS) * self._nominal_settings

    def _size(self) -> Workload:
        """See :class:`Protocol`."""
        options, nominal = self.options, self._nominal_settings
        fixed = options.num_settings is not None
        counted = bool(options.given("num_delays", "delays", "depths"))
        fewest = nominal if fixed else FEWEST_SETTINGS[self.localities[1]]
        sizer = Sizer(self._load, nominal, fewest, self.shots)
        if options.device_time is not None and not (self.shots and fixed):
            return sizer.filling(options.device_time, len(self.qubits))
        if self.shots or (fixed and counted):
            return self._load(nominal)
        return self._default_size(sizer, partly_given=fixed or counted)

    def _default_size(self, sizer: Sizer, partly_given: bool) -> Workload:
        budgets = [LONGEST_DEFAULT]
        if len(self.qubits) <= SMALL_RUN_UP_TO and not partly_given:
            budgets.insert(0, SMALL_RUN)
        limit = _OF_TIME_LIMIT * (self.time_limit or np.inf)
        timeless = self.target is None or (is_local(self.backend) and self.target.dt is None)
        work = sizer.default([min(budget, limit) for budget in budgets], timeless)
        return replace(work, shots=min(work.shots, DEFAULT_SHOTS)) if partly_given else work

    def _draw(self, settings: int) -> list[CircuitGroup]:
        seed, share = self.options.seed, self.options.echo_share
        if self._chosen is not None:
            return self._chosen.settings(settings, seed).groups(self.delays)
        if self.layer is not None and self.depths is not None and self._has_variants:
            listed = self.options.depths is not None
            size = self.depths, settings, seed, self.target
            return layer_groups(self.layer, tuple(self.active), *size, only_these_depths=listed)
        preps, bases = _even_settings(len(self.active), len(self.delays), settings, seed)
        if self.depths is not None:
            rows = zip(self.delays.tolist(), preps, bases, self.depths.tolist(), strict=True)
            return [CircuitGroup(t, p, b, layer=self.layer, depth=depth) for t, p, b, depth in rows]
        drawn = Drawn.plain(preps, bases)
        if share:
            groups = echo_groups(len(self.active), self._neighbours)
            t2 = [t2 for _, t2 in self._times]
            plan = place_echoes(self.delays, share, t2, self.clock.overhead, groups)
            drawn = plan.added_to(drawn, seed)
        return drawn.groups(self.delays)


def layer_depths(
    layer: Layer,
    target: Target | None,
    depths: Iterable[int] | None = None,
    count: int = 16,
    max_delay: float | None = None,
) -> Array:
    """The numbers of layers: whole cycles, rising. Their times are these times ``layer.step``.

    Without ``depths`` they are ``count`` Chebyshev extrema from zero, or fewer if there are not
    as many cycles. The last lasts ``max_delay`` seconds, or follows from the published errors.
    """
    cycle = layer.cycle
    if depths is not None:
        if broken := [depth for depth in depths if depth % cycle]:
            raise LindbladError(
                f"The layer closes after {cycle} repetitions, so each depth must be a multiple of "
                f"{cycle}; got {broken[0]}."
            )
        return np.array(sorted(depths))
    if max_delay is None:
        cycles = max(round(default_depth(layer, target) / cycle), _FEWEST_CYCLES)
    elif layer.duration is None:
        raise LindbladError(
            "The backend gives no duration for the layer, so max_delay has no meaning; give depths."
        )
    else:
        cycles = int(min(max_delay / layer.duration + 1e-6, 2 * MAX_DEPTH) / cycle)
        if not 1 <= cycles <= MAX_DEPTH / cycle:
            raise LindbladError(
                f"max_delay must hold from one cycle of the layer, {cycle * layer.duration:.3g} s, "
                f"to {MAX_DEPTH:,} layers; got {max_delay:g} s."
            )
    count = min(count, cycles + 1)
    rank = np.arange(count)  # nodes that round to one cycle move apart, towards the middle
    nodes = np.round(settings.chebyshev_delays(cycles, count)).astype(int)
    return cycle * nodes.clip(rank, cycles - rank[::-1])


def _even_settings(qubits: int, delays: int, count: int, seed: int) -> tuple[Array, Array]:
    preps, bases = settings.draw_settings(qubits, delays, count, seed)
    if (preps == preps[0]).all() and (bases == bases[0]).all():
        # A round would hold the same few settings at every delay, and drift would pass for a
        # difference between settings.
        rows = shuffles(delays, count, [seed, 2])[:, :, None]
        preps, bases = (np.take_along_axis(x, rows, axis=1) for x in (preps, bases))
    return preps, bases
