"""Rounds: the passes through the settings into which a run is divided."""

from collections.abc import Sequence

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from .provenance import RunInfo


def parse_rounds(rounds: Sequence[int] | Array | None, count: int) -> Array:
    """The round of each of ``count`` circuits; all 0 where they are unknown."""
    if rounds is None:
        return np.zeros(count, np.int64)
    try:
        values = np.asarray(rounds, float)
    except (TypeError, ValueError):
        values = np.full(count, np.nan)
    whole = (values >= 0) & (values < 2**31) & (values == values.round())
    if values.shape != (count,) or not whole.all():
        raise LindbladError(
            f"rounds must hold a whole number, 0 or more, for each of the {count} circuits."
        )
    return values.astype(np.int64)


def round_shifts(rounds: Sequence[Array], runs: Sequence[RunInfo]) -> list[int]:
    """What to add to the rounds of each run so that no two share one, the earliest run first.

    All runs without rounds count as one.
    """
    shifts = [0] * len(runs)
    taken: set[int] = set()
    unknown: int | None = None
    for j in sorted(range(len(runs)), key=lambda j: runs[j].started()):
        own = np.unique(rounds[j])
        shifts[j] = 0 if taken.isdisjoint(own.tolist()) else max(taken) + 1
        if not own.any():
            shifts[j] = unknown = shifts[j] if unknown is None else unknown
        taken.update((own + shifts[j]).tolist())
    return shifts
