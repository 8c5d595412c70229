"""``run``, ``collect`` and ``budget``, on a fake backend and on the stand-in for IBM's service."""

import io
import json
import shutil
from contextlib import redirect_stdout
from unittest.mock import Mock

import pytest
from cloud import Cloud, true_t1
from qiskit import QuantumCircuit, qasm3
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import DeviceModel, LindbladError
from qiskit_lindblad._cli import backends
from qiskit_lindblad._cli.main import main


def command(*arguments):
    with redirect_stdout(io.StringIO()) as printed:
        code = main([*map(str, arguments), "--json"])
    return code, json.loads(printed.getvalue(), parse_constant=pytest.fail)


def value(record, name, *qubits):
    rows = (r for r in record["results"] if (r["name"], r["qubits"]) == (name, list(qubits)))
    return next(rows)["value"]


@pytest.fixture
def cloud(tmp_path, monkeypatch):
    servers = Cloud(tmp_path)
    monkeypatch.setattr(backends, "open_account", lambda account, instance: servers.service)
    monkeypatch.chdir(tmp_path)
    return servers


ONE_QUBIT = "run", "--backend", "ibmq_manila", "--qubits", 2, "--device-time", 70, "--seed", 1


@pytest.mark.parametrize("answer", ["", "\n", "no\n"])
def test_nothing_is_spent_without_a_yes(cloud, monkeypatch, capsys, answer):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    code, record = command(*ONE_QUBIT)
    assert code == 2 and "--yes" in record["error"]
    assert "s of device time" in capsys.readouterr().err
    assert not list(cloud.folder.iterdir())


def test_a_queued_run_is_collected_once(cloud, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    cloud.default_state = "Queued"
    code, sent = command(*ONE_QUBIT, "--no-wait")
    assert code == 0 and len(sent["job_ids"]) == len(cloud.requests) >= 3
    assert command("collect", "--no-wait")[0] == 5 and not cloud.downloads

    cloud.default_state, cloud.states["job-001"] = "Completed", "Failed"
    code, record = command("collect")
    assert (code, record["output"]) == (0, sent["output"])
    assert value(record, "T1", 2) == pytest.approx(true_t1(2), rel=0.06)
    assert "missing_data" in {finding["kind"] for finding in record["findings"]}
    names = {path.name for path in (cloud.folder / sent["output"]).iterdir()}
    assert names == {"run.json", "counts.npz", "device.npz", "report.html"}

    downloads = len(cloud.downloads)
    assert command("collect", sent["output"])[1]["results"] == record["results"]
    assert len(cloud.downloads) == downloads and len(cloud.requests) == len(sent["job_ids"])
    assert command("collect")[0] == 2


def test_backends_are_found_or_refused_by_name(cloud, monkeypatch):
    for name in ("fake_manila", "FakeManilaV2", "FakeManila"):
        assert isinstance(backends.fake_backend(name), FakeManilaV2)
    with pytest.raises(LindbladError, match="try fake_kingston"):
        backends.fake_backend("fake_kingstone")
    monkeypatch.setattr(cloud.service, "backend", Mock(side_effect=QiskitBackendNotFoundError()))
    code, record = command("run", "--backend", "ibm_nowhere", "--yes")
    assert code == 2 and "ibm_nowhere" in record["error"]


def test_a_fake_run_feeds_every_other_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = "--qubits", "3,4", "--device-time", 70, "--seed", 1, "--yes"
    code, record = command("run", "--backend", "fake_manila", *options)
    target, folder = FakeManilaV2().target, tmp_path / record["output"]
    assert code == 0 and folder.parent.name == "lindblad-runs"
    assert value(record, "T1", 3) == pytest.approx(target.qubit_properties[3].t1, rel=0.1)
    assert value(record, "gate_error", 3, 4) == pytest.approx(target["cx"][3, 4].error, rel=0.2)

    code, again = command("learn", folder / "counts.npz", "-o", "again.npz")
    assert value(again, "T2", 4) == pytest.approx(value(record, "T2", 4))
    assert command("learn", folder / "counts.npz", "--locality", 3)[0] == 2
    assert command("compare", folder, "again.npz")[1]["changes"] == []
    shutil.copytree(folder, folder.with_name("later"))
    code, report = command("report", "lindblad-runs")
    assert code == 0 and isinstance(report["attention"], list)
    assert "later" in (tmp_path / "lindblad-runs" / "report.html").read_text()

    circuit = QuantumCircuit(5)
    circuit.x(3)
    circuit.delay(20, 3, "us")
    (tmp_path / "wait.qasm").write_text(qasm3.dumps(circuit))
    lost = 20e-6 / DeviceModel.load("again.npz").idle.t1(3)
    code, budget = command("budget", "again.npz", "wait.qasm", "--observable", "Z3")
    first = budget["budget"][0]
    assert (budget["kind"], first["source"], first["qubits"]) == ("bias", "T1", [3])
    assert first["error"] == pytest.approx(2 * lost, rel=0.15)
    assert budget["prediction"] == pytest.approx(budget["total"] - 1, abs=1e-3)
    for wrong in ("Z9", "ZZ", "Z3Z3"):
        assert command("budget", "again.npz", "wait.qasm", "--observable", wrong)[0] == 2
    circuit.h(4)
    (tmp_path / "wait.qasm").write_text(qasm3.dumps(circuit))
    assert command("budget", "again.npz", "wait.qasm")[0] == 2
    assert command("budget", "again.npz", "wait.qasm", "--transpile")[0] == 0
