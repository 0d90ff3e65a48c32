"""Tracing MMPretrain's Swin for any batch size."""

from __future__ import annotations

from contextlib import AbstractContextManager
from unittest import mock

import torch
from mmpretrain.models.utils import ShiftWindowMSA


def swin_with_free_batch_size() -> AbstractContextManager:
    """Inside, the stock Swin and SwinV2 put their windows together without counting the images.

    They count them as a Python number, which a trace keeps as a constant. Remove when they no longer do.
    """
    return mock.patch.object(ShiftWindowMSA, 'window_reverse', staticmethod(_join_windows))


def _join_windows(windows: torch.Tensor, height: int, width: int, side: int) -> torch.Tensor:
    channels = windows.shape[-1]
    rows = windows.reshape(-1, width // side, side, side, channels).transpose(1, 2)
    return rows.reshape(-1, height, width, channels)
