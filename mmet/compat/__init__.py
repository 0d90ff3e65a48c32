"""Workarounds for upstream releases. Each states the condition for removing it."""

from .configs import enable_config_prefix
from .imports import quiet_imports

enable_config_prefix()

__all__ = ['quiet_imports']
