"""The record of a run, which its data and each of its jobs carry."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypedDict

from ..._algebra.errors import LindbladError
from ..._backend.calibration import Calibration
from ..._core.base.provenance import RunInfo, published_run
from ..building.options import Edges
from ..building.protocol import Protocol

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
