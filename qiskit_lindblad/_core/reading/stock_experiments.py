"""The counts of qiskit-experiments' T1, T2Ramsey and T2Hahn, alone or in composites."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._algebra.errors import LindbladError
from ..base import settings
from ..base.grouping import group_by
from ..base.notices import listed, warn
from ..base.provenance import RunInfo
from ..circuits import Circuits

if TYPE_CHECKING:
    from qiskit_experiments.framework import BaseExperiment, ExperimentData

Metadata = Mapping[str, Any]
# The first pulse of both coherence experiments makes −Y, and the last takes Y to Z.
_SETTINGS = {"T1": ("1", "Z"), "T2Ramsey": ("l", "Y"), "T2Hahn": ("l", "Y")}


class Stock(NamedTuple):
    """Circuits, their counts with a bit for every qubit, the qubits' names, and the run."""

    circuits: Circuits
    counts: list[dict[str, int]]
    physical_qubits: list[int]
    run: RunInfo


@dataclass(frozen=True)
class _Scan:
    """One experiment of a run; a composite has ``parts``."""

    kind: str
    qubits: Sequence[int]
    echoes: int = 0
    osc_freq: float = 0.0
    parts: list["_Scan"] = field(default_factory=list)

    @property
    def inverted(self) -> bool:
        """After an even number of echoes, T2Hahn turns back, and so measures −Y."""
        return self.kind == "T2Hahn" and self.echoes % 2 == 0


class _QubitCircuit(NamedTuple):
    """One qubit's part in a circuit."""

    scan: _Scan
    delay: float
    clbit: int


def read_stock(results: Sequence["ExperimentData"]) -> Stock:
    """The circuits of all the runs. Qubits that wait equally long keep their joint counts."""
    rows: list[tuple[list[_QubitCircuit], Mapping[str, int]]] = []
    skipped: set[str] = set()
    staggered = False
    for result in results:
        scan = _checked_scan(result)
        for entry in result.data():
            readings = list(_readings(scan, entry.get("metadata") or {}, None, skipped))
            by_delay = group_by(readings, lambda reading: f"{reading.delay:.9g}")
            rows += [(group, _counts_of(entry)) for group in by_delay.values()]
            staggered |= len(by_delay) > 1 and any(r.scan.kind != "T1" for r in readings)
    _report(len(rows), sorted(skipped), staggered)
    names = sorted({reading.scan.qubits[0] for group, _ in rows for reading in group})
    place = {q: j for j, q in enumerate(names)}
    counts = [_rearranged(group, seen, place) for group, seen in rows]
    return Stock(_circuits([group for group, _ in rows], place), counts, names, _run(results))


def _checked_scan(result: "ExperimentData") -> _Scan:
    if not hasattr(result, "analysis_results"):
        raise LindbladError(
            f"Give the ExperimentData that an experiment's run() returns; got "
            f"{type(result).__name__}."
        )
    result.block_for_results()
    if "lindblad" in result.metadata:
        raise LindbladError(
            "This is a run of qiskit_lindblad's own; take its counts with "
            "LindbladianLearningAnalysis.shadow_data(result)."
        )
    return _scan(result.experiment_type, result.metadata, result.experiment)


def _scan(kind: str, metadata: Metadata, experiment: "BaseExperiment | None") -> _Scan:
    qubits = metadata.get("physical_qubits", ())
    if "component_types" in metadata:
        kinds = metadata["component_types"]
        children = [None] * len(kinds) if experiment is None else experiment.component_experiment()
        parts = map(_scan, kinds, metadata["component_metadata"], children)
        return _Scan(kind, qubits, parts=list(parts))
    if experiment is not None and type(experiment).__name__ in _SETTINGS:
        kind = type(experiment).__name__  # its experiment_type may have been changed
    if kind == "T2Hahn":
        if experiment is None:
            warn(
                f"The T2Hahn data of qubit {qubits[0]} has lost its experiment, so it is taken to "
                "have one echo, the default. With more, build the data with from_counts(echoes=)."
            )
        echoes = 1 if experiment is None else experiment.experiment_options.num_echoes
        return _Scan(kind, qubits, echoes=int(echoes))
    return _Scan(kind, qubits, osc_freq=float(metadata.get("osc_freq") or 0))


def _readings(
    scan: _Scan, metadata: Metadata, clbits: Sequence[int] | None, skipped: set[str]
) -> Iterator[_QubitCircuit]:
    """``clbits`` are the places of the scan's own in the whole circuit; None if they are those."""
    if scan.parts:
        places = metadata.get("composite_clbits") or [None] * len(metadata["composite_index"])
        for j, inner, own in zip(
            metadata["composite_index"], metadata["composite_metadata"], places, strict=True
        ):
            bits = clbits if own is None else [c if clbits is None else clbits[c] for c in own]
            yield from _readings(scan.parts[j], inner, bits, skipped)
    elif scan.kind in _SETTINGS and "xval" in metadata:
        yield _QubitCircuit(scan, float(metadata["xval"]), 0 if clbits is None else clbits[0])
    else:
        skipped.add(str(scan.kind))


def _counts_of(entry: Metadata) -> Mapping[str, int]:
    if "counts" not in entry:
        raise LindbladError(
            "The run holds no counts, only raw readout signals; run it with meas_level=2."
        )
    return entry["counts"]


def _report(found: int, skipped: list[str], staggered: bool) -> None:
    if not found:
        held = f"only {listed(skipped)}" if skipped else "no counts; see whether its jobs failed"
        raise LindbladError(f"from_experiment reads T1, T2Ramsey and T2Hahn, and this has {held}.")
    if skipped:
        warn(f"The experiments {listed(skipped)} are left out, being no T1, T2Ramsey or T2Hahn.")
    if staggered:
        warn(
            "Qubits ran side by side with different delays, so each is read as if the others were "
            "in |0⟩. A zz between them then shows as a splitting; give parallel scans equal delays."
        )


def _circuits(groups: list[list[_QubitCircuit]], place: Mapping[int, int]) -> Circuits:
    shape = (len(groups), len(place))
    preps = np.full(shape, settings.GROUND, np.uint8)
    bases = np.full(shape, settings.UNREAD, np.uint8)
    echoes, osc_freq = np.zeros(shape), np.zeros(shape)
    for c, group in enumerate(groups):
        for scan, _, _ in group:
            (prep, basis), at = _SETTINGS[scan.kind], (c, place[scan.qubits[0]])
            preps[at], bases[at] = settings.PREP_LETTERS.index(prep), "XYZ".index(basis)
            echoes[at], osc_freq[at] = scan.echoes, scan.osc_freq
    delays = np.array([group[0].delay for group in groups])
    return Circuits.of(preps, bases, delays, echoes=echoes, osc_freq=osc_freq)


def _rearranged(
    group: list[_QubitCircuit], counts: Mapping[str, int], place: Mapping[int, int]
) -> dict[str, int]:
    """The counts of some readings, with each qubit's bit in its own place."""
    found: Counter[str] = Counter()
    for key, n in counts.items():
        text = key.replace(" ", "")
        bits = int(text, 16 if text.startswith("0x") else 2)
        own = sum(
            ((bits >> r.clbit & 1) ^ r.scan.inverted) << place[r.scan.qubits[0]] for r in group
        )
        found[f"{own:0{len(place)}b}"] += n
    return dict(found)


def _run(results: Sequence["ExperimentData"]) -> RunInfo:
    backends = sorted({result.backend_name for result in results if result.backend_name})
    if len(backends) > 1:
        raise LindbladError(
            f"The runs are of the backends {listed(backends)}; read each by itself."
        )
    dates = [result.start_datetime for result in results if result.start_datetime]
    return RunInfo(
        backend=next(iter(backends), None),
        date=min(dates).isoformat() if dates else None,
        job_ids=[job_id for result in results for job_id in result.job_ids],
    )
