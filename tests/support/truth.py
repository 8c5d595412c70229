"""Models and exact data for the tests. Nothing here uses the package's own mathematics."""

from functools import reduce
from itertools import combinations, product

import numpy as np
import qutip
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.linalg import expm

from qiskit_lindblad import Lindbladian, ShadowData

ROTATIONS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
    "Z": np.eye(2),
}


def op(n, *terms):
    return SparsePauliOp.from_sparse_list(list(terms), n)


def lowering(n, q, rate):
    return op(n, ("X", [q], np.sqrt(rate) / 2), ("Y", [q], 1j * np.sqrt(rate) / 2))


def dephasing(n, qubits, rate):
    return op(n, *[("Z", [q], np.sqrt(rate)) for q in qubits])


class System:
    """A Hamiltonian and jumps, with their dynamics from QuTiP."""

    def __init__(self, hamiltonian, jumps):
        self.hamiltonian, self.jumps, self.n = hamiltonian, list(jumps), hamiltonian.num_qubits
        self.model = Lindbladian(hamiltonian, jumps)

    def plus(self, terms=(), jumps=()):
        extra = op(self.n, *terms)
        return System(self.hamiltonian + extra, [*self.jumps, *jumps])

    def qobjs(self):
        h, *jumps = (qutip.Qobj(x.to_matrix(sparse=True)) for x in (self.hamiltonian, *self.jumps))
        return h, jumps

    def liouvillian(self):
        """Acts on density matrices stacked by columns."""
        return qutip.liouvillian(*self.qobjs()).full()

    def state(self, prep, t):
        start = qutip.ket2dm(qutip.Qobj(Statevector.from_label(prep).data))
        h, jumps = self.qobjs()
        options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
        scaled = [np.sqrt(t) * jump for jump in jumps]
        return qutip.mesolve(h * t, start, [0, 1], scaled, options=options).states[-1].full()

    def probabilities(self, preps, bases, delays, readout=(0, 0), prep_error=0.0):
        generator = self.liouvillian()
        channels = {t: expm(generator * t) for t in set(delays)}
        pairs = np.broadcast_to(readout, (self.n, 2))[::-1]
        confusion = reduce(np.kron, [[[1 - a, b], [a, 1 - b]] for a, b in pairs], np.eye(1))
        single = {}
        for letter in "01+-rl":
            pure = Statevector.from_label(letter).to_operator().data
            single[letter] = (1 - 2 * prep_error) * pure + prep_error * np.eye(2)
        starts = {p: reduce(np.kron, [single[x] for x in p]).ravel("F") for p in set(preps)}
        turns = {b: reduce(np.kron, [ROTATIONS[x] for x in b]) for b in set(bases)}
        states = {
            (p, t): (channels[t] @ starts[p]).reshape(2**self.n, -1, order="F")
            for p, t in set(zip(preps, delays, strict=True))
        }
        rows = [
            ((turns[b] @ states[p, t]) * turns[b].conj()).sum(axis=1).real
            for p, b, t in zip(preps, bases, delays, strict=True)
        ]
        return np.array(rows).clip(min=0) @ confusion.T

    def data(self, circuits, shots, seed=None, **spam):
        """Sampled counts, or with ``seed=None`` the exact probabilities times ``shots``."""
        return to_data(circuits, self.probabilities(*circuits, **spam), shots, seed)

    def chi(self):
        """{(P, Q): chi} over dense labels, by projecting QuTiP's superoperator."""
        labels = ["".join(x) for x in product("IXYZ", repeat=self.n)]
        basis = np.array([SparsePauliOp(x).to_matrix() for x in labels])
        tensor = self.liouvillian().reshape([2**self.n] * 4)
        matrix = np.einsum("jilk,pik,qlj->pq", tensor, basis.conj(), basis.conj(), optimize=True)
        return {
            (p, q): matrix[a, b] / 4**self.n
            for (a, p), (b, q) in product(enumerate(labels), repeat=2)
        }


def to_data(circuits, probabilities, shots, seed=None):
    probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
    counts = probabilities * shots
    if seed is not None:
        counts = np.random.default_rng(seed).multinomial(shots, probabilities)
    n = len(circuits[0][0])
    keys = [f"{j:0{n}b}" for j in range(2**n)]
    return ShadowData.from_counts(*circuits, [dict(zip(keys, row, strict=True)) for row in counts])


def chebyshev(longest, count):
    return longest * (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2


def all_circuits(n, delays):
    rows = product(delays, product("01+-rl", repeat=n), product("XYZ", repeat=n))
    return tuple(zip(*[("".join(p), "".join(b), t) for t, p, b in rows], strict=True))


def random_circuits(n, delays, count, seed):
    rng = np.random.default_rng(seed)
    times = np.repeat(delays, count)
    preps, bases = (
        ["".join(row) for row in rng.choice(list(letters), (len(times), n))]
        for letters in ("01+-rl", "XYZ")
    )
    return preps, bases, times


def transmons(n, edges=None, seed=0):
    """Idle transmons on a chain or on ``edges``, each different from the others."""
    rng = np.random.default_rng(seed)
    edges = [(q, q + 1) for q in range(n - 1)] if edges is None else edges
    terms = [("Z", [q], np.pi * rng.normal(0, 8e3)) for q in range(n)]
    terms += [("ZZ", list(edge), np.pi / 2 * rng.uniform(5e3, 60e3)) for edge in edges]
    jumps = [lowering(n, q, 1 / rng.uniform(80e-6, 300e-6)) for q in range(n)]
    jumps += [dephasing(n, [q], rng.uniform(1500, 5000)) for q in range(n)]
    return System(op(n, *terms), jumps)


def two_transmons():
    """ZZ of 60 kHz, and T1 of 150 and 220 µs."""
    h = op(2, ("ZZ", [0, 1], np.pi / 2 * 60e3), ("Z", [0], 2.2e4), ("Z", [1], -1.3e4))
    jumps = [lowering(2, 0, 1 / 150e-6), lowering(2, 1, 1 / 220e-6)]
    return System(h, [*jumps, dephasing(2, [0], 2500), dephasing(2, [1], 1800)])


def dense_random(n, k, seed, scale=1.0):
    """Every coefficient of locality k is present, and complex where it can be."""
    rng = np.random.default_rng(seed)
    labels = ["".join(x) for x in product("IXYZ", repeat=k)][1:]
    terms, jumps = [], []
    for region in map(list, combinations(range(n), k)):
        terms += [(x, region, scale * rng.normal() / len(labels) ** 0.5) for x in labels]
        for _ in range(2):
            amplitudes = (
                rng.normal(size=(len(labels), 2)) @ [1, 1j] * (scale / len(labels) / 4) ** 0.5
            )
            jumps.append(op(n, *[(x, region, a) for x, a in zip(labels, amplitudes, strict=True)]))
    return System(op(n, *terms), jumps)


def sparse_random(n, seed):
    """Transmons with a drive, exchange, an odd coupling, collective decay and heating."""
    rng = np.random.default_rng(seed)
    pairs = rng.permutation(list(combinations(range(n), 2))).tolist()
    base = transmons(n, pairs[: n - 1], seed)
    exchange = rng.uniform(1e4, 4e4)
    terms = [(x, pairs[0], exchange) for x in ("XX", "YY")]
    terms += [("".join(rng.choice(list("XYZ"), 2)), pairs[-1], rng.uniform(1e4, 3e4))]
    terms += [("X", [int(rng.integers(n))], rng.uniform(1e4, 4e4))]
    a, b = pairs[1]
    jumps = [lowering(n, a, 5000) + 1j * lowering(n, b, 4000), dephasing(n, pairs[0], 1500)]
    return base.plus(terms, [*jumps, lowering(n, int(rng.integers(n)), 1500).adjoint()])


def pulls(fit, model):
    """How far T1, T2, detuning and zz lie from a true model's, in their errors."""
    rows = fit.summary().query("name in ('T1', 'T2', 'detuning', 'zz')").itertuples(index=False)
    return np.array([(v - getattr(model, name.lower())(*q)) / e for name, q, v, e, *_ in rows])


def terms(model):
    """The names and qubits of a model's terms."""
    table = model.to_dataframe()
    return set(zip(table["term"], table["qubits"], strict=True))


def same_fit(first, second):
    """Whether two fits agree to rounding, which is a thousandth of an error bar."""
    a, b = (
        f.to_dataframe(True).set_index(["term", "qubits"]).sort_index() for f in (first, second)
    )
    columns = ["value", "stderr", "model"]
    return bool((a[columns] - b[columns]).abs().lt(1e-3 * a["stderr"], axis=0).all(axis=None))


def coefficient_errors(system, found, k, stderr=None):
    """Each real k-local coefficient's error against QuTiP, with its true value and its stderr."""
    qubits, rows = list(range(system.n))[::-1], []
    identity = "I" * system.n
    for (p, q), chi in system.chi().items():
        weight = sum(a != "I" or b != "I" for a, b in zip(p, q, strict=True))
        if weight > k or p > q or q == identity:
            continue
        if p == identity:
            error = stderr.h(q, qubits) if stderr else 0
            rows.append((found.h(q, qubits) - chi.imag, chi.imag, error))
            continue
        miss, error = found.g(p, q, qubits) - chi, stderr.g(p, q, qubits) if stderr else 0j
        rows.append((miss.real, chi.real, error.real))
        if p != q:
            rows.append((miss.imag, chi.imag, error.imag))
    return np.array(rows).T
