"""A region's last pass: free all its terms about the sparse model, and test the fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...._algebra import paulis
from ...._algebra.paulis import Array
from ...._algebra.regions import Region, positions, subsets
from ...._algebra.terms import Key, Terms, is_hamiltonian
from ...._forward.parameters import Role, generator, kind_of, role_of, tells_echo_apart
from ..layout import ByQubit, Observed, Subsystem
from ..solving.equations import ridge
from ..solving.linear import NOISE_DRAWS, LinearisedRegion, sketch
from ..solving.matrices import cholesky, gram
from .qubit_tests import QubitTests, qubit_tests

_RIDGE = 10.0  # in the inverse of the longest delay: far wider than any useful error
_ROUNDING = 3e-6  # of a column's information: what single precision leaves of a gauge
_HELD = 1e-9  # the width of what may not move
_KNOWN_WITHIN = 2.0  # errors of the joint fit, which came partly from this region's own counts
_TRENDS = 40  # terms that are tested for changing with the delay; more only cost time
_TREND_RIDGE = 1e-4  # a trend with less than this share left only repeats the other columns


@dataclass
class Share:
    """A region's share of the estimates of one support's coefficients."""

    codes: Array
    values: Array
    variance: Array
    undetermined: Array
    noise: Array | None  # draws, where other regions have a share too


@dataclass
class Examined:
    """A region's estimates and test statistics."""

    region: Region
    shares: dict[Region, Share]
    dispersion: float  # χ² over its expectation
    excess: float  # the same in standard deviations
    residual: float  # the RMS excess residual of the parities
    by_delay: Array  # χ² and its expectation, for each group of delays
    trend: tuple[float, int]  # χ² and degrees of freedom of rates that change with the delay
    remainder: tuple[float, int]  # the same for the terms that were not selected
    coherent: list[Key]
    scores: Array  # (score or information, circuits, coherent terms)
    truncation: float
    reach: float  # the longest delay used
    qubits: list[QubitTests]


def _precision(
    region: LinearisedRegion, subsystem: Subsystem, errors: Mapping[Key, float]
) -> Array:
    """How firmly each column is held.

    The region's own readout, pulses and slow noise are as free as in the joint fit. Terms
    elsewhere, and the preparation, are known from it. What is not selected stays at zero, and so
    do the tied parameters that the region's own terms repeat.
    """
    widths = [_width(key, region.item, subsystem, errors) for key in region.keys[region.own :]]
    return np.append(np.zeros(region.own), np.maximum(widths, _HELD) ** -2.0)


def _width(key: Key, item: Observed, subsystem: Subsystem, errors: Mapping[Key, float]) -> float:
    parameters, kind, role = subsystem.parameters, kind_of(key), role_of(key)
    held_at_zero = role is Role.VARIANCE or tells_echo_apart(key)
    if key not in parameters or (held_at_zero and not parameters[key]):
        return 0.0
    own = set(item.region).issuperset(key[0])
    if own and kind.in_generator and item.candidates is None:
        return 0.0
    if own and role is not Role.PREP and (kind.prior or kind.power == 0):
        return ridge(key, parameters, 1.0) ** -0.5
    return _KNOWN_WITHIN * errors.get(key, 0.0)


def _trend(
    region: LinearisedRegion, chosen: list[int], root: Array, left: Array
) -> tuple[float, int]:
    """The χ² and degrees of freedom of letting the terms ``chosen`` grow with the delay."""
    trends = np.take(region.jacobian, chosen[:_TRENDS], axis=2)
    trends = (trends * region.delays.astype(np.float32)[:, None, None]).reshape(left.size, -1)
    cross, plain = root.T @ (region.matrix.T @ trends), gram(trends)
    damping, pull = _TREND_RIDGE * np.diag(plain) + 1, left @ trends
    inverse = np.linalg.inv(plain - cross.T @ cross + np.diag(damping))
    return float(pull @ inverse @ pull), round(len(pull) - damping @ inverse.diagonal())


def examine(
    region: LinearisedRegion, subsystem: Subsystem, errors: Mapping[Key, float], left: Array
) -> Examined:
    """Examine a region. ``left`` are its residuals after a step in the selected parameters."""
    keys, own, size = region.keys, region.own, len(region.keys)
    qubits = [qubit_tests(region, q, left, subsystem) for q in region.item.speaks_for]
    terms = generator(ByQubit(subsystem.parameters).near(region.region), subsystem.ties)
    chosen = [
        j for j, key in enumerate(keys[:own]) if key in subsystem.parameters or terms.get(key)
    ]
    matrix, residual = region.matrix, region.residual.ravel()
    information = region.information.copy()
    precision = _precision(region, subsystem, errors)
    precision[:own] = _RIDGE**-2 + _ROUNDING * np.diag(information)[:own]
    information[np.diag_indices(size)] += precision
    root = linalg.lapack.dtrtri(cholesky(information), lower=1)[0].T  # covariance: root @ root.T
    score = (residual.astype(np.float32) @ matrix).astype(float)
    explained = score @ root
    step = root @ explained
    left = residual - matrix @ step.astype(np.float32)
    chi2 = float(left @ left)
    dispersion, excess = region.dispersion(
        chi2, size - precision @ np.einsum("ij,ij->i", root, root)
    )

    trend = _trend(region, chosen, root, left)
    left = left.reshape(region.residual.shape)
    coherent = [j for j, key in enumerate(keys[:own]) if is_hamiltonian(key)]
    turning = np.take(region.jacobian, coherent, axis=2)
    scores = [
        np.einsum("cp,cpk->ck", left.astype(np.float32), turning),
        np.einsum("cpk,cpk->ck", turning, turning),
    ]
    by_delay = [
        np.bincount(region.groups, x) for x in ((left**2).sum(axis=1), region.expected.sum(axis=1))
    ]
    surplus = (
        np.sum(region.miss**2)
        / max(region.valid.sum(), 1)
        * max(0.0, 1 - region.expected.sum() / (residual @ residual + 1e-300))
    )
    return Examined(
        region.region,
        _shares(region, step, root, precision, terms),
        dispersion,
        excess,
        float(np.sqrt(surplus)),
        np.array(by_delay),
        trend,
        (float(explained @ explained), own - len(chosen)),
        [keys[j] for j in coherent],
        np.array(scores),
        float(region.truncation.max()),
        float(region.delays[-1]),
        qubits,
    )


def _shares(
    region: LinearisedRegion, step: Array, root: Array, precision: Array, terms: Terms
) -> dict[Region, Share]:
    own, root = region.own, root.astype(np.float32)
    covariance = root[:own] @ root.T
    from_ridge = covariance[:, :own] * np.sqrt(precision[:own]).astype(np.float32)
    parts = [step[:own, None].astype(np.float32), root[:own], from_ridge]
    if max(region.item.owners.values()) > 1:
        rng = np.random.default_rng([0, *region.region])
        draws = (2 * rng.integers(2, size=(len(step), NOISE_DRAWS), dtype=np.int8) - 1).astype(
            np.float32
        )
        draws *= np.sqrt(precision / NOISE_DRAWS).astype(np.float32)[:, None]
        parts.append(covariance @ (sketch(region.jacobian, region.noise, region.rows) + draws))
    table, ends = np.hstack(parts), np.cumsum([part.shape[1] for part in parts])
    shares = {}
    for support, (codes, rows) in _peel(region, table).items():
        shift, factor, damped, noise = np.split(rows, ends[:3], axis=1)
        variance, prior = (np.einsum("ij,ij->i", x, x).astype(float) for x in (factor, damped))
        shared = region.item.owners[support] > 1
        shares[support] = Share(
            codes,
            terms.on(support, codes) / region.item.owners[support] + shift[:, 0],
            variance,
            prior > variance / 2,
            noise.copy() if shared else None,
        )
    return shares


def _peel(region: LinearisedRegion, table: Array) -> dict[Region, tuple[Array, Array]]:
    """This region's share of Algorithm 1, applied to the rows of ``table``.

    A region sees a subset's terms plus their diagonal extensions. The regions that hold the
    subset average that sum, and each takes off the extensions that it has measured.
    """
    qubits, size, owners = region.region, len(region.region), region.item.owners
    if region.item.candidates is not None:
        supports = [key[0] for key in region.keys[: region.own]]
        return {
            s: (paulis.exact_codes(len(s), True), table[[x == s for x in supports]] / owners[s])
            for s in set(supports)
        }
    chi = np.zeros((16**size, table.shape[1]), np.float32)
    chi[paulis.all_codes(size)] = table
    chi = chi.reshape(4**size, 4**size, -1)
    done: dict[Region, Array] = {}
    result = {}
    for part in reversed(subsets(qubits)):
        value = paulis.partial_trace(chi, size, positions(part, qubits)) / owners[part]
        for larger, extension in done.items():
            if set(part) < set(larger):
                value -= paulis.partial_trace(extension, len(larger), positions(part, larger))
        codes = paulis.exact_codes(len(part))
        flat = value.reshape(16 ** len(part), -1)
        flat[np.setdiff1d(np.arange(len(flat)), codes)] = 0
        done[part], result[part] = value, (codes, flat[codes])
    return result
