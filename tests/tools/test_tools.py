"""Planning, prediction errors, verification and drift."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix
from truth import (
    System,
    chebyshev,
    coefficient_errors,
    lowering,
    op,
    random_circuits,
    to_data,
    transmons,
    two_transmons,
)

from qiskit_lindblad import (
    LindbladError,
    LindbladianLearning,
    LindbladSimulator,
    ShadowData,
    compare,
    learn,
    plan,
    verify,
)

CHAIN = [(0, 1), (1, 2), (2, 3)]


def test_a_plan_predicts_the_error_that_its_run_achieves():
    system = transmons(3, seed=6)
    found = plan(3, 1500, edges=CHAIN[:2], model=system.model, readout_error=0.02)
    backend = LindbladSimulator(system.model, 0.02, seed=1)
    experiment = LindbladianLearning.from_plan(found, backend, seed=1)
    experiment.analysis.set_options(plot=False)
    assert experiment.estimate_device_time() == pytest.approx(found.device_time)
    result = experiment.run().block_for_results()
    assert sum(entry["shots"] for entry in result.data()) == found.total_shots
    fit = result.artifacts("lindbladian").data
    errors, _, stderr = coefficient_errors(system, fit.estimate, 2, fit.stderr)
    assert np.sqrt(np.mean(errors[np.isfinite(stderr)] ** 2)) == pytest.approx(
        found.rms_error, rel=0.3
    )
    assert np.abs(errors).max() < 1.3 * found.max_error <= 1.3 * 1500
    assert max(found.necessary.values()) < found.total_shots < min(found.sufficient.values())


def test_a_plan_asks_for_no_more_shots_than_its_worst_coefficient_needs():
    model = two_transmons().model
    found = plan(2, 1500, model=model, max_delay=40e-6, readout_error=0.02)
    circuits = random_circuits(2, found.delays, found.num_settings, 0)
    fit = learn(LindbladSimulator(model, 0.02, seed=0).sample(*circuits, found.shots))
    # The worst of 240 errors is about three of the largest standard error.
    assert 2 < 1500 / fit.to_dataframe(all_terms=True)["stderr"].max() < 4.5


def test_a_plan_chooses_its_window_and_takes_a_pilot(pair_fit):
    best = plan(2, 100, model=pair_fit, criterion="rms")
    assert best.rms_error == pytest.approx(100, rel=0.02)
    for factor in (0.2, 5):
        other = plan(2, 100, model=pair_fit, criterion="rms", max_delay=factor * best.delays[-1])
        assert other.device_time > 1.2 * best.device_time
    named = plan([7, 3], 500, edges=[(3, 7)], t1=2e-5, t2=1e-5)
    assert named.options["physical_qubits"] == [7, 3] and named.delays[-1] < 2e-5
    with pytest.raises(LindbladError, match="twice t1"):
        plan(2, 100, t1=1e-5, t2=1e-4)


def test_predictions_from_a_fit_carry_honest_error_bars(pair):
    system, circuits, chances = pair
    cases = [(op(2, ("X", [0], 1)), "0+"), (op(2, ("YZ", [0, 1], 1), ("Z", [0], 0.5)), "+r")]
    true = [DensityMatrix(system.state(p, 3e-5)).expectation_value(o).real for o, p in cases]
    pulls = []
    for seed in range(12):
        fit = learn(to_data(circuits, chances, 257, seed))
        found = [fit.predict(observable, prep, 3e-5) for observable, prep in cases]
        pulls += [(x - t) / x.stderr for x, t in zip(found, true, strict=True)]
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.5


@pytest.fixture(scope="module")
def chain():
    system, circuits = transmons(4, seed=7), random_circuits(4, chebyshev(40e-6, 6), 150, 0)
    return system, circuits, system.probabilities(*circuits, readout=(0.02, 0.06), prep_error=0.01)


def test_a_true_model_passes_at_the_stated_rate(chain):
    system, circuits, chances = chain
    runs = [verify(system.model, to_data(circuits, chances, 300, s), CHAIN, 0.2) for s in range(20)]
    assert sum(not run.passed for run in runs) <= 8
    p_values = np.concatenate([run.regions["p_value"] for run in runs])
    assert 0.1 < np.mean(p_values < 0.3) < 0.45


@pytest.mark.parametrize("error", [500, 6000])
def test_a_wrong_coupling_fails_at_that_coupling(chain, error):
    system, circuits, chances = chain
    found = verify(system.plus([("ZZ", [1, 2], error)]).model, to_data(circuits, chances, 1000, 0))
    worst = found.regions.iloc[0]
    assert not found and found.failed[0] == (1, 2)
    assert error > 1000 or found.failed == [(1, 2)]
    assert (worst.suspect, worst.suspect_qubits) == ("h[ZZ]", (1, 2))
    assert worst["shift"] == pytest.approx(-error, rel=0.35)


def test_a_fit_is_allowed_its_own_errors(chain):
    _, circuits, chances = chain
    fit = learn(to_data(circuits, chances, 100, 0), edges=CHAIN)
    fresh = to_data(circuits, chances, 3000, 1)
    assert verify(fit, fresh.marginal([3, 1, 0, 2])).passed
    assert not verify(fit.model, fresh).passed
    with pytest.raises(LindbladError, match="2 qubits and the model 4"):
        verify(fit, fresh.marginal([0, 1]))


def test_an_unchanged_device_raises_no_alarm(pair):
    fits = [learn(to_data(*pair[1:], 257, seed)) for seed in range(10)]
    assert sum(len(compare(a, b)) > 0 for a, b in zip(fits, fits[1:], strict=False)) <= 1


def test_a_drop_in_one_t1_does(pair, pair_fit):
    system, circuits, _ = pair
    worse = system.plus(jumps=[lowering(2, 0, 0.25 / 150e-6)])
    changes = compare(pair_fit, learn(worse.data(circuits, 500, 1, readout=(0.02, 0.02))))
    row = changes[changes["name"] == "T1"].iloc[0]
    assert set(changes["qubits"]) == {(0,)}
    assert (row.before, row.after) == pytest.approx((150e-6, 120e-6), rel=0.07)


def test_fits_are_matched_by_physical_qubit(pair):
    jump = op(2, ("XZ", [0, 1], 60.0), ("ZY", [0, 1], 70j), ("Y", [1], 40 + 30j))
    system = System(op(2, ("XY", [0, 1], 2e4)), [jump])
    first, second, third = (
        s.data(pair[1], 2000, j)
        for j, s in enumerate([system, system, system.plus([("XY", [0, 1], 900)])])
    )
    before = learn(first)
    assert compare(before, learn(second.marginal([1, 0]))).empty
    assert compare(before, learn(third.marginal([1, 0]))).iloc[0].tolist()[:2] == ["h[XY]", (0, 1)]
    with pytest.raises(LindbladError, match="no qubit in common"):
        compare(before, learn(ShadowData.from_counts(*second.to_counts(), physical_qubits=[8, 9])))
