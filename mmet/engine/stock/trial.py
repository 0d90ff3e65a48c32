"""Trying each stage of a stock loop before its first step, by the size that reaches the backbone."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from mmengine.model import BaseModel
from torch import nn

from mmet.core.curriculum import Curriculum, SampleStage
from mmet.core.sampling.seeding import seed_cpu
from mmet.datasets.loading.known_parts import curriculum_transforms
from mmet.engine.planning.flops import untouched
from mmet.engine.planning.preflight import check_shape, refusing
from mmet.errors import SetupError

_HOOK = 'default_hooks.param_scheduler'


class InputWatch:
    """While it is entered, notes the largest batch of images that a backbone is given, or else the model."""

    def __init__(self, model: nn.Module) -> None:
        self._parts = [part for name, part in model.named_modules() if name.endswith('backbone')] or [model]
        self.largest: tuple[int, ...] | None = None

    def __enter__(self) -> None:
        self.largest, self._hooks = None, ExitStack()
        for part in self._parts:
            self._hooks.enter_context(part.register_forward_pre_hook(self._note, with_kwargs=True))

    def __exit__(self, *error: Any) -> None:
        self._hooks.close()

    def _note(self, part: nn.Module, args: tuple, kwargs: dict) -> None:
        self.largest = max([*_shapes([args, kwargs]), *filter(None, [self.largest])], key=math.prod, default=None)


def try_stages(
    model: Any,
    curriculum: Curriculum,
    load: Callable[[SampleStage], Any],
    in_stage: Callable[[SampleStage], AbstractContextManager],
    by_ratio: bool,
) -> None:
    """Take the loss of a real batch at each size, and refuse a size that fails or does not reach the backbone."""
    if getattr(type(model), 'train_step', None) is not BaseModel.train_step:
        return  # Only its own step knows how to run it, and that would train it.
    watch, full = InputWatch(model), None
    for size in reversed(curriculum.sizes):
        stage, is_final = curriculum.sample_stage(size), size == curriculum.final_size
        with untouched(model, training=True), torch.no_grad():
            # YOLOX's preprocessor resizes to what it saw, or drew, in the call before.
            for _ in range(1 + (is_final and by_ratio)):
                seed_cpu(0)
                with in_stage(stage):
                    data = model.data_preprocessor(load(stage), True)
            # A failure at the final size is not the curriculum's: let it show itself.
            with in_stage(stage), watch, nullcontext() if is_final else refusing(model, size, _HOOK):
                model._run_forward(data, mode='loss')
        full = full or watch.largest
        if not by_ratio:
            check_input(watch.largest, stage)
        elif full and watch.largest and not is_final:
            _check_shrunk(watch.largest, full, stage)


def smallest_first(inputs: Any, images: int) -> list[int]:
    """The places in a batch, by the pixels of their images. A size that fails on any image fails on the smallest."""
    if not all(getattr(image, 'ndim', 0) == 3 for image in inputs):  # Views are stacked, and so have one size each.
        return list(range(images))
    return sorted(range(images), key=lambda place: inputs[place].numel())


def check_input(shape: tuple[int, ...] | None, stage: SampleStage) -> None:
    """Refuse images that the pipeline has not brought to the stage's size."""
    if shape is not None:
        check_shape(shape, stage, _HOOK)


def refuse_shrinkers(dataset: Any) -> None:
    """Refuse what cannot work where the hook itself shrinks each sample."""
    for name in curriculum_transforms(dataset):
        if name != 'CurriculumRandAugment':
            raise SetupError(
                f'{name} would shrink an image without its targets or its other views. Take it out of the training '
                'pipeline: the curriculum shrinks whole samples after the pipeline. If a sample is one image with a '
                f'label, set {_HOOK}.by_ratio=False instead.'
            )


def _check_shrunk(shape: tuple[int, ...], full: tuple[int, ...], stage: SampleStage) -> None:
    """Padding to the stride may add a little, but must not take away half of the saving."""
    if math.prod(shape) >= (math.prod(stage.scaled(full)) + math.prod(full)) / 2 and stage.scaled(full) != full:
        raise SetupError(
            'In the stage of size {} the backbone gets {}x{} images, against {}x{} at full size, so the curriculum '
            'would save little or nothing. The data preprocessor or the model pads or resizes the batch back up: '
            'remove its fixed size, or train without --curriculum.'.format(stage.size, *shape, *full)
        )


def _shapes(value: Any) -> Iterator[tuple[int, ...]]:
    if isinstance(value, torch.Tensor) and value.ndim >= 4:
        yield tuple(value.shape[-2:])
    elif isinstance(value, (list, tuple, Mapping)):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _shapes(item)
