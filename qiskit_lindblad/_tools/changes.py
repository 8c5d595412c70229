"""What changed between two fits."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._algebra import paulis
from .._algebra.errors import LindbladError, probability
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions
from .._algebra.terms import term_name
from .._core.dynamics import exports
from .._core.fit import LindbladFit, as_fit
from .._core.generators.coefficients import terms_of
from .._core.results.quantities import QUANTITIES, unit_under
from .._core.results.row import Row
from .._core.results.summary import rows_of
from .._estimators.derivative.region import DRAWS
from .._estimators.likelihood.solving.linear import NOISE_DRAWS
from .._estimators.thresholds import z_threshold
from .layer_compare import comparable

if TYPE_CHECKING:
    import pandas as pd

_TINY = 1e-300  # in place of an error of zero


class Difference(NamedTuple):
    """A row of :func:`compare`."""

    name: str
    qubits: Region
    before: float
    after: float
    unit: str
    z: float


def compare(before: LindbladFit, after: LindbladFit, false_alarm: float = 0.01) -> "pd.DataFrame":
    """List what changed significantly between two fits of independent data.

    Qubits are matched by their physical names. Half of ``false_alarm`` goes to the rows of the
    results and the readout errors, and half to the coefficients that both fits estimate. Slow noise
    is compared by its RMS, as ``slow_noise``. An idle fit beside a layer's is averaged over that
    layer's cycle, so the rows show what the gates add.

    Args:
        before: The earlier fit.
        after: The later fit.
        false_alarm: The chance, at most, that an unchanged device gives any row.

    Returns:
        A row for each change, the clearest first: name, qubits, before, after, unit and z.
    """
    fits = comparable(as_fit(before, "before"), as_fit(after, "after"))
    level = probability("false_alarm", false_alarm) / 2
    dof = DRAWS if "derivative" in (before.method, after.method) else NOISE_DRAWS
    old, new = (_comparable_rows(rows_of(fit)) for fit in fits)
    if old.keys().isdisjoint(new):
        raise LindbladError(
            f"The fits have results for no qubit in common: {list(before.physical_qubits)} against "
            f"{list(after.physical_qubits)}. Give both data sets the same physical_qubits."
        )
    found = [*_changed_rows(old, new, level, dof), *_changed_terms(*fits, level, dof)]
    import pandas as pd

    return pd.DataFrame(sorted(found, key=lambda change: -change.z), columns=Difference._fields)


def _comparable_rows(rows: Iterable[Row]) -> dict[tuple[str, Region], Row]:
    return {(r.name, r.site): r for r in rows if r.measured and not QUANTITIES[r.name].part_of}


def _changed_rows(
    old: dict[tuple[str, Region], Row], new: dict[tuple[str, Region], Row], level: float, dof: int
) -> Iterator[Difference]:
    pairs = [(row, new[key]) for key, row in old.items() if key in new]
    threshold = z_threshold(level, len(pairs), dof)
    for a, b in pairs:
        if (z := _score(a, b)) > threshold:
            yield Difference(b.name, b.site, a.value, b.value, b.unit, z)


def _score(before: Row, after: Row) -> float:
    """The least of the differences of two rows' tested forms, in standard errors."""
    forms = (row.tested or ((row.value, row.stderr),) for row in (before, after))
    pairs = zip(*forms, strict=True)
    return float(np.min([abs(b - a) / (math.hypot(x, y) + _TINY) for (a, x), (b, y) in pairs]))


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
            yield Difference(name, support, a[k], b[k], unit, scores[k])


def _coefficients(fit: LindbladFit) -> dict[Region, Array]:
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
