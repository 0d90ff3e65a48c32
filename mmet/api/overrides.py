"""What ``--epochs``, ``--batch-size`` and ``--lr`` do to a config, under a curriculum's loop or a stock one."""

from __future__ import annotations

import math
from typing import Any

import psutil
import torch
from mmengine.config import Config

from mmet.config_tree import dicts_in, is_pretraining, require_import, type_name
from mmet.engine.config.adapt.pipeline import find_final_size
from mmet.engine.config.adapt.schedule import move_epoch_marks
from mmet.engine.hooks.stretching import StretchedParamSchedulerHook
from mmet.engine.planning.memory import step_memory
from mmet.engine.planning.preview import count_training_images
from mmet.engine.planning.settings import build_model
from mmet.errors import SetupError

from .launching import rank_and_world_size

_STRETCHING = StretchedParamSchedulerHook.__name__
# The arguments of LR schedulers that are an LR themselves, not a factor on the optimizer's.
_ABSOLUTE_LRS = ('eta_min', 'eta_max', 'min_value')
# The share of a GPU's memory, and of the host's, that an estimated step may take.
_GPU_SHARE, _HOST_SHARE = 0.75, 0.25


def has_curriculum(cfg: Config) -> bool:
    """Whether the loop is ours."""
    return 'Curriculum' in type_name(cfg.train_cfg) or 'curriculum' in cfg.train_cfg


def set_epochs(cfg: Config, epochs: float) -> None:
    """Give the run this budget. The LR schedule and what happens at given epochs keep their share of it."""
    loop = cfg.train_cfg
    old = loop.get('max_epochs')
    if has_curriculum(cfg):
        hook = _scheduler_hook(cfg)
        has_length = any(type_name(scheduler) != 'StagewiseCosineLR' for scheduler in _schedulers(cfg))
        if old and hook and has_length and not (hook.get('schedule_epochs') or hook.get('schedule_iters')):
            hook['schedule_epochs'] = old
        loop['max_epochs'] = epochs
        loop.pop('baseline_epochs', None)
    elif old:
        if not float(epochs).is_integer():
            raise SetupError(
                f"This config's loop trains whole epochs, not {epochs:g}. Round it, or add --curriculum baseline."
            )
        _stretch(cfg, 'max_epochs', int(epochs))
    elif loop.get('max_iters'):
        _stretch(cfg, 'max_iters', math.ceil(epochs * _iterations_of_a_pass(cfg)))
    else:
        raise SetupError('train_cfg has neither max_epochs nor max_iters, so there is no budget to change.')
    if old:
        list(move_epoch_marks(cfg, epochs / old))


def set_batch_size(cfg: Config, batch_size: int | str) -> None:
    """Set the images that one rank takes at a time, or with ``'auto'`` have the most that fit."""
    if batch_size != 'auto':
        cfg.train_dataloader['batch_size'] = batch_size
        if has_curriculum(cfg) and cfg.train_cfg.get('fit_batch_size'):
            cfg.train_cfg['fit_batch_size'] = False
        if (cfg.get('val_dataloader') or {}).get('batch_size', 1) > batch_size:
            cfg.val_dataloader['batch_size'] = batch_size
    elif has_curriculum(cfg):
        cfg.train_cfg['fit_batch_size'] = True
    else:
        _fit_stock_batch(cfg)


def configured_lr(cfg: Config) -> float | None:
    """The peak LR as the config writes it; None if it leaves it to the optimizer's default."""
    if not isinstance(cfg.optim_wrapper.get('optimizer'), dict):
        raise SetupError('This config has several optimizers, so it has no one LR. Set each with --cfg-options.')
    peaks = [node['eta_max'] for node in _lr_schedulers(cfg) if isinstance(node.get('eta_max'), (int, float))]
    return max(peaks) if peaks else cfg.optim_wrapper.optimizer.get('lr')


def set_lr(cfg: Config, lr: float, auto_scale: bool) -> None:
    """Make ``lr`` the peak, and scale the floor and the cap with it. Unless ``auto_scale``, nothing rescales it."""
    old = configured_lr(cfg)
    cfg.optim_wrapper.optimizer['lr'] = lr
    if not auto_scale and (cfg.get('auto_scale_lr') or {}).get('enable'):
        cfg.auto_scale_lr['enable'] = False
    places = [(node, key) for node in _lr_schedulers(cfg) for key in _ABSOLUTE_LRS] + [(cfg.train_cfg, 'max_lr')]
    for node, key in places:
        if old and isinstance(node.get(key), (int, float)):
            node[key] = node[key] * lr / old


def use_schedule(cfg: Config, schedulers: list[dict], length: int) -> None:
    """Replace the schedulers by ones that are written for ``length`` steps, and stretch those over the run."""
    if has_curriculum(cfg):  # Each step of theirs is an epoch of the schedule.
        cfg['param_scheduler'] = [dict(scheduler, by_epoch=True) for scheduler in schedulers]
        cfg.default_hooks['param_scheduler'] = dict(type='CurriculumParamSchedulerHook', schedule_epochs=length)
    else:
        cfg['param_scheduler'] = [dict(scheduler, by_epoch=False) for scheduler in schedulers]
        cfg.default_hooks['param_scheduler'] = dict(type=_STRETCHING, length=length, by_epoch=False)
        require_import(cfg)


def _stretch(cfg: Config, key: str, value: int) -> None:
    old, by_epoch = cfg.train_cfg[key], key == 'max_epochs'
    cfg.train_cfg[key] = value
    hook = _scheduler_hook(cfg)
    if value == old or not cfg.get('param_scheduler') or type_name(hook) == _STRETCHING:
        return
    if type_name(hook) not in ('', 'ParamSchedulerHook', 'CurriculumParamSchedulerHook'):
        raise SetupError(
            f'Cannot stretch a schedule that {type_name(hook)} steps. Set train_cfg.{key} and the schedulers with '
            '--cfg-options.'
        )
    for scheduler in _schedulers(cfg):  # The Runner would end them with the new run.
        if 'end' in scheduler or scheduler.get('by_epoch', True) == by_epoch:
            scheduler.setdefault('end', old)
        elif by_epoch:
            scheduler['end'] = old * math.ceil(_iterations_of_a_pass(cfg))
    cfg.default_hooks['param_scheduler'] = dict(type=_STRETCHING, length=old, by_epoch=by_epoch)
    require_import(cfg)


def _fit_stock_batch(cfg: Config) -> None:
    """Split a rank's share of the total batch into the fewest equal parts that fit, by an estimate."""
    if not is_pretraining(cfg):
        raise SetupError(f'--batch-size auto is for MMPretrain configs, and this one is for {cfg.default_scope}.')
    old = cfg.train_dataloader.get('batch_size', 1)
    images = old * cfg.optim_wrapper.get('accumulative_counts', 1)
    size: Any = find_final_size(cfg)
    model, shape = build_model(cfg), (size, size) if isinstance(size, int) else size
    fixed, one = (step_memory(model, count, shape) for count in (0, 1))
    most = (_room(cfg) - fixed) / max(one - fixed, 1)
    parts = next((parts for parts in range(1, images) if images % parts == 0 and images / parts <= most), images)
    set_batch_size(cfg, images // parts)
    cfg.optim_wrapper['accumulative_counts'] = parts
    if cfg.train_cfg.get('max_iters'):  # An iteration of a stock loop is one part.
        _stretch(cfg, 'max_iters', math.ceil(cfg.train_cfg['max_iters'] * old * parts / images))
    if (cfg.get('auto_scale_lr') or {}).get('enable'):  # And so is the batch that the LR is scaled by.
        cfg.auto_scale_lr['base_batch_size'] *= images / parts / old


def _room(cfg: Config) -> float:
    """The bytes for a step. They go by the whole memory, so that all ranks and a resumed run choose alike."""
    if torch.cuda.is_available():
        return _GPU_SHARE * torch.cuda.get_device_properties(0).total_memory
    return _HOST_SHARE * psutil.virtual_memory().total / _ranks(cfg)


def _ranks(cfg: Config) -> int:
    return rank_and_world_size(cfg.get('launcher', 'none'))[1]


def _iterations_of_a_pass(cfg: Config) -> float:
    return count_training_images(cfg) / (cfg.train_dataloader.get('batch_size', 1) * _ranks(cfg))


def _scheduler_hook(cfg: Config) -> dict[str, Any]:
    return cfg.default_hooks.get('param_scheduler') or {}


def _schedulers(cfg: Config) -> list[dict[str, Any]]:
    return [node for node in dicts_in(cfg.get('param_scheduler')) if 'type' in node]


def _lr_schedulers(cfg: Config) -> list[dict[str, Any]]:
    return [node for node in _schedulers(cfg) if type_name(node).endswith('LR') or node.get('param_name') == 'lr']
