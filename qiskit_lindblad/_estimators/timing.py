"""When things happen on a backend, from the circuits of ``_design/timing_runs.py``.

**Scheduling.** A qubit starts in |0⟩ or |1⟩, equally often, and has a π pulse while another waits
for the time t. Decay takes its mean of Z to d = (1 − exp(−t/T1))·Z(∞). So it ends at +d if the
pulse comes first, and at −d if it comes last.

**The width of pulses.** A detuning f that acts during a π pulse of the duration T and the width w
turns the qubit about Y by 4·f·T·w, and pulses of alternating sign add that up. An excited neighbour
raises f by its zz, so it changes the angle after n pulses by −4·n·zz·T·w.
"""

import math

import numpy as np
from scipy import linalg

from .._algebra.paulis import Bools, Floats
from .._backend.timing import ALAP, ASAP
from .._core.base import settings
from .._core.data import ShadowData, circuits_of, subset
from .._core.layers.clusters import Operation
from .._core.layers.gate_noise import Measured
from .._core.layers.layer import PULSE_WIDTH, SCHEDULING, Layer
from .._core.parities import parities
from .._core.results.row import CLEAR
from .gates.background import Background

ANY_WIDTH = Measured(0.5, 12**-0.5)
"""The width of pulses that were not measured: anything from an instant to a square."""

_DECISIVE = 5.0  # errors by which the other scheduling must be ruled out
# A pulse that turns too far by ε passes for one whose width is off by π·ε/4; this is for 20 mrad.
_ROTATION_DOUBT = 0.016
_WIDTHS = np.linspace(-0.5, 1.5, 2001)  # past the possible ones, so that noise has no edge


class _TimingCircuits:
    """The circuits of one layer in a device's data, with readout errors undone."""

    def __init__(self, data: ShadowData, layer: Layer, readout_error: Floats) -> None:
        own = subset(data, circuits_of(data).under(layer))
        up, down = np.nan_to_num(readout_error).T
        self.layer, self.circuits, self._shots = layer, circuits_of(own), own.shots
        self._contrast = np.maximum(1 - up - down, 1e-6)
        seen = parities(own, [(q,) for q in range(data.num_qubits)])
        self._means = (seen - (down - up)) / self._contrast

    def mean(self, qubit: int, chosen: Bools) -> Measured:
        """A qubit's mean outcome in some of the circuits, with a bound on its error."""
        if not (shots := self._shots[chosen].sum()):
            return Measured(0.0, math.inf)
        value = self._shots[chosen] @ self._means[chosen, qubit] / shots
        return Measured(float(value), 1 / math.sqrt(shots) / self._contrast[qubit])


def _layer_for(purpose: str, data: ShadowData) -> Layer | None:
    return next((x for x in circuits_of(data).layers if x and x.purpose == purpose), None)


def scheduling(data: ShadowData, idle: Background, readout_error: Floats) -> str | None:
    """``"asap"`` or ``"alap"``; None if the counts fit both, or neither."""
    if (layer := _layer_for(SCHEDULING, data)) is None:
        return None
    found = _TimingCircuits(data, layer, readout_error)
    score = information = 0.0
    pulsed = {op.qubits[0] for op in layer.operations if op.name != "delay"}
    for q in (idle.number[q] for q in pulsed if q in idle.number):
        drift = linalg.expm(idle.terms.ptm([q]) * layer.step)[3, 0]
        (low, a), (high, b) = (
            found.mean(q, found.circuits.preps[:, q] == settings.GROUND + k) for k in (0, 1)
        )
        variance = (a**2 + b**2) / 4
        score += drift * (low + high) / 2 / variance
        information += drift**2 / variance
    earliness = score / information if information else 0.0  # 1 or −1
    if abs(earliness) < 0.5 or (1 + abs(earliness)) * math.sqrt(information) < _DECISIVE:
        return None
    return ASAP if earliness > 0 else ALAP


def pulse_width(data: ShadowData, idle: Background, readout_error: Floats) -> Measured:
    """The one width of all pulses. It is at most 1, and zero unless it is clear.

    Its error reaches the best fit too.
    """
    if (layer := _layer_for(PULSE_WIDTH, data)) is None:
        return ANY_WIDTH
    found, pulsed = _TimingCircuits(data, layer, readout_error), idle.number.keys() & layer.qubits
    rows = [_train(found, idle, q, t) for q in sorted(pulsed) for t in set(found.circuits.delays)]
    angles, slopes, weights = np.reshape(rows, (-1, 3)).T
    if (information := weights @ slopes**2) * ANY_WIDTH.stderr**2 < 1:
        return ANY_WIDTH
    misfits = 2 * (1 - np.cos(angles - np.outer(_WIDTHS, slopes))) @ weights
    width = float(_WIDTHS[misfits.argmin()])
    scatter = max(misfits.min() / max(np.count_nonzero(weights) - 1, 1), 1)
    error = math.sqrt(scatter / information + _ROTATION_DOUBT**2)
    taken = 0.0 if width < CLEAR * error else min(width, 1.0)
    return Measured(taken, math.hypot(error, width - taken))


def _train(
    found: _TimingCircuits, idle: Background, qubit: int, seconds: float
) -> tuple[float, float, float]:
    """The angle that excited neighbours add, its slope by the width, and its inverse variance."""
    q, own = idle.number[qubit], found.circuits.delays == seconds
    excited = (found.circuits.preps != settings.GROUND).any(axis=1)
    along = found.circuits.bases[:, q] == settings.Z_AXIS
    points, variance = [], 0.0
    for chosen in (own & ~excited, own & excited):
        z, x = found.mean(q, chosen & along), found.mean(q, chosen & ~along)
        points.append(complex(z.value, x.value))
        variance += max(z.stderr, x.stderr) ** 2 / max(abs(points[-1]) ** 2, 1e-6)
    hertz = 0.0
    for neighbour in idle.neighbours(q):
        lost = max(2 * idle.flips(neighbour)[0] * seconds, 1e-9)
        share = (1 - 2 * idle.prep_error[neighbour]) * -math.expm1(-lost) / lost
        hertz -= share * idle.phase_rate(q, neighbour)[0] / (2 * np.pi)
    pulses = found.layer.operations.count(Operation("x", (qubit,)))
    pulsing = pulses * (idle.facts.duration("x", (qubit,)) or 0.0) / found.layer.step
    angle = float(np.angle(points[1] * points[0].conjugate()))
    return angle, -4 * hertz * seconds * pulsing, 1 / variance
