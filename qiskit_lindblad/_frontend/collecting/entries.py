"""From a job's result to entries: one dictionary of counts and labels for each circuit."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult
from qiskit.result import Result

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..building.timetable import ROW_LABELS, SHARED_LABELS, Labels
from ..internals import Entry
from ..sending.manifest import MANIFEST
from .waiting import JobResult

TIMING = "timing"  # the key, in a job's first entry


def read_result(
    result: Result | PrimitiveResult, job_id: str | None, sent: Sequence[Labels] | None = None
) -> JobResult:
    """Read the result of a sampler or of a backend's ``run``.

    ``sent`` is the metadata of each circuit or PUB as it was submitted. It labels the counts, by
    their order, where the provider returns no metadata.
    """
    if hasattr(result, "results"):
        return _read_circuits(result, job_id, sent)
    pubs = list(result)
    labels = _labels([pub.metadata.get("circuit_metadata") for pub in pubs], sent)
    entries: list[Entry] = []
    for pub, metadata in zip(pubs, labels, strict=True):
        bits = pub.join_data()
        rows = bits.array.reshape(-1, *bits.array.shape[-2:])
        counts = (_count(packed, bits.num_bits) for packed in rows)
        entries += _pub_entries(metadata, counts, {"job_id": job_id, "meas_level": 2})
    if not entries:
        raise LindbladError("it holds no circuit")
    if spans := _spans(getattr(result, "metadata", None) or {}, labels):
        entries[0][TIMING] = spans
    return JobResult(entries)


def _read_circuits(result: Result, job_id: str | None, sent: Sequence[Labels] | None) -> JobResult:
    parts = result.results or []
    good = [j for j, part in enumerate(parts) if part.success and "counts" in result.data(j)]
    if not good:
        return JobResult([], f"Job {job_id} failed ({result.status or 'it returned no counts'}).")
    headers = [getattr(part, "header", None) for part in parts]
    returned = [
        h.get("metadata") if isinstance(h, Mapping) else getattr(h, "metadata", None)
        for h in headers
    ]
    labels, entries = _labels(returned, sent, good), []
    for j in good:
        counts = result.data(j)["counts"]
        entries.append(
            {
                "job_id": job_id,
                "counts": {_bits(key, len(labels[j]["basis"])): n for key, n in counts.items()},
                "shots": parts[j].shots,
                "meas_level": 2,
                "metadata": dict(labels[j]),
            }
        )
        if memory := result.data(j).get("memory"):
            entries[-1]["memory"] = memory
    lost = len(parts) - len(good)
    failure = f"Job {job_id} failed in {lost} of its circuits ({result.status})."
    return JobResult(entries, failure if lost else None)


def _labels(
    returned: Sequence[object], sent: Sequence[Labels] | None, needed: Iterable[int] = ()
) -> Sequence[Labels]:
    """The metadata that came back if it is whole, or else what was sent."""
    found = [dict(m) if isinstance(m, Mapping) else {} for m in returned]
    if all(_is_labelled(found[j]) for j in needed or range(len(found))):
        return found
    if any("composite_index" in metadata for metadata in found):
        raise LindbladError(
            "it is a composite's job; add it to ExperimentData(experiment=composite), and run the "
            "composite's analysis"
        )
    if sent is None:
        raise LindbladError(
            "its circuits carry no labels of a LindbladianLearning run; if the provider drops "
            "metadata, resume every job, in order, from the experiment's saved configuration"
        )
    if len(sent) != len(found):
        raise LindbladError(f"it has {len(found)} unlabelled results for {len(sent)} circuits")
    return sent


def _is_labelled(metadata: Labels) -> bool:
    names = set(metadata)
    return {"xval", "prep", "basis"} <= names or {"xval", "preps", "bases"} <= names


def _bits(key: int | str, width: int) -> str:
    text = str(key).replace(" ", "")
    number = key if isinstance(key, int) else int(text, 16 if text.startswith("0x") else 2)
    return f"{number:0{width}b}"


def _count(packed: Array, width: int) -> dict[str, int]:
    """The counts of big-endian rows of bytes, several times faster than ``get_counts``."""
    keys = np.ascontiguousarray(packed).view(f"S{packed.shape[1]}").ravel()
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    text = (np.unpackbits(packed[first], axis=1)[:, -width:] + ord("0")).tobytes().decode()
    return {text[j * width : (j + 1) * width]: n for j, n in enumerate(counts.tolist())}


def _pub_entries(
    metadata: Labels, counts: Iterable[dict[str, int]], common: Entry
) -> Iterator[Entry]:
    """An entry for each row of a PUB."""
    columns = {
        one: metadata[many] if many in metadata else [metadata[one]]
        for many, one in ROW_LABELS.items()
        if many in metadata or one in metadata
    }
    shared = {name: metadata[name] for name in SHARED_LABELS if name in metadata}
    for row, (tally, *own) in enumerate(zip(counts, *columns.values(), strict=True)):
        labels = shared | dict(zip(columns, own, strict=True))
        if row == 0 and MANIFEST in metadata:
            labels[MANIFEST] = metadata[MANIFEST]
        yield {**common, "counts": tally, "shots": sum(tally.values()), "metadata": labels}


def unpooled(entries: Iterable[Entry]) -> list[Entry]:
    """Split the entries in which a plain ``ExperimentData`` has pooled the rows of a PUB.

    It keeps every shot in order, so row k is the k-th equal slice of the memory.
    """
    found: list[Entry] = []
    for entry in entries:
        metadata = entry.get("metadata") or {}
        if "preps" not in metadata or "memory" not in entry:
            found.append(entry)
            continue
        memory, shots = entry["memory"], len(entry["memory"]) // len(metadata["preps"])
        counts = (dict(Counter(memory[j : j + shots])) for j in range(0, len(memory), shots))
        found += _pub_entries(metadata, counts, {"job_id": entry.get("job_id"), "meas_level": 2})
    return found


def _spans(metadata: Mapping[str, Any], labels: Sequence[Labels]) -> list[list[object]]:
    """When the service ran which rounds, as ``[start, stop, rounds]``. Counts outrank timing."""

    def span(start: datetime, stop: datetime, pubs: Iterable[int]) -> list[object]:
        rounds = {int(labels[j].get("round", 0)) for j in pubs}
        return [start.isoformat(), stop.isoformat(), sorted(rounds)]

    try:
        if chunks := getattr(metadata.get("executor"), "chunk_timing", None):
            return [span(c.start, c.stop, (part.idx_item for part in c.parts)) for c in chunks]
        older = metadata.get("execution", {}).get("execution_spans", ())
        return [span(s.start, s.stop, s.pub_idxs) for s in older]
    except (AttributeError, LookupError, TypeError):
        return []
