"""Workarounds for upstream releases, each with the condition for removing it; and mmet's own old import paths."""

from . import moved
from .configs import enable_config_prefix
from .imports import quiet_imports

enable_config_prefix()

__all__ = ['moved', 'quiet_imports']
