"""A digital twin: an Aer backend that applies a Lindbladian to a circuit's idle periods."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ControlFlowOp
from qiskit.circuit.library import UnitaryGate
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from scipy import linalg

from .._algebra.errors import LindbladError, positive
from .._algebra.regions import Region, components, maximal, qubit_list
from .._core import jumps as operators
from .._core.fit import LindbladFit
from .._core.model import Lindbladian, as_model
from .program import delay_seconds
from .targets import aer_configuration

_EXACT_UP_TO = 3
_MAX_PIECE = 4
_MAX_STEPS = 2000


def digital_twin(
    model: Lindbladian | LindbladFit,
    backend: BackendV2 | None = None,
    physical_qubits: Sequence[int] | None = None,
    max_phase: float = 0.1,
    **options: Any,
) -> AerSimulator:
    """An Aer backend that applies a model whenever qubits idle in your own circuits.

    Circuits are timed as soon as possible, from their delays and the backend's gate durations.
    Schedule a circuit first if you want other timing. These are the approximations:

    - A qubit feels the model only while it idles. While it is in a gate, or if the circuit never
      uses it, its idle neighbours see it as |0⟩.
    - Up to three coupled idle qubits evolve exactly. More evolve by a symmetric product formula,
      whose error falls as ``max_phase`` squared.
    - Gates and readout are perfect, unless you pass a ``noise_model``. That model should not
      relax delays as well, or idle noise counts twice.

    Args:
        model: A model or a fit.
        backend: Supplies the gates, their durations and ``dt``. Without it gates take no time.
        physical_qubits: The circuit qubit of each model qubit; by default a fit's own.
        max_phase: The largest rate times one step of the product formula.
        options: Passed to ``AerSimulator``.
    """
    generator = as_model(model)
    if physical_qubits is None:
        physical_qubits = getattr(model, "physical_qubits", range(generator.num_qubits))
    width = math.inf if backend is None else backend.num_qubits
    qubits = qubit_list("physical_qubits", physical_qubits, width)
    if len(qubits) != generator.num_qubits:
        raise LindbladError(
            f"physical_qubits names {len(qubits)} qubits and the model has "
            f"{generator.num_qubits}; give one for each."
        )
    target = None if backend is None else backend.target
    return _Twin(generator, qubits, target, positive("max_phase", max_phase), **options)


class _Twin(AerSimulator):
    def __init__(
        self,
        model: Lindbladian,
        qubits: Region,
        target: Target | None,
        max_phase: float,
        **options: Any,
    ) -> None:
        self._model, self._timing, self._max_phase = model, target, max_phase
        self._slot = {q: j for j, q in enumerate(qubits)}
        self._channels = lru_cache(maxsize=4096)(self._idle_channels)
        configuration = None
        if target is not None:
            configuration = aer_configuration("lindblad_twin", target)
            configuration.basis_gates += ["unitary", "kraus"]
        super().__init__(configuration, target=target, **options)

    def run(self, circuits: Any, parameter_binds: Any = None, **run_options: Any) -> Any:
        """Run circuits with the idle noise inserted."""
        listed = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        return super().run([self._with_noise(c) for c in listed], parameter_binds, **run_options)

    def _duration(self, instruction: CircuitInstruction, qubits: Region) -> float:
        name, target = instruction.name, self._timing
        if isinstance(instruction.operation, ControlFlowOp):
            raise LindbladError(
                f"The twin cannot time {name!r}, whose length depends on outcomes; remove it."
            )
        if name == "delay":
            return delay_seconds(instruction.operation, None if target is None else target.dt)
        if target is None or name not in target:
            return 0.0
        return float(getattr(target[name].get(qubits), "duration", None) or 0.0)

    def _with_noise(self, circuit: QuantumCircuit) -> QuantumCircuit:
        index = {bit: j for j, bit in enumerate(circuit.qubits)}
        clock: dict[Any, float] = {}
        timed = []
        used: set[int] = set()
        for instruction in circuit.data:
            qubits = tuple(index[bit] for bit in instruction.qubits)
            wires = (*instruction.qubits, *instruction.clbits)
            start = max((clock.get(wire, 0.0) for wire in wires), default=0.0)
            end = instant(start + self._duration(instruction, qubits))
            clock.update(dict.fromkeys(wires, end))
            busy = () if instruction.name in ("delay", "barrier") else qubits
            used.update(busy)
            timed.append((start, end, busy, instruction))
        timed.sort(key=lambda item: item[0])
        # Noise after the last measurement would only stop Aer from sampling its shots at once.
        finish = max((start for start, _, busy, _ in timed if busy), default=0.0)
        marks = sorted(
            {t for s, e, busy, _ in timed if busy for t in (s, e) if t <= finish} | {0.0}
        )

        noisy = circuit.copy_empty_like()
        free_at = dict.fromkeys(sorted(used.intersection(self._slot)), 0.0)
        queue = iter(timed)
        item = next(queue, None)
        for now, later in zip(marks, [*marks[1:], math.inf], strict=True):
            while item is not None and item[0] < later:
                _, end, busy, instruction = item
                free_at.update({q: end for q in busy if q in free_at})
                if instruction.name != "delay":
                    noisy.append(instruction)
                item = next(queue, None)
            idle = tuple(q for q, time in free_at.items() if time <= now)
            if idle and later < math.inf:
                for operation, targets in self._channels(idle, instant(later - now)):
                    noisy.append(operation, targets)
        return noisy

    def _idle_channels(self, idle: Region, time: float) -> list[tuple[Any, list[int]]]:
        part = self._model.subsystem([self._slot[q] for q in idle], "ground")
        steps = []
        for group in components(range(len(idle)), part._terms.blocks):
            piece = part.subsystem(group)
            for operation, qubits in self._evolution(piece, time):
                steps.append((operation, [idle[group[q]] for q in qubits]))
        return steps

    def _evolution(self, model: Lindbladian, time: float) -> Iterator[tuple[Any, Region]]:
        if model.num_qubits <= _EXACT_UP_TO:
            if model._terms.blocks:
                yield _channel(model, time), tuple(range(model.num_qubits))
            return
        pieces = _pieces(model)
        rate = max(np.abs(values).sum() for _, values in model._terms.blocks.values())
        count = math.ceil(rate * time / self._max_phase)
        if count > _MAX_STEPS:
            raise LindbladError(
                f"An idle period of {time:.3g} s needs {count:,} steps, above the limit of "
                f"{_MAX_STEPS:,}; raise max_phase, or use LindbladSimulator."
            )
        half = [(_channel(piece, time / count / 2), region) for region, piece in pieces]
        for _ in range(count):
            yield from half
            yield from reversed(half)


def instant(time: float) -> float:
    """Round a time, so that sums of equal durations in any order agree."""
    return float(f"{time:.12g}")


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
