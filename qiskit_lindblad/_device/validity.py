"""The checks of a device's model, and the rows of one that is given by its physics alone."""

from collections.abc import Iterator

import numpy as np

from .._algebra.errors import LindbladError, one_of
from .._backend.properties import coupled_pairs
from .._backend.timing import SCHEDULINGS
from .._core.generators.coefficients import terms_of
from .._core.results.quantities import RANK, make_row
from .._core.results.row import Row
from .exports import channel_after
from .record import DeviceRecord
from .rules import noise_of


def checked_rows(device: DeviceRecord) -> tuple[Row, ...]:
    """The rows of a model, once its parts are seen to fit together."""
    n = device.target.num_qubits
    one_of("scheduling", device.scheduling, SCHEDULINGS)
    if device.idle.num_qubits != n:
        raise LindbladError(
            f"The idle generator has {device.idle.num_qubits} qubits and the target {n}; a "
            "device's model covers all of its qubits."
        )
    for name, shape in (("prep_error", (n,)), ("readout_error", (n, 2))):
        chances = np.asarray(getattr(device, name), float)
        if chances.shape != shape or not ((chances >= 0) & (chances <= 1)).all():
            raise LindbladError(f"{name} must hold probabilities, in an array of shape {shape}.")
    for (name, qubits), gate in device.gates.items():
        if (name, qubits, len(qubits)) != (gate.name, gate.qubits, gate.error.num_qubits):
            raise LindbladError(
                f"The entry for {name} on {list(qubits)} has the error of another gate, or of "
                "another number of qubits; list each under its own name and qubits."
            )
    return tuple(device.rows or sorted(_exact_rows(device), key=lambda row: RANK[row.name]))


def _exact_rows(device: DeviceRecord) -> Iterator[Row]:
    idle, slow = device.idle, device.slow_noise
    for q in range(idle.num_qubits):
        values = {
            "T1": idle.t1(q),
            "T2": idle.t2(q),
            "detuning": idle.detuning(q),
            "quasi_static": slow.width(q),
            "parity_splitting": slow.splitting(q),
            "readout_error": np.mean(device.readout_error[q]),
        }
        yield from (make_row(name, (q,), value, 0.0) for name, value in values.items())
    pairs = {support for support in terms_of(idle).blocks if len(support) == 2}
    for pair in sorted(pairs.union(coupled_pairs(device.target, range(idle.num_qubits)) or ())):
        yield make_row("zz", pair, idle.zz(pair), 0.0)
    noise = noise_of(device)
    for gate in device.gates.values():
        d = 2 ** len(gate.qubits)
        error = (d - channel_after(noise, gate.name, gate.qubits).trace() / d) / (d + 1)
        yield make_row("gate_error", gate.qubits, error, 0.0, gate=gate.name)
