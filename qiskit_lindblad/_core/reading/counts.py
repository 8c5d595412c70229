"""Counts in the forms that Qiskit and labs hold them in, as packed bits and weights."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..base.settings import UNREAD


@dataclass
class Tally:
    """Packed bits ``outcomes[j]`` came ``weights[j]`` times in ``circuit[j]``.

    ``shots`` holds those of each circuit, where every entry of the input states its own.
    """

    circuit: Array
    outcomes: Array
    weights: Array
    shots: Array | None


def tally(counts: Any, bases: Array, reverse: bool = False, invert: bool = False) -> Tally:
    """Read one entry for each row of ``bases``.

    An outcome has a bit for each qubit, or one for each qubit that its circuit read. ``reverse``
    takes the leftmost bit for the lowest qubit, and ``invert`` exchanges 0 and 1.
    """
    entries = _entries(counts, len(bases))
    read = bases != UNREAD
    short = _numbers_skip_unread(entries, read)
    outcomes, weights = [], []
    for j, entry in enumerate(entries):
        width, known = read.shape[1], int(read[j].sum())
        if _is_bit_array(entry):
            bits, values = _from_bit_array(entry, width, known, j)
        else:
            bits, values = _from_mapping(entry, width, known, short, j)
        bits = (bits if reverse else bits[:, ::-1]) ^ np.uint8(bool(invert))
        if bits.shape[1] < width:
            bits, given = np.zeros((len(bits), width), np.uint8), bits
            bits[:, read[j]] = given
        outcomes.append(np.packbits(bits, axis=1, bitorder="little"))
        weights.append(values)
    stated = [getattr(entry, "shots", None) for entry in entries]  # as a QuasiDistribution does
    return Tally(
        np.repeat(np.arange(len(entries)), [len(w) for w in weights]),
        np.concatenate(outcomes),
        np.concatenate(weights),
        np.array(stated, float) if all(isinstance(n, int) and n > 0 for n in stated) else None,
    )


def _entries(counts: Any, expected: int) -> list[Any]:
    """One mapping or one flat BitArray for each circuit."""
    wanted = f"Give a list with one count dictionary for each of the {expected} circuits"
    if _is_bit_array(counts) or hasattr(counts, "join_data"):
        counts = [counts]
    elif hasattr(counts, "columns") and hasattr(counts, "fillna"):
        counts = counts.fillna(0).to_dict("records")
    elif hasattr(counts, "get_counts") or hasattr(counts, "quasi_dists"):
        call = "get_counts()" if hasattr(counts, "get_counts") else "quasi_dists"
        raise LindbladError(f"{wanted}; got a {type(counts).__name__}, so pass its {call}.")
    single = isinstance(counts, Mapping | str | bytes) or getattr(counts, "ndim", None) == 0
    if single or not isinstance(counts, Iterable):
        raise LindbladError(f"{wanted}; got {type(counts).__name__}.")
    entries: list[Any] = []
    for entry in counts:
        entry = _entry(entry, len(entries))
        swept = _is_bit_array(entry) and entry.ndim
        entries += [entry[index] for index in np.ndindex(entry.shape)] if swept else [entry]
    if len(entries) != expected:
        raise LindbladError(f"{wanted}; got {len(entries)}.")
    return entries


def _entry(entry: Any, index: int) -> Any:
    if isinstance(entry, Mapping) or _is_bit_array(entry):
        return entry
    data = entry.data if hasattr(entry, "join_data") else entry
    if type(data).__name__ == "DataBin":
        if len(data) == 1 and _is_bit_array(only := next(iter(data.values()))):
            return only
        raise LindbladError(
            f"The result of circuit {index} holds {list(data)}; pass the BitArray of the "
            "register with the qubits' outcomes, as in result.data.meas."
        )
    if hasattr(entry, "value_counts") and all(isinstance(key, str) for key in entry.index):
        return entry.groupby(level=0).sum().to_dict()
    if isinstance(entry, list | tuple) and entry and all(isinstance(shot, str) for shot in entry):
        return Counter(entry)
    raise LindbladError(
        f"The counts of circuit {index} must be a dictionary such as {{'01': 57}}, a BitArray or "
        f"a list of bitstrings; got {type(entry).__name__}. Convert a vector of counts with "
        "dict(enumerate(vector)), and an array of shots with "
        "BitArray.from_bool_array(shots, order='little')."
    )


def _is_bit_array(value: object) -> bool:
    return hasattr(value, "num_bits") and hasattr(value, "get_int_counts")


def _from_bit_array(entry: Any, width: int, known: int, index: int) -> tuple[Array, Array]:
    """The bits of each shot, leftmost first, and their weights."""
    if entry.num_bits not in (width, known):
        raise LindbladError(
            f"The BitArray of circuit {index} has {entry.num_bits} bits, not {width}; choose the "
            "qubits' bits with slice_bits, or give num_bits when you build it."
        )
    bits = np.unpackbits(entry.array, axis=1)
    return bits[:, bits.shape[1] - entry.num_bits :], np.ones(len(bits))


def _from_mapping(
    counts: Mapping[Any, Any], width: int, known: int, short: bool, index: int
) -> tuple[Array, Array]:
    """The bits of each outcome, leftmost first, and their weights."""
    keys, size = list(counts), width
    if not all(isinstance(k, str) and len(k) == width for k in keys) or _not_bits("".join(keys)):
        texts = [_bitstring(key, known if short else width) for key in keys]
        size = known if known and len(texts[0]) == known else width
        for key, text in zip(keys, texts, strict=True):
            if len(text) != size or _not_bits(text):
                raise LindbladError(
                    f"The outcome {key!r} of circuit {index} is not a string of {size} bits; "
                    "give one bit for each qubit of the preparation."
                )
        keys = texts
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
    return np.frombuffer("".join(keys).encode(), np.uint8).reshape(len(keys), size) & 1, weights


def _numbers_skip_unread(entries: list[Any], read: Array) -> bool:
    """Whether outcomes given as numbers, which have no width, hold only the bits that were read."""
    return all(
        (_number(key) or 0).bit_length() <= read[j].sum()
        for j in np.flatnonzero(~read.all(axis=1))
        if isinstance(entries[j], Mapping)
        for key in entries[j]
    )


def _number(key: object) -> int | None:
    """The value of an outcome given as an integer or in hexadecimal."""
    if isinstance(key, int | np.integer):
        return int(key)
    text = str(key).strip().lower()
    hexadecimal = text.startswith("0x") and text[2:] and not text[2:].strip("0123456789abcdef")
    return int(text, 16) if hexadecimal else None


def _bitstring(key: object, width: int) -> str:
    if (number := _number(key)) is not None:
        return f"{number:0{width}b}"
    return key.replace(" ", "").removeprefix("0b") if isinstance(key, str) else repr(key)


def _not_bits(text: str) -> bool:
    return bool(text.encode(errors="replace").translate(None, b"01"))
