"""A circuit's shots are divided among frequency offsets, run on Aer, joined again and misread."""

import copy
import math
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import dropwhile, product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter
from qiskit.providers import BackendV2
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit_aer.jobs import AerJob
from scipy.stats import qmc

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array, Floats
from ..._circuits.scheduler import is_save
from ..._core.generators.slow_noise import SlowNoise
from ..._simulation.binding import Binds, count_rows
from ..._simulation.counts import hexadecimal
from ..._simulation.effects import quadrature
from ..._simulation.effects.quadrature import Rule
from .noisy_circuit import NoisyCircuit

_HELD = 2**19  # Aer holds a copy of the circuit for each node: so many instructions take 0.5 GB
_NODES = (128, 4096)  # the least and the most that a circuit may be given
_ELEMENTS = 2**23  # in the density matrices of all nodes: ten seconds for a thousand gates
_FEWEST_MATRICES = 32  # an even sample of so many errs by a few percent of the slow noise's effect
_SHOT_COST = 4  # a channel on a state vector takes so many passes, for its draw and its norm
_MATRIX_UP_TO = 12  # qubits: 270 MB
_AVERAGES = ("save_expval", "save_probabilities", "save_density_matrix")


@dataclass
class BoundCircuit:
    """One circuit with one row of its own parameters, at each node of the slow noise."""

    circuit: QuantumCircuit
    misread: Mapping[int, tuple[float, float]]
    saves: dict[str, str]  # the kind of each saved value, by label
    values: dict[Parameter, Array]
    shots: Array
    weights: Array
    results: dict[int, ExperimentResult] = field(default_factory=dict)


def _rules(noisy: NoisyCircuit, slow: SlowNoise, shots: int) -> list[Rule]:
    error = quadrature.tolerance(shots) / max(len(noisy.exposure), 1)
    return [
        quadrature.offsets(slow.width(q), slow.splitting(q), t, error)
        for q, t in noisy.exposure.items()
    ]


def _saves(circuit: QuantumCircuit) -> list[Instruction]:
    return [step.operation for step in circuit.data if is_save(step.name)]


def _most_nodes(noisy: NoisyCircuit) -> int:
    """A power of two: at how many values of the slow noise a circuit may run."""
    most = min(max(_HELD // max(len(noisy.circuit.data), 1), _NODES[0]), _NODES[1])
    if len(noisy.used) <= _MATRIX_UP_TO and _saves(noisy.circuit):
        most = min(most, max(_ELEMENTS // 4 ** len(noisy.used), _FEWEST_MATRICES))
    return 1 << most.bit_length() - 1


def method_for(circuits: Sequence[NoisyCircuit], slow: SlowNoise, shots: int) -> dict[str, str]:
    """The option for density matrices, if they suit all these circuits.

    Left to itself, Aer draws the inserted channels shot by shot, which is slow on few qubits, and
    leaves noise in a saved average.
    """
    for noisy in circuits:
        size, saves = len(noisy.used), _saves(noisy.circuit)
        if size > _MATRIX_UP_TO or not all(save.name.startswith(_AVERAGES) for save in saves):
            return {}
        if _measures_early(noisy.circuit):
            return {}
        nodes = math.prod(len(weights) for _, weights in _rules(noisy, slow, shots))
        if not saves and min(nodes, _most_nodes(noisy)) * 2**size > _SHOT_COST * shots:
            return {}
    return {"method": "density_matrix"}


def _measures_early(circuit: QuantumCircuit) -> bool:
    """Whether something follows a measurement, so that Aer must run each shot anew."""
    later = dropwhile(lambda step: step.name != "measure", circuit.data)
    return any(step.name != "measure" for step in later)


def _nodes(rules: Sequence[Rule], most: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Offsets of shape (nodes, qubits), and weights: all the rules' products, or an even sample."""
    if math.prod(len(weights) for _, weights in rules) <= most:
        weights = np.prod(list(product(*(w for _, w in rules))), axis=1)
        return np.array(list(product(*(x for x, _ in rules)))), weights / weights.sum()
    points = qmc.Sobol(len(rules), seed=rng).random(most).T
    columns = [
        x[np.searchsorted(w.cumsum()[:-1], u)] for (x, w), u in zip(rules, points, strict=True)
    ]
    hertz, counts = np.unique(np.column_stack(columns), axis=0, return_counts=True)
    return hertz, counts / most


def divide(
    noisy: NoisyCircuit, binds: Binds, slow: SlowNoise, shots: int, rng: np.random.Generator
) -> list[BoundCircuit]:
    """Let each shot of each row draw its offsets."""
    # Aer has no public name for the kind of a saved value.
    saves = {save.label: save._subtype for save in _saves(noisy.circuit)}
    if any(kind.startswith("c_") for kind in saves.values()):
        raise LindbladError(
            "With slow noise the twin cannot save data conditional on outcomes; drop "
            "conditional=True, or pass slow_noise=SlowNoise()."
        )
    rules, most = _rules(noisy, slow, shots), _most_nodes(noisy)
    column = {q: j for j, q in enumerate(noisy.exposure)}
    rows = []
    for row in range(count_rows(set(noisy.circuit.parameters) - set(noisy.angles.values()), binds)):
        hertz, weights = _nodes(rules, most, rng)
        counts = rng.multinomial(shots, weights)
        if not saves:
            hertz, weights, counts = hertz[counts > 0], weights[counts > 0], counts[counts > 0]
        values = {p: np.full(len(counts), np.ravel(x)[row]) for p, x in binds.items()}
        for (q, seconds), angle in noisy.angles.items():
            values[angle] = -2 * np.pi * seconds * hertz[:, column[q]]
        rows.append(BoundCircuit(noisy.circuit, noisy.misread, saves, values, counts, weights))
    return rows


def submit(
    backend: BackendV2,
    run: Callable[..., AerJob],
    rows: Sequence[BoundCircuit],
    memory: bool,
    rng: np.random.Generator,
    options: Mapping[str, object],
) -> AerJob:
    """Run every node. A job has one number of shots, so each is rounded up to a power of two."""
    sizes = [1 << np.ceil(np.log2(row.shots.clip(min=1))).astype(int) for row in rows]
    parts = []
    for size in np.unique(np.concatenate(sizes)).tolist():
        chosen = [
            (row, np.flatnonzero(own == size))
            for row, own in zip(rows, sizes, strict=True)
            if size in own
        ]
        binds = [{p: x[nodes].tolist() for p, x in row.values.items()} for row, nodes in chosen]
        circuits, seed = [row.circuit for row, _ in chosen], int(rng.integers(2**31))
        job = run(circuits, binds, shots=size, memory=True, seed_simulator=seed, **options)
        parts.append((job, [(row, node) for row, nodes in chosen for node in nodes.tolist()]))
    # Aer runs its jobs in order, so this one starts when the parts are done.
    whole = AerJob(backend, str(uuid.uuid4()), partial(_join, rows, memory, rng), parts)
    whole.submit()
    return whole


def _join(
    rows: Sequence[BoundCircuit],
    memory: bool,
    rng: np.random.Generator,
    parts: Sequence[tuple[AerJob, list[tuple[BoundCircuit, int]]]],
    _binds: None,
    _options: None,
    job_id: str,
) -> Result:
    for job, owners in parts:
        result = copy.copy(job.result())
        result.job_id = job_id
        if not result.success:
            return result
        for (row, node), one in zip(owners, result.results, strict=True):
            row.results[node] = one
    result.results = [_merge(row, memory, rng) for row in rows]
    return result


def _merge(row: BoundCircuit, memory: bool, rng: np.random.Generator) -> ExperimentResult:
    found = [row.results[node].data.to_dict() for node in range(len(row.shots))]
    order = rng.permutation(int(row.shots.sum()))

    def by_shot(key: str) -> list[Any]:
        listed = [
            x for data, count in zip(found, row.shots, strict=True) for x in data[key][:count]
        ]
        return [listed[j] for j in order] if len(listed) == len(order) else listed

    merged: dict[str, object] = {}
    if "memory" in found[0]:
        outcomes = _misread(row, by_shot("memory"), rng)
        merged = {"counts": dict(Counter(outcomes))} | ({"memory": outcomes} if memory else {})
    for label, kind in row.saves.items():
        if kind == "average":
            merged[label] = _mean([data[label] for data in found], row.weights.tolist())
        elif kind == "list":
            merged[label] = by_shot(label)
        else:  # as with any noise on Aer, a pure state is that of one shot
            merged[label] = found[rng.choice(len(found), p=row.shots / len(order))][label]
    result = copy.copy(row.results[0])
    result.data, result.shots = ExperimentResultData(**merged), len(order)
    return result


def _misread(row: BoundCircuit, outcomes: list[str], rng: np.random.Generator) -> list[str]:
    """Apply the readout errors to outcomes in hexadecimal. No gate depends on one."""
    if not row.misread:
        return outcomes
    size = -(-row.circuit.num_clbits // 8)
    packed = b"".join(int(outcome, 16).to_bytes(size, "little") for outcome in outcomes)
    bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(-1, size), 1, bitorder="little")
    for clbit, chances in row.misread.items():
        bits[:, clbit] ^= rng.random(len(bits)) < np.take(chances, bits[:, clbit])
    return [hexadecimal(shot) for shot in np.packbits(bits, 1, "little")]


def _mean(values: list[Any], weights: list[float]) -> Any:
    if isinstance(values[0], dict):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: _mean([value.get(key, 0.0) for value in values], weights) for key in keys}
    terms = [weight * value for weight, value in zip(weights, values, strict=True)]
    return sum(terms[1:], terms[0])
