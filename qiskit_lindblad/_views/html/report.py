"""Fits or device models as a self-contained HTML page."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

from ... import __version__
from ..._algebra.errors import LindbladError
from ..._core.base.notices import warn
from ..._core.base.storage import FilePath, atomic_write
from ..._core.data import ShadowData, aligned, as_data
from ..._core.fit import LindbladFit
from ..._estimators.matching import circuits_under, discrepancy
from ..._tools.results import Device, Results
from .. import saved_runs
from ..content import attention, effects, trends
from ..content.atlas import Atlas
from . import sections
from .markup import document, tag
from .payload import payload

Runs: TypeAlias = LindbladFit | Device | Sequence[LindbladFit | Device] | FilePath


def write_report(
    fits: Runs,
    path: FilePath,
    data: ShadowData | None = None,
    *,
    title: str | None = None,
    labels: Sequence[str] | None = None,
) -> None:
    """Write one HTML page that works offline.

    Args:
        fits: A ``LindbladFit`` or a ``DeviceModel``; or, for trends, a list of them or the path of
            a folder in which they were saved. They are put in order of date if all have one, and
            otherwise taken as oldest first. The page is about the last.
        path: The file to write.
        data: The last one's counts, to show them against the model. A warning says if they are
            another run's.
        title: By default, the backend's name and the number of qubits.
        labels: A name for each run; by default its date.
    """
    text = page(fits, title, data, labels=labels)
    with atomic_write(path) as stream:
        stream.write(text.encode())


def page(
    fits: Runs,
    title: str | None = None,
    data: ShadowData | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> str:
    """The text that :func:`write_report` writes."""
    return Report.of(fits, labels).with_counts(data).html(title)


@dataclass(frozen=True)
class Report:
    """What the page says.

    Attributes:
        last: The place, in the list that was given, of the run that the page is about.
        data: The counts of its fit, if they were given.
        doubt: What shows that they are another run's.
    """

    atlas: Atlas
    history: trends.History
    last: int
    data: ShadowData | None = None
    doubt: str | None = None

    @classmethod
    def of(cls, fits: Runs, labels: Sequence[str] | None = None) -> Self:
        """The report on some runs, as :func:`write_report` takes them."""
        runs, names = _runs(fits)
        if labels is not None and (isinstance(labels, str) or len(labels) != len(runs)):
            raise LindbladError(
                f"labels must be a list with one name for each of {len(runs)} fits."
            )
        names = names if labels is None else list(map(str, labels))
        order = trends.ordering(runs)
        history = trends.History.of([runs[j] for j in order], [names[j] for j in order])
        return cls(Atlas.of(runs[order[-1]]), history, order[-1])

    def with_counts(self, data: ShadowData | None) -> Self:
        """The same, with the last run's counts beside its model. Warns if they are another's."""
        if data is None:
            return self
        if (fit := self.atlas.results.fit) is None:
            raise LindbladError(
                "This device model was not learned from counts; leave out the data."
            )
        data = aligned(circuits_under(as_data(data), fit.layer), fit.physical_qubits)
        if doubt := discrepancy(fit, data):
            doubt = f"The fit did not come from these counts: {doubt}. The curves may disagree."
            warn(doubt)
        return type(self)(self.atlas, self.history, self.last, data, doubt)

    @cached_property
    def attention(self) -> list[attention.Item]:
        """What needs attention, most urgent first."""
        found = attention.items(self.atlas, self.history)
        if self.doubt:
            headline = "the counts are another run's"
            found.insert(0, attention.Item("other counts", headline, messages=[self.doubt]))
        return found

    def html(self, title: str | None = None) -> str:
        """The page."""
        atlas, results = self.atlas, self.atlas.results
        searches = [] if results.fit is None else effects.searches(results.fit, atlas.effects)
        heading = str(title or " of ".join(filter(None, [atlas.title, results.run.backend])))
        body = [
            sections.header(heading, atlas),
            sections.attention(self.attention, searches),
            sections.facts(results, self.data),
            sections.explorer(),
            sections.distributions(atlas),
            sections.trends(self.history),
            sections.searches(results.fit, searches),
            sections.results(atlas),
            tag(
                "footer",
                "Errors are one standard deviation; < and > are 95% limits. "
                f"Written by qiskit-lindblad {__version__}.",
            ),
        ]
        return document(heading, body, payload(atlas, self.history, self.data))


def _runs(fits: Runs) -> tuple[list[Results], list[str]]:
    """The runs, and a label for each."""
    if isinstance(fits, str | os.PathLike):
        files = saved_runs.run_files([fits])
        return [Results.of(saved_runs.load_run(f)) for f in files], saved_runs.file_labels(files)
    runs = [Results.of(f, "Each fit") for f in (fits if isinstance(fits, list | tuple) else [fits])]
    if not runs:
        raise LindbladError("The list of fits is empty; give at least one.")
    return runs, trends.default_labels(runs)
