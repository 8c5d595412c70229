"""The twins of a device and of a layer: the model acts at all times, and gates have errors.

A gate is an instant at the middle of its duration. Each piece of the idle generator keeps a clock
of its own, and is brought up to date only when a gate on its qubits needs that. So the number of
channels follows the number of gates, however many qubits wait meanwhile.
"""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import CPhaseGate, UnitaryGate
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._circuits.schedule import Event, split_final
from ..._core.device_noise import DeviceNoise
from ..._core.generators.coefficients import terms_of
from ..._core.generators.slow_noise import SlowNoise, arrays_of
from ..._core.layers.gate_jumps import whole_error
from ..._core.layers.gate_noise import GateNoise
from ..._core.model import Lindbladian, from_sums
from ..._engines.aer.instructions import by_support, count_steps, exponential, generator_of, pieces
from ..._engines.aer.noisy_circuit import NoisyCircuit, Placed, TwinNoise, is_save
from ..._simulation.effects.gate_set import orders
from ..._simulation.effects.gates import plain_name
from ..._simulation.effects.layer_noise import Sequels
from ..._simulation.idle_terms import offending_terms

_DIGITS = 13  # periods are rounded to 0.1 ps, so that equal ones share a channel
_REMEMBERED = 64  # sets of qubits, each with its channels
_FREE = ("rz", "id")  # they have no error of their own, and are not a pulse
_SPREAD = 4  # the frequencies that a coefficient h of ZZ splits lie 4h apart


class _Idling:
    """The idle generator on the qubits that a circuit uses, in pieces."""

    def __init__(self, model: Lindbladian, qubits: Region) -> None:
        parts = {tuple(qubits[j] for j in r): piece for r, piece in pieces(model, by_support)}
        self.generators = {region: generator_of(piece) for region, piece in parts.items()}
        self.joint = [region for region in parts if len(region) > 1]
        self.commutes = not offending_terms(terms_of(model))  # with every rz
        sizes = {r: max(abs(x) for _, x in terms_of(piece).items()) for r, piece in parts.items()}
        ordered = self.joint if self.commutes else parts
        self.rate = _SPREAD * max((sizes[region] for region in ordered), default=0.0)
        self._channels: dict[tuple[Region, float], Instruction] = {}

    def channel(self, region: Region, seconds: float) -> Instruction:
        if (region, seconds) not in self._channels:
            if len(self._channels) > _REMEMBERED**2:
                self._channels.clear()
            self._channels[region, seconds] = exponential(seconds * self.generators[region])
        return self._channels[region, seconds]


class _Clocks:
    """How far each piece of the idling, and each frequency offset, has acted in one circuit."""

    def __init__(
        self, noisy: NoisyCircuit, idling: _Idling, slow: Region, max_phase: float
    ) -> None:
        self._noisy, self._idling = noisy, idling
        self._step = max_phase / idling.rate if idling.rate else math.inf
        self._pieces = dict.fromkeys(idling.generators, 0.0)
        self._offsets = dict.fromkeys(slow, 0.0)
        self._joints = list(idling.joint)
        self._agreed = 0.0  # when all the joint pieces were last up to date

    def reach(self, qubits: Sequence[int], time: float) -> None:
        """Bring all that acts on these qubits up to a time."""
        if (gap := time - self._agreed) > self._step:
            for moment in np.linspace(self._agreed, time, count_steps(gap, gap / self._step) + 1)[
                1:
            ]:
                self._leap(float(moment))
        for region in self._idling.joint:
            if not set(region).isdisjoint(qubits):
                self._joint(region, time)
        for q in qubits:
            self._advance((q,), time)
            self._offset(q, time)

    def _leap(self, time: float) -> None:
        """One step of a leapfrog, in which the pieces on one qubit stay half a step behind."""
        if not self._idling.commutes:
            for q in self._noisy.used:
                self._advance((q,), (self._agreed + time) / 2)
                self._offset(q, time)
        self._joints.reverse()  # two steps together are then symmetric
        for region in self._joints:
            self._joint(region, time)
        self._agreed = time

    def _joint(self, region: Region, time: float) -> None:
        for q in region:
            self._advance((q,), (self._pieces[region] + time) / 2)
        self._advance(region, time)

    def _advance(self, region: Region, time: float) -> None:
        if (seconds := round(time - self._pieces.get(region, time), _DIGITS)) > 0:
            self._noisy.add(self._idling.channel(region, seconds), region)
            self._pieces[region] = time

    def _offset(self, qubit: int, time: float) -> None:
        if (seconds := round(time - self._offsets.get(qubit, time), _DIGITS)) > 0:
            self._noisy.offset(qubit, seconds)
            self._offsets[qubit] = time


class _TimedGates(TwinNoise):
    """Writes a circuit's operations in the order of time, each with what follows it."""

    @cached_property
    def _idlings(self) -> dict[Region, _Idling]:
        return {}

    def _idling(self, used: Region) -> _Idling:
        qubits = tuple(q for q in used if q in self.wire)
        if qubits not in self._idlings:
            if len(self._idlings) >= _REMEMBERED:
                self._idlings.clear()
            wires = [self.wire[q] for q in qubits]
            model = self.model.subsystem(wires, "ground") if wires else from_sums(1, {})
            self._idlings[qubits] = _Idling(model, qubits)
        return self._idlings[qubits]

    def _write(self, noisy: NoisyCircuit, inner: Sequence[Event], final: Sequence[Event]) -> None:
        """All final measurements read the state at the time when the last of them begins."""
        idling, slow = self._idling(noisy.used), tuple(q for q in noisy.used if q in self.slow)
        clocks = _Clocks(noisy, idling, slow, self.max_phase)
        for event in sorted(inner, key=lambda event: event.time):
            if not (event.operation.name in _FREE and idling.commutes):
                clocks.reach(noisy.used if is_save(event.operation) else event.qubits, event.time)
            self._play(noisy, event)
        ends = [*(e.start for e in final), *(e.start + e.duration for e in inner)]
        if final:
            clocks.reach([event.qubits[0] for event in final], max(ends))
        for event in final:
            self._play(noisy, event)

    @abstractmethod
    def _play(self, noisy: NoisyCircuit, event: Event) -> None:
        """Write an operation with its errors."""


class LayerTwin(_TimedGates):
    """The fit of a layer: its spectators' noise acts in time, and the rest follows its gates."""

    def __init__(
        self,
        model: Lindbladian,
        slow: Floats,
        wire: dict[int, int],
        target: Target | None,
        max_phase: float,
        sequels: Sequels,
    ) -> None:
        super().__init__(model, slow, wire, target, max_phase)
        name_of = {j: q for q, j in wire.items()}
        sequels = {key: x for key, x in sequels.items() if name_of.keys() >= set(key[1])}
        self._sequels = {
            (name, order): sequel
            for (name, wires), sequel in sequels.items()
            for order in orders(name, tuple(name_of[j] for j in wires))
        }
        self._after: dict[tuple[str, Region, Region], list[Placed]] = {}

    def duration(self, name: str, qubits: Region) -> float:
        sequel = self._sequels.get((name, qubits))
        return super().duration(name, qubits) or (0.0 if sequel is None else sequel.seconds)

    def apply(self, circuit: QuantumCircuit) -> NoisyCircuit:
        events = self.events(circuit)
        noisy = NoisyCircuit(circuit, self.evolving(events), np.ones(circuit.num_qubits))
        self._write(noisy, *split_final(events))
        return noisy

    def _play(self, noisy: NoisyCircuit, event: Event) -> None:
        noisy.play(event)
        key = (event.operation.name, event.qubits, noisy.used)
        if key not in self._after:
            self._after[key] = list(self._errors(*key))
        for channel, qubits in self._after[key]:
            noisy.add(channel, qubits)

    def _errors(self, name: str, qubits: Region, used: Region) -> Iterator[Placed]:
        if (sequel := self._sequels.get((name, qubits))) is not None:
            known = [q for q in used if q in self.wire]
            model = (sequel.own + sequel.crossing).subsystem(
                [self.wire[q] for q in known], "ground"
            )
            for region, piece in pieces(model):
                yield exponential(sequel.seconds * generator_of(piece)), [known[j] for j in region]


class DeviceTwin(_TimedGates):
    """A whole device, with its gates' errors, its preparation and its readout."""

    def __init__(self, device: DeviceNoise, slow_noise: SlowNoise, max_phase: float) -> None:
        size = device.idle.num_qubits
        slow, wire = np.column_stack(arrays_of(slow_noise, size)), {q: q for q in range(size)}
        super().__init__(device.idle, slow, wire, device.target, max_phase)
        self._device = device
        self._errors: dict[tuple[str, Region], list[Placed]] = {}

    def duration(self, name: str, qubits: Region) -> float:
        gate = self._device.gate(name, qubits)
        return super().duration(name, qubits) or (0.0 if gate is None else gate.duration)

    def apply(self, circuit: QuantumCircuit) -> NoisyCircuit:
        device = self._device
        if circuit.num_qubits > len(self.wire):
            raise LindbladError(
                f"The circuit has {circuit.num_qubits} qubits and the device {len(self.wire)}; "
                "transpile it for this device."
            )
        inner, final = split_final(self.events(circuit))
        # A qubit that is only read needs no simulating. Aer counts only if one is measured.
        noisy = NoisyCircuit(
            circuit, self.evolving([*inner, *final[:1]]), 1 - 2 * device.prep_error
        )
        self._check(inner, noisy.used)
        for q in noisy.used:
            self._prepare(noisy, q)
        self._write(noisy, inner, final)
        return noisy

    def _check(self, events: Sequence[Event], used: Region) -> None:
        """Refuse a gate that the model lacks, and warn of the gates and qubits that it doubts."""
        bad = getattr(self._device, "bad_qubits", ())
        doubted = {f"qubit {q}" for q in used if q in bad or self.model.t1(q) == math.inf}
        for name, qubits in {(e.operation.name, e.qubits) for e in events if _is_gate(e.operation)}:
            if (gate := self._device.gate(name, qubits)) is None:
                raise LindbladError(
                    f"The model has no error for {name} on qubits {list(qubits)}; transpile the "
                    "circuit for the twin, as in transpile(circuit, twin)."
                )
            if not gate.good:
                doubted.add(f"{name} on {list(gate.qubits)}")
        if doubted:
            warnings.warn(
                f"The model has no reliable error for {', '.join(sorted(doubted))}, which the "
                "circuit uses.",
                stacklevel=5,
            )

    def _prepare(self, noisy: NoisyCircuit, qubit: int) -> None:
        if chance := float(self._device.prep_error[qubit]):
            flips = [np.sqrt(1 - chance) * np.eye(2), np.sqrt(chance) * np.eye(2)[::-1]]
            noisy.add(Instruction("kraus", 1, 0, [x.astype(complex) for x in flips]), [qubit])

    def _play(self, noisy: NoisyCircuit, event: Event) -> None:
        name, q = plain_name(event.operation.name), event.qubits[0]
        if name == "measure":
            self._measure(noisy, event)
            return
        noisy.play(event)
        if name == "reset":
            self._prepare(noisy, q)
        elif _is_gate(event.operation) and (gate := self._device.gate(name, event.qubits)):
            if (name, gate.qubits) not in self._errors:
                self._errors[name, gate.qubits] = list(_errors_of(gate))
            for channel, qubits in self._errors[name, gate.qubits]:
                if all(q in noisy.used for q in qubits):
                    noisy.add(channel, qubits)

    def _measure(self, noisy: NoisyCircuit, event: Event) -> None:
        q = event.qubits[0]
        up, down = self._device.readout_error[q].tolist()
        if q in noisy.used:
            noisy.play(event)
        else:
            up += float(self._device.prep_error[q]) * (1 - up - down)
            down = 1 - up
        noisy.misread[event.clbits[0]] = up, down


def _is_gate(operation: Instruction) -> bool:
    return not is_save(operation) and plain_name(operation.name) not in (*_FREE, "measure", "reset")


def _errors_of(gate: GateNoise) -> Iterator[Placed]:
    """A gate's own error, and the phases that it puts on other pairs."""
    if (terms := whole_error(gate)).blocks:
        yield exponential(terms.ptm(range(len(gate.qubits)))), gate.qubits
    for pair, phase in gate.crosstalk.items():
        yield UnitaryGate(CPhaseGate(phase.value)), pair
