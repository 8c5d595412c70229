"""A layer's ideal action: the clusters that its gates join, and when each closes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain
from numbers import Real
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, Delay, Gate, Instruction, Qubit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, components, qubit_list
from ..base.grouping import group_by

MAX_CLUSTER = 3  # an error spreads over its cluster, and a term has at most three qubits
MAX_PERIOD = 24  # twice the highest order of a two-qubit Clifford gate
MAX_TRIM = 0.5  # rad: beyond any calibration's residual phase, and well short of a T gate's π/4
_MAX_TRIM_OF_RZZ = 0.1  # rad: beside an rzz any rz can be meant, so only a small one is a trim
_FLIPS = ("x", "y")
_CLOSED = 1e-7  # a thousand layers then leave less than any run resolves
WAITS = ("delay", "barrier")


class Operation(NamedTuple):
    """One of Qiskit's standard gates, a barrier, or a delay whose parameter is in seconds."""

    name: str
    qubits: Region
    params: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Cluster:
    """Qubits that a layer's gates join, and what one layer ideally does to them.

    Attributes:
        qubits: In rising order. The first is the lowest bit of ``unitary``.
        gates: The ideal gates, on positions in ``qubits``. An ``rz`` that only trims a phase
            has lost that angle, and flips around an ``rzz`` have gone into its sign.
        unitary: Their product.
        period: The least power of ``unitary`` that is the identity; 1 if it is its own
            Hamiltonian.
        own_hamiltonian: Whether it is made of ``rzz`` and ``rz``, and so need not close.
    """

    qubits: Region
    gates: tuple[Operation, ...]
    unitary: Array
    period: int
    own_hamiltonian: bool


@cache
def _standard_gates() -> dict[str, Gate]:
    listed = get_standard_gate_name_mapping().items()
    return {name: gate for name, gate in listed if isinstance(gate, Gate) and gate.num_qubits}


def checked_operation(name: str, qubits: Sequence[int], params: Sequence[float] = ()) -> Operation:
    """An operation in plain types."""
    sites = qubit_list(f"The qubits of {name}", qubits)
    if name == "barrier":
        return Operation(name, tuple(sorted(sites)))
    if name != "delay" and name not in _standard_gates():
        raise LindbladError(
            f"A layer holds Qiskit's standard gates, delays and barriers; got {name!r}. "
            "Transpile it to the backend's gates first."
        )
    gate = _standard_gates().get(name)
    shape = (1, 1) if gate is None else (gate.num_qubits, len(gate.params))
    numbers = all(isinstance(x, Real) and math.isfinite(x) for x in params)
    if (len(sites), len(params)) != shape or not numbers:
        raise LindbladError(
            f"{name} takes {shape[0]} qubits and {shape[1]} finite numbers; got qubits "
            f"{list(sites)} and {list(params)}."
        )
    if name == "delay":
        positive("A delay", params[0], or_zero=True)
    return Operation(name, sites, tuple(map(float, params)))


def instruction(operation: Operation) -> Instruction:
    """Qiskit's form of an operation."""
    name, qubits, params = operation
    if name in WAITS:
        return Barrier(len(qubits)) if name == "barrier" else Delay(params[0], "s")
    return _standard_gates()[name].base_class(*params)


def bit_numbers(bits: Sequence[Qubit]) -> tuple[list[int], int] | None:
    """The places of some qubits in their register, and its size; None unless they share one."""
    registers = {bit._register for bit in bits}
    if len(registers) != 1 or None in registers:
        return None
    return [bit._index for bit in bits], registers.pop().size


def box_qubits(box: CircuitInstruction) -> tuple[list[int], int]:
    """The numbers of a box's qubits in the circuit that it came from, and that circuit's width."""
    if (found := bit_numbers(box.qubits)) is None:
        raise LindbladError(
            "The box's qubits are not of one register, so their numbers are unknown; take it from "
            "a circuit with one quantum register."
        )
    return found


def find_clusters(operations: Iterable[Operation]) -> tuple[Cluster, ...]:
    """The clusters of the qubits that have a gate. Each must be small, and close."""
    gates = [op for op in operations if op.name not in WAITS]
    sites = [op.qubits for op in gates]
    home = {q: joined for joined in components(chain(*sites), sites) for q in joined}
    members = group_by(gates, lambda op: home[op.qubits[0]])
    return tuple(_cluster(qubits, members[qubits]) for qubits in sorted(members))


def _cluster(qubits: Region, members: Iterable[Operation]) -> Cluster:
    gates = tuple(op._replace(qubits=tuple(map(qubits.index, op.qubits))) for op in members)
    size = len(qubits)
    if size > MAX_CLUSTER:
        shown = ", ".join(map(str, qubits[:8])) + ", ..." * (size > 8)
        raise LindbladError(
            f"The layer spreads too far: its gates join {size} qubits ({shown}), and an error on "
            f"one can reach them all. The limit is {MAX_CLUSTER}; split it into layers of gates "
            "that share no qubit."
        )
    names = {op.name for op in gates} - {"id"}
    echoed = not names.isdisjoint(_FLIPS) and closure(gates, size)[1]  # it closes as it is
    diagonal = _without_flips(_without_trims(gates, _MAX_TRIM_OF_RZZ))
    if "rzz" in names and diagonal and not echoed:
        return Cluster(qubits, diagonal, closure(diagonal, size)[0], 1, True)
    for ideal in (gates, _without_trims(gates, MAX_TRIM)):
        unitary, period = closure(ideal, size)
        if period:
            return Cluster(qubits, ideal, unitary, period, False)
    raise LindbladError(
        f"The layer does not close on qubits {list(qubits)}: no power of its "
        f"{', '.join(sorted(names))} up to {MAX_PERIOD} is the identity. Use Clifford gates or rzz "
        f"alone, or add the inverse gates. An rz may trim a phase by less than {MAX_TRIM} rad."
    )


def _without_flips(gates: Sequence[Operation]) -> tuple[Operation, ...] | None:
    """The same product from rzz and rz alone, or None. Between two flips an angle changes sign."""
    flipped: set[int] = set()
    diagonal = []
    for op in gates:
        if op.name in _FLIPS:
            flipped ^= set(op.qubits)
        if op.name == "y":  # Y is X, and then a half turn about Z
            op = Operation("rz", op.qubits, (math.pi,))
        if op.name in ("rzz", "rz"):
            sign = (-1) ** len(flipped.intersection(op.qubits))
            diagonal.append(op._replace(params=(sign * op.params[0],)))
        elif op.name not in ("x", "id"):
            return None
    return None if flipped else tuple(diagonal)


def _without_trims(gates: Sequence[Operation], largest: float) -> tuple[Operation, ...]:
    """Move each rz that lies just off a multiple of π/2 onto it."""
    ideal = []
    for op in gates:
        if op.name == "rz" and abs(off := math.remainder(op.params[0], math.pi / 2)) < largest:
            op = op._replace(params=(op.params[0] - off,))
        ideal.append(op)
    return tuple(ideal)


@lru_cache(maxsize=1024)
def closure(gates: tuple[Operation, ...], size: int) -> tuple[Array, int]:
    """The gates' product, and its least power that is the identity up to a phase, or 0."""
    identity = np.eye(2**size, dtype=complex)
    product = Operator(identity)
    for op in gates:
        product = product.compose(Operator(instruction(op)), list(op.qubits))
    unitary = power = product.data
    unitary.flags.writeable = False
    for period in range(1, MAX_PERIOD + 1):
        if np.abs(power - power[0, 0] * identity).max() < _CLOSED:
            return unitary, period
        power = unitary @ power
    return unitary, 0
