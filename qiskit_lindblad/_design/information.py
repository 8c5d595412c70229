"""What one shot tells about an idle qubit, in closed form, for many designs at once.

A ±1 outcome with mean m carries the information (∂m)²/(1 − m²). On the equator m = A·cos φ.
Averaged over φ, which makes it hold at any detuning, that is (1/√(1 − A²) − 1)/A² for A and
1 − √(1 − A²) for φ. An echo has φ = 0, and so 1/(1 − A²) for A. Arrays have the axes
(designs, qubits, delays).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.paulis import Array

_CONTRAST = 0.96  # of readout and preparation together
_WIDTH = 800.0  # Hz; this and the splittings span what was measured on ibm_cusco
_SPLITTINGS = (1.5e3, 4e3)
_PRECESSION = 2 * np.pi * 10e3  # rad/s: a usual frequency, which averages other terms out
_TINY, _RIDGE = 1e-30, 1e-9  # absolute and relative; they keep an undetermined variance finite


@dataclass(frozen=True)
class Qubits:
    """T1 and T2 in seconds, each neighbour's |zz| in Hz, and a factor on assumed frequencies."""

    t1: Array
    t2: Array
    zz: Array
    scale: float


class Shares(NamedTuple):
    """Designs as arrays of shape (designs, delays).

    Attributes:
        delays, focus, equator, excited: As in a ``RunDesign``.
        plain: The share of a delay's circuits that have no echo.
        echo: The share in which one given qubit's echo is read along its own axis.
    """

    delays: Array
    focus: Array
    equator: Array
    excited: Array
    plain: Array
    echo: Array


def variances(qubits: Qubits, shares: Shares) -> Array:
    """Variances for one shot, of shape (designs, qubits, quantities), up to constant factors.

    The quantities are 1/T1, 1/T2, the frequency and any other term: once for a clean qubit, and
    once for one whose heating and slow noise must be fitted too.
    """
    t, focus, equator, excited, plain, echo = (x[:, None] for x in shares)
    even = plain * (1 - focus) / t.shape[2]
    ramsey, along_z = (plain * focus * x / t.shape[2] for x in (equator, 1 - equator))
    starts = {
        1: even / 18 + along_z * (1 - excited),
        0: even * 4 / 18,
        -1: even / 18 + along_z * excited,
    }
    clean_t1, real_t1 = _relaxation(t / qubits.t1[:, None], starts)

    share, x = ramsey + even * 4 / 9, t / qubits.t2[:, None]
    for zz in qubits.zz.T:
        # A neighbour on the equator takes sin²(π·zz·t) of the signal's power; this is its trend.
        beat = (np.pi * zz[:, None] * t) ** 2
        share = share * (1 - (ramsey + even * 4 / 9) * t.shape[2] * beat / (1 + 2 * beat))
    envelope = _CONTRAST * np.exp(-x)
    echoed = _fisher([-x * envelope, envelope], echo / t.shape[2] / (1 - envelope**2))
    clean = _coherence(share, x, envelope, [-x * envelope, envelope], echoed)
    turn, real = 2 * np.pi * qubits.scale * t, []
    envelope = envelope * np.exp(-((_WIDTH * turn) ** 2) / 2)
    for splitting in _SPLITTINGS:
        size = envelope * np.cos(splitting * turn)
        slopes = [-x * size, size, x**2 * size, x * envelope * np.sin(splitting * turn)]
        real.append(_coherence(share, x, size, slopes, echoed))

    reach = x**2 / (1 + (_PRECESSION * qubits.scale * t) ** 2) * np.exp(-2 * x)
    other = 1 / ((even * reach).sum(axis=2) + _TINY)
    return np.stack([clean_t1, *clean, other, real_t1, *np.mean(real, axis=0), other], axis=2)


def _relaxation(x: Array, starts: dict[int, Array]) -> tuple[Array, Array]:
    """⟨Z⟩ = offset + contrast·(z∞ + (z₀ − z∞)·exp(−x)), with z∞ known to be 1, and unknown."""
    left, fisher = np.exp(-x), np.zeros(1)
    for start, share in starts.items():
        z = 1 - (1 - start) * left
        slopes = [(1 - start) * x * left, z, np.ones_like(z), 1 - left]
        fisher = fisher + _fisher(slopes, share / (1 - (_CONTRAST * z) ** 2))
    return _first(fisher[..., :3, :3]), _first(fisher)


def _coherence(
    share: Array, x: Array, size: Array, slopes: list[Array], echoed: Array
) -> tuple[Array, Array]:
    """The variances of the rate and of the frequency.

    The slopes by the rate and by the contrast come first. ``echoed`` is the information that
    echoes add on those two.
    """
    root = np.sqrt(1 - size**2)
    fisher = _fisher(slopes, share / (root * (1 + root)))
    fisher[..., :2, :2] += echoed
    return _first(fisher), 1 / ((share * x**2 * size**2 / (1 + root)).sum(axis=2) + _TINY)


def _fisher(slopes: list[Array], weights: Array) -> Array:
    jacobian = np.stack(slopes, axis=2)
    return (jacobian * weights[:, :, None]) @ jacobian.swapaxes(2, 3)


def _first(fisher: Array) -> Array:
    """The first parameter's variance with the others unknown; very large if it is undetermined."""
    fisher = fisher * (1 + _RIDGE * np.eye(fisher.shape[-1])) + _TINY * np.eye(fisher.shape[-1])
    while fisher.shape[-1] > 1:
        last = fisher[..., :-1, -1:]
        fisher = fisher[..., :-1, :-1] - last * last.swapaxes(-1, -2) / fisher[..., -1:, -1:]
    return 1 / fisher[..., 0, 0]
