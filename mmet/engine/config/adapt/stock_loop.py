"""``--curriculum`` on a config that keeps its loop: a segmenter, a detector, or a model of several views."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields
from statistics import median_low
from typing import Any

from mmengine.config import Config

from mmet.config_tree import (
    dicts_in,
    find_parts,
    hook_curriculum,
    is_pretraining,
    needs_ratio,
    preprocessor_of,
    type_name,
)
from mmet.core.curriculum.checks import positive_number
from mmet.core.curriculum.plan import compute_share, step_share
from mmet.core.curriculum.presets import PAPER_STRIDE
from mmet.engine.config.budget import loop_length, move_epoch_marks, set_epochs, stretch_stock_loop
from mmet.engine.planning.settings import BUDGET_SHARE, as_setup_error
from mmet.engine.planning.stock_settings import StockSettings
from mmet.errors import SetupError

_HOOK = 'CurriculumParamSchedulerHook'
_OF_THE_HOOK = {field.name for field in fields(StockSettings)} | {'early_large_batch'}
#: The arguments, in order of preference, with which a transform of any toolbox gives the size of its output.
SIZE_KEYS = ('crop_size', 'size', 'scale', 'scales', 'img_scale', 'input_size')
_LEAST_SIDE = 16  # A pair of smaller numbers is a range of ratios.
_NO_GAIN = (
    'Do not count on a gain from the curriculum alone: in our CPU runs, a segmenter and a detector reached their '
    'scores no sooner with it. Both gained from --optimizer muon, and the detector most from the two together. No GPU '
    'run has been made. See docs/other-tasks.md.'
)


def keeps_its_loop(cfg: Config) -> bool:
    """Whether the curriculum comes from the scheduler hook, and not from `CurriculumTrainLoop`."""
    return needs_ratio(cfg) or bool(hook_curriculum(cfg))


def use_curriculum_hook(cfg: Config, name: str, options: Mapping[str, Any]) -> Iterator[str]:
    """Give the scheduler hook the curriculum. A loop that had none is made to cost the curriculum's usual share."""
    cfg['default_hooks'] = cfg.get('default_hooks') or {}
    hooks = cfg.default_hooks
    old, had_one = dict(hooks.get('param_scheduler') or {}), bool(hook_curriculum(cfg))
    if type_name(old) not in ('', 'ParamSchedulerHook', _HOOK):
        raise SetupError(f'--curriculum would replace the scheduler hook {type_name(old)}, and lose what it does.')
    old.pop('_scope_', None)
    hook = {**old, 'type': _HOOK, 'curriculum': name, **{key: options[key] for key in options.keys() & _OF_THE_HOOK}}
    if hook.get('by_ratio', needs_ratio(cfg)):
        hook['final_size'] = hook.get('final_size') or usual_shape(cfg)
        hook['stride'] = hook.get('stride') or model_stride(cfg)
    hooks['param_scheduler'] = hook
    curriculum = StockSettings.from_config(cfg).make_curriculum(cfg)
    if name != 'baseline' and len(curriculum.sizes) == 1:
        raise SetupError(
            f'The training images are about {curriculum.final_size} pixels high, so no smaller size is a multiple of '
            f'the stride, {curriculum.grid}. Train without --curriculum, or set default_hooks.param_scheduler.stride.'
        )
    sizes = ', '.join('{}x{}'.format(*curriculum.shape(stage.size)) for stage in curriculum.stages)
    yield f'{_HOOK} runs {name!r} in the loop of the config. Images, with their targets, go through about {sizes}.'
    if name != 'baseline' and not is_pretraining(cfg):
        yield _NO_GAIN
    if not had_one:
        key, written = loop_length(cfg)
        length = max(round(written * (BUDGET_SHARE if name == 'et++' else 1) / compute_share(curriculum)), 1)
        stretch_stock_loop(cfg, key, length)
        # What was switched on at some share of the run keeps its place on the learning rate's curve.
        yield from move_epoch_marks(cfg, lambda at: length * step_share(curriculum, at / written), written)
    cfg.train_cfg.update({key: options[key] for key in options.keys() - _OF_THE_HOOK - {'max_epochs'}})


def set_hook_budget(cfg: Config, written: Mapping[str, Any], epochs: float | None) -> Iterator[str]:
    """Give the loop ``epochs`` equivalent epochs, if they were asked for, and say what it now costs."""
    with as_setup_error():
        moved = set_epochs(cfg, positive_number('max_epochs', epochs)) if epochs is not None else []
    (key, length), curriculum = loop_length(cfg), StockSettings.from_config(cfg).make_curriculum(cfg)
    unit = 'epochs' if key == 'max_epochs' else 'iterations'
    cost = length * compute_share(curriculum)
    yield (
        f'The loop runs {length:,} {unit}, which by their pixels cost as much as {round(cost, 1):,g} at full size: '
        f"{cost / written[key]:.0%} of the config's {written[key]:,}."
    )
    yield from moved


def usual_shape(cfg: Config) -> tuple[int, int]:
    """The short and the long side that the training images mostly have, by the last transform that gives a size."""
    pipelines = [node['pipeline'] for node in dicts_in(cfg.train_dataloader) if node.get('pipeline')]
    views = [view['transforms'][0] for view in find_parts(pipelines, 'MultiView')]  # The first view is a full one.
    steps = [step for pipeline in views or pipelines for step in reversed(list(dicts_in(pipeline)))]
    for step in [
        dict(size=preprocessor_of(cfg).get('size')),
        *steps,
        *dicts_in(preprocessor_of(cfg).get('batch_augments')),
    ]:
        if shapes := next(filter(None, (_shapes_in(step.get(key)) for key in SIZE_KEYS)), None):
            return median_low(shapes)
    raise SetupError(
        'Cannot tell the size of the training images, since the pipeline has no crop or resize that gives one. '
        'Add --cfg-options "train_cfg.final_size=(HEIGHT,WIDTH)", with their usual size.'
    )


def model_stride(cfg: Config) -> int:
    """What the config pads its batches to a multiple of, and its backbone divides them by."""
    patch = (cfg.model.get('backbone') or {}).get('patch_size')
    stride = patch if isinstance(patch, int) and PAPER_STRIDE % patch else PAPER_STRIDE
    divisors = [preprocessor_of(cfg).get(key) or 1 for key in ('pad_size_divisor', 'size_divisor')]
    return math.lcm(stride, *divisors)


def _shapes_in(value: Any) -> list[tuple[int, int]]:
    sides = list(value) if isinstance(value, (list, tuple)) else [value]
    if len(sides) in (1, 2) and all(isinstance(side, int) and side >= _LEAST_SIDE for side in sides):
        return [(min(sides), max(sides))]
    return [shape for item in sides for shape in _shapes_in(item)] if isinstance(value, (list, tuple)) else []
