"""Counts from product-Pauli circuits.

A saved ``ShadowData`` has these members:

- header: ``physical_qubits``; from version 2 also ``named`` (whether the names were given) and
  ``run``; ``layer`` in version 2, and from 3 ``layers``, with null for waiting.
- ``preps``, ``bases``: uint8 (circuits, qubits), qubit 0 first: indices into ``+-rl01`` and
  ``XYZI``.
- ``delays``: float64 (circuits), seconds.
- ``rounds``: int64 (circuits), all 0 if unknown; from version 2.
- ``echoes``, ``osc_freq``: (circuits, qubits); from version 3.
- ``layer_index``, ``variants``: Each circuit's place in ``layers``, and its variant's label; from
  version 3.
- ``rows``: The number of distinct outcomes of each circuit.
- ``outcomes``: uint8 (rows, bytes): qubit q is bit q mod 8 of byte q div 8.
- ``counts``: float64 (rows).
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, qubit_list
from .base import settings
from .base.notices import listed, warn
from .base.provenance import RunInfo
from .base.storage import Destination, Stored
from .base.units import LAYERS, Units, check_depths, check_plausible
from .circuits import (
    Circuits,
    Tallies,
    in_order,
    parse_echoes,
    parse_osc_freq,
    parse_rounds,
    round_shifts,
)
from .layers.from_circuit import LayerLike, as_record
from .layers.layer import Layer
from .reading import frequencies, spreadsheet
from .reading.counts import tally
from .reading.stock_experiments import read_stock
from .reading.table_metadata import About
from .reading.table_text import Source
from .reading.table_writing import write_table

if TYPE_CHECKING:
    from qiskit_experiments.framework import ExperimentData


class ShadowData(Stored):
    """Counts, with the preparation, sequence, basis and delay of each circuit.

    A circuit's sequence is what runs between its preparation and its measurement: a wait, a wait
    with echoes, or a repeated layer of gates, plain or with pulses between its repeats.

    Build it with :meth:`from_counts`, :meth:`read_csv` or :meth:`load`. Circuits are held in a
    fixed order, with repeats within a round added up, so the order of the input never matters.

    Attributes:
        delays: Seconds, one for each distinct circuit, in rising order.
        shots: The total count of each circuit.
        physical_qubits: The name that results give to each qubit.
        layer: The gates that ran during the delays. It is None for idle qubits, and for the data
            of a whole device, which has several :attr:`layers`.
        run: What is known of the run: ``backend``, ``date``, ``job_ids``, ``timing`` (spans of
            ``start``, ``stop`` and ``rounds``), ``coords``, and the published ``T1``, ``T2``,
            ``readout_error``, ``zz`` and ``gate_error``, by physical qubit or pair. ``==`` compares
            everything but this.
    """

    _FORMAT = "qiskit_lindblad.ShadowData"
    _VERSION = 3

    def __init__(
        self,
        circuits: Circuits,
        circuit: Array,
        outcomes: Array,
        weights: Array,
        physical_qubits: Sequence[int] | None = None,
        run: RunInfo | None = None,
    ) -> None:
        """Internal: packed bits ``outcomes[j]`` came ``weights[j]`` times in ``circuit[j]``."""
        width = circuits.preps.shape[1]
        names = range(width) if physical_qubits is None else physical_qubits
        self.physical_qubits: Region = qubit_list("physical_qubits", names)
        if len(self.physical_qubits) != width:
            raise LindbladError(
                f"physical_qubits names {len(self.physical_qubits)} qubits, but the labels cover "
                f"{width}; give one name for each."
            )
        self._named = physical_qubits is not None
        if run is not None and not isinstance(run, RunInfo):
            raise LindbladError(
                f"run must be the `run` of other data, or None; got {type(run).__name__}."
            )
        self.run = run or RunInfo()
        self._circuits, self._tallies = in_order(circuits, circuit, outcomes, weights)
        self.delays = self._circuits.delays
        self.shots: Array = np.bincount(self._tallies.circuit, self._tallies.weights)
        layers = self._circuits.layers
        self.layer = layers[0] if len(layers) == 1 else None

    @classmethod
    def from_counts(
        cls,
        preps: Sequence[str],
        bases: Sequence[str],
        delays: Sequence[Any] | Array,
        counts: Any,
        physical_qubits: Sequence[int] | None = None,
        *,
        unit: str | None = None,
        dt: float | None = None,
        shots: int | Sequence[int] | None = None,
        reverse_bits: bool = False,
        invert_bits: bool = False,
        rounds: Sequence[int] | Array | None = None,
        layer: LayerLike | None = None,
        run: RunInfo | None = None,
        echoes: Sequence[int | str] | Array | None = None,
        osc_freq: float | Sequence[float] | Array | None = None,
        variants: Sequence[str] | None = None,
    ) -> Self:
        """Build the data from one entry for each circuit. Qubit 0 is rightmost in every string.

        Args:
            preps: Labels over ``01+-rl``, or an axis and a sign for each qubit, as in ``X+Z-``.
            bases: Labels over ``XYZ``, with ``I`` for a qubit that was not read.
            delays: Numbers, or values with their own unit: ``"20 us"``, timedeltas, Qiskit's
                delays and durations, and quantities.
            counts: Count dictionaries, ``BitArray`` objects, a sampler's results or lists of
                bitstrings. Counts are weights and may be fractions. Frequencies need ``shots``;
                without, those that sum to 1 are taken as exact probabilities, with a warning.
            physical_qubits: Names for the qubits in results; by default 0, 1, 2, ...
            unit: Of delays that are bare numbers: s (the default), ms, us, ns, ps, dt or layers.
            dt: The seconds in one dt.
            shots: One number, or one for each circuit.
            reverse_bits: The outcomes, unlike the labels, have qubit 0 leftmost.
            invert_bits: The outcomes have 1 for the +1 eigenstate.
            rounds: The pass through the settings in which each circuit ran, counted from 0.
            layer: The gates that were repeated: a circuit or a box whose qubit j is
                ``physical_qubits[j]``, or the ``layer`` of an experiment. A circuit without
                delays has no duration, so give depths with ``unit="layers"``; rates are then for
                one layer.
            run: Where and when the counts were taken.
            echoes: For each circuit a whole number n, or a label with a digit for each qubit. A
                qubit had n ``x`` pulses, at the times (k − ½)·delay/n. Outcomes are as measured.
            osc_freq: Hertz, for all circuits or for each: an ``rz`` of 2π·osc_freq·delay followed
                the wait, as in Qiskit's ``T2Ramsey``.
            variants: For each circuit of a layer, the label from :attr:`variants` of the pulses
                between its repeats.
        """
        width = settings.width_of(bases)
        record = as_record(layer, range(width) if physical_qubits is None else physical_qubits, dt)
        units = Units(unit, None if record and not unit else dt, record.step if record else None)
        codes = settings.parse_circuits(preps, bases, delays, units)
        if record is not None and (unit in LAYERS or record is not layer):
            check_depths(codes[2] / record.step)
        seen = tally(counts, codes[1], reverse_bits, invert_bits)
        stated = None if shots is None else frequencies.parse_shots(shots, len(codes[2]))
        weights = frequencies.as_counts(seen, "circuit {}".format, stated)
        circuits = Circuits.of(
            *codes,
            rounds=parse_rounds(rounds, len(codes[2])),
            echoes=parse_echoes(echoes, codes[0].shape),
            osc_freq=parse_osc_freq(osc_freq, codes[0].shape),
            layers=record,
            variants=variants,
        )
        data = cls(circuits, seen.circuit, seen.outcomes, weights, physical_qubits, run)
        return data._checked(unit)

    @classmethod
    def read_csv(
        cls,
        path: Source,
        physical_qubits: Sequence[int] | None = None,
        *,
        unit: str | None = None,
        dt: float | None = None,
        shots: int | None = None,
        reverse_bits: bool = False,
        invert_bits: bool = False,
        sheet: str | None = None,
        select: Mapping[str, object] | None = None,
        layer: LayerLike | None = None,
        prep: str | None = None,
        basis: str | None = None,
        echoes: int | str | None = None,
        osc_freq: float | None = None,
    ) -> Self:
        """Read a table, such as ``prep,basis,delay_us,outcome,count`` or ``delay_us,P1``.

        Args:
            path: A path, a pipe or an open file, with CSV (which may be compressed) or an
                ``.xlsx`` workbook; or a pandas DataFrame.
            physical_qubits: Names for the qubits in results, that of the rightmost letter first.
            unit: Of a delay column whose name has none. No unit is ever assumed.
            dt: The seconds in one dt.
            shots: Of each circuit, where the table holds frequencies and no column of shots.
            reverse_bits: The outcomes, unlike the labels, have qubit 0 leftmost.
            invert_bits: The outcomes have 1 for the +1 eigenstate.
            sheet: The sheet to read, where several hold counts.
            select: Read only the rows with these values, as in ``{"qubit": 3}``.
            layer: The gates that a ``depth`` column counts, as for :meth:`from_counts`.
            prep: The preparation of every row, for a table without that column.
            basis: Likewise the basis.
            echoes: Likewise the number of echo pulses.
            osc_freq: Likewise a Ramsey scan's artificial frequency; see :meth:`from_counts`.
        """
        every_row = {"prep": prep, "basis": basis, "echoes": echoes, "osc_freq": osc_freq}
        fixed = {role: str(value) for role, value in every_row.items() if value is not None}
        stated = spreadsheet.Stated(physical_qubits, unit, dt, shots, sheet, select, layer, fixed)
        table = spreadsheet.read_table(path, stated)
        seen = tally(table.counts, table.circuits.bases, reverse_bits, invert_bits)
        weights = frequencies.as_counts(
            seen, lambda j: f"the circuit in row {table.rows[j]}", table.shots, table.shares
        )
        names = table.physical_qubits
        data = cls(table.circuits, seen.circuit, seen.outcomes, weights, names, table.run)
        return data._checked(unit)

    @classmethod
    def from_experiment(cls, *results: "ExperimentData") -> Self:
        """Read runs of qiskit-experiments' ``T1``, ``T2Ramsey`` and ``T2Hahn``, to fit together.

        A Ramsey's ``osc_freq`` is recorded with its circuits, and is not taken for a detuning.

        Args:
            results: The data of finished runs: of those experiments, or of batch and parallel
                experiments that hold them, on any qubits. Other experiments in a composite are
                left out, with a warning.
        """
        circuits, counts, names, run = read_stock(results)
        seen = tally(counts, circuits.bases)
        return cls(circuits, seen.circuit, seen.outcomes, seen.weights, names, run)

    def _checked(self, unit: str | None) -> Self:
        """Warn of implausible delays, unless the caller or a backend vouches for their unit."""
        if unit is None and not self.layers and not self.run.backend:
            check_plausible(self.delays)
        return self

    def to_counts(
        self, *, pulsed: bool = False
    ) -> tuple[list[str], list[str], list[float], list[dict[str, float]]]:
        """The first four arguments of :meth:`from_counts`.

        They have no place for a circuit's pulses, so circuits with any are left out, with a
        warning.

        Args:
            pulsed: Give every circuit. Pass :attr:`echoes`, :attr:`osc_freq` and
                :attr:`variants` on with them.
        """
        circuits, tallies = self._circuits, self._tallies
        kept = np.flatnonzero(circuits.plain | pulsed)
        if len(kept) < len(self):
            warn(
                f"to_counts() leaves out {len(self) - len(kept):,} of {len(self):,} circuits, "
                "whose pulses it cannot describe. Use to_counts(pulsed=True) with `echoes` and "
                "`variants`, or save() or to_csv(), to keep them."
            )
        counts = []
        for c in kept.tolist():
            keys = settings.to_labels(tallies.bits(c, self.num_qubits), "01")
            weights = tallies.weights[tallies.starts[c] : tallies.starts[c + 1]].tolist()
            values = [int(w) if w.is_integer() else w for w in weights]
            counts.append(dict(zip(keys, values, strict=True)))
        preps = settings.to_labels(circuits.preps[kept], settings.PREP_LETTERS)
        bases = settings.to_labels(circuits.bases[kept], settings.BASIS_LETTERS)
        return preps, bases, self.delays[kept].tolist(), counts

    @property
    def echoes(self) -> Array:
        """The number of echo pulses, of shape (circuits, qubits). Column 0 is qubit 0."""
        return self._circuits.echoes.copy()

    @property
    def osc_freq(self) -> Array:
        """A Ramsey scan's artificial frequency in Hz, of shape (circuits, qubits)."""
        return self._circuits.osc_freq.copy()

    @property
    def variants(self) -> list[str]:
        """For each circuit, a label of the pulses between a layer's repeats; empty for none."""
        return self._circuits.variants.tolist()

    @property
    def layers(self) -> tuple[Layer, ...]:
        """Every layer of gates that some circuit repeats, apart from those that time a backend."""
        return tuple(layer for layer in self._circuits.layers if layer and not layer.purpose)

    def to_csv(self, path: Destination) -> None:
        """Write a file that :meth:`read_csv` reads, gzipped if its name ends in ``.gz``.

        Args:
            path: A path or an open file.
        """
        numbered = self.physical_qubits == tuple(range(self.num_qubits))
        plain = not self._named or (numbered and not self.layers and not self.run)
        about = About(None if plain else self.physical_qubits, self._circuits.layers, self.run)
        write_table(path, self._circuits, self.to_counts(pulsed=True)[3], about)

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

        Args:
            others: Data of the same qubits, in any order. That of another layer is refused.
        """
        parts: list[ShadowData] = [self]
        for other in map(as_data, others):
            if set(other.physical_qubits) != set(self.physical_qubits):
                raise LindbladError(
                    f"Cannot merge data of qubits {list(other.physical_qubits)} into data of "
                    f"qubits {list(self.physical_qubits)}; take marginal() of the shared ones."
                )
            kinds = self._circuits.layers, other._circuits.layers
            if kinds[0] != kinds[1] and len(kinds[0]) == len(kinds[1]) == 1:
                raise LindbladError(
                    f"Cannot merge data of {describe_layer(other.layer)} into data of "
                    f"{describe_layer(self.layer)}: their noise differs. Learn each by itself."
                )
            order = [other.physical_qubits.index(q) for q in self.physical_qubits]
            parts.append(other if order == sorted(order) else other.marginal(order))
            if any(parts[-1] == earlier for earlier in parts[:-1]):
                warn(
                    "Two of the merged data sets are identical, count for count. If they are one "
                    "run given twice, drop one: a copy makes the errors too small."
                )
        offsets = np.cumsum([0, *map(len, parts[:-1])])
        shifts = round_shifts([p._circuits.rounds for p in parts], [p.run for p in parts])
        shifted = list(zip(parts, shifts, strict=True))
        return type(self)(
            Circuits.joined(
                [replace(p._circuits, rounds=p._circuits.rounds + shift) for p, shift in shifted]
            ),
            np.concatenate([p._tallies.circuit + n for p, n in zip(parts, offsets, strict=True)]),
            np.concatenate([p._tallies.outcomes for p in parts]),
            np.concatenate([p._tallies.weights for p in parts]),
            self.physical_qubits if any(p._named for p in parts) else None,
            RunInfo.merged([p.run.shifted(shift) for p, shift in shifted]),
        )

    def __add__(self, other: "ShadowData") -> Self:
        return self.merge(other)

    def marginal(self, qubits: Sequence[int]) -> Self:
        """The data of some qubits, which become qubits 0, 1, 2, ... and keep their names.

        Args:
            qubits: Their places in this data.
        """
        keep = np.array(qubit_list("qubits", qubits, self.num_qubits))
        names = [self.physical_qubits[q] for q in keep]
        circuit, outcomes, weights, _ = self._tallies
        bits = (outcomes[:, keep // 8] >> (keep % 8).astype(np.uint8)) & 1
        packed = np.packbits(bits, axis=1, bitorder="little")
        run = self.run.restricted(names)
        return type(self)(self._circuits.on(keep), circuit, packed, weights, names, run)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ShadowData):
            return NotImplemented
        mine, theirs = self._arrays(), other._arrays()  # the run is a note, and does not count
        return (
            self.physical_qubits == other.physical_qubits
            and self._circuits.layers == other._circuits.layers
            and all(np.array_equal(mine[k], theirs[k]) for k in mine)
        )

    def __repr__(self) -> str:
        span = f"delays up to {self.delays[-1]:.3g} s"
        if self.layer is None and self.layers:
            return (
                f"<ShadowData: {self.num_qubits} qubits, {len(self):,} circuits of waits and "
                f"{len(self.layers)} layers, {self.shots.sum():,.0f} shots>"
            )
        if self.layer is not None:
            span = f"depths up to {round(self.delays[-1] / self.layer.step)} layers"
        return (
            f"<ShadowData: {self.num_qubits} qubits, {len(self):,} circuits at "
            f"{len(np.unique(self.delays))} {span}, "
            f"{self.shots.sum():,.0f} shots>"
        )

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {
            "physical_qubits": list(self.physical_qubits),
            "named": self._named,
            "layers": [layer and layer.to_header() for layer in self._circuits.layers],
            "run": self.run.to_header(),
        }
        return header, self._arrays()

    def _arrays(self) -> dict[str, Array]:
        circuits, tallies = self._circuits, self._tallies
        return {
            "rounds": circuits.rounds,
            "preps": circuits.preps,
            "bases": circuits.bases,
            "delays": circuits.delays,
            "echoes": circuits.echoes,
            "osc_freq": circuits.osc_freq,
            "layer_index": circuits.layer_index,
            "variants": circuits.variants,
            "rows": np.diff(tallies.starts),
            "outcomes": tallies.outcomes,
            "counts": tallies.weights,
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
        rounds = parse_rounds(arrays["rounds"] if header["version"] > 1 else None, len(rows))
        records = header["layers"] if header["version"] > 2 else [header.get("layer")]
        layers = [None if record is None else Layer.from_header(record) for record in records]
        circuits = Circuits.of(preps, bases, delays, rounds=rounds, layers=layers[0])
        if header["version"] > 2:
            circuits = Circuits.of(
                preps,
                bases,
                delays,
                rounds=rounds,
                echoes=parse_echoes(arrays["echoes"], preps.shape),
                osc_freq=arrays["osc_freq"].reshape(preps.shape),
                layers=[layers[j] for j in arrays["layer_index"]],
                variants=arrays["variants"],
            )
        run = RunInfo.from_header(header.get("run"))
        return cls(circuits, circuit, outcomes, counts, names if named else None, run)


def circuits_of(data: ShadowData) -> Circuits:
    """What each circuit of the data does, as arrays."""
    return data._circuits


def tallies_of(data: ShadowData) -> Tallies:
    """The outcomes of the data, as arrays."""
    return data._tallies


def subset(data: ShadowData, chosen: Array) -> ShadowData:
    """The data of the circuits where ``chosen`` is true."""
    if chosen.all():
        return data
    circuit, outcomes, weights, _ = data._tallies
    rows, names = chosen[circuit], data.physical_qubits if data._named else None
    return ShadowData(data._circuits, circuit[rows], outcomes[rows], weights[rows], names, data.run)


def as_data(value: object) -> ShadowData:
    """Return ``value``, which must be a data set."""
    if not isinstance(value, ShadowData):
        route = (
            "Take it from the result with analysis.shadow_data(result), or from that of a stock "
            "experiment with ShadowData.from_experiment(result)."
            if hasattr(value, "analysis_results")
            else "Build it with ShadowData.read_csv from a file or a DataFrame, "
            "ShadowData.from_counts from counts or BitArrays, or ShadowData.load from a saved file."
        )
        raise LindbladError(f"Expected a ShadowData; got {type(value).__name__}. {route}")
    return value


def aligned(data: object, physical_qubits: Sequence[int]) -> ShadowData:
    """The data of exactly these physical qubits, in this order, or an error that names them.

    Further qubits are dropped. Data that never got names is taken in its own order, with a warning.
    """
    data, wanted = as_data(data), tuple(physical_qubits)
    if data.physical_qubits == wanted:
        return data
    place = {q: j for j, q in enumerate(data.physical_qubits)}
    if not data._named and data.num_qubits == len(wanted) and not data.layers:
        warn(
            "The data does not name its qubits, so they are taken to be those of the fit, "
            f"{listed(wanted)}, rightmost first. Give physical_qubits to have that checked.",
        )
        renamed = copy.copy(data)
        renamed.physical_qubits, renamed._named = wanted, True
        return renamed
    if missing := [q for q in wanted if q not in place]:
        raise LindbladError(
            f"The data is of qubits {listed(data.physical_qubits)} and the fit of qubits "
            f"{listed(wanted)}: the data lacks {listed(missing)}. Give counts of the same "
            "qubits, or name them with physical_qubits."
        )
    return data.marginal([place[q] for q in wanted])


def describe_layer(layer: Layer | None) -> str:
    """What ran during the delays, for a message."""
    return "idle qubits" if layer is None else f"the layer ({layer.describe()})"
