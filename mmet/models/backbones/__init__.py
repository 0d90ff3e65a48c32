"""Backbones that adapt to the input they are given."""

from .caformer import CAFormer
from .cswin import CSWinTransformer
from .pvt import PyramidVisionTransformerV1
from .swin import AdaptiveSwinTransformer

__all__ = ['AdaptiveSwinTransformer', 'CAFormer', 'CSWinTransformer', 'PyramidVisionTransformerV1']
