"""Circuits grouped by delay."""

import numpy as np

from ..._algebra.paulis import Array

_GROUP_CIRCUITS = 18  # one qubit's settings


def delay_groups(delays: Array) -> Array:
    """Number the circuits by delay, joining neighbouring delays that have few circuits."""
    _, index, counts = np.unique(delays, return_inverse=True, return_counts=True)
    needed = min(_GROUP_CIRCUITS, max(1, len(delays) // 8))
    group, held, labels = 0, 0, []
    for count in counts:
        labels.append(group)
        held += count
        if held >= needed:
            group, held = group + 1, 0
    return np.array(labels)[index]
