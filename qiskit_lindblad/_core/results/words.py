"""Numbers and terms as a physicist says them."""

import math
import re
from collections.abc import Iterable

from qiskit.circuit.library import get_standard_gate_name_mapping

from .quantities import QUANTITIES

_PREFIXES = {
    "s": ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")),
    "Hz": ((1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz")),
    "rad": ((1.0, "rad"), (1e-3, "mrad")),
    "1/s": ((1.0, "/s"),),
    "": ((1e-2, "%"),),
}
_TERM = re.compile(r"(?:Re |Im )?[hG]\[([IXYZ]+)(?:,([IXYZ]+))?\]")
_SYMBOLS = {"zz", *get_standard_gate_name_mapping()} - {"swap", "reset", "delay", "measure"}
_FLIPS = str.maketrans("IZXY", "0011")

ZZ_COUPLING = "ZZ coupling"


def scale_of(size: float, unit: str) -> tuple[float, str]:
    """The multiple of ``unit`` that suits ``size``, and its symbol. No unit means a percentage."""
    choices = _PREFIXES.get(unit, ((1.0, unit),))
    return next((choice for choice in choices if (size or 1) >= choice[0]), choices[-1])


def quantity(value: float, error: float | None, unit: str | None, digits: int = 5) -> str:
    """A value with its error, such as ``148.2 ± 2.3 µs``; without one, to ``digits`` figures."""
    if math.isinf(value):
        return "not resolved"
    if math.isnan(value) or not (error is None or math.isfinite(error)):
        return "undetermined"
    scale, symbol = scale_of(max(abs(value), error or 0), unit or "")
    if not error:
        rounded = float(f"{value / scale:.{digits}g}") + 0.0
        return f"{rounded:.10g} {symbol}"
    places = max(0, 1 - int(f"{error / scale:.1e}".split("e")[1]))
    return f"{round(value / scale, places) + 0.0:.{places}f} ± {error / scale:.{places}f} {symbol}"


def qubit_label(qubits: Iterable[int]) -> str:
    """Such as ``3–4``."""
    return "–".join(map(str, qubits))


def counted(count: int, noun: str) -> str:
    """Such as ``3 qubits``."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def capital(text: str) -> str:
    """The text as the start of a sentence. A symbol, such as zz or a gate's, keeps its case."""
    return text if text.partition(" ")[0] in _SYMBOLS else text[:1].upper() + text[1:]


def is_term(name: str) -> bool:
    """Whether a name is that of a coefficient, such as ``h[ZZ]``."""
    return bool(_TERM.fullmatch(name))


def physical(name: str) -> str:
    """The words for a coefficient, such as ``Re G[ZI,IZ]``, or for a row of the summary."""
    match = _TERM.fullmatch(name)
    if not match:
        return QUANTITIES[name].words if name in QUANTITIES else name.replace("_", " ")
    left, right = match.groups()
    return _coherent(left) if right is None else _dissipative(left, right)


def titled(name: str, gate: str = "", averaged: bool = False) -> str:
    """The same with its gate, or with a warning that it is a layer's average."""
    return f"{gate} {physical(name)}".strip() + " (layer average)" * averaged


def _coherent(string: str) -> str:
    flips = len(string) - string.count("Z")
    if len(string) == 1:
        return ("detuning", "stray drive")[flips]
    if len(string) == 2:
        return (ZZ_COUPLING, "cross-resonance drive", "exchange coupling")[flips]
    return "three-qubit coupling"


def _dissipative(left: str, right: str) -> str:
    flips = {left.translate(_FLIPS), right.translate(_FLIPS)}
    if len(left) > 2:
        return "three-qubit noise"
    if len(left) == 1:
        return {"0": "dephasing", "1": "relaxation"}.get("".join(flips), "noise on a tilted axis")
    return _two_qubit_noise(left, right, flips)


def _two_qubit_noise(left: str, right: str, flips: set[str]) -> str:
    local = "I" in left and "I" in right
    if flips == {"00"}:
        if left == right:
            return "fluctuating ZZ"
        return "correlated dephasing" if local else "state-dependent dephasing"
    if flips == {"01", "10"} and local:
        return "collective decay"
    if flips in ({"01"}, {"10"}):
        return "state-dependent relaxation"
    return "joint flips" if flips == {"11"} else "other correlated noise"


def term_size(name: str, value: float, step: float | None = None) -> tuple[float, str]:
    """A coefficient in a lab's units: zz is 2h/π, any other frequency h/π, and G stays a rate.

    For a layer that lasts ``step``, they are the angle 2π·frequency·step and the chance G·step.
    """
    if not name.startswith("h"):
        return (value, "1/s") if step is None else (value * step, "")
    hertz = value * (2 if name == "h[ZZ]" else 1) / math.pi
    return (hertz, "Hz") if step is None else (2 * math.pi * hertz * step, "rad")


def term_quantity(
    name: str, value: float, error: float | None = None, step: float | None = None, digits: int = 5
) -> str:
    """A coefficient with its error, in the units of :func:`term_size`."""
    size, unit = term_size(name, value, step)
    text = quantity(size, None if error is None else term_size(name, error, step)[0], unit, digits)
    return f"{text} a layer" if step and math.isfinite(size + (error or 0)) else text


def plain(message: str) -> str:
    """A message with the names of coefficients put into words."""
    return _TERM.sub(lambda match: physical(match[0]), message)
