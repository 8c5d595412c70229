"""Several runs on one device, in order, and what changed from each to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Self

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region
from ..._core.base.notices import warn
from ..._core.data import describe_layer
from ..._core.results import words
from ..._tools.changes import Difference, differences, newly_bad
from ..._tools.results import Results
from . import effects
from .series import Series, series_key, series_of

FALSE_ALARM = 0.01
"""The chance that an unchanged device shows any change from one run to the next."""


@dataclass(frozen=True)
class Change:
    """A significant change.

    Attributes:
        key: That of its series, or the name of a term.
        label: The same in words.
        ratio: The difference over the mean magnitude.
        z: The difference over its error.
    """

    key: str
    label: str
    site: Region
    before: str
    after: str
    ratio: float
    z: float


@dataclass(frozen=True)
class History:
    """For each run, oldest first: its label, its series, and what changed since the one before.

    Attributes:
        newly_bad: The qubits that went bad in the last step.
    """

    labels: Sequence[str]
    series: Sequence[dict[str, Series]]
    changes: Sequence[Sequence[Change]]
    newly_bad: Region

    @classmethod
    def of(cls, runs: Sequence[Results], labels: Sequence[str]) -> Self:
        """Compare each of some runs, which are in order, with the one before."""
        changes = [[], *(_between(before, after) for before, after in pairwise(runs))]
        spoilt = newly_bad(*runs[-2:]) if len(runs) > 1 else ()
        return cls(labels, list(map(series_of, runs)), changes, spoilt)


def ordering(runs: Sequence[Results]) -> list[int]:
    """The runs of one trend by date if all have one, and otherwise as they were given."""
    layers = list(dict.fromkeys(run.layer for run in runs))
    if len(layers) > 1:
        raise LindbladError(
            f"One fit is of {describe_layer(layers[0])} and another of "
            f"{describe_layer(layers[1])}, so they form no trend. Write a report for each, or "
            "use compare."
        )
    if len(backends := sorted({run.run.backend for run in runs if run.run.backend})) > 1:
        warn(f"The runs are of different backends, {' and '.join(backends)}, but form one trend.")
    order = list(range(len(runs)))
    return sorted(order, key=lambda j: runs[j].run.started()) if _dated(runs) else order


def _dated(runs: Sequence[Results]) -> bool:
    return all(math.isfinite(run.run.started()) for run in runs)


def default_labels(runs: Sequence[Results]) -> list[str]:
    """Their dates, or else their numbers."""
    dated = _dated(runs)
    return [date_text(run.run.date) if dated else f"fit {j}" for j, run in enumerate(runs, 1)]


def date_text(date: str | None) -> str:
    """An ISO date to the minute; any other text as it is."""
    try:
        moment = datetime.fromisoformat(date or "")
    except ValueError:
        return date or ""
    timed = len(date or "") > len("2000-01-01")
    return moment.strftime("%Y-%m-%d %H:%M %Z" if timed else "%Y-%m-%d").strip()


def _between(before: Results, after: Results) -> list[Change]:
    rows = differences(before, after, FALSE_ALARM)
    told = {q for row in rows if not words.is_term(row.name) for q in row.qubits}
    step = None if after.layer is None else after.layer.step
    found: dict[tuple[str, Region], Change] = {}
    for row in rows:
        ordinary = words.is_term(row.name) and words.physical(row.name) in effects.ORDINARY
        if not (ordinary and told.intersection(row.qubits)):  # else a quantity shows the same
            change = _in_words(row, step)
            found.setdefault((change.label, change.site), change)
    return list(found.values())


def _in_words(row: Difference, step: float | None) -> Change:
    old, new = row.texts(step, _digits(row.before, row.after))
    total = abs(row.before) + abs(row.after)
    ratio = 2 * abs(row.after - row.before) / total if 0 < total < math.inf else 2.0
    label, site = words.titled(row.name, row.gate, row.averaged), tuple(sorted(row.qubits))
    return Change(series_key(row.name, row.gate), label, site, old, new, ratio, row.z)


def _digits(before: float, after: float) -> int:
    """Enough figures to show two of the difference."""
    if not 0 < abs(after - before) < math.inf:
        return 3
    return max(3, 2 + round(math.log10(max(abs(before), abs(after)) / abs(after - before))))


def visible_change(before: Series, after: Series, tests: int) -> float:
    """The change that would have been found at the median site, or NaN if none is shared."""
    errors = [
        math.hypot(reading.stderr, before.readings[site].stderr)
        for site, reading in after.readings.items()
        if site in before.readings
    ]
    errors = [error for error in errors if math.isfinite(error)]
    factor = effects.visible_from(FALSE_ALARM / 2, tests)
    return factor * float(np.median(errors)) if errors else math.nan
