"""The kinds of parameter, and what each knows about itself.

A parameter is a key: some qubits and a code. Codes from zero up are coefficients of the
generator, as in :mod:`paulis`. The negative ones are listed here. Times are in units of the
longest delay.

Other modules build keys from the codes, but never test a code: they ask :func:`kind_of` how the
fit treats a parameter, and :func:`role_of` what it stands for.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache

from .._algebra import paulis
from .._algebra.regions import Region
from .._algebra.terms import DAMPING, G_XX, G_YY, G_Z_Z, G_ZZ, H_Z, H_ZZ, IM_G_XY, Key, Terms
from .._core.dynamics.averaging import QUARTIC, VARIANCE

Parameters = dict[Key, float]
Ties = Mapping[Key, Mapping[Key, float]]
"""Parameters that each move several coefficients together, with the weights."""

OFFSET, CONTRAST, PREP, DECAY, HEATING, PHASE = -1, -2, -3, -4, -5, -8
PREP_TILTS = tuple(range(-10, -22, -1))  # two for each of the six preparations
AXIS_TILTS = tuple(range(-22, -28, -1))  # two for each of the three bases
CROSSTALK = tuple(range(-30, -38, -1))  # on a pair; see readout.CROSSTALK_ENTRIES
ECHO_PHASE, ECHO_LOSS, ECHO_ROTATION, ECHO_SQUARE, MEMORY = -40, -41, -42, -44, -43
IMBALANCE, SWITCHING, WANDERING, EXCESS = -50, -51, -52, -53  # see frequency_noise
PAIR_PHASE = -45  # the h[ZZ]·t that a pair gains during its preparation and measurement
COVARIANCE = -54  # of the slow noise of a pair
_FIRST_TIE = -100  # and downwards: even for rates, odd for what may have either sign


class Role(Enum):
    """What a parameter stands for."""

    DETUNING = auto()  # h[Z]
    ZZ = auto()
    DEPHASING = auto()  # G[Z,Z]
    CORRELATED_DEPHASING = auto()  # Re G[ZI,IZ]
    OTHER_TERM = auto()  # a coefficient that idling transmons lack
    DECAY = auto()
    HEATING = auto()
    TIE = auto()
    VARIANCE = auto()
    QUARTIC = auto()
    OFFSET = auto()
    CONTRAST = auto()
    CROSSTALK = auto()
    PREP = auto()
    PHASE = auto()
    PAIR_PHASE = auto()
    PREP_TILT = auto()
    AXIS_TILT = auto()
    ECHO_PHASE = auto()  # what an odd number of pulses adds to the prepared phase
    ECHO_LOSS = auto()  # the share of the Bloch vector that one pulse takes
    ECHO_ROTATION = auto()  # the angle by which a pulse turns too far
    ECHO_SQUARE = auto()  # its square, which a long train of pulses shows without its sign
    MEMORY = auto()  # the chance that a reset fails after the outcome 1
    LINES = auto()  # the weights of a qubit's two lines, or their switching
    WANDERING = auto()
    EXCESS = auto()  # the rate by which a free decay is faster than the echo's
    COVARIANCE = auto()


class Selection(Enum):
    """How a parameter enters the model."""

    ALWAYS = auto()
    ALONE = auto()  # by its own z score
    GROUP = auto()  # with the others of its kind on its qubits, by their χ²
    RARE = auto()  # like a group of one, tried only once the fit is near
    ONE_SIDED = auto()  # a square, which is tested for being above zero


@dataclass(frozen=True)
class Kind:
    """What the fit needs to know about a parameter.

    Attributes:
        name: In words.
        power: Its unit is the inverse time to this power.
        selection: How it enters the model.
        start: Its value where the effect is absent.
        damping: Steps are damped as by a prior of this width. A result that rests on it, and not
            on the data, is undetermined.
        prior: The width of a true prior about ``start``, which fixes a gauge.
        step: The largest step that a linearisation is trusted with.
        bounds: The range in which predictions make sense.
        in_generator: Whether it is part of the Lindbladian.
        level: For a rare effect, the p-value below which it is fitted.
    """

    name: str
    power: int
    selection: Selection
    start: float = 0.0
    damping: float = 3.0  # three radians over the window: far wider than any useful error
    prior: float | None = None
    step: float = 0.5  # a phase then turns by a radian
    bounds: tuple[float, float] = (-math.inf, math.inf)
    in_generator: bool = False
    level: float | None = None

    def scale(self, value: float, window: float = 1.0) -> float:
        """The change, from ``value``, that alters predictions within ``window`` by order one."""
        if self.power < 2:
            return window**-self.power
        return (
            self.power
            * max(1 / window, abs(value) ** (1 / self.power)) ** (self.power - 1)
            / window
        )


_POSITIVE = (0.0, math.inf)
_RATE_FLOOR = (-0.5, math.inf)  # a far negative rate would make predictions explode
COHERENT = Kind("coherent term", 1, Selection.ALONE, in_generator=True)
RATE = Kind("rate", 1, Selection.ALONE, bounds=_RATE_FLOOR, in_generator=True)
CROSS_TERM = Kind("off-diagonal entry", 1, Selection.ALONE, in_generator=True)
TIED = Kind("tied rates", 1, Selection.ALWAYS, bounds=_RATE_FLOOR, in_generator=True)
SIGNED_TIE = Kind("tied terms", 1, Selection.ALWAYS, in_generator=True)
# The priors are a few times the sizes seen on transmons, so they matter only along gauges.
PULSE_PHASE = Kind("phase at zero delay", 0, Selection.GROUP, prior=0.3, step=0.3)
TILT = Kind("tilted axes", 0, Selection.GROUP, prior=0.1, step=0.2)
READOUT_CROSSTALK = Kind("readout crosstalk", 0, Selection.GROUP, prior=0.05, step=0.1)
_RARE = Kind("rare effect", 0, Selection.RARE, level=0.002)  # a false one costs a further pass
# These rates enter smoothly, and may be many times the inverse of the window. Their bar is low,
# since one that is missed moves T2 or the splitting by several errors.
_MOVEMENT = replace(_RARE, power=1, bounds=_POSITIVE, level=0.04)

_BY_CODE = {
    OFFSET: Kind("readout offset", 0, Selection.ALWAYS, damping=0.5, step=0.2),
    CONTRAST: Kind("readout contrast", 0, Selection.ALWAYS, 1.0, damping=0.5, step=0.2),
    PREP: Kind("preparation contrast", 0, Selection.ALWAYS, 1.0, prior=0.05, step=0.2),
    # Wide enough for a qubit whose T2 is a small part of the window.
    VARIANCE: Kind("slow variance", 2, Selection.ONE_SIDED, damping=500.0, bounds=(0, math.inf)),
    QUARTIC: Kind("splitting to the fourth", 4, Selection.ONE_SIDED, bounds=(0, math.inf)),
    PHASE: PULSE_PHASE,
    **dict.fromkeys(PREP_TILTS + AXIS_TILTS, TILT),
    **dict.fromkeys(CROSSTALK, READOUT_CROSSTALK),
    ECHO_PHASE: replace(_RARE, name="phase of the echo pulses", prior=0.3, step=0.3),
    ECHO_LOSS: replace(_RARE, name="loss in the echo pulses", prior=0.02, step=0.05),
    ECHO_ROTATION: replace(_RARE, name="angle of the echo pulses", prior=0.1, step=0.2),
    ECHO_SQUARE: replace(_RARE, name="trains of echo pulses", prior=0.01, bounds=_POSITIVE),
    MEMORY: replace(_RARE, name="memory of the reset", prior=0.1, step=0.1, bounds=_POSITIVE),
    # Like a lone phase, it costs little, and moves the zz by much if it is missed.
    PAIR_PHASE: replace(_RARE, name="zz during the pulses", prior=0.1, step=0.2, level=0.02),
    IMBALANCE: replace(_RARE, name="unequal lines", prior=1.0, bounds=(-1, 1)),
    SWITCHING: replace(_MOVEMENT, name="switching lines", prior=10.0, step=2),
    # Noise that wanders much faster than this is dephasing, and only V over its rate is known.
    WANDERING: replace(_MOVEMENT, name="wandering frequency", prior=4.0, step=5),
    EXCESS: Kind(
        "excess free decay", 1, Selection.ALWAYS, damping=100.0, step=2, level=_RARE.level
    ),
    COVARIANCE: replace(_RARE, name="common slow noise", power=2, damping=500.0, step=3),
}
_TERM_ROLES = {
    (1, H_Z): Role.DETUNING,
    (1, G_ZZ): Role.DEPHASING,
    (2, H_ZZ): Role.ZZ,
    (2, G_Z_Z): Role.CORRELATED_DEPHASING,
}
_ROLES = {
    DECAY: Role.DECAY,
    HEATING: Role.HEATING,
    VARIANCE: Role.VARIANCE,
    QUARTIC: Role.QUARTIC,
    OFFSET: Role.OFFSET,
    CONTRAST: Role.CONTRAST,
    PREP: Role.PREP,
    PHASE: Role.PHASE,
    ECHO_PHASE: Role.ECHO_PHASE,
    ECHO_LOSS: Role.ECHO_LOSS,
    ECHO_ROTATION: Role.ECHO_ROTATION,
    ECHO_SQUARE: Role.ECHO_SQUARE,
    PAIR_PHASE: Role.PAIR_PHASE,
    MEMORY: Role.MEMORY,
    COVARIANCE: Role.COVARIANCE,
    EXCESS: Role.EXCESS,
    **dict.fromkeys((IMBALANCE, SWITCHING), Role.LINES),
    WANDERING: Role.WANDERING,
    **dict.fromkeys(CROSSTALK, Role.CROSSTALK),
    **dict.fromkeys(PREP_TILTS, Role.PREP_TILT),
    **dict.fromkeys(AXIS_TILTS, Role.AXIS_TILT),
}
_GROUPS = {1: [(PHASE,), PREP_TILTS + AXIS_TILTS], 2: [CROSSTALK]}
_DAMPING = {
    DECAY: {G_XX: 0.25, G_YY: 0.25, IM_G_XY: -0.25},
    HEATING: {G_XX: 0.25, G_YY: 0.25, IM_G_XY: 0.25},
}


@lru_cache(maxsize=2**16)
def kind_of(key: Key) -> Kind:
    """The kind of a parameter."""
    support, code = key
    if code < 0:
        return SIGNED_TIE if code < _FIRST_TIE and code % 2 else _BY_CODE.get(code, TIED)
    row, column = paulis.split(code, len(support))
    return COHERENT if column == 0 else RATE if row == column else CROSS_TERM


def role_of(key: Key) -> Role:
    """What a parameter stands for."""
    support, code = key
    if code < 0:
        return _ROLES.get(code, Role.TIE)
    return _TERM_ROLES.get((len(support), code), Role.OTHER_TERM)


def is_term(key: Key) -> bool:
    """Whether a parameter is one coefficient of the generator."""
    return key[1] >= 0


def is_frequency(key: Key) -> bool:
    """Whether a parameter is an h[Z] or an h[ZZ]."""
    return role_of(key) in (Role.DETUNING, Role.ZZ)


def is_slow(key: Key) -> bool:
    """Whether a parameter is the V or the K of a qubit's slow noise."""
    return key[1] in (VARIANCE, QUARTIC)


def is_readout(key: Key) -> bool:
    """Whether a parameter is the offset or the contrast of a qubit's readout."""
    return key[1] in (OFFSET, CONTRAST)


def is_idle(key: Key) -> bool:
    """Whether a parameter of the generator is one that idling transmons have."""
    return role_of(key) not in (Role.OTHER_TERM, Role.TIE)


def tie(direction: Mapping[Key, float], number: int) -> Key:
    """The key of a parameter that moves several coefficients; ``number`` tells such keys apart."""
    signed = any(kind_of(key) is not RATE or weight < 0 for key, weight in direction.items())
    support = tuple(sorted({q for qubits, _ in direction for q in qubits}))
    return support, _FIRST_TIE - 2 * number - signed


def groups_on(support: Region) -> list[tuple[Key, ...]]:
    """The groups of pulse and readout parameters that belong to a qubit or a pair."""
    return [tuple((support, code) for code in codes) for codes in _GROUPS.get(len(support), ())]


def is_noise_shape(key: Key) -> bool:
    """Whether a parameter says of slow noise what each qubit's V and K do not."""
    return role_of(key) in (Role.LINES, Role.WANDERING, Role.EXCESS, Role.COVARIANCE)


def tells_echo_apart(key: Key) -> bool:
    """Whether a parameter is one of the two by which any echo may differ from a free decay.

    Every echoed qubit has them, held at zero unless the data shows them.
    """
    return role_of(key) in (Role.EXCESS, Role.WANDERING)


def crosstalk_entry(key: Key) -> int:
    """The place of a parameter of readout crosstalk in ``readout.CROSSTALK_ENTRIES``."""
    return CROSSTALK.index(key[1])


def value_of(parameters: Mapping[Key, float], key: Key) -> float:
    """A parameter's value, or that of its absence."""
    return parameters[key] if key in parameters else kind_of(key).start


def coefficients(key: Key, ties: Ties) -> Mapping[Key, float]:
    """The coefficients of the generator that one unit of a parameter adds."""
    support, code = key
    if code in _DAMPING:
        return {(support, c): weight for c, weight in _DAMPING[code].items()}
    return {key: 1.0} if code >= 0 else ties.get(key, {})


def generator(parameters: Mapping[Key, float], ties: Ties) -> Terms:
    """The generator that parameters describe."""

    def items() -> Iterator[tuple[Key, float]]:
        for key, value in parameters.items():
            for term, weight in coefficients(key, ties).items():
                yield term, weight * value

    return Terms.from_items(items())


def from_terms(terms: Terms) -> Parameters:
    """The inverse of :func:`generator`, with each qubit's damping as decay and heating."""
    found = dict(terms.items())
    for support in [s for s in terms.blocks if len(s) == 1]:
        xx, yy, xy = (found.pop((support, code), 0.0) for code in DAMPING)
        found |= {(support, DECAY): 2 * (yy - xy), (support, HEATING): 2 * (yy + xy)}
        if abs(xx - yy) > 1e-9 * abs(xx + yy):
            found[support, G_XX] = xx - yy
    return found
