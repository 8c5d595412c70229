"""The realistic reference job: a backend's published values, with what real transmons add.

The detunings, slow noise and preparation errors have the sizes that Shirizly, Misguich and Landa
fitted on ibm_cusco, an Eagle. For any other device they are assumptions, as are the CZ errors.

Run this file to time the sampling, and to see the errors of the informed fit.
"""

import copy
import time
from dataclasses import dataclass, replace

import numpy as np
from common import SETTINGS, command_line, fake, size
from informed import Values, informed_fit
from qiskit.quantum_info import SparsePauliOp, pauli_basis
from qiskit_ibm_runtime.models import BackendProperties

from qiskit_lindblad import DeviceModel, GateError, Lindbladian, LindbladSimulator, SlowNoise
from qiskit_lindblad._core.base import settings as shadow
from qiskit_lindblad._core.layers.gate_noise import GateNoise, Measured
from qiskit_lindblad._simulation.effects.drift import SHOT_OVERHEAD
from qiskit_lindblad._simulation.targets import imitate

DELAYS = shadow.chebyshev_delays(140e-6, 16)
SHOTS, ROUNDS = 400, 10
SECONDS = SETTINGS * SHOTS * float((SHOT_OVERHEAD + DELAYS).sum())
HIDDEN_ZZ, FREQUENCY_DRIFT, T1_DRIFT = 4e3, 600.0, 0.1
# The pulses' error is ibm_kingston's, and the leakage that of Google's Willow.
PHASE, SWAP, LEAKAGE, ROTATION = 5e-3, 5e-3, 2e-4, 0.019
WORST = 0.02


class Course:
    """A smooth random function of time for each qubit, with mean 0 and this RMS over the job.

    With ``exponent``, exp(−x) has mean 1 instead, so that the model has the job's mean 1/T1.
    """

    def __init__(self, n, rms, rng, exponent=False):
        self.times = np.linspace(0, SECONDS, 201)
        rates, phases = rng.normal(0, 4 / SECONDS, (n, 16, 1)), rng.uniform(0, 7, (n, 16, 1))
        values = np.cos(rates * self.times + phases).sum(axis=1)
        values -= values.mean(axis=1, keepdims=True)
        self.values = rms * values / values.std(axis=1, keepdims=True)
        if exponent:
            self.values += np.log(np.exp(-self.values).mean(axis=1, keepdims=True))

    def over(self, seconds):
        """The same course, stretched to a job of another length."""
        stretched = copy.copy(self)
        stretched.times = np.linspace(0, seconds, len(self.times))
        return stretched

    def __call__(self, seconds):
        return np.array([np.interp(seconds, self.times, row) for row in self.values])


@dataclass(frozen=True)
class Device:
    """The truth. ``edges`` is the coupling map, and ``hidden`` lists the couplings off it."""

    model: Lindbladian
    slow_noise: SlowNoise
    values: Values
    edges: list
    hidden: list
    backend: object
    published_zz: dict
    target: object
    frequency_drift: Course | None
    t1_drift: Course | None

    @property
    def n(self):
        return self.model.num_qubits

    def simulator(self, seed=0, **effects):
        """A backend for this device; ``effects`` are further keywords of ``LindbladSimulator``."""
        own = {name: getattr(self, name) for name in ("slow_noise", "frequency_drift", "t1_drift")}
        readout, prep = self.values.readout_error, self.values.prep_error
        made = LindbladSimulator(self.model, readout, prep, seed, self.target, **own | effects)
        if self.target is not None:
            imitate(made, self.backend)
            # Only the entries that hold zz: the simulator's target has the rest.
            about = self.backend.properties()
            listed = BackendProperties(about.backend_name, "", None, [], [], about.general)
            made.properties = lambda: listed
        return made


def published_times(backend):
    """Each qubit's T1 and T2, with None for what is not published."""
    return [(own.t1 or None, own.t2 or None) for own in backend.target.qubit_properties]


def device(backend=None, seed=0, *, hidden=False, drift=False, copies=1):
    """The reference device on a fake backend, by default FakeBoston.

    Args:
        hidden: Add three couplings of 4 kHz between qubits at least six edges apart.
        drift: Each frequency moves by 0.6 kHz RMS over the job, and each T1 by 10%.
        copies: Join so many copies of the graph in a row, each with draws of its own.
    """
    backend = fake("FakeBoston", tiny=8 if hidden else 4) if backend is None else backend
    rng, each = np.random.default_rng(seed), backend.num_qubits
    n = each * copies

    def lognormal(median, width):
        return median * np.exp(rng.normal(0, width, n))

    times = np.array(published_times(backend), float)
    times = np.where(np.isnan(times), np.nanmedian(times, axis=0), times).clip(min=20e-6)
    t1, t2 = np.tile(times, (copies, 1)).T
    published = DeviceModel.from_backend(backend)
    readout = published.readout_error.clip(max=0.2)
    one = sorted({tuple(sorted(edge)) for edge in backend.coupling_map.get_edges()})
    known = {pair: hertz for pair in one if (hertz := published.idle.zz(pair))}
    zz = {
        (a + j, b + j): known.get((a, b), 0.0) for j in range(0, n, each) for a, b in one
    } | dict.fromkeys([(j - 1, j) for j in range(each, n, each)], np.median([*known.values(), 0]))
    values = Values(
        decay=1 / t1,
        decoherence=1 / np.minimum(t2, 1.9 * t1),
        detuning=lognormal(4e3, 1.2) * rng.choice([-1, 1], n),
        splitting=lognormal(2.5e3, 1.0),
        width=lognormal(800, 0.6),
        prep_error=lognormal(0.01, 0.8).clip(max=0.1),
        readout_error=np.tile(readout, (copies, 1)),
        zz=zz,
    )
    distant = _distant_pairs(backend, np.random.default_rng([seed, 1])) if hidden else []
    values = replace(values, zz=zz | dict.fromkeys(distant, HIDDEN_ZZ))
    return Device(
        _model(values),
        SlowNoise(values.width, values.splitting),
        values,
        sorted(zz),
        distant,
        backend,
        known,
        backend.target if copies == 1 else None,
        Course(n, FREQUENCY_DRIFT, rng) if drift else None,
        Course(n, T1_DRIFT, rng, exponent=True) if drift else None,
    )


def _distant_pairs(backend, rng):
    graph = type(backend.coupling_map)(backend.coupling_map.get_edges())
    graph.make_symmetric()
    far, pairs = np.argwhere(np.triu(graph.distance_matrix >= size(6, 2))), []
    for pair in rng.permutation(far).tolist():
        if len(pairs) < 3 and not any(q in taken for taken in pairs for q in pair):
            pairs.append(tuple(pair))
    if len(pairs) < 3:
        raise ValueError(f"{backend.name} is too small for three distant couplings.")
    return sorted(pairs)


def _model(values):
    n = len(values.decay)

    def op(*terms):
        return SparsePauliOp.from_sparse_list(terms, n)

    h = [("Z", [q], -np.pi * f) for q, f in enumerate(values.detuning)]
    for (a, b), f in values.zz.items():
        h += [("ZZ", [a, b], np.pi / 2 * f), ("Z", [a], -np.pi / 2 * f), ("Z", [b], -np.pi / 2 * f)]
    lower, dephase = np.sqrt(values.decay) / 2, np.sqrt(values.decoherence / 2 - values.decay / 4)
    jumps = [op(("X", [q], x), ("Y", [q], 1j * x)) for q, x in enumerate(lower)]
    return Lindbladian(op(*h), jumps + [op(("Z", [q], x)) for q, x in enumerate(dephase)])


def sample(device, seed=0, *, delays=DELAYS, settings=SETTINGS, shots=SHOTS, draw=None, **effects):
    """The job's counts. Each of ten rounds takes a tenth of every delay's settings, and visits the
    delays in an order of its own. ``draw(n, settings, seed)`` may replace the even settings.
    """
    if draw is None:
        preps, bases = shadow.draw_settings(device.n, len(delays), settings, seed)
    else:
        preps, bases = draw(device.n, settings, seed)
    rng = np.random.default_rng([seed, 2])
    rounds, delay, row = np.array(
        [
            (number, d, j)
            for number, rows in enumerate(np.array_split(np.arange(settings), ROUNDS))
            for d in rng.permutation(len(delays))
            for j in rows
        ]
    ).T
    seconds = settings * shots * (SHOT_OVERHEAD + np.asarray(delays)).sum()
    for name in ("frequency_drift", "t1_drift"):
        if course := getattr(device, name):
            effects.setdefault(name, course.over(seconds))
    return device.simulator(seed, **effects).sample(
        shadow.to_labels(preps[delay, row], "+-rl01"),
        shadow.to_labels(bases[delay, row], "XYZ"),
        np.asarray(delays)[delay],
        shots,
        rounds=rounds,
    )


def informed(device, data):
    """The informed fit of a job's counts, as ``Values``."""
    return informed_fit(data, device.values)


def fitted(device, fit):
    """A ``LindbladFit`` of all the device's qubits, as ``Values``."""
    model, qubits = fit.model, range(device.n)
    return Values(
        decay=np.array([1 / model.t1(q) for q in qubits]),
        decoherence=np.array([1 / model.t2(q) for q in qubits]),
        detuning=np.array([model.detuning(q) for q in qubits]),
        splitting=np.array([fit.slow_noise.splitting(q) for q in qubits]),
        width=np.array([fit.slow_noise.width(q) for q in qubits]),
        prep_error=fit.prep_error,
        readout_error=fit.readout_error,
        zz={pair: model.zz(pair) for pair in device.values.zz},
    )


def errors(device, found):
    """Absolute errors by quantity: relative for the two rates, and in Hz for the others."""
    true = device.values
    return {
        "1/T1": np.abs(found.decay / true.decay - 1),
        "1/T2": np.abs(found.decoherence / true.decoherence - 1),
        "zz": np.abs([found.zz[pair] - value for pair, value in true.zz.items()]),
        "rms": np.abs(found.rms - true.rms),
    }


def describe(errors):
    """The median and the 90th percentile of each error."""
    return "; ".join(
        f"{name} "
        + ", ".join(
            f"{x:.2%}" if "/" in name else f"{x:.0f} Hz" for x in np.percentile(values, [50, 90])
        )
        for name, values in errors.items()
    )


@dataclass(frozen=True)
class PlantedLayer:
    """CZ gates with errors, and the truth for one layer of ``duration`` seconds.

    ``conditional_phase`` covers every coupled pair, with its static zz. ``gate_error`` is the
    average infidelity of a gate's pair, to first order in the dissipation.
    """

    device: Device
    gate_errors: list
    duration: float
    conditional_phase: dict
    gate_error: dict

    def simulator(self, seed=0, **effects):
        """A backend whose CZ gates take their published time. Other gates are instant."""
        gates = {"gate_times": {"cz": True}, "gate_errors": self.gate_errors}
        return self.device.simulator(seed, **gates | effects)


def cz_errors(device, pairs, seed=0, crosstalk=None):
    """Plant errors on a layer of CZ gates on disjoint ``pairs``.

    Each gate has a conditional phase and two one-qubit phases of 5 mrad RMS, and depolarises by
    what its published error, of at most 2%, leaves after decay. ``crosstalk={(a, b): phase}`` acts
    while the gate on ``a``, or else that on ``b``, runs.
    """
    rng, values = np.random.default_rng([seed, 3]), device.values
    pairs = [tuple(sorted(pair)) for pair in pairs]
    listed = {pair: _listed(device.target, "cz", pair) for pair in pairs}
    duration = max(p.duration for p in listed.values())
    phase = {pair: -2 * np.pi * zz * duration for pair, zz in values.zz.items()}
    planted, infidelity = [], {}
    for pair, properties in listed.items():
        conditional, *turns = rng.normal(0, PHASE, 3).tolist()
        both = list(pair)
        lost = _idling(values, pair, duration)
        chance = max(min(properties.error, WORST) / 0.8 - lost, 0) * 16 / 15
        planted.append(
            GateError("cz", pair, conditional_phase=conditional, phases=turns, depolarizing=chance)
        )
        phase[pair] += conditional
        a, b = turns - 2 * np.pi * duration * values.detuning[both]
        overlap = abs(np.exp(1j * np.array([0, a, b, a + b + phase[pair]])).mean()) ** 2
        infidelity[pair] = 0.8 * (1 - overlap + lost + chance * 15 / 16)
    gate_of = {q: pair for pair in pairs for q in pair}
    for (a, b), angle in (crosstalk or {}).items():
        planted.append(GateError("cz", gate_of.get(a) or gate_of[b], crosstalk={(a, b): angle}))
        phase[min(a, b), max(a, b)] = phase.get((min(a, b), max(a, b)), 0.0) + angle
    return PlantedLayer(device, planted, duration, phase, infidelity)


@dataclass(frozen=True)
class GatedDevice:
    """The device with errors on every CZ and pulse, and the truth to score a run against.

    The tables are by ``(gate, qubits)``, with a pair in rising order. Each value is for the gate's
    own duration and includes the idling meanwhile, as a result's row does. ``gate_error`` is the
    average infidelity, to first order in the dissipation.
    """

    device: Device
    gate_errors: list
    gate_error: dict
    conditional_phase: dict
    rotation_error: dict
    swap_angle: dict
    leakage: dict

    def simulator(self, seed=0, **effects):
        """A backend whose ``cz``, ``sx`` and ``x`` take their published times."""
        times = dict.fromkeys(("cz", "sx", "x"), True)
        gates = {"gate_times": times, "gate_errors": self.gate_errors}
        return self.device.simulator(seed, **gates | effects)

    def model(self):
        """The true model."""
        device, values = self.device, self.device.values
        gates = {(e.name, e.qubits): _gate_noise(e, device.target) for e in self.gate_errors}
        spam = values.prep_error, values.readout_error
        return DeviceModel(device.model, device.slow_noise, gates, *spam, device.target)


def gated(device, seed=0, *, swap=SWAP, leakage=LEAKAGE, rotation=ROTATION):
    """Plant errors on every CZ, ``sx`` and ``x``. The keywords are medians, and 0 leaves one out.

    A CZ has phases of 5 mrad RMS, a swap that turns at 30 to 150 MHz, and leakage. An ``x`` turns
    too far, and an ``sx`` by half as much. Each gate depolarises by what its published error, of
    at most 2%, leaves after decay, the swap and leakage.
    """
    rng, values = np.random.default_rng([seed, 4]), device.values
    truth = GatedDevice(device, [], {}, {}, {}, {}, {})
    for pair in device.edges:
        conditional, *turns = rng.normal(0, PHASE, 3).tolist()
        angle, lost = (np.array([swap, leakage]) * np.exp(rng.normal(0, 0.5, 2))).tolist()
        hertz = rng.uniform(30e6, 150e6) * rng.choice([-1, 1])
        listed, key = _listed(device.target, "cz", pair), ("cz", pair)
        known = _idling(values, pair, listed.duration) + angle**2 / 2 + lost / 0.8
        chance = max(min(listed.error, WORST) / 0.8 - known, 0) * 16 / 15
        planted = {"conditional_phase": conditional, "phases": turns, "depolarizing": chance}
        hidden = {"swap_angle": angle, "swap_frequency": hertz, "leakage": lost}
        truth.gate_errors.append(GateError(*key, **planted, **hidden))
        phase = conditional - 2 * np.pi * values.zz[pair] * listed.duration
        a, b = turns - 2 * np.pi * listed.duration * values.detuning[list(pair)]
        overlap = abs(np.exp(1j * np.array([0, a, b, a + b + phase])).mean()) ** 2
        truth.gate_error[key] = 0.8 * (1 - overlap + known + chance * 15 / 16)
        truth.conditional_phase[key], truth.swap_angle[key], truth.leakage[key] = phase, angle, lost
    for q, too_far in enumerate(rotation * np.exp(rng.normal(0, 0.15, device.n))):
        for name, angle in (("sx", too_far / 2), ("x", too_far)):
            listed, key = _listed(device.target, name, (q,)), (name, (q,))
            known = _idling(values, (q,), listed.duration)
            chance = max(min(listed.error, WORST) * 1.5 - known, 0) * 4 / 3
            truth.gate_errors.append(GateError(*key, rotation_error=angle, depolarizing=chance))
            detuned = (np.pi * values.detuning[q] * listed.duration) ** 2 / 2
            truth.gate_error[key] = (np.sin(angle / 2) ** 2 + detuned + known + chance * 0.75) / 1.5
            truth.rotation_error[key] = angle
    return truth


def _listed(target, name, qubits):
    return target[name].get(qubits) or target[name][qubits[::-1]]


def _idling(values, qubits, seconds):
    """The process infidelity that decay and dephasing cause."""
    both = list(qubits)
    return seconds * (values.decay[both] / 4 + values.decoherence[both] / 2).sum()


def _gate_noise(error, target):
    """A planted error as its generator."""
    n, phase = len(error.qubits), error.conditional_phase
    h = [("X", [0], error.rotation_error / 2)]
    h += [("Z", [q], turn / 2 + phase / 4) for q, turn in enumerate(error.phases)]
    h += [("ZZ", [0, 1], -phase / 4)] * (n == 2)
    amplitude = np.sqrt(-np.log1p(-error.depolarizing) / 4**n)
    jumps = [SparsePauliOp(pauli, amplitude) for pauli in pauli_basis(n)[1:]]
    return GateNoise(
        error.name,
        error.qubits,
        _listed(target, error.name, error.qubits).duration,
        Lindbladian(SparsePauliOp.from_sparse_list(h, n), jumps),
        turning_swap=Measured(error.swap_angle),
        leakage=Measured(error.leakage),
    )


if __name__ == "__main__":
    parser = command_line()
    parser.add_argument("backend", nargs="?", default="FakeBoston")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drift", action="store_true")
    parser.add_argument("--hidden", action="store_true")
    given = parser.parse_args()
    truth = device(fake(given.backend, tiny=8), given.seed, hidden=given.hidden, drift=given.drift)
    start = time.process_time()
    counts = sample(truth, given.seed)
    print(f"Sampled {counts} in {time.process_time() - start:.1f} s of one core")
    start = time.process_time()
    line = describe(errors(truth, informed(truth, counts)))
    print(f"Informed fit in {time.process_time() - start:.1f} s: {line}")
