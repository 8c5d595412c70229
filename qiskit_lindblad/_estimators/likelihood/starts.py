"""The parameters that are always free, and where they start."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._algebra.regions import Region
from ..._algebra.terms import G_ZZ, H_Z, H_ZZ, Key, Terms
from ..._core.dynamics.averaging import VARIANCE
from ..._forward import parameters as codes
from ..._forward.parameters import Parameters, generator, kind_of, tie
from ..first_look import FirstLook
from .search import Start

IDLE = (codes.DECAY, codes.HEATING, G_ZZ, H_Z)
_ECHO = (codes.EXCESS, codes.WANDERING)
# A contrast is trusted from these sizes, if seen at zero delay or only later. It must not start at
# 1, where an outcome that the model calls impossible would outweigh all others.
_CLEAR_AT_START, _CLEAR_LATER, _HIGHEST_CONTRAST, _USUAL_CONTRAST = 0.2, 0.5, 0.98, 0.9
_FAINT_COUPLING = 1e-6  # not zero, so the basis reaches a spectator


@dataclass(frozen=True)
class Expected:
    """What a gate layer implies; by default the qubits idle.

    Attributes:
        qubits: Those on which ``directions`` stand in for relaxation, dephasing and detuning.
        directions: The sums of coefficients that are always free.
        known: The Hamiltonian of the ideal gates, in rad/s.
        idling: Whether there are no gates.
    """

    qubits: Region = ()
    directions: Sequence[Mapping[Key, float]] = ()
    known: Mapping[Key, float] = field(default_factory=dict)
    idling: bool = True


def instrument_at_rest(qubits: Collection[int], look: FirstLook) -> Parameters:
    """Each qubit's readout and preparation, with the contrast that the first delay shows."""
    parameters: Parameters = {}
    for q in qubits:
        contrast = float(look.agreement[0, q])
        trusted = abs(contrast) > (_CLEAR_AT_START if look.times[0] == 0 else _CLEAR_LATER)
        contrast = float(np.clip(contrast, -_HIGHEST_CONTRAST, _HIGHEST_CONTRAST))
        parameters |= {((q,), codes.OFFSET): 0.0, ((q,), codes.PREP): 1.0}
        parameters[(q,), codes.CONTRAST] = contrast if trusted else _USUAL_CONTRAST
    return parameters


def start_from(
    seeds: Parameters,
    live: Region,
    look: FirstLook,
    spectators: Collection[Region],
    slow_noise: bool,
    expected: Expected,
    unit: float,
    echoed: Collection[int] = (),
) -> Start:
    """The start of a search.

    ``spectators`` are pairs whose second qubit is prepared but not read. Its ZZ coupling and its
    decay still shape what the first one shows. The qubits ``echoed`` have circuits that measure an
    echo.
    """
    permanent = instrument_at_rest(live, look)
    if slow_noise:
        permanent |= {((q,), VARIANCE): 0.0 for q in live}
        permanent |= {((q,), code): 0.0 for q in live if q in echoed for code in _ECHO}
    permanent |= {((q,), code): 0.0 for q in live if q not in expected.qubits for code in IDLE}
    for pair in spectators:
        permanent[tuple(sorted(pair)), H_ZZ] = _FAINT_COUPLING
        permanent[(pair[1],), codes.DECAY] = 0.0
    values = {
        key: value
        for key, value in seeds.items()
        if key in permanent or len(key[0]) > 1 or not kind_of(key).in_generator
    }
    start = Start(values, permanent, {})
    return _with_directions(start, expected, generator(seeds, {}), unit)


def _with_directions(start: Start, expected: Expected, idle: Terms, unit: float) -> Start:
    """Free a layer's directions, each from the share of the seeds ``idle`` that lies along it."""
    values, permanent, ties = dict(start.parameters), dict(start.permanent), {}
    for number, direction in enumerate(expected.directions):
        (key, weight), *more = direction.items()
        if more or weight != 1:
            ties[key := tie(direction, number)] = direction
        for term in direction:
            values.pop(term, None)
        permanent[key] = expected.known.get(key, 0.0) * unit
        along = sum(weight * idle.get(term) for term, weight in direction.items())
        values[key] = along / sum(weight**2 for weight in direction.values()) or permanent[key]
    return Start(permanent | values, permanent, ties)
