"""From the end of the search to estimates and errors, in seconds."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._algebra.terms import H_Z, Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._core.generators.slow_noise import LearnedSlowNoise
from ...._core.generators.spread import Spread
from ...._forward import readout
from ...._forward.parameters import CONTRAST, OFFSET, PREP, Ties, coefficients, kind_of
from ...assembly import Estimates
from ...thresholds import Thresholds
from .. import tuning
from ..problem import Problem
from ..search import Found
from .all_coefficients import Share
from .findings import Assessment
from .region_tests import Verdict
from .slow_limits import slow_figures
from .sparse_model import SparseModel


def outlying_delay(verdicts: list[Verdict]) -> int | None:
    """The delay that most regions blame, if they do."""
    blamed = Counter(v.delay for v in verdicts if v.delay is not None).most_common(1)
    return blamed[0][0] if blamed and 2 * blamed[0][1] > len(verdicts) else None


def _all_coefficients(
    found: Found, verdicts: list[Verdict], unit: float
) -> dict[Region, tuple[Array, Array, Array]]:
    """Add up the regions' shares of every coefficient."""
    totals: dict[Region, Share] = {}
    for region, verdict in zip(found.examined, verdicts, strict=True):
        for support, own in region.shares.items():
            noise = None if own.noise is None else own.noise * verdict.widening
            share = replace(own, variance=own.variance * verdict.widening**2, noise=noise)
            total = totals.setdefault(support, share)
            if total is not share and total.noise is not None:
                total.values, total.noise = total.values + share.values, total.noise + share.noise
                total.undetermined = total.undetermined | share.undetermined
                total.variance = np.einsum("ij,ij->i", total.noise, total.noise).astype(float)
    return {
        support: (
            s.codes,
            s.values / unit,
            np.where(s.undetermined, np.inf, np.sqrt(s.variance)) / unit,
        )
        for support, s in sorted(totals.items())
    }


def _instrument(
    found: Found, model: SparseModel, live: Region, num_qubits: int
) -> tuple[Array, dict[Key, float]]:
    """Readout and preparation errors, with all of it read as readout unless the data says not.

    Also returns every pulse and readout parameter of the model, which predictions of counts need.
    """
    joint, free = found.joint, model.sparse
    preps = {q: joint.index.get(((q,), PREP)) for q in live}
    ideal = {
        ((q,), PREP): 1.0
        for q, j in preps.items()
        if j is not None and 1 - free.values[j] < tuning.PREP_Z * free.errors[j]
    }
    pruned = found.pruned
    pinned = joint.solve(dict.fromkeys(pruned.dropped | pruned.resting | pruned.quiet, 0.0) | ideal)
    spam = np.full((2, num_qubits, 3), np.nan)
    for q, j in preps.items():
        rows = [joint.index[(q,), code] for code in (OFFSET, CONTRAST)]
        spam[0, q, :2] = readout.TO_ERRORS @ (pinned.values[rows] - [0, 1])
        spam[1, q, :2] = np.linalg.norm(readout.TO_ERRORS @ pinned.factor[rows], axis=1)
        spam[1, q, :2] += np.inf if pinned.undetermined[rows].any() else 0
        spam[:, q, 2] = (0, 0) if j is None else ((1 - pinned.values[j]) / 2, free.errors[j] / 2)
    keys = (key for key in joint.keys if kind_of(key).power == 0 and key not in model.zeros)
    return spam, {key: float(model.values[joint.index[key]]) for key in keys}


def _slow_noise(
    found: Found, model: SparseModel, assessment: Assessment, n: int, unit: float
) -> LearnedSlowNoise:
    noise, index, solution = (
        LearnedSlowNoise.unmeasured(n),
        found.joint.index,
        found.pruned.solution,
    )
    table = noise._table
    for site in (key[0] for key in index if key[1] == VARIANCE):
        keys = [key for code in (VARIANCE, QUARTIC) if (key := (site, code)) in index]
        rows = [index[key] for key in keys[: 1 if keys[0] in model.zeros else 2]]
        if keys[0] not in found.pruned.resting:
            value = np.append(model.values[rows], 0)[:2]
            factor = solution.factor[rows] * assessment.widening(site)
            table[:, :, site[0]] = slow_figures(value, solution.values[rows], factor) / (
                2 * np.pi * unit
            )
    return LearnedSlowNoise(table)


def _to_coefficients(
    keys: list[Key], kept: list[int], ties: Ties, unit: float
) -> tuple[list[Key], sparse.csr_array]:
    """The coefficients behind some parameters, with V and K, and the map to them in seconds."""
    place: dict[Key, int] = {}
    entries = [
        (weight / unit ** kind_of(keys[j]).power, place.setdefault(key, len(place)), j)
        for j in kept
        for key, weight in (coefficients(keys[j], ties) or {keys[j]: 1.0}).items()
    ]
    weights, rows, columns = zip(*entries, strict=True)
    return list(place), sparse.csr_array((weights, (rows, columns)), (len(place), len(keys)))


def conclude(
    problem: Problem,
    found: Found,
    verdicts: list[Verdict],
    thresholds: Thresholds,
    idle: Collection[int],
    ties: Ties,
    names: Region,
    slow_noise: bool,
) -> Estimates:
    """The results, ready for the projection. No gate acts on the qubits ``idle``."""
    assessment = Assessment(problem, found, verdicts, names, slow_noise)
    model = SparseModel(found, thresholds, problem.space.qubits, idle, assessment.drifting)
    return results(problem, found, verdicts, model, assessment, ties, names)


def results(
    problem: Problem,
    found: Found,
    verdicts: list[Verdict],
    model: SparseModel,
    assessment: Assessment,
    ties: Ties,
    names: Region,
) -> Estimates:
    """The results, ready for the projection."""
    unit, live, joint, free = problem.unit, set(problem.space.qubits), found.joint, model.free
    # Of an unread qubit only its couplings are kept; its neighbours cannot be predicted without.
    kept = [
        j
        for j, key in enumerate(joint.keys)
        if kind_of(key).power and free.errors[j] and live.intersection(key[0])
    ]
    keys, convert = _to_coefficients(joint.keys, kept, ties, unit)
    scale = np.array([assessment.widening(key[0]) for key in joint.keys])[:, None]
    values = model.values.copy()
    stuck = {q for key, z in found.unsettled.items() if z > 3 for q in key[0]}
    for j, key in enumerate(joint.keys):  # there the last damped values are the safer ones
        if stuck.intersection(key[0]) and key not in model.zeros:
            values[j] = found.parameters.get(key, 0.0)
    pairs = zip(keys, (convert @ values).tolist(), strict=True)
    selected = {key: value for key, value in pairs if key[1] >= 0 and value}
    selected = {k: v for k, v in selected.items() if all(d in selected for d in diagonals(k))}
    every = _all_coefficients(found, verdicts, unit)
    for j in kept:
        support, code = joint.keys[j]
        if not live.issuperset(support):
            error = np.inf if free.undetermined[j] else free.errors[j]
            every[support] = (np.array([code]), free.values[[j]] / unit, np.array([error / unit]))
    spam, instrument = _instrument(found, model, problem.space.qubits, len(names))
    spam[1] *= np.array([assessment.widening((q,)) for q in range(len(names))])[:, None]
    blur: dict[Key, float] = {
        ((q,), H_Z): tuning.DRIFT_SHARE * size for q, size in assessment.drifting.items()
    }
    # What selection shifted and what drift blurs each count as one more draw of the noise.
    more = np.transpose([model.sparse.values - free.values, [blur.get(k, 0.0) for k in joint.keys]])
    return Estimates(
        every,
        selected,
        Spread(
            keys, convert @ np.hstack([free.factor * scale, more]), convert @ (free.null * scale)
        ),
        Spread(keys, convert @ (model.sparse.factor * scale)),
        spam,
        assessment.findings,
        {
            "window": unit,
            "passes": found.passes,
            "truncation_error": max(r.truncation for r in found.examined),
            "regions": [
                {
                    "qubits": [names[q] for q in r.region],
                    "chi2_per_dof": float(r.dispersion),
                    "residual": r.residual,
                    "widening": v.widening,
                    "verdict": v.kind or "good",
                    "truncation_error": r.truncation,
                    "window": r.reach * unit,
                }
                for r, v in zip(found.examined, verdicts, strict=True)
            ],
            "pulse_errors": sorted(
                {names[s[0]] for s, code in instrument if len(s) == 1 and code < PREP}
            ),
            "readout_crosstalk": [
                [names[q] for q in s] for s in sorted({s for s, _ in instrument if len(s) == 2})
            ],
        },
        _slow_noise(found, model, assessment, len(names), unit),
        instrument,
    )
