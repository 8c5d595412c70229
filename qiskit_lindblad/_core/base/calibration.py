"""Where released pickles look for ``Calibration``."""

from ..._backend.calibration import Calibration

__all__ = ["Calibration"]
