"""Looking things up in a built model."""

from __future__ import annotations

import math
from typing import Any

from mmengine.model import is_model_wrapper
from torch import nn


def unwrap(model: nn.Module) -> Any:
    """The model inside a DDP wrapper, or the model itself."""
    return model.module if is_model_wrapper(model) else model


def backbone_stride(model: nn.Module) -> int | None:
    """The number that the input's side must be a multiple of; None if the backbone does not say."""
    backbone: Any = getattr(model, 'backbone', None)
    if hasattr(backbone, 'total_stride'):
        return backbone.total_stride
    projection = getattr(getattr(backbone, 'patch_embed', None), 'projection', None)
    if hasattr(backbone, 'patch_resolution') and hasattr(backbone, 'layers') and isinstance(projection, nn.Conv2d):
        return projection.stride[0]  # A plain ViT: one token a patch.
    return None


def timm_patch_size(model: nn.Module) -> int | None:
    """The patch of a timm transformer that takes any multiple of it, and no other size; None for other models."""
    for module in model.modules():
        embed: Any = getattr(module, 'patch_embed', None)
        if getattr(module, 'dynamic_img_size', False) and not getattr(embed, 'dynamic_img_pad', True):
            return math.lcm(*(embed.feat_ratio(as_scalar=False) if hasattr(embed, 'feat_ratio') else embed.patch_size))
    return None
