"""What a layer's variants add to the fit of its plain repetition."""

from collections.abc import Sequence
from dataclasses import replace

from ..._algebra.paulis import Bools
from ..._core.data import ShadowData, circuits_of
from ..._core.layers.layer import Layer
from ..._core.results.findings import Finding, qubit_text
from ..._core.results.gate_results import lacking_variants
from ..._core.results.record import Fit, GateResults, revised
from ..parallel import Runner
from .background import Background
from .device import learn_layers
from .tasks import LayerTasks

_UNEXPLAINED = ("misfit", "not_local", "not_markovian", "not_positive", "not_converged", "too_fast")
_CAUSES = {"leakage": "leakage", "turning_swap": "a turning swap", "faulty_gate": "a faulty gate"}


def whole_cycles(data: ShadowData, layer: Layer) -> Bools:
    """Whether each circuit repeats the layer plainly until it closes, as if it were a wait."""
    circuits = circuits_of(data)
    return circuits.plain & ((circuits.delays / layer.step).round() % layer.cycle == 0)


def with_variants(fit: Fit, data: ShadowData, layer: Layer, runner: Runner) -> Fit:
    """The fit of the whole cycles, with each gate's whole error if the data has other circuits."""
    if whole_cycles(data, layer).all():
        lacking = [lacking_variants()] if layer.clusters else []
        return replace(fit, findings=fit.findings + lacking)
    noises, rows, findings = learn_layers([LayerTasks(data, layer, Background.of_fit(fit))], runner)
    explained = [_explained(finding, findings) for finding in fit.findings]
    fit = replace(fit, findings=list(dict.fromkeys(findings + explained)))
    return revised(fit, gates=GateResults(tuple(noises), tuple(rows)))


def _explained(finding: Finding, causes: Sequence[Finding]) -> Finding:
    """A misfit of the average generator, with its cause if the variants found one there."""
    found = [f.kind for f in causes if f.kind in _CAUSES and f.concerns(finding.qubits)]
    if finding.kind not in _UNEXPLAINED or not found:
        return finding
    message = (
        f"On {qubit_text(finding.qubits)} the layer's average, which is fit.model with its T1, T2, "
        f"detuning and zz, cannot describe {_CAUSES[found[0]]}. The gate's own rows allow for it."
    )
    return replace(finding, message=message)
