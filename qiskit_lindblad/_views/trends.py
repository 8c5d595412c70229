"""The former name of a module."""

from .._core.fit import LindbladFit
from .._tools.results import Results
from .content.trends import ordering


def in_order(fits: list[LindbladFit], labels: list[str]) -> tuple[list[LindbladFit], list[str]]:
    """The fits and their labels, oldest first."""
    order = ordering(list(map(Results.of, fits)))
    return [fits[j] for j in order], [labels[j] for j in order]
