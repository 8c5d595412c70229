"""Experiment options: checks of single ones, and all of them as one record."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from ..._algebra.errors import LindbladError, positive, whole_number
from ..._algebra.regions import edge_list
from ..._design.echoes import checked_share

MAX_DELAYS = 1000
MAX_DEPTH = 100_000
_WINDOWS = ("max_delay", "alpha", "delays")
_CONFLICTS = (
    ("delays", "num_delays"),
    ("layer", "delays"),
    ("layer", "alpha"),
    ("depths", "num_delays"),
    ("depths", "max_delay"),
)

Edges = list[list[int]]


@dataclass(frozen=True)
class LearningOptions:
    """The experiment options, as :class:`LindbladianLearning` describes them.

    One that an experiment lacks, or that an earlier release did not save, has its default.
    """

    locality: int | None = None
    edges: Edges | Literal["coupling_map"] | None = None
    max_delay: float | None = None
    num_delays: int | None = None
    num_settings: int | None = None
    seed: int = 0
    hamiltonian_locality: int | None = None
    alpha: float | None = None
    delays: list[float] | None = None
    skip_unusable: bool = True
    device_time: float | None = None
    layer: list[list[Any]] | None = None
    depths: list[int] | None = None
    echo_share: float | None = None
    variants: bool | None = None
    timing: bool = True

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """The record of an experiment's options."""
        return cls(**{f.name: options[f.name] for f in fields(cls) if f.name in options})

    def given(self, *names: str) -> list[str]:
        """Those of these options that are set."""
        return [name for name in names if getattr(self, name) is not None]

    @property
    def has_window(self) -> bool:
        """Whether the longest delay is given, in any form."""
        return bool(self.given(*_WINDOWS))

    def check(self) -> None:
        """Refuse options that contradict each other."""
        if self.depths is not None and self.layer is None:
            raise LindbladError("depths counts repetitions of a layer; give layer, or use delays.")
        if self.echo_share and self.layer is not None:
            raise LindbladError("echo_share is for idle qubits; drop it, or drop layer.")
        if self.variants and self.layer is None:
            raise LindbladError("variants are those of a layer; give layer, or drop variants.")
        for pair in _CONFLICTS:
            if len(self.given(*pair)) > 1:
                raise LindbladError(f"Give {pair[0]} or {pair[1]}, not both.")
        if len(windows := self.given(*_WINDOWS)) > 1:
            raise LindbladError(f"{windows[0]} and {windows[1]} both set the window; give one.")


def _edges(value: object) -> Edges | str:
    if isinstance(value, str) and value == "coupling_map":
        return value
    return [list(edge) for edge in edge_list(value)]


def _delays(value: object) -> list[float]:
    listed = np.ravel(np.asarray(value)).tolist()
    times = sorted(positive("Each delay", t, or_zero=True) for t in listed)
    if len(set(times)) < len(times) or not 2 <= len(times) <= MAX_DELAYS:
        raise LindbladError(f"delays must be 2 to {MAX_DELAYS:,} different times; got {value!r}.")
    return times


def plain_depths(value: object) -> list[int]:
    """The ``depths`` option as rising whole numbers."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise LindbladError(f"depths must be a list, such as [0, 2, 8, 32]; got {value!r}.")
    depths = sorted(whole_number("Each depth", depth, 0, MAX_DEPTH) for depth in value)
    if len(set(depths)) < len(depths) or not 2 <= len(depths) <= MAX_DELAYS:
        raise LindbladError(
            f"depths must be 2 to {MAX_DELAYS:,} different numbers of layers; got {value!r}."
        )
    return depths


def _variants(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise LindbladError(f"variants must be True, False or None; got {value!r}.")
    return bool(value)


_CHECKS: dict[str, Callable[[object], object]] = {
    "edges": _edges,
    "delays": _delays,
    "depths": plain_depths,
    "skip_unusable": bool,
    "variants": _variants,
    "echo_share": checked_share,
    "num_delays": lambda value: whole_number("num_delays", value, 2, MAX_DELAYS),
    "seed": lambda value: whole_number("seed", value, 0),
    **{name: partial(positive, name) for name in ("max_delay", "alpha", "device_time")},
    **{
        name: partial(whole_number, name)
        for name in ("locality", "hamiltonian_locality", "num_settings", "max_circuits")
    },
}


def plain_option(name: str, value: object) -> object:
    """Check one option, and return it in types that JSON keeps."""
    return value if value is None or name not in _CHECKS else _CHECKS[name](value)
