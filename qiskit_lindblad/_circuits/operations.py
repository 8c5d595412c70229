"""The channels of a circuit's gates, resets and measurements, by the rules that they trigger."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import H_Z, H_ZZ
from .._backend.facts import orders
from .._noise.builder import NoiseBuilder
from .._noise.description import Noise, Rule
from .._noise.generator import LinearGenerator
from .._noise.parameters import MEASURE, PREPARE, Label, ParameterName, Parameters, Trigger
from .channels import MEASUREMENT, RESET, Channel, gate_matrix
from .events import Event
from .idling import on_live
from .scheduler import is_save
from .spectators import Spectators

_H_X = 4
_TRIMS = {"rz": ("detuning", H_Z), "rx": ("gate_coherent", _H_X), "rzz": ("zz", H_ZZ)}


def rules_of(noise: Noise, event: Event) -> list[Rule]:
    """Those that act on the state after an operation. A reset is taken to be a preparation."""
    if event.is_measurement:
        return []
    return noise.after(PREPARE if event.is_reset else event.operation.name, event.qubits)


class Operations:
    """Builds each distinct channel once.

    Args:
        noise: The model.
        around: The qubits that are simulated.
        sampled: Whether the program is for Aer, which plays each gate by itself.
    """

    def __init__(self, noise: Noise, around: Spectators, sampled: bool) -> None:
        self._noise, self._around, self._sampled = noise, around, sampled
        self._more = NoiseBuilder(len(noise.parameters.values))
        self._channels: dict[Hashable, list[Channel]] = {}
        self._matrices: dict[Hashable, Floats] = {}
        self._generators: dict[tuple[Rule, ...], dict[Region, LinearGenerator]] = {}
        self._trims: dict[Label, LinearGenerator] = {}

    def parameters(self) -> Parameters:
        """The model's, and then those of this circuit alone."""
        own = self._noise.parameters
        return own.extended(self._more.parameters()) if self._more.values else own

    def start(self, qubit: int) -> list[Channel]:
        """A qubit's preparation."""
        return self._followed(
            Channel((qubit,), RESET), PREPARE, self._noise.after(PREPARE, (qubit,))
        )

    def readout(self, qubit: int, wire: int) -> list[Channel]:
        """What misreading does to the letter on a qubit's wire, in whichever basis it is read."""
        rules = self._noise.after(MEASURE, (qubit,))
        return [Channel((wire,), None, rule.generator, rules=[rule]) for rule in rules]

    def of(self, event: Event) -> list[Channel]:
        """What happens at an operation."""
        operation, rules = event.operation, rules_of(self._noise, event)
        angles = () if self._sampled else tuple(operation.params)
        if (key := (operation.name, event.qubits, angles)) not in self._channels:
            ideal = Channel(event.qubits, self._ideal(event, rules, angles), event=event)
            steady = [rule for rule in rules if not rule.redrawn]
            self._channels[key] = self._followed(ideal, operation.name, steady)
        first, *others = self._channels[key]
        if self._sampled:
            return [replace(first, event=event), *others]
        return [first, *others, *(self._redrawn(rule) for rule in rules if rule.redrawn)]

    def trimmed(self, event: Event, angle: float) -> list[Channel]:
        """A rotation of whose angle a part is there to cancel errors, and so counts among them."""
        operation, qubits = event.operation.to_mutable(), event.qubits
        operation.params = [operation.params[0] - angle]
        source, code = _TRIMS[operation.name]
        if (label := Label(source, tuple(sorted(qubits)))) not in self._trims:
            name = ParameterName(Trigger(operation.name, qubits), "trim", qubits)
            entry = code, self._more.parameter(name, label, 0.5), 1.0
            self._trims[label] = LinearGenerator.of(len(qubits), [entry])
        trim = Channel(qubits, None, self._trims[label], angle)
        return [trim, *self.of(event._replace(operation=operation))]

    def _ideal(self, event: Event, rules: Sequence[Rule], angles: Hashable) -> Floats | None:
        name = event.operation.name
        if event.is_measurement or event.is_reset:
            return RESET if event.is_reset else MEASUREMENT
        if self._noise.complete and not (rules or name == "rz" or is_save(name)):
            raise LindbladError(
                f"The model has no error for {name} on qubits {list(event.qubits)}; transpile the "
                "circuit to the gates that summary() lists."
            )
        if self._sampled:
            return None
        if (name, angles) not in self._matrices:
            self._matrices[name, angles] = gate_matrix(event.operation)
        return self._matrices[name, angles]

    def _followed(self, ideal: Channel, name: str, rules: Sequence[Rule]) -> list[Channel]:
        """An operation joined with its rules on its own qubits, and then those on others."""
        if (key := tuple(rules)) not in self._generators:
            self._generators[key] = on_live(rules, self._around)
        generators = dict(self._generators[key])
        own = next((x for x in orders(name, ideal.qubits) if x in generators), ideal.qubits)
        first = replace(ideal, qubits=own, generator=generators.pop(own, None), rules=rules)
        return [first, *(Channel(qubits, None, other) for qubits, other in generators.items())]

    def _redrawn(self, rule: Rule) -> Channel:
        """A rule with a copy of each of its parameters, whose error is independent of all."""
        known, generator = self._noise.parameters, rule.generator
        copies = {
            j: self._more.parameter(known.names[j], known.labels[j], 0.0, known.errors[j])
            for j in set(generator.index.tolist())
        }
        entries = ((code, copies[j], gain) for code, j, gain in generator.entries())
        return Channel(rule.qubits, None, LinearGenerator.of(generator.size, entries))
