"""The former name of a module."""

from .content.expected_terms import *  # noqa: F403
