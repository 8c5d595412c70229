"""A run keeps to the rules of an IBM account, on every plan."""

import warnings
from types import SimpleNamespace

import pytest
from cloud import Cloud, brief, counts_of
from qiskit import QuantumCircuit
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

from qiskit_lindblad import DeviceLearning, LindbladError, LindbladianLearning, covering_layers
from qiskit_lindblad._frontend.sending import account

TOO_SOON = RequestsApiError("Slow down", 429)


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only by sleeping."""
    fake = SimpleNamespace(now=0.0, monotonic=lambda: fake.now)
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + seconds)
    monkeypatch.setattr(account, "time", fake)
    return fake


@pytest.fixture
def cloud(tmp_path, clock):
    cloud = Cloud(tmp_path)
    cloud.arrivals, run = [], cloud.program_run
    cloud.program_run = lambda **request: cloud.arrivals.append(clock.now) or run(**request)
    return cloud


def test_no_minute_has_more_than_five_jobs_even_across_runs(cloud):
    ids = [job for _ in range(2) for job in brief([0], cloud.device, per_job=12).submit()]
    assert len(set(ids)) == len(cloud.requests) == 12
    assert all(b - a > 60 for a, b in zip(cloud.arrivals, cloud.arrivals[5:], strict=False))
    assert cloud.arrivals[4] == 0 and cloud.arrivals[-1] < 130


def test_a_refusal_for_the_rate_is_retried_but_not_for_ever(cloud):
    cloud.faults = {"run": [TOO_SOON, TOO_SOON, None, TOO_SOON]}
    assert len(brief([0], cloud.device, per_job=36).submit()) == len(cloud.requests) == 2
    cloud.faults = {"run": [None, *[TOO_SOON] * 100]}
    with pytest.warns(UserWarning, match="Job 2 and any after it"):
        assert len(brief([0], cloud.device, per_job=36).submit()) == 1
    assert cloud.arrivals[-1] < 600


def test_a_job_whose_answer_is_lost_is_found_and_never_sent_again(cloud):
    lost = RequestsApiError("Gateway timeout at /jobs/429", 504)
    cloud.faults = {"answer": [None, lost]}
    result = brief([0], cloud.device, per_job=24).run(analysis=None)
    assert len(counts_of(result)) == 72 and len(cloud.requests) == 3
    cloud.faults = {"answer": [None, lost], "list": [lost]}
    with pytest.warns(UserWarning, match="Job 2 and any after it"):
        brief([0], cloud.device, per_job=24).submit()
    assert len(cloud.requests) == 5


@pytest.mark.parametrize("make", [brief, DeviceLearning])
def test_a_dry_run_without_a_mock_device_is_local_and_says_so(cloud, make):
    cloud.has_mocks = False
    with pytest.warns(UserWarning, match="no mock device"):
        result = make([0], cloud.device).run(dry_run=True).block_for_results()
    assert not cloud.requests and not result.artifacts()


def test_a_mock_devices_bits_are_never_analysed(cloud, tmp_path):
    mock, path = cloud.service.backend("mock_manila"), tmp_path / "counts.npz"
    with pytest.warns(UserWarning, match="random bits"):
        result = brief([0], mock).run(save_counts=path).block_for_results()
    assert len(result.data()) == 72 and not result.artifacts() and not path.exists()
    for collect in (
        lambda: counts_of(result),
        lambda: LindbladianLearning.resume(result.job_ids, cloud.service),
        lambda: BatchExperiment([brief([0], mock)], mock).run(shots=10),
    ):
        with pytest.raises(LindbladError, match="mock device"):
            collect()


@pytest.mark.parametrize(
    ("usage", "message"),
    [
        ({"usage_limit_ru": 9000, "usage_consumed_ru": 100}, None),
        ({"usage_limit_ru": 9000, "usage_consumed_ru": 8500}, "500 resource units"),
        ({"usage_allocation_ru": 12}, "12 resource units"),
        ({"usage_limit_reached": True}, "reached its limit"),
    ],
)
def test_a_plan_that_may_run_out_is_warned_of(cloud, usage, message):
    cloud.usage = usage
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        brief([0], cloud.device).submit()
    ours = [str(w.message) for w in caught if "The run needs" in str(w.message)]
    assert [message in text for text in ours] == [True] * bool(message)


def test_a_users_tags_come_first_and_a_job_has_at_most_eight(cloud):
    for count in (6, 7, 8):
        tags = list("abcdefgh"[:count])
        brief([0], cloud.device).submit(job_tags=tags)
        sent = cloud.requests[-1]["job_tags"]
        assert len(sent) == 8 and sent[:count] == tags
        assert sent[-1].startswith("lindblad-") == (count < 8)
    sampler = SamplerV2(cloud.device, options={"environment": {"job_tags": ["theirs"]}})
    with pytest.raises(LindbladError, match="have 9"):
        brief([0], cloud.device).submit(sampler=sampler, job_tags=tags)
    with pytest.raises(LindbladError, match="86 characters"):
        brief([0], cloud.device).submit(job_tags=["x" * 87])
    assert len(cloud.requests) == 3


def test_a_composite_of_too_many_jobs_is_refused(cloud):
    composite = BatchExperiment([brief([0], cloud.device)], cloud.device)
    composite.set_experiment_options(max_circuits=12)
    with pytest.raises(LindbladError, match="6 jobs at once"):
        composite.run(shots=10)
    assert not cloud.requests


@pytest.mark.parametrize("rep_delay", [1e-6, 20e-6, 100e-6])
def test_the_estimate_follows_a_short_rep_delay(rep_delay):
    backend = FakeManilaV2()
    experiment = brief([0], backend)
    experiment.set_run_options(rep_delay=rep_delay)
    steps = {"reset": 1, "sx": 4, "measure": 1}
    length = sum(n * backend.target[name][0,].duration for name, n in steps.items())
    exact = 2 + 72e4 * (rep_delay + length + experiment.delays().mean())
    assert exact * 0.999 < experiment.estimate_device_time(10_000) < 1.25 * exact


def test_too_many_gates_for_a_circuit_are_refused_before_it_is_built(monkeypatch):
    backend = FakeTorino()
    layer = covering_layers(backend, skip_unusable=False)[0]
    depth = 2 * (2_500_000 // len(layer))
    monkeypatch.setattr(QuantumCircuit, "compose", None)
    options = {"layer": layer, "num_settings": 1, "skip_unusable": False}
    assert LindbladianLearning(range(133), backend, depths=[0, depth], **options).job_info()
    with pytest.raises(LindbladError, match="two-qubit gates, above IBM's limit of 5,000,000"):
        LindbladianLearning(range(133), backend, depths=[0, depth + 2], **options).submit()
