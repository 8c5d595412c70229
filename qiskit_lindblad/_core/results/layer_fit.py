"""A fit under a layer: its noise apart from the ideal gates, and what it could not see."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import H_Z, H_ZZ, Key, Terms, is_hamiltonian, key_paulis, term_name
from ..generators.coefficients import Coefficients, Magnitudes, terms_of
from ..layers.cycle_average import Combination, CycleAverage, is_lost
from ..layers.known_terms import known_hamiltonian
from ..layers.layer import Layer
from ..model import Lindbladian, from_sums
from .findings import Finding
from .quantities import followers
from .record import Fit, FitRecord, covariance_of, space_of

if TYPE_CHECKING:
    import pandas as pd

_EXAMPLES = 3
_WHOLE = 1e-3  # a term that changes by less comes through the cycle whole


def ideal_model(layer: Layer, physical_qubits: Region) -> Lindbladian:
    """What the ideal layer does between whole cycles: nothing, unless it has ``rzz`` gates."""
    return _as_model(known_hamiltonian(layer, physical_qubits), len(physical_qubits))


def _as_model(hamiltonian: Combination, num_qubits: int) -> Lindbladian:
    h = {key_paulis(key)[0]: complex(value) for key, value in hamiltonian.items()}
    return from_sums(num_qubits, h, [])


def _undone(fit: FitRecord, layer: Layer) -> Lindbladian:
    """Minus the ideal Hamiltonian, as far as the fit has it.

    Beside a qubit that was left in |0⟩, the fit has an rzz as a rotation of the other.
    """
    fitted, undone = covariance_of(fit).row, defaultdict[Key, float](float)
    for key, value in known_hamiltonian(layer, fit.physical_qubits).items():
        for part in [key] if key in fitted else [((q,), H_Z) for q in key[0]]:
            if part in fitted:
                undone[part] -= value
    return _as_model(undone, fit.model.num_qubits)


def finish(fit: Fit, layer: Layer) -> Fit:
    """Take the ideal Hamiltonian out of an estimator's fit, and mark what is averaged out.

    Such a term gets an infinite error, unless the fit found it all the same: imperfect pulses can
    leave one.
    """
    names, n = fit.physical_qubits, fit.model.num_qubits
    undone = _undone(fit, layer)
    model = fit.model + undone if terms_of(undone).blocks else fit.model
    estimate = {
        support: (codes, values + terms_of(undone).on(support, codes))
        for support, (codes, values) in terms_of(fit.estimate).blocks.items()
    }
    average = CycleAverage(layer, names)
    errors, lost, merged = {}, [], 0
    for support, (codes, sizes) in terms_of(fit.stderr).blocks.items():
        images = average.block(support, codes)[1]
        gone = np.array(list(map(is_lost, images)), bool) & (
            terms_of(model).on(support, codes) == 0
        )
        errors[support] = (codes, np.where(gone, np.inf, sizes))
        lost += [(support, code) for code in codes[gone].tolist()]
        merged += sum(len(image) > 1 for image in images)
    findings = list(map(_with_layer_rows, fit.findings))
    if lost or merged:
        findings.append(Finding("averaged_out", (), _losses(lost, merged, names), bad=False))
    if spread := _beyond_locality(fit, average):
        message = (
            "The layer's gates carry ZZ crosstalk onto three or more qubits, which this fit cannot "
            "hold, and that may be why it is bad. Set hamiltonian_locality=3, and keep the targets "
            "of CX and ECR gates apart."
        )
        findings.append(Finding("spread", spread, message, bad=False))
    return replace(
        fit,
        model=model,
        estimate=Coefficients(Terms(estimate), n),
        stderr=Magnitudes(Terms(errors), n),
        findings=findings,
    )


def _with_layer_rows(finding: Finding) -> Finding:
    """A finding on some quantities also concerns the layer's rows that rest on them."""
    rows = [row for name in finding.quantities for row in followers(name)]
    return replace(finding, quantities=tuple(dict.fromkeys([*finding.quantities, *rows])))


def _losses(lost: list[Key], merged: int, names: Region) -> str:
    ranked = sorted(lost, key=lambda key: (not is_hamiltonian(key), len(key[0]), -key[1]))
    examples = ", ".join(_name(key, names) for key in ranked[:_EXAMPLES])
    parts = [f"averages out {len(lost):,} terms, such as {examples}"] if lost else []
    parts += [f"leaves only sums of {merged:,} {'others' if lost else 'terms'}"] if merged else []
    return (
        f"The layer's cycle {', and '.join(parts)}. What it removes is unmeasured in fit.model, "
        "not zero; averaged_out() lists it."
    )


def _beyond_locality(fit: FitRecord, average: CycleAverage) -> Region:
    """The physical qubits with a bad finding whose ZZ couplings the cycle spreads too far."""
    bad = {q for finding in fit.findings if finding.bad for q in finding.qubits}
    pairs = [pair for pair in terms_of(fit.estimate).blocks if len(pair) == 2]
    limit = space_of(fit).hamiltonian_locality
    return tuple(
        sorted(
            {
                name
                for pair in pairs
                if bad.issuperset(names := [fit.physical_qubits[q] for q in pair])
                and any(len(support) > limit for support, _ in average({(pair, H_ZZ): 1.0}))
                for name in names
            }
        )
    )


def _name(key: Key, names: Region) -> str:
    return f"{term_name(key[1], len(key[0]))} on {[names[q] for q in key[0]]}"


def block_images(
    average: CycleAverage, support: Region, codes: Array
) -> Iterator[tuple[Key, Combination]]:
    """Each coefficient of a block, with its average over the cycle."""
    qubits, images = average.block(support, codes)
    for code, image in zip(codes.tolist(), images, strict=True):
        moved = {(tuple(qubits[j] for j in s), c): weight for (s, c), weight in image.items()}
        yield (support, code), moved


def averaged_out(fit: FitRecord) -> "pd.DataFrame":
    """The terms that do not come through the layer's cycle whole: term, qubits, kept, becomes.

    A term of size 1 in the gate appears in the model as the sum ``becomes``. ``kept`` is that
    sum's squared size; at 0 the term is unmeasured.
    """
    import pandas as pd

    rows = []
    if fit.layer is not None:
        average = CycleAverage(fit.layer, fit.physical_qubits)
        names = tuple(average.number)
        for support, (codes, _) in terms_of(fit.estimate).blocks.items():
            for key, image in block_images(average, support, codes):
                if abs(image.get(key, 0) - 1) > _WHOLE:
                    seen = {} if is_lost(image) else image
                    kept = float(sum(weight**2 for weight in seen.values()))
                    term, qubits = term_name(key[1], len(support)), [names[q] for q in support]
                    rows.append((not is_hamiltonian(key), term, tuple(qubits), kept, seen))
    rows.sort(key=lambda row: (row[0], row[3]))
    table = [(*row[1:4], _sum_text(row[4], names)) for row in rows]
    return pd.DataFrame(table, columns=["term", "qubits", "kept", "becomes"])


def _sum_text(terms: Mapping[Key, float], names: Region) -> str:
    return " ".join(f"{weight:+.3g} {_name(key, names)}" for key, weight in terms.items()) or "0"
