"""When each circuit of a run takes its turn, and the labels that it carries."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.paulis import Ints
from ..._core.base import settings
from ..._core.layers.layer import Layer
from ..._design.circuit_group import CircuitGroup
from .workload import JobShare, Workload

Labels = dict[str, Any]
"""The metadata of a circuit or a PUB."""

ROW_LABELS = {"preps": "prep", "bases": "basis", "variants": "variant"}
"""What a PUB lists for each of its rows, and the name of that label on a bound circuit."""

SHARED_LABELS = ("xval", "round", "depth", "layer", "echoes")
"""What all rows of a PUB share."""


class RowRange(NamedTuple):
    """Some rows of one group, which run together."""

    group: int
    rows: slice
    round: int


class Timetable:
    """The circuits of a run in the order of time. Each step visits the groups in its own order.

    Args:
        groups: The run, with a column for each of the experiment's qubits.
        layers: The run's layers, by whose places its circuits name them.
        work: Its sizes.
        seed: Fixes the orders.
    """

    def __init__(
        self, groups: Sequence[CircuitGroup], layers: Sequence[Layer], work: Workload, seed: int
    ) -> None:
        self.groups, self._work = groups, work
        self._layers = [None if s.layer is None else layers.index(s.layer) for s in groups]
        self._order = shuffles(work.steps, len(groups), [seed, 1])
        # For each step and group, the rows that ran before it.
        self._done = np.column_stack(
            [
                np.searchsorted(work.steps_of(s), np.arange(work.steps + 1))
                for s in range(len(groups))
            ]
        )

    def blocks(self, piece: JobShare | None, bound: bool) -> Iterator[RowRange]:
        """A job's circuits, or those of all: one by one if ``bound``, or else round by round."""
        steps, rounds = self._work.steps, self._work.rounds
        piece = piece or JobShare(0, 0, range(steps), slice(None))
        for turn, members in groupby(piece.steps, lambda step: step * rounds // steps):
            run = list(members)
            for first, last in zip(run, run, strict=True) if bound else [(run[0], run[-1])]:
                start, stop = self._done[first].tolist(), self._done[last + 1].tolist()
                present = [s for s in self._order[first].tolist() if stop[s] > start[s]]
                for s in present[piece.places]:
                    yield RowRange(s, slice(start[s], stop[s]), turn + piece.sweep * rounds)

    def labels(self, block: RowRange, bound: bool) -> Labels:
        """The metadata of a block's bound circuit, or of its PUB."""
        group = self.groups[block.group]
        shared: Labels = {"xval": float(group.delay), "round": block.round}
        if group.layer is not None:
            shared |= {"depth": int(group.depth), "layer": self._layers[block.group]}
        if group.echoes is not None:
            shared["echoes"] = "".join(map(str, group.echoes[::-1].tolist()))
        rows = {
            "preps": settings.to_labels(group.preps[block.rows], settings.PREP_LETTERS),
            "bases": settings.to_labels(group.bases[block.rows], settings.BASIS_LETTERS),
        }
        if group.variants:
            rows["variants"] = list(group.variants[block.rows])
        if bound:
            return shared | {ROW_LABELS[name]: column[0] for name, column in rows.items()}
        # A plain ExperimentData refuses a PUB of several rows without this flag.
        return shared | rows | {"average_params": True}


def shuffles(count: int, length: int, seed: list[int]) -> Ints:
    """``count`` permutations of so many places."""
    return np.random.default_rng(seed).permuted(np.tile(np.arange(length), (count, 1)), axis=1)
