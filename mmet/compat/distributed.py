"""Scoped workarounds for training on several ranks."""

from __future__ import annotations

from contextlib import AbstractContextManager
from unittest import mock

import torch


def selecting_no_gpu() -> AbstractContextManager:
    """mmengine's launchers select a GPU whatever the back end. Remove when they check for one first."""
    return mock.patch.object(torch.cuda, 'set_device')


def alone_on_this_rank() -> AbstractContextManager:
    """Inside, SyncBN does not talk to the other ranks. Remove when it has a switch for that in train mode."""
    return mock.patch('torch.distributed.is_initialized', lambda: False)
