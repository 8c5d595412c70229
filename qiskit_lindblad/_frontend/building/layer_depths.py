"""How often a layer is repeated."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError, whole_number
from ..._algebra.paulis import Array
from ..._core.base import backend_facts, settings
from ..._core.layers.clusters import WAITS
from ..._core.layers.layer import Layer
from .layer_schedule import published
from .options import MAX_DELAYS

MAX_DEPTH = 100_000
# The exponent of the median cluster's decay at the last depth. On a 156-qubit Heron, 0.5 gave the
# better phases and 1 the better gate errors.
_DECAY = 0.75
_UNPUBLISHED = 128  # layers: suits gate errors from 0.03% to 3%
_DEEPEST = 512  # by default: phases of 0.1 rad then still change slowly between the first depths
_FEWEST_CYCLES = 4


def plain_depths(value: Any) -> list[int]:
    """The ``depths`` option as rising whole numbers."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise LindbladError(f"depths must be a list, such as [0, 2, 8, 32]; got {value!r}.")
    depths = sorted(whole_number("Each depth", depth, 0, MAX_DEPTH) for depth in value)
    if len(set(depths)) < len(depths) or not 2 <= len(depths) <= MAX_DELAYS:
        raise LindbladError(
            f"depths must be 2 to {MAX_DELAYS:,} different numbers of layers; got {value!r}."
        )
    return depths


def layer_depths(
    layer: Layer,
    target: Any,
    depths: Iterable[int] | None = None,
    count: int = 16,
    max_delay: float | None = None,
) -> Array:
    """The numbers of layers: whole cycles, rising. Their times are these times ``layer.step``.

    Without ``depths`` they are ``count`` Chebyshev extrema from zero, or fewer if there are not
    as many cycles. The last lasts ``max_delay`` seconds, or follows from the published errors.
    """
    cycle = layer.cycle
    if depths is not None:
        if broken := [depth for depth in depths if depth % cycle]:
            raise LindbladError(
                f"The layer closes after {cycle} repetitions, so each depth must be a multiple of "
                f"{cycle}; got {broken[0]}."
            )
        return np.array(sorted(depths))
    if max_delay is None:
        cycles = max(round(_default_depth(layer, target) / cycle), _FEWEST_CYCLES)
    elif layer.duration is None:
        raise LindbladError(
            "The backend gives no duration for the layer, so max_delay has no meaning; give depths."
        )
    else:
        cycles = int(min(max_delay / layer.duration + 1e-6, 2 * MAX_DEPTH) / cycle)
        if not 1 <= cycles <= MAX_DEPTH / cycle:
            raise LindbladError(
                f"max_delay must hold from one cycle of the layer, {cycle * layer.duration:.3g} s, "
                f"to {MAX_DEPTH:,} layers; got {max_delay:g} s."
            )
    count = min(count, cycles + 1)
    rank = np.arange(count)  # nodes that round to one cycle move apart, towards the middle
    nodes = np.round(settings.chebyshev_delays(cycles, count)).astype(int)
    return cycle * nodes.clip(rank, cycles - rank[::-1])


def _default_depth(layer: Layer, target: Any) -> float:
    """Where the median cluster's Pauli expectations have fallen by exp(−_DECAY)."""
    home = {q: cluster.qubits for cluster in layer.clusters for q in cluster.qubits}
    decay = dict.fromkeys((home.get(q, (q,)) for q in layer.qubits), 0.0)
    for op in layer.operations if target is not None else ():
        place = home.get(op.qubits[0], op.qubits)
        if op.name == "delay":
            times = [t for t in backend_facts.coherence_times(target, op.qubits[0]) if t]
            decay[place] += op.params[0] / min(times, default=np.inf) / len(place)
        elif (
            op.name not in WAITS
            and (error := published(target, op, "error") or 0) < backend_facts.USELESS_GATE
        ):
            decay[place] += error / (1 - 0.5 ** len(op.qubits))
    widest = max(map(len, decay))  # two-qubit gates set the window, if there are any
    known = [rate for place, rate in decay.items() if rate > 0 and len(place) == widest]
    return min(_DECAY / float(np.median(known)), _DEEPEST) if known else _UNPUBLISHED
