"""Gates that take time and have errors."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import Target
from scipy import linalg

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, qubit_list
from ..._core.base.backend_facts import SYMMETRIC_GATES
from ..._core.generators import jumps
from ..._core.generators.coefficients import terms_of
from ..._core.model import Lindbladian, as_model
from ..program import NOTHING, TICK, Drive, Event, ticks
from .pulses import rz

NOT_GATES = frozenset({"barrier", "box", "delay", "measure", "reset"})
_REMEMBERED = 20_000  # gates; a sweep of angles must not fill the memory


@dataclass(frozen=True)
class GateError:
    """Errors to plant on one gate of a ``LindbladSimulator``. Angles are in radians for one gate.

    Args:
        name: The gate, such as ``"cz"``.
        qubits: Its qubits. A symmetric gate matches them in either order.
        conditional_phase: The gate is followed by diag(1, 1, 1, exp(iφ)),
        swap_angle: by exp(−iθ(XX + YY)/2),
        phases: by ``rz(phases[j])`` on ``qubits[j]``,
        depolarizing: and by full depolarisation of its qubits, with this probability.
        crosstalk: The phase that |11⟩ of any pair of qubits gains while the gate runs.
        lindbladian: A generator, on all the model's qubits, that acts while the gate runs.
        only_with: The errors arise only if a gate on these qubits runs at the same time.
    """

    name: str
    qubits: Sequence[int]
    _: KW_ONLY
    conditional_phase: float = 0.0
    swap_angle: float = 0.0
    phases: Sequence[float] = ()
    depolarizing: float = 0.0
    crosstalk: Mapping[tuple[int, int], float] = field(default_factory=dict)
    lindbladian: Lindbladian | None = None
    only_with: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name in NOT_GATES:
            raise LindbladError(f"name must be that of a gate, such as 'cz'; got {self.name!r}.")
        object.__setattr__(self, "qubits", qubit_list("qubits", self.qubits))
        if self.only_with is not None:
            object.__setattr__(self, "only_with", qubit_list("only_with", self.only_with))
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
        angles = (self.conditional_phase, self.swap_angle, *self.phases, *self.crosstalk.values())
        for angle in angles:
            if not isinstance(angle, Real) or not math.isfinite(angle):
                raise LindbladError(f"A gate's error must be an angle in radians; got {angle!r}.")
        if (self.conditional_phase or self.swap_angle) and len(self.qubits) != 2:
            raise LindbladError(
                f"conditional_phase and swap_angle need two qubits; got {list(self.qubits)}."
            )
        if positive("depolarizing", self.depolarizing, or_zero=True) > 1:
            raise LindbladError(f"depolarizing must be at most 1; got {self.depolarizing!r}.")

    def _unitary(self) -> Array | None:
        """The coherent error that follows the gate, or None."""
        if not (self.conditional_phase or self.swap_angle or any(self.phases)):
            return None
        matrix = np.eye(2 ** len(self.qubits), dtype=complex)
        if len(self.qubits) == 2:
            stay, move = np.cos(self.swap_angle), -1j * np.sin(self.swap_angle)
            matrix[1:3, 1:3] = [[stay, move], [move, stay]]
            matrix[3, 3] = np.exp(1j * self.conditional_phase)
        turns: Array = np.eye(1 if len(self.phases) else len(matrix))
        for phase in self.phases:
            turns = np.kron(rz(phase), turns)
        return turns @ matrix

    def _infidelity(self) -> float:
        """The average infidelity of the errors that follow the gate."""
        size, unitary = 2 ** len(self.qubits), self._unitary()
        overlap = 1.0 if unitary is None else abs(np.trace(unitary) / size) ** 2
        process = (1 - self.depolarizing) * overlap + self.depolarizing / size**2
        return (1 - process) * size / (size + 1)


class Part(NamedTuple):
    """An event of a gate, timed from the gate's start."""

    event: Event
    unitary: Array = NOTHING
    only_with: Region = ()


class Played(NamedTuple):
    """What a gate does, and the ticks that it takes."""

    duration: int
    parts: list[Part]


class GateSet:
    """The durations and errors of a simulator's gates."""

    def __init__(self, num_qubits: int, times: Any, errors: Any, target: Target | None) -> None:
        self.num_qubits = num_qubits
        self.times = _read_times(times, target)
        listed: list[Any] = list(errors) if isinstance(errors, Iterable) else [errors]
        if errors is None:
            listed = []
        if not all(isinstance(error, GateError) for error in listed):
            raise LindbladError(f"gate_errors must be a list of GateError; got {errors!r}.")
        self.errors: dict[tuple[str, Region], list[GateError]] = {}
        for error in listed:
            self._check(error)
            for qubits in _orders(error.name, tuple(error.qubits)):
                self.errors.setdefault((error.name, qubits), []).append(error)
        self.conditional = any(error.only_with for error in listed)
        self.played: dict[Any, Played] = {}

    def _check(self, error: GateError) -> None:
        where = f"the error of {error.name} on {list(error.qubits)}"
        for qubits in filter(None, (error.qubits, error.only_with, *error.crosstalk)):
            qubit_list(f"The qubits in {where}", qubits, self.num_qubits)
        if error.lindbladian is not None:
            width = as_model(error.lindbladian, "lindbladian").num_qubits
            if width != self.num_qubits:
                raise LindbladError(
                    f"The lindbladian in {where} has {width} qubits and the model "
                    f"{self.num_qubits}; build both on the same qubits."
                )
        lasting = error.lindbladian is not None or error.crosstalk
        if lasting and not self.takes_time(error.name, tuple(error.qubits)):
            raise LindbladError(
                f"Part of {where} acts while the gate runs, and the gate takes no time; give "
                f"gate_times={{{error.name!r}: seconds}}."
            )

    def seconds(self, name: str, qubits: Region) -> float:
        """How long a gate takes."""
        times = self.times.get(name, {})
        found = (times[key] for key in (*_orders(name, qubits), None) if key in times)
        return next(found, 0.0)

    def takes_time(self, name: str, qubits: Region) -> bool:
        """Whether a gate is more than an instant."""
        return name in self.times and self.seconds(name, qubits) > 0

    def play(self, name: str, qubits: Region, matrix: Array, key: Any = None) -> Played:
        """The events of a gate with this unitary. They are kept in ``played`` under ``key``."""
        duration = ticks(self.seconds(name, qubits))
        if duration and key is None:
            key = (name, qubits, matrix.tobytes())
        if key in self.played:
            return self.played[key]
        if duration:
            parts = [Part(Event(0, "drive", qubits, drive=self._drive(qubits, matrix, duration)))]
        else:
            parts = [Part(Event(0, "gate", qubits), matrix)]
        for number, error in enumerate(self.errors.get((name, qubits), ())):
            own, only_with = tuple(error.qubits), tuple(error.only_with or ())
            noise = self._noise(error, duration * TICK)
            if touched := tuple(sorted(terms_of(noise).touching)):
                drive = Drive(f"{name} {own} error {number}", noise, duration)
                parts.append(Part(Event(0, "drive", touched, drive=drive), NOTHING, only_with))
            if (unitary := error._unitary()) is not None:
                parts.append(Part(Event(duration, "gate", own), unitary, only_with))
            if error.depolarizing:
                event = Event(duration, "depolarize", own, chance=error.depolarizing)
                parts.append(Part(event, NOTHING, only_with))
        played = Played(duration, parts)
        if key is not None:
            if len(self.played) >= _REMEMBERED:
                self.played.clear()
            self.played[key] = played
        return played

    def _drive(self, qubits: Region, matrix: Array, duration: int) -> Drive:
        """The constant Hamiltonian i·log(U)/T, with the phases of U taken in (−π, π]."""
        values, vectors = linalg.schur(matrix, output="complex")
        phases = np.angle(np.diag(values))
        phases[phases < 1e-9 - np.pi] = np.pi
        action = SparsePauliOp.from_operator(-(vectors * phases) @ vectors.conj().T, 1e-12, 1e-12)
        h = jumps.from_sparse_list(
            (label, [qubits[j] for j in slots], value.real / (duration * TICK))
            for label, slots, value in action.to_sparse_list()
            if label
        )
        label = f"{qubits} {hashlib.sha256(matrix.tobytes()).hexdigest()[:16]}"
        model = Lindbladian._from_sums(self.num_qubits, h, [])
        return Drive(label, model, duration, matrix if len(qubits) == 1 else None)

    def _noise(self, error: GateError, seconds: float) -> Lindbladian:
        """What acts while the gate runs. A phase φ on |11⟩ is H = −φ(1 − Z)(1 − Z)/4T."""
        h = jumps.from_sparse_list(
            (label, qubits, sign * phase / (4 * seconds))
            for (a, b), phase in error.crosstalk.items()
            for label, qubits, sign in (("Z", [a], 1), ("Z", [b], 1), ("ZZ", [a, b], -1))
        )
        noise = Lindbladian._from_sums(self.num_qubits, h, [])
        return noise if error.lindbladian is None else noise + as_model(error.lindbladian)


def _orders(name: str, qubits: Region) -> list[Region]:
    return [qubits, qubits[::-1]] if name in SYMMETRIC_GATES else [qubits]


def _read_times(times: Any, target: Target | None) -> dict[str, dict[Region | None, float]]:
    """Seconds by gate and qubits, where None stands for any qubits."""
    if times is None or times is False:
        return {}
    if times is True:
        names = () if target is None else target.operation_names
        found = {name: _published(name, target) for name in names if name not in NOT_GATES}
        if not any(found.values()):
            raise LindbladError(
                "gate_times=True takes the durations from a target, and there are none; give "
                "seconds, as in gate_times={'cz': 68e-9}, or use from_backend."
            )
        return found
    if not isinstance(times, Mapping) or not all(
        isinstance(name, str) and name not in NOT_GATES for name in times
    ):
        raise LindbladError(
            f"gate_times must be True, or seconds by gate, as in {{'cz': 68e-9}}; got {times!r}."
        )
    found = {}
    for name, value in times.items():
        if value is not True:
            found[name] = {None: positive(f"The time of {name}", value, or_zero=True)}
        elif published := _published(name, target):
            found[name] = published
        else:
            raise LindbladError(f"No target gives a duration for {name!r}; give it in seconds.")
    return found


def _published(name: str, target: Target | None) -> dict[Region | None, float]:
    listed = target[name].items() if target is not None and name in target else ()
    return {qubits: p.duration for qubits, p in listed if p is not None and p.duration}
