import gzip
import io
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.quantum_info import Operator
from truth import System, lowering, op

from qiskit_lindblad import LindbladError, LindbladFit, ShadowData
from qiskit_lindblad._cli import demo, terminal
from qiskit_lindblad._cli.files import read_circuit
from qiskit_lindblad._cli.main import main
from qiskit_lindblad._core.results.findings import Finding
from qiskit_lindblad._estimators import learning


def run(capsys, *arguments):
    code = main([*map(str, arguments), "--json"])
    return code, json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_demo(tmp_path):
    command = [Path(sys.executable).with_name("qiskit-lindblad"), "demo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "110 µs" in done.stdout and "h[XX]" in done.stdout
    assert len(list((tmp_path / "lindblad-demo").glob("*.png"))) == 3
    model = LindbladFit.load(tmp_path / "lindblad-demo" / "fit.npz").model
    assert (model.t1(0), model.zz(0, 1)) == pytest.approx((110e-6, 45e3), rel=0.05)

    shown = dict(re.findall(r"^((?:from|on|without) [a-z ,]*?)  +(\S+)", done.stdout, re.MULTILINE))
    ideal, published, predicted, measured, compensated = map(float, shown.values())
    assert abs(predicted - measured) < 0.015 < abs(published - measured)
    assert abs(compensated - ideal) < abs(measured - ideal)

    folder = tmp_path / "lindblad-demo"
    assert main(["budget", str(folder / "device.npz"), str(folder / "circuit.qasm")]) == 0
    demo.check_folder(folder)
    with open(folder / "counts.csv", "a") as stream:
        stream.write("Z+Z+Z+,ZZZ,3,000,5,0,0")
    with pytest.raises(LindbladError, match="did not write"):
        demo.check_folder(folder)


def test_nightly_job(tmp_path, capsys, pair, pair_data):
    system, circuits, _ = pair
    pair_data.to_csv(tmp_path / "monday.csv")
    system.data(circuits, 257, 1, readout=(0.01, 0.03)).save(tmp_path / "tuesday.data")
    worse = system.plus(jumps=[lowering(2, 1, 3000)])
    worse.data(circuits, 257, 2, readout=(0.01, 0.03)).to_csv(tmp_path / "friday.csv")
    for name in ("monday.csv", "tuesday.data", "friday.csv"):
        code, record = run(
            capsys, "learn", tmp_path / name, "-o", tmp_path / name[:3], "--edges", "0-1"
        )
        assert (code, record["quality"]) == (0, "good")
    zz = [row["value"] for row in record["results"] if row["name"] == "zz"]
    assert zz == pytest.approx([60e3], rel=0.01)
    assert record["readout"][1]["readout_error"] == pytest.approx([0.01, 0.03], abs=0.003)
    assert run(capsys, "compare", tmp_path / "mon", tmp_path / "tue")[0] == 0
    code, record = run(capsys, "compare", tmp_path / "mon", tmp_path / "fri")
    assert code == 4 and ("T1", [1]) in [(c["name"], c["qubits"]) for c in record["changes"]]
    code, record = run(
        capsys,
        "plan",
        "--pilot",
        tmp_path / "mon",
        "--accuracy",
        150,
        "--criterion",
        "rms",
        "--max-delay",
        2e-5,
    )
    assert code == 0 and 6e5 < record["total_shots"] < 2e6


def test_a_bad_fit_and_bad_input_have_their_own_codes(tmp_path, capsys, pair):
    path = tmp_path / "still.csv"
    System(op(2, ("Z", [0], 0)), []).data(pair[1], 50, 0).to_csv(path)
    code, record = run(capsys, "learn", path, "--physical-qubits", "5,7")
    assert code == 3 and "no dynamics" in " ".join(record["warnings"])
    assert [r["value"] for r in record["results"] if (r["name"], r["qubits"]) == ("T1", [7])] == [
        None
    ]
    for arguments, message in (
        (["learn", tmp_path / "absent.csv"], "Cannot read"),
        (["learn", path, "-o", path], "also an input"),
        (["learn", path, "-o", tmp_path / "no" / "fit"], "Cannot write"),
        (["report", path], "not a saved LindbladFit"),
        (["plan", "--accuracy", 5], "--qubits"),
    ):
        code, record = run(capsys, *arguments)
        assert code == 2 and message in record["error"]


@pytest.fixture
def folder(tmp_path, monkeypatch, pair_data, pair_fit):
    """A working folder with counts and their fit, in which learning returns that fit at once."""
    monkeypatch.chdir(tmp_path)
    pair_data.to_csv("a.csv")
    pair_fit.save("fit.npz")
    calls = []
    monkeypatch.setattr(learning, "learn", lambda *a, **k: calls.append((a, k)) or pair_fit)
    return calls


def test_text_has_units_errors_and_readout(folder, capsys, monkeypatch):
    assert main(["learn", "a.csv"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"T1 +0 +[\d.]+ ± [\d.]+ µs +good", text)
    assert re.search(r"zz +0–1 +(59|60)\.\d+ ± [\d.]+ kHz", text)
    assert re.search(r"readout P\(0\|1\) +1 +[23]\.\d+ ± [\d.]+ %", text)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    main(["learn", "a.csv"])
    assert re.search(rb"\+/- [\d.]+ us", raw.getvalue()) and b"?" not in raw.getvalue()


def test_a_large_device_is_summarised(folder, capsys, monkeypatch, pair_fit):
    monkeypatch.setattr(terminal, "WHOLE_UP_TO", 1)
    main(["learn", "a.csv"])
    (line,) = re.findall(r"^T1 .*", capsys.readouterr().out, re.MULTILINE)
    times = [pair_fit.model.t1(q) for q in (0, 1)]
    median, worst = re.match(r"T1 +2/2 +([\d.]+) µs +(\d):", line).groups()
    assert (float(median), int(worst)) == pytest.approx(
        (np.mean(times) * 1e6, np.argmin(times)), 1e-3
    )
    main(["learn", "a.csv", "--all"])
    assert len(re.findall(r"^T1 ", capsys.readouterr().out, re.MULTILINE)) == 2


def test_json_keeps_its_keys(folder, capsys):
    record = run(capsys, "learn", "a.csv")[1]
    assert {"version", "quality", "method", "warnings", "results", "terms"} <= set(record)
    assert {"name", "qubits", "value", "stderr", "unit", "quality"} <= set(record["results"][0])
    assert record["version"] == 1 and [row["qubit"] for row in record["readout"]] == [0, 1]
    assert record["readout"][0]["readout_error"] == pytest.approx([0.01, 0.03], abs=0.003)


def test_options_reach_the_reader_and_the_fit(folder, capsys, monkeypatch):
    table = b"qubit,prep,basis,delays,p1\n4,1,Z,5000,0.8\n6,1,Z,5000,0.7\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(table))))
    options = "--unit dt --dt 4e-9 --shots 500 --select qubit=6 --invert-bits --no-slow-noise"
    assert run(capsys, "learn", "-", *options.split(), "--edges", "none")[0] == 0
    (data, _, edges, _), keywords = folder[0]
    assert data == ShadowData.from_counts(["1"], ["Z"], [20e-6], [{"0": 350, "1": 150}], [6])
    assert (edges, keywords["slow_noise"]) == ((), False)


def test_slips_are_named(folder, capsys, pair_data):
    pair_data.save("a.npz")
    ShadowData.from_counts(*pair_data.to_counts(), [1, 7]).to_csv("other.csv")
    for arguments, message in (
        ("learn a.csv --edges 0,1", "--edges 0-1"),
        ("plan --qubits 3 --accuracy 900 --edges 0,1,2", "--edges 0-1"),
        ("learn a.csv ./a.csv", "same counts"),
        ("learn a.csv a.npz", "same counts"),
        ("learn a.csv other.csv", "Cannot merge"),
        ("report fit.npz --data other.csv", "lacks [0]"),
    ):
        code, record = run(capsys, *arguments.split())
        assert code == 2 and message in record["error"]
    Path("s.csv").write_text(Path("a.csv").read_text().replace("delay_us", "delay_s"))
    notices = run(capsys, "learn", "s.csv", "--edges", "0-1,1")[1]["notices"]
    assert "single qubits" in notices[0] and "implausible" in notices[1]


def test_no_command_replaces_counts(folder, capsys, pair_data):
    pair_data.save("saved.npz")
    pair_data.to_csv("b.csv.gz")
    Path("raw.json").write_text('[{"0": 5, "1": 7}]')
    shutil.copy("a.csv", "fit.html")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for output in ("saved.npz", "b.csv.gz", "raw.json", "fit.html"):
        for command in (["learn", "a.csv"], ["report", "fit.npz"]):
            code, record = run(capsys, *command, "-o", output)
            assert code == 2 and "may hold counts" in record["error"]
    assert run(capsys, "report", "fit.npz")[0] == 2
    assert before == {path: path.read_bytes() for path in Path().iterdir()} and not folder
    Path("a.csv").rename("counts.csv")
    assert run(capsys, "demo", "-o", ".")[0] == 2


def test_commands_replace_their_own_output(folder, capsys):
    Path("empty").touch()
    for output in ("fit.npz", "empty"):
        assert run(capsys, "learn", "a.csv", "-o", output)[0] == 0
    for fits in (["empty"], ["fit.npz", "empty"]):
        assert run(capsys, "report", *fits, "--data", "a.csv")[1]["output"] == "empty.html"
        assert ("fit.npz" in Path("empty.html").read_text(encoding="utf-8")) == (len(fits) == 2)


def test_results_are_printed_when_saving_fails(folder, capsys, monkeypatch):
    def fill_disk(stream, **arrays):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", fill_disk)
    code, record = run(capsys, "learn", "a.csv", "-o", "new.npz")
    assert code == 2 and "No space" in record["error"] and record["results"]
    assert main(["learn", "a.csv", "-o", "new.npz"]) == 2
    printed = capsys.readouterr()
    assert "µs" in printed.out and "No space" in printed.err


@pytest.mark.parametrize(
    ("qubits", "bad", "share", "code"),
    [
        ((1,), True, "0", 3),
        ((1,), True, "0.49", 3),
        ((1,), True, "50%", 0),
        ((0, 1), True, "50%", 3),
        ((), True, "0.9", 3),
        ((0, 1), False, "0", 0),
    ],
)
def test_the_share_of_bad_qubits(folder, capsys, pair_fit, qubits, bad, share, code):
    replace(pair_fit, findings=[Finding("misfit", qubits, "It misfits.", bad)]).save("bad.npz")
    assert run(capsys, "compare", "bad.npz", "fit.npz", "--bad-share", share)[0] == code


def test_a_qubit_that_has_newly_gone_bad_is_named(folder, capsys, pair_fit):
    replace(pair_fit, findings=[Finding("misfit", (1,), "It misfits.")]).save("bad.npz")
    assert run(capsys, "compare", "bad.npz", "fit.npz")[1]["newly_bad"] == []
    assert run(capsys, "compare", "fit.npz", "bad.npz", "--bad-share", 1)[1]["newly_bad"] == [1]
    main(["compare", "fit.npz", "bad.npz", "--bad-share", "1"])
    assert "qubits [1] were sound" in capsys.readouterr().out


def scan(path, header="wait (ns),Pe"):
    delays = np.linspace(0, 200e-6, 15)
    ones = np.random.default_rng(0).binomial(4000, 0.02 + 0.95 * np.exp(-delays / 60e-6)) / 4000
    rows = "".join(f"{t * 1e9:g},{p}\n" for t, p in zip(delays, ones, strict=True))
    Path(path).write_text(f"{header}\n{rows}")
    return path, "--prep", "1", "--basis", "Z", "--shots", "4000"


def test_a_two_column_scan_gives_a_table_of_results(tmp_path, capsys):
    arguments, table = scan(tmp_path / "t1.csv"), tmp_path / "results.csv"
    code, record = run(capsys, "learn", arguments[0], "--shots", 4000)
    assert code == 2 and "--prep" in record["error"]
    for _ in range(2):  # an earlier table is replaced
        assert run(capsys, "learn", *arguments, "-o", table)[0] == 0
    (t1,) = (line.split(",") for line in table.read_text().splitlines() if line.startswith("T1,"))
    assert float(t1[2]) == pytest.approx(60e-6, rel=0.05)
    other = scan(tmp_path / "other.csv")[0]
    assert run(capsys, "learn", *arguments, "-o", other)[0] == 2
    assert other.read_text().startswith("wait")


@pytest.mark.parametrize("form", ["qasm2", "qasm3", "utf-16", "qpy"])
def test_a_circuit_is_read_in_every_form(tmp_path, form):
    layer, path = QuantumCircuit(3), tmp_path / "layer"
    layer.ecr(2, 0)
    layer.sx(1)
    layer.rzz(0.3, 0, 1)
    if form == "qpy":
        with open(path, "wb") as stream:
            qpy.dump(layer, stream)
    else:
        text = qasm2.dumps(layer) if form == "qasm2" else qasm3.dumps(layer)
        path.write_text(text, "utf-16" if form == "utf-16" else "utf-8")
    found = read_circuit(path)
    assert [type(item.operation) for item in found.data] == [type(i.operation) for i in layer.data]
    assert Operator(found) == Operator(layer)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(LindbladError, match="layer is not"):
        read_circuit(path)
