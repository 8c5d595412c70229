"""The average over slow frequency noise.

A qubit's noise is held as V = σ² + ν² and K = ν⁴, for an angular width σ and splitting ν. The
logarithm of its coherence starts as −V·t²/2 − K·t⁴/12, so neither score vanishes at zero.

Where the generator commutes with the qubit's Z rotations, the average shrinks its prepared
coherence by :func:`coherence`, exactly. Elsewhere its frequency takes a quadrature. Where the
product of those is too large, the shrunk average A is corrected by one qubit's quadrature Q at a
time, A + Σ (Q − A), for as many qubits as can be afforded.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import optimize

from ..._algebra.paulis import Array
from ..._algebra.terms import H_Z, Key, Terms

VARIANCE, QUARTIC = -6, -7
"""The codes of V and K among a qubit's parameters."""

Moments = Mapping[int, tuple[float, float]]
"""V and K for each qubit that has slow noise."""

_TOLERANCE = 3e-4  # in an expectation value: below the shot noise of ten million shots
_SLOPE_TOLERANCE = 0.02  # relative; slopes only weigh the data and scale the errors
_SPACING = 1.3  # radians over the window between nodes; π is the limit of sampling
_MOST_NODES = 60
_MOST_SAMPLES, _MOST_STRINGS = 64, 2**15  # each sample costs a whole evolution
_ROUGHLY = 6  # times fewer, which still covers one qubit


def moment_keys(qubit: int) -> tuple[Key, Key]:
    """The keys of a qubit's V and K."""
    return ((qubit,), VARIANCE), ((qubit,), QUARTIC)


def moment_of(key: Key) -> int | None:
    """0 for the key of a V, 1 for that of a K, and None for any other."""
    return {VARIANCE: 0, QUARTIC: 1}.get(key[1])


def coherence(variance: float, quartic: float, times: Array) -> Array:
    """exp(−σ²t²/2)·cos(νt), then its derivatives by V and by K, on a first axis."""
    square = np.sqrt(max(quartic, 0.0))
    x = np.sqrt(square) * times
    envelope = np.exp(-(variance - square) * times**2 / 2)
    small = np.abs(x) < 0.01
    bend = np.where(small, -1 / 12, (np.cos(x) - np.sinc(x / np.pi)) / (4 * x**2 + small))
    value = envelope * np.cos(x)
    return np.stack([value, -value * times**2 / 2, envelope * bend * times**4])


def ramsey_time(rate: float, variance: float, quartic: float) -> tuple[float, Array]:
    """T2*, where exp(−rate·t)·coherence(V, K, t) first is 1/e, and its slopes by rate, V and K."""
    if not (speed := max(rate, 0.0) + math.sqrt(variance)):
        return math.inf, np.zeros(3)

    def kept(t: float) -> Array:
        return math.exp(-rate * t) * coherence(variance, quartic, np.array(t))

    # Each factor falls until the cosine's first zero, by when their product is below 1/e.
    latest = min(3, np.pi / 2 * speed / (quartic**0.25 or speed / 3))
    time = optimize.brentq(lambda x: kept(x / speed)[0] - 1 / math.e, 0, latest) / speed
    value, by_variance, by_quartic = kept(time)
    falling = (kept(time * 0.9999)[0] - kept(time * 1.0001)[0]) / (2e-4 * time)
    return time, np.array([-time * value, by_variance, by_quartic]) / falling


def asymmetry(terms: Terms, qubit: int) -> float:
    """The rate at which the generator fails to commute with Z rotations of a qubit."""
    total = 0.0
    for support in terms.touching.get(qubit, ()):
        if len(support) > 4:  # too large for a matrix; bounded by its coefficients
            total += 2 * np.abs(terms.blocks[support][1]).sum()
            continue
        own = Terms({support: terms.blocks[support]}).ptm(support)
        turn = Terms.from_items([(((qubit,), H_Z), 0.5)]).ptm(support)
        total += np.abs(own @ turn - turn @ own).sum(axis=1).max()
    return float(total)


@dataclass
class Sample:
    """One term of the average: some qubits have a fixed offset in place of their slow noise.

    Attributes:
        weight: Its share.
        offsets: The angular frequency offset of each such qubit.
        slopes: The derivatives of the weight by those qubits' V and K.
    """

    weight: float
    offsets: dict[int, float]
    slopes: dict[int, Array]


def samples(
    terms: Terms, moments: Moments, time: float, strings: int, rough: bool = False
) -> list[Sample]:
    """The terms of the average, good up to ``time``, for evolutions on ``strings`` strings."""
    sizes = {
        q: min(variance * time**2 / 2, 1.0) * min(asymmetry(terms, q) * time, 1.0)
        for q, (variance, _) in moments.items()
        if variance > 0
    }
    needed = sorted((q for q in sizes if sizes[q] > _TOLERANCE), key=lambda q: (-sizes[q], q))
    rules = {q: _rule(*moments[q], time) for q in needed}
    budget = min(_MOST_SAMPLES, _MOST_STRINGS // strings) // (_ROUGHLY if rough else 1)
    if math.prod(map(len, rules.values())) <= max(budget, 1):
        return [_sample(dict(zip(rules, nodes, strict=True))) for nodes in product(*rules.values())]
    found: list[Sample] = []
    plain = 1.0
    for q, rule in rules.items():
        if len(found) + len(rule) <= budget:
            found += [_sample({q: node}) for node in rule]
            plain -= 1
    return found + [Sample(plain, {}, {})] * bool(plain)


def _sample(nodes: Mapping[int, Array]) -> Sample:
    def weight(without: int | None = None) -> float:
        return float(math.prod(node[1] for q, node in nodes.items() if q != without))

    offsets = {q: float(node[0]) for q, node in nodes.items()}
    return Sample(weight(), offsets, {q: node[2:] * weight(q) for q, node in nodes.items()})


def _rule(variance: float, quartic: float, time: float) -> Array:
    """Rows of an offset δ, its weight w, and the derivatives of w by V and K.

    Σ w·cos(δt) is the coherence throughout the window. An expectation value depends on δ through
    such waves only, so that suffices.
    """
    splitting = max(quartic, 0.0) ** 0.25 * time
    grid = _SPACING * np.arange(int(splitting / _SPACING) + _MOST_NODES)
    grid = grid[np.argsort(np.abs(grid - splitting), kind="stable")]
    times = np.linspace(0, 1, 2 * len(grid))
    wanted = coherence(variance * time**2, quartic * time**4, times).T
    allowed = np.append(_TOLERANCE, _SLOPE_TOLERANCE * np.abs(wanted[:, 1:]).max(axis=0))
    for count in range(3, _MOST_NODES):
        waves = np.cos(np.outer(times, grid[:count]))
        waves[0], target = 100 * waves[0], np.vstack([100 * wanted[0], wanted[1:]])  # sum to 1
        weights = np.linalg.lstsq(waves, target)[0]
        if (np.abs(waves @ weights - target).max(axis=0) < allowed).all():
            break
    offsets, index = np.unique(np.append(grid[:count], -grid[:count]), return_inverse=True)
    shares = [np.bincount(index, np.tile(w, 2) / 2) for w in weights.T]
    return np.column_stack([offsets, *shares]) * time ** np.array([-1, 0, 2, 4])
