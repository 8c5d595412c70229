"""The estimator of the paper, from the largest regions down to single qubits."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.errors import LindbladError, positive, whole_number
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace, subsets
from ..._algebra.terms import Key, diagonals, entry_keys, parse_pauli, term_name
from ..._core.data import ShadowData, circuits_of
from ..._core.generators.covariance import Covariance
from ..._core.parities import parities, shot_noise
from ..._core.results.findings import Finding, qubit_text
from ..._forward import readout
from ..assembly import Estimates
from ..first_look import FirstLook
from ..parallel import Runner
from ..thresholds import Thresholds
from .polynomial import outlying_delays, regress
from .region import (
    DRAWS,
    Design,
    Inverted,
    RegionInput,
    RegionOptions,
    RegionResults,
    Shadows,
    invert_regions,
)

MAX_TERMS = 50_000_000  # their estimates and errors fill about a gigabyte
_BATCH, _LARGE_BATCH = 200, 4  # regions in a task: of up to two qubits, and of more
_LISTED = 1000  # entries of the guard band
_TURNED = 0.2  # of its first response; a qubit that keeps less is beyond a polynomial
_FIRST_DELAYS = 3  # they are always used
_MOST_DEGREE, _MOST_BATCHES = 12, 64  # beyond them, rounding and empty batches take over
_SETTINGS = 18.0  # of one qubit
_MOST_COUNTED = 20  # qubits; no design covers the settings of more
_NOTABLE_COVERAGE = 0.02  # below it, the choice of settings is plain noise
_TYPICAL = 0.7  # the quantile of a trace's errors that corrupted delays do not reach
_LEAST_CONTRAST = 0.05  # undoing a lower one would only amplify noise
_MOST_QUBITS = 0.9  # the share whose degree every region gets


@dataclass(frozen=True)
class Choices:
    """The user's options for this method; ``learn`` documents them."""

    threshold: float | None = None
    margin: float | None = None
    support: Sequence[object] | None = None
    degree: int | None = None
    robust: bool = True
    median_of_means: int | None = None

    def given(self) -> list[str]:
        """The names of the options that only this method has, and that are set."""
        return [
            name for name, value in vars(self).items() if name != "robust" and value is not None
        ]

    def check(self) -> None:
        """Refuse values that make no sense."""
        if self.threshold is not None:
            positive("threshold", self.threshold, or_zero=True)
        if self.margin is not None and not positive("margin", self.margin) < (self.threshold or 0):
            raise LindbladError(
                f"margin (γ) needs a threshold (λ) above it; got margin={self.margin!r} and "
                f"threshold={self.threshold!r}."
            )
        if self.support is not None and self.threshold is not None:
            raise LindbladError("A supplied support is not thresholded; give one or the other.")
        if self.degree is not None:
            whole_number("degree", self.degree, 1, _MOST_DEGREE)
        if self.median_of_means is not None:
            whole_number("median_of_means", self.median_of_means, 2, _MOST_BATCHES)


def supplied_support(
    support: Iterable[object], num_qubits: int, locality: int
) -> dict[Region, set[int]]:
    """The codes of Ω, by support, with the diagonal entries that positivity needs."""
    keys: set[Key] = set()
    for entry in support:
        if not isinstance(entry, Sequence) or isinstance(entry, str) or len(entry) != 3:
            raise LindbladError(
                f"Each entry of support must be (P, Q, qubits), as in ('ZZ', 'II', [0, 1]); "
                f"got {entry!r}."
            )
        real, imag, _ = entry_keys(*(parse_pauli(x, entry[2], num_qubits) for x in entry[:2]))
        if len(real[0]) > locality:
            raise LindbladError(
                f"The support entry {entry!r} involves {len(real[0])} qubits, above the locality "
                f"of {locality}; raise the locality."
            )
        keys |= {key for key in (real, imag) if key[1] >= 4 ** len(key[0])}
    if not keys:
        raise LindbladError("The support is empty; list at least one entry besides (I, I).")
    codes: dict[Region, set[int]] = {}
    for region, code in keys | {d for key in keys for d in diagonals(key)}:
        codes.setdefault(region, set()).add(code)
    return codes


def estimate(
    data: ShadowData,
    look: FirstLook,
    space: SearchSpace,
    thresholds: Thresholds,
    choices: Choices,
    runner: Runner,
) -> Estimates:
    """Run the paper's estimator."""
    supplied = None
    if choices.support is not None:
        supplied = supplied_support(choices.support, data.num_qubits, space.hamiltonian_locality)
        supports = [s for s in sorted(supplied) if set(s) <= set(space.qubits)]
    else:
        supports = space.supports
    used, findings = _usable_circuits(data, look, space.qubits, choices.robust)
    design = _design(data, used)
    if choices.degree is not None and choices.degree >= len(design.times):
        raise LindbladError(
            f"degree={choices.degree} needs {choices.degree + 1} delays, and "
            f"{len(design.times)} are usable; lower it or leave it to the data."
        )
    window = data.delays[used[-1]]
    options = RegionOptions(
        design,
        np.random.default_rng(0).permutation(len(used)) % DRAWS,
        thresholds,
        space.locality,
        choices.degree,
        None if choices.threshold is None else choices.threshold * window,
        None if choices.margin is None else choices.margin * window,
        choices.median_of_means,
    )
    spam, degree = _readout(data, look, used, design, space.qubits)
    results = list(_Descent(data, used, supports, supplied, options).run(spam[0], degree, runner))
    return _collect(results, data, window, spam, findings)


def _design(data: ShadowData, used: Array) -> Design:
    times, index, counts = np.unique(data.delays[used], return_inverse=True, return_counts=True)
    coverage = counts / _SETTINGS ** min(data.num_qubits, _MOST_COUNTED)
    return Design(
        index, times / times[-1], data.shots[used], coverage * (coverage.max() > _NOTABLE_COVERAGE)
    )


def _own_shadows(data: ShadowData, look: FirstLook, used: Array, design: Design, q: int) -> Shadows:
    columns = (circuits_of(data).preps, circuits_of(data).bases, look.outcomes)
    return Shadows(design, *(x[used, q : q + 1] for x in columns))


def _usable_circuits(
    data: ShadowData, look: FirstLook, qubits: Region, robust: bool
) -> tuple[Array, list[Finding]]:
    """Leave out delays that a polynomial cannot follow, and corrupted ones."""
    findings = []
    retention = look.retention[:, list(qubits)]
    turned = (retention < _TURNED * retention[:_FIRST_DELAYS].max(axis=0)).any(axis=1)
    lasting = np.flatnonzero(turned[:-2] & turned[1:-1] & turned[2:])
    used = np.arange(len(data))
    if len(lasting) and max(lasting[0], _FIRST_DELAYS) + 1 < len(turned):
        used = np.flatnonzero(look.groups <= max(lasting[0], _FIRST_DELAYS))
        message = (
            f"Only delays up to {data.delays[used[-1]]:.3g} s are used; beyond that the qubits "
            "have turned too far for a polynomial. The likelihood method uses them all."
        )
        findings.append(Finding("window", (), message, bad=False))
    if not robust:
        return used, findings
    design = _design(data, used)
    own = [_own_shadows(data, look, used, design, q) for q in qubits]
    means, counts = (np.vstack([getattr(s, name) for s in own]) for name in ("mean", "count"))
    weights = np.vstack([s.weight for s in own])
    whole = (counts > 0).all(axis=1)
    if not whole.any():
        return used, findings
    # A corrupted delay inflates its own scatter, so each trace is judged by its typical error.
    errors = np.quantile(weights[whole] ** -0.5, _TYPICAL, axis=1, keepdims=True)
    outliers = outlying_delays(design.times, means[whole], errors)
    for j in outliers:
        delay = data.delays[used][design.delay == j][0]
        message = f"The data at {delay:.4g} s disagrees with the other delays and is left out."
        findings.append(Finding("outlying_delay", (), message, bad=False))
    return used[~np.isin(design.delay, outliers)], findings


def _readout(
    data: ShadowData, look: FirstLook, used: Array, design: Design, qubits: Region
) -> tuple[Array, int]:
    """From each qubit's own traces: its (offset, contrast) with errors, and a degree.

    Every region gets at least that degree, since a fast qubit correlates its neighbours in a
    curve that their own data may not show.
    """
    degrees = []
    spam = np.zeros((2, data.num_qubits, 2))
    spam[0, :, 1] = 1
    for q in qubits:
        shadows = _own_shadows(data, look, used, design, q)
        fit = regress(design.times, shadows.mean, shadows.weight)
        degrees.append(fit.degree)
        for j, entries in enumerate(([4, 8, 12], [5, 10, 15])):
            known = [e for e in entries if fit.determined[e]]
            if known:
                spam[0, q, j] += fit.intercept[known].mean()
                spam[1, q, j] = np.linalg.norm(fit.intercept_error[known]) / len(known)
    spam[0, :, 1] = np.copysign(np.abs(spam[0, :, 1]).clip(min=_LEAST_CONTRAST), spam[0, :, 1])
    return spam, int(np.quantile(degrees, _MOST_QUBITS, method="higher"))


class _Descent:
    """Inverts regions from the largest down. Each passes on what its subsets must take off."""

    def __init__(
        self,
        data: ShadowData,
        used: Array,
        supports: Sequence[Region],
        supplied: dict[Region, set[int]] | None,
        options: RegionOptions,
    ) -> None:
        self._supports, self._supplied, self._options = supports, supplied, options
        parts = sorted({part for support in supports for part in subsets(support)})
        self._column = {part: j for j, part in enumerate(parts)}
        self._means = np.ascontiguousarray(parities(data, parts)[used].T)
        self._noise = None
        if options.design.coverage.any():
            signed, total = shot_noise(data, parts)
            # A mean from the same shots hides one of them, and an outcome never seen has some.
            shots = options.design.shots[:, None, None]
            centre = self._means.T[:, :, None] * np.sqrt((shots - 1).clip(min=0) / (shots + 1))
            self._noise = signed[used] - (centre * total[used]).astype(np.float32)
        self._preps, self._bases = circuits_of(data).preps[used], circuits_of(data).bases[used]
        self._registers: dict[Region, Array] = {}
        self._needed: dict[Region, set[int]] = {}
        self._degrees: dict[Region, int] = {}

    def run(self, spam: Array, least_degree: int, runner: Runner) -> Iterator[Inverted]:
        """Every region's result, for each qubit's (offset, contrast)."""
        for size in sorted({len(s) for s in self._supports}, reverse=True):
            level = [s for s in self._supports if len(s) == size]
            step = _BATCH if size < 3 else _LARGE_BATCH
            starts = range(0, len(level), step)
            tasks = (
                (self._options, [self._input(r, spam, least_degree) for r in level[j : j + step]])
                for j in starts
            )
            label = f"Inverting {size}-qubit regions"
            for batch in runner.map(invert_regions, tasks, len(starts), label):
                self._pass_down(batch)
                yield from batch.regions

    def _input(self, region: Region, spam: Array, least_degree: int) -> RegionInput:
        columns, qubits = [self._column[part] for part in subsets(region)], list(region)
        return RegionInput(
            region,
            self._preps[:, qubits],
            self._bases[:, qubits],
            self._means[columns].T,
            None if self._noise is None else self._noise[:, columns],
            spam[qubits],
            self._registers.pop(region, None),
            self._needed.get(region, set()),
            max(self._degrees.get(region, 1), least_degree),
            None if self._supplied is None else self._supplied[region],
        )

    def _pass_down(self, batch: RegionResults) -> None:
        for part, passed in batch.registers.items():
            self._registers[part] = self._registers.get(part, 0) + passed
        for result in (result for result in batch.regions if result.accepted):
            for part in subsets(result.region):
                self._degrees[part] = max(self._degrees.get(part, 1), result.degree)
            for code in result.accepted:
                for part, diagonal in diagonals((result.region, code)):
                    self._needed.setdefault(part, set()).add(diagonal)


def _guard_band(results: list[Inverted], names: Region, window: float) -> list[list[object]]:
    """The terms near their threshold, with their qubits and values; the largest first."""
    band = [(r.region, code, value) for r in results for code, value in r.guard_band.items()]
    band.sort(key=lambda entry: -abs(entry[2]))
    return [[term_name(c, len(r)), [names[q] for q in r], x / window] for r, c, x in band]


def _collect(
    results: list[Inverted], data: ShadowData, window: float, spam: Array, findings: list[Finding]
) -> Estimates:
    names = data.physical_qubits
    accepted = {(r.region, c): row for r in results for c, row in r.accepted.items()}
    rows = {(r.region, c): row for r in results for c, row in r.baseline.items()} | accepted
    table = np.array(list(rows.values()), float).reshape(-1, 2 + DRAWS) / window
    table[:, 0] *= [key not in accepted for key in rows]  # what was dropped counts as error
    unsettled = {names[q] for r in results if not r.settled for q in r.region}
    if unsettled:
        message = (
            f"On {qubit_text(unsettled)} the polynomial has not converged: the dynamics is faster "
            "than the delays resolve. Use shorter or more delays, or the likelihood method."
        )
        findings.append(Finding("too_fast", tuple(sorted(unsettled)), message))
    band = _guard_band(results, names, window)
    errors = np.full((2, data.num_qubits, 3), np.nan)
    errors[0, :, :2] = (spam[0] - [0, 1]) @ readout.TO_ERRORS.T
    errors[1, :, :2] = np.sqrt(spam[1] ** 2 @ readout.TO_ERRORS.T**2)
    covariance = Covariance(list(rows), table)
    return Estimates(
        {r.region: (r.codes, r.values / window, r.errors / window) for r in results},
        {key: float(row[0]) / window for key, row in accepted.items()},
        covariance,
        replace(covariance, factor=table[:, 1:]),
        errors,
        findings,
        {
            "window": float(window),
            "degree": max((r.degree for r in results), default=0),
            "guard_band": band[:_LISTED],
            "guard_band_size": len(band),
        },
    )
