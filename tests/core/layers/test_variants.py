"""Variants: their labels, their circuits, and a run's shares."""

from collections import Counter

import numpy as np
import pytest
from layer_truth import circuit
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from variant_truth import PAIR, PULSE, Fault, Transmons

from qiskit_lindblad import LindbladError
from qiskit_lindblad._core.layers.layer import Layer
from qiskit_lindblad._core.layers.variants import Variant, parse_variant, pulse_time
from qiskit_lindblad._design.circuit_group import CircuitGroup
from qiskit_lindblad._design.layer_runs import device_groups, layer_groups
from qiskit_lindblad._frontend.building.layer_schedule import (
    append_middle,
    middle_angles,
    middle_cost,
)

DEVICE = Transmons(3, {("cz", (2, 0)): Fault(), ("cz", (1, 2)): Fault()})
CZ = Layer((("cz", (2, 0)),), PAIR)


def built(label, depth):
    group = CircuitGroup(
        depth * PAIR, np.zeros((1, 3)), np.zeros((1, 3)), None, CZ, depth, (label,)
    )
    middle = QuantumCircuit(3)
    append_middle(middle, group, {0: 0, 1: 1, 2: 2}, range(3), DEVICE.target)
    return middle.assign_parameters(middle_angles(group, slice(None))[0]), group


def test_a_label_means_the_same_pulses_for_ever():
    # SHAKE-128 of "17" begins with these bytes.
    axes = [[byte & 3, byte >> 2 & 3, byte >> 4 & 3] for byte in bytes.fromhex("347747c5")]
    turns = parse_variant("bare-random-17@35.556").quarter_turns(4)
    assert turns[:, 1].tolist() == axes and not (turns.sum(axis=1) % 4).any()
    for variant in (Variant(), Variant("IZ"), Variant("YXZ", None, True, 32e-9), Variant("", 0)):
        again = parse_variant(variant.label)
        assert again.label == variant.label and again.seconds == pytest.approx(variant.seconds)
    for label in ("fixed-", "random-x", "fixed-XX@", "XX"):
        with pytest.raises(LindbladError, match="not the label of a variant"):
            parse_variant(label)


@pytest.mark.parametrize("letters", ["II", "ZI", "XZ", "IY", "YX"])
def test_a_fixed_variant_plays_its_paulis_by_role(letters):
    first, second = ({"i": "id"}.get(x, x) for x in letters.lower())
    expected = circuit(3, *[("cz", 2, 0), (first, 0), (second, 2)] * 3)
    assert Operator(built(f"fixed-{letters}@36", 3)[0]).equiv(expected)


@pytest.mark.parametrize(
    "label", ["", "fixed-ZI", "fixed-XI@36", "random-5@36", "bare-random-5@36"]
)
def test_the_cost_is_that_of_the_circuit(label):
    middle, group = built(label, 6)
    cost = middle_cost(group, range(3), DEVICE.target)
    ticks = {"cz": 20, "x": 9, "rz": 0, "barrier": 0}
    prices = {"cz": 5, "x": 2, "rz": 1, "delay": 1, "barrier": 0}
    spent = []
    for qubit in middle.qubits:
        own = [item for item in middle.data if qubit in item.qubits]
        length = sum(x.params[0] if x.name == "delay" else ticks[x.name] for x in own)
        assert 4e-9 * length == pytest.approx(cost.seconds)
        spent.append(sum(prices[item.name] for item in own))
    assert (cost.instructions, cost.operations) == (max(spent), len(middle) + 1)


def test_random_pulses_leave_no_virtual_turn_at_a_gate():
    middle, frames = built("random-3@36", 20)[0], np.zeros(3)
    axes = set()
    for item in middle.data:
        qubit = middle.find_bit(item.qubits[0]).index
        frames[qubit] += item.params[0] if item.name == "rz" else 0
        axes |= {round(frames[qubit] / np.pi * 2) % 4} if item.name == "x" else set()
        assert item.name != "cz" or np.allclose(np.exp(1j * frames), 1)
    assert axes == {0, 1, 2, 3}


def test_a_run_has_the_circuits_that_were_asked_for_and_every_kind():
    depths = [0, 2, 10, 40, 100]
    groups = layer_groups(CZ, (0, 1, 2), depths, 150, 0, DEVICE.target)
    labels = [label for group in groups for label in group.variants]
    assert sum(len(group.preps) for group in groups) == 750
    assert [group.depth for group in groups if not group.variants] == depths
    kinds = {label.rsplit("-", 1)[0] for label in labels}
    assert kinds == {"fixed", "random", "bare-fixed", "bare-random"}
    assert any(group.depth % 2 for group in groups) and len(groups) < 20
    assert max(Counter(x for x in labels if "random" in x).values()) == 1
    kept = layer_groups(CZ, (0, 1, 2), depths, 150, 0, DEVICE.target, only_these_depths=True)
    assert {group.depth for group in kept} == set(depths) and any(s.variants for s in kept)


def test_plain_repetition_stays_where_variants_cannot_apply():
    echo = Layer((("delay", (0,), (1e-6,)), ("x", (0,)), ("delay", (0,), (1e-6,))), 2e-6 + PULSE)
    without_x = GenericBackendV2(3, ["cz", "r"], seed=0).target
    assert pulse_time(CZ, DEVICE.target) == pytest.approx(PULSE)
    for layer, target, settings in ((echo, DEVICE.target, 90), (CZ, without_x, 90), (CZ, None, 6)):
        groups = layer_groups(layer, (0, 1, 2), [0, 2, 8], settings, 0, target)
        assert [(len(group.preps), group.variants) for group in groups] == [(settings, ())] * 3


def test_a_backend_without_x_plays_two_sx():
    target = GenericBackendV2(3, ["cz", "sx", "rz"], seed=0).target
    group = layer_groups(CZ, (0, 1, 2), [0, 2, 8], 90, 0, target)[-1]
    middle = QuantumCircuit(3)
    append_middle(middle, group, {0: 0, 1: 1, 2: 2}, range(3), target)
    assert middle.count_ops()["sx"] == 4 * group.depth and "x" not in middle.count_ops()
    assert pulse_time(CZ, target) >= 2 * target["sx"][(0,)].duration


def test_a_device_run_pulses_every_qubit_but_never_two_coupled_ones():
    layers = {group.layer for group in device_groups([CZ], (0, 1, 2), 150, 0, DEVICE.target)}
    assert sorted(layer.qubits for layer in layers - {CZ}) == [(0, 1), (2,)] and CZ in layers
