"""Proven guarantees for learning a local Lindbladian, with explicit constants.

They follow "Robust Structure Learning of k-local Lindbladians" by Möbus, Bergamaschi, Stilck França
and Rouzé, called the paper here. ``docs/paper.md`` maps its results to functions.

- Of a model: :func:`interaction_strength`, :func:`support_properties` and :func:`guard_band`.
- Of a class of models: :func:`intersection_amplification` and :func:`algebraic_tail`.
- Shots that suffice and that are necessary: :func:`sufficient_shots` and :func:`lower_bound`.
- Errors in diamond norm: :func:`diamond_distance` and :func:`diamond_bound`.
"""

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
