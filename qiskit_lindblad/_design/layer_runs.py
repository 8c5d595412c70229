"""The circuits that learn gates: which variants, at which depths, in which shares.

Plain repetition gives the phases. Fixed Paulis between the repeats make every other coherent term
add up in some variant, and shallow circuits suffice for that. Random π pulses echo slow noise and
turn what keeps no phase into a decay, so they give the gate error, and get the most shots. The
same pulses without the layer measure what must not be charged to it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit.quantum_info import PTM, Operator, Pauli
from qiskit.transpiler import Target

from .._algebra.paulis import Array, Floats
from .._algebra.regions import Region
from .._backend import properties
from .._backend.facts import BackendFacts
from .._core.base import settings as codes
from .._core.layers.clusters import WAITS, Cluster, Operation, closure
from .._core.layers.known_terms import rotation_axis
from .._core.layers.layer import Layer
from .._core.layers.variants import Variant, num_roles, parse_variant, pulse_time
from .circuit_group import CircuitGroup

# The exponent of the median cluster's decay at the last plain depth. On a 156-qubit Heron, 0.5
# gave the better phases and 1 the better gate errors.
_DECAY = 0.75
_UNPUBLISHED = 128  # layers: suits gate errors from 0.03% to 3%
_DEEPEST = 512  # by default: phases of 0.1 rad then still change slowly between the first depths
# Random variants stop short of the plain depth, since their pulses decay too, and at these depths,
# by the size of the clusters, since each repeat sends angles of its own.
_RANDOM_REACH, _DEEPEST_RANDOM = 0.6, {1: 256, 2: 256, 3: 64}
_DEEPEST_FIXED = {1: 256, 2: 96, 3: 32}  # beyond, phases and neighbours detune the resonance
_PLAIN_SHARE = 1 / 3  # of a layer's run: keeps the average generator's crosstalk near 0.2 mrad
# The weight of the deepest fixed variants, by the size of the clusters. A device's model is for
# predictions, whose errors come mostly from angles, and above all from those of sx.
_LAYER_ANGLES, _DEVICE_ANGLES = {1: 3.0, 2: 1.0, 3: 1.0}, {1: 9.0, 2: 3.0}
_FEWEST_PLAIN = {1: 12, 2: 36, 3: 60}  # settings at each depth that the average generator needs
_FEWEST_VARIANTS = 32  # circuits; fewer cannot tell the pulses' errors from the gate's
# Each depth needs enough circuits that some see each term, or the fit may lose its way to the next.
# That never takes more than a fixed share of a small run.
_FEWEST_IN_PART, _FEWEST_ODD, _LARGEST_FLOOR = 6, 12, 0.05
_FEWEST_DEVICE_SETTINGS = 80  # a pair's fit then has six outcomes for each parameter
_DEVICE_CIRCUITS = {1: 1.8, 2: 3.0}  # for each setting, in a layer of one- or two-qubit gates
_SINES = 4  # settings that show the sine of a lone qubit's turn, for each that shows its cosine
# From so many gates in a layer, some are several times worse than the median. Their phases are then
# the least precise results, and need shallower circuits and settings that show a phase.
_CROWD = 6
_DRAWS = 10**9

# How often a qubit that starts on each axis (rows) is read on each (columns).
_Table = tuple[tuple[int, ...], ...]
_EVEN: _Table = ((1, 1, 1), (1, 1, 1), (1, 1, 1))
_PHASES: _Table = ((1, 1, 0), (1, 1, 0), (0, 0, 3))  # for gates that keep Z
_ALIGNED: _Table = ((6, 2, 0), (2, 6, 0), (0, 0, 9))  # for decay, where the ideal is a Pauli
_EQUATOR: _Table = ((1, 1, 0), (1, 1, 0), (0, 0, 0))
_POLES: _Table = ((0, 0, 0), (0, 0, 0), (0, 0, 1))


class _Allocation(NamedTuple):
    """Circuits of one template, before they are counted and drawn."""

    share: float
    depth: int
    flips: tuple[bool, ...] | None = None  # of a fixed variant
    random: bool = False
    bare: bool = False
    table: _Table | None = _EVEN  # None: for a lone qubit, across the axis of its turn


def layer_groups(
    layer: Layer,
    qubits: Region,
    depths: Sequence[int] | Array,
    settings: int,
    seed: int,
    target: Target | None,
    *,
    only_these_depths: bool = False,
) -> list[CircuitGroup]:
    """A layer's run: ``len(depths) * settings`` circuits, with variants where it can have any.

    Args:
        layer: The scheduled layer.
        qubits: The physical qubits that are prepared and read.
        depths: Those of plain repetition: whole cycles, rising.
        settings: The circuits for each depth, of which the variants take a share.
        seed: Fixes the settings and the random pulses.
        target: The backend's target, or None.
        only_these_depths: Move each variant to the nearest of ``depths``.
    """
    depths = [int(depth) for depth in depths]
    pulse, size = pulse_time(layer, target), num_roles(layer)
    plain = settings
    if pulse is not None:
        plain = max(round(_PLAIN_SHARE * settings), min(_FEWEST_PLAIN[size], 2 * settings // 3))
        plain = plain if (settings - plain) * len(depths) >= _FEWEST_VARIANTS else settings
    preps, bases = codes.draw_settings(len(qubits), len(depths), plain, seed)
    rng = np.random.default_rng([seed, 3])
    groups = []
    for j, depth in enumerate(depths):
        rows = rng.permutation(plain)
        groups.append(
            CircuitGroup(depth * layer.step, preps[j, rows], bases[j, rows], None, layer, depth)
        )
    if pulse is None or plain == settings:
        return groups
    parts = list(_variant_parts(layer, depths[-1], _LAYER_ANGLES[size]))
    if only_these_depths:
        parts = [part._replace(depth=_nearest(part.depth, depths)) for part in parts]
    return groups + _drawn(layer, qubits, parts, (settings - plain) * len(depths), pulse, rng)


def device_groups(
    layers: Sequence[Layer], qubits: Region, settings: int, seed: int, target: Target
) -> list[CircuitGroup]:
    """The gate part of a device's run: these layers, and ``sx`` and ``x`` on every qubit.

    The one-qubit layers are made here. Each has ``sx`` on qubits of which no two are coupled,
    and its variants measure ``x``.

    Args:
        layers: The scheduled layers of two-qubit gates. Any others are ignored.
        qubits: The physical qubits that are prepared and read.
        settings: The scale: a two-qubit layer gets three times as many circuits, but at least 240.
        seed: Fixes the settings and the random pulses.
        target: The backend's target.
    """
    rng, groups = np.random.default_rng([seed, 4]), []
    for layer in [*pulse_layers(qubits, target), *(x for x in layers if x.pairs)]:
        size, deepest = min(num_roles(layer), 2), default_depth(layer, target)
        count = round(_DEVICE_CIRCUITS[size] * max(settings, _FEWEST_DEVICE_SETTINGS))
        pulse, parts = pulse_time(layer, target), list(_plain_parts(layer, deepest))
        if pulse is not None:
            parts += _variant_parts(layer, deepest, _DEVICE_ANGLES[size])
        groups += _drawn(layer, qubits, parts, count, pulse or 0.0, rng)
    return groups


def pulse_layers(qubits: Region, target: Target) -> list[Layer]:
    """Layers of ``sx`` that hold each qubit once, and never two coupled ones."""
    able = [q for q in qubits if target.instruction_supported("sx", (q,))]
    graph = rx.PyGraph()
    node = dict(zip(able, graph.add_nodes_from(able), strict=True))
    pairs = properties.coupled_pairs(target, able) or []
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in pairs])
    colours = rx.two_color(graph) or rx.graph_greedy_color(graph)
    layers, facts = [], BackendFacts(target)
    for colour in sorted(set(colours.values())):
        gates = tuple(Operation("sx", (q,)) for q in able if colours[node[q]] == colour)
        longest = facts.longest("sx", [gate.qubits[0] for gate in gates])
        layers.append(Layer(gates, facts.on_grid(longest, up=True) or None))
    return layers


def default_depth(layer: Layer, target: Target | None) -> float:
    """The layers after which the median cluster's signal has fallen by exp(−3/4), at most 512."""
    home = {q: cluster.qubits for cluster in layer.clusters for q in cluster.qubits}
    decay = dict.fromkeys((home.get(q, (q,)) for q in layer.qubits), 0.0)
    for op in layer.operations if target is not None else ():
        if op.name != "barrier":
            place = home.get(op.qubits[0], op.qubits)
            decay[place] += _decay(op, target) / (len(place) if op.name in WAITS else 1)
    widest = max(map(len, decay))  # two-qubit gates set the window, if there are any
    known = [rate for place, rate in decay.items() if rate > 0 and len(place) == widest]
    return min(_DECAY / float(np.median(known)), _DEEPEST) if known else _UNPUBLISHED


def _decay(operation: Operation, target: Target) -> float:
    """The exponent by which an operation shrinks Pauli expectations, by the published values."""
    if operation.name == "delay":
        times = [t for t in properties.coherence_times(target, operation.qubits[0]) if t]
        return operation.params[0] / min(times, default=math.inf)
    error = BackendFacts(target).error(*operation[:2]) or 0.0
    return error / (1 - 0.5 ** len(operation.qubits)) * (error < properties.USELESS_GATE)


def _whole(depth: float, layer: Layer) -> int:
    """The nearest depth after which the layer and its pulses have closed, up to a Pauli."""
    cycle = math.lcm(layer.cycle, 2)
    return cycle * max(round(depth / cycle), 1)


def _nearest(depth: int, depths: Sequence[int]) -> int:
    return min((d for d in depths if d), key=lambda d: abs(math.log(d / depth)))


def _reach(layer: Layer, deepest: float) -> int:
    """The depth of the deepest random variants."""
    return _whole(min(_RANDOM_REACH * deepest, _DEEPEST_RANDOM[num_roles(layer)]), layer)


def _keeps_z(layer: Layer) -> bool:
    return all(np.allclose(np.abs(np.diag(c.unitary)), 1) for c in layer.clusters)


def _is_crowded(layer: Layer) -> bool:
    return len(layer.pairs) >= _CROWD


def _ladder(layer: Layer, low: float, middle: float, deep: float) -> list[tuple[float, float]]:
    """Shares, each with its depth as a part of the deepest."""
    if _is_crowded(layer):
        return [(low, 1 / 12), (middle + deep / 2, 1 / 3), (deep / 2, 1)]
    return [(low, 1 / 16), (middle, 1 / 4), (deep, 1)]


def _plain_parts(layer: Layer, deepest: float) -> Iterator[_Allocation]:
    """Plain repetition in a device's run, with shares beside those of the variants."""
    last, table = _reach(layer, deepest), _PHASES if _keeps_z(layer) else None
    yield _Allocation(0.05, 0)
    for share, part in _ladder(layer, 0.03, 0.07, 0.16):
        yield _Allocation(share, _whole(part * last, layer), table=table)


def _variant_parts(layer: Layer, deepest: float, angles: float) -> Iterator[_Allocation]:
    """The variants, with shares that add up to about 1 if the weight on ``angles`` is 1.

    The deepest of each kind have about the shares that minimise the variances of a Heron's gate
    error and coherent terms. The shallower ones lead up to them, and serve a gate that is far
    worse than was published.
    """
    size, last = num_roles(layer), _reach(layer, deepest)
    none, every = (False,) * size, (True,) * size
    for odd in (1, 3):  # a dead gate, or a phase beyond π/2, is an identity after a whole cycle
        yield _Allocation(0.025, odd, none)
    if size == 1 and layer.cycle == 2:  # no variant adds up the angle of an x gate's axis
        yield from (_Allocation(0.1, depth, none, table=_EQUATOR) for depth in (1, 2))
    rungs = [(0.02 + 0.01 * angles, 1 / 16), (0.025 + 0.015 * angles, 1 / 4), (0.08 * angles, 1)]
    masks, fixed = _masks(layer), min(_DEEPEST_FIXED[size], last)
    for flips, (share, part) in product(masks, rungs):
        yield _Allocation(share / len(masks), _whole(part * fixed, layer), flips, table=None)
    table = _PHASES if _is_crowded(layer) and _keeps_z(layer) else _ALIGNED
    for share, part in _ladder(layer, 0.04, 0.05, 0.5):
        yield _Allocation(share, _whole(part * last, layer), random=True, table=table)
    yield _Allocation(0.16, _whole(1.5 * last, layer), random=True, bare=True, table=table)
    for share, part in rungs if size == 1 else rungs[:2]:
        yield _Allocation(0.4 * share, _whole(part * last, layer), every, bare=True, table=None)


def _masks(layer: Layer) -> list[tuple[bool, ...]]:
    """Which roles get an ``x`` in the fixed variants: none, all, and what else a gate needs."""
    size = num_roles(layer)
    chosen = [(False,) * size, (True,) * size]
    kinds = list({cluster.gates: cluster for cluster in layer.clusters}.values())

    def reached(masks: Sequence[tuple[bool, ...]]) -> int:
        spans = (sum(_amplified(cluster, flips) for flips in masks) for cluster in kinds)
        return sum(np.linalg.matrix_rank(span, 1e-6) for span in spans)

    for flips in product((False, True), repeat=size):
        if reached([*chosen, flips]) > reached(chosen):
            chosen.append(flips)
    return chosen


def _amplified(cluster: Cluster, flips: tuple[bool, ...]) -> Floats:
    """The sum of the projectors on the Hamiltonians that each variant of a mask adds up."""
    size = len(cluster.qubits)
    total = np.zeros((4**size, 4**size))
    for letters in product(*("XY" if flip else "IZ" for flip in flips[:size])):
        step = Pauli("".join(letters[::-1])).to_matrix() @ cluster.unitary
        _, sizes, vectors = np.linalg.svd(PTM(Operator(step)).data.real - np.eye(4**size))
        total += vectors[sizes < 1e-6].T @ vectors[sizes < 1e-6]
    return total


def _drawn(
    layer: Layer,
    qubits: Region,
    parts: Sequence[_Allocation],
    circuits: int,
    pulse: float,
    rng: np.random.Generator,
) -> list[CircuitGroup]:
    """Share out exactly so many circuits, and draw their settings and pulses."""
    shares: dict[_Allocation, float] = {}
    whole = sum(part.share for part in parts)
    for part in parts:
        fewest = _FEWEST_ODD if part.depth % 2 else _FEWEST_IN_PART
        least = min(fewest / circuits, _LARGEST_FLOOR) * whole
        kind = part._replace(share=0)
        shares[kind] = shares.get(kind, 0.0) + max(part.share, least)
    edges = np.cumsum([0, *shares.values()])
    counts = np.diff(np.round(circuits * edges / edges[-1])).astype(int).tolist()
    groups = []
    for part, count in zip(shares, counts, strict=True):
        if count:
            labels = _labels(part, count, pulse, rng)
            preps, bases = _settings(layer, qubits, part, labels or [""] * count, rng)
            groups.append(
                CircuitGroup(part.depth * layer.step, preps, bases, None, layer, part.depth, labels)
            )
    return groups


def _labels(
    part: _Allocation, count: int, pulse: float, rng: np.random.Generator
) -> tuple[str, ...]:
    if part.random:
        draws = rng.integers(_DRAWS, size=count).tolist()
        return tuple(Variant("", draw, part.bare, pulse).label for draw in draws)
    if part.flips is None:
        return ()
    choices = ["".join(x) for x in product(*("XY" if flip else "IZ" for flip in part.flips))]
    chosen = rng.permutation(np.resize(rng.permutation(choices), count)).tolist()
    return tuple(Variant(x, None, part.bare, pulse * any(part.flips)).label for x in chosen)


def _settings(
    layer: Layer, qubits: Region, part: _Allocation, labels: Sequence[str], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Preparations and bases that suit each variant. Qubits without a gate stay on the Z axis."""
    home = {q: cluster for cluster in layer.clusters for q in cluster.qubits}
    kinds = np.array([parse_variant(label).paulis for label in labels])
    drawn = np.full((len(labels), len(qubits)), 3 * codes.GROUND + codes.Z_AXIS, np.uint8)
    watched = part.flips is None and not part.random and bool(layer.pairs)
    for column, q in enumerate(qubits):
        if q in home:
            drawn[:, column] = _of_gated(home[q], part, kinds, rng)
        elif watched:
            drawn[:, column] = _dealt(_POLES, len(labels), rng)
    return drawn // 3, drawn % 3


def _of_gated(
    cluster: Cluster, part: _Allocation, paulis: Array, rng: np.random.Generator
) -> Array:
    """The settings of a qubit of a cluster, in circuits with these fixed Paulis."""
    if part.table is not None or len(cluster.qubits) > 1:
        return _dealt(part.table or _EVEN, len(paulis), rng)
    drawn = np.zeros(len(paulis), int)
    for letters in np.unique(paulis).tolist():
        table = _across(cluster.gates * (not part.bare), letters[:1] or "I", part.depth)
        drawn[paulis == letters] = _dealt(table, int((paulis == letters).sum()), rng)
    return drawn


def _dealt(table: _Table, count: int, rng: np.random.Generator) -> Array:
    """So many settings, as 3·preparation + basis, as near to the table's shares as can be."""
    pool = np.repeat(np.arange(18), np.repeat(table, 2, axis=0).ravel())
    return rng.permutation(np.resize(rng.permutation(pool), count))


@lru_cache(maxsize=256)
def _across(gates: tuple[Operation, ...], letter: str, depth: int) -> _Table:
    """The settings in which one qubit shows the sine of the turn that a variant adds up.

    A few show its cosine, which tells a large turn from its supplement.
    """
    step = Pauli(letter).to_matrix() @ closure(gates, 1)[0]
    if (axis := rotation_axis(step)) is None:
        return _EVEN
    whole = np.linalg.matrix_power(PTM(Operator(step)).data.real[1:, 1:], depth)
    sine, cosine = whole @ np.cross(np.eye(3), axis), whole @ (np.eye(3) - np.outer(axis, axis))
    weights = np.round(_SINES * sine**2 + cosine**2).astype(int).T
    return tuple(map(tuple, weights.tolist()))
