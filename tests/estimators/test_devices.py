"""Many qubits: screening, truncation, dead qubits, executors and local learning."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from truth import chebyshev, dephasing, op, pulls, random_circuits, same_fit, terms, transmons

from qiskit_lindblad import LindbladSimulator, ShadowData, learn, verify

N = 14
EDGES = [(q, q + 1) for q in range(N - 2)] + [(5, 13)]


def simulate(system, seed=0, readout=(0.01, 0.025), longest=40e-6, shots=400):
    circuits = random_circuits(system.n, chebyshev(longest, 10), 150, seed)
    return LindbladSimulator(system.model, readout, seed=seed).sample(*circuits, shots)


def joint_terms(model):
    return {(name, qubits) for name, qubits in terms(model) if len(qubits) > 1}


@pytest.fixture(scope="module")
def device():
    system = transmons(N, EDGES, 1).plus(jumps=[dephasing(N, [5, 6], 2000)])
    data = simulate(system)
    return system, data, learn(data, edges=EDGES)


def test_given_edges(device):
    system, _, fit = device
    assert fit.quality == "good"
    assert joint_terms(fit.model) == joint_terms(system.model)
    assert np.abs(pulls(fit, system.model)).max() < 4
    assert 0.7 < pulls(fit, system.model).std() < 1.3
    table = fit.to_dataframe(all_terms=True).query("model == 0")
    for size in (1, 2):
        rows = table[table["qubits"].map(len) == size]
        assert 0.8 < (rows["value"] / rows["stderr"]).std() < 1.2


def test_a_learned_device_can_be_simulated(device):
    data = LindbladSimulator(device[2].model, seed=0).sample(["1" * N], ["Z" * N], [1e-4], 20000)
    excited = sum(n for bits, n in data.to_counts()[3][0].items() if bits[-4] == "1") / 20000
    assert excited == pytest.approx(np.exp(-1e-4 / device[0].model.t1(3)), abs=0.03)


def test_unknown_structure_with_hidden_couplings_and_distant_noise():
    terms = [("ZZ", [1, 10], np.pi / 2 * 4e3), ("ZZ", [3, 5], np.pi / 2 * 2e3)]
    # The error is 700/s, and a term on an uncoupled pair needs 5σ: half of this is a coin toss.
    system = transmons(N, EDGES, 2).plus(terms, [dephasing(N, [2, 9], 6000)])
    fit = learn(simulate(system))
    assert fit.details["pairs_screened"] == 91
    assert joint_terms(fit.model) == joint_terms(system.model)
    assert np.abs(pulls(fit, system.model)).max() < 4


def test_derivative_method_over_all_pairs():
    system = transmons(10, seed=3)
    circuits = random_circuits(10, chebyshev(2e-6, 6), 1500, 0)
    fit = learn(LindbladSimulator(system.model, seed=0).sample(*circuits, 500), method="derivative")
    strong = {("h[ZZ]", (q, q + 1)) for q in range(9) if system.model.zz(q, q + 1) > 25e3}
    assert strong <= joint_terms(fit.model) <= joint_terms(system.model)


@pytest.mark.parametrize("readout", [(0.49, 0.5), (0.0, 1.0)])
def test_a_dead_qubit_is_left_out_and_its_neighbours_are_not(readout):
    system, errors = transmons(6, seed=4), [(0.01, 0.02)] * 6
    errors[2] = readout
    fit = learn(simulate(system, readout=errors), edges=[(q, q + 1) for q in range(5)])
    assert fit.left_out == (2,)
    assert [(f.kind, f.qubits) for f in fit.findings] == [("left_out", (2,))]
    summary = fit.summary()
    assert {(1,), (3,), (0, 1)} <= set(summary["qubits"]) and (2,) not in set(summary["qubits"])
    assert set(summary["quality"]) == {"good"}
    assert verify(fit, simulate(system, 1, errors)).passed
    assert np.abs(pulls(fit, system.model)).max() < 4


def test_truncated_neighbourhoods_on_a_chain_with_exchange(monkeypatch):
    for name, size in (("EXACT", 256), ("PREDICTION", 2048), ("DERIVATIVE", 512)):
        monkeypatch.setattr(f"qiskit_lindblad._forward.string_evolution.{name}_STRINGS", size)
    edges = [(q, q + 1) for q in range(6)]
    system = transmons(7, seed=5).plus(
        [(x, list(e), 9e3 + 900 * e[0]) for e in edges for x in ("XX", "YY")]
    )
    fit = learn(simulate(system, longest=15e-6), edges=edges)
    assert fit.quality == "good"
    assert 0 < fit.details["truncation_error"] < 0.02
    assert joint_terms(fit.model) == joint_terms(system.model)
    assert np.abs(pulls(fit, system.model)).max() < 4


def test_every_executor_gives_the_same_fit(device):
    _, data, fit = device
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 1,
    }
    with (
        ThreadPoolExecutor(1) as threads,
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        for executor in (threads, client.get_executor()):
            other = learn(data, edges=EDGES, executor=executor)
            assert same_fit(other, fit)


def test_local_learning_reads_only_the_neighbourhood(device):
    system, data, _ = device
    fit = learn(data, edges=EDGES, around=[2], radius=1)
    assert fit.details["neighbourhood"] == [1, 2, 3]
    assert fit.quality == "good"
    observable, prep = op(N, ("X", [2], 1)), "0" * (N - 4) + "1+r+"
    found = fit.predict(observable, prep, 2e-5)
    assert abs(found - system.model.predict(observable, prep, 2e-5)) < 4 * found.stderr < 0.03
    assert fit.stderr.h("ZZ", [8, 9]) == np.inf
    assert np.abs(pulls(fit, system.model)).max() < 4
    preps, bases, delays, counts = data.to_counts()
    blanked = [{"0" * 8 + bits[8:]: 0 for bits in seen} for seen in counts]
    for old, new in zip(counts, blanked, strict=True):
        for bits, count in old.items():
            new["0" * 8 + bits[8:]] += count
    again = learn(ShadowData.from_counts(preps, bases, delays, blanked), edges=EDGES, around=[2])
    assert same_fit(again, fit)


def test_all_local_marginals_from_one_fit(device):
    system, _, fit = device
    prep = ("+0r1-l" * 3)[:N]
    for pair in EDGES:
        found, true = (m.reduced_state(pair, prep, 1.5e-5).data for m in (fit.model, system.model))
        assert np.linalg.norm(found - true, "nuc") < 0.03
