"""Crops that leave little of the images."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np
from mmengine.dataset import Compose

from mmet.config_tree import is_known

from .survey import THUMBNAIL, Survey, Thumbnail, within

_MOST_IMAGES = 64
# Under these shares of the area, and of what stands out from the background, a crop has left little. Training's
# crops are meant to be small. ImageNet's usual ones keep 0.4 of the area in the median, and 0.57 in validation.
_LITTLE = dict(train=(0.1, 0.05), val=(0.3, 0.2))
_NOTABLE_SHARE = 0.4


def find_crop_losses(survey: Survey, seconds: float) -> Iterator[str]:
    """Yield a warning if many crops of a split miss most of the image, or what it shows."""
    for split, name in dict(val='validation', train='training').items():
        thumbnails = [thumb for thumb in survey.thumbnails if thumb.entry.split == split][:_MOST_IMAGES]
        if not thumbnails or not (steps := _geometry(thumbnails[0].entry.source.pipeline)):
            continue
        thumbnails = [thumb for thumb in thumbnails if thumb.entry.source is thumbnails[0].entry.source]
        kept = np.array([_kept(thumb, steps) for thumb in within(seconds / 2, thumbnails)])
        lost = np.flatnonzero((kept < _LITTLE[split]).any(1))
        if len(lost) >= max(_NOTABLE_SHARE * len(kept), 3):
            example, (area, detail) = thumbnails[lost[0]], kept[lost[0]]
            yield (
                f'The {name} crop leaves little of {len(lost)} of {len(kept)} sampled images: of {example.entry.name} '
                f'({example.shape[1]}x{example.shape[0]}) it keeps {area:.0%}, with {detail:.0%} of what stands out. '
                'To resize whole images instead, add --cfg-options image_options.crop=False'
            )
            return


def _geometry(pipeline: Compose) -> list:
    """Copies of the steps that crop and resize; none if nothing crops, or if a step that we do not know may."""
    steps = [step for step in pipeline.transforms if any(word in type(step).__name__ for word in ('Crop', 'Resize'))]
    if not all(is_known(type(step)) for step in steps) or not any('Crop' in type(step).__name__ for step in steps):
        return []
    steps = [copy.deepcopy(step) for step in steps if not type(step).__name__.startswith(('LowFreq', 'Lanczos'))]
    for step in steps:
        if hasattr(step, 'color_type'):
            step.color_type = 'color'
    return steps


def _kept(thumb: Thumbnail, steps: list) -> tuple[float, float]:
    """Crop an image whose colours are its coordinates. Return the shares of the area and of the detail in the box."""
    is_relative = any(word in type(steps[0]).__name__ for word in ('Resize', 'EfficientNet'))
    scale = min(128 / min(thumb.shape), 1) if is_relative else 1
    height, width = (round(side * scale) for side in thumb.shape)
    ramps = np.zeros((height, width, 3), np.uint8)
    ramps[..., 0], ramps[..., 1] = np.linspace(0, 255, height)[:, None], np.linspace(0, 255, width)
    results = dict(img=ramps)
    for step in steps:
        results = step(results)
    (top, bottom), (left, right) = ((int(ramp.min()), int(ramp.max()) + 1) for ramp in results['img'].T[:2])
    pixels = thumb.pixels.astype(np.float32)
    detail = np.square(pixels - np.median(pixels, (0, 1))).sum(2) + 1e-3
    cell = 256 // THUMBNAIL
    inside = detail[top // cell : -(-bottom // cell), left // cell : -(-right // cell)]
    return (bottom - top) * (right - left) / 256**2, float(inside.sum() / detail.sum())
