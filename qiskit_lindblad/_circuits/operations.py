"""The channels of a device's gates, preparation and readout."""

import math
from collections.abc import Mapping

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import (
    G_XX,
    G_YY,
    G_ZZ,
    H_Z,
    H_ZZ,
    IM_G_XY,
    Key,
    Pauli,
    entry_keys,
    is_hamiltonian,
)
from .._core.generators.coefficients import terms_of
from .._core.generators.covariance import Covariance
from .._core.generators.jumps import kossakowski
from .._core.layers.gate_jumps import depolarizing_jumps, swap_jumps
from .._core.layers.gate_noise import GateNoise, Measured
from .._core.results.row import CLEAR
from .._device.record import DeviceRecord, scaling_covariance
from .._noise.parameters import Label, Parameters
from .channels import MAX_WIDTH, MEASUREMENT, RESET, Block, Channel, gate_matrix
from .schedule import Event

_LEAST_CONTRAST = 1e-6  # keeps the logarithm finite for a qubit that is read at random


def _pair(first: int, second: int) -> Pauli:
    return (0, first), (1, second)


def _h(string: Pauli) -> Key:
    return entry_keys((), string)[1]


_SWAP_AXES = Covariance(
    [_h(_pair(1, 1)), _h(_pair(2, 2)), _h(_pair(1, 2)), _h(_pair(2, 1))],
    np.array([[1, 0], [1, 0], [0, 1], [0, -1]]) / math.sqrt(8),
)
_TRIMS: dict[str, tuple[str, Key]] = {
    "rz": ("detuning", ((0,), H_Z)),
    "rx": ("gate_coherent", _h(((0, 1),))),
    "rzz": ("zz", ((0, 1), H_ZZ)),
}
_PHASE_OF_BOTH = {((0,), H_Z): 0.25, ((1,), H_Z): 0.25, ((0, 1), H_ZZ): -0.25}


def with_uncertain(terms: Mapping[Key, float], spread: Covariance | None) -> dict[Key, float]:
    """The coefficients, with zeros for those that have only an error."""
    return dict.fromkeys(spread.keys if spread else (), 0.0) | dict(terms)


class Operations:
    """Builds each distinct channel once, and enters its coefficients among the parameters."""

    def __init__(self, device: DeviceRecord, parameters: Parameters) -> None:
        self._device, self._parameters = device, parameters
        self._channels: dict[tuple[str, Region, tuple[object, ...]], list[Channel]] = {}
        self._matrices: dict[tuple[str, tuple[object, ...]], Floats] = {}
        self._blocks: dict[GateNoise, list[Block]] = {}
        self._starts: dict[int, Channel] = {}
        self._trims: dict[Label, Block] = {}

    def start(self, qubit: int) -> Channel:
        """A qubit's preparation, which is also what a reset is taken to do."""
        if qubit not in self._starts:
            chance, errors = float(self._device.prep_error[qubit]), self._device.prep_stderr
            contrast = max(1 - 2 * chance, _LEAST_CONTRAST)
            rate = Measured(
                -math.log(contrast) / 2, 0.0 if errors is None else errors[qubit] / contrast
            )
            places = self._scaled({((0,), G_XX): 1.0}, rate, Label("other", (qubit,)))
            self._starts[qubit] = Channel((qubit,), RESET, Block.placed(1, places))
        return self._starts[qubit]

    def readout(self, qubit: int) -> Channel:
        """What misreading does to a qubit's letter, in whichever basis it is read."""
        up, down = map(float, self._device.readout_error[qubit])
        rate = -math.log(max(1 - up - down, _LEAST_CONTRAST)) / 4
        terms: dict[Key, float] = {((0,), code): rate for code in (G_XX, G_YY, G_ZZ)}
        terms[(0,), IM_G_XY] = rate * (up - down) / (up + down) if rate else 0.0
        places = self._parameters.add(terms, None, lambda _: Label("readout", (qubit,)))
        return Channel((qubit,), None, Block.placed(1, places))

    def of(self, event: Event) -> list[Channel]:
        """What happens at the centre of an operation."""
        operation = event.operation
        key = operation.name, event.qubits, tuple(operation.params)
        if key not in self._channels:
            self._channels[key] = self._build(event)
        channels = self._channels[key]
        gate = channels[0].gate
        if gate is not None and gate.turning_swap.value > CLEAR * gate.turning_swap.stderr:
            return [*channels, self._unknown_axis(gate)]
        return channels

    def trimmed(self, event: Event, angle: float) -> list[Channel]:
        """A rotation of whose angle a part is there to cancel errors, and so counts among them."""
        operation, qubits = event.operation.to_mutable(), event.qubits
        operation.params = [operation.params[0] - angle]
        source, axis = _TRIMS[operation.name]
        if (label := Label(source, tuple(sorted(qubits)))) not in self._trims:
            places = self._parameters.add({axis: 0.5}, None, lambda _: label)
            self._trims[label] = Block.placed(len(qubits), places)
        trim = Channel(qubits, None, self._trims[label], angle)
        return [trim, *self.of(event._replace(operation=operation))]

    def _build(self, event: Event) -> list[Channel]:
        operation, qubits = event.operation, event.qubits
        if event.is_measurement:
            return [Channel(qubits, MEASUREMENT)]
        if operation.name.startswith("reset"):
            return [self.start(qubits[0])]
        gate = self._device.gate(operation.name, qubits)
        if (gate is None and operation.name != "rz") or len(qubits) > MAX_WIDTH:
            raise LindbladError(
                f"The model has no error for {operation.name} on qubits {list(qubits)}; transpile "
                "the circuit to the gates that summary() lists."
            )
        kind = operation.name, tuple(operation.params)
        if kind not in self._matrices:
            self._matrices[kind] = gate_matrix(operation)
        if gate is None:
            return [Channel(qubits, self._matrices[kind])]
        if gate not in self._blocks:
            self._blocks[gate] = [self._error(gate), *self._crosstalk(gate)]
        own, *others = self._blocks[gate]
        phases = (Channel(p, None, block) for p, block in zip(gate.crosstalk, others, strict=True))
        return [Channel(gate.qubits, self._matrices[kind], own, gate=gate), *phases]

    def _error(self, gate: GateNoise) -> Block:
        size, site = len(gate.qubits), tuple(sorted(gate.qubits))
        terms, spread = dict(terms_of(gate.error).items()), gate.spread
        if not gate.measured:
            spread = scaling_covariance({k: v for k, v in terms.items() if not is_hamiltonian(k)})
        coherent = "gate_coherent" if gate.measured else "zz"  # a published gate only undoes that

        def label(key: Key) -> Label:
            return Label(coherent if is_hamiltonian(key) else "gate_incoherent", site)

        parts = [self._parameters.add(with_uncertain(terms, spread), spread, label)]
        if any(gate.leakage):
            mixing = dict(kossakowski(depolarizing_jumps(size, 1.0)))
            parts.append(self._scaled(mixing, gate.leakage, Label("leakage", site)))
        if any(gate.turning_swap):
            angle, error = gate.turning_swap
            rate = Measured(angle**2, error * (2 * angle + error))
            exchange = dict(kossakowski(swap_jumps(1.0)))
            parts.append(self._scaled(exchange, rate, Label("gate_coherent", site)))
        return Block.placed(size, *parts)

    def _crosstalk(self, gate: GateNoise) -> list[Block]:
        return [
            Block.placed(2, self._scaled(_PHASE_OF_BOTH, phase, Label("gate_coherent", pair)))
            for pair, phase in gate.crosstalk.items()
        ]

    def _unknown_axis(self, gate: GateNoise) -> Channel:
        """A turning swap's first order: zero in the mean, and another at each run of the gate."""
        spread = Covariance(_SWAP_AXES.keys, _SWAP_AXES.factor * gate.turning_swap.value)
        label = Label("gate_coherent", tuple(sorted(gate.qubits)))
        places = self._parameters.add(with_uncertain({}, spread), spread, lambda _: label)
        return Channel(gate.qubits, None, Block.placed(2, places))

    def _scaled(self, unit: Mapping[Key, float], size: Measured, label: Label) -> dict[Key, int]:
        """Enter a fixed combination of coefficients, times a measured number."""
        terms = {key: weight * size.value for key, weight in unit.items()}
        spread = scaling_covariance(unit, size.stderr if math.isfinite(size.stderr) else size.value)
        return self._parameters.add(terms, spread, lambda _: label)
