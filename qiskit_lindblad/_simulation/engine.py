"""Runs programs under a Lindbladian, choosing an exact method for each set of coupled qubits."""

from collections.abc import Sequence

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, components
from .._algebra.terms import term_name
from .._core.generators.coefficients import terms_of
from .._core.generators.slow_noise import SlowNoise
from .._core.model import Lindbladian
from .dense import sampler
from .dense.channels import Cache
from .effects.drift import Conditions
from .program import Drive, Event, Program
from .trajectories import timeline, window
from .trajectories.idle_terms import Feature, features, jump_rates, offending_terms
from .trajectories.sampler import IdleSampler, TooLarge

_DENSE_PREFERRED = 5
_QUADRATURE_PREFERRED = 2  # qubits; on more, an echo under slow noise is quicker shot by shot

Outcomes = list[tuple[Event, Array]]


class Engine:
    """A model with its preparation errors and slow noise."""

    def __init__(self, model: Lindbladian, prep_error: Array, slow_noise: SlowNoise) -> None:
        self.model, self.prep_error = model, prep_error
        self.slow = np.column_stack(slow_noise._arrays(model.num_qubits))
        self._general: set[int] = set()  # the qubits that the idle sampler cannot take
        for support, code in offending_terms(terms_of(model)):
            if support[0] not in self._general:
                group = components(support[:1], terms_of(model).blocks)[0]
                if len(group) > sampler.MAX_QUBITS:
                    raise LindbladError(
                        f"Cannot simulate this model: {term_name(code, len(support))} on qubits "
                        f"{list(support)} lies among {len(group)} coupled qubits. Any terms work "
                        f"on up to {sampler.MAX_QUBITS}; beyond that only Z, ZZ, Z-type dephasing, "
                        "decay and heating do. Use model.subsystem() or model.predict()."
                    )
                self._general.update(group)
        self._cache = Cache()
        self._systems: dict[Region, sampler.DenseSystem] = {}
        self._features: dict[Region, dict[Feature, float]] = {}

    def run(
        self, program: Program, shots: int, rng: np.random.Generator, now: Conditions | None = None
    ) -> Outcomes:
        """Each measurement in order, with the bits that it finds, of shape (rows, shots)."""
        links = {event.qubits for event in program.events}
        used = sorted({q for qubits in links for q in qubits})
        if used and used[-1] >= self.model.num_qubits:
            raise LindbladError(
                f"The circuit uses qubit {used[-1]}, and the model has {self.model.num_qubits}."
            )
        lines, groups = self._divide(program, self._groups(links, used))
        for group in groups:
            if len(group) > sampler.MAX_QUBITS and program.on(group).events:
                raise TooLarge(
                    f"The circuit couples {len(group)} qubits. Above {sampler.MAX_QUBITS} it "
                    "must be one-qubit gates, a middle that is as long for all qubits, one-qubit "
                    "gates and "
                    "measurements. The middle may hold delays, x, y, rz, cz and rzz, with Z-type "
                    "errors, decay and depolarising. Use fewer qubits, or digital_twin()."
                )
        found: Outcomes = []
        for qubits, line in lines.items():
            found += self._sample_idle(program, qubits, line, shots, rng, now)
        for group in groups:
            if (part := program.on(group)).events:
                if group not in self._systems:
                    self._systems[group] = sampler.DenseSystem(
                        self.model, group, self.prep_error, self.slow, self._cache
                    )
                found += self._systems[group].sample(part, shots, rng, now)
        rank = {id(event): j for j, event in enumerate(program.events) if event.kind == "measure"}
        return sorted(found, key=lambda item: rank[id(item[0])])

    def _groups(self, links: set[Region], used: list[int]) -> list[Region]:
        """The sets of qubits that must evolve together.

        In an idle-device model an unused qubit stays in |0⟩ or, if it can start or become
        excited, matters to its direct neighbours only.
        """
        terms = terms_of(self.model)
        near = {q for support in terms.near(used).blocks for q in support}
        restless = {q for q in near if self.prep_error[q] or jump_rates(terms, q)[0]}
        involved = self._general | restless | set(used)
        coupled = [tuple(q for q in support if q in involved) for support in terms.blocks]
        return components(used, [*coupled, *links])

    def _divide(
        self, program: Program, groups: list[Region]
    ) -> tuple[dict[Region, timeline.Timeline], list[Region]]:
        """The timelines for the idle sampler, and the groups that are left for the dense one."""
        idle = [g for g in groups if self._general.isdisjoint(g)]
        wanted = [g for g in idle if len(g) > _DENSE_PREFERRED or self._is_echo(program, g)]
        if any(len(g) > _DENSE_PREFERRED for g in wanted):
            together = tuple(sorted(q for group in idle for q in group))
            if line := self._timeline(program, together):
                return {together: line}, [g for g in groups if not self._general.isdisjoint(g)]
        lines = {g: line for g in wanted if (line := self._timeline(program, g))}
        return lines, [g for g in groups if g not in lines]

    def _is_echo(self, program: Program, group: Sequence[int]) -> bool:
        """Whether slow noise meets one-qubit gates in mid-circuit, all of them instant."""
        if self.slow[list(group)].any(axis=1).sum() <= _QUADRATURE_PREFERRED:
            return False
        part = program.on(group)
        if any(e.drive is not None and e.drive.pulse is not None for e in part.events):
            return False
        return any(
            0 < e.time < part.length and len(e.qubits) == 1 and u.size and window.flips(u)
            for e, u in zip(part.events, part.unitaries, strict=True)
        )

    def _timeline(self, program: Program, qubits: Region) -> timeline.Timeline | None:
        def rates(drive: Drive | None) -> dict[Feature, float] | None:
            if drive is not None:
                terms = terms_of(drive.model)
                return None if offending_terms(terms) else features(terms)
            if qubits not in self._features:
                own = features(terms_of(self.model.subsystem(qubits, "ground")))
                self._features[qubits] = {
                    (kind, tuple(qubits[j] for j in slots)): value
                    for (kind, slots), value in own.items()
                }
            return self._features[qubits]

        part = program.on(qubits)
        parts = window.split(part) if part.events else None
        return None if parts is None else timeline.build(parts, qubits, program.rows, rates)

    def _sample_idle(
        self,
        program: Program,
        qubits: Region,
        line: timeline.Timeline,
        shots: int,
        rng: np.random.Generator,
        now: Conditions | None,
    ) -> Outcomes:
        index, shape = list(qubits), (program.rows, len(qubits))
        shift = np.zeros(shape) if now is None else now.shift[:, index]
        decay = np.ones(shape) if now is None else np.ascontiguousarray(now.decay[:, index])
        sampler = IdleSampler(line, self.prep_error[index], self.slow[index])
        bits, slot = sampler.sample(shift, decay, shots, rng), {q: j for j, q in enumerate(qubits)}
        measured = (e for e in program.events if e.kind == "measure" and e.qubits[0] in slot)
        return [(event, bits[:, slot[event.qubits[0]]]) for event in measured]
