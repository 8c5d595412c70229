"""How much of a region's misfit may come from pulses that involve two qubits.

A zz also acts while its qubits are prepared and measured. No tilt of one qubit's axes describes
that, and a weak exchange fits part of it. It is there at zero delay, where no term has yet acted.
"""

import numpy as np

from ...._algebra.paulis import Array
from ...._forward.idling.idle_model import IdleModel
from ...._forward.parameters import kind_of
from .. import tuning
from ..layout import Subsystem
from ..solving.linear import LinearisedRegion
from ..solving.matrices import refitted

_EVIDENT, _POSSIBLE = 4.0, 2.0  # σ of the misfit at zero delay
_LEAST_ROWS = 2.0  # for each column of the instrument; with fewer, nothing is left to judge by


def zz_in_pulses(subsystem: Subsystem, qubits: tuple[int, ...]) -> float:
    """About the RMS change of an outcome that the qubits' couplings can make during the pulses."""
    model = IdleModel(subsystem.parameters)
    return subsystem.pulse_time * max(
        np.linalg.norm([*model.neighbours(q).values()]) for q in qubits
    )


def doubtful_gain(
    region: LinearisedRegion, subsystem: Subsystem, precision: Array, root: Array | None
) -> float:
    """The drop in χ² below which a term may only be fitting such errors.

    Args:
        region: Its columns include the tilts.
        subsystem: The parameters.
        precision: The damping of each column.
        root: The roots of the weights that allow for scatter, if there are any.
    """
    size = zz_in_pulses(subsystem, region.region) ** 2 * float(region.effective.mean())
    seen, error = _excess_at_start(region, precision)
    size = seen if seen > _EVIDENT * error else min(size, max(seen, 0.0) + _POSSIBLE * error)
    rows = np.sum(region.valid * (1 if root is None else root**2))
    return float(tuning.FITTED_PULSES * size * rows)


def _excess_at_start(region: LinearisedRegion, precision: Array) -> tuple[float, float]:
    """What no errors of single qubits' pulses remove from a squared residual, and its error."""
    count = int(np.searchsorted(region.delays, 0, "right"))
    columns = [j for j, key in enumerate(region.keys) if not kind_of(key).power]
    rows = int(region.valid[:count].sum())
    if not columns or rows < _LEAST_ROWS * len(columns):
        return 0.0, np.inf
    left = refitted(
        region.jacobian[:count, :, columns], region.residual[:count], precision[columns]
    )
    surplus = np.sum(left**2) - region.expected[:count].sum()
    return float(surplus / rows), float(np.sqrt(region.variance[:count].sum()) / rows)
