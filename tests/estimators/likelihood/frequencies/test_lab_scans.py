"""Scans with few preparations and bases: what they determine, and what they leave open."""

from itertools import product

import numpy as np
import pytest
from echo_truth import Echoed
from lab_scans import kinds, rows_of, scanned
from real_qubits import chain

from qiskit_lindblad import ShadowData, learn

US = 1e-6


def close(row, true, precision=0.02):
    return row.quality == "good" and abs(row.value - true) < 4 * row.stderr < 4 * precision * abs(
        true
    )


def zz_scan(detuning, zz, bases, t1=12 * US):
    system = chain([30 * US, t1], [25 * US, 15 * US], [detuning, 1e4], [zz])
    return learn(scanned(system, [(list(product(["0+", "1+"], bases)), 0.4 * US * np.arange(48))]))


@pytest.mark.parametrize(("detuning", "zz"), [(310e3, -120e3), (-45e3, 260e3), (-90e3, -70e3)])
def test_one_basis_gives_the_size_of_zz_but_not_its_sign(detuning, zz):
    fit = zz_scan(detuning, zz, ["ZX"])
    rows = rows_of(fit)
    assert abs(rows["zz", 0, 1].value) == pytest.approx(abs(zz), rel=0.02)
    assert rows["zz", 0, 1].value / rows["detuning", 0].value == pytest.approx(zz / detuning, 0.03)
    assert rows["zz", 0, 1].quality == rows["detuning", 0].quality == "bad"
    assert fit.quality == "good" and "unsigned" in kinds(fit)


def test_without_decay_one_basis_leaves_the_size_of_zz_open():
    fit = zz_scan(-45e3, 260e3, ["ZX"], t1=1e-2)
    assert rows_of(fit)["zz", 0, 1].stderr == np.inf
    assert any("difference of two fringes from their sum" in text for text in fit.warnings)


@pytest.mark.parametrize("bases", [["ZY"], ["ZX", "ZY"]])
def test_the_other_quadrature_gives_the_sign(bases):
    assert close(rows_of(zz_scan(-45e3, 260e3, bases))["zz", 0, 1], 260e3)


@pytest.mark.parametrize("seed", range(4))
def test_neighbours_in_plus_that_are_read_in_z(seed):
    rng = np.random.default_rng(seed)
    zz, detuning = rng.uniform(3e4, 1e5, 2) * [1, (-1) ** seed], rng.normal(0, 2e4, 3)
    system = chain(np.array([90, 200, 140]) * US, np.array([60, 110, 80]) * US, detuning, zz)
    data = scanned(system, [([("+++", "ZXZ")], np.linspace(0, 50 * US, 35))], seed=seed)
    rows = rows_of(learn(data, edges=[(0, 1), (1, 2)]))
    keys = ("zz", 0, 1), ("zz", 1, 2), ("detuning", 1)
    found, errors = np.transpose([(rows[key].value, rows[key].stderr) for key in keys])
    assert (np.abs(found * np.sign(found[0]) - [*zz, detuning[1]]) < 4 * errors).all()
    assert errors.max() < 1e3


@pytest.mark.parametrize("start", [2e-9, 6e-8, 0.5e-6, 0.37e-6, 3.02e-6])
def test_an_even_grid_is_good_wherever_it_starts(start):
    system = chain([30 * US], [22 * US], [-270e3], [])
    fit = learn(scanned(system, [(["+X", "+Y", "1Z"], start + US * np.arange(40))]))
    assert fit.quality == "good" and close(rows_of(fit)["detuning", 0], -270e3)


@pytest.mark.parametrize("pulses", "123")
def test_nothing_but_echoes_gives_t2(pulses):
    system = chain([200 * US], [130 * US], [41e3], [])
    parts = [([("l", "Y", pulses), ("1", "Z", pulses)], np.linspace(0, 400 * US, 25))]
    fit = learn(scanned(system, parts, 4000))
    rows = rows_of(fit)
    assert fit.quality == "good" and rows["detuning", 0].quality == "bad"
    assert close(rows["T2", 0], 130 * US, 0.05) and close(rows["T1", 0], 200 * US, 0.1)


@pytest.mark.parametrize("pulses", ["11", "22"])
def test_echoes_on_both_qubits_give_a_large_zz(pulses):
    system = chain([200 * US, 60 * US], [100 * US, 70 * US], [53e3, -20e3], [-170e3])
    settings = list(product(["0+", "1+"], ["IX", "IY"], [pulses]))
    fit = learn(scanned(system, [(settings, np.linspace(0, 50 * US, 30))]))
    assert fit.quality == "good" and close(rows_of(fit)["zz", 0, 1], -170e3)


def stock_runs(detuning, added):
    """T1, a Ramsey fringe with an added turn, and a Hahn echo, each in its one setting."""
    relaxing, free, echoed = (np.linspace(US, t * US, 40) for t in (600, 100, 400))
    fringe = -np.exp(-free / (90 * US)) * np.cos(2 * np.pi * (added - detuning) * free)
    means = np.concatenate(
        [1 - 2 * np.exp(-relaxing / (200 * US)), fringe, np.exp(-echoed / (90 * US))]
    )
    ones = np.random.default_rng(0).binomial(2000, 0.5 - 0.48 * means).tolist()
    columns = (
        np.repeat(x, 40).tolist()
        for x in (["1", "l", "l"], ["Z", "Y", "Y"], [0, 0, 1], [0, added, 0])
    )
    preps, bases, echoes, turns = columns
    delays, counts = (
        np.concatenate([relaxing, free, echoed]),
        [{"0": 2000 - x, "1": x} for x in ones],
    )
    return learn(
        ShadowData.from_counts(preps, bases, delays, counts, echoes=echoes, osc_freq=turns)
    )


@pytest.mark.parametrize("detuning", [-13e3, 9e3])
def test_an_added_turn_gives_the_sign_of_a_small_detuning(detuning):
    fit = stock_runs(detuning, 60e3)
    rows = rows_of(fit)
    assert fit.quality == "good" and "unsigned" not in kinds(fit)
    assert close(rows["detuning", 0], detuning)
    assert close(rows["T1", 0], 200 * US, 0.05) and close(rows["T2", 0], 90 * US, 0.05)


def test_a_detuning_near_the_added_turn_is_ambiguous():
    rows = rows_of(stock_runs(45e3, 60e3))
    assert rows["detuning", 0].quality == "bad" and close(rows["T1", 0], 200 * US, 0.05)


def test_lines_of_unequal_weight_are_not_too_fast():
    truth = Echoed(chain([200 * US], [150 * US], [6e3], []), [-14e3, 14e3], [0.25, 0.75])
    fit = learn(scanned(truth, [(list(product("01+-rl", "XYZ")), np.geomspace(US, 200 * US, 14))]))
    rows = rows_of(fit)
    assert "too_fast" not in kinds(fit) and close(rows["T1", 0], 200 * US, 0.05)
    assert close(rows["parity_splitting", 0], 14e3)
