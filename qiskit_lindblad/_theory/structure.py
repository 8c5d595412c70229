"""The quantities of a model on which the paper's guarantees depend."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._algebra.errors import LindbladError, positive
from .._algebra.regions import Region, edge_list, subsets
from .._algebra.terms import Pauli, key_paulis, parse_pauli
from .._core.base.grouping import group_by
from .._core.fit import LindbladFit
from .._core.generators import jumps as operators
from .._core.generators.coefficients import terms_of
from .._core.generators.jumps import PauliSum
from .._core.model import Lindbladian, as_model, from_sums, hamiltonian_of, jumps_of

Entry = tuple[Pauli, Pauli]

_EXACT_NORM_UP_TO = 4


@dataclass(frozen=True)
class SupportProperties:
    """How errors pass through the inversion on a support Ω.

    Attributes:
        degree: 𝔡, the most diagonal extensions in Ω that one entry has.
        amplification: D = 1 + 𝔡 + ... + 𝔡ᵏ.
        tail: ρ, the largest summed size of one entry's extensions outside Ω, in 1/s.
        omitted: τ, the largest entry outside Ω, in 1/s.
    """

    degree: int
    amplification: int
    tail: float
    omitted: float

    @property
    def bias(self) -> float:
        """τ + Dρ: the accuracy that no number of shots improves on."""
        return self.omitted + self.amplification * self.tail


@dataclass(frozen=True)
class GuardBand:
    """The condition D₋ρ₊ ≤ γ/2 of threshold structure learning.

    Attributes:
        holds: Whether it is met.
        amplification: D₋, of the entries above λ − γ.
        tail: ρ₊, of the entries not above λ + γ, in 1/s.
        ptm_accuracy: γ/(2D₋), the accuracy that the transfer matrix then needs, in 1/s.
    """

    holds: bool
    amplification: int
    tail: float
    ptm_accuracy: float


def interaction_strength(model: Lindbladian | LindbladFit) -> float:
    """α in 1/s: the largest sum, over the local terms on one qubit, of their 2→2 norms.

    A local term holds the Hamiltonian terms and the jump operators with one support. Above four
    qubits the triangle inequality stands in for its norm.

    Args:
        model: A model, or a fit for its model.
    """
    generator = as_model(model)
    coherent: dict[Region, PauliSum] = {}
    for string, value in hamiltonian_of(generator).items():
        coherent.setdefault(operators.support([string]), {})[string] = value
    jumps = group_by(jumps_of(generator), operators.support)
    total = np.zeros(generator.num_qubits)
    for support in coherent.keys() | jumps.keys():
        h, own = coherent.get(support, {}), jumps.get(support, [])
        if len(support) <= _EXACT_NORM_UP_TO:
            term = from_sums(generator.num_qubits, h, own)
            total[list(support)] += np.linalg.norm(term.ptm_generator(support), 2)
        else:
            sizes = [sum(map(abs, x.values())) for x in (h, *own)]
            total[list(support)] += 2 * sizes[0] + 2 * sum(size**2 for size in sizes[1:])
    return float(total.max())


def _magnitudes(model: Lindbladian) -> dict[Entry, float]:
    """|χ[P, Q]| for every entry that is not zero, but (I, I)."""
    squares: dict[Entry, float] = {}
    for terms in (terms_of(model), terms_of(model).anticommutator()):
        for key, value in terms.items():
            row, column = key_paulis(key)
            for entry in {(row, column), (column, row)}:
                squares[entry] = squares.get(entry, 0.0) + value**2
    return {entry: float(np.sqrt(total)) for entry, total in squares.items()}


def _bases(entry: Entry) -> Iterator[Entry]:
    """The entries of which ``entry`` is a diagonal extension."""
    p, q = entry
    shared = tuple(sorted(set(p) & set(q)))
    for chosen in subsets(tuple(range(len(shared)))):
        gone = {shared[j] for j in chosen}
        base = tuple(x for x in p if x not in gone), tuple(x for x in q if x not in gone)
        if base != ((), ()):
            yield base


def _locality(model: Lindbladian) -> int:
    return max(map(len, terms_of(model).blocks), default=1)


def support_properties(
    model: Lindbladian | LindbladFit,
    *,
    threshold: float | None = None,
    edges: Iterable[Sequence[int]] | None = None,
    support: Iterable[tuple[str, str, Sequence[int]]] | None = None,
    locality: int | None = None,
) -> SupportProperties:
    """The extension degree, D and ρ of a support Ω, for a model.

    Args:
        model: The generator.
        threshold: Ω is the entries of χ above this size. By default, all that are not zero.
        edges: Or Ω is every entry within one of these sets of qubits, or on a single qubit.
        support: Or Ω is these entries ``(P, Q, qubits)``, and their transposes.
            Also list the entries (P, I) that the anticommutator creates, such as χ[Z, I] for decay.
        locality: k; by default the model's own.

    Returns:
        A record with the extension ``degree`` 𝔡, the ``amplification`` D, the ``tail`` ρ, the
        largest ``omitted`` entry τ and the ``bias`` τ + Dρ, the last three in 1/s. 𝔡 and ρ are
        maxima over entries other than (I, I), the only ones that the inversion uses.
    """
    generator = as_model(model)
    if sum(x is not None for x in (threshold, edges, support)) > 1:
        raise LindbladError("Describe the support by one of threshold, edges and support.")
    sizes, n = _magnitudes(generator), generator.num_qubits
    k = locality or _locality(generator)
    if edges is not None:
        allowed = {s for edge in edge_list(edges, n) for s in subsets(edge)}
        k, degree = max(k, *map(len, allowed), 1), _degree_of_regions(allowed)
        allowed |= {(q,) for q in range(n)}
        inside = {entry for entry in sizes if operators.support(entry) in allowed}
    else:
        inside = _above(sizes, threshold or 0) if support is None else _listed(support, n)
        degree = int(_largest_extension(dict.fromkeys(inside, 1)))
    outside = {entry: size for entry, size in sizes.items() if entry not in inside}
    omitted = max(outside.values(), default=0.0)
    return SupportProperties(degree, amplification(degree, k), _largest_extension(outside), omitted)


def _above(sizes: dict[Entry, float], threshold: float) -> set[Entry]:
    cut = positive("threshold", threshold, or_zero=True)
    return {entry for entry, size in sizes.items() if size > cut}


def _listed(support: Iterable[tuple[str, str, Sequence[int]]], n: int) -> set[Entry]:
    given = [(parse_pauli(p, at, n), parse_pauli(q, at, n)) for p, q, at in support]
    return {*given, *((q, p) for p, q in given)}


def _degree_of_regions(allowed: Iterable[Region]) -> int:
    """𝔡 of the support that has every entry on each of some sets of qubits."""
    extensions: Counter[Region] = Counter()
    for larger in allowed:
        smaller = subsets(larger, len(larger) - 1)
        extensions.update({s: 3 ** (len(larger) - len(s)) for s in smaller})
    return max(extensions.values(), default=0)


def _largest_extension(sizes: Mapping[Entry, float]) -> float:
    """The largest sum, over the diagonal extensions of one entry, of their ``sizes``."""
    totals: dict[Entry, float] = {}
    for entry, size in sizes.items():
        for base in _bases(entry):
            totals[base] = totals.get(base, 0.0) + size
    return max(totals.values(), default=0.0)


def amplification(degree: int, locality: int) -> int:
    """D for an extension degree."""
    return sum(degree**power for power in range(locality + 1))


def guard_band(
    model: Lindbladian | LindbladFit, threshold: float, margin: float, locality: int | None = None
) -> GuardBand:
    """Check the condition under which Algorithm 2 with λ and γ finds a model's structure.

    Args:
        model: A model, or a fit for its model.
        threshold: λ, in 1/s.
        margin: γ, below λ.
        locality: k; by default the model's own.

    Returns:
        A record that says whether D₋ρ₊ ≤ γ/2 ``holds``, with the ``amplification`` D₋ of the
        entries above λ − γ, the ``tail`` ρ₊ of those not above λ + γ, and the ``ptm_accuracy``
        γ/(2D₋) that the transfer matrix then needs.
    """
    if not positive("margin", margin) < positive("threshold", threshold):
        raise LindbladError(f"margin must be below threshold; got {margin} and {threshold}.")
    lower, upper = (
        support_properties(model, threshold=threshold + sign * margin, locality=locality)
        for sign in (-1, 1)
    )
    factor = lower.amplification
    return GuardBand(factor * upper.tail <= margin / 2, factor, upper.tail, margin / (2 * factor))
