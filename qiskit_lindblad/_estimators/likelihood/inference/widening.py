"""Which results a misfit reaches, and by how much it widens their errors."""

from collections.abc import Collection, Mapping
from enum import IntEnum

from scipy import sparse

from ...._algebra.regions import Region
from ...._algebra.terms import Key
from ...._forward.parameters import DECAY, HEATING, Role, is_readout, role_of


class OutcomeKind(IntEnum):
    """The kinds of a qubit's outcomes. What rests on one kind also rests on those before it."""

    POPULATION = 0  # along Z: T1
    ECHO = 1  # on the equator, after pulses: T2
    FREE = 2  # on the equator, without: the frequencies and the slow noise


_FREE_ROWS = ("T2star", "detuning", "quasi_static", "parity_splitting", "zz")
ROWS = {
    OutcomeKind.POPULATION: (),
    OutcomeKind.ECHO: ("T2", *_FREE_ROWS),
    OutcomeKind.FREE: _FREE_ROWS,
}
"""The rows that a misfit of each kind concerns; none stands for all."""


class Widening:
    """Factors on the errors of the joint fit, beyond the scatter that those already hold."""

    def __init__(self, echoed: Collection[int]) -> None:
        """The qubits ``echoed`` have a T2 that need not rest on their free decay."""
        self._echoed = echoed
        self._factors: dict[tuple[Region, OutcomeKind], float] = {}

    def raise_to(
        self, support: Region, factor: float, kind: OutcomeKind = OutcomeKind.POPULATION
    ) -> None:
        """Widen by at least so much what involves all of ``support``, and rests on ``kind``."""
        for later in OutcomeKind:
            if later >= kind:
                self._factors[support, later] = max(self._factors.get((support, later), 1), factor)

    def of(self, support: Region, kind: OutcomeKind = OutcomeKind.FREE) -> float:
        """The factor on what rests on one kind of outcome."""
        return max(self._factors.get((s, kind), 1.0) for s in [support, *((q,) for q in support)])

    def _kind(self, key: Key) -> OutcomeKind:
        role = role_of(key)
        if role in (Role.DECAY, Role.HEATING) or is_readout(key):
            return OutcomeKind.POPULATION
        echoed = role is Role.DEPHASING and key[0][0] in self._echoed
        return OutcomeKind.ECHO if echoed else OutcomeKind.FREE

    def matrix(self, index: Mapping[Key, int]) -> sparse.csr_array:
        """The map that widens draws of the parameters' noise.

        The data fixes 1/T2 = 2·G[Z,Z] + (decay + heating)/2, so that is what gets T2's factor.
        """
        factors = {key: self.of(key[0], self._kind(key)) for key in index}
        entries = [(factor, index[key], index[key]) for key, factor in factors.items()]
        for key in (key for key in index if role_of(key) is Role.DEPHASING):
            for rate in {(key[0], DECAY), (key[0], HEATING)} & index.keys():
                entries.append(((factors[key] - factors[rate]) / 4, index[key], index[rate]))
        weights, rows, columns = zip(*entries, strict=True)
        return sparse.csr_array((weights, (rows, columns)), (len(index),) * 2)
