"""Starting values for the fit, from each qubit's own outcomes.

The window grows in stages. At each, a local fit follows the frequencies, and those of a qubit that
it no longer explains are scanned over their whole range. So any grid and any preparations do.
"""

from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.regions import Region, by_qubit, components
from ...._algebra.terms import G_ZZ, H_Z, H_ZZ, Key
from ...._core.base import settings
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward import parameters as codes
from ...._forward.parameters import Parameters
from ...first_look import FirstLook
from .. import tuning
from ..layout import Layout
from .fringes import AMPLITUDE, FADING, OFFSET, PHASE, SPLITTING, TURNING, WIDTH, Fringe, Fringes
from .relaxation import excess_rms, relaxation
from .scans import Range, Scanner

_SWEEPS = 3
_LARGE_PHASE = 0.1  # radians; a smaller phase at zero delay is within one linear step
_FIRST_DELAYS, _FIRST_CIRCUITS = 3, 12  # the least that a first stage can fit a qubit's values to
_SHOWN = 2.5  # z score; the joint fit decides, and this only saves it a pass


@dataclass
class Seeds:
    """What the qubits' own outcomes suggest.

    Attributes:
        parameters: The starting values.
        tipped: The qubits whose Z value mixes with their coherence, or with other qubits.
        unexplained: The qubits whose fringes no frequencies explain.
        fringes: The fit behind them.
        known: The frequencies that were known beforehand.
        beating: The pairs that were only seen with both on the equator. Their ZZ shows in second
            order, so its score vanishes at zero, and a fit must start from a guess.
    """

    parameters: Parameters
    tipped: set[int]
    unexplained: set[int]
    fringes: Fringes
    known: dict[Region, float]
    beating: list[Region]

    def without(self, qubits: Collection[int]) -> Parameters:
        """The starting values, less those that the fringes of some qubits gave."""
        own = {((q,), code) for q in qubits for code in (H_Z, G_ZZ, VARIANCE, QUARTIC, codes.PHASE)}
        return {key: value for key, value in self.parameters.items() if key not in own}

    def rivals(self) -> dict[int, Array]:
        """For each qubit, the other values of h[Z] within the range that fit as well."""
        scanner = Scanner(self.fringes, self.known)
        return {q: scanner.rivals(q) / 2 for q in self.fringes.fringes if q not in self.unexplained}

    def period(self, qubit: int) -> float:
        """The distance between the exact aliases of a qubit's h[Z]."""
        times = self.fringes.all_times[np.unique(self.fringes.fringes[qubit].which)]
        return Range.of(times).period / 2


def find_seeds(
    layout: Layout,
    outcomes: Array,
    look: FirstLook,
    pairs: Collection[Region],
    slow_noise: bool,
    known: Mapping[Key, float],
) -> Seeds:
    """Fit the mean ``outcomes``, of shape (circuits, qubits), with couplings on ``pairs``."""
    times, which = np.unique(layout.delays, return_inverse=True)
    touching, z = by_qubit(pairs), settings.BLOCH[:, 3]
    parameters: Parameters = {}
    fringes, tipped = {}, set()
    for q in layout.space.qubits:
        prep, basis, seen = layout.preps[:, q], layout.bases[:, q], outcomes[:, q]
        rows = basis == settings.Z_AXIS
        along_z = layout.delays[rows], z[prep[rows]], seen[rows], layout.shots[rows]
        own, site = relaxation(*along_z, -1.0 if look.inverted(q) else 1.0), (q,)
        parameters |= {(site, codes.DECAY): own.decay, (site, codes.HEATING): own.heating}
        parameters |= {(site, codes.OFFSET): own.offset, (site, codes.CONTRAST): own.contrast}
        rows = (basis < settings.Z_AXIS) & (z[prep] != 0)
        if max(own.residual, _tipping(layout, rows, seen, own.offset)) > tuning.GROSS_RESIDUAL:
            tipped.add(q)
        rows = np.flatnonzero((basis < settings.Z_AXIS) & (z[prep] == 0))
        if layout.delays[rows].any():
            phase = (settings.BLOCH[prep[rows], 1:3] @ [1, 1j]) * np.array([1, -1j])[basis[rows]]
            near = (sum(pair) - q for pair in touching.get(q, ()))
            prepared = {p: z[layout.preps[rows, p]] for p in near}
            fringes[q] = Fringe(which[rows], phase, seen[rows], layout.shots[rows], prepared, own)
            fringes[q].values[[OFFSET, AMPLITUDE]] = own.offset, own.contrast or 1
            fringes[q].values[FADING] = (own.decay + own.heating) / 2
    rest = {support: 2 * value for (support, _), value in known.items()}
    for q, fringe in fringes.items():
        fringe.values[TURNING] = rest.get((q,), 0.0)
    seen_pairs = [pair for pair in pairs if not fringes.keys().isdisjoint(pair)]
    varied = [
        pair
        for pair in seen_pairs
        if any(np.ptp(fringes[q].prepared[sum(pair) - q]) for q in pair if q in fringes)
    ]
    start = Fringes(times, fringes, {pair: rest.get(pair, 0.0) for pair in seen_pairs}, varied)
    disturbed = tipped.union(*(pair for pair in pairs if not tipped.isdisjoint(pair)))
    needless = disturbed.issuperset(fringes) and not any(map(look.erratic, disturbed - tipped))
    found = start if needless else _best_of_starts(start, rest, slow_noise, disturbed)
    unexplained = {q for q in fringes if found.residual(q) > tuning.GROSS_RESIDUAL}
    beating = [p for p in seen_pairs if p not in rest and not any(found.partners(p).values())]
    # Only joint outcomes can tell a weak coupling from slow noise.
    together = (
        p for p in beating if (layout.bases[:, list(p)] < settings.Z_AXIS).all(axis=1).any()
    )
    guessed = [pair for pair in together if not found.couplings[pair]]
    for pair in beating:
        if pair in guessed:
            found.guess(pair)
        if found.couplings[pair] and found.choose_sign(pair) < tuning.CLEAR_SIGN:
            found.unsigned.append(pair)
    for q in fringes:
        parameters |= _own_parameters(found, q, (layout.bases[:, q] == settings.Z_AXIS).any())
    for pair, value in found.couplings.items():
        if pair in guessed or abs(value) > _SHOWN * found.errors.get(pair, 0.0):
            parameters[pair, H_ZZ] = value / 2
    return Seeds(
        {k: float(v) for k, v in parameters.items()}, tipped, unexplained, found, rest, beating
    )


def _tipping(layout: Layout, rows: Array, seen: Array, offset: float) -> float:
    """How far states along Z gain a coherence, beyond what tilted axes give at zero delay."""

    def size(chosen: Array) -> float:
        return excess_rms(seen[chosen], np.full(chosen.sum(), offset), layout.shots[chosen])

    return size(rows) - 2 * size(rows & (layout.delays == 0))


def _stages(fringes: Fringes) -> Iterator[int]:
    """The number of delays in each stage."""
    times = fringes.all_times
    firsts = [f.which[:_FIRST_CIRCUITS][-1] + 1 for f in fringes.fringes.values()]
    count = max(_FIRST_DELAYS, int(np.median(firsts)))
    while count < len(times):
        yield count
        wanted = np.searchsorted(times, tuning.STAGE_GROWTH * times[count - 1], "right")
        count = max(count + 1, int(wanted))
    yield len(times)


def _best_of_starts(
    start: Fringes, known: dict[Region, float], slow_noise: bool, tipped: set[int]
) -> Fringes:
    """Follow the stages. Where fringes stay unexplained, begin at each later stage instead."""
    if not start.fringes:
        return start
    stages = list(_stages(start))
    best = _follow(deepcopy(start), stages, set(start.fringes), known, slow_noise)
    for first in reversed(range(1, len(stages))):
        wrong = {q for q in best.fringes if best.residual(q) > tuning.GROSS_RESIDUAL} - tipped
        if not wrong:
            break
        other = deepcopy(best)
        links = [pair for pair in best.couplings if wrong.issuperset(pair)]
        for q in wrong:
            other.fringes[q] = deepcopy(start.fringes[q])
        other.couplings |= {pair: start.couplings[pair] for pair in links}
        _follow(other, stages[first:], wrong, known, slow_noise)
        for group in components(sorted(wrong), links):
            near = (
                set(group).union(*(best.fringes[q].prepared for q in group)) & best.fringes.keys()
            )
            if sum(map(other.chi2, near)) < 0.7 * sum(map(best.chi2, near)):
                best.fringes |= {q: other.fringes[q] for q in near}
                best.couplings |= {
                    p: other.couplings[p] for q in group for p in best.pairs(q).values()
                }
    return best


def _follow(
    fringes: Fringes,
    stages: list[int],
    qubits: set[int],
    known: dict[Region, float],
    slow_noise: bool,
) -> Fringes:
    def wrong() -> list[int]:
        return [q for q in sorted(qubits) if fringes.residual(q) > tuning.RESCAN_RESIDUAL]

    for count in stages:
        fringes.times = fringes.all_times[:count]
        fringes.errors.clear()
        scanner, last = Scanner(fringes, known), count == stages[-1]
        for q in qubits if count == stages[0] else ():
            scanner.turning(q)
        for q in qubits if count > stages[0] else ():
            # Slow noise would stand in for a coupling that only the beating shows.
            if last or fringes.varied.issuperset(fringes.pairs(q).values()):
                fringes.fringes[q].slow = slow_noise
        fringes.polish(qubits)
        before: dict[int, float] = {}
        for _ in range(_SWEEPS):
            # A qubit that the last sweep did not help is left as it is.
            now = {q: fringes.chi2(q) for q in wrong()}
            stuck = [q for q in now if now[q] < 0.9 * before.get(q, np.inf)]
            if not stuck:
                break
            before = now
            for q in stuck:
                scanner.turning(q)
            for pair in sorted({pair for q in stuck for pair in fringes.pairs(q).values()}):
                scanner.coupling(pair)
            fringes.polish(stuck)
            stuck = [
                q for q in stuck if slow_noise and fringes.residual(q) > tuning.RESCAN_RESIDUAL
            ]
            for q in stuck:
                scanner.splitting(q)
                fringes.fringes[q].slow |= last
            fringes.polish(stuck)
    for pair in (p for p in fringes.couplings if p not in fringes.varied and qubits.issuperset(p)):
        scanner.exchange(pair)
    calm = [
        q for q in qubits if fringes.fringes[q].values[WIDTH:].sum() < _SHOWN * fringes.errors[(q,)]
    ]
    for q in calm:
        fringes.fringes[q].slow, fringes.fringes[q].values[WIDTH:] = False, 0
    fringes.polish(calm)
    return fringes


def _own_parameters(fringes: Fringes, qubit: int, read_along_z: bool) -> Parameters:
    values, site = fringes.fringes[qubit].values, (qubit,)
    dephasing = (values[FADING] - sum(fringes.rates(qubit)) / 2) / 2
    found: Parameters = {(site, H_Z): values[TURNING] / 2, (site, G_ZZ): dephasing}
    if abs(values[PHASE]) > _LARGE_PHASE:
        found[site, codes.PHASE] = values[PHASE]
    if not read_along_z:
        found |= {(site, codes.OFFSET): values[OFFSET], (site, codes.CONTRAST): values[AMPLITUDE]}
    if variance := values[WIDTH] + values[SPLITTING]:
        found |= {(site, VARIANCE): variance, (site, QUARTIC): values[SPLITTING] ** 2}
    return found
