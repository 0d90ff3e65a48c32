"""The length of a run, and all that has to keep its share of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mmengine.config import Config

from mmet.config_tree import dicts_in, has_curriculum, hook_curriculum, require_import, schedulers_of, type_name
from mmet.core.curriculum.plan import compute_share
from mmet.cores_and_ranks import rank_and_world_size
from mmet.engine.hooks.stretching import StretchedParamSchedulerHook
from mmet.engine.planning.preview import count_training_images
from mmet.engine.planning.stock_settings import StockSettings
from mmet.errors import SetupError

_STRETCHING = StretchedParamSchedulerHook.__name__
#: The arguments of the loop and of hooks that name an epoch of the run.
_EPOCH_MARKS = ('action_epoch', 'begin_epoch', 'save_begin', 'val_begin', 'switch_epoch', 'epoch_queue_starts')
_count_images: ContextVar[Callable[[Config], int]] = ContextVar('count_images', default=count_training_images)
_world_size: ContextVar[int | None] = ContextVar('world_size', default=None)


def set_epochs(cfg: Config, epochs: float, marks: float | None = None) -> list[str]:
    """Give the run this budget, and say which epochs that hooks name have moved.

    Those keep their share of the run, as the LR schedule does, unless ``marks`` is the factor for them.
    """
    loop = cfg.train_cfg
    old = loop.get('max_epochs')
    if has_curriculum(cfg):
        hook = _scheduler_hook(cfg)
        has_length = any(type_name(scheduler) != 'StagewiseCosineLR' for scheduler in schedulers_of(cfg))
        if old and hook and has_length and not (hook.get('schedule_epochs') or hook.get('schedule_iters')):
            hook['schedule_epochs'] = old
        loop['max_epochs'] = epochs
        loop.pop('baseline_epochs', None)
    elif hook_curriculum(cfg):  # The budget is in equivalent epochs, and the loop counts its passes.
        curriculum, (key, old) = StockSettings.from_config(cfg).make_curriculum(cfg), loop_length(cfg)
        passes = epochs / compute_share(curriculum) if curriculum.share_of == 'compute' else epochs
        epochs = max(round(passes * (1 if key == 'max_epochs' else _iterations_of_a_pass(cfg))), 1)
        stretch_stock_loop(cfg, key, int(epochs))
    elif old:
        if not float(epochs).is_integer():
            raise SetupError(
                f"This config's loop trains whole epochs, not {epochs:g}. Round it, or add --curriculum baseline."
            )
        stretch_stock_loop(cfg, 'max_epochs', int(epochs))
    else:
        stretch_stock_loop(cfg, loop_length(cfg)[0], math.ceil(epochs * _iterations_of_a_pass(cfg)))
    return list(move_epoch_marks(cfg, marks if marks is not None else epochs / (old or epochs), old))


def loop_length(cfg: Config) -> tuple[str, int]:
    """The key of ``train_cfg`` that holds the length of a stock loop, and that length."""
    for key in ('max_epochs', 'max_iters'):
        if cfg.train_cfg.get(key):
            return key, cfg.train_cfg[key]
    raise SetupError('train_cfg has neither max_epochs nor max_iters, so there is no budget to change.')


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
    is_stretched = type_name(hook) == _STRETCHING
    if hook_curriculum(cfg):
        is_stretched = bool(hook.get('schedule_epochs') or hook.get('schedule_iters'))
        if not is_stretched:
            hook['schedule_epochs' if by_epoch else 'schedule_iters'] = old
        _keep_counts(cfg, value / old, by_epoch)
    if value == old and not hook_curriculum(cfg) or not cfg.get('param_scheduler') or is_stretched:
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
    if not hook_curriculum(cfg):
        cfg.default_hooks['param_scheduler'] = dict(type=_STRETCHING, length=old, by_epoch=by_epoch)
    require_import(cfg)


def _keep_counts(cfg: Config, factor: float, by_epoch: bool) -> None:
    """Validate and save about as often in the whole run as before, since neither gets cheaper with the steps."""
    checkpoint = cfg.default_hooks.get('checkpoint') or {}
    same_unit = checkpoint.get('by_epoch', True) == by_epoch
    for part, key in ((cfg.train_cfg, 'val_interval'), (checkpoint if same_unit else {}, 'interval')):
        if part.get(key, 0) > 1:
            part[key] = max(round(part[key] * factor), 1)


@contextmanager
def for_a_run_elsewhere(count_images: Callable[[Config], int], world_size: int) -> Iterator[None]:
    """Inside, a config is fitted to so many training images and ranks, in place of this machine's."""
    tokens = _count_images.set(count_images), _world_size.set(world_size)
    try:
        yield
    finally:
        _count_images.reset(tokens[0])
        _world_size.reset(tokens[1])


def world_size_of(cfg: Config) -> int:
    return _world_size.get() or rank_and_world_size(cfg.get('launcher', 'none'))[1]


def _iterations_of_a_pass(cfg: Config) -> float:
    return _count_images.get()(cfg) / (cfg.train_dataloader.get('batch_size', 1) * world_size_of(cfg))


def _scheduler_hook(cfg: Config) -> dict[str, Any]:
    return (cfg.get('default_hooks') or {}).get('param_scheduler') or {}


def move_epoch_marks(
    cfg: Config, factor: float | Callable[[float], float], length: float | None = None
) -> Iterator[str]:
    """Multiply each epoch that the loop or a hook names by ``factor``, or apply it, and say which moved.

    ``length`` is that of the run before, from whose end YOLOX counts its switch of pipelines.
    """
    move = factor if callable(factor) else lambda at: at * factor
    if intervals := cfg.train_cfg.get('dynamic_intervals'):
        cfg.train_cfg['dynamic_intervals'] = [(max(round(move(at)), 1), every) for at, every in intervals]
    for hook in [cfg.train_cfg, *(cfg.get('default_hooks') or {}).values(), *(cfg.get('custom_hooks') or ())]:
        if not hook or not hook.get('by_epoch', True):
            continue
        switches = type_name(hook) == 'SwitchRecipeHook'
        ordered = sorted(hook['schedule'], key=lambda recipe: recipe['action_epoch']) if switches else []
        for node in dicts_in(hook):
            places = {key: move(node[key]) for key in _EPOCH_MARKS if node.get(key)}
            if length and factor and node.get('num_last_epochs'):
                places['num_last_epochs'] = move(length) - move(max(length - node['num_last_epochs'], 0))
            for key, place in places.items():
                if (new := max(round(place), 1)) != (old := node[key]):
                    node[key] = new
                    yield f'{type_name(hook)}: {key} moves from {old} to {new}, the same share of the run.'
        if switches:  # It refuses two recipes for one epoch.
            recipes: dict[int, dict[str, Any]] = {}
            for recipe in ordered:
                recipes.setdefault(recipe['action_epoch'], {}).update(recipe)
            hook['schedule'] = list(recipes.values())
