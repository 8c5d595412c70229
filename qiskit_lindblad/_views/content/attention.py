"""What needs attention on a device, most urgent first."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..._algebra.regions import Region
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..._core.results.findings import Finding
from .atlas import Atlas
from .effects import Effect
from .series import READOUT, SLOW_NOISE, TIMES, Series
from .trends import Change

# A result stands out when it is this many times worse than the median. Frequencies scatter over a
# healthy device far more widely than times and gate errors do.
_OUTLYING_IDLE = {"T1": 3, "T2": 3, "zz": 5, "detuning": 5, SLOW_NOISE: 5}
_OUTLYING_LAYER = {"gate_error": 3, "conditional_phase": 5, "crosstalk": 5, "phase": 5}
_FOR_A_MEDIAN = 5  # results
_HIGH_READOUT = 0.05
_PREPARATION = 0.01  # a fit's readout error may hold this much of the preparation's
_BEHIND_PUBLISHED = 2  # T1 alone wanders by tens of per cent between calibrations
_SURE = 2  # standard errors beyond a threshold
_SPELLED_OUT = 3  # effects of one kind that each get a line
_FINDINGS = {
    "aliased": "ambiguous frequency",
    "averaged_out": "terms that the cycle averages out",
    "fallback": "a fit by the derivative method",
    "left_out": "no results",
    "misfit": "counts that the model does not explain",
    "missing_data": "missing counts",
    "no_dynamics": "no dynamics seen",
    "no_relaxation": "no relaxation seen",
    "not_converged": "a fit that did not settle",
    "not_local": "an interaction beyond the search",
    "not_markovian": "rates that change with the delay",
    "not_positive": "counts that no valid generator gives",
    "outlying_delay": "a delay that disagrees with the rest",
    "spread": "crosstalk that the gates spread",
    "swapped_outcomes": "0 and 1 swapped",
    "too_fast": "dynamics faster than the delays resolve",
    "truncated": "a truncated neighbourhood",
    "undetermined": "undetermined terms",
    "unseen_zz": "a coupling that these preparations hide",
    "unsigned": "a frequency of unknown sign",
    "window": "a shortened window",
}


class Mark(NamedTuple):
    """A place that an item points to, with what was measured there and the quantity's name."""

    site: Region
    text: str = ""
    quantity: str = ""


@dataclass(frozen=True)
class Item:
    """One line of the list. ``remark`` is a few words, and ``messages`` are whole sentences."""

    level: Literal["bad fit", "unexpected", "changed", "outlier", "note"]
    headline: str
    marks: Sequence[Mark] = ()
    remark: str = ""
    messages: list[str] = field(default_factory=list)


def items(fit: LindbladFit, atlas: Atlas, changes: Sequence[Change] = ()) -> list[Item]:
    """Bad fits, unexpected effects, changes since the last fit, outliers, and then notes."""
    factors = _OUTLYING_LAYER if fit.layer else _OUTLYING_IDLE
    return [
        *_findings([f for f in fit.findings if f.bad]),
        *_effects(atlas.effects),
        *_changes(changes),
        *(item for n, q in atlas.quantities.items() for item in _outliers(q, factors.get(n))),
        *_findings([f for f in fit.findings if not f.bad]),
        *_instrument(fit),
    ]


def _where(sites: Sequence[Region]) -> str:
    if len(sites) == 1:
        return f"on {'qubit ' * (len(sites[0]) == 1)}{words.qubit_label(sites[0])}"
    nouns = {min(len(site), 3) for site in sites}
    noun = {1: "qubit", 2: "pair"}.get(nouns.pop(), "place") if len(nouns) == 1 else "place"
    return f"on {words.counted(len(sites), noun)}"


def _findings(findings: list[Finding]) -> Iterator[Item]:
    kinds: dict[str, list[Finding]] = defaultdict(list)
    for finding in sorted(findings, key=lambda f: -f.size):
        kinds[_headline(finding)].append(finding)
    for headline, group in kinds.items():
        marks: dict[Region, Mark] = {}
        for finding in group:
            for site in zip(finding.qubits):
                marks.setdefault(site, Mark(site, _drift_size(finding), *finding.quantities[:1]))
        yield Item(
            "bad fit" if group[0].bad else "note",
            f"{headline} {_where(list(marks))}" if marks else headline,
            list(marks.values()),
            messages=list(dict.fromkeys(words.plain(finding.message) for finding in group)),
        )


def _headline(finding: Finding) -> str:
    if finding.kind == "drift":
        return f"{'T1' if 'T1' in finding.quantities else 'frequency'} drift during the run"
    if finding.kind in ("misfit", "not_markovian") and not finding.bad:
        return "a slight misfit"
    return _FINDINGS.get(finding.kind, finding.kind.replace("_", " "))


def _drift_size(finding: Finding) -> str:
    unit = "" if "T1" in finding.quantities else "Hz"
    return words.quantity(finding.size, None, unit, 2) if finding.kind == "drift" else ""


def _instrument(fit: LindbladFit) -> Iterator[Item]:
    """Faults of pulses and readout, which the fit has set apart from the dynamics."""
    found = {
        "pulse errors": [(q,) for q in fit.details.get("pulse_errors", ())],
        "readout crosstalk": [tuple(sorted(p)) for p in fit.details.get("readout_crosstalk", ())],
    }
    for kind, sites in found.items():
        if sites:
            yield Item("note", f"{kind} {_where(sites)}", list(map(Mark, sites)), "allowed for")


def _effects(effects: list[Effect]) -> Iterator[Item]:
    kinds: dict[str, list[Effect]] = defaultdict(list)
    for effect in effects:
        kinds[effect.kind].append(effect)
    for kind, group in kinds.items():
        for part in [group] if len(group) > _SPELLED_OUT else [[effect] for effect in group]:
            marks = [Mark(effect.qubits, effect.size) for effect in part]
            yield Item("unexpected", f"{kind} {_where([m.site for m in marks])}", marks)


def _changes(changes: Sequence[Change]) -> Iterator[Item]:
    kinds: dict[str, list[Change]] = defaultdict(list)
    for change in sorted(changes, key=lambda c: -c.ratio if c.name in TIMES else -c.z):
        kinds[change.label].append(change)
    for label, group in kinds.items():
        marks = [Mark(c.site, f"{c.before} → {c.after}", c.name) for c in group]
        headline = f"{label} changed {_where([m.site for m in marks])}"
        yield Item("changed", headline, marks, "since the fit before")


def _outliers(quantity: Series, outlying: float | None) -> Iterator[Item]:
    name, label = quantity.name, words.physical(quantity.name)
    sign, adjective = (-1, "short") if quantity.is_time else (1, "large")

    def beyond(site: Region, size: float, factor: float = 1) -> bool:
        reading = quantity.readings[site]
        return sign * (abs(reading.value) - abs(size) * factor**sign) > _SURE * reading.stderr

    sites = [site for site in quantity.sizes if site in quantity.readings]
    found, remark = [], ""
    if name == READOUT:
        found = [site for site in sites if beyond(site, _HIGH_READOUT)]
        remark = f"above {_HIGH_READOUT:.0%}"
    elif outlying and len(sites) + len(quantity.limits) >= _FOR_A_MEDIAN:
        found = [site for site in sites if beyond(site, quantity.median, outlying)]
        remark = f"the median is {quantity.median_text}"
    if found:
        marks = [Mark(s, quantity.rounded(quantity.readings[s].value), name) for s in found]
        yield Item("outlier", f"{adjective} {label} {_where(found)}", marks, remark)

    published = {} if name == "zz" else quantity.published  # a published zz is often zero
    slack = _PREPARATION * (name == READOUT)
    behind = [s for s in sites if beyond(s, published.get(s, math.nan) + slack, _BEHIND_PUBLISHED)]
    if behind:
        marks = [
            Mark(
                s, f"{quantity.rounded(quantity.sizes[s])}, not {quantity.published_text(s)}", name
            )
            for s in behind
        ]
        share = "under half" if quantity.is_time else "over twice"
        yield Item("outlier", f"{label} {share} the published {_where(behind)}", marks)
