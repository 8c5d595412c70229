"""Fits with terms that do not commute, timed beside an earlier commit on the same counts.

Name ``four`` or ``chain`` to run only that; a number sets the models of four qubits. Each side runs
on one core, in a process of its own. Needs the git history.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Executor, Future
from pathlib import Path

COMMIT = "dd66bed"
ROOT = Path(__file__).resolve().parents[1]


class Serial(Executor):
    def submit(self, function, *arguments):
        done = Future()
        done.set_result(function(*arguments))
        return done


def time_jobs(path):
    """Print the processor time of each fit, after a small one that loads the solvers."""
    from qiskit_lindblad import ShadowData, learn

    for counts, edges in pickle.loads(Path(path).read_bytes()):
        data, start = ShadowData.from_counts(*counts), time.process_time()
        fit = learn(data, edges=edges, executor=Serial(), progress=False)
        print(f"{time.process_time() - start:.1f} s ({len(fit.to_dataframe())} terms)")


def side_by_side(label, jobs):
    from common import DELAYS, truth

    small = truth.sparse_random(3, 0).data(truth.random_circuits(3, DELAYS[:8], 60, 0), 400, 0)
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", COMMIT, "qiskit_lindblad"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=source, cwd=folder, check=True)
        path = Path(folder, "jobs")
        path.write_bytes(pickle.dumps([(d.to_counts(), e) for d, e in [(small, None), *jobs]]))
        sides = {  # at the same time, so that both meet the same load
            name: subprocess.Popen(
                [sys.executable, __file__, "--time", path],
                env=os.environ | {"PYTHONPATH": str(package), "LOKY_MAX_CPU_COUNT": "1"},
                stdout=subprocess.PIPE,
                text=True,
            )
            for name, package in ((COMMIT, folder), ("now", ROOT))
        }
        for name, process in sides.items():
            print(f"{label}, {name}: {', '.join(process.communicate()[0].splitlines()[1:])}")


def four(seeds):
    from structure import counts, truth

    systems = (truth.sparse_random(4, seed) for seed in range(seeds))
    side_by_side("four qubits", [(counts(x, seed), None) for seed, x in enumerate(systems)])


def chain(seeds):
    from truncation import chain_job

    side_by_side("chain of eight", [chain_job(5e3)[1:]])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        time_jobs(sys.argv[2])
    else:
        from common import run_parts

        run_parts([four, chain], seeds=4)
