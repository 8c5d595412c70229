"""Unexpected physics: what a fit found, and how large it had to be to be found."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ..._algebra import paulis
from ..._algebra.regions import Region
from ..._algebra.terms import term_name
from ..._core.fit import LindbladFit
from ..._core.generators.coefficients import terms_of
from ..._core.results import words
from ..._core.results.record import space_of
from . import expected_terms

OFF_MAP = "ZZ coupling off the map"
ORDINARY = ("relaxation", "dephasing", "detuning", words.ZZ_COUPLING)
"""The words for the terms that T1, T2, detuning and zz already report."""

LIKELIEST = (OFF_MAP, "correlated dephasing", "exchange coupling", "stray drive")

_POWER = 0.95  # the chance that an effect of the stated size is found
_CLASSES = 20  # selection splits its level among fewer classes of terms than this
_DEFAULT_LEVEL = 0.02  # of learn


@dataclass(frozen=True)
class Effect:
    """The terms of one physical kind on some physical qubits, sized by the largest of them."""

    kind: str
    qubits: Region
    size: str

    def __str__(self) -> str:
        place = "qubit " * (len(self.qubits) == 1) + words.qubit_label(self.qubits)
        return f"{self.kind} on {place}: {self.size}"


@dataclass(frozen=True)
class Sensitivity:
    """How well one kind of effect was looked for.

    Attributes:
        found: The number of places where it was found.
        places: The number of places where the data determines it.
        blind: The number of further places that were searched in vain.
        typical, worst: The size that would have been found, at the median and the worst place.
    """

    kind: str
    found: int
    places: int
    blind: int
    typical: str
    worst: str


def step_of(fit: LindbladFit) -> float | None:
    """The time of the fit's layer, or None for idle qubits."""
    return fit.layer.step if fit.layer else None


def unexpected_effects(fit: LindbladFit) -> list[Effect]:
    """The unexpected terms, gathered by physical kind and place, largest first."""
    found: dict[tuple[str, Region], Effect] = {}
    step = step_of(fit)
    for row in expected_terms.unexpected(fit).itertuples():
        kind = OFF_MAP if row.term == "h[ZZ]" else words.physical(row.term)
        site = tuple(sorted(row.qubits))
        size = words.term_quantity(row.term, row.value, row.stderr, step)
        found.setdefault((kind, site), Effect(kind, site, size))
    return list(found.values())


def visible_from(level: float, tests: int) -> float:
    """The standard errors from which an effect is found 19 times in 20, among ``tests`` tests."""
    return float(special.ndtri(_POWER) - special.ndtri(level / max(tests, 1) / 2))


@cache
def _kinds(size: int) -> dict[str, tuple[str, list[int]]]:
    """For each physical kind on ``size`` qubits, the name of one term and the codes of all."""
    kinds: dict[str, tuple[str, list[int]]] = {}
    for code in paulis.exact_codes(size).tolist():
        name = term_name(code, size)
        kinds.setdefault(words.physical(name), (name, []))[1].append(code)
    return kinds


def searches(fit: LindbladFit, effects: list[Effect]) -> list[Sensitivity]:
    """Every kind of unexpected effect that the fit has estimates of.

    The size that would have been found is (z + 1.645)·σ, where σ is the largest error among the
    kind's terms and z is Bonferroni's threshold over all terms, which no selection exceeds.
    """
    level = fit.details.get("false_discovery", _DEFAULT_LEVEL) / _CLASSES
    factor, step = visible_from(level, space_of(fit).size), step_of(fit)
    result = []
    for (kind, name), listed in _errors_by_kind(fit).items():
        sizes = [factor * error for error in listed if np.isfinite(error)]
        middle, worst = (
            words.term_quantity(name, float(pick(sizes)), None, step, 2) if sizes else ""
            for pick in (np.median, np.max)
        )
        found = sum(effect.kind == kind for effect in effects)
        result.append(Sensitivity(kind, found, len(sizes), len(listed) - len(sizes), middle, worst))
    return sorted(result, key=lambda s: (*LIKELIEST, s.kind).index(s.kind))


def _errors_by_kind(fit: LindbladFit) -> dict[tuple[str, str], list[float]]:
    """By unexpected kind and the name of one of its terms, the largest error at each place."""
    lattice, gates = expected_terms.lattice(fit), expected_terms.gate_sites(fit)
    errors: dict[tuple[str, str], list[float]] = defaultdict(list)
    for support, (codes, values) in terms_of(fit.stderr).blocks.items():
        if expected_terms.named(fit, support) in gates:
            continue
        for kind, (name, members) in _kinds(len(support)).items():
            if kind == words.ZZ_COUPLING and support not in lattice:
                kind = OFF_MAP
            if kind not in ORDINARY and len(own := values[np.isin(codes, members)]):
                errors[kind, name].append(own.max())
    if screened := fit.details.get("screened_zz_stderr"):
        # Of the pairs that were only screened, the fit keeps the median and the largest error.
        typical, largest = np.multiply(screened, np.pi / 2)
        others = space_of(fit).count(2) - len(lattice) - len(errors[OFF_MAP, "h[ZZ]"])
        errors[OFF_MAP, "h[ZZ]"] += [*[typical] * (others - 1), largest]
    return errors
