"""Fits with echoes, and with noise or an instrument that no Lindbladian describes."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from echo_truth import Echoed, X, Y, Z, counted, on
from real_qubits import chain
from scipy.linalg import expm
from truth import chebyshev, dephasing, terms

from qiskit_lindblad import LindbladFit, learn, verify
from qiskit_lindblad._algebra.terms import G_ZZ, H_Z
from qiskit_lindblad._estimators.likelihood.forecast import own_outcomes
from qiskit_lindblad._estimators.likelihood.inference.widening import OutcomeKind, Widening
from qiskit_lindblad._forward.parameters import DECAY, HEATING

T1, T2, DETUNING, READOUT = 230e-6, 170e-6, 6e3, (0.01, 0.025)
QUBIT = chain([T1], [T2], [DETUNING], [])
PAIR = chain([T1, 150e-6], [T2, 210e-6], [DETUNING, -9e3], [7e3])
EVERY = tuple(product("01+-rl", "XYZ"))
DELAYS = np.append(chebyshev(140e-6, 12), [200e-6, 280e-6])


def scans(pulses=(1,), settings=("+X", "-X", "rY", "lY", "+Y", "rX")):
    """One qubit in all settings without an echo, and in ``settings`` with."""
    rows = [(p, b, t, [0]) for t, p, b in product(DELAYS, "01+-rl", "XYZ")]
    rows += [(p, b, t, [n]) for t, (p, b), n in product(DELAYS[5::2], settings, pulses)]
    return tuple(zip(*rows, strict=True))


@cache
def pair_scans():
    rng, count = np.random.default_rng(0), 90 * len(DELAYS)
    preps, bases = (
        ["".join(x) for x in rng.choice(list(s), (count, 2))] for s in ("01+-rl", "XYZ")
    )
    return preps, bases, np.repeat(DELAYS, 90), rng.choice(3, (count, 2), p=[0.6, 0.3, 0.1])


def gaussian(width, shares=(1,), count=15):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return {"offsets": np.outer(width * nodes, shares), "weights": weights}


def runs(truth, circuits, seeds=(0,), shots=3000):
    chances = truth.probabilities(*circuits, READOUT)
    return [counted(circuits, chances, shots, seed) for seed in seeds]


def row(fit, name, qubits=(0,)):
    return next(r for r in fit.summary().itertuples() if (r.name, r.qubits) == (name, qubits))


def assert_right(fit, name, true, precision, qubits=(0,)):
    found = row(fit, name, qubits)
    assert found.quality == "good", fit.warnings
    assert abs(found.value - true) < 3.5 * found.stderr < 3.5 * precision * abs(true), name


def kinds(fit):
    return {f.kind for f in fit.findings} - {"undetermined"}


def test_any_pulses_share_one_fit_and_sharpen_t2():
    truth = Echoed(PAIR, **gaussian(1200, (1, 0)))
    data, fresh = runs(truth, pair_scans(), (0, 1), 600)
    fit = learn(data)
    assert terms(fit.model) == terms(PAIR.model) and not kinds(fit)
    assert_right(fit, "T1", T1, 0.02)
    assert_right(fit, "T2", T2, 0.03)
    assert_right(fit, "zz", 7e3, 0.01, (0, 1))
    assert verify(fit, fresh).passed
    other = Echoed(PAIR.plus([], [dephasing(2, [0], 900)]), **gaussian(1200, (1, 0)))
    assert not verify(fit, runs(other, pair_scans(), shots=600)[0]).passed


def test_echoes_alone_give_t2_and_say_nothing_of_the_free_decay():
    circuits = tuple(zip(*(("+", "X", t, [1]) for t in np.linspace(0, 4e-4, 25)), strict=True))
    fit = learn(runs(Echoed(QUBIT, **gaussian(1500)), circuits)[0])
    assert_right(fit, "T2", T2, 0.06)
    assert [row(fit, name).quality for name in ("T2star", "detuning", "T1")] == ["bad"] * 3


def test_a_term_that_does_not_commute_is_found_among_echoes():
    system = QUBIT.plus([("Y", [0], 2e4)])
    fit = learn(runs(Echoed(system), scans((1, 2), ("0X", "0Z", "+X", "rY", "+Z")))[0])
    assert terms(fit.model) == terms(system.model) and fit.quality == "good"
    assert fit.model.h("Y", [0]) == pytest.approx(2e4, rel=0.05)


@pytest.mark.parametrize(
    ("pulses", "settings"), [((1,), EVERY), ((1, 2, 4), EVERY), ((16,), ("+X", "rY"))]
)
def test_errors_of_the_echo_pulses_invent_no_term_and_bias_no_t2(pulses, settings):
    truth = Echoed(QUBIT, rotation=0.025, axis=0.02, loss=0.0005, **gaussian(700))
    fit = learn(runs(truth, scans(pulses, settings), shots=10_000)[0])
    assert terms(fit.model) == terms(QUBIT.model) and fit.quality == "good"
    assert fit.details["pulse_errors"] == [0]
    assert_right(fit, "T2", T2, 0.02)
    assert_right(fit, "T1", T1, 0.01)


@pytest.mark.parametrize(("splitting", "redraw"), [(1500, 9e3), (6e3, 5e3), (3e3, 30e3)])
def test_t2_is_the_echos_under_a_parity_that_switches(splitting, redraw, tmp_path):
    truth = Echoed(QUBIT, [-splitting, splitting], redraw=redraw)
    data, fresh = runs(truth, scans(), (0, 1), 8000)
    learn(data).save(tmp_path / "fit")
    fit = LindbladFit.load(tmp_path / "fit")
    assert_right(fit, "T2", truth.echo_time(T2), 0.03)
    assert_right(fit, "T1", T1, 0.02)
    assert "neither fast nor slow" in " ".join(fit.warnings) and fit.quality == "good"
    x, y, z = (fit.estimate.g(p, p, [0]).real for p in "XYZ")
    assert 1 / (x + y + 2 * z) == pytest.approx(fit.model.t2(0), rel=0.03)
    measured, predicted = next(own_outcomes(fit, fresh, [0]))
    assert np.mean((measured - predicted) ** 2 / (1 - predicted**2)) * 8000 < 1.3
    assert verify(fit, fresh).passed


def test_an_echo_that_is_no_exponential_gives_its_own_time_and_is_predicted_again():
    truth = Echoed(chain([400e-6], [700e-6], [DETUNING], []), [-1400, 1400], redraw=6e3)
    (data,) = runs(truth, scans(), [None], 30_000)
    fit = learn(data)
    assert fit.model.t2(0) == pytest.approx(truth.echo_time(500e-6), rel=0.02)
    measured, predicted = next(own_outcomes(fit, data, [0]))
    assert np.abs(measured - predicted).max() < 0.01


def test_the_error_of_t2_star_allows_for_what_the_model_lacks():
    truth = Echoed(QUBIT, [-3e3, 3e3], redraw=30e3)
    times = np.linspace(0, T2, 60)
    heights = [2 * abs(truth.state("+", t, [0])[0, 1]) for t in times]
    true = np.interp(-1 / np.e, np.negative(heights), times)
    assert_right(learn(runs(truth, scans(), shots=8000)[0]), "T2star", true, 1.0)


def test_a_free_decay_that_misfits_spoils_neither_t1_nor_t2():
    """Four lines at odd places, as from two warm neighbours."""
    fit = learn(runs(Echoed(QUBIT, [0, 7e3, -19e3, -12e3], [6, 2, 1.5, 0.5]), scans())[0])
    assert_right(fit, "T1", T1, 0.02)
    assert_right(fit, "T2", T2, 0.03)
    assert row(fit, "detuning").quality == "bad" and "too_fast" not in kinds(fit)


def test_without_echoes_such_a_misfit_spoils_t2_but_not_t1():
    fit = learn(runs(Echoed(QUBIT, [0, 7e3, -19e3, -12e3], [6, 2, 1.5, 0.5]), scans(()))[0])
    assert_right(fit, "T1", T1, 0.02)
    assert row(fit, "T2").quality == "bad"


def test_widening_scales_the_error_of_each_time_by_its_own_factor():
    widening = Widening(echoed=[0])
    widening.raise_to((0,), 3.0, OutcomeKind.ECHO)
    widening.raise_to((0,), 5.0, OutcomeKind.FREE)
    index = {((0,), code): j for j, code in enumerate((DECAY, HEATING, G_ZZ, H_Z))}
    rates = np.array([[1, 1, 0, 0], [0.5, 0.5, 2, 0], [0, 0, 0, 1]])  # 1/T1, 1/T2, the frequency
    assert rates @ widening.matrix(index).toarray() == pytest.approx(rates * [[1], [3], [5]])


def test_a_frequency_that_drifts_leaves_t1_and_t2_alone():
    once = scans()
    offsets = np.array([-4e3, -3e3, 1e3, 4e3, 2.5e3, -500])
    chances = np.vstack([Echoed(QUBIT, [x]).probabilities(*once, READOUT) for x in offsets])
    circuits, rounds = [6 * column for column in once], np.repeat(np.arange(6), len(once[0]))
    fit = learn(counted(circuits, chances, 500, 0, rounds=rounds))
    assert "drift" in kinds(fit)
    assert_right(fit, "T1", T1, 0.02)
    assert_right(fit, "T2", T2, 0.03)


@pytest.mark.parametrize("pulses", [(), (1,)])
def test_the_error_of_t2_covers_slow_noise_at_the_edge_of_selection(pulses):
    found = [
        row(learn(d), "T2") for d in runs(Echoed(QUBIT, **gaussian(400)), scans(pulses), range(10))
    ]
    assert sum(abs(r.value - T2) > 3 * r.stderr for r in found) <= 1


@pytest.mark.parametrize(("pulses", "width"), [((), 290), ((1,), 240)])
def test_slow_noise_too_weak_to_select_is_in_the_error_of_t2(pulses, width):
    """Without shot noise, all that is left is the bias."""
    fit = learn(runs(Echoed(QUBIT, **gaussian(width)), scans(pulses), [None])[0])
    found = row(fit, "T2")
    assert not fit.slow_noise and 0.5 * found.stderr < T2 - found.value < 2 * found.stderr


@pytest.mark.parametrize(("width", "pulses", "shots"), [(2500, (1,), 8000), (5e3, (), 5000)])
def test_a_gaussian_width_includes_a_splitting_that_it_hides(width, pulses, shots):
    """Without shot noise, the bias is left. The splittings are shares of the upper limit."""
    noise, limit = gaussian(width, count=41), 0.0
    for share in (0, 0.58, 0.8):
        lines = [noise["offsets"] + sign * share * limit for sign in (1, -1)]
        truth = Echoed(QUBIT, np.vstack(lines), np.tile(noise["weights"], 2))
        fit = learn(runs(truth, scans(pulses), [None], shots)[0])
        found = row(fit, "quasi_static")
        assert not fit.slow_noise.splitting(0) and found.stderr < 0.06 * width
        assert abs(found.value - np.hypot(width, share * limit)) < found.stderr
        assert abs(found.value - width) < (0.1 + 6 * share**2) * found.stderr
        limit = limit or fit.slow_noise.upper_limit.splitting(0)


def test_the_model_keeps_dephasing_that_is_uncertain():
    system = chain([T1], [1.5 * T1], [DETUNING], [])
    circuits = [column[:216] for column in scans(())]
    fits = map(learn, runs(Echoed(system, **gaussian(2000)), circuits, range(8), 300))
    likely = [f for f in fits if f.estimate.g("Z", "Z", [0]).real > 300]
    assert len(likely) > 2 and all(f.model.t2(0) < 1.9 * f.model.t1(0) for f in likely)


def test_heating_that_is_absent_does_not_bias_t1():
    """In a short window, with poor readout, heating is known to a few percent of the decay."""
    rows = product(chebyshev(60e-6, 8), "01", "Z", [[0]])
    circuits = tuple(zip(*((p, b, t, n) for t, p, b, n in rows), strict=True))
    chances = Echoed(QUBIT).probabilities(*circuits, (0.1, 0.1))
    clipped = chances + np.outer(circuits[2], [1, -1]) * 0.8 * 0.04 / T1  # an excursion of −4%
    fits = [learn(counted(circuits, p, 20_000, None)) for p in (clipped, 2 * chances - clipped)]
    assert np.mean([T1 / f.model.t1(0) for f in fits]) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("shares", [(1, 1), (1, -0.7)])
def test_slow_noise_that_two_qubits_share_is_not_correlated_dephasing(shares):
    fit = learn(runs(Echoed(PAIR, **gaussian(1300, shares)), pair_scans(), shots=1500)[0])
    assert terms(fit.model) == terms(PAIR.model) and kinds(fit) == {"common_noise"}
    assert fit.findings[0].size == pytest.approx(1, abs=0.25)
    assert_right(fit, "T2", T2, 0.03)


def test_correlated_dephasing_is_found_beside_slow_noise():
    system = PAIR.plus([], [dephasing(2, [0, 1], 700)])
    truth = Echoed(system, list(product([-1500, 1500], [-900, 900])))
    fit = learn(runs(truth, pair_scans(), shots=1500)[0])
    assert fit.model.g("ZI", "IZ", [0, 1]).real == pytest.approx(700, rel=0.3) and not kinds(fit)


def test_a_large_zz_that_acts_during_the_pulses_invents_no_term():
    """Each qubit is prepared and measured by one pulse of 50 ns."""
    system, length = chain([T1, 150e-6], [T2, 210e-6], [DETUNING, -9e3], [250e3]), 50e-9
    turns = {"+": Y, "-": -Y, "r": -X, "l": X, "0": 0 * Z, "1": 2 * X, "X": -Y, "Y": X, "Z": 0 * Z}

    @cache
    def pulse(label):
        drive = sum(on(np.pi / 4 * turns[x], q, 2) for q, x in enumerate(label[::-1]))
        return expm(-1j * (drive + system.hamiltonian.to_matrix() * length))

    rows = list(
        product(chebyshev(60e-6, 14), product("01+-rl", repeat=2), product("XYZ", repeat=2))
    )
    generator, chances = system.liouvillian(), []
    wait = cache(lambda t: expm(generator * t))
    for t, prep, basis in rows:
        start = np.outer(pulse(prep)[:, 0], pulse(prep)[:, 0].conj()).ravel("F")
        rho = (wait(t) @ start).reshape(4, 4, order="F")
        chances.append(np.diag(pulse(basis) @ rho @ pulse(basis).conj().T).real)
    circuits = tuple(zip(*(("".join(p), "".join(b), t, [0, 0]) for t, p, b in rows), strict=True))
    fit = learn(counted(circuits, 0.97 * np.array(chances) + 0.0075, 10_000, 0))
    assert terms(fit.model) == terms(system.model) and "pulse_errors" in kinds(fit)
    assert_right(fit, "T1", T1, 0.03)
    assert_right(fit, "zz", 250e3, 1e-3, (0, 1))


def remembering(circuits, memory, before):
    """A reset fails with the chance ``memory`` after a 1 in the circuit that ran ``before``."""
    flip = str.maketrans("01+-rl", "10-+lr")
    right, wrong = (
        Echoed(QUBIT).probabilities(preps, *circuits[1:], READOUT)
        for preps in (circuits[0], [p.translate(flip) for p in circuits[0]])
    )
    chances = right
    for _ in range(5):
        chances = right + memory * chances[before, 1:] * (wrong - right)
    return chances


@pytest.mark.parametrize("order", ["in a row", "in turn", "shuffled"])
def test_a_reset_that_remembers_the_last_shot_invents_no_jump(order):
    circuits = scans()
    own = np.arange(len(circuits[0]))
    before = {
        "in a row": own,
        "in turn": own - 1,
        "shuffled": np.random.default_rng(0).permutation(own),
    }
    fit = learn(counted(circuits, remembering(circuits, 0.05, before[order]), 5000, 0))
    assert terms(fit.model) == terms(QUBIT.model)
    assert_right(fit, "T1", T1, 0.04)
    assert_right(fit, "T2", T2, 0.05)
    if order == "in a row":
        assert {f.kind: f.size for f in fit.findings} == pytest.approx(
            {"reset_memory": 0.05}, rel=0.2
        )
