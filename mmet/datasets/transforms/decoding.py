"""The released path of :mod:`mmet.datasets.decoding`."""

from ..decoding import MAX_PIXELS, EncodedImage, open_image

__all__ = ['MAX_PIXELS', 'EncodedImage', 'open_image']
