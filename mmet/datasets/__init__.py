"""The input path."""

from . import sources, transforms

__all__ = ['sources', 'transforms']
