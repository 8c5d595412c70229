"""The Hahn echoes of an idle run: on which qubits, at which delays, and with which settings.

A neighbour that is pulsed too keeps its zz, and dephases a qubit when it decays. So most echoes
pulse one group of uncoupled qubits alone, and leave the others in |0⟩. The rest pulse all qubits
together. That shows zz without slow noise, and tells slow noise that two qubits share from
correlated dephasing.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import rustworkx as rx

from .._algebra.errors import LindbladError, positive
from .._algebra.paulis import Array, Floats
from .._algebra.regions import graph_of
from .._core.base import settings
from .._core.base.settings import ALL_ON_EQUATOR_UP_TO, focused_settings, stratified
from .circuit_group import Drawn

USUAL_SHARE = 0.15  # of the time
_MAX_SHARE = 0.75  # beyond it, the late delays would have no plain circuit left
_MOST_GROUPS = 4  # each qubit gets one group's part of the time
_GROUPS_WITHOUT_A_GRAPH = 3  # keeps apart the first and second neighbours of a chain
# An echo tells most near 0.8·T2. Three times, as (percentile of the qubits' T2, factor), serve
# short- and long-lived qubits, and show whether one qubit's decay is exponential.
_ALONE_AT = ((85, 1.1), (50, 0.8), (15, 0.5))
_TOGETHER_AT = (50, 0.5)  # decaying neighbours dephase, so zz is seen best early
_TOGETHER = 0.25  # of the echoes' time
_TOGETHER_EQUATOR = 0.6  # on many qubits, where neighbours along Z give the clearest zz
_ROOM = 0.5  # of one delay's circuits, unless the share asks for more
_SLIVER = 0.25  # of the largest part: a smaller one is not worth a template of its own
_SPARE_ROOM = 1.25  # times the share: zero delay takes no echo, so the others take more
# Preparations +, −, r and l. Three in four are read along their own axis; the rest test the phase.
_PREPS = np.tile([0, 1, 2, 3], 4)
_BASES = np.array([0, 0, 1, 1] * 3 + [1, 1, 0, 0])
_ALONG = 0.75


@dataclass(frozen=True)
class EchoPlan:
    """Which circuits of an idle run are echoes.

    Attributes:
        groups: Each qubit's group, counted from 0.
        alone: For each delay, the share of its circuits that pulse one of the groups.
        together: Likewise, the share that pulse all qubits.
    """

    groups: tuple[int, ...]
    alone: Floats
    together: Floats

    @property
    def plain(self) -> Floats:
        """For each delay, the share of its circuits that have no echo."""
        return 1 - self.alone - self.together

    @property
    def of_one_qubit(self) -> Floats:
        """For each delay, the share that measure the height of one given qubit's echo."""
        return _ALONG * self.alone / (max(self.groups) + 1)

    def added_to(self, plain: Drawn, seed: int) -> Drawn:
        """The circuits with echoes in the place of some. Their number stays."""
        rng = np.random.default_rng([seed, 3])
        drawn = Drawn(*(x.copy() for x in plain))
        count = plain.preps.shape[1]
        for d, sizes in enumerate(self._sizes(count)):
            free = rng.permutation(count)
            for parts in self._blocks(sizes, rng):
                rows, free = np.split(free, [len(parts[0])])
                for table, part in zip(drawn, parts, strict=True):
                    table[d, rows] = part
        return drawn

    def _sizes(self, count: int) -> list[list[int]]:
        """For each delay, the circuits of each group and then of all together.

        What rounding drops at one delay is carried to the next. One circuit stays plain.
        """
        groups = max(self.groups) + 1
        wanted = count * np.column_stack([*[self.alone / groups] * groups, self.together])
        sizes = np.diff(wanted.cumsum(axis=0).round(), axis=0, prepend=0).astype(int)
        return np.diff(sizes.cumsum(axis=1).clip(max=count - 1), axis=1, prepend=0).tolist()

    def _blocks(
        self, sizes: list[int], rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        """The preparations, bases and echoes of each pattern at one delay."""
        width = len(self.groups)
        for group, size in enumerate(sizes[:-1]):
            pulsed = np.equal(self.groups, group)
            kind = (len(_PREPS) * stratified((size, width), rng)).astype(int)
            preps = np.where(pulsed, _PREPS[kind], settings.GROUND)
            yield preps, np.where(pulsed, _BASES[kind], settings.Z_AXIS), pulsed
        equator = 1.0 if width <= ALL_ON_EQUATOR_UP_TO else _TOGETHER_EQUATOR
        yield *focused_settings((sizes[-1], width), equator, 0.5, rng), np.ones(width)


def checked_share(value: object) -> float:
    """Return ``value``, which must be a share of the time for echoes."""
    if (share := positive("echo_share", value, or_zero=True)) > _MAX_SHARE:
        raise LindbladError(
            f"echo_share is a share of the run's time, from 0 to {_MAX_SHARE}; got {value!r}."
        )
    return share


def echo_groups(num_qubits: int, edges: Iterable[Sequence[int]] | None) -> tuple[int, ...]:
    """A group for each qubit, such that coupled qubits differ. With None, any may be coupled."""
    if edges is None:
        return tuple(q % _GROUPS_WITHOUT_A_GRAPH for q in range(num_qubits))
    graph = graph_of(map(tuple, edges), num_qubits)
    colours = rx.two_color(graph) or rx.graph_greedy_color(graph)
    found = [colours[q] % _MOST_GROUPS for q in range(num_qubits)]
    return tuple(np.unique(found, return_inverse=True)[1].tolist())


def place_echoes(
    delays: Floats,
    share: float,
    t2: Sequence[float | None],
    overhead: float,
    groups: tuple[int, ...],
) -> EchoPlan:
    """Give echoes a share of the time, at the delays nearest to where they tell most.

    Args:
        delays: Those of the run, each with as many circuits.
        share: Of the device time.
        t2: The qubits' T2 in seconds. If none is known, the last delay stands for it.
        overhead: The seconds of a shot beside its delay.
        groups: From :func:`echo_groups`.
    """
    known = [time for time in t2 if time and time < np.inf] or [delays[-1]]
    cost = (overhead + delays) / (overhead + delays).sum()
    room = np.where(delays > 0, max(_ROOM, _SPARE_ROOM * share), 0.0)

    def take(percentile: float, factor: float, part: float) -> Floats:
        """Fill the nearest delays in turn, until ``part`` of the time is taken."""
        best = min(factor * np.percentile(known, percentile), delays[-1])
        order = np.argsort(np.abs(delays - best) / (delays + best), kind="stable")
        taken = np.empty(len(delays))
        taken[order] = np.diff((room * cost)[order].cumsum().clip(max=part), prepend=0)
        taken[taken < _SLIVER * taken.max()] = 0
        taken *= part / max(taken.sum(), np.finfo(float).tiny)
        room[:] = (room - taken / cost).clip(min=0)
        return taken / cost

    joint = share * _TOGETHER * (len(groups) > 1)
    together = take(*_TOGETHER_AT, joint)
    alone = np.sum([take(*at, (share - joint) / len(_ALONE_AT)) for at in _ALONE_AT], axis=0)
    return EchoPlan(groups, alone, together)
