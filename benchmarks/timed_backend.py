"""The independent truth of ``tests/support/timed_device.py``, as a backend."""

import uuid
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.result import Result
from qiskit_aer import AerJob


class TimedBackend(BackendV2):
    """Draws counts from a ``TimedDevice``'s exact state, with its readout errors."""

    target = max_circuits = None

    def __init__(self, device, seed=0):
        super().__init__(name="timed_transmons")
        self.device, self.target, self.rng = device, device.target, np.random.default_rng(seed)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def probabilities(self, circuit):
        """The chance of each outcome of the circuit's final measurements."""
        steps = [step for step in circuit.data if step.name == "measure"]
        read = {
            circuit.find_bit(s.clbits[0]).index: circuit.find_bit(s.qubits[0]).index for s in steps
        }
        up, down = self.device.readout
        confusion = reduce(np.kron, [np.array([[1 - up, down], [up, 1 - down]])] * len(read))
        seen = confusion @ self.device.state(circuit).probabilities([read[c] for c in sorted(read)])
        return seen.clip(0) / seen.clip(0).sum()

    def run(self, circuits, shots=1024, **_):
        def entry(circuit):
            drawn = self.rng.multinomial(shots, self.probabilities(circuit))
            header = {"memory_slots": circuit.num_clbits, "metadata": circuit.metadata}
            counts = {hex(outcome): int(n) for outcome, n in enumerate(drawn) if n}
            return {"shots": shots, "success": True, "header": header, "data": {"counts": counts}}

        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        name = str(uuid.uuid4())
        about = {"backend_name": self.name, "backend_version": "1", "job_id": name, "success": True}
        result = Result.from_dict(about | {"results": list(map(entry, circuits))})
        job = AerJob(self, name, lambda *_, **__: result, circuits=circuits)
        job.submit()
        return job
