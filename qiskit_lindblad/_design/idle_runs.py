"""The default design of a run: the delays and settings that learn most in each second.

A design has Chebyshev delays and perhaps a few longer ones for T1. Most circuits draw their
settings evenly, which is what determines every coefficient. The others focus on T1, T2 and the
frequencies. Candidates are ranked by the closed-form Fisher information of ``information.py``.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from .._algebra.errors import LindbladError, whole_number
from .._algebra.paulis import Array
from .._core.base import settings
from .information import Qubits, variances

NUM_DELAYS = 16
_FOCUS = 0.25  # of a Chebyshev delay's circuits; the rest keep any error within 1/√0.75 of even
_TAIL_FOCUS = 0.75  # little coherence is left there, but the rest still test the model
_TAIL_EXCITED = 5 / 6  # |1⟩ shows the decay, and a few |0⟩ tell it from heating
_WINDOWS = 0.3 * 1.2 ** np.arange(9)  # times the median of the shorter coherence time
_TAIL_ENDS = (0.7, 1.0, 1.5)  # times the median T1; one qubit's optimum is near 1.3
_TAIL_COUNTS = (1, 2, 3)
_TAIL_REACH = (1.5, 4.0)  # times the window: shorter is no tail, and longer is slow to analyse
_EQUATOR = (0.0, 0.6, 1.0)
_ALL_ON_EQUATOR_UP_TO = 8  # qubits; more would be entangled into one large cluster
_DETUNING = 100e3  # Hz that the shortest delay must resolve
_TRANSMON = 500e-6  # seconds; for longer-lived qubits all assumed frequencies shrink in proportion
_USUAL_ZZ = 10e3  # Hz, for up to two neighbours, where none is published
_REPRESENTATIVES = 8
# Of 1/T1, 1/T2, the frequency and other terms. The last three each stand for several results: the
# slow noise, zz, and all the rest.
_WEIGHTS = (1, 5, 5, 5)
_LONGEST_ON_A_GRID = 1.0  # seconds


@dataclass(frozen=True)
class RunDesign:
    """Delays in seconds, and how the settings at each are drawn.

    Attributes:
        delays: Rising from zero.
        focus: For each delay, the share of its circuits that do not draw evenly. In those each
            qubit is prepared and measured either on the equator or along Z.
        equator: For each delay, the chance of the former.
        excited: For each delay, the chance of |1⟩ in the latter.
    """

    delays: Array
    focus: Array
    equator: Array
    excited: Array

    def draw(self, num_qubits: int, count: int, seed: int) -> tuple[Array, Array]:
        """Preparations and bases, each of shape (delays, count, qubits)."""
        rng = np.random.default_rng([seed, 2])
        focused = (self.focus * count).astype(int)
        preps, bases = np.empty((2, len(self.delays), count, num_qubits), np.uint8)
        for size in np.unique(focused).tolist():
            same, even = np.flatnonzero(focused == size), count - size
            drawn = settings.draw_settings(num_qubits, len(same), even, int(rng.integers(2**62)))
            preps[same, :even], bases[same, :even] = drawn
        for d, size in enumerate(focused.tolist()):
            # Evenly spaced points give each qubit its settings in very nearly their proportions.
            points = (np.arange(size)[:, None] + rng.random(num_qubits)) / max(size, 1)
            along_z = (1 - self.equator[d]) * np.array([1 - self.excited[d], self.excited[d]])
            bounds = np.cumsum([*[self.equator[d] / 8] * 8, along_z[0]])
            kind = np.searchsorted(bounds, rng.permuted(points, axis=0), side="right")
            preps[d, count - size :] = np.where(kind < 8, kind // 2, settings.GROUND + kind - 8)
            bases[d, count - size :] = np.where(kind < 8, kind % 2, settings.Z_AXIS)
            order = rng.permutation(count)  # so that every round of a run has both kinds
            preps[d], bases[d] = preps[d, order], bases[d, order]
        return preps, bases


def choose_design(
    times: Sequence[tuple[float | None, float | None]],
    zz: Mapping[tuple[int, ...], float] | None = None,
    *,
    overhead: float = 350e-6,
    num_delays: int | None = None,
    max_delay: float | None = None,
    step: float = 0.0,
) -> RunDesign:
    """The design whose variances, at equal device time, are on average nearest their best.

    Args:
        times: Each qubit's published T1 and T2 in seconds, with None for what is unknown.
        zz: Published couplings in Hz, by pairs of indices into ``times``.
        overhead: The seconds of a shot beside its delay.
        num_delays: Asks for exactly so many delays, all Chebyshev-spaced.
        max_delay: Asks for Chebyshev delays up to here, with even settings.
        step: The backend's grid of delays, in seconds.
    """
    if num_delays is not None:
        whole_number("num_delays", num_delays, 2)
    if max_delay is not None:
        return _design(settings.chebyshev_delays(max_delay, num_delays or NUM_DELAYS), (), None)
    listed = tuple((t1, t2) for t1, t2 in times)
    return _best(listed, tuple((zz or {}).items()), overhead, num_delays, step)


@lru_cache(maxsize=64)
def _best(
    times: tuple[tuple[float | None, float | None], ...],
    zz: tuple[tuple[tuple[int, ...], float], ...],
    overhead: float,
    num_delays: int | None,
    step: float,
) -> RunDesign:
    qubits, shorter, t1, shift = _describe(times, dict(zz))
    # The first delay is at most a quarter turn of the detuning, and half a turn of the known zz.
    first = 1 / (4 * _DETUNING * qubits.scale + 2 * shift)
    equators = [x for x in _EQUATOR if x < 1 or len(times) <= _ALL_ON_EQUATOR_UP_TO]
    longest = _LONGEST_ON_A_GRID if step else math.inf
    designs = []
    for tail in (0,) if num_delays else (0, *_TAIL_COUNTS):
        count = (num_delays or NUM_DELAYS) - tail
        unit = settings.chebyshev_delays(1.0, count)
        widest = first / unit[1]
        if num_delays:  # a few delays cannot resolve every detuning, and must still see the decay
            widest = max(widest, shorter / 2)
        windows = np.minimum(shorter * _WINDOWS, min(widest, longest)).clip(min=step / unit[1])
        for window in np.unique(windows).tolist():
            low, high = (reach * window for reach in _TAIL_REACH)
            ends = {min(t1 * x, high, longest) for x in _TAIL_ENDS}
            spans = [(max(low, end / 2), end) for end in sorted(ends) if end > 1.1 * low]
            tails = [np.linspace(b, a, tail)[::-1].tolist() for a, b in spans] if tail else [[]]
            for late, equator in product(tails, (None, *equators)):
                designs.append(_design(window * unit, late, equator))
    table = [np.array([getattr(d, name) for d in designs]) for name in RunDesign.__annotations__]
    cost = variances(qubits, *table) * (overhead + table[0].mean(axis=1))[:, None, None]
    regret = (cost / cost.min(axis=0)).mean(axis=1) @ np.tile(_WEIGHTS, 2)
    return designs[int(regret.argmin())]


def _design(base: Array, tail: Sequence[float], equator: float | None) -> RunDesign:
    """With ``equator=None`` the Chebyshev delays have even settings."""
    near = (0.0, 0.0, 0.5) if equator is None else (_FOCUS, equator, 0.5)
    shares = np.array([near] * len(base) + [(_TAIL_FOCUS, 0.0, _TAIL_EXCITED)] * len(tail))
    delays = np.concatenate([base, tail])
    delays.flags.writeable = shares.flags.writeable = False  # designs are cached
    return RunDesign(delays, *shares.T)


def _describe(
    times: Sequence[tuple[float | None, float | None]], zz: Mapping[tuple[int, ...], float]
) -> tuple[Qubits, float, float, float]:
    """A few qubits that stand for all; the medians of min(T1, T2) and of T1; a large Σ|zz|."""
    given = np.array(times, float).reshape(-1, 2)
    given[~((given > 0) & (given < math.inf))] = np.nan
    given = np.where(np.isnan(given), given[:, ::-1], given)
    known = np.flatnonzero(~np.isnan(given[:, 0]))
    if not len(known):
        raise LindbladError(
            "No backend publishes coherence times for these qubits, so give max_delay, in "
            "seconds. About half of T2 suits the likelihood method."
        )
    given[:, 1] = np.minimum(given[:, 1], 2 * given[:, 0])
    shorter = float(np.median(given[known].min(axis=1)))
    scale = min(1.0, _TRANSMON / shorter)
    couplings: list[list[float]] = [[] for _ in times]
    for pair, value in zz.items():
        for q in pair:
            couplings[q].append(abs(value))
    shift = float(np.percentile([sum(couplings[q]) for q in known], 90))
    if not zz:
        couplings = [[_USUAL_ZZ * scale] * min(len(times) - 1, 2)] * len(times)
    ranked = known[np.argsort(given[known, 1], kind="stable")]
    size = min(len(ranked), _REPRESENTATIVES)
    chosen = ranked[((np.arange(size) + 0.5) * len(ranked) / size).astype(int)].tolist()
    near = np.zeros((size, max(len(couplings[q]) for q in chosen)))
    for row, q in zip(near, chosen, strict=True):
        row[: len(couplings[q])] = sorted(couplings[q], reverse=True)
    # The joint outcomes of a pair win back what one neighbour's beating takes.
    qubits = Qubits(given[chosen, 0], given[chosen, 1], near[:, 1:], scale)
    return qubits, shorter, float(np.median(given[known, 0])), shift
