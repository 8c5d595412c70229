"""The search for the sparse model: the window grows while terms are added, refitted and dropped.

A fit at a short delay is nearly linear, and fixes each frequency well enough to stay on the right
branch at a few times that delay.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._algebra.regions import Region
from ..._algebra.terms import BASELINE, G_XX, G_Z_Z, H_ZZ, IM_G_XY, Key, diagonals, is_hamiltonian
from ..parallel import LOGGER, Runner
from ..selection import Thresholds
from ..survey import Survey
from .joint import Joint, Solution
from .problem import CONTRAST, IDEAL, OFFSET, PREP, PREP_PRIOR, Parameters, Problem, generator
from .pruning import Pruned, Pruner
from .scan import scan

_GROWTH = (2.0, 4.0)
_SAFE_PHASE = 0.1  # the error of a rate, times the next window
_HINT, _CLEAR = 1.8, 7.0  # z scores
_LINEAR_RETENTION = 0.8
_PASSES_PER_WINDOW = 6
_FINAL_PASSES = 16
_LARGEST_STEP = 0.5  # radians over the window; the phase turns by twice that
_LARGEST_SPAM_STEP = 0.2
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
        z = found.solution.scores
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
        pruned = Pruner(joint, self.thresholds, self._permanent, self._dephasing_pairs()).run(
            held, final
        )
        dropped, solution, self._limits = pruned.dropped, pruned.solution, pruned.limits
        before, self.parameters = self.parameters, _damped_step(joint, pruned, window)

        moving = [j for j, key in enumerate(joint.keys) if key not in dropped and key not in held]
        step = np.abs(solution.values - joint.start)[moving]
        size = step * np.array([window if joint.keys[j][1] >= 0 else 1 for j in moving])
        score = step / (solution.errors[moving] + 1e-300)
        converged = near = bool(np.all((size < 0.12) | (score < 2)))
        if final:
            # The last step is taken in the linear model, whose error is of second order in it.
            calm = np.all((score * size < 0.25) | (score < 0.2)) and score.max() < 10
            lost = max((abs(before.get(key, 0)) for key in dropped), default=0)
            converged = bool(calm and lost <= 0.02 and self.parameters.keys() <= before.keys())
            if size.max() < 0.03:  # a term that keeps coming back and going is not tried again
                self._rejections.update(dropped)
            for pair in [p for p in self.problem.witnessed if (p, G_Z_Z) not in self.parameters]:
                del self.problem.witnessed[pair]
        LOGGER.debug(
            "%s: %d parameters, largest step %.2g σ", label, len(self.parameters), score.max()
        )
        return Found(self.parameters, joint, dropped, held, solution, near, converged, self._passes)


def _damped_step(joint: Joint, pruned: Pruned, window: float) -> Parameters:
    """The parameters after a step that stays where the linearisation can be trusted."""
    updated: Parameters = {}
    limit = _LARGEST_STEP / window
    for key, old, new in zip(joint.keys, joint.start, pruned.solution.values, strict=True):
        if key in pruned.dropped:
            continue
        decay = key[1] >= 0 and not is_hamiltonian(key)
        room = _LARGEST_SPAM_STEP if key[1] < 0 else max(limit, decay * abs(old) / 2)
        updated[key] = float(min(max(new, old - room), old + room))
        if decay and not diagonals(key):  # a far negative rate would make predictions explode
            updated[key] = max(updated[key], -limit)
    needed = [d for key in updated if key[1] >= 0 for d in diagonals(key)]
    return updated | {key: 0.0 for key in needed if key not in updated}
