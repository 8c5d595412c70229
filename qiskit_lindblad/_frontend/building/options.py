"""Checks of single experiment options."""

from typing import Any

import numpy as np

from ..._algebra.errors import LindbladError, positive, whole_number
from ..._algebra.regions import edge_list

MAX_DELAYS = 1000


def plain_option(name: str, value: Any) -> Any:
    """Check one option, and return it in types that JSON keeps."""
    if value is None:
        return None
    if name == "edges":
        return (
            value
            if isinstance(value, str) and value == "coupling_map"
            else [list(e) for e in edge_list(value)]
        )
    if name == "delays":
        times = sorted(positive("Each delay", t, or_zero=True) for t in np.ravel(value).tolist())
        if len(set(times)) < len(times) or not 2 <= len(times) <= MAX_DELAYS:
            raise LindbladError(
                f"delays must be 2 to {MAX_DELAYS:,} different times; got {value!r}."
            )
        return times
    if name in ("max_delay", "alpha", "device_time"):
        return positive(name, value)
    if name == "skip_unusable":
        return bool(value)
    if name == "num_delays":
        return whole_number(name, value, 2, MAX_DELAYS)
    counts = ("locality", "hamiltonian_locality", "num_settings", "max_circuits", "seed")
    return whole_number(name, value, int(name != "seed")) if name in counts else value
