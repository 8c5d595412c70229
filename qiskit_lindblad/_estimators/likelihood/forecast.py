"""The errors that a design would give, from the Fisher information and without any counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace
from ..._algebra.terms import BASELINE, Terms
from ..._core.data import ShadowData
from ..parallel import Runner
from .examine import examine
from .problem import CONTRAST, OFFSET, PREP, Parameters, Problem

_SHOTS = 1000.0  # for each circuit; the result is rescaled
_PREP_ERROR = 0.005  # what a joint fit typically leaves of the preparation contrast


@dataclass
class Forecast:
    """Errors in 1/s for one shot in all; divide by the root of the real number."""

    errors: Array  # of a sample of the coefficients
    weights: Array  # how many coefficients each stands for

    @property
    def rms(self) -> float:
        """The RMS error over all coefficients."""
        return float(np.sqrt(np.average(self.errors**2, weights=self.weights)))


def sample_regions(space: SearchSpace, terms: Terms, count: int) -> list[Region]:
    """A few regions that run evenly from the most weakly coupled to the most strongly."""
    regions = space.regions

    def strength(region: Region) -> float:
        return sum(np.abs(values).sum() for _, values in terms.near(region).blocks.values())

    chosen = []
    for size in sorted({len(r) for r in regions}):
        ranked = sorted((r for r in regions if len(r) == size), key=strength)
        wanted = min(len(ranked), count if size <= 2 or size > space.locality else 1)
        chosen += [ranked[int((j + 0.5) * len(ranked) / wanted)] for j in range(wanted)]
    return chosen


def forecast(
    terms: Terms,
    space: SearchSpace,
    spam: Array,
    circuits: tuple[Array, Array, Array],
    regions: Sequence[Region],
    runner: Runner,
) -> Forecast:
    """Errors for circuits (preparations, bases, delays), given readout offsets and contrasts."""
    preps, bases, delays = circuits
    nothing = np.zeros((len(delays), -(-preps.shape[1] // 8)), np.uint8)
    shots = np.full(len(delays), _SHOTS)
    design = ShadowData(preps, bases, delays, np.arange(len(delays)), nothing, shots)
    problem = Problem(design, space, np.unique(design.delays, return_inverse=True)[1], regions)
    parameters: Parameters = {((q,), code): 0.0 for q in space.qubits for code in BASELINE}
    parameters |= dict(terms.scaled(problem.unit).items())
    errors = dict.fromkeys(parameters, 4 / np.sqrt(shots.sum()))
    for q in space.qubits:
        parameters |= {((q,), OFFSET): spam[q, 0], ((q,), CONTRAST): spam[q, 1], ((q,), PREP): 1.0}
        errors[(q,), PREP] = _PREP_ERROR
    patches, count = problem.patches(parameters, errors=errors, cores=runner.cores)
    variances: dict[int, list[Array]] = {}
    for results in runner.map(examine, patches, count, "Planning"):
        for result in results:
            for support, share in result.shares.items():
                # Every other region that holds these qubits adds its extensions' noise.
                variance = share.variance * problem.owners[support]
                variance[share.undetermined] = np.inf
                variances.setdefault(len(support), []).append(variance)
    pooled = {size: np.concatenate(parts) for size, parts in variances.items()}
    return Forecast(
        np.sqrt(np.concatenate(list(pooled.values())) * shots.sum()) / problem.unit,
        np.concatenate(
            [np.full(len(v), sum(space.num_terms(s)) / len(v)) for s, v in pooled.items()]
        ),
    )
