"""From the tests of regions and qubits to findings, and to the factors that widen errors.

A misfit is bad if it is significant and moves the expectation values concerned by more than
``MISFIT_THAT_MATTERS``, as an RMS. A smaller one gets a note. Both widen the errors. Both
concern only the rows that rest on the outcomes which misfit.
"""

from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from ...._algebra.regions import Region
from ...._algebra.terms import term_name
from ...._core.results.findings import Finding, qubit_text
from ...._forward.parameters import DECAY, HEATING, Role, role_of
from ...assembly import FALSE_ALARM
from .. import tuning
from ..problem import Problem
from ..search import SearchState
from .effect_notes import effect_notes
from .qubit_tests import QubitTests, Variation
from .region_tests import RegionVerdict
from .widening import ROWS, OutcomeKind, Widening

_TESTS_OF_A_QUBIT = 4  # kinds of test, which share the false alarms
_TOUCHED = 0.003  # the p-value from which a kind of outcome shares in a qubit's misfit
_NOTICEABLE = 1 / 3  # of the largest residual: a misfit of the decay then names the cause
_FROM_THE_START = 0.6  # of the residual, for the first delays to misfit about as much as all
_NOTED_TRUNCATION = 1e-3  # in an expectation value: the shot noise of a million shots
_SHOWN_BY = {
    "decay": OutcomeKind.POPULATION,
    "echo": OutcomeKind.ECHO,
    "dephasing": OutcomeKind.FREE,
    "frequency": OutcomeKind.FREE,
}
_PATTERNS = {
    "decay": "Its population does not relax exponentially, as when it swaps with an unseen "
    "defect or leaks; that is not Markovian.",
    "dephasing": "Its coherence fades otherwise than the model allows, so the noise is not "
    "Markovian: {remedy}",
    "echo": "Its echo fades otherwise than the model allows, so the noise is not Markovian.",
    "frequency": "Its frequency differs from one delay to the next, as when it drifts while the "
    "delays run in turn; shuffle them in rounds.",
}
_FADING = ("decay", "dephasing", "echo")
_CAUSES = {
    "too_fast": "The likely cause is dynamics faster than the delays resolve; use a shorter "
    "max_delay or more delays.",
    "not_markovian": "The rates change with the delay, so the noise is not Markovian.",
    "outlying_delay": "One delay disagrees with the others; the likely cause is a corrupted job.",
    "misfit": "The circuits scatter beyond shot noise, with no pattern that names a cause.",
    "pulse_errors": "That is about what its large zz does during the pulses that prepare and "
    "measure it. Terms that would have a smaller effect are not looked for.",
}
_SPARED = {
    OutcomeKind.POPULATION: "",
    OutcomeKind.ECHO: " T1 stands.",
    OutcomeKind.FREE: " T1 stands, and T2 is the echo's: the noise is neither fast nor slow, or "
    "moves between circuits.",
}


class Assessment:
    """The findings of a fit, and what follows from them for its errors.

    Attributes:
        findings: In the order in which they are shown.
        widening: The factors on the errors.
        drifting: The RMS movement of h[Z], for the qubits whose frequency drifted.
        distrusted: The qubits whose free decay must not enter their T2.
    """

    def __init__(
        self,
        problem: Problem,
        found: SearchState,
        verdicts: list[RegionVerdict],
        names: Region,
        slow_noise: bool,
        idle: Collection[int],
    ) -> None:
        """No gate acts on the qubits ``idle``; a misfit of any other concerns all its rows."""
        self._problem, self._found, self._names = problem, found, names
        self._slow_noise, self._idle = slow_noise, idle
        self._echoed = {k[0][0] for k in found.parameters if role_of(k) is Role.EXCESS}
        self._level = FALSE_ALARM / len(problem.space.qubits) / _TESTS_OF_A_QUBIT
        self._tests = {test.qubit: test for region in found.examined for test in region.qubits}
        self.widening = Widening(self._echoed)
        self.distrusted: set[int] = set()
        self.drifting: dict[int, float] = {}
        self._blamed: set[int] = set()  # qubits for whose regions a cause has been given
        self._missing: set[int] = set()  # those of the terms that the search could not hold
        self.findings = [
            *self._missing_terms(verdicts),
            *(f for test in self._tests.values() for f in self._of_qubit(test, verdicts)),
            *self._of_regions(verdicts),
            *(f for test in self._tests.values() for f in self._drift(test)),
            *effect_notes(found, problem.unit, names),
            *self._unsettled(),
            *self._truncated(),
        ]
        self._weak_terms(verdicts)

    def _misfit(
        self,
        kind: str,
        qubits: Region,
        size: float,
        cause: str,
        reach: OutcomeKind = OutcomeKind.POPULATION,
    ) -> Finding:
        names, bad = tuple(self._names[q] for q in qubits), size > tuning.MISFIT_THAT_MATTERS
        bad &= kind != "pulse_errors"  # those go by the setting, so the scatter holds them
        verdict = "does not fit" if bad else "slightly misfits"
        message = (
            f"The model {verdict} {qubit_text(names)}: the RMS excess residual is {size:.2g}, and "
            f"errors are widened for it. {cause}{_SPARED[reach]}"
        )
        return Finding(kind, names, message, bad, size, ROWS[reach])

    def _missing_terms(self, verdicts: list[RegionVerdict]) -> Iterator[Finding]:
        told: set[Region] = set()
        culprits = [(v.outside, v) for v in verdicts if v.outside]
        for outside, verdict in sorted(culprits, key=lambda pair: -pair[0].z):
            support, code = outside.key
            for q in set(support).intersection(verdict.region):
                self.widening.raise_to((q,), verdict.widening / np.sqrt(verdict.dispersion))
            # What is left over on a qubit that has a missing term may well be that term again.
            if support in told or (
                told and self._missing.issuperset(set(support) & set(verdict.region))
            ):
                continue
            told.add(support)
            self._missing.update(support)
            rate, name = outside.value / self._problem.unit, term_name(code, len(support))
            as_zz = f" (zz of {2 * rate / np.pi:.2g} Hz)" if name == "h[ZZ]" else ""
            remedy = "That coupling is outside `edges`; add it, or use edges=None."
            if len(support) > (k := self._problem.space.hamiltonian_locality):
                remedy = f"The dynamics is not {k}-local; raise the locality."
            cause = (
                f"The likely cause is a term like {name} on qubits "
                f"{[self._names[q] for q in support]}, of roughly {rate:.2g} rad/s{as_zz}. {remedy}"
            )
            own = (self._tests[q].residual for q in support if q in self._tests)
            yield self._misfit("not_local", support, max([verdict.residual, *own]), cause)

    def _of_qubit(self, test: QubitTests, verdicts: list[RegionVerdict]) -> Iterator[Finding]:
        q, shown = test.qubit, {n: v for n, v in test.by_delay.items() if v.p_value < self._level}
        if min([1.0, *(v.p_value for v in test.drift.values())]) < self._level:
            self._blamed.add(q)
        if not shown and test.p_value >= self._level:
            return
        self._blamed.add(q)
        self.distrusted.add(q)
        sizes = self._widen(test, shown)
        if q not in self._missing:
            size = max(sizes.values())
            grave = [kind for kind in sizes if sizes[kind] > tuning.MISFIT_THAT_MATTERS]
            kind, cause = self._cause(test, shown, size, [v for v in verdicts if q in v.region])
            reach = min(grave or sizes) if kind != "outlying_delay" else OutcomeKind.POPULATION
            yield self._misfit(kind, (q,), size, cause, reach)

    def _reach(self, qubit: int, kind: OutcomeKind) -> OutcomeKind:
        """The first kind of outcome whose results a misfit of ``kind`` spoils."""
        if qubit not in self._idle:
            return OutcomeKind.POPULATION
        return kind if qubit in self._echoed else min(kind, OutcomeKind.ECHO)

    def _widen(self, test: QubitTests, shown: dict[str, Variation]) -> dict[OutcomeKind, float]:
        """Widen what rests on the outcomes that misfit. Returns their residuals, by their reach."""
        sizes: dict[OutcomeKind, float] = {}
        worst = min(test.by_kind, key=lambda kind: test.by_kind[kind].p_value)
        for kind, misfit in test.by_kind.items():
            own = {name: v for name, v in test.by_delay.items() if _SHOWN_BY[name] is kind}
            least = min(misfit.p_value, *(v.p_value for v in own.values()))
            if least < _TOUCHED or (kind is worst and not shown):
                reach = self._reach(test.qubit, kind)
                factor = max(v.widening for v in own.values()) ** 0.5
                self.widening.raise_to((test.qubit,), factor, reach)
                residuals = (shown[name].residual for name in own.keys() & shown.keys())
                sizes[reach] = max(sizes.get(reach, 0.0), misfit.residual, *residuals)
        return sizes

    def _cause(
        self,
        test: QubitTests,
        shown: dict[str, Variation],
        size: float,
        verdicts: list[RegionVerdict],
    ) -> tuple[str, str]:
        """The kind of a qubit's misfit, and its likely cause in words."""
        swaps = "decay" in shown and shown["decay"].residual > _NOTICEABLE * size
        pattern = "decay" if swaps else max(shown, key=lambda n: shown[n].residual, default="")
        remedy = "it may have more than two lines." if self._slow_noise else "use slow_noise=True."
        cause = _PATTERNS.get(pattern, _CAUSES["misfit"]).format(remedy=remedy)
        if any(v.kind == "outlying_delay" for v in verdicts):
            return "outlying_delay", _CAUSES["outlying_delay"]
        if size < test.pulses and not swaps and test.early.p_value < _TOUCHED:
            return "pulse_errors", _CAUSES["pulse_errors"]
        # What the delays fail to resolve is wrong from the first of them on.
        early = test.early.residual > max(tuning.MISFIT_THAT_MATTERS, _FROM_THE_START * size)
        # An alias can fit the first delay, and then has another frequency at each later one.
        aliased = pattern == "frequency" and size > tuning.GROSS_RESIDUAL
        if (early or aliased) and any(test.qubit in v.erratic for v in verdicts):
            other = f"{cause} Or its dynamics is faster than the delays resolve."
            return "too_fast", other if swaps or not early else _CAUSES["too_fast"]
        return "not_markovian" if pattern in _FADING else "misfit", cause

    def _of_regions(self, verdicts: list[RegionVerdict]) -> Iterator[Finding]:
        """Misfits that only the joint outcomes show."""
        for verdict in verdicts:
            region = verdict.region
            if verdict.kind in _CAUSES and (self._blamed | self._missing).isdisjoint(region):
                factor = verdict.widening / np.sqrt(verdict.dispersion)
                for support in [region, *((q,) for q in region)]:
                    self.widening.raise_to(support, factor)
                pulses = verdict.residual < max(self._tests[q].pulses for q in region)
                kind = "pulse_errors" if pulses and verdict.kind == "misfit" else verdict.kind
                yield self._misfit(kind, region, verdict.residual, _CAUSES[kind])

    def _weak_terms(self, verdicts: list[RegionVerdict]) -> None:
        """Many terms that are each too weak to select still move the selected ones."""
        for verdict, region in zip(verdicts, self._found.examined, strict=True):
            chi2, dof = region.remainder
            if not verdict.kind and dof and chi2 > special.chdtri(dof, FALSE_ALARM / len(verdicts)):
                for q in region.region:
                    self.widening.raise_to((q,), float(np.sqrt(chi2 / dof)))

    def _drift(self, test: QubitTests) -> Iterator[Finding]:
        name, parameters = self._names[test.qubit], self._found.parameters
        decay = sum(parameters.get(((test.qubit,), code), 0.0) for code in (DECAY, HEATING))
        for what, moved in test.drift.items():
            if moved.p_value < self._level:
                size, row = moved.size / self._problem.unit / np.pi, "detuning"
                text = f"frequency of qubit {name} moved by {size:.3g} Hz"
                if what == "decay":
                    size, row = moved.size / max(decay, moved.size), "T1"
                    text = f"T1 of qubit {name} moved by {size:.0%}"
                else:
                    self.drifting[test.qubit] = moved.size
                    self.distrusted.add(test.qubit)
                message = f"The {text} (RMS) during the run. Results are means over the run."
                yield Finding("drift", (name,), message, False, size, (row,))

    def _unsettled(self) -> Iterator[Finding]:
        steps = self._found.unsettled
        moving = {q for key, z in steps.items() if z > tuning.MOVING for q in key[0]}
        for qubits, bad in ((moving, True), ({q for key in steps for q in key[0]} - moving, False)):
            if names := tuple(sorted(self._names[q] for q in qubits)):
                advice = "Add shorter delays or settings." if bad else "Its last step was small."
                message = f"The fit of {qubit_text(names)} did not settle. {advice}"
                yield Finding("not_converged", names, message, bad)

    def _truncated(self) -> Iterator[Finding]:
        if cut := [
            r for r in self._found.examined if r.truncation > _NOTED_TRUNCATION or r.reach < 1
        ]:
            qubits = tuple(sorted({self._names[q] for r in cut for q in r.region}))
            message = (
                f"Around {qubit_text(qubits)} the neighbourhood is truncated, with an estimated "
                f"error of up to {max(r.truncation for r in cut):.1e} in an expectation value. "
                "Delays are weighed down accordingly, and the shortest window is "
                f"{min(r.reach for r in cut) * self._problem.unit:.3g} s; the error bars include "
                "this."
            )
            yield Finding("truncated", qubits, message, bad=False)
