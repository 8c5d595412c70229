"""The default design against even settings to half a coherence time, at equal device time.

On two transmons the errors are exact Cramér–Rao limits from QuTiP. On a whole device they are
those of the informed fit.
"""

import sys
import time
from functools import reduce
from itertools import product

import numpy as np
import realistic
from common import READOUT, every_direction, rms, truth
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeSherbrooke
from scipy.linalg import expm, expm_frechet

from qiskit_lindblad._core.base.published_zz import published_zz
from qiskit_lindblad._design.idle_runs import choose_design

SECONDS, OVERHEAD, SETTINGS = 360, 350e-6, 150


def even(times):
    return choose_design(times, max_delay=np.median(np.min(times, axis=1)) / 2)


def own_directions(system):
    """Those of the relative 1/T1 and 1/T2 of each qubit, of zz in Hz, and of the two fields."""
    zero, model = truth.op(2), system.model

    def jumps(*listed):
        return truth.System(zero, listed).liouvillian()

    found = [
        (jumps(truth.lowering(2, q, 1)) - jumps(truth.dephasing(2, [q], 0.25))) / model.t1(q)
        for q in (0, 1)
    ]
    found += [jumps(truth.dephasing(2, [q], 0.5)) / model.t2(q) for q in (0, 1)]
    terms = [("ZZ", [0, 1], np.pi / 2), ("Z", [0], 1), ("Z", [1], 1)]
    return found + [truth.System(truth.op(2, term), []).liouvillian() for term in terms]


def limits(system, design, directions, free_readout):
    """The standard errors along ``directions``, for the settings that the design draws."""
    states = np.array(
        [
            Statevector.from_label(b + a).to_operator().data.ravel("F")
            for b, a in product("+-rl01", repeat=2)
        ]
    )
    turns = [np.kron(*(truth.ROTATIONS[x] for x in pair)) for pair in product("XYZ", repeat=2)]
    effects = np.array([[np.outer(row, row.conj()).ravel("F") for row in turn] for turn in turns])
    one = np.array([[1 - READOUT[0], READOUT[1]], [READOUT[0], 1 - READOUT[1]]])
    changes = [np.outer([1, -1], x) for x in np.eye(2)] if free_readout else []
    changes = [reduce(np.kron, pair) for x in changes for pair in ((x, one), (one, x))]
    shots = SECONDS / (SETTINGS * (OVERHEAD + design.delays).sum())
    generator, information = system.liouvillian(), 0
    for t, preps, bases in zip(design.delays, *design.draw(2, SETTINGS, 0), strict=True):
        read, start = effects[bases @ [1, 3]], states[preps @ [1, 6]]

        def outcomes(channel, read=read, start=start):
            return (read @ (start @ channel.T)[:, :, None])[:, :, 0].real

        ideal = outcomes(expm(generator * t))
        slopes = [outcomes(expm_frechet(generator * t, d * t)[1]) for d in directions]
        slopes = [x @ np.kron(one, one).T for x in slopes] + [ideal @ x.T for x in changes]
        jacobian = np.reshape(slopes, (len(slopes), -1))
        information += shots * jacobian / (ideal @ np.kron(one, one).T).ravel() @ jacobian.T
    return np.sqrt(np.diag(np.linalg.inv(information)))[: len(directions)]


def two_qubits(label, system):
    times = [(system.model.t1(q), system.model.t2(q)) for q in (0, 1)]
    everything, directions = [], every_direction()
    for name, design in (("even", even(times)), ("default", choose_design(times))):
        own = limits(system, design, own_directions(system), True)
        everything.append(limits(system, design, directions, False))
        print(
            f"{label}, {name} to {design.delays[-1] * 1e6:.0f} µs: 1/T1 {rms(own[:2]):.2%}, "
            f"1/T2 {rms(own[2:4]):.2%}, zz {own[4]:.1f} Hz, all 240 {rms(everything[-1]):.0f}/s"
        )
    ratio = everything[1] / everything[0]
    print(f"  each of the 240, against even: median {np.median(ratio):.2f}, most {ratio.max():.2f}")


def whole_device(backend, seeds=2):
    found = {"even": [], "default": []}
    for seed in range(seeds):
        device = realistic.device(backend, seed)
        times = np.column_stack([1 / device.values.decay, 1 / device.values.decoherence]).tolist()
        zz, start = published_zz(backend), time.process_time()
        default = choose_design(times, zz)
        if not seed:
            print(f"{backend.name}: chosen in {(time.process_time() - start) * 1e3:.0f} ms")
        for name, design in (("even", even(times)), ("default", default)):
            shots = int(SECONDS / (SETTINGS * (OVERHEAD + design.delays).sum()))
            data = realistic.sample(
                device, seed, delays=design.delays, shots=shots, draw=design.draw
            )
            found[name].append(realistic.errors(device, realistic.informed(device, data)))
    for name, runs in found.items():
        pooled = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
        print(f"  {name}: {realistic.describe(pooled)}")


if __name__ == "__main__":
    pair = truth.two_transmons()
    two_qubits("Two transmons", pair)
    two_qubits("Detuned by 100 kHz", pair.plus([("Z", [0], np.pi * 1e5)]))
    fast = [truth.lowering(2, 0, 1 / 24e-6 - 1 / 150e-6), truth.dephasing(2, [0], 16_500)]
    two_qubits("Times that differ tenfold", pair.plus(jumps=fast))
    if "--small" not in sys.argv:
        whole_device(FakeBoston())
        whole_device(FakeSherbrooke())
