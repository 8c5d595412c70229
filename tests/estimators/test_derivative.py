import cvxpy
import numpy as np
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
    random_circuits,
    to_data,
    two_transmons,
)

from qiskit_lindblad import LindbladError, ShadowData, learn
from qiskit_lindblad._estimators.derivative.polynomial import robust_fit


def derivative(data, *args, **options):
    return learn(data, *args, method="derivative", **options)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (3, 2), (3, 3)])
def test_dense_generators_from_exact_probabilities(n, k):
    system = dense_random(n, k, seed=k)
    fit = derivative(system.data(all_circuits(n, chebyshev(0.04, 5)), 1e12), k)
    for found in (fit.estimate, fit.model):
        errors, true, _ = coefficient_errors(system, found, k)
        assert np.abs(errors).max() < 0.005 * np.abs(true).max()
    assert fit.quality == "good"


@pytest.fixture(scope="module")
def dense():
    system, circuits = dense_random(2, 2, 3), all_circuits(2, chebyshev(0.1, 12))
    return system, circuits, system.probabilities(*circuits)


def test_error_falls_as_the_root_of_the_shots_and_matches_the_error_bars(dense):
    system, circuits, chances = dense
    sizes = []
    for shots in (1000, 100_000):
        fit = derivative(to_data(circuits, chances, shots, seed=shots), degree=3)
        errors, _, stderr = coefficient_errors(system, fit.estimate, 2, fit.stderr)
        sizes.append(np.sqrt(np.mean(errors**2)))
        assert 0.8 < np.std(errors / stderr) < 1.2
    assert 7.5 < sizes[0] / sizes[1] < 13


def test_the_degree_follows_the_data(dense):
    _, circuits, chances = dense
    degrees = [derivative(to_data(circuits, chances, s, 0)).details["degree"] for s in (30, 10**9)]
    assert degrees[0] <= 2 < degrees[1]


def test_curvature_is_not_read_as_dephasing():
    system = two_transmons()
    circuits = all_circuits(2, chebyshev(0.47e-6, 12))
    fit = derivative(system.data(circuits, 257, seed=0), degree=1)
    assert fit.model.zz(0, 1) == pytest.approx(60e3, rel=0.25)
    assert abs(fit.estimate.g("ZZ", "ZZ", [0, 1])) < 2.5 * fit.stderr.g("ZZ", "ZZ", [0, 1]).real


def test_error_bars_with_random_settings_and_readout_error():
    system = dense_random(3, 2, 1)
    data = system.data(random_circuits(3, chebyshev(0.1, 8), 600, 0), 5000, 0, readout=(0.03, 0.1))
    fit = derivative(data)
    errors, _, stderr = coefficient_errors(system, fit.estimate, 2, fit.stderr)
    assert 0.8 < np.std(errors / stderr) < 1.15
    assert np.allclose(fit.readout_error, (0.03, 0.1), atol=0.004)


@pytest.mark.parametrize("bad", [0, 1, 6, 11])
def test_a_corrupted_delay_does_not_ruin_the_result(dense, bad):
    system, circuits, chances = dense
    chances = chances.copy()
    chances[324 * bad : 324 * (bad + 1)] = [0.4, 0.3, 0.2, 0.1]
    data = to_data(circuits, chances, 10**6, seed=bad)
    fit, plain = derivative(data), derivative(data, robust=False, degree=3)
    errors, plain_errors = (coefficient_errors(system, f.estimate, 2)[0] for f in (fit, plain))
    assert np.abs(errors).max() < 0.02 < np.abs(plain_errors).max()
    assert [f.kind for f in fit.findings] == ["outlying_delay"]


def test_robust_regression_with_many_outliers():
    rng = np.random.default_rng(0)
    times = chebyshev(1, 60)
    true = 1 - 2 * times + 0.7 * times**3
    values = true + rng.uniform(-0.01, 0.01, (5, 60))
    values[:, 1::3] += rng.normal(0, 5, (5, 20))
    assert np.abs(robust_fit(times, values, 3) - true).max() < 0.03


def test_median_of_means_resists_wild_circuits():
    system = System(op(3, ("X", [0], 0.05)), [lowering(3, 1, 0.03)])
    circuits = random_circuits(3, chebyshev(0.1, 5), 3000, 0)
    chances = system.probabilities(*circuits)
    chances[::300] = np.eye(8)[5]
    data = to_data(circuits, chances, 1e9)
    mean, median = (
        np.abs(coefficient_errors(system, derivative(data, 1, degree=2, **x).estimate, 1)[0]).max()
        for x in ({}, {"median_of_means": 15})
    )
    assert median < mean / 3


@pytest.fixture(scope="module")
def sparse():
    h = op(3, ("XZ", [0, 2], 1.0), ("Y", [1], 0.31), ("ZZ", [0, 1], 0.1))
    jumps = [
        lowering(3, 0, 2.4),
        op(3, ("XY", [0, 2], 0.9), ("Y", [2], 0.8j)),
        dephasing(3, [1], 0.5),
    ]
    system = System(h, jumps)
    return system, system.data(all_circuits(3, chebyshev(0.02, 4)), 1e12)


def test_guarded_threshold(sparse):
    system, data = sparse
    fit = derivative(data, threshold=0.28, margin=0.05)
    assert fit.model.h("ZZ", [0, 1]) == 0
    assert fit.estimate.h("ZZ", [0, 1]) == pytest.approx(0.1, abs=1e-3)
    assert fit.details["guard_band"] == [["h[Y]", [1], pytest.approx(0.31, abs=1e-3)]]
    errors = coefficient_errors(system, fit.model, 2)[0]
    assert np.sort(np.abs(errors))[-2] < 2e-3


def test_supplied_hypergraph_and_explicit_support(sparse):
    system, data = sparse
    fit = derivative(data, edges=[(0, 1), (2, 0)])
    assert np.abs(coefficient_errors(system, fit.model, 2)[0]).max() < 2e-3
    assert fit.stderr.h("ZZ", [1, 2]) == np.inf
    omega = [(p, q, [2, 1, 0]) for (p, q), value in system.chi().items() if abs(value) > 1e-9]
    fit = learn(data, support=omega)
    assert fit.method == "derivative"
    assert np.abs(coefficient_errors(system, fit.model, 2)[0]).max() < 2e-3
    # Without its diagonal extension G[XY, XY] in the support, G[X, X] takes the blame.
    assert learn(data, support=[("X", "X", [0])]).model.g("X", "X", [0]) == pytest.approx(
        1.41, abs=0.01
    )


def test_max_norm_projection_is_optimal():
    system = dense_random(1, 1, 2)
    fit = derivative(
        system.data(all_circuits(1, chebyshev(0.1, 6)), 300, 1), threshold=0, projection="max"
    )
    raw, valid = (
        np.array([[x.g(p, q, [0]) for q in "XYZ"] for p in "XYZ"])
        for x in (fit.estimate, fit.model)
    )
    best = cvxpy.Variable((3, 3), hermitian=True)
    gap = cvxpy.hstack([cvxpy.real(best - raw), cvxpy.imag(best - raw)])
    optimum = cvxpy.Problem(cvxpy.Minimize(cvxpy.max(cvxpy.abs(gap))), [best >> 0]).solve()
    assert np.linalg.eigvalsh(raw)[0] < 0 < optimum
    assert np.linalg.eigvalsh(valid)[0] > -1e-12
    assert np.abs((valid - raw).view(float)).max() == pytest.approx(optimum, rel=1e-2)


def test_a_failed_solve_is_an_error(dense, monkeypatch):
    def fail(*args, **options):
        raise cvxpy.SolverError("no luck")

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.raises(LindbladError, match="projection.*no luck"):
        derivative(to_data(*dense[1:], 100, 0), threshold=0)


@pytest.mark.parametrize("method", ["derivative", "likelihood"])
def test_absent_outcomes_give_finite_error_bars(method):
    system = System(op(2, ("Z", [0], 1.0)), [])
    preps, bases, delays, counts = system.data(
        all_circuits(2, chebyshev(0.3, 5)), 20, 0
    ).to_counts()
    assert min(map(len, counts)) == 1
    table = learn(ShadowData.from_counts(preps, bases, delays, counts), method=method).to_dataframe(
        True
    )
    assert table["stderr"].between(1e-3, 10).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"locality": 3}, "above the number of qubits"),
        ({"locality": 0}, "at least 1"),
        ({"edges": [(0, 2)]}, "does not exist"),
        ({"edges": [(0, 0)]}, "repeats"),
        ({"edges": [0, 1]}, "list of qubits"),
        ({"edges": [(0, 1)], "locality": 1}, "above the locality"),
        ({"method": "best"}, "one of"),
        ({"method": "likelihood", "degree": 2}, "option of the derivative"),
        ({"margin": 2.0, "threshold": 1.0}, "needs a threshold"),
        ({"degree": 12}, "needs 13 delays"),
        ({"support": ["ZZ"]}, "must be \\(P, Q, qubits\\)"),
        ({"false_discovery": 2}, "between 0 and 1"),
        ({"executor": 4}, "Executor"),
        ({"around": [0]}, "needs `edges`"),
    ],
)
def test_bad_options(pair_data, options, message):
    with pytest.raises(LindbladError, match=message):
        learn(pair_data, **options)


@pytest.mark.parametrize(("method", "delays"), [("derivative", [0, 1e-6]), ("likelihood", [1e-6])])
def test_too_few_delays(method, delays):
    with pytest.raises(LindbladError, match=f"at least {len(delays) + 1} different delays"):
        learn(two_transmons().data(all_circuits(2, delays), 10, 0), method=method)
