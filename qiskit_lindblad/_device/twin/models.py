"""What a twin applies: a device's noise, or a layer's, through the same program as ``predict``."""

from collections.abc import Mapping
from typing import Self

from qiskit import QuantumCircuit

from ..._algebra.regions import Region
from ..._backend.facts import BackendFacts, orders
from ..._circuits.caveats import caveats
from ..._circuits.events import Schedule, schedule
from ..._circuits.program import Purpose, compile_program
from ..._core.base.notices import warn
from ..._core.generators.slow_noise import SlowNoise
from ..._core.model import Lindbladian
from ..._core.results.findings import qubit_text
from ..._engines.aer.instructions import check_width
from ..._engines.aer.noisy_circuit import EXPECTATIONS, NoisyCircuit
from ..._engines.aer.writing import write
from ..._noise.builder import NoiseBuilder
from ..._noise.description import Noise
from ..._noise.parameters import IDLE, Trigger
from ..._simulation.effects.layer_noise import Sequels

_ROOM = 8  # qubits; while no more are involved, those that are only observed or coupled evolve too
_ALLOWED = 1e-3  # the effect of what is left out: the shot noise of a million shots
_NOTED = 10 * _ALLOWED


def noise_of_fit(
    model: Lindbladian,
    sequels: Sequels,
    names: Mapping[int, int],
    slow_noise: SlowNoise,
    facts: BackendFacts,
) -> Noise:
    """The rules of a generator, and of the noise that follows a layer's gates.

    ``names`` has the circuit's qubit for each of the model's, and ``slow_noise`` is by the former.
    """
    builder = NoiseBuilder()
    durations: dict[tuple[str, Region], float] = {}
    builder.lindbladian(IDLE, model, names, slow_noise=slow_noise)
    for (name, qubits), sequel in sequels.items():
        if names.keys() >= set(qubits):
            gate = Trigger(name, tuple(names[q] for q in qubits))
            builder.lindbladian(gate, sequel.own + sequel.crossing, names, sequel.seconds)
            durations |= {(name, order): sequel.seconds for order in orders(*gate)}
    return Noise(builder.rules, builder.parameters(), facts, slow_noise, durations=durations)


class TwinNoise:
    """Writes a model's noise into circuits.

    Attributes:
        noise: The model.
        max_phase: The largest rate times one step of a product formula.
    """

    def __init__(self, noise: Noise, max_phase: float) -> None:
        self.noise, self.max_phase = noise, max_phase
        for rule in noise.rules:
            check_width(rule.qubits)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # the runtime Sampler copies its backend for every job

    def apply(self, circuit: QuantumCircuit) -> NoisyCircuit:
        """A circuit with the noise written in."""
        noise, timed = self.noise, schedule(circuit, self.noise)
        purpose = Purpose(_ALLOWED, _ROOM, self.max_phase**2 / 12, sampled=True)
        program = compile_program(noise, timed, self.evolving(timed), purpose)
        for message in caveats(noise, timed, [program]):
            warn(message)
        fired = {rule.trigger for step in program.channels for rule in step.rules}
        for name in {r.name for trigger in fired for r in noise.after(*trigger) if r.redrawn}:
            warn(f"The twin averages over {name}, which hides its effect on a given circuit.")
        if program.error > _NOTED:
            warn(
                "The twin has no room for the circuit's unused neighbours, and keeps them in their "
                f"mean states. That can move a value by up to {min(program.error, 2):.2g}."
            )
        return write(circuit, noise, timed, program, self.max_phase)

    def evolving(self, timed: Schedule) -> Region:
        """The qubits that must be simulated. Warns of any that the model does not describe."""
        used: set[int] = set()
        observed: set[int] = set()
        finals = [event.qubits[0] for event in timed.events if event.final]
        for event in timed.events:
            if event.operation.name in EXPECTATIONS:
                for label, _ in event.operation.params:
                    observed |= {
                        q for q, x in zip(event.qubits, label[::-1], strict=True) if x != "I"
                    }
            elif not event.final:
                used.update(event.qubits)
        # A device's qubit that is only read needs no simulating. Aer counts only if one is read.
        used.update(finals[:1] if self.noise.complete else finals)
        if outside := [q for q in used if not self.noise.idling([q])]:
            warn(
                f"The twin's model does not describe {qubit_text(outside)}, so that part of the "
                "circuit runs without noise. Keep to the model's qubits, or learn more of them."
            )
        every = used | observed | set(finals)
        return tuple(sorted(every if len(every) <= _ROOM else used))
