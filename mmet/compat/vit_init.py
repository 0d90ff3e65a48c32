"""An initialisation that MMPretrain's Vision Transformer does not overwrite."""

from __future__ import annotations

from mmengine.model import TruncNormalInit
from mmengine.registry import WEIGHT_INITIALIZERS
from mmpretrain.models.backbones.vision_transformer import TransformerEncoderLayer, VisionTransformer
from torch import nn


@WEIGHT_INITIALIZERS.register_module(name='ViTTruncNormal')
class ViTTruncNormalInit(TruncNormalInit):
    """``TruncNormal``, with the same arguments, that also reaches a ViT's MLPs and class token.

    ``TransformerEncoderLayer.init_weights`` runs after any ``init_cfg`` and puts Xavier weights in its MLP,
    so this marks the layers as initialised. Remove when they respect the model's ``init_cfg``.
    """

    def __call__(self, module: nn.Module) -> None:
        super().__call__(module)
        for child in module.modules():
            if isinstance(child, TransformerEncoderLayer):
                child.is_init = True
            elif isinstance(child, VisionTransformer) and child.cls_token is not None:
                nn.init.trunc_normal_(child.cls_token, self.mean, self.std, self.a, self.b)
