"""The colours of a result, from ordinary to worst."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex

# Each changes its lightness steadily, away from that of the page, so it also reads without colour.
LIGHT = LinearSegmentedColormap.from_list(
    "on white", ("#e4edf3", "#f8e9bf", "#f6b361", "#dd5330", "#7c0d1e")
)
DARK = LinearSegmentedColormap.from_list(
    "on black", ("#2b3644", "#534c38", "#8f5724", "#f0603a", "#ffc2b0")
)

STRONG = 0.68
"""The severity from which a label on the colour needs the page's colour, in place of its ink."""

_SHADES = 41  # the eye tells no more apart


def shade(severity: float | None) -> int | None:
    """A severity's place in :func:`palette`."""
    return None if severity is None else round(severity * (_SHADES - 1))


def palette() -> list[str]:
    """CSS colours that follow the page's mode."""
    return [f"light-dark({to_hex(LIGHT(x))},{to_hex(DARK(x))})" for x in np.linspace(0, 1, _SHADES)]
