"""The paper's quantities and guarantees, with explicit constants. See ``docs/paper.md``."""

from ._tools.diamond import diamond_bound, diamond_distance
from ._tools.sample_counts import (
    algebraic_tail,
    intersection_amplification,
    lower_bound,
    sufficient_shots,
)
from ._tools.structure import guard_band, interaction_strength, support_properties

__all__ = [
    "algebraic_tail",
    "diamond_bound",
    "diamond_distance",
    "guard_band",
    "interaction_strength",
    "intersection_amplification",
    "lower_bound",
    "sufficient_shots",
    "support_properties",
]
