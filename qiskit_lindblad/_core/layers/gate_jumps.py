"""Jumps on two-level qubits that stand for what a gate's error generator cannot hold."""

import math
from itertools import product

from ..._algebra.terms import Terms
from ..generators.coefficients import terms_of
from ..generators.jumps import PauliSum, kossakowski
from .gate_noise import GateNoise

_XX, _XY, _YX, _YY = (((0, first), (1, second)) for first, second in product((1, 2), repeat=2))


def swap_jumps(rate: float) -> list[PauliSum]:
    """σ⁺σ⁻ and σ⁻σ⁺. At the rate θ² they are the mean of a swap by θ over all of its axes."""
    size = math.sqrt(rate) / 4
    return [{_XX: size, _YY: size, _XY: way * size, _YX: -way * size} for way in (1j, -1j)]


def depolarizing_jumps(size: int, rate: float) -> list[PauliSum]:
    """Every Pauli error on ``size`` qubits, with this total rate.

    At the rate of a leakage, they cost a state the same fidelity.
    """
    letters = list(product(range(4), repeat=size))[1:]
    strings = (tuple((q, x) for q, x in enumerate(string) if x) for string in letters)
    return [{string: math.sqrt(rate / len(letters))} for string in strings] if rate else []


def whole_error(gate: GateNoise) -> Terms:
    """A gate's error generator, with the stand-ins for its leakage and its turning swap."""
    jumps = depolarizing_jumps(len(gate.qubits), max(gate.leakage.value, 0.0))
    jumps += swap_jumps(gate.turning_swap.value**2) if gate.turning_swap.value else []
    return Terms.from_items([*terms_of(gate.error).items(), *kossakowski(jumps)])
