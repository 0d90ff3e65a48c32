"""From colour to one channel, after the transforms that need colour."""

from __future__ import annotations

import cv2
import numpy as np
from mmpretrain.registry import TRANSFORMS

from mmet.errors import SetupError

from ._results import DescribedTransform, get_image, set_image


@TRANSFORMS.register_module()
class ToGrayscale(DescribedTransform):
    """Replace an image of three channels by its luma, as (H, W). Any other image stays as it is.

    Args:
        channel_order: ``'bgr'``, as files load, or ``'rgb'``.
    """

    _CODES = {'bgr': cv2.COLOR_BGR2GRAY, 'rgb': cv2.COLOR_RGB2GRAY}

    def __init__(self, channel_order: str = 'bgr') -> None:
        if channel_order not in self._CODES:
            raise SetupError(f'`channel_order` must be one of {list(self._CODES)}: got {channel_order!r}.')
        self.channel_order = channel_order

    def transform(self, results: dict) -> dict:
        img = get_image(results, self)
        if img.shape[2:] != (3,):
            return results
        pixels = np.ascontiguousarray(img, None if img.dtype == np.uint8 else np.float32)
        return set_image(results, cv2.cvtColor(pixels, self._CODES[self.channel_order]))
