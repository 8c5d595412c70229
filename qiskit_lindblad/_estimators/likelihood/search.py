"""The search for the sparse model: the window grows while terms are added, refitted and dropped.

A fit at a short delay is nearly linear, and fixes each frequency well enough to stay on the right
branch at a few times that delay.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import BASELINE, G_XX, G_Z_Z, H_ZZ, IM_G_XY, Key, diagonals, is_hamiltonian
from ..parallel import LOGGER, Runner
from ..selection import Thresholds, families
from ..survey import Survey
from .joint import Joint, Solution
from .problem import CONTRAST, IDEAL, OFFSET, PREP, PREP_PRIOR, Parameters, Problem, generator
from .scan import scan

_GROWTH = (2.0, 4.0)
_SAFE_PHASE = 0.1  # the error of a rate, times the next window
_HINT, _CLEAR = 1.8, 7.0  # z scores
_LINEAR_RETENTION = 0.8
_PASSES_PER_WINDOW = 6
_FINAL_PASSES = 16
_LARGEST_STEP = 0.5  # radians over the window; the phase turns by twice that
_PINNED = 1e-4
_CROWDED = 40


@dataclass
class Found:
    """The state of the search when it ended."""

    parameters: Parameters
    joint: Joint
    dropped: set[Key]
    held: Parameters
    solution: Solution
    near: bool  # whether the last step was within the linear range
    converged: bool
    passes: int


def initial_parameters(
    qubits: Region, survey: Survey, spectators: Collection[Region]
) -> Parameters:
    """The parameters that are always free, at rest.

    ``spectators`` are pairs whose second qubit is prepared but not read. Its ZZ coupling and its
    decay still shape what the first one shows.
    """
    parameters: Parameters = {}
    for q in qubits:
        contrast = np.nan_to_num(survey.response[0, q, 2, 2], nan=1.0)
        trusted = survey.times[0] == 0 and abs(contrast) > 0.2 or contrast > 0.5
        parameters |= {((q,), code): 0.0 for code in BASELINE}
        parameters |= {((q,), code): value for code, value in IDEAL.items()}
        parameters[(q,), CONTRAST] = float(np.clip(contrast, -0.98, 0.98)) if trusted else 0.9
    for pair in spectators:
        parameters[tuple(sorted(pair)), H_ZZ] = 1e-6  # not zero, so the basis reaches the spectator
        parameters |= {((pair[1],), code): 0.0 for code in (G_XX, IM_G_XY)}
    return parameters


def first_window(problem: Problem, survey: Survey) -> float:
    """The longest delay over which no qubit has turned far, and at most half of all."""
    retention = survey.retention[:, list(problem.space.qubits)]
    calm = (retention > _LINEAR_RETENTION * retention[0].clip(min=0.6)).all(axis=1)
    count = int(np.argmin(np.append(calm, False)))
    return _next_window(
        problem, 0, min(survey.times[count - 1] / problem.unit if count else 0, 0.5)
    )


def _next_window(problem: Problem, window: float, wanted: float) -> float:
    """The longest delay up to ``wanted``, but at least the next after ``window``."""
    ends = problem.delays[np.append(np.diff(problem.groups) > 0, True)]
    later = ends[ends > window]
    return float(later[max(0, np.searchsorted(later, wanted * (1 + 1e-9), "right") - 1)])


class Search:
    """Holds the parameters between passes."""

    def __init__(
        self,
        problem: Problem,
        permanent: Parameters,
        thresholds: Thresholds,
        runner: Runner,
        screened: bool,
    ) -> None:
        self._screened = screened
        self.problem, self.thresholds, self.runner = problem, thresholds, runner
        self.parameters = dict(permanent)
        self._permanent = permanent
        self._limits: dict[Key, float] = {}
        self._rejections: Counter[Key] = Counter()
        self._passes = 0

    def run(self, window: float) -> Found:
        """Fit from a first window up to all delays."""
        while window < 1:
            for _ in range(_PASSES_PER_WINDOW):
                found = self._pass(window)
                if found.converged:
                    break
            errors = zip(found.joint.keys, found.solution.errors, strict=True)
            worst = max(error for key, error in errors if key[1] >= 0 and is_hamiltonian(key))
            safe = np.clip(_SAFE_PHASE / worst, _GROWTH[0] * window, _GROWTH[1] * window)
            window = _next_window(self.problem, window, safe)
        nominated = False
        for _ in range(_FINAL_PASSES):
            found = self._pass(1.0)
            if found.near and not nominated:
                nominated = True
                if self._nominate_dephasing(found):
                    continue
            if found.converged:
                break
        self.problem.witnessed.clear()
        return found

    def _dephasing_pairs(self) -> set[Region]:
        """The pairs on which correlated dephasing is a likely term."""
        if self.problem.space.locality < 2:
            return set()
        if self._screened:  # the screen has looked at the data, so only couplings may vouch
            return {k[0] for k in self.parameters if len(k[0]) == 2 and is_hamiltonian(k)}
        return {s for s in self.problem.space.supports if len(s) == 2}

    def _nominate_dephasing(self, found: Found) -> bool:
        """Take a closer look at hints of correlated dephasing. Pruning then decides."""
        scores = dict(found.joint.dephasing)
        z = np.abs(found.solution.values) / (found.solution.errors + 1e-300)
        scores |= {
            k: z[j] if z[j] else _HINT for k, j in found.joint.index.items() if k[1] == G_Z_Z
        }
        pairs = self._dephasing_pairs()
        keys = [
            k for k, score in sorted(scores.items()) if k[0] in pairs and _HINT <= score < _CLEAR
        ]
        self.parameters = dict.fromkeys(keys, 0.0) | self.parameters
        if all(len(group) == 1 for group in self.problem.grouping(generator(self.parameters))):
            self.problem.add_witnesses([key[0] for key in keys], self.parameters)
        return bool(keys)

    def _held(self) -> Parameters:
        """Perfect preparation, for qubits with so many terms that sparsity cannot fix the gauge."""
        terms = Counter(q for key in self.parameters if len(key[0]) > 1 for q in key[0])
        crowded: Parameters = {((q,), PREP): 1.0 for q, n in terms.items() if n > _CROWDED}
        self.parameters |= crowded
        return crowded

    def _priors(self, window: float) -> dict[Key, tuple[float, float]]:
        live = set(self.problem.space.qubits)
        # One delay cannot tell readout error from decay.
        alone = self.problem.groups[np.searchsorted(self.problem.delays, window, "right") - 1] == 0
        priors = {}
        for key, value in self._permanent.items():
            if key[1] == PREP:
                priors[key] = (1.0, PREP_PRIOR)
            elif key[1] in (OFFSET, CONTRAST) and alone:
                priors[key] = (value, _PINNED)
            elif live.isdisjoint(key[0]):
                priors[key] = (0.0, 1.0)
        return priors

    def _pass(self, window: float) -> Found:
        self._passes += 1
        final, held = window == 1, self._held()
        limits = self._limits | {key: np.inf for key, n in self._rejections.items() if n >= 2}
        patches, count = self.problem.patches(
            self.parameters, window, None, limits, self.runner.cores, held
        )
        label = f"Fitting delays up to {window * self.problem.unit:.3g} s (pass {self._passes})"
        results = self.runner.map(scan, ((p, self.thresholds) for p in patches), count, label)
        parts = (part for result in results for part in result)
        joint = Joint(self.parameters, parts, self._priors(window), window)
        dropped, solution = self._prune(joint, held, 1.0 if final else 0.7)

        step = solution.values - joint.start
        rates = np.array([key[1] >= 0 for key in joint.keys])
        decays = np.array([key[1] >= 0 and not is_hamiltonian(key) for key in joint.keys])
        room = np.where(
            rates, np.maximum(_LARGEST_STEP / window, decays * np.abs(joint.start) / 2), 0.2
        )
        values = joint.start + step.clip(-room, room)
        updated = {k: float(v) for k, v in zip(joint.keys, values, strict=True) if k not in dropped}
        for needed in [d for key in updated if key[1] >= 0 for d in diagonals(key)]:
            updated.setdefault(needed, 0.0)
        for key, value in updated.items():  # a far negative rate would make predictions explode
            if key[1] >= 0 and not is_hamiltonian(key) and not diagonals(key):
                updated[key] = max(value, -_LARGEST_STEP / window)

        size = np.abs(step) * np.where(rates, window, 1)
        score = np.abs(step) / (solution.errors + 1e-300)
        kept = np.array([key not in dropped and key not in held for key in joint.keys])
        converged = near = bool(np.all((size < 0.12) | (score < 2) | ~kept))
        if final:
            # The last step is taken in the linear model, whose error is of second order in it.
            calm = (score * size < 0.25) | (score < 0.2) | ~kept
            same = all(k in self.parameters for k in updated) and not any(
                abs(self.parameters.get(k, 0)) > 0.02 for k in dropped
            )
            converged = same and bool(calm.all()) and score[kept].max() < 10
            if np.all(size[kept] < 0.03):
                self._rejections.update(dropped)
            witnessed = self.problem.witnessed
            self.problem.witnessed = {p: x for p, x in witnessed.items() if (p, G_Z_Z) in updated}
        LOGGER.debug(
            "window %.3f: %d parameters, %d proposed, %d dropped, largest step %.2g (%.2g sigma)",
            *(
                window,
                len(updated),
                len(joint.proposed),
                len(dropped),
                size.max(),
                score[kept].max(),
            ),
        )
        self.parameters = updated
        return Found(updated, joint, dropped, held, solution, near, converged, self._passes)

    def _prune(
        self, joint: Joint, held: Parameters, strictness: float
    ) -> tuple[set[Key], Solution]:
        """Drop insignificant terms. Of two that stand in for each other, only the weaker goes."""
        dropped: set[Key] = set()
        optional = [key for key in joint.keys if key not in self._permanent]
        baseline = [joint.index[key] for key in self._permanent if key[1] >= 0]
        pairs = self._dephasing_pairs()
        while True:
            solution = joint.solve(
                dict.fromkeys(dropped, 0.0) | held, draws=1 if strictness == 1 else 4
            )
            errors = solution.errors + 1e-300
            z = {
                k: abs(solution.values[j := joint.index[k]]) / errors[j]
                for k in optional
                if k not in dropped
            }
            found = [key for key in z if z[key] > self.thresholds(key)]
            count = len(found) + sum(
                abs(solution.values[j]) > self.thresholds.baseline * errors[j] for j in baseline
            )
            for family in (
                f
                for pair in {k[0] for k in z if k[1] != H_ZZ and len(k[0]) == 2}
                for f in families(pair)
            ):
                present = [key for key in family if key in z]
                if len(present) > 1 and solution.chi2(
                    [joint.index[k] for k in present]
                ) > self.thresholds.for_family(len(family)):
                    found += present
            self._limits = self.thresholds.eased(found, int(count))
            likely = [(pair, G_Z_Z) for pair in pairs]
            cut = self.thresholds.for_dephasing((z[k] for k in likely if k in z), len(likely))
            self._limits |= {key: min(cut, self.thresholds(key)) for key in likely}
            margin = {k: z[k] / (self._limits.get(k) or self.thresholds(k)) for k in z}
            needed = {d for key in z for d in diagonals(key)}
            weak = sorted(
                (k for k in z if margin[k] < strictness and k not in needed), key=margin.__getitem__
            )
            if not weak:
                return dropped, solution
            going: dict[int, list[Array]] = {}
            for key in weak:
                j = joint.index[key]
                unit = solution.factor[j] / errors[j]
                rivals = [other for q in key[0] for other in going.get(q, ())]
                if not rivals or np.abs(np.array(rivals) @ unit).max() < 0.4:
                    dropped.add(key)
                    for q in key[0]:
                        going.setdefault(q, []).append(unit)
