"""Sorting items into lists by a key."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
Label = TypeVar("Label", bound=Hashable)


def group_by(items: Iterable[Item], key: Callable[[Item], Label]) -> dict[Label, list[Item]]:
    """The items of each key, in their order. Unlike ``itertools.groupby``, it needs no sorting."""
    groups: dict[Label, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
