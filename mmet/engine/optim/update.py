"""Summing gradients over micro-batches, and updating the weights from them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


@contextmanager
def summing_gradients(optimizer: Any) -> Iterator[None]:
    """Add the gradients of the backward pass inside to the earlier ones all at once; autograd adds one by one."""
    held = [(p, p.grad) for group in optimizer.param_groups for p in group['params'] if p.grad is not None]
    for parameter, _ in held:
        parameter.grad = None
    try:
        yield
        pairs = [(total, parameter.grad) for parameter, total in held if parameter.grad is not None]
        if pairs:
            torch._foreach_add_(*zip(*pairs))
    finally:
        for parameter, total in held:
            parameter.grad = total


def update_weights(optim: Any, device: torch.device) -> dict[str, Tensor]:
    """Take the wrapper's own step and clear the gradients. Return what there is to log, still on ``device``.

    That is ``grad_norm`` when clipping by norm; and under a gradient scaler, this step's ``loss_scale`` and
    ``skipped``, which is 1 if a gradient overflowed.
    """
    logs: dict[str, Tensor] = {}
    scaler: Any = getattr(optim, 'loss_scaler', None)
    record = None
    if hasattr(scaler, '_per_optimizer_states'):  # One of torch's, and enabled.
        logs['loss_scale'] = scaler.scale(torch.ones((), device=device))
        # The scaler tells nobody of an overflow, and a fixed scale does not show one. It fills this in.
        record = scaler._per_optimizer_states[id(optim.optimizer)]
    with _keeping_norm(optim, logs):
        optim.step()
    optim.zero_grad()
    if record is not None:
        overflows = [found.to(device, non_blocking=found.is_cuda) for found in record['found_inf_per_device'].values()]
        logs['skipped'] = torch.stack(overflows).max() if overflows else torch.zeros((), device=device)
    return logs


@contextmanager
def _keeping_norm(optim: Any, logs: dict[str, Tensor]) -> Iterator[None]:
    """Put the gradients' norm in ``logs``, and hide it from the wrapper, which would wait to read it."""
    clip = getattr(optim, 'clip_func', None)
    if clip is None:
        yield
        return

    def clip_quietly(*args: Any, **kwargs: Any) -> None:
        if (norm := clip(*args, **kwargs)) is not None:
            logs[optim.grad_name] = norm

    optim.clip_func = clip_quietly
    try:
        yield
    finally:
        optim.clip_func = clip
