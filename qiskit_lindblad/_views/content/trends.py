"""Several fits of one device, in order, and what changed from each to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region
from ..._core.data import describe_layer
from ..._core.fit import LindbladFit, as_fit
from ..._core.results import words
from ..._tools.changes import compare
from . import effects
from .series import Series

FALSE_ALARM = 0.01
"""The chance that an unchanged device shows any change from one fit to the next."""


@dataclass(frozen=True)
class Change:
    """A significant change. ``name`` is the quantity's or the term's, and ``label`` its words.

    ``ratio`` is the difference over the mean magnitude, and ``z`` the same over its error.
    """

    name: str
    label: str
    site: Region
    before: str
    after: str
    ratio: float
    z: float


def in_order(
    fits: LindbladFit | Sequence[LindbladFit], labels: Sequence[str] | None = None
) -> tuple[list[LindbladFit], list[str]]:
    """The fits and a label for each: by date if all have one, and otherwise as they were given."""
    listed = [as_fit(f, "Each fit") for f in (fits if isinstance(fits, list | tuple) else [fits])]
    if not listed:
        raise LindbladError("The list of fits is empty; give at least one.")
    if labels is not None and (isinstance(labels, str) or len(labels) != len(listed)):
        raise LindbladError(f"labels must be a list with one name for each of {len(listed)} fits.")
    layers = list(dict.fromkeys(fit.layer for fit in listed))
    if len(layers) > 1:
        raise LindbladError(
            f"One fit is of {describe_layer(layers[0])} and another of "
            f"{describe_layer(layers[1])}, so they form no trend. Write a report for each, or "
            "use compare."
        )
    runs = [fit.run for fit in listed]
    order = list(range(len(listed)))
    dated = all(math.isfinite(run.started()) for run in runs)
    if dated:
        order.sort(key=lambda j: runs[j].started())
    if labels is None:
        labels = [date_text(run.date) if dated else f"fit {j}" for j, run in enumerate(runs, 1)]
    return [listed[j] for j in order], [str(labels[j]) for j in order]


def date_text(date: str | None) -> str:
    """An ISO date to the minute; any other text as it is."""
    try:
        moment = datetime.fromisoformat(date or "")
    except ValueError:
        return date or ""
    timed = len(date or "") > len("2000-01-01")
    return moment.strftime("%Y-%m-%d %H:%M %Z" if timed else "%Y-%m-%d").strip()


def changes(fits: Sequence[LindbladFit]) -> list[list[Change]]:
    """For each fit, what :func:`compare` finds against the one before it, the clearest first."""
    return [[], *(_between(before, after) for before, after in pairwise(fits))]


def _between(before: LindbladFit, after: LindbladFit) -> list[Change]:
    rows = list(compare(before, after, FALSE_ALARM).itertuples())
    told = {q for row in rows if not words.is_term(row.name) for q in row.qubits}
    found: dict[tuple[str, Region], Change] = {}
    step = effects.step_of(after)
    for row in rows:
        label, site, values = words.physical(row.name), tuple(row.qubits), (row.before, row.after)
        if not words.is_term(row.name):
            old, new = (words.quantity(x, None, row.unit, _digits(*values)) for x in values)
        elif label in effects.ORDINARY and told.intersection(site):
            continue  # the same change, as a coefficient
        else:
            old, new = (
                words.term_quantity(row.name, x, None, step, _digits(*values)) for x in values
            )
        total = abs(row.before) + abs(row.after)
        ratio = 2 * abs(row.after - row.before) / total if 0 < total < math.inf else 2.0
        found.setdefault((label, site), Change(row.name, label, site, old, new, ratio, row.z))
    return list(found.values())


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
