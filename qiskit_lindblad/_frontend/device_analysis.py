"""The analysis of ``DeviceLearning``."""

import inspect
from collections.abc import Sequence

from qiskit_experiments.framework import ArtifactData, ExperimentData

from .._algebra.errors import flag
from .._algebra.regions import SearchSpace
from .._core.results.summary import with_readout
from .._design.circuit_group import CircuitGroup
from .._device.model import DeviceModel
from .base_analysis import Results, RunAnalysis, analysis_results, learned_from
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

    _learn_options = _LEARN_OPTIONS

    def _check(self, description: Description, groups: Sequence[CircuitGroup]) -> None:
        edges = self.options.edges
        if not (isinstance(edges, str) and edges == "coupling_map"):
            SearchSpace.named(tuple(description["physical_qubits"]), None, None, edges)
        flag("slow_noise", self.options.slow_noise)

    def _analyse(self, counts: Counts, experiment_data: ExperimentData) -> Results:
        description, data = counts.description, counts.shadow_data()
        options = self._passed_on(description)
        backend = experiment_data.backend
        device = learned_from(counts, lambda: DeviceModel.learn(data, backend, **options))
        figures = self._figures(device, data, description, experiment_data.experiment_id)
        rows = [row for row in with_readout(device.rows) if row.measured]
        results = analysis_results(rows, device.findings, gates=True)
        return [*results, ArtifactData(name="device", data=device)], figures
