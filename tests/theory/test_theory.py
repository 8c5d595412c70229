import math

import numpy as np
import pytest
from qiskit.quantum_info import SuperOp, diamond_norm
from truth import (
    System,
    all_circuits,
    chebyshev,
    coefficient_errors,
    dense_random,
    dephasing,
    lowering,
    op,
    to_data,
    transmons,
)

from qiskit_lindblad import LindbladError, Lindbladian, learn, theory


def test_interaction_strength_against_qutip():
    parts = [
        System(op(3, ("XY", [0, 1], 0.7)), [lowering(3, 0, 0.4) + 1j * lowering(3, 1, 0.9)]),
        System(op(3, ("ZZ", [1, 2], 1.1)), []),
        System(op(3, ("X", [1], 0.3)), [lowering(3, 1, 0.5)]),
    ]
    total = parts[0].model + parts[1].model + parts[2].model + Lindbladian(op(3, ("Z", [0], 0.1)))
    expected = sum(np.linalg.norm(part.liouvillian(), 2) for part in parts)
    assert theory.interaction_strength(total) == pytest.approx(expected)


def brute_force(system, inside):
    """The extension degree and the tail, straight from their definitions."""
    chi = {entry: abs(value) for entry, value in system.chi().items()}
    degree = tail = 0
    for p, q in chi:
        free = [j for j in range(system.n) if p[j] == q[j] == "I"]
        if 0 < len(free) < system.n:
            fixed = [j for j in range(system.n) if j not in free]
            fibre = [
                (a, b)
                for a, b in chi
                if all(a[j] == p[j] and b[j] == q[j] for j in fixed)
                and all(a[j] == b[j] for j in free)
                and (a, b) != (p, q)
            ]
            degree = max(degree, sum(inside(entry, chi[entry]) for entry in fibre))
            tail = max(tail, sum(chi[entry] for entry in fibre if not inside(entry, chi[entry])))
    return degree, tail


def test_support_properties_against_their_definitions():
    system = dense_random(3, 2, 0)
    found = theory.support_properties(system.model, threshold=0.07)
    assert (found.degree, found.tail) == pytest.approx(
        brute_force(system, lambda _, size: size > 0.07)
    )
    assert found.amplification == 1 + found.degree + found.degree**2
    assert found.tail > 0 and found.omitted <= 0.07

    def on_edges(entry, _):
        used = {2 - j for j in range(3) if entry[0][j] + entry[1][j] != "II"}
        return used <= {0, 1} or used <= {1, 2}

    found = theory.support_properties(system.model, edges=[(0, 1), (1, 2)])
    assert (found.degree, found.tail) == pytest.approx(brute_force(system, on_edges))
    assert found.amplification <= theory.intersection_amplification(2, 1) == 931


def test_guard_band_condition_predicts_algorithm_2():
    jumps = [op(2, ("X", [0], 0.3)), *(op(2, ("X" + x, [0, 1], 0.3)) for x in "XYZ")]
    system = System(op(2, ("ZZ", [0, 1], 1.0)), jumps)
    data = system.data(all_circuits(2, chebyshev(0.05, 6)), 1e12)
    met, broken = (
        theory.guard_band(system.model, 0.05, 0.02),
        theory.guard_band(system.model, 0.2, 0.05),
    )
    assert (met.holds, met.amplification, met.tail) == (True, 13, 0)
    assert (broken.holds, broken.tail) == (False, pytest.approx(0.27))
    assert learn(data, threshold=0.05).model.g("X", "X", [0]) == pytest.approx(0.09, abs=1e-3)
    assert learn(data, threshold=0.2).model.g("X", "X", [0]) == pytest.approx(0.36, abs=1e-3)


@pytest.mark.parametrize(("n", "seed"), [(1, 0), (1, 1), (2, 2), (2, 3)])
def test_exact_distance_against_qiskits_program(n, seed):
    a, b = dense_random(n, n, seed), dense_random(n, n, seed + 10)
    found = theory.diamond_distance(a.model, b.model)
    assert found.exact
    assert float(found) == pytest.approx(
        diamond_norm(SuperOp(a.liouvillian() - b.liouvillian())), rel=2e-3
    )


@pytest.mark.parametrize("n", [3, 4, 6])
def test_distance_of_hamiltonians_is_the_spectral_width(n):
    h = op(n, *[(x, [q, q + 1], 1 + q / 3) for q in range(n - 1) for x in ("XY", "ZZ")])
    energies = np.linalg.eigvalsh(h.to_matrix())
    found = theory.diamond_distance(Lindbladian(h), Lindbladian(0 * h))
    assert (
        found.lower
        <= np.ptp(energies) * (1 + 1e-9)
        <= found.upper * (1 + 1e-6)
        < 2 * np.ptp(energies)
    )
    assert found.exact == (n <= 4)


def test_distance_of_large_models():
    base = transmons(60)
    other = base.plus(jumps=[dephasing(60, [q], 10.0) for q in range(60)])
    found = theory.diamond_distance(base.model, other.model)
    assert (found.lower, found.upper) == pytest.approx((20, 1200), rel=0.02)  # the truth is 1200
    assert float(theory.diamond_distance(base.model, base.model)) == 0


def test_the_bound_on_a_fit_holds(pair):
    system, circuits, chances = pair
    for seed in range(4):
        fit = learn(to_data(circuits, chances, 257, seed))
        learned = System(fit.model.hamiltonian, fit.model.jumps)
        error = 1e3 * diamond_norm(SuperOp((learned.liouvillian() - system.liouvillian()) / 1e3))
        tight, loose = (theory.diamond_bound(fit, assume=x) for x in ("support", "class"))
        assert error < float(tight) < 40 * error
        assert float(tight) < float(loose) < float(theory.diamond_bound(fit, 0.999))
        assert "Markovian" in loose.assumptions[0]


def test_sufficient_count_follows_its_derivation():
    # n = 3, k = 2, α = 1, ε = 0.7: errors grow 7-fold, T = 1/8, and degree 18 is the first with
    # 2**(1 - d) <= T ε_L / (4 d**2).
    found = theory.sufficient_shots("entrywise", 3, 2, 1.0, 0.7, 0.1)
    overlap = 0.1 / 8 / (4 * 18**2)
    assert 2.0**-16 > 0.1 / 8 / (4 * 17**2) and overlap >= 2.0**-17
    assert (found.max_delay, found.num_delays, found.ptm_accuracy) == (
        0.125,
        19,
        pytest.approx(0.1),
    )
    assert found.shots == pytest.approx(19 * 243 * math.log(2 * 720 * 19 / 0.1) / overlap**2)
    assert theory.sufficient_shots("entrywise", 3, 2, 1e6, 7e5, 0.1).shots == pytest.approx(
        found.shots
    )


def test_the_derivations_interpolation_bounds_hold():
    system = dense_random(2, 2, 0)
    found = theory.sufficient_shots(
        "entrywise", 2, 2, theory.interaction_strength(system.model), 0.5
    )
    times, degree = chebyshev(found.max_delay, found.num_delays), found.num_delays - 1
    lagrange = [np.polynomial.Chebyshev.fit(times, row, degree) for row in np.eye(degree + 1)]
    weights = np.array([p.deriv()(0) for p in lagrange])
    assert np.abs(weights).sum() == pytest.approx(2 * degree**2 / found.max_delay)
    data = system.data(all_circuits(2, times), 1e12)
    assert (
        np.abs(coefficient_errors(system, learn(data, method="derivative").estimate, 2)[0]).max()
        < 0.5
    )


def test_scaling_with_size():
    def shots(task, n, **options):
        return theory.sufficient_shots(task, n, 2, 1.0, 0.1, **options).shots

    assert 100 < shots("entrywise", 1000) / shots("entrywise", 100) < 300
    assert shots("diamond", 1000) / shots("diamond", 100) > 1e6
    supplied = [shots("supplied_support", n, amplification=91, num_regions=n) for n in (100, 1000)]
    assert 1 < supplied[1] / supplied[0] < 1.3
    assert shots("structure", 100, amplification=91) > 4 * supplied[0]
    with pytest.raises(LindbladError, match="cannot reach"):
        shots("supplied_support", 10, amplification=91, tail=0.01)


def test_algebraic_tail_against_the_series():
    found = theory.algebraic_tail(2, 3.0, 5.0, 0.01)
    series = 3.0 * np.arange(1.0, 1e5) ** -5
    assert np.count_nonzero(series > found.threshold) <= found.degree
    assert series[series <= found.threshold].sum() <= found.tail
    assert found.threshold + found.amplification * found.tail <= 0.01
    with pytest.raises(LindbladError, match="above k"):
        theory.algebraic_tail(2, 3.0, 3.0, 0.01)


def test_lower_bounds_are_below_what_the_best_test_needs():
    accuracy, t = 100.0, 1e-5
    bound = theory.lower_bound("coefficient", accuracy, t)
    # Helstrom: N copies of two pure states with overlap cos(4εt) are told apart 2/3 of the time.
    helstrom = np.log(8 / 9) / np.log(np.cos(4 * accuracy * t) ** 2)
    assert bound <= helstrom < 1.1 * bound
    assert theory.lower_bound("diamond", accuracy, t, 10, 2) == pytest.approx(45 / 1024 * 1e6)
