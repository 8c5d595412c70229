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
_OF_FRINGES = (H_Z, G_ZZ, VARIANCE, QUARTIC, codes.PHASE, codes.IMBALANCE)


@dataclass
class Seeds:
    """What the qubits' own outcomes suggest.

    Attributes:
        parameters: The starting values.
        tipped: The qubits whose Z value mixes with their coherence, or with other qubits.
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
    tipped = {q for q in live if restless[q] > tuning.GROSS_RESIDUAL}
    rest = {support: 2 * value for (support, _), value in known.items()}
    seeds = Seeds({}, tipped, _at_rest(traces, relaxations, pairs, rest), rest)
    for q, own in relaxations.items():
        seeds.parameters |= {((q,), codes.DECAY): own.decay, ((q,), codes.HEATING): own.heating}
        seeds.parameters |= {((q,), codes.OFFSET): own.offset, ((q,), codes.CONTRAST): own.contrast}
    if seeds.fringes.fringes:
        disturbed = tipped.union(*(pair for pair in pairs if not tipped.isdisjoint(pair)))
        _search(seeds, Follower(rest, slow_noise), disturbed)
        _note_values(seeds, traces, _settle_beating(seeds, traces))
    seeds.parameters = {key: float(value) for key, value in seeds.parameters.items()}
    return seeds


def _at_rest(
    traces: Traces,
    relaxations: Mapping[int, Relaxation],
    pairs: Collection[Region],
    rest: Mapping[Region, float],
) -> Fringes:
    """The fringes, with only the frequencies that are known."""
    coherent = {q: traces.coherent(q) for q in relaxations}
    shown = [q for q in coherent if traces.delays[coherent[q]].any()]
    times = np.unique(traces.delays[np.any([coherent[q] for q in shown], axis=0)])
    touching, fringes = by_qubit(pairs), {}
    for q in shown:
        near, own = [sum(pair) - q for pair in touching.get(q, ())], relaxations[q]
        fringes[q] = traces.fringe(q, near, relaxations, times)
        fringes[q].values[[OFFSET, AMPLITUDE]] = own.offset, own.contrast or 1
        fringes[q].values[[TURNING, FADING]] = rest.get((q,), 0.0), (own.decay + own.heating) / 2
    seen = (pair for pair in pairs if not fringes.keys().isdisjoint(pair))
    return Fringes(times, fringes, {pair: rest.get(pair, 0.0) for pair in seen})


def _search(seeds: Seeds, follower: Follower, disturbed: set[int]) -> None:
    """Find the frequencies and what is open about them. Those of the ``disturbed`` go unused."""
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
