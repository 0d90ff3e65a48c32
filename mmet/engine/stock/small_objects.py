"""Measuring how many of a run's objects are too small to learn from at its first size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mmet.core.curriculum import Curriculum

# The finest feature map of most detectors has one cell for so many pixels.
_LEAST_SIDE = 8
_MOST_LOST, _IGNORED = 0.1, 255


def small_object_warning(samples: Sequence[Any], curriculum: Curriculum) -> str | None:
    """Say so if over a tenth of the objects in some full-size training samples vanish at the first size.

    An object's side is the square root of its area. In a semantic mask, all pixels of one class are one object.
    """
    first, final = curriculum.sizes[0], curriculum.final_size
    sides = np.sqrt([area for sample in samples for area in _areas(sample) if area > 0])
    if not len(sides):
        return None
    lost = {
        size: np.mean(sides * size / final < _LEAST_SIDE) for size in (*range(first, final, curriculum.grid), final)
    }
    if lost[first] <= _MOST_LOST or lost[first] == lost[final] < 1:
        return None
    enough = next((size for size, share in lost.items() if share <= _MOST_LOST and size < final), None)
    remedy = f'set default_hooks.param_scheduler.min_size={enough}' if enough else 'use no curriculum'
    return (
        f'At the first size, {first}, {lost[first]:.0%} of the {len(sides):,} objects in {len(samples)} training '
        f'images are under {_LEAST_SIDE} pixels across, against {lost[final]:.0%} at full size. The model learns '
        f'little of them in that stage. If small objects matter, {remedy}.'
    )


def _areas(sample: Any) -> list[float]:
    if (boxes := getattr(getattr(sample, 'gt_instances', None), 'bboxes', None)) is not None:
        return (boxes.areas if hasattr(boxes, 'areas') else (boxes[:, 2:4] - boxes[:, :2]).prod(1)).tolist()
    masks = getattr(sample, 'gt_sem_seg', {}).values()
    return [count for mask in masks for count in torch.unique(mask[mask != _IGNORED], return_counts=True)[1].tolist()]
