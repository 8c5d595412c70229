"""Whether jobs belong to one another, and to the experiment that collects them."""

import json
from collections.abc import Iterable, Mapping, Sequence

from ..._algebra.errors import LindbladError, check_version
from ..internals import Entry
from ..sending.manifest import (
    MANIFEST,
    METADATA_VERSION,
    Description,
    experiment_of,
    layer_headers,
)

Records = dict[str | None, Description]
"""The record that each job carried, by its id."""


def carried(entries: Iterable[Entry]) -> Records:
    """The records among some entries."""
    found: Records = {}
    for entry in entries:
        if text := (entry.get("metadata") or {}).get(MANIFEST):
            found[entry.get("job_id")] = record = json.loads(text)
            check_version("The job", record["version"], METADATA_VERSION)
    return found


def check_agreement(
    own: Description, qubits: Sequence[int] | None, records: Mapping[str | None, Description]
) -> None:
    """Refuse jobs of another experiment, or that ran on other qubits, layers or not at all."""
    first = next(iter(records.values()), own)
    wanted = list(first.get("physical_qubits", ()) if qubits is None else qubits)
    layer, name = own.get("options", {}).get("layer"), own.get("experiment", experiment_of(first))
    for job_id, record in records.items():
        if record.get("dry_run"):
            raise LindbladError(
                f"Job {job_id} was a dry run or went to a mock device, so its counts are random; "
                "run it on a real device, without dry_run."
            )
        if experiment_of(record) != name:
            raise LindbladError(
                f"Job {job_id} is of a {experiment_of(record)} run, not of a {name} run; call "
                f"{experiment_of(record)}.resume(job_ids, service)."
            )
        if record["physical_qubits"] != wanted:
            raise other_qubits(job_id, record["physical_qubits"], wanted, name)
        alike = layer_headers(record) == layer_headers(first)
        if not alike or layer not in (None, record["options"].get("layer")):
            raise LindbladError(
                f"Job {job_id} differs from the experiment, or from the other jobs, in its layer; "
                f"resume each run by itself, with {name}.resume(job_ids, service)."
            )
        if record["run"].get("backend") != first["run"].get("backend"):
            raise LindbladError(
                f"The jobs ran on both {first['run'].get('backend')} and "
                f"{record['run'].get('backend')}; resume each backend's by themselves."
            )


def other_qubits(
    job_id: str | None, ran: Sequence[int], named: Sequence[int], experiment: str
) -> LindbladError:
    """The error for counts that would land on the wrong qubits."""
    return LindbladError(
        f"Job {job_id} ran on qubits {list(ran)}, not {list(named)}. Name the same qubits in the "
        f"same order, or call {experiment}.resume(job_ids, service) on the class."
    )
