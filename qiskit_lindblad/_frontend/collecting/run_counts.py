"""From experiment data, of whichever class, to ``ShadowData``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from ..._algebra.errors import LindbladError
from ..._core.base.provenance import RunInfo, Span
from ..._core.base.storage import check_version
from ..._core.data import ShadowData
from ..._core.layers.layer import Layer
from .entries import TIMING, Entry, unpooled
from .manifest import METADATA, METADATA_VERSION, Description, carried, check_agreement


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

    def shadow_data(self) -> ShadowData:
        """The counts, with their rounds, their layer and the record of the run."""
        self._check()
        record = self._runs[0] if self._runs else self.description
        layer = Layer.from_header(header) if (header := record.get("layer")) else None
        labels = [entry["metadata"] for entry in self._entries]
        if any("depth" in m and layer is None for m in labels) or (
            record.get("options", {}).get("layer") and not all("depth" in m for m in labels)
        ):
            raise LindbladError(
                "The counts mix idle qubits and a layer, or are not of the experiment's kind; "
                "analyse each run with its own experiment."
            )
        offsets = self._round_offsets()
        rounds = [
            int(m.get("round", 0)) + offsets[entry.get("job_id")]
            for m, entry in zip(labels, self._entries, strict=True)
        ]
        timing = [
            Span(start, stop, tuple(r + offsets[entry.get("job_id")] for r in turns))
            for entry in self._entries
            for start, stop, turns in entry.get(TIMING, ())
        ]
        run = RunInfo.merged([RunInfo.from_header(r.get("run")) for r in self._runs or [record]])
        preps, bases, delays = ([m[name] for m in labels] for name in ("prep", "basis", "xval"))
        return ShadowData.from_counts(
            preps,
            bases,
            delays,
            [entry["counts"] for entry in self._entries],
            self._names or record.get("physical_qubits"),
            rounds=rounds,
            layer=layer,
            run=replace(run, job_ids=[j for j in offsets if j], timing=sorted(timing)),
        )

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
