"""Stand-ins for IBM's servers and for another provider. Nothing here opens a socket.

``Cloud`` answers in place of the HTTP client, so the service, backend, sampler, sessions, jobs and
decoders above it are IBM's own. Its qubits follow the Bloch equations in closed form.
"""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import RZGate, SXGate
from qiskit.providers import BackendV2, JobStatus, Options
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

from qiskit_lindblad import LindbladianLearning, LindbladianLearningAnalysis
from qiskit_lindblad._frontend.sending.launching import work

INSTANCE = "instance"
EPOCH = datetime(2026, 1, 1, tzinfo=UTC)


def true_t1(qubit):
    return (60 + 25 * qubit) * 1e-6


def true_detuning(qubit):
    return 3e3 - 2.5e3 * qubit


def _turned(vectors, axis, angle):
    axis, angle = np.stack(np.broadcast_arrays(*axis), -1), np.asarray(angle)[..., None]
    along = axis * (vectors * axis).sum(-1, keepdims=True)
    return along + (vectors - along) * np.cos(angle) + np.cross(axis, vectors) * np.sin(angle)


def sample(circuit, values, shots, dt, rng):
    """Bits of shape (rows, shots, clbits). T2 equals T1, and the qubits are uncoupled."""
    rows = 1 if values is None else len(values)
    column = {p: j for j, p in enumerate(circuit.parameters)}
    bits, state = np.zeros((rows, shots, circuit.num_clbits), bool), {}
    for item in circuit.data:
        if item.name == "barrier":
            continue
        (q,) = (circuit.find_bit(qubit).index for qubit in item.qubits)
        params = [values[:, column[p]] if p in column else float(p) for p in item.params]
        v = state.get(q, np.tile([0.0, 0.0, 1.0], (rows, 1)))
        if item.name == "measure":
            ones = rng.random((rows, shots)) < (1 - v[:, 2:]) / 2
            bits[:, :, circuit.find_bit(item.clbits[0]).index] = ones
        elif item.name == "delay":
            t = params[0] * (dt if item.operation.unit == "dt" else 1)
            v = _turned(v, (0, 0, 1), -2 * np.pi * true_detuning(q) * t)
            v = [0, 0, 1] + (v - [0, 0, 1]) * np.exp(-t / true_t1(q))
        elif item.name in ("r", "prx"):
            v = _turned(v, (np.cos(params[1]), np.sin(params[1]), 0), params[0])
        elif item.name == "rz":
            v = _turned(v, (0, 0, 1), params[0])
        else:
            v = _turned(v, (1, 0, 0), {"sx": np.pi / 2, "x": np.pi}[item.name])
        state[q] = v
    return bits


class Cloud:
    """The servers. Jobs are files in a folder, so that another process finds them.

    ``states`` overrides a job's verdict. ``faults`` lists, for each request, what its next calls
    do: an exception is raised, None passes, and anything else is the answer.
    """

    _instance = INSTANCE

    def __init__(self, folder, fake=FakeManilaV2):
        self.folder, self.fake = Path(folder), fake()
        self.states, self.faults, self.downloads = {}, {}, []
        self.default_state, self.seconds_left, self.retired = "Completed", 600, False
        self.has_mocks, self.usage = True, None
        self.service = _Service(self)

    @property
    def device(self):
        return self.service.backend(self.fake.configuration().backend_name)

    @property
    def requests(self):
        return [self._request(path.stem) for path in sorted(self.folder.glob("job-*.json"))]

    def _request(self, job_id):
        path = self.folder / f"{job_id}.json"
        if not path.exists():
            raise RequestsApiError("no such job", 404)
        return json.loads(path.read_text())

    def program(self, job_id):
        params = models.ParamsModel.model_validate(self._request(job_id)["params"])
        return quantum_program_from_2_0(params)[0]

    def _fault(self, request):
        fault = self.faults[request].pop(0) if self.faults.get(request) else None
        if isinstance(fault, BaseException):
            raise fault
        return fault

    def backend_properties(self, name, **options):
        return json.loads((Path(self.fake.dirname) / self.fake.props_filename).read_text())

    def backend_status(self, name):
        status = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1", **status}

    def cloud_usage(self):
        return self.usage or {
            "usage_limit_seconds": 600,
            "usage_consumed_seconds": 600 - self.seconds_left,
        }

    def create_session(self, backend, instance, max_time, mode):
        return {"id": f"{mode}-session"}

    def close_session(self, session_id):
        self.closed = session_id

    def program_run(self, **request):
        self._fault("run")
        job_id = f"job-{len(list(self.folder.glob('job-*.json'))):03}"
        (self.folder / f"{job_id}.json").write_text(json.dumps(request, cls=RuntimeEncoder))
        self._fault("answer")
        return {"id": job_id, "backend": request["backend_name"]}

    def jobs_get(self, job_tags, skip=0, **filters):
        self._fault("list")
        jobs = [self.job_get(path.stem) for path in sorted(self.folder.glob("job-*.json"))]
        jobs = [job for job in jobs if set(job_tags) <= set(job["tags"])]
        return {"jobs": jobs[skip:], "count": len(jobs)}

    def job_get(self, job_id, exclude_params=True):
        self._fault("poll")
        request = self._request(job_id)
        answer = {
            "id": job_id,
            "backend": request["backend_name"],
            "tags": request.get("job_tags") or [],
            "program": {"id": request["program_id"]},
            "state": {"status": self.states.get(job_id, self.default_state), "reason": "warm"},
            "params": {} if exclude_params else request["params"],
        }
        return answer if exclude_params else json.loads(json.dumps(answer), cls=RuntimeDecoder)

    def job_cancel(self, job_id):
        self.states[job_id] = "Cancelled"

    def job_results(self, job_id):
        if self.states.get(job_id) == "Failed":
            return "the fridge is warm"
        if (answer := self._fault("download")) is not None:
            return answer
        self.downloads.append(job_id)
        sent = models.ParamsModel.model_validate(self._request(job_id)["params"]).quantum_program
        program, rng = self.program(job_id), np.random.default_rng(int(job_id[4:]))
        items, spans = [], []
        for index, item in enumerate(program.items):
            values = item.circuit_arguments if item.circuit.num_parameters else None
            bits = sample(item.circuit, values, program.shots, self.fake.dt, rng)
            bits = bits[0] if values is None else bits
            registers = {
                register.name: CompressedTensorModel.from_numpy(
                    bits[..., [item.circuit.find_bit(bit).index for bit in register]]
                )
                for register in item.circuit.cregs
            }
            items.append({"results": registers, "metadata": {}})
            start, stop = (EPOCH + timedelta(seconds=index + j) for j in (0, 1))
            size = 1 if values is None else len(values)
            part = {"idx_item": index, "size": size, "element_range": (0, size, 1)}
            part["permutation"] = [] if values is None else [0]
            spans.append({"start": start, "stop": stop, "parts": [part]})
        return models.QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": spans},
            passthrough_data=sent.passthrough_data,
            semantic_role=sent.semantic_role,
        ).model_dump_json()


class _Service(QiskitRuntimeService):
    """IBM's service object, without the login and the listing of devices."""

    def __init__(self, cloud):
        self._active_api_client, self._api_clients = cloud, {INSTANCE: cloud}
        self._channel, self._backend_instance_groups, self._devices = "ibm_cloud", [], {}

    def _create_backend_obj(self, name, **options):
        cloud = self._active_api_client
        if cloud.retired or (name.startswith("mock_") and not cloud.has_mocks):
            raise QiskitBackendNotFoundError(name)
        if name not in self._devices:
            self._devices[name] = IBMBackend(cloud.fake.configuration(), self, cloud, INSTANCE)
            self._devices[name].name = name
        return self._devices[name]

    def backend(self, name):
        return self._create_backend_obj(name)


ANGLE = Parameter("angle")
USUAL = (SXGate(), RZGate(ANGLE), Delay(ANGLE))


class Provider(BackendV2):
    """Another provider's two qubits. It is its own service, and may return no metadata."""

    def __init__(self, gates=USUAL, forgets=False, published=None, max_circuits=None, lacks=None):
        super().__init__(name="elsewhere")
        self._target = Target(num_qubits=2, qubit_properties=published)
        for gate in (*gates, Measure()):
            places = [(0,)] if gate.name == lacks else [(0,), (1,)]
            self._target.add_instruction(gate, dict.fromkeys(places))
        self._limit, self._forgets, self.calls, self._jobs = max_circuits, forgets, [], {}

    @property
    def target(self):
        return self._target

    @property
    def max_circuits(self):
        return self._limit

    @classmethod
    def _default_options(cls):
        options = Options(shots=50, priority="low")
        options.set_validator("shots", (1, 1000))
        options.set_validator("priority", ["low", "high"])
        return options

    def run(self, circuits, **options):
        job_id, shots = f"elsewhere-{len(self.calls)}", options.get("shots", self.options.shots)
        rng, parts = np.random.default_rng(len(self.calls)), []
        self.calls.append((circuits, options))
        for circuit in circuits:
            numbers = sample(circuit, None, shots, None, rng)[0] @ 2 ** np.arange(
                circuit.num_clbits
            )
            counts = {hex(k): int(n) for k, n in enumerate(np.bincount(numbers)) if n}
            header = {"metadata": circuit.metadata, "memory_slots": circuit.num_clbits}
            parts.append({"shots": shots, "success": True, "data": {"counts": counts}})
            parts[-1] |= {} if self._forgets else {"header": header}
        names = {"backend_name": self.name, "backend_version": "1", "job_id": job_id}
        result = Result.from_dict({**names, "success": True, "results": parts})
        self._jobs[job_id] = SimpleNamespace(
            job_id=lambda: job_id, status=lambda: JobStatus.DONE, result=lambda: result
        )
        return self._jobs[job_id]

    def job(self, job_id):
        return self._jobs[job_id]


def brief(qubits, backend, per_job=None, **options):
    """An experiment of 4 × 18 circuits, for one-qubit terms and without figures."""
    sizes = {"locality": 1, "max_delay": 1e-4, "num_delays": 4, "num_settings": 18, "seed": 1}
    experiment = LindbladianLearning(qubits, backend, **(sizes | options))
    experiment.set_experiment_options(max_circuits=per_job)
    experiment.analysis.set_options(plot=False)
    return experiment


def jobs_of(experiment, bound):
    """Each job's circuits or PUBs, and its shots."""
    return list(work(experiment._protocol(), bound))


def counts_of(result):
    return LindbladianLearningAnalysis.shadow_data(result.block_for_results())


def checked_fit(result):
    """The fit of a run, once its T1 and detuning are found to be those of its physical qubits."""
    assert not result.block_for_results().analysis_errors()
    fit = result.artifacts("lindbladian").data
    for j, q in enumerate(fit.physical_qubits):
        assert abs(fit.model.t1(j) / true_t1(q) - 1) < 0.15
        assert abs(fit.model.detuning(j) - true_detuning(q)) < 300
    return fit
