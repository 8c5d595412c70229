"""The record of a run, which its data and each of its jobs carry."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypedDict

from ..._algebra.errors import LindbladError
from ..._core.base import backend_facts
from ..._core.base.provenance import RunInfo
from ..._core.base.published_zz import published_zz
from ..._core.base.storage import check_version
from ..building.protocol import Protocol
from .entries import MANIFEST, Entry

METADATA = "lindblad"
METADATA_VERSION = 2


class Description(TypedDict, total=False):
    """What a run records. Version 1 ends at ``failures``, and its jobs carry nothing."""

    version: int
    locality: int
    hamiltonian_locality: int
    edges: Any
    coupling_map: list[list[int]] | None
    left_out: list[list[Any]]
    circuits: int
    failures: list[str]
    physical_qubits: list[int]
    options: dict[str, Any]  # the experiment's
    layer: dict[str, Any] | None
    run: dict[str, Any]
    id: str
    dry_run: bool
    analysis: dict[str, Any]  # the options that were set; only jobs carry them
    provisional: bool  # written by resume(), until the jobs' own record arrives


def _common(protocol: Protocol) -> Description:
    return {
        "version": METADATA_VERSION,
        "locality": protocol.localities[0],
        "hamiltonian_locality": protocol.localities[1],
        "failures": [],
        "physical_qubits": list(protocol.qubits),
        "options": dict(vars(protocol.options)),
    }


def describe(protocol: Protocol) -> Description:
    """The record of a run that is about to start."""
    circuits, layer = protocol.nominal_circuits, None
    with suppress(LindbladError):  # data can be made for an experiment that cannot run yet
        layer = protocol.layer
        circuits = protocol.workload.circuits
    return _common(protocol) | {
        "edges": protocol.edges,
        "coupling_map": protocol.coupling_map,
        "left_out": [list(item) for item in protocol.left_out.items()],
        "circuits": circuits,
        "layer": None if layer is None else layer.to_header(),
        "run": _published(protocol).to_header(),
    }


def provisional(protocol: Protocol) -> Description:
    """What the caller of ``resume`` says of a run, for jobs that carry no record."""
    description = _common(protocol) | {
        "edges": protocol.options.edges,
        "circuits": protocol.nominal_circuits,
        "provisional": True,
    }
    with suppress(Exception):  # the device may be retired, or out of reach
        description["coupling_map"] = protocol.coupling_map
        description["left_out"] = [list(item) for item in protocol.left_out.items()]
        description["edges"] = protocol.edges
    return description


def _published(protocol: Protocol) -> RunInfo:
    backend, target, qubits = protocol.backend, protocol.target, protocol.qubits
    if backend is None:
        return RunInfo()
    times = {q: backend_facts.coherence_times(target, q) for q in qubits}
    coords = backend_facts.configured(backend, "coords") or ()
    return RunInfo(
        backend=backend.name,
        date=datetime.now(UTC).isoformat(),
        coords={q: coords[q] for q in qubits if q < len(coords)},
        T1={q: t1 for q, (t1, _) in times.items() if t1},
        T2={q: t2 for q, (_, t2) in times.items() if t2},
        readout_error={
            q: e for q in qubits if (e := backend_facts.published_error(target, "measure", q))
        },
        zz=published_zz(backend, qubits),
        gate_error=backend_facts.pair_errors(target, qubits),
    )


def as_text(description: Description) -> str:
    """The record as one string, which no provider's encoding of metadata alters."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else list(value)

    return json.dumps(description, default=plain, separators=(",", ":"))


def carried(entries: Iterable[Entry]) -> dict[str | None, Description]:
    """The record that each job carried, by its id."""
    found: dict[str | None, Description] = {}
    for entry in entries:
        if text := (entry.get("metadata") or {}).get(MANIFEST):
            found[entry.get("job_id")] = record = json.loads(text)
            check_version("The job", record["version"], METADATA_VERSION)
    return found


def check_agreement(
    own: Description, qubits: Sequence[int] | None, records: Mapping[str | None, Description]
) -> None:
    """Refuse jobs that ran on other qubits, with another layer, or not at all."""
    first = next(iter(records.values()), own)
    wanted = list(first.get("physical_qubits", ()) if qubits is None else qubits)
    layer = own.get("options", {}).get("layer")
    for job_id, record in records.items():
        if record.get("dry_run"):
            raise LindbladError(
                f"Job {job_id} was a dry run, whose counts are random; run it without dry_run."
            )
        if record["physical_qubits"] != wanted:
            raise other_qubits(job_id, record["physical_qubits"], wanted)
        if record["layer"] != first["layer"] or layer not in (None, record["options"]["layer"]):
            raise LindbladError(
                f"Job {job_id} differs from the experiment, or from the other jobs, in its layer; "
                "resume each run by itself, with LindbladianLearning.resume(job_ids, service)."
            )
        if record["run"].get("backend") != first["run"].get("backend"):
            raise LindbladError(
                f"The jobs ran on both {first['run'].get('backend')} and "
                f"{record['run'].get('backend')}; resume each backend's by themselves."
            )


def other_qubits(job_id: str | None, ran: Sequence[int], named: Sequence[int]) -> LindbladError:
    """The error for counts that would land on the wrong qubits."""
    return LindbladError(
        f"Job {job_id} ran on qubits {list(ran)}, not {list(named)}. Name the same qubits in the "
        "same order, or call LindbladianLearning.resume(job_ids, service) on the class."
    )
