"""Tests of one qubit's own outcomes: did it drift, does it misfit, and in what way.

Each test asks whether the score of the qubit's frequency, dephasing or decay differs between
rounds of the run, or between delays, by more than shot noise allows.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._algebra.paulis import Array
from ...._algebra.regions import subsets
from ...._algebra.terms import G_ZZ, H_Z, Key
from ...._core.base import settings
from ...._forward.parameters import DECAY, Ties, coefficients
from .. import tuning
from ..layout import Subsystem
from ..selection.propose import zz_in_pulses
from ..solving.linear import LinearisedRegion, excess
from .widening import OutcomeKind

_BLOCKS = 12  # the most that rounds are joined into; each then still has circuits at every delay
_EVIDENT = 0.01  # below this p-value a change between rounds is taken out of the residuals
_INFORMED = 1e-6  # a group with less than this share of the best one's information does not count
_RANK = 1e-3  # likewise for a direction within a round, by its singular value
_LEAST_KEPT = 0.2  # of a residual's variance; scaling up by more would amplify noise
_SLACK = 0.01  # added to each expected square, for outcomes that are all but certain
_MANY = 10  # circuits, in effect, that tell scatter from a common shift
_EARLY_GROUPS = 3  # zero delay and the next two


@dataclass
class Variation:
    """How one rate differs between groups of circuits.

    Attributes:
        p_value: Of it being the same in all, given the scatter within each.
        widening: By how much it raises the variance of the rate, beyond that scatter.
        size: The RMS difference, in the inverse of the longest delay.
        residual: The RMS of what it does to the expectation values concerned.
    """

    p_value: float = 1.0
    widening: float = 1.0
    size: float = 0.0
    residual: float = 0.0


@dataclass
class Misfit:
    """The p-value of the χ² of some outcomes, and their RMS residual beyond shot noise."""

    p_value: float = 1.0
    residual: float = 0.0


@dataclass
class QubitTests:
    """One qubit's tests. All but the first are of what drift between rounds leaves.

    Attributes:
        qubit: Its number.
        drift: Of the ``"frequency"`` and the ``"decay"``, between rounds.
        by_delay: Of those and of the ``"dephasing"`` and the ``"echo"``, between delays.
        p_value: Of the χ² of all its outcomes.
        by_kind: The misfit of each kind of outcome.
        early: That of the first delays.
        pulses: The residual that its zz could leave by acting during the pulses.
    """

    qubit: int
    drift: dict[str, Variation]
    by_delay: dict[str, Variation]
    p_value: float
    by_kind: dict[OutcomeKind, Misfit]
    early: Misfit
    pulses: float

    @property
    def residual(self) -> float:
        """The RMS beyond shot noise, of the kind of outcome that has most."""
        return max(misfit.residual for misfit in self.by_kind.values())


def _slopes(region: LinearisedRegion, qubit: int, ties: Ties) -> Array:
    """The whitened derivatives by the qubit's detuning, dephasing and decay."""
    site, at = (qubit,), {key: j for j, key in enumerate(region.keys)}
    found = np.zeros((*region.residual.shape, 3))
    for j, code in enumerate((H_Z, G_ZZ, DECAY)):
        own: Key = (site, code)
        wanted = {own: 1.0} if own in at else coefficients(own, ties)
        for key in wanted.keys() & at.keys():
            found[:, :, j] += wanted[key] * region.jacobian[:, :, at[key]]
    return found


def _variation(label: Array, slope: Array, z: Array, calm: Array, sigma: Array) -> Variation:
    """``z`` are residuals and ``slope`` their derivatives, both over ``sigma``, the shot noise.

    ``calm`` are the residuals whose scatter is allowed for.
    """
    score, information, scatter = (
        np.bincount(label, x) for x in (slope * z, slope**2, (slope * calm) ** 2)
    )
    known = information > _INFORMED * information.max(initial=0) + 1e-12
    if (dof := int(known.sum()) - 1) < 1:
        return Variation()
    score, information = score[known], information[known]
    weight = information**2 / np.maximum(information, scatter[known])
    shift = score / information
    chi2 = float(weight @ (shift - weight @ shift / weight.sum()) ** 2)
    # DerSimonian and Laird's estimate of the variance between groups.
    size = np.sqrt(max(chi2 - dof, 0) / (weight.sum() - weight @ weight / weight.sum() + 1e-300))
    share = max(1 - dof / (chi2 + 1e-300), 0) * (score @ shift) / np.sum(sigma[slope != 0] ** -2.0)
    # The fit leans on the few best groups, so their offsets hardly average out.
    widening = max(chi2 / max(dof - 2, 1), 1 + size**2 * (weight @ weight) / weight.sum())
    return Variation(float(special.chdtrc(dof, chi2)), widening, float(size), float(np.sqrt(share)))


def _without(label: Array, columns: Array, z: Array) -> tuple[Array, Array]:
    """The residuals after fitting ``columns`` in each group, and the share of variance left."""
    left, kept = z.copy(), np.ones(len(z))
    for group in np.unique(label):
        rows = label == group
        basis, sizes, _ = np.linalg.svd(columns[rows], full_matrices=False)
        basis = basis[:, sizes > _RANK * sizes.max(initial=0) + 1e-9]
        left[rows] -= basis @ (basis.T @ z[rows])
        kept[rows] -= (basis**2).sum(axis=1)
    return left, kept


def qubit_tests(
    region: LinearisedRegion, qubit: int, left: Array, subsystem: Subsystem
) -> QubitTests:
    """Test a qubit, given the whitened residuals ``left`` of a region that holds it."""
    parity, place = subsets(region.region).index((qubit,)), region.region.index(qubit)
    rows = region.valid[:, parity]
    plain = region.plain(np.dstack([left, _slopes(region, qubit, subsystem.ties)]))[rows, parity]
    mean, shots = region.predicted[rows, parity].clip(-1, 1), region.effective[rows]
    true, groups = 1 - mean**2, region.groups[rows]
    sigma = np.sqrt((true + 2 * tuning.OUTCOME_FLOOR) / shots)
    along_z = region.bases[rows, place] == settings.Z_AXIS
    echoed = region.echoed[rows, place] & ~along_z
    free = ~along_z & ~echoed
    z, turning, fading, decaying = plain.T / sigma
    slopes = {"frequency": turning * free, "dephasing": fading * free, "decay": decaying * along_z}
    slopes["echo"] = fading * echoed
    drift, z, kept = _drift(region, rows, slopes, z, sigma)
    by_delay = {n: _variation(groups, s, z, z * _many(groups, s), sigma) for n, s in slopes.items()}
    usual = kept * true / shots / sigma**2 + _SLACK
    variance = 2 * usual**2 + true * (6 * mean**2 - 2).clip(min=0) / (shots**3 * sigma**4)

    def misfit(part: Array) -> Misfit:
        return _misfit(z[part] ** 2, usual[part], variance[part], sigma[part] ** 2)

    kinds = {OutcomeKind.POPULATION: along_z, OutcomeKind.ECHO: echoed, OutcomeKind.FREE: free}
    return QubitTests(
        qubit,
        drift,
        by_delay,
        misfit(np.arange(len(z))).p_value,
        {kind: misfit(part) for kind, part in kinds.items()},
        misfit(groups < _EARLY_GROUPS),
        zz_in_pulses(subsystem, (qubit,)),
    )


def _misfit(squares: Array, usual: Array, variance: Array, scale: Array) -> Misfit:
    """From squared residuals, their means and variances if the model is right, and their unit."""
    if not len(squares):
        return Misfit()
    p_value = special.ndtr(-excess(squares.sum(), usual.sum(), variance.sum()))
    surplus = ((squares - usual) @ scale - np.sqrt(variance @ scale**2)) / len(squares)
    return Misfit(float(p_value), float(np.sqrt(max(surplus, 0.0))))


def _drift(
    region: LinearisedRegion, rows: Array, slopes: Mapping[str, Array], z: Array, sigma: Array
) -> tuple[dict[str, Variation], Array, Array]:
    """The changes between rounds, the residuals that they leave, and the share of variance left."""
    counted, whole = region.item.counted, np.ones(len(z))
    numbers = counted.rounds[: region.count][rows] if counted else 0
    rounds = np.unique(numbers, return_inverse=True)[1]
    if not rounds.any():
        return {}, z, whole
    count, times = rounds.max() + 1, region.delays[rows]
    label = rounds * min(_BLOCKS, count) // count
    turning, fading = slopes["frequency"], slopes["dephasing"]
    # The higher powers of t follow a frequency that moves by a radian or so.
    columns = [turning, turning * times**2, fading, fading * times, slopes["decay"], slopes["echo"]]
    calm, share = _without(label, np.column_stack(columns), z)
    scatter = calm / np.sqrt(share.clip(min=_LEAST_KEPT))
    drift = {n: _variation(label, slopes[n], z, scatter, sigma) for n in ("frequency", "decay")}
    evident = min(test.p_value for test in drift.values()) < _EVIDENT
    return (drift, calm, share) if evident else (drift, z, whole)


def _many(label: Array, slope: Array) -> Array:
    """Whether each circuit's group has enough others to tell scatter from a common shift."""
    squares, fourths = (np.bincount(label, slope**power) for power in (2, 4))
    return (squares**2 > _MANY * fourths)[label]
