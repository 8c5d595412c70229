"""Counts as a table that spreadsheets leave intact."""

import gzip
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import IO, cast

from ..._algebra.paulis import Array
from ..base import settings
from ..base.storage import Destination, atomic_write
from ..circuits import Circuits
from .table_header import METADATA
from .table_metadata import About, tag_of


def write_table(
    path: Destination, circuits: Circuits, counts: Sequence[Mapping[str, float]], about: About
) -> None:
    """Write one row for each outcome. Preparations take the ``X+`` form, which is no formula.

    Rounds, sequences and the metadata follow in further columns, where there are any.
    """
    before, after = _settings(circuits), _sequences(circuits)
    metadata = about.text(bool(circuits.plain.all()))
    titles = [*before, "outcome", "count", *after, *[METADATA] * bool(metadata)]
    quoted = '"{}"'.format(metadata.replace('"', '""'))
    with ExitStack() as stack:
        stream = stack.enter_context(atomic_write(path))
        if not hasattr(path, "write") and str(path).lower().endswith(".gz"):
            packed = gzip.GzipFile("", "wb", 6, stream, mtime=0)
            stream = cast(IO[bytes], stack.enter_context(packed))
        stream.write(f"{','.join(titles)}\n".encode())
        for j, seen in enumerate(counts):
            start = ",".join(column[j] for column in before.values())
            end = "".join(f",{column[j]}" for column in after.values()) + "," * bool(metadata)
            lines = [f"{start},{bits},{_count(n)}{end}" for bits, n in seen.items()]
            if j == 0 and metadata:
                lines[0] += quoted
            stream.write("".join(f"{line}\n" for line in lines).encode())


def _settings(circuits: Circuits) -> dict[str, list[str]]:
    signed = str.maketrans({letter: pair for pair, letter in settings.SIGNED.items()})
    preps = settings.to_labels(circuits.preps, settings.PREP_LETTERS)
    untimed = all(layer is not None and layer.duration is None for layer in circuits.layers)
    title, scale = ("depth", 1) if untimed else ("delay_us", 1e6)
    return {
        "prep": [label.translate(signed) for label in preps],
        "basis": settings.to_labels(circuits.bases, settings.BASIS_LETTERS),
        title: [f"{delay * scale:.13g}" for delay in circuits.delays.tolist()],
    }


def _sequences(circuits: Circuits) -> dict[str, list[str]]:
    """The further columns that say anything."""
    columns = {}
    if circuits.rounds.any():
        columns["round"] = list(map(str, circuits.rounds.tolist()))
    for title, values in (("echoes", circuits.echoes), ("osc_freq", circuits.osc_freq)):
        if values.any():
            columns[title] = list(map(_by_qubit, values))
    if any(circuits.layers):
        tags = list(map(tag_of, circuits.layers))
        columns["layer"] = [tags[j] for j in circuits.layer_index]
    if (circuits.variants != "").any():
        columns["layer_variant"] = ['"{}"'.format(v.replace('"', '""')) for v in circuits.variants]
    return columns


def _by_qubit(values: Array) -> str:
    """Qubit 0 is rightmost. The spaces keep a spreadsheet from dropping leading zeros."""
    return " ".join(_count(x) for x in values[::-1].tolist()) if values.any() else "0"


def _count(value: float) -> str:
    text = str(value)
    return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.2340 groups no thousands
