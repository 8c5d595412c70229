"""Starting values for the fit, from each qubit's own outcomes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...._algebra.regions import Region, by_qubit
from ...._algebra.terms import G_ZZ, H_Z, H_ZZ, Key
from ...._core.dynamics.averaging import QUARTIC, VARIANCE
from ...._forward import parameters as codes
from ...._forward.parameters import Parameters
from ...first_look import FirstLook
from .. import tuning
from . import lines
from .drives import H_X, H_XX, H_Y, H_YY, FreeScan, SteadyDrive, find_drive
from .fringes import (
    AMPLITUDE,
    FADING,
    IMBALANCE,
    OFFSET,
    PHASE,
    SPLITTING,
    TURNING,
    WIDTH,
    Fringes,
)
from .relaxation import Relaxation, excess_rms
from .stages import Follower, stages
from .traces import Traces

_LARGE_PHASE = 0.1  # radians; a smaller phase at zero delay is within one linear step
_EARLY_DELAYS = 6  # twice what an alias fits by luck; noise needs longer to blur a fringe
_LOST = 0.5  # a fit that leaves this share of the RMS signal there has found no frequency
_TRIAL_STAGES = 2  # enough to tell whether the delays resolve a frequency
_EXPLAINED = 0.5  # a field must leave less than this share of the RMS misfit
_OF_FRINGES = (H_Z, G_ZZ, VARIANCE, QUARTIC, codes.PHASE, codes.IMBALANCE)


@dataclass
class Seeds:
    """What the qubits' own outcomes suggest.

    Attributes:
        parameters: The starting values.
        tipped: The qubits whose Z value mixes with their coherence, or with other qubits, in a
            way that no one field explains.
        drives: The qubits and pairs that a field does explain.
        fringes: The fit behind the values.
        known: The frequencies that were known beforehand.
        unexplained: The qubits whose fringes no frequencies explain.
        unresolved: Those among them whose fringes are already lost at the first delays.
        beating: The pairs that were only seen with both on the equator. Their ZZ shows in second
            order, so its score vanishes at zero, and a fit must start from a guess.
        unsigned: The qubits and couplings whose frequency could have the other sign.
        ambiguous: For the couplings that another size would fit as well, that other Ω.
    """

    parameters: Parameters
    tipped: set[int]
    drives: dict[Region, SteadyDrive]
    fringes: Fringes
    known: dict[Region, float]
    unexplained: set[int] = field(default_factory=set)
    unresolved: set[int] = field(default_factory=set)
    beating: list[Region] = field(default_factory=list)
    unsigned: set[Region] = field(default_factory=set)
    ambiguous: dict[Region, float] = field(default_factory=dict)

    def without(self, qubits: Collection[int]) -> Parameters:
        """The starting values, less those that the fringes of some qubits gave."""
        own = {((q,), code) for q in qubits for code in _OF_FRINGES}
        return {key: value for key, value in self.parameters.items() if key not in own}

    def fields(self) -> Parameters:
        """The terms of the drives that tip the qubits."""
        terms: Parameters = {}
        for site, drive in self.drives.items():
            x, y, _ = drive.field.tolist()
            own = {H_X: x / 2, H_Y: y / 2} if len(site) == 1 else {H_XX: x / 4, H_YY: x / 4}
            terms |= {(site, code): value for code, value in own.items() if value}
        return terms


def find_seeds(
    traces: Traces,
    look: FirstLook,
    live: Region,
    pairs: Collection[Region],
    slow_noise: bool,
    known: Mapping[Key, float],
) -> Seeds:
    """Fit the outcomes of the qubits ``live``, with couplings on ``pairs``."""
    relaxations = {q: traces.relaxation(q, look.inverted(q)) for q in live}
    restless = {
        q: max(own.residual, traces.tipping(q, own.offset)) for q, own in relaxations.items()
    }
    rest = {support: 2 * value for (support, _), value in known.items()}
    drives = {} if known else _drives(traces, look, restless, pairs)
    driven = {q for site in drives for q in site}
    tipped = {q for q in live if restless[q] > tuning.GROSS_RESIDUAL} - driven
    idle = {q: own for q, own in relaxations.items() if q not in driven}
    fringes = _at_rest(traces, idle, [pair for pair in pairs if driven.isdisjoint(pair)], rest)
    seeds = Seeds(_first_values(idle, drives), tipped, drives, fringes, rest)
    if seeds.fringes.fringes:
        _search(seeds, Follower(rest, slow_noise), pairs)
        _note_values(seeds, traces, _settle_beating(seeds, traces))
    seeds.parameters = {key: float(x) for key, x in (seeds.parameters | seeds.fields()).items()}
    return seeds


def _drives(
    traces: Traces, look: FirstLook, restless: Mapping[int, float], pairs: Collection[Region]
) -> dict[Region, SteadyDrive]:
    """The fields that explain the RMS misfits ``restless`` of plain relaxation.

    A fringe gives a qubit's frequency, after which a weak field is within one linear step.
    """
    bars = {True: tuning.GROSS_RESIDUAL, False: tuning.MISFIT_THAT_MATTERS}
    allowed = {
        q: min(_EXPLAINED * misfit, tuning.GROSS_RESIDUAL)
        for q, misfit in restless.items()
        if misfit > bars[not traces.outcomes(q).blind and bool(traces.coherent(q).any())]
    }
    found: dict[Region, SteadyDrive] = {}
    for pair in pairs:
        if all(q in allowed and traces.outcomes(q).blind for q in pair) and (
            rows := traces.swapping(pair)
        ):
            bar = max(allowed.pop(q) for q in pair)
            found |= _explaining(pair, rows, look, bar)
    for q, bar in allowed.items():
        found |= _explaining((q,), traces.outcomes(q), look, bar)
    return found


def _explaining(
    site: Region, rows: FreeScan, look: FirstLook, bar: float
) -> dict[Region, SteadyDrive]:
    sign, ground = -1.0 if look.inverted(site[0]) else 1.0, float(len(site) == 1)
    return {site: drive} if (drive := find_drive(rows, sign, bar, ground)) else {}


def _first_values(
    idle: Mapping[int, Relaxation], drives: Mapping[Region, SteadyDrive]
) -> Parameters:
    """Each qubit's relaxation and readout, and what a field on it says of its coherence."""
    values: Parameters = {}
    for q, own in idle.items():
        values |= {((q,), codes.DECAY): own.decay, ((q,), codes.HEATING): own.heating}
        values |= {((q,), codes.OFFSET): own.offset, ((q,), codes.CONTRAST): own.contrast}
    for site, drive in drives.items():
        # A pair's difference of frequencies, and the dephasing between its states, are shared out.
        for q, sign in zip(site, (1, -1), strict=False):
            values[(q,), H_Z] = sign * drive.field[2] / 2 / len(site)
            values[(q,), G_ZZ] = (
                (drive.dephasing - drive.decay / 2 * (len(site) > 1)) / 2 / len(site)
            )
            values |= {((q,), codes.DECAY): drive.decay, ((q,), codes.CONTRAST): drive.contrast}
            values[(q,), codes.OFFSET] = sign * drive.offset
    return values


def _at_rest(
    traces: Traces,
    relaxations: Mapping[int, Relaxation],
    pairs: Collection[Region],
    rest: Mapping[Region, float],
) -> Fringes:
    """The fringes, with only the frequencies that are known."""
    coherent = {q: traces.coherent(q) for q in relaxations}
    shown = [q for q in coherent if traces.delays[coherent[q]].any()]
    times = np.unique(np.concatenate([[], *(traces.delays[coherent[q]] for q in shown)]))
    touching, fringes = by_qubit(pairs), {}
    for q in shown:
        near, own = [sum(pair) - q for pair in touching.get(q, ())], relaxations[q]
        fringes[q] = traces.fringe(q, near, relaxations, times)
        fringes[q].values[[OFFSET, AMPLITUDE]] = own.offset, own.contrast or 1
        fringes[q].values[[TURNING, FADING]] = rest.get((q,), 0.0), (own.decay + own.heating) / 2
    seen = (pair for pair in pairs if not fringes.keys().isdisjoint(pair))
    return Fringes(times, fringes, {pair: rest.get(pair, 0.0) for pair in seen})


def _search(seeds: Seeds, follower: Follower, pairs: Collection[Region]) -> None:
    """Find the frequencies and what is open about them."""
    # The frequencies of tipped qubits and of their neighbours will be fitted from rest.
    disturbed = seeds.tipped.union(*(pair for pair in pairs if not seeds.tipped.isdisjoint(pair)))
    counts = list(stages(seeds.fringes))
    counts = counts[:_TRIAL_STAGES] if disturbed.issuperset(seeds.fringes.fringes) else counts
    found = seeds.fringes = follower.best_of_starts(seeds.fringes, counts, disturbed)
    sound = [q for q in found.fringes if q not in disturbed]
    for q in sound:
        if found.fringes[q].symmetric:
            seeds.ambiguous |= lines.other_sizes(found, q, seeds.known)
    for q in sound:
        if (q,) not in seeds.unsigned:
            seeds.unsigned |= lines.unsigned(found, q)
    seeds.unexplained = {q for q in found.fringes if found.residual(q) > tuning.GROSS_RESIDUAL}
    seeds.unresolved = {q for q in seeds.unexplained - seeds.tipped if _lost_early(found, q)}


def _lost_early(fringes: Fringes, qubit: int) -> bool:
    """Whether a fringe defies its fit from the first delays on. Noise would only do so later."""
    rows, offset = fringes.rows(qubit), fringes.fringes[qubit].relaxation.offset
    later = rows.free & (fringes.times[rows.which] > 0)
    early = later & np.isin(rows.which, np.unique(rows.which[later])[:_EARLY_DELAYS])
    left, whole = (
        excess_rms(rows.measured[early], guess[early], rows.shots[early])
        for guess in (fringes.predicted(qubit, rows), np.full(len(early), offset))
    )
    return left > max(_LOST * whole, tuning.GROSS_RESIDUAL)


def _settle_beating(seeds: Seeds, traces: Traces) -> list[Region]:
    """Give a size and a sign to the couplings that only beat. Returns those that were guessed."""
    found, guessed = seeds.fringes, []
    for pair in (pair for pair in found.couplings if pair not in seeds.known):
        links = found.ends(pair).values()
        if any(x.shift.any() for x in links) or not any(x.beating.any() for x in links):
            continue
        seeds.beating.append(pair)
        # Only joint outcomes can tell a weak coupling from slow noise.
        if not found.couplings[pair] and np.logical_and(*map(traces.across, pair)).any():
            guessed.append(pair)
    for pair in seeds.beating:
        if pair in guessed:
            found.guess(pair)
        if found.couplings[pair] and found.choose_sign(pair) < tuning.CLEAR_SIGN:
            seeds.unsigned.add(pair)
    return guessed


def _note_values(seeds: Seeds, traces: Traces, guessed: Collection[Region]) -> None:
    found = seeds.fringes
    for q, own in found.fringes.items():
        values, site = own.values, (q,)
        dephasing = (values[FADING] - (own.relaxation.decay + own.relaxation.heating) / 2) / 2
        new = {H_Z: values[TURNING] / 2, G_ZZ: dephasing}
        if abs(values[PHASE]) > _LARGE_PHASE:
            new[codes.PHASE] = values[PHASE]
        if not traces.along_z(q).any():
            new |= {codes.OFFSET: values[OFFSET], codes.CONTRAST: values[AMPLITUDE]}
        if variance := values[WIDTH] + values[SPLITTING]:
            new |= {VARIANCE: variance, QUARTIC: values[SPLITTING] ** 2}
        if own.unequal:
            new[codes.IMBALANCE] = values[IMBALANCE]
        seeds.parameters |= {(site, code): value for code, value in new.items()}
    for pair, value in found.couplings.items():
        if pair in guessed or found.shown(pair):
            seeds.parameters[pair, H_ZZ] = value / 2
