"""From the end of the search to estimates, errors and findings."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import special

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import BASELINE, DAMPING, Key, diagonals
from ..._core.fit import Finding, Spread
from ..._forward import readout
from ..assembly import FALSE_ALARM, Estimates, qubit_text
from ..parallel import Runner
from ..selection import Thresholds
from ..survey import Survey
from .diagnosis import Judge, Verdict, describe, unresolved_qubits
from .examine import Examined, Share, examine
from .joint import Solution
from .problem import CONTRAST, OFFSET, PREP, Problem, generator
from .search import Found

_PREP_Z = 3.0


class Totals:
    """The examination of all regions, added up as it arrives."""

    def __init__(self, problem: Problem, found: Found, survey: Survey, runner: Runner) -> None:
        errors = dict(zip(found.joint.keys, found.solution.errors.tolist(), strict=True))
        patches, count = problem.patches(found.parameters, errors=errors, cores=runner.cores)
        judge = Judge(problem, survey, found.parameters)
        self.shares: dict[Region, Share] = {}
        self.verdicts: list[Verdict] = []
        self.regions: list[Examined] = []
        for results in runner.map(examine, patches, count, "Testing the fit"):
            for result in results:
                self.verdicts.append(judge(result))
                self._add(result.shares, self.verdicts[-1].widening)
                self.regions.append(replace(result, shares={}, scores=np.zeros(0)))

    def _add(self, shares: dict[Region, Share], widening: float) -> None:
        for support, share in shares.items():
            share.variance = share.variance * widening**2
            share.noise = None if share.noise is None else share.noise * widening
            total = self.shares.setdefault(support, share)
            if total is not share and total.noise is not None:
                total.shift = total.shift + share.shift
                total.noise = total.noise + share.noise
                total.undetermined = total.undetermined | share.undetermined
                total.variance = np.einsum("ij,ij->i", total.noise, total.noise).astype(float)

    def outlying_delay(self) -> int | None:
        """The delay that most regions blame, if they do."""
        blamed = Counter(v.delay for v in self.verdicts if v.delay is not None).most_common(1)
        return blamed[0][0] if blamed and 2 * blamed[0][1] > len(self.verdicts) else None


def _insignificant(found: Found, free: Solution, live: Region, z: float) -> set[Key]:
    """The always-free terms that the model can do without. Damping is also tested as a whole."""
    index, errors = found.joint.index, free.errors
    optional = (
        k for k in found.parameters if k[1] >= 0 and (len(k[0]) > 1 or k[1] not in BASELINE)
    )
    needed = {d for key in optional for d in diagonals(key)}
    weak: set[Key] = set()
    for q in live:
        keys = [((q,), code) for code in BASELINE]
        strong = {k for k in keys if abs(free.values[index[k]]) > z * errors[index[k]]} | needed
        strong |= {d for key in keys if key in strong for d in diagonals(key)}
        rows = [index[k] for k in keys[: len(DAMPING)] if k not in strong]
        if len(rows) > 1 and free.chi2(rows) > special.chdtri(len(rows), 2 * special.ndtr(-z)):
            strong.update(keys[: len(DAMPING)])
        weak.update(set(keys) - strong)
    return weak


def _spam(found: Found, free: Solution, live: Region, num_qubits: int) -> Array:
    """Readout and preparation errors, with all of it read as readout unless the data says not."""
    joint, errors = found.joint, free.errors
    preps = [joint.index[(q,), PREP] for q in live]
    ideal = {joint.keys[j]: 1.0 for j in preps if 1 - free.values[j] < _PREP_Z * errors[j]}
    pinned = joint.solve(dict.fromkeys(found.dropped, 0.0) | found.held | ideal)
    spam = np.full((2, num_qubits, 3), np.nan)
    for q, j in zip(live, preps, strict=True):
        rows = [joint.index[(q,), code] for code in (OFFSET, CONTRAST)]
        spam[0, q] = (
            *(readout.TO_ERRORS @ (pinned.values[rows] - [0, 1])),
            (1 - pinned.values[j]) / 2,
        )
        spam[1, q] = *np.linalg.norm(readout.TO_ERRORS @ pinned.factor[rows], axis=1), errors[j] / 2
    return spam


def _widening(totals: Totals, num_qubits: int) -> Array:
    """The factor for each qubit's errors in the joint fit, beyond the dispersion that it has."""
    factors = np.ones(num_qubits)
    for verdict, result in zip(totals.verdicts, totals.regions, strict=True):
        chi2, dof = result.remainder
        factor = verdict.widening / np.sqrt(max(result.dispersion, 1)) if verdict.kind else 1.0
        if (
            dof
            and chi2 > special.chdtri(dof, FALSE_ALARM / len(totals.regions)) * verdict.widening**2
        ):
            factor = max(
                factor, np.sqrt(chi2 / dof) / verdict.widening
            )  # many terms too weak to select
        qubits = list(result.region)
        factors[qubits] = np.maximum(factors[qubits], factor)
    return factors


def report(
    problem: Problem, found: Found, totals: Totals, names: Region, thresholds: Thresholds
) -> Estimates:
    """The results in seconds, ready for the projection."""
    unit, live = problem.unit, set(problem.space.qubits)
    joint, free = found.joint, found.solution
    widening = _widening(totals, len(names))
    weak = _insignificant(found, free, problem.space.qubits, thresholds.baseline)
    # Of an unread qubit only its couplings are kept; its neighbours cannot be predicted without.
    keys = [
        k for k in joint.keys if k[1] >= 0 and k not in found.dropped and live.intersection(k[0])
    ]
    rows = [joint.index[key] for key in keys]
    crossing = {key: j for key, j in zip(keys, rows, strict=True) if not live.issuperset(key[0])}
    sizes = free.errors
    weak |= {k for k, j in crossing.items() if abs(free.values[j]) < thresholds(k) * sizes[j]}
    sparse = joint.solve(dict.fromkeys(found.dropped | weak, 0.0) | found.held)

    def on_keys(array: Array) -> Array:
        return array[rows] / unit

    scale = np.array([widening[list(key[0])].max() for key in keys])[:, None]
    values = on_keys(sparse.values if found.converged else _current(found, weak))
    selected = {key: float(v) for key, v in zip(keys, values, strict=True) if key not in weak}
    selected = {k: v for k, v in selected.items() if all(d in selected for d in diagonals(k))}
    shift = on_keys(sparse.values - free.values)
    terms = generator(found.parameters)
    coefficients = {}
    for support, share in sorted(totals.shares.items()):
        errors = np.where(share.undetermined, np.inf, np.sqrt(share.variance))
        estimate = terms.on(support, share.codes) + share.shift
        coefficients[support] = (share.codes, estimate / unit, errors / unit)
    for (support, code), j in crossing.items():
        coefficients[support] = (np.array([code]), free.values[[j]] / unit, sizes[[j]] / unit)
    spam = _spam(found, free, problem.space.qubits, len(names))
    spam[1] *= widening[:, None]
    return Estimates(
        coefficients,
        selected,
        Spread(keys, np.column_stack([on_keys(free.factor) * scale, shift])),
        Spread(keys, on_keys(sparse.factor) * scale),
        spam,
        _findings(problem, found, totals, names),
        {
            "window": unit,
            "passes": found.passes,
            "truncation_error": max(r.truncation for r in totals.regions),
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
                for r, v in zip(totals.regions, totals.verdicts, strict=True)
            ],
        },
    )


def _current(found: Found, weak: set[Key]) -> Array:
    """The last damped values, for a search that did not converge."""
    return np.array([found.parameters.get(k, 0.0) * (k not in weak) for k in found.joint.keys])


def _findings(problem: Problem, found: Found, totals: Totals, names: Region) -> list[Finding]:
    findings = describe(totals.verdicts, problem, names)
    told = {q for finding in findings if finding.kind == "too_fast" for q in finding.qubits}
    fast = sorted({names[q] for q in unresolved_qubits(found.parameters, problem.delays)} - told)
    if fast:
        message = (
            f"The dynamics of {qubit_text(fast)} is faster than the delays resolve, so a fitted "
            "rate may be an alias. Use a shorter max_delay or more delays."
        )
        findings.append(Finding("too_fast", tuple(fast), message))
    if not found.converged and not findings:
        moving = (
            np.abs(found.solution.values - found.joint.start) > 3 * found.solution.errors + 1e-9
        )
        keys = [
            k for k, m in zip(found.joint.keys, moving, strict=True) if m and k not in found.dropped
        ]
        if qubits := tuple(sorted({names[q] for key in keys for q in key[0]})):
            message = (
                f"The fit of {qubit_text(qubits)} did not settle. Add shorter delays or settings."
            )
            findings.append(Finding("not_converged", qubits, message))
    cut = [r for r in totals.regions if r.truncation > 1e-3 or r.reach < 1]
    if cut:
        qubits = tuple(sorted({names[q] for r in cut for q in r.region}))
        message = (
            f"Around {qubit_text(qubits)} the neighbourhood is truncated, with an estimated error "
            f"of up to {max(r.truncation for r in cut):.1e} in an expectation value. Delays are "
            f"weighed down accordingly, and the shortest window is "
            f"{min(r.reach for r in cut) * problem.unit:.3g} s; the error bars include this."
        )
        findings.append(Finding("truncated", qubits, message, bad=False))
    return findings
