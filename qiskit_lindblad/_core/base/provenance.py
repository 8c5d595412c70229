"""Where and when counts were taken, and what the backend published at the time."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from itertools import chain
from typing import Any, NamedTuple, Self, TypeVar

from qiskit.providers import BackendV2

from ..._algebra.errors import LindbladError
from ..._backend import properties
from ..._backend.calibration import Calibration
from ..._backend.published_zz import published_zz

_BY_QUBIT = ("T1", "T2", "readout_error")
_BY_PAIR = ("zz", "gate_error")
_K = TypeVar("_K")
_V = TypeVar("_V")


class Span(NamedTuple):
    """A stretch of execution as the service timed it: ISO times, and the rounds that ran in it."""

    start: str
    stop: str
    rounds: tuple[int, ...] = ()


@dataclass(frozen=True)
class RunInfo:
    """The record of a run. Every field is optional, and qubits are physical.

    Published values that are missing or not finite are left out.

    Attributes:
        backend: The backend's name.
        date: When the run started, in ISO form.
        job_ids: The service's ids.
        timing: The service's execution spans.
        coords: Each qubit's place on the device's grid.
        T1: Published by qubit, in seconds.
        T2: Likewise.
        readout_error: Published by qubit.
        zz: Published by sorted pair, in Hz.
        gate_error: Published by sorted pair.
        calibration: The whole backend's target and published values, which a run of a device
            keeps, so that a model can be built from its counts alone.
    """

    backend: str | None = None
    date: str | None = None
    job_ids: Sequence[str] = ()
    timing: Sequence[Span] = ()
    coords: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    T1: Mapping[int, float] = field(default_factory=dict)
    T2: Mapping[int, float] = field(default_factory=dict)
    readout_error: Mapping[int, float] = field(default_factory=dict)
    zz: Mapping[tuple[int, ...], float] = field(default_factory=dict)
    gate_error: Mapping[tuple[int, ...], float] = field(default_factory=dict)
    calibration: Calibration | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        try:
            plain: dict[str, object] = {
                "backend": None if self.backend is None else str(self.backend),
                "date": None if self.date is None else _iso(self.date),
                "job_ids": tuple(map(str, self.job_ids or ())),
                "timing": tuple(map(_span, self.timing or ())),
                "coords": {int(q): tuple(map(float, xy)) for q, xy in _items(self.coords)},
            }
            if isinstance(self.calibration, Mapping):
                plain["calibration"] = Calibration.from_header(self.calibration)
            for name in _BY_QUBIT:
                plain[name] = {int(q): v for q, v in _published(getattr(self, name))}
            for name in _BY_PAIR:
                pairs = _published(getattr(self, name))
                plain[name] = {tuple(sorted(map(int, pair))): v for pair, v in pairs}
        except (TypeError, ValueError) as error:
            raise LindbladError(
                "RunInfo takes timing as (start, stop, rounds) spans, and coords and published "
                f"values as dictionaries by qubit or pair ({error})."
            ) from None
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def __bool__(self) -> bool:
        return any(getattr(self, f.name) for f in fields(self))

    def to_header(self) -> dict[str, Any]:
        """The fields that are known, as JSON holds them."""
        header = {
            "backend": self.backend,
            "date": self.date,
            "job_ids": list(self.job_ids),
            "timing": [[s.start, s.stop, list(s.rounds)] for s in self.timing],
            "coords": [[q, list(xy)] for q, xy in self.coords.items()],
            **{n: [[q, v] for q, v in getattr(self, n).items()] for n in _BY_QUBIT},
            **{n: [[list(p), v] for p, v in getattr(self, n).items()] for n in _BY_PAIR},
            "calibration": self.calibration and self.calibration.to_header(),
        }
        return {name: value for name, value in header.items() if value}

    @classmethod
    def from_header(cls, header: Mapping[str, Any] | None) -> Self:
        """The inverse of :meth:`to_header`."""
        known = {f.name for f in fields(cls)}
        return cls(**{name: value for name, value in (header or {}).items() if name in known})

    def restricted(self, qubits: Collection[int]) -> Self:
        """The record without what concerns other qubits. A whole device's keeps its map."""
        keep = set(qubits)
        changes: dict[str, Any] = {}
        for name in _BY_QUBIT if self.calibration else ("coords", *_BY_QUBIT):
            changes[name] = {q: v for q, v in getattr(self, name).items() if q in keep}
        for name in _BY_PAIR:
            changes[name] = {p: v for p, v in getattr(self, name).items() if keep.issuperset(p)}
        return replace(self, **changes)

    def shifted(self, rounds: int) -> Self:
        """The record of the same run, with its rounds numbered from ``rounds`` on."""
        spans = [s._replace(rounds=tuple(r + rounds for r in s.rounds)) for s in self.timing]
        return replace(self, timing=spans)

    @classmethod
    def merged(cls, runs: Sequence["RunInfo"]) -> Self:
        """One record of several runs: the first date, every job, and the last published values."""
        runs = sorted(runs, key=RunInfo.started)
        tables: dict[str, Any] = {
            name: dict(chain.from_iterable(getattr(run, name).items() for run in runs))
            for name in ("coords", *_BY_QUBIT, *_BY_PAIR)
        }
        tables["calibration"] = next(filter(None, (run.calibration for run in runs[::-1])), None)
        return cls(
            ", ".join(dict.fromkeys(run.backend for run in runs if run.backend)) or None,
            next((run.date for run in runs if run.date), None),
            tuple(dict.fromkeys(job for run in runs for job in run.job_ids)),
            tuple(dict.fromkeys(span for run in runs for span in run.timing)),
            **tables,
        )

    def started(self) -> float:
        """The date as a POSIX time, to sort by; infinite where it is unknown."""
        try:
            return datetime.fromisoformat(self.date or "").timestamp()
        except ValueError:
            return math.inf


def published_run(
    backend: BackendV2, qubits: Sequence[int] | None = None, calibration: Calibration | None = None
) -> RunInfo:
    """The record of a run that starts now, with what a backend publishes about some qubits.

    Args:
        backend: The device.
        qubits: By default all.
        calibration: For a run of a whole device, ``Calibration.of(backend)``. The record then
            has the places of all qubits.
    """
    target = backend.target
    qubits = range(target.num_qubits) if qubits is None else qubits
    times = [(q, *properties.coherence_times(target, q)) for q in qubits]
    coords = properties.configured(backend, "coords") or ()
    readout = {q: properties.published_error(target, "measure", q) for q in qubits}
    return RunInfo(
        backend=backend.name,
        date=datetime.now(UTC).isoformat(),
        coords={q: xy for q, xy in enumerate(coords) if calibration or q in readout},
        T1={q: t1 for q, t1, _ in times if t1},
        T2={q: t2 for q, _, t2 in times if t2},
        readout_error={q: error for q, error in readout.items() if error},
        zz=published_zz(backend, qubits),
        gate_error=properties.pair_errors(target, qubits),
        calibration=calibration,
    )


def _iso(moment: object) -> str:
    return moment.isoformat() if isinstance(moment, datetime) else str(moment)


def _span(value: Any) -> Span:
    span = Span(**value) if isinstance(value, Mapping) else Span(*value)
    return Span(_iso(span.start), _iso(span.stop), tuple(map(int, span.rounds)))


def _items(table: Mapping[_K, _V] | Iterable[tuple[_K, _V]] | None) -> list[tuple[_K, _V]]:
    return list(table.items() if isinstance(table, Mapping) else table or ())


def _published(table: Mapping[_K, float | None]) -> list[tuple[_K, float]]:
    return [(key, float(v)) for key, v in _items(table) if v is not None and math.isfinite(v)]
