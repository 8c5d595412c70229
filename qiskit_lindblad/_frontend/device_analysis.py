"""The analysis of ``DeviceLearning``."""

import inspect
from collections.abc import Sequence

import numpy as np
from qiskit_experiments.framework import ArtifactData, ExperimentData, FigureData, Options

from .._algebra.errors import LindbladError
from .._algebra.regions import SearchSpace
from .._core.results.summary import with_readout
from .._design.circuit_group import CircuitGroup
from .._device.model import DeviceModel
from .._views.figures import plots
from .base_analysis import (
    Results,
    RunAnalysis,
    analysis_results,
    despite_losses,
    figure_name,
    log_warnings,
)
from .collecting.run_counts import Counts
from .sending.manifest import Description

_LEARN_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(DeviceModel.learn).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name != "findings"
}


class DeviceLearningAnalysis(RunAnalysis):
    """Runs :meth:`DeviceModel.learn` on the counts of a ``DeviceLearning`` experiment.

    The options are that method's ``edges``, ``slow_noise``, ``executor`` and ``progress``, and
    ``plot``. They are checked before any shot is spent.

    The results are the measured rows of ``device.summary()`` and each qubit's ``readout_error``;
    the column ``gate`` is empty for idle rows. The artifact ``device`` holds the model. A failure
    leaves a result named ``lindblad_failure``, which composite experiments pass on.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(**_LEARN_OPTIONS, plot=True)
        return options

    def _check(self, description: Description, groups: Sequence[CircuitGroup]) -> None:
        edges = self.options.edges
        if not (isinstance(edges, str) and edges == "coupling_map"):
            SearchSpace.named(tuple(description["physical_qubits"]), None, None, edges)
        if not isinstance(self.options.slow_noise, bool | np.bool_):
            raise LindbladError(
                f"slow_noise must be True or False; got {self.options.slow_noise!r}."
            )

    def _analyse(self, counts: Counts, experiment_data: ExperimentData) -> Results:
        description, data = counts.description, counts.shadow_data()
        options = {n: v for n, v in self._chosen(description).items() if n in _LEARN_OPTIONS}
        backend = experiment_data.backend
        device = despite_losses(counts, lambda: DeviceModel.learn(data, backend, **options))
        device.findings = counts.with_causes(device.findings)
        log_warnings(device.warnings, device.quality)
        wanted = self._wants_figures(description, device.quality)
        figures = [
            FigureData(figure, figure_name(name, data.physical_qubits, experiment_data))
            for name, figure in (plots.figures(device, data) if wanted else {}).items()
        ]
        rows = [row for row in with_readout(device.rows) if row.measured]
        results = analysis_results(rows, device.findings, gates=True)
        return [*results, ArtifactData(name="device", data=device)], figures
