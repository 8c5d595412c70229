"""Checks of run options and of samplers. Each option takes effect, or is refused."""

import copy
import difflib
import inspect
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..._algebra.errors import LindbladError, flag, positive, whole_number
from ..._backend import properties
from ..._core.base.notices import warn
from ..._design.clock import MAX_JOB_SECONDS
from ..internals import sampler_backend

ROUNDING = 1e-9  # relative: what a limit is allowed for floating-point error
_FIXED = {"meas_level": 2, "init_qubits": True}
_HARMLESS = ("memory", "meas_return")  # counts are the same whatever these say
_ALTERING = (
    ("dynamical_decoupling", "enable", False, "its pulses would cancel the dynamics in the delay"),
    ("twirling", "enable_gates", False, "gate twirling removes the barriers around the delay"),
    ("twirling", "enable_measure", False, "measurement twirling adds gates that are not modelled"),
    ("execution", "init_qubits", True, "the qubits would not start in |0>"),
    ("execution", "meas_type", "classified", "the results would not be bits"),
)
_REPORTS = {"scheduler_timing", "stretch_values"}  # experimental options that only add metadata


@dataclass(frozen=True)
class RunOptions:
    """The run options that the experiment knows, and in ``extra`` those meant for the backend."""

    shots: int | None = None
    rep_delay: float | None = None
    seed_simulator: int | None = None
    dry_run: bool = False
    max_execution_time: int | None = None
    job_tags: list[str] | None = None
    save_counts: str | None = None
    extra: dict[str, object] = field(default_factory=dict)

    @classmethod
    def checked(cls, options: Mapping[str, object], backend: BackendV2 | None) -> Self:
        """Check the values. An option that is None counts as not given."""
        given = {name: value for name, value in options.items() if value is not None}
        if any(given.pop(name, value) != value for name, value in _FIXED.items()):
            raise LindbladError("The experiment needs meas_level=2 and init_qubits=True.")
        known = {name: _plain(name, given.pop(name), backend) for name in NAMES if name in given}
        return cls(**known, extra=given)

    def for_backend(self, backend: BackendV2, *names: str) -> dict[str, object]:
        """The arguments for a backend's ``run``: the extra options, and these known ones."""
        declared = declared_options(backend)
        wanted = {**{name: getattr(self, name) for name in names}, **self.extra}
        passed: dict[str, object] = {
            name: value for name, value in _FIXED.items() if name in declared
        }
        trial = copy.copy(backend.options)
        for name, value in wanted.items():
            if value is None or (name in _HARMLESS and name not in declared):
                continue
            if name not in declared:
                error = not_taken(name, f"The backend {backend.name}", declared)
                error.add_note(
                    "If its run() does take the option, declare it with "
                    f"backend.options.update_options({name}=None)."
                )
                raise error
            try:
                trial.update_options(**{name: value})
            except (TypeError, ValueError) as cause:
                raise LindbladError(f"The backend refuses {name}={value!r}: {cause}") from cause
            passed[name] = value
        return passed

    def refuse(self, taker: str, *names: str, remedy: str = "drop it") -> None:
        """Refuse the extra options, and these known ones."""
        given = [name for name in names if getattr(self, name) is not None]
        for name in given + [name for name in self.extra if name not in _HARMLESS]:
            raise not_taken(name, taker, remedy=remedy)


NAMES = tuple(f.name for f in fields(RunOptions) if f.name != "extra")


def declared_options(backend: BackendV2) -> set[str]:
    """The options that a backend lists, or names in the signature of its ``run``."""
    parameters = list(inspect.signature(backend.run).parameters.values())[1:]
    named = {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return ({*backend.options} | named) - {"parameter_binds"}


def not_taken(
    name: str, taker: str, others: Iterable[str] = (), remedy: str = "drop it"
) -> LindbladError:
    """The error for an option that would have no effect."""
    if name not in NAMES:
        close = difflib.get_close_matches(name, [*NAMES, *_FIXED, *others], 1)
        remedy = (
            f"did you mean {close[0]}?" if close else f"the experiment's are {', '.join(NAMES)}"
        )
    end = "" if remedy.endswith("?") else "."
    return LindbladError(f"{taker} takes no run option {name}; {remedy}{end}")


def _plain(name: str, value: object, backend: BackendV2 | None) -> Any:
    if name == "rep_delay":
        return checked_rep_delay(value, backend)
    if name == "dry_run":
        return flag(name, value)
    if name == "job_tags":
        if not isinstance(value, list | tuple) or not all(isinstance(t, str) for t in value):
            raise LindbladError(f"job_tags must be a list of strings; got {value!r}.")
        return list(value)
    if name == "save_counts":
        if not isinstance(value, str | os.PathLike):
            raise LindbladError(f"save_counts must be a file's path; got {value!r}.")
        return os.path.abspath(value)
    if name == "max_execution_time":
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        return whole_number(name, whole, 1, MAX_JOB_SECONDS)
    return whole_number(name, value, int(name == "shots"))


def checked_rep_delay(value: object, backend: BackendV2 | None) -> float:
    """Return ``value``, which must be a repetition delay that the backend allows."""
    seconds = positive("rep_delay", value, or_zero=True)
    dynamic = properties.configured(backend, "dynamic_reprate_enabled")
    if dynamic is False and not properties.configured(backend, "simulator"):
        raise LindbladError("The backend repeats its shots at a fixed rate; drop rep_delay.")
    low, high = properties.configured(backend, "rep_delay_range") or (0, 1)
    if not low * (1 - ROUNDING) <= seconds <= high * (1 + ROUNDING):
        raise LindbladError(
            f"rep_delay is in seconds, and must lie from {low:g} to {high:g} on this backend; "
            f"got {value!r}."
        )
    return seconds


def check_new_file(path: str) -> None:
    """Refuse a path that holds earlier data, or that cannot be written."""
    if Path(path).exists():
        raise LindbladError(f"save_counts would overwrite {path}; give a new file's name.")
    try:
        tempfile.TemporaryFile(dir=Path(path).parent).close()
    except OSError as error:
        raise LindbladError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from error


def sampler_option(sampler: BaseSamplerV2, *path: str) -> Any:
    """A sampler's option, or None if it has none or it is unset."""
    value = getattr(sampler, "options", None)
    for name in path:
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return None if type(value).__name__ == "UnsetType" else value


def sampler_shots(sampler: BaseSamplerV2) -> int | None:
    """The shots that a user has made a runtime sampler's default."""
    chosen = getattr(getattr(sampler, "options", None), "model_fields_set", ())
    return sampler.options.default_shots if "default_shots" in chosen else None


def check_sampler(sampler: BaseSamplerV2) -> BackendV2:
    """Refuse a sampler that would change what is measured, and return its backend."""
    if (backend := sampler_backend(sampler)) is None:
        raise LindbladError(
            f"{type(sampler).__name__} has no backend, so delays would do nothing; "
            "use qiskit_ibm_runtime.SamplerV2(backend), or pass no sampler."
        )
    for group, name, right, reason in _ALTERING:
        if (value := sampler_option(sampler, group, name)) not in (None, right):
            raise LindbladError(
                f"The sampler has {group}.{name}={value!r}: {reason} "
                f"({group.replace('_', ' ')}). Set sampler.options.{group}.{name} = {right!r}."
            )
    for name, needed in _FIXED.items():
        if (value := sampler_option(sampler, "run_options", name)) not in (None, needed):
            raise LindbladError(
                f"The sampler's run_options have {name}={value!r}; the experiment needs {needed}."
            )
    experimental = dict(sampler_option(sampler, "experimental") or {})
    execution = experimental.pop("execution", {})
    if unknown := [*experimental, *(set(execution) - _REPORTS)]:
        raise LindbladError(
            f"The sampler has the experimental option {unknown[0]}, which may change what the "
            "counts mean; remove it from sampler.options.experimental."
        )
    if sampler_option(sampler, "environment", "private"):
        warn(
            "A private job's results can be read only once, so resume() cannot fetch them again. "
            "Keep them with save_counts."
        )
    return backend
