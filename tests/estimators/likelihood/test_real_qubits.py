"""Slow noise, pulse errors and readout crosstalk: found where they are, and nowhere else."""

import json

import numpy as np
import pytest
import reference_fits
from places import HARDWARE, STORED
from real_qubits import Real, chain, everything, scores, single_pulses, two_sx
from scipy.optimize import brentq
from truth import all_circuits, chebyshev, op, pulls, random_circuits, terms, to_data

from qiskit_lindblad import LindbladFit, ShadowData, compare, learn, plan, verify

PAIR = chain([150e-6, 220e-6], [100e-6, 140e-6], [9e3, -21e3], [30e3])
CIRCUITS = random_circuits(2, chebyshev(100e-6, 16), 150, 0)
NOISY = Real(PAIR, width=[2500, 0], splitting=[0, 10e3])


def counts(real, circuits=CIRCUITS, seed=0, shots=400):
    return to_data(circuits, real.probabilities(*circuits), shots, seed)


def row(fit, name, *qubits):
    return fit.summary().set_index(["name", "qubits"]).loc[[(name, qubits)]].iloc[0]


@pytest.fixture(scope="module")
def noisy_fit():
    return learn(counts(NOISY))


@pytest.mark.parametrize("name", reference_fits.JOBS)
def test_clean_data_gives_the_frozen_fits(name):
    frozen = json.loads(reference_fits.FROZEN.read_text())[name]
    found = reference_fits.results(name)
    assert found["model"] == pytest.approx(frozen["model"], rel=0.003, abs=10)
    ratio = np.divide(found["stderr"], frozen["stderr"])
    assert abs(np.median(ratio) - 1) < 0.01 and np.abs(np.log(ratio)).max() < 0.2


def test_clean_data_shows_no_effect_and_has_limits(pair_fit):
    noise = pair_fit.slow_noise
    assert (
        not noise and not pair_fit.details["pulse_errors"] + pair_fit.details["readout_crosstalk"]
    )
    assert all(500 < noise.upper_limit.rms(q) < 4000 for q in (0, 1))
    assert row(pair_fit, "T2star", 1).value == pytest.approx(row(pair_fit, "T2", 1).value)
    assert row(pair_fit, "T2star", 1).stderr == pytest.approx(row(pair_fit, "T2", 1).stderr, 1e-3)


def test_slow_noise_passes_for_neither_zz_nor_dissipation(noisy_fit):
    assert noisy_fit.quality == "good" and terms(noisy_fit.model) == terms(PAIR.model)
    assert np.abs(np.concatenate(list(scores(noisy_fit, NOISY).values()))).max() < 4
    assert noisy_fit.slow_noise.width(0) == pytest.approx(2500, rel=0.1)
    assert noisy_fit.slow_noise.splitting(1) == pytest.approx(10e3, rel=0.01)
    for q, envelope in enumerate(
        [lambda t: np.exp(-((2 * np.pi * 2500 * t) ** 2) / 2), lambda t: np.cos(2e4 * np.pi * t)]
    ):
        rate, found = 1 / PAIR.model.t2(q), row(noisy_fit, "T2star", q)
        true = brentq(
            lambda t, f=envelope, r=rate: f(t) * np.exp(-r * t) - 1 / np.e, 0, 9e-5 / (1 + q)
        )
        assert abs(found.value - true) < 4 * found.stderr < 0.05 * true


def test_without_the_option_the_model_is_a_lindbladian_alone():
    fit = learn(counts(NOISY), slow_noise=False)
    assert fit.quality == "bad" and not fit.slow_noise
    assert set(fit.summary()["name"]) == {"T1", "T2", "detuning", "zz"}
    assert fit.slow_noise.upper_limit.rms(0) == np.inf


def test_predictions_include_slow_noise_and_exports_say_that_they_do_not(noisy_fit):
    for prep, basis, label, qubits in (("0+", "ZX", "X", [0]), ("r1", "XZ", "ZX", [0, 1])):
        chances = NOISY.probabilities([prep], [basis], [4.4e-5])[0]
        ideal = np.linalg.solve(NOISY._confusion(), chances)
        true = ideal @ [(-1) ** sum(b >> q & 1 for q in qubits) for b in range(4)]
        found = noisy_fit.predict(op(2, (label, qubits, 1)), prep, 4.4e-5)
        assert abs(found - true) < 4 * found.stderr < 0.03
        assert abs(noisy_fit.model.predict(op(2, (label, qubits, 1)), prep, 4.4e-5) - true) > 0.05
    model = noisy_fit.model
    for export in (
        model.to_qutip,
        lambda: model.channel(1e-6),
        lambda: model.to_pauli_lindblad_map(1e-6),
    ):
        with pytest.warns(UserWarning, match="omits its slow noise"):
            export()


def test_the_tools_include_slow_noise(noisy_fit):
    fresh, changed = counts(NOISY, seed=1), counts(Real(PAIR, [3200, 0], [0, 10e3]), seed=2)
    assert verify(noisy_fit, fresh).passed
    assert not verify(noisy_fit.model, fresh).passed and not verify(noisy_fit, changed).passed
    assert compare(noisy_fit, learn(fresh)).empty
    changes = compare(noisy_fit, learn(changed)).set_index("name")
    assert changes.loc["slow_noise", "qubits"] == (0,)
    assert changes.loc["slow_noise", "after"] == pytest.approx(3200, rel=0.1)
    with_noise, without = (
        plan(2, 100, model=model, max_delay=1e-4, criterion="rms", readout_error=0.02)
        for model in (noisy_fit, noisy_fit.model)
    )
    assert with_noise.shots > 1.1 * without.shots


def test_a_changed_readout_shows_in_the_comparison(noisy_fit):
    worse = learn(counts(Real(PAIR, [2500, 0], [0, 10e3], readout=(0.01, 0.06)), seed=1))
    changes = compare(noisy_fit, worse)
    assert set(changes["name"]) == {"readout_error"}
    assert changes["after"].tolist() == pytest.approx([0.035] * 2, abs=0.004)


def test_slow_noise_beside_a_drive():
    system = chain([150e-6], [100e-6], [9e3], []).plus([("X", [0], 3e4)])
    circuits = all_circuits(1, chebyshev(100e-6, 16))
    lines = [system.plus([("Z", [0], s * np.pi * 4e3)]).probabilities(*circuits) for s in (1, -1)]
    fit = learn(to_data(circuits, np.mean(lines, axis=0), 4000, 0))
    assert fit.quality == "good" and terms(fit.model) == terms(system.model)
    assert abs(fit.slow_noise.rms(0) - 4e3) < 4 * fit.slow_noise.stderr.rms(0) < 300
    assert np.abs(pulls(fit, system.model)).max() < 4
    mixed = np.mean(
        [system.plus([("Z", [0], s * np.pi * 4e3)]).state("0", 8e-5) for s in (1, -1)], 0
    )
    found = fit.predict(op(1, ("Z", [0], 1)), "0", 8e-5)
    assert abs(found - (mixed[0, 0] - mixed[1, 1]).real) < 4 * found.stderr < 0.05


@pytest.mark.parametrize("pulses", [two_sx, single_pulses])
@pytest.mark.parametrize("size", [0.01, 0.03, 0.15])
def test_pulse_errors_do_not_pass_for_dynamics(size, pulses):
    real = Real(
        PAIR, over_rotation=[size, -size], tilt=[0, size], phase=[2 * size, 0], pulses=pulses
    )
    fit = learn(counts(real))
    assert fit.quality == "good" and terms(fit.model) == terms(PAIR.model)
    assert np.abs(pulls(fit, PAIR.model)).max() < 4
    assert size < 0.03 or fit.details["pulse_errors"] == [0, 1]


def test_readout_crosstalk_is_located():
    system = chain([150e-6, 220e-6, 90e-6], [100e-6, 140e-6, 70e-6], [9e3, -21e3, 4e3], [4e3, 6e3])
    circuits = random_circuits(3, chebyshev(60e-6, 12), 150, 0)
    fit = learn(counts(Real(system, crosstalk={(2, 1): 0.03}), circuits), edges=[(0, 1), (1, 2)])
    assert fit.findings == [] and terms(fit.model) == terms(system.model)
    assert [1, 2] in fit.details["readout_crosstalk"]
    assert np.abs(pulls(fit, system.model)).max() < 4


@pytest.mark.parametrize("zz", [4e3, 59e3], ids=["Heron", "Eagle"])
def test_every_effect_together(zz):
    found, false, good = [], 0, 0
    for seed in range(5):
        real = everything(zz, seed, (two_sx, single_pulses)[seed % 2])
        fit = learn(counts(real, random_circuits(3, chebyshev(100e-6, 16), 150, seed), seed))
        found += [z for values in scores(fit, real).values() for z in values]
        false += len(terms(fit.model) - terms(real.system.model))
        good += fit.quality == "good"
    assert good >= 4 and false <= 2
    assert np.mean(np.abs(found) < 1.96) > 0.87 and np.std(found) > 0.6


def test_a_fit_keeps_all_of_it_in_a_file(noisy_fit, tmp_path):
    noisy_fit.save(tmp_path / "fit")
    loaded = LindbladFit.load(tmp_path / "fit")
    assert loaded.summary().equals(noisy_fit.summary()) and loaded.findings == noisy_fit.findings
    assert loaded.slow_noise.upper_limit.width(1) == noisy_fit.slow_noise.upper_limit.width(1)
    assert loaded._instrument == noisy_fit._instrument


def test_stored_fits_of_each_version():
    old, new = (LindbladFit.load(STORED / f"fit-v{version}.npz") for version in (1, 2))
    assert not old.slow_noise and old.slow_noise.stderr.rms(0) == np.inf and old.layer is None
    assert set(old.summary()["name"]) <= {"T1", "T2", "detuning", "zz"}
    assert new.slow_noise.splitting(0) == pytest.approx(10e3, rel=0.02)
    assert row(new, "T1", 0).stderr == np.inf and row(new, "T2star", 0).stderr < 1e-6


@pytest.mark.skipif(not HARDWARE.exists(), reason="the hardware counts are not here")
class TestIbmCounts:
    def test_a_ramsey_fringe(self):
        fit = learn(ShadowData.read_csv(HARDWARE / "cusco_ramsey.csv"))
        assert fit.quality == "good"
        assert abs(fit.model.detuning(0)) == pytest.approx(43.36e3, rel=0.01)
        assert fit.slow_noise.splitting(0) == pytest.approx(3.57e3, rel=0.05)
        assert fit.model.t2(0) == pytest.approx(226e-6, rel=0.25)

    @pytest.mark.parametrize("given", [True, False])
    def test_three_qubits(self, given):
        edges = [(0, 1), (1, 2)]
        data = ShadowData.read_csv(HARDWARE / "cusco_three_qubits.csv")
        fit = learn(data, edges=edges if given else None)
        assert fit.quality == "good"
        assert [abs(fit.model.zz(e)) for e in edges] == pytest.approx([78.9e3, 61.3e3], rel=0.04)
        assert {t for t in terms(fit.model) if len(t[1]) > 1} == {("h[ZZ]", e) for e in edges}
