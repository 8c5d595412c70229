"""The analysis of the experiment."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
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
from .._algebra.regions import Region, SearchSpace, unname
from .._core.data import ShadowData
from .._core.fit import LindbladFit
from .._core.results.findings import Finding
from .._estimators.derivative.estimator import Choices
from .._estimators.parallel import LOGGER
from .._tools.learning import MIN_DELAYS, choose_method, learn
from .._views import ranking
from .._views.figures import plots
from .collecting.manifest import Description
from .collecting.run_counts import Counts
from .internals import figure_policy
from .results import shadow_data

_FROM_EXPERIMENT = ("locality", "hamiltonian_locality", "edges")
_LEARN_OPTIONS = {
    name: "experiment" if name in _FROM_EXPERIMENT else parameter.default
    for name, parameter in list(inspect.signature(learn).parameters.items())[1:]
}
_OF_THIS_PROCESS = ("executor", "progress")
_UNEXPECTED_ROWS = 100


class LindbladianLearningAnalysis(BaseAnalysis):
    """Runs ``learn`` on the counts of a ``LindbladianLearning`` experiment.

    The options are the arguments of ``learn``, on physical qubits, and ``plot``. ``locality``,
    ``hamiltonian_locality`` and ``edges`` default to ``"experiment"``: the experiment's own.

    The results are the rows of ``fit.summary()``, ``readout_error`` for each qubit, and any other
    term of the model under its own name. The artifact ``lindbladian`` holds the fit. A failure
    leaves a result named ``lindblad_failure``, which composite experiments pass on.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(**_LEARN_OPTIONS, plot=True)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options. An unknown name is an error, unless a composite broadcasts it."""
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

    def _portable_options(self) -> dict[str, Any]:
        """The options that were set, and that another process can use."""
        return {n: v for n, v in self.config().options.items() if n not in _OF_THIS_PROCESS}

    def _asks_for_derivatives(self) -> bool:
        """Whether the derivative method is named, or one of its options is set."""
        special = (self.options[name] for name in vars(Choices()) if name != "robust")
        return self.options.method == "derivative" or any(x is not None for x in special)

    def _prefer(self, experiment_options: Options) -> None:
        """Search what a resuming experiment names, whatever the jobs recorded."""
        for name in _FROM_EXPERIMENT:
            given = experiment_options[name]
            if given not in (None, "coupling_map") and name not in self.config().options:
                self.set_options(**{name: given})

    def _chosen(self, description: Description) -> dict[str, Any]:
        """The options: those that were set, over those that jobs carried, over the defaults."""
        carried = {n: v for n, v in description.get("analysis", {}).items() if n in self.options}
        return vars(self.options) | carried | self.config().options

    @staticmethod
    def shadow_data(experiment_data: ExperimentData) -> ShadowData:
        """The counts of a run, for ``learn`` or for saving. They outlive a failed analysis."""
        return shadow_data(experiment_data)

    def _arguments(self, names: Region, description: Description) -> dict[str, Any]:
        """The arguments of ``learn``, on the data's own qubit numbers."""
        options = {n: v for n, v in self._chosen(description).items() if n in _LEARN_OPTIONS}
        inherited = [
            n
            for n in _FROM_EXPERIMENT
            if isinstance(options[n], str) and options[n] == "experiment"
        ]
        options |= {name: description.get(name) for name in inherited}
        same = description.get("hamiltonian_locality") == description.get("locality")
        if "hamiltonian_locality" in inherited and same:
            options["hamiltonian_locality"] = None
        if isinstance(options["edges"], str) and options["edges"] == "coupling_map":
            options["edges"] = description.get("coupling_map")
            if options["edges"] is None:
                raise LindbladError("The run recorded no coupling map; list the edges.")
        if "edges" in inherited and (options["hamiltonian_locality"] or options["locality"]) == 1:
            options["edges"] = None
        options["edges"] = SearchSpace.named(names, *(options[n] for n in _FROM_EXPERIMENT)).edges
        if options["around"] is not None:
            options["around"] = unname(options["around"], names, "neighbourhood")
        if options["support"] is not None:
            options["support"] = [
                (p, q, unname(at, names, "support entry")) for p, q, at in options["support"]
            ]
        return options

    def _check(self, names: Region, description: Description, num_delays: int) -> None:
        """Refuse options that would fail only after the shots are spent."""
        options = self._arguments(names, description)
        space = SearchSpace.checked(len(names), *(options[name] for name in _FROM_EXPERIMENT))
        choices = Choices(**{name: options[name] for name in vars(Choices())})
        method = choose_method(
            options["method"], space, choices, options["false_discovery"], options["projection"]
        )
        needed = max(MIN_DELAYS[method], (choices.degree or 0) + 1)
        if num_delays < needed:
            raise LindbladError(
                f"The {method} method needs {needed} delays here; got {num_delays}."
            )

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        try:
            counts = Counts(experiment_data.metadata, experiment_data.data())
            data, fit = self._fit(counts)
        except Exception as error:
            # A composite experiment reports success whatever its children raise.
            qubits = experiment_data.metadata.get("physical_qubits", [])
            experiment_data.add_analysis_results(
                name="lindblad_failure",
                value=str(error),
                quality="bad",
                components=list(map(Qubit, qubits)),
            )
            warnings.warn(f"Lindblad learning failed on qubits {qubits}: {error}", stacklevel=1)
            raise
        for line in fit.warnings:
            LOGGER.log(logging.WARNING if fit.quality == "bad" else logging.INFO, "%s", line)
        figures = []
        wanted = figure_policy(self)
        if self._chosen(counts.description)["plot"] and (
            wanted == "always" or (wanted == "selective" and fit.quality == "bad")
        ):
            label = "_".join(f"Q{q}" for q in fit.physical_qubits[:5])
            stem = f"{label}_{experiment_data.experiment_id[:8]}"
            figures = [
                FigureData(f, f"{name}_{stem}.svg") for name, f in plots.figures(fit, data).items()
            ]
        return [*_rows(fit), ArtifactData(name="lindbladian", data=fit)], figures

    def _fit(self, counts: Counts) -> tuple[ShadowData, LindbladFit]:
        description, data = counts.description, counts.shadow_data()
        failures = list(description.get("failures", []))
        if counts.missing:
            failures.append(f"{counts.missing:,} of {counts.expected:,} circuits have no counts.")
        try:
            fit = learn(data, **self._arguments(data.physical_qubits, description))
        except LindbladError as error:
            if not failures:
                raise
            raise LindbladError(f"{error} {' '.join(failures)}") from error
        reasons = {(int(q),): why for q, why in description.get("left_out", [])}
        fit.findings = [
            replace(f, message=f"Qubit {f.qubits[0]} is left out: {reasons[f.qubits]}.")
            if f.kind == "left_out" and not f.bad and f.qubits in reasons
            else f
            for f in fit.findings
        ]
        if failures:
            message = f"{' '.join(failures)} The fit uses the rest."
            fit.findings.append(Finding("missing_data", (), message, bad=False))
        if description.get("coupling_map") is not None:
            fit.details["coupling_map"] = description["coupling_map"]
        return data, fit


def _rows(fit: LindbladFit) -> list[AnalysisResultData]:
    def row(
        name: str, qubits: Region, value: float, error: float, unit: str, quality: str
    ) -> AnalysisResultData:
        notes = [f.message for f in fit.findings if not f.qubits or set(f.qubits) & set(qubits)]
        return AnalysisResultData(
            name=name,
            value=ufloat(value, error if 0 < error < np.inf else np.nan),
            quality=quality,
            device_components=list(map(Qubit, qubits)),
            extra={"unit": unit, "warnings": " ".join(notes[:3])},
        )

    rows = [row(*entry) for entry in fit.summary().itertuples(index=False)]
    for q, (flips, errors) in zip(
        fit.physical_qubits, zip(fit.readout_error, fit.readout_stderr, strict=True), strict=True
    ):
        if q in fit.left_out:
            rows += [row(name, (q,), np.nan, np.nan, "s", "bad") for name in ("T1", "T2")]
        elif np.isfinite(flips).all():
            rows.append(
                row(
                    "readout_error",
                    (q,),
                    flips.mean(),
                    np.hypot(*errors) / 2,
                    "",
                    fit._quality_of([q]),
                )
            )
    for entry in ranking.unexpected(fit).head(_UNEXPECTED_ROWS).itertuples():
        if entry.term != "h[ZZ]":
            quality = fit._quality_of(entry.qubits)
            rows.append(
                row(entry.term, entry.qubits, entry.value, entry.stderr, entry.unit, quality)
            )
    return rows
