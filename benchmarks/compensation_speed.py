"""Processor time of compensation on a whole device, beside level-2 transpilation.

    python benchmarks/compensation_speed.py

The circuits fit the coupling map and their layout is given, so the transpiler neither searches nor
routes: this is the least time that it can take. Every qubit, pair and gate has coherent errors.
"""

import time
from dataclasses import replace

import numpy as np
import rustworkx as rx
from common import command_line, fake, size
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp

from qiskit_lindblad import DeviceModel, Lindbladian, SlowNoise

REPEATS = size(3, 1)


def model(backend, zz, rng):
    """The published model, with detunings, zz, slow noise and coherent gate errors added."""
    published, n = DeviceModel.from_backend(backend), backend.num_qubits
    pairs = {tuple(sorted(edge)) for edge in backend.coupling_map.get_edges()}
    h = [("Z", [q], np.pi * rng.normal(0, 8e3)) for q in range(n)]
    h += [("ZZ", pair, np.pi / 2 * zz * rng.uniform(0.5, 1.5)) for pair in sorted(pairs)]
    gates = {}
    for key, gate in published.gates.items():
        labels = ["X"] if len(gate.qubits) == 1 else ["ZZ", "ZI", "IZ", "XZ", "XX", "YY"]
        turns = Lindbladian(SparsePauliOp(labels, rng.normal(0, 0.005, len(labels))))
        gates[key] = replace(gate, error=gate.error + turns, measured=True)
    idle = Lindbladian(SparsePauliOp.from_sparse_list(h, n), published.idle.jumps)
    slow = SlowNoise(splitting=rng.uniform(1e3, 4e3, n))
    return Known(idle, slow, gates, published.prep_error, published.readout_error, backend.target)


class Known(DeviceModel):
    """A model whose idle values are all trusted, as after a good run."""

    def stderr(self, name, qubits):
        return 50.0


def layered(backend, kind, gates, rng):
    """Trotter steps, or layers of random rotations and ``cz``, with this many two-qubit gates."""
    graph = backend.coupling_map.graph.to_undirected(multigraph=False)
    colours, edges = rx.graph_bipartite_edge_color(graph), graph.edge_list()
    circuit, count = QuantumCircuit(backend.num_qubits), 0
    while count < gates:
        for q in range(backend.num_qubits):
            circuit.rx(rng.uniform(0.2, 1), q)
        for edge in sorted(colours, key=colours.get)[: gates - count]:
            if kind == "Trotter" and count < gates:
                circuit.rzz(0.4, *edges[edge])
                count += 2
            elif kind != "Trotter":
                circuit.cz(*edges[edge])
                count += 1
    circuit.measure_all()
    return circuit


def timed(function, *args, **options):
    """The result, and the least processor time of a few calls."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        result = function(*args, **options)
        times.append(time.process_time() - start)
    return result, min(times)


def main():
    command_line().parse_args()
    heron, eagle = fake("FakeFez"), fake("FakeSherbrooke")
    rng = np.random.default_rng(0)
    print("device           zz/kHz  circuit  gates  transpile/s  compensate/s  ratio  pulses")
    for backend, zz, kind, counts in (
        (heron, 4e3, "Trotter", (5000,)),
        (heron, 4e3, "ansatz", (1250, 5000, 20000)),
        (heron, 40e3, "Trotter", (5000,)),
        (eagle, 60e3, "Trotter", (5000,)),
    ):
        device = model(backend, zz, rng)
        options = {"initial_layout": list(range(backend.num_qubits)), "seed_transpiler": 1}
        for gates in size(counts, (12,)):
            circuit = layered(backend, kind, gates, rng)
            native, base = timed(transpile, circuit, backend, optimization_level=2, **options)
            result, ours = timed(device.compensate, native)
            pulses = result.count_ops().get("x", 0) - native.count_ops().get("x", 0)
            print(
                f"{backend.name:<17}{zz / 1e3:>6.0f}  {kind:<8}{native.num_nonlocal_gates():>6}"
                f"{base:>13.2f}{ours:>14.2f}{ours / base:>7.1f}{pulses:>8}"
            )


if __name__ == "__main__":
    main()
