"""A region's last pass: free all its terms about the sparse model, and test the fit."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, positions, subsets
from ..._algebra.terms import Key, is_hamiltonian
from .linear import NOISE_DRAWS, Linearised, cholesky, gram, linearise
from .problem import CONTRAST, OFFSET, Patch

_RIDGE = 10.0  # in the inverse of the longest delay: far wider than any useful error
_TRENDS = 40


@dataclass
class Share:
    """A region's share of the corrections to one support's coefficients."""

    codes: Array
    shift: Array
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


def examine(patch: Patch) -> list[Examined]:
    """Examine each region of a patch."""
    return [_examine(region, patch) for region in linearise(patch)]


def _examine(region: Linearised, patch: Patch) -> Examined:
    keys, own, size = region.keys, region.own, len(region.keys)
    chosen = [j for j, key in enumerate(keys[:own]) if key in patch.parameters]
    trends = (
        region.jacobian[:, :, chosen[:_TRENDS]] * region.delays.astype(np.float32)[:, None, None]
    )
    trends = trends.reshape(region.residual.size, -1)
    matrix, residual = region.matrix, region.residual.ravel()
    information = gram(matrix)
    # Terms elsewhere, and the preparation, are known from the joint fit.
    widths = np.array(
        [1.0 if k[1] in (OFFSET, CONTRAST) else 2 * patch.errors.get(k, 0) for k in keys]
    )
    precision = 1 / widths.clip(min=1e-9) ** 2
    precision[:own] = _RIDGE**-2 + 3e-6 * np.diag(information)[:own]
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

    cross = root.T @ (matrix.T @ trends)
    plain = gram(trends)
    unexplained = plain - cross.T @ cross + np.diag(1e-4 * np.diag(plain) + 1)
    pull = left @ trends
    trend = float(pull @ np.linalg.solve(unexplained, pull))

    left = left.reshape(region.residual.shape)
    coherent = [j for j, key in enumerate(keys[:own]) if is_hamiltonian(key)]
    turning = region.jacobian[:, :, coherent]
    scores = [np.einsum("cp,cpk->ck", left.astype(np.float32), turning), (turning**2).sum(axis=1)]
    by_delay = [np.bincount(region.groups, x) for x in ((left**2).sum(axis=1), region.expected)]
    surplus = np.mean(region.miss**2) * max(
        0.0, 1 - region.expected.sum() / (residual @ residual + 1e-300)
    )
    return Examined(
        region.region,
        _shares(region, step, root, precision),
        dispersion,
        excess,
        float(np.sqrt(surplus)),
        np.array(by_delay),
        (trend, trends.shape[1]),
        (float(explained @ explained), own - len(chosen)),
        [keys[j] for j in coherent],
        np.array(scores),
        float(region.truncation.max()),
        float(region.delays[-1]),
    )


def _shares(region: Linearised, step: Array, root: Array, precision: Array) -> dict[Region, Share]:
    own, root = region.own, root.astype(np.float32)
    covariance = root[:own] @ root.T
    from_ridge = covariance[:, :own] * np.sqrt(precision[:own]).astype(np.float32)
    parts = [step[:own, None].astype(np.float32), root[:own], from_ridge]
    if max(region.item.owners.values()) > 1:
        draws = region.rng.choice([-1, 1], (len(step), NOISE_DRAWS)).astype(np.float32)
        draws *= np.sqrt(precision / NOISE_DRAWS).astype(np.float32)[:, None]
        parts.append(covariance @ (region.sketch(region.jacobian) + draws))
    table, ends = np.hstack(parts), np.cumsum([part.shape[1] for part in parts])
    shares = {}
    for support, (codes, rows) in _peel(region, table).items():
        shift, factor, ridge, noise = np.split(rows, ends[:3], axis=1)
        variance, prior = (np.einsum("ij,ij->i", x, x).astype(float) for x in (factor, ridge))
        shared = region.item.owners[support] > 1
        shares[support] = Share(
            codes,
            shift[:, 0].astype(float),
            variance,
            prior > variance / 2,
            noise.copy() if shared else None,
        )
    return shares


def _peel(region: Linearised, table: Array) -> dict[Region, tuple[Array, Array]]:
    """This region's share of Algorithm 1, applied to the rows of ``table``.

    A region sees a subset's terms plus their diagonal extensions. The regions that hold the
    subset average that sum, and each takes off the extensions that it has measured.
    """
    qubits, size, owners = region.region, len(region.region), region.item.owners
    if not region.item.full:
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
