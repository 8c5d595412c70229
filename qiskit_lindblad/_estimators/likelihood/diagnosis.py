"""Whether each region fits, the likely cause where it does not, and how far errors must widen."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import Key, entry_keys, is_hamiltonian, key_paulis, term_name
from ..._core import settings
from ..._core.fit import Finding
from ..assembly import FALSE_ALARM, qubit_text
from ..selection import z_threshold
from ..survey import Survey
from .examine import Examined
from .problem import Parameters, Problem

_ALL_TESTED_UP_TO = 400  # qubits; beyond, only regions that misfit are tested against all qubits
_RESOLVED_PHASE = 2.5
_GROSS = 0.02
_WINDOWS = (1.0, 0.3, 0.1)


@dataclass
class Outside:
    """The term beyond the search space that best explains a region's residuals."""

    z: float
    key: Key
    value: float
    significant: bool


@dataclass
class Verdict:
    """A region's misfit; ``kind`` is None if there is none."""

    region: Region
    widening: float
    kind: str | None = None
    residual: float = 0.0
    outside: Outside | None = None
    delay: int | None = None


def dependence(
    scores: Array, information: Array, bloch: Array, delays: Array
) -> tuple[Array, Array]:
    """How scores correlate with the preparations of other qubits: z and the implied rate.

    Preparations have random signs, so each sum is normalised by its own squares. That holds
    whatever else the model gets wrong. Shorter windows catch partners that precess.
    """
    best, rate = np.zeros((2, scores.shape[1], bloch.shape[1]), np.float32)
    for window in _WINDOWS:
        rows = slice(0, min(len(scores), np.searchsorted(delays, window, "right")))
        total, squares = scores[rows].T @ bloch[rows], np.abs(bloch[rows])
        known = information[rows].T @ squares + 1e-20
        z = np.abs(total) / np.sqrt(np.maximum((scores[rows] ** 2).T @ squares, known / 3))
        rate = np.where(z > best, total / known, rate)
        best = np.maximum(best, z)
    return best, rate


def prepared_vectors(preps: Array) -> Array:
    """(circuits, 3 × qubits): the Bloch vectors that were prepared."""
    return settings.BLOCH[:, 1:].astype(np.float32)[preps].reshape(len(preps), -1)


class Judge:
    """Tests regions one by one. Each kind of test has one level for the whole fit."""

    def __init__(self, problem: Problem, survey: Survey, parameters: Parameters) -> None:
        self._problem = problem
        self._level = FALSE_ALARM / len(problem.regions)
        self._bloch = prepared_vectors(problem.preps)
        self._fitted = {key[0] for key in parameters} | set(problem.space.supports)
        self._survey = survey

    def __call__(self, found: Examined) -> Verdict:
        """Judge a region."""
        trend, dof = found.trend
        changing = dof > 0 and trend > special.chdtri(dof, self._level)
        scattered = found.excess > -special.ndtri(self._level)
        outside = None
        if changing or scattered or self._bloch.shape[1] <= 3 * _ALL_TESTED_UP_TO:
            outside = self._outside(found)
        if not (changing or scattered or (outside and outside.significant)):
            return Verdict(found.region, 1.0)

        # A misfit that is smooth in the settings can hide in the fitted directions too, so the
        # errors grow with its size in one direction, not only with χ² per degree of freedom.
        chi2, expected = found.by_delay
        surplus = (chi2 - expected).clip(min=0)
        directions = max(found.remainder[1], 12)
        widening = np.sqrt(
            max(found.dispersion, trend / max(dof, 1), 1 + surplus.sum() / directions)
        )
        verdict = Verdict(found.region, float(widening), "misfit", found.residual)
        worst = int(np.argmax(surplus))
        others = np.delete(surplus, worst).sum()
        if outside and outside.significant:
            verdict.kind, verdict.outside = "not_local", outside
        elif len(surplus) >= 5 and surplus[worst] > 3 * others + 2 * expected[worst]:
            verdict.kind, verdict.delay = "outlying_delay", worst
        elif found.residual > _GROSS and any(map(self._survey.erratic, found.region)):
            verdict.kind = "too_fast"
        elif changing:
            verdict.kind = "not_markovian"
        return verdict

    def _outside(self, found: Examined) -> Outside | None:
        scores, information = found.scores
        z, rate = dependence(scores, information, self._bloch, self._problem.delays)
        z = z.reshape(len(z), -1, 3)
        z[:, list(found.region)] = 0
        threshold = z_threshold(self._level, len(_WINDOWS) * z.size)
        for flat in np.argsort(-z, axis=None)[:200]:
            term, q, axis = map(int, np.unravel_index(flat, z.shape))
            string = tuple(sorted((*key_paulis(found.coherent[term])[0], (q, axis + 1))))
            if z[term, q, axis] > 0 and (key := entry_keys((), string)[1])[0] not in self._fitted:
                size = float(z[term, q, axis])
                return Outside(size, key, float(rate[term, 3 * q + axis]), size > threshold)
        return None


def unresolved_qubits(parameters: Parameters, delays: Array) -> set[int]:
    """The qubits with a fitted rate so high that no step between delays resolves it."""
    gap = np.diff(np.unique(np.append(delays, 0))).min()
    first = delays[delays > 0][0]
    found: set[int] = set()
    for key, value in parameters.items():
        if (
            key[1] >= 0
            and 2 * abs(value) * (gap if is_hamiltonian(key) else first) > _RESOLVED_PHASE
        ):
            found.update(key[0])
    return found


_CAUSES = {
    "too_fast": "The likely cause is dynamics faster than the delays resolve; use a shorter "
    "max_delay or more delays.",
    "not_markovian": "The rates change with the delay, so the likely cause is noise that is not "
    "Markovian, such as slow frequency drift or charge-parity beating.",
    "outlying_delay": "One delay disagrees with the others; the likely cause is a corrupted job.",
    "misfit": "Likely causes are noise that is not Markovian, terms beyond the locality or the "
    "edges, faulty preparation or measurement gates, or drift during the run.",
}


def describe(verdicts: list[Verdict], problem: Problem, names: Region) -> list[Finding]:
    """One finding for each missing term, and one for each other region that misfits."""
    findings = []
    bad = [v for v in verdicts if v.kind]
    culprits = sorted((v for v in bad if v.outside), key=lambda v: -v.outside.z if v.outside else 0)
    told: set[Region] = set()
    for verdict in culprits + [v for v in bad if not v.outside]:
        qubits = tuple(names[q] for q in verdict.region)
        cause = _CAUSES.get(verdict.kind or "", "")
        if outside := verdict.outside:
            support, code = outside.key
            if support in told:
                continue
            told.add(support)
            qubits = tuple(names[q] for q in support)
            rate = outside.value / problem.unit
            name, k = term_name(code, len(support)), problem.space.hamiltonian_locality
            as_zz = f" (zz of {2 * rate / np.pi:.2g} Hz)" if name == "h[ZZ]" else ""
            remedy = "That coupling is outside `edges`; add it, or use edges=None."
            if len(support) > k:
                remedy = f"The dynamics is not {k}-local; raise the locality."
            cause = (
                f"The likely cause is a term like {name} on qubits {list(qubits)}, of roughly "
                f"{rate:.2g} rad/s{as_zz}. {remedy}"
            )
        elif any(set(verdict.region) & set(support) for support in told):
            cause = "The likely cause is the missing term reported for these qubits."
        message = (
            f"The model does not fit {qubit_text(qubits)}: the RMS excess residual is "
            f"{verdict.residual:.2g}, and errors are widened {verdict.widening:.1f}-fold. {cause}"
        )
        findings.append(Finding(verdict.kind or "", qubits, message, size=verdict.residual))
    return findings
