"""The demo's simulated device, its circuit, and the true value of each result."""

import math

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, Target

from .._core.model import Lindbladian
from .._core.results.row import Row
from .._simulation.backend import LindbladSimulator
from .._simulation.effects.gates import GateError

READOUT_ERROR = (0.01, 0.025)
OBSERVABLE = "IZI"
_GATE_TIMES = {"sx": 32e-9, "x": 32e-9, "cz": 72e-9}
_CONDITIONAL_PHASES = {(0, 1): 0.02, (1, 2): -0.03}  # rad
_ROTATION_ERRORS = (0.018, 0.021, 0.016)  # rad, of x: the sizes measured on a Heron
_STEPS, _WAIT = 4, 1e-6  # of the circuit, and the seconds for which each step waits


def true_model() -> Lindbladian:
    """Three transmons with ZZ couplings, a weak exchange and correlated dephasing."""

    def operator(*terms: tuple[str, list[int], complex]) -> SparsePauliOp:
        return SparsePauliOp.from_sparse_list(terms, 3)

    hamiltonian = operator(
        ("ZZ", [0, 1], np.pi / 2 * 45e3),
        ("ZZ", [1, 2], np.pi / 2 * 22e3),
        *[("Z", [q], rate) for q, rate in enumerate((2.1e4, -1.4e4, 0.9e4))],
        *[(label, [1, 2], 6e3) for label in ("XX", "YY")],
    )
    jumps = [np.sqrt(2000) * operator(("Z", [0], 1), ("Z", [1], 1))]
    for q, (t1, dephasing) in enumerate(((110e-6, 1500), (160e-6, 900), (85e-6, 2600))):
        jumps.append(operator(("X", [q], 0.5), ("Y", [q], 0.5j)) / np.sqrt(t1))
        jumps.append(operator(("Z", [q], np.sqrt(dephasing))))
    return Lindbladian(hamiltonian, jumps)


def backend(seed: int, readout_error: tuple[float, float] = READOUT_ERROR) -> LindbladSimulator:
    """Those transmons in a row, with gates that take time and err."""
    target = Target.from_configuration(
        ["rz", "sx", "x", "cz", "delay", "measure"], 3, CouplingMap.from_line(3), dt=4e-9
    )
    model = true_model()
    target.qubit_properties = LindbladSimulator(model).target.qubit_properties
    errors = [
        GateError("cz", pair, conditional_phase=phase, depolarizing=2e-3)
        for pair, phase in _CONDITIONAL_PHASES.items()
    ]
    errors += [
        GateError(name, (q,), rotation_error=angle * share, depolarizing=3e-4)
        for q, angle in enumerate(_ROTATION_ERRORS)
        for name, share in (("x", 1.0), ("sx", 0.5))
    ]
    return LindbladSimulator(
        model, readout_error, seed=seed, target=target, gate_times=_GATE_TIMES, gate_errors=errors
    )


def circuit(target: Target) -> QuantumCircuit:
    """Trotter steps of an Ising chain, each followed by a wait."""
    steps = QuantumCircuit(3)
    for _ in range(_STEPS):
        steps.rx(0.5, range(3))
        steps.rzz(0.4, [0, 1], [1, 2])
        steps.delay(round(_WAIT / target.dt), range(3))
    return transpile(steps, target=target, initial_layout=[0, 1, 2], seed_transpiler=0)


def true_value(row: Row) -> float:
    """What was planted; NaN for a row that has no single planted value."""
    truth = true_model()
    if row.name == "conditional_phase":  # a static zz acts during the gate too
        static = 2 * np.pi * truth.zz(*row.qubits) * _GATE_TIMES["cz"]
        return _CONDITIONAL_PHASES[row.site[0], row.site[1]] - static
    if row.name == "rotation_error":
        return _ROTATION_ERRORS[row.qubits[0]] * (1.0 if row.gate == "x" else 0.5)
    if row.name == "zz":
        return truth.zz(*row.qubits)
    if row.name in ("quasi_static", "parity_splitting"):  # so T2* is T2
        return 0.0
    methods = {"T1": truth.t1, "T2": truth.t2, "T2star": truth.t2, "detuning": truth.detuning}
    return methods[row.name](row.qubits[0]) if row.name in methods else math.nan
