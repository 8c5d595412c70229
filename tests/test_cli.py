import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from truth import System, lowering, op

from qiskit_lindblad import LindbladFit
from qiskit_lindblad._frontend.cli import main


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


def test_nightly_job(tmp_path, capsys, pair, pair_data):
    system, circuits, _ = pair
    pair_data.to_csv(tmp_path / "monday.csv")
    system.data(circuits, 257, 1).save(tmp_path / "tuesday.data")
    system.plus(jumps=[lowering(2, 1, 3000)]).data(circuits, 257, 2).to_csv(tmp_path / "friday.csv")
    for name in ("monday.csv", "tuesday.data", "friday.csv"):
        code, record = run(
            capsys, "learn", tmp_path / name, "-o", tmp_path / name[:3], "--edges", "0-1"
        )
        assert (code, record["quality"]) == (0, "good")
    assert record["results"][-1]["value"] == pytest.approx(60e3, rel=0.01)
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
    assert code == 3 and "no dynamics" in record["warnings"][0]
    assert (record["results"][1]["qubits"], record["results"][1]["value"]) == ([7], None)
    for arguments, message in (
        (["learn", tmp_path / "absent.csv"], "Cannot read"),
        (["learn", path, "-o", path], "also an input"),
        (["learn", path, "-o", tmp_path / "no" / "fit"], "Cannot write"),
        (["report", path], "not a saved LindbladFit"),
        (["plan", "--accuracy", 5], "--qubits"),
    ):
        code, record = run(capsys, *arguments)
        assert code == 2 and message in record["error"]


def test_report_is_self_contained_and_keeps_user_text_as_text(
    tmp_path, capsys, pair_fit, pair_data
):
    hostile = '</title><script>alert("x")</script> & <img src=x>'
    pair_fit.save(tmp_path / "fit.npz")
    pair_data.save(tmp_path / "data.npz")
    assert (
        run(
            capsys,
            "report",
            tmp_path / "fit.npz",
            "--title",
            hostile,
            "--data",
            tmp_path / "data.npz",
        )[0]
        == 0
    )
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert hostile in texts and any("kHz" in text for text in texts)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert [a["src"][:18] for _, a in tags if "src" in a] == ["data:image/svg+xml"] * 3
