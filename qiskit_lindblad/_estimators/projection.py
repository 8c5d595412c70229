"""The nearest valid generator: a semidefinite program over local positive blocks."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse, special

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import MAX_LOCALITY, Region, components, maximal
from .._algebra.terms import G_XX, G_YY, Key, Pauli, entry_keys, is_hamiltonian, key_paulis
from .._core.base.grouping import group_by
from .._core.generators import jumps as operators
from .._core.generators.covariance import Covariance
from .._core.model import Lindbladian, from_sums

Block = tuple[Pauli, ...]

_CLARABEL_UP_TO = 16  # strings in a block; its cost grows as the sixth power
_JOINT_UP_TO = 48  # strings; SCS takes minutes beyond
_CORRELATED_UP_TO = 64  # entries; the noise draws must far outnumber them
_TIED = 1e-6  # the relative variance between entries that the fit moves as one
_IMPLAUSIBLE = 0.01  # the p-value of a distance below which the support may widen
_WORTH_WIDENING = 6.0  # squared standard errors
_CUTS = (3.0, 2.0, 1.0)  # z scores: the fewest further entries that will do are admitted
_SOLVER_NOISE, _ROUNDING = 1e-7, 1e-14  # relative sizes of eigenvalues that are taken for zero
_POSITIVE_WITHIN = 1e-9  # relative; a block this nearly positive needs no solver
_FINEST_ERROR = 1e-12  # relative to the largest entry, so that exact data has finite weights
_SCS_TOLERANCE, _TOLERATED_VIOLATION = 1e-6, 1e-4  # both far below any statistical error


@dataclass
class Moved:
    """How far the projection moved the entries of some qubits, in squared standard errors."""

    qubits: Region
    distance: float
    entries: int


def project(
    values: Mapping[Key, float],
    covariance: Covariance,
    others: Callable[[Key], tuple[float, float]],
    num_qubits: int,
    norm: str,
    symmetry_z: float,
) -> tuple[Lindbladian, list[Moved]]:
    """The valid generator on the support of ``values`` that is nearest to them.

    Args:
        values: The selected coefficients, with the diagonal entries that the others need.
        covariance: Their covariance.
        others: The estimate and the error of a coefficient that was not selected.
        num_qubits: The width of the model.
        norm: ``"weighted"`` by the errors, or the paper's ``"max"``.
        symmetry_z: G[X,X] and G[Y,Y] of a qubit are made equal unless they differ by this many
            standard errors.
    """
    h = {key_paulis(key)[0]: complex(value) for key, value in values.items() if is_hamiltonian(key)}
    entries = [key for key in values if not is_hamiltonian(key)]
    groups = components(range(num_qubits), {support for support, _ in entries})
    home = {q: group for group in groups for q in group}
    jumps, moves = [], []
    for group, keys in group_by(sorted(entries), lambda key: home[key[0][0]]).items():
        selected = {key: values[key] for key in keys}
        factor = covariance.factor[[covariance.row[key] for key in keys]]
        best = _nearest(selected, factor, group, others, norm, symmetry_z)
        scale = max(map(abs, selected.values()))
        for block, matrix in best.matrices.items():
            # Clipping a larger block would fill in entries that were not selected.
            negligible = scale * (_SOLVER_NOISE if len(block) <= 2 else _ROUNDING)
            jumps += operators.from_block(block, matrix, negligible)
        moves.append(Moved(group, best.distance, len(best.values)))
    return from_sums(num_qubits, h, jumps), moves


def _nearest(
    selected: dict[Key, float],
    factor: Array,
    group: Region,
    others: Callable[[Key], tuple[float, float]],
    norm: str,
    z: float,
) -> "_Projected":
    """Solve on the selected support, and widen that only as far as the estimate demands.

    Collective decay of three qubits is pairwise in G, yet no sum of two-qubit blocks. And a jump
    with many strings has weak entries without which its strong ones are not positive.
    """

    def solve(blocks: list[Block], extra: Mapping[Key, tuple[float, float]]) -> _Projected:
        return _ProjectionProblem(selected, factor, extra, norm, z).solve(blocks)

    keys = list(selected)
    local, joint = _blocks(keys, maximal(support for support, _ in keys)), _blocks(keys, [group])
    options = [local] + [joint] * (joint != local and max(map(len, joint)) <= _JOINT_UP_TO)
    best = solve(local, {})
    if len(options) > 1 and best.distance > _WORTH_WIDENING:
        best = min(
            best, solve(joint, {}), key=lambda s: s.distance + _WORTH_WIDENING * (s is not best)
        )
    for blocks in options:
        if best.distance < special.chdtri(len(best.values), _IMPLAUSIBLE):
            break
        inside = {key for block in blocks for key, *_ in _entries(block)}.difference(keys)
        extra = {key: pair for key in sorted(inside) if np.isfinite((pair := others(key))[1])}
        widest = solve(blocks, extra) if extra else best
        if widest.distance < best.distance - _WORTH_WIDENING:
            best = _narrowest(partial(solve, blocks), extra, widest)
    return best


def _narrowest(
    solve: Callable[[Mapping[Key, tuple[float, float]]], "_Projected"],
    extra: Mapping[Key, tuple[float, float]],
    widest: "_Projected",
) -> "_Projected":
    """The solution with the fewest of the ``extra`` entries that is plausible."""
    for cut in _CUTS:
        found = solve({k: v for k, v in extra.items() if abs(widest.values[k]) > cut * v[1]})
        if found.distance < max(widest.distance, special.chdtri(len(found.values), _IMPLAUSIBLE)):
            return found
    return widest


def _entries(block: Block) -> Iterator[tuple[Key, int, int, complex]]:
    """Each real entry of a block: its key, its place, and what it adds there."""
    for a, b in combinations_with_replacement(range(len(block)), 2):
        if len(operators.support([block[a], block[b]])) <= MAX_LOCALITY:
            real, imag, sign = entry_keys(block[a], block[b])
            yield real, a, b, 1.0 if sign else 0.5
            if sign:
                yield imag, a, b, 1j * sign


def _blocks(keys: Sequence[Key], regions: Sequence[Region]) -> list[Block]:
    """Within each region, the sets of strings that selected entries connect."""
    found = set()
    for region in regions:
        pairs = [key_paulis(key) for key in keys if set(key[0]) <= set(region)]
        strings = sorted({string for pair in pairs for string in pair})
        index = {string: j for j, string in enumerate(strings)}
        for group in components(index.values(), [(index[p], index[q]) for p, q in pairs]):
            found.add(tuple(strings[j] for j in group))
    return sorted(b for b in found if not any(set(b) < set(other) for other in found))


@dataclass
class _Projected:
    matrices: dict[Block, Array]
    distance: float
    values: dict[Key, float]


class _ProjectionProblem:
    """The entries of G on one connected set of qubits."""

    def __init__(
        self,
        selected: Mapping[Key, float],
        factor: Array,
        unselected: Mapping[Key, tuple[float, float]],
        norm: str,
        z: float,
    ) -> None:
        keys = list(selected)
        self.index = {key: j for j, key in enumerate([*keys, *unselected])}
        self.target = target = np.array([*selected.values(), *(v for v, _ in unselected.values())])
        self.norm = norm
        self.qubits = sorted({q for support, _ in keys for q in support})
        self.tied: set[Block] = set()
        for q in self.qubits:
            x, y = (self.index.get(((q,), code), -1) for code in (G_XX, G_YY))
            if min(x, y) >= 0 and abs(target[x] - target[y]) <= z * np.linalg.norm(
                factor[x] - factor[y]
            ):
                self.tied.add((((q, 1),), ((q, 2),)))
        errors = np.linalg.norm(factor, axis=1)
        errors = errors.clip(
            min=_FINEST_ERROR * np.abs(target).max() + np.finfo(float).tiny ** 0.25
        )
        own: Array | sparse.dia_array = sparse.diags_array(1 / errors)
        if len(keys) <= _CORRELATED_UP_TO:
            unit = factor / errors[:, None]
            correlation = unit @ unit.T + _TIED * np.eye(len(keys))
            own = np.linalg.inv(np.linalg.cholesky(correlation)) / errors
        rest = [np.array([[1 / error]]) for _, error in unselected.values()]
        self.whiten = sparse.csr_array(sparse.block_diag([own, *rest]))

    def _layout(self, block: Block) -> tuple[Array, sparse.csr_array]:
        """A block's selected entries, and the map from them to its flattened complex matrix."""
        size = len(block)
        entries = [
            (self.index[key], a * size + b, b * size + a, phase)
            for key, a, b, phase in _entries(block)
            if key in self.index
        ]
        rows, upper, lower, phases = map(np.array, zip(*entries, strict=True))
        columns = np.tile(np.arange(len(rows)), 2)
        fill = (np.append(phases, phases.conj()), (np.append(upper, lower), columns))
        return rows, sparse.csr_array(fill, (size**2, len(rows)), complex)

    def solve(self, blocks: Sequence[Block]) -> _Projected:
        """Find the positive blocks whose sum is nearest to the target."""
        layouts = [self._layout(block) for block in blocks]
        rows = np.concatenate([r for r, _ in layouts])
        parts = [self.target[r] for r, _ in layouts]
        matrices = [
            (fill @ x).reshape(len(b), -1)
            for b, (_, fill), x in zip(blocks, layouts, parts, strict=True)
        ]
        if len(rows) > len(self.target) or any(
            np.linalg.eigvalsh(m)[0] < -_POSITIVE_WITHIN * np.abs(m).max() for m in matrices
        ):
            parts = self._optimise(blocks, layouts)
        total = np.bincount(rows, np.concatenate(parts), len(self.target))
        result = {}
        for block, (_, fill), x in zip(blocks, layouts, parts, strict=True):
            matrix = (fill @ x).reshape(len(block), -1)
            if block in self.tied:
                np.fill_diagonal(matrix, matrix.trace() / 2)
            result[block] = matrix - min(np.linalg.eigvalsh(matrix)[0], 0) * np.eye(len(block))
        distance = float(np.sum((self.whiten @ (total - self.target)) ** 2))
        return _Projected(result, distance, dict(zip(self.index, total.tolist(), strict=True)))

    def _optimise(
        self, blocks: Sequence[Block], layouts: Sequence[tuple[Array, sparse.csr_array]]
    ) -> list[Array]:
        import cvxpy as cp

        scale = np.abs(self.target).max()
        variables = [cp.Variable(len(rows)) for rows, _ in layouts]
        constraints = []
        for block, (_, fill), x in zip(blocks, layouts, variables, strict=True):
            re, im = (
                cp.reshape(part @ x, (len(block),) * 2, order="C")
                for part in (fill.real, fill.imag)
            )
            constraints.append(
                (cp.bmat([[re, -im], [im, re]]) if fill.imag.count_nonzero() else re) >> 0
            )
        rows = np.concatenate([r for r, _ in layouts])
        total = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        miss = total @ cp.hstack(variables) - self.target / scale
        weights = self.whiten / np.median(self.whiten.diagonal())
        cost = cp.norm_inf(miss) if self.norm == "max" else cp.norm2(weights @ miss)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        small = max(map(len, blocks)) <= _CLARABEL_UP_TO
        options = {"solver": cp.CLARABEL} if small else {"solver": cp.SCS, "eps": _SCS_TOLERANCE}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**options)
            status = problem.status
        except cp.SolverError as error:
            status = str(error)
        nearly = status == cp.OPTIMAL_INACCURATE and all(
            c.violation() < _TOLERATED_VIOLATION for c in constraints
        )
        if status != cp.OPTIMAL and not nearly:
            raise LindbladError(
                f"The projection onto a valid generator failed for model qubits {self.qubits}: "
                f"{options['solver']} reports {status!r}. The data is intact; try the other "
                "`projection`, or select fewer terms."
            )
        return [np.asarray(x.value) * scale for x in variables]
