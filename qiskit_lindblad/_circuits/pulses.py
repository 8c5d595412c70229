"""What a coupling does while a pulse turns one of its qubits.

A program applies each gate at its centre. At the share s of its duration, a pulse with the rotation
vector r is really ahead of that by D = exp((s − [s > ½])·r), so a coupling H acts as D†HD. A pulse
of the width w, which turns within that share of its duration, has w times the difference.

A pulse's own error is measured beside neighbours in |0⟩, so it holds that difference for them. Only
the rest is added here.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .channels import gate_matrix
from .events import Event

Stretch = tuple[tuple[float, ...], float, float] | None
"""A pulse's rotation vector, and the shares of its duration between which time passes."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact to 10⁻⁵ over half of a π pulse
_NEIGHBOUR_AT_REST = np.outer([1.0, 0, 0, 0], [0, 0, 0, 1.0])  # its Z is then the identity
_DIGITS = 9  # of a share, so that equal stretches are one


def _frames(stretch: Stretch) -> Floats:
    """D†·D on a qubit's letters, at each node of a stretch that does not span the centre."""
    frames = np.tile(np.eye(4), (len(_NODES), 1, 1))
    if stretch is not None:
        vector, first, last = stretch
        ahead = first + (last - first) * (1 + _NODES) / 2 - (first + last > 1)
        frames[:, 1:, 1:] = Rotation.from_rotvec(-np.outer(ahead, vector)).as_matrix()
    return frames


def _mean(frames: Floats) -> Floats:
    return np.tensordot(_WEIGHTS / 2, frames, 1)


@lru_cache(maxsize=1024)
def mixing(first: Stretch, second: Stretch, width: float) -> Floats:
    """The matrix that takes a pair's h, by Pauli string, to its mean over a stretch of time."""
    a, b = _frames(first), _frames(second)
    change = _mean(np.array(list(map(np.kron, b, a)))) - np.eye(16)
    change -= np.kron(_NEIGHBOUR_AT_REST, _mean(a) - np.eye(4))
    change -= np.kron(_mean(b) - np.eye(4), _NEIGHBOUR_AT_REST)
    return np.eye(16) + width * change.round(_DIGITS)


def _rotation_vector(ideal: Floats) -> tuple[float, ...]:
    return tuple(Rotation.from_matrix(ideal[1:, 1:]).as_rotvec().round(_DIGITS).tolist())


def excess_field(ideal: Floats) -> Floats:
    """The h[X], h[Y] and h[Z] after a pulse of full width, that h[Z]·T = 1 gives beyond none."""
    vector = _rotation_vector(ideal)
    before, after = (_mean(_frames((vector, s, s + 0.5))) - np.eye(4) for s in (0.0, 0.5))
    return (ideal @ before + after)[1:, 3] / 2


class TimedPulses:
    """The one-qubit gates of a schedule that take time and have fixed angles, by qubit."""

    def __init__(self, events: Iterable[Event]) -> None:
        self.on: dict[int, list[Event]] = defaultdict(list)
        self._vectors: dict[tuple[object, ...], tuple[float, ...]] = {}
        for event in events:
            operation = event.operation
            timed = len(event.qubits) == 1 and event.stop > event.start
            if timed and hasattr(operation, "__array__") and not operation.is_parameterized():
                self.on[event.qubits[0]].append(event)

    def edges(self, qubits: Region) -> list[float]:
        """When their pulses start and stop."""
        return [time for q in qubits for e in self.on[q] for time in (e.start, e.stop)]

    def during(self, qubit: int, start: float, stop: float) -> bool:
        """Whether a qubit has a pulse between two times."""
        j = bisect_right(self.on[qubit], start, key=lambda event: event.stop)
        return j < len(self.on[qubit]) and self.on[qubit][j].start < stop

    def stretch(self, qubit: int, middle: float, length: float) -> Stretch:
        """The part of a pulse that a slice of time covers, if any."""
        own = self.on[qubit]
        j = bisect_right(own, middle, key=lambda event: event.start)
        if not j or (event := own[j - 1]).stop < middle:
            return None
        if (kind := (event.operation.name, *event.operation.params)) not in self._vectors:
            self._vectors[kind] = _rotation_vector(gate_matrix(event.operation))
        ends = (middle + side * length / 2 - event.start for side in (-1, 1))
        first, last = (round(time / (event.stop - event.start), _DIGITS) for time in ends)
        return self._vectors[kind], first, last
