"""The twin of an idle fit: its model acts on the qubits that wait, while they wait."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from ..._algebra.paulis import Floats
from ..._algebra.regions import Region, components, maximal
from ..._circuits.channels import z_turn
from ..._circuits.events import schedule
from ..._engines.aer.instructions import count_steps, exponential
from ..._engines.aer.noisy_circuit import NoisyCircuit
from .models import TwinNoise

_EXACT_UP_TO = 3  # qubits; Aer is slow with the 256 Kraus operators of four
_REMEMBERED = 4096  # idle periods; a sweep of delays must not fill the memory
_DIGITS = 13  # periods are rounded to 0.1 ps, so that equal ones share their channels
_ROUNDING = 1e-10  # the share of a generator below which a commutator is zero

_Step = tuple[Instruction | float, Sequence[int]]
"""A channel, or the seconds for which a frequency offset acts; and the qubits."""


class IdlePeriods(TwinNoise):
    """Cuts a circuit at the start and the end of each operation, and evolves the idle qubits."""

    @cached_property
    def _known(self) -> dict[tuple[Region, float], list[_Step]]:
        return {}

    def apply(self, circuit: QuantumCircuit) -> NoisyCircuit:
        """A circuit with the noise written in."""
        timed = schedule(circuit, self.noise)
        events = sorted(timed.events, key=lambda event: event.start)
        noisy = NoisyCircuit(circuit, self.evolving(timed), lambda _: 1.0)
        # Noise after the last measurement would only stop Aer from sampling its shots at once.
        marks = {0.0, *(t for e in events for t in (e.start, e.stop) if t <= events[-1].start)}
        free_at, done = {q: 0.0 for q in noisy.used if self.noise.idling([q])}, 0
        for now, later in pairwise([*sorted(marks), math.inf]):
            while done < len(events) and events[done].start < later:
                event, done = events[done], done + 1
                free_at.update(dict.fromkeys(free_at.keys() & event.qubits, event.stop))
                noisy.play(event)
            idle = tuple(q for q, time in free_at.items() if time <= now)
            if idle and later < math.inf and (seconds := round(later - now, _DIGITS)):
                self._wait(noisy, idle, seconds)
        return noisy

    def _wait(self, noisy: NoisyCircuit, idle: Region, time: float) -> None:
        if (idle, time) not in self._known:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            joined = (tuple(q for q in r.qubits if q in idle) for r in self.noise.idling(idle))
            groups = components(idle, joined)
            self._known[idle, time] = [s for group in groups for s in self._evolution(group, time)]
        for step, qubits in self._known[idle, time]:
            if isinstance(step, float):
                noisy.offset(qubits[0], step)
            else:
                noisy.add(step, qubits)

    def _pieces(self, group: Region) -> list[tuple[Region, Floats]]:
        """The generator of some coupled qubits: whole, or as valid parts on fewer."""
        rules = self.noise.idling(group)
        inside = [tuple(sorted(set(rule.qubits) & set(group))) for rule in rules]
        regions = [group] if len(group) <= _EXACT_UP_TO else maximal(inside)
        homes = [next(r for r in regions if set(r).issuperset(own)) for own in inside]
        return [
            (r, self.noise.matrix([x for x, h in zip(rules, homes, strict=True) if h == r], r))
            for r in regions
        ]

    def _evolution(self, group: Region, time: float) -> Iterator[_Step]:
        """The steps of a set of coupled qubits.

        Splitting the offsets from the generator errs by time·step²·fault·rate/12, with ``fault``
        the size of their commutator. The steps keep that near max_phase²/12.
        """
        pieces = [(region, matrix) for region, matrix in self._pieces(group) if matrix.any()]
        noisy = {q: 2 * np.pi * hertz for q in group if (hertz := self.noise.slow_noise.rms(q))}
        turned = dict.fromkeys(noisy, 0.0)
        for region, matrix in pieces:
            for q in noisy.keys() & set(region):
                z = z_turn(region.index(q), len(region))
                size = np.abs(matrix @ z - z @ matrix).max()
                turned[q] += size * (size > _ROUNDING * np.abs(matrix).max())
        yield from ((time, (q,)) for q in noisy if not turned[q])
        rate = max((np.abs(matrix).sum(axis=1).max() for _, matrix in pieces), default=0.0)
        fault = sum(turned[q] * noisy[q] for q in noisy)
        phase = time * math.sqrt(time * fault * (rate + max(noisy.values(), default=0)))
        if len(group) > _EXACT_UP_TO:
            phase = max(phase, self._fastest(group) * time)
        count = count_steps(time, phase / self.max_phase)
        if len(pieces) > 1:
            pieces = [(region, matrix / 2) for region, matrix in (*pieces, *pieces[::-1])]
        step = [(exponential(time / count * matrix), region) for region, matrix in pieces]
        for j in range(count + 1):
            share = 1 if 0 < j < count else 0.5
            yield from ((share * time / count, (q,)) for q in noisy if turned[q])
            yield from step if j < count else ()

    def _fastest(self, group: Region) -> float:
        """The largest sum of the sizes of one rule's coefficients."""
        generators = (rule.generator for rule in self.noise.idling(group))
        sums = (
            np.bincount(g.codes, g.coefficients(self.noise.parameters.values)) for g in generators
        )
        return float(max(np.abs(coefficients).sum() for coefficients in sums))
