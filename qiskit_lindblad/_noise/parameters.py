"""The numbers that all noise depends on, each with its name, and their one covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._algebra.paulis import Bools, Floats
from .._algebra.regions import Region
from .._core.generators.covariance import undetermined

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


class Trigger(NamedTuple):
    """When a rule acts: after the gate of this name on these qubits, or at one of the below."""

    name: str
    qubits: Region = ()


IDLE = Trigger("idle")
"""At all times, during gates too. The rule's coefficients are rates."""
PREPARE, MEASURE = "preparation", "readout"
"""After a qubit is set to |0⟩, at the start or by a reset; and on a measurement's outcome."""


class Label(NamedTuple):
    """A row of a budget."""

    source: str
    qubits: Region


class ParameterName(NamedTuple):
    """What a parameter is: a ``quantity``, such as ``zz`` or ``h[XZ]``, of some physical qubits."""

    trigger: Trigger
    quantity: str
    qubits: Region


@dataclass(frozen=True, eq=False)
class Parameters:
    """The vector θ. Its error is ``mixing @ factor @ ξ``, for independent unit normals ξ.

    Attributes:
        labels: Each one's row of a budget.
        factor: The errors that each fit or prior has by itself.
        null: The part of those which the data does not determine.
        mixing: The identity, and how an error of one parameter moves another whose fit assumed it.
    """

    names: Sequence[ParameterName]
    labels: Sequence[Label]
    values: Floats
    factor: sparse.csr_array
    null: sparse.csr_array
    mixing: sparse.csr_array

    @cached_property
    def index(self) -> dict[ParameterName, int]:
        """The place of each name."""
        return {name: j for j, name in enumerate(self.names)}

    def stderr(self, jacobian: Floats) -> Floats:
        """The error of each output with these derivatives; infinite if the data leaves it open."""
        own = jacobian @ self.mixing
        noise = own @ self.factor
        return np.where(undetermined(noise, own @ self.null), np.inf, np.linalg.norm(noise, axis=1))

    @cached_property
    def errors(self) -> Floats:
        """Each one's error in its own fit."""
        whole, unknown = (np.sqrt(x.power(2).sum(axis=1)) for x in (self.factor, self.null))
        return np.where(undetermined(whole[:, None], unknown[:, None]), math.inf, whole)

    @cached_property
    def unseen(self) -> Floats:
        """The errors of the coherent ones that are zero, and zeros for all others."""
        coherent = np.array([label.source in _COHERENT for label in self.labels], bool)
        return np.where(coherent & (self.values == 0) & np.isfinite(self.errors), self.errors, 0.0)

    def extended(self, more: "Parameters") -> "Parameters":
        """With further parameters, whose errors are independent of these."""
        matrices = zip(*((x.factor, x.null, x.mixing) for x in (self, more)), strict=True)
        return Parameters(
            [*self.names, *more.names],
            [*self.labels, *more.labels],
            np.concatenate([self.values, more.values]),
            *(sparse.csr_array(sparse.block_diag(pair)) for pair in matrices),
        )

    def directions(self, chosen: Bools) -> tuple[list[Label], sparse.csr_array]:
        """The rows of a budget, and the part of θ that each stands for among those ``chosen``."""
        places = np.flatnonzero(chosen & (self.values != 0))
        number: dict[Label, int] = {}
        rows = [number.setdefault(self.labels[j], len(number)) for j in places.tolist()]
        shape = len(number), len(self.values)
        return list(number), sparse.csr_array((self.values[places], (rows, places)), shape, float)
