"""Resizing a position embedding under ``deterministic=True``.

CUDA has no deterministic backward pass for bicubic, linear or antialiased interpolation, so torch raises an error.
Remove when ``torch.use_deterministic_algorithms`` no longer lists them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F


def deterministic_resizing() -> AbstractContextManager:
    """Inside, any model's ``F.interpolate`` has a deterministic gradient, if deterministic algorithms are on."""
    if not torch.are_deterministic_algorithms_enabled():
        return nullcontext()
    return mock.patch.object(F, 'interpolate', _wrapped(F.interpolate))


@cache  # A new function at each step would have a compiled model traced again.
def _wrapped(stock: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    return lambda *args, **kwargs: _interpolate(stock, *args, **kwargs)


def _interpolate(
    stock: Callable[..., torch.Tensor],
    input: torch.Tensor,
    size: Any = None,
    scale_factor: Any = None,
    mode: str = 'nearest',
    *args: Any,
    **kwargs: Any,
) -> torch.Tensor:
    """``stock``; but where its gradient has to be deterministic, as one matrix product for each axis."""
    needed = input.requires_grad and torch.is_grad_enabled() and torch.are_deterministic_algorithms_enabled()
    if not needed or mode not in ('linear', 'bilinear', 'bicubic'):
        return stock(input, size, scale_factor, mode, *args, **kwargs)
    axes = input.ndim - 2

    def along(value: Any, axis: int, others: Any) -> Any:
        own = value[axis] if isinstance(value, (list, tuple)) else value
        return None if value is None else [own if number == axis else others for number in range(axes)]

    dtype = torch.promote_types(input.dtype, torch.float32)
    with torch.autocast(input.device.type, enabled=False):
        result = input.to(dtype)
        for axis, length in enumerate(input.shape[2:]):
            # Resizing is linear, so resizing each unit vector gives its matrix. The other axis stays two wide.
            units = torch.eye(length, dtype=dtype, device=input.device).view(1, length, *along(length, axis, 1))
            units = units.expand(1, length, *along(length, axis, 2)).contiguous()
            resized = stock(units, along(size, axis, 2), along(scale_factor, axis, 1.0), mode, *args, **kwargs)
            matrix = resized[0].movedim(axis + 1, 1).reshape(length, resized.shape[axis + 2], -1)[..., 0]
            result = (result.movedim(axis + 2, -1) @ matrix).movedim(-1, axis + 2)
    return result.to(input.dtype)
