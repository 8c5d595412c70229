"""What every way of evolving a neighbourhood takes and gives."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._algebra.terms import Key
from .parameters import Ties


@dataclass
class Scene:
    """Circuits on a neighbourhood, with the states and axes that they really have.

    Attributes:
        parameters: All that touch the neighbourhood.
        ties: What the tied ones among them stand for.
        qubits: Those that are observed, then the rest in order of distance.
        core: Unselected terms lie within this many of the first qubits. Observed qubits beyond
            them are controls, measured along Z.
        parts: The sets of qubits whose parity is wanted.
        times: The distinct delays, rising.
        which: Each circuit's index into ``times``, rising.
        prepared: For each qubit, its Bloch vector in each circuit.
        bases: (circuits, observed qubits): indices into ``axes``.
        axes: (observed qubits, 3, 3): the direction that each basis measures.
        echoes: (circuits, qubits): n perfect X pulses, at the times (k − ½)·delay/n. None stands
            for no pulses at all.
    """

    parameters: Mapping[Key, float]
    ties: Ties
    qubits: Region
    core: int
    parts: list[Region]
    times: Array
    which: Array
    prepared: Mapping[int, Array]
    bases: Array
    axes: Array
    echoes: Array | None = None


@dataclass
class Slopes:
    """Derivatives of the ideal parities. The last two axes are (parts, circuits).

    Attributes:
        terms: By each of the keys asked for.
        prepared: By the three components of a qubit's Bloch vector.
        measured: By the three components of a qubit's measured axis.
    """

    terms: Array
    prepared: dict[int, Array]
    measured: dict[int, Array]


class Evolution(Protocol):
    """Ideal parities, and their derivatives.

    Attributes:
        values: (circuits, parts).
        truncation: For each circuit, the estimated RMS error that truncation causes at its delay.
        usable: The number of circuits, from the shortest delay on, that can be followed.
        active: The qubits whose preparation matters.
        transverse: Those among them whose coherence does.
    """

    values: Array
    truncation: Array
    usable: int
    active: list[int]
    transverse: set[int]

    def acting(self, keys: Sequence[Key]) -> list[Key]:
        """The parameters of the generator, among ``keys``, that can change a parity."""

    def slopes(
        self, keys: Sequence[Key], tilted: Collection[int], dense: Sequence[Region], count: int
    ) -> tuple[Slopes, list[Array]]:
        """Derivatives for the first ``count`` circuits; by measured axes only for ``tilted``.

        For each region in ``dense``, also those of its own parities by all its terms, of shape
        (circuits, parities, terms) and in the order of ``all_codes``.
        """
