"""The former name of a module."""

from .._core.results.words import *  # noqa: F403
