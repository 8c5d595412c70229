"""Which terms of a fit are expected of a device, and which deserve attention."""

import math

import pandas as pd

from ..._algebra.regions import Region
from ..._algebra.terms import BASELINE, term_name
from ..._core.fit import LindbladFit
from ..._core.generators.coefficients import terms_of
from ..._core.results.quantities import quality_of, unit_under
from ..._core.results.record import space_of
from ..._core.results.row import Row
from .placement import shortcuts

_EXPECTED = {term_name(code, 1) for code in BASELINE}
_MOST_TERMS = 100  # among an analysis' results


def named(fit: LindbladFit, qubits: Region) -> Region:
    """The physical names of some of the model's qubits, in rising order."""
    return tuple(sorted(fit.physical_qubits[q] for q in qubits))


def lattice(fit: LindbladFit) -> set[Region]:
    """The pairs, by the model's numbers, on which a ZZ coupling is no surprise.

    They are the backend's coupling map, or else the edges that were given, or else the pairs with
    published values, or else the couplings that were found, less any between distant qubits.
    """
    pairs = fit.details.get("coupling_map")
    if pairs is None and space_of(fit).edges is not None:
        return _given_edges(fit)
    if pairs is None and not (pairs := [*fit.run.zz, *fit.run.gate_error]):
        return _near_couplings(fit)
    index = {q: j for j, q in enumerate(fit.physical_qubits)}
    return {tuple(sorted(index[q] for q in p)) for p in pairs if index.keys() >= set(p)}


def _given_edges(fit: LindbladFit) -> set[Region]:
    """A fit around some qubits also holds their given edges to the qubits beyond."""
    space = space_of(fit)
    inside = set(space.qubits)
    leaving = [s for s in terms_of(fit.model).blocks if not inside.issuperset(s)]
    return {support for support in (*space.supports, *leaving) if len(support) == 2}


def _near_couplings(fit: LindbladFit) -> set[Region]:
    found: list[Region] = [support for support in terms_of(fit.model).blocks if len(support) == 2]
    found.sort(key=lambda pair: abs(fit.model.zz(pair)))
    return set(found) - shortcuts(fit.model.num_qubits, found)


def gate_sites(fit: LindbladFit) -> set[Region]:
    """The physical qubits and pairs whose terms are the errors of a layer's own gates."""
    layer = fit.layer
    gates = [op for op in layer.operations if op.name not in ("delay", "barrier")] if layer else []
    return {site for op in gates for site in (tuple(sorted(op.qubits)), *zip(op.qubits))}


def unexpected(fit: LindbladFit) -> pd.DataFrame:
    """The terms beyond relaxation, dephasing, detuning and ZZ on the lattice, largest first.

    Under a layer, the terms within one of its gates are expected too.
    """
    table = fit.to_dataframe()
    pairs, gates = {named(fit, pair) for pair in lattice(fit)}, gate_sites(fit)
    sites = (tuple(sorted(qubits)) for qubits in table["qubits"])
    odd = [
        name not in _EXPECTED and site not in gates and not (name == "h[ZZ]" and site in pairs)
        for name, site in zip(table["term"], sites, strict=True)
    ]
    return table.loc[odd]


def extra_rows(fit: LindbladFit) -> list[Row]:
    """What an analysis lists beside the quantities: qubits left out, and unexpected terms."""
    unit = unit_under(fit.layer, "s")
    rows = [
        Row(n, (q,), math.nan, math.nan, unit, "bad") for q in fit.left_out for n in ("T1", "T2")
    ]
    return rows + [
        Row(t.term, t.qubits, t.value, t.stderr, t.unit, quality_of(fit.findings, t.qubits))
        for t in unexpected(fit).head(_MOST_TERMS).itertuples()
        if t.term != "h[ZZ]"  # it has a row as zz
    ]
