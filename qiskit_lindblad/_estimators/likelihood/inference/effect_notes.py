"""Notes on the effects that the fit models, but that its results have no place for."""

from collections.abc import Iterator, Mapping

import numpy as np

from ...._algebra.regions import Region
from ...._algebra.terms import G_Z_Z, Key
from ...._core.results.findings import Finding, qubit_text
from ...._forward.frequency_noise import FrequencyNoise
from ...._forward.parameters import VARIANCE, Role, is_noise_shape, role_of
from ..search import SearchState

_CLEAR = 3.5  # z score: above the bar for fitting an effect, so that chance seldom raises a note
_SLOW_ROWS = ("T2", "T2star", "quasi_static", "parity_splitting")


def effect_notes(found: SearchState, unit: float, names: Region) -> Iterator[Finding]:
    """One note for each qubit or pair that has such an effect. ``unit`` is the longest delay."""
    solution, values = found.pruned.solution, found.parameters
    clear = [key for key, j in found.joint.index.items() if solution.scores[j] > _CLEAR]
    shaped = {key[0][0] for key in clear if is_noise_shape(key) and len(key[0]) == 1}
    for q in sorted(shaped):
        yield _shape(FrequencyNoise.of(values, q), unit, names[q])
    for key in values:
        if role_of(key) is Role.MEMORY and key in clear:
            message = (
                f"The reset of qubit {names[key[0][0]]} fails {values[key]:.1%} more often after "
                "the outcome 1. The fit allows for that; a longer rep_delay would avoid it."
            )
            yield Finding(
                "reset_memory", (names[key[0][0]],), message, False, values[key], ("prep_error",)
            )
        elif role_of(key) is Role.COVARIANCE and (key in clear or (key[0], G_Z_Z) not in values):
            yield _common(key, values, names)


def _shape(noise: FrequencyNoise, unit: float, name: int) -> Finding:
    share = (1 + abs(noise.imbalance)) / 2
    parts = [
        f"its two lines have the weights {share:.2f} and {1 - share:.2f}" * bool(noise.imbalance),
        f"its line is drawn again at a rate of {noise.switching / unit:.2g}/s"
        * bool(noise.switching),
        f"its frequency wanders at a rate of {noise.wandering / unit:.2g}/s"
        * bool(noise.wandering),
        f"its free decay differs from its echo's by {noise.excess / unit:.2g}/s"
        * bool(noise.excess),
    ]
    verdict = "neither fast nor slow" if noise.moves or noise.excess else "not symmetric"
    message = (
        f"The frequency noise of qubit {name} is {verdict}: {', and '.join(filter(None, parts))}. "
        "T2 is the time in which a Hahn echo falls to 1/e. The error of T2* allows for the "
        "difference, which predictions and exports leave out."
    )
    return Finding("noise_shape", (name,), message, False, quantities=_SLOW_ROWS)


def _common(key: Key, values: Mapping[Key, float], names: Region) -> Finding:
    both = tuple(names[q] for q in key[0])
    largest = float(np.sqrt(np.prod([values.get(((q,), VARIANCE), 0.0) for q in key[0]])))
    share = values[key] / max(largest, abs(values[key]))
    message = (
        f"Slow frequency noise is common to {qubit_text(both)}, with a correlation of {share:.2f}. "
        "Weak correlated dephasing can look alike; echoes on both at once tell them apart. "
        "Predictions and exports take each qubit's noise as its own."
    )
    return Finding("common_noise", both, message, False, abs(share), ("quasi_static",))
