"""One run of the realistic 156-qubit device, with errors on every gate, and what it predicts.

accuracy:  the errors of the learned model.
trotter:   five Trotter steps on all qubits, with the learned model and the true one.
subsystem: the same steps on seven qubits with the true model, by Pauli propagation and on Aer.
"""

import cProfile
import pstats
import time

import numpy as np
import realistic
import rustworkx as rx
from common import InTurn, chosen_parts, command_line, fake, folder_for, measured, overridden, size
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2

from qiskit_lindblad import DeviceLearning, DeviceModel, ShadowData, digital_twin
from qiskit_lindblad._engines import expectation

CENTRE, FIELD, COUPLING = size(63, 1), 0.7, 0.5


def counts_of(truth, given):
    path = given.folder / f"counts-{given.seconds:g}s-{given.seed}.npz"
    if not path.exists():
        backend, start = truth.simulator(given.seed), time.process_time()
        experiment = DeviceLearning(None, backend, device_time=given.seconds, seed=given.seed)
        result = experiment.run(analysis=None).block_for_results()
        experiment.analysis.shadow_data(result).save(path)
        print(f"Simulated in {time.process_time() - start:.0f} s of one core")
    return ShadowData.load(path)


def model_path(given):
    return given.folder / f"model-{given.seconds:g}s-{given.seed}.npz"


def score(model, title, name, true, unit):
    """Errors against ``true``, which is by (gate, qubits). Rows that are not good count too."""
    rows = {key: model.row(name, key[1], key[0]) for key in true}
    known = {key: row for key, row in rows.items() if row and row.measured}
    value, error = np.array([(row.value, row.stderr) for row in known.values()]).T
    if name in ("T1", "T2"):
        value, error = 1 / value, error / value**2
    wanted = np.array([true[key] for key in known])
    factor = 100 / wanted if unit == "%" else {"mrad": 1e3, "Hz": 1}[unit]
    misses = np.nan_to_num(np.abs(value - wanted), nan=np.inf)
    median, high = np.percentile(misses * factor, [50, 90])
    bad = sum(row.quality == "bad" for row in known.values())
    print(
        f"{title}: median {median:.3g} {unit}, 90th percentile {high:.3g} {unit}; "
        f"{np.mean(misses < 1.96 * error):.0%} within 95% intervals; "
        f"{len(known)} of {len(true)} measured, {bad} bad"
    )


def accuracy(truth, given):
    data, profile, start = counts_of(truth, given), cProfile.Profile(), time.process_time()
    with measured() as cost:
        learn = profile.runcall if given.profile else lambda f, *a, **k: f(*a, **k)
        model = learn(DeviceModel.learn, data, executor=InTurn() if given.serial else None)
    own = f", {time.process_time() - start:.0f} s of one core" * given.serial
    print(f"{data}\nAnalysis: {cost.seconds:.0f} s{own}, {cost.gigabytes:.1f} GB\n{model!r}")
    print(*model.warnings, sep="\n")
    model.save(model_path(given))
    values = truth.device.values

    def of(gate, table):
        return {key: value for key, value in table.items() if key[0] == gate}

    for gate in ("cz", "sx", "x"):
        score(model, f"{gate} error", "gate_error", of(gate, truth.gate_error), "%")
    score(model, "conditional phase", "conditional_phase", truth.conditional_phase, "mrad")
    score(model, "x rotation", "rotation_error", of("x", truth.rotation_error), "mrad")
    for name, rates in (("T1", values.decay), ("T2", values.decoherence)):
        score(model, f"1/{name}", name, {("", (q,)): rate for q, rate in enumerate(rates)}, "%")
    score(model, "zz", "zz", {("", pair): zz for pair, zz in values.zz.items()}, "Hz")
    if given.profile:
        pstats.Stats(profile).strip_dirs().sort_stats("cumtime").print_stats(45)


def five_steps(model, edges, qubits):
    """Five Trotter steps of an Ising model on some qubits, with the edges in three layers."""
    graph = rx.PyGraph()
    graph.extend_from_edge_list(edges)
    colours, circuit = rx.graph_bipartite_edge_color(graph), QuantumCircuit(len(graph))
    for _ in range(5):
        circuit.rx(FIELD, qubits)
        for j in sorted(colours, key=colours.get):
            if set(edges[j]) <= set(qubits):
                circuit.rzz(COUPLING, *edges[j])
    layout = list(range(len(graph)))
    return transpile(circuit, target=model.target, initial_layout=layout, optimization_level=1)


def timed(title, question):
    start = time.process_time()
    answer = question()
    seconds = time.process_time() - start
    if isinstance(answer, float):
        text = f"{answer:.4f} ± {answer.stderr:.4f} (numerical {answer.truncation_error:.4f})"
    else:
        text = f"{len(answer)} rows that add up to {answer.error.sum():.4f}"
    print(f"{title}: {text}, {seconds:.1f} s of one core")


def central_z(truth):
    return SparsePauliOp.from_sparse_list([("Z", [CENTRE], 1)], truth.device.n)


def trotter(truth, given):
    if not model_path(given).exists():
        DeviceModel.learn(counts_of(truth, given)).save(model_path(given))
    model, true, observable = DeviceModel.load(model_path(given)), truth.model(), central_z(truth)
    whole = five_steps(model, truth.device.edges, list(range(truth.device.n)))
    timed("All qubits", lambda: model.predict(whole, observable))
    timed("The same, true model", lambda: true.predict(whole, observable))
    timed("Its bias", lambda: model.error_budget(whole, observable))
    timed("Its infidelity", lambda: model.error_budget(whole))


def subsystem(truth, given):
    model, observable, graph = truth.model(), central_z(truth), rx.PyGraph()
    graph.extend_from_edge_list(truth.device.edges)
    qubits = [q for ring in rx.bfs_layers(graph, [CENTRE]) for q in sorted(ring)][: given.qubits]
    small = five_steps(model, truth.device.edges, qubits)
    with overridden(expectation, fits_dense=lambda *_: False):
        timed(f"Qubits {qubits}, propagated", lambda: model.predict(small, observable))
    start = time.process_time()
    dense = EstimatorV2.from_backend(digital_twin(model)).run([(small, observable)]).result()[0]
    print(f"The same on Aer: {float(dense.data.evs):.4f}, {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    parser = command_line()
    parser.add_argument("--keep", metavar="FOLDER", help="where the counts and model are reused")
    parser.add_argument("--seconds", type=float, default=size(360, 30))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--serial", action="store_true", help="analyse on one core")
    parser.add_argument("--profile", action="store_true")
    parser.add_argument("--qubits", type=int, default=size(7, 3), help="of the subsystem")
    parts, given = chosen_parts([accuracy, trotter, subsystem], parser)
    backend = fake("FakeBoston", tiny=given.qubits)
    device = realistic.gated(realistic.device(backend, given.seed), given.seed)
    with folder_for(given.keep) as given.folder:
        for part in parts:
            part(device, given)
