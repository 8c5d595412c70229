"""What a model predicts: the errors that a design would give, and the outcomes of circuits.

The errors come from the Fisher information, without any counts.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region, SearchSpace
from ..._algebra.terms import G_ZZ, Key, Terms
from ..._core.circuits import Circuits
from ..._core.data import ShadowData
from ..._core.dynamics.averaging import QUARTIC, VARIANCE
from ..._core.fit import LindbladFit, dynamics_of
from ..._core.generators.coefficients import terms_of
from ..._core.generators.slow_noise import moments
from ..._core.model import Lindbladian
from ..._core.results.record import instrument_of
from ..._forward.model import Forward
from ..._forward.parameters import (
    CONTRAST,
    OFFSET,
    PREP,
    Parameters,
    Role,
    from_terms,
    is_noise_shape,
    kind_of,
    role_of,
)
from ..parallel import Runner
from .inference.all_coefficients import Examined, examine
from .inference.echo_times import fitted_dephasing
from .layout import ByQubit, Layout, Model, Subsystem
from .problem import Parities, Problem
from .solving.equations import ridge
from .solving.linear import LinearisedRegion, linearise
from .starts import IDLE

_SHOTS = 1000.0  # for each circuit; the result is rescaled
_PREP_ERROR = 0.005  # what a joint fit typically leaves of a neighbour's preparation contrast
_KNOWN_TERMS = 4.0  # likewise of a term elsewhere, in the inverse window, for one shot in all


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


def _examine(task: tuple[Subsystem, Mapping[Key, float]]) -> list[Examined]:
    subsystem, errors = task
    return [
        examine(region, subsystem, {**errors, **_prep_errors(region, subsystem)}, region.residual)
        for region in linearise(subsystem, True)
    ]


def _prep_errors(region: LinearisedRegion, subsystem: Subsystem) -> dict[Key, float]:
    """What the sparse model leaves of the preparation contrast of a region's own qubits.

    Times a strong coupling, that error can exceed every other in the dense fit.
    """
    fitted = [j for j, key in enumerate(region.keys) if key in subsystem.parameters]
    keys = [region.keys[j] for j in fitted]
    damping = np.diag([ridge(key, subsystem.parameters, 1.0) for key in keys])
    covariance = np.linalg.inv(region.information[np.ix_(fitted, fitted)] + damping)
    return {
        key: min(float(variance) ** 0.5, _PREP_ERROR)
        for key, variance in zip(keys, covariance.diagonal(), strict=True)
        if role_of(key) is Role.PREP and key[0][0] in region.region and variance > 0
    }


def forecast(
    source: Lindbladian | LindbladFit,
    space: SearchSpace,
    spam: Array,
    circuits: Circuits,
    regions: Sequence[Region],
    runner: Runner,
) -> Forecast:
    """Errors for circuits with rising delays, given readout offsets and contrasts."""
    shots = np.full(len(circuits.delays), _SHOTS)
    problem = Layout(circuits, shots, space, regions)
    parameters: Parameters = {((q,), code): 0.0 for q in space.qubits for code in IDLE}
    parameters |= dynamics(source, problem.unit)
    # Slow noise is a nuisance that only these circuits pin down.
    known = _KNOWN_TERMS / np.sqrt(shots.sum())
    errors = {
        k: known if kind_of(k).in_generator else kind_of(k).scale(v) for k, v in parameters.items()
    }
    for q in space.qubits:
        parameters |= {((q,), OFFSET): spam[q, 0], ((q,), CONTRAST): spam[q, 1], ((q,), PREP): 1.0}
        errors[(q,), PREP] = _PREP_ERROR
    model = Model(parameters, {})
    groups = problem.grouping(model, regions)
    threads = max(1, runner.cores // len(groups))
    tasks = ((problem.subsystem(group, model, threads=threads), errors) for group in groups)
    variances: dict[int, list[Array]] = {}
    for results in runner.map(_examine, tasks, len(groups), "Planning"):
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


def dynamics(source: Lindbladian | LindbladFit, unit: float) -> Parameters:
    """The generator, and a fit's slow noise, for times in units of ``unit`` seconds."""
    if isinstance(source, Lindbladian):
        return from_terms(terms_of(source).scaled(unit))
    parameters = from_terms(dynamics_of(source).scaled(unit))
    for q in range(source.model.num_qubits):
        variance, quartic = moments(source.slow_noise, q)
        if variance:
            parameters |= {((q,), VARIANCE): variance * unit**2, ((q,), QUARTIC): quartic * unit**4}
    shape = {key: value for key, value in instrument_of(source).items() if is_noise_shape(key)}
    parameters |= {key: value * unit ** kind_of(key).power for key, value in shape.items()}
    table, shaped = ByQubit(parameters), {key[0][0] for key in shape}
    return parameters | {((q,), G_ZZ): fitted_dephasing(table[q], q) for q in shaped}


def _instrument(fit: LindbladFit) -> Parameters:
    """The fit's pulses and readout. The derivative method and older files have only the latter."""
    parameters: Parameters = {}
    for q, (up, down) in enumerate(np.nan_to_num(fit.readout_error).tolist()):
        parameters |= {((q,), OFFSET): down - up, ((q,), CONTRAST): 1 - up - down}
        parameters[(q,), PREP] = 1 - 2 * float(np.nan_to_num(fit.prep_error[q]))
    return parameters | {k: v for k, v in instrument_of(fit).items() if not is_noise_shape(k)}


def own_outcomes(
    fit: LindbladFit, data: ShadowData, qubits: Sequence[int]
) -> Iterator[tuple[Array, Array]]:
    """For each qubit, the measured and the predicted mean outcome of every circuit.

    The measured one is NaN where the qubit was not read.
    """
    problem = Problem(Parities(data), SearchSpace(tuple(qubits), 1, 1, ()))
    model = Model(dynamics(fit, problem.unit) | _instrument(fit), {})
    problem.measured.means(problem.regions)
    for q in qubits:
        subsystem = Layout.subsystem(problem, [(q,)], model)
        forward = Forward(subsystem.parameters, {}, subsystem.circuits, [(q,)])
        measured = np.where(forward.valid((q,)), problem.means((q,), model), np.nan)
        yield measured[:, 0], forward.predict((q,))[:, 0]
