"""The result of learning."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace
from .._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, H_ZZ, Key, Terms
from . import exports, prediction, quantities
from .coefficients import Coefficients, Magnitudes, pack_terms, unpack_terms
from .model import Lindbladian
from .slow_noise import SlowNoise
from .storage import Stored

if TYPE_CHECKING:
    import pandas as pd

_ONE_SIDED_95 = 1.6448536269514722
_ALL_PAIRS_UP_TO = 8
_NEEDED = {"T1": (G_XX, G_YY), "T2": (G_XX, G_YY, G_ZZ), "detuning": (H_Z,)}


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about a fit.

    Attributes:
        kind: A fixed word for programs to act on; ``docs/method.md`` lists them.
        qubits: The physical qubits concerned; empty if it concerns all.
        message: The text, which also stands in ``fit.warnings``.
        bad: Whether it makes the quality bad.
        size: For a misfit, the RMS excess residual of the measured expectation values.
    """

    kind: str
    qubits: Region
    message: str
    bad: bool = True
    size: float = 0.0


@dataclass
class Spread:
    """The covariance ``factor @ factor.T`` of the coefficients ``keys``."""

    keys: list[Key]
    factor: Array

    @cached_property
    def row(self) -> dict[Key, int]:
        """The row of each key."""
        return {key: j for j, key in enumerate(self.keys)}

    @cached_property
    def rows_by_qubit(self) -> dict[int, list[int]]:
        """The rows that involve each qubit."""
        found: dict[int, list[int]] = {}
        for j, (support, _) in enumerate(self.keys):
            for q in support:
                found.setdefault(q, []).append(j)
        return found

    def compact(self) -> "Spread":
        """The same covariance, with no more columns than rows."""
        rows, columns = self.factor.shape
        if not 0 < rows < columns:
            return self
        return Spread(self.keys, np.transpose(np.linalg.qr(self.factor.T, mode="r")))


@dataclass(eq=False, repr=False)
class LindbladFit(Stored):
    """A learned generator, with its errors and a verdict on the fit.

    ``model``, ``estimate`` and ``stderr`` number the qubits 0, 1, 2, ... as the data does.
    Tables and warnings use ``physical_qubits``.

    Attributes:
        model: The valid, sparse generator.
        estimate: Every coefficient, before selection and projection.
        stderr: Their standard errors; infinite for terms that the data does not determine.
        method: ``"likelihood"`` or ``"derivative"``.
        physical_qubits: The name of each qubit.
        findings: The warnings, as records.
        left_out: The physical qubits that have no results.
        readout_error: P(1|0) and P(0|1) of each qubit, shape (qubits, 2).
        readout_stderr: Their errors.
        prep_error: Each qubit's probability of starting in the opposite state.
        prep_stderr: Its error.
        details: What the estimator chose and measured; ``docs/api.md`` lists the keys.
    """

    _FORMAT = "qiskit_lindblad.LindbladFit"

    model: Lindbladian
    estimate: Coefficients
    stderr: Magnitudes
    method: str
    physical_qubits: Region
    findings: list[Finding]
    left_out: Region
    readout_error: Array
    readout_stderr: Array
    prep_error: Array
    prep_stderr: Array
    _space: SearchSpace
    _spread: Spread
    details: dict[str, Any] = field(default_factory=dict)
    slow_noise: SlowNoise = field(default_factory=SlowNoise)

    @property
    def quality(self) -> str:
        """``"good"`` or ``"bad"``; :attr:`warnings` gives the reasons."""
        return "bad" if any(finding.bad for finding in self.findings) else "good"

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the fit, or worth knowing about it."""
        return [finding.message for finding in self.findings]

    @cached_property
    def upper_limit(self) -> Magnitudes:
        """A 95% limit on the size of each coefficient, for those not found above all."""
        errors = self.stderr._terms.blocks
        limits = {
            support: (codes, np.abs(values) + _ONE_SIDED_95 * errors[support][1])
            for support, (codes, values) in self.estimate._terms.blocks.items()
        }
        return Magnitudes(Terms(limits), self.model.num_qubits)

    def predict(
        self, observable: SparsePauliOp, prep: str, t: float, tolerance: float = 1e-4
    ) -> prediction.Prediction:
        """``model.predict``, with the error of the model's terms in the result's ``stderr``."""
        model = self.model
        return prediction.predict(
            model._terms, model.num_qubits, observable, prep, t, tolerance, self._spread
        )

    def _linear(self, name: str, qubits: Region) -> tuple[float, float]:
        """1/T1, 1/T2, detuning or zz of the model, and its error."""
        value = quantities.linear(name, qubits, self.model._terms)
        spread = self._spread
        if name == "zz" and (key := (tuple(sorted(qubits)), H_ZZ)) not in spread.row:
            error = np.hypot(self.estimate._terms.get(key), self.stderr._terms.get(key, np.inf))
            return value, float(2 / np.pi * error)
        rows = spread.rows_by_qubit.get(qubits[0], [])
        keys = (spread.keys[j] for j in rows)
        weights = [quantities.weights(name, qubits, s, np.array([code]))[0] for s, code in keys]
        error = np.linalg.norm(np.array(weights) @ spread.factor[rows]) if any(weights) else np.inf
        needed = [(qubits, code) for code in _NEEDED.get(name, ())]
        error = error if all(key in spread.row for key in needed) else np.inf
        return value, float(np.hypot(error, self._unselected_zz(qubits[0]) * (name == "detuning")))

    def _unselected_zz(self, qubit: int) -> float:
        """The size, beyond their noise, of the ZZ couplings that a detuning leaves out."""
        pairs = (s for s in self.estimate._terms.touching.get(qubit, ()) if len(s) == 2)
        keys = [key for pair in pairs if (key := (pair, H_ZZ)) not in self._spread.row]
        excess = [self.estimate._terms.get(k) ** 2 - self.stderr._terms.get(k) ** 2 for k in keys]
        return float(np.sqrt(max(sum(x for x in excess if np.isfinite(x)), 0)) / np.pi)

    def _reported(self) -> list[tuple[str, Region]]:
        """The quantities that the fit has results for."""
        live = [q for q in self._space.qubits if self.physical_qubits[q] not in self.left_out]
        pairs = {s for s in self.model._terms.blocks if len(s) == 2 and set(s) <= set(live)}
        if self._space.edges is not None or len(self._space.qubits) <= _ALL_PAIRS_UP_TO:
            pairs |= {s for s in self._space.within(live).supports if len(s) == 2}
        singles = [(name, (q,)) for name in ("T1", "T2", "detuning") for q in live]
        return [*singles, *(("zz", pair) for pair in sorted(pairs))]

    def _quality_of(self, names: Sequence[int]) -> str:
        concern = (f.bad and (not f.qubits or set(names) & set(f.qubits)) for f in self.findings)
        return "bad" if any(concern) else "good"

    def summary(self) -> "pd.DataFrame":
        """T1, T2, detuning and zz of the model: name, qubits, value, stderr, unit and quality."""
        import pandas as pd

        rows = []
        for name, qubits in self._reported():
            value, error = quantities.from_linear(name, *self._linear(name, qubits))
            names = tuple(self.physical_qubits[q] for q in qubits)
            quality = self._quality_of(names) if np.isfinite(error) else "bad"
            rows.append((name, names, value, error, quantities.UNITS[name], quality))
        return pd.DataFrame(rows, columns=["name", "qubits", "value", "stderr", "unit", "quality"])

    def _model_errors(self) -> Terms:
        """The error of each term of the model: from the refit, where it took part."""
        spread = self._spread
        sizes = np.linalg.norm(spread.factor, axis=1)
        return Terms.from_items(
            (
                key,
                sizes[spread.row[key]]
                if key in spread.row
                else self.stderr._terms.get(key, np.inf),
            )
            for key, _ in self.model._terms.items()
        )

    def to_dataframe(self, all_terms: bool = False) -> "pd.DataFrame":
        """The model's terms with errors, largest first. Letter j of a term acts on ``qubits[j]``.

        With ``all_terms``, every estimated coefficient instead, with its upper limit and its
        value in the model.
        """
        names = self.physical_qubits
        if not all_terms:
            return exports.term_table(self.model._terms, names, stderr=self._model_errors())
        return exports.term_table(
            self.estimate._terms,
            names,
            stderr=self.stderr._terms,
            upper_limit=self.upper_limit._terms,
            model=self.model._terms,
        )

    def __repr__(self) -> str:
        n = self.model.num_qubits
        return f"<LindbladFit by {self.method}: {n} qubit{'s' * (n > 1)}, quality {self.quality}>"

    def __str__(self) -> str:
        table = self.summary().to_string(index=False, max_rows=60, float_format="{:.4g}".format)
        return "\n".join([repr(self)[1:-1], table, *(f"warning: {w}" for w in self.warnings)])

    _SPAM = ("readout_error", "readout_stderr", "prep_error", "prep_stderr")

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {
            "model": self.model._pack()[0],
            "method": self.method,
            "physical_qubits": self.physical_qubits,
            "left_out": self.left_out,
            "findings": [asdict(finding) for finding in self.findings],
            "space": asdict(self._space),
            "spread_keys": self._spread.keys,
            "details": self.details,
        }
        arrays = pack_terms("estimate", self.estimate._terms)
        arrays["stderr_values"] = pack_terms("stderr", self.stderr._terms)["stderr_values"]
        arrays["spread_factor"] = self._spread.factor
        return header, arrays | {name: getattr(self, name) for name in self._SPAM}

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        model = Lindbladian._unpack(header["model"], {})
        errors = arrays | {"estimate_values": arrays["stderr_values"]}
        space = header["space"]
        edges = None if space["edges"] is None else tuple(map(tuple, space["edges"]))
        keys = [(tuple(support), code) for support, code in header["spread_keys"]]
        return cls(
            model=model,
            estimate=Coefficients(unpack_terms("estimate", arrays), model.num_qubits),
            stderr=Magnitudes(unpack_terms("estimate", errors), model.num_qubits),
            method=header["method"],
            physical_qubits=tuple(header["physical_qubits"]),
            findings=[Finding(**f | {"qubits": tuple(f["qubits"])}) for f in header["findings"]],
            left_out=tuple(header["left_out"]),
            _space=SearchSpace(**space | {"qubits": tuple(space["qubits"]), "edges": edges}),
            _spread=Spread(keys, arrays["spread_factor"]),
            details=header["details"],
            **{name: arrays[name] for name in cls._SPAM},
        )


def as_fit(value: Any, name: str = "fit") -> LindbladFit:
    """Return ``value``, which must be a fit."""
    if not isinstance(value, LindbladFit):
        raise LindbladError(
            f"{name} must be a LindbladFit, which has error bars; got {type(value).__name__}."
        )
    return value
