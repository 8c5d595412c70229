import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from cloud import jobs_of
from qiskit.circuit import Delay
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ExperimentStatus,
    ParallelExperiment,
)
from qiskit_experiments.library import T1, ZZRamsey
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeKingston, FakeManilaV2, FakeSherbrooke
from truth import System, lowering, op, same_fit, transmons

from qiskit_lindblad import (
    LindbladError,
    Lindbladian,
    LindbladianLearning,
    LindbladianLearningAnalysis,
    LindbladSimulator,
)

SYSTEM = transmons(4, [(0, 1), (2, 3)], 3).plus([("XZ", [0, 1], 1.5e4)])
MANILA = FakeManilaV2().target
SMALL = {"num_delays": 6, "num_settings": 108, "seed": 1}


def simulator(seed=1, target=None):
    return LindbladSimulator(SYSTEM.model, (0.01, 0.025), seed=seed, target=target)


def quiet(*args, **options):
    experiment = LindbladianLearning(*args, **options)
    experiment.analysis.set_options(plot=False)
    return experiment


def fit_of(result):
    assert not result.block_for_results().analysis_errors()
    return result.artifacts("lindbladian").data


def values(result, name):
    table = result.block_for_results().analysis_results(name, dataframe=True)
    return {tuple(q.index for q in row.components): row.value for row in table.itertuples()}


def close(value, true):
    return abs(value.n - true) < 4.5 * value.s < 0.3 * abs(true)


class Recorder:
    """A sampler that keeps its jobs, sends PUBs through IBM's encoding, and can fail."""

    def __init__(self, backend, failing=(), refusing=()):
        self._backend, self.failing, self.refusing = backend, failing, refusing
        self.jobs, self.submitted = {}, []

    def run(self, pubs, shots):
        if len(self.submitted) in self.refusing:
            raise ConnectionError("quota used up")
        self.submitted.append((pubs, shots))
        pubs = json.loads(json.dumps(pubs, cls=RuntimeEncoder), cls=RuntimeDecoder)
        job = AerSampler.from_backend(self._backend).run(list(map(tuple, pubs)), shots=shots)
        job.result()
        if len(self.jobs) in self.failing:
            job = SimpleNamespace(job_id=job.job_id, result=self.crash, status=lambda: "ERROR")
        self.jobs[job.job_id()] = job
        return job

    def crash(self):
        raise RuntimeError("the fridge is warm")

    def job(self, job_id):
        return self.jobs[job_id]


def test_circuits_prepare_and_measure_what_their_labels_say():
    experiment = LindbladianLearning([5, 2], max_delay=1e-5, num_delays=2, num_settings=162, seed=1)
    circuits = experiment.circuits()
    assert len({(c.metadata["prep"], c.metadata["basis"]) for c in circuits}) == 324
    for circuit in circuits:
        prep, basis = circuit.metadata["prep"], circuit.metadata["basis"]
        fences = [j for j, item in enumerate(circuit.data) if item.name == "barrier"]
        before, after = circuit.copy_empty_like(), circuit.copy_empty_like()
        before.data, after.data = circuit.data[: fences[0]], circuit.data[fences[1] + 1 : fences[2]]
        assert Statevector(before).equiv(Statevector.from_label(prep))
        plus = Statevector.from_label(basis.translate(str.maketrans("XYZ", "+r0")))
        assert plus.evolve(after).equiv(Statevector.from_label("00"))
    assert circuits == experiment.circuits()


@pytest.mark.parametrize("fake", [FakeSherbrooke, FakeManilaV2])
def test_circuits_are_valid_for_the_target_and_report_their_real_delays(fake):
    backend = fake()
    target = backend.target
    experiment = LindbladianLearning([3, 1], backend, num_delays=16, num_settings=3)
    expected = experiment.delays()[-1] * (1 - np.cos(np.arange(16) * np.pi / 15)) / 2
    assert np.allclose(experiment.delays(), expected, rtol=0, atol=16 * target.dt)
    for circuit in experiment._transpiled_circuits():
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(q).index for q in item.qubits)
            assert set(qubits) <= {1, 3}
            assert item.name == "barrier" or target.instruction_supported(item.name, qubits)
            if item.name == "delay":
                assert item.operation.duration % 16 == 0
                assert item.operation.duration * target.dt == pytest.approx(
                    circuit.metadata["xval"], rel=1e-12
                )


def test_the_configuration_rebuilds_the_experiment():
    experiment = LindbladianLearning([2, 0], FakeManilaV2(), num_settings=2)
    assert LindbladianLearning.from_config(experiment.config()).circuits() == experiment.circuits()


def test_the_papers_window():
    assert LindbladianLearning([0, 1, 2], alpha=2e5).delays()[-1] == pytest.approx(1 / 16e5)


def test_a_plain_run_with_permuted_qubits_gives_table_artifact_and_figures():
    result = LindbladianLearning([3, 0, 2, 1], simulator(), seed=1).run()
    fit, model = fit_of(result), SYSTEM.model
    assert fit.physical_qubits == (3, 0, 2, 1)
    assert fit.model.h("XZ", [1, 3]) == pytest.approx(1.5e4, rel=0.03)
    for name in ("T1", "T2", "detuning"):
        found = values(result, name)
        for q in range(4):
            error = abs(found[q,].n - (true := getattr(model, name.lower())(q)))
            assert error < min(4.5 * found[q,].s, 0.1 * abs(true))
    assert close(values(result, "zz")[3, 2], model.zz(2, 3))
    assert close(values(result, "h[XZ]")[0, 1], 1.5e4)
    table = result.analysis_results(dataframe=True)
    assert set(table["quality"]) == {"good"}
    assert dict(zip(table["name"], table["unit"], strict=True))["zz"] == "Hz"
    assert len(result.figure_names) == 3


def test_split_jobs_and_shuffled_results_give_the_same_model():
    experiment = quiet([1, 0], simulator(), **SMALL)
    experiment.set_experiment_options(max_circuits=100)
    result = experiment.run()
    fit = fit_of(result)
    assert len(result.job_ids) == experiment.job_info()["Total number of jobs"] == 7
    for job_id in result.job_ids:
        delays = [entry["metadata"]["xval"] for entry in result.data(job_id)]
        assert len(set(np.unique(delays, return_counts=True)[1])) == 1 and len(set(delays)) == 6
    shuffled = ExperimentData(experiment=experiment)
    shuffled.add_data(list(np.random.default_rng(0).permutation(result.data())))
    assert same_fit(fit_of(experiment.analysis.run(shuffled)), fit)


@pytest.mark.parametrize("route", ["backend_run", "sampler"])
def test_other_routes(route):
    backend = simulator()
    options = {"backend_run": True} if route == "backend_run" else {"sampler": SamplerV2(backend)}
    result = quiet([2, 3], backend, **SMALL).run(**options)
    assert close(values(result, "zz")[2, 3], SYSTEM.model.zz(2, 3))
    assert {entry["shots"] for entry in result.data()} == {400}


def test_fake_backend_is_seeded_soundly_and_gives_its_published_times():
    backend = FakeManilaV2()
    experiment = quiet([4, 1], backend, edges="coupling_map", **SMALL)
    experiment.set_experiment_options(max_circuits=324)
    result = experiment.run(shots=1000, seed_simulator=5)
    assert fit_of(result).quality == "good"
    for q in (1, 4):
        assert close(values(result, "T1")[q,], backend.target.qubit_properties[q].t1)
    small = quiet([0], backend, delays=[0, 4e-9], seed=0)
    small.set_experiment_options(max_circuits=1)
    runs = [small.run(analysis=None, seed_simulator=5).block_for_results() for _ in range(2)]
    first, second = map(LindbladianLearningAnalysis.shadow_data, runs)
    assert first == second
    fair = [c["0"] for c in first.to_counts()[3] if 150 < c.get("0", 0) < 250]
    assert np.std(fair) > 6  # jobs with one random stream would all give the same count


def test_aer_noise_model():
    noise = NoiseModel()
    noise._custom_noise_passes.append(RelaxationNoisePass([80e-6], [60e-6], op_types=[Delay]))
    backend = AerSimulator(noise_model=noise, seed_simulator=1)
    result = quiet([0], backend, max_delay=5e-5, seed=1).run(shots=2000)
    assert close(values(result, "T1")[0,], 80e-6) and close(values(result, "T2")[0,], 60e-6)


def test_unusable_qubits_are_left_alone():
    fake = FakeKingston()
    crosstalk = Lindbladian(op(156, ("ZZ", [144, 145], 4e4), ("ZZ", [145, 146], 3e4)))
    backend = LindbladSimulator.from_backend(fake, crosstalk, seed=1)
    experiment = quiet([144, 145, 146, 147], backend, edges="coupling_map", **SMALL)
    circuit = experiment._transpiled_circuits()[0]
    assert not any(circuit.qubits[146] in item.qubits for item in circuit.data)
    result = experiment.run()
    fit = fit_of(result)
    assert fit.left_out == (146,)
    assert "Qubit 146 is left out: the backend" in fit.warnings[0]
    assert np.isnan(values(result, "T1")[146,].n)
    assert close(values(result, "T1")[145,], backend.model.t1(145))
    assert close(values(result, "detuning")[145,], -7e4 / np.pi)
    with pytest.raises(LindbladError, match="No qubit is usable"):
        quiet([146], backend, max_delay=1e-5).run()


def test_jobs_stay_under_ibms_limits_and_the_time_is_known_beforehand():
    experiment = LindbladianLearning(range(156), FakeFez(), edges="coupling_map", max_delay=40e-6)
    assert experiment.estimate_device_time(400) == pytest.approx(2 + 960_000 * 370e-6, rel=1e-3)
    for shots in (20_000, 1_500_000):
        small = LindbladianLearning([0, 1], FakeFez())
        small.set_run_options(shots=shots)
        work = jobs_of(small, False)
        sizes = [sum(len(rows) for _, rows in pubs) * each for pubs, each in work]
        assert max(sizes) <= 10**7 and sum(sizes) == 2700 * shots
        assert all(len({c.metadata["xval"] for c, _ in pubs}) == 18 for pubs, _ in work)
        assert len(work) == small.job_info()["Total number of jobs"]


@pytest.mark.parametrize("trouble", [{"failing": [1]}, {"refusing": [2]}])
def test_the_rest_is_analysed_when_a_job_fails(trouble):
    experiment = quiet([2, 3], simulator(target=MANILA), **SMALL)
    experiment.set_experiment_options(max_circuits=216)
    with pytest.warns(UserWarning, match="fridge is warm|quota used up"):
        result = experiment.run(sampler=Recorder(experiment.backend, **trouble))
        fit = fit_of(result)
    assert "216 of 648 circuits have no counts" in fit.warnings[0]
    assert close(values(result, "zz")[2, 3], SYSTEM.model.zz(2, 3))


@pytest.mark.filterwarnings("ignore")
def test_failures_say_what_is_missing_and_keep_the_counts():
    experiment = quiet([2, 3], simulator(target=MANILA), **SMALL)
    result = experiment.run(sampler=Recorder(experiment.backend, failing=[0])).block_for_results()
    assert "no counts to analyse" in result.errors() and "fridge is warm" in result.errors()
    entries = experiment.run(analysis=None).block_for_results().data()
    partial = ExperimentData(experiment=experiment)
    partial.add_data([entry for entry in entries if entry["metadata"]["xval"] == 0])
    experiment.analysis.run(partial).block_for_results()
    assert partial.status() == ExperimentStatus.ERROR
    assert "at least 2 different delays" in partial.errors() and "540 of 648" in partial.errors()
    assert experiment.analysis.shadow_data(partial).shots.sum() == 108 * 400


def test_resume_from_job_ids_and_a_saved_configuration():
    experiment = quiet(
        [3, 2], simulator(target=MANILA), num_delays=6, num_settings=108, edges=[(2, 3)]
    )
    experiment.set_experiment_options(max_circuits=324)
    service = Recorder(experiment.backend)
    first = experiment.run(sampler=service)
    restored = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    second = restored.resume(first.job_ids, service)
    assert same_fit(fit_of(second), fit_of(first))
    assert len(service.submitted) == 2
    with pytest.warns(UserWarning, match="could not be fetched"):
        assert "missing_data" in {
            f.kind for f in fit_of(restored.resume([first.job_ids[0], "lost"], service)).findings
        }


def test_round_trip_and_reanalysis_in_a_new_process(tmp_path):
    experiment = LindbladianLearning(range(2), simulator(), num_delays=np.int64(6), max_delay=3e-6)
    result = experiment.run()
    fit = fit_of(result)
    path = tmp_path / "run.json"
    path.write_text(json.dumps(result, cls=ExperimentEncoder))
    script = """if True:
        import json, sys
        from qiskit_experiments.framework import ExperimentDecoder
        data = json.load(open(sys.argv[1]), cls=ExperimentDecoder)
        again = data.experiment.analysis.run(data, method="derivative", plot=False)
        again.block_for_results()
        print(json.dumps([
            [c.metadata["prep"] for c in data.experiment.circuits()[:50]],
            data.artifacts("lindbladian").data.model.zz(0, 1),
            data.analysis_results("zz", dataframe=True).iloc[0].value.n,
            len(data.figure_names),
            again.artifacts("lindbladian").data.method,
        ]))
    """
    output = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    zz = pytest.approx(fit.model.zz(0, 1))
    preps = [c.metadata["prep"] for c in experiment.circuits()[:50]]
    assert json.loads(output.stdout) == [preps, zz, zz, 3, "derivative"]


@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_composites_beside_stock_experiments(composite):
    system = transmons(7, [(0, 1), (2, 3), (5, 6)], 3)
    backend = LindbladSimulator(system.model, seed=1)
    children = [
        quiet([1, 0], max_delay=30e-6, num_delays=6, num_settings=60, seed=1),
        quiet([2, 3], max_delay=12e-6, num_delays=5, num_settings=80, seed=2),
        T1([4], np.linspace(0, 4e-4, 10)),
        ZZRamsey([5, 6], max_delay=20e-6, num_delays=12),
    ]
    result = composite(children, backend).run(backend_run=True, shots=1500)
    zz, t1 = values(result, "zz"), values(result, "T1")
    assert all(close(zz[pair], system.model.zz(pair)) for pair in ((1, 0), (2, 3), (5, 6)))
    assert all(close(t1[q,], system.model.t1(q)) for q in range(5))
    assert {a.data.physical_qubits for a in result.artifacts("lindbladian")} == {(1, 0), (2, 3)}


def test_a_childs_failure_is_visible(monkeypatch):
    def fail(*args, **options):
        raise LindbladError("the solver gave up")

    monkeypatch.setattr("qiskit_lindblad._frontend.analysis.learn", fail)
    children = [quiet([0], num_delays=3), T1([2], np.linspace(0, 4e-4, 10))]
    with pytest.warns(UserWarning, match=r"failed on qubits \[0\]"):
        result = (
            ParallelExperiment(children, simulator())
            .run(backend_run=True, shots=8000)
            .block_for_results()
        )
    row = result.analysis_results("lindblad_failure", dataframe=True).iloc[0]
    assert (row.quality, row.value) == ("bad", "the solver gave up")
    assert close(values(result, "T1")[2,], SYSTEM.model.t1(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"physical_qubits": [0, 0]}, "repeats qubit 0"),
        ({"physical_qubits": []}, "empty"),
        ({"physical_qubits": [0, 5]}, "qubit 5, which does not exist"),
        ({"locality": 3}, "above the number of qubits"),
        ({"max_delay": 20e-9, "num_delays": 12}, "collapse"),
        ({"max_delay": 40}, "in seconds"),
        ({"max_delay": -1e-6}, "above zero"),
        ({"max_delay": 1e-6, "alpha": 1e5}, "both set the window"),
        ({"num_delays": 1}, "from 2"),
        ({"num_settings": 10**6}, "past the limit"),
        ({"edges": [(0, 3)]}, "not among the physical qubits"),
        ({"edges": "all"}, "list of qubit tuples"),
        ({"delays": [1e-6, 1e-6]}, "different times"),
        ({"seed": 1.5}, "whole number"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(LindbladError, match=message):
        LindbladianLearning(**{"physical_qubits": [0, 1], "backend": FakeManilaV2(), **arguments})


def test_refusals_spend_no_shot():
    experiment = quiet([0, 1], simulator(), num_delays=2)
    with pytest.raises(LindbladError, match="not an analysis option"):
        experiment.analysis.set_options(metod="derivative")
    with pytest.raises(LindbladError, match="locality"):
        experiment.set_experiment_options(locality=3)
    assert experiment.experiment_options.locality is None
    experiment.analysis.set_options(method="derivative")
    sampler = Recorder(experiment.backend)
    with pytest.raises(LindbladError, match="needs 3 delays"):
        experiment.run(sampler=sampler)
    assert not sampler.submitted
    with pytest.raises(LindbladError, match="give max_delay"):
        LindbladianLearning([0], AerSimulator()).run()
    with pytest.raises(LindbladError, match="no backend"):
        experiment.run(sampler=StatevectorSampler())


@pytest.mark.parametrize(
    ("group", "name"),
    [
        ("dynamical_decoupling", "enable"),
        ("twirling", "enable_gates"),
        ("twirling", "enable_measure"),
    ],
)
def test_samplers_that_change_the_circuit_are_refused(group, name):
    sampler = SamplerV2(FakeManilaV2(), options={group: {name: True}})
    with pytest.raises(LindbladError, match=f"{group}.{name} = False"):
        LindbladianLearning([0, 1]).run(sampler=sampler)


def test_a_qubit_without_decay_is_not_left_out():
    model = System(op(2, ("ZZ", [0, 1], 5e4)), [lowering(2, 0, 1e4)]).model
    result = quiet([0, 1], LindbladSimulator(model, seed=1), **SMALL).run()
    assert fit_of(result).left_out == ()
    assert values(result, "T1")[1,].n == np.inf
