"""A layer's run with variants gives each gate's whole error, against Kraus operators."""

from contextlib import nullcontext, suppress

import numpy as np
import pytest
from layer_truth import circuit, rows
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, QubitSparsePauli, SuperOp
from variant_truth import PAIR, Fault, Transmons

from qiskit_lindblad import LindbladError, LindbladFit, ShadowData, learn
from qiskit_lindblad._core.data import circuits_of, subset
from qiskit_lindblad._estimators.gates.layers import learn_gates

PULSES = {("x", (0,)): Fault({"X": 0.01}, 2e-3), ("x", (1,)): Fault({"X": -0.004, "Y": 3e-3}, 4e-3)}
HIDDEN = {"XI": 0.012, "XZ": -0.012, "XX": 0.015, "YY": -0.015, "ZZ": -0.003, "IZ": 0.004}
PAIRED = (0, 1)


def run(gate, fault, shots=600, settings=60, **physics):
    name, *arguments = gate
    qubits = tuple(x for x in arguments if isinstance(x, int))
    device = Transmons(2, PULSES | {(name, qubits): fault}, **{"published": 8e-3} | physics)
    data = device.data(device.groups(circuit(2, gate), settings), shots)
    return data, device.infidelity(name, qubits, tuple(arguments[: -len(qubits)])), device


def near(found, truth, share):
    """Whether a result is right to 3.5 errors, and its error below a share of the truth."""
    return abs(found[0] - truth) < 3.5 * found[1] and found[1] < share * abs(truth)


def kinds(fit):
    return {finding.kind for finding in fit.findings} - {"averaged_out", "undetermined"}


def box(*gates):
    boxed = QuantumCircuit(3)
    with boxed.box():
        for name, *qubits in gates:
            getattr(boxed, name)(*qubits)
    return boxed[0]


@pytest.fixture(scope="module")
def hidden():
    data, truth, device = run(("cz", 0, 1), Fault(HIDDEN, 2e-3), 3000, splitting=(6e3, 0))
    return data, truth, device, learn(data)


def test_what_a_cycle_hides_is_counted_and_the_pulses_are_not(hidden):
    _, truth, _, fit = hidden
    found = rows(fit)
    assert near(found["gate_error", PAIRED], truth, 0.025)
    assert near(found["conditional_phase", PAIRED], 0.012, 0.02)
    assert near(found["phase", (1,)], 2 * (0.004 - 0.003) + 2 * np.pi * 7e3 * PAIR, 0.05)
    assert near(found["coherent_error", PAIRED], 0.8 * sum(h**2 for h in HIDDEN.values()), 0.1)
    assert found["leakage", PAIRED][0] < 3 * found["leakage", PAIRED][1] < 1e-4
    assert fit.quality == "good" and not kinds(fit)


def test_the_layer_model_has_the_signs_and_the_average_keeps_its_meaning(hidden, tmp_path):
    data, _, _, fit = hidden
    fit.save(tmp_path / "fit.npz")
    again = LindbladFit.load(tmp_path / "fit.npz")
    assert again.summary().equals(fit.summary())
    for label in ("XZ", "XX", "YY"):
        assert PAIR * again.layer_model.h(label, PAIRED) == pytest.approx(HIDDEN[label], abs=1e-3)
    plain = learn(subset(data, circuits_of(data).plain))
    assert np.allclose(plain.model.ptm_generator(), fit.model.ptm_generator())
    assert plain.layer_model is plain.model


def test_plain_repetition_says_what_it_lacks(hidden):
    data, truth, _, _ = hidden
    plain = learn(subset(data, circuits_of(data).plain))
    assert rows(plain)["gate_error", PAIRED][0] < 0.9 * truth
    assert np.isnan(rows(plain)["leakage", PAIRED][0]) and kinds(plain) == {"plain_repetition"}


def test_lost_circuits_cost_precision_and_not_the_fit(hidden):
    data, truth, _, fit = hidden
    whole = rows(fit)["gate_error", PAIRED][1]
    for lost in ("bare", "random"):
        part = learn(subset(data, ~np.char.startswith(circuits_of(data).variants, lost)))
        found = rows(part)["gate_error", PAIRED]
        assert near(found, truth, 0.1) and found[1] > whole
        assert ("plain_repetition" in kinds(part)) == (lost == "random")
    with pytest.raises(LindbladError, match="a multiple of 2 times"):
        learn(subset(data, ~circuits_of(data).plain))


def test_the_pauli_map_has_what_was_hidden(hidden):
    _, _, device, fit = hidden
    ideal, fault = device.gate("cz", PAIRED)
    half = device.wait(PAIR / 2)
    twirled = np.diag(PTM(SuperOp((half @ fault @ ideal @ half @ ideal).conj())).data.real)
    paired = np.sqrt(twirled * (np.abs(PTM(circuit(2, ("cz", 0, 1))).data) @ twirled))
    noise = fit.to_pauli_lindblad_map(box(("sx", 0), ("cz", 1, 0)))
    found = [noise.pauli_fidelity(QubitSparsePauli(a + b)) for a in "IXYZ" for b in "IXYZ"]
    assert found == pytest.approx(paired, abs=4e-4)
    for other in (box(("cx", 0, 1)), box(("cz", 0, 1), ("cz", 0, 1)), box(("x", 0), ("x", 1))):
        with pytest.raises(LindbladError, match="another layer"):
            fit.to_pauli_lindblad_map(other)


@pytest.mark.parametrize(("settings", "published"), [(60, 8e-3), (300, 4e-3)])
def test_a_turning_swap_shows_only_under_random_pulses(settings, published):
    """The counts measure θ², and the row's error is a third of the way to the root of θ² less three
    errors. Where 60 settings give θ² to 25%, that is 17% of θ, so 15% bounds the linear error.
    """
    fault = Fault({"XX": 0.025, "YY": 0.025}, 2e-3, turn=5.3e8)
    data, truth, _ = run(("cz", 0, 1), fault, settings=settings, published=published)
    fit = learn(data)
    assert near(rows(fit)["gate_error", PAIRED], truth, 0.1)
    angle, error = rows(fit)["swap_angle", PAIRED]
    linear = (angle**2 - max(angle - 3 * error, 0) ** 2) / 3 / (2 * angle)
    assert near((angle, linear if settings == 60 else error), 0.05, 0.15)
    assert "turning_swap" in kinds(fit)
    assert rows(learn(subset(data, circuits_of(data).plain)))["swap_angle", PAIRED][0] < 0.01
    flips = [PAIR * fit.layer_model.g("XX", other, PAIRED).real for other in ("XX", "YY")]
    assert flips[1] == pytest.approx(0.05**2 / 8, rel=0.4) and flips[0] > flips[1]


def test_leakage_is_a_quarter_of_what_the_excited_pair_loses():
    data, truth, _ = run(("cz", 0, 1), Fault({}, 2e-3, leak=0.016), 2000, published=0.012)
    fit = learn(data)
    table = fit.summary().set_index("name")
    assert near(rows(fit)["leakage", PAIRED], 0.004, 0.05) and "leakage" in kinds(fit)
    assert near(rows(fit)["gate_error", PAIRED], truth, 0.04)
    assert table.quality["gate_error"] == table.quality["leakage"] == "good"
    assert all("leak" in finding.message for finding in fit.findings if finding.bad)
    total = sum(rate for _, _, rate in fit.to_pauli_lindblad_map().to_sparse_list())
    assert 0.8 * total == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("phase", [np.pi - 1e-3, 2.0, -1.7])
def test_a_large_phase_is_not_folded_and_its_map_warns(phase):
    """The rate −ln cos(2h)/2 diverges at a phase of π, and within noise of that the map may be
    refused after the warning.
    """
    fault = Fault({"ZI": phase / 4, "IZ": phase / 4, "ZZ": -phase / 4}, 2e-3)
    data, truth, _ = run(("cz", 0, 1), fault, published=0.02)
    fit = learn(data)
    assert near(rows(fit)["conditional_phase", PAIRED], phase, 1e-3)
    assert near(rows(fit)["gate_error", PAIRED], truth, 0.01)
    assert fit.quality == "bad" and "faulty_gate" in kinds(fit)
    refusal = suppress(LindbladError) if phase > 3 else nullcontext()
    with pytest.warns(UserWarning, match="do not work"), refusal:
        fit.to_pauli_lindblad_map()


def test_a_z_after_the_gate_is_seen_at_odd_depths():
    data, truth, _ = run(("cz", 0, 1), Fault({"ZI": 1.4, "IZ": -0.7}), published=0.02)
    assert rows(learn(data))["gate_error", PAIRED][0] == pytest.approx(truth, abs=0.01)


def test_the_map_of_a_faulty_gate_warns_or_is_refused():
    fit = learn(run(("cz", 0, 1), Fault({}, 0.3), published=0.1)[0])
    with pytest.warns(UserWarning, match="do not work"):
        fit.to_pauli_lindblad_map()
    fit = learn(run(("cz", 0, 1), Fault({"ZI": 0.9}), published=0.1)[0])
    with pytest.warns(UserWarning), pytest.raises(LindbladError, match="recalibrate"):
        fit.to_pauli_lindblad_map()


@pytest.mark.parametrize(
    ("gate", "label"),
    [
        (("cx", 1, 0), "ZX"),
        (("ecr", 0, 1), "ZX"),
        (("iswap", 0, 1), "ZZ"),
        (("rzz", 0.7, 0, 1), "ZZ"),
    ],
)
def test_other_gates(gate, label):
    fault = Fault({label: -0.01, "XX": 0.01, "YY": 0.01, "YI": 0.02, "IZ": -0.015}, 4e-3)
    data, truth, _ = run(gate, fault)
    found = rows(learn(data))
    assert near(found["gate_error", PAIRED], truth, 0.05)
    assert near(found["conditional_phase", PAIRED], 0.04, 0.05)
    assert found["swap_angle", PAIRED][0] == pytest.approx(0.02, abs=3e-3)


@pytest.mark.parametrize("name", ["x", "sx"])
def test_a_pulse_has_its_rotation_error_with_or_without_variants(name):
    device = Transmons(1, {(name, (0,)): Fault({"X": -0.009, "Y": 0.004}, 2e-3)}, published=8e-3)
    data = device.data(device.groups(circuit(1, (name, 0))), 2000)
    found = rows(learn(data))
    assert near(found["rotation_error", (0,)], -0.018, 0.01)
    assert near(found["gate_error", (0,)], device.infidelity(name, (0,)), 0.05)
    plain = rows(learn(subset(data, circuits_of(data).plain)))
    assert near(plain["rotation_error", (0,)], -0.018, 0.02)


def test_counts_by_depth_may_have_odd_ones():
    """A CZ that does nothing leaves every product state as it is."""
    preps = [a + b for a in "+-rl01" for b in "+-rl01"]
    axis = dict(zip("+-rl01", "XXYYZZ", strict=True))
    listed = [(p, a + b, d) for p in preps for a in "XYZ" for b in "XYZ" for d in (0, 1, 2, 8)]

    def chance(prep, basis, bit):
        return 0.5 + 0.48 * (axis[prep] == basis) * (-1) ** (int(bit) + (prep in "-l1"))

    outcomes, rng = ["00", "01", "10", "11"], np.random.default_rng(0)
    chances = [[np.prod(list(map(chance, p, b, o))) for o in outcomes] for p, b, _ in listed]
    counts = [dict(zip(outcomes, row, strict=True)) for row in rng.multinomial(200, chances)]
    layer = circuit(2, ("cz", 0, 1))
    data = ShadowData.from_counts(*zip(*listed, strict=True), counts, layer=layer, unit="layers")
    assert rows(learn(data))["gate_error", PAIRED][0] == pytest.approx(0.6, abs=0.01)


def test_a_strongly_coupled_spectator_is_not_charged_to_the_gate():
    faults = PULSES | {("cz", PAIRED): Fault({"IX": 0.01, "IZ": 0.005}, 2e-3)}
    device = Transmons(3, faults, zz={(1, 2): 60e3}, published=8e-3)
    fit = learn(device.data(device.groups(circuit(3, ("cz", 0, 1)), count=6), 1000))
    assert near(rows(fit)["gate_error", PAIRED], device.infidelity("cz", PAIRED), 0.05)
    turn = 0.01 + 2 * np.pi * 7e3 * PAIR
    assert near(rows(fit)["phase", (1,)], turn, 0.1)
    ground = fit.layer_model.subsystem(PAIRED, "ground")
    assert 2 * PAIR * (ground.h("Z", [1]) + ground.h("ZZ", PAIRED)) == pytest.approx(
        rows(fit)["phase", (1,)][0], rel=0.03
    )


@pytest.mark.parametrize("seed", range(3))
def test_depths_too_far_apart_leave_a_phase_vague_and_not_a_turn_off(seed):
    fault = Fault({"IX": 0.01, "IZ": 0.02, "ZZ": -0.01}, 5e-4)
    device = Transmons(2, PULSES | {("cz", PAIRED): fault}, published=1e-3)
    data = device.data(device.groups(circuit(2, ("cz", 0, 1)), 30, seed, count=4), 20, seed)
    found = {row.name: row for row in learn_gates(data, None, device.target).rows}
    phase = found["conditional_phase"]
    assert phase.stderr == np.inf or abs(phase.value - 0.04) < 3.5 * phase.stderr
