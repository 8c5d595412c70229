"""What both estimators do last: project, judge, and build the fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace
from .._algebra.terms import Key, Terms
from .._core.fit import LindbladFit
from .._core.generators.coefficients import Coefficients, Magnitudes, terms_of
from .._core.generators.covariance import Covariance
from .._core.generators.slow_noise import LearnedSlowNoise
from .._core.model import Lindbladian
from .._core.results.findings import Finding, qubit_text
from .projection import Moved, project

FALSE_ALARM = 1e-3
"""The chance that one kind of test calls a correct fit bad."""


@dataclass
class Estimates:
    """An estimator's results, in seconds, before projection."""

    coefficients: dict[Region, tuple[Array, Array, Array]]  # codes, values and errors
    selected: dict[Key, float]
    covariance: Covariance  # for error bars
    weights: Covariance  # for the projection
    spam: Array  # (value or error, qubits, P(1|0) or P(0|1) or preparation)
    findings: list[Finding]
    details: dict[str, object] = field(default_factory=dict)
    slow_noise: LearnedSlowNoise | None = None
    instrument: dict[Key, float] = field(default_factory=dict)


def assemble(
    found: Estimates,
    method: str,
    space: SearchSpace,
    names: Region,
    left_out: Sequence[int],
    norm: str,
    symmetry_z: float,
    idling: bool,
) -> LindbladFit:
    """Build the fit. ``idling`` says that no gates ran, so that relaxation is expected."""
    n = len(names)
    estimate, stderr = (
        Terms({s: (block[0], block[part]) for s, block in found.coefficients.items()})
        for part in (1, 2)
    )

    def unselected(key: Key) -> tuple[float, float]:
        return estimate.get(key), stderr.get(key, np.inf)

    model, moves = project(found.selected, found.weights, unselected, n, norm, symmetry_z)
    factor, far = _widened(found.covariance, moves if norm == "weighted" else [], names)
    covariance = Covariance(found.covariance.keys, factor, found.covariance.null).compact()
    findings = [*found.findings, *far, *_undetermined(found, names)]
    findings += _without_dynamics(found, model, names, idling)
    spam = found.spam.copy()
    spam[:, list(left_out)] = np.nan
    return LindbladFit(
        model=model,
        estimate=Coefficients(estimate, n),
        stderr=Magnitudes(stderr, n),
        method=method,
        physical_qubits=names,
        findings=findings,
        left_out=tuple(names[q] for q in left_out),
        readout_error=spam[0, :, :2].clip(0, 1),
        readout_stderr=spam[1, :, :2],
        prep_error=spam[0, :, 2].clip(0, 1),
        prep_stderr=spam[1, :, 2],
        _space=space,
        _spread=covariance,
        details=found.details,
        slow_noise=LearnedSlowNoise.unmeasured(n) if found.slow_noise is None else found.slow_noise,
        _instrument=found.instrument,
    )


def _widened(
    covariance: Covariance, moves: list[Moved], names: Region
) -> tuple[Array, list[Finding]]:
    """The noise draws, widened where the projection had to go far, and findings that say so."""
    factor, findings = covariance.factor.copy(), []
    for move in moves:
        if move.distance > special.chdtri(move.entries, FALSE_ALARM / len(moves)):
            qubits = tuple(names[q] for q in move.qubits)
            rows = sorted({j for q in move.qubits for j in covariance.rows_by_qubit[q]})
            factor[rows] *= np.sqrt(move.distance / move.entries)
            message = (
                f"On {qubit_text(qubits)} the estimate lies {np.sqrt(move.distance):.1f} standard "
                "errors from any valid generator. Likely causes are dynamics that is not "
                "Markovian, or dissipation on more qubits than the locality allows."
            )
            findings.append(Finding("not_positive", qubits, message))
    return factor, findings


def _undetermined(found: Estimates, names: Region) -> Iterator[Finding]:
    unknown = {s: int(np.isinf(errors).sum()) for s, (_, _, errors) in found.coefficients.items()}
    if any(unknown.values()):
        qubits = tuple(sorted({names[q] for s, count in unknown.items() if count for q in s}))
        message = (
            f"The data cannot determine {sum(unknown.values()):,} coefficients on "
            f"{qubit_text(qubits)}; their errors are infinite. The model is the simplest that "
            "gives these counts. The rest need more different preparations and bases or, on qubits "
            "that turn or decay quickly, more short delays."
        )
        yield Finding("undetermined", qubits, message, bad=False)


def _without_dynamics(
    found: Estimates, model: Lindbladian, names: Region, idling: bool
) -> Iterator[Finding]:
    """Say so if the model is empty, or if idle qubits do not relax in it."""
    singles = [s[0] for s in found.coefficients if len(s) == 1 and idling]
    if not terms_of(model).blocks and not found.slow_noise:
        message = (
            "The data shows no dynamics: no term is significant, so the fit holds upper limits "
            "only. Use longer delays or more shots, and check that a simulator has a noise model."
        )
        yield Finding("no_dynamics", (), message, bad=idling)
    elif lasting := tuple(names[q] for q in singles if model.t1(q) == np.inf):
        message = (
            f"No relaxation is resolved on {qubit_text(lasting)}, so the model has none there; "
            "see upper_limit. Measure along Z, at longer delays or with more shots."
        )
        yield Finding("no_relaxation", lasting, message, bad=False)
