"""Swapping stock parts of the input path for faster ones of ours that draw the same samples."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

from mmengine.config import Config
from mmpretrain.registry import MODELS, TRANSFORMS

from mmet.config_tree import datasets_of, dicts_in, known_name, preprocessor_of, type_name

from .pipeline import Transform, mirror_train_pipeline

#: Subclasses that take the stock arguments.
_FASTER = {
    'RandomFlip': 'FastRandomFlip',
    'RandAugment': 'CurriculumRandAugment',
    'RandomErasing': 'FastRandomErasing',
    'PackInputs': 'FastPackInputs',
}
#: The arguments of LoadImageFromFile that LoadImage has too, and the values of the others that it stands for.
_LOADER_ARGUMENTS = ('backend_args', 'color_type')
_LOADER_DEFAULTS = dict(to_float32=False, imdecode_backend='cv2', file_client_args=None, ignore_empty=False)
BOX_ARGUMENTS = ('crop_ratio_range', 'aspect_ratio_range', 'max_attempts')


def use_equivalents(cfg: Config, ramp_too: bool = True) -> list[str]:
    """Swap what can be swapped in the training pipelines and the data preprocessor, and say what.

    Args:
        cfg: Changed in place.
        ramp_too: Whether to swap RandAugment, whose equivalent ramps under a curriculum that has a ramp.
    """
    swaps: list[str] = []
    for dataset in datasets_of(cfg, 'train_dataloader'):
        if dataset.get('pipeline'):
            pipeline = copy.deepcopy(list(dataset['pipeline']))
            swaps += swap_transforms(pipeline, ramp_too)
            dataset['pipeline'] = pipeline
    mirror_train_pipeline(cfg)
    swaps += swap_preprocessor(preprocessor_of(cfg), cfg.get('model'))
    return [f'Faster, and with the same samples: {"; ".join(dict.fromkeys(swaps))}.'] if swaps else []


def swap_transforms(pipeline: list[Transform], ramp_too: bool = True) -> Iterator[str]:
    """Swap the transforms of one pipeline in place, and yield each swap."""
    loading = loader_arguments(pipeline[0]) if pipeline else None
    if loading is not None and len(pipeline) > 1 and _is_pillow_crop(crop := pipeline[1]):
        yield f'{type_name(pipeline[0])} and RandomResizedCrop become LoadResizedCrop'
        box = {name: crop[name] for name in ('scale', *BOX_ARGUMENTS) if name in crop}
        interpolation = crop.get('interpolation', 'bilinear')
        pipeline[:2] = [dict(type='LoadResizedCrop', **box, interpolation=interpolation, **loading)]
    elif loading is not None and type_name(pipeline[0]) != 'LoadImage':
        yield 'LoadImageFromFile becomes LoadImage'
        pipeline[0] = dict(type='LoadImage', **loading)
    for step in dicts_in(pipeline):
        stock = type_name(step)
        if stock in _FASTER and (ramp_too or stock != 'RandAugment') and known_name(step, TRANSFORMS):
            step['type'] = _FASTER[stock]
            yield f'{stock} becomes {step["type"]}'


def swap_preprocessor(preprocessor: dict[str, Any], model: Any) -> Iterator[str]:
    """Swap a ``ClsDataPreprocessor`` in place, and yield the swap."""
    by_default = 'type' not in preprocessor and known_name(model, MODELS) == 'ImageClassifier'
    if preprocessor and (by_default or known_name(preprocessor, MODELS) == 'ClsDataPreprocessor'):
        preprocessor['type'] = 'CurriculumDataPreprocessor'
        yield 'ClsDataPreprocessor becomes CurriculumDataPreprocessor'


def loader_arguments(step: Transform) -> dict[str, Any] | None:
    """The arguments with which our loaders do what ``step`` does; None if it is no such loader."""
    name = known_name(step, TRANSFORMS)
    given = {key: value for key, value in step.items() if key not in ('type', '_scope_')} if name else {}
    if name == 'LoadImage':
        return given
    usual = all(key in _LOADER_ARGUMENTS or (key, value) in _LOADER_DEFAULTS.items() for key, value in given.items())
    if name != 'LoadImageFromFile' or not usual or given.get('color_type', 'color') not in ('color', 'grayscale'):
        return None
    return {key: given[key] for key in _LOADER_ARGUMENTS if key in given}


def is_plain_crop(step: Transform) -> bool:
    """Whether ``step`` is MMPretrain's ``RandomResizedCrop``. With a wrong argument it stays, to be reported."""
    arguments = {'type', '_scope_', 'scale', 'interpolation', 'backend', *BOX_ARGUMENTS}
    return known_name(step, TRANSFORMS) == 'RandomResizedCrop' and 'scale' in step and arguments >= set(step)


def _is_pillow_crop(step: Transform) -> bool:
    """OpenCV's resize, the stock default, lets high frequencies alias. Pillow's and ours do not."""
    if not is_plain_crop(step):
        return False
    return step.get('backend') == 'pillow' and step.get('interpolation', 'bilinear') in (
        'bilinear',
        'bicubic',
        'lanczos',
    )
