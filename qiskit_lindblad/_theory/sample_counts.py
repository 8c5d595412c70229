"""The paper's sufficient and necessary shots.

The paper leaves its constants implicit. These hold for its protocol with one random setting for
each shot, perfect preparation and readout, and interpolation through the d + 1 Chebyshev extrema of
[0, T], where T = 1/(4αk).

From shots to the transfer matrix. Let ε_L be the accuracy wanted of its entries, and η =
T·ε_L/(4d²).

1. By the approximation lemma, each trace is within 2^(1−d) of a polynomial of degree d with the
   right slope. Take the least d ≥ 2 with 2^(1−d) ≤ η.
2. The interpolant's slope at zero is a weighted sum of the values. The weights alternate in sign,
   as the Chebyshev polynomial does at its extrema, so their sizes add up to its slope, 2d²/T.
   Values within 2η of the polynomial thus give a slope within ε_L.
3. One shot's shadow estimate is at most 9ᵏ in size, and so is its variance. By Bernstein's
   inequality, for η ≤ 3/4, a mean of N shots misses by η with probability at most
   2·exp(−Nη²/(3·9ᵏ)).
4. A union bound over M entries and d + 1 delays gives

   shots = (d + 1) · ⌈3·9ᵏ · ln(2M(d + 1)/δ) / η²⌉.

M is Σₛ C(n, s)·15ˢ over s ≤ k, or at most 16ᵏ − 1 for each region of a supplied support.

From the task to ε_L. Local inversion does not enlarge an error; peeling does.

- Entrywise ε: ε/e₁. eₛ = 1 + Σₜ C(n − s, t)·3ᵗ·eₛ₊ₜ, with eₖ = 1; for k = 2, e₁ = 3n − 2.
- Supplied support: ε/D − ρ. The error on Ω is at most D(ε_L + ρ). Entries outside Ω must be below
  ε.
- Bounded intersection degree: ε/D. ρ = 0.
- Algebraic tails: ε/D − ρ ≥ ε/(2D). Dρ ≤ ε/2.
- Structure, with margin γ: γ/(2D₋). Needs D₋ρ₊ ≤ γ/2.
- Diamond norm ε: ε/(e₁(2N_h + 4√2·N_G)). The max-norm projection at most doubles an error in real
  coordinates. Each of the N_h and N_G terms has norm at most 2.
"""

import math
from dataclasses import dataclass

from .._algebra.errors import LindbladError, one_of, positive, probability, whole_number
from .._algebra.regions import SearchSpace
from .structure import amplification as sum_of_powers

TASKS = ("entrywise", "supplied_support", "structure", "diamond")
_BERNSTEIN_RANGE = 0.75  # the largest miss of a mean for which the tail bound used here holds


@dataclass(frozen=True)
class Sufficient:
    """A protocol that provably reaches an accuracy.

    Attributes:
        shots: The total, each with a random setting of its own.
        max_delay: 1/(4αk), in seconds.
        num_delays: Chebyshev extrema, one more than the polynomial's degree.
        ptm_accuracy: The accuracy of the generator's transfer matrix, in 1/s.
    """

    shots: float
    max_delay: float
    num_delays: int
    ptm_accuracy: float


@dataclass(frozen=True)
class AlgebraicTail:
    """The support to supply when diagonal extensions decay as C·j⁻ᵖ.

    Attributes:
        degree: b, the bound on the extension degree.
        threshold: τ; supply the entries above it.
        amplification: The bound on D.
        tail: The bound on ρ.
    """

    degree: int
    threshold: float
    amplification: int
    tail: float


def sufficient_shots(
    task: str,
    num_qubits: int,
    locality: int,
    alpha: float,
    accuracy: float,
    delta: float = 0.05,
    *,
    amplification: float | None = None,
    tail: float = 0.0,
    num_regions: int | None = None,
) -> Sufficient:
    """The shots with which the paper's protocol succeeds with probability 1 − δ.

    Args:
        task: ``"entrywise"`` for every h and G; ``"supplied_support"`` for those on a support;
            ``"structure"`` for the support itself, with ``accuracy`` as γ; ``"diamond"`` for a
            valid generator in diamond norm.
        num_qubits: n.
        locality: k.
        alpha: The interaction strength, in 1/s.
        accuracy: In 1/s.
        delta: The probability of failure.
        amplification: D of the supplied support, or D₋ for structure learning.
        tail: ρ of the supplied support, or ρ₊.
        num_regions: How many sets of k qubits cover a supplied support; by default all.

    Returns:
        A record with the total ``shots``, ``max_delay`` in seconds, ``num_delays``, and the
        ``ptm_accuracy`` in 1/s that the generator's transfer matrix needs.
    """
    one_of("task", task, TASKS)
    space = SearchSpace.checked(whole_number("num_qubits", num_qubits), locality, None, None)
    n, k = num_qubits, space.locality
    window = 1 / (4 * positive("alpha", alpha) * k)
    accuracy, tail = positive("accuracy", accuracy), positive("tail", tail, or_zero=True)
    entries = sum(math.comb(n, s) * 15**s for s in range(1, k + 1))
    if task in ("entrywise", "diamond"):
        needed = accuracy / _peeling_growth(n, k)
        if task == "diamond":
            needed /= _diamond_growth(space)
    else:
        needed = _sparse_accuracy(task, accuracy, amplification, tail)
        if task == "supplied_support" and num_regions is not None:
            entries = min(entries, whole_number("num_regions", num_regions) * (16**k - 1))
    degree = 2
    while 2.0 ** (1 - degree) > window * needed / (4 * degree**2):
        degree += 1
    overlap = min(window * needed / (4 * degree**2), _BERNSTEIN_RANGE)
    failures = 2 * entries * (degree + 1) / probability("delta", delta)
    each = math.ceil(3 * 9**k * math.log(failures) / overlap**2)
    return Sufficient(float(each * (degree + 1)), window, degree + 1, needed)


def _peeling_growth(n: int, k: int) -> int:
    """e₁: the factor by which subtracting every larger term enlarges a one-qubit entry's error."""
    errors: dict[int, int] = {}
    for s in range(k, 0, -1):
        larger = range(1, k - s + 1)
        errors[s] = 1 + sum(math.comb(n - s, t) * 3**t * errors[s + t] for t in larger)
    return errors[1]


def _diamond_growth(space: SearchSpace) -> float:
    """The diamond norm that a unit error in every coefficient can reach after projection."""
    counts = map(space.num_terms, range(1, space.locality + 1))
    coherent, dissipative = map(sum, zip(*counts, strict=True))
    return 2 * coherent + 4 * math.sqrt(2) * dissipative


def _sparse_accuracy(task: str, accuracy: float, amplification: float | None, tail: float) -> float:
    """The accuracy that the transfer matrix needs, for a supplied or a learned support."""
    if amplification is None:
        raise LindbladError(
            f"The task {task!r} needs amplification; support_properties, guard_band, "
            "intersection_amplification and algebraic_tail each give it."
        )
    share = accuracy / positive("amplification", amplification)
    needed = share - tail if task == "supplied_support" else share / 2
    if needed <= 0 or (task == "structure" and tail > share / 2):
        raise LindbladError(
            f"With D = {amplification:g} and ρ = {tail:g}/s the guarantee cannot reach "
            f"{accuracy:g}/s; enlarge the support or ask for less."
        )
    return needed


def intersection_amplification(locality: int, intersection_degree: int) -> int:
    """D for any exact support on a hypergraph in which an edge meets at most Δ others.

    There ρ = 0, and the extension degree is at most (Δ + 1)(4ᵏ − 1).

    Args:
        locality: k, the most qubits in an edge.
        intersection_degree: Δ.
    """
    others = whole_number("intersection_degree", intersection_degree, 0)
    return sum_of_powers((others + 1) * (4 ** whole_number("locality", locality) - 1), locality)


def algebraic_tail(locality: int, scale: float, exponent: float, accuracy: float) -> AlgebraicTail:
    """The support for a model whose j-th largest extension of any entry is at most C·j⁻ᵖ.

    It has an extension degree of at most b, and Dρ of at most half the accuracy.

    Args:
        locality: k.
        scale: C, in 1/s.
        exponent: p, above k + 1.
        accuracy: The error allowed in each coefficient, in 1/s.

    Returns:
        A record with the ``degree`` b, the ``threshold`` above which to supply entries, and the
        bounds ``amplification`` on D and ``tail`` on ρ, for :func:`sufficient_shots`.
    """
    k, c = whole_number("locality", locality), positive("scale", scale)
    p, accuracy = positive("exponent", exponent), positive("accuracy", accuracy)
    if p <= k + 1:
        raise LindbladError(f"The guarantee needs an exponent above k + 1 = {k + 1}; got {p:g}.")
    total = c * (2 + 1 / (p - 1))
    sizes = (4 * c / accuracy) ** (1 / p), (2 * (k + 1) * total / accuracy) ** (1 / (p - k - 1))
    b = math.ceil(max(1, *sizes))
    return AlgebraicTail(b, 2 * c * (b + 1) ** -p, sum_of_powers(b, k), total * b ** (1 - p))


def lower_bound(
    task: str, accuracy: float, max_delay: float, num_qubits: int = 1, locality: int = 1
) -> float:
    """The shots below which no protocol of this kind succeeds with probability 2/3.

    The constants are those of the paper's proofs, for N shots, accuracy ε and longest delay t.
    For one coefficient, 1/3 ≤ 4√N·tε gives N ≥ 1/(144·t²ε²). For the diamond norm,
    1/4 ≤ 2√N·t·4ε/√C(n, k) gives N ≥ C(n, k)/(1024·t²ε²). That proof needs tε ≤ √C(n, k)/32,
    beyond which the bound is below one shot.

    Args:
        task: ``"coefficient"`` for one coefficient, or ``"diamond"`` for the generator.
        accuracy: In 1/s.
        max_delay: The longest delay, in seconds.
        num_qubits: n, for the diamond norm.
        locality: k, for the diamond norm.
    """
    scale = (positive("accuracy", accuracy) * positive("max_delay", max_delay)) ** -2
    if one_of("task", task, ("coefficient", "diamond")) == "coefficient":
        return scale / 144
    n = whole_number("num_qubits", num_qubits)
    return scale * math.comb(n, whole_number("locality", locality, 1, n)) / 1024
