"""The forward model against QuTiP, and its Jacobian against finite differences."""

from itertools import product

import numpy as np
import pytest
from truth import System, chebyshev, dephasing, lowering, op

from qiskit_lindblad._algebra.regions import subsets
from qiskit_lindblad._algebra.terms import G_Z_Z, G_ZZ, H_Z, H_ZZ
from qiskit_lindblad._core.dynamics.averaging import QUARTIC, VARIANCE
from qiskit_lindblad._core.generators.coefficients import terms_of
from qiskit_lindblad._forward import parameters
from qiskit_lindblad._forward.idling import closed_form
from qiskit_lindblad._forward.model import Forward, Request, all_terms
from qiskit_lindblad._forward.parameters import CONTRAST, DECAY, HEATING, OFFSET, PREP
from qiskit_lindblad._forward.prepared import LocalCircuits

H_X, H_XX, H_YY = 4, 80, 160
DRIVEN = {((0,), H_X): 0.8}
SWAPPING = {((1, 2), H_XX): 0.7, ((1, 2), H_YY): 0.7}


def circuits(n, region, count=25, seed=0, unread=False):
    rng = np.random.default_rng(seed)
    delays = np.repeat(chebyshev(1.0, 5), count)
    preps = rng.integers(6, size=(len(delays), n))
    bases = rng.integers(3 + unread, size=(len(delays), len(region)))
    order = (*region, *(q for q in range(n) if q not in region))
    groups = np.repeat(np.arange(5), count)
    return LocalCircuits(order, len(region), preps, bases, delays, groups)


def idle(phase=3.0):
    """Four unlike qubits, with a triangle among them; qubit 0 turns by about ``phase``."""
    values = {((0, 1), G_Z_Z): 0.05}
    for q, sign in enumerate((1, -0.7, 0.3, 0.5)):
        site = (q,)
        values |= {(site, H_Z): sign * phase / 4, (site, G_ZZ): 0.1 + 0.05 * q}
        values |= {(site, DECAY): 0.9 - 0.2 * q, (site, HEATING): 0.02 * (q + 1)}
    for pair, size in (((0, 1), 0.15), ((1, 2), -0.1), ((0, 2), 0.06), ((0, 3), 0.04)):
        values[pair, H_ZZ] = size * phase
    return values


def imperfect(seed=0, slow=(0, 1)):
    rng = np.random.default_rng(seed)
    values = {}
    for q in range(4):
        values |= {((q,), OFFSET): 0.02 * q + 0.01, ((q,), CONTRAST): 0.9, ((q,), PREP): 0.95}
        values |= {k: rng.normal(0, 0.05) for g in parameters.groups_on((q,)) for k in g}
    for q in slow:
        values |= {((q,), VARIANCE): 4.0 + 3 * q, ((q,), QUARTIC): 9.0 + 20 * q}
    return values | {k: rng.normal(0, 0.02) for k in parameters.groups_on((0, 1))[0]}


def jacobian(values, settings, region, keys, dense):
    forward = Forward(values, {}, settings, [region], dense=dense)
    size = 2 ** len(region) - 1
    weights = np.tile(np.eye(size), (len(settings.delays), 1, 1))
    return forward.jacobians([Request(region, keys, dense, weights)])[0]


def differences(values, settings, region, key, step=1e-4):
    now = parameters.value_of(values, key)
    high, low = (
        Forward(values | {key: now + x}, {}, settings, [region]).predict(region)
        for x in (step, -step)
    )
    return (high - low) / (2 * step)


@pytest.mark.parametrize("extra", [{}, SWAPPING], ids=["closed form", "strings"])
@pytest.mark.parametrize("phase", [0.0, 3.0, 100.0])
def test_the_jacobian_of_every_kind_of_parameter(phase, extra):
    values = idle(phase) | imperfect(slow=(0,) if extra else (0, 1)) | extra
    settings = circuits(4, (0, 1), 12, unread=True)
    assert closed_form.applies(values, (0, 1), True) == (not extra)
    forward = Forward(values, {}, settings, [(0, 1)])
    keys = forward.relevant(list(values))
    keys += [k for k in values if k[1] in (OFFSET, CONTRAST, *parameters.CROSSTALK) and k[0][0] < 2]
    keys = keys[:: 5 if extra else 1]
    found = jacobian(values, settings, (0, 1), keys, False)
    for j, key in enumerate(keys):
        true = differences(values, settings, (0, 1), key)
        assert np.abs(found[:, :, j] - true).max() < 1e-3, key
    for key in [] if extra else values.keys() - keys:
        assert np.abs(differences(values, settings, (0, 1), key)).max() < 1e-9, key


@pytest.mark.parametrize("region", [(0, 1), (2,)])
@pytest.mark.parametrize("phase", [3.0, 100.0])
def test_the_derivatives_by_all_terms(phase, region):
    values, settings = idle(phase) | imperfect(slow=()), circuits(4, region, 12)
    found = jacobian(values, settings, region, [], True)
    general = jacobian(values | {((3,), H_X): 1e-12}, settings, region, [], True)
    assert np.abs(found - general).max() < 2e-3
    for j, key in list(enumerate(all_terms(region)))[:: 3 ** (2 * len(region) - 1)]:
        assert np.abs(found[:, :, j] - differences(values, settings, region, key)).max() < 1e-3


def test_a_term_that_does_not_commute_feels_the_slow_noise():
    values, settings = idle() | imperfect(slow=(0,)), circuits(4, (0, 1), 12)
    found = jacobian(values, settings, (0, 1), [], True)
    for key in (((0,), H_X), ((0, 1), H_XX)):
        true = differences(values, settings, (0, 1), key, 0.01)
        assert np.abs(found[:, :, all_terms((0, 1)).index(key)] - true).max() < 0.02


@pytest.mark.parametrize(
    ("extra", "slow", "tolerance"),
    [({}, (0, 1), 1e-4), (DRIVEN, (0, 1), 1e-3), (SWAPPING, (1, 2), 1e-3)],
    ids=["commuting", "one that does not", "two that do not"],
)
def test_predictions_with_slow_noise_against_qutip(extra, slow, tolerance):
    width, splitting, (a, b) = 0.5, 0.9, slow
    names = {H_X: "X", H_XX: "XX", H_YY: "YY", H_Z: "Z", H_ZZ: "ZZ"}
    values = {((0,), H_Z): 1.1, ((1,), H_Z): -0.4, ((0, 1), H_ZZ): 0.9, ((1, 2), H_ZZ): 0.5} | extra
    jumps = [lowering(3, 0, 0.8), lowering(3, 2, 0.5), dephasing(3, [0, 1], 0.1)]
    system = System(op(3, *[(names[c], list(s), v) for (s, c), v in values.items()]), jumps)
    settings = circuits(3, (0, 1), 10)
    labels = (
        ["".join("+-rl01"[x] for x in row[::-1]) for row in settings.preps],
        ["Z" + "".join("XYZ"[x] for x in row[::-1]) for row in settings.bases],
        settings.delays,
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    rule = [
        (width * x + s * splitting, w) for x, w in zip(nodes, weights, strict=True) for s in (1, -1)
    ]
    chances = sum(
        v * w * system.plus([("Z", [a], x / 2), ("Z", [b], y / 2)]).probabilities(*labels)
        for (x, v), (y, w) in product(rule, repeat=2)
    ) / (2 * weights.sum()) ** 2  # fmt: skip
    signs = [[(-1) ** sum(b >> q & 1 for q in part) for b in range(8)] for part in subsets((0, 1))]
    values = parameters.from_terms(terms_of(system.model))
    for q in slow:
        values |= {((q,), VARIANCE): width**2 + splitting**2, ((q,), QUARTIC): splitting**4}
    found = Forward(values, {}, settings, [(0, 1)]).predict((0, 1))
    assert np.abs(found - chances @ np.transpose(signs)).max() < tolerance
