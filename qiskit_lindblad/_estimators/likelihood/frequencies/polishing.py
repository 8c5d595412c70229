"""A local fit of the fringes, by damped Gauss–Newton steps."""

from collections.abc import Collection

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...._algebra.paulis import Floats
from ...._algebra.regions import Region
from .fringes import AMPLITUDE, FADING, IMBALANCE, OWN, PHASE, SPLITTING, WIDTH, Fringes

LEAST_AMPLITUDE = 0.05  # a fringe that has vanished could not be found again
_MOST_AMPLITUDE = 1.2  # noise and the offset may take it above 1, but no further
_ITERATIONS = 8  # twice what a start on the right branch needs
_LARGEST_STEP = 0.8  # in the units below: within it, a phase is still nearly linear
_SETTLED = 0.02  # in the same units; the joint fit does the rest
_DAMPING = 1e-4  # relative; holds back directions that only rounding determines
_PLAIN_UNITS = (0.1, 0.3, 0.2)  # of the offset, the amplitude and the phase: their usual range
_IMBALANCE_UNIT = 0.3
_PHASE_PRIOR = 0.1  # radians; without short delays it could otherwise stand in for a frequency


def polish(fringes: Fringes, qubits: Collection[int]) -> None:
    """Fit some qubits and their couplings. A qubit rests once it and those have settled."""
    moving = set(qubits)
    for _ in range(_ITERATIONS):
        if moving:
            moving = _step(fringes, moving)


def _units(values: Floats, rate: float) -> Floats:
    """The change of each value that matters within a window of 1/``rate``."""
    fading, width = max(rate, values[FADING] / 2), max(2 * rate**2, values[WIDTH])
    splitting = rate * max(rate, values[SPLITTING] ** 0.5)
    return np.array([*_PLAIN_UNITS, rate, _IMBALANCE_UNIT, fading, width, splitting])


def _equations(
    fringes: Fringes, qubit: int, units: Floats, moving: set[int]
) -> tuple[Floats, Floats, list[Region]]:
    """One fringe's matrix and gradient: by its values, and then by some couplings."""
    rows, own = fringes.rows(qubit), fringes.fringes[qubit]
    predicted, columns, pairs = fringes.linearised(qubit, rows)
    columns *= np.append(units, np.full(len(pairs), 1 / fringes.times[-1]))[:, None]
    miss = rows.measured - predicted
    scatter = max(1.0, float(rows.shots @ miss**2) / max(len(miss), 1))
    pull = columns @ (rows.shots * miss) / scatter
    information = (columns * rows.shots) @ columns.T / scatter
    _note_errors(fringes, qubit, information, units, pairs)
    free = np.array([True] * WIDTH + [own.slow] * 2 + [not moving.isdisjoint(p) for p in pairs])
    free[FADING:OWN] &= (own.values[FADING:] > 0) | (pull[FADING:OWN] > 0)
    block, pull = information * np.outer(free, free), pull * free
    block[PHASE, PHASE] += (units[PHASE] / _PHASE_PRIOR) ** 2
    pull[PHASE] -= units[PHASE] * own.values[PHASE] / _PHASE_PRIOR**2
    return block + np.diag(_DAMPING * block.diagonal()), pull, pairs


def _note_errors(
    fringes: Fringes, qubit: int, information: Floats, units: Floats, pairs: list[Region]
) -> None:
    covariance, slow = np.linalg.inv(information + np.eye(len(information))), units[WIDTH:]
    fringes.errors[(qubit,)] = float(np.sqrt(slow @ covariance[WIDTH:OWN, WIDTH:OWN] @ slow))
    for pair, variance in zip(pairs, covariance.diagonal()[OWN:], strict=True):
        error = float(np.sqrt(variance) / fringes.times[-1])
        fringes.errors[pair] = min(fringes.errors.get(pair, np.inf), error)


def _step(fringes: Fringes, moving: set[int]) -> set[int]:
    """Returns the qubits that still move."""
    touched, rate = sorted(fringes.near(moving)), 1 / fringes.times[-1]
    index: dict[Region, int] = {}
    blocks, pulls, places = [], [], []
    units = [_units(fringes.fringes[q].values, rate) for q in touched]
    for j, q in enumerate(touched):
        block, pull, pairs = _equations(fringes, q, units[j], moving)
        shared = [index.setdefault(pair, OWN * len(touched) + len(index)) for pair in pairs]
        blocks.append(block.ravel())
        pulls.append(pull)
        places.append(np.array([*range(OWN * j, OWN * j + OWN), *shared]))
    size = OWN * len(touched) + len(index)
    where = tuple(np.concatenate([f(p, len(p)) for p in places]) for f in (np.repeat, np.tile))
    matrix = sparse.csc_array((np.concatenate(blocks), where), (size, size))
    gradient = np.bincount(np.concatenate(places), np.concatenate(pulls), size)
    step = spsolve(matrix + sparse.eye_array(size, format="csc"), gradient)
    step = step.clip(-_LARGEST_STEP, _LARGEST_STEP)
    for j, q in enumerate(touched):
        own = fringes.fringes[q]
        own.values = _moved(own.values, units[j] * step[OWN * j : OWN * j + OWN])
    for pair, j in index.items():
        fringes.couplings[pair] += step[j] * rate
    # σ² and ν² trade off freely while they are small, which changes no prediction.
    largest = (np.abs(step[np.delete(p, [WIDTH, SPLITTING])]).max() for p in places)
    return {q for q, move in zip(touched, largest, strict=True) if move > _SETTLED}


def _moved(old: Floats, step: Floats) -> Floats:
    values, sign = old + step, np.sign(old[AMPLITUDE])
    values[FADING:] = values[FADING:].clip(min=0)
    values[IMBALANCE] = np.clip(values[IMBALANCE], -1, 1)
    values[AMPLITUDE] = sign * np.clip(sign * values[AMPLITUDE], LEAST_AMPLITUDE, _MOST_AMPLITUDE)
    return values
