"""Which counts belong to a fit: the circuits that it describes, and the run that it came from."""

import numpy as np

from .._algebra.errors import LindbladError
from .._core.data import ShadowData, circuits_of, describe_layer, subset, tallies_of
from .._core.fit import LindbladFit
from .._core.layers.layer import Layer
from .gates.layers import whole_cycles

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_ROUNDING = 1e-7  # relative; a table may hold frequencies in place of whole counts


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


def fingerprint(data: ShadowData) -> dict[str, list[float]]:
    """The entry of a fit's ``details``: how often each qubit read 1.

    It survives a change of file format or of the order of circuits, and taking a marginal.
    """
    tallies = tallies_of(data)
    by_byte = [np.bincount(column, tallies.weights, 256) @ _BITS for column in tallies.outcomes.T]
    return {"ones": np.concatenate(by_byte)[: data.num_qubits].tolist()}


def discrepancy(fit: LindbladFit, data: ShadowData) -> str | None:
    """What shows that a fit did not come from ``data``, whose qubits are in the fit's order."""
    ones, shots = fit.details.get("ones"), fit.details.get("shots")
    if ones is not None and np.allclose(ones, fingerprint(data)["ones"], _ROUNDING, 0.5):
        return None
    if fit.run.date and data.run.date and fit.run.date != data.run.date:
        return f"they date from {data.run.date} and the fit from {fit.run.date}"
    if shots is not None and not np.isclose(shots, data.shots.sum(), _ROUNDING, 0.5):
        return f"they hold {data.shots.sum():,.0f} shots and the fit had {shots:,.0f}"
    return None if ones is None else "their outcomes differ from those that it recorded"
