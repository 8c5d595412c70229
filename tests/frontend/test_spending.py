"""Device time is spent as the user meant, on every route."""

import logging
import warnings
from collections import Counter

import numpy as np
import pytest
from cloud import ANGLE, USUAL, Cloud, Provider, brief, checked_fit, counts_of, jobs_of
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Parameter
from qiskit.circuit.library import RGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Statevector
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import Batch, SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeArmonkV2, FakeBerlin, FakeManilaV2

from qiskit_lindblad import LindbladError, LindbladianLearning, plan
from qiskit_lindblad._core.data import circuits_of

pytestmark = pytest.mark.filterwarnings("ignore:Job .* was cancelled")
MANILA, BERLIN = FakeManilaV2(), FakeBerlin()


@pytest.fixture
def cloud(tmp_path):
    return Cloud(tmp_path)


def seconds_sent(cloud, rep_delay):
    """IBM's usage rule, applied to what arrived."""
    total = 0
    for index in range(len(cloud.requests)):
        program = cloud.program(f"job-{index:03}")
        total += 2
        for item in program.items:
            busy = Counter()
            for step in item.circuit.data:
                q = item.circuit.find_bit(step.qubits[0]).index
                if step.name == "delay":
                    busy[q] += step.operation.duration * cloud.fake.dt
                elif step.name == "x":
                    busy[q] += cloud.fake.target["x"][q,].duration
            shot = rep_delay + 100e-6 + max(busy.values(), default=0)
            total += len(item.circuit_arguments) * program.shots * shot
    return total


@pytest.mark.parametrize(
    ("fake", "rep_delay", "options", "budget"),
    [
        (FakeManilaV2, 250e-6, {}, 90),
        (FakeBerlin, 4e-3, {}, 90),
        (FakeManilaV2, 250e-6, {"device_time": 20}, 20),
    ],
)
def test_what_is_sent_fills_the_budget(tmp_path, fake, rep_delay, options, budget):
    cloud = Cloud(tmp_path, fake)
    experiment = LindbladianLearning([2, 0], cloud.device, **options)
    experiment.submit()
    assert seconds_sent(cloud, rep_delay) == pytest.approx(experiment.estimate_device_time())
    assert 0.9 * budget < experiment.estimate_device_time() <= budget


def test_any_budget_is_kept_and_given_sizes_stay():
    rng = np.random.default_rng(0)
    for _ in range(20):
        budget, size = 10 ** rng.uniform(1.3, 4.5), int(rng.integers(1, 6))
        backend, shots = (MANILA, BERLIN)[rng.integers(2)], (None, 5)[rng.integers(2)]
        experiment = LindbladianLearning(range(size), backend, max_delay=1e-4, device_time=budget)
        experiment.set_run_options(shots=shots)
        if shots and budget > 1000:
            continue
        assert 0.8 * budget < experiment.estimate_device_time() <= budget
        assert shots in (None, experiment.job_info()["Shots for each circuit"])
    whole = LindbladianLearning(range(120), BERLIN, edges="coupling_map", max_delay=1e-4)
    assert 340 < whole.estimate_device_time() <= 360
    given = LindbladianLearning([0, 1], BERLIN, delays=[0, 2e-4], num_settings=150)
    assert given.estimate_device_time() == pytest.approx(2 + 300 * 400 * 4.2e-3)
    given.set_run_options(rep_delay=1e-3)
    assert given.estimate_device_time() == pytest.approx(2 + 300 * 400 * 1.2e-3)


def test_the_default_design_gives_way_to_a_window_and_to_the_derivative_method():
    def is_even(experiment):
        labels = [c.metadata for c in experiment.circuits()]
        last = [(m["prep"], m["basis"]) for m in labels if m["xval"] == experiment.delays()[-1]]
        return len(set(last)) == len(last) == 18

    experiment = LindbladianLearning([0], MANILA, seed=1)
    assert not is_even(experiment)
    experiment.analysis.set_options(method="derivative")
    assert is_even(experiment) and is_even(LindbladianLearning([0], MANILA, max_delay=1e-4))


def test_a_plan_runs_as_planned():
    proposal = plan([0], accuracy=500, t1=100e-6, t2=80e-6)
    experiment = LindbladianLearning.from_plan(proposal)
    assert np.allclose(experiment.delays(), proposal.delays)
    assert experiment.job_info()["Shots for each circuit"] == proposal.shots
    assert experiment.estimate_device_time() == pytest.approx(proposal.device_time)
    settings = {(c.metadata["prep"], c.metadata["basis"]) for c in experiment.circuits()}
    assert len(settings) == proposal.num_settings == 18


@pytest.mark.parametrize(("backend", "shots"), [(BERLIN, 250_000), (FakeArmonkV2(), 20_000)])
def test_jobs_keep_to_the_backends_limits(backend, shots):
    experiment = brief([0], backend)
    experiment.set_run_options(shots=shots)
    jobs = [(sum(len(v) for _, v in pubs), n) for pubs, n in jobs_of(experiment, False)]
    assert sum(circuits * n for circuits, n in jobs) == 72 * shots
    assert max(n for _, n in jobs) <= backend.configuration().max_shots
    assert max(circuits * n for circuits, n in jobs) * 4.1e-3 < 3 * 3600
    assert len(jobs) == experiment.job_info()["Total number of jobs"]


def test_deep_layers_keep_to_the_instruction_limit():
    layer = QuantumCircuit(2)
    layer.cx(0, 1)
    experiment = LindbladianLearning([0, 1], MANILA, layer=layer, depths=[0, 90_000])
    experiment.set_run_options(shots=1)
    per_job = experiment.job_info()["Maximum number of circuits per job"]
    assert 24e6 < per_job / 2 * 90_000 * 5 <= 26.8e6


@pytest.mark.parametrize("bound", [False, True])
def test_every_round_visits_every_delay_in_its_own_order(bound):
    experiment = brief([0], MANILA, num_delays=6, num_settings=36)
    ((job, _),) = jobs_of(experiment, bound)
    labels = [(item if bound else item[0]).metadata for item in job]
    rounds = [m["round"] for m in labels]
    assert rounds == sorted(rounds) and set(rounds) == set(range(10))
    orders = [tuple(m["xval"] for m in labels if m["round"] == r) for r in range(10)]
    assert all(set(order) == set(experiment.delays()) for order in orders)
    assert len(set(orders)) > 7
    first = {str(m.get("preps", m.get("prep"))) for m in labels[:6]}
    assert len(first) > 1  # or a round's drift would pass for a property of its settings


@pytest.mark.parametrize("route", ["alone", "sampler", "batch", "session", "context"])
def test_options_reach_the_service(cloud, route):
    options = {"shots": 7, "rep_delay": 1e-4, "max_execution_time": 60, "job_tags": ["mine"]}
    experiment, sampler = brief([1], cloud.device), None
    if route in ("alone", "sampler"):
        sampler = SamplerV2(cloud.device) if route == "sampler" else None
        experiment.submit(sampler=sampler, **options)
    else:
        with (Session if route == "session" else Batch)(cloud.device) as mode:
            sampler = None if route == "context" else SamplerV2(mode)
            experiment.submit(sampler=sampler, **options)
    (request,) = cloud.requests
    assert request["params"]["options"]["rep_delay"] == 1e-4
    assert (request["max_execution_time"], cloud.program("job-000").shots) == (60, 7)
    assert request["job_tags"][:2] == ["mine", "qiskit-lindblad"]
    sessions = {
        "batch": "batch-session",
        "context": "batch-session",
        "session": "dedicated-session",
    }
    assert request["session_id"] == sessions.get(route)
    assert sampler is None or sampler.options.model_dump() == SamplerV2(MANILA).options.model_dump()


@pytest.mark.parametrize("route", ["alone", "sampler", "batch"])
def test_a_dry_run_goes_to_the_mock_device_and_is_never_analysed(cloud, tmp_path, route):
    modes = {"sampler": cloud.device, "batch": Batch(cloud.device)}
    sampler = SamplerV2(modes[route]) if route in modes else None
    path = tmp_path / "counts.npz"
    result = brief([0], cloud.device).run(sampler=sampler, dry_run=True, save_counts=path)
    assert not result.block_for_results().artifacts() and not path.exists()
    assert [request["backend_name"] for request in cloud.requests] == ["mock_manila"]
    with pytest.raises(LindbladError, match="dry run"):
        LindbladianLearning.resume(result.job_ids, cloud.service)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_server_side_sampler_takes_the_options_too(cloud):
    sampler = pytest.importorskip("qiskit_ibm_runtime.server_side").Sampler(cloud.device)
    brief([0], cloud.device).submit(sampler=sampler, dry_run=True, rep_delay=1e-4)
    (request,) = cloud.requests
    assert request["backend_name"] == "mock_manila" and not sampler.options.environment.job_tags
    assert request["params"]["options"]["execution"]["rep_delay"] == 1e-4


def test_a_dry_run_elsewhere_sends_nothing():
    provider = Provider()
    for route in ({}, {"sampler": BackendSamplerV2(backend=provider)}):
        assert brief([0], provider).run(dry_run=True, **route).job_ids == []
    assert brief([0], MANILA).submit(dry_run=True) == provider.calls == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shot": 10}, "did you mean shots"),
        ({"dryrun": True}, "did you mean dry_run"),
        ({"dry_run": "no"}, "True or False"),
        ({"shots": 0}, "whole number"),
        ({"rep_delay": 250}, "in seconds"),
        ({"max_execution_time": 10**6}, "10,800"),
        ({"job_tags": "mine"}, "list of strings"),
        ({"meas_level": 1}, "meas_level=2"),
        ({"init_qubits": False}, "init_qubits=True"),
        ({"save_counts": __file__}, "overwrite"),
        ({"save_counts": f"{__file__}/counts.npz"}, "Cannot write"),
    ],
)
def test_a_slip_sends_nothing_on_any_route(cloud, options, message):
    provider = Provider()
    routes = [
        (cloud.device, {}),
        (cloud.device, {"sampler": SamplerV2(cloud.device)}),
        (provider, {}),
        (provider, {"sampler": BackendSamplerV2(backend=provider)}),
        (MANILA, {"backend_run": True}),
    ]
    for backend, route in routes:
        with pytest.raises(LindbladError, match=message):
            brief([0], backend).run(**route, **options)
    assert not cloud.requests and not provider.calls


def test_options_that_a_route_cannot_honour_are_refused(cloud):
    provider = Provider()
    theirs = SamplerV2(cloud.device, options={"execution": {"rep_delay": 2e-4}})
    for backend, options, message in [
        (cloud.device, {"seed_simulator": 1}, "seed_simulator"),
        (cloud.device, {"backend_run": True}, "drop backend_run"),
        (cloud.device, {"sampler": theirs, "rep_delay": 1e-4}, "give it once"),
        (cloud.device, {"sampler": theirs, "backend_run": True}, "bypass the sampler"),
        (None, {"sampler": theirs, "backend": provider}, "not on elsewhere"),
        (provider, {"rep_delay": 1e-4}, "no run option rep_delay"),
        (provider, {"job_tags": ["a"]}, "no run option job_tags"),
        (provider, {"priority": "now"}, "refuses priority"),
        (MANILA, {"max_execution_time": 5}, "no run option max_execution_time"),
        (FakeArmonkV2(), {"rep_delay": 1e-4}, "fixed rate"),
    ]:
        with pytest.raises(LindbladError, match=message):
            brief([0], backend).run(**options)
    with pytest.raises(LindbladError, match="budget is 5 s"):
        brief([0], cloud.device, device_time=5).run(shots=1000)
    with pytest.raises(LindbladError, match="raise device_time"):
        LindbladianLearning([0, 1], cloud.device, device_time=2).run()
    assert not cloud.requests and not provider.calls


@pytest.mark.parametrize(
    "options",
    [
        {"execution": {"meas_type": "kerneled"}},
        {"execution": {"init_qubits": False}},
        {"execution": {"rep_delay": 0.1}},
        {"experimental": {"execution_path": "other"}},
        {"dynamical_decoupling": {"enable": True}},
    ],
)
def test_samplers_that_change_the_meaning_are_refused_also_in_a_composite(cloud, options):
    experiment = brief([0], cloud.device)
    for runner in (experiment, BatchExperiment([experiment], cloud.device)):
        with pytest.raises(LindbladError):
            runner.run(sampler=SamplerV2(cloud.device, options=options), shots=10)
    assert not cloud.requests


def test_the_cost_is_logged_and_compared_with_the_account(cloud, caplog):
    experiment = brief([0], cloud.device)
    with caplog.at_level(logging.INFO, "qiskit_lindblad"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        experiment.submit()
    cost, sent = (r.getMessage() for r in caplog.records if r.name == "qiskit_lindblad")
    assert "about 14 s" in cost and "job-000" in sent
    cloud.seconds_left = 10
    with pytest.warns(UserWarning, match="has 10 s left"):
        experiment.submit()
    cloud.seconds_left = 600
    with pytest.warns(UserWarning, match="max_execution_time=5 may cancel"):
        experiment.submit(max_execution_time=5)


@pytest.mark.filterwarnings("ignore:Component")
def test_a_composite_is_stopped_before_it_overspends(cloud):
    def children(**options):
        return [brief([q], cloud.device, num_settings=300, **options) for q in (0, 1)]

    rehearsing = children()
    rehearsing[1].set_run_options(dry_run=True)
    nested = [ParallelExperiment(children()), T1([2], np.linspace(0, 1e-4, 900))]
    for parts, options, message in [
        (children(), {}, "would run 4,096 where LindbladianLearning alone runs 400"),
        (children(), {"shots": 5000}, "2,400 circuits of 5,000 shots as one job"),
        (nested, {"shots": 5000}, "2,100 circuits"),
        (children(), {"shots": 200_000}, "at most 100,000 shots"),
        (children(device_time=30), {"shots": 400}, "budget is 30 s"),
        (children(), {"shots": 10, "dry_run": True}, "does not honour dry_run"),
        (rehearsing, {"shots": 10}, "does not honour dry_run"),
        (children(), {"shots": 10, "job_tags": ["a"]}, "set it on a sampler"),
        (children(), {"shots": 10, "rep_dealy": 1e-4}, "did you mean rep_delay"),
    ]:
        with pytest.raises(LindbladError, match=message):
            BatchExperiment(parts, cloud.device).run(**options)
    provider = Provider()
    with pytest.raises(LindbladError, match="never call it"):
        BatchExperiment([brief([0], provider)], provider).run(shots=10)
    with pytest.warns(UserWarning, match="would run 50"):
        BatchExperiment([brief([0], provider)], provider).run(backend_run=True, analysis=None)
    assert not cloud.requests


def test_a_composite_runs_on_the_service(cloud):
    composite = ParallelExperiment([brief([3], None), brief([1], None)], cloud.device)
    result = composite.run(shots=1000, rep_delay=1e-4).block_for_results()
    rows = result.analysis_results("T1", dataframe=True)
    found = {row.components[0].index: row.value.n for row in rows.itertuples()}
    assert found == pytest.approx({3: 135e-6, 1: 85e-6}, rel=0.15)
    assert cloud.requests[0]["params"]["options"]["rep_delay"] == 1e-4


def test_another_provider_gets_its_limits_and_its_own_options():
    provider = Provider(max_circuits=40)
    result = brief([1, 0], provider).run(shots=1500, priority="high")
    checked_fit(result)
    assert [(len(c), o) for c, o in provider.calls] == [
        (size, {"shots": 750, "priority": "high"}) for size in (40, 32, 40, 32)
    ]
    assert set(circuits_of(counts_of(result)).rounds) == set(range(20))


def phased_gate():
    angles = Parameter("turn"), Parameter("phase")
    gate = Gate("prx", 1, list(angles))
    gate.definition = QuantumCircuit(1)
    gate.definition.r(*angles, 0)
    return gate


@pytest.mark.parametrize(
    "gate", [RGate(ANGLE, Parameter("phase")), phased_gate()], ids=["r", "prx"]
)
def test_four_phased_pulses_prepare_and_measure_what_the_labels_say(gate):
    circuits = brief([0], Provider((gate, Delay(ANGLE))), num_delays=2)._transpiled_circuits()
    assert len({(c.metadata["prep"], c.metadata["basis"]) for c in circuits}) == 18
    for circuit in circuits:
        pulses = [item.operation for item in circuit.data if item.name == gate.name]
        assert len(pulses) == 4 and set(circuit.count_ops()) <= {
            *(gate.name, "delay", "barrier", "measure")
        }
        prepared = Statevector.from_label("0").evolve(pulses[0]).evolve(pulses[1])
        assert prepared.equiv(Statevector.from_label(circuit.metadata["prep"]))
        plus = Statevector.from_label("+r0"["XYZ".index(circuit.metadata["basis"])])
        assert plus.evolve(pulses[2]).evolve(pulses[3]).equiv(Statevector.from_label("0"))


@pytest.mark.parametrize(
    ("provider", "message"),
    [
        (Provider(USUAL[:2]), r"no delay on qubits \[0, 1\]"),
        (Provider(lacks="delay"), r"no delay on qubits \[1\]"),
        (Provider(lacks="rz"), r"no rz on qubits \[1\]"),
        (Provider(lacks="measure"), r"no measure on qubits \[1\]"),
        (Provider(USUAL[1:]), "cannot prepare and measure"),
    ],
)
def test_a_missing_operation_is_refused(provider, message):
    with pytest.raises(LindbladError, match=message):
        brief([0, 1], provider, skip_unusable=False).run()
    assert not provider.calls


@pytest.mark.parametrize("second", [QubitProperties(t2=9e-5), QubitProperties()])
def test_missing_calibration_data_leaves_no_qubit_out(second):
    provider = Provider(published=[QubitProperties(t1=7e-5), second])
    result = brief([0, 1], provider, max_delay=None, num_delays=6).run(shots=1000)
    assert checked_fit(result).left_out == ()


def test_a_substitute_for_the_backend_is_announced():
    class Counting(FakeManilaV2):
        calls = 0

        def run(self, circuits, **options):
            self.calls += 1
            return super().run(circuits, **options)

    backend = Counting()
    experiment = brief([0], backend, num_delays=2, num_settings=1)
    with pytest.warns(UserWarning, match="Counting.run is not called"):
        experiment.run(analysis=None).block_for_results()
    assert backend.calls == 0
    assert len(experiment.run(analysis=None, backend_run=True).block_for_results().data()) == 2
    assert backend.calls == 1
    with pytest.warns(UserWarning, match="goes to the sampler's backend"):
        experiment.run(sampler=BackendSamplerV2(backend=Provider()), dry_run=True)
