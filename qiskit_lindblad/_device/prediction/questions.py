"""The two questions that a model answers about a circuit, from their arguments to their results."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli as PauliOperator
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from ..._algebra.errors import LindbladError, positive
from ..._algebra.regions import shells
from ..._algebra.terms import Pauli
from ..._circuits.caveats import caveats
from ..._circuits.program import Program, build
from ..._circuits.schedule import Schedule, schedule
from ..._core.base.notices import warn
from ..._core.dynamics.prediction import Prediction, pauli_sum
from ..._core.generators.coefficients import terms_of
from ..._engines.expectation import fits_dense, pieces
from ..record import DeviceRecord
from . import budget
from .budget_table import ErrorBudget

Observable: TypeAlias = SparsePauliOp | SparseObservable | PauliOperator | str

_SPECTATOR_SHARE = 0.1  # of the tolerance, for each unused neighbour that is not simulated


def predict(
    device: DeviceRecord, circuit: QuantumCircuit, observable: Observable, tolerance: float
) -> Prediction:
    """An expectation value at the end of a circuit. ``DeviceModel.predict`` describes it."""
    timed, tolerance = schedule(circuit, device.target), positive("tolerance", tolerance)
    strings = _strings(observable, circuit, device)
    value, core = strings.pop((), 0.0), {q for string in strings for q, _ in string}
    program, scale = build(device, timed, core, _SPECTATOR_SHARE * tolerance), _scale(strings)
    gradient, error, met = np.zeros(len(program.values)), program.error * scale, []
    for piece in pieces(program, strings, tolerance):
        average = piece.average(program.values)
        value, error = value + average.value, error + piece.error + average.error
        gradient += average.gradient
        met.append(piece.engine.program)
    _report(device, timed, met, error, tolerance * scale)
    result, reached = Prediction(value), {q for own in met for q in own.qubits}
    result.stderr = math.hypot(program.parameters.stderr(gradient), error)
    result.truncation_error, result.converged = error, error <= tolerance * scale
    rings = shells(tuple(core), terms_of(device.idle).touching)
    result.radius = max(sum(1 for ring in rings if reached.intersection(ring)) - 1, 0)
    result.qubits = tuple(sorted(reached))
    return result


def error_budget(
    device: DeviceRecord, circuit: QuantumCircuit, observable: Observable | None, tolerance: float
) -> ErrorBudget:
    """The sources of a circuit's error. ``DeviceModel.error_budget`` describes them."""
    timed, tolerance = schedule(circuit, device.target), positive("tolerance", tolerance)
    allowed = _SPECTATOR_SHARE * tolerance
    if observable is None:
        program = build(device, timed, allowed=allowed, trims=True)
        if len(program.qubits) > len(timed.qubits) and not fits_dense(program):
            program = build(device, timed, trims=True)
        rows = budget.infidelity_rows(program, timed.qubits) if timed.qubits else {}
        rows |= budget.misread_rows(device.readout_error, timed.measured, 1 - sum(rows.values()))
        _report(device, timed, [program], 0.0, tolerance)
        return ErrorBudget.of(rows, "infidelity")
    strings = _strings(observable, circuit, device)
    strings.pop((), None)
    core = {q for string in strings for q, _ in string}
    program = build(device, timed, core, allowed, readout=True, trims=True)
    scale = _scale(strings)
    rows, met, error = budget.bias_rows(program, strings, tolerance)
    _report(device, timed, met, error + program.error * scale, tolerance * scale)
    return ErrorBudget.of(rows, "bias")


def _scale(strings: dict[Pauli, float]) -> float:
    return math.fsum(map(abs, strings.values()))


def _strings(
    observable: object, circuit: QuantumCircuit, device: DeviceRecord
) -> dict[Pauli, float]:
    if isinstance(observable, SparseObservable):
        observable = SparsePauliOp.from_sparse_observable(observable)
    if isinstance(observable, str | PauliOperator):
        try:
            observable = SparsePauliOp(observable)
        except QiskitError:
            raise LindbladError(
                f"An observable's label has a letter of IXYZ for each qubit; got {observable!r}."
            ) from None
    strings = pauli_sum(observable)
    width = getattr(observable, "num_qubits", 0)
    if width not in (circuit.num_qubits, device.target.num_qubits):
        raise LindbladError(
            f"The observable covers {width} qubits and the circuit {circuit.num_qubits}; move it "
            "to the physical qubits with observable.apply_layout(circuit.layout)."
        )
    return strings


def _report(
    device: DeviceRecord, timed: Schedule, met: Iterable[Program], error: float, tolerance: float
) -> None:
    for message in caveats(device, timed, met):
        warn(message)
    if error > tolerance:
        warn(
            f"The tolerance {tolerance:.1e} is out of reach: the computation leaves an error of "
            f"about {error:.1e}. Use a shallower circuit or a looser tolerance."
        )
