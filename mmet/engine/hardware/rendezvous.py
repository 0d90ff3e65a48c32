"""Waiting for the other ranks after work that may take one of them far longer, such as indexing a dataset."""

from __future__ import annotations

import itertools
from datetime import timedelta
from typing import Any

import torch.distributed as dist

_PATIENCE = timedelta(hours=24)
_meetings = itertools.count()


def wait_for_ranks() -> None:
    """Return once every rank has called this as often as this one has.

    A collective gives up after ten minutes under NCCL. This waits on the store through which the ranks found
    each other, so it needs no other connection and no GPU. If a rank fails, the launcher ends the others.
    """
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        meet(dist.distributed_c10d._get_default_store(), f'mmet/meeting/{next(_meetings)}', dist.get_world_size())


def meet(store: Any, name: str, count: int) -> None:
    """Return once ``count`` callers have come to the meeting ``name`` of ``store``."""
    if store.add(name, 1) == count:
        store.set(f'{name}/all', '1')
    store.wait([f'{name}/all'], _PATIENCE)
