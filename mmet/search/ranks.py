"""Keeping the ranks of a search in agreement."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from mmengine.dist import broadcast_object_list, is_main_process

from mmet.errors import MmetError, SetupError

T = TypeVar('T')


def on_first_rank(action: Callable[[], T]) -> T:
    """Do ``action``, which touches the work directory, on one rank; give all its result, or its error."""
    outcome: list[Any] = [None]
    if is_main_process():
        try:
            outcome[0] = action()
        except MmetError as error:
            outcome[0] = error
        except OSError as error:
            outcome[0] = SetupError(f'{error}. Mend this and run the search again: it goes on from here.')
    broadcast_object_list(outcome)
    if isinstance(outcome[0], MmetError):
        raise outcome[0]
    return outcome[0]
