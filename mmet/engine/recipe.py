"""Looking things up in a config and in the model that it builds."""

from __future__ import annotations

from typing import Any

from mmengine.model import is_model_wrapper
from torch import nn

from .config_tree import dicts_in, type_name


def find_parts(config: Any, name: str) -> list[dict[str, Any]]:
    """Every dict of type ``name`` in ``config``, at any depth."""
    return [node for node in dicts_in(config) if type_name(node) == name]


def full_magnitude(dataloader: Any) -> float | None:
    """The magnitude that the pipeline's `CurriculumRandAugment` rises to; None if it has none."""
    for transform in find_parts(dataloader, 'CurriculumRandAugment'):
        return transform.get('magnitude_level', 9)
    return None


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
