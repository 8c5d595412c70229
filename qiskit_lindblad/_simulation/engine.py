"""Runs programs under a Lindbladian, choosing a method for each set of coupled qubits."""

from collections.abc import Collection, Sequence
from itertools import chain

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, components
from .._algebra.terms import term_name
from .._core.generators.coefficients import terms_of
from .._core.generators.slow_noise import SlowNoise, arrays_of
from .._core.model import Lindbladian
from .dense import sampler
from .dense.channels import Cache
from .effects.drift import Conditions
from .idle_terms import Feature, features, jump_rates, offending_terms
from .program import EventTable, Outcomes
from .trajectories import middle, timeline
from .trajectories.faults import Faults, clusters_of
from .trajectories.sampler import IdleSampler, TooLarge, tilted_qubits

_DENSE_PREFERRED = 5  # qubits; on more, trajectories are quicker
_QUADRATURE_PREFERRED = 2  # qubits; on more, pulses under slow noise are quicker shot by shot
_NODES = 3  # a qubit's usual share of a quadrature
_STEP_OVERHEAD = 2**10  # a dense step takes at least as long as so many elements do
_AFFORDABLE = 2**24  # steps times elements: about a second, worth spending to be exact

Plan = tuple[timeline.PathTables, Faults | None]


class Engine:
    """A model with its preparation errors and slow noise."""

    def __init__(self, model: Lindbladian, prep_error: Array, slow_noise: SlowNoise) -> None:
        self.model, self.prep_error = model, prep_error
        self.slow = np.column_stack(arrays_of(slow_noise, model.num_qubits))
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
        heated = [jump_rates(terms_of(model), q)[0] > 0 for q in range(model.num_qubits)]
        self._restless = set(np.flatnonzero((prep_error > 0) | heated).tolist())
        self._cache = Cache()
        self._systems: dict[tuple[Region, Region], sampler.DenseSystem] = {}
        self._features: dict[Region, dict[Feature, float]] = {}

    def run(
        self,
        program: EventTable,
        shots: int,
        rng: np.random.Generator,
        now: Conditions | None = None,
    ) -> Outcomes:
        """Each measurement in order, with the bits that it finds."""
        if not program.measurements:
            return []
        plans, groups = self._divide(program, self._groups({a.qubits for a in program.actions}))
        parts = {group: part for group in groups if (part := program.on(group)).actions}
        if (size := max(map(len, parts), default=0)) > sampler.MAX_QUBITS:
            raise TooLarge(
                f"The circuit couples {size} qubits. Above {sampler.MAX_QUBITS} it must be "
                "one-qubit gates, a middle that is as long for all qubits, one-qubit gates and "
                "measurements. The middle may hold delays, x, y, rz, cz and rzz; gates with "
                "other errors than Z-type ones, decay and depolarising must stay within fixed "
                "pairs. Use fewer qubits, or digital_twin()."
            )
        found: Outcomes = []
        for qubits, plan in plans.items():
            found += self._sample_idle(program, qubits, plan, shots, rng, now)
        for group, part in parts.items():
            found += self._system(group, part).sample(part, shots, rng, now)
        bits = dict(found)
        return [(measurement, bits[measurement]) for measurement in program.measurements]

    def _system(self, group: Region, part: EventTable) -> sampler.DenseSystem:
        leaky = tuple(sorted({a.qubits[0] for a in part.actions if a.kind == "leak"}))
        if (group, leaky) not in self._systems:
            self._systems[group, leaky] = sampler.DenseSystem(
                self.model, group, leaky, self.prep_error, self.slow, self._cache
            )
        return self._systems[group, leaky]

    def _groups(self, links: Collection[Region]) -> list[Region]:
        """The sets of qubits that must evolve together.

        In an idle-device model an unused qubit stays in |0⟩ or, if it can start or become
        excited, matters to its direct neighbours only.
        """
        terms, used = terms_of(self.model), sorted({q for qubits in links for q in qubits})
        if used[-1] >= self.model.num_qubits:
            raise LindbladError(
                f"The circuit uses qubit {used[-1]}, and the model has {self.model.num_qubits}."
            )
        near = {q for support in terms.near(used).blocks for q in support}
        involved = self._general | (self._restless & near) | set(used)
        coupled = [tuple(q for q in support if q in involved) for support in terms.blocks]
        return components(used, [*coupled, *links])

    def _divide(
        self, program: EventTable, groups: list[Region]
    ) -> tuple[dict[Region, Plan], list[Region]]:
        """The plans for the idle sampler, and the groups that are left for the dense one."""
        idle = [g for g in groups if self._general.isdisjoint(g)]
        large = [g for g in idle if len(g) > _DENSE_PREFERRED]
        together = tuple(sorted(chain.from_iterable(idle)))
        if large and (plan := self._plan(program, together, idle)):
            return {together: plan}, [g for g in groups if g not in idle]
        wanted = [g for g in idle if g in large or self._is_echo(program, g)]
        plans = {g: plan for g in wanted if (plan := self._plan(program, g, [g]))}
        return plans, [g for g in groups if g not in plans]

    def _is_echo(self, program: EventTable, group: Region) -> bool:
        """Whether slow noise meets instant flips in mid-circuit, or too many timed pulses."""
        if self.slow[list(group)].any(axis=1).sum() <= _QUADRATURE_PREFERRED:
            return False
        part = program.on(group)
        if any(action.duration and action.single for action in part.actions):
            return not self._affordable(part, group)
        flips = np.flatnonzero(part.each([bool(action.flips) for action in part.actions]))
        return bool(((part.times[flips] > 0) & (part.times[flips] < part.length)).any())

    def _affordable(self, program: EventTable, group: Region) -> bool:
        """Whether the dense method would be quick."""
        if len(group) > sampler.MAX_QUBITS:
            return False
        nodes = _NODES ** int(self.slow[list(group)].any(axis=1).sum())
        elements = max(program.rows * 4 ** len(group), _STEP_OVERHEAD)
        return nodes * elements * len(program.on(group).which) <= _AFFORDABLE

    def _plan(self, program: EventTable, qubits: Region, groups: Sequence[Region]) -> Plan | None:
        """How trajectories take some groups; None if they cannot, or need not approximate."""
        part = program.on(qubits)
        parts = middle.split(part) if part.actions else None
        line = None if parts is None else timeline.build(part, parts, qubits, self._rates(qubits))
        if line is None:
            return None
        tilted = tilted_qubits(line)
        if (clusters := clusters_of(line.middle, tilted)) is None:
            tilted[:] = False
            clusters = clusters_of(line.middle, tilted)
        if clusters is None or (clusters and all(self._affordable(part, g) for g in groups)):
            return None
        return line, Faults(line, clusters, tilted) if clusters else None

    def _rates(self, qubits: Region) -> dict[Feature, float]:
        """The features of the model, with all other qubits in |0⟩."""
        if qubits not in self._features:
            own = features(terms_of(self.model.subsystem(qubits, "ground")))
            self._features[qubits] = {
                (kind, tuple(qubits[j] for j in wires)): value
                for (kind, wires), value in own.items()
            }
        return self._features[qubits]

    def _sample_idle(
        self,
        program: EventTable,
        qubits: Region,
        plan: Plan,
        shots: int,
        rng: np.random.Generator,
        now: Conditions | None,
    ) -> Outcomes:
        index, shape = list(qubits), (program.rows, len(qubits))
        shift = np.zeros(shape) if now is None else now.shift[:, index]
        decay = np.ones(shape) if now is None else np.ascontiguousarray(now.decay[:, index])
        sampler = IdleSampler(*plan, self.prep_error[index], self.slow[index])
        bits, wire = sampler.sample(shift, decay, shots, rng), {q: j for j, q in enumerate(qubits)}
        measured = (m for m in program.measurements if m.qubits[0] in wire)
        return [(measurement, bits[:, wire[measurement.qubits[0]]]) for measurement in measured]
