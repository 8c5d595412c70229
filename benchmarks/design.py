"""The default design against the same without echoes, and against even settings to half of T2.

All get equal device time. On two transmons the errors are exact Cramér–Rao limits from QuTiP. On
the realistic device they are those of the informed fit.
"""

from functools import partial, reduce
from itertools import product

import numpy as np
import realistic
from common import READOUT, SETTINGS, every_direction, rms, run_parts, size, truth
from qiskit.quantum_info import Pauli, Statevector
from scipy.linalg import expm, expm_frechet

from qiskit_lindblad._core.base.settings import BASIS_LETTERS, PREP_LETTERS, to_labels
from qiskit_lindblad._design.idle_runs import choose_design

SECONDS, OVERHEAD = 360, 350e-6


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
    for group in design.settings(SETTINGS, 0).groups(design.delays):
        read, start = effects[group.bases @ [1, 3]], states[group.preps @ [1, 6]]

        def outcomes(channel, read=read, start=start):
            return (read @ (start @ channel.T)[:, :, None])[:, :, 0].real

        flip = Pauli(([0, 0], [0, 0] if group.echoes is None else group.echoes)).to_matrix()
        half = expm(generator * group.delay / 2)
        before, after = np.kron(flip, flip) @ half, half @ np.kron(flip, flip)
        ideal = outcomes(half @ before)
        slopes = [
            expm_frechet(generator * group.delay / 2, d * group.delay / 2)[1] for d in directions
        ]
        slopes = [outcomes(x @ before + after @ x) @ np.kron(one, one).T for x in slopes]
        slopes += [ideal @ x.T for x in changes]
        jacobian = np.reshape(slopes, (len(slopes), -1))
        information += shots * jacobian / (ideal @ np.kron(one, one).T).ravel() @ jacobian.T
    return np.sqrt(np.diag(np.linalg.inv(information)))[: len(directions)]


def two_qubits(label, system):
    times = [(system.model.t1(q), system.model.t2(q)) for q in (0, 1)]
    everything, directions = [], every_direction()[: size(240, 6)]
    designs = even(times), choose_design(times, echo_share=0), choose_design(times)
    for name, design in zip(("even", "no echoes", "default"), designs, strict=True):
        own = limits(system, design, own_directions(system), True)
        everything.append(limits(system, design, directions, False))
        print(
            f"{label}, {name} to {design.delays[-1] * 1e6:.0f} µs: 1/T1 {rms(own[:2]):.2%}, "
            f"1/T2 {rms(own[2:4]):.2%}, zz {own[4]:.1f} Hz, all 240 {rms(everything[-1]):.0f}/s"
        )
    ratio = everything[-1] / everything[0]
    print(f"  each of the 240, against even: median {np.median(ratio):.2f}, most {ratio.max():.2f}")


def small(seeds):
    pair = truth.two_transmons()
    two_qubits("Two transmons", pair)
    fast = [truth.lowering(2, 0, 1 / 24e-6 - 1 / 150e-6), truth.dephasing(2, [0], 16_500)]
    two_qubits("Times that differ tenfold", pair.plus(jumps=fast))


def device_designs(device):
    """The designs, from what the backend publishes."""
    times = realistic.published_times(device.backend)
    chosen = partial(choose_design, times, device.published_zz, edges=device.edges)
    known = [pair for pair in times if all(pair)]
    even_too = choose_design(times, max_delay=even(known).delays[-1])
    return {"even": even_too, "no echoes": chosen(echo_share=0), "default": chosen()}


def sample(device, seed, design):
    """The counts of 360 s on the realistic device, without building circuits."""
    preps, bases, echoes = (x.reshape(-1, device.n) for x in design.settings(SETTINGS, seed))
    return device.simulator(seed).sample(
        to_labels(preps, PREP_LETTERS),
        to_labels(bases, BASIS_LETTERS),
        np.repeat(design.delays, SETTINGS),
        int((SECONDS - 2) / (SETTINGS * (OVERHEAD + design.delays).sum())),
        rounds=np.tile(np.arange(SETTINGS) * realistic.ROUNDS // SETTINGS, len(design.delays)),
        echoes=echoes,
    )


def pooled(runs):
    return realistic.describe({key: np.concatenate([run[key] for run in runs]) for key in runs[0]})


def informed(seeds):
    found = {}
    for seed in range(seeds):
        device = realistic.device(seed=seed)
        for name, design in device_designs(device).items():
            values = realistic.informed(device, sample(device, seed, design))
            found.setdefault(name, []).append(realistic.errors(device, values))
    for name, runs in found.items():
        print(f"fake_boston, {name}: {pooled(runs)}")


if __name__ == "__main__":
    run_parts([small, informed], seeds=2)
