"""A closer look at hints of correlated dephasing.

A neighbour in superposition scrambles a pair's phase, which hides correlated dephasing. Where that
neighbour is measured along Z, its outcome restores the phase. It is then the pair's control.
"""

from collections.abc import Collection

from ...._algebra.regions import Region
from ...._algebra.terms import Key
from ...._forward.parameters import Role, role_of
from .. import tuning
from ..layout import Model
from ..solving.joint import Joint, Solution


def hints(joint: Joint, solution: Solution, pairs: Collection[Region]) -> list[Key]:
    """The correlated dephasing among ``pairs`` that is neither absent nor plain."""
    scores = dict(joint.dephasing)
    for key, j in joint.index.items():
        # With a score of zero it was proposed, and then dropped.
        if role_of(key) is Role.CORRELATED_DEPHASING:
            scores[key] = solution.scores[j] or tuning.DEPHASING_HINT
    return [
        key
        for key, z in sorted(scores.items())
        if key[0] in pairs and tuning.DEPHASING_HINT <= z < tuning.DEPHASING_CLEAR
    ]


def conditioned(pair: Region, model: Model, live: Collection[int]) -> Region:
    """A pair, then its most strongly coupled neighbours."""
    strength: dict[int, float] = {}
    for key, value in model.table.near(pair).items():
        if role_of(key) is Role.ZZ:
            for q in set(key[0]).intersection(live).difference(pair):
                strength[q] = strength.get(q, 0.0) + abs(value)
    strongest = sorted(strength, key=strength.__getitem__, reverse=True)[: tuning.CONTROLS]
    return (*pair, *(q for q in strongest if strength[q] > tuning.SCRAMBLING))
