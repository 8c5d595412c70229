"""The last solutions of the joint equations: one for the errors, and one for the model."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import special

from ...._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward.parameters import DECAY, HEATING, kind_of
from ...thresholds import Thresholds
from .. import tuning
from ..search import Found
from ..selection.prune import Pruned
from ..solving.joint import Constraint, Solution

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
        self,
        found: Found,
        thresholds: Thresholds,
        live: Collection[int],
        tested: Collection[int],
        drifting: Collection[int],
    ) -> None:
        """The always-free terms of the qubits ``tested`` may go too.

        The frequencies of those ``drifting`` were seen to move, which over the run is slow noise.
        """
        self._joint, self._thresholds, pruned = found.joint, thresholds, found.pruned
        self._index = index = found.joint.index
        moved = {((q,), VARIANCE) for q in drifting} & index.keys() - pruned.resting
        pruned = replace(
            pruned, quiet=pruned.quiet - {k for k in moved if pruned.solution.values[index[k]] > 0}
        )
        gaussian = {
            key for key in index if key[1] == QUARTIC and self._gaussian(key, pruned.solution)
        }
        self.zeros = pruned.dropped | pruned.resting | pruned.quiet | gaussian
        self.sparse = self._solve(self.zeros)
        self.free = self._solve(pruned.dropped | self._ruled_out(pruned))
        optional = (k for k in found.parameters if k[1] >= 0 and k in index and k not in self.zeros)
        self._needed = {d for key in optional for d in diagonals(key)}
        undamped = {key for q in tested for key in self._weak_damping((q,))}
        self._drop(undamped)
        crossing = (k for k in index if k[1] >= 0 and not set(k[0]).issubset(live))
        weak = {key for key in crossing if self.sparse.scores[index[key]] < thresholds(key)}
        self._drop(weak | self._weak_phases([(q,) for q in tested]))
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

    def _ruled_out(self, pruned: Pruned) -> set[Key]:
        """The unselected slow noise that the errors need not allow for."""
        solution, index = pruned.solution, self._index
        slow = [key for key in index if key[1] == VARIANCE]
        quiet = [key for key in slow if key in pruned.quiet]
        known = (key for key in quiet if key not in pruned.resting)
        z = {key: solution.values[index[key]] / solution.errors[index[key]] for key in known}
        shown, bar = len(slow) - len(quiet), np.inf
        if (
            shown >= max(2, tuning.COMMON * len(slow))
            or sum(z.values()) > tuning.POOLED_HINT * len(z) ** 0.5
        ):
            bar = -np.inf
        elif shown:
            bar = tuning.SLOW_HINT
        absent = {key for key in quiet if z.get(key, -np.inf) <= bar}
        return absent | ({(site, QUARTIC) for site, _ in quiet} & index.keys())

    def _gaussian(self, key: Key, solution: Solution) -> bool:
        """Whether the data shows no splitting, and rules out that the noise is all splitting."""
        value, error = solution.values[self._index[key]], solution.errors[self._index[key]]
        whole = solution.values[self._index[key[0], VARIANCE]] ** 2
        return value < tuning.EXPECTED_Z * error < whole - value

    def _weak_phases(self, sites: list[tuple[int, ...]]) -> set[Key]:
        """The detunings and dephasings that are not significant.

        A qubit that relaxes is expected to dephase, and faces a lower bar.
        """
        solution, bar = self.sparse, self._thresholds.baseline
        keys = [
            key for s in sites for code in (H_Z, G_ZZ) if (key := (s, code)) not in self._needed
        ]
        z = {
            k: solution.values[self._index[k]] / (solution.errors[self._index[k]] + 1e-300)
            for k in keys
        }
        expected = {key for key in keys if key[1] == G_ZZ and (key[0], DECAY) not in self.zeros}
        found = sum(kind_of(key).in_generator for key in self._index if key not in self.zeros)
        lower = self._thresholds.for_expected(
            [z[key] for key in expected], found, tuning.EXPECTED_Z
        )
        return {
            key for key in keys if abs(z[key]) < bar and not (key in expected and z[key] > lower)
        }

    def _clipped(self) -> np.ndarray:
        values, zeros, index = self.sparse.values, set(self.zeros), self._index
        rates = [k for k in index if k[1] in (DECAY, HEATING) and not self._anisotropic(k[0])]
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
