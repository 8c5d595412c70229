"""Every engine gives the same answer for the same model and circuit, or says that it cannot.

An answer is four parities of three bits, readout included. ``LindbladSimulator`` shares no
scheduler and no channel with the others, and is the truth. Every effect belongs in ``EFFECTS``.
"""

import re
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, reduce
from operator import matmul

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from random_devices import EFFECTS, STAND_INS, RandomDevice, random_circuit
from scipy.linalg import hadamard
from timed_device import twin_state

from qiskit_lindblad import digital_twin
from qiskit_lindblad._circuits.events import schedule
from qiskit_lindblad._circuits.program import Purpose, compile_program
from qiskit_lindblad._core.layers.gate_noise import Measured
from qiskit_lindblad._device import model as device_model
from qiskit_lindblad._device.rules import noise_of
from qiskit_lindblad._device.twin import backend as twin_backend
from qiskit_lindblad._engines import expectation
from qiskit_lindblad._noise.builder import NoiseBuilder
from qiskit_lindblad._noise.parameters import Label, ParameterName, Trigger

NUMERICAL = 1e-3
"""Between engines that read one program: the default tolerance of ``predict``."""
PHYSICAL = 3e-3
"""Beside the simulator, whose gate errors follow a gate's end, and not its centre."""
SHOTS = 4.0
"""Standard errors of shot noise on top: one false alarm in fifteen runs of a thousand parities."""

HELD = [effect for effect in EFFECTS if effect not in (*STAND_INS, "crosstalk")]
"""The effects that need no warning in any circuit."""
CASES = [
    *((seed, (effect,), "together", "asap") for seed, effect in enumerate(EFFECTS)),
    *(
        (seed, tuple(HELD), kind, scheduling)
        for seed, kind in enumerate(["together", "early", "mid_circuit", "spectator"], 20)
        for scheduling in ("asap", "alap")
    ),
    (20, ("crosstalk", "zz"), "together", "alap"),
]
LABELS = {"IIZ": 1, "IZI": 2, "ZZI": 6, "ZZZ": 7}
every_case = pytest.mark.parametrize(
    "case", CASES, ids=lambda c: "-".join([c[1][0] if len(c[1]) < 3 else "all", *c[2:]])
)


@contextmanager
def said():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        text = []
        yield text
    text += [str(warning.message) for warning in caught]


def opened(circuit):
    """Without its boxes, which plain Aer and Qiskit's scheduler do not take."""
    flat = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name == "box":
            flat.barrier(step.qubits)
            flat.compose(step.operation.body, step.qubits, inplace=True)
            flat.barrier(step.qubits)
        else:
            flat.append(step)
    return flat


def parities(backend, circuit, shots):
    counts = backend.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
    chances = np.bincount([int(bits, 2) % 8 for bits in counts], list(counts.values()), 8)
    return hadamard(8)[list(LABELS.values())] @ chances / shots


class Case:
    def __init__(self, seed, effects, kind, scheduling):
        self.effects, self.kind = effects, kind
        self.device = RandomDevice(seed, effects, scheduling)
        self.model, self.circuit = self.device.model, random_circuit(seed, kind)
        self.scheduled = transpile(
            opened(self.circuit),
            target=self.device.target,
            optimization_level=0,
            scheduling_method=scheduling,
        )
        shots = 200_000
        run = self.circuit if scheduling == "asap" else self.scheduled
        self.truth, self.noise = parities(self.device.simulator, run, shots), SHOTS / shots**0.5
        self.predicted, self.stderr, self.warnings = self.predict(self.model)

    def predict(self, model):
        def read(q):
            up, down = self.device.readout[q]
            weights = [1, 0] if (self.kind, q) == ("spectator", 2) else [down - up, 1 - up - down]
            return SparsePauliOp(["I", "Z"], weights).apply_layout([q], 3)

        with said() as text:
            factors = ([read(q) for q in range(3) if k >> q & 1] for k in LABELS.values())
            values = [model.predict(self.circuit, reduce(matmul, own)) for own in factors]
        return np.array(values), np.array([value.stderr for value in values]), " ".join(text)


case_of = cache(lambda case: Case(*case))


@every_case
def test_predict_agrees_with_the_simulator_or_says_why_not(case):
    found = case_of(case)
    if "leakage" in found.effects:
        assert STAND_INS["leakage"] in found.warnings
        return
    allowed = PHYSICAL + found.noise + SHOTS * found.stderr * ("turning_swap" in found.effects)
    stated = re.search(r"pulsed while the crosstalk.* up to (\d\.\d+)", found.warnings)
    assert (
        np.abs(found.predicted - found.truth) < allowed + float(stated[1] if stated else 0)
    ).all()
    assert ("mid-circuit" in found.warnings) == (found.kind == "mid_circuit")
    # The check can fail: without its effects, the model is off by more.
    perfect = RandomDevice(0, ())
    clean = [perfect.model.predict(found.circuit, x) for x in LABELS if found.kind == "together"]
    assert not clean or np.abs(clean - found.truth).max() > PHYSICAL + 2 * found.noise


@every_case
def test_the_budget_adds_up_to_the_prediction(case):
    found, label = case_of(case), "IZI" if case[2] == "spectator" else "ZZI"
    with said():
        ideal = RandomDevice(0, ()).model.predict(found.circuit, label)
        rows = found.model.error_budget(found.circuit, label)
    expected = found.predicted[list(LABELS).index(label)]
    assert ideal + rows.error.sum() == pytest.approx(expected, abs=NUMERICAL)


@every_case
def test_the_twin_agrees_with_the_prediction_and_names_its_stand_ins(case):
    found, shots = case_of(case), 20_000 if case[2] in ("together", "spectator") else 3000
    with said() as text:
        sampled = parities(digital_twin(found.model), found.circuit, shots)
    assert sampled == pytest.approx(found.predicted, abs=NUMERICAL + SHOTS / shots**0.5)
    for effect, words in STAND_INS.items():
        assert (words in " ".join(text)) == (effect in found.effects)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", [case for case in CASES if case[2] == "together"])
def test_the_twin_s_state_is_the_predicted_one(case):
    model, circuit = case_of(case).model, case_of(case).circuit.remove_final_measurements(False)
    circuit.barrier()
    state = twin_state(digital_twin(model), circuit)
    for label in ("XYZ", "IXY", "YII"):
        expected = model.predict(circuit, label)
        assert state.expectation_value(Pauli(label)) == pytest.approx(expected, abs=NUMERICAL)


@pytest.mark.parametrize("case", [case for case in CASES if len(case[1]) == 1])
def test_aer_s_noise_model_agrees_or_names_what_it_lacks(case):
    found, shots, lacking = case_of(case), 200_000, EFFECTS[case[1][0]]
    with said() as text:
        backend = AerSimulator(noise_model=found.model.to_noise_model(), method="density_matrix")
    assert {w for w in EFFECTS.values() if w and w in text[0]} >= {lacking} - {None}
    if lacking is None:
        assert text[0].split("(schedule the circuit first)")[1].startswith(".")
        sampled = parities(backend, found.scheduled, shots)
        assert sampled == pytest.approx(found.predicted, abs=NUMERICAL + SHOTS / shots**0.5)


@pytest.mark.parametrize("case", [case for case in CASES if case[3] == "alap"])
def test_propagation_agrees_with_the_dense_engine(case, monkeypatch):
    found = case_of(case)
    monkeypatch.setattr(expectation, "fits_dense", lambda *_: False)
    assert found.predict(found.model)[0] == pytest.approx(found.predicted, abs=NUMERICAL)


@pytest.mark.parametrize("dense", [True, False])
def test_an_engine_gives_many_outputs_with_their_derivatives(dense, monkeypatch):
    monkeypatch.setattr(expectation, "fits_dense", lambda *_: dense)
    noise = noise_of(RandomDevice(3, HELD).model)
    program = compile_program(
        noise, schedule(random_circuit(3, "early"), noise), (0, 1, 2), Purpose()
    )
    observables = [{((0, 3),): 1.0, ((1, 1), (2, 2)): -0.5}, {((2, 3),): 2.0}, {((0, 3),): 1.0}]
    together = expectation.evaluate(program, observables, 1e-5)[0]
    alone = [expectation.evaluate(program, [own], 1e-5)[0].values[0] for own in observables]
    assert together.values == pytest.approx(alone, abs=1e-4)
    step = 1e-4 * program.values * np.random.default_rng(0).normal(size=len(program.values))
    pieces = list(expectation.pieces(program, observables, 1e-5))
    up, down = (
        sum(p.average(program.values + s, False).values for p in pieces) for s in (step, -step)
    )
    assert together.jacobian @ step == pytest.approx((up - down) / 2, rel=1e-4)


def test_a_new_rule_reaches_every_engine_with_no_other_change(monkeypatch):
    """A CZ turns its neighbour by 0.05 ± 0.002 rad. No field of a model holds that."""
    model = RandomDevice(0, ()).model
    noise, gate = noise_of(model), Trigger("cz", (0, 1))
    builder = NoiseBuilder(len(noise.parameters.values))
    name, label = ParameterName(gate, "phase", (2,)), Label("gate_coherent", (2,))
    entries = builder.scaled({((0,), 12): 0.5}, 1, builder.parameter(name, label, 0.05, 0.002))
    builder.rule("a neighbour's phase", gate, (2,), entries)
    parameters = noise.parameters.extended(builder.parameters())
    richer = replace(noise, rules=[*noise.rules, *builder.rules], parameters=parameters)
    for module in (device_model, twin_backend, device_model.passes):
        monkeypatch.setattr(module, "noise_of", lambda _: richer)
    circuit = QuantumCircuit(3)
    circuit.sx(2)
    circuit.barrier()
    for _ in range(10):
        circuit.cz(1, 0)
    circuit.barrier()
    value = model.predict(circuit, "XII")
    assert (value, value.stderr) == pytest.approx((np.sin(0.5), 0.02 * np.cos(0.5)))
    (row,) = model.error_budget(circuit).itertuples()
    assert (row.source, row.qubits, row.error) == (*label, pytest.approx(np.sin(0.25) ** 2))
    state = twin_state(digital_twin(model), circuit)
    assert state.expectation_value(Pauli("XII")) == pytest.approx(np.sin(0.5))
    with pytest.warns(UserWarning, match="cannot hold.*a neighbour's phase"):
        model.to_noise_model()
    assert abs(model.predict(model.compensate(circuit), "XII")) < 0.01


def test_crosstalk_is_exact_on_a_qubit_that_rests_meanwhile():
    device, circuit = RandomDevice(2, ["crosstalk"]), QuantumCircuit(3, 3)
    circuit.x(1)
    circuit.sx(2)
    circuit.barrier()
    for _ in range(5):
        circuit.cz(0, 1)
    circuit.barrier()
    circuit.rz(np.pi / 2, 2)
    circuit.sx(2)
    circuit.measure(range(3), range(3))
    with said() as text:
        value = device.model.predict(circuit, "ZZI")
    truth = parities(device.simulator, circuit, 200_000)[2]
    assert not text and abs(truth) > 0.2 and value == pytest.approx(truth, abs=SHOTS / 200_000**0.5)


def test_the_width_of_pulses_matters_beside_an_excited_neighbour():
    device, circuit = RandomDevice(1, ["zz"]), QuantumCircuit(3, 3)
    circuit.x(0)
    circuit.barrier()
    for _ in range(60):
        circuit.x(1)
        circuit.rz(np.pi, 1)
    circuit.rz(np.pi / 2, 1)
    circuit.sx(1)
    assert Statevector(circuit).expectation_value(SparsePauliOp("IZI")) == pytest.approx(
        0, abs=1e-9
    )
    circuit.measure(1, 1)
    truth = parities(device.simulator, circuit, 200_000)[1]
    assert abs(truth) > 0.2 and device.model.predict(circuit, "IZI") == pytest.approx(
        truth, abs=0.01
    )
    assert abs(replace(device.model, pulse_width=Measured()).predict(circuit, "IZI")) < 0.01
