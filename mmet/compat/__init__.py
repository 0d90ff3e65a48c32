"""Workarounds for upstream releases. Each states the condition for removing it."""

from .imports import quiet_imports

__all__ = ['quiet_imports']
