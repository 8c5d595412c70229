"""The circuits of a fit, cut into neighbourhoods that can be worked on alone. It needs no counts.

Times are in units of the longest delay, and rates in its inverse.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace, by_qubit, shells, subsets
from ..._algebra.terms import Key
from ..._core.base import settings
from ..._core.base.settings import delay_groups
from ..._core.circuits import Circuits
from ..._core.dynamics.neighbourhood import MAX_QUBITS, Neighbourhood, nearest_qubits
from ..._forward.idling import closed_form
from ..._forward.parameters import Parameters, Ties, generator, kind_of
from ..._forward.prepared import LocalCircuits
from . import tuning

Value = TypeVar("Value")
_SHARED_UP_TO = 6  # qubits, whose 4,096 strings are cheaper evolved once than for each region


@dataclass
class Counted:
    """One region's measured parities."""

    means: Array
    signed: Array  # with `total`, the shots' own noise; see shot_noise
    total: Array
    rounds: Array


@dataclass
class Observed:
    """A region, and its place among the others."""

    region: Region
    candidates: list[Key] | None  # None for a full region, where every term is one
    sharing: Array  # for each parity, the number of regions that hold it
    owners: dict[Region, int]  # for each support, the number of regions that estimate its terms
    speaks_for: Region = ()  # the qubits whose own outcomes this region tests
    counted: Counted | None = None


@dataclass
class Subsystem:
    """Regions that are evolved together, with everything that a worker needs for them."""

    observed: list[Observed]
    circuits: LocalCircuits
    rows: Array  # the place of each circuit in the layout
    shots: Array
    parameters: Parameters
    ties: Ties
    threads: int = 1
    rough: bool = False  # whether the fit is still so far off that slow noise may be approximated
    pulse_time: float = 0.0  # see tuning.PULSE_TIME


class ByQubit(dict[int, dict[Key, Value]]):
    """A table by key, indexed by each qubit that the key involves."""

    def __init__(self, table: Mapping[Key, Value]) -> None:
        for key, value in table.items():
            for q in key[0]:
                self.setdefault(q, {})[key] = value

    def near(self, qubits: Collection[int]) -> dict[Key, Value]:
        """The entries that involve any of ``qubits``."""
        return {key: value for q in qubits for key, value in self.get(q, {}).items()}


class Model:
    """Parameters, indexed for cutting out neighbourhoods."""

    def __init__(self, parameters: Parameters, ties: Ties) -> None:
        self.parameters, self.ties = parameters, ties
        self.table = ByQubit(parameters)
        self.supports = {key[0] for key in parameters if kind_of(key).in_generator}
        self._touching = by_qubit(sorted(self.supports))

    def in_closed_form(self, region: Region) -> bool:
        """Whether the closed form covers a region."""
        return closed_form.applies(self.table.near(self.reach(region, 2)), region, False)

    def reach(self, qubits: Sequence[int], rings: int | None = None) -> Region:
        """``qubits``, then those coupled to them in order of distance."""
        ordered = chain.from_iterable(islice(shells(qubits, self._touching), rings))
        return tuple(islice(ordered, None if rings else MAX_QUBITS))


class Layout:
    """The circuits, and the regions whose parities are fitted."""

    def __init__(
        self,
        circuits: Circuits,
        shots: Array,
        space: SearchSpace,
        regions: Sequence[Region] | None = None,
    ) -> None:
        """``circuits`` have rising delays."""
        self.preps, self.bases, delays = circuits.preps, circuits.bases, circuits.delays
        self.echoes = circuits.echoes
        self.pulsed = bool(self.echoes.any())
        # Under a layer the couplings are the gates', which do not act during the pulses.
        self.pulse_time = tuning.PULSE_TIME / float(delays[-1]) * (circuits.layers == (None,))
        added = circuits.osc_freq
        self._turns = 2 * np.pi * added * delays[:, None] if added.any() else None
        self.space, self.shots, self.unit = space, shots, float(delays[-1])
        self.delays, self.groups = delays / self.unit, delay_groups(delays)
        self.regions = list(space.regions if regions is None else regions)
        self.sharing = Counter(part for region in self.regions for part in subsets(region))
        k = space.locality
        self.owners = Counter(
            part for r in space.regions for part in subsets(r) if len(r) <= k or len(part) > k
        )
        self._speaker = {q: region for region in reversed(self.regions) for q in region}

    @property
    def echoed(self) -> list[int]:
        """The qubits whose coherence some circuit follows through an echo."""
        coherent = (self.preps < settings.GROUND) & (self.bases < settings.Z_AXIS)
        seen = coherent & (self.echoes > 0) & (self.delays > 0)[:, None]
        return np.flatnonzero(seen.any(axis=0)).tolist()

    def grouping(self, model: Model, regions: Sequence[Region]) -> list[tuple[Region, ...]]:
        """Regions stand alone, unless each would evolve most of a small system anyway."""
        qubits = {q for region in [*regions, *model.supports] for q in region}
        shared = self._cheaper_together(model, regions, len(qubits))
        return [shared] * bool(shared) + [(region,) for region in regions if region not in shared]

    def _cheaper_together(
        self, model: Model, regions: Sequence[Region], count: int
    ) -> tuple[Region, ...]:
        """The regions that need strings, if theirs add up to twice those of ``count`` qubits."""
        if count > _SHARED_UP_TO:
            return ()
        k = self.space.locality
        general = [r for r in regions if len(r) > k or (len(r) < 3 and not model.in_closed_form(r))]
        terms, sizes = generator(model.parameters, model.ties), 0
        for region in general:
            place = Neighbourhood(terms, nearest_qubits(terms, region))
            basis = place.closure(np.zeros(1, np.int64), len(region), 4**_SHARED_UP_TO)
            sizes += len(basis.strings) if basis else 0
        return tuple(general) if len(general) > 1 and sizes >= 2 * 4**count else ()

    def _observed(self, region: Region, core: int) -> Observed:
        parts = subsets(region)
        if len(region) > core:  # a pair with its controls
            sharing = np.array([1 + self.sharing[tuple(sorted(part))] for part in parts])
            return Observed(region, [], sharing, {})
        k, candidates = self.space.locality, None
        if len(region) > k:
            larger = [part for part in parts if len(part) > k]
            candidates = [(p, c) for p in larger for c in paulis.exact_codes(len(p), True).tolist()]
        return Observed(
            region,
            candidates,
            np.array([self.sharing[part] for part in parts]),
            {part: self.owners[part] for part in parts},
            tuple(q for q in region if self._speaker[q] == region),
        )

    def conditioning(self, region: Region) -> Array:
        """The circuits in which a pair is on the equator, and a control tells how it was turned."""
        pair, others = list(region[:2]), list(region[2:])
        coherent = (self.preps[:, pair] < settings.GROUND) & (self.bases[:, pair] < settings.Z_AXIS)
        seen = (self.bases[:, others] == settings.Z_AXIS).any(axis=1)
        return np.flatnonzero(coherent.all(axis=1) & seen & (self.delays > 0))

    def subsystem(
        self, regions: Sequence[Region], model: Model, window: float = 1.0, threads: int = 1
    ) -> Subsystem:
        """The subsystem of some regions, for delays up to ``window``.

        A region that is not among :attr:`regions` is a pair followed by its controls.
        """
        rows = np.arange(np.searchsorted(self.delays, window, "right"))
        seen = list(dict.fromkeys(q for region in regions for q in region))
        core = len(seen) if self.sharing[regions[0]] else 2
        idle = len(regions) == 1 and model.in_closed_form(regions[0])
        qubits = model.reach(seen, 2 if idle else None)
        if len(seen) > core:
            rows = self.conditioning(regions[0])
        bases = self.bases[:, seen][rows]
        bases[:, core:][bases[:, core:] != settings.Z_AXIS] = settings.UNREAD
        parameters = model.table.near(qubits)
        if idle:  # only the neighbours' populations matter, not what they couple to in turn
            parameters = {k: v for k, v in parameters.items() if set(k[0]) <= set(qubits)}
        circuits = LocalCircuits(
            qubits,
            core,
            self.preps[:, list(qubits)][rows],
            bases,
            self.delays[rows],
            self.groups[rows],
            self.echoes[:, list(qubits)][rows] if self.pulsed else None,
            None if self._turns is None else self._turns[:, list(qubits)][rows],
        )
        return Subsystem(
            [self._observed(region, core) for region in regions],
            circuits,
            rows,
            self.shots[rows],
            parameters,
            {key: model.ties[key] for key in parameters if key in model.ties},
            threads,
            pulse_time=self.pulse_time,
        )
