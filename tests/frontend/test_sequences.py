"""Echoes and variants, from the options to the circuits and back into the data."""

import json
import shutil
from collections import Counter

import numpy as np
import pytest
from cloud import ANGLE, USUAL, Cloud, Provider, brief, checked_fit, counts_of, jobs_of, true_t1
from places import SUPPORT
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import RGate, XGate
from qiskit.quantum_info import Operator
from qiskit_experiments.framework import ExperimentDecoder, ParallelExperiment
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import LindbladError, LindbladianLearning, ShadowData, plan
from qiskit_lindblad._design.clock import UsageRule
from qiskit_lindblad._frontend.building.workload import Costs, Workload

MANILA = FakeManilaV2()


def cx():
    layer = QuantumCircuit(2)
    layer.cx(0, 1)
    return layer


def middle(circuit):
    """The instructions between the preparation and the measurement."""
    fences = [j for j, item in enumerate(circuit.data) if item.name == "barrier"]
    return circuit.data[fences[0] + 1 : fences[-2]]


def test_every_wait_starts_in_the_same_frame():
    circuits = LindbladianLearning([0], max_delay=1e-5, num_delays=2).circuits()
    for circuit in circuits:
        names = [item.name for item in circuit.data]
        turns = [i.params[0] for i in circuit.data[: names.index("barrier")] if i.name == "rz"]
        assert sum(turns) == pytest.approx(0, abs=1e-12)
    assert len({circuit.metadata["prep"] for circuit in circuits}) == 6


def test_an_echo_is_centred_on_the_qubits_that_its_label_names_and_fills_its_delay():
    qubits, target = [3, 1, 2], MANILA.target
    experiment = LindbladianLearning(qubits, MANILA, num_settings=24, seed=1)
    echoes = [c for c in experiment._transpiled_circuits() if "echoes" in c.metadata]
    assert {c.metadata["echoes"] for c in echoes} == {"011", "100", "111"}
    for circuit in echoes:
        for q, digit in zip(qubits, circuit.metadata["echoes"][::-1], strict=True):
            own = [i for i in middle(circuit) if i.qubits == (circuit.qubits[q],)]
            assert [i.name for i in own] == ["delay", *["x"] * int(digit), "delay"]
            assert own[0].params == own[-1].params and own[0].params[0] % 16 == 0
            whole = 2 * own[0].params[0] * target.dt + target["x"][q,].duration
            assert whole == pytest.approx(circuit.metadata["xval"], rel=1e-9)


@pytest.mark.parametrize(
    "gates", [USUAL, (*USUAL, XGate()), (RGate(ANGLE, Parameter("phase")), Delay(ANGLE))]
)
def test_an_echo_pulse_is_an_x_in_any_gate_set(gates):
    circuits = brief([0], Provider(gates), echo_share=0.3)._transpiled_circuits()
    circuit = next(c for c in circuits if "echoes" in c.metadata)
    pulse = QuantumCircuit(1)
    for item in middle(circuit):
        assert item.name in {"barrier", *(gate.name for gate in gates)}
        pulse.append(item.operation, [0])
    assert Operator(pulse).equiv(XGate())


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({}, 0.09, 0.21),
        ({"num_settings": 40}, 0.09, 0.21),
        ({"echo_share": 0}, 0, 0),
        ({"echo_share": 0.4}, 0.38, 0.42),
        ({"num_delays": 7, "num_settings": 40}, 0, 0),
        ({"max_delay": 5e-5, "num_settings": 40}, 0, 0),
        ({"max_delay": 5e-5, "num_delays": 7, "num_settings": 40, "echo_share": 0.2}, 0.19, 0.21),
    ],
)
def test_echoes_take_their_share_of_the_time_and_change_no_size(options, low, high):
    experiment = LindbladianLearning([0, 1], MANILA, seed=1, **options)
    ((pubs, _),) = jobs_of(experiment, False)
    sizes, seconds = Counter(), Counter()
    for circuit, rows in pubs:
        sizes[circuit.metadata["xval"]] += len(rows)
        seconds["echoes" in circuit.metadata] += len(rows) * (350e-6 + circuit.metadata["xval"])
    assert low <= seconds[True] / seconds.total() <= high
    assert sizes == dict.fromkeys(experiment.delays(), options.get("num_settings", 150))
    assert len(sizes) == options.get("num_delays", len(sizes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"echo_share": 15}, "from 0 to 0.75"),
        ({"echo_share": -0.1}, "echo_share"),
        ({"echo_share": 0.1, "layer": cx()}, "for idle qubits"),
        ({"variants": True}, "give layer"),
        ({"variants": "no", "layer": cx()}, "True, False or None"),
        ({"echo_share": 0.5, "delays": [0, 2e-8]}, "cannot hold an echo"),
    ],
)
def test_bad_sequences_are_refused(options, message):
    with pytest.raises(LindbladError, match=message):
        LindbladianLearning([0, 1], MANILA, **options).circuits()


def test_echoes_reach_the_data_by_every_route(tmp_path):
    cloud, provider, path = Cloud(tmp_path), Provider(forgets=True), tmp_path / "counts.npz"
    experiment = brief([1, 0], cloud.device, echo_share=0.3, num_delays=8)
    ids = experiment.submit(shots=1000)
    result = LindbladianLearning.resume(experiment, ids, cloud.service, save_counts=path)
    fit, data = checked_fit(result), counts_of(result)
    assert fit.quality == "good" and fit.model.t2(0) == pytest.approx(true_t1(1), rel=0.1)
    assert ShadowData.load(path) == data
    sent = Counter(c.metadata.get("echoes", "00") for c in experiment.circuits())
    found = Counter()
    for (first, second), shots in zip(data.echoes.tolist(), data.shots, strict=True):
        found[f"{second}{first}"] += shots / 1000
    assert found == sent and len(sent) == 4
    elsewhere = brief([1, 0], provider, echo_share=0.3).run(analysis=None, shots=10)
    assert counts_of(elsewhere).echoes.any()
    children = [brief([q], None, echo_share=0.3, num_delays=8) for q in (3, 1)]
    together = ParallelExperiment(children, cloud.device).run(shots=1000).block_for_results()
    assert [a.data.quality for a in together.artifacts("lindbladian")] == ["good"] * 2


def test_a_plan_with_echoes_runs_them():
    sizes = {"accuracy": 500, "t1": 100e-6, "t2": 80e-6, "max_delay": 1e-4}
    proposal = plan([0], echo_share=0.3, **sizes)
    circuits = LindbladianLearning.from_plan(proposal).circuits()
    assert 0.2 < np.mean(["echoes" in c.metadata for c in circuits]) < 0.3
    assert proposal.shots != plan([0], **sizes).shots and "30% of that time" in str(proposal)


@pytest.mark.parametrize(
    ("options", "varied"),
    [({}, True), ({"variants": False}, False), ({"depths": [0, 2, 8]}, False)]
    + [({"depths": [0, 2, 8], "variants": True}, True)],
)
def test_a_layer_has_variants_unless_it_is_told_otherwise(options, varied):
    experiment = LindbladianLearning([0, 1], MANILA, layer=cx(), num_settings=40, **options)
    pubs = [pub for job, _ in jobs_of(experiment, False) for pub in job]
    assert any("variants" in circuit.metadata for circuit, _ in pubs) == varied
    assert sum(len(rows) for _, rows in pubs) == 40 * len(experiment.depths())
    if "depths" in options:
        assert {circuit.metadata["depth"] for circuit, _ in pubs} == {0, 2, 8}


def test_any_groups_fall_into_jobs_that_keep_the_limits_and_lose_no_circuit():
    rng = np.random.default_rng(0)
    for _ in range(60):
        count = int(rng.integers(1, 12))
        rows, limit = rng.integers(1, 90, count), int(10 ** rng.uniform(0, 3))
        instructions, operations, angles = (10 ** rng.uniform(0, 6.3, (3, count))).astype(int)
        costs = Costs(rng.uniform(0, 1e-3, count), instructions, operations, angles)
        work = Workload(costs, rows, 1, 100, UsageRule(), None, limit, int(rng.integers(1, 4)))
        pieces, steps, held = list(work.pieces()), [work.steps_of(s) for s in range(count)], []
        for piece in pieces:
            groups = [s for s in range(count) for step in steps[s] if step in piece.steps]
            held += (groups := groups[piece.places] if len(piece.steps) == 1 else groups)
            assert 0 < len(groups) <= limit
            assert instructions[groups].sum() <= 26.8e6 and angles[groups].sum() <= 4e6
        assert np.array_equal(np.bincount(held), rows)
        assert len(pieces) == work.jobs >= min(work.fewest_jobs, rows.max())


def test_a_layers_job_and_experiment_of_the_second_release_resume(tmp_path):
    cloud, folder = Cloud(tmp_path), SUPPORT / "old_jobs"
    shutil.copy(folder / "layer-job-v2.json", tmp_path / "job-000.json")
    saved = json.loads((folder / "layer-experiment-v2.json").read_text(), cls=ExperimentDecoder)
    for caller in (saved, LindbladianLearning):
        data = counts_of(caller.resume(["job-000"], cloud.service))
        assert data.physical_qubits == (2,) and data.shots.sum() == 3 * 18 * 400
        assert {op.name for op in data.layer.operations} == {"delay", "x"}
        assert np.allclose(np.unique(data.delays) / data.layer.duration, [0, 2, 8])
