"""Deciding what a name in a config stands for.

A registry imports any dotted name that it lacks, and classes look names up for their own arguments too.
Remove when a registry can be told to import nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

from mmengine.registry import Registry


def registry_look_ups(look_up: Callable[[Registry, str], Any]) -> AbstractContextManager:
    """Inside, ``look_up`` answers in the place of every registry's ``get``."""
    return mock.patch.object(Registry, 'get', look_up)
