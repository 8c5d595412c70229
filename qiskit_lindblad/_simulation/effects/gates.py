"""The errors that can be planted on a gate."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Array
from ..._algebra.regions import qubit_list
from ..._core.model import Lindbladian
from .pulses import rz

_NOT_GATES = frozenset({"barrier", "box", "delay", "measure", "reset"})
_NUMBERED = re.compile(r"(measure|reset)_\d+")
STATES_OF_A_PAIR = 4
"""A gate's leakage is averaged over so many states, of which only |11⟩ leaks."""


def plain_name(name: str) -> str:
    """An instruction's name, with IBM's ``measure_2`` as ``measure``, and likewise for resets."""
    return match[1] if (match := _NUMBERED.fullmatch(name)) else name


def is_gate(name: object) -> bool:
    """Whether a name can be that of a gate."""
    return isinstance(name, str) and plain_name(name) not in _NOT_GATES


@dataclass(frozen=True)
class GateError:
    """Errors to plant on one gate of a :class:`LindbladSimulator`.

    Angles are in radians for one gate. ``crosstalk`` and ``lindbladian`` act while the gate runs,
    so it must take time. The other errors follow it, in the order listed here. Several errors may
    name one gate.

    Args:
        name: The gate, such as ``"cz"``.
        qubits: Its qubits. A symmetric gate matches them in either order.
        rotation_error: The angle by which a one-qubit gate turns too far about its axis.
        conditional_phase: φ in diag(1, 1, 1, exp(iφ)).
        swap_angle: θ in exp(−iθ(XX + YY)/2).
        swap_frequency: Makes the swap that of a flux pulse, which knows nothing of the qubits'
            frames: its axis turns with every ``rz``, and at this rate in Hz, the first qubit's
            frequency less the second's. By default the axis is fixed.
        phases: ``rz(phases[j])`` on ``qubits[j]``.
        depolarizing: The probability that its qubits depolarise fully.
        leakage: The chance of leaving the two levels, averaged over input states: |11⟩ is lost
            with four times this chance, with the first qubit in |2⟩ and the second in |0⟩.
        crosstalk: The phase that |11⟩ of any pair of qubits gains, by pair.
        lindbladian: A generator on all the model's qubits.
        only_with: The errors arise only if a gate on these qubits runs at the same time.
    """

    name: str
    qubits: Sequence[int]
    _: KW_ONLY
    rotation_error: float = 0.0
    conditional_phase: float = 0.0
    swap_angle: float = 0.0
    swap_frequency: float | None = None
    phases: Sequence[float] = ()
    depolarizing: float = 0.0
    leakage: float = 0.0
    crosstalk: Mapping[tuple[int, int], float] = field(default_factory=dict)
    lindbladian: Lindbladian | None = None
    only_with: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if not is_gate(self.name):
            raise LindbladError(f"name must be that of a gate, such as 'cz'; got {self.name!r}.")
        object.__setattr__(self, "qubits", qubit_list("qubits", self.qubits))
        if self.only_with is not None:
            object.__setattr__(self, "only_with", qubit_list("only_with", self.only_with))
        self._check_angles()
        for name, most in (("depolarizing", 1), ("leakage", 1 / STATES_OF_A_PAIR)):
            if positive(name, getattr(self, name), or_zero=True) > most:
                raise LindbladError(f"{name} must be at most {most}; got {getattr(self, name)!r}.")
        if (self.conditional_phase or self.swap_angle or self.leakage) and len(self.qubits) != 2:
            raise LindbladError(
                "leakage, conditional_phase and swap_angle need two qubits; got "
                f"{list(self.qubits)}."
            )
        if self.rotation_error and len(self.qubits) != 1:
            raise LindbladError(f"rotation_error needs one qubit; got {list(self.qubits)}.")
        if self.swap_frequency is not None and not _finite(self.swap_frequency):
            raise LindbladError(
                f"swap_frequency must be a frequency in Hz, or None; got {self.swap_frequency!r}."
            )

    def _check_angles(self) -> None:
        if np.ndim(self.phases) != 1 or len(self.phases) not in (0, len(self.qubits)):
            raise LindbladError(
                f"phases must list one angle for each of the gate's qubits; got {self.phases!r}."
            )
        if not isinstance(self.crosstalk, Mapping) or any(
            len(qubit_list("A key of crosstalk", pair)) != 2 for pair in self.crosstalk
        ):
            raise LindbladError(
                "crosstalk must give a phase for pairs of qubits, as in {(1, 2): 2e-3}; "
                f"got {self.crosstalk!r}."
            )
        own = (self.rotation_error, self.conditional_phase, self.swap_angle)
        for angle in (*own, *self.phases, *self.crosstalk.values()):
            if not _finite(angle):
                raise LindbladError(f"A gate's error must be an angle in radians; got {angle!r}.")


def _finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def swap(angle: float) -> Array:
    """exp(−iθ(XX + YY)/2)."""
    matrix = np.eye(4, dtype=complex)
    stay, move = np.cos(angle), -1j * np.sin(angle)
    matrix[1:3, 1:3] = [[stay, move], [move, stay]]
    return matrix


def phase_errors(error: GateError) -> Array:
    """The diagonal unitary of the conditional phase and the phases."""
    matrix: Array = np.eye(1 if len(error.phases) else 2 ** len(error.qubits), dtype=complex)
    for phase in error.phases:
        matrix = np.kron(rz(phase), matrix)
    matrix[-1, -1] *= np.exp(1j * error.conditional_phase)
    return matrix


def infidelity(error: GateError) -> float:
    """The average infidelity of the errors that follow the gate, to first order in its leakage."""
    size, unitary = 2 ** len(error.qubits), phase_errors(error)
    if error.swap_angle:
        unitary = unitary @ swap(error.swap_angle)
    overlap = abs(np.trace(unitary) / size * np.cos(error.rotation_error / 2)) ** 2
    process = (1 - error.depolarizing) * overlap + error.depolarizing / size**2
    return float((1 - process) * size / (size + 1) + error.leakage)
