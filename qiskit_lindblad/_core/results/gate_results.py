"""What one layer does wrong: phases, swap angles, gate errors and crosstalk, from a fit."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.paulis import Floats
from ..._algebra.regions import Region, subsets
from ..._algebra.terms import H_Z, H_ZZ, Key, Terms, is_hamiltonian, key_paulis
from ..dynamics.averaging import moment_of
from ..generators.coefficients import terms_of
from ..layers.cycle_average import NEGLIGIBLE, CycleAverage
from ..layers.known_terms import gate_axes, h_key, rotation_axis, whole_clusters
from ..layers.layer import Layer
from .findings import Finding
from .idle_results import reported_pairs
from .record import FitRecord, covariance_of, live_qubits

UNMEASURED = (math.nan, math.inf)
FAULTY = 0.1
"""The gate error from which a gate counts as not working."""
_HIDDEN_FROM = ("gate_error", "coherent_error", "swap_angle")


class LayerResult(NamedTuple):
    """One result for one layer, on the fit's own qubit numbers."""

    name: str
    qubits: Region
    value: float
    stderr: float


def lacking_variants() -> Finding:
    """What the rows of plain repetition lack."""
    message = (
        "The layer was only repeated, so gate_error, coherent_error and swap_angle lack what does "
        "not add up: coherent errors that its cycle hides, and swaps whose axis turns. Leakage is "
        "unmeasured, and a gate that does nothing looks perfect. A default run has variants that "
        "show these, if the layer is no decoupling sequence and the backend has sx and rz."
    )
    return Finding("plain_repetition", (), message, False, quantities=(*_HIDDEN_FROM, "leakage"))


def lacking_random() -> Finding:
    """What the rows lack without random variants."""
    message = (
        "No circuit has random pulses between its layers, so gate_error, coherent_error and "
        "swap_angle lack the errors whose axis turns from gate to gate."
    )
    return Finding("plain_repetition", (), message, False, quantities=_HIDDEN_FROM)


def layer_rows(fit: FitRecord, layer: Layer) -> list[LayerResult]:
    """What the layer's average generator shows of one layer."""
    live = live_qubits(fit)
    average = CycleAverage(layer, fit.physical_qubits)
    reader = _LayerForms(fit, average, layer.step)
    rows = [LayerResult("phase", (q,), *reader.phase(q)) for q in live]
    gates: dict[Region, Key] = {}
    for cluster in whole_clusters(layer, average, live):
        qubits = tuple(sorted(average.qubits(cluster)))
        rows += reader.gate_errors(qubits)
        gates |= gate_axes(cluster, average)
        if len(qubits) > 1:
            rows.append(LayerResult("leakage", qubits, *UNMEASURED))
        elif (axis := rotation_axis(cluster.unitary)) is not None:
            rows.append(LayerResult("rotation_error", qubits, *reader.rotation_error(qubits, axis)))
    for pair, own in gates.items():
        rows.append(LayerResult("conditional_phase", pair, *reader.conditional_phase(own)))
        rows.append(LayerResult("swap_angle", pair, *reader.swap_angle(pair)))
    others = (pair for pair in reported_pairs(fit) if pair not in gates)
    rows += [LayerResult("crosstalk", pair, *reader.crosstalk(pair)) for pair in others]
    return [row._replace(stderr=math.inf) if _aliased(fit, row) else row for row in rows]


def _aliased(fit: FitRecord, row: LayerResult) -> bool:
    """Whether the depths leave open a frequency that the row rests on."""
    names = [fit.physical_qubits[q] for q in row.qubits]
    return any(f.kind == "aliased" and f.bad and f.concerns(names, row.name) for f in fit.findings)


class _LayerForms:
    """Reads linear functions of a fit's coefficients. T is the time of one layer."""

    def __init__(self, fit: FitRecord, average: CycleAverage, step: float) -> None:
        self.fit, self.average, self.step = fit, average, step
        self.model, self.covariance = terms_of(fit.model), covariance_of(fit)

    def linear(self, weights: Mapping[Key, float]) -> tuple[float, float]:
        """T times a combination, and its error.

        A coefficient that was not selected enters with its own estimate. Its correlations are not
        kept, so such errors add in full.
        """
        fitted = {key: w for key, w in weights.items() if key in self.covariance.row}
        rest = {key: w for key, w in weights.items() if key not in fitted}
        value = sum(w * self.model.get(key) for key, w in fitted.items())
        value += sum(w * terms_of(self.fit.estimate).get(key) for key, w in rest.items())
        loose = sum(
            abs(w) * terms_of(self.fit.stderr).get(key, math.inf) for key, w in rest.items()
        )
        error = math.hypot(self.covariance.error(fitted), loose)
        return (self.step * value + 0.0, self.step * error) if error < math.inf else UNMEASURED

    def phase(self, qubit: int) -> tuple[float, float]:
        """2T (h[Z] + Σ h[ZZ]): the angle of an rz, with the neighbours in |0⟩."""
        own = ((qubit,), H_Z)
        if not self.average.keeps({own: 1.0}):
            return UNMEASURED
        pairs = (s for s in self.model.touching.get(qubit, ()) if len(s) == 2)
        couplings = [(pair, H_ZZ) for pair in pairs if self.model.get((pair, H_ZZ))]
        return self.linear({own: 2.0} | {key: 2 * self._gain(key) for key in couplings})

    def _gain(self, key: Key) -> float:
        """What undoes the cycle's thinning of a coupling: 2 at the target of a CX gate."""
        kept = self.average({key: 1.0}, within=False).get(key, 0.0)
        return 1 / kept if abs(kept) > NEGLIGIBLE else 1.0

    def conditional_phase(self, own: Key) -> tuple[float, float]:
        """−4T h[ZZ], or the same about the gate's own axes."""
        return self.linear({own: -4.0}) if self.average.keeps({own: 1.0}) else UNMEASURED

    def rotation_error(self, qubits: Region, axis: Floats) -> tuple[float, float]:
        """2T times the part of h along the gate's own axis."""
        weights = {h_key(x, qubits): 2 * part for x, part in zip("XYZ", axis, strict=True) if part}
        return self.linear(weights)

    def crosstalk(self, pair: Region) -> tuple[float, float]:
        """−4T h[ZZ] of a pair that has no gate."""
        return self.linear({(pair, H_ZZ): -4 * self._gain((pair, H_ZZ))})

    def swap_angle(self, pair: Region) -> tuple[float, float]:
        """T |h[XX] + h[YY] + i (h[XY] − h[YX])|, less the size that noise alone would give."""
        parts = [
            {h_key("XX", pair): 1.0, h_key("YY", pair): 1.0},
            {h_key("XY", pair): 1.0, h_key("YX", pair): -1.0},
        ]
        if not all(map(self.average.keeps, parts)):
            return UNMEASURED
        (a, error_a), (b, error_b) = map(self.linear, parts)
        if math.inf in (error_a, error_b):
            return UNMEASURED
        share = a**2 / (a**2 + b**2) if a or b else 0.5
        along = share * error_a**2 + (1 - share) * error_b**2
        across = error_a**2 + error_b**2 - along
        return math.sqrt(max(a**2 + b**2 - across, 0)), math.sqrt(along)

    def _rates(
        self, qubits: Region, keys: list[Key], weight: float
    ) -> tuple[dict[Key, float], dict[Key, float], float]:
        """The terms near a cluster, the weights of its fitted rates, and the error of the rest."""
        near = dict(self.model.near(qubits).items())
        rates = {key: weight for key in keys if _is_rate(key)}
        if rates.keys() >= set(inside := _rate_keys(qubits)):
            return near, rates, 0.0
        # Too weak to select singly, the rates still add up: take them all before selection.
        near |= {key: terms_of(self.fit.estimate).get(key) for key in inside}
        errors = [terms_of(self.fit.stderr).get(key, math.inf) for key in inside]
        fitted = {key: weight for key in rates if key not in inside}
        return near, fitted, weight * math.hypot(*errors)

    def gate_errors(self, qubits: Region) -> Iterator[LayerResult]:
        """The average gate infidelity of exp(T·L) on a cluster, and its two parts.

        With d = 2ⁿ it is near d/(d+1) (T tr G + T² Σ h²). The incoherent part is that of G alone.
        """
        share, step = 1 / (1 + 0.5 ** len(qubits)), self.step
        rows = {j for q in qubits for j in self.covariance.rows_by_qubit.get(q, ())}
        keys = [key for j in sorted(rows) if moment_of(key := self.covariance.keys[j]) is None]
        near, rates, loose = self._rates(qubits, keys, share * step)
        fields = [key for key in keys if is_hamiltonian(key) and set(key[0]) <= set(qubits)]
        slopes = {key: 2 * share * step**2 * self.model.get(key) for key in fields}
        curvature = (
            math.sqrt(2) * share * sum(self.covariance.error({key: step}) ** 2 for key in fields)
        )
        incoherent = _infidelity(near, qubits, step, coherent=False)
        wander = sum((math.pi * step * self.fit.slow_noise.rms(q)) ** 2 for q in qubits)
        coherent = max(_infidelity(near, qubits, step) - incoherent, 0) + share * wander
        for name, value, weights, extra in (
            ("gate_error", incoherent + coherent, rates | slopes, math.hypot(loose, curvature)),
            ("coherent_error", coherent, slopes, curvature),
            ("incoherent_error", incoherent, rates, loose),
        ):
            error = math.hypot(self.covariance.error(weights), extra)
            yield LayerResult(name, qubits, *((value, error) if error < math.inf else UNMEASURED))


def _infidelity(
    terms: Mapping[Key, float], qubits: Region, time: float, coherent: bool = True
) -> float:
    kept = (item for item in terms.items() if coherent or not is_hamiltonian(item[0]))
    channel = linalg.expm(time * Terms.from_items(kept).ptm(qubits))
    return float((1 - channel.trace() / len(channel)) / (1 + 0.5 ** len(qubits)))


def _is_rate(key: Key) -> bool:
    row, column = key_paulis(key)
    return row == column


def _rate_keys(qubits: Region) -> list[Key]:
    """The diagonal of G on a pair or on one qubit; in a triple, on its single qubits."""
    return [
        (support, paulis.join(string, string, len(support)))
        for support in subsets(qubits, 1 if len(qubits) == 3 else 2)
        for string in range(4 ** len(support))
        if paulis.weight(np.int64(string)) == len(support)
    ]
