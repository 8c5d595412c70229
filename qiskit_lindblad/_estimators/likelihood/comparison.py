"""A fit as parameters of the forward model, and its predictions for circuits that were measured."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import SearchSpace
from ..._algebra.terms import G_ZZ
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
    from_terms,
    is_noise_shape,
    kind_of,
)
from .inference.echo_times import fitted_dephasing
from .layout import ByQubit, Layout, Model
from .problem import Parities, Problem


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
