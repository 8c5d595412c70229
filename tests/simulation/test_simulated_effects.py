"""Slow noise, pulse errors, crosstalk, drift and timed gates, against QuTiP and closed forms."""

import pickle
from functools import reduce
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CPhaseGate, RZGate, XXPlusYYGate
from qiskit.quantum_info import DensityMatrix, Operator, SuperOp, random_unitary
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeManilaV2, FakeSherbrooke
from scipy.linalg import expm
from test_simulator import agree
from truth import (
    ROTATIONS,
    System,
    dephasing,
    lowering,
    op,
    random_circuits,
    sparse_random,
    transmons,
)

from qiskit_lindblad import LindbladError, Lindbladian, LindbladSimulator, SlowNoise
from qiskit_lindblad._backend.published_zz import published_zz
from qiskit_lindblad._core.data import circuits_of, tallies_of
from qiskit_lindblad._simulation.effects import quadrature
from qiskit_lindblad._simulation.effects.gates import GateError


@pytest.fixture(params=["dense", "idle"])
def engine(request, monkeypatch):
    """Makes one engine take every circuit."""
    if request.param == "idle":
        monkeypatch.setattr("qiskit_lindblad._simulation.engine._DENSE_PREFERRED", 0)
        monkeypatch.setattr("qiskit_lindblad._simulation.dense.sampler.MAX_QUBITS", 0)
    else:
        monkeypatch.setattr("qiskit_lindblad._simulation.engine._QUADRATURE_PREFERRED", 99)


def still(n):
    return Lindbladian(op(n, ("Z", [0], 0.0)))


def averaged(system, width, splitting, chances, order=7):
    """The mean of ``chances(system)`` over frequency offsets, by Gauss–Hermite quadrature."""
    x, w = np.polynomial.hermite_e.hermegauss(order)
    rules = []
    for a, b in zip(width, splitting, strict=True):
        gaussian = list(zip(a * x, w / w.sum(), strict=True)) if a else [(0.0, 1.0)]
        lines = {b, -b}
        rules.append([(f + line, p / len(lines)) for f, p in gaussian for line in lines])
    total = 0
    for node in product(*rules):
        shifted = system.plus([("Z", [q], -np.pi * f) for q, (f, _) in enumerate(node)])
        total = total + np.prod([p for _, p in node]) * chances(shifted)
    return total


def wait(system, seconds):
    return SuperOp(expm(system.liouvillian() * seconds))


def opening(n, seed):
    circuit = QuantumCircuit(n)
    for q in range(n):
        circuit.unitary(random_unitary(2, seed=10 * seed + q), q)
    return circuit


def framed(middle, seed=0):
    """``middle`` between random one-qubit gates, and its outcomes under a given channel."""
    first, last = opening(middle.num_qubits, seed), opening(middle.num_qubits, seed + 1)
    circuit = first.copy()
    circuit.barrier()
    circuit.compose(middle, inplace=True)
    circuit.barrier()
    circuit.compose(last, inplace=True)
    circuit.measure_all()
    return (
        circuit,
        lambda channel: DensityMatrix(first).evolve(channel).evolve(last).probabilities(),
    )


def counts_of(backend, circuit, shots=100_000):
    return backend.run(circuit, shots=shots).result().get_counts()


def ones(data):
    """The share of ones of each circuit and qubit."""
    bits = (
        np.unpackbits(tallies_of(data).outcomes, 1, data.num_qubits, "little")
        * tallies_of(data).weights[:, None]
    )
    return np.add.reduceat(bits, tallies_of(data).starts[:-1]) / data.shots[:, None]


def test_slow_noise_on_coupled_transmons(engine):
    system, width, splitting = transmons(3, seed=3), [4e3, 0, 0], [0, 9e3, 3e3]
    backend = LindbladSimulator(system.model, seed=1, slow_noise=SlowNoise(width, splitting))
    *circuits, counts = backend.sample(*random_circuits(3, [1e-5, 4e-5], 20, 0), 8000).to_counts()
    assert agree(counts, averaged(system, width, splitting, lambda s: s.probabilities(*circuits)))
    assert not agree(counts, system.probabilities(*circuits))


@pytest.mark.parametrize(("shots", "repeats"), [(20_000, 1), (10, 300)])
def test_slow_noise_with_terms_that_do_not_commute_with_z(shots, repeats):
    """Ten shots are fewer than the nodes of the quadrature, so each draws its own offsets."""
    system = transmons(2, seed=1).plus([("X", [0], 6e4), ("XY", [0, 1], 3e4)])
    width, splitting = [4e3, 2e3], [7e3, 0]
    backend = LindbladSimulator(system.model, seed=1, slow_noise=SlowNoise(width, splitting))
    circuits = [list(x) * repeats for x in random_circuits(2, [5e-5], 12, 0)]
    *circuits, counts = backend.sample(*circuits, shots).to_counts()
    assert agree(counts, averaged(system, width, splitting, lambda s: s.probabilities(*circuits)))
    assert not agree(counts, system.probabilities(*circuits))


def test_quadrature_keeps_its_bound():
    rng = np.random.default_rng(0)
    for width, splitting in 10 ** rng.uniform(1, 4.7, (60, 2)) * (rng.random((60, 2)) > 0.2):
        nodes, weights = quadrature.offsets(width, splitting, 2e-4, 1e-5)
        turn = 2 * np.pi * np.linspace(0, 2e-4, 50)
        exact = np.exp(-((turn * width) ** 2) / 2) * np.cos(turn * splitting)
        assert np.abs(np.exp(1j * np.outer(turn, nodes)) @ weights - exact).max() / 2 <= 1e-5


def test_an_uneven_echo_with_decay_heating_and_correlated_dephasing(engine):
    jumps = [lowering(3, 1, 2e4), lowering(3, 0, 9e3).adjoint(), dephasing(3, [0, 1], 4000)]
    system, width, splitting = transmons(3, seed=5).plus(jumps=jumps), [5e3, 0, 0], [0, 1.2e4, 0]
    flip, middle = QuantumCircuit(3), QuantumCircuit(3)
    flip.x(0)
    flip.y(1)
    flip.rz(0.4, [1, 2])
    middle.delay(8, unit="us")
    middle.compose(flip, inplace=True)
    middle.delay(21, unit="us")
    backend = LindbladSimulator(system.model, seed=1, slow_noise=SlowNoise(width, splitting))
    circuit, chances = framed(middle)

    def exact(s):
        return chances(wait(s, 8e-6).compose(flip).compose(wait(s, 21e-6)))

    counts = counts_of(backend, circuit, 300_000)
    assert agree([counts], [averaged(system, width, splitting, exact)])
    assert not agree([counts], [exact(system)])


def test_an_echo_removes_slow_noise_from_forty_coupled_qubits():
    chain = op(40, *[("ZZ", [q, q + 1], 1e-3) for q in range(39)])
    backend = LindbladSimulator(Lindbladian(chain), seed=1, slow_noise=SlowNoise(3e3, 2e3))
    for echo, coherence in ((True, 1), (False, np.exp(-0.18 * np.pi**2) * np.cos(0.4 * np.pi))):
        circuit = QuantumCircuit(40)
        circuit.h(range(40))
        circuit.delay(50, unit="us")
        circuit.x(range(40)) if echo else circuit.id(range(40))
        circuit.delay(50, unit="us")
        circuit.h(range(40))
        circuit.measure_all()
        counts = counts_of(backend, circuit, 2000)
        share = sum(key.count("1") * n for key, n in counts.items()) / 80_000
        assert share == pytest.approx((1 - coherence) / 2, abs=1e-4 if echo else 0.008)


def test_sample_plays_each_qubits_own_echoes(engine):
    system, noise = transmons(3, seed=5), ([0, 0, 0], [9e3, 0, 1.2e4])
    backend = LindbladSimulator(system.model, seed=1, slow_noise=SlowNoise(*noise))
    data = backend.sample(["+r+"], ["XYY"], [4e-5], 100_000, echoes=["021"])
    assert circuits_of(data).echoes.tolist() == [[1, 2, 0]]

    def exact(s):
        state, quarter = DensityMatrix.from_label("+r+"), wait(s, 1e-5)
        for q in (1, 0, 1):
            state = state.evolve(quarter).evolve(Operator.from_label("X"), [q])
        turn = reduce(np.kron, [ROTATIONS[x] for x in "XYY"])
        return state.evolve(quarter).evolve(Operator(turn)).probabilities()

    assert agree(data.to_counts(pulsed=True)[3], [averaged(system, *noise, exact)])


def test_a_fit_brings_its_slow_noise():
    fit = SimpleNamespace(model=still(1), slow_noise=SlowNoise(splitting=5e3))
    for options, share in (({}, 1), ({"slow_noise": SlowNoise()}, 0)):
        assert ones(LindbladSimulator(fit, **options).sample(["+"], ["X"], [1e-4], 50)) == share


def test_pulse_errors_in_circuits_and_in_sample(engine):
    system, errors = transmons(2, seed=2), np.array([[0.1, -0.05], [0.08, 0.15], [-0.2, 0.3]])
    names = ("over_rotation", "tilt", "zero_delay_phase")
    backend = LindbladSimulator(system.model, seed=1, **dict(zip(names, errors, strict=True)))
    *settings, counts = backend.sample(*random_circuits(2, [1e-5], 25, 1), 10_000).to_counts()
    prepare = dict(zip("+-rl01", [(1, 0), (1, 2), (1, 1), (1, -1), (2, 0), (0, 0)], strict=True))
    measure = {"X": (0, 1), "Y": (1, -1), "Z": (0, 2)}
    idle, circuits, exact = wait(system, 1e-5), [], []
    for prep, basis in zip(*settings[:2], strict=True):
        circuit, before, after = QuantumCircuit(2), [], []
        for q, (over, tilt, phase) in enumerate(errors.T):
            axis = op(1, ("X", [0], np.cos(tilt)), ("Z", [0], np.sin(tilt))).to_matrix()
            sx = expm(-0.5j * (np.pi / 2 + over) * axis)
            a, b, c, d = np.pi / 2 * np.array([*prepare[prep[~q]], *measure[basis[~q]]])
            turn = [RZGate(x).to_matrix() for x in (a, b + phase, c, d)]
            before.insert(0, turn[1] @ sx @ turn[0] @ sx)
            after.insert(0, sx @ turn[3] @ sx @ turn[2])
            for angle in (a, b):
                circuit.sx(q)
                circuit.rz(angle, q)
            circuit.delay(10, q, "us")
            for angle in (c, d):
                circuit.rz(angle, q)
                circuit.sx(q)
        circuit.measure_all()
        circuits.append(circuit)
        state = DensityMatrix.from_label("00").evolve(Operator(reduce(np.kron, before)))
        exact.append(state.evolve(idle).evolve(Operator(reduce(np.kron, after))).probabilities())
    assert agree(counts, exact)
    assert agree(counts_of(backend, circuits, 10_000), exact)
    assert not agree(counts, system.probabilities(*settings))


def test_readout_crosstalk_and_unread_qubits():
    crosstalk = {(0, 1): (0.1, -0.03), (2, 1): 0.2}
    backend = LindbladSimulator(still(3), (0.02, 0.05), seed=1, readout_crosstalk=crosstalk)
    for prep, basis, expected in [
        ("000", "ZZZ", [0.02, 0.02, 0.02]),
        ("001", "ZZZ", [0.95, 0.12, 0.02]),
        ("011", "ZZZ", [0.95, 0.98, 0.02]),
        ("101", "ZZZ", [0.95, 0.32, 0.95]),
        ("101", "IZZ", [0.95, 0.12, 0]),
    ]:
        found = ones(backend.sample([prep], [basis], [0], 40_000))[0]
        assert found == pytest.approx(expected, abs=0.009)
    chain = LindbladSimulator(transmons(3).model, seed=1, readout_crosstalk=0.3)
    assert ones(chain.sample(["001"], ["ZZZ"], [0], 40_000))[0] == pytest.approx([1, 0.3, 0], 0.04)


def test_drift_follows_the_order_of_execution(engine):
    """Each circuit takes 9 s, so only the round that runs second meets the change."""
    system = transmons(2, seed=1)
    h, (first, *others) = system.hamiltonian + op(2, ("Z", [1], -np.pi * 3e3)), system.jumps
    later = System(h, [first / np.sqrt(0.5), *others])
    backend = LindbladSimulator(
        system.model,
        seed=1,
        frequency_drift=lambda t: [0, 3e3 * (t > 18)],
        t1_drift=lambda t: [np.log(0.5) * (t > 18), 0],
    )
    data = backend.sample(
        ["+1", "r+"] * 2, ["YZ", "XX"] * 2, [1e-4] * 4, 20_000, rounds=[1, 1, 0, 0]
    )
    *circuits, counts = data.to_counts()
    both = system.probabilities(*circuits), later.probabilities(*circuits)
    assert agree(counts, [both[number][j] for j, number in enumerate(circuits_of(data).rounds)])
    assert not agree(counts, both[0])


def test_random_drift_has_its_size_and_runs_on_across_jobs():
    backend = LindbladSimulator(still(200), seed=1, frequency_drift=600, drift_time=10)
    circuit = QuantumCircuit(200)
    circuit.h(range(200))
    circuit.delay(50, unit="us")
    circuit.sx(range(200))
    circuit.measure_all()

    def shifts(shots):
        bits = SamplerV2(backend).run([circuit], shots=shots).result()[0].data.meas.to_bool_array()
        return np.arcsin(2 * bits.mean(axis=0) - 1) / (2 * np.pi * 50e-6)

    first, soon = shifts(2500), shifts(2500)
    backend.sample(["0" * 200], ["Z" * 200], [100.0], 1)
    assert np.std(first) == pytest.approx(600, rel=0.2)
    assert np.corrcoef(first, soon)[0, 1] > 0.9
    assert abs(np.corrcoef(first, shifts(2500))[0, 1]) < 0.3


def projector(n, a, b, size):
    """The terms of size·|11⟩⟨11|."""
    return [("Z", [a], -size / 4), ("Z", [b], -size / 4), ("ZZ", [a, b], size / 4)]


def followed(channel, *parts):
    for part, qubits in parts:
        channel = channel.compose(SuperOp(part), qubits)
    return channel


def repeated(layer, times):
    circuit = layer.copy_empty_like()
    for _ in range(times):
        circuit.compose(layer, inplace=True)
        circuit.barrier()
    return circuit


@pytest.mark.parametrize("times", [3, 101])
def test_cz_layers_with_every_z_type_error(engine, times):
    system, tau = transmons(3, seed=6), 2e-7
    during = System(op(3, ("Z", [2], 4e4)), [lowering(3, 0, 5e4), op(3, ("ZZ", [0, 1], 70.0))])
    error = GateError(
        "cz",
        (1, 0),
        conditional_phase=0.05,
        phases=(0.02, -0.07),
        depolarizing=0.5 / times,
        crosstalk={(2, 0): -0.03},
        lindbladian=during.model,
    )
    layer, flip = QuantumCircuit(3), QuantumCircuit(3)
    flip.x(1)
    layer.cz(0, 1)
    layer.compose(flip, inplace=True)
    layer.delay(300, 2, "ns")
    circuit, chances = framed(repeated(layer, times), times)

    def exact(s):
        terms = projector(3, 0, 1, -np.pi / tau) + projector(3, 0, 2, 0.03 / tau)
        gate = wait(s.plus([*terms, ("Z", [2], 4e4)], during.jumps), tau)
        errors = [(CPhaseGate(0.05), [0, 1]), (RZGate(0.02), [1]), (RZGate(-0.07), [0])]
        noise = depolarizing_error(0.5 / times, 2).to_quantumchannel()
        one = followed(gate, *errors, (noise, [0, 1])).compose(flip).compose(wait(s, 1e-7))
        return chances(one.power(times))

    noise = [0, 0, 3e3], [8e3, 2e4, 0]
    backend = LindbladSimulator(
        system.model,
        seed=1,
        slow_noise=SlowNoise(*noise),
        gate_times={"cz": tau},
        gate_errors=[error],
    )
    assert agree([counts_of(backend, circuit, 200_000)], [averaged(system, *noise, exact, 4)])


def test_instant_gates_with_errors_keep_their_order(engine):
    errors = [GateError("cz", (0, 1), depolarizing=0.3), GateError("rzz", (1, 2), phases=(0.3, 0))]
    layer = QuantumCircuit(3)
    layer.cz(0, 1)
    layer.rzz(0.7, 2, 1)
    noise = depolarizing_error(0.3, 2).to_quantumchannel()
    parts = [(layer.data[0].operation, [0, 1]), (noise, [0, 1]), (layer.data[1].operation, [1, 2])]
    one = followed(SuperOp(np.eye(64)), *parts, (RZGate(0.3), [1]))
    circuit, chances = framed(repeated(layer, 2))
    backend = LindbladSimulator(still(3), seed=1, gate_errors=errors)
    assert agree([counts_of(backend, circuit)], [chances(one.power(2))])


@pytest.mark.parametrize("name", ["cx", "ecr"])
def test_overlapping_gates_of_any_kind_with_swaps_and_crosstalk_between_gates(name):
    system, layer = sparse_random(4, 1), QuantumCircuit(4)
    getattr(layer, name)(1, 0)
    layer.rzz(0.6, 2, 3)
    layer.sx(3)
    errors = [
        GateError("rzz", (3, 2), swap_angle=0.04),
        GateError("rzz", (2, 3), crosstalk={(1, 2): 0.05}, only_with=(0, 1)),
        GateError("sx", (3,), depolarizing=1, only_with=(2,)),
    ]
    times = {name: 1e-7, "rzz": 6e-8, "sx": 4e-8}
    backend = LindbladSimulator(system.model, seed=1, gate_times=times, gate_errors=errors)
    gate = QuantumCircuit(4)
    gate.append(layer.data[0])
    # Both gates square to one, so π/2·U is their Hamiltonian.
    driven = System(
        system.hamiltonian
        + type(system.hamiltonian).from_operator(Operator(gate)) * (np.pi / 2e-7),
        system.jumps,
    )
    early = driven.plus([("ZZ", [2, 3], 0.3 / 6e-8), *projector(4, 1, 2, -0.05 / 6e-8)])
    one = followed(wait(early, 6e-8), (XXPlusYYGate(0.08), [2, 3]))
    one = one.compose(wait(driven.plus([("X", [3], np.pi / 4 / 4e-8)]), 4e-8))
    for depth in (2, 203):
        circuit, chances = framed(repeated(layer, depth))
        assert agree([counts_of(backend, circuit)], [chances(one.power(depth))])


def test_timed_pulses_on_many_qubits_act_at_their_middle():
    chain = op(12, *[("ZZ", [q, q + 1], 1e-3) for q in range(11)], ("Z", [4], 1e6))
    circuit = QuantumCircuit(12)
    circuit.sx(range(12))
    circuit.barrier()
    circuit.x(range(12))
    circuit.delay(500, unit="ns")
    circuit.barrier()
    circuit.sx(range(12))
    circuit.measure_all()
    backend = LindbladSimulator(Lindbladian(chain), seed=1, gate_times={"sx": 4e-8, "x": 4e-8})
    counts = counts_of(backend, circuit, 20_000)
    assert set(counts) == {"0" * 12, f"{1 << 4:012b}"}
    assert counts["0" * 12] / 20_000 == pytest.approx(np.cos(0.5) ** 2, abs=0.012)


def test_the_target_publishes_gate_times_and_errors():
    error = GateError("cz", (0, 1), depolarizing=0.004)
    own = LindbladSimulator(still(3), gate_times={"cz": 68e-9}, gate_errors=[error]).target["cz"]
    assert (own[1, 0].duration, own[1, 0].error) == pytest.approx((68e-9, 0.003))
    assert not own[1, 2].error
    fake = FakeManilaV2()
    before = fake.target["cx"][0, 1].duration
    backend = LindbladSimulator.from_backend(fake, gate_times={"cx": 1e-7})
    assert (backend.target["cx"][0, 1].duration, fake.target["cx"][0, 1].duration) == (1e-7, before)

    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.id([0] * 3000)
    circuit.measure_all()
    timed = LindbladSimulator.from_backend(fake, readout_error=0, seed=1, gate_times=True)
    left = np.exp(-3000.5 * fake.target["id"][0,].duration / fake.target.qubit_properties[0].t1)
    assert agree([counts_of(timed, circuit)], [[1 - left, left]])
    instant = LindbladSimulator.from_backend(fake, readout_error=0)
    assert counts_of(instant, circuit, 100) == {"1": 100}


def test_published_zz_and_the_switch():
    fake = FakeBoston()
    listed = {entry.name: entry.value * 1e9 for entry in fake.properties().general}
    assert published_zz(fake, [7, 17, 90]) == pytest.approx({(7, 17): listed["zz_717"]})
    model = LindbladSimulator.from_backend(fake).model
    assert (model.zz(7, 17), model.detuning(7)) == pytest.approx((listed["zz_717"], 0), abs=1e-6)
    own = Lindbladian(op(156, ("ZZ", [72, 73], np.pi / 2 * 1e4)))
    for switch, other in ((None, 0), (False, 0), (True, listed["zz_717"])):
        model = LindbladSimulator.from_backend(fake, own, published_zz=switch).model
        assert (model.zz(72, 73), model.zz(7, 17)) == pytest.approx((1e4, other))


def test_a_circuit_too_wide_for_the_published_zz_still_runs():
    circuit, fake = QuantumCircuit(12), FakeSherbrooke()
    for q in range(12):
        circuit.delay(16 * q, q)
        circuit.sx(q)
    circuit.measure_all()
    with pytest.warns(UserWarning, match="published_zz"):
        assert sum(counts_of(LindbladSimulator.from_backend(fake), circuit, 10).values()) == 10
    with pytest.raises(LindbladError, match="couples 12 qubits"):
        counts_of(LindbladSimulator.from_backend(fake, published_zz=True), circuit, 10)


def test_a_used_simulator_pickles_and_sweeps_a_delay_and_a_timed_gate():
    time, angle = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(1)
    circuit.rx(angle, 0)
    circuit.delay(time, 0, "us")
    circuit.measure_all()
    model = Lindbladian(None, [lowering(1, 0, 1e4)])
    backend = LindbladSimulator(model, seed=1, t1_drift=0.0, gate_times={"rx": 1e-9})
    values = np.array([[0, 1.0], [100, np.pi], [30, 2.0]])
    counts_of(backend, circuit.assign_parameters(values[0]), 1)
    sampler = SamplerV2(pickle.loads(pickle.dumps(backend)))
    bits = sampler.run([(circuit, values)], shots=5000).result()[0].data.meas
    left = np.sin(values[:, 1] / 2) ** 2 * np.exp(-values[:, 0] / 100)
    assert agree([bits.get_counts(j) for j in range(3)], np.column_stack([1 - left, left]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slow_noise": 800}, "must be a SlowNoise"),
        ({"slow_noise": SlowNoise([1, 2, 3])}, "for 3 qubits"),
        ({"tilt": [0.1] * 3}, "tilt must be an angle"),
        ({"readout_crosstalk": 0.01}, "name the pairs"),
        ({"readout_crosstalk": {(0, 1): 2}}, "from -1 to 1"),
        ({"frequency_drift": -1}, "RMS size"),
        ({"t1_drift": lambda t: [0] * 5}, "value of t1_drift"),
        ({"gate_times": True}, "from a target"),
        ({"gate_times": {"zc": 1e-7}}, "not a standard gate"),
        ({"gate_errors": [("cz", 0.1)]}, "list of GateError"),
        ({"gate_errors": [GateError("cz", (0, 2))]}, "qubits in the error"),
        ({"gate_errors": [GateError("x", (0, 1))]}, "acts on 1 qubits"),
        ({"gate_errors": [GateError("x", (0,), crosstalk={(0, 1): 0.1})]}, "takes no time"),
    ],
)
def test_bad_effects_are_refused(options, message):
    with pytest.raises(LindbladError, match=message):
        LindbladSimulator(still(2), **options)
