"""Frequencies that the delays leave ambiguous."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ...._algebra.paulis import Floats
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
from ..frequencies.drives import H_X, H_Y
from ..frequencies.ranges import Range
from ..frequencies.scans import Scanner
from ..frequencies.seeds import Seeds
from ..layout import ByQubit, Layout

_REMOTE = 3.0  # times as far from zero: a mirror image that the scan's author meant to exclude
FREQUENCIES = ("detuning", "zz", "parity_splitting", "phase", "conditional_phase")
COHERENCE = (*FREQUENCIES, "T2", "T2star", "quasi_static")
_FIELD = (H_X, H_Y, H_Z)
_OF_FIELDS = (("h[X]", "h[XX]", "rotation_error"), ("h[Y]", "h[YY]"), ("h[Z]", "detuning"))


def too_fast(
    layout: Layout,
    parameters: Parameters,
    known: Mapping[Key, float],
    incoherent: Collection[int],
    names: Region,
) -> Iterator[Finding]:
    """The qubits with a rate so high that no step between delays resolves it."""
    delays = layout.delays
    gap, first = Range.of(delays).gap, delays[delays > 0][0]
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


class Doubts:
    """The frequencies that another would fit as well."""

    def __init__(
        self, layout: Layout, parameters: Parameters, seeds: Seeds, names: Region, idling: bool
    ) -> None:
        """Under a layer, which is not ``idling``, a phase is only meant up to whole turns."""
        self._parameters, self._table = parameters, ByQubit(parameters)
        self._seeds, self._names, self._idling = seeds, names, idling
        self._to_hertz = 1 / (2 * np.pi * layout.unit)
        self._transmon = layout.unit < tuning.TRANSMON_WINDOW

    def findings(self, skip: Collection[int]) -> Iterator[Finding]:
        """Those of all couplings, and of the qubits whose fringes were explained and used."""
        seeds = self._seeds
        for pair in seeds.fringes.couplings:
            if self._parameters.get((pair, H_ZZ)):
                yield from self._of_coupling(pair)
        for site in seeds.drives:
            if set(site).isdisjoint(skip):
                yield from self._of_drive(site)
        scanner = Scanner(seeds.fringes, seeds.known)
        for q in sorted(seeds.fringes.fringes.keys() - set(skip)):
            if span := seeds.fringes.range((q,)):
                rivals = np.zeros(0) if q in seeds.unexplained else scanner.rivals(q)
                yield from self._of_qubit(q, span, rivals)

    def _of_drive(self, site: Region) -> Iterator[Finding]:
        drive, names = self._seeds.drives[site], tuple(self._names[q] for q in site)
        what = f"{'exchange' if len(site) > 1 else 'field'} that turns {qubit_text(names)}"
        if drive.rival:
            own, other = drive.strength * self._to_hertz, drive.rival * self._to_hertz
            message = (
                f"The {what} is aliased: these delays cannot tell {own:.4g} Hz from {other:.4g} "
                "Hz. Add more delays."
            )
            yield Finding("aliased", names, message)
        if drive.blind and not drive.field[1]:
            message = (
                f"Outcomes along Z show the size of the {what}, but not its sign or its axis; "
                "it is reported along X. A small detuning would pass for part of it. Measure in X "
                "and Y as well."
            )
            yield Finding("unsigned", names, message, False, quantities=sum(_OF_FIELDS, ()))
        elif axes := [j for j in drive.unsigned if self._parameters.get((site, _FIELD[j]))]:
            terms = " and ".join(_OF_FIELDS[j][0] for j in axes)
            message = (
                f"Of the {what}, the sign of {terms} is not determined; only the size is. Prepare "
                "|0⟩ and |+⟩, and measure in X, Y and Z."
            )
            rows = sum((_OF_FIELDS[j] for j in axes), ())
            yield Finding("unsigned", names, message, False, quantities=rows)

    def _of_coupling(self, pair: Region) -> Iterator[Finding]:
        both = tuple(self._names[q] for q in pair)
        if pair in self._seeds.ambiguous:
            rates = 2 * self._parameters[pair, H_ZZ], self._seeds.ambiguous[pair]
            own, other = 2 * np.abs(rates) * self._to_hertz
            message = (
                f"The size of zz on {qubit_text(both)} is ambiguous: one basis cannot tell "
                f"{own:.4g} Hz from {other:.4g} Hz, the difference of two fringes from their sum. "
                "Measure in both X and Y."
            )
            yield Finding("aliased", both, message, quantities=("zz", "conditional_phase"))
        if pair not in self._seeds.unsigned:
            return
        remedy, rows = "Measure in both X and Y.", ["zz", "conditional_phase"]
        if pair in self._seeds.beating:
            remedy = "Their detunings depend on it. Prepare one of them in |0⟩ or |1⟩ as well."
            rows = ["zz", "detuning"]
        message = f"The sign of zz on {qubit_text(both)} is not determined; only its size is. "
        yield Finding("unsigned", both, message + remedy, False, quantities=tuple(rows))

    def _detuning(self, qubit: int, turning: Floats | float) -> Floats:
        """In Hz, with the neighbours in |0⟩, if the qubit itself turns at an angular frequency."""
        shift = sum(value for key, value in self._table[qubit].items() if role_of(key) is Role.ZZ)
        return -np.add(turning, 2 * shift) * self._to_hertz

    def _of_qubit(self, qubit: int, span: Range, rivals: Floats) -> Iterator[Finding]:
        own, name = 2 * self._parameters.get(((qubit,), H_Z), 0.0), (self._names[qubit],)
        # One quadrature mirrors a frequency about the one that the circuits undo.
        added = float(self._seeds.fringes.fringes[qubit].added[0])
        mirrored = np.abs(span.wrapped(rivals + own + 2 * added)) < span.step
        remote = np.abs(self._detuning(qubit, rivals)) > _REMOTE * abs(self._detuning(qubit, own))
        harmless = mirrored & (remote | (added == 0))
        yield from self._aliases(qubit, own, span, rivals[~harmless])
        if added and harmless.any():
            message = (
                f"The fringe of qubit {name[0]} was read in one basis, so a detuning of "
                f"{self._detuning(qubit, -own - 2 * added):.4g} Hz would give it too. The one "
                "nearer zero is reported."
            )
            yield Finding("aliased", name, message, False, quantities=FREQUENCIES)
        elif harmless.any() or (own and (qubit,) in self._seeds.unsigned):
            message = (
                f"The sign of the detuning of qubit {name[0]} is not determined; only its size "
                "is. Measure in both X and Y."
            )
            yield Finding("unsigned", name, message, False, quantities=("detuning", "phase"))

    def _aliases(self, qubit: int, own: float, span: Range, rivals: Floats) -> Iterator[Finding]:
        """An even grid always has aliases. They are bad only if a transmon could have one."""
        name, even = (self._names[qubit],), self._idling and span.period < np.inf
        exact = own + span.period * np.array([-1, 1]) if even else np.zeros(0)
        likely = np.abs(self._detuning(qubit, exact)) < tuning.PLAUSIBLE_DETUNING
        doubtful = self._detuning(qubit, np.append(rivals, exact[likely & self._transmon]))
        if len(doubtful):
            message = (
                f"The frequency of qubit {name[0]} is aliased: these delays cannot tell a detuning "
                f"of {self._detuning(qubit, own):.4g} Hz from {min(doubtful, key=abs):.4g} Hz. T1 "
                "and T2 stand. Add shorter or uneven delays."
            )
            yield Finding("aliased", name, message, quantities=FREQUENCIES)
        elif even:
            message = (
                f"On these evenly spaced delays, the frequencies of qubit {name[0]} are known only "
                f"up to multiples of {span.period * self._to_hertz:.4g} Hz. The smallest alias is "
                "reported."
            )
            yield Finding("aliased", name, message, False, quantities=FREQUENCIES)


def unseen_couplings(found: Estimates, seeds: Seeds, names: Region) -> Iterator[Finding]:
    """The pairs whose zz was not selected, but could hide in the qubits' frequencies.

    With the partner always on the equator, it is at most what the slow noise leaves room for. With
    the partner always in |1⟩ it could be anything. With the partner in |0⟩ it does no harm.
    """
    fringes, noise = seeds.fringes, found.slow_noise
    for pair in fringes.couplings:
        links = fringes.ends(pair)
        shifts = {q: link.shift[fringes.fringes[q].rows.free] for q, link in links.items()}
        ends = [q for q in links if len(shifts[q])]
        at_rest = all((shifts[q] == 1).all() for q in ends)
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
