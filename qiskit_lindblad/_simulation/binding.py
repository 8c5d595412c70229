"""The values of a circuit's parameters, one row for each circuit that it stands for."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterExpression
from qiskit.circuit.library import get_standard_gate_name_mapping

from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats

Binds = Mapping[Parameter, ArrayLike]

_STANDARD = frozenset({*get_standard_gate_name_mapping(), "barrier"})


def count_rows(parameters: Iterable[Parameter], binds: Binds) -> int:
    """The number of values that each parameter takes."""
    if unbound := [p for p in parameters if p not in binds]:
        raise LindbladError(f"The parameter {unbound[0]} has no value; bind it before running.")
    sizes = {np.asarray(values).size for values in binds.values()} or {1}
    if len(sizes) > 1:
        raise LindbladError(
            f"The parameters have {min(sizes)} to {max(sizes)} values; give as many for each."
        )
    return int(sizes.pop())


def for_each(circuits: int, parameter_binds: Iterable[Binds] | None) -> list[Binds]:
    """The argument of ``run``, with an entry for each circuit."""
    listed = list(parameter_binds or [{}] * circuits)
    if len(listed) != circuits:
        raise LindbladError(
            f"Give one entry of parameter_binds for each of the {circuits} circuits; got "
            f"{len(listed)}."
        )
    return listed


def templates(
    circuits: Sequence[QuantumCircuit], binds: Sequence[Binds]
) -> Iterator[tuple[QuantumCircuit, Binds, list[int]]]:
    """Each distinct circuit, with the values of all its copies, and the copy of each row.

    A run sends its templates again in every round, and comparing is quicker than scheduling.
    """
    found: dict[Hashable, list[list[int]]] = {}
    for j, circuit in enumerate(circuits):
        key = (len(circuit.data), circuit.parameters[0]) if circuit.num_parameters else j
        kinds = found.setdefault(key, [])
        same = next((kind for kind in kinds if _equal(circuits[kind[0]], circuit)), None)
        if same is None:
            kinds.append([j])
        else:
            same.append(j)
    for copies in chain.from_iterable(found.values()):
        circuit = circuits[copies[0]]
        names = list(circuit.parameters)
        rows = np.repeat(copies, [count_rows(names, binds[j]) for j in copies]).tolist()
        values = {p: np.concatenate([binds[j][p] for j in copies], axis=None) for p in names}
        yield circuit, values if names else binds[copies[0]], rows


def _equal(one: QuantumCircuit, other: QuantumCircuit) -> bool:
    """Qiskit's comparison of instructions overlooks the lengths of delays."""
    if (one.qubits, one.clbits) != (other.qubits, other.clbits):
        return False
    if not _STANDARD.issuperset(one.count_ops()) or one.data != other.data:
        return False
    return _lengths_in(one) == _lengths_in(other)


def _lengths_in(circuit: QuantumCircuit) -> list[object]:
    return [step.params[0] for step in circuit.data if step.name == "delay"]


def values_of(value: ParameterExpression | float, binds: Binds, rows: int) -> Floats:
    """A gate's parameter in each row."""
    if isinstance(value, Parameter):
        return np.ravel(binds[value]).astype(float)
    if not isinstance(value, ParameterExpression) or not value.parameters:
        return np.full(rows, float(value))
    names = list(value.parameters)
    columns = np.column_stack([np.ravel(binds[p]) for p in names]).astype(float)
    distinct, index = np.unique(columns, axis=0, return_inverse=True)
    found = [float(value.bind(dict(zip(names, row, strict=True)))) for row in distinct.tolist()]
    return np.array(found)[index.ravel()]


def delays(circuit: QuantumCircuit) -> Iterator[Instruction]:
    """Every delay, inside boxes and other instructions too."""
    for step in circuit.data:
        if step.name == "delay":
            yield step.operation
        elif step.name == "box":
            yield from delays(step.operation.body)
        elif type(step.operation) is Instruction and step.operation.definition is not None:
            yield from delays(step.operation.definition)


def bound_rows(circuit: QuantumCircuit, binds: Binds) -> list[QuantumCircuit]:
    """One circuit for each row of values. A delay in dt is rounded to a whole number."""
    rows = count_rows(circuit.parameters, binds)
    columns = {p: np.ravel(binds[p]).tolist() for p in circuit.parameters}
    for wait in delays(circuit):
        if isinstance(wait.duration, Parameter):
            columns[wait.duration] = _lengths(wait, columns[wait.duration])
    found = []
    for row in range(rows):
        found.append(circuit.assign_parameters({p: column[row] for p, column in columns.items()}))
        found[-1].name = circuit.name
    return found


def _lengths(wait: Instruction, values: list[float]) -> list[float]:
    if not all(0 <= value < np.inf for value in values):
        raise LindbladError(
            f"The delay {wait.duration} must be finite and zero or more; fix its values."
        )
    return [round(value) for value in values] if wait.unit == "dt" else values
