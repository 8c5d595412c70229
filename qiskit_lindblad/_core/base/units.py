"""Delays in seconds, from numbers with a stated unit and from values that carry their own."""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Array
from ..._backend.timing import QISKIT_UNITS
from .notices import warn

PLAUSIBLE = (1e-7, 2e-2)
"""Bounds on the longest delay, in seconds. Scans of solid-state qubits last from 1 µs to a few ms,
and a slip of unit moves them by a factor of 1,000 or more."""

LAYERS = ("layers", "layer", "depth")
"""The names of the unit that counts repeats of a layer."""

_SECONDS = {
    name: QISKIT_UNITS[short + "s"]
    for short, long in (("", ""), ("m", "milli"), ("u", "micro"), ("n", "nano"), ("p", "pico"))
    for name in (
        *(short + end for end in ("s", "sec", "secs")),
        *(long + end for end in ("sec", "secs", "second", "seconds")),
    )
}
_WITH_UNIT = re.compile(r"(.*[\d.,])\s*([^\W\d_]+)")
_CLOCK = re.compile(r"0 days 00:00:(\d\d(\.\d+)?)")  # as pandas writes a Timedelta


def unit_name(text: str) -> str | None:
    """The plain spelling of a unit of time or of ``dt``; None for anything else."""
    name = unicodedata.normalize("NFKC", text).strip().lower().replace("μ", "u")
    return name if name in _SECONDS or name == "dt" else None


def split_unit(text: str) -> tuple[str, str | None]:
    """The number and the unit of a text such as ``20 µs``."""
    if clock := _CLOCK.fullmatch(text):
        return clock[1], "s"
    match = _WITH_UNIT.fullmatch(text)
    return (match[1], unit) if match and (unit := unit_name(match[2])) else (text, None)


@dataclass(frozen=True)
class Units:
    """What the caller stated: the unit of bare numbers, and the length of a ``dt`` and a layer."""

    unit: str | None = None
    dt: float | None = None
    layer_step: float | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            positive("dt", self.dt)
        if self.unit is not None:
            self.size(self.unit)

    def size(self, unit: object) -> float:
        """The seconds in one ``unit``."""
        if unit in LAYERS:
            if self.layer_step is None:
                raise LindbladError(
                    "The unit is layers, and no layer is given; add layer= (--layer)."
                )
            return self.layer_step
        name = unit_name(unit) if isinstance(unit, str) else None
        if name is None:
            raise LindbladError(
                f"{unit!r} is not a unit of time; use s, ms, us, ns, ps, dt or layers."
            )
        if name != "dt":
            return _SECONDS[name]
        if self.dt is None:
            raise LindbladError(
                "The delays are in dt, whose length depends on the backend; give it in seconds, "
                "as dt=backend.dt (--dt on the command line)."
            )
        return self.dt

    def seconds(self, delays: Any) -> Array:
        """Convert a list of delays. Raises TypeError or ValueError if it is not one."""
        if (whole := _quantity(delays)) is not None:
            return np.asarray(whole, float)
        kind = getattr(getattr(delays, "dtype", None), "kind", "O")
        if kind in "fiu":
            return self._bare(np.array(delays, float))
        if kind == "m":
            return np.asarray(delays) / np.timedelta64(1, "s")
        if isinstance(delays, str):
            raise TypeError("got one string")
        return np.array([self._one(value) for value in delays], float)

    def _bare(self, value: Any) -> Any:
        if self.unit is None and self.dt is not None:
            raise LindbladError('dt is given, but no unit; add unit="dt" if the delays are in dt.')
        return value * (1.0 if self.unit is None else self.size(self.unit))

    def _one(self, value: Any) -> float:
        if isinstance(value, np.timedelta64 | datetime.timedelta):
            exact: Any = getattr(value, "asm8", value)  # pandas keeps nanoseconds there
            if np.datetime_data(np.timedelta64(exact).dtype)[0] == "generic":
                raise TypeError("a timedelta64 has no unit")
            return float(np.timedelta64(exact) / np.timedelta64(1, "s"))
        if isinstance(value, float | int | np.integer | np.floating):
            return self._bare(float(value))
        if isinstance(value, str):
            number, unit = split_unit(value.strip())
            return float(number) * self.size(unit) if unit else self._bare(float(number))
        if (seconds := _quantity(value)) is not None:
            return float(seconds)
        if callable(getattr(value, "unit", None)):  # qiskit.circuit.Duration
            return float(value.value()) * self.size(value.unit())
        if hasattr(value, "unit") and hasattr(value, "duration"):  # qiskit.circuit.Delay
            return float(value.duration) * self.size(value.unit)
        return self._bare(float(value))


def _quantity(value: Any) -> Any:
    """The seconds in a quantity of Pint, Astropy, unyt or quantities; None for other values."""
    kind = type(value)
    for method in ("m_as", "to_value", "rescale"):
        if hasattr(kind, method):
            return np.asarray(getattr(value, method)("s"))
    if hasattr(kind, "units") and not hasattr(kind, "index"):
        raise TypeError(f"cannot convert the units of a {kind.__name__}")
    return None


def check_plausible(delays: Array) -> None:
    """Warn where the longest delay suggests a slip of unit."""
    longest = float(delays.max())
    if longest and not PLAUSIBLE[0] <= longest <= PLAUSIBLE[1]:
        warn(
            f"The longest delay is {longest:.3g} s, which is implausible for most qubits: check "
            "the unit of the delays (s, ms, us, ns or dt), since every time and rate scales with "
            "it. Stating it with unit= (--unit on the command line) ends this warning."
        )


def check_depths(depths: Array) -> None:
    """Refuse times that are not whole numbers of layers."""
    off = np.abs(depths - depths.round()) > 1e-9 * np.maximum(depths, 1)
    if off.any():
        raise LindbladError(
            f"A circuit comes to {depths[off][0]:.6g} layers, which is no whole number. Give how "
            'often the layer was repeated, with unit="layers" or in a column named depth.'
        )
