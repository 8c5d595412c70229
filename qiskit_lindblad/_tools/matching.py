"""The circuits of a data set that a generator describes."""

from .._algebra.errors import LindbladError
from .._core.data import ShadowData, circuits_of, describe_layer, subset
from .._core.layers.layer import Layer
from .._estimators.gates.layer import whole_cycles


def circuits_under(data: ShadowData, layer: Layer | None) -> ShadowData:
    """The circuits that repeat ``layer``, or for None those that wait. There must be some."""
    circuits = circuits_of(data)
    if layer not in circuits.layers:
        held = " and ".join(map(describe_layer, circuits.layers))
        raise LindbladError(
            f"The fit is of {describe_layer(layer)} and the data of {held}; give counts of the "
            "same."
        )
    return subset(data, circuits.under(layer))


def described(data: ShadowData) -> ShadowData | None:
    """Of one layer's circuits, those that its average generator predicts, if there are any.

    They repeat it for whole cycles, with no pulses between. Waits are all kept, echoes too.
    """
    if not data.layers:
        return data
    chosen = whole_cycles(data, data.layers[0])
    return subset(data, chosen) if circuits_of(data).delays[chosen].any() else None
