"""The demo's prediction over many runs of its device: how far it misses, and what its error covers.

A number sets the seeds. The exact value is the simulator's, from 32 million shots.
"""

import numpy as np
from common import run_parts, size

from qiskit_lindblad import DeviceLearning
from qiskit_lindblad._cli import demo, demo_device


def coverage(seeds):
    circuit = demo_device.circuit(demo_device.backend(0).target)
    exact = np.mean([demo._measured(circuit, seed) for seed in range(size(32, 1))])
    found = []
    for seed in range(seeds):
        experiment = DeviceLearning(None, demo_device.backend(seed), size(360, 30), seed)
        experiment.analysis.set_options(plot=False)
        device = experiment.run().block_for_results().artifacts("device").data
        value = device.predict(circuit, demo_device.OBSERVABLE)
        found.append((value - exact, value.stderr, *device.pulse_width))
    misses, errors, widths, width_errors = np.transpose(found)
    print(
        f"Exact {exact:.4f}. Miss: mean {misses.mean():.4f}, mean size {abs(misses).mean():.4f}, "
        f"scatter {misses.std():.4f}. Stated error {errors.mean():.4f}, whose 95% interval covers "
        f"{(abs(misses) < 1.96 * errors).sum()} of {seeds}. Width of the pulses: "
        f"{widths.mean():.3f} ± {width_errors.mean():.3f}."
    )


if __name__ == "__main__":
    run_parts([coverage], 20)
