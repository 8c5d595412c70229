"""From the end of the search to estimates and errors, in seconds."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._algebra.terms import G_ZZ, H_Z, Key, diagonals
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._core.generators.covariance import Covariance
from ...._core.generators.slow_noise import LearnedSlowNoise, table_of
from ...._forward import readout
from ...._forward.idling.idle_model import IdleModel
from ...._forward.parameters import (
    CONTRAST,
    OFFSET,
    PREP,
    Role,
    Ties,
    coefficients,
    is_noise_shape,
    is_slow,
    is_term,
    kind_of,
    role_of,
)
from ...assembly import Estimates
from ...thresholds import Thresholds
from .. import tuning
from ..layout import ByQubit
from ..problem import Problem
from ..search import SearchState
from .all_coefficients import Share
from .echo_times import EchoTime, echo_time
from .findings import Assessment
from .region_tests import RegionVerdict
from .slow_limits import slow_figures
from .sparse_model import SparseModel
from .widening import OutcomeKind

_PULSES = (
    Role.PHASE,
    Role.PAIR_PHASE,
    Role.PREP_TILT,
    Role.AXIS_TILT,
    Role.ECHO_PHASE,
    Role.ECHO_LOSS,
    Role.ECHO_SQUARE,
    Role.ECHO_ROTATION,
)


def outlying_delay(verdicts: list[RegionVerdict]) -> int | None:
    """The delay that most regions blame, if they do."""
    blamed = Counter(v.delay for v in verdicts if v.delay is not None).most_common(1)
    return blamed[0][0] if blamed and 2 * blamed[0][1] > len(verdicts) else None


def _all_coefficients(
    found: SearchState, verdicts: list[RegionVerdict], unit: float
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


def _spam(found: SearchState, model: SparseModel, live: Region, num_qubits: int) -> Array:
    """Readout and preparation errors, with all of it read as readout unless the data says not."""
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
    return spam


def _instrument(found: SearchState, model: SparseModel, unit: float) -> dict[Key, float]:
    """What predictions of counts need beside the model and its slow noise, in seconds."""
    return {
        key: float(model.values[j]) / unit ** kind_of(key).power
        for key, j in found.joint.index.items()
        if (kind_of(key).power == 0 or is_noise_shape(key)) and key not in model.zeros
    }


def _slow_noise(
    found: SearchState, model: SparseModel, assessment: Assessment, n: int, unit: float
) -> LearnedSlowNoise:
    index, solution = found.joint.index, model.unselected
    fading = IdleModel(found.parameters).fading
    table = table_of(LearnedSlowNoise.unmeasured(n))
    # Common noise is modelled as a Gaussian, so its K says nothing of the splitting.
    sharing = {q for k in index.keys() - model.zeros if role_of(k) is Role.COVARIANCE for q in k[0]}
    for site in (key[0] for key in index if role_of(key) is Role.VARIANCE):
        keys = [key for code in (VARIANCE, QUARTIC) if (key := (site, code)) in index]
        rows = [index[key] for key in keys[: 1 if keys[0] in model.zeros else 2]]
        known = rows[:1] if site[0] in sharing else rows
        if keys[0] not in found.pruned.resting:
            value = np.append(model.values[rows], 0)[:2]
            factor = solution.factor[known] * assessment.widening.of(site)
            table[:, :, site[0]] = slow_figures(
                value, solution.values[known], factor, fading(site[0])
            ) / (2 * np.pi * unit)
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
    found: SearchState,
    verdicts: list[RegionVerdict],
    thresholds: Thresholds,
    idle: Collection[int],
    ties: Ties,
    names: Region,
    slow_noise: bool,
) -> Estimates:
    """The results, ready for the projection. No gate acts on the qubits ``idle``."""
    unit, live = problem.unit, problem.space.qubits
    assessment = Assessment(problem, found, verdicts, names, slow_noise, idle)
    model = SparseModel(found, thresholds, live, idle, assessment, unit)
    kept = _reported(found, model, live)
    keys, convert = _to_coefficients(found.joint.keys, kept, ties, unit)
    values = _safe_values(found, model)
    echoes = _echo_times(found, values)
    shifts, linear = _as_echoes(found, echoes)
    noise = convert @ assessment.widening.matrix(found.joint.index) @ linear
    more = convert @ _more_draws(found, model, assessment, echoes, linear)
    every = _all_coefficients(found, verdicts, unit) | _of_unread(found, model, kept, live, unit)
    for q in echoes:
        codes, estimates, _ = every[(q,)]
        estimates[np.searchsorted(codes, G_ZZ)] += echoes[q].shift / unit
    spam = _spam(found, model, live, len(names))
    spam[1] *= [[assessment.widening.of((q,), OutcomeKind.POPULATION)] for q in range(len(names))]
    instrument = _instrument(found, model, unit)
    return Estimates(
        every,
        _selected(keys, convert @ (values + shifts)),
        Covariance(keys, np.hstack([noise @ model.free.factor, more]), noise @ model.free.null),
        Covariance(keys, noise @ model.sparse.factor),
        spam,
        assessment.findings,
        _details(found, verdicts, instrument, names, unit),
        _slow_noise(found, model, assessment, len(names), unit),
        instrument,
    )


def _reported(found: SearchState, model: SparseModel, live: Region) -> list[int]:
    """The parameters that have a place in the fit's covariance.

    Of an unread qubit only its couplings are kept; its neighbours cannot be predicted without.
    """
    read = set(live)
    return [
        j
        for j, key in enumerate(found.joint.keys)
        if (kind_of(key).in_generator or is_slow(key))
        and model.free.errors[j]
        and read.intersection(key[0])
    ]


def _safe_values(found: SearchState, model: SparseModel) -> Array:
    """The model's values. Where the search did not settle, the last damped ones are safer."""
    values = model.values.copy()
    stuck = {q for key, z in found.unsettled.items() if z > tuning.MOVING for q in key[0]}
    for key, j in found.joint.index.items():
        if stuck.intersection(key[0]) and key not in model.zeros:
            values[j] = found.parameters.get(key, 0.0)
    return values


def _selected(keys: list[Key], values: Array) -> dict[Key, float]:
    """The terms that are not zero, and have the diagonal entries that they need."""
    terms = {k: v for k, v in zip(keys, values.tolist(), strict=True) if is_term(k) and v}
    return {k: v for k, v in terms.items() if all(d in terms for d in diagonals(k))}


def _echo_times(found: SearchState, values: Array) -> dict[int, EchoTime]:
    """For each qubit whose noise may have a shape."""
    own = {k: float(values[j]) for k, j in found.joint.index.items() if len(k[0]) == 1}
    shaped = {key[0][0] for key in own if is_noise_shape(key)}
    table = ByQubit(own)
    return {q: echo_time(table[q], q) for q in sorted(shaped) if ((q,), G_ZZ) in own}


def _as_echoes(
    found: SearchState, echoes: Mapping[int, EchoTime]
) -> tuple[Array, sparse.csr_array]:
    """The shift that makes each G[Z,Z] the echo's, and the linear map that does so for errors."""
    index = found.joint.index
    shifts, linear = np.zeros(len(index)), sparse.eye_array(len(index), format="lil")
    for q, echo in echoes.items():
        row = index[(q,), G_ZZ]
        shifts[row] = echo.shift
        for key in echo.slopes.keys() & index.keys():
            linear[row, index[key]] += echo.slopes[key]
    return shifts, linear.tocsr()


def _more_draws(
    found: SearchState,
    model: SparseModel,
    assessment: Assessment,
    echoes: Mapping[int, EchoTime],
    linear: sparse.csr_array,
) -> Array:
    """Three more draws of the noise: what selection shifted, what wandering would shift, and a
    blur. That is of a detuning by drift, of dephasing by unseen slow noise, and of V by its shape.
    """
    blur = model.unseen | {((q,), VARIANCE): echo.variance for q, echo in echoes.items()}
    blur |= {((q,), H_Z): tuning.DRIFT_SHARE * size for q, size in assessment.drifting.items()}
    blurred = [blur.get(key, 0.0) for key in found.joint.keys]
    shifted = model.sparse.values - model.free.values
    return np.transpose([linear @ shifted, linear @ model.wandered, blurred])


def _of_unread(
    found: SearchState, model: SparseModel, kept: list[int], live: Region, unit: float
) -> dict[Region, tuple[Array, Array, Array]]:
    """The estimates of couplings to unread qubits, which lie in no region."""
    free, read, every = model.free, set(live), {}
    for j in kept:
        support, code = found.joint.keys[j]
        if not read.issuperset(support):
            error = np.inf if free.undetermined[j] else free.errors[j]
            every[support] = (np.array([code]), free.values[[j]] / unit, np.array([error / unit]))
    return every


def _details(
    found: SearchState,
    verdicts: list[RegionVerdict],
    instrument: Collection[Key],
    names: Region,
    unit: float,
) -> dict[str, object]:
    leaking = {key[0] for key in instrument if role_of(key) is Role.CROSSTALK}
    return {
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
            {names[q] for k in instrument if role_of(k) in _PULSES for q in k[0]}
        ),
        "readout_crosstalk": [[names[q] for q in pair] for pair in sorted(leaking)],
    }
