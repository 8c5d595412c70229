"""The middle of a program as tables of integrated rates, in the frame of :mod:`middle`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._algebra.paulis import Array, Floats, Ints
from ..._algebra.regions import Region, components
from ..effects.pulses import rz
from ..idle_terms import Feature
from ..program import EventTable
from .middle import Middle, Treatment, Turns, Window, treatment_of

_CERTAIN = 50.0  # the hazard of an event with probability 1


@dataclass
class PathTables:
    """What qubits 0, 1, 2, ... undergo. Time is cut into steps, and tables hold a value at each
    knot between them; within a step they are linear.
    """

    middle: Middle
    before: Array  # (rows, qubits, 2, 2): the opening gates
    after: Array  # likewise the closing gates, and the way out of the frame
    wrong_start: Floats  # (qubits,): the chance that an opening gate's noise flips the state
    wrong_end: Floats  # likewise for the closing gates
    turns: Turns  # the phases of gates
    precession: Floats  # (qubits, knots): ∫h[Z]dt
    exposure: Floats  # (qubits, knots): ∫±dt, the time for which a frequency offset acts
    dephasing: Floats  # (qubits, knots): ∫G[Z,Z]dt
    pairs: Ints  # (pairs, 2)
    coupling: Floats  # (pairs, knots): ∫h[ZZ]dt
    hazard: Floats  # (qubits, 2, knots): the integrated rate of leaving each bit
    kicks: tuple[Floats, Ints, Ints]  # depolarisations: summed hazard, knot, qubits or -1
    noise: sparse.csr_array  # a root of the covariance of the phases from dephasing
    strings: list[tuple[Region, float]]  # jumps Z⊗Z⊗..., with their expected number

    def field(self) -> Floats:
        """(rows, qubits): the whole of ∫h[Z]dt, with the phases of gates."""
        _, wire, weight, row, table = self.turns
        sums = sparse.coo_array((weight, (wire, row)), (self.middle.size, len(table)))
        return (sums @ table).reshape(self.middle.size, -1).T + self.precession[:, -1]

    def off_axis(self) -> Floats:
        """(rows, qubits): the least amplitude in the opening and closing gates.

        It is zero for a qubit that is prepared or measured on the Z axis.
        """
        return np.minimum(np.abs(self.before), np.abs(self.after)).min(axis=(2, 3))

    def links(self) -> tuple[Ints, Ints, Ints]:
        """Each qubit's neighbours and pairs, as a sparse matrix lists its columns and values."""
        ends = np.concatenate([self.pairs, self.pairs[:, ::-1]])
        order = np.argsort(ends[:, 0], kind="stable")
        first = np.searchsorted(ends[order, 0], np.arange(self.middle.size + 1))
        return first, ends[order, 1], np.tile(np.arange(len(self.pairs)), 2)[order]


def build(
    program: EventTable, window: Window, qubits: Region, rates: Mapping[Feature, float]
) -> PathTables | None:
    """The tables under a model with these rates, or None if the middle holds other gates."""
    inside = np.bincount(program.which[window.middle], minlength=len(program.actions)) > 0
    found = [
        treatment_of(a) if x else Treatment() for a, x in zip(program.actions, inside, strict=True)
    ]
    roles = [role for role in found if role is not None]
    if len(roles) < len(found):
        return None
    wire = {q: j for j, q in enumerate(qubits)}
    middle = Middle(program, window, wire, roles)
    amounts = _Amounts(middle, wire, rates)
    before, wrong_start = _product(program, window.opening, wire)
    after, wrong_end = _product(program, window.closing, wire)
    flipped, sign = middle.sign[:, -1] < 0, middle.sign
    after[:, flipped] = after[:, flipped, :, ::-1]
    singles: list[Region] = [(q,) for q in range(len(qubits))]
    jumps = np.stack([amounts.of("up", singles), amounts.of("down", singles)], axis=1)
    pairs, coupling = _couplings(middle, amounts)
    dephased = amounts.places("g")
    strings = amounts.places("string")
    return PathTables(
        middle,
        before,
        after,
        wrong_start,
        wrong_end,
        turns=middle.turns(),
        precession=_integral(amounts.of("h", singles) * sign),
        exposure=_integral(sign * middle.seconds),
        dephasing=_integral(amounts.of("g", [q + q for q in singles])),
        pairs=np.array(pairs, np.int64).reshape(-1, 2),
        coupling=_integral(coupling),
        hazard=_integral(np.where(sign[:, None] > 0, jumps, jumps[:, ::-1])),
        kicks=_kicks(middle),
        noise=_root(len(qubits), dephased, amounts.signed("g", dephased).sum(axis=1)),
        strings=list(zip(strings, amounts.of("string", strings).sum(axis=1), strict=True)),
    )


class _Amounts:
    """Each rate of the model and the drives, times the length of each step."""

    def __init__(
        self, middle: Middle, wire: Mapping[int, int], rates: Mapping[Feature, float]
    ) -> None:
        self._sign, self._index = middle.sign, dict[Feature, int]()
        drives, drive = np.unique(middle.which[middle.driving], return_inverse=True)
        rows, columns, values = [], [], []
        for column, found in enumerate([rates, *(middle.roles[j].rates or {} for j in drives)]):
            for (kind, qubits), value in found.items():
                feature = (kind, tuple([wire[q] for q in qubits]))
                rows.append(self._index.setdefault(feature, len(self._index)))
                columns.append(column)
                values.append(value)
        active = np.zeros((len(drives) + 1, len(middle.seconds)))
        active[0, 0] = 1
        np.add.at(active, (drive + 1, middle.knot[middle.driving]), 1)
        np.add.at(active, (drive + 1, middle.drive_ends), -1)
        shape = (len(self._index) + 1, len(active))  # the last row is zero
        table = sparse.csr_array((values, (rows, columns)), shape, float)
        self._table = table @ (active.cumsum(axis=1) * middle.seconds)

    def places(self, kind: str) -> list[Region]:
        return [qubits for name, qubits in self._index if name == kind]

    def of(self, kind: str, places: Sequence[Region]) -> Floats:
        return self._table[[self._index.get((kind, qubits), -1) for qubits in places]]

    def signed(self, kind: str, pairs: Sequence[Region]) -> Floats:
        ends = np.array(pairs, np.int64).reshape(-1, 2)
        return self.of(kind, pairs) * (self._sign[ends[:, 0]] * self._sign[ends[:, 1]])


def _couplings(middle: Middle, amounts: _Amounts) -> tuple[list[Region], Floats]:
    """The coupled pairs, and the angle of each one's ZZ in each step."""
    angles = [role.angles[2] for role in middle.roles]
    gated = {j: tuple(sorted(middle.wires[j])) for j, angle in enumerate(angles) if angle}
    pairs = sorted({*(s for s in amounts.places("h") if len(s) == 2), *gated.values()})
    coupling, place = amounts.signed("h", pairs), {pair: j for j, pair in enumerate(pairs)}
    pair = middle.each([place[gated[j]] if j in gated else -1 for j in range(len(angles))])
    events = np.flatnonzero(pair >= 0)
    signs = (middle.sign_before(wires[events], events) for wires in (middle.first, middle.second))
    signed = middle.each(angles)[events] * next(signs) * next(signs)
    np.add.at(coupling, (pair[events], middle.knot[events] - 1), signed)
    return pairs, coupling


def _product(
    program: EventTable, events: Sequence[int], wire: Mapping[int, int]
) -> tuple[Array, Floats]:
    """Each qubit's gates multiplied up, and the chance that their noise flips its bit."""
    totals: list[Array] = [np.eye(2)] * len(wire)
    kept = np.ones(len(wire))
    for j in events:
        action = program.actions[program.which[j]]
        q = wire[action.qubits[0]]
        kept[q] *= 1 - action.chance
        if action.kind == "rz":
            totals[q] = rz(program.angles[program.angle[j]]) @ totals[q]
        elif action.unitary.size:
            totals[q] = action.unitary @ totals[q]
    stacked = np.empty((program.rows, len(wire), 2, 2), complex)
    for q, total in enumerate(totals):
        stacked[:, q] = total
    return stacked, (1 - kept) / 2


def _kicks(middle: Middle) -> tuple[Floats, Ints, Ints]:
    kicking = [action.kind == "depolarize" for action in middle.actions]
    events = np.flatnonzero(middle.each(kicking))
    sizes = [len(wires) * kick for wires, kick in zip(middle.wires, kicking, strict=True)]
    width = max(*sizes, 1)
    padded = np.array([(*wires, *[-1] * width)[:width] for wires in middle.wires], np.int64)
    with np.errstate(divide="ignore"):
        hazard = -np.log1p(-middle.each([action.chance for action in middle.actions])[events])
    return hazard.clip(max=_CERTAIN).cumsum(), middle.knot[events], padded[middle.which[events]]


def _integral(amounts: Array) -> Floats:
    total = np.zeros((*amounts.shape[:-1], amounts.shape[-1] + 1))
    np.cumsum(amounts, axis=-1, out=total[..., 1:])
    return total


def _root(size: int, pairs: list[Region], values: Floats) -> sparse.csr_array:
    """R with R·Rᵀ equal to the symmetric matrix that has these entries."""
    entries = dict(zip(pairs, values.tolist(), strict=True))
    rows, columns, roots = [], [], []
    for group in components(range(size), [pair for pair in pairs if pair[0] != pair[1]]):
        block = [[entries.get((min(a, b), max(a, b)), 0.0) for a in group] for b in group]
        rows += [q for q in group for _ in group]
        columns += list(group) * len(group)
        roots += _square_root(block)
    root = sparse.csr_array((roots, (rows, columns)), (size, size), np.float32)
    root.eliminate_zeros()
    return root


def _square_root(block: list[list[float]]) -> list[float]:
    if len(block) == 1:
        return [max(block[0][0], 0.0) ** 0.5]
    variances, vectors = np.linalg.eigh(block)
    return list((vectors * np.sqrt(variances.clip(min=0))).ravel())
