"""How often a layer is repeated."""

from collections.abc import Iterable

import numpy as np
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError, whole_number
from ..._algebra.paulis import Array
from ..._core.base import settings
from ..._core.layers.layer import Layer
from ..._design.layer_runs import default_depth
from .options import MAX_DELAYS

MAX_DEPTH = 100_000
_FEWEST_CYCLES = 4


def plain_depths(value: object) -> list[int]:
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
    target: Target | None,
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
        cycles = max(round(default_depth(layer, target) / cycle), _FEWEST_CYCLES)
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
