"""The events by which a gate is played, with its duration and its errors."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import Target
from scipy import linalg

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, qubit_list
from ..._backend.facts import BackendFacts, orders
from ..._core.generators import jumps
from ..._core.generators.coefficients import terms_of
from ..._core.model import Lindbladian, as_model, from_sums
from ..program import NOTHING, TICK, Action, Drive, Turning, ticks
from .gates import STATES_OF_A_PAIR, GateError, is_gate, phase_errors, swap
from .layer_noise import Sequel, Sequels
from .pulses import PulseErrors, extra_turn

_REMEMBERED = 20_000  # gates; a sweep of angles must not fill the memory

Times = dict[str, dict[Region | None, float]]
"""Seconds by gate and qubits, where None stands for any qubits."""


class GateEvent(NamedTuple):
    """An event of a gate, timed from the gate's start."""

    tick: int
    action: Action
    only_with: Region = ()
    turns: bool = False  # whether it takes the instruction's rz angle


@dataclass
class Played:
    """What an instruction does, and the ticks that it takes."""

    qubits: Region
    duration: int
    parts: list[GateEvent]

    @cached_property
    def bare(self) -> bool:
        """Whether it is one instant gate on one qubit, which can be multiplied with others."""
        return len(self.qubits) == len(self.parts) == 1 and not self.duration


class GateSet:
    """The durations and errors of a simulator's gates."""

    def __init__(
        self,
        pulses: PulseErrors,
        times: object,
        errors: object,
        target: Target | None,
        sequels: Sequels,
    ) -> None:
        self.pulses, self.num_qubits = pulses, len(pulses.tilt)
        self.times, self.facts = _read_times(times, target), BackendFacts(target)
        listed = read_errors(errors)
        self.errors: dict[tuple[str, Region], list[GateError]] = {}
        for error in listed:
            self._check(error)
            for qubits in orders(error.name, tuple(error.qubits)):
                self.errors.setdefault((error.name, qubits), []).append(error)
        self._named = {name for name, times in self.times.items() if any(times.values())}
        self._named.update(error.name for error in listed)
        self._named.update(name for name, _ in sequels)
        self.sequels = {
            (name, order): x
            for (name, qubits), x in sequels.items()
            for order in orders(name, qubits)
        }
        self.conditional = any(error.only_with for error in listed)
        self.virtual_rz = not self.names("rz")
        self.played: dict[Hashable, Played] = {}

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

    def names(self, name: str) -> bool:
        """Whether a gate takes time or errs on some qubits."""
        return name in self._named

    def seconds(self, name: str, qubits: Region) -> float:
        """How long a gate takes."""
        times = self.times.get(name, {})
        found = (times[key] for key in (*orders(name, qubits), None) if key in times)
        return next(found, 0.0)

    def takes_time(self, name: str, qubits: Region) -> bool:
        """Whether a gate is more than an instant."""
        return name in self.times and self.seconds(name, qubits) > 0

    def play(self, name: str, qubits: Region, meant: Array, key: Hashable = None) -> Played:
        """The events of a gate with this unitary. They are kept in ``played`` under ``key``."""
        duration = ticks(self.seconds(name, qubits))
        if duration and key is None:
            key = (name, qubits, meant.tobytes())
        if key in self.played:
            return self.played[key]
        gate = self._action(qubits, meant, duration)
        parts = [GateEvent(0, gate)]
        for number, error in enumerate(self.errors.get((name, qubits), ())):
            only_with = tuple(error.only_with or ())
            during = self._during(error, f"{name} {qubits} error {number}", gate)
            parts += [GateEvent(0, action, only_with) for action in during]
            parts += [GateEvent(duration, action, only_with) for action in _after(error, meant)]
        if (sequel := self.sequels.get((name, qubits))) is not None:
            parts += [GateEvent(duration, action) for action in _sequel(name, qubits, sequel)]
            duration += ticks(sequel.seconds)
        played = Played(qubits, duration, parts)
        if key is not None:
            if len(self.played) >= _REMEMBERED:
                self.played.clear()
            self.played[key] = played
        return played

    def _action(self, qubits: Region, meant: Array, duration: int) -> Action:
        matrix = self.pulses.distort(meant, qubits)
        ideal = None if matrix is meant else meant
        if not duration:
            return Action("gate", qubits, matrix, ideal)
        drive = self._drive(qubits, matrix, duration)
        return Action("drive", qubits, matrix if len(qubits) == 1 else NOTHING, ideal, drive=drive)

    def _drive(self, qubits: Region, matrix: Array, duration: int) -> Drive:
        """The constant Hamiltonian i·log(U)/T, with the phases of U taken in (−π, π]."""
        values, vectors = linalg.schur(matrix, output="complex")
        phases = np.angle(np.diag(values))
        phases[phases < 1e-9 - np.pi] = np.pi
        action = SparsePauliOp.from_operator(-(vectors * phases) @ vectors.conj().T, 1e-12, 1e-12)
        h = jumps.from_sparse_list(
            (label, [qubits[j] for j in wires], value.real / (duration * TICK))
            for label, wires, value in action.to_sparse_list()
            if label
        )
        label = f"{qubits} {duration} {hashlib.sha256(matrix.tobytes()).hexdigest()[:16]}"
        return Drive(label, from_sums(self.num_qubits, h), duration, True)

    def _during(self, error: GateError, label: str, gate: Action) -> Iterator[Action]:
        """What acts while the gate runs."""
        if gate.drive is None:
            return
        if error.crosstalk:
            noise = conditional_phases(self.num_qubits, error.crosstalk, gate.duration * TICK)
            yield from _noise(f"{label} crosstalk", noise, gate.qubits, gate.drive)
        if error.lindbladian is not None:
            yield from _noise(label, as_model(error.lindbladian), gate.qubits, gate.drive)


def conditional_phases(
    num_qubits: int, phases: Mapping[tuple[int, int], float], seconds: float
) -> Lindbladian:
    """The generator that gives |11⟩ of each pair its phase φ: H = −φ(1 − Z)(1 − Z)/4T."""
    h = jumps.from_sparse_list(
        (label, qubits, sign * phase / (4 * seconds))
        for (a, b), phase in phases.items()
        for label, qubits, sign in (("Z", [a], 1), ("Z", [b], 1), ("ZZ", [a, b], -1))
    )
    return from_sums(num_qubits, h)


def _noise(label: str, model: Lindbladian, qubits: Region, gate: Drive) -> Iterator[Action]:
    """The drive of a generator that acts beside a gate on ``qubits``, unless it is zero."""
    if touched := set(terms_of(model).touching):
        own = touched.issubset(qubits)
        drive = Drive(label, model, gate.duration, False, gate if own else None)
        yield Action("drive", qubits if own else tuple(sorted(touched)), drive=drive)


def _sequel(name: str, qubits: Region, sequel: Sequel) -> Iterator[Action]:
    wait = Drive("", from_sums(sequel.own.num_qubits, {}), ticks(sequel.seconds), True)
    yield from _noise(f"{name} {qubits} own", sequel.own, qubits, wait)
    yield from _noise(f"{name} {qubits} crossing", sequel.crossing, qubits, wait)


def _after(error: GateError, meant: Array) -> Iterator[Action]:
    """The instant errors that follow a gate."""
    qubits = tuple(error.qubits)
    if error.rotation_error:
        yield Action("gate", qubits, extra_turn(meant, error.rotation_error), np.eye(2))
    if error.swap_angle:
        exchange = Action("gate", qubits, swap(error.swap_angle), np.eye(4))
        if error.swap_frequency is None:
            yield exchange
        else:
            yield Action("rz", qubits[:1], turning=Turning(qubits[1], error.swap_frequency, -1))
            yield exchange
            yield Action("rz", qubits[:1], turning=Turning(qubits[1], error.swap_frequency, 1))
    if error.conditional_phase or any(error.phases):
        yield Action("gate", qubits, phase_errors(error))
    if error.depolarizing:
        yield Action("depolarize", qubits, chance=error.depolarizing)
    if error.leakage:
        yield Action("leak", qubits, chance=STATES_OF_A_PAIR * error.leakage)


def read_errors(errors: object) -> list[GateError]:
    """The argument ``gate_errors`` as a list."""
    if errors is None:
        return []
    given = list(errors) if isinstance(errors, Iterable) else [errors]
    listed = [error for error in given if isinstance(error, GateError)]
    if len(listed) < len(given):
        raise LindbladError(f"gate_errors must be a list of GateError; got {errors!r}.")
    return listed


def _read_times(times: object, target: Target | None) -> Times:
    if times is None or times is False:
        return {}
    if times is True:
        return _all_published(target)
    if not isinstance(times, Mapping) or not all(map(is_gate, times)):
        raise LindbladError(
            f"gate_times must be True, or seconds by gate, as in {{'cz': 68e-9}}; got {times!r}."
        )
    found: Times = {}
    for name, value in times.items():
        if value is not True:
            found[name] = {None: positive(f"The time of {name}", value, or_zero=True)}
        elif published := _published(name, target):
            found[name] = published
        else:
            raise LindbladError(f"No target gives a duration for {name!r}; give it in seconds.")
    return found


def _all_published(target: Target | None) -> Times:
    names = () if target is None else target.operation_names
    found = {name: _published(name, target) for name in names if is_gate(name)}
    if not any(found.values()):
        raise LindbladError(
            "gate_times=True takes the durations from a target, and there are none; give "
            "seconds, as in gate_times={'cz': 68e-9}, or use from_backend."
        )
    return found


def _published(name: str, target: Target | None) -> dict[Region | None, float]:
    listed = target[name].items() if target is not None and name in target else ()
    return {qubits: p.duration for qubits, p in listed if p is not None and p.duration}
