"""The data and the parameters of a fit, cut into self-contained patches of work.

Times are in units of the longest delay, and rates in its inverse. A parameter is a key: a
generator coefficient, or one qubit's readout offset, readout contrast or preparation contrast.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace, subsets
from ..._algebra.terms import H_ZZ, Key, Terms
from ..._core import settings
from ..._core.data import ShadowData
from ..._core.neighbourhood import Neighbourhood, nearest_qubits
from ..._core.parities import parities, shot_noise
from ..._forward import readout

OFFSET, CONTRAST, PREP = -1, -2, -3
IDEAL = {OFFSET: 0.0, CONTRAST: 1.0, PREP: 1.0}
PREP_PRIOR = 0.05
"""The width of the prior on the preparation contrast. It fixes the gauge where data cannot."""

Parameters = dict[Key, float]

_SHARED_UP_TO = 6
_WITNESSES = 3
_SCRAMBLING = 0.3  # radians over the window


@dataclass
class Observed:
    """One region's parities."""

    region: Region
    candidates: list[Key] | None  # None for a full region, where every term is one
    means: Array
    signed: Array  # see shot_noise
    sharing: Array  # for each parity, the number of regions that hold it
    owners: dict[Region, int]  # for each support, the number of regions that estimate its terms
    valid: Array | None = None  # which parities count in each circuit; by default all

    @property
    def full(self) -> bool:
        """Whether every term on the region is a candidate."""
        return self.candidates is None


@dataclass
class Patch:
    """Regions that are evolved together, with everything that a worker needs for them."""

    observed: list[Observed]
    core: int  # candidate terms lie within the first `core` of `qubits`
    qubits: Region
    parameters: Parameters
    preps: Array
    bases: Array  # of the first qubits, those that are observed
    delays: Array
    groups: Array
    shots: Array
    total: Array
    errors: Mapping[Key, float] = field(default_factory=dict)
    limits: Mapping[Key, float] = field(default_factory=dict)
    held: Collection[Key] = ()
    threads: int = 1


def generator(parameters: Mapping[Key, float]) -> Terms:
    """The generator that parameters describe."""
    return Terms.from_items(item for item in parameters.items() if item[0][1] >= 0)


class Problem:
    """The circuits and parities of a data set, for a list of regions."""

    def __init__(
        self,
        data: ShadowData,
        space: SearchSpace,
        groups: Array,
        regions: Sequence[Region] | None = None,
        used: Array | None = None,
    ) -> None:
        keep = slice(None) if used is None else used
        self.space = space
        self._data, self._keep = data, keep
        self.witnessed: dict[Region, Observed] = {}
        self.regions = list(space.regions if regions is None else regions)
        self.unit = float(data.delays[keep][-1])
        self.delays, self.shots = data.delays[keep] / self.unit, data.shots[keep]
        self.groups = np.unique(groups[keep], return_inverse=True)[1]
        self.preps, self.bases = data._preps[keep], data._bases[keep]
        self._sharing = Counter(part for region in self.regions for part in subsets(region))
        k = space.locality
        self.owners = Counter(
            part for r in space.regions for part in subsets(r) if len(r) <= k or len(part) > k
        )
        self._column = {part: j for j, part in enumerate(self._sharing)}
        self.means = parities(data, list(self._column))[keep].astype(float, copy=False)
        signed, total = shot_noise(data, list(self._column))
        self._signed, self._total = signed[keep], total[keep]

    def columns(self, region: Region) -> list[int]:
        """The columns of ``means`` that hold a region's parities."""
        return [self._column[part] for part in subsets(region)]

    def _observed(self, region: Region, stop: int) -> Observed:
        columns = self.columns(region)
        sharing = np.array([self._sharing[part] for part in subsets(region)])
        k, candidates = self.space.locality, None
        if len(region) > k:
            larger = [part for part in subsets(region) if len(part) > k]
            candidates = [(p, c) for p in larger for c in paulis.exact_codes(len(p), True).tolist()]
        owners = {part: self.owners[part] for part in subsets(region)}
        means, signed = self.means[:stop, columns], self._signed[:stop, columns]
        return Observed(region, candidates, means, signed, sharing, owners)

    def add_witnesses(self, pairs: Sequence[Region], parameters: Parameters) -> None:
        """Observe pairs together with their most strongly coupled neighbours as well.

        A neighbour in superposition scrambles a pair's phase, which hides correlated dephasing.
        Where that neighbour is measured along Z, its outcome restores the phase.
        """
        terms, regions = generator(parameters), []
        for pair in pairs:
            strength: dict[int, float] = {}
            for support in terms.near(pair).blocks:
                size = abs(terms.get((support, H_ZZ))) * (len(support) == 2)
                for q in set(support).intersection(self.space.qubits).difference(pair):
                    strength[q] = strength.get(q, 0.0) + size
            strongest = sorted(strength, key=strength.__getitem__, reverse=True)[:_WITNESSES]
            witnesses = [q for q in strongest if strength[q] > _SCRAMBLING]
            regions += [(*pair, *witnesses)] if witnesses else []
        every = [part for region in regions for part in subsets(region)]
        if not every:
            return
        ends = np.cumsum([2 ** len(region) - 1 for region in regions])[:-1]
        measured = (parities(self._data, every), shot_noise(self._data, every)[0])
        means, signed = (np.split(x[self._keep], ends, axis=1) for x in measured)
        for region, mean, noise in zip(regions, means, signed, strict=True):
            absent = self.bases[:, list(region[2:])] != settings.Z_AXIS
            valid = absent @ readout.membership(len(region))[2:, 1:] == 0
            sharing = np.array([1 + self._sharing[tuple(sorted(p))] for p in subsets(region)])
            self.witnessed[region[:2]] = Observed(
                region, [], mean * valid, noise, sharing, {}, valid
            )

    def grouping(self, terms: Terms) -> list[list[Region]]:
        """Regions stand alone, unless each would evolve most of a small system anyway."""
        qubits = {q for region in [*self.regions, *terms.blocks] for q in region}
        small = [r for r in self.regions if len(r) < 3 or len(r) > self.space.locality]
        if len(small) > 1 and len(qubits) <= _SHARED_UP_TO:
            sizes = 0
            for region in small:
                place = Neighbourhood(terms, nearest_qubits(terms, region))
                basis = place.closure(np.zeros(1, np.int64), len(region), 4**_SHARED_UP_TO)
                sizes += len(basis.strings) if basis else 0
            if sizes >= 2 * 4 ** len(qubits):
                return [small, *([r] for r in self.regions if r not in small)]
        return [[region] for region in self.regions]

    def patches(
        self,
        parameters: Parameters,
        window: float = 1.0,
        errors: Mapping[Key, float] | None = None,
        limits: Mapping[Key, float] | None = None,
        cores: int = 1,
        held: Collection[Key] = (),
    ) -> tuple[Iterator[Patch], int]:
        """The patches for delays up to ``window``, and their number."""
        terms = generator(parameters)
        stop = int(np.searchsorted(self.delays, window, "right"))
        groups = self.grouping(terms)
        tables = [_by_qubit(table or {}) for table in (parameters, errors, limits)]

        def build(observed: list[Observed], core: int = 0) -> Patch:
            seen = list(dict.fromkeys(q for item in observed for q in item.region))
            qubits = nearest_qubits(terms, seen)
            near, near_errors, near_limits = (
                {key: value for q in qubits for key, value in table.get(q, ())} for table in tables
            )
            bases = self.bases[:stop, seen]
            bases[:, core or len(seen) :] = settings.Z_AXIS
            return Patch(
                observed=observed,
                core=core or len(seen),
                qubits=qubits,
                parameters=near,
                preps=self.preps[:stop, list(qubits)],
                bases=bases,
                delays=self.delays[:stop],
                groups=self.groups[:stop],
                shots=self.shots[:stop],
                total=self._total[:stop],
                errors=near_errors,
                limits=near_limits,
                held={key for key in held if key in near},
                threads=max(1, cores // len(groups)),
            )

        plain = (build([self._observed(region, stop) for region in group]) for group in groups)
        wide = [build([item], core=2) for item in self.witnessed.values()]
        return chain(wide, plain), len(groups) + len(wide)


def _by_qubit(table: Mapping[Key, float]) -> dict[int, list[tuple[Key, float]]]:
    """Index a table by qubit; an entry stands under every qubit that it involves."""
    found: dict[int, list[tuple[Key, float]]] = {}
    for key, value in table.items():
        for q in key[0]:
            found.setdefault(q, []).append((key, value))
    return found
