"""What one layer does wrong: phases, swap angles, gate errors and crosstalk, from a fit."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.regions import Region, subsets
from ..._algebra.terms import H_Z, H_ZZ, Key, Terms, is_hamiltonian, key_paulis
from ..generators.coefficients import terms_of
from ..layers.cycle_average import NEGLIGIBLE, CycleAverage
from ..layers.known_terms import gate_axes, h_key, whole_clusters
from ..layers.layer import Layer

if TYPE_CHECKING:
    from ..fit import LindbladFit

UNITS = {
    "gate_error": "",
    "coherent_error": "",
    "incoherent_error": "",
    "conditional_phase": "rad",
    "swap_angle": "rad",
    "phase": "rad",
    "crosstalk": "rad",
}
_UNTIMED = {"s": "layers", "Hz": "1/layer", "1/s": "1/layer", "rad/s": "rad/layer"}
# The rows that share a fault of each of the model's quantities.
FOLLOW = {
    "T1": ("gate_error", "incoherent_error"),
    "T2": ("gate_error", "incoherent_error"),
    "detuning": ("gate_error", "coherent_error", "phase"),
    "zz": ("gate_error", "coherent_error", "conditional_phase", "crosstalk"),
}
UNMEASURED = (math.nan, math.inf)


class Row(NamedTuple):
    """One result for one layer, on the fit's own qubit numbers."""

    name: str
    qubits: Region
    value: float
    stderr: float


def unit_under(layer: Layer | None, unit: str) -> str:
    """A unit of seconds, or its counterpart if the data counts time in layers."""
    return _UNTIMED.get(unit, unit) if layer is not None and layer.duration is None else unit


def layer_rows(fit: "LindbladFit", layer: Layer) -> list[Row]:
    """The results for one layer, in the order of ``UNITS``."""
    live = [q for q in fit._space.qubits if fit.physical_qubits[q] not in fit.left_out]
    average = CycleAverage(layer, fit.physical_qubits)
    reader = _Reader(fit, average, layer.step)
    rows = [Row("phase", (q,), *reader.phase(q)) for q in live]
    gates: dict[Region, Key] = {}
    for cluster in whole_clusters(layer, average, live):
        rows += reader.gate_errors(tuple(sorted(average.qubits(cluster))))
        gates |= gate_axes(cluster, average)
    for pair, own in gates.items():
        rows.append(Row("conditional_phase", pair, *reader.conditional_phase(own)))
        rows.append(Row("swap_angle", pair, *reader.swap_angle(pair)))
    for name, pair in fit._reported():
        if name == "zz" and pair not in gates:
            rows.append(Row("crosstalk", pair, *reader.crosstalk(pair)))
    rows = [row._replace(stderr=math.inf) if _aliased(fit, row) else row for row in rows]
    return sorted(rows, key=lambda row: (list(UNITS).index(row.name), row.qubits))


def _aliased(fit: "LindbladFit", row: Row) -> bool:
    """Whether the depths leave open a frequency that the row rests on."""
    names = [fit.physical_qubits[q] for q in row.qubits]
    return any(f.kind == "aliased" and f.bad and f.concerns(names, row.name) for f in fit.findings)


class _Reader:
    """Reads linear functions of a fit's coefficients. T is the time of one layer."""

    def __init__(self, fit: "LindbladFit", average: CycleAverage, step: float) -> None:
        self.fit, self.average, self.step = fit, average, step
        self.model, self.spread = terms_of(fit.model), fit._spread

    def linear(self, weights: Mapping[Key, float]) -> tuple[float, float]:
        """T times a combination, and its error.

        A coefficient that was not selected enters with its own estimate. Its correlations are not
        kept, so such errors add in full.
        """
        fitted = {key: w for key, w in weights.items() if key in self.spread.row}
        rest = {key: w for key, w in weights.items() if key not in fitted}
        value = sum(w * self.model.get(key) for key, w in fitted.items())
        value += sum(w * terms_of(self.fit.estimate).get(key) for key, w in rest.items())
        loose = sum(
            abs(w) * terms_of(self.fit.stderr).get(key, math.inf) for key, w in rest.items()
        )
        error = math.hypot(self.spread.error(fitted), loose)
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

    def gate_errors(self, qubits: Region) -> Iterator[Row]:
        """The average gate infidelity of exp(T·L) on a cluster, and its two parts.

        With d = 2ⁿ it is near d/(d+1) (T tr G + T² Σ h²). The incoherent part is that of G alone.
        """
        share, step = 1 / (1 + 0.5 ** len(qubits)), self.step
        near = dict(self.model.near(qubits).items())
        rows = {j for q in qubits for j in self.spread.rows_by_qubit.get(q, ())}
        keys = [key for j in sorted(rows) if (key := self.spread.keys[j])[1] >= 0]  # of h and G
        rates = {key: share * step for key in keys if _is_rate(key)}
        loose = 0.0
        if not rates.keys() >= set(inside := _rate_keys(qubits)):
            # Too weak to select singly, the rates still add up: take them all before selection.
            near |= {key: terms_of(self.fit.estimate).get(key) for key in inside}
            errors = [terms_of(self.fit.stderr).get(key, math.inf) for key in inside]
            loose = share * step * math.hypot(*errors)
            rates = {key: weight for key, weight in rates.items() if key not in inside}
        fields = [key for key in keys if is_hamiltonian(key) and set(key[0]) <= set(qubits)]
        slopes = {key: 2 * share * step**2 * self.model.get(key) for key in fields}
        curvature = (
            math.sqrt(2) * share * sum(self.spread.error({key: step}) ** 2 for key in fields)
        )

        def infidelity(terms: Mapping[Key, float]) -> float:
            channel = linalg.expm(step * Terms.from_items(terms.items()).ptm(qubits))
            return float(share * (1 - channel.trace() / len(channel)))

        incoherent = infidelity({key: v for key, v in near.items() if not is_hamiltonian(key)})
        wander = sum((math.pi * step * self.fit.slow_noise.rms(q)) ** 2 for q in qubits)
        coherent = max(infidelity(near) - incoherent, 0) + share * wander
        for name, value, weights, extra in (
            ("gate_error", incoherent + coherent, rates | slopes, math.hypot(loose, curvature)),
            ("coherent_error", coherent, slopes, curvature),
            ("incoherent_error", incoherent, rates, loose),
        ):
            error = math.hypot(self.spread.error(weights), extra)
            yield Row(name, qubits, *((value, error) if error < math.inf else UNMEASURED))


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
