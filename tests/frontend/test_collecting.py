"""What device time bought is kept, whatever happens to the connection or the process."""

import json
import pickle
import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from cloud import Cloud, Provider, brief, checked_fit, counts_of, true_t1
from places import SUPPORT
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import (
    BatchExperiment,
    CompositeAnalysis,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
)
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_lindblad import (
    LindbladError,
    LindbladianLearning,
    LindbladianLearningAnalysis,
    ShadowData,
)
from qiskit_lindblad._core.data import circuits_of
from qiskit_lindblad._frontend import internals
from qiskit_lindblad._frontend.collecting import waiting

TESTS = SUPPORT
OUTAGE = RequestsApiError("Max retries exceeded")


@pytest.fixture
def cloud(tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "FIRST_PAUSE", 1e-3)
    monkeypatch.setattr(waiting, "LONGEST_PAUSE", 1e-2)
    cloud = Cloud(tmp_path)
    yield cloud
    cloud.states, cloud.default_state = {}, "Cancelled"  # or a failed test would wait for ever


def test_the_data_records_its_rounds_and_its_run(cloud):
    result = brief([3, 2], cloud.device).run(shots=1000)
    checked_fit(result)
    data, target = counts_of(result), cloud.fake.target
    assert all(len(set(data.delays[circuits_of(data).rounds == r])) == 4 for r in range(10))
    assert (data.run.backend, data.run.job_ids) == ("fake_manila", ("job-000",))
    assert [span.rounds for span in data.run.timing] == [(j // 4,) for j in range(40)]
    assert pytest.approx({q: target.qubit_properties[q].t1 for q in (2, 3)}) == data.run.T1
    assert data.run.gate_error == {(2, 3): target["cx"][2, 3].error}
    assert set(data.run.zz) == {(2, 3)} and set(data.run.coords) == {2, 3}
    assert counts_of(pickle.loads(pickle.dumps(result))) == data


@pytest.mark.parametrize(
    "faults",
    [{"poll": [OUTAGE] * 40}, {"download": [OUTAGE, "", "{"]}, {"poll": [OSError("no route")] * 9}],
)
def test_a_bad_connection_loses_nothing(cloud, faults):
    cloud.faults = faults
    result = brief([0], cloud.device).run(analysis=None)
    assert len(counts_of(result)) == 72
    assert not any(faults.values()) and not result.metadata["lindblad"]["failures"]


@pytest.mark.parametrize(
    ("states", "faults", "message"),
    [
        ({"job-001": "Failed"}, {}, "job-001 failed .*warm"),
        ({"job-001": "Cancelled"}, {}, "job-001 was cancelled"),
        ({}, {"run": [None, None, OUTAGE]}, "Job 3 and any after it"),
    ],
)
def test_a_failed_job_loses_only_its_own_shots(cloud, states, faults, message):
    cloud.states, cloud.faults = states, faults
    with pytest.warns(UserWarning, match=message):
        fit = checked_fit(brief([1], cloud.device, per_job=24).run(shots=1000))
    assert "24 of 72 circuits have no counts" in " ".join(fit.warnings)


def test_an_unreadable_result_is_not_called_a_failure_and_can_be_resumed(cloud):
    cloud.faults = {"download": [""] * 7}
    with pytest.warns(UserWarning, match="do not pay for it again"):
        result = brief([0], cloud.device).run(analysis=None, shots=1000).block_for_results()
    checked_fit(LindbladianLearning.resume(result.job_ids, cloud.service))


def test_a_partly_failed_result_keeps_its_good_circuits():
    class Faltering(Provider):
        def run(self, circuits, **options):
            job = super().run(circuits, **options)
            job.result().success = job.result().results[5].success = False
            return job

    with pytest.warns(UserWarning, match="failed in 1 of its circuits"):
        assert len(counts_of(brief([0], Faltering()).run(analysis=None))) == 71


def test_an_interrupt_shows_the_ids(cloud, monkeypatch, caplog):
    cloud.faults = {"run": [None, KeyboardInterrupt()]}
    with pytest.raises(KeyboardInterrupt) as caught:
        brief([0], cloud.device, per_job=36).run()
    assert "job-000" in caught.value.__notes__[0] and "job-000" in caplog.text

    def interrupted(self, timeout):
        raise KeyboardInterrupt

    result = brief([0], cloud.device).run(analysis=None).block_for_results()
    monkeypatch.setattr(ExperimentData, "block_for_results", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        result.block_for_results()
    assert "job-001" in caught.value.__notes__[0]


def test_a_script_exits_while_queued_and_another_process_needs_only_the_ids(cloud, tmp_path):
    script = """if True:
        import sys, threading
        from cloud import Cloud, brief
        cloud = Cloud(sys.argv[1])
        cloud.default_state = "Queued"
        experiment = brief([4, 2, 3], cloud.device, locality=2, edges=[(2, 3)], num_settings=72)
        experiment.analysis.set_options(false_discovery=0.011)
        experiment.run()
        brief([0], cloud.device).run(analysis=None, save_counts=sys.argv[2])
        finish = threading.Timer(0.5, cloud.states.update, [{"job-001": "Completed"}])
        finish.daemon = True
        finish.start()
    """
    command = [sys.executable, "-c", script, tmp_path, tmp_path / "counts.npz"]
    output = subprocess.run(command, capture_output=True, text=True, cwd=TESTS, timeout=200)
    assert output.returncode == 0 and "resume(['job-000']" in output.stderr, output.stderr
    assert len(ShadowData.load(tmp_path / "counts.npz")) == 72  # for these it waited
    cloud.retired = True
    result = LindbladianLearning.resume(["job-000"], cloud.service)
    fit = checked_fit(result)
    assert (fit.physical_qubits, fit.details["false_discovery"]) == ((4, 2, 3), 0.011)
    assert len(result.analysis_results("zz", dataframe=True)) == 1 and not result.figure_names


def test_resume_refuses_jobs_that_are_not_the_experiments(cloud):
    ids = brief([0, 1], cloud.device).submit()
    other = brief([2, 1], cloud.device).submit()
    for qubits in ([3, 4], [1, 0], [0]):
        with pytest.raises(LindbladError, match=r"ran on qubits \[0, 1\]"):
            brief(qubits, None).resume(ids, cloud.service)
    assert not cloud.downloads  # a private job's result can be read only once
    cloud.default_state = "Queued"
    with pytest.raises(LindbladError, match=r"ran on qubits \[0, 1\]"):
        brief([3, 4], None).resume(ids, cloud.service)
    cloud.default_state = "Completed"
    with pytest.warns(UserWarning, match="ran on qubits"):
        mixed = LindbladianLearning.resume(ids + other, cloud.service).block_for_results()
    assert not mixed.artifacts()
    with pytest.raises(LindbladError, match="No job was found"):
        LindbladianLearning.resume(["job-999"], cloud.service)


def test_a_queued_jobs_record_replaces_the_callers_defaults(cloud):
    experiment = brief([1], cloud.device)
    experiment.analysis.set_options(false_discovery=0.011, projection="max")
    ids = experiment.submit(shots=1000)
    cloud.default_state = "Queued"
    caller = LindbladianLearning([1])
    caller.analysis.set_options(false_discovery=0.03)
    result = caller.resume(ids, cloud.service)
    cloud.default_state = "Completed"
    fit = checked_fit(result)
    assert fit.details["false_discovery"] == 0.03 and not result.figure_names
    assert "missing_data" not in {finding.kind for finding in fit.findings}


def test_jobs_of_the_first_release_resume(cloud, tmp_path):
    shutil.copy(TESTS / "old_jobs" / "job-000.json", tmp_path)
    with pytest.raises(LindbladError, match=r"ran on qubits \[3, 1\]"):
        brief([1, 3], None).resume("job-000", cloud.service)
    cloud.retired = True
    for caller in (brief([3, 1], None), LindbladianLearning):
        fit = checked_fit(caller.resume("job-000", cloud.service))
        assert fit.physical_qubits == (3, 1)
        assert "missing_data" not in {finding.kind for finding in fit.findings}


def test_a_layers_jobs_are_never_read_as_idle(cloud):
    echo = QuantumCircuit(1)
    echo.delay(4, unit="us")
    echo.x(0)
    experiment = brief([2], cloud.device, layer=echo, max_delay=None, num_delays=4)
    ids = experiment.submit()
    restored = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for caller in (restored, LindbladianLearning([2])):
        caller.analysis = None
        data = counts_of(caller.resume(ids, cloud.service))
        assert data.layer == experiment.layer
        assert np.allclose(np.unique(data.delays), experiment.depths() * data.layer.duration)
    with pytest.raises(LindbladError, match="layer"):
        counts_of(caller.resume(ids + brief([2], cloud.device).submit(), cloud.service))


def test_counts_reach_the_disk_job_by_job_and_before_the_analysis(cloud, tmp_path):
    path, cloud.states = tmp_path / "counts.npz", {"job-001": "Queued"}
    result = brief([0], cloud.device, per_job=36).run(analysis=None, save_counts=path)
    result._job_futures["job-000"].result()
    assert len(ShadowData.load(path)) == 36
    seen = []
    result.add_analysis_callback(lambda data: seen.append(ShadowData.load(path)))
    cloud.states = {}
    assert [counts_of(result)] == seen
    again = brief([0], None).resume(result.job_ids, cloud.service, save_counts=tmp_path / "b.npz")
    assert counts_of(again) == ShadowData.load(tmp_path / "b.npz") == seen[0]


def test_reanalysis_waits_for_a_queued_job_and_downloads_it_once(cloud):
    experiment = brief([0], cloud.device)
    first = experiment.run(shots=1000).block_for_results()
    cloud.default_state = "Queued"
    first.add_jobs([cloud.service.job(j) for j in experiment.submit(shots=1000)])
    again = experiment.analysis.run(first)
    cloud.default_state = "Completed"
    checked_fit(again)
    data = counts_of(again)
    assert data == counts_of(first) and data.shots.sum() == 144_000
    assert set(circuits_of(data).rounds) == set(range(20)) and cloud.downloads == [
        "job-000",
        "job-001",
    ]


def test_the_frameworks_own_recovery_finds_the_counts(cloud):
    result = brief([3, 0], cloud.device, per_job=36).run(analysis=None, shots=1000)
    data = counts_of(result)
    plain = ExperimentData()
    plain.add_jobs([cloud.service.job(job_id) for job_id in result.job_ids])
    database = SimpleNamespace(
        experiment=lambda *args, **options: result._db_data.copy(),
        experiment_has_file=lambda *args: False,
        analysis_results=lambda **options: [],
    )
    loaded = ExperimentData.load(result.experiment_id, database, cloud.service)
    decoded = json.loads(json.dumps(result, cls=ExperimentEncoder), cls=ExperimentDecoder)
    decoded.provider = cloud.service
    assert counts_of(plain) == counts_of(loaded) == counts_of(decoded) == data
    checked_fit(LindbladianLearningAnalysis().run(plain, locality=1))


def test_a_provider_that_drops_metadata_is_labelled_by_order():
    provider = Provider(forgets=True, max_circuits=40)
    experiment = brief([1, 0], provider)
    result = experiment.run(shots=1000)
    assert checked_fit(result).model.t1(0) == pytest.approx(true_t1(1), rel=0.15)
    with pytest.warns(UserWarning, match="without labels"):
        assert counts_of(experiment.resume(result.job_ids, provider)) == counts_of(result)
    unseeded = brief([1, 0], provider, seed=None)
    unseeded.analysis = None
    with pytest.warns(UserWarning, match="carry no labels"):
        assert not unseeded.resume(result.job_ids, provider).block_for_results().data()


def test_ids_alone_are_enough_where_a_service_returns_no_inputs():
    provider = Provider()
    ids = brief([1], provider).submit(shots=1000)
    assert checked_fit(LindbladianLearning.resume(ids, provider)).physical_qubits == (1,)
    with pytest.raises(LindbladError, match=r"ran on qubits \[1\]"):
        brief([0], provider).resume(ids, provider)


def test_a_composites_jobs_are_collected_by_the_route_that_the_error_names(cloud):
    composite = BatchExperiment([brief([2], None)], cloud.device)
    ids = composite.run(analysis=None, shots=1000).job_ids
    with pytest.raises(LindbladError, match=r"ExperimentData\(experiment=composite\)"):
        LindbladianLearning.resume(ids, cloud.service)
    data = ExperimentData(experiment=composite)
    data.add_jobs([cloud.service.job(job_id) for job_id in ids])
    checked_fit(composite.analysis.run(data))


def test_a_timeout_cancels_the_late_job_and_keeps_the_others(cloud):
    cloud.states = {"job-001": "Queued"}
    with pytest.warns(UserWarning, match="job-001 was cancelled"):
        result = brief([0], cloud.device, per_job=36).run(analysis=None, timeout=0.3)
        done = threading.Event()
        result.add_analysis_callback(lambda data: done.set())
        assert done.wait(60) and len(result.data()) == 36


def test_the_private_names_that_we_rely_on_still_exist():
    experiment, backend = T1([0], [0, 1e-6, 2e-6]), AerSimulator()
    owners = {
        "ExperimentData": ExperimentData(),
        "BaseExperiment": experiment,
        "CompositeAnalysis": CompositeAnalysis([]),
        "SamplerV2": SamplerV2(backend),
        "AerSampler": AerSampler(),
        "threading": threading,
    }
    gone = [
        f"{owner}.{name}"
        for owner, names in internals.RELIED_ON.items()
        for name in names
        if not hasattr(owners[owner], name)
    ]
    assert not gone, f"_frontend/internals.py relies on {gone}, which this release lacks"
    parents = []
    experiment._finalize = lambda: parents.append(internals.running_parent())
    sampler = AerSampler()
    BatchExperiment([experiment], backend).run(sampler=sampler, analysis=None, shots=1)
    assert parents[0] and parents[0].sampler is sampler, (
        "internals.running_parent no longer finds `experiment` and `sampler` in BaseExperiment.run"
    )
