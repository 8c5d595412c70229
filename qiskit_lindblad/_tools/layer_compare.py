"""An idle fit as it would look under a layer of perfect gates."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._algebra.terms import Key, Terms, is_hamiltonian
from .._core.dynamics.averaging import moment_of
from .._core.fit import LindbladFit
from .._core.generators import jumps as operators
from .._core.generators.coefficients import Coefficients, Magnitudes, terms_of
from .._core.generators.covariance import Covariance
from .._core.generators.jumps import PauliSum
from .._core.generators.slow_noise import LearnedSlowNoise, SlowNoise, table_of
from .._core.layers.cycle_average import CycleAverage, Frame, is_lost, turned
from .._core.layers.known_terms import LayerTerms, layer_terms
from .._core.layers.layer import Layer
from .._core.model import from_sums, hamiltonian_of, jumps_of
from .._core.results.layer_fit import block_images
from .._core.results.record import covariance_of, revised


def comparable(before: LindbladFit, after: LindbladFit) -> tuple[LindbladFit, LindbladFit]:
    """Two fits on one footing: beside a layer's fit, an idle one is averaged over that cycle."""
    layers = [fit.layer for fit in (before, after)]
    if len({layer is not None and layer.duration is None for layer in layers}) > 1:
        raise LindbladError(
            "One fit counts time in seconds and the other in layers, as its backend gave no "
            "durations; compare their summaries, or run on a backend with gate durations."
        )
    if layers[0] is None and layers[1] is not None:
        return under_layer(before, layers[1]), after
    if layers[1] is None and layers[0] is not None:
        return before, under_layer(after, layers[0])
    return before, after


def under_layer(idle: LindbladFit, layer: Layer) -> LindbladFit:
    """The fit that ``layer`` would give if its gates added nothing to the idle noise.

    Its ``gate_error`` is the limit that the qubits' coherence and static couplings set.
    """
    names, n = idle.physical_qubits, idle.model.num_qubits
    average = CycleAverage(layer, names)
    implied = layer_terms(layer, names, range(n))

    h: PauliSum = defaultdict(complex)
    for string, value in hamiltonian_of(idle.model).items():
        for frame, share in average.frames(operators.support([string])).items():
            for image, weight in _turned_sum({string: value}, frame).items():
                h[image] += share * weight
    jumps = [
        {string: np.sqrt(share) * value for string, value in _turned_sum(jump, frame).items()}
        for jump in jumps_of(idle.model)
        for frame, share in average.frames(operators.support(jump)).items()
    ]
    model = from_sums(len(average.number), h, jumps)
    if model.num_qubits > n:
        model = model.subsystem(range(n))

    estimate, stderr = _averaged_estimates(idle, average)
    covariance = _averaged_covariance(covariance_of(idle), average, implied, n)
    return replace(
        revised(idle, covariance=covariance),
        model=model,
        estimate=Coefficients(estimate, n),
        stderr=Magnitudes(stderr, n),
        slow_noise=_refocused(idle.slow_noise, implied.echoed),
        layer=layer,
    )


def _refocused(noise: SlowNoise, echoed: Region) -> SlowNoise:
    """A fit's slow noise, without that of the qubits whose Z rotations are averaged out."""
    if not isinstance(noise, LearnedSlowNoise):
        return noise
    table = table_of(noise).copy()
    table[:, :, list(echoed)] = 0
    return LearnedSlowNoise(table)


def _averaged_covariance(
    covariance: Covariance, average: CycleAverage, implied: LayerTerms, num_qubits: int
) -> Covariance:
    """The covariance of the averaged model. A gate's rates that idling lacks are exactly zero."""
    weights: dict[Key, dict[int, float]] = defaultdict(dict)
    for j, key in enumerate(covariance.keys):
        slow = moment_of(key) is not None
        mean = {key: float(key[0][0] not in implied.echoed)} if slow else average({key: 1.0})
        for other, weight in () if is_lost(mean) else mean.items():
            if other[0][-1] < num_qubits:
                weights[other][j] = weight
    for key in (key for direction in implied.directions for key in direction):
        if not is_hamiltonian(key):
            weights.setdefault(key, {})

    def mixed(factor: Array) -> Array:
        return np.array([np.array([*w.values()]) @ factor[list(w)] for w in weights.values()])

    null = None if covariance.null is None else mixed(covariance.null)
    return Covariance(list(weights), mixed(covariance.factor), null)


def _turned_sum(terms: PauliSum, frame: Frame) -> PauliSum:
    total: PauliSum = defaultdict(complex)
    for string, value in terms.items():
        for image, weight in turned(string, frame):
            total[image] += weight * value
    return total


def _averaged_estimates(idle: LindbladFit, average: CycleAverage) -> tuple[Terms, Terms]:
    """The averages of all estimates, and errors that hold however those are correlated."""
    values: dict[Key, float] = defaultdict(float)
    errors: dict[Key, float] = defaultdict(float)
    blocks = terms_of(idle.estimate).blocks
    for support, (codes, estimates) in blocks.items():
        sizes = terms_of(idle.stderr).blocks[support][1].tolist()
        images = block_images(average, support, codes)
        for (_, image), value, error in zip(images, estimates.tolist(), sizes, strict=True):
            for key, weight in () if is_lost(image) else image.items():
                values[key] += weight * value
                errors[key] += abs(weight) * error

    def table(found: dict[Key, float], absent: float) -> Terms:
        return Terms(
            {
                support: (
                    codes,
                    np.array([found.get((support, c), absent) for c in codes.tolist()]),
                )
                for support, (codes, _) in blocks.items()
            }
        )

    return table(values, 0.0), table(errors, np.inf)
