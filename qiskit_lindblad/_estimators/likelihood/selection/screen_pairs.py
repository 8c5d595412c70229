"""Cheap tests of every pair of qubits, which pick those that deserve a full fit or a closer look.

They only nominate. A nominated pair still has to pass the selection, whose thresholds count all
pairs, so a generous screen costs time and nothing else.
"""

from collections.abc import Collection
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ...._algebra import paulis
from ...._algebra.paulis import Floats
from ...._algebra.regions import Region, graph_of
from ...._algebra.terms import H_Z, Key
from ...._core.base import settings
from ...._core.data import ShadowData, circuits_of
from ...._core.parities import parities
from ...._forward.parameters import Role, role_of
from ...first_look import FirstLook
from ...parallel import Runner
from ...thresholds import z_threshold
from .. import tuning
from ..inference.region_tests import dependence, prepared_vectors
from ..layout import Model, Subsystem
from ..problem import Problem
from ..solving.joint import Joint, Solution
from ..solving.linear import linearise

_FALSE_NOMINATIONS = 3.0  # that each test is expected to make; one costs a region's fit
_PARTNERS = 5  # nominated for each qubit in a round: above any coupling map's degree
_PADDING = 4  # shots' worth of variance, for an outcome that has never varied
_MOST_CHI2 = 1e6  # of one circuit; keeps single precision finite
# A circuit's χ² is only roughly that of a Gaussian: its mean may be so much higher, its variance
# so many times its mean, and a sum of few terms has a heavier tail, by this much variance.
_BIAS, _SPREAD, _TAIL = 1.02, 3, 10
_SATURATION = 1e3  # the z score up to which strength ranks pairs that show equally early
_TERMS = 12  # of one qubit
_LIKELY_TESTS = 7  # of a pair: a shift of either qubit in three windows, and correlated dephasing
_OTHER_TESTS = 360  # of a pair: 12 terms by 3 axes by 3 windows of either qubit, and 12 by 12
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

    def _nominate(self, z: Floats, threshold: float, known: Collection[Region]) -> set[Region]:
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
        unread = circuits_of(data).bases == settings.UNREAD
        means = np.where(unread, 1, means)  # so that they have no covariance
        variance = 1 - means**2 + _PADDING / shots
        by_group = np.zeros((2, self._look.groups[-1] + 1, len(self._first)))
        for group in range(by_group.shape[1]):
            rows = np.flatnonzero(self._look.groups == group)
            a, b = means[rows][:, self._first], means[rows][:, self._second]
            scale = variance[rows][:, self._first] * variance[rows][:, self._second]
            chi2 = np.minimum((self._products[rows] - a * b) ** 2 * shots[rows] / scale, _MOST_CHI2)
            by_group[:, group] = chi2.sum(axis=0), ((1 - a**2) * (1 - b**2) / scale).sum(axis=0)
        chi2, expected = by_group.cumsum(axis=1)
        z = (chi2 - expected * _BIAS) / np.sqrt(_SPREAD * expected + _TAIL)
        threshold = z_threshold(_FALSE_NOMINATIONS, z.size) + 1
        seen = z > threshold
        # An early, strong signal ranks highest.
        rank = np.where(
            seen.any(axis=0),
            1 + (len(z) - seen.argmax(axis=0)) + np.tanh(z.max(axis=0) / _SATURATION),
            0,
        )
        nominated = self._nominate(rank, 0, ())
        matrix = dict(
            zip(zip(self._first.tolist(), self._second.tolist(), strict=True), rank, strict=True)
        )
        return _without_indirect(nominated, matrix)

    def unexplained(
        self, singles: Problem, model: Model, known: Collection[Region], runner: Runner
    ) -> set[Region]:
        """The pairs at which the residuals of a fitted model point.

        One test asks whether a qubit's rates depend on how another was prepared, which finds
        couplings. The other asks whether two qubits' noise goes together, which finds correlated
        dissipation.
        """
        fitted, n = _QubitResiduals(singles, model, runner), self._data.num_qubits
        field, joint, shifts, dephasing = np.zeros((4, n, n))
        means = self._look.outcomes.astype(np.float32)
        for a in singles.space.qubits:
            field[a], shifts[a] = fitted.dependence(a)
            z = fitted.together(a, self._products[:, self._first == a], means)
            joint[a, a + 1 :], dephasing[a, a + 1 :] = z.max(axis=(0, 2)), z[_TURN, :, _TURN]
        pairs = self._first, self._second
        others = np.maximum(np.maximum(field, field.T), joint)[pairs]
        likely = np.maximum(np.maximum(shifts, shifts.T), dephasing)[pairs]
        # ZZ and correlated dephasing are few and likely, so they do not pay for the others.
        margin = np.maximum(
            others / z_threshold(_FALSE_NOMINATIONS, _OTHER_TESTS * len(others)),
            likely / z_threshold(_FALSE_NOMINATIONS, _LIKELY_TESTS * len(others)),
        )
        information = fitted.zz_information()
        measured = (information * information.T)[pairs] > 0
        sums = (information + information.T)[pairs][measured]
        self.zz_errors = 2 / np.pi / singles.unit / np.sqrt(sums.astype(float))
        return self._nominate(margin, 1, known)


class _QubitResiduals:
    """Each qubit's whitened residuals under a model, and their derivatives by its own terms."""

    def __init__(self, singles: Problem, model: Model, runner: Runner) -> None:
        self._singles, (count, n) = singles, singles.preps.shape
        subsystems = (singles.subsystem([r], model) for r in singles.regions)
        tasks = len(singles.regions)
        self._response = np.zeros((count, n, _TERMS), np.float32)
        self._residual, self._weight, self._predicted = np.zeros((3, count, n), np.float32)
        targets = self._response, self._residual, self._weight, self._predicted
        for results in runner.map(_single_responses, subsystems, tasks, "Screening all pairs"):
            for q, *columns in results:
                for target, column in zip(targets, columns, strict=True):
                    target[: len(column), q] = column
        self._squares = self._response**2
        self._starts = prepared_vectors(singles.preps).reshape(count, n, 3)
        self._lasting = self._starts.copy()
        self._lasting[singles.echoes > 0, 1:] = 0  # a partner's pulses undo what its Y and Z do
        delays, shots = singles.delays, singles.shots
        per_time = np.divide(1, delays, np.zeros(count), where=delays > 0)
        self._per_time = (per_time * shots.max() / shots**1.5).astype(np.float32)

    def dependence(self, qubit: int) -> tuple[Floats, Floats]:
        """The z score of each partner's preparation acting on any rate, and on the frequency."""
        scores = self._response[:, qubit] * self._residual[:, qubit, None]
        delays = self._singles.delays
        starts = self._lasting.reshape(len(delays), -1)
        z = dependence(scores, self._squares[:, qubit], starts, delays)[0].reshape(_TERMS, -1, 3)
        return z.max(axis=(0, 2)), np.maximum(z[_TURN, :, settings.Z_AXIS], self._in_echoes(qubit))

    def _in_echoes(self, qubit: int) -> Floats:
        """The same for the frequency during echoes, where only a partner with like pulses acts."""
        singles = self._singles
        rows = np.flatnonzero(singles.echoes[:, qubit])
        pulses, bases = singles.echoes[rows], singles.bases[rows, qubit]
        x, y = self._starts[rows, qubit, :2].T
        across = (bases == 1) * x * (-1.0) ** pulses[:, qubit] - (bases == 0) * y
        turn = (across * singles.delays[rows] * self._weight[rows, qubit])[:, None]
        partners = self._starts[rows, :, settings.Z_AXIS] * (pulses == pulses[:, [qubit]])
        scores = turn * self._residual[rows, qubit, None]
        return dependence(scores, turn**2, partners, singles.delays[rows])[0][0]

    def together(self, qubit: int, products: Floats, means: NDArray[np.float32]) -> Floats:
        """(its terms, later qubits, their terms): the z score of noise that two qubits share.

        ``products`` are the measured parities with each later qubit, and ``means`` all single ones.
        """
        a, later, predicted = qubit, slice(qubit + 1, None), self._predicted
        connected = products - predicted[:, a, None] * (means - predicted)[:, later]
        connected -= means[:, a, None] * predicted[:, later]
        pull = connected * self._weight[:, later] * (self._weight[:, a] * self._per_time)[:, None]
        pull = (pull / np.abs(pull).max(initial=1e-30))[:, :, None]
        total = self._response[:, a].T @ (pull * self._response[:, later]).reshape(len(pull), -1)
        variance = self._squares[:, a].T @ (pull**2 * self._squares[:, later]).reshape(
            len(pull), -1
        )
        return (np.abs(total) / np.sqrt(variance + 1e-20)).reshape(_TERMS, -1, _TERMS)

    def zz_information(self) -> Floats:
        """(qubits, partners): what a qubit's free decays say of its h[ZZ] with each."""
        return self._squares[:, :, _TURN].T @ self._lasting[:, :, settings.Z_AXIS] ** 2


def _without_indirect(pairs: set[Region], rank: dict[tuple[int, int], float]) -> set[Region]:
    """Put off pairs that a common neighbour may explain. If it does not, they come up again."""
    partners = graph_of(pairs).neighbors

    def strength(a: int, b: int) -> float:
        return rank[min(a, b), max(a, b)]

    return {
        (a, b)
        for a, b in pairs
        if not any(
            min(strength(a, c), strength(b, c)) >= strength(a, b) + 1
            for c in set(partners(a)).intersection(partners(b))
        )
    }


def _single_responses(subsystem: Subsystem) -> list[tuple[int, Floats, Floats, Floats, Floats]]:
    """Each qubit's whitened derivatives and residuals, their weight, and its predictions."""
    return [
        (
            r.region[0],
            r.jacobian[:, 0, :_TERMS],
            r.residual[:, 0],
            r.whiten[:, 0, 0],
            r.predicted[:, 0],
        )
        for r in linearise(subsystem, True, frozen=subsystem.parameters)
    ]


def hints(joint: Joint, solution: Solution, pairs: Collection[Region]) -> list[Key]:
    """The correlated dephasing among ``pairs`` that is neither absent nor plain."""
    scores = dict(joint.dephasing)
    for key, j in joint.index.items():
        # With a score of zero it was proposed, and then dropped.
        if role_of(key) is Role.CORRELATED_DEPHASING:
            scores[key] = solution.scores[j] or tuning.DEPHASING_HINT
    return [
        key
        for key, z in sorted(scores.items())
        if key[0] in pairs and tuning.DEPHASING_HINT <= z < tuning.DEPHASING_CLEAR
    ]


def conditioned(pair: Region, model: Model, live: Collection[int]) -> Region:
    """A pair, then its most strongly coupled neighbours.

    A neighbour in superposition scrambles a pair's phase, which hides correlated dephasing. Where
    that neighbour is measured along Z, its outcome restores it. It is then the pair's control.
    """
    strength: dict[int, float] = {}
    for key, value in model.table.near(pair).items():
        if role_of(key) is Role.ZZ:
            for q in set(key[0]).intersection(live).difference(pair):
                strength[q] = strength.get(q, 0.0) + abs(value)
    strongest = sorted(strength, key=strength.__getitem__, reverse=True)[: tuning.CONTROLS]
    return (*pair, *(q for q in strongest if strength[q] > tuning.SCRAMBLING))
