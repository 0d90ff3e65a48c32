"""Workarounds for training on several ranks."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import torch
from torch.optim import Optimizer


def selecting_no_gpu() -> AbstractContextManager:
    """mmengine's launchers select a GPU whatever the back end. Remove when they check for one first."""
    return mock.patch.object(torch.cuda, 'set_device')


def alone_on_this_rank() -> AbstractContextManager:
    """Inside, SyncBN does not talk to the other ranks. Remove when it has a switch for that in train mode."""
    return mock.patch('torch.distributed.is_initialized', lambda: False)


def let_static_graph_accumulate(model: Any) -> None:
    """Under ``static_graph=True``, have the first backward pass exchange its gradients even inside ``no_sync``.

    DDP learns the graph from that pass, and trips an assertion if it is local. The step's sum stays the same, since
    the mean of equal gradients is that gradient. Remove when torch allows ``no_sync`` there.
    """
    if getattr(model, 'static_graph', False) and 'no_sync' not in vars(model):
        stock = model.no_sync
        vars(model)['no_sync'] = lambda: stock() if model._static_graph_delay_allreduce_enqueued else nullcontext()


def gathered_state(optimizer: Optimizer | None) -> AbstractContextManager:
    """Call this on all ranks. Inside, the first can take the ``state_dict`` of a ZeroRedundancyOptimizer alone.

    mmengine's gathers in ``state_dict``, which its Runner calls on one rank. Remove when it calls it on all.
    """
    if (gather := getattr(optimizer, 'consolidate_state_dict', None)) is None:
        return nullcontext()
    gather()
    return mock.patch.object(optimizer, 'consolidate_state_dict')
