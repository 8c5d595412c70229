"""Every kind of finding, and what it does to the results."""

import numpy as np
import pytest
from real_qubits import Real, chain
from truth import (
    System,
    all_circuits,
    chebyshev,
    lowering,
    op,
    pulls,
    random_circuits,
    sparse_random,
    to_data,
    transmons,
)

from qiskit_lindblad import LindbladError, ShadowData, learn, verify
from qiskit_lindblad._core.results.findings import Finding, grouped
from qiskit_lindblad._estimators.likelihood import estimator, tuning
from qiskit_lindblad._forward import string_evolution

T1, T2, DETUNING, ZZ = (
    np.array([150e-6, 220e-6, 90e-6]),
    [1e-4, 14e-5, 7e-5],
    [9e3, -21e3, 4e3],
    [4e3, 6e3],
)
CHAIN, EDGES = chain(T1, T2, DETUNING, ZZ), [(0, 1), (1, 2)]
CIRCUITS = random_circuits(3, chebyshev(80e-6, 12), 150, 0)


def found(fit):
    return {(f.kind, f.qubits, f.bad) for f in fit.findings}


def in_parts(labels, systems):
    """The probabilities of CIRCUITS, each under the system of its label."""
    chances = np.zeros((len(labels), 8))
    for label, system in enumerate(systems):
        rows = np.flatnonzero(labels == label)
        chances[rows] = Real(system).probabilities(
            *([column[j] for j in rows] for column in CIRCUITS)
        )
    return chances


@pytest.mark.parametrize(("coupling", "mismatch"), [(2e3, 0), (8e3, 0), (30e3, 20e3)])
def test_a_qubit_that_swaps_with_a_defect_is_bad_and_spoils_no_other(coupling, mismatch):
    shift = DETUNING[2] + mismatch
    system = chain([*T1, 3e-4], [*T2, 2e-4], [*DETUNING, shift], [*ZZ, 0])
    system = system.plus([(x, [2, 3], np.pi * coupling) for x in ("XX", "YY")])
    preps, bases, delays = CIRCUITS
    chances = system.probabilities(
        ["0" + p for p in preps], ["Z" + b for b in bases], delays, (0.01, 0.025)
    )
    fit = learn(to_data(CIRCUITS, chances.reshape(-1, 2, 8).sum(axis=1), 400, 0), edges=EDGES)
    assert fit.bad_qubits == (2,), fit.warnings
    assert "defect" in " ".join(fit.warnings)
    rows = fit.summary().query("quality == 'good' and name in ('T1', 'T2', 'zz')")
    assert len(rows) == 5
    for name, qubits, value, error, *_ in rows.itertuples(index=False):
        assert abs(value - getattr(CHAIN.model, name.lower())(*qubits)) < 4 * error < 0.6 * value


def test_drift_is_reported_by_qubit_and_size():
    rounds, course = np.arange(len(CIRCUITS[0])) % 10, np.linspace(-1, 1, 10) / 0.638
    systems = [
        chain(T1 / [1, 1, 1 + 0.15 * x], T2, np.add(DETUNING, [900 * x, 0, 0]), ZZ) for x in course
    ]
    counts = np.random.default_rng(0).multinomial(400, in_parts(rounds, systems))
    rows = [{f"{j:03b}": n for j, n in enumerate(row)} for row in counts]
    fit = learn(ShadowData.from_counts(*CIRCUITS, rows, rounds=rounds), edges=EDGES)
    drift = {(f.qubits, f.quantities): f.size for f in fit.findings if f.kind == "drift"}
    assert drift == pytest.approx({((0,), ("detuning",)): 900, ((2,), ("T1",)): 0.15}, rel=0.25)
    assert fit.quality == "good" and np.abs(pulls(fit, CHAIN.model)).max() < 4
    errors = fit.summary().query("name == 'detuning'")["stderr"].to_numpy()
    assert errors[0] > 0.05 * 900 > errors[2]


def test_a_small_misfit_gets_a_note_and_wider_errors():
    labels, offsets = np.repeat(np.arange(12), 150), np.random.default_rng(0).normal(0, 150, 12)
    systems = [chain(T1, T2, np.add(DETUNING, [0, x, 0]), ZZ) for x in offsets]
    fit, clean = (
        learn(to_data(CIRCUITS, in_parts(labels, s), 1500, 0), edges=EDGES)
        for s in (systems, [CHAIN] * 12)
    )
    assert found(fit) == {("misfit", (1,), False)} and "from one delay" in fit.warnings[0]
    ratio = (fit.summary()["stderr"] / clean.summary()["stderr"]).groupby(fit.summary()["name"])
    assert ratio.get_group("detuning").iloc[1] > 2 and ratio.get_group("T1").iloc[0] < 1.3
    assert np.abs(pulls(fit, CHAIN.model)).max() < 4


def test_scatter_without_a_pattern_is_not_called_non_markovian():
    rng, chances = np.random.default_rng(0), Real(CHAIN).probabilities(*CIRCUITS)
    flips = rng.uniform(0, 0.2, (len(chances), 1))
    fit = learn(
        to_data(CIRCUITS, (1 - flips) * chances + flips * chances[:, np.arange(8) ^ 1], 400, 0)
    )
    assert found(fit) == {("misfit", (0,), True)} and "no pattern" in fit.warnings[0]
    assert np.abs(pulls(fit, CHAIN.model)).max() < 4


def test_a_search_that_does_not_settle_says_so_beside_other_findings(monkeypatch):
    monkeypatch.setattr(tuning, "FINAL_PASSES", 1)
    monkeypatch.setattr(tuning, "PASSES_PER_WINDOW", 1)
    system = sparse_random(3, 0).plus([("ZZZ", [0, 1, 2], 8e3)])
    kinds = {f.kind for f in learn(system.data(CIRCUITS, 400, 0)).findings if f.bad}
    assert "not_converged" in kinds and len(kinds) > 1


def test_coherence_that_outlives_the_population_is_not_positive():
    circuits = all_circuits(1, chebyshev(1e-4, 8))
    slow, fast = (
        Real(chain([t1], [1.9 * t1], [0], [])).probabilities(*circuits) for t1 in (3e-4, 6e-5)
    )
    along_z = np.array(circuits[1])[:, None] == "Z"
    fit = learn(to_data(circuits, np.where(along_z, fast, slow), 4000, 0))
    assert ("not_positive", (0,), True) in found(fit)
    assert fit.model.t2(0) <= 2.0001 * fit.model.t1(0)


def test_no_relaxation():
    system = System(op(2, ("ZZ", [0, 1], 5e4)), [lowering(2, 0, 1e4)])
    fit = learn(system.data(all_circuits(2, chebyshev(4e-5, 8)), 400, 0, readout=(0.01, 0.02)))
    assert found(fit) == {("no_relaxation", (1,), False)}


def test_truncation_is_reported(monkeypatch):
    for name in ("EXACT", "PREDICTION", "ROUGH", "DERIVATIVE"):
        monkeypatch.setattr(string_evolution, f"{name}_STRINGS", 64)
    monkeypatch.setattr("qiskit_lindblad._estimators.likelihood.layout._SHARED_UP_TO", 2)
    edges = [(0, 1), (1, 2), (2, 3)]
    system = transmons(4, seed=1).plus([(x, list(e), 2e4) for e in edges for x in ("XX", "YY")])
    fit = learn(system.data(random_circuits(4, chebyshev(1e-5, 6), 100, 0), 400, 0), edges=edges)
    assert any(f.kind == "truncated" and not f.bad for f in fit.findings)


def test_the_derivative_method_says_which_delays_it_drops():
    system = transmons(1).plus([("Z", [0], 1e5)])
    fit = learn(system.data(all_circuits(1, chebyshev(3e-5, 16)), 4000, 0), method="derivative")
    assert ("window", (), False) in found(fit)


@pytest.fixture(scope="module")
def rows():
    return CHAIN.data(CIRCUITS, 400, 0, readout=(0.01, 0.025)).to_counts()


def test_outcomes_in_the_opposite_order_are_named(rows):
    counts = [{bits[::-1]: n for bits, n in row.items()} for row in rows[3]]
    with pytest.raises(LindbladError, match="opposite bit order.*reverse_bits=True"):
        learn(ShadowData.from_counts(*rows[:3], counts))
    assert learn(ShadowData.from_counts(*rows[:3], counts, reverse_bits=True)).quality == "good"


def test_swapped_outcomes_are_named_and_the_times_stand(rows):
    counts = [{bits[:2] + "10"[int(bits[2])]: n for bits, n in row.items()} for row in rows[3]]
    fit = learn(ShadowData.from_counts(*rows[:3], counts))
    assert found(fit) == {("swapped_outcomes", (0,), True)}
    assert np.abs(pulls(fit, CHAIN.model)).max() < 4


def test_verify_checks_the_names(rows):
    fit = learn(ShadowData.from_counts(*rows, physical_qubits=[3, 5, 6]), edges=EDGES)
    with pytest.raises(LindbladError, match=r"lacks \[3\]"):
        verify(fit, ShadowData.from_counts(*rows, physical_qubits=[5, 6, 7]))


def test_a_fall_back_to_the_derivative_method_warns(pair_data, monkeypatch):
    with pytest.warns(UserWarning, match="degree is one of its options"):
        learn(pair_data, degree=2)
    monkeypatch.setattr(estimator, "SCREEN_UP_TO", 1)
    with pytest.warns(UserWarning, match="cannot see T1.*give `edges`"):
        assert ("fallback", (), False) in found(learn(pair_data))


@pytest.mark.parametrize("option", [{"radius": 2}, {"robust": False}])
def test_an_option_without_effect_warns(pair_data, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect"):
        learn(pair_data, **option)


def test_a_whole_device_gets_few_lines():
    many = [Finding("misfit", (q,), f"Qubit {q} misfits.", True, q % 7) for q in range(30)]
    lines = grouped([*many, Finding("misfit", (40,), "A note.", False)])
    assert len(lines) == 2 and lines[0].startswith("Qubit 6 misfits. Likewise qubits 0, 1, 2")
