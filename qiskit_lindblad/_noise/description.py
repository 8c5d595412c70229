"""A model of noise as a list of rules. Every engine, export and pass reads this and no other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
from scipy import linalg

from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._backend.facts import BackendFacts, orders
from .._core.generators.slow_noise import SlowNoise
from .generator import LinearGenerator
from .parameters import IDLE, MEASURE, ParameterName, Parameters, Trigger

SLOW_VARIANCE = "slow_variance"
"""The quantity that scales a qubit's slow noise: the variance of its angular frequency."""

_BASIS_STATES = np.array([[1.0, 0, 0, 1], [1.0, 0, 0, -1]])


@dataclass(frozen=True, eq=False)
class Rule:
    """At each ``trigger``, exp(generator) acts on ``qubits``, which need not be the trigger's.

    Each rule is a valid generator by itself.

    Attributes:
        name: What a message calls the effect.
        stand_in: How the rule differs from the true effect, if two levels cannot hold that.
        redrawn: Whether its parameters are drawn anew each time, from their errors.
    """

    name: str
    trigger: Trigger
    qubits: Region
    generator: LinearGenerator
    stand_in: str = ""
    redrawn: bool = False


@dataclass(frozen=True, eq=False)
class Noise:
    """All that a backend does wrong.

    Attributes:
        facts: Its gates and their durations.
        slow_noise: The frequency offsets that hold for a shot, by physical qubit.
        complete: Whether it describes a whole device, so that a gate without a rule is refused.
        measured: Whether any of it was measured.
        late: Whether an unscheduled circuit runs as late as possible.
        pulse_width: The share of a one-qubit gate's duration over which the qubit turns.
        durations: Those of the gates, for a backend that lists none.
        angles: Those at which each gate was measured.
        doubts: ``"bad"``, ``"published"`` or ``"unknown"`` for each idle quantity and each
            operation that is not measured well, by its name and qubits.
    """

    rules: Sequence[Rule]
    parameters: Parameters
    facts: BackendFacts
    slow_noise: SlowNoise
    complete: bool = False
    measured: bool = False
    late: bool = False
    pulse_width: float = 0.0
    durations: Mapping[tuple[str, Region], float] = field(default_factory=dict)
    angles: Mapping[Trigger, Sequence[float]] = field(default_factory=dict)
    doubts: Mapping[tuple[str, Region], str] = field(default_factory=dict)

    @cached_property
    def _by_trigger(self) -> dict[Trigger, list[Rule]]:
        """The rules of idling are listed under each of their qubits."""
        found: dict[Trigger, list[Rule]] = {}
        for rule in self.rules:
            each = [Trigger(IDLE.name, (q,)) for q in rule.qubits if rule.trigger == IDLE]
            for trigger in each or [rule.trigger]:
                found.setdefault(trigger, []).append(rule)
        return found

    def after(self, name: str, qubits: Region) -> list[Rule]:
        """The rules that an operation triggers, in either direction of a symmetric gate."""
        found = (self._by_trigger.get(Trigger(name, order)) for order in orders(name, qubits))
        return next(filter(None, found), [])

    def idling(self, qubits: Sequence[int]) -> list[Rule]:
        """The rules of idling that involve any of some qubits."""
        return list(dict.fromkeys(rule for q in qubits for rule in self.after(IDLE.name, (q,))))

    def matrix(self, rules: Sequence[Rule], qubits: Region) -> Floats:
        """The transfer matrix of the sum of some rules on some qubits, with all others in |0⟩."""
        parts = (rule.generator.reduced(rule.qubits, qubits, {}) for rule in rules)
        side = 4 ** len(qubits)
        return sum((part.matrix(self.parameters.values) for part in parts), np.zeros((side, side)))

    def largest_loss(self, rule: Rule) -> float:
        """The rate at which a rule empties the basis state that it empties fastest."""
        states = reduce(np.kron, [_BASIS_STATES] * len(rule.qubits))
        rates = np.einsum("sa,ab,sb->s", states, self.matrix([rule], rule.qubits), states)
        return float(-rates.min() / len(states))

    def decay_rates(self, qubit: int) -> tuple[float, float]:
        """1/T1 and 1/T2."""
        rates = -self.matrix(self.idling([qubit]), (qubit,)).diagonal()
        return float(rates[3]), float(rates[1] + rates[2]) / 2

    def flips(self, name: str, qubit: int) -> tuple[float, float]:
        """The chances of 0 → 1 and of 1 → 0 in a qubit's preparation, or in its readout."""
        shift, _, _, kept = linalg.expm(self.matrix(self.after(name, (qubit,)), (qubit,)))[3]
        return max((1 - kept - shift) / 2, 0.0), max((1 - kept + shift) / 2, 0.0)

    def misread(self, qubit: int) -> tuple[float, float]:
        """P(1|0) and P(0|1)."""
        return self.flips(MEASURE, qubit)

    def place(self, quantity: str, qubits: Region) -> int | None:
        """That of an idle quantity in θ, if the model has it."""
        return self.parameters.index.get(ParameterName(IDLE, quantity, qubits))
