"""Shipped configs with their full-size models, which take no memory on the meta device."""

from functools import cache, partial
from unittest import mock

import torch

from mmet.engine.planning.flops import measure_macs
from mmet.engine.planning.settings import build_model, plan_from_config
from tests.models.tiny import CONFIGS, shipped

IMAGENET_SIZE = 1_281_167
# The transfer configs need other toolboxes, and they and the custom ones have tests of their own.
NAMES = sorted(
    f'{path.parent.name}/{path.stem}'
    for path in CONFIGS.glob('*/*.py')
    if path.parent.name not in ('_base_', 'custom', 'transfer')
)
_MODELS = {}


def model_of(name):
    """One build serves all the configs that have the same model."""
    cfg = shipped(name)
    key = repr(cfg.model)
    if key not in _MODELS:
        # MMPretrain reads its drop-path rates out of a tensor.
        with torch.device('meta'), mock.patch('torch.linspace', partial(torch.linspace, device='cpu')):
            _MODELS[key] = build_model(cfg)
    return _MODELS[key]


def plan_of(name, world_size=8):
    return plan_from_config(shipped(name), IMAGENET_SIZE, world_size, model_of(name))


def parameters_of(name):
    return sum(parameter.numel() for parameter in model_of(name).parameters())


def macs_of(name, size):
    return _macs(model_of(name), size)


_macs = cache(measure_macs)


def speedup_of(name):
    """The baseline's compute over that of the config's plan, by measured FLOPs."""
    plan = plan_of(name)
    costs = {size: macs_of(name, size) for size in plan.curriculum.sizes}
    return shipped(name).train_cfg.baseline_epochs / plan.compute(costs)
