"""The last solutions of the joint equations: one for the errors, and one for the model."""

from collections.abc import Collection

import numpy as np
from scipy import special

from ...._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, Key, diagonals
from ...._core.averaging import QUARTIC, VARIANCE
from ...._forward.parameters import DECAY, HEATING, RATE, TIED, kind_of
from ...thresholds import Thresholds
from .. import tuning
from ..joint import Constraint, Solution
from ..search import Found

_CLIPPED = 3.0  # σ; a rate further below zero is left for the projection to report


class SparseModel:
    """What the model can do without, and the solutions with and without it.

    Attributes:
        free: With everything free that the errors should allow for.
        zeros: The parameters that the model lacks.
        sparse: With those at zero.
        values: The same, and with rates and squared widths that are not negative.
    """

    def __init__(
        self, found: Found, thresholds: Thresholds, live: Collection[int], tested: Collection[int]
    ) -> None:
        """The always-free terms of the qubits ``tested`` may go too."""
        self._joint, self._thresholds, pruned = found.joint, thresholds, found.pruned
        self._index = index = found.joint.index
        self.zeros = pruned.dropped | pruned.resting | pruned.quiet
        self.sparse = self._solve(self.zeros)
        slow = [key for key in index if key[1] == VARIANCE]
        absent = [key for key in slow if key in pruned.quiet]
        if len(slow) - len(absent) >= tuning.COMMON * len(slow):
            absent = []
        solution = pruned.solution
        absent = [
            k
            for k in absent
            if solution.values[index[k]] <= tuning.SLOW_HINT * solution.errors[index[k]]
        ]
        absent += [k for k in slow if k in pruned.quiet and solution.undetermined[index[k]]]
        absent += [
            (s, QUARTIC) for s, _ in slow if (s, VARIANCE) in pruned.quiet and (s, QUARTIC) in index
        ]
        self.free = self._solve(pruned.dropped.union(absent))
        optional = (k for k in found.parameters if k[1] >= 0 and k in index and k not in self.zeros)
        self._needed = {d for key in optional for d in diagonals(key)}
        undamped = {key for q in tested for key in self._weak_damping((q,))}
        self._drop(undamped)
        crossing = (k for k in index if k[1] >= 0 and not set(k[0]).issubset(live))
        weak = {key for key in crossing if self.sparse.scores[index[key]] < thresholds(key)}
        self._drop(
            weak
            | {k for q in tested for k in self._weak_phase((q,), ((q,), DECAY) not in self.zeros)}
        )
        self.values = self._clipped()

    def _solve(self, zeros: Collection[Key]) -> Solution:
        return self._joint.solve(dict.fromkeys(zeros, 0.0))

    def _drop(self, keys: set[Key]) -> None:
        if keys - self.zeros:
            self.zeros = self.zeros | keys
            self.sparse = self._solve(self.zeros)

    def _anisotropic(self, site: tuple[int, ...]) -> bool:
        return any((site, c) in self._index and (site, c) not in self.zeros for c in (G_XX, G_YY))

    def _weak_damping(self, site: tuple[int, ...]) -> list[Key]:
        """Decay and heating, if they are not significant together."""
        keys = [(site, code) for code in (DECAY, HEATING) if (site, code) not in self.zeros]
        if not keys or self._anisotropic(site) or {(site, G_XX), (site, G_YY)} & self._needed:
            return []
        bar = special.chdtri(len(keys), 2 * special.ndtr(-self._thresholds.baseline))
        return keys if self.sparse.chi2([self._index[key] for key in keys]) < bar else []

    def _weak_phase(self, site: tuple[int, ...], relaxes: bool) -> list[Key]:
        """Detuning and dephasing, if not significant. A qubit that relaxes is expected to dephase."""
        keys = [key for code in (H_Z, G_ZZ) if (key := (site, code)) not in self._needed]
        z = {key: self.sparse.scores[self._index[key]] for key in keys}
        expected = relaxes and self.sparse.values[self._index[site, G_ZZ]] > 0
        bars = {
            H_Z: self._thresholds.baseline,
            G_ZZ: tuning.EXPECTED_Z if expected else self._thresholds.baseline,
        }
        return [key for key in keys if z[key] < bars[key[1]]]

    def _clipped(self) -> np.ndarray:
        values, zeros, index = self.sparse.values, set(self.zeros), self._index
        rates = [k for k in index if kind_of(k) in (TIED, RATE) and k[1] not in (G_XX, G_YY)]
        rates = [k for k in rates if k[1] in (DECAY, HEATING) and not self._anisotropic(k[0])]
        splittings = [key for key in index if key[1] == QUARTIC]
        bounds: dict[Key, Constraint] = {}
        for _ in range(3):
            negative = {
                k for k in rates if -_CLIPPED * self.sparse.errors[index[k]] < values[index[k]] < 0
            }
            negative |= {key for key in splittings if values[index[key]] < 0}
            wide = [
                k
                for k in splittings
                if values[index[k]] > 1.001 * values[index[k[0], VARIANCE]] ** 2
            ]
            if not negative and not wide:
                break
            zeros |= negative
            for key in wide:  # K = V², linearised about the better known of the two
                root = np.sqrt(values[index[key]])
                bounds[key] = ({key: 1.0, (key[0], VARIANCE): -2 * root}, -(root**2))
            values = self._joint.solve(dict.fromkeys(zeros, 0.0), 0, bounds.values()).values
        return values
