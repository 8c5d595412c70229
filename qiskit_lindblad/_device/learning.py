"""From the counts of a whole device to its model."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

from qiskit.providers import BackendV2

from .._algebra.errors import LindbladError
from .._algebra.regions import Region, qubit_list
from .._core.base.backend_facts import coupled_pairs
from .._core.base.calibration import Calibration
from .._core.data import ShadowData, circuits_of, subset
from .._core.results.findings import Finding
from .._core.results.record import GateResults
from .._estimators.gates.device import learn_gates
from .._tools.learning import learn
from .assembly import assemble
from .record import DeviceRecord

Edges = Iterable[Sequence[int]] | str | None


def learn_device(
    data: ShadowData,
    backend: BackendV2 | None,
    edges: Edges,
    slow_noise: bool,
    findings: Iterable[Finding],
    executor: Executor | None,
    progress: bool | None,
) -> DeviceRecord:
    """Fit the waits, then the gates with that idling known. ``DeviceModel.learn`` has the rest."""
    calibration = _calibration(data, backend)
    if max(data.physical_qubits) >= calibration.target.num_qubits:
        raise LindbladError(
            f"The data has qubit {max(data.physical_qubits)}, and the backend has only "
            f"{calibration.target.num_qubits} qubits; give the backend that it was taken on."
        )
    waiting = circuits_of(data).under(None)
    fit, gates, findings = None, None, list(findings)
    if waiting.any():
        fit = learn(
            subset(data, waiting),
            edges=_edges(edges, calibration, data.physical_qubits),
            method="likelihood",
            slow_noise=slow_noise,
            executor=executor,
            progress=progress,
        )
    if data.layers:
        noises, rows, found = learn_gates(
            data, fit, calibration.target, executor=executor, progress=progress
        )
        gates, findings = GateResults(tuple(noises), tuple(rows)), [*found, *findings]
    return assemble(calibration, data.run, fit, gates, findings)


def _calibration(data: ShadowData, backend: BackendV2 | None) -> Calibration:
    if data.run.calibration is not None:
        return data.run.calibration
    if backend is None:
        raise LindbladError(
            "The data does not record its backend's gates and published values, as that of "
            "DeviceLearning does; pass the backend too."
        )
    return Calibration.of(backend)


def _edges(edges: Edges, calibration: Calibration, names: Region) -> list[Region] | None:
    """The pairs to search, by the data's own numbers."""
    if isinstance(edges, str):
        if edges != "coupling_map":
            raise LindbladError(f'edges must be "coupling_map", None or pairs; got {edges!r}.')
        edges = coupled_pairs(calibration.target, names)
    if edges is None:
        return None
    number = {q: j for j, q in enumerate(names)}
    pairs = [qubit_list("An edge", edge) for edge in edges]
    if strangers := sorted({q for pair in pairs for q in pair} - set(names)):
        raise LindbladError(f"edges names the qubits {strangers}, which the data lacks; drop them.")
    return [tuple(number[q] for q in pair) for pair in pairs]
