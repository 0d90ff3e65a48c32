"""Checks that stop a run which cannot work before its first step, not at the stage where it would fail."""

from __future__ import annotations

import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from mmet.core.curriculum import Curriculum, Plan, SampleStage, use_stage
from mmet.datasets.loading.loader import CurriculumLoader
from mmet.errors import MmetError, SetupError
from mmet.models.backbones import ADAPTIVE_BACKBONES

from .flops import measure_macs, untouched

# Measured FLOPs this many times the planned cost count as falling well short.
_SHORTFALL = 1.25
#: MMPretrain's models that hide patches of the image.
_MASKING = {'MAE', 'MILAN', 'MaskFeat', 'MixMIM', 'SimMIM', 'SparK', 'iTPN'}


def check_stride(model: nn.Module, curriculum: Curriculum, stride: int | None) -> None:
    """Refuse a size that the backbone would have to pad."""
    for size in curriculum.sizes[:-1]:
        if stride and size % stride:
            nearest = ' or '.join(str(n * stride) for n in (size // stride, size // stride + 1) if n)
            raise SetupError(
                f'{_name(model)} cannot take size {size}: it needs a multiple of its stride, {stride}. '
                f'Use {nearest} in train_cfg.'
            )


def measure_costs(model: nn.Module, sizes: Sequence[int], curriculum: Curriculum | None = None) -> dict[int, int]:
    """The MACs of one image at each size, in the curriculum's shape. A size that the model fails at is refused."""
    costs = {}
    for size in sorted(sizes, reverse=True):
        with refusing(model, size):
            costs[size] = measure_macs(model, curriculum.shape(size) if curriculum else size)
    return costs


def check_sizes(
    model: Any, loader: CurriculumLoader, sizes: Sequence[int], final_size: int, curriculum: Curriculum | None = None
) -> None:
    """Send real samples through the pipeline and the model at each size, and refuse what does not work."""
    for size in sorted(sizes, reverse=True):
        stage = curriculum.sample_stage(size) if curriculum else SampleStage(size, final_size)
        batch = loader.sample([0, len(loader.dataset) - 1], stage)
        with untouched(model), torch.no_grad(), use_stage(stage):
            data = model.data_preprocessor(batch, True)
            inputs = data['inputs']
            check_shape((inputs[0] if isinstance(inputs, (list, tuple)) else inputs).shape[-2:], stage)
            if size != final_size:  # A failure at the final size is not the curriculum's: let it show itself.
                with refusing(model, size):
                    model(**data, mode='loss')
            else:
                model(**data, mode='loss')


def plan_warnings(model: nn.Module, plan: Plan) -> Iterator[str]:
    """Yield what will work, but is probably not what the user meant."""
    if plan.total_batch_size > plan.dataset_size:
        yield (
            f'total_batch_size={plan.total_batch_size} is more than the {plan.dataset_size} images of the '
            'dataset, so each step repeats images. Lower it, and the LR with it.'
        )
    planned = {stage.size: stage.image_cost for stage in plan.stages}
    if shortfall := saving_shortfall(model, planned, plan.curriculum.final_size, plan.curriculum):
        yield shortfall


def saving_shortfall(
    model: nn.Module, planned: Mapping[int, float], final_size: int, curriculum: Curriculum | None = None
) -> str | None:
    """Say where the measured FLOPs are well above the ``planned`` relative cost of each size, if anywhere."""
    if set(planned) == {final_size}:
        return None
    try:
        macs = measure_costs(model, [*{*planned, final_size}], curriculum)
    except SetupError:  # It trains at these sizes, but needs more than an image to run.
        return None
    short = [
        f'{macs[final_size] / macs[size]:.2f}x at size {size} (planned: {1 / cost:.2f}x)'
        for size, cost in sorted(planned.items())
        if macs[size] > _SHORTFALL * cost * macs[final_size]
    ]
    if not short:
        return None
    return (
        f'{_name(model)} saves fewer FLOPs than planned: {", ".join(short)}. The run will cost more than its '
        "budget. Set train_cfg.cost='flops' to budget by what it measures."
    )


def check_shape(shape: Sequence[int], stage: SampleStage, where: str = 'train_cfg') -> None:
    """Refuse a model's input that has not the stage's shape. ``where`` is the entry that has the curriculum."""
    if tuple(shape) == stage.shape:
        return
    found = f'the model gets {shape[0]}x{shape[1]} images'
    if stage.size == stage.final_size:
        final_size = stage.size if stage.shape[0] == stage.shape[1] else stage.shape
        raise SetupError(
            f'{where}.final_size is {final_size}, but at that size {found}. Give final_size and the crop in '
            f'train_pipeline the same value, as in {where}.final_size="[{shape[0]},{shape[1]}]".'
        )
    raise SetupError(
        f'Nothing shrinks the images: in the stage of size {stage.size}, {found}. Add '
        "dict(type='LanczosLowFreqResize') to train_pipeline, after the last crop or resize and with no size= "
        'of its own; or use LoadLowFreqResizedCrop, or LowFreqCrop in the pipeline or on the batch.'
    )


@contextmanager
def refusing(model: nn.Module, size: int, where: str = 'train_cfg') -> Iterator[None]:
    """Inside, an error means that the model cannot take ``size``."""
    try:
        yield
    except (MmetError, torch.cuda.OutOfMemoryError):
        raise
    except Exception as error:
        name = _name(model)
        advice = f'Choose stages with sizes that it takes, as by {where}.min_size, or train without a curriculum.'
        if name in ADAPTIVE_BACKBONES and type(getattr(model, 'backbone', None)).__module__.startswith('mmpretrain'):
            advice = f'Set model.backbone.type={ADAPTIVE_BACKBONES[name]}.'
        elif any(getattr(module, 'dynamic_img_size', None) is False for module in model.modules()):
            advice = 'Set model.backbone.dynamic_img_size=True.'
        elif any(kind.__name__ in _MASKING for kind in type(model).__mro__):
            advice = 'It masks a fixed grid of patches, and so takes one size only. Train without a curriculum.'
        name = _culprit(model, error)
        reason = ' '.join(str(error).split()).rstrip('.')
        raise SetupError(f'{name} cannot take size {size} ({type(error).__name__}: {reason}). {advice}') from error


def _culprit(model: nn.Module, error: Exception) -> str:
    """The name of the part of the model that was running, such as its backbone or a head; or else the model's."""
    running = [frame.f_locals.get('self') for frame, _ in traceback.walk_tb(error.__traceback__)]
    parts = [part for part in running if any(part is child for child in model.children())]
    return type(parts[0] if parts else model).__name__


def _name(model: nn.Module) -> str:
    return type(getattr(model, 'backbone', model)).__name__
