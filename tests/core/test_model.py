from itertools import product

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Pauli,
    SparsePauliOp,
    Statevector,
    SuperOp,
    partial_trace,
    random_density_matrix,
)
from scipy.linalg import expm
from truth import System, dense_random, dephasing, lowering, op, sparse_random, transmons

from qiskit_lindblad import LindbladError, Lindbladian


def with_traces(seed):
    """A dense model whose jumps have identity parts, which belong to H."""
    base = dense_random(3, 2, seed)
    return System(base.hamiltonian, [j + op(3, ("", [], 0.3 - 0.2j)) for j in base.jumps])


@pytest.mark.parametrize("seed", range(3))
def test_channel_is_the_exponential_of_qutips_liouvillian(seed):
    system = with_traces(seed)
    expected = expm(system.liouvillian() * 0.7)
    assert np.allclose(system.model.channel(0.7).data, expected, atol=1e-10)
    assert np.allclose(system.model.ptm(0.7).data, PTM(SuperOp(expected)).data, atol=1e-10)


def test_chi_h_g_and_ptm_entries_match_qutip():
    system = with_traces(5)
    model, qubits = system.model, [2, 1, 0]
    entries = list(system.chi().items())
    for (p, q), value in entries[:64] + entries[64::64] + entries[::7]:
        assert model.chi(p, q, qubits) == pytest.approx(value, abs=1e-12)
        if p == "III" != q:
            assert model.h(q, qubits) == pytest.approx(value.imag, abs=1e-12)
    transfer = PTM(SuperOp(system.liouvillian())).data.real
    assert np.allclose(model.ptm_generator(), transfer)
    assert model.ptm_entry("XZ", "YI", [0, 2]) == pytest.approx(transfer[1 + 3 * 16, 2])


@pytest.mark.parametrize("seed", range(3))
def test_operators_round_trip(seed):
    system = with_traces(seed)
    again = System(system.model.hamiltonian, system.model.jumps)
    assert np.allclose(again.liouvillian(), system.liouvillian())


def test_closed_forms():
    h = op(3, ("ZZ", [0, 2], 1e4), ("Z", [2], -3e3), ("XZ", [1, 0], 5.0))
    jumps = [lowering(3, 2, 1e4), lowering(3, 2, 500).adjoint(), dephasing(3, [0, 2], 700)]
    model = Lindbladian(h, jumps)
    assert model.t1(2) == pytest.approx(1 / 10500)
    assert model.t2(2) == pytest.approx(1 / (5250 + 1400))
    assert model.t1(0) == np.inf
    assert model.zz(2, 0) == model.zz([0, 2]) == pytest.approx(2e4 / np.pi)
    assert model.detuning(2) == pytest.approx(-7e3 / np.pi)
    assert (model.h("ZX", [0, 1]), model.h("XZ", [0, 1])) == (5.0, 0.0)
    assert model.g("X", "Y", [2]) == pytest.approx(-2375j)
    assert model.g("Y", "X", [2]) == pytest.approx(2375j)
    assert model.chi("Z", "I", [2]) == pytest.approx(2375 + 3e3j)
    assert "Im G[X,Y]" in str(model)
    assert model.to_dataframe().iloc[0].tolist() == ["h[ZZ]", (0, 2), 1e4, "rad/s"]


def test_sum_of_models():
    a, b = dense_random(2, 2, 1), dense_random(2, 2, 2)
    expected = expm(a.liouvillian() + b.liouvillian())
    assert np.allclose((a.model + b.model).channel(1.0).data, expected)


@pytest.mark.parametrize(
    ("others", "rest"), [("mixed", np.eye(2) / 2), ("ground", np.diag([1, 0]))]
)
def test_subset_channel_and_subsystem(others, rest):
    system = with_traces(3)
    rho = random_density_matrix(4, seed=1)  # on qubits [2, 0], so qubit 2 is its rightmost
    joint = np.einsum("abcd,ef->beadfc", rho.data.reshape(2, 2, 2, 2), rest).reshape(8, 8)

    def reduced(superoperator):
        image = (superoperator @ joint.ravel("F")).reshape(8, 8, order="F")
        return partial_trace(DensityMatrix(image), [1]).reverse_qargs().data

    found = rho.evolve(system.model.channel(0.4, [2, 0], others))
    assert np.allclose(found.data, reduced(expm(system.liouvillian() * 0.4)), atol=1e-8)
    part = system.model.subsystem([2, 0], others)
    slope = System(part.hamiltonian, part.jumps).liouvillian() @ rho.data.ravel("F")
    assert np.allclose(slope.reshape(4, 4, order="F"), reduced(system.liouvillian()))


def test_qutip_export_evolves_like_qiskits_superoperator():
    system = sparse_random(3, 1)
    h, collapse = system.model.to_qutip()
    ket = qutip.tensor(
        (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit(), *[qutip.basis(2, b) for b in (1, 0)]
    )
    options = {"atol": 1e-10, "rtol": 1e-9}
    found = qutip.mesolve(h, ket, [0, 2e-5], collapse, options=options).states[-1].full()
    expected = DensityMatrix.from_label("r10").evolve(SuperOp(expm(system.liouvillian() * 2e-5)))
    assert np.allclose(found, expected.data, atol=1e-6)


def twirl(superoperator, n):
    frames = [SuperOp(Pauli("".join(x))).data for x in product("IXYZ", repeat=n)]
    return sum(f @ superoperator @ f for f in frames) / len(frames)


def apply_pauli_map(noise, state):
    for term in noise:
        flipped = state.evolve(term.qubit_sparse_pauli.to_pauli())
        keep = (1 + np.exp(-2 * term.rate)) / 2
        state = keep * state + (1 - keep) * flipped
    return state


def test_pauli_lindblad_map_is_the_twirled_generator():
    system = dense_random(3, 2, 4)
    state = random_density_matrix(8, seed=2)
    found = apply_pauli_map(system.model.to_pauli_lindblad_map(0.3), state)
    expected = state.evolve(SuperOp(expm(twirl(system.liouvillian(), 3) * 0.3)))
    assert np.allclose(found.data, expected.data)


def test_pauli_lindblad_map_with_coherent_errors():
    system = System(op(2, ("ZX", [0, 1], 0.9)), [dephasing(2, [0], 0.2)])
    state = random_density_matrix(4, seed=3)
    found = apply_pauli_map(system.model.to_pauli_lindblad_map(0.5, coherent=True), state)
    expected = state.evolve(SuperOp(twirl(expm(system.liouvillian() * 0.5), 2)))
    assert np.allclose(found.data, expected.data)
    with pytest.raises(LindbladError, match="shorter duration"):
        system.model.to_pauli_lindblad_map(1.0, coherent=True)


@pytest.mark.parametrize("seed", range(4))
def test_predictions_match_qutip(seed):
    system, rng = sparse_random(4, seed), np.random.default_rng(seed)
    prep = "".join(rng.choice(list("01+-rl"), 4))
    observable = op(4, ("XY", [0, 3], 0.7), ("Z", [1], -0.4), ("", [], 0.1))
    state = DensityMatrix(system.state(prep, 3e-5))
    found = system.model.predict(observable, prep, 3e-5)
    assert found == pytest.approx(state.expectation_value(observable).real, abs=1e-6)
    assert found.truncation_error == 0
    reduced = system.model.reduced_state([3, 1], prep, 3e-5)
    assert np.allclose(reduced.data, partial_trace(state, [0, 2]).reverse_qargs().data, atol=1e-6)


def test_prediction_survives_long_times_and_strong_damping():
    system = System(op(2, ("XZ", [0, 1], 300.0)), [lowering(2, 0, 40.0), lowering(2, 1, 0.5)])
    expected = DensityMatrix.from_label("+1").evolve(SuperOp(expm(system.liouvillian() * 2)))
    observable = op(2, ("YZ", [0, 1], 1))
    found = system.model.predict(observable, "+1", 2.0)
    assert found == pytest.approx(expected.expectation_value(observable).real, abs=1e-8)


def test_prediction_on_a_large_idle_device_has_a_closed_form():
    n, t = 156, 2e-5
    h = op(n, *[("ZZ", [q, q + 1], 1e4 + 100 * q) for q in range(n - 1)])
    model = Lindbladian(h, [dephasing(n, [q], 1000 + q) for q in range(n)])
    found = model.predict(op(n, ("X", [70], 1)), "+" * n, t)
    assert found == pytest.approx(np.cos(33800 * t) * np.cos(34000 * t) * np.exp(-2140 * t))
    assert (found.radius, found.qubits, found.converged) == (1, (69, 70, 71), True)


def exchange_chain(n):
    terms = [(x, [q, q + 1], 1 + 0.1 * q) for q in range(n - 1) for x in ("XX", "YY")]
    terms += [("ZZ", [q, q + 1], 0.6) for q in range(n - 1)]
    return op(n, *terms, *[("X", [q], 0.3 + 0.05 * q) for q in range(n)])


def test_truncated_prediction_is_within_its_reported_error():
    h, prep = exchange_chain(12), "+0r1-0+l10+r"
    observable = op(12, ("Z", [5], 1))
    options = {"atol": 1e-12, "rtol": 1e-10}
    start = qutip.Qobj(Statevector.from_label(prep).data)
    end = qutip.sesolve(qutip.Qobj(h.to_matrix(sparse=True)), start, [0, 0.3], options=options)
    expected = Statevector(end.states[-1].full().ravel()).expectation_value(observable).real
    found = Lindbladian(h).predict(observable, prep, 0.3)
    assert 0 < found.truncation_error <= 1e-4
    assert abs(found - expected) <= found.truncation_error


def test_prediction_says_when_the_tolerance_is_out_of_reach(monkeypatch):
    monkeypatch.setattr("qiskit_lindblad._core.dynamics.prediction.MAX_STRINGS", 8192)
    with pytest.warns(RuntimeWarning, match="out of reach"):
        found = Lindbladian(exchange_chain(40)).predict(op(40, ("Z", [20], 1)), "+0" * 20, 2.0)
    assert not found.converged
    assert found.truncation_error > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: Lindbladian(SparsePauliOp("X", 1j)), "not Hermitian"),
        (lambda m: Lindbladian(SparsePauliOp("X"), [SparsePauliOp("XX")]), "same number"),
        (lambda m: Lindbladian(np.eye(2)), "from_operator"),
        (lambda m: Lindbladian(SparsePauliOp("X", np.nan)), "finite"),
        (lambda m: m.h("ZZ", [0]), "one letter"),
        (lambda m: m.h("ZZ", [0, 0]), "repeats"),
        (lambda m: m.t1(8), "does not exist"),
        (lambda m: m.t1(-1), "at least 0"),
        (lambda m: m.g("I", "X", [0]), "identity"),
        (lambda m: m.channel(1e-6), "limit of 6"),
        (lambda m: m.channel(-1, [0]), "zero or more"),
        (lambda m: m.predict(op(8, ("Z", [0], 1)), "00", 1e-6), "every qubit"),
        (lambda m: m.predict(op(8, ("X", [0], 1)), "+" * 8, 40), "in seconds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(LindbladError, match=message):
        call(transmons(8).model)
