"""The terms of a fit that deserve attention."""

import math

import pandas as pd

from .._algebra.regions import Region
from .._algebra.terms import BASELINE, term_name
from .._core.fit import LindbladFit
from .layout import shortcuts

_EXPECTED = {term_name(code, 1) for code in BASELINE}
_TO_HZ = 2 / math.pi
_PREFIXES = ((1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n"))


def lattice(fit: LindbladFit) -> set[Region]:
    """The pairs, by the model's numbers, on which a ZZ coupling is no surprise.

    They are the backend's coupling map, or else the edges that were given, or else the couplings
    that were found, less any between distant qubits.
    """
    index = {q: j for j, q in enumerate(fit.physical_qubits)}
    if "coupling_map" in fit.details:
        return {tuple(sorted(index[q] for q in pair)) for pair in fit.details["coupling_map"]}
    if fit._space.edges is not None:
        return {support for support in fit._space.supports if len(support) == 2}
    found: list[Region] = [support for support in fit.model._terms.blocks if len(support) == 2]
    found.sort(key=lambda pair: abs(fit.model.zz(pair)))
    return set(found) - shortcuts(len(index), found)


def unexpected(fit: LindbladFit) -> pd.DataFrame:
    """The terms beyond relaxation, dephasing, detuning and ZZ on the lattice, largest first."""
    table = fit.to_dataframe()
    pairs = {tuple(fit.physical_qubits[q] for q in pair) for pair in lattice(fit)}
    rows = zip(table["term"], table["qubits"], strict=True)
    odd = [
        name not in _EXPECTED and not (name == "h[ZZ]" and qubits in pairs) for name, qubits in rows
    ]
    return table.loc[odd]


def worst(fit: LindbladFit, count: int) -> pd.DataFrame:
    """The shortest T1 and T2 and the largest zz: ``count`` rows of the summary for each."""
    table = fit.summary()
    table = table[(table["value"] != 0) & (table["value"].abs() < math.inf)]
    parts = [
        table[table["name"] == name]
        .sort_values("value", key=abs, ascending=name != "zz")
        .head(count)
        for name in ("T1", "T2", "zz")
    ]
    return pd.concat(parts)


def quantity(value: float, error: float | None, unit: str) -> str:
    """A value with its error, such as ``148.2 ± 2.3 µs``."""
    if not abs(value) < math.inf:
        return "not resolved"
    scale, prefix = 1.0, ""
    if unit in ("s", "Hz"):
        size = max(abs(value), error if error and error < math.inf else 0) or 1
        scale, prefix = next((p for p in _PREFIXES if size >= p[0]), _PREFIXES[-1])
    if error is None or not 0 < error < math.inf:
        return f"{value / scale:.5g} {prefix}{unit}"
    digits = max(0, 1 - int(f"{error / scale:e}".split("e")[1]))
    return f"{value / scale:.{digits}f} ± {error / scale:.{digits}f} {prefix}{unit}"


def term_text(name: str, value: float, error: float, unit: str) -> tuple[str, str]:
    """A term's name and size, with a ZZ coupling as zz."""
    if name == "h[ZZ]":
        return "zz", quantity(value * _TO_HZ, error * _TO_HZ, "Hz")
    return name, quantity(value, error, unit)


def qubit_label(qubits: Region) -> str:
    """Such as ``3-4``."""
    return "-".join(map(str, qubits))
