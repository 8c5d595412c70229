"""What a map of the device shows, whichever way it is drawn."""

import math
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._core.fit import LindbladFit
from . import expected_terms, placement
from .effects import Effect, unexpected_effects
from .series import Series, quantities

RADIUS = 0.33
"""Of a qubit's disc."""

_BULGE = 0.5


@dataclass(frozen=True)
class Atlas:
    """A fit laid out on its device. Qubits are physical, and sites are in rising order.

    Attributes:
        points: Where each qubit stands; neighbours are about one apart, and y points down.
        lattice: The pairs of the coupling map and of a layer's gates.
        strays: The other sets of qubits that share an effect or have a result.
        bad: The qubits on which the fit is bad.
    """

    points: dict[int, tuple[float, float]]
    lattice: list[Region]
    strays: list[Region]
    bad: set[int]
    quantities: dict[str, Series]
    effects: list[Effect]

    @classmethod
    def of(cls, fit: LindbladFit) -> "Atlas":
        """Lay out a fit."""
        names, results, effects = fit.physical_qubits, quantities(fit), unexpected_effects(fit)
        index = {q: j for j, q in enumerate(names)}
        gates = {
            s for s in expected_terms.gate_sites(fit) if len(s) == 2 and index.keys() >= set(s)
        }
        joint = (results[name].sizes for name in ("zz", "gate_error") if name in results)
        shared = {effect.qubits for effect in effects}.union(gates, *joint)
        allowed = {expected_terms.named(fit, pair) for pair in expected_terms.lattice(fit)} | gates
        if len(names) > 2 and len(allowed) == math.comb(len(names), 2):
            allowed &= shared  # a map of all pairs has no shape, and would hide the couplings
        lattice = sorted(allowed)
        pairs = [tuple(index[q] for q in pair) for pair in lattice]
        points = placement.places(names, pairs, fit.run.coords).tolist()
        return cls(
            {q: (x, y) for q, (x, y) in zip(names, points, strict=True)},
            lattice,
            sorted(site for site in shared.difference(lattice) if len(site) > 1),
            set(fit.bad_qubits),
            results,
            effects,
        )

    def path(self, site: Region) -> Array:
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
