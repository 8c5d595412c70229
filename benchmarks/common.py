"""Shared by the benchmarks: the Markovian job, and measurement of time and memory.

Small models and exact probabilities come from ``tests/truth.py``, which is built on QuTiP.
"""

import sys
import threading
import time
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import qutip
from qiskit.quantum_info import Pauli
from qiskit_ibm_runtime.fake_provider import FakeFez

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))

import truth  # noqa: E402

from qiskit_lindblad import LindbladSimulator

READOUT = (0.01, 0.025)
DELAYS = truth.chebyshev(40e-6, 16)


@contextmanager
def measured():
    """Wall time, and the peak memory of this process and its workers together."""
    result, done = SimpleNamespace(seconds=0.0, gigabytes=0.0), threading.Event()

    def watch():
        me = psutil.Process()
        while not done.wait(0.2):
            try:
                total = sum(p.memory_info().rss for p in [me, *me.children(recursive=True)])
            except psutil.NoSuchProcess:
                continue
            result.gigabytes = max(result.gigabytes, total / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        yield result
    finally:
        result.seconds = time.perf_counter() - start
        done.set()
        watcher.join()


def run_parts(parts, seeds):
    """Call the functions that the command line names, or all, with its number of seeds."""
    known, words = {part.__name__: part for part in parts}, sys.argv[1:]
    names = [word for word in words if not word.isdigit()]
    if not known.keys() >= set(names):
        sys.exit(f"The parts are: {', '.join(known)}.")
    sys.stdout.reconfigure(line_buffering=True)
    for name in names or known:
        known[name](next((int(word) for word in words if word.isdigit()), seeds))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def every_direction():
    """The Liouvillians of all 240 real coefficients of two qubits."""
    strings = [qutip.Qobj(Pauli("".join(x)).to_matrix()) for x in product("IXYZ", repeat=2)][1:]
    found = [qutip.liouvillian(p) for p in strings]
    for a, b in product(range(15), repeat=2):
        term, mirror = (
            qutip.lindblad_dissipator(strings[i], strings[j]) for i, j in ((a, b), (b, a))
        )
        found.append(term if a == b else term + mirror if a < b else 1j * (term - mirror))
    return [x.full() for x in found]


def reference_device(copies=1, hidden=False, seed=0):
    """FakeFez's graph, ``copies`` times over in one connected row, with idle transmons on it."""
    rng = np.random.default_rng(seed)
    one = sorted({tuple(sorted(edge)) for edge in FakeFez().coupling_map.get_edges()})
    edges = [(a + 156 * j, b + 156 * j) for j in range(copies) for a, b in one]
    edges += [(156 * j - 1, 156 * j) for j in range(1, copies)]
    n = 156 * copies
    correlated = [edges[j] for j in rng.choice(len(edges), 5 * copies, replace=False)]
    extra = [(5, 98), (31, 140), (66, 123)] if hidden else []
    system = truth.transmons(n, edges, seed).plus(
        [("ZZ", list(pair), np.pi / 2 * 4e3) for pair in extra],
        [truth.dephasing(n, pair, 1200) for pair in correlated],
    )
    return SimpleNamespace(model=system.model, n=n, edges=edges, correlated=correlated, extra=extra)


def sample(model, shots=400, settings=150, delays=DELAYS, seed=0):
    circuits = truth.random_circuits(model.num_qubits, delays, settings, seed)
    return LindbladSimulator(model, READOUT, seed=seed).sample(*circuits, shots)


def coupled(model, kind):
    """The pairs that carry a term whose name contains ``kind``."""
    table = model.to_dataframe()
    return {
        q for name, q in zip(table.term, table.qubits, strict=True) if len(q) > 1 and kind in name
    }


def accuracy(device, fit):
    """A line on how well a fit found a reference device."""
    model, true = fit.model, device.model
    zz = rms([model.zz(e) - true.zz(e) for e in device.edges])
    t1 = rms([model.t1(q) / true.t1(q) - 1 for q in range(device.n)])
    found = coupled(model, "G[")
    pairs, real = coupled(model, "["), {*device.edges, *device.extra}
    return (
        f"ZZ {zz:.0f} Hz RMS, T1 {t1:.2%} RMS, "
        f"correlated edges {len(found & set(device.correlated))}/"
        f"{len(device.correlated)} with {len(found - set(device.correlated))} invented, "
        f"pairs {len(pairs & real)}/{len(real)} with {len(pairs - real)} false, {fit.quality}"
    )
