"""The fit of one cluster: from shallow circuits to deep ones, then the terms that they call for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._algebra.paulis import Bools, Complexes, Floats, pauli_matrices
from ..._forward.gates.cluster_model import ClusterModel
from .linearised import LinearisedCluster
from .priors import Prior
from .tasks import ClusterTask

SHALLOW = 32
"""The depth up to which slow noise and neighbours cannot excuse a misfit."""
_FIRST_DEPTH = 3  # up to it, an error of any size leaves a likelihood with few maxima
_DEEPER = 3.5  # each stage's depth over the last one's, so that no phase slips by a turn
_ROUGH_GAIN = 12.0  # in χ²: a step that promises less is safe to take unchecked on the way
_FINE_GAIN = 4.0  # likewise for the last step, which leaves about a hundredth of that
_MOST_STEPS = 30
_HALVINGS = 8
_LOST = 0.1  # the RMS miss of shallow circuits' expectation values that calls for other starts
_HOPELESS = 0.3  # the miss of the first stage from which a small error is not followed further
_BETTER = 0.7  # the share of that miss below which a large error is preferred to a small one
_NOISY = 5.0  # over the root of its degrees of freedom: the share by which χ² may be high by chance
_RANDOM_STARTS, _PAULI_STARTS = 12, 15
_SAFE_DEPTH = 16  # up to it, no error of a working gate turns by more than a radian or two
_FORESEEN = 0.15  # the summed variance of a circuit's chances that 0.55 rad of doubt gives
_ONE_TURN = 4 * _FORESEEN  # that of 1.1 rad, from which half a turn is within three errors
_DECISIVE = 24  # independent frequencies, with which a batch shows whether it has been fitted
_RELEASES, _IGNORED = 6, 1e6  # rounds of taking batches in; the scatter of those still held back
_START_ANGLE = 1.0  # the length of a random start's h
_TERM_Z, _TURNING_Z = 4.0, 3.3  # about 1% of pairs then get a false term, and 0.3% a turning one
_MOST_TERMS = 12  # in one round of selection
_ROUNDS = 3
_STRAY = 0.02  # the RMS miss in plain repetition from which its decay could bias the gate error


@dataclass(frozen=True, eq=False)
class ClusterFit:
    """A cluster's fitted parameters.

    Attributes:
        values: All of them.
        free: Those that were fitted.
        covariance: Theirs, with zeros for the others.
        noise: The part of it that comes from the counts, and not from the prior.
        misses: Each batch's RMS miss of expectation values, clearly beyond shot noise.
        miss: Those of the shallow batches, in quadrature.
        settled: Whether the last step was small.
    """

    values: Floats
    free: Bools
    covariance: Floats
    noise: Floats
    misses: Floats
    miss: float
    settled: bool


class _Trial(NamedTuple):
    """Where a start has led, and how far its expectation values miss."""

    miss: float
    point: LinearisedCluster
    values: Floats


def fit_cluster(task: ClusterTask) -> ClusterFit:
    """Fit a gate as one that works. If that misfits, try errors of any size, and take the better.

    The first circuits are too few to say much of every term, and only the assumption of a small
    error leads safely from them to the deeper ones.
    """
    model = ClusterModel(task.circuits)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        small = _Fitter(task, model, Prior(task, working=True))
        working = small.solve() if small.opening.miss < _HOPELESS else None
        if working is not None and working.miss < _LOST and working.settled:
            return working
        faulty = _Fitter(task, model, Prior(task, working=False)).solve()
    return faulty if working is None or faulty.miss < _BETTER * working.miss else working


class _Fitter:
    """Maximises a cluster's likelihood, by Gauss-Newton steps with multinomial weights."""

    def __init__(self, task: ClusterTask, model: ClusterModel, prior: Prior) -> None:
        self._task, self._model, self._prior = task, model, prior
        self._batches = task.circuits.batches
        self._depths = np.array([batch.depth for batch in self._batches])
        self._batch = np.repeat(np.arange(len(self._batches)), [b.count for b in self._batches])
        self._free = self._prior.free.copy()
        self._scatter, self._held = np.zeros(len(self._batches)), np.zeros(len(self._batches), bool)
        errors = model.errors
        angles = [errors.fields, *(x.fields for x in errors.pulses)]
        angles += [zz.places for zz in errors.pulse_couplings.values()]
        angles += [coupling.place + np.arange(2) for coupling in task.couplings]
        self._angles = np.concatenate(angles)

    def solve(self) -> ClusterFit:
        """Fit the cluster."""
        first, *later = self._stages()
        _, point, values = self.opening
        for stage in later:
            point, values = self._deeper(point, values, stage)
        point, values, settled = self._select(self._second_chances(values))
        system = point.system(self._free, self._loose)
        covariance, noise = np.zeros((2, len(values), len(values)))
        inside = np.ix_(self._free, self._free)
        covariance[inside], noise[inside] = point.covariances(system, self._scatter)
        misses = self._misses(values, len(self._batches)) * ~self._held
        shallow = max(first, int((self._depths <= SHALLOW).sum()))
        miss = float(np.linalg.norm(misses[:shallow]))
        return ClusterFit(values, self._free, covariance, noise, misses, miss, settled)

    def _stages(self) -> list[int]:
        """The number of batches in each stage."""
        limit = max(_FIRST_DEPTH, min(b.depth for b in self._batches if b.depth and not b.bare))
        stages = [int((self._depths <= limit).sum())]
        while stages[-1] < len(self._depths):
            limit = max(_DEEPER * self._depths[stages[-1] - 1], self._depths[stages[-1]])
            stages.append(int((self._depths <= limit).sum()))
        return stages

    def _point(self, values: Floats, stage: int, wanted: Bools) -> LinearisedCluster:
        chances, slopes = self._model.outcomes(values, stage, wanted)
        counts, batch = self._task.counts[: len(chances)], self._batch[: len(chances)]
        precision, centre = self._prior.precision(values), self._prior.centre
        return LinearisedCluster(
            values, wanted.copy(), chances, slopes, counts, batch, precision, centre
        )

    def _descend(
        self, values: Floats, stage: int, enough: float, point: LinearisedCluster | None = None
    ) -> tuple[LinearisedCluster, Floats, bool]:
        """The last point, the values after its step, and whether that step was small."""
        point = point or self._first_point(values, stage)
        for _ in range(_MOST_STEPS):
            system, step = point.system(self._free, self._loose), np.zeros(len(values))
            step[self._free] = system.step
            if system.gain < enough:
                return point, point.values + step, True
            if (better := self._advance(point, step, stage)) is None:
                break
            point = better
        return point, point.values, False

    def _first_point(self, values: Floats, stage: int) -> LinearisedCluster:
        """Noise in a shallower stage can leave rates that blow up here; those start afresh."""
        point = self._point(values, stage, self._free)
        if np.abs(point.chances).max() < 2:
            return point
        fields, fresh = self._model.errors.fields, self._prior.start.copy()
        fresh[fields] = values[fields]
        return self._point(fresh, stage, self._free)

    def _advance(
        self, point: LinearisedCluster, step: Floats, stage: int
    ) -> LinearisedCluster | None:
        """The point after the step, or after the first of its halves that lowers the cost."""
        cost = point.cost(point.values, point.chances, self._loose)
        whole = self._point(point.values + step, stage, self._free)
        if point.cost(whole.values, whole.chances, self._loose) < cost:
            return whole
        for halvings in range(1, _HALVINGS + 1):
            values = point.values + step / 2**halvings
            if point.cost(values, self._model.outcomes(values, stage)[0], self._loose) < cost:
                return self._point(values, stage, self._free)
        return None

    def _reweigh(self, point: LinearisedCluster) -> None:
        system = point.system(self._free, self._loose)
        self._scatter = point.scatter(system, self._loose) * ~self._held

    @cached_property
    def opening(self) -> _Trial:
        """The first stage's fit. If that of a faulty gate is poor, the best from other starts."""
        stage = self._stages()[0]
        best = self._trial(self._prior.start, stage, _ROUGH_GAIN)
        fields, working = self._model.errors.fields, self._prior.working
        for starts in (_times_paulis, self._far_starts, _times_paulis):
            for h in starts(best.values[fields]) if best.miss > _LOST and not working else ():
                start = self._prior.centre.copy()
                start[fields] = h
                best = min(best, self._trial(start, stage, _FINE_GAIN), key=lambda t: t.miss)
                if best.miss < _LOST / 2:
                    break
        self._reweigh(best.point)
        return best

    def _deeper(
        self, point: LinearisedCluster, values: Floats, stage: int
    ) -> tuple[LinearisedCluster, Floats]:
        """Take in the next batches, each once its phases are foreseen well enough not to slip."""
        self._held[point.batch[-1] + 1 : stage] = True
        ahead, depths = self._first_point(values, stage), self._depths[:stage]
        for _ in range(_RELEASES):
            foreseen = ahead.doubt(self._free, self._loose, self._angles) < _FORESEEN
            if not (ready := self._held[:stage] & (foreseen | (depths <= _SAFE_DEPTH))).any():
                break
            self._held[:stage] &= ~ready | (depths > _DEEPER * depths[ready].min())
            ahead, values, _ = self._descend(values, stage, _ROUGH_GAIN, ahead)
            if not self._held.any():
                break
        self._reweigh(ahead)
        return ahead, values

    def _second_chances(self, values: Floats) -> Floats:
        """Try each held batch whose turn is sure, though a step may miss it. Keep it if it fits.

        A fit alone proves nothing, since one depth fits as well a whole turn away.
        """
        stage, freedom = len(self._batches), self._task.counts.shape[1] - 1
        for j in np.flatnonzero(self._held & (np.bincount(self._batch) * freedom >= _DECISIVE)):
            point = self._first_point(values, stage)
            if point.doubt(self._free, self._loose, self._angles)[j] < _ONE_TURN:
                self._held[j] = False
                _, moved, settled = self._descend(values, stage, _ROUGH_GAIN, point)
                self._held[j] = not settled or self._misses(moved, stage)[j] > _LOST / 2
                values = values if self._held[j] else moved
        return values

    @property
    def _loose(self) -> Floats:
        """The scatter by which batches are weighed: so large in those held that they vanish."""
        return self._scatter + _IGNORED * self._held

    def _trial(self, start: Floats, stage: int, enough: float) -> _Trial:
        point, values, _ = self._descend(start, stage, enough)
        fields = self._model.errors.fields
        if np.linalg.norm(values[fields]) > _START_ANGLE:  # other branches give the same unitary
            values[fields] = _logarithm(_unitary(values[fields]))
        rates = self._model.errors.rates
        values[rates] *= values[rates].sum() > 0  # a few circuits can be fitted by growth
        return _Trial(float(np.linalg.norm(self._misses(values, stage))), point, values)

    def _misses(self, values: Floats, stage: int) -> Floats:
        """Each batch's RMS miss beyond shot noise, by the Hellinger distance."""
        chances = self._model.outcomes(values, stage)[0].clip(0, 1)
        counts = self._task.counts[: len(chances)]
        shots, freedom = counts.sum(axis=1, keepdims=True), counts.shape[1] - 1
        distance = 4 * np.square(np.sqrt(counts / shots) - np.sqrt(chances)).sum(axis=1)
        batch = self._batch[: len(chances)]
        circuits = np.bincount(batch)
        noise = np.bincount(batch, 1 / shots[:, 0]) * (1 + _NOISY / np.sqrt(circuits * freedom))
        excess = ((np.bincount(batch, distance / freedom) - noise) / circuits).clip(0)
        return np.sqrt(np.nan_to_num(excess, nan=np.inf))

    def _far_starts(self, h: Floats) -> list[Floats]:
        """A gate that does nothing, one without error, and random errors."""
        drawn = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, len(h)))
        drawn[::2] *= pauli_matrices(len(self._task.qubits))[1:, 0, 0] != 0  # phases are likelier
        drawn *= _START_ANGLE / np.linalg.norm(drawn, axis=1, keepdims=True)
        return [_logarithm(self._task.circuits.unitary.conj().T), 0 * h, *drawn]

    def _plain_misfits(self, values: Floats) -> bool:
        """Some batch scatters by chance in a tenth of all fits, so one must also miss clearly."""
        plain = [batch.turns is None and batch.depth > 0 for batch in self._batches] & ~self._held
        scatters = self._scatter[plain].max(initial=0) > _STRAY**2
        return bool(scatters and self._misses(values, len(plain))[plain].any())

    def _turns(self, point: LinearisedCluster) -> bool:
        """Whether some turning error is clear."""
        system = point.system(self._free, self._loose)
        z = (point.values[self._free] + system.step) / np.sqrt(np.diag(system.inverse))
        turning = np.isin(np.flatnonzero(self._free), self._model.errors.turning)
        return bool((z[turning] > _TURNING_Z).any())

    def _select(self, values: Floats) -> tuple[LinearisedCluster, Floats, bool]:
        """Settle on all circuits, adding the candidates whose scores are significant."""
        stage, wanted = len(self._batches), self._prior.free | self._prior.candidates
        wanted[self._prior.strays] |= self._plain_misfits(values)
        turning = np.isin(np.arange(len(values)), self._model.errors.turning)[wanted]
        bars = np.where(turning, _TURNING_Z, _TERM_Z)
        strays = np.isin(np.arange(len(values)), self._prior.strays) & wanted
        bars[strays[wanted]] = np.inf
        for _ in range(_ROUNDS):
            point = self._point(values, stage, wanted)
            if not np.abs(point.chances).max() < 2:
                point = self._point(self._first_point(values, stage).values, stage, wanted)
            self._reweigh(point)
            system = point.system(wanted, self._loose)
            added = system.significant(self._free[wanted], bars, turning, _MOST_TERMS)
            self._free[np.flatnonzero(wanted)[added]] = True
            if self._turns(point):  # what makes a swap turn makes the qubits' own flips turn too
                self._free[self._model.errors.turning_flips] = True
            else:  # a turning error would explain the misfit, and needs those circuits' decay
                self._free |= strays
            self._reweigh(point)
            point, values, settled = self._descend(values, stage, _FINE_GAIN, point)
            if len(added) < _MOST_TERMS // 2:
                break
        return point, values, settled


def _unitary(h: Floats) -> Complexes:
    strings = pauli_matrices(len(h).bit_length() // 2)[1:]
    return np.asarray(linalg.expm(-1j * np.tensordot(h, strings, 1)))


def _logarithm(unitary: Complexes) -> Floats:
    """The least h for which exp(−i·Σ h[P]·P) is a unitary, up to a phase."""
    triangle, vectors = linalg.schur(unitary, output="complex")
    angles = -np.angle(np.diag(triangle))
    cuts = (angles - angles[:, None]) % (2 * np.pi)
    hamiltonian = (vectors * cuts[np.argmin(cuts.var(axis=1))]) @ vectors.conj().T
    strings = pauli_matrices(len(unitary).bit_length() - 1)[1:]
    return np.asarray(np.einsum("pij,ji->p", strings, hamiltonian).real / len(unitary))


def _times_paulis(h: Floats) -> list[Floats]:
    """An error followed by each Pauli, Z strings first. Even depths may not tell these apart."""
    strings = pauli_matrices(len(h).bit_length() // 2)[1:]
    diagonal_first = np.argsort(strings[:, 0, 0] == 0, kind="stable")[:_PAULI_STARTS]
    return [_logarithm(string @ _unitary(h)) for string in strings[diagonal_first]]
