"""The numbers that a prediction depends on, each with its source and its error."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import DAMPING, G_ZZ, H_Z, H_ZZ, Key
from .._core.generators.covariance import Covariance, undetermined

SOURCES = (
    "T1",
    "dephasing",
    "slow_noise",
    "detuning",
    "zz",
    "gate_coherent",
    "gate_incoherent",
    "leakage",
    "readout",
    "other",
)
_COHERENT = frozenset({"detuning", "zz", "gate_coherent"})
_IDLE_SOURCES = {
    **{(1, code): "T1" for code in DAMPING},
    (1, G_ZZ): "dephasing",
    (1, H_Z): "detuning",
    (2, H_ZZ): "zz",
}


class Label(NamedTuple):
    """A row of a budget."""

    source: str
    qubits: Region


def idle_label(key: Key) -> Label:
    """The row that a coefficient of the idle generator belongs to."""
    return Label(_IDLE_SOURCES.get((len(key[0]), key[1]), "other"), key[0])


class Parameters:
    """A growing vector of coefficients.

    Attributes:
        values: Each one's value.
        labels: Each one's row of a budget.
        idle: The place of each coefficient of the idle generator.
    """

    def __init__(self) -> None:
        self.values: list[float] = []
        self.labels: list[Label] = []
        self.idle: dict[Key, int] = {}
        self._groups: list[tuple[Covariance, list[int], list[int]]] = []

    def add(
        self, terms: Mapping[Key, float], spread: Covariance | None, label: Callable[[Key], Label]
    ) -> dict[Key, int]:
        """Append coefficients whose errors are independent of all others, and give their places."""
        places = {key: len(self.values) + j for j, key in enumerate(terms)}
        self.values += terms.values()
        self.labels += map(label, terms)
        if spread is not None:
            keys = [key for key in terms if key in spread.row]
            self._groups.append((spread, [spread.row[k] for k in keys], [places[k] for k in keys]))
        return places

    def stderr(self, gradient: Floats) -> float:
        """The error of a function with this gradient; infinite if the data leaves it open."""
        noises, nulls = [np.zeros(0)], [np.zeros(0)]
        for spread, rows, places in self._groups:
            if gradient[places].any():
                noises.append(gradient[places] @ spread.factor[rows])
                if spread.null is not None:
                    nulls.append(gradient[places] @ spread.null[rows])
        noise = np.concatenate(noises)
        return math.inf if undetermined(noise, np.concatenate(nulls)) else math.hypot(*noise)

    def unseen(self) -> Floats:
        """The errors of the coherent coefficients that are zero, and zeros for all others."""
        sizes = np.zeros(len(self.values))
        for spread, rows, places in self._groups:
            for row, place in zip(rows, places, strict=True):
                if not self.values[place] and self.labels[place].source in _COHERENT:
                    error = spread.error({spread.keys[row]: 1.0})
                    sizes[place] = error if math.isfinite(error) else 0.0
        return sizes

    def directions(self, without: Iterable[int] = ()) -> tuple[Sequence[Label], sparse.csr_array]:
        """The rows of a budget, and the part of the vector that each stands for.

        The parts add up to the vector, apart from the places ``without``. A zz is 2π·zz·|11⟩⟨11|,
        so its row takes a share of both qubits' h[Z], and a detuning is what remains of that.
        """
        omitted = set(without)
        entries = [
            (label, j, value)
            for j, (label, value) in enumerate(zip(self.labels, self.values, strict=True))
            if value and j not in omitted
        ]
        idle = set(self.idle.values())
        for label, _, value in [e for e in entries if e[0].source == "zz" and e[1] in idle]:
            for q in label.qubits:
                if (j := self.idle.get(((q,), H_Z))) is not None:
                    entries += [(label, j, -value), (self.labels[j], j, value)]
        number = {label: j for j, label in enumerate(dict.fromkeys(e[0] for e in entries))}
        rows = [number[entry[0]] for entry in entries]
        columns, values = ([entry[j] for entry in entries] for j in (1, 2))
        shape = len(number), len(self.values)
        return list(number), sparse.csr_array((values, (rows, columns)), shape, float)
