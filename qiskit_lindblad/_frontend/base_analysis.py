"""What both analyses share: their options, their counts, and how a failure shows."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, ClassVar, TypeVar

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
    Options,
)
from uncertainties import ufloat

from .._algebra.errors import LindbladError
from .._core.base.notices import warn
from .._core.data import ShadowData
from .._core.fit import LindbladFit
from .._core.results.findings import Finding
from .._core.results.row import Row
from .._design.circuit_group import CircuitGroup
from .._device.model import DeviceModel
from .._estimators.parallel import LOGGER
from .._views.figures import plots
from .collecting.run_counts import Counts
from .internals import figure_policy
from .results import shadow_data
from .sending.manifest import Description

Learned = TypeVar("Learned", LindbladFit, DeviceModel)
Results = tuple[list[AnalysisResultData | ArtifactData], list[FigureData]]
Arguments = dict[str, Any]

_OF_THIS_PROCESS = ("executor", "progress")
_WARNINGS_IN_A_ROW = 3
_QUBITS_IN_A_NAME, _ID_IN_A_NAME = 5, 8  # of a figure, as the framework names its own


class RunAnalysis(BaseAnalysis):
    """The analysis of a run's counts."""

    _learn_options: ClassVar[Arguments]
    """The arguments that it passes on to its estimator, with their defaults."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(**cls._learn_options, plot=True)
        return options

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

    def _passed_on(self, description: Description) -> Arguments:
        return {n: v for n, v in self._chosen(description).items() if n in self._learn_options}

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

    def _figures(
        self, learned: Learned, data: ShadowData, description: Description, experiment_id: str
    ) -> list[FigureData]:
        """Those that are wanted, under file names that differ between a composite's children."""
        policy = figure_policy(self)
        wanted = policy == "always" or (policy == "selective" and learned.quality == "bad")
        if not (self._chosen(description)["plot"] and wanted):
            return []
        label = "_".join(f"Q{q}" for q in data.physical_qubits[:_QUBITS_IN_A_NAME])
        return [
            FigureData(figure, f"{name}_{label}_{experiment_id[:_ID_IN_A_NAME]}.svg")
            for name, figure in plots.figures(learned, data).items()
        ]


def learned_from(counts: Counts, learn: Callable[[], Learned]) -> Learned:
    """What ``learn`` gives, with what the run lost among its findings or in its refusal.

    The warnings go to the log, at a level that shows them if the result is bad.
    """
    try:
        learned = learn()
    except LindbladError as error:
        if not counts.failures:
            raise
        raise LindbladError(f"{error} {' '.join(counts.failures)}") from error
    learned.findings = counts.with_causes(learned.findings)
    for line in learned.warnings:
        LOGGER.log(logging.WARNING if learned.quality == "bad" else logging.INFO, "%s", line)
    return learned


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
