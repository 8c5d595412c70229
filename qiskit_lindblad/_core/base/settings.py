"""Preparations, measurement bases and delays.

A basis is an axis, 0 to 2 for X, Y and Z, or 3 for a qubit that was not read. A preparation is
twice its axis, plus one if it is the -1 eigenstate. Arrays have one column for each qubit, qubit 0
first; labels have qubit 0 last.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array, Floats
from .units import Units

PREP_LETTERS = "+-rl01"
BASIS_LETTERS = "XYZI"
GROUND, Z_AXIS, UNREAD = 4, 2, 3
BLOCH = np.column_stack([np.ones(6), np.kron(np.eye(3), [[1], [-1]])])
"""The values of I, X, Y and Z in each preparation."""

# rz(−a − b), sx, rz(a), sx, rz(b) takes |0> to each preparation, and leaves no virtual frame:
# one that differed between settings would turn the axes of everything in the wait.
# rz(c), sx, rz(d), sx takes each axis to Z. Every setting has the same pulses, so none is timed or
# treated differently.
PREPARE = np.pi * np.array([[0.5, 0], [0.5, 1], [0.5, 0.5], [0.5, -0.5], [1, 0], [0, 0]])
MEASURE = np.pi * np.array([[0, 0.5], [0.5, -0.5], [0, 1]])

SIGNED = {
    axis + sign: PREP_LETTERS[2 * a + s]
    for a, axis in enumerate("XYZ")
    for s, sign in enumerate("+-")
}

_GROUP_CIRCUITS = 18  # one qubit's settings

ALL_ON_EQUATOR_UP_TO = 8  # qubits; more would be entangled into one large cluster
_ON_EQUATOR = 8  # settings: four preparations in two bases


def prep_label(text: object) -> str:
    """Return a preparation over ``01+-rl``, from that form or from one like ``X+Z-``."""
    if isinstance(text, str) and text:
        if not text.strip(PREP_LETTERS):
            return text
        pairs = [text[j : j + 2] for j in range(0, len(text), 2)]
        if all(pair in SIGNED for pair in pairs):
            return "".join(SIGNED[pair] for pair in pairs)
    raise LindbladError(
        f"{text!r} is not a preparation. Give one character of 01+-rl for each qubit, "
        "or an axis and a sign for each, as in X+Z-."
    )


def basis_label(text: object) -> str:
    """Return a checked measurement basis."""
    if not isinstance(text, str) or not text or text.strip(BASIS_LETTERS):
        raise LindbladError(
            f"{text!r} is not a basis. Give one letter of XYZ for each qubit, or I if unread."
        )
    return text


def width_of(bases: object) -> int:
    """The number of qubits in the first of some bases; 1 for what will be refused anyway."""
    first = next(iter(bases), None) if isinstance(bases, Collection) else None
    return max(len(first), 1) if isinstance(first, str) else 1


def to_array(labels: Sequence[str], letters: str, width: int, what: str) -> Array:
    """Turn checked labels into codes."""
    for index, text in enumerate(labels):
        if len(text) != width:
            raise LindbladError(
                f"The {what} {text!r} of circuit {index} is for {len(text)} qubits, not {width}; "
                "every label must cover the same qubits."
            )
    table = np.zeros(128, np.uint8)
    table[list(letters.encode())] = range(len(letters))
    raw = np.frombuffer("".join(labels).encode(), np.uint8).reshape(len(labels), width)
    return table[raw[:, ::-1]]


def to_labels(codes: Array, letters: str) -> list[str]:
    """The inverse of :func:`to_array`."""
    return [
        row.tobytes().decode() for row in np.frombuffer(letters.encode(), np.uint8)[codes[:, ::-1]]
    ]


def parse_circuits(
    preps: Any, bases: Any, delays: Any, units: Units | None = None
) -> tuple[Array, Array, Array]:
    """Check one preparation, basis and delay for each circuit, and return them as arrays."""
    try:
        times = (units or Units()).seconds(delays)
        sizes = (len(preps), len(bases), len(times))
    except LindbladError:
        raise
    except (TypeError, ValueError) as error:
        raise LindbladError(
            f"Give preps, bases and delays as lists, with delays as numbers of seconds ({error})."
        ) from None
    if len(set(sizes)) > 1 or not sizes[0] or times.ndim != 1 or isinstance(preps, str):
        raise LindbladError(
            "Give one preparation, one basis and one delay for each circuit, and at least one "
            f"circuit; got {sizes[0]}, {sizes[1]} and {sizes[2]}."
        )
    wrong = np.flatnonzero(~(np.isfinite(times) & (times >= 0)))
    if len(wrong):
        raise LindbladError(
            f"The delay of circuit {wrong[0]} is {times[wrong[0]]}; "
            "delays must be finite, non-negative numbers of seconds."
        )
    labels = [prep_label(p) for p in preps]
    width = len(labels[0])
    return (
        to_array(labels, PREP_LETTERS, width, "preparation"),
        to_array([basis_label(b) for b in bases], BASIS_LETTERS, width, "basis"),
        times,
    )


def chebyshev_delays(longest: float, count: int) -> Array:
    """The Chebyshev extrema on ``[0, longest]``, both ends included."""
    return longest * np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def delay_groups(delays: Array) -> Array:
    """Number the circuits by delay, joining neighbouring delays that have few circuits."""
    _, index, counts = np.unique(delays, return_inverse=True, return_counts=True)
    needed = min(_GROUP_CIRCUITS, max(1, len(delays) // 8))
    group, held, labels = 0, 0, []
    for count in counts:
        labels.append(group)
        held += count
        if held >= needed:
            group, held = group + 1, 0
    return np.array(labels)[index]


def draw_settings(num_qubits: int, num_delays: int, count: int, seed: int) -> tuple[Array, Array]:
    """Random preparations and bases, each of shape (delays, count, qubits).

    Up to three qubits the settings are drawn without replacement. Beyond that, each qubit runs
    through its 18 settings evenly, in an order independent of the other qubits'.
    """
    rng = np.random.default_rng(seed)
    if num_qubits <= 3:
        total = 18**num_qubits
        cycle = rng.permutation(total)
        index = cycle[np.arange(num_delays * count).reshape(num_delays, count) % total]
        codes = index[..., None] // 18 ** np.arange(num_qubits) % 18
    else:
        shape = (num_delays, 18, num_qubits)
        order = rng.permuted(np.broadcast_to(np.arange(18, dtype=np.uint8)[:, None], shape), axis=1)
        codes = rng.permuted(order[:, np.arange(count) % 18], axis=1)
    return (codes // 3).astype(np.uint8), (codes % 3).astype(np.uint8)


def stratified(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Points in [0, 1) of shape (circuits, qubits), evenly spaced and shuffled for each qubit.

    They give each qubit its settings in very nearly their proportions.
    """
    points = (np.arange(shape[0])[:, None] + rng.random(shape[1])) / max(shape[0], 1)
    return rng.permuted(points, axis=0)


def focused_settings(
    shape: tuple[int, int], equator: float, excited: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Preparations and bases for T1, T2 and frequencies: none changes between Z and the equator.

    Args:
        shape: (circuits, qubits).
        equator: The chance that a qubit is prepared and measured on the equator, and not along Z.
        excited: The chance of |1⟩ along Z.
        rng: The random numbers.
    """
    bounds = np.cumsum([*[equator / _ON_EQUATOR] * _ON_EQUATOR, (1 - equator) * (1 - excited)])
    kind = np.searchsorted(bounds, stratified(shape, rng), side="right")
    level = kind < _ON_EQUATOR
    return (
        np.where(level, kind // 2, GROUND + kind - _ON_EQUATOR),
        np.where(level, kind % 2, Z_AXIS),
    )


def default_settings(num_qubits: int, locality: int) -> int:
    """Settings for each delay that determine every term with room to spare."""
    return int(min(18 ** min(num_qubits, 3), 400 if locality == 3 else 150))
