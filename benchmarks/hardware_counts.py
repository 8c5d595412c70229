"""Learn from files of hardware counts, with no option but the edges of a chain.

python benchmarks/hardware_counts.py FILE...
"""

import sys
import time

from qiskit_lindblad import ShadowData, learn

if __name__ == "__main__":
    for path in sys.argv[1:] or sys.exit(__doc__):
        start = time.process_time()
        data = ShadowData.read_csv(path)
        chain = [(q, q + 1) for q in range(data.num_qubits - 1)]
        fit = learn(data, edges=chain or None)
        seconds = time.process_time() - start
        scatter = ", ".join(f"{region['chi2_per_dof']:.2f}" for region in fit.details["regions"])
        print(
            f"{path}: {seconds:.1f} s of processor time, χ²/dof {scatter}\n"
            f"{fit}\n{fit.to_dataframe()}\n"
        )
