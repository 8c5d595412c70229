"""The middle of a program as tables of integrated rates, for the idle sampler.

The tables are in the frame that follows each qubit's X gates: there a qubit's bit changes only
when it jumps, and an X gate changes the sign of its Z terms and swaps its two jump rates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, components
from ..program import TICK, Drive, Event
from .idle_terms import Feature
from .window import Window, flips

_WALSH = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 4
_CERTAIN = 50.0  # the hazard of an event with probability 1

Rates = Callable[[Drive | None], dict[Feature, float] | None]
"""The features of a drive, or of the model; None if it has other terms."""


@dataclass
class Timeline:
    """What qubits 0, 1, 2, ... undergo. Time is cut into steps, and tables hold a value at each
    knot between them; within a step they are linear.
    """

    before: Array  # (rows, qubits, 2, 2): the opening gates
    after: Array  # likewise the closing gates, and the way out of the frame
    wrong_start: Array  # (qubits,): the chance that an opening gate's noise flips the state
    wrong_end: Array  # likewise for the closing gates
    field: Array  # (rows, qubits): ∫h[Z]dt, with the phases of gates
    exposure: Array  # (qubits,): ∫±dt, the time for which a frequency offset acts
    pairs: Array  # (pairs, 2)
    coupling: Array  # (pairs, knots): ∫h[ZZ]dt
    hazard: Array  # (qubits, 2, knots): the integrated rate of leaving each bit
    kicks: tuple[Array, Array, Array]  # depolarisations: summed hazard, knot, qubits or -1
    noise: sparse.csr_array  # a root of the covariance of the phases from dephasing
    strings: list[tuple[Region, float]]  # jumps Z⊗Z⊗..., with their expected number


def build(window: Window, qubits: Region, rows: int, rates: Rates) -> Timeline | None:
    """The tables, or None if the middle holds anything but Z-type terms, flips and decay."""
    walk = _Walk({q: j for j, q in enumerate(qubits)}, rows, window.start)
    for event, unitary in window.middle:
        walk.wait_until(min(event.time, window.end))
        if not walk.take(event, unitary):
            return None
    walk.wait_until(window.end)
    walk.close()
    listed = [rates(drive) for drive in (None, *walk.drives)]
    known = [found for found in listed if found is not None]
    return walk.tables(window, known) if len(known) == len(listed) else None


class _Walk:
    """Goes through the middle once, and notes what acts in each step."""

    def __init__(self, slot: dict[int, int], rows: int, start: int) -> None:
        self.slot, self.rows, self.now = slot, rows, start
        self.lengths = [0]  # ticks of each step; instant gates have steps of no length
        self.sign = [1] * len(slot)
        self.field = np.zeros((len(slot), rows))
        self.drives: dict[Drive, int] = {}
        self.running: dict[int, list[int]] = {}  # by the tick at which they end
        self.switches: list[tuple[int, int, int]] = []  # knot, drive, +1 or -1
        self.toggles: list[tuple[int, int]] = []  # knot, qubit
        self.angles: list[tuple[int, Region, float]] = []  # step, pair, angle of ZZ
        self.kicks: list[tuple[int, Region, float]] = []
        self.kicked: set[int] = set()  # since the last step began
        self._phases: dict[int, tuple[list[Array], bool] | None] = {}

    def wait_until(self, time: int) -> None:
        while self.now < time:
            until = min([time, *self.running])
            self._step(until - self.now)
            self.switches += [(len(self.lengths), d, -1) for d in self.running.pop(until, ())]

    def close(self) -> None:
        self._step(0)

    def _step(self, length: int) -> None:
        self.lengths.append(length)
        self.now += length
        self.kicked.clear()

    def take(self, event: Event, unitary: Array) -> bool:
        """Note an event. Returns whether it is of a kind that the tables can hold."""
        knot = len(self.lengths)
        if event.drive is not None:
            number = self.drives.setdefault(event.drive, len(self.drives))
            self.switches.append((knot, number, 1))
            self.running.setdefault(event.time + event.drive.duration, []).append(number)
            return True
        slots = tuple([self.slot[q] for q in event.qubits])
        if event.kind == "depolarize":
            self.kicks.append((knot, slots, event.chance))
            self.kicked.update(slots)
            return True
        if id(unitary) not in self._phases:
            self._phases[id(unitary)] = _phases(unitary)
        if (found := self._phases[id(unitary)]) is None:
            return False
        angles, flip = found
        for q, angle in zip(slots, angles, strict=False):
            self.field[q] += self.sign[q] * angle
        if flip:
            self.sign[slots[0]] *= -1
            self.toggles.append((knot, slots[0]))
        if len(slots) == 2:
            if self.lengths[-1] or not self.kicked.isdisjoint(slots):
                self._step(0)
            angle = self.sign[slots[0]] * self.sign[slots[1]] * angles[2]
            self.angles.append((len(self.lengths) - 1, (min(slots), max(slots)), float(angle)))
        return True

    def tables(self, window: Window, rates: list[dict[Feature, float]]) -> Timeline:
        n, steps = len(self.slot), len(self.lengths)
        seconds = np.array(self.lengths, float) * TICK
        turned = np.zeros((n, steps), int)
        for knot, q in self.toggles:
            turned[q, knot] += 1
        sign = 1 - 2 * (turned.cumsum(axis=1) % 2)
        index, amounts = self._amounts(rates, seconds)

        def amount(kind: str, wanted: list[Region]) -> Array:
            return amounts[[index.get((kind, qubits), -1) for qubits in wanted]]

        def signed(kind: str, pairs: list[Region]) -> Array:
            ends = np.array(pairs, np.int64).reshape(-1, 2)
            return amount(kind, pairs) * sign[ends[:, 0]] * sign[ends[:, 1]]

        singles: list[Region] = [(q,) for q in range(n)]
        coupled = {qubits for kind, qubits in index if kind == "h" and len(qubits) == 2}
        pairs = sorted(coupled.union(pair for _, pair, _ in self.angles))
        coupling, place = signed("h", pairs), {pair: j for j, pair in enumerate(pairs)}
        for step, pair, angle in self.angles:
            coupling[place[pair], step] += angle
        jumps = np.stack([amount("up", singles), amount("down", singles)], axis=1)
        dephased = [qubits for kind, qubits in index if kind == "g"]
        before, wrong_start = self._product(window.opening)
        after, wrong_end = self._product(window.closing)
        flipped = np.array(self.sign) < 0
        after[:, flipped] = after[:, flipped, :, ::-1]
        return Timeline(
            before,
            after,
            wrong_start,
            wrong_end,
            field=self.field.T + (amount("h", singles) * sign).sum(axis=1),
            exposure=sign @ seconds,
            pairs=np.array(pairs, np.int64).reshape(-1, 2),
            coupling=_integral(coupling),
            hazard=_integral(np.where(sign[:, None] > 0, jumps, jumps[:, ::-1])),
            kicks=self._kick_tables(),
            noise=_root(n, dephased, signed("g", dephased).sum(axis=1)),
            strings=[(s, amounts[j].sum()) for (kind, s), j in index.items() if kind == "string"],
        )

    def _amounts(
        self, rates: list[dict[Feature, float]], seconds: Array
    ) -> tuple[dict[Feature, int], Array]:
        """Each feature's row, and its rate times the length of each step. The last row is zero."""
        index: dict[Feature, int] = {}
        rows, columns, values = [], [], []
        for column, found in enumerate(rates):
            for (kind, qubits), value in found.items():
                slots = tuple([self.slot[q] for q in qubits])
                rows.append(index.setdefault((kind, slots), len(index)))
                columns.append(column)
                values.append(value)
        active = np.zeros((len(rates), len(seconds)))
        active[0, 0] = 1
        knot, drive, change = np.array(self.switches, np.int64).reshape(-1, 3).T
        np.add.at(active, (drive + 1, knot), change)
        table = sparse.csr_array((values, (rows, columns)), (len(index) + 1, len(rates)), float)
        return index, table @ (active.cumsum(axis=1) * seconds)

    def _product(self, events: list[tuple[Event, Array]]) -> tuple[Array, Array]:
        """Each qubit's gates multiplied up, and the chance that their noise flips its bit."""
        total = np.tile(np.eye(2, dtype=complex), (self.rows, len(self.slot), 1, 1))
        kept = np.ones(len(self.slot))
        for event, unitary in events:
            q = self.slot[event.qubits[0]]
            kept[q] *= 1 - event.chance
            if unitary.size:
                total[:, q] = unitary @ total[:, q]
        return total, (1 - kept) / 2

    def _kick_tables(self) -> tuple[Array, Array, Array]:
        width = max((len(slots) for _, slots, _ in self.kicks), default=1)
        qubits = [slots + (-1,) * (width - len(slots)) for _, slots, _ in self.kicks]
        with np.errstate(divide="ignore"):
            hazard = -np.log1p(-np.array([chance for _, _, chance in self.kicks], float))
        knots = np.array([knot for knot, _, _ in self.kicks], np.int64)
        padded = np.array(qubits, np.int64).reshape(-1, width)
        return hazard.clip(max=_CERTAIN).cumsum(), knots, padded


def _phases(unitary: Array) -> tuple[list[Array], bool] | None:
    """Write a gate as exp(−iaZ) and perhaps an X, or as exp(−i(aZ₀ + bZ₁ + cZ₀Z₁))."""
    if unitary.shape[-1] == 2:
        flip = bool(flips(unitary))
        ratio = unitary[..., 1 - flip, 1] / unitary[..., int(flip), 0]
        return [np.angle(ratio) / 2], flip
    one = unitary if unitary.ndim == 2 else unitary[0]
    if len(one) > 4 or np.abs(unitary - np.diag(np.diag(one))).max() > 1e-9:
        return None
    return list(-_WALSH @ np.angle(np.diag(one))), False


def _integral(amounts: Array) -> Array:
    total = np.zeros((*amounts.shape[:-1], amounts.shape[-1] + 1))
    np.cumsum(amounts, axis=-1, out=total[..., 1:])
    return total


def _root(size: int, pairs: list[Region], values: Array) -> sparse.csr_array:
    """R with R·Rᵀ equal to the symmetric matrix that has these entries."""
    entries = dict(zip(pairs, values.tolist(), strict=True))
    rows, columns, roots = [], [], []
    for group in components(range(size), [pair for pair in pairs if pair[0] != pair[1]]):
        block = [[entries.get((min(a, b), max(a, b)), 0.0) for a in group] for b in group]
        variances, vectors = np.linalg.eigh(block)
        rows += [q for q in group for _ in group]
        columns += list(group) * len(group)
        roots += (vectors * np.sqrt(variances.clip(min=0))).ravel().tolist()
    root = sparse.csr_array((roots, (rows, columns)), (size, size), np.float32)
    root.eliminate_zeros()
    return root
