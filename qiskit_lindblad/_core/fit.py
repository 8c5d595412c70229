"""The result of learning."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace
from .._algebra.terms import Key, Terms
from .base.provenance import RunInfo
from .base.storage import Stored
from .dynamics import exports, prediction
from .generators.coefficients import Coefficients, Magnitudes, pack_terms, terms_of, unpack_terms
from .generators.slow_noise import LearnedSlowNoise, SlowNoise
from .generators.spread import Spread
from .layers.layer import Layer
from .model import Lindbladian
from .results import gate_export, gate_results, layer_fit, summary
from .results.findings import Finding, grouped

if TYPE_CHECKING:
    import pandas as pd

_ONE_SIDED_95 = 1.6448536269514722


@dataclass(eq=False, repr=False)
class LindbladFit(Stored):
    """A learned generator, with its errors and a verdict on the fit.

    ``model``, ``estimate`` and ``stderr`` number the qubits 0, 1, 2, ... as the data does.
    Tables and warnings use ``physical_qubits``.

    Attributes:
        model: The valid, sparse generator: the Markovian part, whose T2 an echo measures.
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
        slow_noise: The frequency noise that holds for a shot, with ``stderr`` and ``upper_limit``.
        layer: The gate layer that ran during the delays, if any.
        run: Where and when the counts were taken, as far as that is known.
    """

    _FORMAT = "qiskit_lindblad.LindbladFit"
    _VERSION = 2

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
    layer: Layer | None = None
    run: RunInfo = field(default_factory=RunInfo)
    _instrument: dict[Key, float] = field(default_factory=dict)  # pulse and readout parameters

    def __post_init__(self) -> None:
        self.model._omits_slow_noise = bool(self.slow_noise)

    @property
    def quality(self) -> str:
        """``"good"`` or ``"bad"``; :attr:`warnings` gives the reasons."""
        return "bad" if any(finding.bad for finding in self.findings) else "good"

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the fit, or worth knowing about it. Alike findings share a line."""
        return grouped(self.findings)

    @property
    def bad_qubits(self) -> Region:
        """The physical qubits that a bad finding concerns."""
        fitted = (self.physical_qubits[q] for q in self._space.qubits)
        return tuple(q for q in fitted if self._quality_of([q]) == "bad")

    @cached_property
    def upper_limit(self) -> Magnitudes:
        """A 95% limit on the size of each coefficient, for those not found above all."""
        errors = terms_of(self.stderr).blocks
        limits = {
            support: (codes, np.abs(values) + _ONE_SIDED_95 * errors[support][1])
            for support, (codes, values) in terms_of(self.estimate).blocks.items()
        }
        return Magnitudes(Terms(limits), self.model.num_qubits)

    def predict(
        self, observable: SparsePauliOp, prep: str, t: float, tolerance: float = 1e-4
    ) -> prediction.Prediction:
        """``model.predict``, averaged over the slow noise, with its error in ``stderr``."""
        n, terms = self.model.num_qubits, self._dynamics
        return prediction.predict(
            terms, n, observable, prep, t, tolerance, self._spread, self.slow_noise
        )

    @cached_property
    def _dynamics(self) -> Terms:
        """The model, with what the ideal layer does between whole cycles."""
        ideal = terms_of(layer_fit.ideal_model(self.layer, self.physical_qubits))
        return Terms.from_items([*terms_of(self.model).items(), *ideal.items()])

    def _linear(self, name: str, qubits: Region) -> tuple[float, float]:
        if (name, qubits) not in self._linear_forms:
            self._linear_forms[name, qubits] = summary.linear(self, name, qubits)
        return self._linear_forms[name, qubits]

    @cached_property
    def _linear_forms(self) -> dict[tuple[str, Region], tuple[float, float]]:
        return {}

    def _reported(self) -> list[tuple[str, Region]]:
        return summary.reported(self)

    def _quality_of(self, names: Sequence[int], quantity: str | None = None) -> str:
        # A value of unknown sign is bad, though it does not make the fit so.
        grave = (f for f in self.findings if f.bad or (quantity and f.kind == "unsigned"))
        return "bad" if any(f.concerns(names, quantity) for f in grave) else "good"

    def summary(self) -> "pd.DataFrame":
        """T1, T2, T2*, detuning, slow noise and zz, after what a layer's gates do.

        The columns are name, qubits, value, stderr, unit and quality. What the data does not
        determine has an infinite error and is bad.
        """
        import pandas as pd

        rows = []
        for name, qubits, value, error, unit in summary.rows(self):
            names = tuple(self.physical_qubits[q] for q in qubits)
            quality = self._quality_of(names, name) if np.isfinite(error) else "bad"
            rows.append((name, names, value, error, unit, quality))
        return pd.DataFrame(rows, columns=["name", "qubits", "value", "stderr", "unit", "quality"])

    def averaged_out(self) -> "pd.DataFrame":
        """The terms that a layer's cycle removes or merges: term, qubits, kept and becomes."""
        return layer_fit.averaged_out(self, self.layer)

    def to_pauli_lindblad_map(self, qubits: Any = None) -> PauliLindbladMap:
        """Pauli noise of one layer for the runtime's mitigation, on physical qubits or a box's.

        It assumes that every layer is twirled, and that an error and its image under the gate are
        equally likely. For idle periods, see the model's method of this name.
        """
        return gate_export.layer_map(self, self.layer, qubits)

    def _model_errors(self) -> Terms:
        """The error of each term of the model: from the refit, where it took part."""
        spread = self._spread
        return Terms.from_items(
            (
                key,
                spread.error({key: 1})
                if key in spread.row
                else terms_of(self.stderr).get(key, np.inf),
            )
            for key, _ in terms_of(self.model).items()
        )

    def to_dataframe(self, all_terms: bool = False) -> "pd.DataFrame":
        """The model's terms with errors, largest first. Letter j of a term acts on ``qubits[j]``.

        With ``all_terms``, every estimated coefficient instead, with its upper limit and its
        value in the model.
        """
        names = self.physical_qubits
        if all_terms:
            columns = {"stderr": self.stderr, "upper_limit": self.upper_limit, "model": self.model}
            terms = {name: terms_of(column) for name, column in columns.items()}
            table = exports.term_table(terms_of(self.estimate), names, **terms)
        else:
            table = exports.term_table(terms_of(self.model), names, stderr=self._model_errors())
        units = {unit: gate_results.unit_under(self.layer, unit) for unit in set(table["unit"])}
        return table.assign(unit=table["unit"].map(units))

    def __repr__(self) -> str:
        n, layer = self.model.num_qubits, f", {self.layer.describe()}" if self.layer else ""
        qubits = f"{n} qubit{'s' * (n > 1)}"
        return f"<LindbladFit by {self.method}: {qubits}{layer}, quality {self.quality}>"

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
            "layer": self.layer.to_header() if self.layer else None,
            "run": self.run.to_header(),
            "instrument": [[*key, value] for key, value in self._instrument.items()],
        }
        arrays = pack_terms("estimate", terms_of(self.estimate))
        arrays["stderr_values"] = pack_terms("stderr", terms_of(self.stderr))["stderr_values"]
        arrays["spread_factor"] = self._spread.factor
        if self._spread.null is not None:
            arrays["spread_null"] = self._spread.null
        if isinstance(self.slow_noise, LearnedSlowNoise):
            arrays["slow_noise"] = self.slow_noise._table
        return header, arrays | {name: getattr(self, name) for name in self._SPAM}

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        model = Lindbladian._unpack(header["model"], {})
        errors = arrays | {"estimate_values": arrays["stderr_values"]}
        space = header["space"]
        edges = None if space["edges"] is None else tuple(map(tuple, space["edges"]))
        keys = [(tuple(support), code) for support, code in header["spread_keys"]]
        slow = LearnedSlowNoise.unmeasured(model.num_qubits)
        findings = [
            Finding(**f | {name: tuple(f.get(name, ())) for name in ("qubits", "quantities")})
            for f in header["findings"]
        ]
        return cls(
            model=model,
            estimate=Coefficients(unpack_terms("estimate", arrays), model.num_qubits),
            stderr=Magnitudes(unpack_terms("estimate", errors), model.num_qubits),
            method=header["method"],
            physical_qubits=tuple(header["physical_qubits"]),
            findings=findings,
            left_out=tuple(header["left_out"]),
            _space=SearchSpace(**space | {"qubits": tuple(space["qubits"]), "edges": edges}),
            _spread=Spread(keys, arrays["spread_factor"], arrays.get("spread_null")),
            slow_noise=LearnedSlowNoise(arrays["slow_noise"]) if "slow_noise" in arrays else slow,
            layer=Layer.from_header(header["layer"]) if header.get("layer") else None,
            run=RunInfo.from_header(header.get("run")),
            _instrument={(tuple(s), code): v for s, code, v in header.get("instrument", ())},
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
