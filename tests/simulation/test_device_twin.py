"""The twins of a device and of a layer, against QuTiP and closed forms."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import XGate
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeKingston
from test_simulator import agree
from timed_device import CIRCUITS, TimedDevice, heron, twin_state
from truth import lowering, op

from qiskit_lindblad import (
    GateError,
    LindbladError,
    Lindbladian,
    LindbladianLearning,
    LindbladSimulator,
    digital_twin,
)
from qiskit_lindblad._core.layers.gate_noise import Measured
from qiskit_lindblad._device.model import DeviceModel


def twin_of(device, **options):
    return digital_twin(DeviceModel(**device.noise()), seed_simulator=1, **options)


def distance(one, other):
    return np.abs(np.linalg.eigvalsh(one.data - other.data)).sum() / 2


@pytest.mark.parametrize(
    ("name", "zz"), list(zip(CIRCUITS, [4e3, 4e3, 4e4, 4e4, 4e3], strict=True))
)
def test_a_devices_twin_gives_the_true_state(name, zz):
    device = heron(3, zz, seed=1).but(prep_error=0.01)
    circuit = device.transpiled(CIRCUITS[name]())
    assert distance(twin_state(twin_of(device), circuit), device.state(circuit)) < 5e-4
    assert device.infidelity(circuit) > 0.03


def test_idle_terms_that_do_not_commute_with_rz():
    fields = [("XX", [0, 1], 3e4), ("YY", [1, 2], 2e4), ("X", [2], 1e4)]
    device = heron(3, seed=2).but(fields=fields)
    circuit = device.transpiled(CIRCUITS["memory"]())
    assert distance(twin_state(twin_of(device), circuit), device.state(circuit)) < 0.01
    assert distance(device.but(fields=[]).state(circuit), device.state(circuit)) > 0.1


def test_samplers_and_estimators_agree_with_the_truth():
    device = heron(2, seed=3).but(prep_error=0.03, readout=(0.02, 0.09))
    angle, circuit = Parameter("a"), QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.delay(5000, 1)
    circuit.barrier()  # an estimator's measurements follow it, and so are all at one time
    circuit = device.transpiled(circuit)
    bound, measured = circuit.assign_parameters([1.1]), circuit.measure_all(inplace=False)
    twin = pickle.loads(pickle.dumps(twin_of(device)))
    confusion = np.array([[0.98, 0.09], [0.02, 0.91]])
    chances = np.kron(confusion, confusion) @ device.state(bound).probabilities()
    seeded = {"simulator": {"seed_simulator": 1}}
    samplers = (
        SamplerV2.from_backend(twin),
        BackendSamplerV2(backend=twin),
        RuntimeSampler(twin, seeded),
    )
    for sampler in samplers:
        bits = sampler.run([(measured, [1.1])], shots=10_000).result()[0].data.meas
        assert agree([bits.get_counts()], [chances])
    observable = SparsePauliOp(["XX", "YX", "ZI"], [1, 0.5, -0.3])
    found = EstimatorV2.from_backend(twin).run([(circuit, observable, [1.1])]).result()[0]
    assert found.data.evs == pytest.approx(device.expectation(bound, observable), abs=3e-4)
    read = BackendEstimatorV2(backend=twin).run([(circuit, "ZZ", [1.1])], precision=0.01)
    assert read.result()[0].data.evs == pytest.approx(chances @ [1, -1, -1, 1], abs=0.03)


def quiet(n, **own):
    """A device whose only noise is given for the gate on qubits 0 and 1."""
    edges = [(q, q + 1) for q in range(n - 1)]
    noise = TimedDevice([1e9] * n, [1e9] * n, edges, readout=(0, 0)).noise()
    noise["gates"]["cz", (0, 1)] = replace(noise["gates"]["cz", (0, 1)], **own)
    return digital_twin(DeviceModel(**noise), seed_simulator=1)


def test_turning_swaps_crosstalk_and_leakage_follow_their_gate():
    circuit = QuantumCircuit(3)
    circuit.x(1)
    circuit.sx(2)
    start = twin_state(quiet(3), circuit)
    for _ in range(20):
        circuit.cz(1, 0)
    swapped = twin_state(quiet(3, turning_swap=Measured(0.1)), circuit).probabilities([0])[1]
    assert swapped == pytest.approx((1 - np.exp(-2 * 20 * 0.1**2)) / 2, abs=1e-6)
    state = twin_state(quiet(3, crosstalk={(1, 2): Measured(0.02)}), circuit)
    assert np.angle(state.data[6, 2] / start.data[6, 2]) == pytest.approx(0.4)
    with pytest.warns(UserWarning, match="0.8% of the shots meet leakage"):
        spared = twin_state(quiet(3, leakage=Measured(1e-4)), circuit)
        circuit = QuantumCircuit(3).compose(XGate(), [0]).compose(circuit)
        emptied = twin_state(quiet(3, leakage=Measured(1e-4)), circuit)
    assert spared.data == pytest.approx(start.data, abs=1e-9)  # only |11> leaks
    assert emptied.probabilities([0, 1])[3] == pytest.approx(np.exp(-20 * 4e-4))


def test_measurements_and_resets_in_mid_circuit_have_their_errors():
    device = TimedDevice([1e9], [1e9], [], prep_error=0.2, readout=(0.0, 0.25))
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.measure(0, 1)
    counts = twin_of(device).run(circuit, shots=4000).result().get_counts()
    assert agree([counts], [np.kron([0.85, 0.15], [0.4, 0.6])])


def test_what_the_model_lacks_or_doubts_is_said():
    for gate, qubits in (("h", [0]), ("cz", [0, 2])):
        circuit = QuantumCircuit(3)
        getattr(circuit, gate)(*qubits)
        with pytest.raises(LindbladError, match=f"no {gate} on qubits.*transpile"):
            quiet(3).run(circuit)
    circuit = QuantumCircuit(3)
    circuit.cz(1, 0)
    circuit.measure_all()
    with pytest.warns(UserWarning, match=r"no reliable error for cz \(0, 1\)"):
        quiet(3, good=False).run(circuit).result()
    target = heron(3).target
    target.qubit_properties = [QubitProperties(t, t) for t in (1e-4, None, 1e-4)]
    with pytest.warns(UserWarning, match="qubit 1 is neither measured nor published"):
        digital_twin(DeviceModel.from_backend(target)).run(circuit).result()
    with pytest.raises(LindbladError, match="has 3 qubits and the device 2"):
        quiet(2).run(circuit)
    with pytest.warns(UserWarning, match="does not describe qubits 1"):
        digital_twin(Lindbladian(None, [lowering(1, 0, 1e4)])).run(circuit).result()


def test_the_cost_on_a_whole_device_follows_the_qubits_used():
    fake = FakeKingston()
    device, t1 = DeviceModel.from_backend(fake), fake.qubit_properties(7).t1
    circuit = QuantumCircuit(156)
    circuit.x(7)
    circuit.delay(round(t1 / 4 / fake.dt), 7)
    total = op(156, *[("Z", [q], 1) for q in range(20)], ("XZ", [90, 7], 1))
    for twin in (digital_twin(device), digital_twin(device.idle, fake)):
        found = EstimatorV2.from_backend(twin).run([(circuit, total)]).result()[0].data.evs
        assert found == pytest.approx(20 - 2 * np.exp(-0.25), abs=0.005)
    circuit = transpile(circuit.measure_all(inplace=False), fake, optimization_level=0)
    twin = digital_twin(device, seed_simulator=1)
    bits = SamplerV2.from_backend(twin).run([circuit], shots=2000).result()[0].data.meas
    expected = device.readout_error[:, 0].copy()
    expected[7] += np.exp(-0.25) * (1 - device.readout_error[7].sum())
    assert np.abs(bits.to_bool_array("little").mean(axis=0) - expected).max() < 0.04

    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.append(MidCircuitMeasure(), [0], [0])
    for backend in (twin, LindbladSimulator.from_backend(fake, seed=1, gate_times=True)):
        assert backend.run(circuit, shots=200).result().get_counts()["1"] > 170


SIMULATORS = pytest.mark.parametrize("kind", [digital_twin, LindbladSimulator])


def share(backend, circuit, bits):
    return backend.run(circuit, shots=4000, seed_simulator=1).result().get_counts()[bits] / 4000


@SIMULATORS
def test_boxes_and_nested_delays_take_their_time(kind):
    backend, wait = kind(Lindbladian(None, [lowering(1, 0, 1e4)])), QuantumCircuit(1)
    wait.delay(30, 0, "us")
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.append(wait.to_instruction(), [0])
    with circuit.box(duration=40, unit="us"):
        circuit.delay(20, 0, "us")
    with circuit.box():
        circuit.append(wait.to_instruction(), [0])
    circuit.measure_all()
    assert share(backend, circuit, "1") == pytest.approx(np.exp(-1), abs=0.03)
    with circuit.box(duration=10, unit="us"):
        circuit.delay(20, 0, "us")
    with pytest.raises(LindbladError, match="lengthen"):
        backend.run(circuit).result()


@cache
def layer_fit():
    """A CZ that depolarises by 2%, beside a spectator whose T1 is 10 µs."""
    layer, errors = QuantumCircuit(3), [GateError("cz", (0, 1), depolarizing=0.02)]
    layer.cz(0, 1)
    model = Lindbladian(None, [lowering(3, 2, 1e5)])
    backend = LindbladSimulator(model, seed=1, gate_times={"cz": 1e-7}, gate_errors=errors)
    experiment = LindbladianLearning(
        range(3),
        backend,
        layer=layer,
        edges=[(0, 1)],
        num_delays=6,
        num_settings=60,
        variants=False,
        seed=1,
    )
    experiment.analysis.set_options(plot=False)
    return experiment.run(shots=500).block_for_results().artifacts("lindbladian").data


@SIMULATORS
def test_a_layers_noise_is_on_its_gates_and_its_spectators_wait(kind):
    with pytest.warns(UserWarning, match="fit of a layer"):
        backend = kind(layer_fit())
    gates, waits = QuantumCircuit(3), QuantumCircuit(3)
    waits.x(range(3))
    waits.delay(5, unit="us")
    gates.x(2)
    for _ in range(50):
        gates.cz(1, 0)
    for circuit in (gates, waits):
        circuit.measure_all()
    assert share(backend, waits, "111") == pytest.approx(np.exp(-0.5), abs=0.04)
    survival = (0.25 + 0.75 * 0.98**50) * np.exp(-0.5)
    assert share(backend, gates, "100") == pytest.approx(survival, abs=0.04)
