"""Runs programs under a Lindbladian, choosing an exact method for each set of coupled qubits."""

from functools import cached_property
from typing import Any

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, components
from .._algebra.terms import term_name
from .._core.model import Lindbladian
from . import dense, idle
from .program import Event, Program

_DENSE_PREFERRED = 5


def error_rates(name: str, value: Any, num_qubits: int, pair: bool) -> Array:
    """Read one value for all qubits or one for each: a probability, or a pair of them."""
    shape = (num_qubits, 2) if pair else (num_qubits,)
    try:
        given = np.asarray(0.0 if value is None else value, float)
        rates = np.array(np.broadcast_to(given, shape))
    except (TypeError, ValueError):
        rates = np.full(shape, np.nan)
    if not ((rates >= 0) & (rates <= 1)).all():
        form = "a pair (P(1|0), P(0|1))" if pair else "a probability"
        raise LindbladError(
            f"{name} must be {form}, or one for each of the {num_qubits} qubits, "
            f"with values from 0 to 1; got {value!r}."
        )
    return rates


class Engine:
    """A model with its preparation and readout errors."""

    def __init__(self, model: Lindbladian, readout_error: Any, prep_error: Any) -> None:
        self.model = model
        n = model.num_qubits
        self.readout_error = error_rates("readout_error", readout_error, n, pair=True)
        self.prep_error = error_rates("prep_error", prep_error, n, pair=False)
        offenders = idle.offending_terms(model._terms)
        self._general: set[int] = set()  # the qubits that the idle sampler cannot take
        for support, code in offenders:
            if support[0] not in self._general:
                group = components(support[:1], model._terms.blocks)[0]
                if len(group) > dense.MAX_QUBITS:
                    raise LindbladError(
                        f"Cannot simulate this model: {term_name(code, len(support))} on qubits "
                        f"{list(support)} lies among {len(group)} coupled qubits. Any terms work "
                        f"on up to {dense.MAX_QUBITS}; beyond that only Z, ZZ, Z-type dephasing, "
                        "decay and heating do. Use model.subsystem() or model.predict()."
                    )
                self._general.update(group)
        self._systems: dict[Region, dense.DenseSystem] = {}

    @cached_property
    def _idle_qubits(self) -> Region:
        return tuple(q for q in range(self.model.num_qubits) if q not in self._general)

    @cached_property
    def _idle_device(self) -> idle.IdleDevice:
        qubits = self._idle_qubits
        terms = self.model.subsystem(qubits)._terms
        return idle.IdleDevice(terms, len(qubits), self.prep_error[list(qubits)])

    def run(self, program: Program, shots: int, rng: np.random.Generator) -> Array:
        """The classical bits, of shape (rows, clbits, shots)."""
        used = sorted({q for event in program.events for q in event.qubits})
        if used and used[-1] >= self.model.num_qubits:
            raise LindbladError(
                f"The circuit uses qubit {used[-1]}, and the model has {self.model.num_qubits}."
            )
        groups = self._groups(program, used)
        measured: dict[int, Array] = {}
        large = [g for g in groups if len(g) > _DENSE_PREFERRED and self._general.isdisjoint(g)]
        if large and _is_one_idle_layer(program):
            measured = self._sample_idle(program, shots, rng)
            groups = [g for g in groups if not self._general.isdisjoint(g)]
        for group in groups:
            if len(group) > dense.MAX_QUBITS:
                raise LindbladError(
                    f"The circuit couples {len(group)} qubits. Above {dense.MAX_QUBITS} it must be "
                    "one-qubit gates, one delay common to all qubits, one-qubit gates and "
                    "measurements. Use fewer qubits, or digital_twin()."
                )
        for group in groups:
            if group not in self._systems:
                terms = self.model.subsystem(group, "ground")._terms
                self._systems[group] = dense.DenseSystem(terms, group, self.prep_error)
            measured |= self._systems[group].sample(program, shots, rng)
        clbits = np.zeros((program.rows, program.num_clbits, shots), bool)
        for index in sorted(measured):
            event, bits = program.events[index], measured[index]
            up, down = self.readout_error[event.qubits[0]].tolist()
            draw = rng.random(bits.shape, np.float32)
            clbits[:, event.clbit] = (bits & (draw >= down)) | (~bits & (draw < up))
        return clbits

    def _groups(self, program: Program, used: list[int]) -> list[Region]:
        """The sets of qubits that must evolve together.

        In an idle-device model an unused qubit stays in |0⟩ or, if it can start or become
        excited, matters to its direct neighbours only.
        """
        terms = self.model._terms
        near = {q for support in terms.near(used).blocks for q in support}
        restless = {q for q in near if self.prep_error[q] or idle.jump_rates(terms, q)[0]}
        involved = self._general | restless | set(used)
        links = [tuple(q for q in support if q in involved) for support in terms.blocks]
        return components(used, links + [event.qubits for event in program.events])

    def _sample_idle(
        self, program: Program, shots: int, rng: np.random.Generator
    ) -> dict[int, Array]:
        slot = {q: j for j, q in enumerate(self._idle_qubits)}
        time = program.events[-1].time
        layers = np.tile(np.eye(2, dtype=complex), (2, program.rows, len(slot), 1, 1))
        wanted = {}
        for index, (event, unitaries) in enumerate(
            zip(program.events, program.unitaries, strict=True)
        ):
            if event.qubits[0] in slot:
                at = slot[event.qubits[0]]
                if event.kind == "gate":
                    layer = layers[int(event.time > 0), :, at]
                    layer[:] = unitaries @ layer
                else:
                    wanted[index] = at
        bits = self._idle_device.sample(layers[0], layers[1], time, shots, rng)
        return {index: bits[:, at] for index, at in wanted.items()}


def _is_one_idle_layer(program: Program) -> bool:
    end, done = program.events[-1].time, set()
    for event in program.events:
        fits = event.time == end or (event.time == 0 and event.kind == "gate")
        if not fits or event.kind == "reset" or len(event.qubits) > 1 or event.qubits in done:
            return False
        if event.kind == "measure":
            done.add(event.qubits)
    return True


_H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_TO_AXIS = np.array([_H, np.diag([1, 1j]) @ _H, np.eye(2)])
_PREPARE = np.array([u[:, ::order] for u in _TO_AXIS for order in (1, -1)])


def shadow_program(preps: Array, bases: Array, time: float) -> Program:
    """The program that prepares, waits and measures, with a row for each setting."""
    qubits = range(preps.shape[1])
    events = [Event(at, "gate", (q,)) for at in (0.0, time) for q in qubits]
    events += [Event(time, "measure", (q,), q) for q in qubits]
    unitaries = [*_PREPARE[preps.T], *_TO_AXIS.conj().transpose(0, 2, 1)[bases.T]]
    return Program(tuple(events), unitaries + [np.zeros(0)] * len(qubits), len(preps), len(qubits))
