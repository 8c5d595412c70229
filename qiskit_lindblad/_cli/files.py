"""The files that the command line reads, and the rule for those that it may replace."""

import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from .._algebra.errors import LindbladError
from .._core.base.notices import warn
from .._core.base.storage import Stored, atomic_write, open_to_read, saved_format
from .._core.data import ShadowData
from .._core.reading import table_text
from .._core.reading.table_text import decoded
from .._core.results.summary import frame, in_summary
from .._tools.results import Results
from .outcome import Learned

_RESULTS = ("qiskit_lindblad.LindbladFit", "qiskit_lindblad.DeviceModel")
_TABLES = {".csv": ",", ".tsv": "\t"}
_NOT_ARCHIVES = (".json", ".html", ".htm", ".txt", ".xlsx", ".xls", ".png", ".pdf", ".gz")
_START = 2**16  # bytes, enough to tell what a file is


def read_counts(path: Path, names: Sequence[int] | None = None, **options: Any) -> ShadowData:
    """Read saved data or a table; ``-`` is standard input. ``options`` are those of a table."""
    source: Any = sys.stdin.buffer if str(path) == "-" else path
    if source is not path or not path.is_file():  # a pipe can be read only once
        raw = table_text.contents(source)
        source = io.BytesIO(raw if isinstance(raw, bytes) else raw.encode())
        source.name = "standard input" if str(path) == "-" else str(path)
    if not _is_saved(source):
        return ShadowData.read_csv(source, names, **options)
    data = ShadowData.load(source)
    if given := [name for name, value in options.items() if value not in (None, False)]:
        warn(f"{path} is saved data, not a table, so --{given[0].replace('_', '-')} skips it.")
    if names and tuple(names) != data.physical_qubits:
        raise LindbladError(f"{path} names its own qubits; drop --physical-qubits.")
    return data


def _is_saved(source: Path | io.BytesIO) -> bool:
    """A saved archive, even a truncated one, opens with its header's name."""
    start = source.getvalue()[:40] if isinstance(source, io.BytesIO) else _start(source)
    return start[:2] == b"PK" and start[30:40] == b"header.npy"


def read_merged(paths: Sequence[Path], names: Sequence[int] | None, **options: Any) -> ShadowData:
    """Pool files of the same qubits. The same counts twice are refused."""
    parts: list[ShadowData] = []
    for path in paths:
        twin = next((p for p in paths[: len(parts)] if p == path or _same_file(p, path)), None)
        if twin is None:
            data = read_counts(path, names, **options)
            twin = next((p for p, part in zip(paths, parts, strict=False) if part == data), None)
        if twin is not None:
            raise LindbladError(
                f"{twin} and {path} hold the same counts. Given twice, they would make the errors "
                "too small; give them once."
            )
        for other, part in zip(paths, parts, strict=False):
            if shared := sorted(set(part.run.job_ids) & set(data.run.job_ids)):
                warn(
                    f"{other} and {path} both name the job {shared[0]}; its shots may count twice."
                )
        parts.append(data)
    return parts[0].merge(*parts[1:]) if parts[1:] else parts[0]


def read_circuit(path: Path) -> QuantumCircuit:
    """The one circuit in a file of OpenQASM 2, OpenQASM 3 or QPY."""
    with open_to_read(path) as stream:
        content = stream.read()
    try:
        circuits = _parse_circuits(content, path)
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


def _parse_circuits(content: bytes, path: Path) -> list[QuantumCircuit]:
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


def kind_of(output: Path | None) -> str:
    """What to write under a name: a ``"table"`` of results, or the whole ``"fit"``."""
    suffix = "" if output is None else output.suffix.lower()
    if suffix in _NOT_ARCHIVES:
        warn(
            f"{output} will hold a saved fit, which is an archive and no {suffix} file. Name it "
            ".npz, or .csv for a table; --json prints JSON, and `report` writes a page."
        )
    return "table" if suffix in _TABLES else "fit"


def save_results(learned: Learned, output: Path) -> None:
    """Write a fit or a device model, or its table of results if the name asks for one."""
    if output.suffix.lower() not in _TABLES:
        cast(Stored, learned).save(output)
        return
    results = Results.of(learned)
    table = frame(in_summary(results.rows), gate=results.is_device)
    table["qubits"] = [" ".join(map(str, qubits)) for qubits in table["qubits"]]
    with atomic_write(output) as stream:
        stream.write(table.to_csv(index=False, sep=_TABLES[output.suffix.lower()]).encode())


def check_output(output: Path | None, inputs: Sequence[Path | None], kind: str) -> None:
    """Refuse, before any long work, an output that cannot be written or would destroy data.

    ``kind`` is ``"fit"``, ``"table"``, ``"page"`` or ``"figure"``. An earlier output of the same
    kind may be replaced, and so may a file with no numbers to lose.
    """
    if output is None:
        return
    if any(path and _same_file(path, output) for path in inputs):
        raise LindbladError(f"The output {output} is also an input; choose another name.")
    if os.path.exists(output) and not os.path.isdir(output) and not os.path.isfile(output):
        return  # a pipe or a device is written to, not replaced
    folder = Path(os.path.realpath(output)).parent
    if os.path.isdir(output) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise LindbladError(f"Cannot write {output}; name a file in a writable folder that exists.")
    if os.path.isfile(output) and not _replaceable(output, kind):
        raise LindbladError(
            f"{output} exists and is not an earlier {kind}, so it may hold counts or other data. "
            "Choose another output, or remove the file first."
        )


def _replaceable(path: Path, kind: str) -> bool:
    start = _start(path)
    if kind == "table" and re.match(rb"name[,\t]qubits[,\t]value[,\t]stderr", start):
        return True
    if kind == "fit" and start[:2] == b"PK":
        with open(path, "rb") as stream:
            return saved_format(stream) in _RESULTS
    if kind == "page" and re.match(rb"\s*<(!doctype html|html)", start, re.IGNORECASE):
        return True
    if kind == "figure" and start.startswith(b"\x89PNG"):
        return True
    # Such as the empty file of mktemp, or a placeholder.
    words = start.isascii() and b"\0" not in start and len(start) < _START
    return words and len(re.findall(rb"\d+", start)) <= 1


def _start(path: Path) -> bytes:
    try:
        with open(path, "rb") as stream:
            return stream.read(_START)
    except OSError as error:
        raise LindbladError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False
