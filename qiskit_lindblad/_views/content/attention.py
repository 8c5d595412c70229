"""What needs attention on a device, most urgent first."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..._algebra.regions import Region
from ..._core.base.grouping import group_by
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..._core.results.findings import Finding
from ..._core.results.quantities import QUANTITIES
from ..._core.results.row import CLEAR
from .atlas import Atlas
from .effects import Effect
from .series import Series
from .trends import Change, History

_FOR_A_MEDIAN = 5  # results
_HIGH_READOUT = 0.05
_PREPARATION = 0.01  # a fit's readout error may hold this much of the preparation's
_BEHIND_PUBLISHED = 2  # T1 alone wanders by tens of per cent between calibrations
_SPELLED_OUT = 3  # effects of one kind that each get a line
_OF_A_GATE = ("faulty_gate", "gate_left_out", "gate_misfit", "leakage", "turning_swap")
_SINCE = "since the run before"
_FINDINGS = {
    "aliased": "ambiguous frequency",
    "assumed_scheduling": "a scheduling that is only assumed",
    "averaged_out": "terms that the cycle averages out",
    "common_noise": "slow noise shared by two qubits",
    "fallback": "a fit by the derivative method",
    "faulty_gate": "a gate that does not work",
    "gate_left_out": "a broken gate that was left out",
    "gate_misfit": "gate counts that no fixed error explains",
    "left_out": "no results",
    "misfit": "counts that the model does not explain",
    "missing_data": "missing counts",
    "no_dynamics": "no dynamics seen",
    "no_relaxation": "no relaxation seen",
    "noise_shape": "noise that is neither fast nor slow",
    "not_converged": "a fit that did not settle",
    "not_local": "an interaction beyond the search",
    "not_markovian": "rates that change with the delay",
    "not_positive": "counts that no valid generator gives",
    "outlying_delay": "a delay that disagrees with the rest",
    "plain_repetition": "plain repetition only, which hides some errors",
    "published": "published values in place of measured ones",
    "pulse_errors": "errors in preparation or measurement",
    "reset_memory": "a reset that remembers the last shot",
    "spread": "crosstalk that the gates spread",
    "swapped_outcomes": "0 and 1 swapped",
    "too_fast": "dynamics faster than the delays resolve",
    "truncated": "a truncated neighbourhood",
    "turning_swap": "a turning swap error",
    "undetermined": "undetermined terms",
    "unpublished": "values neither measured nor published",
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

    level: Literal["other counts", "bad fit", "unexpected", "changed", "outlier", "note"]
    headline: str
    marks: Sequence[Mark] = ()
    remark: str = ""
    messages: list[str] = field(default_factory=list)

    def to_record(self) -> dict[str, object]:
        """The same in types that JSON keeps."""
        places = [
            {"qubits": list(mark.site), "value": mark.text, "quantity": mark.quantity}
            for mark in self.marks
        ]
        text = {"level": self.level, "headline": self.headline, "remark": self.remark}
        return {**text, "places": places, "messages": self.messages}


def items(atlas: Atlas, history: History | None = None) -> list[Item]:
    """Bad fits, unexpected effects, changes since the last run, outliers, and then notes."""
    results = atlas.results
    return [
        *_findings([f for f in atlas.findings if f.bad]),
        *_effects(atlas.effects),
        *(() if history is None else _since_last(history)),
        *(item for series in atlas.series.values() for item in _outliers(series)),
        *_findings([f for f in atlas.findings if not f.bad]),
        *_fallbacks(atlas),
        *(() if results.fit is None else _instrument(results.fit)),
    ]


def _where(sites: Sequence[Region]) -> str:
    if len(sites) == 1:
        return f"on {'qubit ' * (len(sites[0]) == 1)}{words.qubit_label(sites[0])}"
    nouns = {min(len(site), 3) for site in sites}
    noun = {1: "qubit", 2: "pair"}.get(nouns.pop(), "place") if len(nouns) == 1 else "place"
    return f"on {words.counted(len(sites), noun)}"


def _findings(findings: list[Finding]) -> Iterator[Item]:
    for headline, group in group_by(sorted(findings, key=lambda f: -f.size), _headline).items():
        marks: dict[Region, Mark] = {}
        for finding in group:
            of_gate = finding.kind in _OF_A_GATE and len(finding.qubits) == 2
            for site in [tuple(sorted(finding.qubits))] if of_gate else zip(finding.qubits):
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
    for kind, group in group_by(effects, lambda effect: effect.kind).items():
        for part in [group] if len(group) > _SPELLED_OUT else [[effect] for effect in group]:
            marks = [Mark(effect.qubits, effect.size) for effect in part]
            yield Item("unexpected", f"{kind} {_where([m.site for m in marks])}", marks)


def _since_last(history: History) -> Iterator[Item]:
    if sites := [(q,) for q in history.newly_bad]:
        yield Item("changed", f"newly bad {_where(sites)}", list(map(Mark, sites)), _SINCE)
    changes = sorted(history.changes[-1], key=_urgency)
    for label, group in group_by(changes, lambda change: change.label).items():
        marks = [Mark(c.site, f"{c.before} → {c.after}", c.key) for c in group]
        yield Item("changed", f"{label} changed {_where([m.site for m in marks])}", marks, _SINCE)


def _urgency(change: Change) -> float:
    """Of times the largest relative change comes first, and otherwise the clearest."""
    is_time = change.key in QUANTITIES and QUANTITIES[change.key].is_time
    return -change.ratio if is_time else -change.z


def _fallbacks(atlas: Atlas) -> Iterator[Item]:
    """What a device model lacks among the qubits that it measured."""
    results = atlas.results
    measured = set(results.qubits if results.is_device and results.measured else ())
    kinds: dict[tuple[Region, ...], list[Series]] = defaultdict(list)
    for series in atlas.series.values():
        if sites := tuple(filter(measured.issuperset, series.lacking)):
            kinds[sites].append(series)
    for sites, group in kinds.items():
        marks = [Mark(site, "", group[0].key) for site in sites]
        names = ", ".join(series.phrase for series in group)
        yield Item("note", f"only published values {_where(sites)}", marks, f"for {names}")
    if measured and results.target and (others := results.target.num_qubits - len(measured)):
        headline = f"the run left out {words.counted(others, 'qubit')} of the device"
        yield Item("note", headline, remark="they have published values")


def _outliers(series: Series) -> Iterator[Item]:
    if not series.averaged:  # else the layer's own rows show the same
        yield from _far_from_median(series)
        yield from _behind_published(series)


def _beyond(series: Series, site: Region, size: float, factor: float = 1) -> bool:
    """Whether a result is clearly more than ``factor`` times worse than ``size``."""
    sign, row = -1 if series.is_time else 1, series.readings[site]
    return sign * (abs(row.value) - abs(size) * factor**sign) > CLEAR * row.stderr


def _mark(series: Series, site: Region, text: str) -> Mark:
    return Mark(site, text + " (bad fit)" * (series.readings[site].quality == "bad"), series.key)


def _far_from_median(series: Series) -> Iterator[Item]:
    sites = list(series.sizes) if series.readings else []
    factor = series.quantity.outlying
    if series.quantity.name == "readout_error":
        size, factor, remark = _HIGH_READOUT, 1, f"above {_HIGH_READOUT:.0%}"
    elif factor and len(sites) + len(series.limits) >= _FOR_A_MEDIAN:
        size, remark = series.median, f"the median is {series.median_text}"
    else:
        return
    if found := [site for site in sites if _beyond(series, site, size, factor)]:
        marks = [_mark(series, s, series.rounded(series.readings[s].value)) for s in found]
        adjective = "short" if series.is_time else "large"
        yield Item("outlier", f"{adjective} {series.phrase} {_where(found)}", marks, remark)


def _behind_published(series: Series) -> Iterator[Item]:
    name = series.quantity.name
    published = {} if name == "zz" else series.published  # a published zz is often zero
    slack = _PREPARATION * (name == "readout_error")
    marks = [
        _mark(series, site, f"{series.rounded(size)}, not {series.published_text(site)}")
        for site, size in series.sizes.items()
        if site in published and _beyond(series, site, published[site] + slack, _BEHIND_PUBLISHED)
    ]
    if marks:
        share = "under half" if series.is_time else "over twice"
        where = _where([mark.site for mark in marks])
        yield Item("outlier", f"{series.phrase} {share} the published {where}", marks)
