"""From sampled bits to Qiskit's results."""

import numpy as np
from qiskit import QuantumCircuit

from .._algebra.paulis import Array


def pack(clbits: Array) -> Array:
    """Bytes of shape (rows, shots, bytes), from bits of shape (rows, clbits, shots)."""
    return np.packbits(clbits.transpose(0, 2, 1), axis=2, bitorder="little")


def tally(packed: Array) -> tuple[Array, Array, Array]:
    """The distinct rows of bytes, the index of each shot among them, and their counts."""
    keys = np.ascontiguousarray(packed).view(f"S{packed.shape[1]}").ravel()
    _, first, index, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    return packed[first], index, counts


def hexadecimal(packed: Array) -> str:
    """One shot's bytes as the key of an outcome."""
    return hex(int.from_bytes(packed.tobytes(), "little"))


def experiment_result(circuit: QuantumCircuit, packed: Array, memory: bool) -> dict[str, object]:
    """The result of one circuit, in the form of ``Result.from_dict``."""
    data: dict[str, object] = {}
    if packed.shape[1]:
        distinct, index, counts = tally(packed)
        keys = [hexadecimal(row) for row in distinct]
        data["counts"] = dict(zip(keys, counts.tolist(), strict=True))
        if memory:
            data["memory"] = [keys[j] for j in index.tolist()]
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
        "n_qubits": circuit.num_qubits,
    }
    done = {"success": True, "status": "DONE", "meas_level": 2}
    return {**done, "shots": len(packed), "data": data, "header": header}
