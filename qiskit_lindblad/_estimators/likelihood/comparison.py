"""A fit's predictions for the circuits that were measured."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..survey import delay_groups
from .problem import PREP, Problem
from .response import Response


def own_outcomes(
    fit: LindbladFit, data: ShadowData, qubits: Sequence[int]
) -> Iterator[tuple[Array, Array]]:
    """For each qubit, the measured and the predicted mean outcome of every circuit."""
    for q in qubits:
        region: Region = (q,)
        problem = Problem(data, fit._space.within(region), delay_groups(data.delays))
        parameters = dict(fit.model._terms.scaled(problem.unit).items())
        contrasts = 1 - 2 * np.nan_to_num(fit.prep_error)
        parameters |= {((p,), PREP): float(value) for p, value in enumerate(contrasts)}
        ideal = Response(next(problem.patches(parameters)[0])).values[:, 0]
        up, down = fit.readout_error[q]
        yield problem.means[:, 0], down - up + (1 - up - down) * ideal
