"""Local observables and reduced states, from the evolution of a neighbourhood."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import DensityMatrix, SparsePauliOp

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Array, pauli_matrices
from ..._algebra.regions import Region, qubit_list, shells
from ..._algebra.terms import H_Z, Key, Pauli, Terms, encode
from ..base import settings
from ..generators import jumps
from ..generators.covariance import Covariance
from ..generators.slow_noise import SlowNoise, moments
from . import averaging
from .evolution import Propagator
from .neighbourhood import MAX_QUBITS, Basis, Neighbourhood, expectations, nearest_qubits

MAX_STRINGS = 2**17
MAX_STATE_QUBITS = 4
_FIRST_SIZE = 2048  # strings; so few evolve in milliseconds, and often suffice
_MAX_ELEMENTS = 2**21  # strings times observables: 16 MB for each stored time
_CHECKPOINTS = np.linspace(0.5, 1, 5)  # shares of the time; two bases may agree at one by chance
_ROUNDING = 1e-10  # the relative size of an imaginary part that is ignored


class Prediction(float):
    """An expectation value, with what is known of its error.

    Attributes:
        truncation_error: An estimate of what the computation left out; zero if it is exact.
        converged: Whether that error is within the tolerance.
        radius: How many couplings away from the observable the computation reaches.
        qubits: The qubits that it involved.
        stderr: The statistical error, for a prediction from a fit or a device; otherwise None.
    """

    truncation_error: float = 0.0
    converged: bool = True
    radius: int = 0
    qubits: Region = ()
    stderr: float | None = None


@dataclass
class Evolved:
    """Observables after a time, on the neighbourhood that was needed."""

    place: Neighbourhood
    basis: Basis
    start: Array
    final: Array
    values: Array
    error: float


def evolve(
    terms: Terms,
    core: Region,
    seeds: Array,
    start: Array,
    time: float,
    tolerance: float,
    measure: Callable[[Neighbourhood, Array, Array], Array],
) -> Evolved:
    """Evolve the columns of ``start``, which are sums of the strings ``seeds`` on ``core``.

    The basis grows fourfold until it closes, or Duhamel's bound on the leak is within the
    tolerance, or what ``measure(place, strings, observables)`` reads from it stops changing.
    """
    place = Neighbourhood(terms, nearest_qubits(terms, core))
    largest = max(min(MAX_STRINGS, _MAX_ELEMENTS // start.shape[1]), 4 * len(seeds))
    limit, previous = max(_FIRST_SIZE, 2 * len(seeds)), None
    while True:
        basis = place.closure(seeds, 0, min(4 * limit, largest))
        if basis is None:
            basis = place.grow(seeds, start, 0, time, limit, tolerance / limit)[0]
        initial = basis.embed(seeds, start)
        times = time * (_CHECKPOINTS[-1:] if basis.closed else _CHECKPOINTS)
        paths = Propagator(basis.matrix)(initial, times)
        values = np.array([measure(place, basis.strings, path) for path in paths])
        error = basis.leak
        if previous is not None and not basis.closed:
            error = min(error, float(np.abs(values - previous).max()) + basis.lost)
        if error <= tolerance or limit >= largest:
            return Evolved(place, basis, initial, paths[-1], values[-1], error)
        limit, previous = min(4 * limit, largest), values


def report_shortfall(error: float, tolerance: float) -> None:
    """Warn when the truncation error stayed above the tolerance."""
    if error > tolerance:
        warnings.warn(
            f"The tolerance {tolerance:.1e} is out of reach: the largest neighbourhood leaves a "
            f"truncation error of about {error:.1e}. Use a shorter time or a looser tolerance.",
            RuntimeWarning,
            stacklevel=4,
        )


def _product_state(prep: str, num_qubits: int) -> Array:
    """The values of I, X, Y and Z on each qubit."""
    label = settings.prep_label(prep)
    if len(label) != num_qubits:
        raise LindbladError(
            f"The preparation covers {len(label)} qubits and the model {num_qubits}; "
            "give a state for every qubit."
        )
    return settings.BLOCH[settings.to_array([label], settings.PREP_LETTERS, num_qubits, "state")[0]]


def _values(bloch: Array, place: Neighbourhood, strings: Array) -> Array:
    return expectations(strings, bloch[None, list(place.qubits)])[:, 0]


@dataclass
class _Question:
    """One string of an observable, after a product state."""

    string: Pauli
    bloch: Array
    time: float
    tolerance: float

    def evolved(self, terms: Terms, bloch: Array) -> Evolved:
        """The answer for one generator and one start."""
        core = tuple(q for q, _ in self.string)
        seed = np.array([encode(self.string, core)])

        def measure(place: Neighbourhood, strings: Array, path: Array) -> Array:
            return _values(bloch, place, strings) @ path

        return evolve(terms, core, seed, np.ones((1, 1)), self.time, self.tolerance, measure)

    def averaged(
        self, terms: Terms, noise: SlowNoise, covariance: Covariance | None
    ) -> tuple[float, float, set[int], dict[Key, float]]:
        """The value under slow noise, its truncation error, the qubits reached, and its slopes."""
        found = self.evolved(terms, self.bloch)
        active, time = set(found.place.active(found.basis.strings)), np.array(self.time)
        keys = [key for key in covariance.keys if active.intersection(key[0])] if covariance else []
        slow = {q: moments(noise, q) for q in sorted(active) if noise.rms(q)}
        kept = {q: averaging.coherence(*pair, time) for q, pair in slow.items()}
        value, error, slopes = 0.0, 0.0, dict.fromkeys(keys, 0.0)
        for sample in averaging.samples(terms, slow, self.time, len(found.basis.strings)):
            bloch = self.bloch.copy()
            for q in kept.keys() - sample.offsets.keys():
                bloch[q, 1:3] *= kept[q][0]
            shifts = [(((q,), H_Z), offset / 2) for q, offset in sample.offsets.items()]
            if slow:
                found = self.evolved(Terms.from_items([*terms.items(), *shifts]), bloch)
            value, error = value + sample.weight * found.values[0], max(error, found.error)
            for key, slope in self._slopes(keys, found, bloch, sample, noise):
                slopes[key] += slope
        return value, error, active, slopes

    def _slopes(
        self,
        keys: Sequence[Key],
        found: Evolved,
        bloch: Array,
        sample: averaging.Sample,
        noise: SlowNoise,
    ) -> Iterator[tuple[Key, float]]:
        """What one sample of the slow noise adds to the derivative by each parameter."""
        place, strings = found.place, found.basis.strings
        if generator := [key for key in keys if averaging.moment_of(key) is None]:
            by_term = _gradient(found, _values(bloch, place, strings), generator, self.time)
            yield from zip(generator, sample.weight * by_term, strict=True)
        for key in keys:
            if (order := averaging.moment_of(key)) is None:
                continue
            q = key[0][0]
            if q in sample.offsets:
                yield key, sample.slopes[q][order] * found.values[0]
                continue
            changed = bloch.copy()
            factor = averaging.coherence(*moments(noise, q), np.array(self.time))
            changed[q] = self.bloch[q] * [0, 1, 1, 0] * factor[1 + order]
            yield key, sample.weight * float(_values(changed, place, strings) @ found.final[:, 0])


def pauli_sum(observable: SparsePauliOp) -> dict[Pauli, float]:
    """The real coefficient of each string of an observable, which must be Hermitian."""
    strings = jumps.from_operator(observable, "The observable")
    if any(abs(v.imag) > _ROUNDING * abs(v) for v in strings.values()):
        raise LindbladError("The observable is not Hermitian; its coefficients must be real.")
    return {string: value.real for string, value in strings.items()}


def predict(
    terms: Terms,
    num_qubits: int,
    observable: SparsePauliOp,
    prep: str,
    t: float,
    tolerance: float,
    covariance: Covariance | None = None,
    slow_noise: SlowNoise | None = None,
) -> Prediction:
    """One expectation value. A fit's ``covariance`` adds an error bar."""
    strings = pauli_sum(observable)
    if observable.num_qubits != num_qubits:
        raise LindbladError(
            f"The observable covers {observable.num_qubits} qubits and the model {num_qubits}; "
            "build it with SparsePauliOp.from_sparse_list(..., num_qubits)."
        )
    state = _product_state(prep, num_qubits)
    time, tolerance = positive("t", t, or_zero=True), positive("tolerance", tolerance)
    value, error, radius = strings.pop((), 0.0), 0.0, 0
    reached: set[int] = set()
    slopes: dict[Key, float] = defaultdict(float)
    for string, weight in strings.items():
        if len(string) > MAX_QUBITS:
            raise LindbladError(
                f"A term of the observable acts on {len(string)} qubits, and the limit is "
                f"{MAX_QUBITS}; predict local observables."
            )
        core = tuple(q for q, _ in string)
        question = _Question(string, state, time, tolerance / len(strings) / abs(weight))
        own, own_error, active, own_slopes = question.averaged(
            terms, slow_noise or SlowNoise(), covariance
        )
        depth = sum(1 for shell in shells(core, terms.touching) if active.intersection(shell))
        value, error = value + weight * own, error + abs(weight) * own_error
        radius, reached = max(radius, depth - 1), reached | active
        for key, slope in own_slopes.items():
            slopes[key] += weight * slope
    report_shortfall(error, tolerance)
    result = Prediction(value)
    result.truncation_error, result.converged = error, error <= tolerance
    result.radius, result.qubits = radius, tuple(sorted(reached))
    result.stderr = None if covariance is None else covariance.error(slopes)
    return result


def _gradient(found: Evolved, state: Array, keys: Sequence[Key], time: float) -> Array:
    """The derivative of the expectation by each coefficient."""
    forward, backward = Propagator(found.basis.matrix), Propagator(found.basis.matrix.T.tocsr())
    nodes, weights = forward.quadrature(time)
    observable = forward(found.start, nodes)[:, :, 0]
    weighted = backward(state[:, None], nodes)[::-1, :, 0] * weights[:, None]
    source, factor = found.place.directions(found.basis.strings, keys)
    return np.array(
        [(weighted * observable[:, s]).sum(axis=0) @ f for s, f in zip(source, factor, strict=True)]
    )


def reduced_state(
    terms: Terms, num_qubits: int, qubits: Sequence[int], prep: str, t: float, tolerance: float
) -> DensityMatrix:
    """The density matrix of a few qubits."""
    core = qubit_list("qubits", qubits, num_qubits)
    if len(core) > MAX_STATE_QUBITS:
        raise LindbladError(
            f"A reduced state covers at most {MAX_STATE_QUBITS} qubits; got {len(core)}. "
            "Use predict() for single observables."
        )
    state = _product_state(prep, num_qubits)
    time, tolerance = positive("t", t, or_zero=True), positive("tolerance", tolerance)
    size = 4 ** len(core)
    found = evolve(
        terms,
        core,
        np.arange(size),
        np.eye(size),
        time,
        tolerance,
        lambda place, basis, path: _values(state, place, basis) @ path,
    )
    report_shortfall(found.error, tolerance)
    result = DensityMatrix(
        np.tensordot(found.values, pauli_matrices(len(core)), 1) / 2 ** len(core)
    )
    result.truncation_error, result.converged = found.error, found.error <= tolerance
    return result
