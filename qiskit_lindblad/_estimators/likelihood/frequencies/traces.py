"""Each qubit's outcomes, sorted into its relaxation along Z and its fringe on the equator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...._algebra.paulis import Bools, Floats, Ints
from ...._algebra.regions import Region
from ...._core.base import settings
from ...._core.circuits import Circuits
from .drives import FreeScan
from .fringes import Fringe, FringeData
from .links import Link
from .relaxation import Relaxation, excess_rms, relaxation

_MOST_CONTROLS = 4  # each doubles the rows
_OPPOSED = 0.03  # a covariance of outcomes that is beyond readout crosstalk
_FEWEST_SHOTS = 25  # in a row; with fewer, its noise would hide every misfit


@dataclass
class Traces:
    """The circuits of a fit, and their mean outcomes.

    Attributes:
        circuits: With rising delays. Times here are in units of the longest.
        shots: Of each circuit.
        means: Gives (circuits, parts): the parity of each of some sets of qubits.
    """

    circuits: Circuits
    shots: Floats
    means: Callable[[Sequence[Region]], Floats]

    @property
    def delays(self) -> Floats:
        """In units of the longest."""
        return self.circuits.delays / self.circuits.delays[-1]

    def start(self, qubit: int) -> Floats:
        """The Z value that a qubit was prepared with, in each circuit."""
        return settings.BLOCH[self.circuits.preps[:, qubit], 3]

    def along_z(self, qubit: int) -> Bools:
        """Whether each circuit reads a qubit along Z."""
        return self.circuits.bases[:, qubit] == settings.Z_AXIS

    def across(self, qubit: int) -> Bools:
        """Whether each circuit reads it along X or Y."""
        return self.circuits.bases[:, qubit] < settings.Z_AXIS

    def coherent(self, qubit: int) -> Bools:
        """Whether each circuit both prepares and reads it on the equator."""
        return self.across(qubit) & (self.start(qubit) == 0)

    def relaxation(self, qubit: int, inverted: bool) -> Relaxation:
        """The fit of a qubit's outcomes along Z."""
        rows = self.along_z(qubit)
        pulses, seen = self.circuits.echoes[rows, qubit], self.means([(qubit,)])[rows, 0]
        settled = self.delays[rows], self.start(qubit)[rows], pulses.astype(np.int64)
        return relaxation(*settled, seen, self.shots[rows], -1.0 if inverted else 1.0)

    def tipping(self, qubit: int, offset: float) -> float:
        """How far states along Z gain a coherence, beyond what tilted axes give at zero delay."""
        rows, seen = self.across(qubit) & (self.start(qubit) != 0), self.means([(qubit,)])[:, 0]
        late, early = (
            excess_rms(seen[chosen], np.full(chosen.sum(), offset), self.shots[chosen])
            for chosen in (rows, rows & (self.delays == 0))
        )
        return late - 2 * early

    def _plain(self, qubits: list[int]) -> Bools:
        """Whether each circuit reads some qubits, and adds no pulse or turn to them."""
        own = self.circuits
        added = (own.echoes[:, qubits] > 0) | (own.osc_freq[:, qubits] != 0)
        return (~added & (own.bases[:, qubits] != settings.UNREAD)).all(axis=1)

    def outcomes(self, qubit: int) -> FreeScan:
        """A qubit's plain circuits."""
        rows, own = self._plain([qubit]), self.circuits
        preps, bases, seen = own.preps[rows, qubit], own.bases[rows, qubit], self.means([(qubit,)])
        return FreeScan(self.delays[rows], preps, bases, seen[rows, 0], self.shots[rows])

    def swapping(self, pair: Region) -> FreeScan | None:
        """A pair's |01⟩ and |10⟩ as one qubit, if its outcomes along Z go against each other."""
        a, b = pair
        rows = self._plain([a, b]) & self.along_z(a) & self.along_z(b)
        rows &= self.start(a) * self.start(b) < 0
        if not rows.any():
            return None
        first, second, both = self.means([(a,), (b,), pair])[rows].T
        if np.mean(first * second - both) < _OPPOSED:
            return None
        preps, bases = self.circuits.preps[rows, a], self.circuits.bases[rows, a]
        return FreeScan(self.delays[rows], preps, bases, (first - second) / 2, self.shots[rows])

    def fringe(
        self, qubit: int, near: Sequence[int], known: Mapping[int, Relaxation], times: Floats
    ) -> Fringe:
        """A qubit's circuits on the equator, beside the neighbours ``near``."""
        rows = np.flatnonzero(self.coherent(qubit))
        controls = self._controls(rows, [p for p in near if p in known])
        rows, measured, shots, outcomes = self._split(qubit, rows, controls)
        which, pulses = np.searchsorted(times, self.delays[rows]), self.circuits.echoes[:, qubit]
        links = {
            p: Link(
                which,
                (pulses[rows], self.circuits.echoes[rows, p]),
                self.start(p)[rows],
                outcomes.get(p, np.zeros(len(rows), np.int64)),
                known.get(p, Relaxation()),
            )
            for p in near
        }
        # An odd number of pulses mirrors the coherence, as a mirrored basis would.
        read = np.where(self.circuits.bases[rows, qubit], -1j * (-1.0) ** pulses[rows], 1)
        phase = (settings.BLOCH[self.circuits.preps[rows, qubit], 1:3] @ [1, 1j]) * read
        added = 2 * np.pi * self.circuits.osc_freq[rows, qubit] * self.circuits.delays[-1]
        phase = phase * np.exp(1j * added * times[which])
        free = pulses[rows] == 0
        return Fringe(
            FringeData(which, phase, measured, shots, free), links, known[qubit], added[free]
        )

    def _controls(self, rows: Ints, near: Sequence[int]) -> list[int]:
        """The neighbours that most of some circuits read along Z, and whose outcome is open."""
        room = int(np.log2(max(float(np.median(self.shots[rows])) / _FEWEST_SHOTS, 1)))
        found = [
            p
            for p in near
            if self.along_z(p)[rows].mean() > 0.5 and (self.start(p)[rows] < 1).any()
        ]
        return found[: min(room, _MOST_CONTROLS)]

    def _split(
        self, qubit: int, rows: Ints, controls: Sequence[int]
    ) -> tuple[Ints, Floats, Floats, dict[int, Ints]]:
        """Divide circuits by the controls' outcomes: each row's circuit, mean, shots, outcomes."""
        parts = [sum(x, ()) for x in product(*([(), (q,)] for q in (qubit, *controls)))]
        table, outcomes = self.means(parts)[rows], dict[int, Ints]()
        for p in reversed(controls):
            read = self.along_z(p)[rows]
            source = np.repeat(np.arange(len(rows)), 1 + read)
            outcome = np.where(np.diff(source, prepend=-1), 1, -1) * read[source]
            table = table[source, ::2] + outcome[:, None] * table[source, 1::2]
            table /= 1 + read[source, None]
            rows = rows[source]
            outcomes = {q: x[source] for q, x in outcomes.items()} | {p: outcome}
        shots = table[:, 0] * self.shots[rows]
        kept = (shots >= _FEWEST_SHOTS) | (table[:, 0] >= 0.5 ** (len(controls) + 1))
        measured = table[kept, 1] / table[kept, 0]
        return rows[kept], measured, shots[kept], {q: x[kept] for q, x in outcomes.items()}
