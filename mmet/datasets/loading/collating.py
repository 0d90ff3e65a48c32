"""Packing and collating in one pass, with no tensor and no ``DataSample`` for each sample on the way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from mmengine.dataset import default_collate
from torch.utils.data import get_worker_info

from mmet.datasets.transforms._packing import PACK_LATER, Unpacked, planes_shape, write_planes

from .transport import LabelledSamples


def pack_and_collate(samples: Iterator[Any], count: int) -> Any:
    """Return what ``default_collate`` makes of ``count`` samples, which a pipeline makes as they are asked for.

    Each image goes to its place in the batch while it is still in the processor's cache. The batch's
    ``data_samples`` may be a `LabelledSamples`, still to be built.
    """
    token = PACK_LATER.set(True)
    try:
        first = next(samples)
        if not isinstance(first, Unpacked):
            return _collate([], chain([first], samples))
        shape, done = first.img.shape, LabelledSamples([], [])
        inputs = _allocate((count, *planes_shape(first.img)))
        for sample, planes in zip(chain([first], samples), inputs.numpy()):
            if not isinstance(sample, Unpacked) or sample.img.shape != shape:
                packed = [dict(inputs=image, data_samples=built) for image, built in zip(inputs, done.build())]
                return _collate(packed, chain([sample], samples))
            write_planes(sample.img, planes)
            done.metas.append(sample.meta)
            done.labels.append(sample.label)
        return dict(inputs=inputs, data_samples=done)
    finally:
        PACK_LATER.reset(token)


def _collate(packed: list, rest: Iterator[Any]) -> Any:
    return default_collate(packed + [sample.pack() if isinstance(sample, Unpacked) else sample for sample in rest])


def _allocate(shape: tuple[int, ...]) -> torch.Tensor:
    """In a worker, take shared memory, as torch's collate function does, so that sending copies nothing."""
    if get_worker_info() is None:
        return torch.empty(shape, dtype=torch.uint8)
    return torch.empty(0, dtype=torch.uint8).set_(torch.UntypedStorage._new_shared(math.prod(shape))).view(shape)
