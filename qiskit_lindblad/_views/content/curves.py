"""Counts against the model as curves over the delay, for any design.

A point is the shot-weighted mean of ±outcome over the circuits that a curve takes at one delay.
The model is averaged over the same circuits, so the two should agree within shot noise.
Echoes have curves of their own. Under a layer, the curves take whole cycles of plain repetition.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Floats, Ints
from ..._algebra.regions import Region
from ..._core.base import settings
from ..._core.data import ShadowData, aligned, as_data, circuits_of
from ..._core.fit import LindbladFit
from ..._core.results import words
from ..._estimators.likelihood.forecast import own_outcomes
from ..._estimators.matching import circuits_under, described

MOST_POINTS = 400
_MOST_CURVES = 4
_STATES = ("+", "−", "+i", "−i", "0", "1")
_GROUND, _EXCITED = settings.GROUND, settings.GROUND + 1


@dataclass(frozen=True)
class Trace:
    """One curve. ``error`` is the shot noise that the model expects of ``measured``."""

    label: str
    times: Floats
    measured: Floats
    predicted: Floats
    error: Floats


@dataclass(frozen=True)
class Panel:
    """Curves that share their axes."""

    title: str
    traces: list[Trace]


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
        data = aligned(circuits_under(as_data(data), fit.layer), fit.physical_qubits)
        plain = described(data)
        self._data = data = data if plain is None else plain
        self._circuits = circuits_of(data)
        self._index = {q: j for j, q in enumerate(fit.physical_qubits)}
        known = () if plain is None else self._index.keys() - set(fit.left_out)
        live = [q for q in qubits if q in known]
        outcomes = own_outcomes(fit, data, [self._index[q] for q in live]) if live else ()
        self._outcomes = dict(zip(live, outcomes, strict=True))
        distinct, rank = np.unique(data.delays, return_inverse=True)
        self._groups = rank * min(points, len(distinct)) // len(distinct)
        scale, symbol = words.scale_of(data.delays[-1] / 2, "s")
        self._times = data.delays / (data.layer.step if data.layer else scale)
        self.axis = "layers" if data.layer else f"delay ({symbol})"

    def panels(self, site: Region) -> list[Panel]:
        """A qubit's own curves; or each qubit of a pair, split by how the other was prepared."""
        if not self._index.keys() >= set(site):
            return []
        split = [self._split(*pair) for pair in (site, site[::-1])] if len(site) == 2 else []
        found = [panel for panel in split if panel.traces] or [self._own(q) for q in site]
        return [panel for panel in found if panel.traces]

    def _signs(self, qubit: int) -> dict[str, Ints]:
        """For each curve of a qubit, the sign that each circuit enters with, or zero."""
        columns = self._circuits.preps, self._circuits.bases, self._circuits.echoes
        prep, basis, echoes = (x[:, self._index[qubit]].astype(int) for x in columns)
        used = np.unique(np.column_stack([echoes, prep, basis])[basis != settings.UNREAD], axis=0)
        if len(used) > _MOST_CURVES and (pooled := _pooled(prep, basis, echoes)):
            return pooled
        return {
            f"⟨{'XYZ'[b]}⟩ from |{_STATES[p]}⟩{_echo_text(n)}": 1
            * ((echoes == n) & (prep == p) & (basis == b))
            for n, p, b in used[:_MOST_CURVES].tolist()
        }

    def _own(self, qubit: int) -> Panel:
        return Panel(f"qubit {qubit}", self._traces(qubit, self._signs(qubit)))

    def _split(self, qubit: int, other: int) -> Panel:
        """A coupling shows as a fringe that depends on the other qubit's state."""
        columns = [self._index[qubit], self._index[other]]
        mine, theirs = self._circuits.preps[:, columns].T
        own, others = self._circuits.echoes[:, columns].T
        shown = (mine < _GROUND) & (own == others)  # pulses on only one of them undo the coupling
        for label, signs in self._signs(qubit).items():
            curves = {
                f"{other} in |{_STATES[p]}⟩": signs * (shown & (theirs == p))
                for p in (_GROUND, _EXCITED)
            }
            if len(traces := self._traces(qubit, curves)) == 2:
                return Panel(f"qubit {qubit}, {label}", traces)
        return Panel("", [])

    def _traces(self, qubit: int, curves: dict[str, Ints]) -> list[Trace]:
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
                times, seen, model, noise = (
                    np.bincount(groups, (shots * x)[rows]) / total for x in columns
                )
                traces.append(Trace(label, times, seen, model, np.sqrt(noise / total)))
        return traces


def _pooled(prep: Ints, basis: Ints, echoes: Ints) -> dict[str, Ints]:
    """Curves that each gather the settings which an idle qubit cannot tell apart."""
    sign, axis, free = 1 - 2 * (prep & 1), prep // 2, echoes == 0
    along = (axis < 2) * (basis == axis) * sign
    turned = 1 - 2 * ((axis == 1) & (echoes % 2 == 1))  # each x pulse reverses Y
    curves = {
        "in quadrature": free * (axis < 2) * (basis == 1 - axis) * sign * (1 - 2 * axis),
        "in phase": free * along,
        "⟨Z⟩ from |1⟩": 1 * (free & (prep == _EXCITED) & (basis == settings.Z_AXIS)),
        "⟨Z⟩ from |0⟩": 1 * (free & (prep == _GROUND) & (basis == settings.Z_AXIS)),
        "echo": ~free * along * turned,
    }
    return {label: signs for label, signs in curves.items() if signs.any()}


def _echo_text(pulses: int) -> str:
    return f", {pulses} echo{'es' * (pulses > 1)}" if pulses else ""
