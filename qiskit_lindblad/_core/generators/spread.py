"""The name by which released pickles and programs know ``Covariance``."""

from .covariance import Covariance

Spread = Covariance
