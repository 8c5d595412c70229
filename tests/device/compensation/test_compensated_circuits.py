"""Compensated circuits are valid for their target, and keep what the user put into them."""

import any_gates
import numpy as np
import pytest
from any_gates import KINDS, Chain, operator, random_circuit
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Annotation, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import Operator, Statevector, random_unitary
from qiskit.transpiler import PassManager, Target

from qiskit_lindblad import CompensateNoise, LindbladError
from qiskit_lindblad._circuits.events import schedule
from qiskit_lindblad._circuits.trims import trim_angles
from qiskit_lindblad._device.compensation import states
from qiskit_lindblad._device.compensation.timed import operations
from qiskit_lindblad._device.compensation.timed.reading import Reader
from qiskit_lindblad._device.rules import noise_of

SLOW = {0: 9e3, 1: 5e3, 2: 7e3, 3: 4e3}


def others(circuit):
    """Each qubit's operations, but for those that compensation adds."""
    steps = [s for s in circuit.data if s.name not in ("rz", "x", "delay")]
    return [[(s.name, s.qubits, s.clbits) for s in steps if q in s.qubits] for q in circuit.qubits]


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_without_noise_changes_no_gate(kind):
    chain = Chain(4, kind)
    model = chain.model()
    for seed in range(5):
        circuit = random_circuit(chain, seed)
        result = model.compensate(circuit)
        chain.check(result)
        assert operator(result) == operator(circuit)
        assert result.count_ops().get("x") == circuit.count_ops().get("x")


@pytest.mark.parametrize("kind", KINDS)
def test_pulses_keep_the_operator_and_its_phase(kind):
    chain, added = Chain(4, kind, splitting=SLOW, pulse_error=1e-4), 0
    model = chain.model()
    for seed in range(12):
        circuit = random_circuit(chain, seed, 60)
        result = model.compensate(circuit)
        chain.check(result)
        assert operator(result) == operator(circuit)
        added += result.count_ops().get("x", 0) - circuit.count_ops().get("x", 0)
    assert added > 30


def test_pulses_around_cz_gates_keep_the_operator():
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    for k in range(9):
        circuit.cz(k % 2, k % 2 + 1)
        circuit.rz(0.1 * k, k % 3)
        circuit.delay(300 + 40 * k)
        circuit.barrier()
    result = Chain(splitting=SLOW, pulse_error=1e-4).model().compensate(circuit)
    assert result.count_ops()["x"] == 6
    assert operator(result) == operator(circuit)


@pytest.mark.parametrize("kind", KINDS)
def test_random_circuits_stay_valid_and_lose_their_coherent_errors(kind):
    chain, before, after = Chain(4, kind).noisy(), [], []
    model, plain = chain.model(), Chain(4, kind).model()
    for seed in range(6):
        circuit = random_circuit(chain, seed)
        circuit.measure_all()
        result, scheduled = model.compensate(circuit), plain.compensate(circuit)
        chain.check(result)
        assert others(result) == others(circuit)
        assert result.op_start_times[-1] == scheduled.op_start_times[-1] or kind == "cx"
        before.append(chain.infidelity(scheduled, circuit))
        after.append(chain.infidelity(result, circuit))
    assert max(after) < 0.01 and sum(after) < 0.02 * sum(before)


def test_a_scheduled_circuit_keeps_its_timing():
    chain = Chain().noisy()
    circuit = random_circuit(chain, 3)
    circuit.measure_all()
    early = any_gates.transpile(
        circuit, target=chain.target, optimization_level=0, scheduling_method="asap"
    )

    def times(scheduled):
        steps = chain.schedule(scheduled)
        return sorted(
            (q, round(t, 12)) for t, _, s, q in steps if s.name in ("sx", "cz", "measure")
        )

    assert times(chain.model().compensate(early)) == times(early)


def test_parameters_stay_free():
    chain, (a, b) = Chain(kind="fractional").noisy(), map(Parameter, "ab")
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    for _ in range(3):
        circuit.rz(2 * a + 1, 0)
        circuit.rzz(b, 0, 1)
        circuit.delay(800)
        circuit.rx(a, 1)
        circuit.cz(1, 2)
        circuit.sx(0)
    result = chain.model().compensate(circuit)
    assert result.parameters == circuit.parameters
    for values in ([0.3, 1.1], [2.0, 0.2]):
        bound = circuit.assign_parameters(values)
        left = chain.infidelity(result.assign_parameters(values), bound)
        assert left < 0.03 * chain.infidelity(bound, bound)
    result.assign_parameters([0, 0], inplace=True)
    assert len(circuit.parameters) == 2


def test_the_layout_the_registers_and_the_input_are_kept(tmp_path):
    chain, circuit = Chain().noisy(), QuantumCircuit(2, name="bell", metadata={"run": 3})
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.delay(3000)
    circuit.measure_all()
    native = any_gates.transpile(circuit, target=chain.target, initial_layout=[2, 1])
    copy, model = native.copy(), chain.model()
    result, again = model.compensate([native, native])
    assert native == copy and result == again == CompensateNoise(model)(native)
    assert (result.name, result.metadata, result.cregs) == ("bell", {"run": 3}, native.cregs)
    assert result.layout.final_index_layout() == [2, 1]
    assert {s.name for s in result.data if result.qubits[0] in s.qubits} == {"delay"}
    with open(tmp_path / "c.qpy", "w+b") as file:
        qpy.dump(result, file)
        file.seek(0)
        assert qpy.load(file) == [result]


def test_a_second_compensation_changes_nothing_and_warns():
    chain = Chain().noisy()
    model = chain.model()
    once = model.compensate(random_circuit(chain, 2))
    with pytest.warns(UserWarning, match="compensated already"):
        assert model.compensate(once) == once


def test_labels_say_which_part_of_each_angle_is_a_trim():
    chain = Chain(4, "fractional").noisy(4e4)
    circuit = random_circuit(chain, 5, 80)
    circuit.rz(0.3, 0)
    circuit.data[-1] = circuit.data[-1].replace(operation=RZGate(0.3, label="trim me"))
    events = schedule(chain.model().compensate(circuit), noise_of(chain.model())).events
    ideal, trimmed = QuantumCircuit(4), set()
    for event, trim in zip(events, trim_angles(events), strict=True):
        angles = [angle - trim for angle in event.operation.params]
        getattr(ideal, event.operation.name)(*angles, *event.qubits)
        trimmed.add(trim and event.operation.name)
    assert trimmed == {0, "rz", "rx", "rzz"}
    assert Operator(ideal).equiv(operator(circuit), atol=1e-5)


def test_the_pass_records_start_times():
    chain = Chain(kind="ecr").noisy()
    chain.check(PassManager(CompensateNoise(chain.model())).run(random_circuit(chain, 1)))


class Twirl(Annotation):
    namespace = "test"


def boxed(annotations, duration=None):
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    circuit.barrier()
    with circuit.box(annotations, duration=duration, unit="dt"):
        circuit.cz(2, 1)
        circuit.delay(900, 1)
        with circuit.box():
            circuit.x(1)
            circuit.delay(300, 1)
        circuit.rz(0.4, 2)
    circuit.barrier()
    circuit.sx(range(3))
    return circuit


@pytest.mark.parametrize("duration", [None, 2000])
def test_a_box_is_kept_and_its_phases_are_cancelled_outside(duration):
    chain, circuit = Chain(detuning={0: 9e3, 1: -14e3, 2: 20e3}), boxed([], duration)
    result = chain.model().compensate(circuit)
    assert [s for s in result.data if s.name == "box"] == [circuit.data[4]]
    assert chain.infidelity(result, circuit) < 1e-5 < 0.05 < chain.infidelity(circuit, circuit)


def test_nothing_is_assumed_of_an_annotated_box():
    chain, circuit = Chain(detuning={0: 9e3, 1: -14e3, 2: 20e3}), boxed([Twirl()])
    result = chain.model().compensate(circuit, decouple=False)
    trims = [(s.qubits[0], abs(s.params[0])) for s in result.data if s.name == "rz"]
    assert [q for q, angle in trims if angle > 0.01] == [circuit.qubits[0]]
    assert result.op_start_times[-1] == 8 + 18 + 900 + 8 + 300 + 8
    assert len(next(s for s in result.data if s.name == "box").operation.annotations) == 1


def test_a_qubit_is_decoupled_while_its_neighbour_is_measured():
    circuit = QuantumCircuit(3, 2)
    circuit.sx([0, 1])
    circuit.barrier()
    circuit.measure(1, 0)
    circuit.reset(1)
    circuit.barrier()
    circuit.sx(0)
    circuit.measure(0, 1)
    chain = Chain(zz={(0, 1): 80e3}, pulse_error=3e-4)
    result = chain.model().compensate(circuit)
    chain.check(result)
    assert others(result) == others(circuit)
    pulses = [(t, q) for t, _, s, q in chain.schedule(result) if s.name == "x"]
    assert len(pulses) >= 2 and {q for _, q in pulses} == {(0,)}


def test_nothing_but_a_delay_follows_a_final_measurement():
    circuit = QuantumCircuit(3, 2)
    circuit.x(0)
    circuit.sx(1)
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.delay(9000, 1)
    circuit.measure(1, 1)
    result = Chain(t1=1e-4).noisy().model().compensate(circuit)
    names = [s.name for s in result.data if result.qubits[0] in s.qubits]
    assert set(names[names.index("measure") + 1 :]) == {"barrier", "delay"}


def test_no_pulse_is_played_during_the_final_readout():
    circuit = QuantumCircuit(3, 1)
    circuit.sx(range(3))
    circuit.barrier()
    circuit.measure(0, 0)
    assert "x" not in Chain().noisy(2e5).model().compensate(circuit).count_ops()


def test_control_flow_is_left_with_a_warning():
    circuit = QuantumCircuit(3, 1)
    circuit.sx([0, 1])
    circuit.delay(4000, 1)
    circuit.sx(1)
    circuit.measure(0, 0)
    flag = circuit.add_var("flag", expr.lift(circuit.clbits[0]))
    with circuit.if_test(flag):
        circuit.x(2)
    circuit.delay(Parameter("t"), 2)
    with pytest.warns(UserWarning, match=r"control flow.*\(delay, if_else\)"):
        result = Chain(detuning={1: 2e4}).model().compensate(circuit, decouple=False)
    names = [s.name for s in result.data]
    assert names.index("measure") < names.index("store") < names.index("if_else")
    assert result.data[names.index("if_else")] == circuit.data[-2]
    assert result.parameters == circuit.parameters
    assert max(s.params[0] for s in result.data if s.name == "rz") == pytest.approx(2.015, abs=1e-3)


def test_empty_circuits_pass():
    model = Chain().noisy().model()
    for circuit in (QuantumCircuit(), QuantumCircuit(2)):
        assert model.compensate(circuit) == CompensateNoise(model)(circuit) == circuit


def test_bad_input_is_refused():
    model, circuit = Chain().model(), QuantumCircuit(3)
    circuit.cz(0, 2)
    for call, message in (
        (lambda: model.compensate(circuit), r"no cz on qubits \[0, 2\].*Transpile"),
        (lambda: model.compensate(QuantumCircuit(4)), "4 qubits and the device 3"),
        (lambda: model.compensate("circuit"), "must be a QuantumCircuit"),
        (lambda: model.compensate(circuit, drift=-1), "drift must be"),
        (lambda: model.compensate(circuit, decouple="XY4"), "True or False"),
        (lambda: CompensateNoise(model.target), "must be a DeviceModel"),
        (lambda: model.pass_manager(4), "optimization_level"),
    ):
        with pytest.raises(LindbladError, match=message):
            call()


def test_a_device_without_rz_is_refused_and_one_without_durations_warns():
    model, circuit = Chain().model(), QuantumCircuit(3)
    circuit.sx(0)
    model.target = Target.from_configuration(["sx"], 3)
    warning = pytest.warns(UserWarning, match="no duration for sx")
    with warning, pytest.raises(LindbladError, match="virtual rz"):
        model.compensate(circuit)


@pytest.mark.parametrize("name", ["sx", "x", "cz", "cx", "ecr", "iswap", "h", "y", 1, 2])
def test_moves_make_up_each_gate(name):
    gate = any_gates.GATES.get(name) or random_unitary(2**name, seed=name).to_instruction()
    action, circuit = operations.action_of(gate), QuantumCircuit(gate.num_qubits)
    for axis, a, b, angle in action.moves:
        (circuit.rz, circuit.rx, circuit.rzz)[axis](angle, *{a, b})
    assert Operator(circuit).equiv(gate)
    for q, sign in enumerate(action.keeps):
        turned = QuantumCircuit(gate.num_qubits)
        turned.append(RZGate(1.0), [q])
        turned.append(gate, turned.qubits)
        turned.append(RZGate(-sign), [q])
        assert Operator(turned).equiv(gate) == bool(sign)


def polarisations(chain, circuit):
    timeline = Reader(circuit, noise_of(chain.model())).timeline({})
    last = timeline.step == timeline.step.max()
    return states.polarisation(timeline)[timeline.stretch[last]] * timeline.sign[last]


def test_polarisations_are_followed_through_swaps_and_lost_in_large_groups():
    chain, circuit, angles = Chain(9), QuantumCircuit(9), np.linspace(0.3, 2.9, 9)
    for q, angle in enumerate(angles):
        circuit.u(angle, q, 0, q)
    for q in range(8):
        circuit.swap(q, q + 1)
    assert polarisations(chain, chain.transpiled(circuit)) == pytest.approx(
        np.cos(np.roll(angles, -1))
    )
    for q in range(8):
        circuit.cz(q, q + 1)
    circuit.sx(range(9))
    circuit.reset(4)
    circuit.x(4)
    assert polarisations(chain, chain.transpiled(circuit))[3:6] == pytest.approx([0, -1, 0])


@pytest.mark.parametrize("kind", ["cz", "ecr", "fractional"])
def test_polarisations_are_those_of_the_state(kind):
    chain = Chain(5, kind)
    for seed in range(4):
        circuit = random_circuit(chain, seed, 60)
        found = polarisations(chain, circuit)
        state = Statevector(any_gates.unitary_part(circuit))
        assert found == pytest.approx([state.probabilities([q]) @ [1, -1] for q in range(5)])
