"""Where to draw each qubit. Neighbours stand about one apart, and y points down."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import rustworkx as rx
from scipy import linalg
from scipy.spatial import KDTree

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, components, graph_of

_LONGEST_CYCLE = 12  # of the heavy-hex lattice
_EFFORT = 10**8  # moves × qubits², which bounds a layout to about a second
_GAP = 1.4  # between parts that no pair joins
_ASPECT = 1.6


def shortcuts(num_qubits: int, pairs: Sequence[Region]) -> set[Region]:
    """The pairs that join qubits otherwise further apart than any lattice's cycles allow.

    Of the pairs on one long cycle, the first in the list is taken.
    """
    graph = graph_of(pairs, num_qubits)
    found: set[Region] = set()
    for a, b in pairs:
        graph.remove_edge(a, b)
        detour = dict(rx.dijkstra_shortest_path_lengths(graph, a, lambda _: 1.0, goal=b))
        if detour.get(b, 0) >= _LONGEST_CYCLE:
            found.add((a, b))
        else:
            graph.add_edge(a, b, None)
    return found


def places(names: Region, pairs: Sequence[Region], coords: Mapping[int, Sequence[float]]) -> Array:
    """A point for each qubit of ``names``: on the device's grid if all of them have a place there.

    Otherwise the points follow ``pairs``, which hold positions in ``names``.
    """
    known = [tuple(coords.get(q, ()))[:2] for q in names]
    if len(names) > 1 and len({xy for xy in known if len(xy) == 2}) == len(names):
        points = np.array(known, float)
        if np.isfinite(points).all():
            return _spaced(points)
    return positions(len(names), pairs)


def positions(num_qubits: int, pairs: Sequence[Region]) -> Array:
    """Points whose distances follow those in the graph. Separate parts stand in rows."""
    graph = graph_of(pairs, num_qubits)
    parts = [list(part) for part in components(range(num_qubits), pairs)]
    shapes = [_connected(graph.subgraph(part)) for part in parts]
    width = math.sqrt(_ASPECT * sum(np.prod(shape.max(axis=0) + _GAP) for shape in shapes))
    points = np.zeros((num_qubits, 2))
    x = y = bottom = 0.0
    for part, shape in zip(parts, shapes, strict=True):
        if x and x + shape[:, 0].max() > width:
            x, y = 0.0, bottom + _GAP
        points[part] = shape + (x, y)
        x, bottom = points[part, 0].max() + _GAP, max(bottom, points[part, 1].max())
    return points


def _connected(graph: rx.PyGraph) -> Array:
    """Kamada and Kawai's layout, started from classical scaling, without which a lattice folds."""
    n = len(graph)
    if n <= 2:
        return np.column_stack([np.arange(n), np.zeros(n)])
    distance = rx.distance_matrix(graph)
    squares = distance**2
    gram = (squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares - squares.mean()) / 2
    values, vectors = linalg.eigh(gram, subset_by_index=(n - 2, n - 1))
    apart = np.random.default_rng(0).normal(0, 0.01, (n, 2))  # twins would share a point
    start = (vectors * np.sqrt(values.clip(min=0)) + apart) / distance.max()
    found = rx.kamada_kawai_layout(
        graph, dict(enumerate(start.tolist())), max_outer=min(20 * n, _EFFORT // n**2)
    )
    points = np.array([found[q] for q in range(n)])
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    return _spaced(points * np.where(points[0] > 0, -1, 1))


def _spaced(points: Array) -> Array:
    nearest = KDTree(points).query(points, 2)[0][:, 1]
    return (points - points.min(axis=0)) / np.median(nearest)
