"""``verify`` and the curves, on counts with echoes and with a layer's variants."""

from itertools import product

import numpy as np
import pytest
from echo_truth import Echoed, counted
from qiskit import QuantumCircuit
from truth import System, dephasing, lowering, op
from variant_truth import Fault, Transmons

from qiskit_lindblad import LindbladError, ShadowData, learn, verify
from qiskit_lindblad._core.data import circuits_of, subset
from qiskit_lindblad._views.content.curves import Comparison

T1, DEPHASING = 150e-6, 3e3


def echoed(seed, rate=DEPHASING, pulses=(0, 1, 2), bases="XYZ", shots=500):
    """A qubit detuned by 6 kHz, with parity lines 9 kHz to either side."""
    system = System(
        op(1, ("Z", [0], -np.pi * 6e3)), [lowering(1, 0, 1 / T1), dephasing(1, [0], rate)]
    )
    rows = product("01+-rl", bases, 150e-6 * np.linspace(0, 1, 10) ** 1.5, zip(pulses))
    circuits = list(zip(*rows, strict=True))
    return counted(circuits, Echoed(system, [9e3, -9e3]).probabilities(*circuits), shots, seed)


@pytest.fixture(scope="module")
def fit():
    return learn(echoed(0, shots=20_000))


def test_verify_plays_the_echoes(fit):
    assert verify(fit, echoed(1)) and verify(fit, echoed(2, pulses=[1]))
    assert not verify(fit, echoed(3, 1.5 * DEPHASING, pulses=[1]))
    as_waits = ShadowData.from_counts(*echoed(1, pulses=[1]).to_counts(pulsed=True))
    assert not verify(fit, as_waits)


def test_echoes_have_a_curve_of_their_own(fit):
    (panel,) = Comparison(fit, echoed(0), [0]).panels((0,))
    curves = {trace.label: trace for trace in panel.traces}
    t = curves["echo"].times * 1e-6
    decay = np.exp(-t * (2 * DEPHASING + 0.5 / T1))
    fringe = decay * np.cos(2 * np.pi * 6e3 * t) * np.cos(2 * np.pi * 9e3 * t)
    expected = {"echo": decay, "in phase": fringe, "⟨Z⟩ from |1⟩": 1 - 2 * np.exp(-t / T1)}
    for label, ideal in expected.items():
        assert curves[label].predicted == pytest.approx(ideal, abs=0.01)
        assert np.all(np.abs(curves[label].measured - ideal) < 4 * curves[label].error)


def test_a_scan_names_its_echoes(fit):
    data = echoed(0, pulses=(0, 2), bases="X")
    (panel,) = Comparison(fit, subset(data, circuits_of(data).preps[:, 0] == 0), [0]).panels((0,))
    assert [trace.label for trace in panel.traces] == ["⟨X⟩ from |+⟩", "⟨X⟩ from |+⟩, 2 echoes"]


def test_a_layers_variants_are_not_taken_for_plain_repetition():
    layer = QuantumCircuit(2)
    layer.cz(0, 1)

    def device(phase):
        return Transmons(2, {("cz", (0, 1)): Fault({"ZZ": phase, "XI": 0.01}, depolarizing=0.004)})

    groups = device(0.003).groups(layer, settings=30, count=6)
    data, fresh = (device(0.003).data(groups, 500, seed) for seed in (0, 1))
    fit = learn(data)
    assert verify(fit, fresh) and not verify(fit, device(0.004).data(groups, 500, 2))
    (panel,) = Comparison(fit, data, [0]).panels((0,))
    pulls = np.concatenate([(c.measured - c.predicted) / c.error for c in panel.traces])
    assert np.sqrt(np.mean(pulls**2)) < 1.5
    assert all(np.allclose(c.times, 2 * np.round(c.times / 2)) for c in panel.traces)
    pulsed = subset(fresh, circuits_of(fresh).variants != "")
    assert Comparison(fit, pulsed, [0]).panels((0,)) == []
    with pytest.raises(LindbladError, match="whole cycles"):
        verify(fit, pulsed)


def test_a_pairs_curves_leave_out_circuits_that_pulse_only_the_neighbour(pair, pair_fit):
    rows = product(["0+", "1+"], ["ZX"], np.linspace(0, 10e-6, 5), [(0, 0), (0, 1)])
    circuits = list(zip(*rows, strict=True))
    data = counted(circuits, Echoed(pair[0]).probabilities(*circuits), 4000, 0)
    plain = subset(data, circuits_of(data).plain)
    mixed, alone = (Comparison(pair_fit, d, [0]).panels((0, 1))[0].traces for d in (data, plain))
    assert [trace.label for trace in mixed] == ["1 in |0⟩", "1 in |1⟩"]
    assert mixed[1].measured.tolist() == alone[1].measured.tolist()
