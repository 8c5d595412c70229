"""A device's model from published values and from idle counts: its rows, files and exports."""

import copy
import io
import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp, average_gate_fidelity
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from timed_device import Flaw, heron, trotter
from truth import System, all_circuits, chebyshev, dephasing, lowering, op

from qiskit_lindblad import LindbladError, Lindbladian, ShadowData
from qiskit_lindblad._algebra.terms import Terms
from qiskit_lindblad._backend.calibration import Calibration, describe_target
from qiskit_lindblad._core.base.provenance import RunInfo
from qiskit_lindblad._core.generators.coefficients import terms_of
from qiskit_lindblad._core.generators.covariance import Covariance
from qiskit_lindblad._device.assembly import _physical_covariance
from qiskit_lindblad._device.model import DeviceModel


@pytest.fixture(scope="module")
def backend():
    return FakeManilaV2()


@pytest.fixture(scope="module")
def published(backend):
    return DeviceModel.from_backend(backend)


@pytest.fixture(scope="module")
def counts(backend):
    """Two qubits that the data lists as 3 and 2, and that are unlike the backend's own."""
    h = op(2, ("Z", [0], 2e4), ("Z", [1], -3e4), ("ZZ", [0, 1], 1.5e4))
    system = System(h, [lowering(2, 0, 2e4), lowering(2, 1, 1e4), dephasing(2, [1], 6e3)])
    data = system.data(all_circuits(2, chebyshev(30e-6, 6)), 500, seed=3, readout=(0.01, 0.04))
    run = RunInfo(backend.name, calibration=Calibration.of(backend))
    return ShadowData.from_counts(*data.to_counts(), [3, 2], run=run)


@pytest.fixture(scope="module")
def learned(counts):
    stream = io.BytesIO()
    counts.save(stream)
    return DeviceModel.learn(ShadowData.load(io.BytesIO(stream.getvalue())))


def test_published_values_come_back_as_they_were_listed(backend, published):
    table = published.summary()
    assert list(table.columns) == ["name", "qubits", "value", "stderr", "unit", "quality", "gate"]
    assert set(table.quality) == {"published"} and "Nothing was measured" in published.warnings[-1]
    assert published.idle.t1(3) == pytest.approx(backend.target.qubit_properties[3].t1)
    assert published.idle.zz(1, 2) == pytest.approx(published.row("zz", (2, 1)).value)
    assert abs(published.idle.zz(1, 2)) > 1e4 > 1e-6 > abs(published.idle.detuning(1))
    listed = backend.properties().qubit_property(2)
    expected = [listed[name][0] for name in ("prob_meas1_prep0", "prob_meas0_prep1")]
    assert published.readout_error[2] == pytest.approx(expected)
    assert published.calibration_date == backend.properties().last_update_date.isoformat()
    assert describe_target(published.to_target()) == describe_target(backend.target)


@pytest.mark.parametrize(("name", "qubits"), [("sx", (1,)), ("cx", (3, 4)), ("cx", (4, 3))])
def test_a_published_gate_has_its_listed_infidelity_with_its_idling(
    backend, published, name, qubits
):
    listed, gate = backend.target[name][qubits], backend.target.operation_from_name(name)
    times, error = backend.target.qubit_properties, published.gate(name, qubits).error
    idle = [thermal_relaxation_error(times[q].t1, times[q].t2, listed.duration) for q in qubits]
    idling = (idle[0].expand(idle[1]) if idle[1:] else idle[0]).to_quantumchannel()
    jumps = Lindbladian(error.hamiltonian * 0, error.jumps).channel(1.0).compose(idling)
    expected = max(listed.error, 1 - average_gate_fidelity(idling))
    assert 1 - average_gate_fidelity(jumps) == pytest.approx(expected, rel=1e-6)

    # Its coherent part undoes the pair's zz, a phase φ of up to 0.2 rad, to first order only. What
    # is left is of the order of φ² times the decay, so the bound above cannot hold with it.
    half = published.idle.subsystem(qubits, "ground").channel(listed.duration / 2)
    whole = (
        half.compose(gate).compose(published.gate(name, qubits).error.channel(1.0)).compose(half)
    )
    assert 1 - average_gate_fidelity(whole, gate) == pytest.approx(expected, rel=2e-3)


def test_what_a_backend_lacks_or_lists_as_broken_is_named():
    backend = FakeManilaV2()
    times = backend.target.qubit_properties
    backend.target.qubit_properties = [QubitProperties(), *times[1:]]
    backend.target.update_instruction_properties("cx", (1, 2), InstructionProperties(4e-7, 1.0))
    device, circuit = DeviceModel.from_backend(backend), QuantumCircuit(5)
    assert device.idle.t1(0) == pytest.approx(np.median([own.t1 for own in times[1:]]))
    circuit.x([0, 1])
    circuit.cx(1, 2)
    with pytest.warns(UserWarning) as caught:
        assert abs(device.predict(circuit, "IIZIZ")) < 0.02
    text = " ".join(str(warning.message) for warning in caught)
    assert "qubit 0 is neither measured nor published" in text and "cx (1, 2)" in text


def test_saved_counts_alone_give_a_model_on_physical_qubits(learned, published):
    for name, qubits, true in (
        ("T1", (3,), 50e-6),
        ("T1", (2,), 100e-6),
        ("detuning", (2,), 1.5e4 / np.pi),
        ("zz", (2, 3), 3e4 / np.pi),
    ):
        row = learned.row(name, qubits)
        assert row.quality == "good" and abs(row.value - true) < 4 * row.stderr < 0.2 * true
        assert getattr(learned.idle, name.lower())(*qubits) == pytest.approx(row.value)
    assert learned.readout_error[3] == pytest.approx([0.01, 0.04], abs=0.006)
    assert learned.idle.t1(0) == pytest.approx(published.idle.t1(0))
    assert learned.idle.zz(1, 2) == pytest.approx(published.idle.zz(1, 2))
    assert learned.row("T1", (0,)).quality == "published" and learned.stderr("T1", (0,)) == np.inf
    assert any("qubits 0, 1, 4" in warning for warning in learned.warnings)
    assert "2 of 5 qubits" in str(learned) and "<table>" in learned._repr_html_()


def test_a_prediction_has_the_fit_s_error_and_names_what_was_not_measured(learned):
    circuit = QuantumCircuit(5)
    circuit.x(3)
    circuit.delay(40, 3, unit="us")
    with pytest.warns(UserWarning, match=r"gates x \(3\) were not measured"):
        found = learned.predict(circuit, "IZIII")
    own = learned.fit.predict(SparsePauliOp("IZ"), "01", 40e-6)
    assert found == pytest.approx(own, abs=0.003)
    assert found.stderr == pytest.approx(own.stderr, rel=0.1)


def test_a_time_that_the_data_leaves_open_is_the_published_one(backend, published):
    delays = np.linspace(0, 4e-4, 9)
    excited = 4000 * (0.02 + 0.95 * np.exp(-delays / 2e-4))
    counts = [{"1": round(n), "0": 4000 - round(n)} for n in (*excited, *[80] * 9)]
    data = ShadowData.from_counts([*"1" * 9, *"0" * 9], ["Z"] * 18, [*delays] * 2, counts, [2])
    device = DeviceModel.learn(data, backend)
    assert device.idle.t1(2) == pytest.approx(2e-4, rel=0.02) != published.idle.t1(2)
    assert device.idle.t2(2) == pytest.approx(published.idle.t2(2))
    assert [device.row(name, (2,)).quality for name in ("T1", "T2")] == ["good", "published"]


def test_a_covariance_follows_its_qubits_into_another_order():
    jump = op(2, ("X", [0], 1.0), ("YZ", [0, 1], 0.5j), ("Z", [1], 0.3 - 0.2j))
    h = op(2, ("XZ", [0, 1], 0.7))
    terms = dict(terms_of(System(h, [jump]).model).items())
    spread = Covariance(list(terms), np.array(list(terms.values()))[:, None])
    moved = _physical_covariance(spread, (4, 1), {1, 4})
    expected = System(h.apply_layout([4, 1], 5), [jump.apply_layout([4, 1], 5)]).model
    found = Terms.from_items(zip(moved.keys, moved.factor[:, 0], strict=True))
    assert dict(found.items()) == pytest.approx(dict(terms_of(expected).items()))


def test_data_needs_its_own_backend(counts, backend):
    bare = ShadowData.from_counts(*counts.to_counts(), [3, 7])
    with pytest.raises(LindbladError, match="pass the backend"):
        DeviceModel.learn(bare)
    with pytest.raises(LindbladError, match="has qubit 7"):
        DeviceModel.learn(bare, backend)
    with pytest.raises(LindbladError, match=r"qubits \[0\], which the data lacks"):
        DeviceModel.learn(counts, edges=[(0, 2)])
    with pytest.raises(LindbladError, match="BackendV2"):
        DeviceModel.from_backend("manila")


def through_a_file(device):
    stream = io.BytesIO()
    device.save(stream)
    return DeviceModel.load(io.BytesIO(stream.getvalue()))


def through_json(device):
    return json.loads(json.dumps(device, cls=ExperimentEncoder), cls=ExperimentDecoder)


def through_pickle(device):
    return pickle.loads(pickle.dumps(device))


@pytest.mark.filterwarnings("ignore:The (gates|idling)")
@pytest.mark.parametrize("trip", [through_a_file, through_json, through_pickle, copy.deepcopy])
def test_a_model_survives(learned, trip):
    again, circuit = trip(learned), QuantumCircuit(5)
    circuit.sx([2, 3])
    circuit.cx(2, 3)
    circuit.delay(5, unit="us")
    before, after = (device.predict(circuit, "IXYII") for device in (learned, again))
    assert (after, after.stderr) == pytest.approx((before, before.stderr), rel=1e-9)
    assert again.summary().equals(learned.summary()) and again.warnings == learned.warnings
    assert again.run == learned.run and again.fit.summary().equals(learned.fit.summary())
    assert describe_target(again.target) == describe_target(learned.target)


def test_parts_that_do_not_fit_together_are_refused():
    noise = heron(3).noise()
    gate = noise["gates"]["x", (0,)]
    for change, message in (
        ({"idle": heron(2).noise()["idle"]}, "2 qubits and the target 3"),
        ({"prep_error": np.array([0, 0, -0.1])}, "probabilities"),
        ({"gates": {("x", (1,)): gate}}, "another gate"),
    ):
        with pytest.raises(LindbladError, match=message):
            DeviceModel(**noise | change)


def test_the_target_has_measured_values_and_distrusts_bad_ones(learned, backend):
    target = learned.to_target()
    assert target.qubit_properties[3].t1 == learned.row("T1", (3,)).value
    assert target["measure"][3,].error == learned.row("readout_error", (3,)).value
    assert target.qubit_properties[0].t2 == backend.target.qubit_properties[0].t2
    assert describe_target(learned.target) == describe_target(backend.target)
    true = heron(2).model()
    error = true.row("gate_error", (0, 1), "cz").value
    assert true.to_target()["cz"][1, 0].error == error < 3e-3
    doubted = replace(true, rows=[replace(row, quality="bad") for row in true.rows])
    assert doubted.to_target()["cz"][1, 0].error == 3e-3


def test_aer_s_noise_model_is_exact_for_what_it_can_hold():
    device = heron(3).but(detuning={}, zz={}, splitting={})
    device.flaws["cz", (0, 1)] = Flaw({"XZ": 0.1, "IY": 0.05}, {"XI": 0.01})
    logical = trotter(3, 2)
    logical.cz(1, 0)
    logical.delay(2000, 1)
    circuit = device.transpiled(logical, scheduling_method="asap")
    true = device.state(circuit).data
    with pytest.warns(UserWarning, match="schedule the circuit first"):
        noise = device.model().to_noise_model()
    circuit.save_density_matrix()
    result = AerSimulator(noise_model=noise, method="density_matrix").run(circuit).result()
    assert np.abs(result.data()["density_matrix"].data - true).max() < 1e-5
    circuit = QuantumCircuit(2, 1)
    circuit.measure(1, 0)
    seen = AerSimulator(noise_model=noise).run(circuit, shots=40000, seed_simulator=1)
    assert seen.result().get_counts()["1"] == pytest.approx(400, abs=80)
    with pytest.warns(UserWarning, match="detunings during delays, zz and .* slow noise"):
        heron(3).model().to_noise_model()


def test_a_recalibrated_backend_is_noticed():
    backend = FakeManilaV2()
    backend.properties = lambda: None
    device = DeviceModel.from_backend(backend)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        device.warn_if_recalibrated()
    backend.target.update_instruction_properties("x", (0,), InstructionProperties(3e-8, 1e-3))
    with pytest.warns(UserWarning, match="recalibrated"):
        device.compensate(QuantumCircuit(5))
    with pytest.warns(UserWarning, match="recalibrated"):
        through_a_file(device).pass_manager(backend=backend)
