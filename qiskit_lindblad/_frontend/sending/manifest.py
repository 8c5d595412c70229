"""The record of a run, which its data and each of its jobs carry, and whether those agree."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypedDict

from ..._algebra.errors import LindbladError, check_version
from ..._backend.calibration import Calibration
from ..._core.base.provenance import RunInfo, published_run
from ..building.options import Edges
from ..building.protocol import Protocol
from ..internals import Entry

METADATA = "lindblad"  # the key, in the metadata of experiment data
MANIFEST = "lindblad_run"  # the key, in the metadata of a job's first circuit
METADATA_VERSION = 3

Header = dict[str, Any]


class Description(TypedDict, total=False):
    """What a run records.

    Version 1 ends at ``failures``, and its jobs carry nothing. Version 2 ends at ``provisional``,
    and has one ``layer`` in place of ``layers``.
    """

    version: int
    locality: int
    hamiltonian_locality: int
    edges: Edges | str | None
    coupling_map: Edges | None
    left_out: list[tuple[int, str]]
    circuits: int
    failures: list[str]
    physical_qubits: list[int]
    options: Header  # the experiment's
    layer: Header | None
    run: Header
    id: str
    dry_run: bool
    analysis: Header  # the options that were set; only jobs carry them
    provisional: bool  # written by resume(), until the jobs' own record arrives
    experiment: str  # the name of its class
    layers: list[Header]  # a circuit's metadata names one by its place
    left_out_gates: list[tuple[list[int], str]]


Records = dict[str | None, Description]
"""The record that each job carried, by its id."""


def layer_headers(record: Description) -> list[Header]:
    """The layers of a record of any version."""
    single = record.get("layer")
    return record.get("layers", [] if single is None else [single])


def experiment_of(record: Description) -> str:
    """The name of the class that made a record of any version."""
    return record.get("experiment", "LindbladianLearning")


def _common(protocol: Protocol, options: Mapping[str, object]) -> Description:
    return {
        "version": METADATA_VERSION,
        "experiment": protocol.experiment,
        "locality": protocol.localities[0],
        "hamiltonian_locality": protocol.localities[1],
        "failures": [],
        "physical_qubits": list(protocol.qubits),
        "options": dict(options),
    }


def describe(protocol: Protocol, options: Mapping[str, object]) -> Description:
    """The record of a run that is about to start, with these experiment options."""
    circuits, layers = protocol.nominal_circuits, []
    with suppress(LindbladError):  # data can be made for an experiment that cannot run yet
        layers = [layer.to_header() for layer in protocol.layers]
        circuits = protocol.workload.circuits
    run = RunInfo()
    if (backend := protocol.backend) is not None:
        calibration = Calibration.of(backend) if protocol.whole_device else None
        run = published_run(backend, protocol.qubits, calibration)
    return _common(protocol, options) | {
        "edges": protocol.edges,
        "coupling_map": protocol.coupling_map,
        "left_out": list(protocol.left_out.items()),
        "left_out_gates": [(list(pair), why) for pair, why in protocol.left_out_gates.items()],
        "circuits": circuits,
        "layers": layers,
        "run": run.to_header(),
    }


def provisional(protocol: Protocol, options: Mapping[str, object]) -> Description:
    """What the caller of ``resume`` says of a run, for jobs that carry no record."""
    description = _common(protocol, options) | {
        "edges": protocol.options.edges,
        "circuits": protocol.nominal_circuits,
        "provisional": True,
    }
    with suppress(Exception):  # the device may be retired, or out of reach
        description["coupling_map"] = protocol.coupling_map
        description["left_out"] = list(protocol.left_out.items())
        description["edges"] = protocol.edges
    return description


def as_text(description: Description) -> str:
    """The record as one string, which no provider's encoding of metadata alters."""

    def plain(value: Iterable[object]) -> object:
        return value.tolist() if hasattr(value, "tolist") else list(value)

    return json.dumps(description, default=plain, separators=(",", ":"))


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
