"""Giving an object that upstream has built the behaviour of a subclass of ours.

A Runner builds its default hooks before any loop sees it, and has no way to replace one.
Remove when it has, with the old hook's settings and place.
"""

from __future__ import annotations

from typing import Any, TypeVar

T = TypeVar('T')


def recast(instance: Any, subclass: type[T]) -> T:
    """Turn ``instance`` into a ``subclass``, whose constructor is not run, and return it."""
    instance.__class__ = subclass
    return instance
