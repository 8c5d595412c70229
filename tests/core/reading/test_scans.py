"""Labs' own scans, tables with sequences, and the stock experiments."""

import io

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1, StateTomography, T2Hahn, T2Ramsey

from qiskit_lindblad import LindbladError, Lindbladian, LindbladSimulator, ShadowData, learn
from qiskit_lindblad._core.circuits import Circuits
from qiskit_lindblad._core.data import circuits_of, subset

SCAN = ShadowData.from_counts(
    ["1"] * 3, ["Z"] * 3, [0, 2e-5, 5e-5], [{"1": n, "0": 1000 - n} for n in (970, 805, 512)]
)
T1_SETTING = {"prep": "1", "basis": "Z", "shots": 1000}


def read(text, **options):
    return ShadowData.read_csv(io.StringIO(text), **options)


def as_csv(data):
    stream = io.StringIO()
    data.to_csv(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "delay_us,P1\n0,0.97\n20,0.805\n50,0.512\n",
        "wait (ns),Pe\n0,0.97\n20000,0.805\n50000,0.512\n",
        "tau [µs];P(excited);P1_err\n0;0,97;0,01\n20;0,805;0,01\n50;0,512;0,02\n",
        "T1 scan, qubit 3\nTime (us)\tExcited state population (%)\n0\t97\n20\t80.5\n50\t51.2\n",
        "t_us,Pg\n0,0.03\n20,0.195\n50,0.488\n",
        "P(|1>),wait\n0.97,0 us\n0.805,20 us\n0.512,50 us\n",
        "delay_us,counts_e\n0,970\n20,805\n50,512\n",
        "# delay (us)  P1\n0.0e+00 9.70e-01\n 2.0e+01\t8.05e-01\n5.0e+01   5.12e-01\n",
        "delay_us,P0,P1\n0,0.03,0.97\ndelay_us,P0,P1\n20,0.195,0.805\n50,0.488,0.512\n",
    ],
)
def test_a_scan_is_read_under_its_usual_names(text):
    assert read(text, **T1_SETTING) == SCAN


@pytest.mark.parametrize(
    "text, options, cause",
    [
        ("delay_us,P1\n0,0.97\n", {"shots": 10}, "lacks prep and basis.*--prep and --basis"),
        ("delay_us,P1\n0,0.97\n", {"prep": "1", "basis": "Z"}, "--shots"),
        ("wait,P1\n0,0.97\n", T1_SETTING, "no known unit"),
        ("delay_us,population\n0,0.97\n", T1_SETTING, "such as P1"),
        ("delay_us,P1\n0,1.01\n20,0.8\n", T1_SETTING, "before any correction"),
        ("prep,delay_us,P1\n0,0,0.97\n", T1_SETTING, "own prep column"),
        ("0,0.97\ndelay_us,P1\n20,0.8\n", T1_SETTING, "above the header"),
        ("delay_us,P1\n0,0.97\n", {"prep": "11", "basis": "ZZ", "shots": 9}, "one bit"),
    ],
)
def test_an_unclear_scan_is_refused_by_name(text, options, cause):
    with pytest.raises(LindbladError, match=cause):
        read(text, **options)


def echoed(echoes):
    counts = [{"01": 5 + j, "10": 3} for j in range(len(echoes))]
    return ShadowData.from_counts(
        *[[x] * len(echoes) for x in ("+0", "XZ", 1e-5)], counts, echoes=echoes
    )


def test_an_echo_label_has_qubit_0_rightmost():
    data = echoed(["02", 0, 12, "10"])
    assert data.echoes.tolist() == [[0, 0], [0, 1], [2, 0], [12, 12]]
    assert data.shots.tolist() == [9, 11, 8, 10]
    assert data.marginal([1]).echoes.tolist() == [[0], [1], [12]]


def test_sequences_survive_every_route(tmp_path):
    layer = QuantumCircuit(2)
    layer.cz(0, 1)
    settings = ["+0", "r1"], ["XZ", "YZ"]
    counts = [{"01": 5}, {"11": 2, "00": 1}]
    gates = ShadowData.from_counts(*settings, [3, 3], counts, layer=layer, variants=["", "v 1"])
    ramsey = ShadowData.from_counts(*settings, [1e-6] * 2, counts, osc_freq=[-1.234, 2e5])
    waits = echoed(["02", 0, 12, "10"]) + ramsey
    joined = Circuits.joined([circuits_of(gates), circuits_of(waits)])
    rows = np.arange(len(joined.delays))
    mixture = ShadowData(joined, rows, np.ones((len(rows), 1), np.uint8), rows + 2.0)
    assert (mixture.layer, mixture.layers) == (None, (gates.layer,))
    assert subset(mixture, circuits_of(mixture).under(gates.layer)).layer == gates.layer
    for data in (gates, waits, mixture):
        data.save(tmp_path / "saved")
        assert ShadowData.load(tmp_path / "saved") == data == read(as_csv(data))
        assert ShadowData.read_csv(pd.read_csv(io.StringIO(as_csv(data)))) == data
        assert '""version"":3' in as_csv(data)


def test_a_released_program_never_takes_echoes_for_waits():
    data = echoed([0, 1])
    with pytest.warns(UserWarning, match="leaves out 1 of 2"):
        assert ShadowData.from_counts(*data.to_counts()) == echoed([0])
    assert ShadowData.from_counts(*data.to_counts(pulsed=True), echoes=data.echoes) == data


def test_echo_labels_that_lost_their_zeros_are_refused():
    text = "prep,basis,delay_us,echoes,outcome,count\n+0,XZ,10,10,01,5\n+0,XZ,10,{},01,6\n"
    assert read(text.format("01")).echoes.tolist() == [[0, 1], [1, 0]]
    with pytest.raises(LindbladError, match="row 3.*leading zeros"):
        read(text.format("1"))


@pytest.mark.parametrize("echoes", [[1], [1.5, 0], [-1, 0], ["1", "0"], "11", [None, 0]])
def test_bad_echoes_are_refused(echoes):
    with pytest.raises(LindbladError, match="echoes"):
        ShadowData.from_counts(["+0"] * 2, ["XZ"] * 2, [0, 1e-5], [{"00": 1}] * 2, echoes=echoes)


def test_counts_come_in_by_depth():
    layer = QuantumCircuit(2)
    layer.delay(2, 0, "us")
    layer.cx(1, 0)
    arguments = ["00"] * 2, ["ZZ"] * 2, [0, 4], [{"00": 9}] * 2, [7, 3]
    data = ShadowData.from_counts(*arguments, layer=layer, unit="layers")
    assert data.layer.operations[-1][:2] == ("cx", (3, 7))
    assert data.delays == pytest.approx([0, 8e-6])
    table = "prep,basis,depth,outcome,count\n00,ZZ,0,00,9\n00,ZZ,4,00,9\n"
    assert read(table, physical_qubits=[7, 3], layer=layer) == data
    with pytest.raises(LindbladError, match="no whole number"):
        ShadowData.from_counts(*arguments[:2], [0, 3e-6], arguments[3], layer=layer)
    with pytest.raises(LindbladError, match="no layer is given"):
        ShadowData.from_counts(*arguments, unit="layers")


TIMES, DETUNINGS = {0: (90e-6, 70e-6), 2: (50e-6, 60e-6)}, {0: 7e3, 2: -4e3}


@pytest.fixture(scope="module")
def device():
    def on(q, *terms):
        return SparsePauliOp.from_sparse_list([(p, [q], x) for p, x in terms], 3)

    jumps = [on(q, ("X", 0.5), ("Y", 0.5j)) / np.sqrt(t1) for q, (t1, _) in TIMES.items()]
    jumps += [on(q, ("Z", np.sqrt(0.5 / t2 - 0.25 / t1))) for q, (t1, t2) in TIMES.items()]
    hamiltonian = sum(on(q, ("Z", -np.pi * hertz)) for q, hertz in DETUNINGS.items())
    return LindbladSimulator(Lindbladian(hamiltonian, jumps), readout_error=(0.01, 0.03), seed=1)


def finished(experiment):
    return experiment.run(analysis=None, shots=3000, backend_run=True).block_for_results()


def test_stock_scans_are_fitted_together(device):
    delays = np.linspace(1e-6, 120e-6, 25)
    scans = [
        [T1([q], delays * (1 + q / 4)) for q in (2, 0)],
        [T2Ramsey([q], delays, osc_freq=30e3 + 5e3 * q) for q in (0, 2)],
        [T2Hahn([q], delays, num_echoes=1 + q // 2) for q in (0, 2)],
    ]
    batch = BatchExperiment([ParallelExperiment(pair) for pair in scans], device)
    data = ShadowData.from_experiment(finished(batch))
    assert data.physical_qubits == (0, 2) and data.run.backend == device.name
    model = learn(data, edges=[]).model
    for j, q in enumerate(data.physical_qubits):
        assert (model.t1(j), model.t2(j)) == pytest.approx(TIMES[q], rel=0.08)
        assert model.detuning(j) == pytest.approx(DETUNINGS[q], abs=150)


@pytest.mark.parametrize("echoes", range(4))
def test_a_hahn_scan_is_read_as_its_circuits_run(device, echoes):
    data = ShadowData.from_experiment(finished(T2Hahn([1], [24e-6], echoes, device)))
    (prep,), (basis,), _, (counts,) = data.to_counts(pulsed=True)
    state = Statevector.from_label(prep).evolve(SparsePauliOp("X").power(echoes or 2))
    mean = (counts.get("0", 0) - counts.get("1", 0)) / 3000
    assert data.echoes.tolist() == [[echoes]]
    assert mean == pytest.approx(state.expectation_value(SparsePauliOp(basis)).real, abs=0.1)


def test_other_experiments_are_named(device):
    batch = BatchExperiment(
        [T1([0], [1e-6, 2e-6, 3e-6]), StateTomography(QuantumCircuit(1))], device
    )
    with pytest.warns(UserWarning, match="StateTomography.*left out"):
        assert len(ShadowData.from_experiment(finished(batch))) == 3
    with pytest.raises(LindbladError, match="ExperimentData"):
        ShadowData.from_experiment(batch)
