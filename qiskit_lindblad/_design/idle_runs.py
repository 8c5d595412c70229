"""The default design of a run: the delays and settings that learn most in each second.

A design has Chebyshev delays and perhaps a few longer ones for T1. Most circuits draw their
settings evenly, which is what determines every coefficient. The others focus on T1, T2 and the
frequencies, or are echoes. Candidates are ranked by the closed-form Fisher information of
``information.py``.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._algebra.errors import LindbladError, whole_number
from .._algebra.paulis import Array, Floats
from .._algebra.regions import Region
from .._backend import properties
from .._core.base import settings
from .._core.base.settings import ALL_ON_EQUATOR_UP_TO, focused_settings
from .circuit_group import Drawn
from .clock import UsageRule
from .echoes import USUAL_SHARE, EchoPlan, echo_groups, place_echoes
from .information import Qubits, Shares, variances

Times = tuple[float | None, float | None]
"""A qubit's T1 and T2 in seconds, with None for what is unknown."""

NUM_DELAYS = 16
_DELAYS_FOR_ECHOES = 2  # more, so that echoes do not crowd out the late delays
_ECHO_SHARES = (0.1, 0.125, 0.15, 0.175, 0.2)  # of the time
_FOCUS = 0.25  # of a Chebyshev delay's circuits; the rest keep any error within 1/√0.75 of even
_TAIL_FOCUS = 0.75  # little coherence is left there, but the rest still test the model
_TAIL_EXCITED = 5 / 6  # |1⟩ shows the decay, and a few |0⟩ tell it from heating
_WINDOWS = 0.3 * 1.2 ** np.arange(9)  # times the median of the shorter coherence time
_TAIL_ENDS = (0.7, 1.0, 1.5)  # times the median T1; one qubit's optimum is near 1.3
_MOST_LATE = 3
_TAIL_SPAN = 1.1  # the least ratio of the last late delay to the earliest allowed
_TAIL_REACH = (1.5, 4.0)  # times the window: shorter is no tail, and longer is slow to analyse
_EQUATOR = (0.0, 0.6, 1.0)
_DETUNING = 100e3  # Hz that the shortest delay must resolve
_TRANSMON = 500e-6  # seconds; for longer-lived qubits all assumed frequencies shrink in proportion
_USUAL_ZZ = 10e3  # Hz, for up to two neighbours, where none is published
_REPRESENTATIVES = 8
# Of 1/T1, 1/T2, the frequency and other terms. The last three each stand for several results: the
# slow noise, zz, and all the rest. With less for T1, echoes would take its late delays.
_WEIGHTS = (2, 5, 5, 5)
_LARGE_SHIFT = 90  # the percentile, over the qubits, of the Σ|zz| that the delays must resolve


class _TypicalQubits(NamedTuple):
    """A few qubits that stand for all; the medians of min(T1, T2) and of T1; a large Σ|zz|."""

    qubits: Qubits
    shorter: float
    t1: float
    shift: float


@dataclass(frozen=True)
class RunDesign:
    """Delays in seconds, and how the settings at each are drawn.

    Attributes:
        delays: Rising from zero.
        focus: For each delay, the share of its circuits that do not draw evenly. In those each
            qubit is prepared and measured either on the equator or along Z.
        equator: For each delay, the chance of the former.
        excited: For each delay, the chance of |1⟩ in the latter.
        echoes: The echoes, which take the place of some circuits.
    """

    delays: Array
    focus: Array
    equator: Array
    excited: Array
    echoes: EchoPlan

    def draw(self, num_qubits: int, count: int, seed: int) -> tuple[Array, Array]:
        """Preparations and bases without echoes, each of shape (delays, count, qubits)."""
        rng = np.random.default_rng([seed, 2])
        focused = (self.focus * count).astype(int)
        preps, bases = np.empty((2, len(self.delays), count, num_qubits), np.uint8)
        for size in np.unique(focused).tolist():
            same, even = np.flatnonzero(focused == size), count - size
            drawn = settings.draw_settings(num_qubits, len(same), even, int(rng.integers(2**62)))
            preps[same, :even], bases[same, :even] = drawn
        for d, size in enumerate(focused.tolist()):
            preps[d, count - size :], bases[d, count - size :] = focused_settings(
                (size, num_qubits), self.equator[d], self.excited[d], rng
            )
            order = rng.permutation(count)  # so that every round of a run has both kinds
            preps[d], bases[d] = preps[d, order], bases[d, order]
        return preps, bases

    def settings(self, count: int, seed: int) -> Drawn:
        """``count`` circuits for each delay, the echoes among them."""
        plain = Drawn.plain(*self.draw(len(self.echoes.groups), count, seed))
        return self.echoes.added_to(plain, seed)


def choose_design(
    times: Sequence[Times],
    zz: Mapping[Region, float] | None = None,
    *,
    edges: Iterable[Sequence[int]] | None = None,
    overhead: float = UsageRule().overhead,
    num_delays: int | None = None,
    max_delay: float | None = None,
    step: float = 0.0,
    echo_share: float | None = None,
) -> RunDesign:
    """The design whose variances, at equal device time, are on average nearest their best.

    Args:
        times: Each qubit's published T1 and T2 in seconds, with None for what is unknown.
        zz: Published couplings in Hz, by pairs of indices into ``times``.
        edges: The qubits that may be coupled, likewise; by default the pairs of ``zz``.
        overhead: The seconds of a shot beside its delay.
        num_delays: Asks for exactly so many delays, all Chebyshev-spaced.
        max_delay: Asks for Chebyshev delays up to here, with even settings.
        step: The backend's grid of delays, in seconds.
        echo_share: The share of the time for echoes. By default it is chosen too, or is zero
            where ``num_delays`` or ``max_delay`` is given.
    """
    if num_delays is not None:
        whole_number("num_delays", num_delays, 2)
    if echo_share is None and (num_delays or max_delay):
        echo_share = 0.0
    groups = echo_groups(len(times), (zz or None) if edges is None else edges)
    if max_delay is not None:
        delays = settings.chebyshev_delays(max_delay, num_delays or NUM_DELAYS)
        echoes = place_echoes(delays, echo_share or 0.0, [t2 for _, t2 in times], overhead, groups)
        return _design(delays, (), None, echoes)
    listed = tuple((t1, t2) for t1, t2 in times)
    couplings = tuple((zz or {}).items())
    return _best(listed, couplings, groups, overhead, num_delays, step, echo_share)


@lru_cache(maxsize=64)
def _best(
    times: tuple[Times, ...],
    zz: tuple[tuple[Region, float], ...],
    groups: tuple[int, ...],
    overhead: float,
    num_delays: int | None,
    step: float,
    echo_share: float | None,
) -> RunDesign:
    """The best delays and settings at a usual share of echoes, and then the best share."""
    device = _describe(times, dict(zz))

    def echoes(delays: Floats, share: float) -> EchoPlan:
        return place_echoes(delays, share, device.qubits.t2.tolist(), overhead, groups)

    equators = [x for x in _EQUATOR if x < 1 or len(times) <= ALL_ON_EQUATOR_UP_TO]
    share = USUAL_SHARE if echo_share is None else echo_share
    designs = []
    for window, tail in _delay_choices(device, num_delays, step, _DELAYS_FOR_ECHOES * (share > 0)):
        plan = echoes(np.concatenate([window, tail]), share)
        designs += [_design(window, tail, equator, plan) for equator in (None, *equators)]
    best = _least_regret(designs, device.qubits, overhead)
    if echo_share is None:
        designs += [replace(best, echoes=echoes(best.delays, share)) for share in _ECHO_SHARES]
        best = _least_regret(designs, device.qubits, overhead, among=len(_ECHO_SHARES))
    return best


def _delay_choices(
    device: _TypicalQubits, num_delays: int | None, step: float, extra: int
) -> Iterator[tuple[Floats, Sequence[float]]]:
    """Chebyshev delays, each set with the late ones that may follow it."""
    # The first delay is at most a quarter turn of the detuning, and half a turn of the known zz.
    first = 1 / (4 * _DETUNING * device.qubits.scale + 2 * device.shift)
    longest = properties.MAX_DELAY if step else math.inf
    for tail in (0,) if num_delays else range(_MOST_LATE + extra + 1):
        unit = settings.chebyshev_delays(1.0, (num_delays or NUM_DELAYS + extra) - tail)
        widest = first / unit[1]
        if num_delays:  # a few delays cannot resolve every detuning, and must still see the decay
            widest = max(widest, device.shorter / 2)
        windows = np.minimum(device.shorter * _WINDOWS, min(widest, longest))
        for window in np.unique(windows.clip(min=step / unit[1])).tolist():
            for late in _tails(window, tail, device.t1, longest):
                yield window * unit, late


def _tails(window: float, count: int, t1: float, longest: float) -> list[list[float]]:
    """The sets of ``count`` late delays that may follow a window."""
    if not count:
        return [[]]
    low, high = (reach * window for reach in _TAIL_REACH)
    ends = sorted({min(t1 * x, high, longest) for x in _TAIL_ENDS})
    return [
        np.linspace(end, max(low, end / 2), count)[::-1].tolist()
        for end in ends
        if end > _TAIL_SPAN * low
    ]


def _least_regret(
    designs: Sequence[RunDesign], qubits: Qubits, overhead: float, among: int = 0
) -> RunDesign:
    """The best design, or the best of the last ``among``. All set the standard."""
    rows = [
        (d.delays, d.focus, d.equator, d.excited, d.echoes.plain, d.echoes.of_one_qubit)
        for d in designs
    ]
    table = Shares(*np.swapaxes(rows, 0, 1))
    cost = variances(qubits, table) * (overhead + table.delays.mean(axis=1))[:, None, None]
    regret = (cost / cost.min(axis=0)).mean(axis=1) @ np.tile(_WEIGHTS, 2)
    return designs[-among:][int(regret[-among:].argmin())]


def _design(
    base: Floats, tail: Sequence[float], equator: float | None, echoes: EchoPlan
) -> RunDesign:
    """With ``equator=None`` the Chebyshev delays have even settings."""
    near = (0.0, 0.0, 0.5) if equator is None else (_FOCUS, equator, 0.5)
    shares = np.array([near] * len(base) + [(_TAIL_FOCUS, 0.0, _TAIL_EXCITED)] * len(tail))
    delays = np.concatenate([base, tail])
    delays.flags.writeable = shares.flags.writeable = False  # designs are cached
    return RunDesign(delays, shares[:, 0], shares[:, 1], shares[:, 2], echoes)


def _describe(times: Sequence[Times], zz: Mapping[Region, float]) -> _TypicalQubits:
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
    shift = float(np.percentile([sum(couplings[q]) for q in known], _LARGE_SHIFT))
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
    return _TypicalQubits(qubits, shorter, float(np.median(given[known, 0])), shift)
