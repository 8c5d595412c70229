"""Counts from product-Pauli circuits."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, qubit_list
from . import settings
from .provenance import RunInfo
from .spreadsheet import read_rows, write_rows
from .storage import FilePath, Stored

if TYPE_CHECKING:
    from .layer import Layer

EXACT_SHOTS = 1e12


class ShadowData(Stored):
    """Counts, with the preparation, basis and delay of each circuit.

    Build it with :meth:`from_counts`, :meth:`read_csv` or :meth:`load`. Circuits are held in a
    fixed order, with repeats within a round added up, so the order of the input never matters.

    Attributes:
        delays: Seconds, one for each distinct circuit, in rising order.
        shots: The total count of each circuit.
        physical_qubits: The name that results give to each qubit.
        layer: The gates that ran during the delays, or None for idle qubits.
        run: Where and when the counts were taken, as far as that is known.
    """

    _FORMAT = "qiskit_lindblad.ShadowData"
    _VERSION = 2

    def __init__(
        self,
        preps: Array,
        bases: Array,
        delays: Array,
        circuit: Array,
        outcomes: Array,
        weights: Array,
        physical_qubits: Sequence[int] | None = None,
        *,
        rounds: Any = None,
        layer: "Layer | None" = None,
        run: RunInfo | None = None,
    ) -> None:
        """Internal: packed bits ``outcomes[j]`` came ``weights[j]`` times in ``circuit[j]``."""
        width = preps.shape[1]
        names = range(width) if physical_qubits is None else physical_qubits
        self.physical_qubits: Region = qubit_list("physical_qubits", names)
        if len(self.physical_qubits) != width:
            raise LindbladError(
                f"physical_qubits names {len(self.physical_qubits)} qubits, but the labels cover "
                f"{width}; give one name for each."
            )
        self._named = physical_qubits is not None
        self.layer, self.run = layer, run or RunInfo()
        rounds = _parse_rounds(rounds, len(preps))
        if (bases == settings.UNREAD).any():
            read = np.packbits(bases != settings.UNREAD, axis=1, bitorder="little")
            outcomes = outcomes & read[circuit]
        if not (weights > 0).all():
            circuit, outcomes, weights = (a[weights > 0] for a in (circuit, outcomes, weights))
        if not len(weights):
            raise LindbladError("The data holds no shots: every count is zero or missing.")
        used = np.flatnonzero(np.bincount(circuit))
        # Delays that differ only by the rounding of a unit conversion are one delay.
        distinct, which = np.unique(delays[used], return_inverse=True)
        times = np.array([float(f"{t + 0.0:.12g}") for t in distinct])[which]
        first, rank = _distinct_rows(
            _as_bytes(times, ">f8"), preps[used], bases[used], _as_bytes(rounds[used], ">u4")
        )
        self._rounds: Array = rounds[used[first]]
        self._preps, self._bases, self.delays = preps[used[first]], bases[used[first]], times[first]
        renumbered = np.zeros(len(preps), np.int64)
        renumbered[used] = rank
        first, rank = _distinct_rows(_as_bytes(renumbered[circuit], ">u4"), outcomes)
        self._circuit, self._outcomes = renumbered[circuit[first]], outcomes[first]
        self._weights = np.bincount(rank, weights)
        self._starts = np.searchsorted(self._circuit, np.arange(len(self.delays) + 1))
        self.shots: Array = np.bincount(self._circuit, self._weights)

    @classmethod
    def from_counts(
        cls,
        preps: Sequence[str],
        bases: Sequence[str],
        delays: Sequence[float],
        counts: Sequence[Mapping[Any, float]],
        physical_qubits: Sequence[int] | None = None,
        *,
        rounds: Sequence[int] | Array | None = None,
        layer: "Layer | None" = None,
        run: RunInfo | None = None,
    ) -> Self:
        """Build the data from one entry for each circuit. Qubit 0 is rightmost in every string.

        Args:
            preps: Labels over ``01+-rl``, or an axis and a sign for each qubit, as in ``X+Z-``.
            bases: Labels over ``XYZ``, with ``I`` for a qubit that was not read.
            delays: Seconds.
            counts: Qiskit count dictionaries. The values are weights and may be fractions.
                If they sum to 1 in every circuit they are taken as exact probabilities.
            physical_qubits: Names for the qubits in results; by default 0, 1, 2, ...
            rounds: The pass through the settings in which each circuit ran, counted from 0.
            layer: The gates that ran during the delays.
            run: Where and when the counts were taken.
        """
        prep_codes, basis_codes, times = settings.parse_circuits(preps, bases, delays)
        if isinstance(counts, Mapping) or len(counts) != len(times):
            raise LindbladError(
                f"Give a list with one count dictionary for each of the {len(times)} circuits."
            )
        rows = [_parse_counts(c, prep_codes.shape[1], j) for j, c in enumerate(counts)]
        outcomes, weights = map(np.concatenate, zip(*rows, strict=True))
        circuit = np.repeat(np.arange(len(rows)), [len(w) for _, w in rows])
        if np.allclose(np.bincount(circuit, weights), 1) and not np.allclose(
            weights, weights.round()
        ):
            warnings.warn(
                "The counts of every circuit sum to 1, so they are taken as exact probabilities. "
                "If they are measured frequencies, multiply them by the number of shots.",
                stacklevel=2,
            )
            weights = weights * EXACT_SHOTS
        return cls(
            prep_codes,
            basis_codes,
            times,
            circuit,
            outcomes,
            weights,
            physical_qubits,
            rounds=rounds,
            layer=layer,
            run=run,
        )

    @classmethod
    def read_csv(cls, path: FilePath, physical_qubits: Sequence[int] | None = None) -> Self:
        """Read the columns ``prep,basis,delay_us,outcome,count``; see ``docs/formats.md``."""
        return cls.from_counts(*read_rows(path), physical_qubits=physical_qubits)

    def to_counts(self) -> tuple[list[str], list[str], list[float], list[dict[str, float]]]:
        """The four arguments of :meth:`from_counts`."""
        counts = []
        for start, stop in zip(self._starts[:-1], self._starts[1:], strict=True):
            keys = settings.to_labels(self._bits(start, stop), "01")
            values = [int(w) if w.is_integer() else w for w in self._weights[start:stop].tolist()]
            counts.append(dict(zip(keys, values, strict=True)))
        preps = settings.to_labels(self._preps, settings.PREP_LETTERS)
        bases = settings.to_labels(self._bases, settings.BASIS_LETTERS)
        return preps, bases, self.delays.tolist(), counts

    def to_csv(self, path: FilePath) -> None:
        """Write a file that :meth:`read_csv` reads."""
        write_rows(path, *self.to_counts())

    @property
    def num_qubits(self) -> int:
        """The number of qubits."""
        return len(self.physical_qubits)

    def __len__(self) -> int:
        return len(self.delays)

    def merge(self, *others: "ShadowData") -> Self:
        """Pool data sets of the same qubits. ``a + b`` does the same.

        Runs that know their rounds keep them apart, numbered on in order of date. Repeats among
        data without rounds add up.
        """
        parts: list[ShadowData] = [self]
        for other in map(as_data, others):
            if set(other.physical_qubits) != set(self.physical_qubits):
                raise LindbladError(
                    f"Cannot merge data of qubits {list(other.physical_qubits)} into data of "
                    f"qubits {list(self.physical_qubits)}; take marginal() of the shared ones."
                )
            if other.layer != self.layer:
                raise LindbladError(
                    f"Cannot merge data of {describe_layer(other.layer)} into data of "
                    f"{describe_layer(self.layer)}: their noise differs. Learn each by itself."
                )
            order = [other.physical_qubits.index(q) for q in self.physical_qubits]
            parts.append(other if order == sorted(order) else other.marginal(order))
        offsets = np.cumsum([0, *map(len, parts[:-1])])
        shifts = list(zip(parts, _round_shifts(parts), strict=True))
        return type(self)(
            np.concatenate([p._preps for p in parts]),
            np.concatenate([p._bases for p in parts]),
            np.concatenate([p.delays for p in parts]),
            np.concatenate([p._circuit + n for p, n in zip(parts, offsets, strict=True)]),
            np.concatenate([p._outcomes for p in parts]),
            np.concatenate([p._weights for p in parts]),
            self.physical_qubits if any(p._named for p in parts) else None,
            rounds=np.concatenate([p._rounds + shift for p, shift in shifts]),
            layer=self.layer,
            run=RunInfo.merged([p.run.shifted(shift) for p, shift in shifts]),
        )

    def __add__(self, other: "ShadowData") -> Self:
        return self.merge(other)

    def marginal(self, qubits: Sequence[int]) -> Self:
        """The data of some qubits, which become qubits 0, 1, 2, ... and keep their names."""
        keep = np.array(qubit_list("qubits", qubits, self.num_qubits))
        names = [self.physical_qubits[q] for q in keep]
        bits = (self._outcomes[:, keep // 8] >> (keep % 8).astype(np.uint8)) & 1
        return type(self)(
            self._preps[:, keep],
            self._bases[:, keep],
            self.delays,
            self._circuit,
            np.packbits(bits, axis=1, bitorder="little"),
            self._weights,
            names,
            rounds=self._rounds,
            layer=self.layer,
            run=self.run.restricted(names),
        )

    def _bits(self, start: int, stop: int) -> Array:
        rows = self._outcomes[start:stop]
        return np.unpackbits(rows, axis=1, count=self.num_qubits, bitorder="little")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ShadowData):
            return NotImplemented
        mine, theirs = self._arrays(), other._arrays()
        return (self.physical_qubits, self.layer) == (other.physical_qubits, other.layer) and all(
            np.array_equal(mine[k], theirs[k]) for k in mine
        )

    def __repr__(self) -> str:
        return (
            f"<ShadowData: {self.num_qubits} qubits, {len(self):,} circuits at "
            f"{len(np.unique(self.delays))} delays up to {self.delays[-1]:.3g} s, "
            f"{self.shots.sum():,.0f} shots>"
        )

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {
            "physical_qubits": list(self.physical_qubits),
            "named": self._named,
            "layer": None if self.layer is None else self.layer.to_header(),
            "run": self.run.to_header(),
        }
        return header, self._arrays()

    def _arrays(self) -> dict[str, Array]:
        return {
            "rounds": self._rounds,
            "preps": self._preps,
            "bases": self._bases,
            "delays": self.delays,
            "rows": np.diff(self._starts),
            "outcomes": self._outcomes,
            "counts": self._weights,
        }

    @classmethod
    def _unpack(cls, header: dict[str, Any], arrays: dict[str, Array]) -> Self:
        preps, bases, delays, rows, outcomes, counts = (
            arrays[name] for name in ("preps", "bases", "delays", "rows", "outcomes", "counts")
        )
        width = len(header["physical_qubits"])
        if not (
            preps.shape == bases.shape == (len(delays), width) == (len(rows), width)
            and outcomes.shape == (rows.sum(), -(-width // 8)) == (len(counts), -(-width // 8))
            and preps.dtype == bases.dtype == outcomes.dtype == np.uint8
            and preps.max() < 6
            and bases.max() <= settings.UNREAD
            and all((np.isfinite(a) & (a >= 0)).all() for a in (delays, counts))
        ):
            raise ValueError("its arrays disagree or are out of range")
        circuit = np.repeat(np.arange(len(rows)), rows)
        names = header["physical_qubits"]
        named = header.get("named", names != list(range(width)))
        return cls(
            preps,
            bases,
            delays,
            circuit,
            outcomes,
            counts,
            names if named else None,
            rounds=arrays["rounds"] if header["version"] > 1 else None,
            layer=_layer(header.get("layer")),
            run=RunInfo.from_header(header.get("run")),
        )


def as_data(value: Any) -> ShadowData:
    """Return ``value``, which must be a data set."""
    if not isinstance(value, ShadowData):
        raise LindbladError(
            f"Expected a ShadowData; got {type(value).__name__}. Build it with "
            "ShadowData.from_counts, read_csv or load."
        )
    return value


def aligned(data: Any, physical_qubits: Sequence[int], owner: str = "the fit") -> ShadowData:
    """The data of exactly these physical qubits, in this order, or an error that names them.

    Further qubits are dropped. Data that never got names is taken in its own order, with a warning.
    """
    data, wanted = as_data(data), tuple(physical_qubits)
    if data.physical_qubits == wanted:
        return data
    place = {q: j for j, q in enumerate(data.physical_qubits)}
    if not data._named and data.num_qubits == len(wanted) and data.layer is None:
        warnings.warn(
            f"The data does not name its qubits, so they are taken to be those of {owner}, "
            f"{_listed(wanted)}, rightmost first. Give physical_qubits to have that checked.",
            stacklevel=3,
        )
        renamed = copy.copy(data)
        renamed.physical_qubits, renamed._named = wanted, True
        return renamed
    if missing := [q for q in wanted if q not in place]:
        raise LindbladError(
            f"The data is of qubits {_listed(data.physical_qubits)} and {owner} of qubits "
            f"{_listed(wanted)}: the data lacks {_listed(missing)}. Give counts of the same "
            "qubits, or name them with physical_qubits."
        )
    return data.marginal([place[q] for q in wanted])


def describe_layer(layer: "Layer | None") -> str:
    """What ran during the delays, for a message."""
    return "idle qubits" if layer is None else f"the layer ({layer.describe()})"


def _listed(qubits: Sequence[int], most: int = 12) -> str:
    more = f" and {len(qubits) - most} more" if len(qubits) > most else ""
    return f"{list(qubits[:most])}{more}"


def _layer(header: Any) -> "Layer | None":
    if header is None:
        return None
    from .layer import Layer

    return Layer.from_header(header)


def _parse_rounds(rounds: Any, count: int) -> Array:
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


def _round_shifts(parts: Sequence[ShadowData]) -> list[int]:
    """What to add to each part's rounds so that no two runs share one.

    Parts without rounds count as one run.
    """
    shifts = [0] * len(parts)
    taken: set[int] = set()
    unknown: int | None = None
    for j in sorted(range(len(parts)), key=lambda j: parts[j].run.started()):
        own = np.unique(parts[j]._rounds)
        shifts[j] = 0 if taken.isdisjoint(own.tolist()) else max(taken) + 1
        if not own.any():
            shifts[j] = unknown = shifts[j] if unknown is None else unknown
        taken.update((own + shifts[j]).tolist())
    return shifts


def _as_bytes(values: Array, dtype: str) -> Array:
    return values.astype(dtype).view(np.uint8).reshape(len(values), -1)


def _distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """Sort rows of bytes: where each distinct one first stands, and the rank of every row."""
    table = np.ascontiguousarray(np.hstack(columns))
    keys = table.view(f"S{table.shape[1]}").ravel()
    _, first, rank = np.unique(keys, return_index=True, return_inverse=True)
    return first, rank


def _parse_counts(counts: Any, width: int, index: int) -> tuple[Array, Array]:
    """The packed outcomes and the weights of one circuit."""
    if not isinstance(counts, Mapping):
        raise LindbladError(
            f"The counts of circuit {index} must be a dictionary such as {{'01': 57}}; "
            f"got {type(counts).__name__}."
        )
    keys = list(counts)
    if not all(isinstance(k, str) and len(k) == width for k in keys) or _not_bits("".join(keys)):
        keys = [_bitstring(k, width, index) for k in keys]
    try:
        weights = np.array(list(counts.values()), float).reshape(len(keys))
    except (TypeError, ValueError):
        weights = np.full(len(keys), np.nan)
    # Exact probabilities from another program may dip below zero by its rounding.
    if not (np.isfinite(weights) & (weights >= -1e-9 * weights.max(initial=0))).all():
        raise LindbladError(
            f"Circuit {index} has a count that is negative or not a finite number; "
            "give raw counts, without readout mitigation."
        )
    bits = np.frombuffer("".join(keys).encode(), np.uint8).reshape(len(keys), width)[:, ::-1] & 1
    return np.packbits(bits, axis=1, bitorder="little"), weights


def _not_bits(text: str) -> bool:
    return bool(text.encode().translate(None, b"01"))


def _bitstring(key: Any, width: int, index: int) -> str:
    """Read the other forms of a Qiskit outcome: with spaces, hexadecimal or an integer."""
    text = f"{key:0{width}b}" if isinstance(key, int | np.integer) else str(key).replace(" ", "")
    if text.startswith("0x") and len(text) > 2 and not text[2:].strip("0123456789abcdefABCDEF"):
        text = f"{int(text, 16):0{width}b}"
    if len(text) != width or _not_bits(text):
        raise LindbladError(
            f"The outcome {key!r} of circuit {index} is not a string of {width} bits; "
            "give one bit for each qubit of the preparation."
        )
    return text
