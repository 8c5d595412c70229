"""Compensation on a chain of ten qubits, with the reduced effort that a whole device gets.

    python benchmarks/compensation_wide.py

The model is the true one. A figure is the infidelity from coherent errors and slow noise, by state
vectors, plus the errors of the added pulses. Relaxation is the same for all and is left out.
"""

import numpy as np
from common import command_line, overridden, size
from compensation import qiskit_schedules

# isort: split
import timed_device
from any_gates import Chain

from qiskit_lindblad._device.compensation import passes

QUBITS, SHOTS = size((10, 4), (3, 1))  # a shot is a draw of the parities


def excess(chain, scheduled, circuit, parities):
    shifts = parities * [chain.splitting[q] for q in range(chain.n)]
    pulses = scheduled.count_ops().get("x", 0) - circuit.count_ops().get("x", 0)
    coherent = np.mean([chain.infidelity(scheduled, circuit, shift) for shift in shifts])
    return 1 - (1 - coherent) * (1 - chain.pulse_error) ** pulses


def main():
    rng = np.random.default_rng(0)
    parities = rng.choice([-1, 1], (SHOTS, QUBITS))
    circuits = {
        "Trotter": timed_device.trotter(QUBITS, size(8, 2)),
        "Fourier": timed_device.fourier(QUBITS),
        "memory": timed_device.memory(QUBITS),
        "ansatz": timed_device.ansatz(QUBITS, size(12, 2)),
    }
    print("zz/kHz  circuit     none      XX  context    ours")
    for zz in (4e3, 40e3):
        splitting = dict(enumerate(rng.uniform(1e3, 4e3, QUBITS)))
        chain = Chain(QUBITS, splitting=splitting).noisy(zz)
        for name, logical in circuits.items():
            circuit = chain.transpiled(logical.measure_all(inplace=False))
            versions = [*qiskit_schedules(circuit, chain.target).values()]
            versions.append(chain.model().compensate(circuit))
            found = "".join(f"{excess(chain, v, circuit, parities):8.3f}" for v in versions)
            print(f"{zz / 1e3:6.0f}  {name:<8}{found}")


if __name__ == "__main__":
    command_line().parse_args()
    with overridden(passes, _SMALL=0, _MEDIUM=0):
        main()
