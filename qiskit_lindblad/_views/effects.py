"""The former name of a module."""

from .content.effects import *  # noqa: F403
