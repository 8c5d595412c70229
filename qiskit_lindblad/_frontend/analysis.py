"""The analysis of ``LindbladianLearning``."""

import inspect
from collections.abc import Sequence

from qiskit_experiments.framework import ArtifactData, BaseAnalysis, ExperimentData

from .._algebra.errors import LindbladError
from .._algebra.regions import Region, SearchSpace, unname
from .._core.results.summary import rows_of, with_readout
from .._design.circuit_group import CircuitGroup
from .._estimators.derivative.estimator import Choices
from .._estimators.learning import MIN_DELAYS, choose_method, learn
from .._views.content.expected_terms import extra_rows
from .base_analysis import Arguments, Results, RunAnalysis, analysis_results, learned_from
from .building.options import LearningOptions
from .collecting.run_counts import Counts
from .sending.manifest import Description

_FROM_EXPERIMENT = ("locality", "hamiltonian_locality", "edges")
_LEARN_OPTIONS = {
    name: "experiment" if name in _FROM_EXPERIMENT else parameter.default
    for name, parameter in list(inspect.signature(learn).parameters.items())[1:]
}


class LindbladianLearningAnalysis(RunAnalysis):
    """Runs ``learn`` on the counts of a ``LindbladianLearning`` experiment.

    The options are the arguments of ``learn``, on physical qubits, and ``plot``. ``locality``,
    ``hamiltonian_locality`` and ``edges`` default to ``"experiment"``: the experiment's own.

    The results are the rows of ``fit.summary()``, ``readout_error`` for each qubit, and any other
    term of the model under its own name. The artifact ``lindbladian`` holds the fit. A failure
    leaves a result named ``lindblad_failure``, which composite experiments pass on.
    """

    _learn_options = _LEARN_OPTIONS

    def _arguments(self, names: Region, description: Description) -> Arguments:
        """The arguments of ``learn``, on the data's own qubit numbers."""
        options = self._passed_on(description)
        options |= _search(options, description)
        options["edges"] = SearchSpace.named(names, *(options[n] for n in _FROM_EXPERIMENT)).edges
        if options["around"] is not None:
            options["around"] = unname(options["around"], names, "neighbourhood")
        if options["support"] is not None:
            options["support"] = [
                (p, q, unname(at, names, "support entry")) for p, q, at in options["support"]
            ]
        return options

    def _check(self, description: Description, groups: Sequence[CircuitGroup]) -> None:
        names, num_delays = tuple(description["physical_qubits"]), len({g.delay for g in groups})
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

    def _analyse(self, counts: Counts, experiment_data: ExperimentData) -> Results:
        description, data = counts.description, counts.shadow_data()
        arguments = self._arguments(data.physical_qubits, description)
        fit = learned_from(counts, lambda: learn(data, **arguments))
        if description.get("coupling_map") is not None:
            fit.details["coupling_map"] = description["coupling_map"]
        figures = self._figures(fit, data, description, experiment_data.experiment_id)
        results = analysis_results([*with_readout(rows_of(fit)), *extra_rows(fit)], fit.findings)
        return [*results, ArtifactData(name="lindbladian", data=fit)], figures


def _search(options: Arguments, description: Description) -> Arguments:
    """The localities and edges, with the run's own where the options ask for them."""
    found = {name: options[name] for name in _FROM_EXPERIMENT}
    inherited = [
        n for n, value in found.items() if isinstance(value, str) and value == "experiment"
    ]
    found |= {name: description.get(name) for name in inherited}
    same = description.get("hamiltonian_locality") == description.get("locality")
    if "hamiltonian_locality" in inherited and same:
        found["hamiltonian_locality"] = None
    if isinstance(found["edges"], str) and found["edges"] == "coupling_map":
        found["edges"] = description.get("coupling_map")
        if found["edges"] is None:
            raise LindbladError("The run recorded no coupling map; list the edges.")
    if "edges" in inherited and (found["hamiltonian_locality"] or found["locality"]) == 1:
        found["edges"] = None
    return found


def asks_for_derivatives(analysis: BaseAnalysis | None) -> bool:
    """Whether the derivative method is named, or one of its options is set."""
    if not isinstance(analysis, LindbladianLearningAnalysis):
        return False
    special = (analysis.options[name] for name in vars(Choices()) if name != "robust")
    return analysis.options.method == "derivative" or any(x is not None for x in special)


def prefer(analysis: BaseAnalysis | None, options: LearningOptions) -> None:
    """Search what a resuming experiment names, whatever the jobs recorded."""
    if isinstance(analysis, LindbladianLearningAnalysis):
        for name in options.given(*_FROM_EXPERIMENT):
            given = getattr(options, name)
            if given != "coupling_map" and name not in analysis.config().options:
                analysis.set_options(**{name: given})
