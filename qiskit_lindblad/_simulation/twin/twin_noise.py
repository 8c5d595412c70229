"""The instructions that stand for an idle period in a digital twin."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus
from scipy import linalg

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, components, maximal
from ..._core.generators import jumps as operators
from ..._core.generators.coefficients import terms_of
from ..._core.model import Lindbladian
from ..effects.quadrature import turning

_EXACT_UP_TO = 3
_MAX_PIECE = 4
_MAX_STEPS = 2000
_REMEMBERED = 4096


class Offset(NamedTuple):
    """A qubit's frequency offset acts for so many seconds."""

    seconds: float


class IdleNoise:
    """A model and its slow noise, on the circuit qubits ``qubits``."""

    def __init__(self, model: Lindbladian, slow: Array, qubits: Region, max_phase: float) -> None:
        self._model, self._max_phase = model, max_phase
        self.slot = {q: j for j, q in enumerate(qubits)}
        self.slow = {
            q: tuple(row) for q, row in zip(qubits, slow.tolist(), strict=True) if any(row)
        }
        self._known: dict[tuple[Region, float], list[tuple[Any, list[int]]]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # the runtime Sampler copies its backend for every job

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def instructions(self, idle: Region, time: float) -> list[tuple[Any, list[int]]]:
        """Channels and offsets, each with its qubits, while ``idle`` wait for ``time``."""
        steps = self._known.get((idle, time))
        if steps is None:
            part, steps = self._model.subsystem([self.slot[q] for q in idle], "ground"), []
            for group in components(range(len(idle)), terms_of(part).blocks):
                names = [idle[q] for q in group]
                for operation, qubits in self._evolution(part.subsystem(group), names, time):
                    steps.append((operation, [names[q] for q in qubits]))
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            self._known[idle, time] = steps
        return steps

    def _evolution(
        self, model: Lindbladian, names: list[int], time: float
    ) -> Iterator[tuple[Any, Region]]:
        noisy = {
            j: 2 * np.pi * math.hypot(*self.slow[q]) for j, q in enumerate(names) if q in self.slow
        }
        turned = {q: x for q, x in turning(terms_of(model)).items() if q in noisy} if noisy else {}
        yield from ((Offset(time), (q,)) for q in noisy if q not in turned)
        if not terms_of(model).blocks:
            return
        rate = max(np.abs(values).sum() for _, values in terms_of(model).blocks.values())
        # Splitting the offsets from the model errs by time·step²·fault·rate/12, with ``fault`` the
        # size of their commutator. This count keeps that near max_phase²/12.
        fault = sum(2 * size * noisy[q] for q, size in turned.items())
        phase = time * math.sqrt(time * fault * (2 * rate + max(noisy.values(), default=0)))
        exact = model.num_qubits <= _EXACT_UP_TO
        count = max(1, math.ceil((phase if exact else max(phase, rate * time)) / self._max_phase))
        pieces = [] if exact else _pieces(model)
        if count > _MAX_STEPS:
            raise LindbladError(
                f"An idle period of {time:.3g} s needs {count:,} steps, above the limit of "
                f"{_MAX_STEPS:,}; raise max_phase, or use LindbladSimulator."
            )
        half = [(_channel(piece, time / count / 2), region) for region, piece in pieces]
        step = half + half[::-1] or [(_channel(model, time / count), tuple(range(len(names))))]
        for j in range(count + 1):
            share = 1 if 0 < j < count else 0.5
            yield from ((Offset(share * time / count), (q,)) for q in turned)
            yield from step if j < count else ()


def _pieces(model: Lindbladian) -> list[tuple[Region, Lindbladian]]:
    """The model as a sum of valid generators on few qubits each."""
    terms = [{string: value} for string, value in model._h.items()]
    regions = maximal(operators.support(x) for x in (*terms, *model._jumps))
    if max(map(len, regions)) > _MAX_PIECE:
        raise LindbladError(
            f"The twin takes terms and jump operators on at most {_MAX_PIECE} qubits; "
            "use LindbladSimulator."
        )
    pieces, jumps = [], model._jumps
    for region in regions:
        inside = [
            [x for x in xs if set(operators.support(x)) <= set(region)] for xs in (terms, jumps)
        ]
        terms, jumps = (
            [x for x in xs if x not in taken]
            for xs, taken in zip((terms, jumps), inside, strict=True)
        )
        h = {string: value for term in inside[0] for string, value in term.items()}
        whole = Lindbladian._from_sums(model.num_qubits, h, inside[1])
        pieces.append((region, whole.subsystem(region)))
    return pieces


def _channel(model: Lindbladian, time: float) -> Any:
    if not model._jumps:
        return UnitaryGate(linalg.expm(-1j * time * model.hamiltonian.to_matrix()))
    return Kraus(model.channel(time)).to_instruction()
