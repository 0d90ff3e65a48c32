"""Finding the final size of a training pipeline, and putting the curriculum's transforms in it."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

from mmengine.config import Config

from mmet.config_tree import CLASS_PREPROCESSORS, dicts_in, preprocessor_of, source_datasets, type_name
from mmet.errors import SetupError

Transform = dict[str, Any]

_SHRINKERS = ('LanczosLowFreqResize', 'LowFreqCrop', 'PlainDownsample')
_FAST_LOADER = 'LoadLowFreqResizedCrop'
#: The argument that gives the size of a transform's output.
_SIZE_ARGUMENTS = {
    **dict.fromkeys(('RandomResizedCrop', 'EfficientNetRandomCrop', 'LoadResizedCrop', 'Resize'), 'scale'),
    **dict.fromkeys(('RandomCrop', 'CenterCrop', 'EfficientNetCenterCrop'), 'crop_size'),
    **dict.fromkeys(('MAERandomResizedCrop', 'Pad', _FAST_LOADER, *_SHRINKERS), 'size'),
    **{f'torchvision/{name}': 'size' for name in ('RandomResizedCrop', 'RandomCrop', 'CenterCrop')},
}
_TO_ARRAY = ('PILToNumpy', 'ToNumpy')
_FROM_ARRAY = ('NumpyToPIL', 'ToPIL', 'ToTensor', 'ImageToTensor', 'torchvision/ToTensor', 'Transpose')
_FIXED_AUGMENTS = ('AutoAugment', 'TrivialAugmentWide', 'AugMix', 'torchvision/RandAugment')


def settle_pipeline(cfg: Config) -> Iterator[str]:
    """Where a hook changes the pipeline during the run, train with the last one throughout."""
    for hook in list(cfg.get('custom_hooks') or ()):
        if type_name(hook) != 'SwitchRecipeHook':
            continue
        recipes = sorted(hook['schedule'], key=lambda recipe: recipe['action_epoch'])
        # MMPretrain's MobileOne configs spell the key 'pipeline'.
        pipelines = [r.pop(key) for r in recipes for key in ('train_pipeline', 'pipeline') if key in r]
        if not pipelines:
            continue
        for dataset in _datasets(cfg):
            dataset['pipeline'] = copy.deepcopy(pipelines[-1])
        hook['schedule'] = [recipe for recipe in recipes if len(recipe) > 1]
        if not hook['schedule']:
            cfg['custom_hooks'] = [other for other in cfg['custom_hooks'] if other is not hook]
        yield "The curriculum takes the place of SwitchRecipeHook's pipelines, and works on the last of them."


def find_final_size(cfg: Config) -> int:
    """Return the side of the images that the training pipelines give."""
    shapes = {_last_resize(dataset['pipeline'])[1] for dataset in _datasets(cfg)}
    if None in shapes:
        raise SetupError(
            'Cannot tell the input size from the training pipeline, which has no crop that mmet knows. '
            'Add --cfg-options train_cfg.final_size=SIZE.'
        )
    sides = {side for shape in shapes for side in shape or ()}
    if len(sides) > 1:
        found = ' and '.join(sorted('×'.join(map(str, shape or ())) for shape in shapes))
        raise SetupError(f'A curriculum needs square inputs of one size, and the training crop gives {found}.')
    return sides.pop()


def adapt_pipelines(cfg: Config, name: str) -> list[str]:
    """Ramp RandAugment, and shrink the images in the way that the curriculum ``name`` does."""
    preprocessor = preprocessor_of(cfg)
    on_batch = name == 'et' and _can_crop(cfg, preprocessor)
    shrinker = {'et++': 'LanczosLowFreqResize', 'et': None if on_batch else 'LowFreqCrop'}.get(name)
    changes: list[str] = []
    for dataset in _datasets(cfg):
        pipeline = copy.deepcopy(list(dataset['pipeline']))
        changes += _ramp(pipeline) if name != 'baseline' else ()
        if any(_follows_stage(step, _FAST_LOADER) for step in pipeline):
            on_batch = False
            changes.append(f'{_FAST_LOADER} stays: it already gives the size of the stage.')
        else:
            changes += _shrink(pipeline, shrinker)
        dataset['pipeline'] = pipeline
    if 'train_pipeline' in cfg:
        cfg['train_pipeline'] = copy.deepcopy(_datasets(cfg)[0]['pipeline'])
    if on_batch:
        preprocessor.update(type='CurriculumDataPreprocessor', low_freq_crop=True)
        changes.append('CurriculumDataPreprocessor crops the low frequencies of each batch, on the device.')
    elif preprocessor.get('low_freq_crop'):
        preprocessor['low_freq_crop'] = False
        changes.append('The data preprocessor no longer crops frequencies.')
    return list(dict.fromkeys(changes))


def _datasets(cfg: Config) -> list[dict[str, Any]]:
    datasets = list(source_datasets(cfg.train_dataloader['dataset']))
    for dataset in datasets:
        if not dataset.get('pipeline'):
            raise SetupError(f'--curriculum needs a `pipeline` in the training dataset {type_name(dataset)}.')
        if any(type_name(node) == 'MultiView' for node in dicts_in(dataset['pipeline'])):
            raise SetupError('--curriculum needs one view of each image, and the pipeline has MultiView.')
    return datasets


def _can_crop(cfg: Config, preprocessor: dict[str, Any]) -> bool:
    default = 'ClsDataPreprocessor' if type_name(cfg.model).endswith('Classifier') else ''
    ours = (type_name(preprocessor) or default) in CLASS_PREPROCESSORS
    return bool(preprocessor) and ours and preprocessor.get('pad_size_divisor', 1) == 1


def _ramp(pipeline: list[Transform]) -> Iterator[str]:
    steps = list(dicts_in(pipeline))
    for step in steps:
        if type_name(step) == 'RandAugment':
            step['type'] = 'CurriculumRandAugment'
            level = step['magnitude_level']
            yield f'RandAugment becomes CurriculumRandAugment: its magnitude rises from 0 to {level:g}.'
        elif type_name(step).endswith(_FIXED_AUGMENTS):
            yield f'{type_name(step)} stays at full strength: only RandAugment has a magnitude to ramp.'
    if not any(type_name(step).endswith(('RandAugment', *_FIXED_AUGMENTS)) for step in steps):
        yield 'The pipeline has no RandAugment and gets none: only the size follows the curriculum.'


def _shrink(pipeline: list[Transform], shrinker: str | None) -> Iterator[str]:
    for step in [step for step in pipeline if _follows_stage(step, *_SHRINKERS)]:
        if type_name(step) == shrinker:
            return
        pipeline.remove(step)
        yield f'{type_name(step)} leaves the pipeline.'
    if shrinker:
        position = _place_to_shrink(pipeline)
        pipeline.insert(position, dict(type=shrinker))
        yield f'{shrinker} joins the pipeline after {type_name(pipeline[position - 1])}.'


def _follows_stage(step: Transform, *kinds: str) -> bool:
    return type_name(step) in kinds and step.get('size') is None


def _place_to_shrink(pipeline: list[Transform]) -> int:
    """The paper's order: crop and augment at full size, shrink, erase, pack."""
    names = [type_name(step) for step in pipeline]
    end = next((place for place, name in enumerate(names) if 'Pack' in name or name == 'Collect'), len(names))
    while end and names[end - 1].endswith('RandomErasing'):
        end -= 1
    for position in range(end, _last_resize(pipeline)[0], -1):
        conversions = [name for name in names[:position] if name in _TO_ARRAY + _FROM_ARRAY]
        if position and (not conversions or conversions[-1] in _TO_ARRAY):
            return position
    raise SetupError(
        'After its last crop the training pipeline never holds the image as a NumPy array, so there is no '
        'place to shrink it. Put PILToNumpy after the crop.'
    )


def _last_resize(pipeline: list[Transform]) -> tuple[int, tuple[int, ...] | None]:
    """Return the position of the last transform that fixes the size, and the two sides that it gives."""
    for position in reversed(range(len(pipeline))):
        for step in dicts_in(pipeline[position]):
            size = step.get(_SIZE_ARGUMENTS.get(type_name(step), ''))
            size = size or {'LoadResizedCrop': 224, _FAST_LOADER: step.get('final_size')}.get(type_name(step))
            if size and not step.get('keep_ratio'):
                return position, (size, size) if isinstance(size, int) else tuple(size)
    return -1, None
