"""When things happen in a circuit, and how a model comes to know that."""

import gzip
import io
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from places import STORED
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.framework import ExperimentDecoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from random_devices import RandomDevice
from timed_device import DT, TimedDevice, heron, trotter

from qiskit_lindblad import (
    DeviceLearning,
    DeviceModel,
    LindbladError,
    LindbladFit,
    LindbladSimulator,
    ShadowData,
    covering_layers,
    digital_twin,
)
from qiskit_lindblad._circuits.events import schedule
from qiskit_lindblad._cli import demo_device
from qiskit_lindblad._core.data import circuits_of, subset
from qiskit_lindblad._device.prediction import budget
from qiskit_lindblad._device.rules import noise_of
from qiskit_lindblad._engines import expectation

T1 = 4e-5
LEARNED = ["relaxation", "zz", "detuning", "readout"]


def early_and_late(n=2):
    """Qubit 0 is excited, and has nothing to do while qubit 1 waits for T1."""
    circuit = QuantumCircuit(n, 2)
    circuit.x(0)
    circuit.delay(round(T1 / DT), 1)
    circuit.barrier()
    return circuit


@pytest.mark.parametrize("method", ["asap", "alap"])
@pytest.mark.parametrize("seed", range(3))
def test_events_start_when_qiskit_s_scheduler_says(method, seed):
    device, rng, circuit = heron(4), np.random.default_rng(seed), QuantumCircuit(4, 4)
    for kind, q in rng.integers([5, 3], size=(40, 2)).tolist():
        [
            lambda q=q: circuit.sx(q),
            lambda q=q: circuit.cz(q + 1, q),
            lambda q=q: circuit.delay(17 * (q + 1), q + 1),
            lambda q=q: circuit.barrier(q, 3),
            lambda q=q: circuit.measure(q, q),
        ][kind]()
    theirs = device.transpiled(circuit, optimization_level=0, scheduling_method=method)
    expected = [
        (start, step.name, tuple(theirs.find_bit(q).index for q in step.qubits))
        for step, start in zip(theirs.data, theirs.op_start_times, strict=True)
        if step.name not in ("delay", "barrier")
    ]
    events = schedule(circuit, noise_of(replace(device.model(), scheduling=method))).events
    found = [(round(e.start / DT), e.operation.name, e.qubits) for e in events]
    assert sorted(found) == sorted(expected)


@pytest.mark.parametrize("dense", [True, False])
def test_a_qubit_is_read_at_its_own_measurement_and_goes_on_turning_its_neighbour(
    dense, monkeypatch
):
    """Qubit 0 is found in |1>, and then shifts its neighbour by their zz until it decays."""
    monkeypatch.setattr(expectation, "fits_dense", lambda *_: dense)
    model = TimedDevice([T1, 1e9], [2 * T1, 1e9], [(0, 1)], zz={(0, 1): 3e4}).model()
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.sx(1)
    circuit.measure(0, 0)
    circuit.delay(8000, 1)
    circuit.measure(1, 1)
    time, rate = 8004 * DT, 2j * np.pi * 3e4 - 1 / T1
    coherence = np.exp(rate * time) + np.expm1(rate * time) / rate / T1
    assert model.predict(circuit, "IZ") == pytest.approx(-1, abs=1e-3)
    assert model.predict(circuit, "YI") == pytest.approx(-coherence.real, abs=2e-4)
    assert model.predict(circuit, "YZ") == pytest.approx(coherence.real, abs=1e-3)


@pytest.mark.parametrize("dense", [True, False])
def test_a_state_that_was_read_early_is_charged_for_nothing_afterwards(dense, monkeypatch):
    for module in (budget, expectation):
        monkeypatch.setattr(module, "fits_dense", lambda *_: dense)
    noise = {"zz": {(0, 1): 1e3}, "detuning": {0: 2e4}, "splitting": {0: 5e3}, "readout": (0, 0)}
    model, circuit = TimedDevice([T1, 1], [T1, 1], [(0, 1)], **noise).model(), QuantumCircuit(2, 2)
    circuit.sx(0)
    circuit.measure(0, 0)
    circuit.delay(10_000, 1)
    circuit.measure(1, 1)
    assert model.predict(circuit, "IY") == pytest.approx(-1, abs=1e-3)
    assert 0 < model.error_budget(circuit).error.sum() < 1e-3


def test_a_published_model_says_how_it_takes_its_backend_to_schedule():
    fake, circuit = FakeManilaV2(), QuantumCircuit(5)
    circuit.x(0)
    circuit.delay(100, 1, "us")
    circuit.barrier()
    early = 1 - 2 * np.exp(-1e-4 / fake.qubit_properties(0).t1)
    for source, given, scheduling in (
        (fake, None, "alap"),
        (fake, "asap", "asap"),
        (fake.target, None, "asap"),
        (LindbladSimulator.from_backend(fake), None, "asap"),
    ):
        model, late = DeviceModel.from_backend(source, scheduling=given), scheduling == "alap"
        assert model.scheduling == scheduling
        assert any(f"as {'late' if late else 'soon'} as possible" in w for w in model.warnings)
        assert model.predict(circuit, "IIIIZ") == pytest.approx(-1 if late else early, abs=0.002)
    with pytest.raises(LindbladError, match="asap, alap"):
        DeviceModel.from_backend(fake, scheduling="late")


def test_compensation_shows_no_gain_from_a_schedule_that_the_backend_has_anyway():
    model, circuit = TimedDevice([T1] * 2, [T1] * 2, [(0, 1)]).model(), early_and_late()
    gains = []
    for scheduling in ("asap", "alap"):
        model.scheduling = scheduling
        plain, better = (
            model.error_budget(c).error.sum() for c in (circuit, model.compensate(circuit))
        )
        gains.append(plain - better)
    assert gains == pytest.approx([1 - np.exp(-1), 0], abs=1e-3)


class Late(LindbladSimulator):
    """Schedules as Qiskit's ALAP pass does."""

    def run(self, circuits, parameter_binds=None, **options):
        late = transpile(
            circuits, target=self.target, optimization_level=0, scheduling_method="alap"
        )
        return super().run(late, parameter_binds, **options)


def counts_of(kind, shots=None, **options):
    device = RandomDevice(5, LEARNED)
    target = TimedDevice(list(1 / device.decay), [5e-5] * 3, [(0, 1), (1, 2)]).target
    backend = kind(device.idle, device.readout, None, 1, target, **options)
    experiment = DeviceLearning([0, 1], backend, None if shots else 60, seed=1)
    result = experiment.run(analysis=None, **{"shots": shots} if shots else {}).block_for_results()
    return experiment.analysis.shadow_data(result)


def learned(data):
    return DeviceModel.learn(data, executor=ThreadPoolExecutor(1))


@pytest.mark.parametrize(
    ("kind", "gate_times", "scheduling", "width"),
    [(LindbladSimulator, True, "asap", 1), (Late, None, "alap", 0)],
)
def test_a_run_measures_the_scheduling_and_the_width_of_pulses(
    kind, gate_times, scheduling, width, tmp_path
):
    data = counts_of(kind, gate_times=gate_times)
    data.to_csv(tmp_path / "counts.csv")
    assert ShadowData.read_csv(tmp_path / "counts.csv") == data
    learned(data).save(stream := io.BytesIO())
    model = DeviceModel.load(io.BytesIO(stream.getvalue()))
    assert model.scheduling == scheduling and not any("assumed" in w for w in model.warnings)
    assert abs(model.pulse_width.value - width) < 3 * model.pulse_width.stderr < 0.4

    circuits = circuits_of(data)
    timing = np.any([circuits.under(x) for x in circuits.layers if x and x.purpose], axis=0)
    assert data.shots[timing].sum() < 0.03 * data.shots.sum()
    blind = learned(subset(data, ~timing))
    assert blind.scheduling == "asap" and any("assumed" in w for w in blind.warnings)
    assert abs(blind.pulse_width.value - width) < 2 * blind.pulse_width.stderr


@pytest.mark.filterwarnings("ignore:The idling")
def test_the_zz_during_square_pulses_is_charged_to_no_gate():
    """The CZ is perfect. Two x at once turn half of their ZZ into a YY of 10⁻³."""
    model = learned(counts_of(LindbladSimulator, 4000, gate_times=True))
    assert abs(model.gate("cz", (0, 1)).error.h("YY", [0, 1])) < 1.5e-4
    truth = RandomDevice(5, LEARNED).simulator
    for excited in (0, 1):
        circuit = QuantumCircuit(3, 1)
        if excited:
            circuit.x(1)
        circuit.barrier(0, 1)
        for _ in range(60):
            circuit.x(0)
            circuit.rz(np.pi, 0)
        circuit.rz(np.pi / 2, 0)
        circuit.sx(0)
        circuit.measure(0, 0)
        up, down = model.readout_error[0]
        ones = truth.run(circuit, shots=400_000).result().get_counts()["1"] / 400_000
        expected = 1 - 2 * (ones - up) / (1 - up - down)
        assert model.predict(circuit, "IIZ") == pytest.approx(expected, abs=0.01)


def test_a_symmetric_gate_is_taken_either_way_and_written_as_the_backend_runs_it():
    device = heron(2)
    one_way = Target(num_qubits=2, dt=DT, qubit_properties=device.target.qubit_properties)
    for name in ("rz", "sx", "x", "cz", "delay", "measure"):
        places = {q: own for q, own in device.target[name].items() if q != (1, 0)}
        one_way.add_instruction(device.target.operation_from_name(name), places)
    model, circuit = replace(device.model(), target=one_way), QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.cz(1, 0)
    assert model.predict(circuit, "YZ") == pytest.approx(device.model().predict(circuit, "YZ"))
    (gate,) = (step for step in model.compensate(circuit).data if step.name == "cz")
    assert gate.qubits == tuple(circuit.qubits)


def test_a_target_serves_wherever_no_job_is_sent():
    device = heron(3)
    target, circuit = device.target, device.transpiled(trotter(3, 1))
    model = DeviceModel.from_backend(target)
    assert model.idle.t1(1) == pytest.approx(device.t1[1]) and len(covering_layers(target)) == 2
    assert LindbladSimulator.from_backend(target).model.t1(2) == pytest.approx(device.t1[2])
    assert digital_twin(model.idle, target).target is target
    data = ShadowData.load(STORED / "data-v2.npz")
    wide = heron(max(data.physical_qubits) + 1).target
    assert DeviceModel.learn(data, wide).target.num_qubits == wide.num_qubits
    target.update_instruction_properties("x", (0,), InstructionProperties(3.2e-8, 0.01))
    with pytest.warns(UserWarning, match="The backend was recalibrated"):
        model.compensate(circuit, backend=target)


def test_bounds_on_angles_are_kept_in_a_model_and_its_file():
    target, stream = heron(2).target, io.BytesIO()
    places = {(0, 1): InstructionProperties(7.2e-8, 3e-3)}
    target.add_instruction(RZZGate(Parameter("a")), places, angle_bounds=[(0, np.pi / 2)])
    DeviceModel.from_backend(target).save(stream)
    kept = DeviceModel.load(io.BytesIO(stream.getvalue())).to_target()
    assert [kept.supported_angle_bound("rzz", [x]) for x in (-0.1, 1, 1.6)] == [False, True, False]


def test_a_model_follows_a_change_of_its_fields():
    model, circuit = heron(2).model(), QuantumCircuit(2)
    assert model.predict(circuit, "IZ") == 1
    model.prep_error[0] = 0.1
    assert model.predict(circuit, "IZ") == pytest.approx(0.8)


@pytest.mark.filterwarnings("ignore:The idling")
def test_a_model_of_version_1_opens_whole_with_its_counts_and_its_fit():
    """The numbers are those that the release which wrote the files gave."""
    model, data = (
        DeviceModel.load(STORED / "device-v1.npz"),
        ShadowData.load(STORED / "data-v3.npz"),
    )
    assert (len(model.rows), len(data), data.shots.sum()) == (57, 1637, 99_064)
    assert model.row("gate_error", (0, 1), "cz").value == 0.0024730690790307768
    assert model.fit.summary().equals(LindbladFit.load(STORED / "fit-v3.npz").summary())
    circuit = QuantumCircuit(3)
    circuit.sx([0, 1])
    circuit.cz(0, 1)
    circuit.delay(500, 1)
    circuit.sx(0)
    circuit.x(1)
    value = model.predict(circuit, "IXY")
    assert value == pytest.approx(-0.012035, abs=1e-5) and model.scheduling == "asap"
    assert value.stderr == pytest.approx(0.00244, rel=0.02)
    assert learned(data).row("T1", (1,)).value == pytest.approx(model.row("T1", (1,)).value)


def test_a_device_s_run_of_version_3_opens_whole():
    text = gzip.decompress((STORED / "experiment-v3.json.gz").read_bytes())
    result = json.loads(text, cls=ExperimentDecoder)
    assert result.experiment.analysis.shadow_data(result) == ShadowData.load(STORED / "data-v3.npz")
    # A provider that drops metadata needs the same circuits again, to label the counts.
    result.experiment.backend = demo_device.backend(0)
    labels = [entry["metadata"] for entry in result.data()]
    assert len(result.experiment.circuits()) == len(labels)
    assert result.artifacts("device").data.rows == DeviceModel.load(STORED / "device-v1.npz").rows
