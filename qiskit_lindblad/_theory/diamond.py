"""Distances between generators in diamond norm, and the bound on a fit's error."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from qiskit.quantum_info import Choi

from .._algebra import paulis
from .._algebra.errors import LindbladError, one_of, probability
from .._algebra.paulis import Array
from .._algebra.regions import Region, maximal
from .._algebra.terms import Terms
from .._core.dynamics.exports import superop
from .._core.fit import LindbladFit
from .._core.generators.coefficients import terms_of
from .._core.model import Lindbladian, as_model
from .._core.results.record import covariance_of, space_of

EXACT_UP_TO = 4
# The relative gap between a norm's two ends at which to stop, and the most rounds to spend on it:
# for a distance that is called exact, and for one of the many local norms of a large model.
_GAP, _ROUNDS = 1e-4, 3000
_LOCAL_GAP, _LOCAL_ROUNDS = 1e-2, 30
_LOCAL_UP_TO = EXACT_UP_TO - 1  # qubits of a local norm
_ASSUMPTIONS = {
    "class": "the dynamics is Markovian, with terms only on the sets of qubits that were fitted",
    "support": "the dynamics is Markovian, and has no terms but those in the model and each "
    "qubit's relaxation, dephasing and detuning",
}


@dataclass(frozen=True)
class Distance:
    """‖L₁ − L₂‖ in diamond norm lies between ``lower`` and ``upper``, in 1/s.

    ``float()`` gives the upper end. Channels at time t differ by at most t times that.
    """

    lower: float
    upper: float

    @property
    def exact(self) -> bool:
        """Whether the two ends agree to 0.1%."""
        return self.upper - self.lower <= 10 * _GAP * self.upper

    def __float__(self) -> float:
        return self.upper


@dataclass(frozen=True)
class ErrorBound:
    """A bound on the diamond-norm error of a fit's model, in 1/s; ``float()`` gives it."""

    value: float
    confidence: float
    assumptions: tuple[str, ...]

    def __float__(self) -> float:
        return self.value


def _norm(ptm: Array, gap: float = _LOCAL_GAP, rounds: int = _LOCAL_ROUNDS) -> tuple[float, float]:
    """Both ends of the diamond norm of a Hermiticity-preserving map.

    The norm is the largest trace norm of M = (√ρ ⊗ 1) J (√ρ ⊗ 1) over states ρ. Any ρ gives a
    lower end, and a feasible point of the dual program for an upper one. Setting ρ to the partial
    trace of |M| closes the gap, in a fraction of the time that an SDP solver takes.
    """
    if not ptm.any():
        return 0.0, 0.0
    choi = Choi(superop(ptm)).data
    size = int(np.sqrt(len(choi)))
    state, lower, upper = np.eye(size) / size, 0.0, np.inf
    for _ in range(rounds):
        weights, vectors = np.linalg.eigh(state)
        root = vectors * np.sqrt(weights) @ vectors.conj().T
        both = np.kron(root, np.eye(size))
        values, modes = np.linalg.eigh(both @ choi @ both)
        reduced = np.einsum(
            "aibi->ab", (modes * np.abs(values) @ modes.conj().T).reshape([size] * 4)
        )
        inverse = np.linalg.inv(root)
        lower = max(lower, np.abs(values).sum())
        upper = min(upper, np.linalg.eigvalsh(inverse @ reduced @ inverse)[-1])
        if upper - lower <= gap * upper:
            break
        # The best ρ is often singular. With this much identity, the gap at a fixed point is less.
        mixing = (1 - lower / upper) / 4
        state = (1 - mixing) * reduced / np.trace(reduced).real + mixing * np.eye(size) / size
    return float(lower), float(max(upper, lower))


def _weights(support: Region, codes: Array) -> Array:
    """Bounds on the diamond norm of each real coefficient's map."""
    row, column = paulis.split(codes, len(support))
    return np.where((column == 0) | (row == column), 2.0, 4.0)


def _sum_of_local_norms(terms: Terms) -> float:
    total = 0.0
    for support, block in terms.blocks.items():
        plain = float(_weights(support, block[0]) @ np.abs(block[1]))
        if len(support) <= _LOCAL_UP_TO:
            plain = min(plain, _norm(Terms({support: block}).ptm(support))[1])
        total += plain
    return total


def _difference(first: Terms, second: Terms) -> Terms:
    return Terms.from_items(chain(first.items(), second.scaled(-1).items()))


def diamond_distance(
    first: Lindbladian | LindbladFit, second: Lindbladian | LindbladFit
) -> Distance:
    """The distance between two generators.

    It is exact if they differ on at most four qubits. Otherwise the upper end adds the norms of
    the local differences, and the lower end is the largest norm of a reduced difference.

    Args:
        first: A model, or a fit for its model.
        second: Another, on as many qubits.

    Returns:
        A record with ``lower`` and ``upper`` in 1/s, and ``exact``. ``float()`` gives ``upper``.
    """
    a, b = as_model(first, "first"), as_model(second, "second")
    if a.num_qubits != b.num_qubits:
        raise LindbladError(
            f"The models have {a.num_qubits} and {b.num_qubits} qubits; take a subsystem()."
        )
    terms = _difference(terms_of(a), terms_of(b))
    if len(terms.touching) <= EXACT_UP_TO:
        qubits = sorted(terms.touching)
        return Distance(*_norm(terms.ptm(qubits), _GAP, _ROUNDS)) if qubits else Distance(0.0, 0.0)
    regions = maximal(support[:_LOCAL_UP_TO] for support in terms.blocks)
    lower = max(_norm(terms.ptm(region))[0] for region in regions)
    # A coefficient on a largest support is an average of transfer-matrix entries.
    top = [s for s in maximal(terms.blocks) if len(s) > _LOCAL_UP_TO]
    lower = max([lower, *(np.abs(terms.blocks[s][1]).max() for s in top)])
    return Distance(float(lower), _sum_of_local_norms(terms))


def diamond_bound(fit: LindbladFit, confidence: float = 0.95, assume: str = "class") -> ErrorBound:
    """Bound the diamond-norm distance between a fit's model and the true generator.

    The map of one real coefficient has norm at most w = 2 for h and the diagonal of G, and w = 4
    otherwise. So the error is at most ``Σ wσ|Z|``, for the standard errors σ and standard normal Z.
    By Jensen's inequality a weighted mean of the ``|Z|`` exceeds √(2·ln(2/δ)) with probability at
    most δ, however they are correlated. The dynamics must be Markovian, and the errors Gaussian
    with the reported widths.

    Args:
        fit: The fit.
        confidence: The probability that the bound holds.
        assume: ``"class"`` allows the truth any term that was searched: the sum runs over
            every fitted coefficient, and the distance from the estimate to the model is added.
            ``"support"`` trusts the selection, sums over the model's terms, and is far tighter.

    Returns:
        A record with ``value`` in 1/s, ``confidence``, and the ``assumptions`` in words.
    """
    if not isinstance(fit, LindbladFit):
        raise LindbladError(
            f"fit must be a LindbladFit, which has error bars; got {type(fit).__name__}."
        )
    miss = 1 - probability("confidence", confidence)
    one_of("assume", assume, _ASSUMPTIONS)
    if assume == "class":
        errors = terms_of(fit.stderr)
        offset = _sum_of_local_norms(_difference(terms_of(fit.model), terms_of(fit.estimate)))
    else:
        covariance = covariance_of(fit)
        sizes = np.linalg.norm(covariance.factor, axis=1)
        errors, offset = Terms.from_items(zip(covariance.keys, sizes, strict=True)), 0.0
    total = sum(_weights(s, codes) @ values for s, (codes, values) in errors.blocks.items())
    assumptions = [_ASSUMPTIONS[assume], "the errors are Gaussian, with the reported widths"]
    if fit.left_out or len(space_of(fit).qubits) < fit.model.num_qubits:
        assumptions.append("only the qubits with results are counted")
    if fit.quality == "bad":
        assumptions.append("the fit's quality is bad, so these assumptions are in doubt")
    # A weighted mean of |Z| has this tail, however the Z are correlated.
    value = offset + np.sqrt(2 * np.log(2 / miss)) * total
    return ErrorBound(float(value), confidence, tuple(assumptions))
