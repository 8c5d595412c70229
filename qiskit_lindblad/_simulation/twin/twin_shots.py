"""Slow noise on Aer: a circuit's shots are divided among frequency offsets, and joined again."""

import copy
import math
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZGate
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit_aer.jobs import AerJob

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..binding import Binds, count_rows
from ..effects import quadrature

_EXACT_SAVES_UP_TO = 4096  # nodes; past this and the shots, saved averages have sampling noise


class Offsets:
    """The Z rotations by which frequency offsets enter a circuit."""

    def __init__(self) -> None:
        self.angles: dict[tuple[int, float], Parameter] = {}  # by qubit and seconds
        self.exposure: dict[int, float] = {}

    def gate(self, qubit: int, seconds: float) -> RZGate:
        """One more rotation. Its label keeps a noise model's errors of ``rz`` off it."""
        if (qubit, seconds) not in self.angles:
            self.angles[qubit, seconds] = Parameter(f"_slow_noise_{len(self.angles)}")
        self.exposure[qubit] = self.exposure.get(qubit, 0.0) + seconds
        return RZGate(self.angles[qubit, seconds], label="slow_noise")

    def __bool__(self) -> bool:
        return bool(self.angles)


@dataclass
class Row:
    """One circuit with one row of its own parameters, at each node of the slow noise."""

    circuit: QuantumCircuit
    saves: dict[str, str]  # the kind of each saved value, by label
    values: dict[Parameter, Array]
    shots: Array
    weights: Array
    results: dict[int, ExperimentResult] = field(default_factory=dict)


def divide(
    circuit: QuantumCircuit,
    binds: Binds,
    offsets: Offsets,
    slow: Mapping[int, tuple[float, ...]],
    shots: int,
    rng: np.random.Generator,
) -> list[Row]:
    """Let each shot of each row draw its offsets."""
    saves = {i.label: i.operation._subtype for i in circuit.data if i.name.startswith("save_")}
    if any(kind.startswith("c_") for kind in saves.values()):
        raise LindbladError(
            "With slow noise the twin cannot save data conditional on outcomes; drop "
            "conditional=True, or pass slow_noise=SlowNoise()."
        )
    error = quadrature.tolerance(shots) / max(len(offsets.exposure), 1)
    rules = [
        quadrature.offsets(slow[q][0], slow[q][1], t, error) for q, t in offsets.exposure.items()
    ]
    nodes = math.prod(len(weights) for _, weights in rules)
    column = {q: j for j, q in enumerate(offsets.exposure)}
    rows = []
    for row in range(count_rows(set(circuit.parameters) - set(offsets.angles.values()), binds)):
        if not rules or (saves and nodes <= max(shots, _EXACT_SAVES_UP_TO)):
            hertz = np.array(list(product(*(x for x, _ in rules))))
            weights = np.prod(list(product(*(w for _, w in rules))), axis=1)
            counts = rng.multinomial(shots, weights / weights.sum())
        else:
            drawn = np.column_stack([rng.choice(x, shots, p=w) for x, w in rules])
            hertz, counts = np.unique(drawn, axis=0, return_counts=True)
            weights = counts / shots
        values = {p: np.full(len(counts), np.ravel(x)[row]) for p, x in binds.items()}
        for (q, seconds), angle in offsets.angles.items():
            values[angle] = -2 * np.pi * seconds * hertz[:, column[q]]
        rows.append(Row(circuit, saves, values, counts, weights))
    return rows


def submit(
    backend: Any,
    run: Callable[..., AerJob],
    rows: Sequence[Row],
    memory: bool,
    rng: np.random.Generator,
    options: Mapping[str, Any],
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
    rows: Sequence[Row],
    memory: bool,
    rng: np.random.Generator,
    parts: Sequence[tuple[AerJob, list[tuple[Row, int]]]],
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


def _merge(row: Row, memory: bool, rng: np.random.Generator) -> ExperimentResult:
    found = [row.results[node].data.to_dict() for node in range(len(row.shots))]
    order = rng.permutation(int(row.shots.sum()))

    def by_shot(key: str) -> list[Any]:
        listed = [
            x for data, count in zip(found, row.shots, strict=True) for x in data[key][:count]
        ]
        return [listed[j] for j in order] if len(listed) == len(order) else listed

    merged: dict[str, Any] = {}
    if "memory" in found[0]:
        outcomes = by_shot("memory")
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


def _mean(values: list[Any], weights: list[float]) -> Any:
    if isinstance(values[0], dict):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: _mean([value.get(key, 0.0) for value in values], weights) for key in keys}
    terms = [weight * value for weight, value in zip(weights, values, strict=True)]
    return sum(terms[1:], terms[0])
