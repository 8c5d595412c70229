"""A device's model from what was measured, with published values for the rest."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import Key, Pauli, entry_keys, is_hamiltonian, key_paulis
from .._backend.calibration import Calibration
from .._backend.timing import ALAP
from .._core.base.notices import gate_text
from .._core.base.provenance import RunInfo
from .._core.dynamics.averaging import moment_of
from .._core.fit import LindbladFit
from .._core.generators.covariance import Covariance, joined
from .._core.generators.jumps import PauliSum, kossakowski, relaxation, support
from .._core.generators.slow_noise import SlowNoise
from .._core.layers.gate_noise import GateNoise
from .._core.model import from_sums, hamiltonian_of, jumps_of, set_omits_slow_noise
from .._core.results.findings import Finding, qubit_text
from .._core.results.quantities import RANK, published_row
from .._core.results.record import covariance_of
from .._core.results.row import Row
from .._core.results.summary import rows_of
from .._estimators.device import DeviceEstimates
from .._estimators.gates.verdict import GateEstimates
from .published import (
    GateKey,
    Times,
    calibrated_away,
    gate_key,
    listed_gates,
    published_gate,
    published_times,
)
from .record import ASSUMED_ERROR, DeviceRecord, scaling_covariance

_FALLBACKS = {
    ("T1", "T2", "readout_error"): "T1, T2 or the readout error",
    ("zz",): "the zz",
    ("gate_error",): "the error",
}


def assemble(
    run: RunInfo,
    calibration: Calibration,
    estimates: DeviceEstimates,
    findings: Iterable[Finding] = (),
) -> DeviceRecord:
    """Join what was measured and the published values."""
    target, fit = calibration.target, estimates.fit
    parts = _Parts(
        calibration, [*(fit.findings if fit else ()), *estimates.gates.findings, *findings]
    )
    if fit is not None:
        parts.add_fit(fit)
    parts.add_gates(estimates.gates)
    parts.fill()
    slow = SlowNoise(*parts.slow)
    idle = from_sums(target.num_qubits, parts.h, parts.jumps)
    set_omits_slow_noise(idle, bool(slow))
    return DeviceRecord(
        idle,
        slow,
        {(gate.name, gate.qubits): gate for gate in parts.gates.values()},
        parts.prep[0],
        parts.readout[0],
        target,
        spread=joined(parts.covariances),
        prep_stderr=parts.prep[1],
        readout_stderr=parts.readout[1],
        rows=sorted(parts.rows.values(), key=lambda row: (RANK[row.name], row.gate, row.site)),
        findings=[
            *parts.findings,
            *_assumed_timing(calibration, estimates),
            *_fallbacks(list(parts.rows.values())),
        ],
        fit=fit,
        run=replace(run, calibration=calibration),
        scheduling=estimates.scheduling or calibration.scheduling,
        pulse_width=estimates.pulse_width,
    )


class _Parts:
    """The pieces of a model while it is put together, all on physical qubits."""

    def __init__(self, calibration: Calibration, findings: list[Finding]) -> None:
        self.calibration, self.findings = calibration, findings
        n = calibration.target.num_qubits
        self.h: PauliSum = {}
        self.jumps: list[PauliSum] = []
        self.covariances: list[Covariance] = []
        self.gates: dict[GateKey, GateNoise] = {}
        self.rows: dict[tuple[str, GateKey], Row] = {}
        self.slow: Floats = np.zeros((2, n))  # widths, splittings
        self.prep: Floats = np.zeros((2, n))  # values, errors
        self.readout = np.multiply.outer([1, ASSUMED_ERROR], calibration.readout_error)

    def _put(self, row: Row) -> None:
        self.rows[row.name, (row.gate, row.qubits if row.gate else row.site)] = row

    def _known(self, name: str, *qubits: int) -> Row | None:
        """An idle row, if the data determines it."""
        row = self.rows.get((name, ("", qubits)))
        return row if row is not None and math.isfinite(row.stderr) else None

    def add_fit(self, fit: LindbladFit) -> None:
        names = fit.physical_qubits
        for row in rows_of(fit):
            self._put(row)
        timed = {q for q in names if self._known("T1", q) and self._known("T2", q)}
        self.h = _renamed(hamiltonian_of(fit.model), names)
        for jump in (_renamed(jump, names) for jump in jumps_of(fit.model)):
            if len(sites := support(jump)) > 1 or sites[0] in timed:
                self.jumps.append(jump)
        self.covariances.append(_physical_covariance(covariance_of(fit), names, timed))
        for j, q in enumerate(names):
            self.slow[:, q] = fit.slow_noise.width(j), fit.slow_noise.splitting(j)
            if self._known("readout_error", q):
                self.readout[:, q] = fit.readout_error[j], fit.readout_stderr[j]
                # What passes for readout error may be preparation's: at most this much, evenly.
                chance = np.nan_to_num(fit.prep_error[j])
                most = (chance + fit.readout_error[j].min()) / math.sqrt(3)
                self.prep[:, q] = chance, np.fmin(fit.prep_stderr[j], most)

    def add_gates(self, results: GateEstimates) -> None:
        self.gates |= {gate_key(gate.name, gate.qubits): gate for gate in results.noises}
        for row in results.rows:
            self._put(row)

    def fill(self) -> None:
        """Take the published value of whatever is still missing."""
        target = self.calibration.target
        times, lacking = published_times(target)
        for q, own in times.items():
            self._fill_times(q, own)
            if not self._known("readout_error", q):
                self._put(published_row("readout_error", (q,), self.readout[0, q].mean()))
        for pair, hertz in self.calibration.zz.items():
            self._fill_coupling(pair, hertz)
        for key, (duration, error) in listed_gates(target).items():
            if key not in self.gates:
                self._fill_gate(key, duration, error, times)
        unmeasured = [q for q in lacking if not (self._known("T1", q) and self._known("T2", q))]
        self.findings += _unpublished(unmeasured, len(lacking) == len(times), self.gates)

    def _fill_gate(self, key: GateKey, duration: float, error: float | None, times: Times) -> None:
        (name, qubits), h = key, {}
        if len(qubits) == 2 and (coupling := self.h.get(tuple((q, 3) for q in sorted(qubits)))):
            operation = self.calibration.target.operation_from_name(name)
            h = calibrated_away(operation, 4 * coupling.real * duration)
        self.gates[key] = published_gate(key, duration, error, times, h)
        self._put(published_row("gate_error", qubits, math.nan if error is None else error, name))

    def _fill_times(self, qubit: int, published: tuple[float, float]) -> None:
        rows = [self._known(name, qubit) for name in ("T1", "T2")]
        if all(rows):
            return
        t1 = rows[0].value if rows[0] else published[0]
        t2 = rows[1].value if rows[1] else min(published[1], 2 * t1)
        for name, row, time in zip(("T1", "T2"), rows, (t1, t2), strict=True):
            self._put(row or published_row(name, (qubit,), time))
        for jump in relaxation(qubit, t1, t2):
            self.jumps.append(jump)
            self.covariances.append(scaling_covariance(dict(kossakowski([jump]))))

    def _fill_coupling(self, pair: Region, hertz: float) -> None:
        z = [(q, 3) for q in pair]
        if self._known("zz", *pair) or tuple(z) in self.h:
            return
        both = {(z[0],): -1, (z[1],): -1, tuple(z): 1}  # |11⟩⟨11|, which moves no detuning
        terms: dict[Pauli, float] = {p: sign * np.pi * hertz / 2 for p, sign in both.items()}
        self.h |= {string: self.h.get(string, 0) + value for string, value in terms.items()}
        self.covariances.append(
            scaling_covariance({entry_keys((), p)[1]: v for p, v in terms.items()})
        )
        self._put(published_row("zz", pair, hertz))


def _renamed(terms: PauliSum, names: Region) -> PauliSum:
    return {tuple(sorted((names[q], x) for q, x in string)): v for string, v in terms.items()}


def _physical_covariance(covariance: Covariance, names: Region, timed: set[int]) -> Covariance:
    """A fit's covariance on physical qubits, without the jumps that published ones replace."""
    rows, keys, signs = [], [], []
    for j, key in enumerate(covariance.keys):
        moved, sign = _physical_key(key, names)
        own_jump = len(key[0]) == 1 and moment_of(key) is None and not is_hamiltonian(key)
        if not own_jump or moved[0][0] in timed:
            rows.append(j)
            keys.append(moved)
            signs.append(sign)
    taken, column = covariance.take(rows, keys), np.array(signs)[:, None]
    return Covariance(
        keys, taken.factor * column, None if taken.null is None else taken.null * column
    )


def _physical_key(key: Key, names: Region) -> tuple[Key, int]:
    """A key on other qubits. Where their order changes, an imaginary part may change its sign."""
    sites = tuple(names[q] for q in key[0])
    if sites == tuple(sorted(sites)):
        return (sites, key[1]), 1
    row, column = key_paulis(key)
    imaginary = key != entry_keys(row, column)[0]
    first, second = (tuple(sorted((names[q], x) for q, x in string)) for string in (column, row))
    real, imag, sign = entry_keys(first, second)
    return (imag, sign) if imaginary else (real, 1)


def _unpublished(
    qubits: Sequence[int], everywhere: bool, gates: Mapping[GateKey, GateNoise]
) -> Iterator[Finding]:
    """Name what has neither a measured nor a usable published value."""
    if qubits:
        stand_in = "no decay for what it lacks" if everywhere else "the device's median"
        message = f"The backend lacks T1 or T2 of {qubit_text(qubits)}; the model has {stand_in}."
        yield Finding("unpublished", tuple(qubits), message, bad=False, quantities=("T1", "T2"))
    if broken := [key for key, gate in gates.items() if not (gate.measured or gate.good)]:
        sites = tuple(sorted({q for _, own in broken for q in own}))
        message = (
            f"The backend lists no usable error for the gates {gate_text(broken)}. The model has "
            "what it lists, and a prediction that uses one warns."
        )
        yield Finding("unpublished", sites, message, bad=False, quantities=("gate_error",))


def _assumed_timing(calibration: Calibration, estimates: DeviceEstimates) -> Iterator[Finding]:
    """Say that the scheduling was not measured. On one qubit there is nothing to schedule."""
    if estimates.scheduling is None and calibration.target.num_qubits > 1:
        late = calibration.scheduling == ALAP
        message = (
            f"The backend is assumed to run an unscheduled circuit as {'late' if late else 'soon'} "
            "as possible, which was not measured. Schedule a circuit to be sure of its timing."
        )
        yield Finding("assumed_scheduling", (), message, bad=False, quantities=("scheduling",))


def _fallbacks(rows: Sequence[Row]) -> Iterator[Finding]:
    """Say what was not measured."""
    blind = "which have no detuning, slow noise or coherent gate error"
    if not any(row.measured for row in rows):
        message = f"Nothing was measured: the model has the backend's published values, {blind}."
        yield Finding("published", (), message, bad=False)
        return
    published = [row for row in rows if not row.measured]
    for names, phrase in _FALLBACKS.items():
        if sites := [(row.gate, row.qubits) for row in published if row.name in names]:
            qubits = tuple(sorted({q for _, own in sites for q in own}))
            where = gate_text(sites) if len(names) == 1 else qubit_text(qubits)
            message = f"Not measured, and taken as published: {phrase} of {where}."
            yield Finding("published", qubits, message, bad=False, quantities=names)
