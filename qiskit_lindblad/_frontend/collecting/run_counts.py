"""From experiment data, of whichever class, to ``ShadowData``."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._algebra.errors import LindbladError, check_version
from ..._core.base import settings
from ..._core.base.provenance import RunInfo, Span
from ..._core.circuits import Circuits, parse_echoes
from ..._core.data import ShadowData
from ..._core.layers.layer import Layer
from ..._core.reading import frequencies
from ..._core.reading.counts import tally
from ..._core.results.findings import Finding
from ..building.timetable import Labels
from ..internals import Entry
from ..sending.manifest import (
    METADATA,
    METADATA_VERSION,
    Description,
    carried,
    check_agreement,
    layer_headers,
)
from .entries import TIMING, unpooled


class Counts:
    """The entries of experiment data, and the record of their run.

    Attributes:
        description: The data's own record; or the jobs', if it has none or was resumed.
        missing: How many circuits have no counts, of ``expected``.
    """

    def __init__(self, metadata: Mapping[str, Any], entries: list[Entry]) -> None:
        own: Description = metadata.get(METADATA, {})
        check_version("The experiment data", own.get("version", 1), METADATA_VERSION)
        self._entries = unpooled(entries)
        self._records = carried(self._entries)
        self._names = metadata.get("physical_qubits")
        check_agreement(own, self._names, self._records)
        runs = {record["id"]: record for record in self._records.values()}
        self._runs = sorted(runs.values(), key=lambda r: r["run"].get("date", ""))
        self.description = own
        if self._runs and (not own or own.get("provisional")):
            self.description = cast(Description, dict(self._runs[0]))
            self.description["failures"] = own.get("failures", [])
        self.expected = sum(r["circuits"] for r in self._runs) or own.get("circuits", 0)
        self.missing = max(0, self.expected - len(self._entries))

    @property
    def failures(self) -> list[str]:
        """A sentence for each part of the run that is missing."""
        lost = [f"{self.missing:,} of {self.expected:,} circuits have no counts."]
        return [*self.description.get("failures", []), *(lost if self.missing else ())]

    def with_causes(self, findings: Iterable[Finding]) -> list[Finding]:
        """A fit's findings, and what only the run knows: what it left out, and what it lost."""
        reasons = {(int(q),): why for q, why in self.description.get("left_out", [])}
        found = [
            Finding("left_out", site, f"Qubit {site[0]} is left out: {why}.", bad=False)
            for site, why in reasons.items()
        ]
        found += [f for f in findings if f.kind != "left_out" or f.bad or f.qubits not in reasons]
        for pair, why in self.description.get("left_out_gates", []):
            message = f"The gate on qubits {list(pair)} is left out: {why}."
            found.append(Finding("gate_left_out", tuple(pair), message, bad=False))
        if self.failures:
            message = f"{' '.join(self.failures)} The fit uses the rest."
            found.append(Finding("missing_data", (), message, bad=False))
        return found

    def shadow_data(self) -> ShadowData:
        """The counts, with their rounds, their sequences and the record of the run."""
        self._check()
        record = self._runs[0] if self._runs else self.description
        labels = [entry["metadata"] for entry in self._entries]
        offsets = self._round_offsets()
        shifts = [offsets[entry.get("job_id")] for entry in self._entries]
        circuits = _circuits(labels, record)
        seen = tally([entry["counts"] for entry in self._entries], circuits.bases)
        return ShadowData(
            replace(circuits, rounds=circuits.rounds + shifts),
            seen.circuit,
            seen.outcomes,
            frequencies.as_counts(seen, "entry {}".format),
            self._names or record.get("physical_qubits"),
            self._run_info(offsets),
        )

    def _run_info(self, offsets: Mapping[str | None, int]) -> RunInfo:
        timing = [
            Span(start, stop, tuple(r + offsets[entry.get("job_id")] for r in turns))
            for entry in self._entries
            for start, stop, turns in entry.get(TIMING, ())
        ]
        records = self._runs or [self.description]
        run = RunInfo.merged([RunInfo.from_header(record.get("run")) for record in records])
        return replace(run, job_ids=[j for j in offsets if j], timing=sorted(timing))

    def _check(self) -> None:
        if not self._entries:
            failures = " ".join(self.description.get("failures", []))
            advice = "Fetch the jobs with resume(); only one that failed needs to run again."
            raise LindbladError(
                "The experiment has no counts to analyse. "
                f"{failures or 'No job has returned data.'} {advice}"
            )
        for index, entry in enumerate(self._entries):
            metadata = entry.get("metadata") or {}
            missing = [name for name in ("prep", "basis", "xval") if name not in metadata]
            if missing := missing + ["counts"] * ("counts" not in entry):
                raise LindbladError(
                    f"Entry {index} of the data has no {missing[0]}; it must come from "
                    "LindbladianLearning circuits, measured with meas_level=2."
                )

    def _round_offsets(self) -> dict[str | None, int]:
        """For each job, what to add to its rounds so that those of a later run follow on."""
        run_of = {job_id: record["id"] for job_id, record in self._records.items()}
        lengths: dict[str | None, int] = {}
        jobs: dict[str | None, str | None] = {}
        only = self._runs[0]["id"] if len(self._runs) == 1 else None
        for entry in self._entries:
            rounds = entry["metadata"].get("round")
            run = run_of.get(entry.get("job_id"), None if rounds is None else only)
            jobs[entry.get("job_id")] = run
            lengths[run] = max(lengths.get(run, 0), int(rounds or 0) + 1)
        starts, total = {}, 0
        for run in (None, *(record["id"] for record in self._runs)):
            starts[run], total = total, total + lengths.get(run, 0)
        return {job_id: starts[jobs[job_id]] for job_id in sorted(jobs, key=str)}


def _circuits(labels: list[Labels], record: Description) -> Circuits:
    """What each circuit did, by its metadata and the record of its run."""
    layers = [Layer.from_header(header) for header in layer_headers(record)]
    places = [int(m.get("layer", 0)) if "depth" in m else None for m in labels]
    only_layers = record.get("options", {}).get("layer") is not None
    if any(only_layers if j is None else j >= len(layers) for j in places):
        raise LindbladError(
            "The counts mix idle qubits and a layer, or are not of the experiment's kind; "
            "analyse each run with its own experiment."
        )
    prep, basis, xval = ([m[name] for m in labels] for name in ("prep", "basis", "xval"))
    preps, bases, delays = settings.parse_circuits(prep, basis, xval)
    return Circuits.of(
        preps,
        bases,
        delays,
        rounds=np.array([int(m.get("round", 0)) for m in labels]),
        echoes=parse_echoes([m.get("echoes", 0) for m in labels], preps.shape),
        layers=[None if j is None else layers[j] for j in places],
        variants=[m.get("variant", "") for m in labels],
    )
