"""The model of a whole device."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Self

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import StagedPassManager, Target

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._backend.calibration import Calibration
from .._backend.facts import as_backend
from .._core.base.provenance import published_run
from .._core.base.storage import Stored
from .._core.data import ShadowData, as_data
from .._core.dynamics.prediction import Prediction
from .._core.results import display, summary
from .._core.results.findings import Finding
from .._core.results.packing import Header
from .._core.results.row import Row
from .._estimators.device import DeviceEstimates, estimate_device
from . import exports, storing
from .assembly import assemble
from .compensation import passes, pipeline
from .compensation.beliefs import DRIFT
from .prediction import questions
from .prediction.budget_table import ErrorBudget
from .prediction.questions import Observable
from .record import BACKENDS, DeviceRecord
from .rules import noise_of
from .validity import checked_rows

if TYPE_CHECKING:
    import pandas as pd
    from qiskit_aer.noise import NoiseModel


@dataclass(eq=False, repr=False)
class DeviceModel(DeviceRecord, display.Judged, Stored):
    """The noise of a whole device, with its uncertainties: idling, gates and readout.

    Get one from ``DeviceLearning``, :meth:`learn`, :meth:`from_backend` or :meth:`load`. It covers
    all of the backend's qubits, by their physical numbers. Whatever was not measured has the
    backend's published value, and its row says so.

    Attributes:
        idle: The valid generator that acts at all times, during gates too.
        slow_noise: The frequency offsets that hold for a shot.
        gates: Each gate's own error, by its name and qubits. ``rz`` is virtual and perfect.
        prep_error: Each qubit's chance of starting in |1⟩.
        readout_error: P(1|0) and P(0|1) of each qubit, of shape (qubits, 2).
        target: The backend's operations, durations and time grid, with its published values.
        spread: The covariance of the idle generator and the slow noise; None if they are exact.
        prep_stderr: The errors of ``prep_error``.
        readout_stderr: The errors of ``readout_error``.
        rows: Every result as a record: those of :meth:`summary`, readout and preparation.
        findings: The warnings, as records.
        fit: The fit of the circuits that only wait, if there were any.
        run: Where and when the counts were taken, and what the backend published then.
        scheduling: ``"asap"`` or ``"alap"``: whether the backend runs an unscheduled circuit as
            soon or as late as possible. :attr:`warnings` says if that is only assumed.
        pulse_width: The share of a one-qubit gate's duration over which the qubit turns, with its
            error: 0 for an instant at its centre, and 1 for a square pulse.
    """

    _FORMAT = "qiskit_lindblad.DeviceModel"
    _VERSION = 2

    def __post_init__(self) -> None:
        self.rows = checked_rows(self)

    @classmethod
    def _of(cls, record: DeviceRecord, backend: BackendV2 | None = None) -> Self:
        model = cls(*(getattr(record, field.name) for field in fields(record)))
        BACKENDS[model] = backend
        return model

    @classmethod
    def from_backend(cls, backend: BackendV2 | Target, *, scheduling: str | None = None) -> Self:
        """Build a model from a backend's published values, for no device time.

        It has T1, T2, readout errors, zz where that is published, and for each gate the
        depolarising error that gives its published infidelity.

        Args:
            backend: A real or a fake backend, or its target. A target has no zz, and one readout
                error for both outcomes.
            scheduling: How it times an unscheduled circuit: ``"asap"`` or ``"alap"``. By default
                the latter for an IBM backend, and the former for any other and for a target.
        """
        calibration = Calibration.of(backend := as_backend(backend))
        if scheduling is not None:
            calibration = replace(calibration, scheduling=scheduling)
        return cls._of(
            assemble(published_run(backend, None, calibration), calibration, DeviceEstimates()),
            backend,
        )

    @classmethod
    def learn(
        cls,
        data: ShadowData,
        backend: BackendV2 | Target | None = None,
        *,
        edges: Iterable[Sequence[int]] | str | None = "coupling_map",
        slow_noise: bool = True,
        findings: Iterable[Finding] = (),
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Learn a model from the counts of a ``DeviceLearning`` run, or of any idle run.

        Args:
            data: The counts.
            backend: A backend or a target. Needed only if the data has no record of its own.
            edges: The pairs of physical qubits that may be coupled while they idle, or
                ``"coupling_map"``. With None, all pairs are searched.
            slow_noise: Whether to fit each qubit's quasi-static and charge-parity noise.
            findings: What is known to be amiss with the run, to be listed with the fit's own.
            executor: Runs the regions of the fits. By default they run on all cores.
            progress: Whether to show progress. By default long work does, on a terminal or in a
                notebook.

        Raises:
            LindbladError: If nothing describes the data's backend, or it is of another one.
        """
        data, backend = as_data(data), None if backend is None else as_backend(backend)
        if (calibration := data.run.calibration) is None:
            if backend is None:
                raise LindbladError(
                    "The data does not record its backend's gates and published values, as that "
                    "of DeviceLearning does; pass the backend too."
                )
            calibration = Calibration.of(backend)
        estimates = estimate_device(data, calibration.target, edges, slow_noise, executor, progress)
        return cls._of(assemble(data.run, calibration, estimates, findings), backend)

    @property
    def physical_qubits(self) -> Region:
        """The qubits of the run; for a model that was not learned, all."""
        return self.fit.physical_qubits if self.fit else tuple(range(self.target.num_qubits))

    @property
    def calibration_date(self) -> str | None:
        """When the backend had last renewed its published values, in ISO form, if it said."""
        return self.run.calibration.date if self.run.calibration else None

    @property
    def bad_qubits(self) -> Region:
        """The physical qubits that a bad finding concerns."""
        grave = [finding for finding in self.findings if finding.bad]
        return tuple(q for q in self.physical_qubits if any(f.concerns([q]) for f in grave))

    def summary(self) -> "pd.DataFrame":
        """Every gate's results, and T1, T2, T2*, detuning, slow noise and zz of idle qubits.

        Returns:
            The columns name, qubits, value, stderr, unit and quality of a fit's summary, and
            ``gate``, which is empty for idle rows. The quality is ``"published"``, with no error,
            where the value was not measured.
        """
        return summary.frame(summary.in_summary(self.rows), gate=True)

    def predict(
        self, circuit: QuantumCircuit, observable: Observable, tolerance: float = 1e-3
    ) -> Prediction:
        """The expectation value that a circuit gives on the device, before readout.

        Each qubit counts as it is when its final measurement begins. One without is taken when the
        last of those begins, or else at the circuit's end. A small light cone is evolved exactly,
        and a large one by Pauli propagation. A warning names any bad or unmeasured part of the
        model that the result rests on.

        Args:
            circuit: Transpiled for the device, with its parameters bound. It is timed by
                :attr:`scheduling`; delays, barriers and boxes are kept.
            observable: On physical qubits: a ``SparsePauliOp``, a ``SparseObservable``, a
                ``Pauli`` or its label.
            tolerance: The numerical error to aim for, as a share of the sum of the sizes of the
                observable's coefficients. Where it is out of reach, a warning says so.

        Returns:
            A float. Its ``stderr`` has the model's uncertainty and the numerical error, which is
            also given alone as ``truncation_error``. It has ``converged`` and ``qubits`` too.

        Raises:
            LindbladError: For a gate that the model lacks, control flow, or a circuit that is
                past the reach of Pauli propagation.
        """
        return questions.predict(noise_of(self), circuit, observable, tolerance)

    def error_budget(
        self, circuit: QuantumCircuit, observable: Observable | None = None, tolerance: float = 1e-3
    ) -> ErrorBudget:
        """Where a circuit's error comes from, by source and qubits.

        The rows add up to the infidelity of the output state, or to the observable's bias: its
        predicted value less its ideal one. Coherent sources interfere, so a row can be negative.
        Final measurements add ``readout`` rows on top of that. The trims of a compensated circuit
        count with the errors that they cancel. Beyond about seven qubits, the infidelity is an
        estimate to leading order in the errors.

        Args:
            circuit: As for :meth:`predict`.
            observable: Likewise, or None for the infidelity.
            tolerance: Likewise.

        Returns:
            A DataFrame with the columns source, qubits and error, largest first, whose method
            ``figure()`` draws it. A source is ``T1``, ``dephasing``, ``slow_noise``, ``detuning``,
            ``zz``, ``gate_coherent``, ``gate_incoherent``, ``leakage``, ``readout`` or ``other``,
            which has the preparation's error and the idle generator's remaining terms.
        """
        return questions.error_budget(noise_of(self), circuit, observable, tolerance)

    def compensate(
        self,
        circuit: QuantumCircuit | Sequence[QuantumCircuit],
        *,
        backend: BackendV2 | Target | None = None,
        decouple: bool = True,
        drift: float = DRIFT,
    ) -> QuantumCircuit | list[QuantumCircuit]:
        """Undo the coherent errors that the model knows, as the pass ``CompensateNoise`` does.

        Args:
            circuit: Transpiled for the device, or a list of such circuits.
            backend: The one that will run it, for a warning if it was recalibrated since.
            decouple: Whether to put pulses into the waits where the model says that they pay.
            drift: The RMS change of each detuning to allow for, in Hz.

        Returns:
            The scheduled circuit, in the backend's own gates and on its time grid; or a list.
        """
        if backend is not None:
            self.warn_if_recalibrated(backend)
        return passes.compensate(self, circuit, decouple=decouple, drift=drift)

    def pass_manager(
        self,
        optimization_level: int = 2,
        *,
        backend: BackendV2 | Target | None = None,
        decouple: bool = True,
        drift: float = DRIFT,
        **options: object,
    ) -> StagedPassManager:
        """Qiskit's preset pass manager on the measured target, which ends in :meth:`compensate`.

        Layouts are scored with T1, T2 and zz as well as gate and readout errors.

        Args:
            optimization_level: Qiskit's, from 0 to 3.
            backend: As for :meth:`compensate`.
            decouple: Likewise.
            drift: Likewise.
            **options: Those of ``generate_preset_pass_manager``, such as ``seed_transpiler``.
        """
        if backend is not None:
            self.warn_if_recalibrated(backend)
        return pipeline.pass_manager(
            self, self.to_target(), optimization_level, decouple=decouple, drift=drift, **options
        )

    def to_target(self) -> Target:
        """The backend's target, with measured coherence times, gate errors and readout errors.

        Where a fit is bad, the error is the worse of the measured and the published one.
        """
        return exports.measured_target(self)

    def to_noise_model(self) -> "NoiseModel":
        """A plain Aer ``NoiseModel``: each gate's channel, relaxation in delays, and readout.

        A gate's channel has its coherent error, and its qubits' idling while it runs. A warning
        names what the model has and Aer's cannot hold, such as zz and slow noise;
        ``digital_twin`` has those too.
        """
        return exports.noise_model(noise_of(self), self.target)

    def _shown(self) -> list[Row]:
        own = set(self.physical_qubits)
        return [row for row in summary.with_readout(self.rows) if own.issuperset(row.qubits)]

    def __repr__(self) -> str:
        name, n = f" of {self.run.backend}" if self.run.backend else "", self.target.num_qubits
        measured = len({row.site for row in self.rows if row.name == "T1" and row.measured})
        gates = sum(gate.measured for gate in self.gates.values())
        known = f"{measured} of {n} qubits and {gates} of {len(self.gates)} gates measured"
        return f"<DeviceModel{name}: {known}, quality {self.quality}>"

    def _pack(self) -> tuple[Header, dict[str, Array]]:
        return storing.pack(self)

    @classmethod
    def _unpack(cls, header: Header, arrays: dict[str, Array]) -> Self:
        return cls._of(storing.unpack(header, arrays))
