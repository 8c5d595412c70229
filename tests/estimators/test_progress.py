"""Progress on a terminal."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from qiskit_lindblad._estimators import parallel


@pytest.mark.parametrize("size", [(24, 100), (0, 0)], ids=["sized", "sizeless"])
def test_every_stage_is_drawn_on_a_terminal(size, monkeypatch):
    termios = pytest.importorskip("termios")
    screen, device = os.openpty()
    termios.tcsetwinsize(device, size)
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0.0)
    with open(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with ThreadPoolExecutor(1) as one, parallel.Runner(one) as runner:
            for label, count in (("Long stage", 3), ("Short stage", 1)):
                for _ in runner.map(abs, range(count), count, label):
                    time.sleep(0.15)  # tqdm redraws at most ten times a second
        print("end", file=terminal, flush=True)
        shown = b""
        while not shown.rstrip().endswith(b"end"):
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"Long stage" in shown
    assert b"3/3" in shown
    assert b"Short stage" in shown
