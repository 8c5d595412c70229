"""The parts of the search for frequencies, against exact evolution."""

from itertools import product

import numpy as np
import pytest
from echo_truth import Echoed
from lab_scans import scanned
from real_qubits import chain
from truth import chebyshev, lowering, random_circuits

from qiskit_lindblad import LindbladSimulator, SlowNoise, learn
from qiskit_lindblad._estimators.first_look import FirstLook
from qiskit_lindblad._estimators.likelihood.frequencies.links import Link
from qiskit_lindblad._estimators.likelihood.frequencies.ranges import Range
from qiskit_lindblad._estimators.likelihood.frequencies.relaxation import Relaxation

TIMES = np.array([0.3, 1.0])
NEIGHBOUR = Relaxation(0.0, 1.0, 0.9, 0.2)
PAIR = chain([np.inf, 1 / 0.9], [np.inf, 2 / 0.9], [-2.5 / 2 / np.pi, 0], [2.5 / np.pi]).plus(
    [], [lowering(2, 1, 0.2).adjoint()]
)
"""Qubit 0 turns at 2.5 times its neighbour's Z value."""


@pytest.mark.parametrize(("own", "other"), [(0, 0), (0, 1), (1, 0), (1, 1), (2, 3)])
def test_a_neighbours_factor_under_pulses_and_given_its_outcome(own, other):
    cases = list(product(range(2), (1, 0, -1), (0, 1, -1)))
    which, start, outcome = np.transpose(cases)
    pulses = np.full(len(cases), own), np.full(len(cases), other)
    link, truth, true = Link(which, pulses, start * 1.0, outcome, NEIGHBOUR), Echoed(PAIR), []
    for j, z, read in cases:
        state = truth.state("+01"[z] + "+", TIMES[j], [own, other]).reshape(2, 2, 2, 2)
        kept = sum(state[k, :, k] for k in {0: [0, 1], 1: [0], -1: [1]}[read])
        true.append(2 * (kept[0, 1] if own % 2 else kept[1, 0]) / np.trace(kept))
    value, slope = link.slopes(2.5, TIMES)[:, link.cell]
    assert np.abs(value - true).max() < 1e-9
    above, below = link.factors(2.5 + np.array([1e-5, -1e-5]), TIMES)[:, link.cell]
    assert np.abs(slope - (above - below) / 2e-5).max() < 1e-6


@pytest.mark.parametrize("pulses", range(5))
def test_relaxation_under_pulses(pulses):
    states = (Echoed(PAIR).state("10", t, [0, pulses]) for t in TIMES)
    true = [state.diagonal().real @ [1, 1, -1, -1] for state in states]
    assert NEIGHBOUR.predicted(TIMES, -np.ones(2), np.full(2, pulses)) == pytest.approx(true)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (np.arange(30.0), 1),
        (0.004 + np.arange(30.0), 1),
        (np.append(0, 0.004 + np.arange(30.0)), 1),
        (0.5 + np.arange(30.0), 0.5),
        (np.round(np.linspace(0, 31, 30), 2), 31 / 29),
        (np.array([0, 8, 32, 128.0]), 8),
        (chebyshev(1.0, 12), 0),
    ],
)
def test_the_period_of_a_grid(times, step):
    assert 2 * np.pi / Range.of(times).period == pytest.approx(step, rel=1e-3)


def test_the_first_look_undoes_the_pulses():
    system = chain([200e-6], [130e-6], [41e3], [])
    look = FirstLook.of(scanned(system, [(list(product("01rl", "YZ", "1")), chebyshev(5e-6, 4))]))
    assert not look.inverted(0) and not look.unusable()
    assert look.agreement[0, 0] > 0.9 and look.retention.min() > 0.9


@pytest.mark.parametrize(("t1", "zz", "within"), [(200e-6, 3e3, 0.1), (1.0, 1e3, 0.2)])
def test_the_screen_finds_a_coupling_that_only_echoes_show(t1, zz, within):
    """The partners start along Z. If they also stay there, no two outcomes are correlated.

    The counts give a zz of either size to 50 Hz, so a fifth of 1 kHz is four errors.
    """
    n, rng = 10, np.random.default_rng(0)
    system = chain([t1] * n, [150e-6] * n, rng.normal(0, 2e4, n), [0] * (n - 1))
    model = system.plus([("ZZ", [2, 7], np.pi / 2 * zz)]).model
    delays = random_circuits(n, chebyshev(60e-6, 6), 60, 0)[2]
    preps, bases = (
        ["".join(rng.choice(list(own[q % 2])) for q in range(n)) for _ in delays]
        for own in (("01", "+-rl"), ("Z", "XY"))
    )
    data = LindbladSimulator(model, seed=0).sample(
        preps, bases, delays, 300, echoes=[1] * len(delays)
    )
    assert learn(data).model.zz(2, 7) == pytest.approx(zz, rel=within)


def test_two_neighbours_with_like_splittings_are_not_one_coupling():
    model = chain([150e-6, 220e-6], [100e-6, 140e-6], [-5e3, 11e3], [3.4e3]).model
    noise = SlowNoise(800.0, [58e3, 56e3])
    circuits = random_circuits(2, chebyshev(140e-6, 16), 60, 0)
    fit = learn(LindbladSimulator(model, seed=0, slow_noise=noise).sample(*circuits, 400))
    assert [fit.slow_noise.splitting(q) for q in (0, 1)] == pytest.approx([58e3, 56e3], rel=0.01)
    assert fit.model.zz(0, 1) == pytest.approx(3.4e3, rel=0.1)
