"""The parameters that are always free, and where they start."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._algebra.regions import Region
from ..._algebra.terms import G_ZZ, H_Z, H_ZZ, Key
from ..._core.dynamics.averaging import VARIANCE
from ..._forward import parameters as codes
from ..._forward.parameters import Parameters, generator, kind_of, tie
from ..first_look import FirstLook
from .search import Start

_IDLE = (codes.DECAY, codes.HEATING, G_ZZ, H_Z)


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
        trusted = look.times[0] == 0 and abs(contrast) > 0.2 or abs(contrast) > 0.5
        parameters |= {((q,), codes.OFFSET): 0.0, ((q,), codes.PREP): 1.0}
        parameters[(q,), codes.CONTRAST] = float(np.clip(contrast, -0.98, 0.98)) if trusted else 0.9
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
    permanent, ties = instrument_at_rest(live, look), {}
    permanent |= {((q,), VARIANCE): 0.0 for q in live if slow_noise}
    permanent |= {((q,), code): 0.0 for q in live if q not in expected.qubits for code in _IDLE}
    for pair in spectators:
        permanent[tuple(sorted(pair)), H_ZZ] = 1e-6  # not zero, so the basis reaches the spectator
        permanent[(pair[1],), codes.DECAY] = 0.0
    values = {
        key: value
        for key, value in seeds.items()
        if key in permanent or len(key[0]) > 1 or not kind_of(key).in_generator
    }
    idle = generator(seeds, {})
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
