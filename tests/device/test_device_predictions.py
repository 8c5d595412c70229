"""Expectation values of circuits on a device, against QuTiP and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp, Statevector
from timed_device import CIRCUITS, DT, Flaw, TimedDevice, ansatz, heron, memory, trotter

from qiskit_lindblad import LindbladError, Lindbladian, SlowNoise
from qiskit_lindblad._algebra.terms import G_ZZ, H_Z, H_ZZ
from qiskit_lindblad._core.dynamics.averaging import moment_keys
from qiskit_lindblad._core.generators.covariance import Covariance
from qiskit_lindblad._core.layers.gate_noise import Measured
from qiskit_lindblad._device.model import DeviceModel
from qiskit_lindblad._engines import expectation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OBSERVABLE = SparsePauliOp(["IZX", "YIZ", "ZZZ", "XXI", "III"], [1, 0.5, -0.3, 0.8, 2])
DEVICE = heron(3, zz=4e4).but(prep_error=0.005)
FOR_EVER = 1e9


def quiet(n, **noise):
    return TimedDevice([FOR_EVER] * n, [FOR_EVER] * n, [(q, q + 1) for q in range(n - 1)], **noise)


def on(n, label, *qubits):
    return SparsePauliOp.from_sparse_list([(label, qubits, 1)], n)


def with_gate(device, key, **changes):
    noise = device.noise()
    noise["gates"][key] = replace(noise["gates"][key], **changes)
    return DeviceModel(**noise)


@pytest.fixture(params=["dense", "propagated"])
def either_way(request, monkeypatch):
    if request.param == "propagated":
        monkeypatch.setattr(expectation, "fits_dense", lambda *_: False)


@pytest.mark.parametrize("name", CIRCUITS)
def test_predictions_match_qutip(name, either_way):
    circuit = DEVICE.transpiled(CIRCUITS[name]())
    found = DEVICE.model().predict(circuit, OBSERVABLE)
    assert found == pytest.approx(DEVICE.expectation(circuit, OBSERVABLE), abs=1e-4)
    assert found.converged and found.stderr < 2e-4


def random_circuit(rng, n, length):
    circuit = QuantumCircuit(n)
    for kind in rng.integers(8, size=length):
        q, pair = int(rng.integers(n)), (int(rng.integers(n - 1)) + rng.permutation(2)).tolist()
        if kind < 3:
            circuit.rz(rng.uniform(-3, 3), q)
            circuit.sx(q)
        elif kind == 3:
            circuit.cz(*pair)
        elif kind == 4:
            circuit.delay(int(rng.integers(1, 6)) * 150, q)
        elif kind == 5:
            circuit.barrier(pair)
        elif kind == 6:
            with circuit.box(duration=int(rng.choice([40, 300])), unit="dt"):
                circuit.x(pair[0])
                circuit.cz(*pair)
        else:
            circuit.x(q)
    return circuit


@pytest.mark.parametrize("seed", range(4))
def test_random_timed_circuits_under_terms_that_do_not_commute(seed, either_way):
    rng = np.random.default_rng(seed)
    fields = [("XX", [0, 1], 3e4), ("YX", [2, 1], -2e4), ("X", [2], 4e4), ("ZXZ", [0, 1, 2], 1e4)]
    device = heron(3, zz=3e4, seed=seed).but(fields=fields, splitting={1: 8e3}, t1=[2e-4] * 3)
    device.flaws["cz", (1, 2)] = Flaw({"XY": 0.05, "IZ": -0.04}, {"YI": 0.004})
    circuit = random_circuit(rng, 3, 30)
    if seed % 2:
        circuit.measure_all()
    found = device.model().predict(circuit, OBSERVABLE)
    assert found == pytest.approx(device.expectation(circuit, OBSERVABLE), abs=5e-4)


@pytest.mark.parametrize("method", [None, "asap", "alap"])
def test_a_layout_a_schedule_and_final_measurements(method):
    logical = ansatz(2, 3)
    logical.delay(900, 0)
    logical.measure_all()
    circuit = DEVICE.transpiled(logical, initial_layout=[2, 1], scheduling_method=method)
    observable = SparsePauliOp(["XZ", "YI"]).apply_layout(circuit.layout)
    found = DEVICE.model().predict(circuit, observable)
    assert found == pytest.approx(DEVICE.expectation(circuit, observable), abs=2e-4)


@pytest.mark.parametrize("excited", [0.0, 0.03])
def test_an_unused_neighbour_dephases_only_if_it_may_be_excited(excited):
    device = quiet(3, zz={(0, 1): 2e4, (1, 2): 5e4}, detuning={0: 3e3}, prep_error=excited)
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(5000)
    time = 5004 * DT
    phases = 2 * np.pi * time * np.array([3e3, 2.3e4])
    expected = -(1 - 2 * excited) * np.cos(phases) @ [1 - excited, excited]
    found = device.model().predict(circuit, "Y")
    assert found == pytest.approx(expected, abs=1e-6)
    assert (1 in found.qubits) == bool(excited)


def test_a_weak_neighbour_is_not_simulated_but_shifts_the_frequency_by_its_mean():
    device, circuit = quiet(2, zz={(0, 1): 1e3}, prep_error=0.03), QuantumCircuit(2)
    circuit.sx(0)
    circuit.delay(2500, 0)
    found = device.model().predict(circuit, "IX")
    assert found.qubits == (0,) and abs(found) > 1e-3
    assert found == pytest.approx(device.expectation(circuit, Pauli("IX")), abs=1e-5)


def test_a_neighbour_that_decays_during_a_long_wait():
    device = quiet(2, zz={(0, 1): 6e4}).but(t1=[FOR_EVER, 4e-5], t2=[FOR_EVER, 8e-5])
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.x(1)
    circuit.delay(15000)
    time, rate, shift = 15004 * DT, 1 / 4e-5, 2j * np.pi * 6e4
    stays = np.exp((shift - rate) * time)
    coherence = stays + rate * (stays - 1) / (shift - rate)
    assert device.model().predict(circuit, "IY") == pytest.approx(-coherence.real, abs=1e-4)


@pytest.mark.parametrize(("n", "width"), [(1, 4e3), (2, 2e3), (7, 5e2), (40, 1e2)])
def test_slow_noise_on_a_cat_state_has_its_closed_form(n, width):
    splitting = {q: width * (1.5 + q / n) for q in range(n)}
    device = quiet(n, width=dict.fromkeys(range(n), width), splitting=splitting)
    circuit = QuantumCircuit(n)
    circuit.h(0)
    for q in range(n - 1):
        circuit.cx(q, q + 1)
    circuit.barrier()
    circuit.delay(20000)
    # Gates that take no time leave only the wait.
    noise = device.noise()
    for name in ("sx", "cz"):
        for qubits, listed in noise["target"][name].items():
            listed.duration = 0.0
            noise["target"].update_instruction_properties(name, qubits, listed)
    found = DeviceModel(**noise).predict(device.transpiled(circuit), "X" * n, tolerance=0.05)
    phase = 2 * np.pi * 20000 * DT
    beats = np.cos(phase * np.array(list(splitting.values()))).prod()
    expected = np.exp(-n * (phase * width) ** 2 / 2) * beats
    assert abs(found - expected) < 4e-4 + 4 * found.truncation_error < 0.03


def test_a_wide_circuit_agrees_with_its_patch():
    """With no zz across a cut in the chain, three of seventy qubits are a device of their own."""
    patch, wide = heron(3, zz=2e4), heron(70, zz=2e4)
    places = (31, 32, 33)  # across two words of a string

    def moved(table):
        return {places[q]: value for q, value in table.items()}

    for j, q in enumerate(places):
        wide.t1[q], wide.t2[q] = patch.t1[j], patch.t2[j]
    wide.detuning |= moved(patch.detuning)
    wide.splitting |= moved(patch.splitting)
    wide.zz |= {(31, 32): patch.zz[0, 1], (32, 33): patch.zz[1, 2], (30, 31): 1e-3, (33, 34): 1e-3}
    wide.flaws |= {(g, tuple(places[q] for q in on)): f for (g, on), f in patch.flaws.items()}
    inner = patch.transpiled(trotter(3, 4))
    circuit = QuantumCircuit(70).compose(inner, places)
    for start, stop in ((0, 31), (34, 70)):
        side = quiet(stop - start).transpiled(trotter(stop - start, 1))
        circuit.compose(side, range(start, stop), inplace=True)
    found = wide.model().predict(circuit, on(70, "YZ", 31, 33))
    assert found == pytest.approx(patch.expectation(inner, on(3, "YZ", 0, 2)), abs=1e-4)


def test_the_truncation_error_covers_the_true_one(monkeypatch):
    device = heron(7, zz=2e4).but(splitting={})
    model, circuit = device.model(), device.transpiled(trotter(7, 4))
    exact = model.predict(circuit, on(7, "Z", 3))
    monkeypatch.setattr(expectation, "fits_dense", lambda *_: False)
    monkeypatch.setattr(expectation, "_PROPAGATION_WORK", 1e7)
    with pytest.warns(UserWarning, match="out of reach"):
        rough = model.predict(circuit, on(7, "Z", 3), tolerance=1e-5)
    assert exact.truncation_error == 0 and not rough.converged
    assert 0 < abs(rough - exact) < 2 * rough.truncation_error < 0.02
    assert rough.stderr == rough.truncation_error


def test_a_circuit_that_is_undone_is_refused_and_not_called_zero():
    device, half = quiet(30), ansatz(30, 14)
    half.barrier()
    with pytest.raises(LindbladError, match="out of reach"):
        device.model().predict(device.transpiled(half.compose(half.inverse())), on(30, "Z", 15))


def test_errors_follow_the_covariance(either_way):
    """One uncertain direction through idle terms and slow noise, and another through a gate."""
    circuit = DEVICE.transpiled(memory(3, 1500).compose(trotter(3, 2)))
    keys = [((0,), H_Z), ((1, 2), H_ZZ), ((2,), G_ZZ), moment_keys(1)[0]]
    change = np.array([300.0, -200.0, 100.0, 2e7])
    noise = DEVICE.noise()
    gate = noise["gates"]["cz", (0, 1)]
    turn = Covariance([((1,), 4)], np.array([[0.001]]))  # h[X] on its second qubit, which is zero
    noise["gates"]["cz", (0, 1)] = replace(gate, spread=turn)
    model = DeviceModel(**noise, spread=Covariance(keys, change[:, None]))

    def idle(sign):
        t2, splitting = list(DEVICE.t2), dict(DEVICE.splitting)
        t2[2] = 1 / (1 / t2[2] + 2 * sign * change[2])
        splitting[1] = np.sqrt(splitting[1] ** 2 + sign * change[3] / (2 * np.pi) ** 2)
        fields = [("Z", [0], sign * change[0]), ("ZZ", [1, 2], sign * change[1])]
        return DEVICE.but(t2=t2, splitting=splitting, fields=fields)

    def turned(sign):
        old = DEVICE.flaws["cz", (0, 1)]
        flaw = Flaw(old.turns | {"IX": sign * 0.002}, old.flips)
        return DEVICE.but(flaws=DEVICE.flaws | {("cz", (0, 1)): flaw})

    shifts = [
        (f(1).expectation(circuit, OBSERVABLE) - f(-1).expectation(circuit, OBSERVABLE)) / 2
        for f in (idle, turned)
    ]
    assert model.predict(circuit, OBSERVABLE).stderr == pytest.approx(np.hypot(*shifts), rel=0.01)


def test_the_error_of_slow_noise_and_of_what_the_data_leaves_open():
    noise, key = quiet(1, splitting={0: 2e3}).noise(), moment_keys(0)[0]
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(10000)
    model = DeviceModel(**noise, spread=Covariance([key], np.array([[1e7]])))
    angular, time = 2 * np.pi * 2e3, 10004 * DT
    slope = time * np.sin(angular * time) / (2 * angular)
    assert model.predict(circuit, "Y").stderr == pytest.approx(1e7 * slope, rel=1e-6)
    model = DeviceModel(**noise, spread=Covariance([key], np.array([[1e7]]), np.array([[1e7]])))
    assert model.predict(circuit, "Y").stderr == np.inf


def test_a_turning_swap_grows_with_the_gates_and_widens_the_error():
    model = with_gate(quiet(2), ("cz", (0, 1)), turning_swap=Measured(0.03, 0.0))
    circuit = QuantumCircuit(2)
    circuit.x(0)
    for _ in range(20):
        circuit.cz(1, 0)
    assert model.predict(circuit, "ZI") == pytest.approx(np.exp(-2 * 20 * 0.03**2), abs=1e-9)
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.rz(0.7, 0)
    circuit.cz(0, 1)
    before, values = Statevector(circuit), []
    for axis in np.arange(8) * np.pi / 4:
        swap = QuantumCircuit(2)
        swap.rz(axis, 0)
        swap.rxx(0.03, 0, 1)
        swap.ryy(0.03, 0, 1)
        swap.rz(-axis, 0)
        values.append(before.evolve(swap).expectation_value(Pauli("XI")).real)
    found = model.predict(circuit, "XI")
    assert (found, found.stderr) == pytest.approx((np.mean(values), np.std(values)), abs=2e-5)


def test_crosstalk_is_a_phase_of_another_pair():
    model = with_gate(quiet(3), ("cz", (0, 1)), crosstalk={(1, 2): Measured(0.02, 0.001)})
    circuit = QuantumCircuit(3)
    circuit.x(1)
    circuit.sx(2)
    for _ in range(10):
        circuit.cz(0, 1)
    found = model.predict(circuit, "XII")
    assert (found, found.stderr) == pytest.approx((np.sin(0.2), 0.01 * np.cos(0.2)), abs=1e-9)


def test_a_reset_and_a_measurement_in_mid_circuit_act_and_warn():
    model, circuit = quiet(2).model(), QuantumCircuit(2, 1)
    circuit.sx([0, 1])
    circuit.measure(0, 0)
    circuit.sx(0)
    circuit.reset(1)
    with pytest.warns(UserWarning, match="measure or reset in mid-circuit"):
        assert model.predict(circuit, SparsePauliOp(["IZ", "ZI"], [5, 1])) == pytest.approx(1)


def test_a_bad_gate_warns_only_where_it_matters():
    model, circuit = with_gate(quiet(3), ("x", (2,)), good=False), QuantumCircuit(3)
    circuit.x([0, 2])
    assert model.predict(circuit, "IIZ") == pytest.approx(-1)
    with pytest.warns(UserWarning, match=r"no reliable error for x \(2\)"):
        model.predict(circuit, "ZII")


def test_every_form_of_observable_and_an_empty_circuit():
    model, circuit = DEVICE.model(), DEVICE.transpiled(ansatz(3, 2))
    forms = ("-XIZ", Pauli("-XIZ"), SparsePauliOp("XIZ", -1), -SparseObservable("XIZ"))
    assert len({float(model.predict(circuit, form)) for form in forms}) == 1
    assert model.predict(circuit, "III") == 1
    assert model.predict(QuantumCircuit(3), "IZI") == pytest.approx(0.99)


def unknown_gate(circuit):
    circuit.h(0)


def uncoupled_pair(circuit):
    circuit.cz(0, 2)


def free_angle(circuit):
    circuit.rz(Parameter("a"), 0)


def control_flow(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(0)


@pytest.mark.parametrize(
    ("add", "observable", "message"),
    [
        (unknown_gate, "ZZZ", "no h on qubits"),
        (uncoupled_pair, "ZZZ", r"no cz on qubits \[0, 2\]"),
        (free_angle, "ZZZ", "assign_parameters"),
        (control_flow, "ZZZ", "control flow"),
        (len, "ZZ", "apply_layout"),
        (len, "ZQZ", "letter of IXYZ"),
        (len, "iZZZ", "not Hermitian"),
        (len, np.eye(8), "SparsePauliOp"),
    ],
)
def test_what_the_model_cannot_describe_is_refused(add, observable, message):
    circuit = QuantumCircuit(3, 1)
    add(circuit)
    for question in (DEVICE.model().predict, DEVICE.model().error_budget):
        with pytest.raises(LindbladError, match=message):
            question(circuit, observable)


def test_a_gate_that_the_target_has_and_the_model_lacks_is_not_ideal():
    noise, circuit = quiet(1).noise(), QuantumCircuit(1)
    del noise["gates"]["x", (0,)]
    circuit.x(0)
    with pytest.raises(LindbladError, match="no error for x"):
        DeviceModel(**noise).predict(circuit, "Z")


def test_a_jump_that_is_shared_with_an_unused_qubit_still_acts():
    noise, circuit = quiet(2).noise(), QuantumCircuit(2)
    shared = SparsePauliOp(["IZ", "ZI", "XZ"], [40.0, 70.0, 30.0])
    noise |= {"idle": Lindbladian(None, [shared]), "slow_noise": SlowNoise()}
    circuit.sx(0)
    circuit.delay(2000, 0)
    found = DeviceModel(**noise).predict(circuit, "IY")
    assert found == pytest.approx(-np.exp(-2 * (40**2 + 30**2) * 2004 * DT), abs=1e-3)
