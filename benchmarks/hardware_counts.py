"""Learn from files of hardware counts, with no option but the edges of a chain.

Without a file it learns from a simulated scan of three qubits on the equator.
"""

import time
from pathlib import Path

import numpy as np
from common import command_line, folder_for, size
from lab_scans import scanned
from real_qubits import chain

from qiskit_lindblad import ShadowData, learn


def simulated(folder):
    """A file with a chain of an Eagle's sizes, prepared in +++ and read in X and in Y."""
    t1, t2 = 1e-6 * np.array([[150, 220, 180], [85, 105, 125]])
    detuning, zz = [9e3, -12e3, 7e3], [75e3, 60e3]
    print(
        f"No file was given, so these counts are simulated: T2 {1e6 * t2} µs, "
        f"detunings {detuning} Hz, zz {zz} Hz."
    )
    delays = np.linspace(0, size(100e-6, 30e-6), size(100, 30))
    data = scanned(chain(t1, t2, detuning, zz), [([("+++", "XXX"), ("+++", "YYY")], delays)])
    data.to_csv(path := folder / "simulated.csv")
    return path


def analyse(path):
    start = time.process_time()
    data = ShadowData.read_csv(path)
    edges = [(q, q + 1) for q in range(data.num_qubits - 1)]
    fit = learn(data, edges=edges or None)
    seconds = time.process_time() - start
    scatter = ", ".join(f"{region['chi2_per_dof']:.2f}" for region in fit.details["regions"])
    print(
        f"{path.name}: {seconds:.1f} s of processor time, χ²/dof {scatter}\n"
        f"{fit}\n{fit.to_dataframe()}\n"
    )


if __name__ == "__main__":
    parser = command_line()
    parser.add_argument("files", nargs="*", type=Path, help="tables that read_csv takes")
    with folder_for() as folder:
        for path in parser.parse_args().files or [simulated(folder)]:
            analyse(path)
