"""Frequencies that the delays leave ambiguous."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ...._algebra.regions import Region
from ...._algebra.terms import H_Z, H_ZZ, Key
from ...._core.results.findings import Finding, qubit_text
from ...._forward.parameters import (
    COHERENT,
    Parameters,
    Role,
    is_frequency,
    is_term,
    kind_of,
    role_of,
)
from ...assembly import Estimates
from .. import tuning
from ..frequencies.seeds import Seeds
from ..layout import ByQubit, Layout

FREQUENCIES = ("detuning", "zz", "parity_splitting", "phase", "conditional_phase")
COHERENCE = (*FREQUENCIES, "T2", "T2star", "quasi_static")


def too_fast(
    layout: Layout,
    parameters: Parameters,
    known: Mapping[Key, float],
    incoherent: Collection[int],
    names: Region,
) -> Iterator[Finding]:
    """The qubits with a rate so high that no step between delays resolves it."""
    delays = layout.delays
    gap, first = np.diff(np.unique(np.append(delays, 0))).min(), delays[delays > 0][0]
    turning, others = set(incoherent), set[int]()
    for key, value in parameters.items():
        kind = kind_of(key)
        step = gap if kind is COHERENT else first * (1 if is_term(key) else 0.5)
        if (
            kind.in_generator
            and 2 * abs(value - known.get(key, 0.0)) * step > tuning.RESOLVED_PHASE
        ):
            (turning if is_frequency(key) else others).update(key[0])
    for qubits, rows, spared in ((others, (), ""), (turning - others, COHERENCE, " T1 stands.")):
        if fast := tuple(sorted(names[q] for q in qubits)):
            message = (
                f"The dynamics of {qubit_text(fast)} is faster than the delays resolve, so a "
                f"fitted rate may be an alias.{spared} Use a shorter max_delay or more delays."
            )
            yield Finding("too_fast", fast, message, quantities=rows)


def aliased(
    layout: Layout,
    parameters: Parameters,
    seeds: Seeds,
    skip: Collection[int],
    names: Region,
    idling: bool,
) -> Iterator[Finding]:
    """The qubits that another frequency would fit as well.

    An even grid always has exact aliases. They make a qubit bad only if a transmon could have one.
    """
    table, to_hertz = ByQubit(parameters), 1 / (np.pi * layout.unit)
    for pair in (pair for pair in seeds.fringes.unsigned if parameters.get((pair, H_ZZ))):
        both = tuple(names[q] for q in pair)
        message = (
            f"The sign of zz on {qubit_text(both)} is not determined; only its size is. Their "
            "detunings depend on that sign. Prepare one of them in |0⟩ or |1⟩ as well."
        )
        yield Finding("unsigned", both, message, False, quantities=("zz", "detuning"))
    for q, rivals in seeds.rivals().items():
        if q in skip:
            continue
        own, name = parameters.get(((q,), H_Z), 0.0), (names[q],)
        shift = sum(value for key, value in table[q].items() if role_of(key) is Role.ZZ)
        period = seeds.period(q)
        exact = own + period * np.array([-1, 1]) if idling and period < np.inf else np.zeros(0)
        mirrored = np.abs(rivals + own) < 0.25
        likely = np.abs(exact + shift) * to_hertz < tuning.PLAUSIBLE_DETUNING
        doubtful = np.append(
            rivals[~mirrored], exact[likely & (layout.unit < tuning.TRANSMON_WINDOW)]
        )
        if len(doubtful):
            other = -(doubtful[np.argmin(np.abs(doubtful + shift))] + shift) * to_hertz
            message = (
                f"The frequency of qubit {name[0]} is aliased: these delays cannot tell a detuning "
                f"of {-(own + shift) * to_hertz:.4g} Hz from {other:.4g} Hz. T1 and T2 stand. Add "
                "shorter or uneven delays."
            )
            yield Finding("aliased", name, message, quantities=FREQUENCIES)
        elif len(exact):
            message = (
                f"On these evenly spaced delays, the frequencies of qubit {name[0]} are known only "
                f"up to multiples of {period * to_hertz:.4g} Hz. The smallest alias is reported."
            )
            yield Finding("aliased", name, message, False, quantities=FREQUENCIES)
        if mirrored.any():
            message = (
                f"The sign of the detuning of qubit {name[0]} is not determined; only its size "
                "is. Measure in both X and Y."
            )
            yield Finding("unsigned", name, message, False, quantities=("detuning",))


def unseen_couplings(found: Estimates, seeds: Seeds, names: Region) -> Iterator[Finding]:
    """The pairs whose zz was not selected, but could hide in the qubits' frequencies.

    With the partner always on the equator, it is at most what the slow noise leaves room for. With
    the partner always in |1⟩ it could be anything. With the partner in |0⟩ it does no harm.
    """
    fringes, noise = seeds.fringes, found.slow_noise
    for pair in fringes.couplings:
        ends = [q for q in pair if q in fringes.fringes]
        at_rest = all((fringes.fringes[q].prepared[sum(pair) - q] == 1).all() for q in ends)
        if pair in fringes.varied or at_rest or (pair, H_ZZ) in found.selected:
            continue
        size, both = np.inf, tuple(names[q] for q in pair)
        if pair in seeds.beating and noise is not None:
            size = 2 * min(noise.upper_limit.rms(q) for q in ends)
        bound = f" of up to {size:.2g} Hz" if size < np.inf else ""
        message = (
            f"A zz{bound} on {qubit_text(both)} would pass for their detunings and slow noise, and "
            "the detunings' errors allow for that. Prepare each in |0⟩ and |1⟩ beside the other."
        )
        yield Finding("unseen_zz", both, message, False, size, ("detuning",))
