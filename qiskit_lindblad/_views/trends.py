"""The former name of a module."""

from .content.trends import *  # noqa: F403
