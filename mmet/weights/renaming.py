"""Renaming a state's keys by a table of patterns."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Union

from .reading import State

# A pattern and its replacement, as `re.sub` takes them.
Rule = tuple[str, Union[str, Callable[[re.Match], str]]]


def renamed(key: str, rules: Sequence[Rule]) -> str:
    """Apply each rule in turn."""
    for pattern, replacement in rules:
        key = re.sub(pattern, replacement, key)
    return key


def rename(state: State, rules: Sequence[Rule]) -> State:
    """Apply each rule in turn to each key."""
    return {renamed(key, rules): tensor for key, tensor in state.items()}


def add_prefix(state: State, prefix: str) -> State:
    return {prefix + key: tensor for key, tensor in state.items()}
