"""What changed between two fits, or two models of a device.

Beside a layer's fit, an idle one is taken as it would look under that layer's perfect gates.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._algebra import paulis
from .._algebra.errors import LindbladError, probability
from .._algebra.paulis import Array, Floats
from .._algebra.regions import Region, positions
from .._algebra.terms import Key, Terms, is_hamiltonian, term_name
from .._core.base.notices import listed
from .._core.dynamics import exports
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
from .._core.results import words
from .._core.results.layer_fit import block_images
from .._core.results.quantities import QUANTITIES, place_of, unit_under
from .._core.results.record import covariance_of, revised
from .._core.results.row import Row
from .._core.results.summary import mark_averages
from .._estimators.derivative.region import DRAWS
from .._estimators.likelihood.solving.linear import NOISE_DRAWS
from .._estimators.thresholds import z_threshold
from .results import Device, Results

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["name", "qubits", "before", "after", "unit", "z"]


class Difference(NamedTuple):
    """A row of :func:`compare`. ``gate`` and ``averaged`` are those of the rows that differ."""

    name: str
    qubits: Region
    before: float
    after: float
    unit: str
    z: float
    gate: str = ""
    averaged: bool = False

    def texts(self, step: float | None, digits: int) -> list[str]:
        """The values before and after, in a lab's units. ``step`` is the time of a layer."""
        values = self.before, self.after
        if words.is_term(self.name):
            return [words.term_quantity(self.name, x, None, step, digits) for x in values]
        return [words.quantity(x, None, self.unit, digits) for x in values]


def compare(
    before: LindbladFit | Device, after: LindbladFit | Device, false_alarm: float = 0.01
) -> "pd.DataFrame":
    """List what changed significantly between two fits, or device models, of independent data.

    Qubits are matched by their physical names. Half of ``false_alarm`` goes to the rows of the
    summaries with the errors of readout and preparation, and half to the coefficients that both
    estimate. Slow noise is compared by its RMS, as ``slow_noise``.

    An idle fit beside a layer's is averaged over that layer's cycle, so the rows show what the
    gates add. A device's values that fell back to published ones are not compared, unless it has
    no others, as from ``DeviceModel.from_backend``: they then count as exact.

    Args:
        before: The earlier ``LindbladFit`` or ``DeviceModel``.
        after: The later one.
        false_alarm: The chance, at most, that an unchanged device gives any row.

    Returns:
        A row for each change, the clearest first: name, qubits, before, after, unit, and z, which
        is the change in standard errors. With a device model there is also the column gate.
    """
    import pandas as pd

    old, new = Results.of(before, "before"), Results.of(after, "after")
    found = differences(old, new, false_alarm)
    columns = [*_COLUMNS, *["gate"] * (old.is_device or new.is_device)]
    table = pd.DataFrame([change[: len(columns)] for change in found], columns=columns)
    return mark_averages(table) if any(change.averaged for change in found) else table


def differences(before: Results, after: Results, false_alarm: float) -> list[Difference]:
    """The rows of :func:`compare`."""
    level = probability("false_alarm", false_alarm) / 2
    before, after = _on_one_footing(before, after)
    fits = [results.fit for results in (before, after) if results.fit is not None]
    dof = DRAWS if any(fit.method == "derivative" for fit in fits) else NOISE_DRAWS
    pairs = _paired(before, after)
    threshold = z_threshold(level, len(pairs), dof)
    found = [
        Difference(b.name, place_of(b), a.value, b.value, b.unit, z, b.gate, b.averaged)
        for a, b in pairs
        if (z := _score(a, b)) > threshold
    ]
    if len(fits) == 2:
        found += _changed_terms(fits[0], fits[1], level, dof)
    return sorted(found, key=lambda change: -change.z)


def newly_bad(before: Results, after: Results) -> Region:
    """The physical qubits that were measured and sound ``before``, and are bad ``after``.

    Their errors widen or their rows vanish, so :func:`compare` may have nothing to say of them.
    """
    sound = set(before.qubits).difference(before.bad_qubits)
    return tuple(sorted(sound.intersection(after.bad_qubits)))


def _on_one_footing(before: Results, after: Results) -> tuple[Results, Results]:
    if before.layer is None and after.layer is None:
        return before, after
    if before.is_device or after.is_device or before.fit is None or after.fit is None:
        raise LindbladError(
            "A layer's fit holds averages over that layer, and a device model each gate's own "
            "error. Compare the fit with device.fit, to see what the layer adds to idling."
        )
    old, new = comparable(before.fit, after.fit)
    return (
        before if old is before.fit else Results.of(old),
        after if new is after.fit else Results.of(new),
    )


def _comparable(rows: Iterable[Row]) -> dict[tuple[str, str, Region], Row]:
    whole = [row for row in rows if not QUANTITIES[row.name].part_of]
    chosen = [row for row in whole if row.measured] or whole
    return {(row.name, row.gate, place_of(row)): row for row in chosen}


def _paired(before: Results, after: Results) -> list[tuple[Row, Row]]:
    old, new = _comparable(before.rows), _comparable(after.rows)
    if old.keys().isdisjoint(new):
        raise LindbladError(
            f"The fits have results for no qubit in common: {listed(before.qubits)} against "
            f"{listed(after.qubits)}. Give both data sets the same physical_qubits."
        )
    return [(row, new[key]) for key, row in old.items() if key in new]


def _score(before: Row, after: Row) -> float:
    """The difference in standard errors: the least among the forms in which it is tested."""
    if before.tested and len(before.tested) == len(after.tested):
        forms = zip(before.tested, after.tested, strict=True)
        return float(np.min([_z(b - a, math.hypot(x, y)) for (a, x), (b, y) in forms]))
    errors = (row.stderr for row in (before, after) if row.measured)
    return _z(after.value - before.value, math.hypot(*errors))


def _z(difference: float, error: float) -> float:
    if error == 0:
        return math.inf if abs(difference) > 0 else 0.0
    return abs(difference) / error


def _changed_terms(
    before: LindbladFit, after: LindbladFit, level: float, dof: int
) -> Iterator[Difference]:
    first, second = _coefficients(before), _coefficients(after)
    common = [support for support in first if support in second]
    threshold = z_threshold(level, sum(first[s].shape[1] for s in common), dof)
    for support in common:
        codes, i, j = np.intersect1d(first[support][0], second[support][0], return_indices=True)
        (a, error_a), (b, error_b) = first[support][1:, i], second[support][1:, j]
        scores = np.abs(b - a) / np.hypot(error_a, error_b)
        for k in np.flatnonzero(scores > threshold):
            name = term_name(int(codes[k]), len(support))
            unit = unit_under(after.layer, exports.unit(name))
            yield Difference(name, support, a[k], b[k], unit, scores[k], "", bool(after.layer))


def _coefficients(fit: LindbladFit) -> dict[Region, Floats]:
    """Codes, estimates and errors by support, re-indexed for physical qubits in rising order."""
    found = {}
    for support, (codes, values) in terms_of(fit.estimate).blocks.items():
        names = [fit.physical_qubits[q] for q in support]
        if names != sorted(names):
            size, order = len(names), positions(names, sorted(names))
            old = paulis.split(codes, size)
            row, column = (paulis.scatter(strings, order) for strings in old)
            swapped = (row < column) != (old[0] < old[1])  # the entry is now the conjugate one
            values = np.where(swapped & (old[0] > old[1]), -values, values)
            codes = np.where(
                swapped, paulis.join(column, row, size), paulis.join(row, column, size)
            )
        found[tuple(sorted(names))] = np.array(
            [codes, values, terms_of(fit.stderr).blocks[support][1]]
        )
    return found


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
