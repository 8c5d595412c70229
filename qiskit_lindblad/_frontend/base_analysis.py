"""What both analyses share: their options, their counts, and how a failure shows."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)
from uncertainties import ufloat

from .._algebra.errors import LindbladError
from .._core.base.notices import warn
from .._core.data import ShadowData
from .._core.results.findings import Finding
from .._core.results.row import Row
from .._design.circuit_group import CircuitGroup
from .._estimators.parallel import LOGGER
from .collecting.run_counts import Counts
from .internals import figure_policy
from .results import shadow_data
from .sending.manifest import Description

T = TypeVar("T")
Results = tuple[list[AnalysisResultData | ArtifactData], list[FigureData]]
Arguments = dict[str, Any]

_OF_THIS_PROCESS = ("executor", "progress")
_WARNINGS_IN_A_ROW = 3
_QUBITS_IN_A_NAME, _ID_IN_A_NAME = 5, 8  # of a figure, as the framework names its own


class RunAnalysis(BaseAnalysis):
    """The analysis of a run's counts."""

    def set_options(self, **fields: object) -> None:
        """Set options. An unknown name is an error, unless a composite broadcasts it.

        Args:
            **fields: The options.
        """
        known = vars(self._default_options())
        unknown = [name for name in fields if name not in known]
        if unknown and not fields.get("broadcast"):
            raise LindbladError(
                f"{unknown[0]} is not an analysis option; they are {', '.join(known)}."
            )
        kept = {
            n: list(v) if isinstance(v, Iterator) else v for n, v in fields.items() if n in known
        }
        super().set_options(**kept)

    @staticmethod
    def shadow_data(experiment_data: ExperimentData) -> ShadowData:
        """The counts of a run, for another analysis or for saving. They outlive a failed one.

        Args:
            experiment_data: What ``run`` or ``resume`` returned.
        """
        return shadow_data(experiment_data)

    def _chosen(self, description: Description) -> Arguments:
        """The options: those that were set, over those that jobs carried, over the defaults."""
        carried = {n: v for n, v in description.get("analysis", {}).items() if n in self.options}
        return vars(self.options) | carried | self.config().options

    def _check(self, description: Description, groups: Sequence[CircuitGroup]) -> None:
        """Refuse options that would fail only after the shots are spent."""
        raise NotImplementedError

    def _analyse(self, counts: Counts, experiment_data: ExperimentData) -> Results:
        raise NotImplementedError

    def _run_analysis(self, experiment_data: ExperimentData) -> Results:
        try:
            counts = Counts(experiment_data.metadata, experiment_data.data())
            return self._analyse(counts, experiment_data)
        except Exception as error:
            # A composite experiment reports success whatever its children raise.
            qubits = experiment_data.metadata.get("physical_qubits", [])
            experiment_data.add_analysis_results(
                name="lindblad_failure",
                value=str(error),
                quality="bad",
                components=list(map(Qubit, qubits)),
            )
            warn(f"Lindblad learning failed on qubits {qubits}: {error}")
            raise

    def _wants_figures(self, description: Description, quality: str) -> bool:
        wanted = figure_policy(self)
        return bool(self._chosen(description)["plot"]) and (
            wanted == "always" or (wanted == "selective" and quality == "bad")
        )


def despite_losses(counts: Counts, learn: Callable[[], T]) -> T:
    """What ``learn`` gives. If it refuses the data, its error also says what is missing."""
    try:
        return learn()
    except LindbladError as error:
        if not counts.failures:
            raise
        raise LindbladError(f"{error} {' '.join(counts.failures)}") from error


def analysis_results(
    rows: Iterable[Row], findings: Sequence[Finding], gates: bool = False
) -> list[AnalysisResultData]:
    """Rows as the framework lists them, each with the first warnings on its qubits."""
    results = []
    for row in rows:
        notes = islice((f.message for f in findings if f.concerns(row.qubits)), _WARNINGS_IN_A_ROW)
        extra: dict[str, object] = {"unit": row.unit, "warnings": " ".join(notes)}
        if gates:
            extra["gate"] = row.gate
        if row.averaged:
            extra["averaged"] = True
        results.append(
            AnalysisResultData(
                name=row.name,
                value=ufloat(row.value, row.stderr if 0 < row.stderr < math.inf else math.nan),
                quality=row.quality,
                device_components=list(map(Qubit, row.qubits)),
                extra=extra,
            )
        )
    return results


def log_warnings(lines: Sequence[str], quality: str) -> None:
    """Put a result's warnings in the log, at a level that shows them if it is bad."""
    for line in lines:
        LOGGER.log(logging.WARNING if quality == "bad" else logging.INFO, "%s", line)


def figure_name(name: str, qubits: Sequence[int], experiment_data: ExperimentData) -> str:
    """A file name that differs between the children of a composite."""
    label = "_".join(f"Q{q}" for q in qubits[:_QUBITS_IN_A_NAME])
    return f"{name}_{label}_{experiment_data.experiment_id[:_ID_IN_A_NAME]}.svg"


def check_before_run(
    analysis: BaseAnalysis | None, description: Description, groups: Sequence[CircuitGroup]
) -> None:
    """Let one of our analyses refuse a run."""
    if isinstance(analysis, RunAnalysis):
        analysis._check(description, groups)


def portable_options(analysis: BaseAnalysis | None) -> Arguments:
    """The options that were set on one of our analyses, and that another process can use."""
    if not isinstance(analysis, RunAnalysis):
        return {}
    return {n: v for n, v in analysis.config().options.items() if n not in _OF_THIS_PROCESS}
