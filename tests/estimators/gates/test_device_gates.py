"""The gates of a device's run, apart from its idling, against Kraus operators."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from truth import System, dephasing, lowering, op, random_circuits
from variant_truth import PAIR, Fault, Transmons

from qiskit_lindblad import LindbladError, learn
from qiskit_lindblad._algebra.terms import key_paulis
from qiskit_lindblad._core.data import circuits_of, subset
from qiskit_lindblad._core.generators.coefficients import terms_of
from qiskit_lindblad._core.layers.layer import Layer
from qiskit_lindblad._design.layer_runs import device_groups
from qiskit_lindblad._estimators.gates.layers import learn_gates

FAULTS = {
    ("cz", (1, 0)): Fault({"ZZ": -0.004, "XI": 0.01, "XZ": -0.006, "IZ": 0.005}, 3e-3),
    ("sx", (0,)): Fault({"X": 0.005}, 2e-3),
    ("sx", (1,)): Fault({"X": -0.002, "Y": 0.002, "Z": -0.002}, 1e-3),
    ("x", (0,)): Fault({"X": 0.01, "Z": 0.008}, 1e-3),
    ("x", (1,)): Fault({"X": -0.004, "Y": 0.003}, 3e-3),
}
DEVICE = Transmons(2, FAULTS, t1=(40e-6, 60e-6), t2=(50e-6, 30e-6), zz={(0, 1): 20e3})
LAYER = Layer((("cz", (1, 0)),), PAIR)


@pytest.fixture(scope="module")
def run():
    quarter = np.pi / 2 * DEVICE.zz[0, 1]
    h = [("Z", [q], -np.pi * DEVICE.detuning[q] - quarter) for q in (0, 1)]
    jumps = [lowering(2, q, 1 / DEVICE.t1[q]) for q in (0, 1)]
    jumps += [dephasing(2, [q], 0.5 / DEVICE.t2[q] - 0.25 / DEVICE.t1[q]) for q in (0, 1)]
    waits = random_circuits(2, np.linspace(0, 4, 7) ** 2 * 2e-6, 60, 0)
    idle = System(op(2, *h, ("ZZ", [0, 1], quarter)), jumps).data(waits, 20_000, 0)
    data = DEVICE.data(device_groups([LAYER], (0, 1), 100, 0, DEVICE.target), 3000)
    fit = learn(idle)
    return data, fit, learn_gates(data, fit, DEVICE.target)


def test_each_gate_has_its_own_generator_without_the_idling(run):
    noises = {(noise.name, noise.qubits): noise for noise in run[2].noises}
    assert noises.keys() == FAULTS.keys() and not run[2].findings
    for (name, qubits), fault in FAULTS.items():
        noise, size = noises[name, qubits], len(qubits)
        assert noise.good and noise.duration == DEVICE.length(qubits) and not noise.crosstalk
        for label, value in fault.h.items():
            assert noise.error.h(label, range(size)) == pytest.approx(value, abs=1.5e-3)
        total = fault.depolarizing * (1 - 0.25**size)
        assert terms_of(noise.error).trace() == pytest.approx(total, rel=0.15)
        error = noise.spread.error(
            {k: 1 for k in noise.spread.keys if len(set(key_paulis(k))) == 1}
        )
        assert abs(terms_of(noise.error).trace() - total) < 5 * error < total / 2


def test_the_covariance_is_on_the_gates_own_order_of_qubits(run):
    noise = next(noise for noise in run[2].noises if noise.name == "cz")
    row = next(r for r in run[2].rows if (r.name, r.qubits, r.gate) == ("phase", (0, 1), "cz"))
    z_of_qubit_0, zz = ((1,), 12), ((0, 1), 240)
    assert noise.spread.error({z_of_qubit_0: 2, zz: 2}) == pytest.approx(row.stderr, rel=1e-6)


def test_rows_include_the_idling_during_the_gate(run):
    found = {(row.name, row.qubits, row.gate): row for row in run[2].rows}
    assert len(found) == len(run[2].rows) and {row.quality for row in run[2].rows} == {"good"}
    truths = {
        ("gate_error", tuple(sorted(qubits)), name): DEVICE.infidelity(name, qubits)
        for name, qubits in FAULTS
    }
    truths["conditional_phase", (0, 1), "cz"] = 0.016 - 2 * np.pi * 20e3 * PAIR
    truths["rotation_error", (0,), "x"], truths["rotation_error", (1,), "sx"] = 0.02, -0.004
    for key, truth in truths.items():
        assert abs(found[key].value - truth) < 3.5 * found[key].stderr < 0.2 * abs(truth)


def test_without_the_idle_fit_or_a_layer_the_rest_is_learned(run):
    data = run[0]
    part = subset(data, circuits_of(data).under(LAYER) | (data.delays == 0))
    with ThreadPoolExecutor(1) as executor:
        noises, rows, _ = learn_gates(part, None, DEVICE.target, executor=executor)
    assert [noise.name for noise in noises] == ["cz"]
    assert rows[0].value == pytest.approx(DEVICE.infidelity("cz", (1, 0)), abs=3.5 * rows[0].stderr)
    with pytest.raises(LindbladError, match=r"DeviceModel\.learn"):
        learn(data)
