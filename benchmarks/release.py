"""Fits with terms that do not commute, timed beside an earlier commit on the same counts.

Name ``four`` or ``chain`` to run only that; a number sets the models of four qubits. Each side runs
on one core, in a process of its own. Needs the git history, without which only a tiny run goes on,
with the present code alone.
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


def earlier(folder):
    """Unpack the earlier package into a folder, and return that by the commit's name."""
    from common import TINY

    command = ["git", "archive", COMMIT, "qiskit_lindblad"]
    try:
        source = subprocess.check_output(command, cwd=ROOT, stderr=subprocess.PIPE)
    except (FileNotFoundError, subprocess.CalledProcessError):
        message = (
            f"Git cannot give commit {COMMIT} here. The comparison needs git and a clone with its "
            "history; in a shallow one, run `git fetch --unshallow`."
        )
        if not TINY:
            sys.exit(message)
        print(message, "Only the present code is timed.")
        return {}
    subprocess.run(["tar", "-x"], input=source, cwd=folder, check=True)
    return {COMMIT: folder}


def side_by_side(label, jobs):
    from common import DELAYS, size, truth

    system = size(truth.sparse_random(3, 0), truth.two_transmons())
    small = system.data(truth.random_circuits(system.n, DELAYS[:8], 60, 0), 400, 0)
    with tempfile.TemporaryDirectory() as folder:
        packages = earlier(folder) | {"now": ROOT}
        path = Path(folder, "jobs")
        path.write_bytes(pickle.dumps([(d.to_counts(), e) for d, e in [(small, None), *jobs]]))
        sides = {  # at the same time, so that both meet the same load
            name: subprocess.Popen(
                [sys.executable, __file__, "--time", path],
                env=os.environ | {"PYTHONPATH": str(package), "LOKY_MAX_CPU_COUNT": "1"},
                stdout=subprocess.PIPE,
                text=True,
            )
            for name, package in packages.items()
        }
        lines = {name: process.communicate()[0].splitlines() for name, process in sides.items()}
    for name, process in sides.items():
        if process.returncode:
            sys.exit(f"{label}, {name}: the fits failed.")
        print(f"{label}, {name}: {', '.join(lines[name][1:])}")


def four(seeds):
    from common import size, truth
    from structure import counts

    n = size(4, 3)
    systems = (truth.sparse_random(n, seed) for seed in range(seeds))
    side_by_side(f"{n} qubits", [(counts(x, seed), None) for seed, x in enumerate(systems)])


def chain(seeds):
    from truncation import chain_job

    system, *job = chain_job(5e3)
    side_by_side(f"chain of {system.n}", [job])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        time_jobs(sys.argv[2])
    else:
        from common import run_parts

        run_parts([four, chain], seeds=4)
