"""Circuits from OpenQASM and QPY files."""

import io
import re
from pathlib import Path

from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from .._algebra.errors import LindbladError
from .._core.base.storage import open_to_read
from .._core.reading.table_text import decoded


def read_circuit(path: Path) -> QuantumCircuit:
    """The one circuit in a file of OpenQASM 2, OpenQASM 3 or QPY."""
    with open_to_read(path) as stream:
        content = stream.read()
    try:
        circuits = _parse(content, path)
    except LindbladError:
        raise
    except Exception as error:  # the three parsers have no base class in common
        raise LindbladError(
            f"{path} is not a circuit that Qiskit reads ({error or type(error).__name__}); give "
            "OpenQASM 2 or 3, or a file from qiskit.qpy.dump."
        ) from None
    if len(circuits) != 1:
        raise LindbladError(f"{path} holds {len(circuits)} circuits; save the one that is meant.")
    return _with_standard_gates(circuits[0])


def _parse(content: bytes, path: Path) -> list[QuantumCircuit]:
    if content.startswith(b"QISKIT"):
        return qpy.load(io.BytesIO(content))
    text = decoded(content, str(path)).replace("\r\n", "\n")
    if re.search(r"^\s*OPENQASM\s+2", text, re.MULTILINE):
        known = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        return [qasm2.loads(text, include_path=(path.parent,), custom_instructions=known)]
    return [qasm3.loads(text)]


def _with_standard_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """OpenQASM defines such gates as ecr anew. Those that act as Qiskit's become Qiskit's."""
    standard = get_standard_gate_name_mapping()
    for j, item in enumerate(circuit.data):
        own, known = item.operation, standard.get(item.name)
        if not isinstance(known, Gate) or isinstance(own, known.base_class):
            continue
        if own.definition and len(own.params) == len(known.params) and not own.is_parameterized():
            gate = known.base_class(*own.params)
            if Operator(own).equiv(Operator(gate)):
                circuit.data[j] = item.replace(operation=gate)
    return circuit
