"""Budgets add up to the truth, and blame the source that was planted."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from timed_device import CIRCUITS, DT, Flaw, TimedDevice, ansatz, heron, memory, trotter

from qiskit_lindblad import LindbladError
from qiskit_lindblad._core.layers.gate_noise import Measured
from qiskit_lindblad._device.model import DeviceModel
from qiskit_lindblad._device.prediction import budget
from qiskit_lindblad._engines import expectation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEVICE = heron(3).but(prep_error=0.004)
QUIET = TimedDevice([1e12] * 3, [1e12] * 3, [(0, 1), (1, 2)])
OBSERVABLE = SparsePauliOp(["IZX", "YIZ", "ZZZ"], [1, 0.5, -0.3])


@pytest.fixture
def as_if_wide(monkeypatch):
    def switch():
        for module in (budget, expectation):
            monkeypatch.setattr(module, "fits_dense", lambda *_: False)

    return switch


def by_row(table):
    return {(row.source, row.qubits): row.error for row in table.itertuples()}


@pytest.mark.parametrize("name", CIRCUITS)
def test_rows_add_up_and_come_largest_first(name):
    model, circuit = DEVICE.model(), DEVICE.transpiled(CIRCUITS[name]())
    table = model.error_budget(circuit)
    assert list(table.columns) == ["source", "qubits", "error"]
    assert table.error.sum() == pytest.approx(DEVICE.infidelity(circuit), abs=1e-4)
    assert table.error.abs().is_monotonic_decreasing
    ideal = DEVICE.ideal(circuit).expectation_value(OBSERVABLE).real
    bias = DEVICE.expectation(circuit, OBSERVABLE) - ideal
    assert model.error_budget(circuit, OBSERVABLE).error.sum() == pytest.approx(bias, abs=1e-4)


PLANTED = {
    ("T1", (1,)): {"t1": [1e12, 1e-4, 1e12], "t2": [1e12, 2e-4, 1e12]},
    ("dephasing", (2,)): {"t2": [1e12, 1e12, 1e-4]},
    ("slow_noise", (0,)): {"splitting": {0: 4e3}},
    ("detuning", (1,)): {"detuning": {1: -5e3}},
    ("zz", (1, 2)): {"zz": {(1, 2): 6e3}},
    ("gate_coherent", (0, 1)): {"flaws": {("cz", (0, 1)): Flaw({"XZ": 0.06})}},
    ("gate_incoherent", (2,)): {"flaws": {("sx", (2,)): Flaw(flips={"Y": 0.003})}},
    ("other", (0, 1)): {"fields": [("XY", [0, 1], 2e4)]},
}


@pytest.mark.parametrize("row", PLANTED)
def test_a_single_source_gets_the_whole_blame(row, as_if_wide):
    device = QUIET.but(**PLANTED[row])
    circuit = device.transpiled(memory(3, 1500).compose(ansatz(3, 2)))
    true = device.infidelity(circuit)
    exact = device.model().error_budget(circuit)
    as_if_wide()
    for table, tolerance in ((exact, 1e-3), (device.model().error_budget(circuit), 0.04)):
        assert by_row(table[table.error.abs() > 1e-6]) == {row: pytest.approx(true, rel=tolerance)}


def test_errors_that_cancel_have_opposite_signs(as_if_wide):
    """A detuning of 0.1 rad against a gate's −0.04: they share 0.06²/4 as 10 to −4."""
    turn = {("cz", (0, 1)): Flaw({"ZI": -0.04})}
    device = QUIET.but(detuning={0: -0.1 / (2 * np.pi * 1022 * DT)}, flaws=turn)
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.cz(0, 1)
    circuit.delay(1000, 0)
    expected = {("detuning", (0,)): 0.1 * 0.06 / 4, ("gate_coherent", (0, 1)): -0.04 * 0.06 / 4}
    assert by_row(device.model().error_budget(circuit)) == pytest.approx(expected, rel=2e-3)
    as_if_wide()
    assert by_row(device.model().error_budget(circuit)) == pytest.approx(expected, rel=2e-3)


def test_the_ways_for_wide_circuits_agree_with_the_exact_one_row_by_row(as_if_wide):
    model, circuit = DEVICE.model(), DEVICE.transpiled(trotter(3, 4))
    exact = [by_row(model.error_budget(circuit, o)) for o in (None, OBSERVABLE)]
    as_if_wide()
    assert by_row(model.error_budget(circuit)) == pytest.approx(exact[0], rel=0.05, abs=6e-4)
    assert by_row(model.error_budget(circuit, OBSERVABLE)) == pytest.approx(exact[1], abs=2e-4)


def test_a_compensated_circuit_is_judged_against_the_original(as_if_wide):
    model, circuit = DEVICE.model(), DEVICE.transpiled(trotter())
    better = model.compensate(circuit)
    true = DEVICE.infidelity(better, circuit)
    assert true < DEVICE.infidelity(better) - 0.005
    assert model.error_budget(better).error.sum() == pytest.approx(true, abs=1e-4)
    ideal = DEVICE.ideal(circuit).expectation_value(OBSERVABLE).real
    bias = DEVICE.expectation(better, OBSERVABLE) - ideal
    assert model.error_budget(better, OBSERVABLE).error.sum() == pytest.approx(bias, abs=1e-4)
    as_if_wide()
    assert model.error_budget(better).error.sum() == pytest.approx(true, rel=0.05)


def test_the_detunings_of_a_wide_cat_state_add_as_phases():
    n, chain = 40, [(q, q + 1) for q in range(39)]
    device = TimedDevice([1e12] * n, [1e12] * n, chain, detuning=dict.fromkeys(range(n), 0.5))
    circuit = QuantumCircuit(n)
    circuit.h(0)
    for edge in chain:
        circuit.cx(*edge)
    circuit.barrier()
    circuit.delay(1, unit="ms")
    table = device.model().error_budget(device.transpiled(circuit))
    assert table.error.sum() == pytest.approx(np.sin(np.pi * 0.5 * n * 1e-3) ** 2, rel=0.02)
    assert set(table.source[:n]) == {"detuning"}
    with pytest.warns(UserWarning, match=r"detuning on qubits \[7\] is not small"):
        device.but(detuning={7: 300.0}).model().error_budget(device.transpiled(circuit))


def test_readout_rows_come_on_top_for_measured_qubits():
    model, circuit = DEVICE.model(), QuantumCircuit(3, 2)
    circuit.x([0, 1, 2])
    bare, state = model.error_budget(circuit), DEVICE.state(circuit)
    circuit.measure([0, 2], [0, 1])
    table = model.error_budget(circuit)
    reading = table.source == "readout"
    assert table.error[~reading].sum() == pytest.approx(bare.error.sum())
    assert set(table.qubits[reading]) == {(0,), (2,)}
    assert 1 - table.error.sum() == pytest.approx((1 - bare.error.sum()) * 0.985**2)
    table, z = (
        model.error_budget(circuit, "IIZ"),
        state.expectation_value(SparsePauliOp("IIZ")).real,
    )
    assert table.error[table.source != "readout"].sum() == pytest.approx(z + 1, abs=1e-6)
    assert by_row(table)["readout", (0,)] == pytest.approx(0.02 * (1 - z) - 0.01 * (1 + z))


def test_leakage_costs_an_entangled_state_its_chance():
    """|11> has a quarter of the state. Its loss of 4ℓ costs ℓ, of which the jumps give back an
    eighth as overlap with |10>, and its dephasing at 4ℓ/3 costs 3/16 of that.
    """
    noise = QUIET.noise()
    noise["gates"]["cz", (1, 2)] = replace(noise["gates"]["cz", (1, 2)], leakage=Measured(1e-3))
    table = DeviceModel(**noise).error_budget(QUIET.transpiled(memory(3, 0)))
    assert by_row(table) == {
        ("leakage", (1, 2)): pytest.approx(1e-3 * (1 - 1 / 8 + 1 / 4), rel=0.01)
    }


def test_an_output_that_is_mixed_by_design_has_no_infidelity(as_if_wide):
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.measure(0, 0)
    circuit.x(0)
    for _ in range(2):
        with pytest.raises(LindbladError, match="give an observable"):
            DEVICE.model().error_budget(circuit)
        as_if_wide()


def test_the_figure_has_a_bar_for_each_source():
    table = DEVICE.model().error_budget(DEVICE.transpiled(trotter()))
    totals = table.groupby("source").error.sum()
    axes = table.figure().axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx(list(totals[names]))
    assert sorted(names) == sorted(totals.index)
    empty = QUIET.model().error_budget(QuantumCircuit(3))
    assert empty.empty and not empty.figure().axes[0].patches
