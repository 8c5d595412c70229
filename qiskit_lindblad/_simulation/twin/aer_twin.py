"""A digital twin: an Aer backend that applies a Lindbladian to a circuit's idle periods."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ControlFlowOp
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from ..._algebra.errors import LindbladError, positive, whole_number
from ..._algebra.regions import Region, qubit_list
from ..._core.fit import LindbladFit
from ..._core.generators.slow_noise import SlowNoise
from ..._core.model import Lindbladian, as_model
from ..backend import slow_noise_of
from ..binding import bound_rows
from ..parsing import _seconds as delay_seconds
from ..targets import aer_configuration, imitate
from . import twin_shots
from .twin_noise import IdleNoise, Offset


def digital_twin(
    model: Lindbladian | LindbladFit,
    backend: BackendV2 | None = None,
    physical_qubits: Sequence[int] | None = None,
    max_phase: float = 0.1,
    *,
    slow_noise: SlowNoise | None = None,
    **options: Any,
) -> AerSimulator:
    """An Aer backend that applies a model whenever qubits idle in your own circuits.

    Circuits are timed as soon as possible, from their delays and the backend's gate durations.
    Schedule a circuit first if you want other timing. These are the approximations:

    - A qubit feels the model only while it idles. While it is in a gate, or if the circuit never
      uses it, its idle neighbours see it as |0⟩.
    - Up to three coupled idle qubits evolve exactly. More evolve by a symmetric product formula,
      whose error falls as ``max_phase`` squared.
    - Slow noise acts while a qubit idles, and holds for a shot, so an echo removes it. Where the
      model does not commute with Z, it too enters by a product formula.
    - Gates and readout are perfect, unless you pass a ``noise_model``. That model should not
      relax delays as well, or idle noise counts twice.

    Args:
        model: A model or a fit.
        backend: Supplies the gates, their durations and ``dt``. Without it gates take no time.
        physical_qubits: The circuit qubit of each model qubit; by default a fit's own.
        max_phase: The largest rate times one step of the product formula.
        slow_noise: For the model's qubits; by default a fit's own.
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
    slow = np.column_stack(slow_noise_of(model, slow_noise)._arrays(generator.num_qubits))
    noise = IdleNoise(generator, slow, qubits, positive("max_phase", max_phase))
    twin = _Twin(noise, None if backend is None else backend.target, **options)
    if backend is not None:
        imitate(twin, backend)
    return twin


class _Twin(AerSimulator):
    def __init__(self, noise: IdleNoise, target: Target | None, **options: Any) -> None:
        self._noise, self._timing = noise, target
        configuration = None
        if target is not None:
            configuration = aer_configuration("lindblad_twin", target)
            configuration.basis_gates += ["unitary", "kraus"] + ["rz"] * ("rz" not in target)
        super().__init__(configuration, target=target, **options)

    def run(self, circuits: Any, parameter_binds: Any = None, **run_options: Any) -> Any:
        """Run circuits with the idle noise inserted."""
        listed = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        if parameter_binds and len(parameter_binds) != len(listed):
            raise LindbladError(
                f"Give one entry of parameter_binds for each of the {len(listed)} circuits; got "
                f"{len(parameter_binds)}."
            )
        if parameter_binds and any(map(_sweeps_a_delay, listed)):
            pairs = zip(listed, parameter_binds, strict=True)
            listed, parameter_binds = [row for pair in pairs for row in bound_rows(*pair)], None
        noisy = [self._with_noise(circuit) for circuit in listed]
        if not any(offsets for _, offsets in noisy):
            return super().run([circuit for circuit, _ in noisy], parameter_binds, **run_options)
        given = {name: value for name, value in run_options.items() if value is not None}
        own = {n: given.pop(n, self.options[n]) for n in ("shots", "memory", "seed_simulator")}
        shots, rng = (
            whole_number("shots", own["shots"]),
            np.random.default_rng(own["seed_simulator"]),
        )
        rows = [
            row
            for (circuit, offsets), binds in zip(
                noisy, parameter_binds or [{}] * len(noisy), strict=True
            )
            for row in twin_shots.divide(circuit, binds, offsets, self._noise.slow, shots, rng)
        ]
        return twin_shots.submit(self, super().run, rows, own["memory"], rng, given)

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

    def _with_noise(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, twin_shots.Offsets]:
        """The noisy circuit, and the angles in it that the slow noise must set."""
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
        free_at = dict.fromkeys(sorted(used.intersection(self._noise.slot)), 0.0)
        offsets = twin_shots.Offsets()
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
                for operation, targets in self._noise.instructions(idle, instant(later - now)):
                    if isinstance(operation, Offset):
                        operation = offsets.gate(targets[0], operation.seconds)
                    noisy.append(operation, targets)
        return noisy, offsets


def _sweeps_a_delay(circuit: QuantumCircuit) -> bool:
    return any(i.name == "delay" and i.is_parameterized() for i in circuit.data)


def instant(time: float) -> float:
    """Round a time, so that sums of equal durations in any order agree."""
    return float(f"{time:.12g}")
