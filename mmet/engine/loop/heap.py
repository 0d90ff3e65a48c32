"""Keeping Python's garbage collector from pausing the steps."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def frozen_heap() -> Iterator[None]:
    """Inside, a collection passes over what existed before, such as torch's own million objects.

    Each batch makes thousands of containers, so full collections recur, and all ranks wait for the one in one.
    """
    if gc.get_freeze_count():  # The caller manages this itself.
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
