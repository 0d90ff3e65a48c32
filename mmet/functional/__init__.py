"""Signal processing: arrays in, arrays out."""

from ._tensors import as_shape
from .resize import lanczos_resize, resize_image
from .spectral import high_pass_filter, low_freq_crop, low_pass_filter

__all__ = [
    'as_shape',
    'high_pass_filter',
    'lanczos_resize',
    'low_freq_crop',
    'low_pass_filter',
    'resize_image',
]
