"""The layout pass and the whole pipeline."""

import dill
import numpy as np
import pytest
import timed_device
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import QFTGate, efficient_su2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, InstructionProperties, StagedPassManager, Target
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBrisbane, FakeFez
from qiskit_ibm_runtime.utils.validations import validate_isa_circuits
from timed_device import Flaw, TimedDevice, depolarizing

from qiskit_lindblad import DeviceModel, LindbladError, NoiseAwareLayout

LINE = [(q, q + 1) for q in range(5)]


def line(**changes):
    return TimedDevice([3e-4] * 6, [2e-4] * 6, LINE).but(**changes)


def bell(ticks=2000):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.delay(ticks)
    circuit.measure_all()
    return circuit


def chosen(model, circuit, level=2):
    return sorted(
        model.pass_manager(level, seed_transpiler=1).run(circuit).layout.final_index_layout()
    )


@pytest.mark.parametrize("level", [1, 2, 3])
def test_qubits_that_wait_get_the_best_coherence(level):
    flaws = {("cz", edge): Flaw(flips=depolarizing(6e-3, 2)) for edge in LINE[1:]}
    model = line(t2=[4e-5, 2e-4, 5e-5, 2e-4, 2e-4, 3e-5], flaws=flaws).model()
    assert chosen(model, bell(), level) == [3, 4]
    assert chosen(model, bell(0), level) == [0, 1]


def test_a_large_zz_is_avoided_between_qubits_without_a_gate():
    circuit = QuantumCircuit(3)
    circuit.compose(timed_device.trotter(), inplace=True)
    for zz in ({(1, 2): 3e5}, {(0, 2): 3e5, (1, 3): 3e5, (2, 4): 3e5}):
        wanted = ([2, 3, 4], [3, 4, 5]) if (1, 2) in zz else ([3, 4, 5],)
        assert chosen(line(zz=zz).model(), circuit) in wanted


def test_the_layout_beats_the_stock_one_when_published_values_are_stale():
    published = TimedDevice([3e-4] * 4, [2e-4] * 4, LINE[:3])
    published.target.update_instruction_properties("cz", (0, 1), InstructionProperties(72e-9, 1e-3))
    truth = published.but(t1=[4e-5, 3e-4, 3e-4, 3e-4], t2=[3e-5, 2e-4, 2e-4, 2e-4])
    circuit = bell(500)
    stock = transpile(circuit, target=published.target, optimization_level=2, seed_transpiler=1)
    ours = truth.model().pass_manager(seed_transpiler=1).run(circuit)
    assert truth.infidelity(ours) < 0.5 * truth.infidelity(stock)


def test_qubits_without_a_joint_gate_are_placed_too():
    model, circuit = line(t2=[4e-5, 3e-5, 2e-4, 5e-5, 3e-5, 3e-4]).model(), QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.delay(2000)
    assert chosen(model, circuit) == [2, 5]


def test_a_device_without_a_coupling_map_is_only_compensated():
    model = line(detuning={0: 1e4}).model()
    model.target = Target.from_configuration(
        ["rz", "sx", "x", "cz", "measure", "delay"], 6, dt=4e-9
    )
    with pytest.warns(UserWarning, match="no duration"):
        result = model.pass_manager(decouple=False).run(bell())
    assert result.num_qubits == 2 and result.op_start_times[-1] == 2000


def test_a_given_layout_is_kept():
    model = line(t2=[4e-5] + [2e-4] * 5).model()
    result = model.pass_manager(initial_layout=[1, 0], scheduling_method="asap").run(bell())
    assert result.layout.final_index_layout() == [1, 0]


@pytest.mark.parametrize("level", range(4))
def test_the_pipeline_keeps_the_operator(level):
    model, circuit = line(t2=[4e-5, 2e-4, 5e-5, 2e-4, 2e-4, 3e-4]).model(), QuantumCircuit(6)
    circuit.append(QFTGate(4), [0, 1, 2, 3])
    manager = model.pass_manager(level, seed_transpiler=1, qubits_initially_zero=False)
    assert isinstance(manager, StagedPassManager)
    assert Operator.from_circuit(manager.run(circuit)).equiv(circuit)


def test_routing_avoids_a_broken_gate_where_it_can():
    backend = GenericBackendV2(
        6, ["rz", "sx", "x", "cz"], coupling_map=CouplingMap.from_ring(6), seed=1
    )
    for pair in ((2, 3), (3, 2)):
        backend.target.update_instruction_properties("cz", pair, InstructionProperties(1e-7, 1.0))
    circuit = QuantumCircuit(6)
    for q in range(6):
        circuit.rzz(0.3, q, (q + 1) % 6)

    def pairs():
        result = DeviceModel.from_backend(backend).pass_manager(seed_transpiler=1).run(circuit)
        return {frozenset(result.find_bit(q).index for q in s.qubits) for s in result.data}

    assert {2, 3} not in pairs()
    for pair in ((0, 5), (5, 0)):
        backend.target.update_instruction_properties("cz", pair, InstructionProperties(1e-7, 1.0))
    assert pairs() & {frozenset((2, 3)), frozenset((0, 5))}


def test_the_layout_pass_needs_a_routed_circuit():
    with pytest.raises(LindbladError, match="after the layout and routing"):
        NoiseAwareLayout(line().model())(bell())


@pytest.mark.parametrize("make", [FakeBrisbane, FakeFez])
def test_the_output_passes_ibms_checks_and_runs(make):
    backend = make()
    manager = DeviceModel.from_backend(backend).pass_manager(seed_transpiler=1)
    circuit = efficient_su2(4, reps=1)
    circuit.rzz(0.4, 0, 1)
    circuit.delay(8, 2, "us")
    circuit.measure_all()
    result = manager.run(circuit)
    validate_isa_circuits([result], backend.target)
    grid = backend.target.pulse_alignment
    assert all(start % grid == 0 for start in result.op_start_times)
    job = SamplerV2(seed=1).run([(result, np.zeros(circuit.num_parameters))], shots=50)
    assert job.result()[0].data.meas.get_counts() == {"0000": 50}


def test_the_pipeline_can_be_sent_to_other_processes():
    manager = line().model().pass_manager(seed_transpiler=1)
    assert dill.loads(dill.dumps(manager)).run(bell()) == manager.run(bell())
