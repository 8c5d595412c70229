"""The result of learning."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Self

from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

from .._algebra.paulis import Array
from .._algebra.regions import Region, SearchSpace
from .._algebra.terms import Terms
from .base.provenance import RunInfo
from .base.storage import Stored
from .dynamics import exports, prediction
from .generators.coefficients import Coefficients, Magnitudes, pack_terms, terms_of, unpack_terms
from .generators.slow_noise import LearnedSlowNoise, table_of
from .layers.layer import Layer
from .model import Lindbladian
from .results import display, gate_export, layer_fit, packing, summary
from .results.packing import Header
from .results.quantities import quality_of, unit_under
from .results.record import SPAM, FitRecord, GateResults, model_errors
from .results.row import Row

if TYPE_CHECKING:
    import pandas as pd


class LindbladFit(FitRecord, display.Judged, Stored):
    """A learned generator, with its errors and a verdict on the fit.

    ``model``, ``estimate`` and ``stderr`` number the qubits 0, 1, 2, ... as the data does.
    Tables and warnings use ``physical_qubits``.

    Attributes:
        model: The valid, sparse generator: the Markovian part, whose T2 an echo measures.
        estimate: Every coefficient, before selection and projection, by ``h(label, qubits)`` and
            ``g(left, right, qubits)``.
        stderr: Their standard errors; infinite for terms that the data does not determine.
            That of an entry of G is se(real) + 1j·se(imaginary).
        method: ``"likelihood"`` or ``"derivative"``.
        physical_qubits: The name of each qubit.
        findings: The warnings, as records.
        left_out: The physical qubits that have no results.
        readout_error: P(1|0) and P(0|1) of each qubit, shape (qubits, 2).
        readout_stderr: Their errors.
        prep_error: Each qubit's probability of starting in the opposite state.
        prep_stderr: Its error.
        details: What the estimator chose and measured: ``window``, ``false_discovery``, ``shots``
            and ``version``, and where known ``coupling_map`` and ``neighbourhood``. The likelihood
            method adds ``regions``, ``truncation_error``, ``passes``, ``slow_noise``, and where
            ``pulse_errors`` and ``readout_crosstalk`` were fitted; after a screen of all pairs,
            ``pairs_screened`` and ``screened_zz_stderr`` (the median and the largest, in Hz). The
            derivative method adds ``degree``, ``guard_band`` (its 1,000 largest entries) and
            ``guard_band_size``.
        slow_noise: The frequency noise that holds for a shot: ``width(q)``, ``splitting(q)`` and
            ``rms(q)`` in Hz. Its ``stderr`` and ``upper_limit`` have the same three.
        layer: The gate layer that ran during the delays, if any. ``model`` is then the average
            over its cycle, with the gates' errors in it.
        run: Where and when the counts were taken, as far as that is known.
    """

    _FORMAT = "qiskit_lindblad.LindbladFit"
    _VERSION = 3

    @property
    def bad_qubits(self) -> Region:
        """The physical qubits that a bad finding concerns."""
        fitted = (self.physical_qubits[q] for q in self._space.qubits)
        return tuple(q for q in fitted if quality_of(self.findings, [q]) == "bad")

    @cached_property
    def layer_model(self) -> Lindbladian:
        """The whole noise of one layer, which acts as its ideal gates and ``channel(layer.step)``.

        Unlike :attr:`model`, it has the errors that a cycle hides, if the run had variants. Turning
        swaps and leakage enter as the dissipation that they cause in random circuits.
        """
        return gate_export.layer_model(self)

    def predict(
        self, observable: SparsePauliOp, prep: str, t: float, tolerance: float = 1e-4
    ) -> prediction.Prediction:
        """An expectation value after a wait, averaged over the slow noise.

        Args:
            observable: On the model's qubits.
            prep: The product state at the start, as a label over ``01+-rl``.
            t: Seconds. Under a layer, a whole number of its cycles.
            tolerance: The error allowed for leaving out distant qubits.

        Returns:
            A float, as from ``model.predict``, with its error from the fit's in ``stderr``.
        """
        n, terms = self.model.num_qubits, dynamics_of(self)
        return prediction.predict(
            terms, n, observable, prep, t, tolerance, self._spread, self.slow_noise
        )

    def summary(self) -> "pd.DataFrame":
        """What a layer's gates do, if any; then T1, T2, T2*, detuning, slow noise and zz.

        Under a layer the latter are averages over its cycle, with the gates' errors in them, and
        not the qubits' own. The table's corner then says so.

        Returns:
            The columns name, qubits, value, stderr, unit and quality, in seconds, hertz and
            radians. What the data does not determine has an infinite error and is bad.
        """
        return summary.frame(summary.in_summary(summary.rows_of(self)))

    def averaged_out(self) -> "pd.DataFrame":
        """The terms that a layer's cycle removes or merges: term, qubits, kept and becomes."""
        return layer_fit.averaged_out(self)

    def to_pauli_lindblad_map(
        self, qubits: Sequence[int] | CircuitInstruction | None = None
    ) -> PauliLindbladMap:
        """Pauli noise of one layer, for the runtime's error mitigation.

        It assumes that every layer is twirled, and that an error and its image under the gate are
        equally likely. For idle periods, see the model's method of this name.

        Args:
            qubits: Physical qubits, or a box of a transpiled circuit; by default all of the fit's.
                The map's qubit j is the j-th lowest of them.
        """
        return gate_export.layer_map(self, qubits=qubits)

    def to_dataframe(self, all_terms: bool = False) -> "pd.DataFrame":
        """The model's terms with errors, largest first. Letter j of a term acts on ``qubits[j]``.

        Args:
            all_terms: List every estimated coefficient instead, with its upper limit and its
                value in the model.
        """
        names = self.physical_qubits
        if all_terms:
            columns = {"stderr": self.stderr, "upper_limit": self.upper_limit, "model": self.model}
            terms = {name: terms_of(column) for name, column in columns.items()}
            table = exports.term_table(terms_of(self.estimate), names, **terms)
        else:
            table = exports.term_table(terms_of(self.model), names, stderr=model_errors(self))
        units = {unit: unit_under(self.layer, unit) for unit in set(table["unit"])}
        return table.assign(unit=table["unit"].map(units))

    def __repr__(self) -> str:
        n, layer = self.model.num_qubits, f", {self.layer.describe()}" if self.layer else ""
        qubits = f"{n} qubit{'s' * (n > 1)}"
        return f"<LindbladFit by {self.method}: {qubits}{layer}, quality {self.quality}>"

    def _shown(self) -> list[Row]:
        return summary.with_readout(summary.rows_of(self))

    def _pack(self) -> tuple[Header, dict[str, Array]]:
        header, arrays = packing.pack_covariance("spread", self._spread)
        header |= {
            "model": packing.pack_model(self.model),
            "method": self.method,
            "physical_qubits": self.physical_qubits,
            "left_out": self.left_out,
            "findings": packing.pack_findings(self.findings),
            "space": asdict(self._space),
            "details": self.details,
            "layer": self.layer.to_header() if self.layer else None,
            "run": self.run.to_header(),
            "instrument": [[*key, value] for key, value in self._instrument.items()],
        }
        arrays |= pack_terms("estimate", terms_of(self.estimate))
        arrays["stderr_values"] = pack_terms("stderr", terms_of(self.stderr))["stderr_values"]
        if isinstance(self.slow_noise, LearnedSlowNoise):
            arrays["slow_noise"] = table_of(self.slow_noise)
        if self._gates is not None:
            header["gates"], covariances = packing.pack_gates(self._gates.noises)
            header["gate_rows"] = packing.pack_rows(self._gates.rows)
            arrays |= covariances
        return header, arrays | {name: getattr(self, name) for name in SPAM}

    @classmethod
    def _unpack(cls, header: Header, arrays: dict[str, Array]) -> Self:
        model = packing.unpack_model(header["model"])
        errors = arrays | {"estimate_values": arrays["stderr_values"]}
        space = header["space"]
        edges = None if space["edges"] is None else tuple(map(tuple, space["edges"]))
        slow = LearnedSlowNoise.unmeasured(model.num_qubits)
        gates = None
        if "gates" in header:
            noises = packing.unpack_gates(header["gates"], arrays)
            gates = GateResults(noises, packing.unpack_rows(header["gate_rows"]))
        return cls(
            model=model,
            estimate=Coefficients(unpack_terms("estimate", arrays), model.num_qubits),
            stderr=Magnitudes(unpack_terms("estimate", errors), model.num_qubits),
            method=header["method"],
            physical_qubits=tuple(header["physical_qubits"]),
            findings=packing.unpack_findings(header["findings"]),
            left_out=tuple(header["left_out"]),
            _space=SearchSpace(**space | {"qubits": tuple(space["qubits"]), "edges": edges}),
            _spread=packing.unpack_covariance("spread", header, arrays),
            slow_noise=LearnedSlowNoise(arrays["slow_noise"]) if "slow_noise" in arrays else slow,
            layer=Layer.from_header(header["layer"]) if header.get("layer") else None,
            run=RunInfo.from_header(header.get("run")),
            _instrument={(tuple(s), code): v for s, code, v in header.get("instrument", ())},
            _gates=gates,
            details=header["details"],
            **{name: arrays[name] for name in SPAM},
        )


def dynamics_of(fit: LindbladFit) -> Terms:
    """The model, with what the ideal layer does between whole cycles."""
    if fit.layer is None:
        return terms_of(fit.model)
    ideal = terms_of(layer_fit.ideal_model(fit.layer, fit.physical_qubits))
    return Terms.from_items([*terms_of(fit.model).items(), *ideal.items()])
