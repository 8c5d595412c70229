"""Counts against the model as curves over the delay, for any design.

A point is the shot-weighted mean of ±outcome over the circuits that a curve takes at one delay.
The model is averaged over the same circuits, so the two should agree within shot noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._core.base import settings
from ..._core.data import ShadowData, aligned, circuits_of, describe_layer
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..._estimators.likelihood.comparison import own_outcomes

MOST_POINTS = 400
_MOST_CURVES = 4
_STATES = ("+", "−", "+i", "−i", "0", "1")
_GROUND, _EXCITED = settings.GROUND, settings.GROUND + 1


@dataclass(frozen=True)
class Trace:
    """One curve. ``error`` is the shot noise that the model expects of ``measured``."""

    label: str
    times: Array
    measured: Array
    predicted: Array
    error: Array


@dataclass(frozen=True)
class Panel:
    """Curves that share their axes."""

    title: str
    traces: list[Trace]


def matched(fit: LindbladFit, data: ShadowData) -> ShadowData:
    """The data in the fit's order of qubits. Data of other qubits or gates is refused."""
    data, layer = aligned(data, fit.physical_qubits), fit.layer
    if data.layer != layer:
        raise LindbladError(
            f"The data is of {describe_layer(data.layer)} and the fit of {describe_layer(layer)}; "
            "give the counts that the fit came from."
        )
    return data


class Comparison:
    """The curves of some physical qubits, and of pairs among them.

    Args:
        points: The most points on a curve. Beyond it, neighbouring delays share a point.

    Attributes:
        axis: The label of the curves' times.
    """

    def __init__(
        self, fit: LindbladFit, data: ShadowData, qubits: Sequence[int], points: int = MOST_POINTS
    ) -> None:
        self._data = data = matched(fit, data)
        self._index = {q: j for j, q in enumerate(fit.physical_qubits)}
        live = [q for q in qubits if q not in fit.left_out]
        outcomes = own_outcomes(fit, data, [self._index[q] for q in live])
        self._outcomes = dict(zip(live, outcomes, strict=True))
        distinct, rank = np.unique(data.delays, return_inverse=True)
        self._groups = rank * min(points, len(distinct)) // len(distinct)
        scale, symbol = words.scale_of(data.delays[-1] / 2, "s")
        self._times = data.delays / (data.layer.step if data.layer else scale)
        self.axis = "layers" if data.layer else f"delay ({symbol})"

    def panels(self, site: Region) -> list[Panel]:
        """A qubit's own curves; or each qubit of a pair, split by how the other was prepared."""
        split = [self._split(*pair) for pair in (site, site[::-1])] if len(site) == 2 else []
        found = [panel for panel in split if panel.traces] or [self._own(q) for q in site]
        return [panel for panel in found if panel.traces]

    def _signs(self, qubit: int) -> dict[str, Array]:
        """For each curve of a qubit, the sign that each circuit enters with, or zero."""
        column = self._index[qubit]
        prep, basis = (
            x[:, column].astype(int)
            for x in (circuits_of(self._data).preps, circuits_of(self._data).bases)
        )
        sign, axis = 1 - 2 * (prep & 1), prep // 2
        pooled = {
            "in quadrature": (axis < 2) * (basis == 1 - axis) * sign * (1 - 2 * axis),
            "in phase": (axis < 2) * (basis == axis) * sign,
            "⟨Z⟩ from |1⟩": (prep == _EXCITED) * (basis == settings.Z_AXIS),
            "⟨Z⟩ from |0⟩": (prep == _GROUND) * (basis == settings.Z_AXIS),
        }
        used = np.unique((3 * prep + basis)[basis != settings.UNREAD]).tolist()
        if len(used) > _MOST_CURVES and any(signs.any() for signs in pooled.values()):
            return {label: signs for label, signs in pooled.items() if signs.any()}
        return {
            f"⟨{'XYZ'[b]}⟩ from |{_STATES[p]}⟩": (prep == p) * (basis == b)
            for p, b in (divmod(code, 3) for code in used[:_MOST_CURVES])
        }

    def _own(self, qubit: int) -> Panel:
        return Panel(f"qubit {qubit}", self._traces(qubit, self._signs(qubit)))

    def _split(self, qubit: int, other: int) -> Panel:
        """A coupling shows as a fringe that depends on the other qubit's state."""
        mine, theirs = (circuits_of(self._data).preps[:, self._index[q]] for q in (qubit, other))
        for label, signs in self._signs(qubit).items():
            fringe = signs * (mine < _GROUND)
            curves = {f"{other} in |{_STATES[p]}⟩": fringe * (theirs == p) for p in (4, 5)}
            if len(traces := self._traces(qubit, curves)) == 2:
                return Panel(f"qubit {qubit}, {label}", traces)
        return Panel("", [])

    def _traces(self, qubit: int, curves: dict[str, Array]) -> list[Trace]:
        if qubit not in self._outcomes:
            return []
        measured, predicted = self._outcomes[qubit]
        shots = self._data.shots
        # A binomial's variance, but no less than that of one stray count.
        variance = np.maximum(1 - predicted**2, 4 / (shots + 4))
        traces = []
        for label, signs in curves.items():
            rows = np.flatnonzero(signs * np.isfinite(measured + predicted))
            if len(rows):
                groups = np.unique(self._groups[rows], return_inverse=True)[1]
                total = np.bincount(groups, shots[rows])
                columns = (self._times, measured * signs, predicted * signs, variance)
                times, seen, model, spread = (
                    np.bincount(groups, (shots * x)[rows]) / total for x in columns
                )
                traces.append(Trace(label, times, seen, model, np.sqrt(spread / total)))
        return traces
