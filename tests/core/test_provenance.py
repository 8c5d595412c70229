"""Rounds, layers, runs and names stay with the counts; writing destroys nothing."""

import io
import os
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from places import STORED

from qiskit_lindblad import LindbladError, ShadowData
from qiskit_lindblad._core.base import storage
from qiskit_lindblad._core.base.provenance import RunInfo
from qiskit_lindblad._core.data import aligned, circuits_of
from qiskit_lindblad._core.layers.layer import Layer

CZ = Layer((("cz", (7, 3), ()),), 68e-9)
RUN = RunInfo(
    'lab, "B"',
    "2026-03-02T08:00:00+00:00",
    ["job-1"],
    [("2026-03-02T08:00:00", "2026-03-02T08:00:09", (0, 1))],
    coords={7: (0, 1), 3: (1, 1)},
    T1={7: 1e-4, 3: float("nan")},
    zz={(7, 3): 4e3},
)
PREPS, BASES, DELAYS = ["+1", "+1", "0r"], ["XZ", "XZ", "IY"], [1.36e-6, 1.36e-6, 6.8e-6]
COUNTS = [{"01": 70, "10": 30}, {"01": 60, "10": 40}, {"00": 1, "01": 99}]


def build(names=(7, 3), counts=COUNTS, **options):
    return ShadowData.from_counts(PREPS, BASES, DELAYS, counts, names, **options)


def full():
    return build(rounds=[0, 1, 1], layer=CZ, run=RUN)


def as_csv(data):
    data.to_csv(text := io.StringIO())
    return text.getvalue()


def test_every_route_keeps_rounds_layer_run_and_names(tmp_path):
    full().save(tmp_path / "data")
    frame = pd.read_csv(io.StringIO(as_csv(full())))
    frame[::-1].to_excel(tmp_path / "reversed.xlsx")
    for data in (
        ShadowData.load(tmp_path / "data"),
        ShadowData.read_csv(io.StringIO(as_csv(full()))),
        ShadowData.read_csv(frame),
        ShadowData.read_csv(tmp_path / "reversed.xlsx"),
    ):
        assert data == full() and data.run == RUN


def test_version_2_files():
    """These files are never written again: every later release must read them."""
    for data in (
        ShadowData.load(STORED / "data-v2.npz"),
        ShadowData.read_csv(STORED / "data-v2.csv"),
    ):
        assert data.to_counts() == (PREPS, BASES, DELAYS, COUNTS)
        assert (data.physical_qubits, circuits_of(data).rounds.tolist()) == ((7, 3), [0, 1, 1])
        assert (data.layer, data.run, data.run.T1) == (CZ, RUN, {7: 1e-4})
    old = ShadowData.load(STORED / "data-v1.npz")
    assert (circuits_of(old).rounds.any(), old.layer, old.run) == (False, None, RunInfo())


def test_a_layer_without_a_duration_is_written_by_depth():
    layer = Layer(CZ.operations)
    data = ShadowData.from_counts(PREPS, BASES, [2, 2, 8], COUNTS, [7, 3], layer=layer)
    assert "depth" in as_csv(data) and ShadowData.read_csv(io.StringIO(as_csv(data))) == data
    assert "up to 8 layers" in repr(data) and "up to 100 layers" in repr(full())
    table = io.StringIO("prep,basis,depth,outcome,count\n00,ZZ,10,00,5\n")
    assert ShadowData.read_csv(table, [7, 3], layer=CZ).delays == pytest.approx([680e-9])


def test_layers_never_pool():
    slower = build(rounds=[0, 1, 1], layer=Layer(CZ.operations, 80e-9))
    for other in (build(), slower):
        with pytest.raises(LindbladError, match="Cannot merge.*cz"):
            full() + other
        frames = [pd.read_csv(io.StringIO(as_csv(data))) for data in (full(), other)]
        with pytest.raises(LindbladError, match="'layer' holds"):
            ShadowData.read_csv(pd.concat(frames).fillna({"round": 0}))
    with pytest.raises(LindbladError, match="describes it is gone"):
        ShadowData.read_csv(pd.read_csv(io.StringIO(as_csv(full())))[1:])


def test_merging_keeps_known_rounds_apart_and_pools_the_rest():
    more = [{key: n + 1 for key, n in counts.items()} for counts in COUNTS]
    later = build(
        counts=more, rounds=[0, 1, 1], layer=CZ, run=RunInfo(date="2026-03-03", T1={7: 9e-5})
    )
    both = later + full()
    assert both == full() + later and circuits_of(both).rounds.tolist() == [0, 1, 2, 3, 1, 3]
    assert both.shots.tolist() == [100, 100, 102, 102, 100, 102]
    assert (both.run.date, both.run.T1) == (RUN.date, {7: 9e-5})
    assert (build() + build(counts=more)).shots.tolist() == [404, 202]
    with pytest.warns(UserWarning, match="identical"):
        build() + build()


def test_a_marginal_keeps_its_rounds_and_its_part_of_the_run():
    part = full().marginal([1])
    assert (part.physical_qubits, part.layer, circuits_of(part).rounds.tolist()) == (
        (3,),
        CZ,
        [0, 1, 1],
    )
    assert part.to_counts()[3] == [{"0": 70, "1": 30}, {"0": 60, "1": 40}, {"0": 100}]
    assert (part.run.coords, part.run.zz, part.run.job_ids) == ({3: (1, 1)}, {}, ("job-1",))


def test_data_is_matched_to_qubits_by_name(tmp_path):
    assert aligned(build(), [3, 7]).to_counts()[0] == ["1+", "r0"]
    assert aligned(build(), [7]).to_counts()[0] == ["1", "r"]
    with pytest.raises(LindbladError, match=r"\[7, 3\].*\[3, 5\].*lacks \[5\]"):
        aligned(build(), [3, 5])
    for names in (None, [0, 1]):
        build(names).save(tmp_path / f"{names is None}")
    with pytest.warns(UserWarning, match="does not name"):
        assert aligned(ShadowData.load(tmp_path / "True"), [7, 3]) == build()
    with pytest.raises(LindbladError, match="lacks"):
        aligned(ShadowData.read_csv(io.StringIO(as_csv(build([0, 1], run=RUN)))), [7, 3])
    with pytest.raises(LindbladError, match="lacks"):
        aligned(ShadowData.load(tmp_path / "False"), [7, 3])


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    (tmp_path / "data").touch()
    (tmp_path / "data").chmod(mode)
    (tmp_path / "link").symlink_to("data")
    full().save(tmp_path / "link")
    assert stat.S_IMODE((tmp_path / "data").stat().st_mode) == mode
    assert (tmp_path / "link").is_symlink() and ShadowData.load(tmp_path / "data") == full()


def test_a_pipe_is_written_to_and_stays(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(ShadowData.load, pipe)
        full().save(pipe)
        assert received.result() == full()
    monkeypatch.setattr(storage, "_READER_SECONDS", 0)
    with pytest.raises(LindbladError, match="Nothing reads"):
        full().save(pipe)
    assert pipe.is_fifo()


PARENT = """
import os, sys, time
from qiskit_lindblad._estimators.parallel import Runner

def work(folder):
    open(f"{folder}/{os.getpid()}", "w").close()
    time.sleep(120)

with Runner(progress=False) as runner:
    runner.cores = 2
    list(runner.map(work, [sys.argv[1]] * 20, 20, "waiting"))
"""


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_end_with_their_parent(tmp_path):
    with subprocess.Popen([sys.executable, "-c", PARENT, tmp_path]) as parent:
        try:
            wait_for(lambda: len(os.listdir(tmp_path)) == 2)
            assert all(map(running, os.listdir(tmp_path)))
        finally:
            parent.send_signal(signal.SIGTERM)
    wait_for(lambda: not any(map(running, os.listdir(tmp_path))))
