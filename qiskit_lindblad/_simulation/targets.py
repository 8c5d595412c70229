"""What a simulator publishes about itself."""

import copy
from itertools import combinations

from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.backends.backendconfiguration import AerBackendConfiguration

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._backend import properties
from .._backend.facts import BackendFacts
from .._core.generators.coefficients import terms_of
from .._core.model import Lindbladian
from .effects.gate_set import GateSet
from .effects.gates import infidelity

_ALL_TO_ALL_UP_TO = 10  # qubits: as many as any circuit can couple
_USUAL = ("id", "rz", "sx", "x", "delay", "reset", "measure", "cx")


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


def imitate(simulator: BackendV2, backend: BackendV2) -> None:
    """Give a simulator a backend's repetition delay and map, which no target holds."""
    for name in ("default_rep_delay", "rep_delay_range", "coords"):
        if (value := properties.configured(backend, name)) is not None:
            setattr(simulator, name, value)


def neighbours(model: Lindbladian, target: Target | None) -> list[Region]:
    """The pairs that the model or the target's coupling map joins."""
    coupling_map = None if target is None else target.build_coupling_map()
    edges = [] if coupling_map is None else coupling_map.get_edges()
    pairs = {(min(e), max(e)) for e in edges if max(e) < model.num_qubits}
    return sorted(pairs.union(s for s in terms_of(model).blocks if len(s) == 2))


def default_target(model: Lindbladian, readout_error: Array, gates: GateSet) -> Target:
    """IBM's gates and those that are timed or faulty, without a time grid."""
    standard, qubits = get_standard_gate_name_mapping(), range(model.num_qubits)
    published = [QubitProperties(t1=model.t1(q), t2=model.t2(q)) for q in qubits]
    target = Target(num_qubits=model.num_qubits, qubit_properties=published)
    places, errors = _places(model, gates), readout_error.mean(axis=1)
    for name in dict.fromkeys([*_USUAL, *_named(gates)]):
        if name not in standard:
            raise LindbladError(
                f"{name!r} is not a standard gate; check the name, or pass a target that has it."
            )
        listed = {
            place: InstructionProperties(0.0, errors[place[0]] if name == "measure" else 0.0)
            for place in places.get(standard[name].num_qubits, ())
        }
        if listed:
            target.add_instruction(standard[name], listed)
    _publish(target, gates)
    return target


def _named(gates: GateSet) -> list[str]:
    return list(
        dict.fromkeys([*gates.times, *(name for name, _ in (*gates.errors, *gates.sequels))])
    )


def _places(model: Lindbladian, gates: GateSet) -> dict[int, list[Region]]:
    """Where the default target has its gates, by their number of qubits."""
    qubits, pairs = range(model.num_qubits), neighbours(model, None)
    if model.num_qubits <= _ALL_TO_ALL_UP_TO:
        pairs = list(combinations(qubits, 2))
    pairs += [faulty for _, faulty in (*gates.errors, *gates.sequels) if len(faulty) == 2]
    return {1: [(q,) for q in qubits], 2: pairs + [pair[::-1] for pair in pairs]}


def given_target(target: Target, gates: GateSet) -> Target:
    """A target with the simulator's own durations and errors, where it was given any."""
    missing = [(name, "") for name in gates.times if name not in target]
    for name, qubits in gates.errors:
        if BackendFacts(target).direction(name, qubits) is None:
            missing.append((name, f" on qubits {list(qubits)}"))
    if missing:
        raise LindbladError(
            f"The target has no gate {missing[0][0]!r}{missing[0][1]}; name only gates that it has."
        )
    if gates.errors or any(None in times for times in gates.times.values()):
        target = copy.deepcopy(target)
        _publish(target, gates)
    return target


def _publish(target: Target, gates: GateSet) -> None:
    for name in _named(gates):
        if name not in target or not isinstance(target.operation_from_name(name), Gate):
            continue
        size = target.operation_from_name(name).num_qubits
        if any(key[0] == name and len(key[1]) != size for key in gates.errors):
            raise LindbladError(f"The gate {name!r} acts on {size} qubits; give its error as many.")
        for qubits, old in list(target[name].items()):
            if qubits is not None:
                target.update_instruction_properties(name, qubits, _own(gates, name, qubits, old))


def _own(
    gates: GateSet, name: str, qubits: Region, old: InstructionProperties | None
) -> InstructionProperties:
    """A gate's simulated duration, and its planted error where none is published."""
    duration, error = getattr(old, "duration", None), getattr(old, "error", None)
    if name in gates.times:
        duration = gates.seconds(name, qubits)
    planted = gates.errors.get((name, qubits), ())
    return InstructionProperties(duration, error or sum(map(infidelity, planted)) or error)
