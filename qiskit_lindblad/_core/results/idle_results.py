"""How times, frequencies, slow noise and readout errors are read off a fit."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..._algebra.regions import Region
from ..._algebra.terms import G_XX, G_YY, G_ZZ, H_Z, H_ZZ, Key
from ..dynamics.averaging import moment_keys, ramsey_time
from ..generators import linear_forms
from ..generators.coefficients import terms_of
from ..generators.slow_noise import LearnedSlowNoise, moments
from .findings import Finding
from .record import FitRecord, covariance_of, live_qubits, space_of
from .row import ONE_SIDED_95, Found

ALL_PAIRS_UP_TO = 8
"""Up to so many qubits every pair is fitted and reported; beyond, pairs are screened."""

_NEEDED = {"T1": (G_XX, G_YY), "T2": (G_XX, G_YY, G_ZZ), "detuning": (H_Z,)}
_TWO_SIDED_95 = 1.96  # the slow noise's error is its 95% interval over this


def _weights(fit: FitRecord, name: str, qubits: Region) -> dict[Key, float]:
    covariance = covariance_of(fit)
    keys = (covariance.keys[j] for j in covariance.rows_by_qubit.get(qubits[0], []))
    return {key: weight for key in keys if (weight := _weight(name, qubits, key))}


@lru_cache(maxsize=2**16)
def _weight(name: str, qubits: Region, key: Key) -> float:
    return float(linear_forms.weights(name, qubits, key[0], np.array([key[1]]))[0])


def _leaves_open(finding: Finding, name: str) -> bool:
    """Whether a finding means that a quantity may be quite another."""
    of_coupling = finding.kind == "unsigned" and len(finding.qubits) > 1
    return (finding.kind == "aliased" and finding.bad) or (of_coupling and name == "detuning")


def linear(fit: FitRecord, name: str, qubits: Region) -> tuple[float, float]:
    """1/T1, 1/T2, detuning or zz of the model, and its error."""
    value = linear_forms.linear(name, qubits, terms_of(fit.model))
    names = [fit.physical_qubits[q] for q in qubits]
    findings = [f for f in fit.findings if f.concerns(names, name)]
    if any(_leaves_open(f, name) for f in findings):
        return value, math.inf
    # Half of a zz shifts a detuning, and its size is a 95% limit.
    unseen = [f.size / 4 for f in findings if f.kind == "unseen_zz"]
    return value, _error(fit, name, qubits, unseen)


def _error(fit: FitRecord, name: str, qubits: Region, unseen: list[float]) -> float:
    covariance = covariance_of(fit)
    if name == "zz" and (key := (tuple(sorted(qubits)), H_ZZ)) not in covariance.row:
        error = np.hypot(terms_of(fit.estimate).get(key), terms_of(fit.stderr).get(key, np.inf))
        return float(2 / np.pi * error)
    weights = _weights(fit, name, qubits)
    if not weights or any((qubits, code) not in covariance.row for code in _NEEDED.get(name, ())):
        return math.inf
    unselected = _unselected_zz(fit, qubits[0]) if name == "detuning" else 0.0
    return math.hypot(covariance.error(weights), unselected, *unseen)


def _unselected_zz(fit: FitRecord, qubit: int) -> float:
    """The size, beyond their noise, of the ZZ couplings that a detuning leaves out."""
    pairs = (s for s in terms_of(fit.estimate).touching.get(qubit, ()) if len(s) == 2)
    keys = [key for pair in pairs if (key := (pair, H_ZZ)) not in covariance_of(fit).row]
    excess = [terms_of(fit.estimate).get(k) ** 2 - terms_of(fit.stderr).get(k) ** 2 for k in keys]
    return float(np.sqrt(max(sum(x for x in excess if np.isfinite(x)), 0)) / np.pi)


def reported_pairs(fit: FitRecord) -> list[Region]:
    """The pairs that have a row for zz, by the model's numbers.

    A qubit that was prepared but not read still has its couplings to those that were.
    """
    space, names = space_of(fit), fit.physical_qubits
    dead = {q for f in fit.findings if f.kind == "left_out" and f.bad for q in f.qubits}
    sound = {q for q in space.qubits if names[q] not in dead}
    supports = {s for s in terms_of(fit.model).blocks if sound.issuperset(s)}
    if space.edges is not None or len(space.qubits) <= ALL_PAIRS_UP_TO:
        supports.update(space.within(live_qubits(fit)).supports)
    return sorted(s for s in supports if len(s) == 2)


def times(fit: FitRecord, name: str) -> Iterator[Found]:
    """T1 or T2 of each qubit. Its rate is what has a Gaussian error."""
    for q in live_qubits(fit):
        rate, error = linear(fit, name, (q,))
        fastest = rate + ONE_SIDED_95 * error if rate > 0 else _unseen_rate(fit, name, q)
        value, stderr = linear_forms.from_linear(name, rate, error)
        yield Found((q,), value, stderr, _inverse(fastest), ((rate, error),))


def _unseen_rate(fit: FitRecord, name: str, qubit: int) -> float:
    """The limit on a rate that the model lacks."""
    x, y, z = (fit.upper_limit.g(p, p, [qubit]).real for p in "XYZ")
    return 2 * (x + y) if name == "T1" else x + y + 2 * z


def _inverse(rate: float) -> float:
    return 1 / rate if 0 < rate < math.inf else math.nan


def detunings(fit: FitRecord) -> Iterator[Found]:
    """Each qubit's frequency shift, with its neighbours in |0⟩."""
    return (Found((q,), *linear(fit, "detuning", (q,))) for q in live_qubits(fit))


def couplings(fit: FitRecord) -> Iterator[Found]:
    """The zz of each pair."""
    return (Found(pair, *linear(fit, "zz", pair)) for pair in reported_pairs(fit))


def _slow_noise(fit: FitRecord) -> LearnedSlowNoise | None:
    """The fit's slow noise, if it looked for any."""
    noise = fit.slow_noise
    return noise if fit.details.get("slow_noise") and isinstance(noise, LearnedSlowNoise) else None


def ramsey_times(fit: FitRecord) -> Iterator[Found]:
    """T2* of each qubit."""
    for q in live_qubits(fit) if _slow_noise(fit) is not None else ():
        yield Found((q,), *_ramsey_time(fit, (q,)))


def _ramsey_time(fit: FitRecord, site: Region) -> tuple[float, float]:
    rate, error = linear(fit, "T2", site)
    time, slopes = ramsey_time(rate, *moments(fit.slow_noise, site[0]))
    if math.inf in (time, error):
        return time, math.inf
    covariance = covariance_of(fit)
    weights = {key: weight * slopes[0] for key, weight in _weights(fit, "T2", site).items()}
    slow = zip(moment_keys(site[0]), slopes[1:], strict=True)
    weights |= {key: slope for key, slope in slow if key in covariance.row}
    return time, covariance.error(weights)


def slow_sizes(fit: FitRecord, part: str) -> Iterator[Found]:
    """Each qubit's ``width``, ``splitting`` or ``rms``. The square has a Gaussian error."""
    if (noise := _slow_noise(fit)) is None:
        return
    for q in live_qubits(fit):
        value, error, limit = (
            getattr(x, part)(q) for x in (noise, noise.stderr, noise.upper_limit)
        )
        reach = value + _TWO_SIDED_95 * error
        square = value**2, (reach**2 - value**2) / _TWO_SIDED_95
        yield Found((q,), value, error, limit, (square,))


def _lost_contrast(fit: FitRecord, qubit: int) -> tuple[float, float]:
    """The error of preparation and readout together, which does not depend on the gauge."""
    prepared = 1 - 2 * np.nan_to_num(fit.prep_error[qubit])
    lost = (1 - (1 - fit.readout_error[qubit].sum()) * prepared) / 2
    return float(lost), math.hypot(*fit.readout_stderr[qubit]) / 2


def readout_errors(fit: FitRecord) -> Iterator[Found]:
    """The mean of P(1|0) and P(0|1), which is what backends publish.

    Fits differ in how much they put down to the preparation, so a change must show in the two
    together as well.
    """
    for q in live_qubits(fit):
        own = float(fit.readout_error[q].mean()), math.hypot(*fit.readout_stderr[q]) / 2
        yield Found((q,), *own, tested=(own, _lost_contrast(fit, q)))


def prep_errors(fit: FitRecord) -> Iterator[Found]:
    """Each qubit's chance of starting in the opposite state; zero unless the data shows one."""
    for q in live_qubits(fit):
        value, error = float(fit.prep_error[q]), float(fit.prep_stderr[q])
        lost = _lost_contrast(fit, q)
        # Where the gauge holds it at zero, it is known no better than the contrast.
        own = value, max(lost[1], error if math.isfinite(error) else 0.0)
        yield Found((q,), value, error, tested=(own, lost))
