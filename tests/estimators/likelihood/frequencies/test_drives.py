"""Steady fields and exchanges, in scans that a fit from rest cannot follow."""

from itertools import product

import numpy as np
import pytest
from lab_scans import kinds, rows_of, scanned
from real_qubits import chain

from qiskit_lindblad import ShadowData, learn

US = 1e-6
DELAYS = np.linspace(0, 90 * US, 31)


def driven(detuning, x, y):
    """The components of the drive are Rabi frequencies in Hz."""
    system = chain([110 * US], [70 * US], [detuning], [])
    return system.plus([("X", [0], np.pi * x), ("Y", [0], np.pi * y)])


def drive(fit):
    return np.array([fit.model.h(axis, [0]) for axis in "XY"]) / np.pi


@pytest.mark.parametrize(("detuning", "x", "y"), [(0, 0, 17e3), (0, -90e3, 30e3), (40e3, 45e3, 0)])
def test_an_oscillation_that_shows_only_in_z(detuning, x, y):
    fit = learn(scanned(driven(detuning, x, y), [(["0Z"], DELAYS), (["1Z"], [0.0])], 4000))
    assert drive(fit) == pytest.approx([np.hypot(x, y), 0], rel=0.04)
    assert fit.quality == "good" and "unsigned" in kinds(fit)


@pytest.mark.parametrize(
    ("start", "detuning", "x", "y"),
    [("0", -7e3, 6e3, -11e3), ("+", -7e3, 6e3, -11e3), ("0", 60e3, -4e3, 3e3)],
)
def test_a_steady_drive_on_one_preparation(start, detuning, x, y):
    fit = learn(scanned(driven(detuning, x, y), [(list(product(start, "XYZ")), DELAYS)], 4000))
    assert drive(fit) == pytest.approx([x, y], abs=500)
    assert fit.model.detuning(0) == pytest.approx(detuning, abs=500)
    assert fit.quality == "good" and "unsigned" not in kinds(fit)


def test_without_x_the_detuning_under_a_drive_has_no_sign():
    fit = learn(scanned(driven(24e3, 15e3, 0), [(["0Y", "0Z", "1Z"], DELAYS)]))
    row = rows_of(fit)["detuning", 0]
    assert row.quality == "bad" and abs(row.value) == pytest.approx(24e3, rel=0.05)


def test_a_driven_qubit_that_starts_in_one_state_beside_a_neighbour():
    system = chain([100 * US, 150 * US], [80 * US, 90 * US], [4e3, -9e3], [21e3])
    settings = [(p + "0", b + b) for p in "01+" for b in "XYZ"]
    fit = learn(scanned(system.plus([("X", [0], np.pi * 14e3)]), [(settings, DELAYS)]))
    assert drive(fit) == pytest.approx([14e3, 0], abs=400) and fit.quality == "good"
    assert fit.model.zz(0, 1) == pytest.approx(21e3, rel=0.03)


def test_an_exchange_that_shows_only_in_z_is_not_two_drives():
    system = chain([100 * US, 150 * US], [80 * US, 90 * US], [0, 0], [0])
    swapping = system.plus([(x, [0, 1], 8e4) for x in ("XX", "YY")])
    fit = learn(scanned(swapping, [([("01", "ZZ")], DELAYS), ([("10", "ZZ")], [0.0])]))
    assert [fit.model.h(x, [0, 1]) for x in ("XX", "YY")] == pytest.approx([8e4] * 2, rel=0.03)
    assert not drive(fit).any() and "unsigned" in kinds(fit)


def test_a_decay_with_two_rates_is_not_a_drive():
    times = np.linspace(0, 500 * US, 30)
    excited = 0.5 * np.exp(-times / (25 * US)) + 0.47 * np.exp(-times / (250 * US)) + 0.01
    counts = [{"0": 4000 - x, "1": x} for x in np.random.default_rng(0).binomial(4000, excited)]
    fit = learn(ShadowData.from_counts(["1"] * 30, ["Z"] * 30, times, counts))
    assert not drive(fit).any() and fit.quality == "bad"


def test_few_delays_give_no_growing_oscillation():
    """The middle delay turns too little, which a gain would explain at a lower frequency."""
    times, turns = np.array([0, 0, 2, 8, 32]) * US, np.array([0, np.pi, 0.13, 0.42, 2.2])
    counts = [{"0": 6000 - x, "1": x} for x in np.round(3000 - 2940 * np.cos(turns))]
    fit = learn(ShadowData.from_counts(list("01000"), ["Z"] * 5, times, counts))
    assert 2 * fit.model.h("X", [0]) * times[-1] == pytest.approx(2.2, rel=0.05)
