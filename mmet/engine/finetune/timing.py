"""How long solving the head will take."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from functools import partial

from mmengine.dist import all_gather_object
from mmengine.hooks import EMAHook
from mmengine.runner import Runner
from mmengine.runner.amp import autocast

from .features import FeaturePass


@dataclass(frozen=True)
class HeadTime:
    """Seconds at the final size.

    Attributes:
        whole_pass: For the features of all images that fit in the memory.
        least_pass: For those of one image a class.
        validation: For one validation.
    """

    whole_pass: float
    least_pass: float
    validation: float


def time_head(runner: Runner, memory_mb: float, seconds: float) -> HeadTime:
    """Time the beginning of the pass for about ``seconds``, on all ranks. They get the same result."""
    source, loop = FeaturePass(runner, memory_mb), runner.val_loop
    image, validation = _image_seconds(source, None, seconds / 2), 0.0
    if loop is not None:  # It has the same pipeline, but a precision of its own.
        passes = 2 if any(isinstance(hook, EMAHook) for hook in runner.hooks) else 1
        precision = partial(autocast, enabled=getattr(loop, 'fp16', False))
        validation = passes * len(loop.dataloader.dataset) * _image_seconds(source, precision, seconds / 2)
    count = len(source.order)
    return HeadTime(image * count, image * min(count, source.layer.out_features), validation)


def _image_seconds(
    source: FeaturePass, precision: Callable[[], AbstractContextManager] | None, seconds: float
) -> float:
    marks: list[tuple[float, int]] = [(time.monotonic(), 0)]
    with closing(source.batches(precision)) as batches:
        for _, labels in batches:
            count = len(labels.tolist())  # This waits for the device.
            marks.append((time.monotonic(), marks[-1][1] + count))
            if max(all_gather_object(len(marks) > 2 and marks[-1][0] - marks[1][0] > seconds)):
                break
    # The first batch pays for the workers' start, so it counts only if it is the only one.
    (began, skipped), (ended, done) = marks[1 if len(marks) > 2 else 0], marks[-1]
    return max(all_gather_object((ended - began) / (done - skipped)))
