"""Models that take every size of a curriculum with unchanged parameters."""

from mmet.compat.vit_init import ViTTruncNormalInit

from .backbones import AdaptiveSwinTransformer

__all__ = ['AdaptiveSwinTransformer', 'ViTTruncNormalInit']
