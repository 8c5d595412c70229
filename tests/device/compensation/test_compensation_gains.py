"""Each correction does what it is for, and only where the model says that it pays."""

from dataclasses import replace

import numpy as np
import pytest
import timed_device
from any_gates import Chain
from qiskit import QuantumCircuit
from qiskit.circuit.library import XGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    ContextAwareDynamicalDecoupling,
    PadDelay,
    PadDynamicalDecoupling,
)

from qiskit_lindblad._algebra.terms import H_Z
from qiskit_lindblad._core.generators.covariance import Covariance
from qiskit_lindblad._core.layers.gate_noise import Measured
from qiskit_lindblad._core.results.row import Row
from qiskit_lindblad._device.compensation import passes


def memory(ticks, prepare="sx", n=3):
    circuit = QuantumCircuit(n)
    getattr(circuit, prepare)(range(n))
    circuit.delay(ticks)
    circuit.sx(range(n))
    return circuit


def pulses(result, circuit):
    return result.count_ops().get("x", 0) - circuit.count_ops().get("x", 0)


def total_rz(circuit):
    return sum(step.params[0] for step in circuit.data if step.name == "rz")


def qiskit_schedules(circuit, target):
    for padder in (
        PadDelay(target=target),
        PadDynamicalDecoupling(target=target, dd_sequence=[XGate(), XGate()]),
        ContextAwareDynamicalDecoupling(target),
    ):
        yield PassManager([ALAPScheduleAnalysis(target=target), padder]).run(circuit)


@pytest.mark.parametrize("zz", [4e3, 40e3])
def test_a_third_of_the_excess_of_qiskits_best_schedule_is_left(zz):
    device = timed_device.heron(zz=zz).but(splitting={1: 2.5e3})
    drifted = device.but(detuning={q: f + 1e3 * (-1) ** q for q, f in device.detuning.items()})
    model, quiet, excess = device.model(), device.incoherent(), []
    for make in timed_device.CIRCUITS.values():
        circuit = device.transpiled(make().measure_all(inplace=False))
        schedules = [model.compensate(circuit), *qiskit_schedules(circuit, device.target)]
        found = np.array([[d.infidelity(s, circuit) for s in schedules] for d in (device, drifted)])
        excess.append(found - quiet.infidelity(schedules[1]))
    ours, best = np.array(excess)[..., 0], np.array(excess)[..., 1:].min(axis=2)
    assert (ours.sum(axis=0) < best.sum(axis=0) * [1 / 3, 1 / 2]).all()
    assert (ours - best).max() < 0.003


def test_a_detuning_is_cancelled_by_rz_alone():
    chain, circuit = Chain(1, detuning={0: 12e3}), memory(2000, n=1)
    result = chain.model().compensate(circuit, decouple=False)
    assert total_rz(result) == pytest.approx(2 * np.pi * 12e3 * (8 + 0.032 + 0.016) * 1e-6)
    assert pulses(result, circuit) == 0 and chain.infidelity(result, circuit) < 1e-12


def test_a_neighbour_in_a_known_state_needs_no_echo():
    chain = Chain(zz={(0, 1): 50e3, (1, 2): -30e3}, pulse_error=3e-4, t1=1e9)
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.sx(1)
    circuit.id(2)
    circuit.delay(3000)
    result = chain.model().compensate(circuit, drift=0)
    assert pulses(result, circuit) == 0
    assert chain.infidelity(result, circuit) < 1e-9 < 0.5 < chain.infidelity(circuit, circuit)


@pytest.mark.parametrize(
    ("ticks", "splitting", "pulse_error", "drift", "expected"),
    [
        (5000, 3e3, 3e-4, 0, 2),
        (100, 3e3, 3e-4, 0, 0),  # too short
        (5000, 3e3, 0.04, 0, 0),  # the pulses are too poor
        (5000, 0.0, 3e-4, 0, 0),  # there is nothing to echo
        (5000, 0.0, 3e-4, 1e3, 2),  # but a drift
    ],
)
def test_a_wait_is_decoupled_only_where_it_pays(ticks, splitting, pulse_error, drift, expected):
    chain = Chain(1, detuning={0: 5e3}, splitting={0: splitting}, pulse_error=pulse_error)
    circuit = memory(ticks, n=1)
    result = chain.model().compensate(circuit, drift=drift)
    assert pulses(result, circuit) == expected
    if expected:
        assert chain.infidelity(result, circuit, [3e3]) < 1e-5


def test_a_qubit_near_its_ground_state_is_not_flipped():
    chain = Chain(2, splitting={0: 3e3, 1: 3e3}, pulse_error=3e-4, t1=1e-4)
    circuit = QuantumCircuit(2)
    circuit.ry(0.4, 0)
    circuit.cx(0, 1)
    circuit.barrier()
    circuit.cx(0, 1)
    circuit.delay(5000)
    circuit = chain.transpiled(circuit)
    assert pulses(chain.model().compensate(circuit), circuit) == 0
    assert pulses(chain.but(t1=np.inf).model().compensate(circuit), circuit) == 2


def test_pulses_are_staggered_off_the_coupling_map_too():
    chain = Chain(zz={(0, 1): 40e3, (1, 2): 55e3, (0, 2): -35e3}, pulse_error=3e-4)
    circuit = memory(4000)
    result = chain.model().compensate(circuit)
    assert pulses(result, circuit) == 8
    stronger = chain.but(zz={pair: 1.2 * hertz for pair, hertz in chain.zz.items()})
    assert stronger.infidelity(result, circuit, [2e3, -3e3, 1e3]) < 2e-4


def test_waits_that_overlap_in_part_are_staggered():
    chain, circuit = Chain(zz={(0, 1): 60e3, (1, 2): 45e3}, pulse_error=2e-4), QuantumCircuit(3)
    circuit.sx(range(3))
    for q, waits in enumerate([(1100, 2900), (4008,), (2500, 1500)]):
        for ticks in waits:
            circuit.delay(ticks, q)
            circuit.rz(1.0, q)
            circuit.sx(q)
    result = chain.model().compensate(circuit)
    assert chain.infidelity(result, circuit, [2e3, -2e3, 2e3]) < 2e-3


def test_signs_cancel_an_unknown_rotation_error_in_a_decoupled_circuit():
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    for _ in range(32):
        circuit.delay(100)
        circuit.x(0)
        circuit.delay(100)
    result = Chain(1, pulse_error=3e-4).model().compensate(circuit)
    truth = Chain(1, turns={("x", (0,)): {"X": 0.02}}, detuning={0: 3e4})
    assert pulses(result, circuit) == 0
    assert truth.infidelity(result, circuit) < 1e-4 < 0.05 < truth.infidelity(circuit, circuit)


def test_signs_that_cancel_through_cz_gates_are_left():
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    for _ in range(12):
        circuit.cz(0, 1)
        circuit.x([0, 1])
    assert "rz" not in Chain(2, pulse_error=3e-4).model().compensate(circuit).count_ops()


@pytest.mark.parametrize("flaw", ["pulses", "zz", "swap"])
def test_errors_are_absorbed_without_new_gates(flaw):
    edges = [(0, 1), (1, 2)]
    chain = {
        "pulses": Chain(turns={("sx", (q,)): {"X": 0.01 + 0.004 * q} for q in range(3)}),
        "zz": Chain(zz={(0, 1): 40e3, (1, 2): -25e3}),
        "swap": Chain(turns={("cz", e): {"XX": 0.02, "YY": 0.02, "YZ": -0.01} for e in edges}),
    }[flaw]
    for circuit in map(chain.transpiled, (timed_device.trotter(), timed_device.ansatz())):
        result = chain.model().compensate(circuit, decouple=False)
        for name in ("sx", "x", "cz"):
            assert result.count_ops().get(name) == circuit.count_ops().get(name)
        assert chain.infidelity(result, circuit) < 0.03 * chain.infidelity(circuit, circuit)


def test_the_method_for_large_circuits_gains_too(monkeypatch):
    monkeypatch.setattr(passes, "_SMALL", 0)
    monkeypatch.setattr(passes, "_MEDIUM", 0)
    chain = Chain(8).noisy(4e3)
    for circuit in map(chain.transpiled, (timed_device.trotter(8), timed_device.ansatz(8))):
        result = chain.model().compensate(circuit, decouple=False)
        assert chain.infidelity(result, circuit) < 0.25 * chain.infidelity(circuit, circuit)


@pytest.mark.parametrize(
    ("angle", "zz", "expected"), [(0.9, 4e4, None), (np.pi / 2, -4e4, np.pi / 2)]
)
def test_zz_goes_into_an_rzz_within_its_range(angle, zz, expected):
    chain, circuit = Chain(2, "fractional", zz={(0, 1): zz}), QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.x(0)
    circuit.rzz(angle, 1, 0)
    circuit.delay(500)
    result = chain.model().compensate(circuit, decouple=False)
    (found,) = (step.params[0] for step in result.data if step.name == "rzz")
    if expected is None:
        assert found == pytest.approx(angle - np.pi * zz * 2.056e-6, abs=0.005)
        assert chain.infidelity(result, circuit) < 1e-6
    else:
        assert found == expected


def test_room_is_made_to_echo_a_train_of_cz():
    chain = Chain(2, turns={("cz", (0, 1)): timed_device.conditional_phase(0.03)}, pulse_error=3e-4)
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    for _ in range(20):
        circuit.cz(0, 1)
    result = chain.model().compensate(circuit)
    assert pulses(result, circuit) == 2 and chain.infidelity(result, circuit) < 1e-6
    assert result.estimate_duration(chain.target, "dt") == 8 + 20 * 18 + 2 * 8


def test_a_gates_crosstalk_is_cancelled():
    chain, circuit = Chain(4, turns={("cz", (0, 1)): {"ZZ": 0.0}}), QuantumCircuit(4)
    circuit.x(2)
    circuit.sx(3)
    circuit.barrier()
    circuit.cz(0, 1)
    model = chain.model()
    key = ("cz", (0, 1))
    model.gates[key] = replace(model.gates[key], crosstalk={(2, 3): Measured(0.04, 0.0)})
    on_3 = [
        s.params[0]
        for s in model.compensate(circuit).data
        if s.name == "rz" and s.qubits == (circuit.qubits[3],)
    ]
    assert sum(on_3) == pytest.approx(-0.04)


@pytest.mark.parametrize(
    ("stderr", "quality", "share"), [(10.0, "good", 1), (4e3, "good", 0.5), (10.0, "bad", 0)]
)
def test_a_detuning_is_weighed_by_its_error(stderr, quality, share):
    model, circuit = Chain(1, detuning={0: 4e3}, pulse_error=3e-4).model(), memory(2000, n=1)
    model.rows = [Row("detuning", (0,), 4e3, stderr, "Hz", quality)]
    trim = total_rz(model.compensate(circuit, decouple=False))
    assert trim == pytest.approx(share * 2 * np.pi * 4e3 * 8.048e-6, abs=1e-4)
    assert pulses(model.compensate(circuit, drift=0), circuit) == (0 if share == 1 else 2)


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({}, 1),
        ({"spread": Covariance([((0,), H_Z)], np.array([[0.0025]]))}, 0.75),
        ({"spread": Covariance([((0,), H_Z)], np.array([[0.006]]))}, 0),
        ({"good": False}, 0),
        ({"params": (0.3,)}, 0),
    ],
)
def test_a_gates_phase_is_weighed_by_its_error(changes, share):
    key, circuit = ("cz", (0, 1)), QuantumCircuit(2)
    model = Chain(2, turns={key: {"ZI": 0.02}}).model()
    model.gates[key] = replace(model.gates[key], **changes)
    circuit.sx([0, 1])
    circuit.cz(1, 0)
    trims = [s for s in model.compensate(circuit).data if s.name == "rz"]
    assert [(s.qubits[0], s.params[0]) for s in trims] == (
        [(circuit.qubits[0], pytest.approx(-0.02 * share))] if share else []
    )


def test_a_whole_turn_of_zz_needs_no_trim():
    chain, circuit = Chain(2, zz={(0, 1): 125e3}), memory(2000, n=2)
    result = chain.model().compensate(circuit, decouple=False)
    assert chain.infidelity(result, circuit) < 1e-4


def test_a_phase_between_a_boxs_pulses_is_absorbed_outside():
    chain, circuit = Chain(1, detuning={0: 10e3}), QuantumCircuit(1)
    circuit.sx(0)
    circuit.rz(1.2, 0)
    with circuit.box():
        circuit.sx(0)
        circuit.delay(400, 0)
        circuit.sx(0)
    circuit.rz(0.7, 0)
    circuit.sx(0)
    result = chain.model().compensate(circuit)
    assert chain.infidelity(result, circuit) < 0.1 * chain.infidelity(circuit, circuit)


def test_short_waits_are_decoupled_when_there_are_many():
    model = Chain(1, splitting={0: 3e3}, pulse_error=3e-4).model()
    for repeats, fewest, most in ((1, 0, 0), (24, 24, 48)):
        circuit = QuantumCircuit(1)
        circuit.sx(0)
        for _ in range(repeats):
            circuit.delay(450)
            circuit.sx([0] * 4)
        assert fewest <= pulses(model.compensate(circuit), circuit) <= most
