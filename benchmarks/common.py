"""Shared by the benchmarks: the command line, the Markovian job, and measuring time and memory.

Importing it puts ``tests/support`` on the path. Small models and exact probabilities come from its
``truth.py``, which is built on QuTiP.

Every script takes ``--tiny``, and writes each of its sizes as ``size(full, tiny)``.
"""

import argparse
import sys
import tempfile
import threading
import time
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import cache
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import qutip
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Pauli
from qiskit.transpiler import Target
from run_tiny import NOTICE

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))

import truth  # noqa: E402

from qiskit_lindblad import LindbladSimulator

TINY = "--tiny" in sys.argv[1:]  # known on import, since constants depend on it


def size(full, tiny):
    return tiny if TINY else full


READOUT = (0.01, 0.025)
DELAYS = truth.chebyshev(40e-6, size(16, 8))
SETTINGS = size(150, 60)


def command_line():
    """A parser with the script's docstring and ``--tiny``, to which the script may add."""
    sys.stdout.reconfigure(line_buffering=True)
    if TINY:
        print(NOTICE)
    parser = argparse.ArgumentParser(
        description=sys.modules["__main__"].__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--tiny", action="store_true", help="run quickly, and keep no file")
    return parser


def chosen_parts(parts, parser, seeds=None):
    """The functions that the command line names, or else all, and its arguments.

    Where there is a default of ``seeds``, a number among the names replaces it.
    """
    known = {part.__name__: part for part in parts}
    listed = ", ".join(known) + ("; or a number of seeds" if seeds else "")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all: {listed}")
    given = parser.parse_intermixed_args()
    numbers = [word for word in given.parts if seeds and word.isdigit() and int(word)]
    names = [word for word in given.parts if word not in numbers]
    if not known.keys() >= set(names):
        parser.error(f"the parts are: {listed}")
    if seeds:
        given.seeds = int(numbers[0]) if numbers else size(seeds, 1)
    return [known[name] for name in names or known], given


def run_parts(parts, seeds):
    """Call the chosen functions with the number of seeds."""
    parts, given = chosen_parts(parts, command_line(), seeds)
    for part in parts:
        part(given.seeds)


@contextmanager
def folder_for(wanted=None):
    """The folder for a script's files. It is temporary if none is wanted, or the run is tiny."""
    if wanted is None or TINY:
        with tempfile.TemporaryDirectory() as temporary:
            yield Path(temporary)
    else:
        Path(wanted).mkdir(parents=True, exist_ok=True)
        yield Path(wanted)


@contextmanager
def overridden(module, **values):
    """Replace names of a private module for a while. One that it no longer has is an error."""
    before = {name: getattr(module, name) for name in values}
    vars(module).update(values)
    try:
        yield
    finally:
        vars(module).update(before)


class InTurn(Executor):
    """Runs each task at once, where a profile and one thread's processor clock see it."""

    def submit(self, task, /, *arguments, **keywords):
        done = Future()
        done.set_result(task(*arguments, **keywords))
        return done


class FirstQubits(BackendV2):
    """What a fake backend publishes about its first qubits. It runs nothing."""

    target = max_circuits = run = None

    def __init__(self, backend, n):
        super().__init__(name=backend.name)
        self.properties = cache(backend.properties)
        self.default_rep_delay = backend.default_rep_delay
        self.rep_delay_range = backend.rep_delay_range
        whole = backend.target
        self.target = Target(
            num_qubits=n,
            dt=whole.dt,
            qubit_properties=whole.qubit_properties[:n],
            **vars(whole.timing_constraints()),
        )
        for name, places in whole.items():
            if own := {qubits: x for qubits, x in places.items() if qubits and max(qubits) < n}:
                self.target.add_instruction(whole.operation_from_name(name), own, name)

    @classmethod
    def _default_options(cls):
        return Options()


def fake(name, tiny=4):
    """One of IBM's fake backends; in a tiny run, only so many of its qubits."""
    from qiskit_ibm_runtime import fake_provider  # slow, and many scripts do without

    backend = getattr(fake_provider, name)()
    return FirstQubits(backend, min(tiny, backend.num_qubits)) if TINY else backend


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
    rng, backend = np.random.default_rng(seed), fake("FakeFez", tiny=5)
    each, n = backend.num_qubits, backend.num_qubits * copies
    one = sorted({tuple(sorted(edge)) for edge in backend.coupling_map.get_edges()})
    edges = [(a + j, b + j) for j in range(0, n, each) for a, b in one]
    edges += [(j - 1, j) for j in range(each, n, each)]
    correlated = [edges[j] for j in rng.choice(len(edges), size(5, 1) * copies, replace=False)]
    extra = size([(5, 98), (31, 140), (66, 123)], [(0, 4)]) if hidden else []
    system = truth.transmons(n, edges, seed).plus(
        [("ZZ", list(pair), np.pi / 2 * 4e3) for pair in extra],
        [truth.dephasing(n, pair, 1200) for pair in correlated],
    )
    return SimpleNamespace(model=system.model, n=n, edges=edges, correlated=correlated, extra=extra)


def sample(model, shots=400, settings=SETTINGS, delays=DELAYS, seed=0):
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
