"""From a device's record to the one description of its noise. Each effect is a rule here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from .._algebra import paulis
from .._algebra.errors import one_of
from .._algebra.paulis import Floats
from .._algebra.regions import Region
from .._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, H_ZZ, IM_G_XY, Key, entry_keys, is_hamiltonian
from .._backend.facts import BackendFacts, orders
from .._backend.properties import coupled_pairs
from .._backend.timing import ALAP, SCHEDULINGS
from .._circuits.channels import gate_matrix
from .._circuits.pulses import excess_field
from .._core.generators.coefficients import terms_of
from .._core.generators.covariance import Covariance, joined
from .._core.generators.jumps import kossakowski, leakage_jumps, swap_jumps
from .._core.layers.gate_noise import GateNoise, Measured
from .._core.results.row import CLEAR
from .._noise.builder import NoiseBuilder
from .._noise.description import Noise
from .._noise.generator import Entry
from .._noise.parameters import IDLE, MEASURE, PREPARE, Label, ParameterName, Trigger
from .record import DeviceRecord, scaling_covariance

_LEAST_CONTRAST = 1e-6  # keeps the logarithm finite for a qubit that is read at random
_PHASE_OF_BOTH = {((0,), H_Z): 0.25, ((1,), H_Z): 0.25, ((0, 1), H_ZZ): -0.25}
_SWAP_AXES = [
    {entry_keys((), ((0, a), (1, b)))[1]: sign / math.sqrt(8) for a, b, sign in parts}
    for parts in ([(1, 1, 1), (2, 2, 1)], [(1, 2, 1), (2, 1, -1)])
]
_LEAKED = "a leaked qubit is taken to come back at once, though it really stays out for a while"

_KNOWN: "WeakKeyDictionary[DeviceRecord, tuple[list[object], Noise]]" = WeakKeyDictionary()


def noise_of(device: DeviceRecord) -> Noise:
    """A device's description. It is kept, for as long as none of the record's fields changes."""
    own = [getattr(device, field.name) for field in fields(device)] + [*device.gates.values()]
    state = [x.tobytes() if isinstance(x, np.ndarray) else x for x in own]
    before, noise = _KNOWN.get(device, ([], None))
    same = (a is b or (isinstance(a, bytes) and a == b) for a, b in zip(state, before, strict=True))
    if noise is None or len(state) != len(before) or not all(same):
        _KNOWN[device] = state, (noise := _RuleWriter(device).noise())
    return noise


class _RuleWriter:
    """Writes the rules of one device."""

    def __init__(self, device: DeviceRecord) -> None:
        self._device, self._builder = device, NoiseBuilder()
        qubits = range(device.target.num_qubits)
        names, covariance = {q: q for q in qubits}, _idle_covariance(device)
        self._builder.lindbladian(IDLE, device.idle, names, 1.0, device.slow_noise, covariance)
        self._facts = BackendFacts(device.target)
        self._idle = Noise(
            self._builder.rules[:], self._builder.parameters(), self._facts, device.slow_noise
        )
        name, label = ParameterName(IDLE, "pulse_width_error", ()), Label("zz", ())
        self._width = self._builder.parameter(name, label, 0.0, device.pulse_width.stderr)
        for q in qubits:
            self._preparation_and_readout(q)
        for gate in device.gates.values():
            self._gate(gate)

    def noise(self) -> Noise:
        device, gates = self._device, self._device.gates.values()
        return Noise(
            self._builder.rules,
            self._builder.parameters(),
            self._facts,
            device.slow_noise,
            complete=True,
            measured=any(row.measured for row in device.rows),
            late=one_of("scheduling", device.scheduling, SCHEDULINGS) == ALAP,
            pulse_width=device.pulse_width.value,
            durations={(g.name, on): g.duration for g in gates for on in orders(g.name, g.qubits)},
            angles={Trigger(gate.name, gate.qubits): gate.params for gate in gates},
            doubts=_doubts(device),
        )

    def _effect(
        self,
        trigger: Trigger,
        quantity: str,
        label: Label,
        unit: Mapping[Key, float],
        size: Measured,
        qubits: Region | None = None,
    ) -> list[Entry]:
        """The entries of a fixed generator on the trigger's qubits, or others, times a number."""
        qubits = qubits or trigger.qubits
        error = size.stderr if math.isfinite(size.stderr) else size.value
        name = ParameterName(trigger, quantity, qubits)
        place = self._builder.parameter(name, label, size.value, error)
        return self._builder.scaled(unit, len(qubits), place)

    def _preparation_and_readout(self, q: int) -> None:
        """Flips at the rates that give their chances. Readout shrinks every basis alike."""
        device, builder = self._device, self._builder
        trigger, contrast = Trigger(PREPARE, (q,)), 1 - 2 * float(device.prep_error[q])
        contrast = max(contrast, _LEAST_CONTRAST)
        error = 0.0 if device.prep_stderr is None else device.prep_stderr[q] / contrast
        rate, label = Measured(-math.log(contrast) / 2, error), Label("other", (q,))
        flip = self._effect(trigger, "flip", label, {((0,), G_XX): 1.0}, rate)
        builder.rule("preparation errors", trigger, (q,), flip)

        trigger, chances = Trigger(MEASURE, (q,)), np.asarray(device.readout_error[q], float)
        contrast = max(1 - chances.sum(), _LEAST_CONTRAST)
        rates = chances * (-math.log(contrast) / chances.sum() if contrast < 1 else 1.0)
        errors = np.zeros(2) if device.readout_stderr is None else device.readout_stderr[q]
        entries, label = [], Label("readout", (q,))
        for j, (quantity, sign) in enumerate((("0 → 1", 1), ("1 → 0", -1))):
            unit: dict[Key, float] = {((0,), code): 0.25 for code in (G_XX, G_YY, G_ZZ)}
            unit[(0,), IM_G_XY] = sign / 4
            size = Measured(rates[j], errors[j] / contrast)
            entries += self._effect(trigger, quantity, label, unit, size)
            builder.follows(entries[-1][1], flip[0][1], -1.0)  # counts show only their sum
        builder.rule("readout errors", trigger, (q,), entries)

    def _gate(self, gate: GateNoise) -> None:
        builder, trigger = self._builder, Trigger(gate.name, gate.qubits)
        terms, covariance = dict(terms_of(gate.error).items()), gate.spread
        if not gate.measured:
            rates = {key: rate for key, rate in terms.items() if not is_hamiltonian(key)}
            covariance = scaling_covariance(rates)
        coherent = "gate_coherent" if gate.measured else "zz"  # a published gate only undoes that
        own = builder.terms(trigger, terms, covariance, (coherent, "gate_incoherent"))
        builder.rule("gate errors", trigger, gate.qubits, own + self._as_fitted(gate, own))
        site = tuple(sorted(gate.qubits))
        if any(gate.leakage):
            unit, label = _unit_leakage(len(site)), Label("leakage", site)
            size = gate.leakage._replace(value=max(gate.leakage.value, 0.0))
            entries = self._effect(trigger, "leakage", label, unit, size)
            builder.rule("leakage", trigger, gate.qubits, entries, stand_in=_LEAKED)
        if any(gate.turning_swap):
            self._turning_swap(gate, trigger, Label("gate_coherent", site))
        for pair, phase in gate.crosstalk.items():
            label = Label("gate_coherent", pair)
            entries = self._effect(trigger, "crosstalk", label, _PHASE_OF_BOTH, phase, pair)
            builder.rule("the crosstalk of gates", trigger, pair, entries)

    def _turning_swap(self, gate: GateNoise, trigger: Trigger, label: Label) -> None:
        """Its mean over the axis is a pair of jumps. Its first order is new at each gate."""
        angle, error = gate.turning_swap
        rate, unit = Measured(angle**2, error * (2 * angle + error)), _unit_swap()
        entries = self._effect(trigger, "swap_angle²", label, unit, rate)
        self._builder.rule("a turning swap", trigger, gate.qubits, entries)
        if angle > CLEAR * error:
            entries = [
                entry
                for j, axis in enumerate(_SWAP_AXES)
                for entry in self._effect(
                    trigger, f"swap axis {j}", label, axis, Measured(0, angle)
                )
            ]
            name = "the axis of a turning swap"
            self._builder.rule(name, trigger, gate.qubits, entries, redrawn=True)

    def _as_fitted(self, gate: GateNoise, own: Sequence[Entry]) -> list[Entry]:
        """Tie a measured gate's error E to what its fit took as known.

        The counts fix E + T·(L + ULU†)/2, so E errs by the opposite of what the idle generator L
        does. They fix it among neighbours in |0⟩, and the entries that are returned hold what the
        doubt about a pulse's width does where they are not.
        """
        if gate.spread is None or not (gate.duration and gate.name in self._device.target):
            return []
        size, operation = len(gate.qubits), self._device.target.operation_from_name(gate.name)
        if gate.params:
            operation = operation.to_mutable()
            operation.params = list(gate.params)
        if operation.is_parameterized() or not hasattr(operation, "__array__"):
            return []
        ideal = gate_matrix(operation)
        places = {code: place for code, place, _ in own[: len(gate.spread.keys)]}
        rules = self._idle.idling(gate.qubits)
        for part in (rule.generator.reduced(rule.qubits, gate.qubits, {}) for rule in rules):
            for code, leader, gain in part.entries():
                for image, share in _over_a_gate(code, size, ideal):
                    if image in places:
                        self._builder.follows(places[image], leader, -gate.duration * gain * share)
        if size > 1 or not self._device.pulse_width.stderr:
            return []
        zz = (self._idle.place("zz", rule.qubits) for rule in rules)
        hertz = math.hypot(*(self._builder.values[j] for j in zz if j is not None))
        field = math.pi * hertz * gate.duration * excess_field(ideal)
        return [(paulis.join(axis + 1, 0, 1), self._width, h) for axis, h in enumerate(field)]


def _over_a_gate(code: int, size: int, ideal: Floats) -> list[tuple[int, float]]:
    """The mean of a term of H, or of a Pauli error's rate, and its image under a gate."""
    row, column = paulis.split(code, size)
    if column not in (0, row):
        return []
    shares = ideal[:, row] ** (2 if column else 1) / 2
    shares[row] += 0.5
    return [
        (paulis.join(s, s * bool(column), size), shares[s]) for s in np.flatnonzero(shares).tolist()
    ]


@cache
def _unit_leakage(size: int) -> dict[Key, float]:
    return dict(kossakowski(leakage_jumps(size, 1.0)))


@cache
def _unit_swap() -> dict[Key, float]:
    return dict(kossakowski(swap_jumps(1.0)))


def _idle_covariance(device: DeviceRecord) -> Covariance:
    """The fit's, with what a frequency's row adds to that: for drift, or as it was not selected."""
    known = device.spread or joined([])
    parts = [known]
    for row in device.rows:
        if row.name in ("detuning", "zz") and row.quality == "good" and row.stderr < math.inf:
            # h for each hertz, with the other frequencies fixed; and the weights of the frequency
            h: dict[Key, float] = {((q,), H_Z): -math.pi / len(row.qubits) for q in row.qubits}
            pairs = (known.keys[j] for j in known.rows_by_qubit.get(row.qubits[0], ()))
            weights = {k: -1 / math.pi for k in pairs if (len(k[0]), k[1]) in ((1, H_Z), (2, H_ZZ))}
            if row.name == "zz":
                h[row.site, H_ZZ], weights = math.pi / 2, {(row.site, H_ZZ): 2 / math.pi}
            fitted = known.error({key: x for key, x in weights.items() if key in known.row})
            if row.stderr > 1.01 * fitted:
                parts.append(scaling_covariance(h, math.sqrt(row.stderr**2 - fitted**2)))
    return joined(parts)


def _doubts(device: DeviceRecord) -> dict[tuple[str, Region], str]:
    """What is not measured well. A frequency without a row is zero as published."""
    doubts: dict[tuple[str, Region], str] = {}
    if device.rows:
        qubits = range(device.target.num_qubits)
        doubts |= {("detuning", (q,)): "published" for q in qubits}
        doubts |= {("zz", pair): "published" for pair in coupled_pairs(device.target, qubits) or ()}
    for row in device.rows:
        if row.name in ("T1", "T2", "detuning", "zz"):
            doubts[row.name, row.site] = row.quality
    for finding in device.findings:
        if finding.kind == "unpublished" and "T1" in finding.quantities:
            doubts |= {("T1", (q,)): "unknown" for q in finding.qubits}
    for q in np.flatnonzero(np.sum(device.readout_error, axis=1) > 1).tolist():
        doubts[MEASURE, (q,)] = "bad"  # no generator inverts its outcomes
    for key, gate in device.gates.items():
        doubts[key] = "bad" if not gate.good else "good" if gate.measured else "published"
    return {key: quality for key, quality in doubts.items() if quality != "good"}
