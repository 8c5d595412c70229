"""The run of ``DeviceLearning``: idle qubits with echoes, pulses, and every two-qubit gate."""

from collections.abc import Mapping
from functools import cached_property

from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region
from ..._backend import properties
from ..._backend.facts import SYMMETRIC_GATES
from ..._core.layers.from_circuit import plain_layer
from ..._core.layers.layer import Layer
from ..._design.circuit_group import CircuitGroup, readout_group
from ..._design.idle_runs import RunDesign
from ..._design.layer_runs import device_groups
from ..._design.timing_runs import timing_groups
from .backends import needs_bound
from .circuits import group_costs
from .layer_cover import PairGate, broken_pairs, layers_of, pair_gates
from .layer_schedule import scheduled_layer
from .options import Edges
from .protocol import FEWEST_SETTINGS, Protocol
from .workload import LONGEST_DEFAULT, Sizer, Workload

# Of the time that idling and gates share. On a Heron it brings the errors of the idle rates and of
# the gates to about the same few percent.
_IDLE_SHARE = 0.35
_READOUT = (
    0.08  # of those circuits: halves the readout's error, which every predicted count carries
)
_SETTINGS, _FEWEST = 150, 80  # the scale of the gates' part; more only slows the analysis


class DeviceProtocol(Protocol):
    """The parts of a device's run, and their shares of the time."""

    experiment = "DeviceLearning"
    fewest_jobs = 3  # a lost job then costs a third of the shots; each costs 2 s
    whole_device = True

    def check(self) -> None:
        """See :class:`Protocol`."""
        self.options.check()

    @property
    def edges(self) -> Edges | None:
        """See :class:`Protocol`."""
        return self.coupling_map

    @cached_property
    def left_out(self) -> dict[int, str]:
        """The unusable qubits. A run of all usable ones names those of the whole backend."""
        if self.target is None or not self.options.skip_unusable:
            return {}
        unusable = properties.unusable_qubits(self.target, range(self.target.num_qubits))
        if len({*unusable, *self.qubits}) == self.target.num_qubits:
            return unusable
        return {q: why for q, why in unusable.items() if q in self.qubits}

    @cached_property
    def _gates(self) -> dict[Region, PairGate]:
        return {} if self.target is None else pair_gates(self.target, self.active)

    @property
    def left_out_gates(self) -> dict[Region, str]:
        """See :class:`Protocol`."""
        return broken_pairs(self.target, self._gates) if self.options.skip_unusable else {}

    @cached_property
    def _covering(self) -> list[Layer]:
        """Layers that hold each working two-qubit gate once, in each direction that it has."""
        target, broken = self.target, self.left_out_gates
        gates = {pair: gate for pair, gate in self._gates.items() if pair not in broken}
        circuits = [
            circuit
            for some in filter(None, (gates, _turned(target, gates)))
            for circuit in layers_of(target, self.active, some)
        ]
        return [scheduled_layer(plain_layer(c, self.active), target) for c in circuits]

    @cached_property
    def layers(self) -> list[Layer]:
        """See :class:`Protocol`."""
        groups = self._groups(self.workload.settings)
        return list(dict.fromkeys(group.layer for group in groups if group.layer is not None))

    @cached_property
    def _idle(self) -> RunDesign:
        if not any(map(any, self._times)):
            raise LindbladError(
                "The delays of a device's run follow from published coherence times, and the "
                "experiment has no backend that publishes any for these qubits. Give one, or set "
                "rough values in backend.target.qubit_properties."
            )
        return self._best_design(self.options.echo_share)

    def _size(self) -> Workload:
        """See :class:`Protocol`."""
        nominal = _FEWEST if needs_bound(self.backend) else _SETTINGS
        budget = self.options.device_time
        if budget is None and self.shots:
            return self._load(nominal)
        sizer = Sizer(self._load, nominal, _FEWEST, self.shots)
        return sizer.filling(budget or LONGEST_DEFAULT, len(self.qubits))

    def _draw(self, settings: int) -> list[CircuitGroup]:
        """The gates' groups, as many idle circuits as their share holds, readout and timing."""
        delays, seed, overhead = self._delays_of(self._idle), self.options.seed, self.clock.overhead
        gates = device_groups(self._covering, tuple(self.active), settings, seed, self.target)
        count = settings
        if gates:
            rows = [len(group.preps) for group in gates]
            seconds = (overhead + group_costs(gates, self.active, self.target).seconds) @ rows
            count = round(seconds * _IDLE_SHARE / (1 - _IDLE_SHARE) / (overhead + delays).sum())
        count = max(count, FEWEST_SETTINGS[self.localities[1]])
        groups = self._idle.settings(count, seed).groups(delays) + gates
        reads = round(_READOUT * sum(len(group.preps) for group in groups))
        timing = timing_groups(tuple(self.active), self.target, 2 * delays.max())
        groups.append(readout_group(reads, len(self.active), seed))
        return groups + timing * self.options.timing


def _turned(target: Target, gates: Mapping[Region, PairGate]) -> dict[Region, PairGate]:
    """Those of the gates that also work the other way round, and are then another gate."""
    turned = {
        pair: PairGate(name, qubits[::-1])
        for pair, (name, qubits) in gates.items()
        if name not in SYMMETRIC_GATES and qubits[::-1] in target[name]
    }
    broken = broken_pairs(target, turned)
    return {pair: gate for pair, gate in turned.items() if pair not in broken}
