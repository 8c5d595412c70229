"""The paper's quantities and guarantees, with explicit constants. See ``docs/paper.md``."""

from ._theory.diamond import diamond_bound, diamond_distance
from ._theory.sample_counts import (
    algebraic_tail,
    intersection_amplification,
    lower_bound,
    sufficient_shots,
)
from ._theory.structure import guard_band, interaction_strength, support_properties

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
