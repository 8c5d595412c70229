"""Which of a circuit's unused neighbours must be simulated, and the state of the others."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from .._algebra import paulis
from .._algebra.regions import Region
from .._noise.description import Noise, Rule
from .._noise.parameters import PREPARE


class Spectators(NamedTuple):
    """The qubits of a simulation, and those around it.

    Attributes:
        live: Those that are simulated.
        coherent: Those of them whose phase matters.
        frozen: The mean of Z on their neighbours, which are not.
        error: A bound on what that changes.
    """

    live: set[int]
    coherent: set[int]
    frozen: dict[int, float]
    error: float


def spectators(
    noise: Noise, used: Region, fired: Mapping[Rule, int], span: float, allowed: float, room: float
) -> Spectators:
    """Simulate the neighbours whose own changes could move a value by more than ``allowed``.

    Args:
        noise: The model.
        used: The qubits that are simulated in any case.
        fired: How often the circuit triggers each rule.
        span: Its seconds.
        allowed: That effect.
        room: The most qubits to which neighbours may bring the simulation.
    """
    live, coherent = set(used), set(used)
    while True:
        acting = dict.fromkeys(noise.idling(sorted(live)), span) | dict(fired)
        phases, turns = _angles(noise, acting, live, coherent)
        excited = {q: excitation(noise, q, span) for q in phases}
        flipping = {q: min((2 * turns[q]) ** 2, 2) for q in phases}
        effects = {q: excited[q] * min((4 * phases[q]) ** 2 / 2, 2) + flipping[q] for q in phases}
        added = sorted((q for q in effects if effects[q] > allowed), key=lambda q: -effects[q])
        if not added or len(live) >= room:
            frozen = {q: 1 - 2 * chance for q, chance in excited.items()}
            return Spectators(live, coherent, frozen, math.fsum(effects.values()))
        added = added[: int(min(room - len(live), len(added)))]
        live.update(added)
        coherent.update(q for q in added if flipping[q])


def excitation(noise: Noise, qubit: int, span: float) -> float:
    """The mean chance that an unused qubit is in |1⟩, from its preparation and its heating."""
    generator = noise.matrix(noise.idling([qubit]), (qubit,))
    rate, start = -generator[3, 3] * span, 1 - 2 * noise.flips(PREPARE, qubit)[0]
    if rate <= 0:
        return (1 - start) / 2
    final = generator[3, 0] * span / rate
    return float(max(1 - final + (start - final) * math.expm1(-rate) / rate, 0.0) / 2)


def _angles(
    noise: Noise, acting: Mapping[Rule, float], live: Collection[int], coherent: Collection[int]
) -> tuple[dict[int, float], dict[int, float]]:
    """For each neighbour, Σ|h|·t of its couplings that keep its Z, and of those that flip it."""
    phases: dict[int, float] = {}
    turns: dict[int, float] = defaultdict(float)
    for rule, amount in acting.items():
        outside = [(j, q) for j, q in enumerate(rule.qubits) if q not in live]
        phases |= {q: 0.0 for _, q in outside if q not in phases}
        for string, index, gain in rule.generator.fields() if outside else ():
            size = abs(noise.parameters.values[index] * gain) * amount
            letters = {q: paulis.letter(string, j) for j, q in enumerate(rule.qubits)}
            if any(x and q in live and (x != 3 or q in coherent) for q, x in letters.items()):
                for _, q in outside:
                    phases[q] += size * (letters[q] == 3)
                    turns[q] += size * (letters[q] in (1, 2))
    return phases, turns
