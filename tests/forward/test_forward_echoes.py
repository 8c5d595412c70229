"""The forward model under echo pulses and under noise that moves."""

from dataclasses import replace

import numpy as np
import pytest
from echo_truth import Echoed
from test_forward import circuits, differences, idle, imperfect, jacobian
from truth import System, dephasing, lowering, op

from qiskit_lindblad._algebra.regions import subsets
from qiskit_lindblad._core.dynamics.averaging import QUARTIC, VARIANCE
from qiskit_lindblad._core.generators.coefficients import terms_of
from qiskit_lindblad._forward import parameters as codes
from qiskit_lindblad._forward.frequency_noise import FrequencyNoise
from qiskit_lindblad._forward.model import Forward, all_terms

TRIANGLE = System(
    op(
        3,
        ("Z", [0], 1.1),
        ("Z", [1], -0.4),
        ("ZZ", [0, 1], 0.9),
        ("ZZ", [1, 2], 0.5),
        ("ZZ", [0, 2], -0.7),
    ),
    [
        lowering(3, 0, 0.8),
        lowering(3, 1, 0.3).adjoint(),
        lowering(3, 2, 0.5),
        dephasing(3, [0, 1], 0.1),
    ],
)


def pulsed(n, region, count=8, patterns=5, most=3):
    settings, rng = circuits(n, region, count), np.random.default_rng(1)
    table = rng.integers(most + 1, size=(patterns, n)) * (np.arange(patterns) > 0)[:, None]
    return replace(settings, echoes=table[rng.integers(patterns, size=len(settings.delays))])


def true_parities(truth, settings):
    """Of qubits 0 and 1."""
    chances = truth.probabilities(
        ["".join("+-rl01"[x] for x in row[::-1]) for row in settings.preps],
        ["Z" + "".join("XYZ"[x] for x in row[::-1]) for row in settings.bases],
        settings.delays,
        settings.echoes,
    )
    signs = [[(-1) ** sum(b >> q & 1 for q in part) for b in range(8)] for part in subsets((0, 1))]
    return chances @ np.transpose(signs)


def predicted(system, settings, more=None):
    values = codes.from_terms(terms_of(system.model)) | (more or {})
    return Forward(values, {}, settings, [(0, 1)]).predict((0, 1))


@pytest.mark.parametrize("extra", [[], [("XX", [1, 2], 0.6), ("Y", [0], 0.4)]], ids=["idle", "any"])
def test_any_pulses_on_each_qubit_against_qutip(extra):
    system, settings = TRIANGLE.plus(extra), pulsed(3, (0, 1), patterns=12)
    true = true_parities(Echoed(system), settings)
    assert np.abs(predicted(system, settings) - true).max() < 1e-5


def test_lines_of_unequal_weight_that_switch():
    splitting, imbalance, rate = 4.0, 0.4, 1.5
    offsets = np.outer([-1, 1], [splitting / 2 / np.pi, 0, 0])
    truth = Echoed(TRIANGLE, offsets, [1 + imbalance, 1 - imbalance], rate)
    noise = FrequencyNoise(splitting**2, splitting**4, imbalance, rate)
    values = dict(zip(FrequencyNoise.keys(0), vars(noise).values(), strict=True))
    # The factors leave out the exponential that equals the echo at half the window.
    alone = Echoed(System(op(1, ("Z", [0], 0)), []), offsets[:, 0], truth.weights, rate)
    usual = -2 * np.log(2 * abs(alone.state("+", 0.5, [1])[0, 1]))
    system, settings = TRIANGLE.plus([], [dephasing(3, [0], usual / 2)]), pulsed(3, (0, 1), 5)
    found = predicted(system, settings, values)
    assert np.abs(found - true_parities(truth, settings)).max() < 1e-5


@pytest.mark.parametrize("pulses", [0, 1, 2, 5])
def test_a_wandering_gaussian_against_its_double_integral(pulses):
    def exponent(t, n):
        times = (np.arange(1000) + 0.5) / 1000
        signs = (-1) ** np.floor(times * n + 0.5) * t / 1000
        return -9.0 * signs @ np.exp(-4.0 * t * np.abs(times[:, None] - times)) @ signs / 2

    true = np.exp(exponent(0.8, pulses) - 0.8 * exponent(0.5, 1) / 0.5)
    found = FrequencyNoise(9.0, wandering=4.0).kept(np.array([0.8]), pulses)
    assert found == pytest.approx(true, rel=1e-4)


def test_slow_noise_that_two_qubits_share():
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    truth = Echoed(TRIANGLE, np.outer(nodes, [1.0, -0.6, 0]) / 2 / np.pi, weights)
    values = {((0,), VARIANCE): 1.0, ((1,), VARIANCE): 0.36, ((0, 1), codes.COVARIANCE): -0.6}
    settings = pulsed(3, (0, 1), 30, 2, 1)
    assert (
        np.abs(predicted(TRIANGLE, settings, values) - true_parities(truth, settings)).max() < 1e-4
    )


def test_the_errors_of_the_pulses_against_qutip():
    settings = pulsed(3, (0, 1), 20, most=2)
    true = true_parities(Echoed(TRIANGLE, rotation=[0.02, -0.015, 0], loss=0.002), settings)
    values = {((0,), codes.ECHO_ROTATION): 0.02, ((1,), codes.ECHO_ROTATION): -0.015}
    values |= {((q,), codes.ECHO_LOSS): 0.002 for q in range(3)}
    assert np.abs(predicted(TRIANGLE, settings) - true).max() > 0.02
    assert np.abs(predicted(TRIANGLE, settings, values) - true).max() < 0.002
    true = true_parities(Echoed(TRIANGLE, axis=0.1), settings)
    values = {((q,), codes.ECHO_PHASE): -0.2 for q in range(3)}
    assert np.abs(predicted(TRIANGLE, settings, values) - true).max() < 1e-5


def test_an_added_phase_is_a_detuning():
    plain = circuits(3, (0, 1))
    turned = replace(plain, turns=np.outer(plain.delays, [3.0, 0, 0]))
    shifted = predicted(TRIANGLE.plus([("Z", [0], 1.5)]), plain)
    assert np.abs(predicted(TRIANGLE, turned) - shifted).max() < 1e-9


def test_the_jacobian_under_echoes():
    values, settings = idle() | imperfect(), pulsed(4, (0, 1))
    own = {codes.ECHO_PHASE: 0.1, codes.ECHO_LOSS: 0.01, codes.IMBALANCE: 0.3}
    own |= {codes.SWITCHING: 0.8, codes.WANDERING: 2.0, codes.EXCESS: 0.2}
    values |= {((0,), code): value for code, value in own.items()}
    values |= {
        ((1,), code): 0.0 for code in [*own, codes.MEMORY, codes.ECHO_ROTATION, codes.ECHO_SQUARE]
    }
    values[(0, 1), codes.COVARIANCE] = 1.0
    values |= {((0, 1), codes.PAIR_PHASE): 0.05, ((0, 2), codes.PAIR_PHASE): -0.1}
    keys = Forward(values, {}, settings, [(0, 1)]).relevant(list(values))
    assert {((1,), codes.MEMORY), ((0, 1), codes.COVARIANCE), ((0,), QUARTIC)} < set(keys)
    found = jacobian(values, settings, (0, 1), keys, False)
    for j, key in enumerate(keys):
        assert np.abs(found[:, :, j] - differences(values, settings, (0, 1), key)).max() < 1e-3, key


@pytest.mark.parametrize(("count", "patterns"), [(4, 9), (24, 2)], ids=["each", "shared"])
def test_the_derivatives_by_all_terms_against_qutip(count, patterns):
    """The direction has every term of the pair, each with a size of its own."""
    rng, step, settings = np.random.default_rng(0), 1e-6, pulsed(3, (0, 1), count, patterns)
    labels = [a + b for a in "IXYZ" for b in "IXYZ"][1:]
    sizes = rng.normal(size=(3, 15))
    jump = op(3, *((p, [0, 1], x) for p, x in zip(labels, sizes[0] + 1j * sizes[1], strict=True)))
    h = [(p, [0, 1], step * x) for p, x in zip(labels, sizes[2], strict=True)]
    moved = TRIANGLE.plus(h, [jump * step**0.5 / 4])
    before, after = (terms_of(system.model) for system in (TRIANGLE, moved))
    direction = [(after.get(key) - before.get(key)) / step for key in all_terms((0, 1))]
    found = jacobian(codes.from_terms(before), settings, (0, 1), [], True) @ direction
    true = true_parities(Echoed(moved), settings) - true_parities(Echoed(TRIANGLE), settings)
    assert np.abs(found - true / step).max() < 2e-3 < 1 < np.abs(found).max()
