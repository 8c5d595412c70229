import numpy as np
import places
import pytest
from truth import (
    System,
    all_circuits,
    chebyshev,
    coefficient_errors,
    dense_random,
    dephasing,
    lowering,
    op,
    pulls,
    random_circuits,
    sparse_random,
    terms,
    to_data,
    transmons,
    two_transmons,
)

from qiskit_lindblad import ShadowData, learn
from qiskit_lindblad._estimators.first_look import FirstLook

DELAYS = chebyshev(40e-6, 12)
HARDWARE = places.HARDWARE / "aloy_one_qubit.csv"


def assert_recovered(system, fit, k, sigmas=5):
    """The estimates scatter as their errors say, and the model is as close."""
    errors, true, stderr = coefficient_errors(system, fit.estimate, k, fit.stderr)
    searched = np.isfinite(stderr)
    assert fit.quality == "good", fit.warnings
    assert not true[~searched].round(6).any()
    assert np.abs(errors / stderr).max() < sigmas
    assert searched.sum() < 100 or 0.8 < np.std((errors / stderr)[searched]) < 1.2
    assert np.abs(coefficient_errors(system, fit.model, k)[0] / stderr).max() < sigmas + 1


def kinds(fit):
    return {finding.kind for finding in fit.findings}


def test_intervals_cover_and_dissipation_is_unbiased(pair):
    system, circuits, chances = pair
    scores, derived, traces, false = [], [], [], 0
    for seed in range(12):
        fit = learn(to_data(circuits, chances, 257, seed))
        errors, true, stderr = coefficient_errors(system, fit.estimate, 2, fit.stderr)
        scores += list(errors / stderr)
        assert np.sqrt(np.mean(errors**2)) < 200
        derived += list(pulls(fit, system.model))
        traces.append(-fit.model.chi("I", "I", [0]).real)
        assert terms(fit.model) >= terms(system.model)
        false += len(terms(fit.model) - terms(system.model))
    assert 0.93 < np.mean(np.abs(scores) < 1.96) < 0.97
    assert 0.7 < np.sqrt(np.mean(np.square(derived))) < 1.25
    assert np.mean(traces) == pytest.approx(0.5 / 150e-6 + 0.5 / 220e-6 + 4300, rel=0.02)
    assert false <= 3


def test_terms_not_found_have_upper_limits(pair_fit):
    assert pair_fit.method == "likelihood"
    assert pair_fit.model.h("XY", [0, 1]) == 0
    assert 150 < pair_fit.upper_limit.h("XY", [0, 1]) < 1000
    table = pair_fit.to_dataframe(all_terms=True)
    assert len(table) == 240
    assert (table["upper_limit"] > table["value"].abs()).all()


@pytest.mark.parametrize(("n", "seed"), [(3, 0), (3, 1), (4, 2)])
def test_sparse_models_that_do_not_commute(n, seed):
    system = sparse_random(n, seed)
    data = system.data(random_circuits(n, DELAYS, 150, seed), 500, seed, readout=(0.01, 0.025))
    assert_recovered(system, learn(data), 2)


def test_dense_model_from_exact_probabilities():
    system = dense_random(2, 2, 0)
    circuits = all_circuits(2, chebyshev(1.0, 6))
    with pytest.warns(UserWarning, match="exact probabilities"):
        fit = learn(system.data(circuits, 1.0))
    assert np.abs(coefficient_errors(system, fit.model, 2)[0]).max() < 1e-4
    assert fit.quality == "good"


def test_three_local_hamiltonian_above_the_dissipator():
    system = transmons(4, seed=1).plus([("ZXZ", [0, 1, 3], 1.2e4)])
    data = system.data(random_circuits(4, DELAYS, 150, 0), 400, 0)
    fit = learn(data, 2, [(0, 1, 3), (1, 2), (2, 3)], hamiltonian_locality=3)
    assert fit.quality == "good"
    assert fit.model.h("ZXZ", [0, 1, 3]) == pytest.approx(
        1.2e4, abs=4 * fit.stderr.h("ZXZ", [0, 1, 3])
    )
    assert fit.stderr.h("ZXZ", [0, 1, 3]) < 500
    assert fit.stderr.g("ZZZ", "ZZZ", [0, 1, 3]).real == np.inf


def test_three_local_dissipator():
    system = transmons(3, seed=2).plus(jumps=[op(3, ("ZXY", [0, 1, 2], 50.0), ("Z", [1], 40j))])
    fit = learn(system.data(random_circuits(3, chebyshev(30e-6, 8), 400, 0), 2000, 0), 3)
    assert_recovered(system, fit, 3, sigmas=5.5)
    assert fit.model.g("ZXY", "IZI", [0, 1, 2]) == pytest.approx(-2000j, abs=300)


def test_collective_decay_of_three_qubits_is_pairwise_but_one_jump():
    jump = lowering(3, 0, 9e3) + lowering(3, 1, 7e3) + lowering(3, 2, 8e3)
    system = System(op(3, ("Z", [0], 1e4)), [jump])
    fit = learn(system.data(random_circuits(3, DELAYS, 150, 0), 2000, 0, readout=(0.01, 0.02)))
    assert_recovered(system, fit, 2)
    assert fit.model.t1(0) == pytest.approx(1 / 9e3, rel=0.03)


@pytest.mark.parametrize("coupling", [0, 9e4])
def test_preparation_error_does_not_pass_for_dissipation(coupling):
    jumps = [lowering(2, 0, 7e3), lowering(2, 1, 4e3), dephasing(2, [1], 2e3)]
    system = System(op(2, ("ZZ", [0, 1], coupling), ("Z", [0], 2e4)), jumps)
    readout = [(0.02, 0.08), (0.05, 0.01)]
    fit = learn(system.data(all_circuits(2, DELAYS), 20000, 0, readout=readout, prep_error=0.03))
    assert fit.quality == "good"
    assert np.abs(coefficient_errors(system, fit.model, 2)[0]).max() < 100
    if coupling:  # which breaks the gauge
        assert np.allclose(fit.prep_error, 0.03, atol=0.002)
        assert np.allclose(fit.readout_error, readout, atol=0.002)


@pytest.mark.parametrize(
    "delays", [np.linspace(4e-6, 40e-6, 10), np.geomspace(1e-7, 6e-5, 9), [0, 6e-6], [3e-6, 9e-6]]
)
def test_any_time_grid(delays):
    system, readout = two_transmons(), [(0.02, 0.08), (0.04, 0.01)]
    fit = learn(system.data(all_circuits(2, delays), 1000, 1, readout=readout))
    assert_recovered(system, fit, 2)
    assert np.all(np.abs(fit.readout_error - readout) < 4 * fit.readout_stderr)


def test_a_delay_and_a_single_shot_for_every_circuit():
    system = System(op(1, ("Z", [0], 6e4), ("X", [0], 3e4)), [lowering(1, 0, 2e4)])
    times = np.random.default_rng(0).uniform(0, 5e-5, 400)
    fit = learn(system.data(random_circuits(1, times, 6, 0), 1, 0))
    assert_recovered(system, fit, 1)
    assert fit.model.h("Z", [0]) == pytest.approx(6e4, rel=0.15)


@pytest.mark.parametrize("method", ["likelihood", "derivative"])
def test_no_result_depends_on_the_unit_of_time_or_the_order_of_qubits(pair_data, method):
    preps, bases, delays, counts = pair_data.to_counts()
    fit = learn(pair_data, method=method)
    slow = learn(
        ShadowData.from_counts(preps, bases, np.array(delays) * 1e7, counts), method=method
    )
    assert np.allclose(slow.model.ptm_generator() * 1e7, fit.model.ptm_generator(), atol=0.5)
    swapped = learn(pair_data.marginal([1, 0]), method=method)
    assert swapped.physical_qubits == (1, 0)
    for p, q in (("XI", "YI"), ("ZI", "XY")):
        gap = swapped.estimate.g(p, q, [1, 0]) - fit.estimate.g(p, q, [0, 1])
        assert abs(gap) < 0.1 * abs(fit.stderr.g(p, q, [0, 1]))


def test_quasi_static_noise_is_flagged_and_widens_only_its_own_errors():
    base, circuits = transmons(4, [(0, 1), (2, 3)]), random_circuits(4, DELAYS, 150, 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    shifted = [base.plus([("Z", [3], 1.2e4 * x)]).probabilities(*circuits) for x in nodes]
    edges = [(0, 1), (2, 3)]
    noisy = to_data(circuits, np.average(shifted, 0, weights), 400, 0)
    fit = learn(noisy, edges=edges, slow_noise=False)
    clean = learn(to_data(circuits, shifted[2], 400, 0), edges=edges)
    assert (clean.quality, fit.quality) == ("good", "bad")
    assert [(f.kind, f.qubits) for f in fit.findings] == [("not_markovian", (3,))]
    assert "qubit 3" in fit.warnings[0] and "slow_noise=True" in fit.warnings[0]
    ratio = [fit.stderr.h("ZZ", edge) / clean.stderr.h("ZZ", edge) for edge in edges]
    assert ratio[0] < 1.1 and ratio[1] > 2
    assert set(fit.summary().query("quality == 'bad'")["qubits"]) == {(3,), (2, 3)}


@pytest.mark.parametrize(
    ("term", "options", "cause"),
    [
        (("ZZZ", [0, 1, 2], 8e3), {}, "not 2-local"),
        (("ZZ", [0, 2], 8e3), {"edges": [(0, 1), (1, 2)]}, "outside `edges`"),
        (("ZZ", [0, 2], 8e3), {"locality": 1}, "not 1-local"),
    ],
)
def test_terms_outside_the_class_are_located(term, options, cause):
    system = transmons(3, [] if "locality" in options else None).plus([term])
    fit = learn(system.data(random_circuits(3, DELAYS, 150, 0), 400, 0), **options)
    first = fit.findings[0]
    assert (fit.quality, first.kind, first.qubits) == ("bad", "not_local", tuple(term[1]))
    assert cause in first.message and f"h[{term[0]}]" in first.message
    assert 0.01 < first.size < 0.3
    assert fit.model.channel(1e-5).is_cptp()
    assert fit.model.h(*term[:2]) == 0
    assert np.abs(coefficient_errors(system, fit.model, 1)[0]).max() < term[2]


@pytest.mark.parametrize("rate", [4e6, 1.7e7, 9e7])
def test_dynamics_faster_than_the_delays(rate):
    system = two_transmons().plus([("Z", [1], rate)])
    fit = learn(system.data(random_circuits(2, DELAYS, 150, 0), 400, 0))
    assert fit.quality == "bad"
    assert any(f.kind == "too_fast" and 1 in f.qubits for f in fit.findings), fit.warnings


@pytest.mark.parametrize("bad", [0, 2, 9])
def test_a_corrupted_delay_is_left_out(pair, bad):
    system, circuits, chances = pair
    chances = chances.copy()
    chances[324 * bad : 324 * (bad + 1)] = 0.25
    fit = learn(to_data(circuits, chances, 257, 0))
    assert kinds(fit) == {"outlying_delay"}
    assert_recovered(system, fit, 2)


@pytest.mark.parametrize("fault", ["blank", "stuck", "mixed up"])
@pytest.mark.parametrize(("preps", "bases"), [("01", "Z"), ("+-rl", "XY")])
def test_corrupted_counts_at_zero_delay_are_seen_on_any_axis(fault, preps, bases):
    system = System(op(1, ("Z", [0], 6e4)), [lowering(1, 0, 5e3), dephasing(1, [0], 4e3)])
    rows = [(p, b, t) for t in np.linspace(0, 1e-4, 15) for p in preps for b in bases]
    circuits = tuple(map(list, zip(*rows, strict=True)))
    chances, first = system.probabilities(*circuits, readout=(0.01, 0.03)), len(rows) // 15
    mixed = (chances[:first] + chances[:first, ::-1] * 0.8) / 1.8
    chances[:first] = {"blank": 0.5, "stuck": [1, 0], "mixed up": mixed}[fault]
    fit = learn(to_data(circuits, chances, 1000, 0))
    assert "outlying_delay" in kinds(fit) and not {"misfit", "not_markovian"} & kinds(fit)
    time = "t1" if bases == "Z" else "t2"
    assert getattr(fit.model, time)(0) == pytest.approx(getattr(system.model, time)(0), rel=0.2)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("terms", [[("X", [0]), ("Y", [1])], [("XX", [0, 1]), ("YY", [0, 1])]])
def test_a_response_that_fades_and_returns_is_no_corruption(terms, start):
    system = System(op(2, *((*term, np.pi / 4 * 1e6) for term in terms)), [])
    circuits = all_circuits(2, 1e-6 * np.arange(start, 5))
    data = system.data(circuits, 1000, 0)
    assert not FirstLook.of(data).starts_blank(data)


def test_delays_so_long_that_nothing_is_left():
    system = transmons(3)
    fit = learn(system.data(random_circuits(3, np.linspace(0.01, 0.1, 5), 150, 0), 400, 0))
    assert fit.quality == "bad" and "too_fast" in kinds(fit)


def test_collective_decay_that_only_its_entries_together_reveal():
    system = sparse_random(4, 6)
    fit = learn(system.data(random_circuits(4, DELAYS, 150, 0), 700, 0, readout=(0.01, 0.025)))
    assert terms(fit.model) == terms(system.model)


def test_no_dynamics():
    system = System(op(2, ("Z", [0], 0.0)), [])
    fit = learn(system.data(random_circuits(2, DELAYS, 150, 0), 400, 0, readout=(0.02, 0.05)))
    assert kinds(fit) == {"no_dynamics"}
    assert fit.model.t1(0) == np.inf
    assert fit.upper_limit.g("X", "X", [0]).real < 1000


def test_undetermined_terms_say_so():
    circuits = [row for row in zip(*all_circuits(2, DELAYS), strict=True) if row[1] == "ZZ"]
    fit = learn(two_transmons().data(tuple(zip(*circuits, strict=True)), 4000, 0))
    assert fit.quality == "good" and "undetermined" in kinds(fit)
    assert fit.stderr.h("ZZ", [0, 1]) == np.inf
    summary = fit.summary().set_index(["name", "qubits"])
    assert summary.loc[("T1", (0,)), "value"].item() == pytest.approx(150e-6, rel=0.1)
    assert summary.loc[("T2", (0,)), "stderr"].item() == np.inf


def test_progress_is_shown_when_asked(pair_data, capsys):
    learn(pair_data, progress=True)
    assert "Fitting delays" in capsys.readouterr().err
    learn(pair_data)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(not HARDWARE.exists(), reason="the hardware counts are not here")
def test_hardware_counts():
    fit = learn(ShadowData.read_csv(HARDWARE))
    assert fit.model.t1(0) == pytest.approx(23.5e-6, rel=0.15)
    assert fit.model.t2(0) == pytest.approx(13.6e-6, rel=0.15)
    assert fit.quality == "bad"
