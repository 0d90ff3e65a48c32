"""Choosing torch's attention back end on old and new releases."""

from __future__ import annotations

from contextlib import AbstractContextManager

import torch


def math_attention() -> AbstractContextManager:
    """Run fused attention as plain matrix products, which a FLOP counter can see.

    Remove the fallback when torch 2.3 is the oldest supported release.
    """
    try:
        from torch.nn.attention import SDPBackend, sdpa_kernel
    except ImportError:
        return torch.backends.cuda.sdp_kernel(enable_flash=False, enable_math=True, enable_mem_efficient=False)
    return sdpa_kernel(SDPBackend.MATH)
