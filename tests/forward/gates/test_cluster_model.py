"""A cluster's forward model, against Kraus operators and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from layer_truth import circuit
from qiskit.quantum_info import SparsePauliOp
from scipy import linalg
from variant_truth import Fault, Transmons, counted

from qiskit_lindblad import Lindbladian, SlowNoise
from qiskit_lindblad._core.generators.coefficients import terms_of
from qiskit_lindblad._estimators.gates.background import Background
from qiskit_lindblad._estimators.gates.priors import Prior
from qiskit_lindblad._estimators.gates.tasks import LayerTasks
from qiskit_lindblad._forward.gates import fields
from qiskit_lindblad._forward.gates.cluster_model import ClusterModel
from qiskit_lindblad._forward.gates.sloped import Powers, Sloped, exponential


def true_background(device):
    def op(*terms):
        return SparsePauliOp.from_sparse_list(terms, device.n)

    qubits = range(device.n)
    h = [("Z", [q], -np.pi * device.detuning[q]) for q in qubits]
    for (a, b), f in device.zz.items():
        h += [("ZZ", [a, b], np.pi / 2 * f), *(("Z", [q], -np.pi / 2 * f) for q in (a, b))]
    jumps = [op(("X", [q], 0.5), ("Y", [q], 0.5j)) / device.t1[q] ** 0.5 for q in qubits]
    jumps += [op(("Z", [q], (0.5 / device.t2[q] - 0.25 / device.t1[q]) ** 0.5)) for q in qubits]
    terms, slow = terms_of(Lindbladian(op(*h), jumps)), SlowNoise(0, device.splitting[: device.n])
    couplings = dict.fromkeys(device.zz, 1.0)
    return Background(terms, True, {q: q for q in qubits}, slow, np.zeros(device.n), couplings)


def modelled(device, *gates):
    """The model of the first cluster at the true parameters, and the true chances."""
    groups = device.groups(circuit(device.n, *gates), 24, count=5)
    chances = np.concatenate(list(map(device.chances, groups)))
    data = counted(groups, chances, 10**14, 0)
    task = next(iter(LayerTasks(data, groups[0].layer, true_background(device))))
    model, values = ClusterModel(task.circuits), Prior(task, working=True).centre.copy()
    errors, fault = model.errors, device.faults[gates[0][0], gates[0][1:]]
    for label, value in fault.h.items():
        places = zip(label, gates[0][1:], strict=True)
        values[errors.fields[sum("IXYZ".index(x) << 2 * q for x, q in places) - 1]] = value
    values[errors.rates] = -np.log1p(-fault.depolarizing) / 16
    values[errors.pair_leaks[gates[0][2]]] = -np.log1p(-fault.leak)
    for q, (prep, read) in enumerate(errors.spam):
        values[prep[0]], values[read[:2]] = 0, (0.04, 0.02)
        values[errors.pulses[q].fields[0]] = device.faults.get(("x", (q,)), Fault()).h.get("X", 0)
    return model, values, task.counts / task.counts.sum(axis=1, keepdims=True)


def miss(model, values, truth):
    return np.abs(model.outcomes(values, len(model.circuits.batches))[0] - truth).max()


@pytest.mark.parametrize("name", ["cz", "ecr"])
def test_every_variant_is_followed_exactly(name):
    fault = Fault({"XI": 0.02, "ZY": -0.015, "ZZ": 0.01, "YX": 0.012}, 3e-3)
    faults = {(name, (1, 0)): fault, ("x", (1,)): Fault({"X": 0.02})}
    device = Transmons(2, faults, zz={(0, 1): 30e3}, published=0.01)
    assert miss(*modelled(device, (name, 1, 0))) < 2e-4


def test_a_leaked_qubit_reads_one_and_ignores_pulses():
    device = Transmons(2, {("cz", (0, 1)): Fault({"ZZ": 0.01}, leak=0.02)}, published=0.02)
    model, values, truth = modelled(device, ("cz", 0, 1))
    assert miss(model, values, truth) < 2e-3
    values[model.errors.pair_leaks] = values[model.errors.pair_leaks[::-1]]
    assert miss(model, values, truth) > 0.05


@pytest.mark.parametrize("others", [[], [("x", 2)]])
def test_slow_noise_and_a_decaying_neighbour_act_as_fields(others):
    """The splitting turns the qubit by under a radian, and by Kraus operators it moves no chance of
    these circuits by as much as 0.1. So its field is held to that exact effect.
    """
    faults = {("cz", (0, 1)): Fault({"ZZ": 0.01}, 3e-3)}
    device = Transmons(3, faults, t1=(9e-5, 8e-5, 3e-5), t2=(9e-5, 9e-5, 5e-5), published=0.01)
    device = replace(device, zz={(1, 2): 50e3, (0, 2): -20e3}, splitting=(0, 30e3, 0))
    model, values, truth = modelled(device, ("cz", 0, 1), *others)
    assert miss(model, values, truth) < 2e-4
    every = np.arange(len(values))
    unsplit, *uncoupled = (
        values * ~np.isin(every, f.parameters) for f in model.circuits.fields[1:]
    )
    assert uncoupled and all(miss(model, without, truth) > 0.1 for without in uncoupled)
    steady = modelled(replace(device, splitting=(0, 0, 0)), ("cz", 0, 1), *others)[2]
    assert miss(model, unsplit, steady) < 2e-4 and 0.04 < np.abs(steady - truth).max() < 0.1


def test_the_slopes_are_the_derivatives():
    faults = {("ecr", (0, 1)): Fault({"ZX": 0.01}, 3e-3)}
    device = Transmons(3, faults, zz={(1, 2): 50e3}, splitting=(9e3, 2e4, 0), published=0.03)
    model, values, _ = modelled(device, ("ecr", 0, 1), ("sx", 2))
    rng, count = np.random.default_rng(0), len(model.circuits.batches)
    sizes = np.where(np.arange(len(values)) < model.errors.count, 1e-3, np.abs(values) + 1e-4)
    values = values + 0.1 * sizes * rng.random(len(values))
    slopes = model.outcomes(values, count, np.ones(len(values), bool))[1]
    errors, every = model.errors, np.arange(len(values))
    groups = [errors.gate.places, errors.turning, errors.strayed.places, every[errors.count :]]
    for group in (*groups, errors.pulses[1].played.places, *errors.spam[0], *errors.spam[1]):
        step = np.isin(every, group) * sizes * rng.normal(size=len(values)) / 5 / len(group) ** 0.5
        up, down = (model.outcomes(values + s * step, count)[0] for s in (1, -1))
        assert np.abs((up - down) / 2 - slopes @ step).max() < 0.01 * np.abs(up - down).max()


def test_a_flipping_neighbour_follows_its_master_equation():
    beta, mean, bias, flips = 1.3, -0.6, 0.2, 0.5
    up, down = flips - bias, flips + bias
    evolved = linalg.expm(np.array([[1j * beta - up, down], [up, -1j * beta - down]]))
    constants = np.array([[mean, bias, 0.3, 0.2]])
    found = fields.telegraph(np.array([1.0, 0, 0]), np.array([[4 * beta]]), constants)
    assert found[0] == pytest.approx((evolved @ [1 + mean, 1 - mean]).sum() / 2, abs=1e-5)


@pytest.mark.parametrize("size", [1e-4, 0.1, 3.0])
def test_exponentials_and_powers_carry_their_slopes(size):
    exponent, direction = np.random.default_rng(1).normal(size=(2, 5, 5))
    exponent = size * (exponent - exponent.T)
    powers = Powers(exponential(Sloped(exponent, direction[None])))
    for power in (0, 1, 6, 13, 2):
        value, slope = linalg.expm_frechet(power * exponent, power * direction)
        assert np.allclose(powers(power).value, value, atol=1e-8)
        assert np.allclose(powers(power).slopes[0], slope, atol=1e-6)
