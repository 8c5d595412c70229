"""Run every benchmark with ``--tiny``, and fail if any fails.

Every Python file of this folder counts as a benchmark, unless ``NOT_BENCHMARKS`` lists it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
NOT_BENCHMARKS = {"common", "informed", "run_tiny", "timed_backend"}
NOTICE = "A tiny run: it shows that the script works, and its figures mean nothing."
ONE_CORE = dict.fromkeys(
    ("LOKY_MAX_CPU_COUNT", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


def run(script):
    """What is wrong with the script's run, if anything; its output; and its seconds."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, script, "--tiny"],
            cwd=folder,
            env=os.environ | ONE_CORE | {"PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        left = sorted(os.listdir(folder))
    fault = None
    if done.returncode:
        fault = f"exit status {done.returncode}"
    elif NOTICE not in done.stdout:
        fault = "it does not take its arguments from common.command_line()"
    elif left:
        fault = f"it wrote {', '.join(left)} into the working directory"
    return fault, done.stdout, time.perf_counter() - start


def main():
    scripts = {p.stem: p for p in sorted(FOLDER.glob("*.py")) if p.stem not in NOT_BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these scripts")
    parser.add_argument("--jobs", type=int, default=2, help="how many run at a time")
    parser.add_argument("--verbose", action="store_true", help="show the output of those that pass")
    given, failed = parser.parse_args(), []
    names = [Path(name).stem for name in given.names] or list(scripts)
    if not scripts.keys() >= set(names):
        parser.error(f"the scripts are: {', '.join(scripts)}")
    with ThreadPoolExecutor(given.jobs) as pool:
        runs = {pool.submit(run, scripts[name]): name for name in names}
        for finished in as_completed(runs):
            name, (fault, output, seconds) = runs[finished], finished.result()
            print(f"{name}.py, {seconds:.0f} s: {f'FAILED, {fault}' if fault else 'ok'}")
            print(output if fault or given.verbose else "", end="", flush=True)
            if fault:
                failed.append(name)
    if failed:
        sys.exit(f"{len(failed)} of {len(names)} benchmarks failed: {', '.join(sorted(failed))}.")


if __name__ == "__main__":
    main()
