"""Evolution on Pauli strings, under terms that do not commute, with echo pulses."""

import numpy as np
import pytest
from echo_truth import Echoed
from scipy import sparse
from scipy.linalg import expm
from test_forward import DRIVEN, H_XX, SWAPPING, differences, idle, imperfect, jacobian
from test_forward_echoes import TRIANGLE, predicted, pulsed, true_parities

from qiskit_lindblad._core.dynamics.evolution import Propagator
from qiskit_lindblad._forward import string_evolution
from qiskit_lindblad._forward.model import Forward, all_terms

MIXING = TRIANGLE.plus(
    [("Y", [0], 0.8), ("XX", [1, 2], 0.7), ("YY", [1, 2], 0.7), ("ZX", [0, 1], 0.5)]
)


def test_any_pulses_on_each_qubit_against_qutip():
    settings = pulsed(3, (0, 1), patterns=12)
    true = true_parities(Echoed(MIXING), settings)
    assert np.abs(predicted(MIXING, settings) - true).max() < 1e-8


def test_a_truncated_basis_knows_its_error_under_pulses(monkeypatch):
    values, settings = idle() | SWAPPING | {((0, 1), H_XX): 0.5}, pulsed(4, (0,), 20)
    exact = Forward(values, {}, settings, [(0,)]).predict((0,))
    monkeypatch.setattr(string_evolution, "EXACT_STRINGS", 4)
    monkeypatch.setattr(string_evolution, "_PULSED_STRINGS", 48)
    cut = Forward(values, {}, settings, [(0,)])
    assert 0 < np.std((cut.predict((0,)) - exact)[-20:]) < cut.truncation[-1] < 0.05


def test_the_derivatives_under_pulses():
    values = idle() | imperfect(slow=()) | DRIVEN | SWAPPING
    settings = pulsed(4, (0, 1), 4, most=2)
    keys = Forward(values, {}, settings, [(0, 1)]).relevant(list(values))[::9]
    terms = all_terms((0, 1))
    found = jacobian(values, settings, (0, 1), keys, True)
    for j, key in [*enumerate(keys, len(terms)), *list(enumerate(terms))[::50]]:
        assert np.abs(found[:, :, j] - differences(values, settings, (0, 1), key)).max() < 1e-3, key


@pytest.mark.parametrize("starts", [[0, 5, 1, 6, 9], [0, 1]], ids=["apart", "together"])
def test_vectors_of_separate_sectors_do_not_mix(starts):
    blocks = np.random.default_rng(0).normal(size=(600, 4, 4))
    blocks -= blocks.transpose(0, 2, 1) + 0.1 * np.eye(4)
    found = Propagator(sparse.csr_array(sparse.block_diag(blocks)))(
        np.eye(2400, 12)[:, starts], np.array([1.5])
    )[0]
    true = expm(1.5 * sparse.block_diag(blocks[:3]).toarray())[:, starts]
    assert np.abs(found[:12] - true).max() < 1e-9 and not found[12:].any()
