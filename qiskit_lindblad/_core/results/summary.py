"""The quantities that a fit reports, each with its error."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._algebra.regions import Region
from ..._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, H_ZZ, Key
from ..dynamics.averaging import QUARTIC, VARIANCE
from ..dynamics.ramsey_time import ramsey_time
from ..generators import linear_forms
from ..generators.coefficients import terms_of
from ..generators.slow_noise import LearnedSlowNoise, moments
from . import gate_results
from .findings import Finding

if TYPE_CHECKING:
    from ..fit import LindbladFit

ALL_PAIRS_UP_TO = 8
"""Up to so many qubits every pair is fitted and reported; beyond, pairs are screened."""

_NEEDED = {"T1": (G_XX, G_YY), "T2": (G_XX, G_YY, G_ZZ), "detuning": (H_Z,)}
_SLOW_ROWS = {"quasi_static": "width", "parity_splitting": "splitting"}


class Row(NamedTuple):
    """A quantity of some qubits, by the model's numbers."""

    name: str
    qubits: Region
    value: float
    error: float
    unit: str


def _weights(fit: "LindbladFit", name: str, qubits: Region) -> dict[Key, float]:
    keys = (fit._spread.keys[j] for j in fit._spread.rows_by_qubit.get(qubits[0], []))
    return {key: weight for key in keys if (weight := _weight(name, qubits, key))}


@lru_cache(maxsize=2**16)
def _weight(name: str, qubits: Region, key: Key) -> float:
    return float(linear_forms.weights(name, qubits, key[0], np.array([key[1]]))[0])


def _leaves_open(finding: Finding, name: str) -> bool:
    """Whether a finding means that a quantity may be quite another."""
    of_coupling = finding.kind == "unsigned" and len(finding.qubits) > 1
    return (finding.kind == "aliased" and finding.bad) or (of_coupling and name == "detuning")


def linear(fit: "LindbladFit", name: str, qubits: Region) -> tuple[float, float]:
    """1/T1, 1/T2, detuning or zz of the model, and its error."""
    value, spread = linear_forms.linear(name, qubits, terms_of(fit.model)), fit._spread
    names = [fit.physical_qubits[q] for q in qubits]
    if any(f.concerns(names, name) and _leaves_open(f, name) for f in fit.findings):
        return value, math.inf
    if name == "zz" and (key := (tuple(sorted(qubits)), H_ZZ)) not in spread.row:
        error = np.hypot(terms_of(fit.estimate).get(key), terms_of(fit.stderr).get(key, np.inf))
        return value, float(2 / np.pi * error)
    weights = _weights(fit, name, qubits)
    if not weights or any((qubits, code) not in spread.row for code in _NEEDED.get(name, ())):
        return value, math.inf
    unselected = _unselected_zz(fit, qubits[0]) if name == "detuning" else 0.0
    # Half of a zz shifts a detuning, and its size is a 95% limit.
    unseen = (f.size / 4 for f in fit.findings if f.kind == "unseen_zz" and f.concerns(names, name))
    return value, math.hypot(spread.error(weights), unselected, *unseen)


def _unselected_zz(fit: "LindbladFit", qubit: int) -> float:
    """The size, beyond their noise, of the ZZ couplings that a detuning leaves out."""
    pairs = (s for s in terms_of(fit.estimate).touching.get(qubit, ()) if len(s) == 2)
    keys = [key for pair in pairs if (key := (pair, H_ZZ)) not in fit._spread.row]
    excess = [terms_of(fit.estimate).get(k) ** 2 - terms_of(fit.stderr).get(k) ** 2 for k in keys]
    return float(np.sqrt(max(sum(x for x in excess if np.isfinite(x)), 0)) / np.pi)


def reported(fit: "LindbladFit") -> list[tuple[str, Region]]:
    """The quantities of the Lindbladian that a fit has results for.

    A qubit that was prepared but not read still has its couplings to those that were.
    """
    space, names = fit._space, fit.physical_qubits
    live = [q for q in space.qubits if names[q] not in fit.left_out]
    dead = {q for f in fit.findings if f.kind == "left_out" and f.bad for q in f.qubits}
    sound = {q for q in space.qubits if names[q] not in dead}
    pairs = {s for s in terms_of(fit.model).blocks if len(s) == 2 and sound.issuperset(s)}
    if space.edges is not None or len(space.qubits) <= ALL_PAIRS_UP_TO:
        pairs |= {s for s in space.within(live).supports if len(s) == 2}
    singles = [(name, (q,)) for name in ("T1", "T2", "detuning") for q in live]
    return [*singles, *(("zz", pair) for pair in sorted(pairs))]


def _t2star(fit: "LindbladFit", site: Region) -> tuple[float, float]:
    rate, error = fit._linear("T2", site)
    time, slopes = ramsey_time(rate, *moments(fit.slow_noise, site[0]))
    if math.inf in (time, error):
        return time, math.inf
    weights = {key: weight * slopes[0] for key, weight in _weights(fit, "T2", site).items()}
    slow = zip(((site, VARIANCE), (site, QUARTIC)), slopes[1:], strict=True)
    weights |= {key: slope for key, slope in slow if key in fit._spread.row}
    return time, fit._spread.error(weights)


def slow_rows(fit: "LindbladFit") -> Iterator[Row]:
    """T2* and the slow noise of each qubit, if the fit looked for any."""
    noise = fit.slow_noise
    if fit.details.get("slow_noise") and isinstance(noise, LearnedSlowNoise):
        sites = [qubits for name, qubits in reported(fit) if name == "T2"]
        yield from (Row("T2star", site, *_t2star(fit, site), "s") for site in sites)
        for name, part in _SLOW_ROWS.items():
            for site in sites:
                value, error = (getattr(x, part)(site[0]) for x in (noise, noise.stderr))
                yield Row(name, site, value, error, "Hz")


def layer_rows(fit: "LindbladFit") -> list[Row]:
    """What a layer's gates do, for one layer."""
    found = gate_results.layer_rows(fit, fit.layer) if fit.layer else ()
    return [Row(name, q, value, error, gate_results.UNITS[name]) for name, q, value, error in found]


def rows(fit: "LindbladFit") -> list[Row]:
    """Every reported quantity: a layer's first, then the times, the frequencies and zz."""
    found = list(slow_rows(fit))
    for name, qubits in reported(fit):
        value, error = linear_forms.from_linear(name, *fit._linear(name, qubits))
        found.append(Row(name, qubits, value, error, linear_forms.UNITS[name]))
    order = ["T1", "T2", "T2star", "detuning", *_SLOW_ROWS, "zz"]
    found.sort(key=lambda row: order.index(row.name))
    return layer_rows(fit) + [
        row._replace(
            value=math.nan if (row.value, row.error) == (0, math.inf) else row.value,
            unit=gate_results.unit_under(fit.layer, row.unit),
        )
        for row in found
    ]
