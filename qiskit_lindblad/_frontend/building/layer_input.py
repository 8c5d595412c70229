"""The input of a layer, which lives in ``_core.layers.from_circuit``."""

from ..._core.layers.from_circuit import DELAY_IN_SAMPLES, plain_layer

__all__ = ["DELAY_IN_SAMPLES", "plain_layer"]
