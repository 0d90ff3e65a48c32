"""Measuring what one image costs a model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from mmpretrain.models import BaseSelfSupervisor
from mmpretrain.structures import DataSample
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from mmet.compat.attention import math_attention
from mmet.datasets.loading.seeding import borrowed_generators


@contextmanager
def untouched(model: nn.Module) -> Iterator[None]:
    """Put ``model`` in eval mode, and leave it, its buffers and the CPU's generators as they were."""
    was_training = model.training
    saved = [(buffer, buffer.clone()) for buffer in model.buffers()]
    model.eval()
    try:
        with borrowed_generators():
            yield
    finally:
        with torch.no_grad():
            for buffer, value in saved:
                buffer.copy_(value)
        model.train(was_training)


def measure_macs(model: Any, size: int) -> int:
    """The multiply-accumulates of one forward pass on one ``size`` x ``size`` image."""
    image = next(model.parameters()).new_zeros(1, _input_channels(model), size, size)
    counter = FlopCounterMode(display=False)
    # The counter sees neither fused attention nor the inference-only fast paths that no_grad turns on.
    with untouched(model), math_attention(), torch.enable_grad(), counter:
        if isinstance(model, BaseSelfSupervisor):
            model(image, [DataSample()], mode='loss')
        else:
            model(image, mode='tensor')
    return counter.get_total_flops() // 2


def _input_channels(model: Any) -> int:
    # Three, unless the first convolution is the stem of a grey-scale or multi-band model.
    channels = [layer.in_channels for layer in model.modules() if isinstance(layer, nn.Conv2d)]
    stem = channels[0] if channels else 3
    return 3 if 3 in channels or stem > 16 else stem
