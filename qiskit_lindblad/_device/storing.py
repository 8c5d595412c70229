"""A device's model as a file holds it.

The members are:

- header: ``idle`` (a ``Lindbladian``), ``gates``, ``target``, ``rows``, ``findings``, ``run`` and
  ``spread_keys``; from version 2 also ``scheduling`` and ``pulse_width``. A model of version 1
  keeps the timing that it had: as soon as possible, with each pulse at its centre.
- ``slow_noise``, ``prep_error``, ``readout_error``, and their errors: By physical qubit.
- ``spread_factor``, ``spread_null``, ``gate_spreads``: The covariances of the idle parameters, and
  of each gate's.
- ``fit``: The file of the idle fit, as bytes.

The ``run`` of a device's counts and model has ``calibration``, a record of all that the backend
published, with its own version. Version 2 of that adds ``scheduling``, and the target's
``angle_bounds``.
"""

import io
from collections.abc import Mapping

import numpy as np

from .._algebra.paulis import Array
from .._backend.calibration import build_target, describe_target
from .._backend.timing import ASAP
from .._core.base.provenance import RunInfo
from .._core.fit import LindbladFit
from .._core.generators.slow_noise import SlowNoise
from .._core.layers.gate_noise import Measured
from .._core.model import set_omits_slow_noise
from .._core.results import packing
from .._core.results.packing import Header
from .record import DeviceRecord

_BY_QUBIT = ("prep_error", "prep_stderr", "readout_error", "readout_stderr")


def pack(device: DeviceRecord) -> tuple[Header, dict[str, Array]]:
    """The header and the arrays. The idle fit is a file of its own among the latter."""
    gates, arrays = packing.pack_gates(device.gates.values())
    header: Header = {
        "idle": packing.pack_model(device.idle),
        "gates": gates,
        "target": describe_target(device.target),
        "rows": packing.pack_rows(device.rows),
        "findings": packing.pack_findings(device.findings),
        "run": device.run.to_header(),
        "scheduling": device.scheduling,
        "pulse_width": list(device.pulse_width),
    }
    slow, qubits = device.slow_noise, range(device.target.num_qubits)
    arrays["slow_noise"] = np.array([(slow.width(q), slow.splitting(q)) for q in qubits]).T
    arrays |= {name: own for name in _BY_QUBIT if (own := getattr(device, name)) is not None}
    if device.spread is not None:
        keys, factors = packing.pack_covariance("spread", device.spread)
        header, arrays = header | keys, arrays | factors
    if device.fit is not None:
        stream = io.BytesIO()
        device.fit.save(stream)
        arrays["fit"] = np.frombuffer(stream.getvalue(), np.uint8)
    return header, arrays


def unpack(header: Header, arrays: Mapping[str, Array]) -> DeviceRecord:
    """The inverse of :func:`pack`."""
    idle, slow = packing.unpack_model(header["idle"]), SlowNoise(*arrays["slow_noise"])
    set_omits_slow_noise(idle, bool(slow))
    return DeviceRecord(
        idle,
        slow,
        {(gate.name, gate.qubits): gate for gate in packing.unpack_gates(header["gates"], arrays)},
        arrays["prep_error"],
        arrays["readout_error"],
        build_target(header["target"]),
        packing.unpack_covariance("spread", header, arrays) if "spread_keys" in header else None,
        arrays.get("prep_stderr"),
        arrays.get("readout_stderr"),
        packing.unpack_rows(header["rows"]),
        packing.unpack_findings(header["findings"]),
        LindbladFit.load(io.BytesIO(arrays["fit"].tobytes())) if "fit" in arrays else None,
        RunInfo.from_header(header["run"]),
        header.get("scheduling", ASAP),
        Measured(*header.get("pulse_width", ())),
    )
