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

VERSION = 1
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
    """

    listing: Mapping[str, Any]
    readout_error: Sequence[tuple[float, float]]
    zz: Mapping[Region, float] = field(default_factory=dict)
    date: str | None = None

    @classmethod
    def of(cls, backend: BackendV2) -> Self:
        """What a backend publishes now."""
        if not isinstance(getattr(backend, "target", None), Target):
            raise LindbladError(f"backend must be a BackendV2; got {type(backend).__name__}.")
        if not backend.target.num_qubits:
            raise LindbladError(f"The backend {backend.name} lists no qubits; give a device.")
        return cls(
            describe_target(backend.target),
            [(float(a), float(b)) for a, b in properties.all_readout_errors(backend)],
            published_zz(backend),
            properties.calibration_date(backend),
        )

    @cached_property
    def target(self) -> Target:
        """The backend's target."""
        return build_target(self.listing)

    def holds_for(self, backend: BackendV2) -> bool:
        """Whether a backend still has this date or, if it gives none, these values."""
        if self.date is not None and (date := properties.calibration_date(backend)) is not None:
            return date == self.date
        return describe_target(backend.target) == self.listing

    def to_header(self) -> dict[str, object]:
        """The record, as JSON holds it."""
        return {
            "version": VERSION,
            "target": self.listing,
            "readout_error": [list(errors) for errors in self.readout_error],
            "zz": [[list(pair), value] for pair, value in self.zz.items()],
            "date": self.date,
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
        )


def describe_target(target: Target) -> dict[str, object]:
    """A target in types that JSON keeps.

    An operation outside Qiskit's standard set keeps its name and shape, but no definition. Bounds
    on angles are not kept.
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
    }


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
            target.add_instruction(_operation(entry, standard), places, name=entry["name"])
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
