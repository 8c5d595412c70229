import os

import pytest
from truth import all_circuits, chebyshev, to_data, two_transmons

from qiskit_lindblad import learn

# The test workers inherit this. Two of them, each with a thread per core, slow Aer severalfold.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def pair():
    """Two transmons, all settings at 12 delays to 20 µs, and their exact probabilities."""
    system = two_transmons()
    circuits = all_circuits(2, chebyshev(20e-6, 12))
    return system, circuits, system.probabilities(*circuits, readout=(0.01, 0.03))


@pytest.fixture(scope="session")
def pair_data(pair):
    return to_data(pair[1], pair[2], 257, seed=0)


@pytest.fixture(scope="session")
def pair_fit(pair_data):
    return learn(pair_data)
