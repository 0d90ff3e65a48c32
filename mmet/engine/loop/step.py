"""One optimizer step, over however many micro-batches it takes."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import torch

from mmet.curriculum import use_stage
from mmet.datasets.loading.sampler import Ticket
from mmet.engine.model_parts import unwrap

from .sample_losses import SampleLosses


def train_step(
    model: Any, optim: Any, batches: Iterable[tuple[Ticket, Any]], sample_losses: SampleLosses | None = None
) -> dict[str, torch.Tensor]:
    """Accumulate the gradients of ``batches``, step the optimizer, and return the mean of each logged value.

    The ranks exchange gradients on the last micro-batch only. Nothing here waits for the device.
    """
    module = unwrap(model)
    logs: dict[str, torch.Tensor] = {}
    for ticket, batch in batches:
        inner = not ticket.last and hasattr(model, 'no_sync')
        with model.no_sync() if inner else nullcontext():
            watching = sample_losses.watching(ticket) if sample_losses else nullcontext()
            with optim.optim_context(model), use_stage(ticket.stage), watching:
                losses = model._run_forward(module.data_preprocessor(batch, True), mode='loss')
            loss, values = module.parse_losses(losses)
            optim.backward(loss * ticket.share)
        for name, value in values.items():
            logs[name] = logs.get(name, 0) + value.detach() * ticket.share
    optim.step()
    optim.zero_grad()
    return logs


def compile_backbone(model: Any, options: Any) -> None:
    """Compile the backbone's training forward, with one graph for each size. Validation stays eager."""
    backbone = getattr(model, 'backbone', model)
    eager = backbone.forward
    compiled = torch.compile(eager, **{'dynamic': False, **(options if isinstance(options, dict) else {})})
    backbone.forward = lambda *args, **kwargs: (compiled if backbone.training else eager)(*args, **kwargs)
