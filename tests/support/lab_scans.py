"""Scans with few settings, as laboratories run them, from QuTiP's Liouvillian."""

import numpy as np
from echo_truth import Echoed

from qiskit_lindblad import ShadowData

READOUT = (0.015, 0.03)


def scanned(truth, parts, shots=1000, seed=0):
    """Counts of a system or an ``Echoed``, for parts that are (settings, delays).

    A setting is a preparation and a basis, and then a label of echoes. The basis I hides a qubit.
    """
    truth = truth if isinstance(truth, Echoed) else Echoed(truth)
    n = truth.n
    rows = [(*(*x, "0" * n)[:3], t) for settings, delays in parts for t in delays for x in settings]
    preps, bases, echoes, delays = zip(*rows, strict=True)
    pulses, read = [label[::-1] for label in echoes], [b.replace("I", "Z") for b in bases]
    chances = truth.probabilities(preps, read, delays, pulses, READOUT)
    drawn = np.random.default_rng(seed).multinomial(shots, chances / chances.sum(1, keepdims=True))
    counts = [{f"{j:0{n}b}": x for j, x in enumerate(row)} for row in drawn.tolist()]
    return ShadowData.from_counts(preps, bases, delays, counts, echoes=list(echoes))


def rows_of(fit):
    return {(r.name, *r.qubits): r for r in fit.summary().itertuples()}


def kinds(fit):
    return {finding.kind for finding in fit.findings}
