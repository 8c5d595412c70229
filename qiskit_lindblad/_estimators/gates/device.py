"""The gates of a whole device, apart from its idling."""

from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain

from qiskit.transpiler import Target

from ..._core.data import ShadowData
from ..._core.results.record import FitRecord
from ..parallel import Runner
from .background import Background
from .tasks import LayerTasks
from .verdict import GateEstimates, learn_cluster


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
