"""All that a backend publishes, in a form that a file or a job's metadata can hold."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypedDict

from qiskit.circuit import Gate, Instruction, Parameter, ParameterExpression
from qiskit.circuit.controlflow import get_control_flow_name_mapping
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from .._algebra.errors import LindbladError, check_version
from .._algebra.regions import Region
from . import properties
from .published_zz import published_zz
from .timing import ALAP, ASAP

VERSION = 2
_IBM = "qiskit_ibm_runtime"
_GRID = ("granularity", "min_length", "pulse_alignment", "acquire_alignment")
_QUBIT_PROPERTIES = ("t1", "t2", "frequency")


class _TargetEntry(TypedDict, total=False):
    """One entry of a target. Control flow has only a name and a kind."""

    name: str
    kind: str  # the operation's own name, which the target's may differ from
    unitary: bool
    width: list[int]  # qubits and clbits
    params: list[float | None]  # None is a free parameter
    places: list[list[Any]]  # qubits (None for all), then duration and error if listed


@dataclass(frozen=True)
class Calibration:
    """A backend's published state at one time, for all of its qubits.

    Attributes:
        listing: Its target, from :func:`describe_target`.
        readout_error: P(1|0) and P(0|1) of each qubit.
        zz: In Hz, by rising pair.
        date: When the backend last renewed these values, in ISO form, if it says.
        scheduling: How it is taken to time an unscheduled circuit. No backend publishes that, and
            reports on IBM's service point to as late as possible.
    """

    listing: Mapping[str, Any]
    readout_error: Sequence[tuple[float, float]]
    zz: Mapping[Region, float] = field(default_factory=dict)
    date: str | None = None
    scheduling: str = ASAP

    @classmethod
    def of(cls, backend: BackendV2) -> Self:
        """What a backend publishes now."""
        if not backend.target.num_qubits:
            raise LindbladError("The backend lists no qubits; give a device.")
        return cls(
            describe_target(backend.target),
            [(float(a), float(b)) for a, b in properties.all_readout_errors(backend)],
            published_zz(backend),
            properties.calibration_date(backend),
            ALAP if any(c.__module__.startswith(_IBM) for c in type(backend).__mro__) else ASAP,
        )

    @cached_property
    def target(self) -> Target:
        """The backend's target."""
        return build_target(self.listing)

    def holds_for(self, backend: BackendV2) -> bool:
        """Whether a backend still has this date or, if it gives none, these values."""
        if self.date is not None and (date := properties.calibration_date(backend)) is not None:
            return date == self.date
        now = describe_target(backend.target)
        return all(now[name] == then for name, then in self.listing.items())

    def to_header(self) -> dict[str, object]:
        """The record, as JSON holds it."""
        return {
            "version": VERSION,
            "target": self.listing,
            "readout_error": [list(errors) for errors in self.readout_error],
            "zz": [[list(pair), value] for pair, value in self.zz.items()],
            "date": self.date,
            "scheduling": self.scheduling,
        }

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> Self:
        """The inverse of :meth:`to_header`."""
        check_version("The record of the backend", header["version"], VERSION)
        return cls(
            header["target"],
            [(up, down) for up, down in header["readout_error"]],
            {tuple(map(int, pair)): value for pair, value in header["zz"]},
            header["date"],
            header.get("scheduling", ASAP),
        )


def describe_target(target: Target) -> dict[str, object]:
    """A target in types that JSON keeps.

    An operation outside Qiskit's standard set keeps its name and shape, but no definition.
    """
    qubits = [
        [_number(getattr(listed, name, None)) for name in _QUBIT_PROPERTIES]
        for listed in target.qubit_properties or ()
    ]
    return {
        "num_qubits": target.num_qubits,
        "dt": _number(target.dt),
        "grid": [int(getattr(target, name)) for name in _GRID],
        "qubits": qubits,
        "operations": [_describe(target, name) for name in sorted(target.operation_names)],
        "angle_bounds": _angle_bounds(target),
    }


def _angle_bounds(target: Target) -> dict[str, list[list[float] | None]]:
    """Each bounded gate's range of each angle. Only a target's pickled state lists them."""
    gates = target.__getstate__()["base"]["gate_map"] if target.has_angle_bounds() else {}
    bounds = {name: spans for name, gate in gates.items() if (spans := gate.get("angle_bounds"))}
    return {name: [span and list(span) for span in spans] for name, spans in bounds.items()}


def _number(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def _describe(target: Target, name: str) -> _TargetEntry:
    operation = target.operation_from_name(name)
    if isinstance(operation, type):
        return {"name": name, "kind": name}
    places = [
        [qubits and list(qubits), *map(_number, (own.duration, own.error) if own else ())]
        for qubits, own in target[name].items()
    ]
    fixed = [None if isinstance(p, ParameterExpression) else p for p in operation.params]
    return {
        "name": name,
        "kind": operation.name,
        "unitary": isinstance(operation, Gate),
        "width": [operation.num_qubits, operation.num_clbits],
        "params": [float(p) if isinstance(p, int | float) else None for p in fixed],
        "places": places,
    }


def build_target(listing: Mapping[str, Any]) -> Target:
    """The inverse of :func:`describe_target`."""
    target = Target(
        num_qubits=int(listing["num_qubits"]),
        dt=listing["dt"],
        qubit_properties=[QubitProperties(*values) for values in listing["qubits"]] or None,
        **dict(zip(_GRID, map(int, listing["grid"]), strict=True)),
    )
    standard, flow = get_standard_gate_name_mapping(), get_control_flow_name_mapping()
    for entry in listing["operations"]:
        if "places" in entry:
            places = {
                qubits and tuple(map(int, qubits)): InstructionProperties(*own) if own else None
                for qubits, *own in entry["places"]
            }
            name, spans = entry["name"], listing.get("angle_bounds", {}).get(entry["name"])
            bounds = spans and [span and tuple(span) for span in spans]
            target.add_instruction(_operation(entry, standard), places, name, angle_bounds=bounds)
        elif entry["kind"] in flow:
            target.add_instruction(flow[entry["kind"]], name=entry["name"])
    return target


def _operation(entry: _TargetEntry, standard: Mapping[str, Instruction]) -> Instruction:
    params = [Parameter(f"p{j}") if p is None else p for j, p in enumerate(entry["params"])]
    if known := standard.get(entry["kind"]):
        return known.base_class(*params)
    qubits, clbits = map(int, entry["width"])
    if entry["unitary"]:
        return Gate(entry["kind"], qubits, params)
    return Instruction(entry["kind"], qubits, clbits, params)
