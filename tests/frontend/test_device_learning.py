"""One run of a whole device."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cloud import Cloud, Provider, brief, jobs_of, true_t1
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

from qiskit_lindblad import (
    DeviceLearning,
    DeviceModel,
    LindbladError,
    LindbladianLearning,
    ShadowData,
)


def chain(length=4):
    """A line of CZ gates whose published values differ from qubit to qubit."""
    edges = [[q, q + 1] for q in range(length - 1)]
    return GenericBackendV2(length, ["cz", "sx", "x", "rz"], coupling_map=edges, seed=3)


def publish(backend, name, qubits, error):
    listed = InstructionProperties(1e-7, error)
    backend.target.update_instruction_properties(name, qubits, listed)


def device_of(result):
    assert not result.block_for_results().analysis_errors()
    return result.artifacts("device").data


@pytest.fixture(scope="module")
def run():
    backend = chain()
    publish(backend, "measure", (3,), 0.5)
    publish(backend, "cz", (1, 2), 1.0)
    publish(backend, "cz", (0, 1), 0.004)
    experiment = DeviceLearning(None, backend, device_time=120, seed=1)
    return backend, experiment.run(seed_simulator=1).block_for_results()


def test_a_fake_backend_gives_its_published_values_and_names_what_is_left_out(run):
    backend, result = run
    device = device_of(result)
    assert device.physical_qubits == (0, 1, 2) and device.quality == "good"
    row = device.row("gate_error", (0, 1), "cz")
    assert abs(row.value - 0.004) < 4 * row.stderr < 0.001
    for q in range(3):
        row = device.row("T1", (q,))
        assert abs(row.value - backend.target.qubit_properties[q].t1) < 4 * row.stderr
    said = " ".join(device.warnings)
    assert "Qubit 3 is left out: its published readout" in said
    assert "gate on qubits [1, 2] is left out" in said
    table = result.analysis_results("gate_error", dataframe=True)
    assert sorted(table.gate) == ["cz"] + ["sx"] * 3 + ["x"] * 3
    assert any(name.startswith("device_map") for name in result.figure_names)


def test_its_data_is_saved_and_reloaded_whole(run):
    result = run[1]
    again = json.loads(json.dumps(result, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert isinstance(device_of(again), DeviceModel)
    assert device_of(again).summary().equals(device_of(result).summary())
    assert again.experiment.config().experiment_options["seed"] == 1
    analysis = again.experiment.analysis
    assert analysis.shadow_data(again) == analysis.shadow_data(result)


def test_every_job_has_every_part_and_every_direction_of_a_gate():
    experiment = DeviceLearning([1, 2], FakeManilaV2(), device_time=70)
    jobs = jobs_of(experiment, False)
    assert len(jobs) == 3
    for pubs, _ in jobs:
        waits = [c.metadata for c, _ in pubs if "depth" not in c.metadata]
        assert len({m["xval"] for m in waits}) == 18 and any("echoes" in m for m in waits)
        assert any(m["xval"] == 0 and m["bases"] == ["ZZ"] * len(m["bases"]) for m in waits)
        gates = {
            (i.name, *(c.find_bit(q).index for q in i.qubits))
            for c, _ in pubs
            if c.metadata.get("depth") == 1
            for i in c.data
        }
        assert gates >= {("cx", 1, 2), ("cx", 2, 1)}
        assert len({c.metadata.get("layer") for c, _ in pubs}) == 7  # waits; 2 each: sx, cx, timing


def test_a_whole_heron_fits_its_budget():
    backend = FakeKingston()
    for seconds, fewest in ((70, 50), (360, 300)):
        experiment = DeviceLearning(None, backend, device_time=seconds)
        assert 0.97 * seconds < experiment.estimate_device_time() <= seconds
        assert experiment.job_info()["Shots for each circuit"] > fewest
    assert 146 not in experiment.physical_qubits and len(experiment.physical_qubits) > 150
    assert 340 < experiment.estimate_device_time(shots=400) <= 360


def test_a_lost_job_costs_precision_and_the_ids_are_enough(tmp_path):
    cloud, path = Cloud(tmp_path), tmp_path / "counts.npz"
    experiment = DeviceLearning([3], cloud.device, device_time=70, seed=2)
    experiment.analysis.set_options(plot=False, executor=ThreadPoolExecutor(1))
    ids = experiment.submit()
    whole = device_of(experiment.resume(ids, cloud.service))
    cloud.states, cloud.retired = {ids[1]: "Failed"}, True
    with pytest.warns(UserWarning, match="job-001 failed"):
        result = DeviceLearning.resume(ids, cloud.service, save_counts=path)
        rest = device_of(result)
    assert not result.figure_names and "missing_data" in {f.kind for f in rest.findings}
    assert np.array_equal(
        rest.summary().quality == "published", whole.summary().quality == "published"
    )
    first, second = (device.row("T1", (3,)) for device in (whole, rest))
    assert 1.05 < second.stderr / first.stderr < 1.5
    assert abs(second.value - true_t1(3)) < 4 * second.stderr
    assert ShadowData.load(path).run.calibration is not None
    with pytest.raises(LindbladError, match=r"call DeviceLearning\.resume"):
        LindbladianLearning.resume(ids, cloud.service)
    cloud.retired = False
    with pytest.raises(LindbladError, match=r"call LindbladianLearning\.resume"):
        DeviceLearning.resume(brief([3], cloud.device).submit(), cloud.service)


def test_another_provider_gets_fewer_circuits():
    provider = Provider(published=[QubitProperties(t1=7e-5, t2=7e-5)] * 2)
    sizes = [
        DeviceLearning([0], backend).job_info()["Total number of circuits in the experiment"]
        for backend in (provider, FakeManilaV2())
    ]
    assert sizes[0] < sizes[1]


def test_refusals_spend_nothing(tmp_path):
    cloud = Cloud(tmp_path)
    misnamed = DeviceLearning([0, 1], cloud.device)
    misnamed.analysis.set_options(edges=[(0, 4)])
    for make, message in [
        (lambda: DeviceLearning(None), "give a backend"),
        (lambda: DeviceLearning(None, "ibm_kingston"), "must be a Qiskit backend"),
        (lambda: DeviceLearning([7], cloud.device), "does not exist"),
        (lambda: DeviceLearning([0], cloud.device, device_time=-1), "above zero"),
        (lambda: DeviceLearning([0, 1], cloud.device, device_time=5), "raise device_time"),
        (lambda: DeviceLearning([0], Provider()), "qubit_properties"),
        (lambda: misnamed, "not among the physical qubits"),
    ]:
        with pytest.raises(LindbladError, match=message):
            make().run()
    assert not cloud.requests


def test_a_large_fake_gets_the_same_circuits_in_fewer_jobs():
    protocol = DeviceLearning(range(12), chain(12), device_time=70, seed=1)._protocol()
    quick = protocol.without_repeats()
    assert (protocol.workload.jobs, quick.workload.jobs) == (3, 1)
    assert quick.workload.shots == protocol.workload.shots
    for one, other in zip(protocol.timetable.groups, quick.timetable.groups, strict=True):
        assert np.array_equal(one.preps, other.preps) and one.variants == other.variants
