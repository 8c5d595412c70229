"""The default design of a run."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from qiskit_lindblad import LindbladError
from qiskit_lindblad._design.idle_runs import choose_design
from qiskit_lindblad._design.information import Qubits, Shares, variances

PAIR = [(150e-6, 120e-6), (220e-6, 170e-6)]
BLOCH = np.kron(np.eye(3), [[1], [-1]])


def limits(design, t1, t2, detuning=1.7e4):
    """Errors of the two log rates and the detuning after a second, from the settings drawn."""
    preps, bases = (x[:, :, 0] for x in design.draw(1, 720, 0))
    t, (x, y, z) = design.delays[:, None], np.moveaxis(BLOCH[preps], 2, 0)

    def mean(p):
        side = (x + 1j * y) * np.exp(
            -t * np.exp(p[1]) / t2 + 1j * t * (detuning * 2 * np.pi + p[2] / t2)
        )
        height = 1 - (1 - z) * np.exp(-t * np.exp(p[0]) / t1)
        return (p[3] + (0.96 + p[4]) * np.choose(bases, [side.real, side.imag, height])).ravel()

    slopes = approx_fprime(np.zeros(5), mean, 1e-7)
    fisher = slopes.T / (1 - mean(np.zeros(5)) ** 2) @ slopes / (720 * (350e-6 + t).sum())
    return np.sqrt(np.diag(np.linalg.inv(fisher)))[:3]


def test_the_closed_forms_match_the_likelihood_of_the_settings_drawn():
    design = choose_design(PAIR[:1], echo_share=0)
    qubit = Qubits(np.array([150e-6]), np.array([120e-6]), np.zeros((1, 0)), 1.0)
    columns = (
        design.delays,
        design.focus,
        design.equator,
        design.excited,
        np.ones(16),
        np.zeros(16),
    )
    closed = np.sqrt(
        variances(qubit, Shares(*(x[None] for x in columns)))[0, 0, :3]
        * (350e-6 + design.delays.mean())
    )
    exact = limits(design, *PAIR[0])
    assert closed[2] == pytest.approx(exact[2], rel=0.05)
    # The closed forms fit the contrast twice, along Z and on the equator, so they are cautious.
    assert (exact[:2] < closed[:2]).all() and (closed[:2] < 1.2 * exact[:2]).all()


@pytest.mark.parametrize("times", [PAIR, [(24e-6, 17e-6), PAIR[1]], [(300e-6, 30e-6)]])
def test_it_gains_on_t1_at_little_cost_to_the_rest(times):
    even = choose_design(times, max_delay=np.median(np.min(times, axis=1)) / 2)
    ratios = [
        limits(choose_design(times, echo_share=0), *own, detuning) / limits(even, *own, detuning)
        for own, detuning in product(times, (3e3, 1e5))
    ]
    assert np.min(ratios, axis=0)[0] < 0.7
    assert np.mean(ratios, axis=0)[1:].max() < 1
    assert np.max(ratios) < 1.2


def test_any_device_gets_sound_delays_and_every_setting():
    rng = np.random.default_rng(0)
    for n in (1, 2, 3, 7, 40):
        times = (10 ** rng.uniform(-5, -3.3, (n, 2))).tolist()
        zz = {(q, q + 1): rng.uniform(-8e4, 8e4) for q in range(n - 1)}
        design = choose_design([*times[:-1], (None, times[-1][1])], zz, step=4e-9, echo_share=0)
        assert len(design.delays) == 16 and design.delays[0] == 0
        assert np.diff(design.delays).min() > 3.9e-9 and design.delays[1] < 2.51e-6
        preps, bases = design.draw(n, 150, 1)
        assert np.array_equal(preps, design.draw(n, 150, 1)[0])
        codes = (3 * preps.astype(int) + bases).reshape(-1, n)
        assert np.bincount(codes[:, 0], minlength=18).min() > 0.5 * len(codes) / 18
        assert n == 1 or len(set(18 * codes[:, 0] + codes[:, -1])) > 315


def test_explicit_sizes_keep_their_meaning():
    def chebyshev(count):
        return (1 - np.cos(np.linspace(0, np.pi, count))) / 2

    fixed = choose_design([(None, None)], max_delay=4e-5, num_delays=9)
    assert fixed.delays == pytest.approx(4e-5 * chebyshev(9)) and not fixed.focus.any()
    counted = choose_design(PAIR, num_delays=6).delays
    assert counted / counted[-1] == pytest.approx(chebyshev(6))
    with pytest.raises(LindbladError, match="max_delay"):
        choose_design([(None, np.inf)])


def test_the_window_follows_the_times_the_couplings_and_the_cost_of_a_shot():
    def window(*arguments, **options):
        return choose_design(*arguments, echo_share=0, **options).delays[8]

    assert window(PAIR, {(0, 1): 6e5}) < window(PAIR) / 2
    assert window(PAIR, overhead=1e-5) < window(PAIR, overhead=4e-3)
    assert 0.1 < window([(10.0, 1.0)]) < 1


def test_each_qubit_has_echoes_while_its_neighbours_rest():
    rng = np.random.default_rng(1)
    for n, ring in ((2, False), (9, False), (7, True)):
        times = np.sort(10 ** rng.uniform(-4.6, -3.3, (n, 2)))[:, ::-1].tolist()
        edges = [(q, (q + 1) % n) for q in range(n - (not ring))]
        design = choose_design(times, edges=edges)
        preps, bases, echoes = design.settings(150, 0)
        alone = echoes.any(axis=2) & ~echoes.all(axis=2)
        pulsed = echoes[alone] == 1
        assert not any((pulsed[:, a] & pulsed[:, b]).any() for a, b in edges)
        assert (preps[alone][~pulsed] == 4).all() and (bases[alone][~pulsed] == 2).all()
        assert (preps[alone][pulsed] < 4).all()
        assert np.mean(preps[alone][pulsed] // 2 == bases[alone][pulsed]) == pytest.approx(
            0.75, 0.1
        )
        assert pulsed.sum(axis=0).min() > 40 and echoes.all(axis=2).any()


@pytest.mark.parametrize("t2", [30e-6, 120e-6, 500e-6])
def test_echoes_lie_about_the_time_in_which_they_decay(t2):
    design = choose_design([(300e-6, t2)])
    times = design.delays[design.echoes.alone > 0]
    assert times.min() < 0.7 * t2 < times.max() < 1.5 * t2


def test_the_closed_form_of_an_echo_is_that_of_a_decaying_contrast():
    t, t2 = np.array([[0, 1e-4, 2e-4]]), 1.5e-4
    none, qubit = 0 * t, Qubits(np.array([3e-4]), np.array([t2]), np.zeros((1, 0)), 1.0)
    found = variances(qubit, Shares(t, none, none, none, none, none + 1))[0, 0]
    height = 0.96 * np.exp(-t[0] / t2)
    slopes = np.array([-t[0] / t2 * height, height])
    expected = np.linalg.inv(slopes / (1 - height**2) @ slopes.T / 3)[0, 0]
    assert found[[1, 5]] == pytest.approx(expected, rel=1e-6)
