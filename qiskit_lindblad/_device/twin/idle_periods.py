"""The twin of an idle fit: its model acts on the qubits that wait, while they wait."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from ..._algebra.regions import Region, components
from ..._circuits.schedule import Event
from ..._core.generators.coefficients import terms_of
from ..._core.model import Lindbladian
from ..._engines.aer.instructions import count_steps, exponential, generator_of, pieces
from ..._engines.aer.noisy_circuit import NoisyCircuit, TwinNoise
from ..._simulation.effects.quadrature import turning

_EXACT_UP_TO = 3  # qubits; Aer is slow with the 256 Kraus operators of four
_REMEMBERED = 4096  # idle periods; a sweep of delays must not fill the memory
_DIGITS = 13  # periods are rounded to 0.1 ps, above the rounding of a schedule's times

Step = tuple[Instruction | float, Sequence[int]]
"""A channel, or the seconds for which a frequency offset acts; and the qubits."""


class IdlePeriods(TwinNoise):
    """Cuts a circuit at the start and the end of each operation, and evolves the idle qubits."""

    @cached_property
    def _known(self) -> dict[tuple[Region, float], list[Step]]:
        return {}

    def apply(self, circuit: QuantumCircuit) -> NoisyCircuit:
        events = sorted(self.events(circuit), key=lambda event: round(event.start, _DIGITS))
        noisy = NoisyCircuit(circuit, self.evolving(events), np.ones(circuit.num_qubits))
        free_at, done = {q: 0.0 for q in noisy.used if q in self.wire}, 0
        for now, later in pairwise([*_marks(events), math.inf]):
            while done < len(events) and round(events[done].start, _DIGITS) < later:
                event, done = events[done], done + 1
                end = round(event.start + event.duration, _DIGITS)
                free_at.update(dict.fromkeys(free_at.keys() & event.qubits, end))
                noisy.play(event)
            idle = tuple(q for q, time in free_at.items() if time <= now)
            if idle and later < math.inf:
                self._wait(noisy, idle, round(later - now, _DIGITS))
        return noisy

    def _wait(self, noisy: NoisyCircuit, idle: Region, time: float) -> None:
        steps = self._known.get((idle, time))
        if steps is None:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            steps = self._known[idle, time] = list(self._steps(idle, time))
        for step, qubits in steps:
            if isinstance(step, float):
                noisy.offset(qubits[0], step)
            else:
                noisy.add(step, qubits)

    def _steps(self, idle: Region, time: float) -> Iterator[Step]:
        part = self.model.subsystem([self.wire[q] for q in idle], "ground")
        for group in components(range(len(idle)), terms_of(part).blocks):
            names = [idle[q] for q in group]
            for step, qubits in self._evolution(part.subsystem(group), names, time):
                yield step, [names[q] for q in qubits]

    def _evolution(self, model: Lindbladian, names: list[int], time: float) -> Iterator[Step]:
        """The steps of a set of coupled qubits, by their places in ``names``."""
        noisy = {
            j: 2 * np.pi * math.hypot(*self.slow[q]) for j, q in enumerate(names) if q in self.slow
        }
        turned = {q: x for q, x in turning(terms_of(model)).items() if q in noisy} if noisy else {}
        yield from ((time, (q,)) for q in noisy if q not in turned)
        if not terms_of(model).blocks:
            return
        count = count_steps(time, _phase(model, noisy, turned, time) / self.max_phase)
        step = _one_step(model, time / count)
        for j in range(count + 1):
            share = 1 if 0 < j < count else 0.5
            yield from ((share * time / count, (q,)) for q in turned)
            yield from step if j < count else ()


def _marks(events: Sequence[Event]) -> list[float]:
    """The times at which a qubit starts or stops waiting.

    Noise after the last measurement would only stop Aer from sampling its shots at once.
    """
    times = {round(t, _DIGITS) for e in events for t in (e.start, e.start + e.duration)}
    finish = round(events[-1].start, _DIGITS) if events else 0.0
    return sorted({0.0, *(t for t in times if t <= finish)})


def _phase(
    model: Lindbladian, noisy: dict[int, float], turned: dict[int, float], time: float
) -> float:
    """The phase that the steps of a product formula must divide among them.

    Splitting the offsets from the model errs by time·step²·fault·rate/12, with ``fault`` the size
    of their commutator. This keeps that near max_phase²/12.
    """
    rate = max(np.abs(values).sum() for _, values in terms_of(model).blocks.values())
    fault = sum(2 * size * noisy[q] for q, size in turned.items())
    phase = time * math.sqrt(time * fault * (2 * rate + max(noisy.values(), default=0)))
    return phase if model.num_qubits <= _EXACT_UP_TO else max(phase, rate * time)


def _one_step(model: Lindbladian, time: float) -> list[Step]:
    if model.num_qubits <= _EXACT_UP_TO:
        return [(exponential(time * generator_of(model)), range(model.num_qubits))]
    half = [
        (exponential(time / 2 * generator_of(piece)), region) for region, piece in pieces(model)
    ]
    return [*half, *half[::-1]]
