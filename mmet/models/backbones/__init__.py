"""Backbones that adapt to the input they are given."""

from .swin import AdaptiveSwinTransformer

__all__ = ['AdaptiveSwinTransformer']
