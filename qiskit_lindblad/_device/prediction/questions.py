"""The two questions that a model answers about a circuit, from their arguments to their results."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli as PauliOperator
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from ..._algebra.errors import LindbladError, positive
from ..._algebra.regions import by_qubit, shells
from ..._algebra.terms import Pauli
from ..._circuits.caveats import caveats
from ..._circuits.events import Schedule, schedule
from ..._circuits.program import Program, Purpose, compile_program
from ..._core.base.notices import warn
from ..._core.dynamics.prediction import Prediction, pauli_sum
from ..._core.generators.jumps import support
from ..._engines.expectation import evaluate, fits_dense
from ..._noise.description import Noise
from . import budget
from .budget_table import ErrorBudget

Observable: TypeAlias = SparsePauliOp | SparseObservable | PauliOperator | str

_SPECTATOR_SHARE = 0.1  # of the tolerance, for each unused neighbour that is not simulated


def predict(
    noise: Noise, circuit: QuantumCircuit, observable: Observable, tolerance: float
) -> Prediction:
    """An expectation value at the end of a circuit. ``DeviceModel.predict`` describes it."""
    timed, tolerance = schedule(circuit, noise), positive("tolerance", tolerance)
    strings = _strings(observable, circuit, noise)
    constant, core = strings.pop((), 0.0), support(strings)
    purpose = Purpose(_SPECTATOR_SHARE * tolerance)
    program = compile_program(noise, timed, tuple(sorted({*timed.qubits, *core})), purpose)
    (values, errors, jacobian), met = evaluate(program, [strings], tolerance)
    error, allowed = float(errors[0]), tolerance * _scale(strings)
    _report(noise, timed, met, error, allowed)
    result, reached = Prediction(constant + values[0]), {q for own in met for q in own.qubits}
    result.stderr = math.hypot(program.parameters.stderr(jacobian)[0], error)
    result.truncation_error, result.converged = error, error <= allowed
    rings = shells(core, by_qubit(rule.qubits for rule in noise.idling(sorted(reached))))
    result.radius = max(sum(1 for ring in rings if reached.intersection(ring)) - 1, 0)
    result.qubits = tuple(sorted(reached))
    return result


def error_budget(
    noise: Noise, circuit: QuantumCircuit, observable: Observable | None, tolerance: float
) -> ErrorBudget:
    """The sources of a circuit's error. ``DeviceModel.error_budget`` describes them."""
    timed, tolerance = schedule(circuit, noise), positive("tolerance", tolerance)
    purpose, qubits = Purpose(_SPECTATOR_SHARE * tolerance, trims=True), timed.qubits
    if observable is None:
        program = compile_program(noise, timed, qubits, purpose)
        if len(program.qubits) > len(qubits) and not fits_dense(program):
            program = compile_program(noise, timed, qubits, Purpose(trims=True))
        rows = budget.infidelity_rows(program, qubits) if qubits else {}
        read = {
            event.qubits[0]: noise.misread(event.qubits[0]) for event in timed.events if event.final
        }
        rows |= budget.misread_rows(read, 1 - sum(rows.values()))
        _report(noise, timed, [program], 0.0, tolerance)
        return ErrorBudget.of(rows, "infidelity")
    strings = _strings(observable, circuit, noise)
    strings.pop((), None)
    used = tuple(sorted({*qubits, *support(strings)}))
    program = compile_program(noise, timed, used, purpose._replace(readout=True))
    scale = _scale(strings)
    rows, met, error = budget.bias_rows(program, strings, tolerance)
    _report(noise, timed, met, error + program.error * scale, tolerance * scale)
    return ErrorBudget.of(rows, "bias")


def _scale(strings: dict[Pauli, float]) -> float:
    return math.fsum(map(abs, strings.values()))


def _strings(observable: object, circuit: QuantumCircuit, noise: Noise) -> dict[Pauli, float]:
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
    if width not in (circuit.num_qubits, getattr(noise.facts.target, "num_qubits", None)):
        raise LindbladError(
            f"The observable covers {width} qubits and the circuit {circuit.num_qubits}; move it "
            "to the physical qubits with observable.apply_layout(circuit.layout)."
        )
    return strings


def _report(
    noise: Noise, timed: Schedule, met: Sequence[Program], error: float, tolerance: float
) -> None:
    for message in caveats(noise, timed, met):
        warn(message)
    if error > tolerance:
        warn(
            f"The tolerance {tolerance:.1e} is out of reach: the computation leaves an error of "
            f"about {error:.1e}. Use a shallower circuit or a looser tolerance."
        )
