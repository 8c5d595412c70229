"""The parts of results as a file holds them: JSON for the header, and named arrays.

A saved ``LindbladFit`` has these members:

- header: ``model`` (a Lindbladian's header), ``method``, ``physical_qubits``, ``left_out``,
  ``findings``, ``space`` (what was searched), ``details``, and ``spread_keys`` as ``[qubits,
  code]``.
- header, from version 2: ``layer``; ``run``; ``instrument``, the pulse and readout parameters as
  ``[qubits, code, value]``; and ``quantities`` in each finding.
- header, from version 3: Optional: ``gates`` and ``gate_rows``, the results of a layer's variants,
  with their covariances in the member ``gate_spreads``.
- ``estimate_shape``: For each block, its numbers of qubits and of coefficients.
- ``estimate_qubits``, ``estimate_codes``, ``estimate_values``, ``stderr_values``: The blocks, end
  to end.
- ``spread_factor``: F, where F·Fᵀ is the covariance of the coefficients in ``spread_keys``.
- ``spread_null``: Optional, from version 2: likewise the part of that covariance which the data
  does not determine.
- ``slow_noise``: Optional, from version 2: Hz, indexed by value, error or limit; by width,
  splitting or RMS; and by qubit.
- ``readout_error``, ``readout_stderr``, ``prep_error``, ``prep_stderr``: By qubit.

On s qubits, a string is an integer with two bits for each qubit, the first lowest, and I, X, Y, Z =
0, 1, 2, 3. A code is r·4ˢ + c. It means h[r] if c = 0, Re G[r,c] if r ≤ c, and otherwise Im G[c,r].
Codes −6 and −7 are the slow noise's V and K, in angular frequency. ``_forward/parameters.py`` lists
the other negative codes.
"""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from typing import Any, TypeAlias

import numpy as np

from ..._algebra.paulis import Array
from ..generators.covariance import Covariance
from ..layers.gate_noise import GateNoise, Measured
from ..model import Lindbladian
from .findings import Finding
from .row import Row

Header: TypeAlias = dict[str, Any]


def pack_findings(findings: Iterable[Finding]) -> list[Header]:
    """Findings in types that JSON keeps."""
    return [asdict(finding) for finding in findings]


def unpack_findings(listed: Iterable[Header]) -> list[Finding]:
    """The inverse of :func:`pack_findings`."""
    return [Finding(**_with_tuples(finding)) for finding in listed]


def pack_rows(rows: Iterable[Row]) -> list[Header]:
    """Rows in types that JSON keeps."""
    return [asdict(row) | {"qubits": list(map(int, row.qubits))} for row in rows]


def unpack_rows(listed: Iterable[Header]) -> tuple[Row, ...]:
    """The inverse of :func:`pack_rows`."""
    return tuple(Row(**_with_tuples(row)) for row in listed)


def _with_tuples(entry: Header) -> Header:
    """JSON turns tuples into lists; this turns them back."""
    return {name: _tupled(value) for name, value in entry.items()}


def _tupled(value: object) -> object:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def pack_covariance(name: str, covariance: Covariance) -> tuple[Header, dict[str, Array]]:
    """A covariance, under keys that begin with ``name``."""
    arrays = {f"{name}_factor": covariance.factor}
    if covariance.null is not None:
        arrays[f"{name}_null"] = covariance.null
    return {f"{name}_keys": covariance.keys}, arrays


def unpack_covariance(name: str, header: Header, arrays: Mapping[str, Array]) -> Covariance:
    """The inverse of :func:`pack_covariance`."""
    keys = [(tuple(support), code) for support, code in header[f"{name}_keys"]]
    return Covariance(keys, arrays[f"{name}_factor"], arrays.get(f"{name}_null"))


def pack_model(model: Lindbladian) -> Header:
    """A generator in types that JSON keeps."""
    return model._pack()[0]


def unpack_model(header: Header) -> Lindbladian:
    """The inverse of :func:`pack_model`."""
    return Lindbladian._unpack(header, {})


def pack_gates(noises: Iterable[GateNoise]) -> tuple[list[Header], dict[str, Array]]:
    """The errors of gates. All their covariances share one array."""
    listed, parts = [], [np.zeros(0)]
    for noise in noises:
        keys, arrays = ({}, {}) if noise.spread is None else pack_covariance("spread", noise.spread)
        parts += [array.ravel() for array in arrays.values()]
        listed.append(
            {f.name: getattr(noise, f.name) for f in fields(noise)}
            | {
                "error": pack_model(noise.error),
                "spread": keys | {"shapes": {name: a.shape for name, a in arrays.items()}},
                "crosstalk": [[pair, *phase] for pair, phase in noise.crosstalk.items()],
            }
        )
    return listed, {"gate_spreads": np.concatenate(parts)}


def unpack_gates(listed: Iterable[Header], arrays: Mapping[str, Array]) -> tuple[GateNoise, ...]:
    """The inverse of :func:`pack_gates`."""
    rest, noises = arrays["gate_spreads"], []
    for entry in listed:
        own = {}
        for name, shape in entry["spread"]["shapes"].items():
            flat, rest = np.split(rest, [np.prod(shape)])
            own[name] = flat.reshape(shape)
        parts: Header = {
            "error": unpack_model(entry["error"]),
            "spread": unpack_covariance("spread", entry["spread"], own) if own else None,
            "turning_swap": Measured(*entry["turning_swap"]),
            "leakage": Measured(*entry["leakage"]),
            "crosstalk": {tuple(pair): Measured(*phase) for pair, *phase in entry["crosstalk"]},
        }
        noises.append(GateNoise(**_with_tuples(entry) | parts))
    return tuple(noises)
