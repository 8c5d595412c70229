"""Circuits and their outcomes as arrays, in the one order in which data holds them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .base import settings
from .base.provenance import RunInfo
from .layers.layer import Layer

MAX_ECHOES = 2**16 - 1


@dataclass(frozen=True, eq=False)
class Circuits:
    """What each circuit does. The first axis of every array runs over the circuits.

    Attributes:
        preps: (circuits, qubits), in the codes of :mod:`settings`.
        bases: Likewise.
        delays: Seconds. Under a layer, the depth times its ``step``.
        rounds: The pass through the settings in which it ran.
        echoes: (circuits, qubits): n ``x`` pulses, at the times (k − ½)·delay/n.
        osc_freq: (circuits, qubits), in Hz: an rz(2π·osc_freq·delay) follows the wait, as in a
            stock Ramsey experiment. It lowers the apparent detuning by as much.
        layers: The distinct layers, with None for waiting.
        layer_index: Each circuit's place in ``layers``.
        variants: Text that names the pulses between a layer's repeats; empty for none. It refers
            to physical qubits, so it holds for any marginal of the data.
    """

    preps: Array
    bases: Array
    delays: Array
    rounds: Array
    echoes: Array
    osc_freq: Array
    layers: tuple[Layer | None, ...]
    layer_index: Array
    variants: Array

    @classmethod
    def of(
        cls,
        preps: Array,
        bases: Array,
        delays: Array,
        *,
        rounds: Array | None = None,
        echoes: Array | None = None,
        osc_freq: Array | None = None,
        layers: Layer | Sequence[Layer | None] | None = None,
        variants: Sequence[str] | Array | None = None,
    ) -> Self:
        """By default plain waits. ``layers`` is one for all circuits, or one for each."""
        count = len(delays)
        each = layers if isinstance(layers, Sequence) else [layers] * count
        by_identity = {id(layer): layer for layer in each}  # a large layer is slow to hash
        distinct = tuple(sorted(set(by_identity.values()), key=_rank))
        place = {key: distinct.index(layer) for key, layer in by_identity.items()}
        circuits = cls(
            preps,
            bases,
            delays,
            np.zeros(count, np.int64) if rounds is None else rounds,
            np.zeros(preps.shape, np.uint16) if echoes is None else echoes.astype(np.uint16),
            np.zeros(preps.shape) if osc_freq is None else osc_freq + 0.0,
            distinct,
            np.array([place[id(layer)] for layer in each], np.int64),
            np.array([""] * count if variants is None else variants, str),
        )
        circuits._check()
        return circuits

    def _check(self) -> None:
        if not self.variants.shape == self.layer_index.shape == self.delays.shape:
            raise LindbladError(f"Give one variant for each of the {len(self.delays)} circuits.")
        waiting = self.under(None)
        if self.echoes[~waiting].any():
            raise LindbladError(
                "echoes are pulses in a wait, and these circuits repeat a layer; put the pulses "
                "into the layer, or drop one of the two."
            )
        turned = self.osc_freq != 0
        if (
            not np.isfinite(self.osc_freq).all()
            or turned[~waiting].any()
            or self.echoes[turned].any()
        ):
            raise LindbladError(
                "osc_freq must be finite, and is for a free decay without echoes or a layer; "
                "set it to 0 in other circuits."
            )
        if (self.variants[waiting] != "").any():
            raise LindbladError("variants are those of a layer's circuits; give the layer too.")

    @classmethod
    def joined(cls, parts: Sequence["Circuits"]) -> Self:
        """The circuits of each part in turn."""
        return cls.of(
            np.concatenate([p.preps for p in parts]),
            np.concatenate([p.bases for p in parts]),
            np.concatenate([p.delays for p in parts]),
            rounds=np.concatenate([p.rounds for p in parts]),
            echoes=np.concatenate([p.echoes for p in parts]),
            osc_freq=np.concatenate([p.osc_freq for p in parts]),
            layers=[p.layers[j] for p in parts for j in p.layer_index],
            variants=np.concatenate([p.variants for p in parts]),
        )

    def under(self, layer: Layer | None) -> Array:
        """Whether each circuit repeats this layer; for None, whether it waits."""
        return self.layer_index == (self.layers.index(layer) if layer in self.layers else -1)

    @property
    def plain(self) -> Array:
        """Whether each circuit has no added pulse or turn. In a mixture, only waits count."""
        bare = ~self.echoes.any(axis=1) & ~self.osc_freq.any(axis=1) & (self.variants == "")
        return bare if len(self.layers) == 1 else bare & self.under(None)

    def take(self, rows: Array) -> Self:
        """Some circuits, with only the layers that they use."""
        used, index = np.unique(self.layer_index[rows], return_inverse=True)
        return type(self)(
            self.preps[rows],
            self.bases[rows],
            self.delays[rows],
            self.rounds[rows],
            self.echoes[rows],
            self.osc_freq[rows],
            tuple(self.layers[j] for j in used),
            index,
            self.variants[rows],
        )

    def on(self, qubits: Array) -> Self:
        """The same circuits, as some of the qubits see them."""
        return replace(
            self,
            preps=self.preps[:, qubits],
            bases=self.bases[:, qubits],
            echoes=self.echoes[:, qubits],
            osc_freq=self.osc_freq[:, qubits],
        )


class Tallies(NamedTuple):
    """The packed bits ``outcomes[j]`` came ``weights[j]`` times in ``circuit[j]``.

    The rows of circuit c are ``starts[c]`` up to ``starts[c + 1]``.
    """

    circuit: Array
    outcomes: Array
    weights: Array
    starts: Array

    def bits(self, circuit: int, width: int) -> Array:
        """One circuit's distinct outcomes, of shape (outcomes, qubits)."""
        rows = self.outcomes[self.starts[circuit] : self.starts[circuit + 1]]
        return np.unpackbits(rows, axis=1, count=width, bitorder="little")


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


def parse_echoes(echoes: Sequence[int | str] | Array | None, shape: tuple[int, ...]) -> Array:
    """The pulses of each qubit in each circuit, from numbers, labels or such an array."""
    found = np.zeros(shape, np.uint16)
    if echoes is None:
        return found
    if isinstance(echoes, str) or not hasattr(echoes, "__len__") or len(echoes) != shape[0]:
        raise LindbladError(f"echoes must be a list with an entry for each of {shape[0]} circuits.")
    for j, entry in enumerate(echoes):
        try:
            digits = list(entry.strip()[::-1]) if isinstance(entry, str) else entry
            numbers = np.asarray(digits, float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        whole = (numbers >= 0) & (numbers <= MAX_ECHOES) & (numbers == numbers.round())
        if numbers.shape not in ((), shape[1:]) or not whole.all():
            raise LindbladError(
                f"The echoes of circuit {j} are {entry!r}. Give a whole number up to "
                f"{MAX_ECHOES:,} for all qubits, or a label with {shape[1]} digits."
            )
        found[j] = numbers
    return found


def parse_osc_freq(hertz: float | Sequence[float] | Array | None, shape: tuple[int, ...]) -> Array:
    """A frequency for each qubit in each circuit, from one for all, for each circuit, or both."""
    try:
        values = np.asarray(0.0 if hertz is None else hertz, float)
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)
    except (TypeError, ValueError):
        raise LindbladError(
            f"osc_freq must be a number of hertz, or one for each of the {shape[0]} circuits."
        ) from None


def in_order(
    circuits: Circuits, circuit: Array, outcomes: Array, weights: Array
) -> tuple[Circuits, Tallies]:
    """Sort the circuits by delay, drop those without shots, and add up repeats."""
    if (circuits.bases == settings.UNREAD).any():
        read = np.packbits(circuits.bases != settings.UNREAD, axis=1, bitorder="little")
        outcomes = outcomes & read[circuit]
    if not (weights > 0).all():
        circuit, outcomes, weights = (a[weights > 0] for a in (circuit, outcomes, weights))
    if not len(weights):
        raise LindbladError("The data holds no shots: every count is zero or missing.")
    used = np.flatnonzero(np.bincount(circuit))
    kept = circuits.take(used)
    # Delays that differ only by the rounding of a unit conversion are one delay.
    distinct, which = np.unique(kept.delays, return_inverse=True)
    kept = replace(kept, delays=np.array([float(f"{t + 0.0:.12g}") for t in distinct])[which])
    first, rank = _distinct_rows(
        _as_bytes(kept.delays, ">f8"),
        _as_bytes(kept.layer_index, ">u4"),
        _as_bytes(np.unique(kept.variants, return_inverse=True)[1], ">u4"),
        _as_bytes(kept.echoes, ">u2"),
        _as_bytes(kept.osc_freq, ">f8") if kept.osc_freq.any() else kept.preps[:, :0],
        kept.preps,
        kept.bases,
        _as_bytes(kept.rounds, ">u4"),
    )
    kept, renumbered = kept.take(first), np.zeros(len(circuits.delays), np.int64)
    renumbered[used] = rank
    first, rank = _distinct_rows(_as_bytes(renumbered[circuit], ">u4"), outcomes)
    owner = renumbered[circuit[first]]
    starts = np.searchsorted(owner, np.arange(len(kept.delays) + 1))
    return kept, Tallies(owner, outcomes[first], np.bincount(rank, weights), starts)


def _rank(layer: Layer | None) -> str:
    return "" if layer is None else json.dumps(layer.to_header())


def _as_bytes(values: Array, dtype: str) -> Array:
    return np.ascontiguousarray(values, dtype).view(np.uint8).reshape(len(values), -1)


def _distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """Sort rows of bytes: where each distinct one first stands, and the rank of every row."""
    table = np.ascontiguousarray(np.hstack(columns))
    keys = table.view(f"S{table.shape[1]}").ravel()
    _, first, rank = np.unique(keys, return_index=True, return_inverse=True)
    return first, rank
