"""Masked autoencoders that take every size of a curriculum."""

from .autoencoder import AdaptiveMAE, AdaptiveMAEDecoder, AdaptiveMAEViT
from .hog import MAEHOGHead

__all__ = ['AdaptiveMAE', 'AdaptiveMAEDecoder', 'AdaptiveMAEViT', 'MAEHOGHead']
