"""An Aer backend whose delays apply a given Lindbladian."""

import copy
import hashlib
import uuid
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, QubitProperties
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.backends.backendconfiguration import AerBackendConfiguration
from qiskit_aer.jobs import AerJob

from .._algebra.errors import LindbladError, whole_number
from .._algebra.paulis import Array
from .._core import device, settings
from .._core.data import ShadowData
from .._core.jumps import relaxation
from .._core.model import Lindbladian, as_model
from .engine import Engine, shadow_program
from .program import Program, parse

_ALL_TO_ALL_UP_TO = 10


class LindbladSimulator(AerSimulator):
    """A backend that evolves all its qubits by exp(tL), exactly, whenever time passes.

    Gates are perfect and take no time; delays take time. Any model works on up to 10 coupled
    qubits. Idle-device models (Z, ZZ, Z-type dephasing, decay, heating) work at any size. Like a
    real backend, it publishes T1, T2 and readout errors in its target.

    Args:
        model: The generator.
        readout_error: ``(P(1|0), P(0|1))``, or one such pair for each qubit.
        prep_error: The probability of starting in |1⟩, or one for each qubit.
        seed: Fixes the sequence of runs. Successive runs still differ from one another.
        target: Gates, timing and published properties to present instead of the defaults.
    """

    def __init__(
        self,
        model: Lindbladian,
        readout_error: Any = None,
        prep_error: Any = None,
        seed: int | None = None,
        target: Target | None = None,
    ) -> None:
        self._engine = Engine(as_model(model), readout_error, prep_error)
        self._seeds = np.random.SeedSequence(
            None if seed is None else whole_number("seed", seed, 0)
        )
        target = _default_target(self._engine) if target is None else target
        super().__init__(aer_configuration("lindblad_simulator", target), target=target)

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        crosstalk: Lindbladian | None = None,
        readout_error: Any = None,
        prep_error: Any = None,
        seed: int | None = None,
    ) -> Self:
        """Simulate a backend's published T1, T2 and readout errors, on its gates and time grid.

        T2 is clipped to 2·T1, and a missing time counts as infinite. Gate errors are left out.

        Args:
            backend: The backend to imitate.
            crosstalk: Terms to add, on all the backend's qubits. Backends publish no ZZ.
            readout_error: Replaces the published values.
            prep_error: As in the constructor.
            seed: As in the constructor.
        """
        target, jumps = backend.target, []
        for q in range(backend.num_qubits):
            t1, t2 = (time or np.inf for time in device.coherence_times(target, q))
            jumps += relaxation(q, t1, t2)
        model = Lindbladian._from_sums(backend.num_qubits, {}, jumps)
        if crosstalk is not None:
            model += as_model(crosstalk, "crosstalk")
        if readout_error is None:
            readout_error = [device.readout_errors(backend, q) for q in range(backend.num_qubits)]
        return cls(model, readout_error, prep_error, seed, target)

    @property
    def model(self) -> Lindbladian:
        """The generator that is simulated."""
        return self._engine.model

    def __repr__(self) -> str:
        return f"LindbladSimulator({self.model!r})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The runtime Sampler copies its backend for every job. The copies share one sequence of
        # seeds, or each job would repeat the shots of the first.
        clone = copy.copy(self)
        clone._options = copy.copy(self._options)
        clone._options_configuration = dict(self._options_configuration)
        return clone

    def _next_seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def sample(
        self, preps: Sequence[str], bases: Sequence[str], delays: Sequence[float], shots: int
    ) -> ShadowData:
        """Simulate settings on all qubits without building circuits.

        The arguments are those of ``ShadowData.from_counts``, with shots in place of counts.
        """
        prep_codes, basis_codes, times = settings.parse_circuits(preps, bases, delays)
        shots, n = whole_number("shots", shots), self.model.num_qubits
        if prep_codes.shape[1] != n:
            raise LindbladError(
                f"The settings cover {prep_codes.shape[1]} qubits and the model {n}; cover all."
            )
        rng = np.random.default_rng(self._next_seed())
        circuit, outcomes, weights = [], [], []
        for time in np.unique(times):
            rows = np.flatnonzero(times == time)
            program = shadow_program(prep_codes[rows], basis_codes[rows], time)
            for row, packed in zip(rows, _pack(self._engine.run(program, shots, rng)), strict=True):
                distinct, _, counts = _tally(packed)
                circuit.append(np.full(len(counts), row))
                outcomes.append(distinct)
                weights.append(counts.astype(float))
        index, bits, counted = map(np.concatenate, (circuit, outcomes, weights))
        return ShadowData(prep_codes, basis_codes, times, index, bits, counted)

    def run(self, circuits: Any, parameter_binds: Any = None, **run_options: Any) -> AerJob:
        """Run circuits, as ``AerSimulator.run`` does."""
        listed = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        if run_options.get("noise_model", self.options.noise_model) is not None:
            raise LindbladError(
                "LindbladSimulator takes its noise from its Lindbladian alone; drop the "
                "noise_model, or use digital_twin() to combine the two."
            )
        if run_options.get("meas_level", 2) != 2:
            raise LindbladError("LindbladSimulator returns classified bits only; use meas_level=2.")
        given = {name: value for name, value in run_options.items() if value is not None}
        options = {n: given.get(n, self.options[n]) for n in ("shots", "memory", "seed_simulator")}
        whole_number("shots", options["shots"])
        options["stream"] = self._next_seed()
        binds = parameter_binds or [{}] * len(listed)
        job = AerJob(self, str(uuid.uuid4()), self._simulate, listed, binds, options)
        job.submit()
        return job

    def _simulate(
        self, circuits: list[QuantumCircuit], binds: Any, options: dict[str, Any], job_id: str
    ) -> Result:
        programs = [parse(c, b, self.target.dt) for c, b in zip(circuits, binds, strict=True)]
        alike: dict[Any, list[int]] = {}
        for index, program in enumerate(programs):
            alike.setdefault((program.events, program.num_clbits), []).append(index)
        rng = np.random.default_rng(options["stream"])
        results: dict[int, list[dict[str, Any]]] = {}
        for indices in alike.values():
            program = Program.stack([programs[j] for j in indices])
            if options["seed_simulator"] is not None:
                rng = np.random.default_rng([options["seed_simulator"], _fingerprint(program)])
            rows = iter(_pack(self._engine.run(program, options["shots"], rng)))
            for j in indices:
                results[j] = [
                    _experiment_result(circuits[j], next(rows), options["memory"])
                    for _ in range(programs[j].rows)
                ]
        return Result.from_dict(
            {
                "backend_name": self.name,
                "backend_version": self.backend_version,
                "job_id": job_id,
                "success": True,
                "status": "COMPLETED",
                "metadata": {},
                "results": [row for j in sorted(results) for row in results[j]],
            }
        )


def aer_configuration(name: str, target: Target) -> AerBackendConfiguration:
    """The configuration that Aer needs beside a target."""
    return AerBackendConfiguration(
        backend_name=name,
        backend_version="1",
        n_qubits=target.num_qubits,
        basis_gates=list(target.operation_names),
        gates=[],
        max_shots=10**9,
        coupling_map=None,
        description="Applies a Lindbladian to idling qubits",
    )


def _default_target(engine: Engine) -> Target:
    """IBM's gates without a time grid. The coupling map follows the model's own couplings."""
    model, gates = engine.model, get_standard_gate_name_mapping()
    qubits = range(model.num_qubits)
    published = [QubitProperties(t1=model.t1(q), t2=model.t2(q)) for q in qubits]
    target = Target(num_qubits=model.num_qubits, qubit_properties=published)
    for name in ("id", "rz", "sx", "x", "delay", "reset"):
        target.add_instruction(gates[name], {(q,): InstructionProperties(0.0, 0.0) for q in qubits})
    errors = engine.readout_error.mean(axis=1)
    target.add_instruction(
        gates["measure"], {(q,): InstructionProperties(0.0, errors[q]) for q in qubits}
    )
    pairs = [s for s in model._terms.blocks if len(s) == 2]
    if model.num_qubits <= _ALL_TO_ALL_UP_TO:
        pairs = [(a, b) for a in qubits for b in qubits if a < b]
    if pairs:
        both_ways = pairs + [pair[::-1] for pair in pairs]
        target.add_instruction(gates["cx"], {p: InstructionProperties(0.0, 0.0) for p in both_ways})
    return target


def _fingerprint(program: Program) -> int:
    """The runtime Sampler gives every circuit the same seed, so the circuit itself is mixed in."""
    digest = hashlib.sha256(repr(program.events).encode())
    for unitaries in program.unitaries:
        digest.update(unitaries.tobytes())
    return int.from_bytes(digest.digest()[:8])


def _pack(clbits: Array) -> Array:
    return np.packbits(clbits.transpose(0, 2, 1), axis=2, bitorder="little")


def _tally(packed: Array) -> tuple[Array, Array, Array]:
    """The distinct rows of bytes, the index of each shot among them, and their counts."""
    keys = np.ascontiguousarray(packed).view(f"S{packed.shape[1]}").ravel()
    _, first, index, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    return packed[first], index, counts


def _experiment_result(circuit: QuantumCircuit, packed: Array, memory: bool) -> dict[str, Any]:
    data: dict[str, Any] = {}
    if packed.shape[1]:
        distinct, index, counts = _tally(packed)
        keys = [hex(int.from_bytes(row.tobytes(), "little")) for row in distinct]
        data["counts"] = dict(zip(keys, counts.tolist(), strict=True))
        if memory:
            data["memory"] = [keys[j] for j in index.tolist()]
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
        "n_qubits": circuit.num_qubits,
    }
    done = {"success": True, "status": "DONE", "meas_level": 2}
    return {**done, "shots": len(packed), "data": data, "header": header}
