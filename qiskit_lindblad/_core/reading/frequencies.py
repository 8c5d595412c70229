"""Telling frequencies from counts, and turning them into counts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..base.notices import warn
from .counts import Tally

EXACT_SHOTS = 1e12
_SLACK = 0.02  # of a circuit's total: what rounding and dropping the rarest outcomes may lose
_MOST_DECIMALS = 8  # a value with more was not rounded by hand
_TELLING = 8  # values; fewer may be round by chance
_GIVE_SHOTS = "give the shots of each circuit: a shots column, or shots= (--shots)"


def are_frequencies(values: Array) -> bool:
    """Whether values, as they stood in the input, are shares and not counts."""
    return bool(len(values)) and values.max() <= 1 + 1e-6 and not _whole(values).all()


def parse_shots(shots: Any, count: int) -> Array:
    """The shots of each of ``count`` circuits, from one number or one for each."""
    try:
        values = np.broadcast_to(np.asarray(shots, float), count)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (np.isfinite(values).all() and (values >= 1).all() and _whole(values).all()):
        raise LindbladError(
            f"shots must be a whole number above 0, or one for each of the {count} circuits."
        )
    return values


def as_counts(
    seen: Tally, where: Callable[[int], str], shots: Array | None = None, shares: bool | None = None
) -> Array:
    """Return the weights as numbers of shots.

    Args:
        seen: Its weights are counts, frequencies or percentages.
        where: Names a circuit in a message.
        shots: Those of each circuit; by default any that the input states.
        shares: Whether the weights are known to be frequencies; by default their values tell.
    """
    circuit, weights = seen.circuit, seen.weights
    shots = seen.shots if shots is None else shots
    shares = are_frequencies(weights) if shares is None else shares
    if not weights.any():
        return weights
    totals: Array = np.bincount(circuit, weights, minlength=0 if shots is None else len(shots))
    used = totals > 0
    step = _rounding_step(weights)
    slack = np.bincount(circuit, minlength=len(totals)) * step / 2 + 1e-6
    percent = not shares and bool(
        (np.abs(totals - 100) <= np.maximum(slack, _SLACK * 50))[used].all()
    )
    if shots is None:
        if shares and step > 1e-7 and len(np.unique(weights)) >= _TELLING:
            raise _not_counts()  # rounded, so not exact even where they sum to 1
        return _without_shots(circuit, weights, totals, shares, percent and 0 < step < 1, where)

    if percent and (100 % shots).any():
        weights, totals, step, slack = weights / 100, totals / 100, step / 100, slack / 100
    elif not shares and not (totals[used] == 1).all():
        _check_totals(totals, shots, slack, where)
        return weights
    repeats = np.maximum(totals.round(), 1)
    wrong = used & (np.abs(totals - repeats) > np.maximum(slack, _SLACK * repeats))
    if wrong.any():
        j = int(np.argmax(wrong))
        raise LindbladError(
            f"The frequencies of {where(j)} add up to {totals[j]:.4g}, not 1; give every outcome "
            "of each circuit."
        )
    # Rounding matters from a fifth of the largest variance of shot noise, 1/(4·shots).
    if len(weights) >= _TELLING and step**2 / 12 > 0.05 / shots.max():
        warn(
            f"The frequencies are rounded to {step:g}, which adds to the shot noise of "
            f"{shots.max():,.0f} shots and can look like a misfit; export more digits, or counts."
        )
    scaled = weights * shots[circuit]
    nearest = scaled.round()
    explained = (np.abs(scaled - nearest) <= shots[circuit] * step / 2 + 1e-6).all()
    complete = np.bincount(circuit, nearest, len(shots)) == shots * repeats
    rescaled = scaled * (repeats / np.where(used, totals, 1))[circuit]
    return np.where(explained & complete[circuit], nearest, rescaled)


def _without_shots(
    circuit: Array,
    weights: Array,
    totals: Array,
    shares: bool,
    percent: bool,
    where: Callable[[int], str],
) -> Array:
    if shares and np.allclose(totals, 1):
        warn(
            "The counts of every circuit sum to 1, so they are taken as exact probabilities. "
            f"If they are measured frequencies, {_GIVE_SHOTS}."
        )
        return weights * EXACT_SHOTS
    if shares:
        raise _not_counts()
    fractional = np.bincount(circuit, ~_whole(weights), len(totals)) > 0
    if (mixed := fractional & (np.abs(totals - 1) <= _SLACK)).any():
        raise LindbladError(
            f"The values of {where(int(np.argmax(mixed)))} are frequencies, among counts; "
            "multiply them by the circuit's shots."
        )
    if percent:
        warn(
            "The values of every circuit are fractions that add up to 100, and are taken as 100 "
            f"shots. If they are percentages, {_GIVE_SHOTS}."
        )
    return weights


def _not_counts() -> LindbladError:
    return LindbladError(
        f"The values are frequencies, not counts, so their errors are unknown; {_GIVE_SHOTS}."
    )


def _check_totals(totals: Array, shots: Array, slack: Array, where: Callable[[int], str]) -> None:
    off = np.abs(totals - np.maximum((totals / shots).round(), 1) * shots) > slack * (slack < 0.5)
    off &= ~np.isclose(totals, shots)
    if off.any():
        j = int(np.argmax(off))
        warn(
            f"The counts do not add up to the stated shots in {off.sum():,} of {len(off):,} "
            f"circuits: {where(j)} has {totals[j]:,.6g} of {shots[j]:,.0f}. The counts are used "
            "as they are; check for missing outcomes."
        )


def _whole(values: Array) -> Array:
    return np.abs(values - values.round()) < 1e-6


def _rounding_step(values: Array) -> float:
    """The last decimal place that the values use; 0 if they were not rounded."""
    return next((10.0**-k for k in range(_MOST_DECIMALS) if _whole(values * 10**k).all()), 0.0)
