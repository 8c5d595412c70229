"""What changed between two fits."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._algebra import paulis
from .._algebra.errors import LindbladError, probability
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions
from .._algebra.terms import term_name
from .._core import exports, quantities
from .._core.fit import LindbladFit, as_fit
from .._estimators.derivative.region import DRAWS
from .._estimators.likelihood.linear import NOISE_DRAWS
from .._estimators.selection import z_threshold

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["name", "qubits", "before", "after", "unit", "z"]


def compare(before: LindbladFit, after: LindbladFit, false_alarm: float = 0.01) -> "pd.DataFrame":
    """List what changed significantly between two fits of independent data.

    Qubits are matched by their physical names. Half of ``false_alarm`` goes to T1, T2, detuning
    and zz, and half to the coefficients that both fits estimate.

    Args:
        before: The earlier fit.
        after: The later fit.
        false_alarm: The chance, at most, that an unchanged device gives any row.

    Returns:
        A row for each change, the clearest first: name, qubits, before, after, unit and z.
    """
    fits = as_fit(before, "before"), as_fit(after, "after")
    level = probability("false_alarm", false_alarm) / 2
    dof = DRAWS if "derivative" in (before.method, after.method) else NOISE_DRAWS
    old, new = map(_derived, fits)
    shared = [key for key in old if key in new]
    if not shared:
        raise LindbladError(
            f"The fits have results for no qubit in common: {list(before.physical_qubits)} against "
            f"{list(after.physical_qubits)}. Give both data sets the same physical_qubits."
        )
    rows: list[tuple[Any, ...]] = []
    threshold = z_threshold(level, len(shared), dof)
    for name, qubits in shared:
        (a, error_a), (b, error_b) = old[name, qubits], new[name, qubits]
        if (z := abs(b - a) / (np.hypot(error_a, error_b) + 1e-300)) > threshold:
            values = (quantities.from_linear(name, x)[0] for x in (a, b))
            rows.append((name, qubits, *values, quantities.UNITS[name], z))

    first, second = map(_coefficients, fits)
    common = [support for support in first if support in second]
    threshold = z_threshold(level, sum(first[s].shape[1] for s in common), dof)
    for support in common:
        codes, i, j = np.intersect1d(first[support][0], second[support][0], return_indices=True)
        (a, error_a), (b, error_b) = first[support][1:, i], second[support][1:, j]
        scores = np.abs(b - a) / np.hypot(error_a, error_b)
        for k in np.flatnonzero(scores > threshold):
            name = term_name(int(codes[k]), len(support))
            rows.append((name, support, a[k], b[k], exports.unit(name), scores[k]))
    import pandas as pd

    return pd.DataFrame(sorted(rows, key=lambda row: -row[-1]), columns=_COLUMNS)


def _derived(fit: LindbladFit) -> dict[tuple[str, Region], tuple[float, float]]:
    return {
        (name, tuple(sorted(fit.physical_qubits[q] for q in qubits))): fit._linear(name, qubits)
        for name, qubits in fit._reported()
    }


def _coefficients(fit: LindbladFit) -> dict[Region, Array]:
    """Codes, estimates and errors by support, re-indexed for physical qubits in rising order."""
    found = {}
    for support, (codes, values) in fit.estimate._terms.blocks.items():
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
            [codes, values, fit.stderr._terms.blocks[support][1]]
        )
    return found
