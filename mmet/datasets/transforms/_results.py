"""What the transforms share: the image in ``results``, their text, and mmcv's replay of random draws."""

from __future__ import annotations

import numpy as np
from mmcv.transforms import BaseTransform

from mmet.errors import SetupError


class DescribedTransform(BaseTransform):
    """Prints as a call with its public attributes, which are its arguments."""

    def __repr__(self) -> str:
        settings = (f'{name}={value!r}' for name, value in vars(self).items() if not name.startswith('_'))
        return f'{type(self).__name__}({", ".join(settings)})'


def get_image(results: dict, transform: object) -> np.ndarray:
    """Return ``results['img']``, or say what ``transform`` needs before it in the pipeline."""
    img = results.get('img')
    if isinstance(img, np.ndarray) and img.ndim in (2, 3):
        return img
    name = type(transform).__name__
    if img is None:
        raise SetupError(f'{name} found no image: put it after the image is loaded, and before PackInputs.')
    found = f'an array of shape {img.shape}' if isinstance(img, np.ndarray) else f'a {type(img).__name__}'
    raise SetupError(f'{name} needs an (H, W, C) or (H, W) NumPy array, but `img` is {found}.')


def set_image(results: dict, img: np.ndarray) -> dict:
    """Store ``img`` and its shape."""
    results['img'] = img
    results['img_shape'] = img.shape[:2]
    return results


def is_replaying(transform: object) -> bool:
    """Whether an mmcv wrapper is sharing random draws between images, which only the stock methods record."""
    return getattr(transform, '_cache_enabled', False)
