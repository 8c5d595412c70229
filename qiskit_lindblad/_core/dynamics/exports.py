"""A generator in the forms that other libraries take."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, SuperOp
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.errors import LindbladError, one_of
from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import Pauli, Terms, key_paulis, term_name
from ..base import settings
from ..generators import jumps as operators
from ..generators.jumps import PauliSum
from . import prediction
from .neighbourhood import Neighbourhood, expectations

if TYPE_CHECKING:
    import pandas as pd
    from qutip import Qobj

MAX_QUTIP_QUBITS = 14
MAX_OPEN_QUBITS = 4
_SURROUNDINGS = {"mixed": np.array([1.0, 0, 0, 0]), "ground": settings.BLOCH[settings.GROUND]}
_CHANNEL_TOLERANCE = 1e-6  # of a transfer-matrix entry: far below what any run resolves


def reduce(
    h: PauliSum, jumps: Sequence[PauliSum], keep: Region, others: str
) -> tuple[PauliSum, list[PauliSum]]:
    """H and the jumps of the generator on ``keep``, with the other qubits in a fixed state."""
    ground = one_of("others", others, _SURROUNDINGS) == "ground"
    place = {q: j for j, q in enumerate(keep)}

    def branches(terms: PauliSum) -> dict[Pauli, PauliSum]:
        """One operator for each orthogonal state in which the rest can be left."""
        found: dict[Pauli, PauliSum] = {}
        for string, value in terms.items():
            inside = tuple(sorted((place[q], x) for q, x in string if q in place))
            outside = tuple(pair for pair in string if pair[0] not in place)
            if ground:  # X|0> = |1>, Y|0> = i|1> and Z|0> = |0>
                value *= 1j ** sum(x == 2 for _, x in outside)
                outside = tuple((q, 1) for q, x in outside if x != 3)
            branch = found.setdefault(outside, {})
            branch[inside] = branch.get(inside, 0) + value
        return found

    coherent = {string: value for string, value in branches(h).get((), {}).items() if string}
    return coherent, [branch for jump in jumps for branch in branches(jump).values()]


def transfer_matrix(terms: Terms, qubits: Region, time: float, others: str) -> Array:
    """The transfer matrix of the channel that ``qubits`` undergo."""
    rest = _SURROUNDINGS[one_of("others", others, _SURROUNDINGS)]
    if all(set(support) <= set(qubits) for support in terms.near(qubits).blocks):
        return linalg.expm(terms.ptm(qubits) * time)
    if len(qubits) > MAX_OPEN_QUBITS:
        raise LindbladError(
            f"The channel of qubits that couple to others covers at most {MAX_OPEN_QUBITS}; got "
            f"{len(qubits)}. subsystem(qubits).channel(t) leaves those couplings out."
        )
    size = 4 ** len(qubits)

    def trace_out(place: Neighbourhood, strings: Array, observables: Array) -> Array:
        outside = expectations(strings // size, np.tile(rest, (1, len(place.qubits), 1)))
        total = np.zeros((size, size))
        np.add.at(total, strings % size, observables * outside)
        return total.T

    found = prediction.evolve(
        terms, qubits, np.arange(size), np.eye(size), time, _CHANNEL_TOLERANCE, trace_out
    )
    prediction.report_shortfall(found.error, _CHANNEL_TOLERANCE)
    return found.values


def superop(ptm: Array) -> SuperOp:
    """Change basis one qubit at a time, which is far cheaper than Qiskit's dense conversion."""
    n = (len(ptm).bit_length() - 1) // 2
    tensor = ptm.reshape((4,) * (2 * n))
    columns = paulis.MATRICES.transpose(0, 2, 1) / np.sqrt(2)  # SuperOp stacks columns
    for axis in range(2 * n):
        tensor = np.tensordot(tensor, columns if axis < n else columns.conj(), (0, 0))
    order = [half + 2 * q + j for half in (0, 2 * n) for j in (0, 1) for q in range(n)]
    return SuperOp(tensor.transpose(order).reshape(len(ptm), len(ptm)))


def to_qutip(
    hamiltonian: SparsePauliOp, jumps: Sequence[SparsePauliOp]
) -> tuple["Qobj", list["Qobj"]]:
    """QuTiP's Hamiltonian and collapse operators."""
    if hamiltonian.num_qubits > MAX_QUTIP_QUBITS:
        raise LindbladError(
            f"The export to QuTiP covers at most {MAX_QUTIP_QUBITS} qubits; "
            "take subsystem(qubits) first."
        )
    try:
        import qutip
    except ImportError:
        raise LindbladError("This export needs QuTiP; run `pip install qutip`.") from None
    dims = [[2] * hamiltonian.num_qubits] * 2
    h, *collapse = (qutip.Qobj(op.to_matrix(sparse=True), dims) for op in (hamiltonian, *jumps))
    return h, collapse


def pauli_lindblad_map(
    terms: Terms, num_qubits: int, time: float, coherent: bool
) -> PauliLindbladMap:
    """The twirled generator, times a duration."""
    rates: PauliSum = {}
    for key, value in terms.items():
        row, column = key_paulis(key)
        if row == column:
            rates[row] = rates.get(row, 0) + value * time
        elif coherent and not column:
            if abs(value) * time >= np.pi / 4:
                raise LindbladError(
                    f"{term_name(key[1], len(key[0]))} on qubits {list(key[0])} turns by a quarter "
                    "cycle or more, which no Pauli rate describes; use a shorter duration."
                )
            rates[row] = rates.get(row, 0) - np.log(np.cos(2 * value * time)) / 2
    listed = [(p, q, rate.real) for p, q, rate in operators.to_sparse_list(rates)]
    return PauliLindbladMap.from_sparse_list(listed, num_qubits)


def unit(name: str) -> str:
    """The unit of a named coefficient."""
    return "rad/s" if name.startswith("h") else "1/s"


def term_table(terms: Terms, names: Sequence[int], **columns: Terms) -> "pd.DataFrame":
    """A row for each coefficient of ``terms``, largest first, with further columns beside it."""
    import pandas as pd

    table: dict[str, list[object]] = {c: [] for c in ("term", "qubits", "value", *columns, "unit")}
    labels: dict[tuple[int, bytes], list[str]] = {}
    for support, (codes, values) in terms.blocks.items():
        kind = (len(support), codes.tobytes())
        if kind not in labels:
            labels[kind] = [term_name(code, len(support)) for code in codes.tolist()]
        table["term"] += labels[kind]
        table["qubits"] += [tuple(names[q] for q in support)] * len(codes)
        table["value"] += values.tolist()
        table["unit"] += map(unit, labels[kind])
        for name, other in columns.items():
            table[name] += other.on(support, codes).tolist()
    frame = pd.DataFrame(table)
    return frame.sort_values("value", key=np.abs, ascending=False, kind="stable", ignore_index=True)
