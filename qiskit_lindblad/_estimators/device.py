"""From the counts of a whole device to the estimates that its model is made of."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from qiskit.transpiler import Target

from .._algebra.errors import LindbladError
from .._algebra.regions import Region, qubit_list
from .._backend.properties import coupled_pairs
from .._core.data import ShadowData, circuits_of, subset
from .._core.fit import LindbladFit
from .._core.layers.gate_noise import Measured
from . import timing
from .gates.background import Background
from .gates.layers import learn_gates
from .gates.verdict import GateEstimates
from .learning import learn

Edges = Iterable[Sequence[int]] | str | None


@dataclass(frozen=True)
class DeviceEstimates:
    """All that a run's counts show of a device. The default is nothing.

    Attributes:
        fit: That of the circuits that only wait.
        gates: Each gate's own error.
        scheduling: How the backend timed an unscheduled circuit, if that is clear.
        pulse_width: The share of a pulse's duration over which its qubit turns.
    """

    fit: LindbladFit | None = None
    gates: GateEstimates = GateEstimates([], [], [])
    scheduling: str | None = None
    pulse_width: Measured = Measured()


def estimate_device(
    data: ShadowData,
    target: Target,
    edges: Edges,
    slow_noise: bool,
    executor: Executor | None,
    progress: bool | None,
) -> DeviceEstimates:
    """Fit the waits, then the timing, then the gates, each with what came before as known."""
    if max(data.physical_qubits) >= target.num_qubits:
        raise LindbladError(
            f"The data has qubit {max(data.physical_qubits)}, and the backend has only "
            f"{target.num_qubits} qubits; give the backend that it was taken on."
        )
    waiting = circuits_of(data).under(None)
    fit = None
    if waiting.any():
        fit = learn(
            subset(data, waiting),
            edges=_edges(edges, target, data.physical_qubits),
            method="likelihood",
            slow_noise=slow_noise,
            executor=executor,
            progress=progress,
        )
    if not data.layers:
        return DeviceEstimates(fit)
    scheduling, width = None, timing.ANY_WIDTH
    if fit is not None:
        known = data, Background.of_fit(fit, target), fit.readout_error
        scheduling, width = timing.scheduling(*known), timing.pulse_width(*known)
    gates = learn_gates(data, fit, target, width.value, executor=executor, progress=progress)
    return DeviceEstimates(fit, gates, scheduling, width)


def _edges(edges: Edges, target: Target, names: Region) -> list[Region] | None:
    """The pairs to search, by the data's own numbers."""
    if isinstance(edges, str):
        if edges != "coupling_map":
            raise LindbladError(f'edges must be "coupling_map", None or pairs; got {edges!r}.')
        edges = coupled_pairs(target, names)
    if edges is None:
        return None
    number = {q: j for j, q in enumerate(names)}
    pairs = [qubit_list("An edge", edge) for edge in edges]
    if strangers := sorted({q for pair in pairs for q in pair} - set(names)):
        raise LindbladError(f"edges names the qubits {strangers}, which the data lacks; drop them.")
    return [tuple(number[q] for q in pair) for pair in pairs]
