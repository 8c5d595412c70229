"""Real generator coefficients, held as one pair of arrays for each set of qubits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from . import paulis
from .errors import LindbladError
from .paulis import Array
from .regions import Region, by_qubit, positions, qubit_list

Key = tuple[Region, int]
"""One real coefficient: the qubits that it involves, in rising order, and its code."""

Pauli = tuple[tuple[int, int], ...]
"""A Pauli string as (qubit, letter) pairs, in rising order of the qubits, without identities."""

MAX_WEIGHT = 10
ROUNDING = 1e-13  # the share of a sum's largest term below which the sum counts as cancelled
_CACHED_UP_TO = 3  # qubits: larger supports are rare, and their tables large

# The one-qubit codes that describe relaxation, dephasing and detuning.
G_XX, G_YY, G_ZZ, IM_G_XY, H_Z = 5, 10, 15, 9, 12
DAMPING = (G_XX, G_YY, IM_G_XY)
BASELINE = (*DAMPING, G_ZZ, H_Z)
H_ZZ, G_Z_Z = 240, 60  # on a pair: the ZZ coupling, and correlated dephasing Re G[ZI,IZ]


def parse_pauli(label: str, qubits: Sequence[int], num_qubits: int) -> Pauli:
    """Read a sparse label, whose j-th letter acts on ``qubits[j]``."""
    sites = qubit_list("qubits", qubits, num_qubits)
    if not isinstance(label, str) or len(label) != len(sites) or set(label) - set(paulis.LETTERS):
        raise LindbladError(
            f"The label must have one letter of IXYZ for each of the {len(sites)} qubits "
            f"listed; got {label!r}."
        )
    return spelled(label, sites)


def spelled(label: str, qubits: Sequence[int]) -> Pauli:
    """The same for a label that is trusted."""
    pairs = zip(qubits, map(paulis.LETTERS.index, label), strict=True)
    return tuple(sorted(pair for pair in pairs if pair[1]))


def encode(string: Pauli, qubits: Sequence[int]) -> int:
    """A string as an integer, whose letter j acts on ``qubits[j]``."""
    return sum(x << (2 * qubits.index(q)) for q, x in string)


def decode(string: int, qubits: Iterable[int]) -> Pauli:
    """The inverse of :func:`encode`, in the order of ``qubits``."""
    return tuple((q, x) for j, q in enumerate(qubits) if (x := paulis.letter(string, j)))


def entry_keys(p: Pauli, q: Pauli) -> tuple[Key, Key, int]:
    """Keys of the real and imaginary parts of chi[p, q], and the sign of the latter.

    The sign is 0 on the diagonal. With ``p = ()`` the imaginary part is h[q].
    """
    support = tuple(sorted({site for site, _ in p + q}))
    if len(support) > MAX_WEIGHT:
        raise LindbladError(
            f"A term involves {len(support)} qubits, and the limit is {MAX_WEIGHT}; "
            "use operators of lower weight."
        )
    a, b = encode(p, support), encode(q, support)
    low, high, size = min(a, b), max(a, b), len(support)
    real, imag = paulis.join(low, high, size), paulis.join(high, low, size)
    return (support, real), (support, imag), (a < b) - (a > b)


def key_paulis(key: Key) -> tuple[Pauli, Pauli]:
    """The strings of a key's row and column."""
    support, code = key
    row, column = paulis.split(code, len(support))
    return decode(row, support), decode(column, support)


def is_hamiltonian(key: Key) -> bool:
    """Whether a key is a coefficient of H."""
    return key[1] & (4 ** len(key[0]) - 1) == 0


def diagonals(key: Key) -> list[Key]:
    """The diagonal entries of G that must be present for this coefficient to be."""
    row, column = key_paulis(key)
    return [entry_keys(p, p)[0] for p in (row, column)] if column and row != column else []


def term_name(code: int, size: int) -> str:
    """A name such as ``h[ZZ]`` or ``Im G[X,Y]``, with sparse labels."""
    row, column = paulis.split(code, size)
    low, high = (paulis.label(s, size) for s in sorted((row, column)))
    if column == 0:
        return f"h[{high}]"
    part = "" if row == column else "Re " if row < column else "Im "
    return f"{part}G[{low},{high}]"


@lru_cache(maxsize=512)
def _cached_action(codes: bytes, size: int) -> tuple[Array, Array]:
    return paulis.action(np.frombuffer(codes, np.int64), size)


def unit_actions(codes: Array, size: int) -> tuple[Array, Array]:
    """:func:`paulis.action`, remembered for the small supports that recur."""
    if size <= _CACHED_UP_TO:
        return _cached_action(codes.tobytes(), size)
    return paulis.action(codes, size)


class Terms:
    """Coefficients by support. Each block is a rising array of codes and an array of values."""

    def __init__(self, blocks: Mapping[Region, tuple[Array, Array]]) -> None:
        self.blocks = dict(blocks)

    @classmethod
    def from_items(cls, items: Iterable[tuple[Key, float]]) -> "Terms":
        """Collect coefficients, adding those that share a key and dropping zeros."""
        sums: dict[Key, float] = {}
        for key, value in items:
            sums[key] = sums.get(key, 0.0) + value
        grouped: dict[Region, dict[int, float]] = {}
        for (support, code), value in sorted(sums.items()):
            if value != 0:
                grouped.setdefault(support, {})[code] = value
        return cls(
            {
                support: (np.array(list(block), np.int64), np.array(list(block.values())))
                for support, block in grouped.items()
            }
        )

    def items(self) -> Iterator[tuple[Key, float]]:
        """Every key with its value."""
        for support, (codes, values) in self.blocks.items():
            for code, value in zip(codes.tolist(), values.tolist(), strict=True):
                yield (support, code), value

    def get(self, key: Key, default: float = 0.0) -> float:
        """The value at a key."""
        if key[0] in self.blocks:
            codes, values = self.blocks[key[0]]
            at = np.searchsorted(codes, key[1])
            if at < len(codes) and codes[at] == key[1]:
                return float(values[at])
        return default

    def on(self, support: Region, codes: Array) -> Array:
        """The values at rising ``codes`` of one support, with zeros where there are none."""
        found = np.zeros(len(codes))
        if support in self.blocks:
            own, values = self.blocks[support]
            found[np.isin(codes, own)] = values[np.isin(own, codes)]
        return found

    @cached_property
    def touching(self) -> dict[int, list[Region]]:
        """The supports that contain each qubit."""
        return by_qubit(self.blocks)

    def near(self, qubits: Iterable[int]) -> "Terms":
        """The blocks that involve any of ``qubits``."""
        supports = sorted({s for q in qubits for s in self.touching.get(q, ())})
        return Terms({s: self.blocks[s] for s in supports})

    def inside(self, qubits: Iterable[int]) -> "Terms":
        """The blocks that involve only ``qubits``."""
        keep = set(qubits)
        return Terms({s: b for s, b in self.near(keep).blocks.items() if keep.issuperset(s)})

    def scaled(self, factor: float) -> "Terms":
        """Every value times ``factor``."""
        return Terms({s: (codes, values * factor) for s, (codes, values) in self.blocks.items()})

    def action(self, support: Region) -> tuple[Array, Array]:
        """The summed Heisenberg action of one block, with one row for each distinct shift."""
        codes, values = self.blocks[support]
        shifts, table = unit_actions(codes, len(support))
        distinct, index = np.unique(shifts, return_inverse=True)
        total = ((index == np.arange(len(distinct))[:, None]) * values) @ table
        total[np.abs(total) < ROUNDING * np.abs(values).max()] = 0
        return distinct, total

    def ptm(self, qubits: Sequence[int]) -> Array:
        """The transfer matrix of the generator reduced to ``qubits``, the rest maximally mixed."""
        strings = np.arange(4 ** len(qubits))
        matrix = np.zeros((len(strings), len(strings)))
        for support in self.near(qubits).blocks:
            shared = [q for q in support if q in qubits]
            here, there = positions(shared, qubits), positions(shared, support)
            local = paulis.scatter(paulis.gather(strings, here), there)
            for shift, row in zip(*self.action(support), strict=True):
                part = paulis.gather(shift, there)
                if paulis.scatter(part, there) == shift:
                    matrix[strings, strings ^ paulis.scatter(part, here)] += row[local]
        return matrix

    def chi(self, qubits: Region) -> Array:
        """The real chi matrix of the terms inside ``qubits``, without its dependent row 0."""
        size = len(qubits)
        flat = np.zeros(16**size)
        for support, (codes, values) in self.inside(qubits).blocks.items():
            flat[paulis.move(codes, len(support), positions(support, qubits), size)] = values
        return flat.reshape(4**size, 4**size)

    def trace(self) -> float:
        """The trace of G: the total dissipation."""
        blocks = self.blocks.items()
        return float(sum(v[np.equal(*paulis.split(c, len(s)))].sum() for s, (c, v) in blocks))

    def anticommutator(self) -> "Terms":
        """The entries Re chi[I, P], from the expansion of -sum G[P,Q] QP / 2."""
        items = []
        for (support, code), value in self.items():
            row, column = paulis.split(code, len(support))
            if column and row != column:
                phase = paulis.product_phase(max(row, column), min(row, column), len(support))
                product = key_paulis((support, row ^ column))[1]
                part = phase.real if row < column else -phase.imag
                items.append((entry_keys((), product)[0], -value * float(part)))
        return Terms.from_items(items)
