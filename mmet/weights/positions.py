"""Resizing position tables for another input size or window."""

from __future__ import annotations

import math
import re

import torch
import torch.nn.functional as F
from torch import nn

POSITION_EMBEDDING = re.compile(r'pos_embeds?\.?\d*$')
MOST_EXTRA_TOKENS = 2  # A class token, and DeiT's distillation token.


def resize_table(key: str, table: torch.Tensor, shape: torch.Size, backbone: nn.Module) -> torch.Tensor | None:
    """Resample ``table`` to ``shape``. None if it is no position table, or differs by more than its grid."""
    if key.endswith('relative_position_bias_table') and table.ndim == len(shape) == 2:
        return _resize_bias_table(table, shape)
    if POSITION_EMBEDDING.search(key) and table.ndim == len(shape) == 3:
        return _resize_embedding(table, shape, backbone)
    return None


def _resize_bias_table(table: torch.Tensor, shape: torch.Size) -> torch.Tensor | None:
    source, target = _square(len(table)), _square(shape[0])
    if source is None or target is None or table.shape[1] != shape[1]:
        return None
    return _resample(table, source, target, 'bicubic')


def _resize_embedding(table: torch.Tensor, shape: torch.Size, backbone: nn.Module) -> torch.Tensor | None:
    if (table.shape[0], table.shape[2]) != (shape[0], shape[2]):
        return None
    own_grid = _patch_grid(backbone)
    for extra in range(MOST_EXTRA_TOKENS + 1):
        source, patches = _square(table.shape[1] - extra), shape[1] - extra
        target = own_grid if own_grid and math.prod(own_grid) == patches else _square(patches)
        if source and target:
            grid = _resample(table[0, extra:], source, target, _mode(backbone))
            return torch.cat([table[0, :extra].float(), grid])[None]
    return None


def _square(count: int) -> tuple[int, int] | None:
    side = math.isqrt(max(count, 0))
    return (side, side) if side and side * side == count else None


def _patch_grid(backbone: nn.Module) -> tuple[int, ...] | None:
    """Return the grid of a ViT, which need not be square: MMPretrain's and timm's keep it, mmseg's implies it."""
    timms = getattr(getattr(backbone, 'patch_embed', None), 'grid_size', None)
    if grid := getattr(backbone, 'patch_resolution', timms):
        return tuple(grid)
    size, patch = getattr(backbone, 'img_size', None), getattr(backbone, 'patch_size', None)
    if isinstance(size, (tuple, list)) and isinstance(patch, int):
        return tuple(side // patch for side in size)
    return None


def _mode(backbone: nn.Module) -> str:
    """Return the interpolation that the backbone itself uses when its input changes size."""
    is_pvt = any('PyramidVisionTransformer' in base.__name__ for base in type(backbone).__mro__)
    return getattr(backbone, 'interpolate_mode', 'bilinear' if is_pvt else 'bicubic')


def _resample(rows: torch.Tensor, source: tuple[int, ...], target: tuple[int, ...], mode: str) -> torch.Tensor:
    """Resize a ``(height * width, channels)`` table as an image."""
    image = rows.float().T.reshape(1, -1, *source)
    return F.interpolate(image, size=target, mode=mode).flatten(2)[0].T.contiguous()
