"""The values of the slow noise over which a prediction is averaged."""

import math
from dataclasses import dataclass
from itertools import count, product

import numpy as np
from scipy import special

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._circuits.idling import NEGLIGIBLE
from .._circuits.program import Program

_RULE_ERROR = 2e-4  # in one qubit's coherence: a fifth of the default tolerance
_MOST_NODES = 30  # enough for a Gaussian phase of 5 rad, after which no coherence is left
_REPLICATES = (2, 8)  # the fewest and most independent designs, whose scatter gives the error
_MOST_SAMPLES = 4096
_FEW_SAMPLES = 32
_SMALL_PHASE = 0.1  # rad² summed over the qubits; second moments then decide, and few suffice


@dataclass(frozen=True)
class Shots:
    """Angular frequency offsets of shape (samples, qubits), with their weights.

    Attributes:
        designs: The number of independent samples of equal size, in turn; 0 for a quadrature.
        starved: Whether the phases are large, and call for many more samples.
    """

    qubits: Region
    offsets: Floats
    weights: Floats
    designs: int = 0
    starved: bool = False

    def error(self, values: Floats) -> float:
        """The sampling error of the mean of one value for each sample."""
        if not self.designs:
            return 0.0
        means = values.reshape(self.designs, -1).mean(axis=1)
        return float(means.std(ddof=1) / math.sqrt(self.designs))


def choose_shots(program: Program, most: int) -> Shots:
    """A product of quadratures if it has at most ``most`` points, and otherwise a sample."""
    noise, span = program.slow_noise, 2 * np.pi * program.span
    slow = (q for q in program.qubits if q in program.variance)
    qubits = tuple(q for q in slow if (noise.rms(q) * span) ** 2 > NEGLIGIBLE)
    phases = span * np.array([(noise.width(q), noise.splitting(q)) for q in qubits]).reshape(-1, 2)
    rules = [_rule(*pair) for pair in phases]
    large = bool((phases**2).sum() > _SMALL_PHASE)
    most = max(min(most, _MOST_SAMPLES if large else _FEW_SAMPLES), 2 * _REPLICATES[0])
    if not qubits:
        return Shots((), np.zeros((1, 0)), np.ones(1))
    if math.prod(map(len, rules)) <= most:
        points = np.array(list(product(*rules)))
        return Shots(qubits, points[:, :, 0] / program.span, points[:, :, 1].prod(axis=1))
    pairs = 2 ** int(math.log2(most // 2))
    # Exact second moments take as many pairs in a design as there are qubits.
    designs = int(np.clip(pairs >> (len(qubits) - 1).bit_length(), *_REPLICATES))
    rng = np.random.default_rng(0)  # a prediction is the same at every call
    angles = np.vstack([_design(phases, pairs // designs, rng) for _ in range(designs)])
    weights, starved = np.full(len(angles), 1 / len(angles)), large and most < _MOST_SAMPLES / 4
    return Shots(qubits, angles / program.span, weights, designs, starved)


def _two_lines_suffice(width: float, splitting: float) -> bool:
    """Whether ± the RMS phase has nearly the right fourth moment."""
    return width**4 / 12 + (width * splitting) ** 2 / 6 < _RULE_ERROR


def _rule(width: float, splitting: float) -> list[tuple[float, float]]:
    """Phases over the whole circuit with their weights: Gauss–Hermite's about each line."""
    if _two_lines_suffice(width, splitting):
        return [(sign * math.hypot(width, splitting), 0.5) for sign in (1, -1)]
    order = next(
        m
        for m in count(2)
        if m == _MOST_NODES or width ** (2 * m) / math.perm(2 * m, m) < _RULE_ERROR
    )
    nodes, weights = special.roots_hermitenorm(order)
    lines = sorted({splitting, -splitting})
    shares = weights / weights.sum() / len(lines)
    return [(line + width * x, w) for line in lines for x, w in zip(nodes, shares, strict=True)]


def _design(phases: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Sobol points and their mirror images, with exact second moments as far as they can be."""
    from scipy.stats import qmc

    even = qmc.Sobol(phases.size, seed=rng).random(size).reshape(size, -1, 2)
    sizes = np.hypot(*phases.T)
    lines, normal = np.sign(even[:, :, 1] - 0.5), special.ndtri(even[:, :, 0])
    simple = [_two_lines_suffice(*pair) for pair in phases]
    draws = np.where(simple, lines, (normal * phases[:, 0] + lines * phases[:, 1]) / sizes)
    if size >= len(phases):
        left, _, right = np.linalg.svd(draws, full_matrices=False)
        draws = left @ right
    draws *= sizes / np.sqrt((draws**2).mean(axis=0))
    return np.vstack([draws, -draws])
