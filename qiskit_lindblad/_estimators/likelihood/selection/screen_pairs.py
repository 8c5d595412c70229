"""Cheap tests of every pair of qubits, which pick the pairs that deserve a full fit.

They only nominate. A nominated pair still has to pass the selection, whose thresholds count all
pairs, so a generous screen costs time and nothing else.
"""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from ...._algebra import paulis
from ...._algebra.paulis import Array
from ...._algebra.regions import Region
from ...._algebra.terms import H_Z
from ...._core.base import settings
from ...._core.data import ShadowData, circuits_of
from ...._core.parities import parities
from ...first_look import FirstLook
from ...parallel import Runner
from ...thresholds import z_threshold
from ..inference.region_tests import dependence, prepared_vectors
from ..layout import Model, Patch
from ..problem import Problem
from ..solving.linear import linearise

_FALSE_NOMINATIONS = 3.0
_PARTNERS = 5
_TURN = paulis.all_codes(1).tolist().index(H_Z)  # the column of a qubit's detuning


class Screen:
    """The measured covariance of every pair, in every circuit.

    Attributes:
        zz_errors: In Hz, how finely the last look at the residuals measured each pair's zz.
    """

    def __init__(self, data: ShadowData, look: FirstLook) -> None:
        self._data, self._look = data, look
        self.zz_errors = np.zeros(0)
        self._first, self._second = np.triu_indices(data.num_qubits, 1)
        self._products = parities(data, list(combinations(range(data.num_qubits), 2)))

    def _nominate(self, z: Array, threshold: float, known: Collection[Region]) -> set[Region]:
        """The pairs above the threshold that are among the strongest of either qubit."""
        matrix = np.zeros((self._data.num_qubits,) * 2)
        matrix[self._first, self._second] = matrix[self._second, self._first] = z
        for a, b in known:
            matrix[a, b] = matrix[b, a] = 0
        best = np.argsort(-matrix, axis=1)[:, :_PARTNERS].tolist()
        pairs = ((a, b) for a, row in enumerate(best) for b in row if matrix[a, b] > threshold)
        return {(min(pair), max(pair)) for pair in pairs}

    def correlated(self) -> set[Region]:
        """The pairs whose outcomes are correlated, judged without a model.

        Qubits with a common neighbour become correlated too, but later and more weakly, so pairs
        are ranked within the shortest window that shows them.
        """
        data, means = self._data, self._look.outcomes.astype(np.float32)
        shots = data.shots.astype(np.float32)[:, None]
        means = np.where(
            circuits_of(data).bases == settings.UNREAD, 1, means
        )  # so it has no covariance
        variance = 1 - means**2 + 4 / shots
        by_group = np.zeros((2, self._look.groups[-1] + 1, len(self._first)))
        for group in range(by_group.shape[1]):
            rows = np.flatnonzero(self._look.groups == group)
            a, b = means[rows][:, self._first], means[rows][:, self._second]
            scale = variance[rows][:, self._first] * variance[rows][:, self._second]
            chi2 = np.minimum((self._products[rows] - a * b) ** 2 * shots[rows] / scale, 1e6)
            by_group[:, group] = chi2.sum(axis=0), ((1 - a**2) * (1 - b**2) / scale).sum(axis=0)
        chi2, expected = by_group.cumsum(axis=1)
        z = (chi2 - expected * 1.02) / np.sqrt(3 * expected + 10)
        threshold = z_threshold(_FALSE_NOMINATIONS, z.size) + 1
        seen = z > threshold
        # An early, strong signal ranks highest.
        rank = np.where(
            seen.any(axis=0), 1 + (len(z) - seen.argmax(axis=0)) + np.tanh(z.max(axis=0) / 1e3), 0
        )
        nominated = self._nominate(rank, 0, ())
        matrix = dict(
            zip(zip(self._first.tolist(), self._second.tolist(), strict=True), rank, strict=True)
        )
        return _without_echoes(nominated, matrix)

    def unexplained(
        self, singles: Problem, model: Model, known: Collection[Region], runner: Runner
    ) -> set[Region]:
        """The pairs at which the residuals of a fitted model point.

        One test asks whether a qubit's rates depend on how another was prepared, which finds
        couplings. The other asks whether two qubits' noise goes together, which finds correlated
        dissipation.
        """
        n, count = self._data.num_qubits, len(self._data)
        patches, tasks = (singles.patch([r], model) for r in singles.regions), len(singles.regions)
        response = np.zeros((count, n, 12), np.float32)
        residual, weight, predicted = np.zeros((3, count, n), np.float32)
        for results in runner.map(_single_responses, patches, tasks, "Screening all pairs"):
            for q, *columns in results:
                for target, column in zip(
                    (response, residual, weight, predicted), columns, strict=True
                ):
                    target[: len(column), q] = column
        bloch, delays = prepared_vectors(singles.preps), singles.delays
        means = self._look.outcomes.astype(np.float32)
        per_time = np.where(delays > 0, 1 / delays.clip(min=1e-9), 0).astype(np.float32)
        per_time /= singles.shots.astype(np.float32) ** 1.5 / np.float32(singles.shots.max())
        field, joint, shifts, dephasing = np.zeros((4, n, n))
        flat = response.reshape(count, -1)
        squares = flat**2
        for a in singles.space.qubits:
            own = response[:, a]
            z = dependence(own * residual[:, a, None], own**2, bloch, delays)[0]
            field[a] = z.reshape(12, n, 3).max(axis=(0, 2))
            shifts[a] = z[_TURN, 2::3]
            later = slice(a + 1, n)
            connected = (
                self._products[:, self._first == a]
                - predicted[:, a, None] * (means[:, later] - predicted[:, later])
                - means[:, a, None] * predicted[:, later]
            )
            pull = np.repeat(
                connected * weight[:, later] * (weight[:, a] * per_time)[:, None], 12, axis=1
            )
            pull /= np.abs(pull).max(initial=1e-30)
            total = own.T @ (pull * flat[:, 12 * (a + 1) :])
            spread = (own**2).T @ (pull**2 * squares[:, 12 * (a + 1) :])
            z = np.abs(total) / np.sqrt(spread + 1e-20)
            joint[a, later] = z.reshape(12, -1, 12).max(axis=(0, 2))
            dephasing[a, later] = z[_TURN, _TURN::12]
        pairs = self._first, self._second
        others = np.maximum(np.maximum(field, field.T), joint)[pairs]
        likely = np.maximum(np.maximum(shifts, shifts.T), dephasing)[pairs]
        # ZZ and correlated dephasing are few and likely, so they do not pay for the 360 others.
        margin = np.maximum(
            others / z_threshold(_FALSE_NOMINATIONS, 360 * len(others)),
            likely / z_threshold(_FALSE_NOMINATIONS, 7 * len(others)),
        )
        information = squares[:, _TURN::12].sum(axis=0) / 3  # a third of the partner's states count
        sums = (information[self._first] + information[self._second])[
            information[self._first] * information[self._second] > 0
        ]
        self.zz_errors = 2 / np.pi / singles.unit / np.sqrt(sums.astype(float))
        return self._nominate(margin, 1, known)


def _without_echoes(pairs: set[Region], rank: dict[tuple[int, int], float]) -> set[Region]:
    """Put off pairs that a common neighbour may explain. If it does not, they come up again."""
    partners: dict[int, set[int]] = {}
    for a, b in pairs:
        partners.setdefault(a, set()).add(b)
        partners.setdefault(b, set()).add(a)

    def strength(a: int, b: int) -> float:
        return rank[min(a, b), max(a, b)]

    return {
        (a, b)
        for a, b in pairs
        if not any(
            min(strength(a, c), strength(b, c)) >= strength(a, b) + 1
            for c in partners[a] & partners[b]
        )
    }


def _single_responses(patch: Patch) -> list[tuple[int, Array, Array, Array, Array]]:
    """Each qubit's whitened derivatives and residuals, their weight, and its predictions."""
    return [
        (r.region[0], r.jacobian[:, 0, :12], r.residual[:, 0], r.whiten[:, 0, 0], r.predicted[:, 0])
        for r in linearise(patch, True, frozen=patch.parameters)
    ]
