"""Telling a traced forward pass from an eager one."""

from __future__ import annotations

import torch

# Remove the fallback when torch 2.3, which made the function public, is the oldest supported.
_is_compiling = getattr(torch.compiler, 'is_compiling', None) or torch._utils.is_compiling


def is_tracing(tensor: torch.Tensor) -> bool:
    """Return whether ``tensor`` passes through ``torch.compile``, ``torch.jit.trace`` or a fake mode."""
    return _is_compiling() or torch.jit.is_tracing() or type(tensor) is not torch.Tensor
