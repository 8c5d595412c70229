"""The last solutions of the joint equations: one for the errors, and one for the model."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ...._algebra.paulis import Array
from ...._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward.parameters import (
    DECAY,
    EXCESS,
    HEATING,
    Role,
    is_term,
    kind_of,
    role_of,
    tells_echo_apart,
)
from ...thresholds import Thresholds
from .. import tuning
from ..search import SearchState
from ..selection.prune import Pruned
from ..solving.joint import Constraint, Solution
from .findings import Assessment

_CLIPPED = 3.0  # σ; a rate further below zero is left for the projection to report
_BEYOND = 1.001  # times V², for K to count as above its bound and not just on it
_ROUNDS = 3  # of clipping: what one round pushes past a bound, the next catches


class SparseModel:
    """What the model can do without, and the solutions with and without it.

    Attributes:
        unselected: With all slow noise free, whether or not it is shown.
        free: With everything free that the errors should allow for.
        zeros: The parameters that the model lacks.
        sparse: With those at zero.
        values: The same, and with rates and squared widths that are not negative.
        wandered: How the values would move if the wandering that the data hints at were fitted.
        unseen: What slow noise that is not free could have added to each G[Z,Z].
    """

    def __init__(
        self,
        found: SearchState,
        thresholds: Thresholds,
        live: Collection[int],
        tested: Collection[int],
        assessment: Assessment,
        unit: float,
    ) -> None:
        """The always-free terms of the idle qubits ``tested`` may go too.

        ``unit`` is the longest delay in seconds.
        """
        self._joint, self._thresholds, self._index = found.joint, thresholds, found.joint.index
        pruned = self._released(found.pruned, assessment)
        self.unselected = pruned.solution
        splittings = self._having(Role.QUARTIC)
        gaussian = {key for key in splittings if self._gaussian(key, pruned.solution)}
        self.zeros = pruned.dropped | pruned.resting | pruned.quiet | gaussian
        self.sparse = self._solve(self.zeros)
        agreeing = set(filter(tells_echo_apart, pruned.resting))
        absent = self._ruled_out(pruned)
        self.free = self._solve(pruned.dropped | agreeing | absent)
        self.wandered = self._wandered(pruned.dropped | agreeing | absent)
        self.unseen = dict(self._unseen(pruned, absent, tested, unit))
        terms = [key for key in self._index if is_term(key)]
        optional = found.parameters.keys() & set(terms) - self.zeros
        self._needed = {d for key in optional for d in diagonals(key)}
        self._drop({key for q in tested for key in self._weak_damping((q,))})
        crossing = (key for key in terms if not set(key[0]).issubset(live))
        weak = {key for key in crossing if self.sparse.scores[self._index[key]] < thresholds(key)}
        self._drop(weak | self._weak_phases([(q,) for q in tested]) | self._cold(tested))
        self.values = self._clipped()

    def _having(self, *roles: Role) -> list[Key]:
        return [key for key in self._index if role_of(key) in roles]

    def _released(self, pruned: Pruned, assessment: Assessment) -> Pruned:
        """Free what the tests call for. A frequency that moved is slow noise over the run, and a
        free decay that cannot be trusted may differ from the echo's."""
        moved = {
            ((q,), VARIANCE) for q in assessment.drifting
        } & self._index.keys() - pruned.resting
        shown = {key for key in moved if pruned.solution.values[self._index[key]] > 0}
        apart = {((q,), EXCESS) for q in assessment.distrusted} & pruned.resting
        if apart:
            trial = self._solve(pruned.dropped | pruned.resting - apart)
            apart = {key for key in apart if not trial.undetermined[self._index[key]]}
            resting = pruned.resting - apart
            pruned = replace(
                pruned, resting=resting, solution=self._solve(pruned.dropped | resting)
            )
        return replace(pruned, quiet=pruned.quiet - shown)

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

    def _cold(self, qubits: Collection[int]) -> set[Key]:
        """The heating that is neither significant nor large enough to matter, of either sign."""
        solution, cold = self.sparse, set[Key]()
        for site in ((q,) for q in qubits if not self._anisotropic((q,))):
            up, down = (self._index[site, code] for code in (HEATING, DECAY))
            small = abs(solution.values[up]) < tuning.NEGLIGIBLE_HEATING * solution.values[down]
            if small and solution.scores[up] < tuning.EXPECTED_Z:
                cold.add((site, HEATING))
        return cold

    def _ruled_out(self, pruned: Pruned) -> set[Key]:
        """The unselected slow noise that the errors need not allow for.

        They always do where an echo makes that cheap.
        """
        solution, index = pruned.solution, self._index
        slow = self._having(Role.VARIANCE)
        quiet = [key for key in slow if key in pruned.quiet]
        known = (key for key in quiet if key not in pruned.resting)
        z = {key: solution.values[index[key]] / solution.errors[index[key]] for key in known}
        bar = _hint(len(slow) - len(quiet), len(slow), list(z.values()))
        unechoed = (key for key in quiet if (key[0], EXCESS) not in index)
        absent = {key for key in unechoed if z.get(key, -np.inf) <= bar}
        return absent | ({(site, QUARTIC) for site, _ in quiet} & index.keys())

    def _wandered(self, zeros: set[Key]) -> Array:
        held = zeros.intersection(self._having(Role.WANDERING))
        if not held:
            return np.zeros(len(self._index))
        trial = self._joint.solve(dict.fromkeys(zeros - held, 0.0), 0).values
        hinted = {key[0] for key in held if trial[self._index[key]] > 0}
        return (trial - self.free.values) * [key[0] in hinted for key in self._index]

    def _unseen(
        self, pruned: Pruned, absent: set[Key], idle: Collection[int], unit: float
    ) -> Iterator[tuple[Key, float]]:
        """Noise too weak to select can shorten T2 by several errors. If the data leans that way
        at all, allow for one error's worth of V, or for what transmons usually have if less."""
        solution, usual = pruned.solution, (2 * np.pi * tuning.USUAL_SLOW_NOISE * unit) ** 2
        for q in (q for q in idle if ((q,), VARIANCE) in absent - pruned.resting):
            slow, fast = (self._index[(q,), code] for code in (VARIANCE, G_ZZ))
            value, error = solution.values[slow], solution.errors[slow]
            if value > 0:
                slope = solution.factor[fast] @ solution.factor[slow] / error**2
                yield ((q,), G_ZZ), slope * max(min(error, usual), value - error)

    def _gaussian(self, key: Key, solution: Solution) -> bool:
        """Whether the data shows no splitting, and rules out that the noise is all splitting."""
        value, error = solution.values[self._index[key]], solution.errors[self._index[key]]
        whole = solution.values[self._index[key[0], VARIANCE]] ** 2
        return value < tuning.EXPECTED_Z * error < whole - value

    def _weak_phases(self, sites: list[tuple[int, ...]]) -> set[Key]:
        """The detunings and dephasings that are not significant.

        A qubit that relaxes is expected to dephase, and faces a lower bar. Its dephasing also
        stays, however uncertain, if the model's T2 would be noticeably longer without it.
        """
        solution, index, bar = self.sparse, self._index, self._thresholds.baseline
        keys = {(site, code) for site in sites for code in (H_Z, G_ZZ)} - self._needed
        z = {k: np.copysign(solution.scores[index[k]], solution.values[index[k]]) for k in keys}
        expected = {(site, G_ZZ) for site in sites if (site, DECAY) not in self.zeros} & keys
        found = sum(kind_of(key).in_generator for key in index if key not in self.zeros)
        lower = self._thresholds.for_expected([z[k] for k in expected], found, tuning.EXPECTED_Z)
        kept = {key for key in expected if z[key] > lower or self._matters(key)}
        return {key for key in keys - kept if abs(z[key]) < bar}

    def _matters(self, dephasing: Key) -> bool:
        own, decay = (
            self.sparse.values[self._index[k]] for k in (dephasing, (dephasing[0], DECAY))
        )
        return bool(2 * own > tuning.NEGLIGIBLE_DEPHASING * (2 * own + abs(decay) / 2))

    def _clipped(self) -> Array:
        values, zeros = self.sparse.values, set(self.zeros)
        bounds: dict[Key, Constraint] = {}
        for _ in range(_ROUNDS):
            negative, new = self._negative(values), self._splitting_bounds(values)
            new |= self._heating_bounds(values, negative)
            if not negative and not new:
                break
            zeros, bounds = zeros | negative, bounds | new
            values = self._joint.solve(dict.fromkeys(zeros, 0.0), 0, bounds.values()).values
        return values

    def _negative(self, values: Array) -> set[Key]:
        """The rates and the K that noise has taken below zero."""
        index, errors = self._index, self.sparse.errors
        rates = (k for k in self._having(Role.DECAY, Role.HEATING) if not self._anisotropic(k[0]))
        negative = {k for k in rates if -_CLIPPED * errors[index[k]] < values[index[k]] < 0}
        return negative | {key for key in self._having(Role.QUARTIC) if values[index[key]] < 0}

    def _splitting_bounds(self, values: Array) -> dict[Key, Constraint]:
        """K = V² where K is larger, linearised about the better known of the two."""
        bounds: dict[Key, Constraint] = {}
        for key in self._having(Role.QUARTIC):
            quartic, variance = values[self._index[key]], (key[0], VARIANCE)
            if quartic > _BEYOND * values[self._index[variance]] ** 2:
                bounds[key] = ({key: 1.0, variance: -2 * np.sqrt(quartic)}, -quartic)
        return bounds

    def _heating_bounds(self, values: Array, negative: set[Key]) -> dict[Key, Constraint]:
        """Heating that is clipped leaves 1/T1 as it was. Else only errors of one sign would go."""
        bounds: dict[Key, Constraint] = {}
        for key in (key for key in negative if role_of(key) is Role.HEATING):
            decay = (key[0], DECAY)
            if (total := values[self._index[key]] + values[self._index[decay]]) > 0:
                bounds[key] = ({decay: 1.0}, total)
        return bounds


def _hint(shown: int, qubits: int, scores: list[float]) -> float:
    """The z score from which errors allow for slow noise, if ``shown`` of the ``qubits`` have some
    and the others have these ``scores``."""
    pooled = sum(scores) > tuning.POOLED_HINT * len(scores) ** 0.5
    if pooled or shown >= max(2, tuning.COMMON * qubits):
        return -np.inf
    return tuning.SLOW_HINT if shown else np.inf
