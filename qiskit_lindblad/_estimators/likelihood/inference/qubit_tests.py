"""Tests of one qubit's own outcomes: did it drift, does it misfit, and in what way.

Each test asks whether the score of the qubit's frequency, dephasing or decay differs between
rounds of the run, or between delays, by more than shot noise allows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._algebra.paulis import Array
from ...._algebra.regions import subsets
from ...._algebra.terms import G_ZZ, H_Z, Key
from ...._core.base import settings
from ...._forward.parameters import DECAY, Ties, coefficients
from .. import tuning
from ..solving.linear import Linearised, excess

_BLOCKS = 12  # the most that rounds are joined into; each then still has circuits at every delay
_EVIDENT = 0.01  # below this p-value a change between rounds is taken out of the residuals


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
class QubitTests:
    """One qubit's tests. The last three are of what drift between rounds leaves.

    Attributes:
        qubit: Its number.
        drift: Of the ``"frequency"`` and the ``"decay"``, between rounds.
        by_delay: Of those and of the ``"dephasing"``, between delays.
        p_value: Of the χ² of all its outcomes.
        residual: The RMS beyond shot noise, along Z or on the equator, whichever is larger.
    """

    qubit: int
    drift: dict[str, Variation]
    by_delay: dict[str, Variation]
    p_value: float
    residual: float


def _slopes(region: Linearised, qubit: int, ties: Ties) -> Array:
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
    known = information > 1e-6 * information.max(initial=0) + 1e-12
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
        basis = basis[:, sizes > 1e-3 * sizes.max(initial=0) + 1e-9]
        left[rows] -= basis @ (basis.T @ z[rows])
        kept[rows] -= (basis**2).sum(axis=1)
    return left, kept


def qubit_tests(region: Linearised, qubit: int, left: Array, ties: Ties) -> QubitTests:
    """Test a qubit, given the whitened residuals ``left`` of a region that holds it."""
    parity = subsets(region.region).index((qubit,))
    rows = region.valid[:, parity]
    plain = region.plain(np.dstack([left, _slopes(region, qubit, ties)]))[rows, parity]
    mean, shots = region.predicted[rows, parity].clip(-1, 1), region.effective[rows]
    true = 1 - mean**2
    sigma = np.sqrt((true + 2 * tuning.OUTCOME_FLOOR) / shots)
    along_z = region.bases[rows, region.region.index(qubit)] == settings.Z_AXIS
    z, turning, fading, decaying = (
        plain.T / sigma * [np.ones(len(sigma)), ~along_z, ~along_z, along_z]
    )
    slopes = {"frequency": turning, "dephasing": fading, "decay": decaying}
    drift, kept, counted = {}, np.ones(len(z)), region.item.counted
    rounds = np.unique(counted.rounds[: region.count][rows] if counted else 0, return_inverse=True)[
        1
    ]
    if rounds.any():
        label, times = (
            rounds * min(_BLOCKS, rounds.max() + 1) // (rounds.max() + 1),
            region.delays[rows],
        )
        # The higher powers of t follow a frequency that moves by a radian or so.
        columns = np.column_stack([turning, turning * times**2, fading, fading * times, decaying])
        calm, share = _without(label, columns, z)
        scatter = calm / np.sqrt(share.clip(min=0.2))
        drift = {n: _variation(label, slopes[n], z, scatter, sigma) for n in ("frequency", "decay")}
        if min(test.p_value for test in drift.values()) < _EVIDENT:
            z, kept = calm, share
    by_delay = {
        n: _variation(region.groups[rows], s, z, z * _many(region.groups[rows], s), sigma)
        for n, s in slopes.items()
    }
    usual = kept * true / shots / sigma**2 + 0.01
    variance = 2 * usual**2 + true * (6 * mean**2 - 2).clip(min=0) / (shots**3 * sigma**4)
    p_value = special.ndtr(-excess(z @ z, usual.sum(), variance.sum())) if len(z) else 1.0
    surplus = [
        (
            np.sum((z**2 - usual)[part] * sigma[part] ** 2)
            - np.sqrt(variance[part] @ sigma[part] ** 4)
        )
        / part.sum()
        for part in (along_z, ~along_z)
        if part.any()
    ]
    return QubitTests(qubit, drift, by_delay, float(p_value), float(np.sqrt(max([0.0, *surplus]))))


def _many(label: Array, slope: Array) -> Array:
    """Whether each circuit's group has enough others to tell scatter from a common shift."""
    squares, fourths = (np.bincount(label, slope**power) for power in (2, 4))
    return (squares**2 > 10 * fourths)[label]
