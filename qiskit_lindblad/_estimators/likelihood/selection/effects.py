"""The rarer effects that a region's circuits could show. Each is one parameter.

They are tried only beside the unlikely terms, for which they could be mistaken.
"""

from collections.abc import Iterator

import numpy as np

from ...._algebra.regions import Region, subsets
from ...._algebra.terms import H_ZZ, Key
from ...._core.base import settings
from ...._forward import parameters as codes
from ...._forward.frequency_noise import FrequencyNoise
from ..layout import Observed, Subsystem

# Radians over the window. Closer lines pass for one that is broad, and cannot have a rate apart.
_TWO_LINES, _RESOLVED_LINES = 1.5, 3.0
_NOTICEABLE_PHASE = 1e-3  # radians: about what a million shots resolve


def effects(subsystem: Subsystem, item: Observed, dynamics: bool) -> list[Key]:
    """Those of the instrument, and with ``dynamics`` those of the slow noise."""
    found: list[Key] = [((q,), code) for q in item.region for code in _of_instrument(subsystem, q)]
    found += [
        (pair, codes.PAIR_PHASE) for pair in subsets(item.region, 2) if _strong(subsystem, pair)
    ]
    if dynamics:
        found += [((q,), code) for q in item.region for code in _of_noise(subsystem, q)]
        found += [(pair, codes.COVARIANCE) for pair in _noisy_pairs(subsystem, item)]
    return found


def _of_instrument(subsystem: Subsystem, qubit: int) -> Iterator[int]:
    circuits = subsystem.circuits
    pulses = circuits.pulses(qubit)
    if pulses.any():
        yield from (codes.ECHO_LOSS, codes.ECHO_ROTATION)
    if pulses.max() > 2:
        yield codes.ECHO_SQUARE
    if (pulses % 2).any():
        yield codes.ECHO_PHASE
    # With fewer preparations, a reset's memory could stand in for a decay that is not exponential.
    if len(np.unique(circuits.preps[:, circuits.qubits.index(qubit)])) == len(settings.BLOCH):
        yield codes.MEMORY


def _strong(subsystem: Subsystem, pair: Region) -> bool:
    """Whether a pair's zz could turn it noticeably during the pulses."""
    coupling = subsystem.parameters.get((pair, H_ZZ), 0.0)
    return abs(coupling) * subsystem.pulse_time > _NOTICEABLE_PHASE


def _of_noise(subsystem: Subsystem, qubit: int) -> Iterator[int]:
    noise = FrequencyNoise.of(subsystem.parameters, qubit)
    if noise.splitting > _TWO_LINES:
        yield codes.IMBALANCE
    if noise.splitting > _RESOLVED_LINES:
        yield codes.SWITCHING


def _noisy_pairs(subsystem: Subsystem, item: Observed) -> list[Region]:
    noisy = tuple(q for q in item.region if subsystem.parameters.get(((q,), codes.VARIANCE)))
    return [pair for pair in subsets(noisy, 2) if len(pair) == 2]
