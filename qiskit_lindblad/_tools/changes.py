"""What changed between two fits."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._algebra import paulis
from .._algebra.errors import LindbladError, probability
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions
from .._algebra.terms import term_name
from .._core.dynamics import exports
from .._core.fit import LindbladFit, as_fit
from .._core.generators import linear_forms
from .._core.generators.coefficients import terms_of
from .._core.generators.slow_noise import LearnedSlowNoise
from .._core.results import gate_results, summary
from .._estimators.derivative.region import DRAWS
from .._estimators.likelihood.solving.linear import NOISE_DRAWS
from .._estimators.thresholds import z_threshold
from .layer_compare import comparable

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["name", "qubits", "before", "after", "unit", "z"]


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
        (a, error_a, unit), (b, error_b, _) = old[name, qubits], new[name, qubits]
        if (z := abs(b - a) / (np.hypot(error_a, error_b) + 1e-300)) > threshold:
            values = (_shown(name, x) for x in (a, b))
            rows.append((name, qubits, *values, gate_results.unit_under(after.layer, unit), z))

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


def _derived(fit: LindbladFit) -> dict[tuple[str, Region], tuple[float, float, str]]:
    """Each quantity on the scale where its error is Gaussian, with that error and its unit."""
    rows = [
        summary.Row(n, q, *fit._linear(n, q), linear_forms.UNITS[n]) for n, q in fit._reported()
    ]
    rows += summary.layer_rows(fit) + [
        row for row in summary.slow_rows(fit) if row.name == "T2star"
    ]
    noise = fit.slow_noise
    for (q,) in (qubits for name, qubits in fit._reported() if name == "T1"):
        # Fits differ in how much they put down to the preparation, so both count here.
        lost = (
            1 - (1 - fit.readout_error[q].sum()) * (1 - 2 * np.nan_to_num(fit.prep_error[q]))
        ) / 2
        error = float(np.hypot(*fit.readout_stderr[q]) / 2)
        rows.append(summary.Row("readout_error", (q,), float(lost), error, ""))
        if isinstance(noise, LearnedSlowNoise):
            rms, reach = noise.rms(q), noise.rms(q) + 1.96 * noise.stderr.rms(q)
            rows.append(summary.Row("slow_noise", (q,), rms**2, (reach**2 - rms**2) / 1.96, "Hz"))
    return {
        (row.name, tuple(sorted(fit.physical_qubits[q] for q in row.qubits))): row[2:]
        for row in rows
    }


def _shown(name: str, value: float) -> float:
    return value**0.5 if name == "slow_noise" else linear_forms.from_linear(name, value)[0]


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
