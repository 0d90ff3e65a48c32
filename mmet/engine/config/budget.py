"""The length of a run, and all that has to keep its share of it."""

from __future__ import annotations

import math
from typing import Any

from mmengine.config import Config

from mmet.config_tree import dicts_in, has_curriculum, require_import, type_name
from mmet.cores_and_ranks import rank_and_world_size
from mmet.engine.config.adapt.schedule import move_epoch_marks
from mmet.engine.hooks.stretching import StretchedParamSchedulerHook
from mmet.engine.planning.preview import count_training_images
from mmet.errors import SetupError

_STRETCHING = StretchedParamSchedulerHook.__name__


def set_epochs(cfg: Config, epochs: float) -> None:
    """Give the run this budget. The LR schedule and what happens at given epochs keep their share of it."""
    loop = cfg.train_cfg
    old = loop.get('max_epochs')
    if has_curriculum(cfg):
        hook = _scheduler_hook(cfg)
        has_length = any(type_name(scheduler) != 'StagewiseCosineLR' for scheduler in schedulers_of(cfg))
        if old and hook and has_length and not (hook.get('schedule_epochs') or hook.get('schedule_iters')):
            hook['schedule_epochs'] = old
        loop['max_epochs'] = epochs
        loop.pop('baseline_epochs', None)
    elif old:
        if not float(epochs).is_integer():
            raise SetupError(
                f"This config's loop trains whole epochs, not {epochs:g}. Round it, or add --curriculum baseline."
            )
        stretch_stock_loop(cfg, 'max_epochs', int(epochs))
    elif loop.get('max_iters'):
        stretch_stock_loop(cfg, 'max_iters', math.ceil(epochs * _iterations_of_a_pass(cfg)))
    else:
        raise SetupError('train_cfg has neither max_epochs nor max_iters, so there is no budget to change.')
    if old:
        list(move_epoch_marks(cfg, epochs / old))


def use_schedule(cfg: Config, schedulers: list[dict], length: int) -> None:
    """Replace the schedulers by ones that are written for ``length`` steps, and stretch those over the run."""
    if has_curriculum(cfg):  # Each step of theirs is an epoch of the schedule.
        cfg['param_scheduler'] = [dict(scheduler, by_epoch=True) for scheduler in schedulers]
        cfg.default_hooks['param_scheduler'] = dict(type='CurriculumParamSchedulerHook', schedule_epochs=length)
    else:
        cfg['param_scheduler'] = [dict(scheduler, by_epoch=False) for scheduler in schedulers]
        cfg.default_hooks['param_scheduler'] = dict(type=_STRETCHING, length=length, by_epoch=False)
        require_import(cfg)


def stretch_stock_loop(cfg: Config, key: str, value: int) -> None:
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
    for scheduler in schedulers_of(cfg):  # The Runner would end them with the new run.
        if 'end' in scheduler or scheduler.get('by_epoch', True) == by_epoch:
            scheduler.setdefault('end', old)
        elif by_epoch:
            scheduler['end'] = old * math.ceil(_iterations_of_a_pass(cfg))
    cfg.default_hooks['param_scheduler'] = dict(type=_STRETCHING, length=old, by_epoch=by_epoch)
    require_import(cfg)


def world_size_of(cfg: Config) -> int:
    return rank_and_world_size(cfg.get('launcher', 'none'))[1]


def _iterations_of_a_pass(cfg: Config) -> float:
    return count_training_images(cfg) / (cfg.train_dataloader.get('batch_size', 1) * world_size_of(cfg))


def _scheduler_hook(cfg: Config) -> dict[str, Any]:
    return cfg.default_hooks.get('param_scheduler') or {}


def schedulers_of(cfg: Config) -> list[dict[str, Any]]:
    return [node for node in dicts_in(cfg.get('param_scheduler')) if 'type' in node]
