"""The gates' own errors: those of a whole device, or what variants add to one layer's fit."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain

from qiskit.transpiler import Target

from ..._algebra.paulis import Bools
from ..._core.data import ShadowData, circuits_of
from ..._core.layers.layer import Layer
from ..._core.results.findings import Finding, qubit_text
from ..._core.results.gate_results import lacking_variants
from ..._core.results.record import Fit, FitRecord, GateResults, revised
from ..parallel import Runner
from .background import Background
from .tasks import LayerTasks
from .verdict import GateEstimates, learn_cluster

_UNEXPLAINED = ("misfit", "not_local", "not_markovian", "not_positive", "not_converged", "too_fast")
_CAUSES = {"leakage": "leakage", "turning_swap": "a turning swap", "faulty_gate": "a faulty gate"}


def learn_gates(
    data: ShadowData,
    idle_fit: FitRecord | None,
    target: Target,
    pulse_width: float = 0.0,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> GateEstimates:
    """Each gate's own error, with its rows and findings, from every layer in the data.

    Rows are for the gate's own duration, and include the idling meanwhile. A gate whose circuits
    are missing, or whose qubits have no idle results, is left out.

    Args:
        data: The counts of a device's run. Its waits are ignored.
        idle_fit: The fit of those waits; with None, the published coherence times stand for it.
        target: The backend's target, which has each gate's duration.
        pulse_width: The share of a pulse's duration over which its qubit turns.
        executor: Runs the gates. By default they run on all cores.
        progress: Whether to show progress.
    """
    if idle_fit is None:
        background = Background.published(data.physical_qubits, target)
    else:
        background = replace(Background.of_fit(idle_fit, target), pulse_width=pulse_width)
    layers = [LayerTasks(data, layer, background) for layer in data.layers]
    with Runner(executor, progress) as runner:
        noises, rows, findings = learn_layers(layers, runner)
    # On a backend without x, the pulses between the repeats were pairs of sx.
    noises = [noise for noise in noises if noise.name in target]
    return GateEstimates(noises, [row for row in rows if row.gate in target], findings)


def learn_layers(layers: list[LayerTasks], runner: Runner) -> GateEstimates:
    """The results of every cluster of some layers."""
    count, whole = sum(len(layer.clusters) for layer in layers), GateEstimates([], [], [])
    for outcome in runner.map(learn_cluster, chain(*layers), count, "Gates"):
        whole.noises.extend(outcome.noises)
        whole.rows.extend(outcome.rows)
        whole.findings.extend(outcome.findings)
    return whole._replace(findings=list(dict.fromkeys(whole.findings)))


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
