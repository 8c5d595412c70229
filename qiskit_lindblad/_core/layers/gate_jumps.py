"""Jumps on two-level qubits that stand for what a gate's error generator cannot hold."""

import math
from itertools import product

from ..generators.jumps import PauliSum

_XX, _XY, _YX, _YY = (((0, first), (1, second)) for first, second in product((1, 2), repeat=2))
_EXCITED: dict[int, complex] = {0: 0.5, 3: -0.5}  # |1⟩⟨1|, by letter
_LOWERED: dict[int, complex] = {1: 0.5, 2: 0.5j}  # |0⟩⟨1|


def swap_jumps(rate: float) -> list[PauliSum]:
    """σ⁺σ⁻ and σ⁻σ⁺. At the rate θ² they are the mean of a swap by θ over all of its axes."""
    size = math.sqrt(rate) / 4
    return [{_XX: size, _YY: size, _XY: way * size, _YX: -way * size} for way in (1j, -1j) if rate]


def depolarizing_jumps(size: int, rate: float) -> list[PauliSum]:
    """Every Pauli error on ``size`` qubits, with this total rate."""
    letters = list(product(range(4), repeat=size))[1:]
    strings = (tuple((q, x) for q, x in enumerate(string) if x) for string in letters)
    return [{string: math.sqrt(rate / len(letters))} for string in strings] if rate else []


def leakage_jumps(size: int, chance: float) -> list[PauliSum]:
    """Jumps with the average infidelity of a leakage, which is its ``chance`` ℓ.

    A pair leaks from |11⟩, in 4ℓ of its shots there, to |20⟩ or |02⟩, and those read as 10 and 01.
    Jumps to the latter give 4/5 of the infidelity, and dephasing of |11⟩ at 4ℓ/3 the rest. A lone
    qubit that has leaked misses its later pulses, which is closest to depolarising.
    """
    if size != 2 or not chance:
        return depolarizing_jumps(size, chance * (1 + 0.5**size))
    moves = [(_EXCITED, _LOWERED, 2), (_LOWERED, _EXCITED, 2), (_EXCITED, _EXCITED, 4 / 3)]
    return [
        {
            tuple((q, x) for q, x in enumerate((a, b)) if x): math.sqrt(share * chance) * u * v
            for (a, u), (b, v) in product(first.items(), second.items())
        }
        for first, second, share in moves
    ]
