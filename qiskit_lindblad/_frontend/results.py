"""Experiment data that understands parametrised jobs, and outlives a failed one."""

import warnings
from typing import Any

from qiskit_experiments.framework import ExperimentData

from .._algebra.errors import LindbladError
from .._core.data import ShadowData
from .._core.storage import check_version

METADATA = "lindblad"
METADATA_VERSION = 1


class LearningData(ExperimentData):
    """Holds one entry for each setting, however it was submitted.

    Stored JSON names this class by its module, so it must stay importable from here.
    """

    def note_failure(self, message: str) -> None:
        """Record that part of the run is missing."""
        self.metadata[METADATA]["failures"].append(message)
        warnings.warn(f"{message} The rest of the run is analysed.", stacklevel=2)

    def _add_job_data(self, job: Any) -> tuple[str, bool]:
        # The base class cancels the analysis when any job fails.
        try:
            result = job.result()
        except Exception as error:
            self.note_failure(f"Job {job.job_id()} failed ({error}).")
            return job.job_id(), True
        if not getattr(result, "success", True):
            self.note_failure(f"Job {job.job_id()} failed ({result.status}).")
        else:
            super()._add_job_data(_Finished(job, result))
        return job.job_id(), True

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        if hasattr(result, "results") or "preps" not in result[0].metadata.get(
            "circuit_metadata", {}
        ):
            super()._add_result_data(result, job_id)
            return
        entries = []
        for pub in result:
            metadata, bits = pub.metadata["circuit_metadata"], pub.join_data()
            for row, (prep, basis) in enumerate(
                zip(metadata["preps"], metadata["bases"], strict=True)
            ):
                entries.append(
                    {
                        "job_id": job_id,
                        "counts": bits.get_counts(row),
                        "shots": bits.num_shots,
                        "meas_level": 2,
                        "metadata": {"xval": metadata["xval"], "prep": prep, "basis": basis},
                    }
                )
        with self._result_data.lock:
            for entry in entries:
                self._result_data.append(entry)


class _Finished:
    """A job whose result has been fetched, so that it is not downloaded and decoded twice."""

    def __init__(self, job: Any, result: Any) -> None:
        self.job_id, self.status, self.result = job.job_id, job.status, lambda: result


def run_description(experiment_data: ExperimentData) -> dict[str, Any]:
    """What the experiment recorded about itself; empty for data from elsewhere."""
    description = experiment_data.metadata.get(METADATA, {})
    check_version("The experiment data", description.get("version", 1), METADATA_VERSION)
    return description


def shadow_data(experiment_data: ExperimentData) -> ShadowData:
    """The counts of a run."""
    description, entries = run_description(experiment_data), experiment_data.data()
    if not entries:
        failures = " ".join(description.get("failures", []))
        raise LindbladError(
            f"The experiment has no counts to analyse. {failures or 'No job has returned data.'} "
            "Run it again, or fetch finished jobs with resume()."
        )
    for index, entry in enumerate(entries):
        missing = [
            name for name in ("prep", "basis", "xval") if name not in entry.get("metadata", {})
        ]
        if missing := missing + ["counts"] * ("counts" not in entry):
            raise LindbladError(
                f"Entry {index} of the data has no {missing[0]}; it must come from "
                "LindbladianLearning circuits, measured with meas_level=2."
            )
    columns = ([entry["metadata"][name] for entry in entries] for name in ("prep", "basis", "xval"))
    preps, bases, delays = columns
    names = experiment_data.metadata.get("physical_qubits")
    return ShadowData.from_counts(
        preps, bases, delays, [entry["counts"] for entry in entries], names
    )
