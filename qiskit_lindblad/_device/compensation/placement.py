"""The compiled search for the times of pulses.

Phase accrues from *sources*, each at a constant rate for a while, with a sign that every pulse in
one or two waits reverses. The sources add up to *terms*, whose weighted squares are the cost. One
wait at a time tries each number of pulses, from even spacings, and refines their times by
Gauss-Newton steps. Staggering between coupled qubits is what comes out.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.compiled import compiled
from ..._algebra.paulis import Bools, Floats, Ints

_COUNTS = (2, 4, 6, 8, 12, 16)
_MOST = _COUNTS[-1]
# Where even spacings start, in shares of the spacing. The first is symmetric, and is kept on a tie
# since it also cancels a frequency that drifts during the wait.
_OFFSETS = (0.5, 1.0, 0.0)
_SWEEPS = 3  # over all waits; a wait is revisited only if a neighbour has changed
_REFINEMENTS = 5
_WORTHWHILE = 0.05  # the share of a pulse's cost below which a gain is not pursued
_DAMPING = 1e-4  # of a Gauss-Newton step: among equal solutions it takes the nearest


class Waits(NamedTuple):
    """Where pulses may go. Times are in ticks.

    Attributes:
        first: The first of each wait's gaps, and the number of gaps at the end.
        low, high: The earliest and the latest start of a pulse in each gap.
        width: The time that a pulse takes up in each wait.
        centre: The time from its start to when it acts.
        pulse_cost: What it costs.
        flip_cost: What each tick costs that the qubit spends flipped.
        grid: Pulses start at its multiples.
    """

    first: Ints
    low: Floats
    high: Floats
    width: Floats
    centre: Floats
    pulse_cost: Floats
    flip_cost: Floats
    grid: float


class Sources(NamedTuple):
    """Phase that accrues at ``rate`` from ``begin`` to ``end``.

    Attributes:
        waits: The two waits whose pulses reverse it, of shape (sources, 2); −1 for none.
        terms: The term that it adds to under each weight, of shape (sources, weights).
    """

    begin: Floats
    end: Floats
    rate: Floats
    waits: Ints
    terms: Ints


class _Local(NamedTuple):
    """One wait's sources, cut at its neighbours' pulses, with its own numbers for the terms.

    Attributes:
        spans: Rows of begin, end and rate.
        terms: As for ``Sources``.
        rest: What each term has from other sources.
        weight: Each term's.
    """

    spans: Floats
    terms: Ints
    rest: Floats
    weight: Floats


def place(waits: Waits, sources: Sources, weights: Floats) -> tuple[Ints, Ints, Floats, float]:
    """Each pulse's wait and start, the cost of each term, and the cost of the pulses themselves."""
    count = len(waits.width)
    owner = sources.waits.ravel()
    order = np.argsort(owner, kind="stable")
    first = np.searchsorted(owner[order], np.arange(count + 1))
    phases = np.repeat(sources.rate * (sources.end - sources.begin), len(weights))
    totals = np.bincount(sources.terms.ravel(), phases).astype(float)
    weight = np.resize(weights, len(totals))

    gap_wait = np.repeat(np.arange(count), np.diff(waits.first))
    room = np.bincount(gap_wait, (waits.high - waits.low) // waits.width[gap_wait] + 1, count)
    room = np.where(np.isfinite(waits.pulse_cost) & (np.diff(first) > 0), room, 0).astype(np.int64)
    starts, counts = np.zeros((count, _MOST)), np.zeros(count, np.int64)
    _descend(waits, sources, first, order // 2, room, totals, weight, starts, counts)
    wait, spot = np.nonzero(np.arange(_MOST) < counts[:, None])
    start = starts[wait, spot]
    own = waits.pulse_cost[wait] + waits.flip_cost[wait] * start * (2 * (spot % 2) - 1)
    return wait, start.astype(np.int64), weight * totals**2, float(own.sum())


@compiled
def _descend(
    waits: Waits,
    sources: Sources,
    first: Ints,
    listed: Ints,
    room: Ints,
    totals: Floats,
    weight: Floats,
    starts: Floats,
    counts: Ints,
) -> None:
    """Improve ``starts`` and ``counts`` wait by wait, and keep the terms' ``totals`` current."""
    stale, number = room >= 2, np.full(len(totals), -1)
    for _ in range(_SWEEPS):
        for w in range(len(room)):
            if not stale[w]:
                continue
            own = listed[first[w] : first[w + 1]]
            local, names = _gather(w, own, waits, sources, starts, counts, number, weight)
            mine = _phases(local, starts[w, : counts[w]], waits.centre[w])
            for j in range(len(names)):
                local.rest[j] = totals[names[j]] - mine[j]
            stale[w] = False
            if _improve(w, waits, local, room[w], starts, counts):
                mine = _phases(local, starts[w, : counts[w]], waits.centre[w])
                for j in range(len(names)):
                    totals[names[j]] = mine[j]
                for source in own:
                    other = sources.waits[source, 0] + sources.waits[source, 1] - w
                    if other >= 0:
                        stale[other] = room[other] >= 2


@compiled
def _gather(
    w: int,
    own: Ints,
    waits: Waits,
    sources: Sources,
    starts: Floats,
    counts: Ints,
    number: Ints,
    weight: Floats,
) -> tuple[_Local, Ints]:
    """A wait's own problem, with ``rest`` still zero, and its terms. ``number`` is scratch."""
    size, levels = len(own) * (_MOST + 1), sources.terms.shape[1]
    spans, terms = np.empty((size, 3)), np.empty((size, levels), np.int64)
    names, weights = np.empty(len(own) * levels, np.int64), np.empty(len(own) * levels)
    used = rows = 0
    for source in own:
        for term in sources.terms[source]:
            if number[term] < 0:
                number[term], names[used], weights[used], used = used, term, weight[term], used + 1
        other = sources.waits[source, 0] + sources.waits[source, 1] - w
        begin, end, rate = sources.begin[source], sources.end[source], sources.rate[source]
        pulses = counts[other] if other >= 0 else 0
        for k in range(pulses + 1):
            until = min(end, starts[other, k] + waits.centre[other]) if k < pulses else end
            if until > begin:
                spans[rows, 0], spans[rows, 1], spans[rows, 2] = begin, until, rate
                for level in range(levels):
                    terms[rows, level] = number[sources.terms[source, level]]
                begin, rows = until, rows + 1
            rate = -rate
    for j in range(used):
        number[names[j]] = -1
    return _Local(spans[:rows], terms[:rows], np.zeros(used), weights[:used]), names[:used]


@compiled
def _phases(local: _Local, starts: Floats, centre: float) -> Floats:
    """Each term's total under some pulses."""
    totals = local.rest.copy()
    for row in range(len(local.spans)):
        begin, end = local.spans[row, 0], local.spans[row, 1]
        length = end - begin
        for k in range(0, len(starts), 2):
            length -= 2 * max(
                0.0, min(end, starts[k + 1] + centre) - max(begin, starts[k] + centre)
            )
        for term in local.terms[row]:
            totals[term] += length * local.spans[row, 2]
    return totals


@compiled
def _cost(w: int, waits: Waits, local: _Local, starts: Floats, totals: Floats) -> float:
    cost = len(starts) * waits.pulse_cost[w]
    for k in range(0, len(starts), 2):
        cost += waits.flip_cost[w] * (starts[k + 1] - starts[k])
    for j in range(len(totals)):
        cost += local.weight[j] * totals[j] ** 2
    return cost


@compiled
def _floor(w: int, waits: Waits, local: _Local) -> float:
    """A cost that no pulses can go below, even if they were free."""
    reach = np.zeros(len(local.rest))
    for row in range(len(local.spans)):
        for term in local.terms[row]:
            reach[term] += abs(local.spans[row, 2]) * (local.spans[row, 1] - local.spans[row, 0])
    length = waits.high[waits.first[w + 1] - 1] - waits.low[waits.first[w]]
    floor = min(0.0, waits.flip_cost[w] * length / 2)
    for j in range(len(reach)):
        floor += local.weight[j] * max(0.0, abs(local.rest[j]) - reach[j]) ** 2
    return floor


@compiled
def _improve(w: int, waits: Waits, local: _Local, room: int, starts: Floats, counts: Ints) -> bool:
    """Give a wait the best pulses that are found, and say whether they are new."""
    pulse, floor, changed = waits.pulse_cost[w], _floor(w, waits, local), False
    current, none = starts[w, : counts[w]], starts[w, :0]
    best = _cost(w, waits, local, current, _phases(local, current, waits.centre[w]))
    bare = _cost(w, waits, local, none, _phases(local, none, waits.centre[w]))
    if bare < best:
        best, counts[w], changed = bare, 0, True
    low, high = waits.low[waits.first[w]], waits.high[waits.first[w + 1] - 1]
    for count in _COUNTS:
        for offset in _OFFSETS:
            if count > room or best < floor + (count + _WORTHWHILE) * pulse:
                return changed
            trial, spacing = np.empty(count), (high + waits.width[w] - low) / count
            for k in range(count):
                trial[k] = low + (k + offset) * spacing - waits.centre[w]
            cost = _refine(w, waits, local, trial)
            if cost < best - _WORTHWHILE * pulse:
                best, counts[w], changed = cost, count, True
                for k in range(count):
                    starts[w, k] = trial[k]
        if count > 2 * counts[w] + 2:  # doubling has not helped
            break
    return changed


@compiled
def _refine(w: int, waits: Waits, local: _Local, starts: Floats) -> float:
    """Move ``starts`` to allowed times nearby that cost less, and return the cost."""
    trial, held, best = starts.copy(), np.zeros(len(starts), np.bool_), np.inf
    for attempt in range(_REFINEMENTS):
        _snap(w, waits, trial, held)
        totals = _phases(local, trial, waits.centre[w])
        cost = _cost(w, waits, local, trial, totals)
        gain = best - cost
        if gain > 0:
            best = cost
            for k in range(len(starts)):
                starts[k] = trial[k]
        if attempt > 1 and gain < _WORTHWHILE * waits.pulse_cost[w]:
            break
        _step(local, trial, waits.centre[w], totals, held)
    return best


@compiled
def _snap(w: int, waits: Waits, starts: Floats, held: Bools) -> None:
    """Move pulses to the nearest starts that are allowed, and hold those that had to go far."""
    width, grid, count = waits.width[w], waits.grid, len(starts)
    latest, gap, limit = np.empty(count), waits.first[w + 1] - 1, np.inf
    for k in range(count - 1, -1, -1):
        if limit < waits.low[gap]:
            gap -= 1
        latest[k] = min(limit, waits.high[gap])
        limit = latest[k] - width
    gap, limit = waits.first[w], waits.low[waits.first[w]]
    for k in range(count):
        wanted = min(max(np.rint(starts[k] / grid) * grid, limit), latest[k])
        while waits.high[gap] < wanted:
            gap += 1
        if wanted < waits.low[gap]:
            earlier = waits.high[gap - 1]
            if earlier >= limit and wanted - earlier < waits.low[gap] - wanted:
                wanted, gap = earlier, gap - 1
            else:
                wanted = waits.low[gap]
        held[k] = abs(wanted - starts[k]) > grid
        starts[k], limit = wanted, wanted + width


@compiled
def _step(local: _Local, starts: Floats, centre: float, totals: Floats, held: Bools) -> None:
    """One Gauss-Newton step of the pulses that are not held."""
    count = len(starts)
    slopes, system = np.zeros((len(totals), count)), np.zeros((count, count + 1))
    for row in range(len(local.spans)):
        for k in range(count):
            if not held[k] and local.spans[row, 0] <= starts[k] + centre < local.spans[row, 1]:
                for term in local.terms[row]:
                    slopes[term, k] += (2 - 4 * (k % 2)) * local.spans[row, 2]
    for j in range(len(totals)):
        for k in range(count):
            if slopes[j, k]:
                weighted = local.weight[j] * slopes[j, k]
                system[k, count] -= weighted * totals[j]
                for other in range(count):
                    system[k, other] += weighted * slopes[j, other]
    _eliminate(system)
    for k in range(count):
        starts[k] += system[k, count] / system[k, k]


@compiled
def _eliminate(system: Floats) -> None:
    """Damp small normal equations and make them diagonal. LAPACK's call would take longer."""
    count = len(system)
    for k in range(count):
        system[k, k] = system[k, k] * (1 + _DAMPING) if system[k, k] else 1.0
    for k in range(count):
        for row in range(count):
            if row != k:
                factor = system[row, k] / system[k, k]
                for column in range(k, count + 1):
                    system[row, column] -= factor * system[k, column]
