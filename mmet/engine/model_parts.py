"""Looking things up in a built model."""

from __future__ import annotations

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
