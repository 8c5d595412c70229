"""T1, Ramsey and tomography scans, on any grid, with only some qubits read."""

from itertools import product

import numpy as np
import pytest
from real_qubits import Real, chain
from truth import all_circuits, chebyshev, pulls, random_circuits, terms

from qiskit_lindblad import LindbladError, ShadowData, learn

EVEN = np.linspace(0, 100e-6, 41)
GRIDS = {
    "even": EVEN,
    "late": np.linspace(30e-6, 100e-6, 36),
    "geometric": np.geomspace(5e-7, 1e-4, 30),
    "random": np.sort(np.random.default_rng(0).uniform(0, 1e-4, 40)),
}


def qubit(detuning, **effects):
    return Real(chain([120e-6], [70e-6], [detuning], []), **effects)


def scan(real, settings, delays, shots=2000, seed=0):
    """Counts of (preparation, basis) pairs at every delay; the letter I hides a qubit."""
    circuits = tuple(zip(*[(p, b, t) for t in delays for p, b in settings], strict=True))
    chances, n = real.probabilities(*circuits), real.system.n
    drawn = np.random.default_rng(seed).multinomial(shots, chances / chances.sum(1, keepdims=True))
    rows = []
    for basis, seen in zip(circuits[1], drawn.tolist(), strict=True):
        read, row = sum(1 << q for q in range(n) if basis[-1 - q] != "I"), {}
        for outcome, count in enumerate(seen):
            key = f"{outcome & read:0{n}b}"
            row[key] = row.get(key, 0) + count
        rows.append(row)
    return ShadowData.from_counts(*circuits, rows)


def table(fit):
    return {(r.name, *r.qubits): r for r in fit.summary().itertuples()}


def right(row, true, precision):
    return row.quality == "good" and abs(row.value - true) < 4 * row.stderr < 4 * precision * abs(
        true
    )


def unknown(row):
    return row.stderr == np.inf and row.quality == "bad" and row.value != 0


def test_a_t1_scan():
    fit = learn(scan(qubit(20e3), [("1", "Z")], np.linspace(0, 400e-6, 25)))
    rows = table(fit)
    assert fit.quality == "good" and right(rows["T1", 0], 120e-6, 0.04)
    assert all(unknown(rows[name, 0]) for name in ("T2", "T2star", "detuning", "quasi_static"))
    (jump,) = fit.model.jumps  # decay alone
    assert jump.coeffs[1] == pytest.approx(1j * jump.coeffs[0])


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("detuning", "splitting"), [(0, 0), (-37e3, 0), (88e3, 4e3), (6e3, 21e3)])
def test_a_ramsey_scan(grid, detuning, splitting):
    fit = learn(scan(qubit(detuning, splitting=splitting), ["+X", "+Y"], GRIDS[grid]))
    rows = table(fit)
    assert fit.quality == "good", fit.warnings
    assert abs(rows["detuning", 0].value - detuning) < 4 * rows["detuning", 0].stderr < 2000
    assert abs(fit.slow_noise.rms(0) - splitting) <= 4 * fit.slow_noise.stderr.rms(0)
    # Without short delays, dephasing and slow noise can be hard to tell apart.
    assert right(rows["T2", 0], 70e-6, 0.5) or (grid == "late" and unknown(rows["T2", 0]))
    assert unknown(rows["T1", 0])
    assert terms(fit.model) <= {("h[Z]", (0,)), ("G[Z,Z]", (0,))}


def test_one_quadrature_leaves_the_sign_open():
    fit = learn(scan(qubit(-25e3), ["+X"], EVEN))
    assert abs(fit.model.detuning(0)) == pytest.approx(25e3, rel=0.01)
    assert "unsigned" in {f.kind for f in fit.findings} and fit.quality == "good"
    assert table(fit)["detuning", 0].quality == "bad"
    assert right(table(fit)["T2", 0], 70e-6, 0.1)


def test_an_alias_is_named_and_the_times_stand():
    settings = list(product("01+-rl", "XYZ"))
    fit = learn(scan(qubit(63e3), settings, np.linspace(0, 200e-6, 11)))
    rows = table(fit)
    assert [f.kind for f in fit.findings if f.bad] == ["aliased"] and "alias" in fit.warnings[0]
    assert rows["detuning", 0].stderr == np.inf and rows["detuning", 0].quality == "bad"
    assert right(rows["T1", 0], 120e-6, 0.03) and right(rows["T2", 0], 70e-6, 0.05)


def test_t1_stands_where_the_frequency_is_far_too_fast():
    fit = learn(scan(qubit(4.1e6), list(product("01+-rl", "XYZ")), chebyshev(150e-6, 12)))
    rows = table(fit)
    assert right(rows["T1", 0], 120e-6, 0.03)
    assert rows["detuning", 0].quality == rows["T2", 0].quality == "bad"


PAIR = Real(chain([150e-6, 90e-6], [100e-6, 60e-6], [31e3, -12e3], [47e3]))


def test_a_zz_scan_that_reads_one_qubit():
    fit = learn(scan(PAIR, list(product(["0+", "1+"], ["IX", "IY"])), EVEN))
    rows = table(fit)
    assert fit.quality == "good" and fit.left_out == (1,)
    assert right(rows["zz", 0, 1], 47e3, 0.01) and right(rows["detuning", 0], 31e3, 0.01)


def test_separate_scans_of_two_qubits():
    settings = [("01", "IZ"), ("10", "ZI"), ("0+", "IX"), ("0+", "IY"), ("+0", "XI"), ("+0", "YI")]
    fit = learn(scan(PAIR, settings, EVEN))
    rows, model = table(fit), PAIR.system.model
    assert fit.quality == "good" and unknown(rows["zz", 0, 1])
    for q in (0, 1):
        assert right(rows["T1", q], model.t1(q), 0.2) and right(rows["T2", q], model.t2(q), 0.1)
        assert right(rows["detuning", q], model.detuning(q), 0.01)


@pytest.mark.parametrize("seed", range(4))
def test_marginals_of_a_chain_in_one_state(seed):
    rng = np.random.default_rng(seed)
    zz, splitting = rng.uniform(25e3, 90e3, 2), rng.uniform(1e3, 7e3, 3).tolist()
    system = chain([130e-6, 250e-6, 200e-6], [80e-6, 100e-6, 120e-6], rng.normal(0, 15e3, 3), zz)
    bases = ["IIX", "IIY", "IXI", "IYI", "XII", "YII"]
    data = scan(
        Real(system, splitting=splitting), list(product(["+++"], bases)), np.linspace(0, 1e-4, 80)
    )
    fit = learn(data, edges=[(0, 1), (1, 2)])
    assert fit.quality == "good", fit.warnings
    assert [fit.model.zz(0, 1), fit.model.zz(1, 2)] == pytest.approx(zz, rel=0.02)
    assert terms(fit.model) <= terms(system.model)
    with pytest.raises(LindbladError, match="letter I"):
        learn(data, method="derivative")


@pytest.mark.parametrize("bases", [["XX", "YY"], ["IX", "IY", "XI", "YI"]], ids=["joint", "apart"])
def test_a_weak_zz_between_qubits_on_the_equator_is_not_a_confident_detuning(bases):
    real = Real(chain([150e-6, 90e-6], [100e-6, 60e-6], [31e3, -12e3], [5e3]), splitting=[2e3, 3e3])
    fit = learn(scan(real, list(product(["++"], bases)), np.linspace(0, 40e-6, 30)))
    assert terms(fit.model) <= terms(real.system.model)
    for q, true in enumerate([31e3, -12e3]):
        assert abs(table(fit)["detuning", q].value - true) < 3 * table(fit)["detuning", q].stderr


@pytest.mark.parametrize(("detuning", "zz"), [(100e3, 4e3), (500e3, 4e3), (-50e3, 300e3)])
def test_fast_qubits_keep_honest_errors(detuning, zz):
    real = Real(chain([150e-6, 220e-6], [100e-6, 140e-6], [detuning, -7e3], [zz]))
    circuits = random_circuits(2, chebyshev(50e-6, 16), 150, 0)
    fits = [learn(real.system.data(circuits, 400, seed, readout=real.readout)) for seed in range(4)]
    assert all(fit.quality == "good" for fit in fits)
    assert 0.5 < np.std([pulls(fit, real.system.model) for fit in fits]) < 1.5
    assert all(
        fit.model.g("X", "Y", [0]).imag < -0.9 * fit.model.g("X", "X", [0]).real for fit in fits
    )


def test_tomography_at_late_delays_only():
    circuits = all_circuits(2, 1e-6 * np.array([21, 26, 33, 37, 46, 58, 60]))
    fit = learn(PAIR.system.data(circuits, 500, 0, readout=PAIR.readout))
    assert fit.quality == "good" and terms(fit.model) == terms(PAIR.system.model)
    assert np.abs(pulls(fit, PAIR.system.model)).max() < 4
