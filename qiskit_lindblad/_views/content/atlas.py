"""What a map of the device shows, whichever way it is drawn."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._backend.properties import coupled_pairs
from ..._core.results import words
from ..._core.results.findings import Finding
from ..._tools.results import Results
from . import expected_terms, placement
from .effects import Effect, unexpected_effects
from .series import Series, series_of

RADIUS = 0.29
"""Of a qubit's disc."""

_BULGE = 0.5  # of an arc


@dataclass(frozen=True)
class Atlas:
    """Results laid out on their device. Qubits are physical, and sites are in rising order.

    Attributes:
        points: Where each qubit stands; neighbours are about one apart, and y points down.
        lattice: The pairs of the coupling map and of a layer's gates.
        strays: The other sets of qubits that share an effect or have a result.
    """

    results: Results
    points: dict[int, tuple[float, float]]
    lattice: list[Region]
    strays: list[Region]
    series: dict[str, Series]
    effects: list[Effect]

    @classmethod
    def of(cls, results: Results, whole: bool = True) -> Self:
        """Lay out results. ``whole`` includes the qubits of a device that were not measured."""
        series = series_of(results)
        effects = [] if results.fit is None else unexpected_effects(results.fit)
        names = results.qubits
        if results.target is not None and whole:
            names = tuple(range(results.target.num_qubits))
        joint = (s.sizes for s in series.values() if s.quantity.name in ("zz", "gate_error"))
        shared = _joint({effect.qubits for effect in effects}.union(*joint), names)
        lattice = sorted(_lattice(results, names, shared))
        index = {q: j for j, q in enumerate(names)}
        pairs = [tuple(index[q] for q in pair) for pair in lattice]
        places = placement.places(names, pairs, results.run.coords).tolist()
        points = {q: (x, y) for q, (x, y) in zip(names, places, strict=True)}
        return cls(results, points, lattice, sorted(shared.difference(lattice)), series, effects)

    @property
    def bad(self) -> set[int]:
        """The qubits on which the fit is bad."""
        return set(self.results.bad_qubits)

    @property
    def findings(self) -> list[Finding]:
        """All but those on what fell back to published values, which the series show in place."""
        return [f for f in self.results.findings if not (f.kind == "published" and f.qubits)]

    @property
    def title(self) -> str:
        """Such as ``Idle noise of 3 qubits``."""
        results = self.results
        count = words.counted(len(results.qubits), "qubit")
        if results.is_device:
            return f"{'Device model' if results.measured else 'Published values'} of {count}"
        return f"{'Noise of a layer on' if results.layer else 'Idle noise of'} {count}"

    def path(self, site: Region) -> Floats:
        """A straight line on the lattice, an arc from rim to rim off it, or a loop of qubits."""
        points = np.array([self.points[q] for q in site])
        if len(site) > 2:
            return np.vstack([points, points[:1]])
        if site not in self.strays:
            return points
        start, line = points[0], points[1] - points[0]
        length = np.hypot(*line)
        rim = min(RADIUS / np.hypot(length, 4 * _BULGE), 0.4)
        t = np.linspace(rim, 1 - rim, 24)[:, None]
        return start + t * line + 4 * t * (1 - t) * _BULGE * line[::-1] * (1, -1) / length


def _joint(sites: Iterable[Region], names: Region) -> set[Region]:
    inside = set(names)
    return {site for site in sites if len(site) > 1 and inside.issuperset(site)}


def _lattice(results: Results, names: Region, shared: set[Region]) -> set[Region]:
    fit, gates, allowed = results.fit, set[Region](), set[Region]()
    if fit is not None:
        gates = _joint(expected_terms.gate_sites(fit), names)
        allowed = {expected_terms.named(fit, pair) for pair in expected_terms.lattice(fit)}
    if results.target is not None:
        allowed = set(coupled_pairs(results.target, names) or allowed | shared)
    allowed |= gates
    if len(names) > 2 and len(allowed) == math.comb(len(names), 2):
        # A map of all pairs has no shape, and hides the couplings.
        return allowed & (shared | gates)
    return allowed
