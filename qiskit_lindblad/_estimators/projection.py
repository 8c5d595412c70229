"""The nearest valid generator: a semidefinite program over local positive blocks."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region, components, maximal
from .._algebra.terms import G_XX, G_YY, Key, Pauli, entry_keys, is_hamiltonian, key_paulis
from .._core import jumps as operators
from .._core.fit import Spread
from .._core.model import Lindbladian

Block = tuple[Pauli, ...]

_CLARABEL_UP_TO = 16  # strings in a block; its cost grows as the sixth power
_JOINT_UP_TO = 48
_CORRELATED_UP_TO = 128  # entries
_WORTH_JOINING = 4.0


@dataclass
class Moved:
    """How far the projection moved the entries of some qubits, in squared standard errors."""

    qubits: Region
    distance: float
    entries: int


def project(
    values: Mapping[Key, float], spread: Spread, num_qubits: int, norm: str, symmetry_z: float
) -> tuple[Lindbladian, list[Moved]]:
    """The valid generator on the support of ``values`` that is nearest to them.

    Args:
        values: The selected coefficients, with the diagonal entries that the others need.
        spread: Their covariance.
        num_qubits: The width of the model.
        norm: ``"weighted"`` by the errors, or the paper's ``"max"``.
        symmetry_z: G[X,X] and G[Y,Y] of a qubit are made equal unless they differ by this many
            standard errors.
    """
    h = {key_paulis(key)[0]: complex(value) for key, value in values.items() if is_hamiltonian(key)}
    entries = [key for key in values if not is_hamiltonian(key)]
    groups = components(range(num_qubits), {support for support, _ in entries})
    home = {q: group for group in groups for q in group}
    members: dict[Region, list[Key]] = {}
    for key in sorted(entries):
        members.setdefault(home[key[0][0]], []).append(key)
    jumps, moves = [], []
    for group, keys in members.items():
        factor = spread.factor[[spread.row[key] for key in keys]]
        problem = _Problem(keys, np.array([values[key] for key in keys]), factor, norm, symmetry_z)
        local = _blocks(keys, maximal(support for support, _ in keys))
        matrices, distance = problem.solve(local)
        joint = _blocks(keys, [group])
        # Collective decay of three qubits is pairwise in G, yet no sum of two-qubit blocks.
        if distance > _WORTH_JOINING and joint != local and max(map(len, joint)) <= _JOINT_UP_TO:
            other, closer = problem.solve(joint)
            if closer < distance - _WORTH_JOINING:
                matrices, distance = other, closer
        scale = np.abs(problem.target).max()
        for block, matrix in matrices.items():
            # Clipping a larger block would fill in entries that were not selected.
            negligible = scale * (1e-7 if len(block) <= 2 else 1e-14)
            jumps += operators.from_block(block, matrix, negligible)
        moves.append(Moved(group, distance, len(keys)))
    return Lindbladian._from_sums(num_qubits, h, jumps), moves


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


class _Problem:
    """The entries of G on one connected set of qubits."""

    def __init__(self, keys: list[Key], target: Array, factor: Array, norm: str, z: float) -> None:
        self.index = {key: j for j, key in enumerate(keys)}
        self.target, self.norm = target, norm
        self.qubits = sorted({q for support, _ in keys for q in support})
        self.tied: set[Block] = set()
        for q in self.qubits:
            pair = [self.index.get(((q,), code), -1) for code in (G_XX, G_YY)]
            gap, error = target[pair] @ [1, -1], np.linalg.norm([1, -1] @ factor[pair])
            if min(pair) >= 0 and abs(gap) < z * error:
                self.tied.add((((q, 1),), ((q, 2),)))
        errors = np.linalg.norm(factor, axis=1)
        errors = errors.clip(min=1e-12 * np.abs(target).max() + np.finfo(float).tiny ** 0.25)
        self.whiten = sparse.diags_array(1 / errors)
        if len(keys) <= min(_CORRELATED_UP_TO, factor.shape[1] // 4) or len(keys) == factor.shape[1]:
            unit = factor / errors[:, None]
            correlation = unit @ unit.T + 1e-10 * np.eye(len(keys))
            self.whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / errors

    def _layout(self, block: Block) -> tuple[Array, sparse.csr_array]:
        """A block's selected entries, and the map from them to its flattened complex matrix."""
        size, entries = len(block), []
        for a in range(size):
            for b in range(a, size):
                if len(operators.support([block[a], block[b]])) <= 3:
                    real, imag, sign = entry_keys(block[a], block[b])
                    for key, phase in [(real, 1.0 if sign else 0.5), *[(imag, 1j * sign)] * abs(sign)]:
                        if key in self.index:
                            entries.append((self.index[key], a * size + b, b * size + a, phase))
        rows, upper, lower, phases = map(np.array, zip(*entries, strict=True))
        columns = np.tile(np.arange(len(rows)), 2)
        fill = (np.append(phases, phases.conj()), (np.append(upper, lower), columns))
        return rows, sparse.csr_array(fill, (size**2, len(rows)), complex)

    def solve(self, blocks: Sequence[Block]) -> tuple[dict[Block, Array], float]:
        """The positive blocks, and the squared weighted distance of their sum from the target."""
        layouts = [self._layout(block) for block in blocks]
        rows = np.concatenate([r for r, _ in layouts])
        parts = [self.target[r] for r, _ in layouts]
        matrices = [(fill @ x).reshape(len(b), -1) for b, (_, fill), x in zip(blocks, layouts, parts, strict=True)]
        if len(rows) > len(self.target) or any(np.linalg.eigvalsh(m)[0] < 0 for m in matrices):
            parts = self._optimise(blocks, layouts)
        total = np.bincount(rows, np.concatenate(parts), len(self.target))
        result = {}
        for block, (_, fill), x in zip(blocks, layouts, parts, strict=True):
            matrix = (fill @ x).reshape(len(block), -1)
            if block in self.tied:
                np.fill_diagonal(matrix, matrix.trace() / 2)
            result[block] = matrix - min(np.linalg.eigvalsh(matrix)[0], 0) * np.eye(len(block))
        return result, float(np.sum((self.whiten @ (total - self.target)) ** 2))

    def _optimise(
        self, blocks: Sequence[Block], layouts: Sequence[tuple[Array, sparse.csr_array]]
    ) -> list[Array]:
        import cvxpy as cp

        scale = np.abs(self.target).max()
        variables = [cp.Variable(len(rows)) for rows, _ in layouts]
        constraints = []
        for block, (_, fill), x in zip(blocks, layouts, variables, strict=True):
            re, im = (cp.reshape(part @ x, (len(block),) * 2, order="C") for part in (fill.real, fill.imag))
            constraints.append((cp.bmat([[re, -im], [im, re]]) if fill.imag.count_nonzero() else re) >> 0)
        rows = np.concatenate([r for r, _ in layouts])
        total = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        miss = total @ cp.hstack(variables) - self.target / scale
        weights = self.whiten / np.median(self.whiten.diagonal())
        cost = cp.norm_inf(miss) if self.norm == "max" else cp.norm2(weights @ miss)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        small = max(map(len, blocks)) <= _CLARABEL_UP_TO
        options = {"solver": cp.CLARABEL} if small else {"solver": cp.SCS, "eps": 1e-6}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**options)
            status = problem.status
        except cp.SolverError as error:
            status = str(error)
        nearly = status == cp.OPTIMAL_INACCURATE and all(c.violation() < 1e-4 for c in constraints)
        if status != cp.OPTIMAL and not nearly:
            raise LindbladError(
                f"The projection onto a valid generator failed for the data's qubits {self.qubits}: "
                f"{options['solver']} reports {status!r}. The data is intact; try the other "
                "`projection`, or select fewer terms."
            )
        return [np.asarray(x.value) * scale for x in variables]
