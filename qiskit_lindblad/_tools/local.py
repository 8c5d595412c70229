"""The former name of a module."""

from .neighbourhood import *  # noqa: F403
